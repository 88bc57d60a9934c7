"""The noise level of a trace, unmoved by fronts, spikes and quantisation."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats

_MEDIAN_TO_SIGMA = 1.4826
_OUTLIER_SIGMAS = 4.0
# Fewer changes than this are steps of a noise-free signal, not the flicker of a last digit.
_FEWEST_FLICKERS = 4
_CLEAR_CORRELATION = 3.0  # standard errors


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
    samples = samples[np.isfinite(samples)]
    changes = np.abs(samples[1:] - samples[:-1])
    changes.sort()
    if not len(changes):
        return 0.0
    moved = changes[changes.searchsorted(0.0, "right") :]
    digit = moved[0] if len(moved) >= _FEWEST_FLICKERS else 0.0
    limit = max(_OUTLIER_SIGMAS * _MEDIAN_TO_SIGMA * changes[len(changes) // 2], 1.5 * digit)
    usual = changes[: changes.searchsorted(limit, "right")]
    return math.sqrt(usual @ usual / (2 * len(usual)))


def long_run_variance(scores: Floats) -> float:
    """The variance per sample in long means of `scores`; 1 unless it is clearly more."""
    totals = np.append(0.0, scores).cumsum()
    widths = 2 ** np.arange(max(len(scores) // 6, 1).bit_length())
    blocks = (totals[width:] - totals[:-width] for width in widths.tolist())
    ratios = np.array([sums @ sums / len(sums) for sums in blocks]) / widths
    # The χ² limit of Wilson and Hilferty, for overlapping blocks.
    spread = (2 + 4 * widths**2) / (27 * widths * len(scores))
    clear = ratios > (1 - spread + _CLEAR_CORRELATION * np.sqrt(spread)) ** 3
    if not clear[2:].any():
        return float(ratios[clear].max(initial=1.0))
    # Variance that still grows with the block will go on growing up to the means that place a leak.
    growth = np.clip(np.sqrt(ratios[-1] / ratios[-3]), 1, 2) ** np.log2(len(scores) / 2 / widths[-1])
    return float(1 + growth * (ratios[clear].max() - 1))


def moving_sum(values: Floats, width: int) -> Floats:
    """The sum over `width` neighbours along the first axis, centred, with zeros beyond the ends."""
    totals = np.zeros((len(values) + width, *values.shape[1:]))
    values.cumsum(axis=0, out=totals[width // 2 + 1 :][: len(values)])
    totals[width // 2 + 1 + len(values) :] = totals[width // 2 + len(values)]
    return totals[width:] - totals[: len(values)]
