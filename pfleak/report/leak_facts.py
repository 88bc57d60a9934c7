"""What a crew asks about a leak, by label. A fact that is not known is left empty."""

import math

from pfleak.estimation.profile import Z95
from pfleak.hydraulics.elements import equipment
from pfleak.hydraulics.orifice import hole_diameter
from pfleak.hydraulics.steady import AT_REST
from pfleak.methods.evidence import recorded
from pfleak.methods.particles import stretches_of
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.display_units import DisplayUnits, figure
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.wording import (
    distance_number,
    duration_text,
    flow_text,
    isolated,
    listed,
    span_unit,
    units_of,
)

_SLIGHT_CAUSE = 0.05  # of the variance: without it the interval would be under 3% narrower
_EQUIPMENT = {"pump": "pump station", "valve": "valve", "branch": "branch"}
_CAUSES = {
    "noise": (
        "sensor noise",
        "Quieter sensors, more samples before and after the onset, or a pressure sensor nearer the leak",
    ),
    "clocks": ("the sensors' clocks", "Synchronised clocks, declared with clock_uncertainty,"),
    "friction": ("doubt about friction", "A pressure sensor close on each side of the leak"),
    "wave speed": ("doubt about the wave speed", "A pressure sensor close on each side of the leak"),
    "model": ("what the model leaves out", "A check of the pipeline file against the line as built"),
}


def leak_facts(leak: Leak, units: DisplayUnits | None = None) -> dict[str, str]:
    """The leak's own fields."""
    units = units or DisplayUnits()
    interval, orifice, point = leak.position_interval, leak.orifice_coefficient, leak.coordinates
    ends = " to ".join(distance_number(end, leak, units.distance) for end in interval or ())
    return {
        "Position": "not determined" if leak.position is None else position_text(leak, units),
        "95% interval": ends and f"{ends} {units.distance.name}",
        "Coordinates": "" if point is None else f"{_degrees(point[1], 'NS')}, {_degrees(point[0], 'EW')}",
        "Leak flow": "" if leak.leak_flow is None else flow_text(leak.leak_flow, units),
        "Onset": _onset(leak),
        "Duration": "" if leak.duration is None else duration_text(leak.duration),
        "Orifice coefficient": "" if orifice is None else f"{orifice:.2e} m^2.5/s",
    }


def crew_facts(leak: Leak, result: Result) -> dict[str, str]:
    """Where to dig, how large the leak is and how sure the place, from all that `result` knows."""
    line, units = result.pipeline, units_of(result.pipeline)
    own, orifice = leak_facts(leak, units), leak.orifice_coefficient
    if leak.position_interval is not None:
        width = leak.position_interval[1] - leak.position_interval[0]
        own["95% interval"] += f", which is {span_unit(width, units).text(width, 2)} of pipe" * (width > 0)
    hole = orifice is not None and orifice > 0 and units.diameter.text(hole_diameter(orifice), 2)
    limits, remedy = _limits(leak, units)
    return {
        "Position": own["Position"],
        "95% interval": own["95% interval"],
        "Likeliest stretches": _stretches(leak, units),
        "Landmarks": _landmarks(leak, line) if line else "",
        "Coordinates": own["Coordinates"],
        "Leak flow": "" if leak.leak_flow is None else flow_with_share(leak.leak_flow, result, leak),
        "Equivalent hole": f"{hole} across" if hole else "",
        "Onset": own["Onset"],
        "Duration": own["Duration"],
        "Volume lost": _volume(leak, result, units),
        "Interval limited by": limits,
        "To narrow it": remedy,
    }


def position_text(leak: Leak, units: DisplayUnits) -> str:
    return f"{distance_number(leak.position or 0.0, leak, units.distance)} {units.distance.name}"


def flow_with_share(flow: float, result: Result, leak: Leak) -> str:
    """A flow, and its share of the most that a line meter read before the leak."""
    line, text = result.pipeline, flow_text(flow, units_of(result.pipeline))
    before, after = result.context.around(leak.onset, leak.duration)
    if line is None or (levels := before or after) is None:
        return text
    meters = [sensor.column for sensor in line.sensors if sensor.measures == "flow" and not sensor.branch]
    if not (flows := [abs(levels.readings[column]) for column in meters if column in levels.readings]):
        return text
    if max(flows) < AT_REST * min(section.area for section in line.sections):
        return f"{text}, with the line stopped"
    return f"{text}, {figure(100 * flow / max(flows), 2)}% of the flow"


def _landmarks(leak: Leak, line: Pipeline) -> str:
    """The distance from what stands next on each side, the nearer first."""
    if (position := leak.position) is None:
        return ""
    # Where several share a place, the last names it.
    places = {0.0: "the inlet", line.length: "the outlet"}
    places |= {s.position: f"sensor {isolated(s.column)}" for s in reversed(line.sensors)}
    places |= {e.position: f"{_EQUIPMENT.get(e.kind, e.kind)} {isolated(e.name)}" for e in equipment(line)}
    sides = (
        max((place for place in places if place <= position), default=None),
        min((place for place in places if place > position), default=None),
    )
    texts = []
    for gap, place in sorted((abs(position - place), place) for place in sides if place is not None):
        unit, side = span_unit(gap, line.display_units), "downstream" if place <= position else "upstream"
        texts.append(f"{distance_number(gap, leak, unit)} {unit.name} {side} of {places[place]}")
    return "; ".join(texts)


def volume_text(volume: float, interval: tuple[float, float] | None, units: DisplayUnits) -> str:
    """With its 95% interval, if it has one."""
    low, high = (figure(end / units.volume.size) for end in interval or (0, 0))
    return units.volume.text(volume) + f" ({low} to {high})" * bool(interval)


def _volume(leak: Leak, result: Result, units: DisplayUnits) -> str:
    if leak.leak_flow is None or leak.onset is None:
        return ""
    lasted = recorded(result.coverage) - leak.onset if leak.duration is None else leak.duration
    if lasted <= 0:
        return ""
    # Results of earlier releases have no volume of their own.
    volume = volume_text(leak.volume or leak.leak_flow * lasted, leak.volume_interval, units)
    if leak.onset == 0:
        volume = f"at least {volume}"
    return volume if leak.duration else f"{volume} in {duration_text(lasted)}, and it was still open"


def _stretches(leak: Leak, units: DisplayUnits) -> str:
    """Where to dig first, if the posterior has several peaks."""
    if len(stretches := stretches_of(leak.particles) if leak.particles else []) < 2:
        return ""
    return "; ".join(f"{units.span(low, high)} ({odds:.0%})" for low, high, odds in stretches)


def _limits(leak: Leak, units: DisplayUnits) -> tuple[str, str]:
    """The causes of the interval's width that matter, and the remedy for the largest."""
    budget = sorted((leak.error_budget or {}).items(), key=lambda part: -part[1])
    if not (variance := sum(error**2 for _, error in budget)) > 0:
        return "", ""

    def reach(error: float) -> str:
        return "±" + span_unit(Z95 * error, units).text(Z95 * error, 2)

    causes = [
        f"{_CAUSES.get(cause, (cause,))[0]} ({reach(error)})"
        for cause, error in budget
        if error**2 >= _SLIGHT_CAUSE * variance
    ]
    (largest, error), others = budget[0], len(causes) > 1
    if largest not in _CAUSES:
        return listed(causes), ""
    floor = f" At best that leaves {reach(math.sqrt(max(variance - error**2, 0)))}." if others else ""
    return listed(causes), f"{_CAUSES[largest][1]} would help most.{floor}"


def _degrees(angle: float, hemispheres: str) -> str:
    return f"{abs(angle):.6f}° {hemispheres[angle < 0]}"


def _onset(leak: Leak) -> str:
    elapsed = "" if leak.onset is None else f"{figure(leak.onset, 4)} s into the record"
    clock = "" if leak.onset_time is None else leak.onset_time.isoformat(" ", "seconds")
    return ", ".join(filter(None, [clock, elapsed]))
