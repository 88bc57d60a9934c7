"""The line as it was described, and its sensors, as rows of text in its own units."""

from collections.abc import Mapping, Sequence
from typing import Any

from pfleak.detection.triage import Tuning
from pfleak.methods.evidence import Coverage
from pfleak.pipeline.display_units import DisplayUnits, figure
from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.wording import duration_text, isolated, listed, span_unit

_CLEARLY_OUT = 2.0  # standard errors


def sensor_rows(pipeline: Pipeline, coverage: Sequence[Coverage] = ()) -> list[dict[str, str]]:
    """A table row per sensor, with how much of the record it covers."""
    covered = {each.column: each for each in coverage}
    rows = []
    for sensor in sorted(pipeline.sensors, key=pipeline.chainage):
        seen = covered.get(sensor.column)
        rows.append(
            {
                "Sensor": sensor.column,
                "Measures": sensor.measures,
                "Position": pipeline.display_units.place(sensor.position),
                "Stands": f"on {sensor.branch}" if sensor.branch else sensor.side or "",
                "Unit": sensor.unit or "SI",
                "Clock offset": _seconds(sensor.clock_offset),
                "Samples": f"{seen.samples:,}" if seen else "",
                "Usual spacing": _seconds(seen.period) if seen else "",
                "Longest gap": _seconds(seen.longest_gap) if seen else "",
            }
        )
    return rows


def clock_text(settings: Mapping[str, Any], pipeline: Pipeline) -> str:
    """What a method learnt of the sensors' clocks, and how much they matter."""
    sentences = []
    if metres := settings.get("metres_per_second_of_clock_error"):
        moves = span_unit(metres, pipeline.display_units).text(metres, 2)
        sentences.append(f"One second of error in a sensor's clock moves the position by up to {moves}.")
    delays = {isolated(column): pair for column, pair in settings.get("sensor_delays", {}).items()}
    if len(delays) > 1:
        reference = min(delays, key=lambda column: (delays[column][1], abs(delays[column][0])))
        out = [
            f"{column} {figure(abs(late), 2)} s {'late' if late > 0 else 'early'} (±{figure(2 * error, 1)} s)"
            for column, (late, error) in delays.items()
            if abs(late) > _CLEARLY_OUT * error
        ]
        sentences.append(
            f"Against {reference}, the waves show {listed(out)}, by its clock or its damping. "
            "The position allows for that."
            if out
            else f"The waves show no sensor to be clearly late or early against {reference}."
        )
    return " ".join(sentences)


def pipeline_facts(pipeline: Pipeline) -> dict[str, str]:
    """The pipe, its stations and branches, and its liquids, by label."""
    facts, units = {}, pipeline.display_units
    for number, (section, speed) in enumerate(zip(pipeline.sections, pipeline.wave_speeds, strict=True), 1):
        small = units.diameter
        friction = (
            f"friction factor {section.friction_factor:g}"
            if section.roughness is None
            else f"roughness {section.roughness / small.size:.3g} {small.name}"
        )
        facts["Pipe" if len(pipeline.sections) == 1 else f"Section {number}"] = (
            f"{units.place(section.length)}, bore {section.diameter / small.size:.5g} {small.name}, "
            f"{friction}, nominal wave speed {units.length.text(speed)}/s"
            + (f", {section.material}" if section.material else "")
        )
    for station in pipeline.stations:
        facts[f"Station {station.name}"] = f"{station.kind} at {units.place(station.position)}"
    for branch in pipeline.branches:
        meter = "no meter" if branch in pipeline.unmetered_branches else "metered"
        facts[f"Branch {branch.name}"] = f"at {units.place(branch.position)}, {meter}"
    liquids: dict[str, Fluid] = {f"Product {each.name}": each for each in pipeline.products}
    return facts | {
        label: f"{fluid.density:g} kg/m³, {fluid.viscosity * 1e6:.3g} cSt at 20 °C"
        for label, fluid in (liquids or {"Fluid": pipeline.fluid}).items()
    }


def _seconds(seconds: float | None) -> str:
    return f"{seconds:.6g} s" if seconds else ""


def tuning_facts(tuning: Tuning, excluded: Sequence[str], units: DisplayUnits) -> dict[str, str]:
    """What the user has chosen not to hear of. An all-clear says nothing below it."""
    facts = {
        "Least flow worth an alarm": tuning.flow and units.flow.text(tuning.flow),
        "Least volume worth an alarm": tuning.volume and units.volume.text(tuning.volume),
        "Least duration worth an alarm": tuning.duration and duration_text(tuning.duration),
        "Sensors left out": ", ".join(excluded),
    }
    return {name: text for name, text in facts.items() if text}
