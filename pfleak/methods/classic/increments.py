"""Each sensor's change between a calm before a leak and one after it."""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.preparation.window import Window
from pfleak.signals.traces import Period, Trace

BLOCKS = 10  # enough for a rough variance of the mean, and each long enough to outlast correlated noise


class Increment(NamedTuple):
    """A sensor's mean before, its change, and what makes that change uncertain.

    Attributes:
        error: The standard error from white noise.
        scatter: The block means of both calms about their own mean, scaled so that the sum of the squares
            is the change's variance. Sums of sensors' scatter so keep what they have in common.
        drifts: One standard error of each thing that a changing liquid may have left in the change.
    """

    trace: Trace
    before: float
    change: float
    error: float
    scatter: Floats
    drifts: Floats


def samples_in(trace: Trace, period: Period) -> Floats:
    return trace.between(*period).values


def increments(
    window: Window, before: Period, after: Period, baseline: Window | None = None
) -> list[Increment]:
    """Of the traces that have enough samples in both periods. `before` is of the `baseline`, if given."""
    found = []
    earlier, drifts = (baseline or window).traces, _drifts(window, before, after)
    for old, trace, noise, own in zip(earlier, window.traces, window.noise, drifts, strict=True):
        parts = samples_in(old, before), samples_in(trace, after)
        if min(map(len, parts)) < BLOCKS:
            continue
        blocks = np.array([[block.mean() for block in np.array_split(part, BLOCKS)] for part in parts])
        scatter = (blocks - blocks.mean(axis=1, keepdims=True)).ravel() / math.sqrt(BLOCKS * (BLOCKS - 1))
        error = noise * math.sqrt(sum(1 / len(part) for part in parts))
        level = parts[0].mean()
        found.append(Increment(trace, level, parts[1].mean() - level, error, scatter, own))
    return found


def _drifts(window: Window, before: Period, after: Period) -> Floats:
    """By trace and cause."""
    if window.drifts is None:
        return np.zeros((len(window.traces), 0))
    time, patterns, walks = window.drifts
    first, second = (
        patterns[:, np.searchsorted(time[:-1], np.linspace(*period, BLOCKS))].mean(axis=1)
        for period in (before, after)
    )
    return np.vstack([second - first, walks * math.sqrt(abs(sum(after) - sum(before)) / 2)]).T
