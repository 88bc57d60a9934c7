"""The negative pressure wave method: the leak from the arrival times at the two sensors around it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pfleak.hydraulics.chain import Chain
from pfleak.methods.classic.arrivals import (
    PICKERS,
    Vee,
    echo_delay,
    place_of,
    plausible_vee,
    vee_panel,
    vouched_place,
)
from pfleak.methods.classic.each_leak import Attempt, place_leaks, positive_setting
from pfleak.methods.classic.intervals import INTERVAL_ERRORS, Place, variance_scale
from pfleak.methods.classic.legs import Leg
from pfleak.methods.classic.wave_speed import MEASURED_SPEED_ERROR, Slowness, mean_speed
from pfleak.methods.evidence import DISTANCE_LABEL, Panel, Series
from pfleak.methods.npw.edge_alarm import with_edge_alarms
from pfleak.methods.result import Result
from pfleak.preparation.screening import SoundRecord
from pfleak.settings import require_choice
from pfleak.signals.fronts import Front
from pfleak.signals.traces import traces

_GIVEN_SPEED_ERROR = 0.005


def npw(sound: SoundRecord, *, picker: str = "gaussian", wave_speed: float | str | None = None) -> Result:
    """Locate leaks from the falling edge that each sends to two or more pressure sensors.

    Args:
        picker: "gaussian" finds edges by a derivative-of-Gaussian transform and times them by a ramp fit;
            "threshold" times the first drop between denoised samples that passes a fixed threshold.
        wave_speed: The speed over the whole line, if known. By default it is measured on the spans beside
            the leak's, and is the pipeline's where there are none.
    """
    require_choice("picker", picker, PICKERS)
    speed = positive_setting("wave_speed", wave_speed, "m/s")
    if len(traces(sound.record, sound.pipeline)) == 2:
        sound = with_edge_alarms(sound)
    place = partial(_place, picker=picker, speed=speed)
    return place_leaks(sound, place, {"picker": picker, "wave_speed": speed})


def position_in_span(span: float, wave_speed: float, lag: float) -> float:
    """Distance from sensor A of a leak between A and B: x = (L + v·(tA − tB))/2, for |v·lag| ≤ L.

    `span` is L in m, `wave_speed` is v in m/s, and `lag` is tA − tB in s.

    >>> round(position_in_span(102.8, 1200, 0.076), 1)
    97.0
    """
    return (span + wave_speed * lag) / 2


def span_speed(span: float, crossing_time: float) -> float:
    """Wave speed in m/s over a span of `span` m that holds no leak: v = L/|Δt|.

    >>> round(span_speed(26.7, 0.023))
    1161
    """
    return span / abs(crossing_time)


def _place(attempt: Attempt, picker: str, speed: float | None) -> None:
    chain = attempt.chain
    nominal, slowness = mean_speed(chain), Slowness.of(chain)
    vee, fronts = plausible_vee(
        attempt, picker, slowness._replace(usual=nominal / speed) if speed else slowness
    )
    before, after = _sides(vee)
    if speed is None:
        speed, speed_error = _measured_speed([before[:2], after[:2]], chain, slowness)
        attempt.wave_speed = speed if speed_error < MEASURED_SPEED_ERROR * nominal else None
    else:
        speed_error = _GIVEN_SPEED_ERROR * speed
    upstream, downstream = before[0], after[0]
    start, end = (_uniform_distance(front, chain) for front in (upstream, downstream))
    lag = upstream.time - downstream.time
    offset = position_in_span(end - start, speed, lag)
    error = math.hypot(speed * upstream.error, speed * downstream.error, speed_error * lag) / 2
    margin = INTERVAL_ERRORS * error * math.sqrt(variance_scale(vee.misfit, vee.freedom))
    place = Place(*chain.position_after((start + offset + margin * np.array([0, -1, 1])) / nominal))
    try:
        attempt.place = vouched_place(place, vee, attempt)
    finally:
        attempt.panels.append(vee_panel(vee, fronts, attempt.place))
    attempt.onset = upstream.time - offset / speed
    attempt.settings["pair"] = (upstream.trace.column, downstream.trace.column)
    _fit_attenuation(vee.fronts, attempt.place.position, attempt)


def _sides(vee: Vee) -> tuple[list[Front], list[Front]]:
    """The fronts upstream and downstream of the leak, nearest first, and the best timed at each place."""
    by_place = {
        place_of(front, vee.chain): front for front in sorted(vee.fronts, key=lambda front: -front.error)
    }
    places = sorted(by_place)
    split = int(np.clip(np.searchsorted(places, vee.vertex / vee.chain.pipeline.length), 1, len(places) - 1))
    fronts = [by_place[place] for place in places]
    return fronts[split - 1 :: -1], fronts[split:]


def _uniform_distance(front: Front, chain: Chain) -> float:
    """The sensor's distance along a uniform pipe with the same travel times: its position, in one section."""
    return float(chain.travel_time(front.trace.position)) * mean_speed(chain)


def _measured_speed(
    spans: Sequence[Sequence[Front]], chain: Chain, slowness: Slowness
) -> tuple[float, float]:
    """The mean of the spans' speeds and the nominal one, each weighted by its precision, and its error."""
    nominal = mean_speed(chain, slowness.usual)
    estimates = [(nominal, slowness.error * nominal)]
    for near, far in (span for span in spans if len(span) == 2 and span[1].time > span[0].time):
        length = abs(_uniform_distance(far, chain) - _uniform_distance(near, chain))
        speed = span_speed(length, far.time - near.time)
        estimates.append((speed, max(speed, nominal) ** 2 / length * math.hypot(near.error, far.error)))
    speeds, errors = np.transpose(estimates)
    return float(np.average(speeds, weights=errors**-2)), float(np.sum(errors**-2) ** -0.5)


def _fit_attenuation(fronts: Sequence[Front], position: float, attempt: Attempt) -> None:
    """Fit height = h₀·exp(−α·distance). With no meters, the leak flow is 2·h₀/B (Joukowsky)."""
    chain = attempt.chain
    leg = Leg.at(chain, position)
    # An element takes part of a front that passes it, and a nearby echo changes one before it is complete.
    clear = [
        front
        for front in fronts
        if front.height > 0
        and leg.start.position < front.trace.position < leg.end.position
        and echo_delay(chain, front.trace.position) > front.rise
    ]
    if len({front.trace.position for front in clear}) < 3:
        return
    places, heights = np.transpose([(front.trace.position, front.height) for front in clear])
    slope, intercept = np.polyfit(np.abs(places - position), np.log(heights), 1, w=heights)
    attempt.settings["attenuation_per_metre"] = -slope
    if attempt.leak_flow is None:
        attempt.leak_flow = 2 * math.exp(intercept) / float(chain.impedances[chain.segment(position)])
    along = np.sort([*np.linspace(leg.start.position, leg.end.position, 100), position])
    series = (
        Series(f"α = {-slope:.2g} /m", along, np.exp(intercept + slope * np.abs(along - position))),
        Series("fronts", places, heights, "markers"),
    )
    title = "The front's height decays with distance"
    attempt.panels.append(Panel(title, DISTANCE_LABEL, "Height (m)", series, (("leak", position),)))
