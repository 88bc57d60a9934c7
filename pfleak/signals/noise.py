"""The noise level of a trace, unmoved by fronts, spikes and quantisation."""

import math

import numpy as np
from numpy.typing import ArrayLike

_MEDIAN_TO_SIGMA = 1.4826
_OUTLIER_SIGMAS = 4.0
# Fewer changes than this are steps of a noise-free signal, not the flicker of a last digit.
_FEWEST_FLICKERS = 4


def noise_level(values: ArrayLike) -> float:
    """Standard deviation of the sample-to-sample noise, in the unit of `values`; gaps (NaN) are skipped.

    It is the rms of successive differences over √2, without the differences beyond four robust standard
    deviations. On a quantised signal, which mostly repeats itself, a change of one digit always counts.
    Slow wander is not included. A constant signal, or one of under two samples, gives zero.

    >>> noise = np.random.default_rng(0).normal(0, 0.2, 4000)
    >>> round(noise_level(noise + 50 * (np.arange(4000) > 1000)), 2)
    0.2
    """
    samples = np.asarray(values, float)
    changes = np.sort(np.abs(np.diff(samples[np.isfinite(samples)])))
    if not len(changes):
        return 0.0
    moved = changes[changes > 0]
    digit = moved[0] if len(moved) >= _FEWEST_FLICKERS else 0.0
    limit = max(_OUTLIER_SIGMAS * _MEDIAN_TO_SIGMA * changes[len(changes) // 2], 1.5 * digit)
    usual = changes[changes <= limit]
    return math.sqrt(usual @ usual / (2 * len(usual)))
