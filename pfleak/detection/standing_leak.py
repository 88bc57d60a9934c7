"""Whether a leak is open from the first sample, when there is no step to find."""

import math

import numpy as np

from pfleak.arrays import Floats
from pfleak.preparation.leak_patterns import level_patterns
from pfleak.preparation.screening import SoundRecord, between
from pfleak.preparation.steady_fit import SMALLEST_RANGE
from pfleak.preparation.window import Window, window_of

_CLEAR = 4.5  # standard errors
_SUPPORT = 3.0  # how much better, in χ², the pressures must fit with the meters' leak than without
# Sound process meters have been seen to differ by up to 6%. Where no pressures can check them, they may
# be the uncalibrated pulse meters of a small rig, which are each sold as good to 10%.
_METER_DISAGREEMENT, _UNCHECKED_DISAGREEMENT = 0.08, 0.25
_DRIFT_SHARE = 0.2  # of a sensor's tolerance: how far its offset may move from one record to another
_ENDING_LENIENCY = 0.6


def standing_flow(sound: SoundRecord, start: Window, baseline: Window | None = None) -> float | None:
    """The flow of a leak that shows all through `start`, the record before its first alarm.

    Line pack would not last so long. The test is against a leak-free `baseline`, or else the nominal line.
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


def _level_variance(window: Window) -> Floats:
    """Of each steady level, from how the medians of eight parts of the trace differ."""
    variances = []
    for trace in window.traces:
        parts = [np.median(part) for part in np.array_split(trace.values, min(8, len(trace.values)))]
        variances.append(np.median(np.diff(parts) ** 2) / 2)
    counts = np.array([len(trace.time) for trace in window.traces])
    return np.array(variances) + math.pi / 2 * window.noise**2 / counts
