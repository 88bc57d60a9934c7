"""Tags that a historian has thinned out with a swinging door."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.arrays import Floats, median
from pfleak.records.hold import is_uneven
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Trace

_MOST_KEPT = 0.2  # of the scans
_LEAST_NOISE = 0.6  # of the noise between neighbours: what a door leaves in a mean, by simulation
_FEWEST_SAMPLES = 12
_LESSER_STEP = 0.69  # in white noise, the median of the lesser step at a turn


def with_scan_periods(traces: Sequence[Trace]) -> list[Trace]:
    """The traces, with the scan period and the noise in long means of those that were thinned out.

    A door keeps the very scan before each front, so fronts are timed to a scan. It keeps highs and lows
    in turn, so the samples' mean is better than their scatter suggests.
    """
    waits = np.concatenate([trace.time[1:] - trace.time[:-1] for trace in traces] or [np.empty(0)])
    if len(waits) < _FEWEST_SAMPLES:
        return list(traces)
    scan = float(np.sort(waits)[int(0.02 * (len(waits) - 1))])
    thinned = [
        t
        for t in traces
        if len(t.time) < _MOST_KEPT * (t.time[-1] - t.time[0]) / scan and _is_irregular(t, scan)
    ]
    measured = [trace for trace in thinned if len(trace.time) >= _FEWEST_SAMPLES]
    if not any(is_uneven(trace.time) for trace in measured):
        return list(traces)
    share = _long_run_share(measured)
    return [
        replace(t, scan=scan, stated_noise=t.stated_noise or share * _local_noise(t) or None)
        if t in thinned
        else t
        for t in traces
    ]


def sample_weights(trace: Trace) -> Floats:
    """How many samples' worth each is, 1 on average.

    A door stays shut for long only between samples that are near the signal, and a stray one opens it at
    once. Short waits within a rise or a fall are no such sign.
    """
    if trace.scan is None or len(trace.time) < _FEWEST_SAMPLES:
        return np.ones(len(trace.time))
    weights = np.sqrt(np.gradient(trace.time))
    steps = np.diff(trace.values)
    runs = np.pad(steps[1:] * steps[:-1] > 0, 1)
    weights /= weights.mean()
    return np.where(runs, np.maximum(weights, 1), weights)


def _is_irregular(trace: Trace, scan: float) -> bool:
    """Unlike a slow sensor's, its waits differ."""
    waits = np.diff(trace.time)
    return bool(np.mean(np.abs(waits - median(waits)) > scan + 0.1 * median(waits)) > 0.5)


def _local_noise(trace: Trace) -> float:
    """The noise between neighbours, from the steps that turn back: the others may follow the signal."""
    steps = np.diff(trace.values)
    turns = steps[1:] * steps[:-1] < 0
    if turns.sum() < _FEWEST_SAMPLES // 2:
        return noise_level(trace.values)
    lesser = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1]))[turns]
    return min(noise_level(trace.values), median(lesser) / _LESSER_STEP)


def _long_run_share(traces: Sequence[Trace]) -> float:
    """The noise in long means over that between neighbours, from how neighbours are correlated."""
    ratios = [
        (noise_level(t.values[::2]) ** 2 + noise_level(t.values[1::2]) ** 2)
        / (2 * noise_level(t.values) ** 2 + 1e-300)
        for t in traces
    ]
    # With a variance s² and a correlation ρ, neighbours show s²(1 − ρ), and means s²(1 + 2ρ).
    ratio = float(np.average(np.minimum(ratios, 1.5), weights=[len(trace.time) for trace in traces]))
    return math.sqrt(float(np.clip(3 * ratio - 2, _LEAST_NOISE**2, 1)))
