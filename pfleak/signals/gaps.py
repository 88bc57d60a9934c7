"""Rebuild a sensor's missing samples by compressed sensing."""

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.records.traces import Trace
from pfleak.signals.omp import recover
from pfleak.signals.operators import BASES, selection

# Each block is fitted with this many samples of its neighbours, and blocks keep the cost linear.
_BLOCK, _OVERLAP = 384, 64
_FEWEST_SAMPLES = 8
# Across a gap this many times the usual one, nothing holds the atoms in check.
_OUTAGE = 8


def fill_gaps(
    trace: Trace, times: Floats, *, basis: str = "cosine", sparsity: int | None = None, smooth: bool = False
) -> Floats:
    """The trace's value at each of `times`, which increase about evenly, such as a record's own.

    A time with a sample nearby keeps the measured value, and OMP rebuilds the others. Straight
    lines bridge long outages, and stretches that they predict better, such as a clean step.
    With `smooth`, the fit replaces the measured values too. A given `sparsity`, in atoms for each
    block of up to 512 times, is used even where lines would do better.

    >>> times = np.arange(200.0)
    >>> wave = np.cos(np.pi * 45 * (times + 0.5) / 200)
    >>> kept = np.sort(np.random.default_rng(0).permutation(200)[:70])
    >>> rebuilt = fill_gaps(Trace("PT1", "head", 0, times[kept], wave[kept]), times)
    >>> bool(np.abs(rebuilt - wave).max() < 1e-6)
    True
    """
    lines = np.interp(times, trace.time, trace.values)
    known = sampled(trace, times)
    filled = lines.copy()
    for start in range(0, len(times), _BLOCK):
        block = slice(start, start + _BLOCK)
        if smooth or not known[block].all():
            first = max(start - _OVERLAP, 0)
            wide = slice(first, start + _BLOCK + _OVERLAP)
            filled[block] = _fill_block(lines[wide], known[wide], basis, sparsity, smooth)[start - first :][
                :_BLOCK
            ]
    return filled


def sampled(trace: Trace, times: Floats) -> Bools:
    """Which of `times` have a sample of the trace within half a step."""
    if len(times) < 2:
        return np.ones(len(times), bool)
    edges = np.concatenate([[1.5 * times[0] - 0.5 * times[1]], (times[1:] + times[:-1]) / 2, [np.inf]])
    edges[-1] = 2 * times[-1] - edges[-2]
    return np.diff(np.searchsorted(trace.time, edges)) > 0


def _fill_block(lines: Floats, known: Bools, basis: str, sparsity: int | None, smooth: bool) -> Floats:
    kept = np.flatnonzero(known)
    if len(kept) < _FEWEST_SAMPLES:
        return lines
    fit, atoms = recover(selection(len(lines), kept), BASES[basis](len(lines)), lines[kept], sparsity)
    gaps = np.diff(kept, prepend=-1, append=len(lines))
    outage = ~known & (gaps[np.cumsum(known)] > _OUTAGE * np.median(gaps))
    # Fitting flatters the residual: each atom was both picked and sized to these samples.
    fit_error = np.abs(fit - lines)[kept].mean() * (len(kept) + 2 * atoms) / max(len(kept) - atoms, 1)
    if sparsity is None and fit_error > _line_error(kept, lines[kept]):
        return lines
    return np.where(outage if smooth else known | outage, lines, fit)


def _line_error(places: np.ndarray, values: Floats) -> float:
    """The mean error in predicting each sample by a straight line through its two neighbours."""
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    return float(np.abs(values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1]).mean())
