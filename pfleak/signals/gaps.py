"""Rebuild a sensor's missing samples by compressed sensing."""

from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.signals.operators import selection
from pfleak.signals.recovery import recover_together
from pfleak.signals.traces import Trace

# Each block is fitted with this many samples of its neighbours, and blocks keep the cost linear.
_BLOCK, _OVERLAP = 384, 64
_FEWEST_SAMPLES = 12  # With fewer, one of a thousand atoms fits by chance.
# Across a gap this many times the usual one, nothing holds the atoms in check.
_OUTAGE = 8


def fill_gaps(
    trace: Trace,
    times: Floats,
    *,
    basis: str | None = None,
    sparsity: int | None = None,
    smooth: bool = False,
) -> Floats:
    """The trace's value at each of `times`, which increase about evenly, such as a record's own.

    A time with a sample nearby keeps the measured value, and OMP rebuilds the others. Straight
    lines bridge long outages, and stretches that they predict better.
    With `smooth`, the fit replaces the measured values too. A given `sparsity`, in atoms for each
    block of up to 512 times, is used even where lines would do better.

    >>> times = np.arange(200.0)
    >>> wave = np.cos(np.pi * 45 * (times + 0.5) / 200)
    >>> kept = np.sort(np.random.default_rng(0).permutation(200)[:70])
    >>> rebuilt = fill_gaps(Trace("PT1", "head", 0, times[kept], wave[kept]), times)
    >>> bool(np.abs(rebuilt - wave).max() < 1e-6)
    True
    """
    return fill_together([trace], times, basis=basis, sparsity=sparsity, smooth=smooth)[0]


def fill_together(
    traces: Sequence[Trace],
    times: Floats,
    *,
    beside: Sequence[Trace] = (),
    basis: str | None = None,
    sparsity: int | None = None,
    smooth: bool = False,
) -> Floats:
    """A row of `fill_gaps` for each trace. They share steps and ramps, with each other and those `beside`."""
    lines = np.array([np.interp(times, trace.time, trace.values) for trace in (*traces, *beside)])
    known = np.array([sampled(trace, times) for trace in (*traces, *beside)])
    filled = lines[: len(traces)].copy()
    for start in range(0, len(times), _BLOCK):
        block, first = slice(start, start + _BLOCK), max(start - _OVERLAP, 0)
        if not smooth and known[: len(traces), block].all():
            continue
        wide = slice(first, start + _BLOCK + _OVERLAP)
        rows = np.flatnonzero(known[:, wide].sum(axis=1) >= _FEWEST_SAMPLES)
        if not (wanted := int(np.sum(rows < len(traces)))):
            continue
        own_lines, own_known = lines[rows, wide], known[rows, wide]
        matrices = [selection(len(own), np.flatnonzero(own)) for own in own_known]
        measured = [line[own] for line, own in zip(own_lines, own_known, strict=True)]
        fits = recover_together(matrices, measured, basis, sparsity, wanted=wanted)
        for row, line, seen, (fit, atoms) in zip(rows, own_lines, own_known, fits, strict=False):
            if sparsity is not None or _beats_lines(line, seen, fit, atoms):
                kept = _outages(seen) if smooth else seen | _outages(seen)
                filled[row, block] = np.where(kept, line, fit)[start - first :][:_BLOCK]
    return filled


def sampled(trace: Trace, times: Floats) -> Bools:
    """Which of `times` have a sample of the trace within half a step."""
    if len(times) < 2:
        return np.ones(len(times), bool)
    edges = np.concatenate([[1.5 * times[0] - 0.5 * times[1]], (times[1:] + times[:-1]) / 2, [np.inf]])
    edges[-1] = 2 * times[-1] - edges[-2]
    return np.diff(np.searchsorted(trace.time, edges)) > 0


def _outages(known: Bools) -> Bools:
    gaps = np.diff(np.flatnonzero(known), prepend=-1, append=len(known))
    return ~known & (gaps[np.cumsum(known)] > _OUTAGE * np.median(gaps))


def _beats_lines(lines: Floats, known: Bools, fit: Floats, atoms: int) -> bool:
    """Whether the fit would predict a sample better than a straight line through its two neighbours."""
    places, values = np.flatnonzero(known), lines[known]
    share = (places[1:-1] - places[:-2]) / (places[2:] - places[:-2])
    line_error = np.abs(values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1]).mean()
    # Fitting flatters the residual: each atom was both picked and sized to these samples.
    flattery = (len(places) + 2 * atoms) / max(len(places) - atoms, 1)
    # Lines copy the noise, so they must win by more than the scatter of these means.
    return bool(np.abs(fit[known] - values).mean() * flattery <= line_error * (1 + len(places) ** -0.5))
