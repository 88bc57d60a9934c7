"""When a leak's wave reached each pressure sensor, and the V that those times make along the line."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats
from pfleak.hydraulics.chain import Chain
from pfleak.methods.classic.calms import disturbances, is_outflow
from pfleak.methods.classic.each_leak import Attempt
from pfleak.methods.classic.intervals import (
    Place,
    Undetermined,
    candidates,
    is_poor,
    likely_place,
    within_reach,
)
from pfleak.methods.classic.panels import fronts_panel
from pfleak.methods.classic.wave_speed import Slowness
from pfleak.methods.evidence import DISTANCE_LABEL, Panel, Series
from pfleak.preparation.window import Window
from pfleak.signals.edges import Edge, gaussian_edge, slopes, threshold_edge
from pfleak.signals.fronts import Front, Pick, timed_fronts
from pfleak.signals.traces import Trace

PICKERS = ("gaussian", "threshold")
_QUIET_SAMPLES = 1000
_ONSET_SAMPLES = 10
# With fewer, one sample holds a front and its echo, and the fronts' heights are mistaken for their times.
_SAMPLES_PER_CROSSING = 2
_PLACE_DIGITS = 5  # of the length: sensors on the two sides of a station round to one place


@dataclass(frozen=True, eq=False)
class Vee:
    """t = onset + slowness·|τ(x) − τ(leak)| fitted at each candidate position.

    τ is the chain's travel time from the inlet, which makes sections and batches one straight line, and
    `slowness` is the true travel time over that. A station or a branch weakens a front without delaying it.
    """

    chain: Chain
    fronts: Sequence[Front]
    positions: Floats
    misfits: Floats
    vertex: float
    onset: float
    slowness: float
    slowness_error: float

    @property
    def freedom(self) -> int:
        """Arrivals, and the nominal speed, less the three unknowns."""
        return len(self.fronts) - 2

    @property
    def misfit(self) -> float:
        """χ² at the vertex."""
        return float(self.misfits.min())

    def arrival(self, position: ArrayLike) -> Floats:
        """When the fitted wave reaches `position`."""
        return self.onset + self.slowness * np.abs(
            self.chain.travel_time(position) - self.chain.travel_time(self.vertex)
        )

    def place(self) -> Place:
        """The vertex's likely position and interval."""
        return likely_place(self.positions, self.misfits, self.freedom)


def leak_fronts(window: Window, onset: float, picker: str) -> list[Front]:
    """The first front at each pressure sensor that shows one, from inlet to outlet."""
    chain, longest, picks = window.steady.chain, _longest_front(window), []
    for trace in _heads(window):
        if edge := _first_edge(trace, window, onset, picker):
            picks.append(Pick(trace, edge, echo_delay(chain, trace.position)))
    fronts = timed_fronts(picks, longest)
    if picker == "threshold":
        fronts = [_at_crossing(front, pick.edge.time) for front, pick in zip(fronts, picks, strict=True)]
    # The further a front has run beyond the first, the more an uneven speed has moved it.
    first, unevenness = min((front.time for front in fronts), default=0.0), Slowness.of(chain).unevenness
    return [f._replace(error=float(np.hypot(f.error, unevenness * (f.time - first)))) for f in fronts]


def echo_delay(chain: Chain, position: float) -> float:
    """Seconds from `position` to the nearest end, station or branch, and back."""
    mirrors = [0, chain.pipeline.length, *(element.position for element in chain.elements)]
    return 2 * float(np.abs(chain.travel_time(mirrors) - chain.travel_time(position)).min())


def place_of(front: Front, chain: Chain) -> float:
    """Equal for sensors with no pipe between them."""
    return round(front.trace.position / chain.pipeline.length, _PLACE_DIGITS)


def plausible_vee(attempt: Attempt, picker: str, slowness: Slowness) -> tuple[Vee, list[Front]]:
    """The V, and all the arrivals. Those that no single wave explains are rejected, worst first."""
    _require_calm(attempt)
    chain, fronts = attempt.chain, leak_fronts(attempt.window, attempt.event.onset, picker)
    if fronts:
        attempt.panels.append(fronts_panel(fronts))
    if (crossing := attempt.window.scales.transit) < _SAMPLES_PER_CROSSING * attempt.window.period:
        raise Undetermined(
            f"a wave crosses the line in {crossing:.3g} s, too fast for a sample every "
            f"{attempt.window.period:.3g} s to time it. Use method 'pf' or 'gradient'"
        )
    if len({place_of(front, chain) for front in fronts}) < 2:
        raise Undetermined("fewer than two pressure sensors show a falling edge above their noise")
    vee = fit_vee(fronts, chain, slowness)
    while is_poor(vee.misfit, vee.freedom) and len(vee.fronts) > max(3, len(fronts) / 2):
        vee = _without_worst(vee.fronts, chain, slowness)
    if is_poor(vee.misfit / 2, vee.freedom):
        raise Undetermined(
            "the arrivals do not fit one wave. Check the sensors' positions and clocks, and the wave speed"
        )
    if silent := [t.column for t in _heads(attempt.window) if all(f.trace is not t for f in fronts)]:
        attempt.warnings.append(f"No falling edge shows at {', '.join(silent)}.")
    if rejected := [front.trace.column for front in fronts if front not in vee.fronts]:
        attempt.warnings.append(f"Implausible arrival left out at {', '.join(rejected)}.")
    return vee, fronts


def fit_vee(fronts: Sequence[Front], chain: Chain, nominal: Slowness) -> Vee:
    """Weighted regression of both arms, with the `nominal` slowness as one more observation."""
    positions = candidates(chain.pipeline)
    places, times, errors = np.transpose(
        [(front.trace.position, front.time, front.error) for front in fronts]
    )
    travel = np.abs(chain.travel_time(places) - chain.travel_time(positions)[:, None])
    weights, prior = errors**-2, nominal.error**-2
    mean_travel, mean_time = travel @ weights / weights.sum(), times @ weights / weights.sum()
    travel, times = travel - mean_travel[:, None], times - mean_time
    information = travel**2 @ weights + prior
    slowness = ((travel * times) @ weights + prior * nominal.usual) / information
    misfits = (times - slowness[:, None] * travel) ** 2 @ weights + prior * (slowness - nominal.usual) ** 2
    best = np.argmin(misfits)
    onset = mean_time - slowness[best] * mean_travel[best]
    return Vee(
        chain, fronts, positions, misfits, positions[best], onset, slowness[best], information[best] ** -0.5
    )


def vouched_place(place: Place, vee: Vee, attempt: Attempt) -> Place:
    """`place`, unless the wave may have come from a station instead."""
    window, line = attempt.window, attempt.window.pipeline
    place = within_reach(place, vee.fronts[0].trace.position, vee.fronts[-1].trace.position, line)
    if place.low == 0 or place.high == line.length:
        end = "inlet" if place.low == 0 else "outlet"
        raise Undetermined(f"the first wave starts at or near the {end}, as a pump's or a valve's would")
    rise = max(front.rise for front in vee.fronts)
    for meter in (trace for trace in window.traces if trace.kind == "flow"):
        # A leak draws liquid towards itself from both sides.
        towards = replace(meter, values=meter.values * np.sign(place.position - meter.position))
        edge = _first_edge(towards, window, attempt.event.onset, "gaussian")
        if (
            edge
            and edge.start < vee.arrival(meter.position) + rise
            and not place.low <= meter.position <= place.high
        ):
            raise Undetermined(
                f"{meter.column} shows a pump or valve moving at the same time. Use method 'pf'"
            )
    return place


def vee_panel(vee: Vee, fronts: Sequence[Front], place: Place | None) -> Panel:
    """Arrival against position, with the fitted arms and the rejected arrivals."""
    corners = np.sort([*vee.chain.joints, vee.vertex])
    series = [Series("fitted wave", corners, vee.arrival(corners))]
    for label, group in (("arrivals", vee.fronts), ("rejected", [f for f in fronts if f not in vee.fronts])):
        if group:
            places, times = np.transpose([(front.trace.position, front.time) for front in group])
            series.append(Series(label, places, times, "markers"))
    panel = Panel("The wave spreads both ways from the leak", DISTANCE_LABEL, "Arrival (s)", tuple(series))
    return replace(panel, marks=(("leak", place.position),), band=(place.low, place.high)) if place else panel


def _without_worst(fronts: Sequence[Front], chain: Chain, slowness: Slowness) -> Vee:
    trials = {
        front.trace.column: fit_vee([other for other in fronts if other is not front], chain, slowness)
        for front in fronts
    }
    worst, best = min(trials.items(), key=lambda trial: trial[1].misfit)
    place = best.place()
    for column, rival in trials.items():
        if not is_poor(rival.misfit, rival.freedom) and not place.low <= rival.place().position <= place.high:
            raise Undetermined(
                f"the arrival at {worst} or at {column} is wrong, and the position depends on which. "
                "Check their positions and clocks"
            )
    return best


def _heads(window: Window) -> list[Trace]:
    return [trace for trace in window.traces if trace.kind == "head"]


def _require_calm(attempt: Attempt) -> None:
    """Another event's waves would be taken for the leak's."""
    leak, period = attempt.event, max((trace.period for trace in _heads(attempt.window)), default=0.0)
    reach = 1.5 * attempt.window.steady_fit.time_scales.transit + _ONSET_SAMPLES * period
    for other in disturbances(attempt.sound):
        moments = [other.onset, other.end or other.onset]
        spans = [(moment, moment) for moment in moments] if is_outflow(other) else [moments]
        if other is not leak and any(start - reach < leak.onset < end + reach for start, end in spans):
            raise Undetermined(
                f"its wave mixes with that of the {other.kind} at {other.onset:.4g} s. Use method 'pf'"
            )


def _at_crossing(front: Front, time: float) -> Front:
    """A threshold is crossed somewhere on the ramp, and later on a weak front than on a strong one."""
    lateness = max(front.rise / 6, abs(time - front.time) / 2)
    return front._replace(time=time, error=float(np.hypot(front.error, lateness)))


def _longest_front(window: Window) -> float:
    """Seconds after which a fall is no longer the front, but the line draining behind it."""
    periods = (8 * trace.period for trace in _heads(window))
    return max([1.5 * window.steady_fit.time_scales.ringing, *periods])


def _first_edge(trace: Trace, window: Window, onset: float, picker: str) -> Edge | None:
    transit, longest = window.steady_fit.time_scales.transit, _longest_front(window)
    # The detector's onset is rough, and it may come from any sensor.
    slack = transit / 2 + _ONSET_SAMPLES * trace.period
    earliest, latest = onset - slack, onset + transit + slack
    quiet = max(_QUIET_SAMPLES * trace.period, 8 * transit)
    trace = trace.between(earliest - quiet, latest + 2 * slack)
    if len(trace.time) < 16:
        return None
    if picker == "threshold":
        return threshold_edge(trace, earliest, latest)
    return gaussian_edge(slopes(trace, min(transit / 4, longest), quiet_until=earliest), earliest, latest)
