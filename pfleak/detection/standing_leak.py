"""Whether a leak is open from the first sample, when there is no step to find."""

import math
from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Floats
from pfleak.checks.calibrated_line import opening_of
from pfleak.estimation.profile import Posterior, blurred
from pfleak.events import Event
from pfleak.identification.leak_patterns import LeakPatterns, level_patterns
from pfleak.identification.steady_fit import SMALLEST_RANGE, sharpened
from pfleak.pipeline.calibration import bridge_error
from pfleak.pipeline.pipeline import Pipeline, calibration_of
from pfleak.preparation.screening import SoundRecord, between, screened
from pfleak.preparation.window import Window, window_of
from pfleak.records.record import Record
from pfleak.signals.bad_readings import without_bad_readings

_CLEAR = 4.5  # standard errors
_SUPPORT = 3.0  # how much better, in χ², the pressures must fit with the meters' leak than without
# Sound process meters have been seen to differ by up to 6%. Where no pressures can check them, they may
# be the uncalibrated pulse meters of a small rig, which are each sold as good to 10%.
_METER_DISAGREEMENT, _UNCHECKED_DISAGREEMENT = 0.08, 0.25
_DRIFT_SHARE = 0.2  # of a sensor's tolerance: how far its offset may move from one record to another
_ENDING_LENIENCY = 0.6
_FINE_PLACES = 400
_PROVING = 0.02  # of the flow: the most that a new meter factor moves the balance


def opening_leaks(
    record: Record, pipeline: Pipeline, events: Sequence[Event], gain: tuple[float, float] = (math.inf, 0.0)
) -> list[Event]:
    """The leak that was open from the first sample, if the steady levels show one.

    A `gain` of liquid, given by its time and flow, may be that leak's closing.
    """
    sound = screened(without_bad_readings(opening_of(record), pipeline), pipeline, events)
    until = min(sound.leaks[0].onset if sound.leaks else math.inf, gain[0], sound.record.time[-1])
    opening = between(sound.traces, -math.inf, until)
    if len(opening) < len(sound.traces) or sum(trace.kind == "flow" for trace in opening) < 2:
        return []
    start = window_of(sound, last=until)
    lost = start.steady_fit.imbalance
    closes = _PROVING * abs(start.steady.throughput) < gain[1] < 2 * lost < 4 * gain[1]
    if (flow := standing_flow(sound, start) or gain[1] * closes) == 0:
        return []
    amount, place = pipeline.display_units.flow.text(flow), bend_in(start)
    place = place if place and np.ptp(place.interval) < np.ptp(start.span) / 2 else None
    return [
        Event(
            kind="leak",
            onset=0.0,
            alarm=start.times[1],
            end=gain[0] if closes else None,
            onset_time=record.timestamp(0.0),
            leak_flow=flow,
            reason=f"{amount} is leaving the line from the first sample, unless a meter is wrong.",
            evidence={"throughput": abs(start.steady.throughput)},
            state="shut in" if start.at_rest else "flowing",
            position=place.mean if place else None,
            position_interval=place.interval if place else None,
        )
    ]


def bend_in(start: Window) -> Posterior | None:
    """Where the grade line bends, if a calibration has sharpened it."""
    if (known := calibration_of(start.pipeline)) is None:
        return None
    fit, (low, high) = sharpened(start.steady_fit, start.noise, start.traces), start.span
    places = np.linspace(low, high, _FINE_PLACES)[1:-1]
    fits = (
        np.maximum(LeakPatterns.of(fit.steady, fit.probes, places, fit.misfits, fit.tolerances).scores, 0)
        ** 2
    )
    bend = Posterior(places, np.exp((fits - fits.max()) / 2))
    return blurred(bend, math.hypot(bridge_error(known, bend.mean), places[1] - places[0]), low, high)


def standing_flow(sound: SoundRecord, start: Window, baseline: Window | None = None) -> float | None:
    """The flow of a leak that shows all through `start`, the record before its first alarm.

    Line pack would not last so long. The test is against a leak-free `baseline`, or else the known line.
    """
    flow = _steady_loss(start, baseline, stepped=bool(sound.leaks))
    first, last = start.times
    if flow is None or len(between(start.traces, last - (last - first) / 3, math.inf)) < len(start.traces):
        return flow
    ending = window_of(sound, last - (last - first) / 3, np.nextafter(last, math.inf))
    return flow if _steady_loss(ending, baseline, bool(sound.leaks), _ENDING_LENIENCY) else None


def _steady_loss(
    window: Window, baseline: Window | None, stepped: bool, leniency: float = 1.0
) -> float | None:
    steady_fit, probes = window.steady_fit, window.probes
    misfits, errors, flow = steady_fit.misfits, steady_fit.tolerances, abs(window.steady.throughput)
    if baseline is None and calibration_of(window.pipeline):
        return _calibrated_loss(window, leniency)
    if baseline is not None:
        misfits, before = misfits - baseline.steady_fit.misfits, baseline.steady.throughput
        # Meters that disagreed may differ in gain, which shows when the flow is another.
        moved = abs(window.steady.throughput - before) / max(abs(before), 1e-12)
        regauged = min(moved, 1.0) * baseline.steady_fit.misfits
        scatter = _level_variance(window) + _level_variance(baseline)
        errors = np.sqrt((_DRIFT_SHARE * errors) ** 2 + scatter + regauged**2)
    elif steady_fit.imbalance <= 0.5 * leniency * _CLEAR * errors[~probes.is_head].sum():
        return None

    leaks = level_patterns(steady_fit, misfits, errors)
    if leaks.scores.max() < leniency * _CLEAR:
        return None
    if baseline is not None:
        return float(leaks.flows[leaks.scores.argmax()])
    # Without a baseline a wrong meter looks the same, unless the grade line bends to match.
    left = (leaks.changes - steady_fit.imbalance * leaks.patterns)[:, probes.is_head]
    support = np.sum(leaks.changes[probes.is_head] ** 2) - np.sum(left**2, axis=1).min()
    limit = _METER_DISAGREEMENT if probes.is_head.sum() > 1 and not stepped else _UNCHECKED_DISAGREEMENT
    least = SMALLEST_RANGE * window.steady.chain.areas.min()
    plain = steady_fit.imbalance > leniency * limit * max(flow + steady_fit.imbalance / 2, least)
    return steady_fit.imbalance if plain or support > leniency**2 * _SUPPORT else None


def _calibrated_loss(window: Window, leniency: float) -> float | None:
    """A loss that no new meter factor explains as well."""
    fit = sharpened(window.steady_fit, window.noise, window.traces)
    leaks = level_patterns(fit, fit.misfits, fit.tolerances)
    score, flow = leaks.scores.max(), float(leaks.flows[leaks.scores.argmax()])
    if score < leniency * _CLEAR or fit.imbalance < flow / 2:
        return None
    meters = np.eye(len(fit.misfits))[~fit.probes.is_head]
    left = [level_patterns(fit, fit.misfits, fit.tolerances, own).changes for own in meters]
    support = min(each @ each for each in left) - (leaks.changes @ leaks.changes - score**2)
    is_plain = flow > leniency * _PROVING * abs(window.steady.throughput)
    return flow if is_plain or support > leniency**2 * _CLEAR**2 / 2 else None


def _level_variance(window: Window) -> Floats:
    """Of each steady level, from how the medians of eight parts of the trace differ."""
    variances = []
    for trace in window.traces:
        parts = [np.median(part) for part in np.array_split(trace.values, min(8, len(trace.values)))]
        variances.append(np.median(np.diff(parts) ** 2) / 2)
    counts = np.array([len(trace.time) for trace in window.traces])
    return np.array(variances) + math.pi / 2 * window.noise**2 / counts
