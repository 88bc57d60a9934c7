"""Timing wave fronts finer than a sample, by fitting a ramp to each.

One leak gives every sensor a front of the same shape, and sharing that shape sharpens each arrival.
Friction and junctions can change a front on its way, so each may also have a shape of its own.
"""

import math
from collections.abc import Sequence
from statistics import median_low
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.signals.edges import Edge, nonzero_noise
from pfleak.signals.traces import Trace

_STARTS, _RISES = 81, 28
_MOST_SAMPLES = 100
_OUTAGE_SAMPLES = 8
# How far a fit runs past the edge, in edge widths. The longest that leaves only noise is used.
_TAILS = (3, 1.2, 0.4)
_OWN_SHAPE_CHANCE = 0.1
# No leak opens along an exact ramp. This share of the rise time, and of a sample, is added to each error.
_SHAPE_ERROR = 0.03


class Pick(NamedTuple):
    """An edge in a trace, and the seconds after which the nearest end, station or branch echoes it."""

    trace: Trace
    edge: Edge
    echo: float = 0.0


class Front(NamedTuple):
    """A front's arrival and that time's standard error (s), its rise time (s) and its height (m)."""

    trace: Trace
    time: float
    error: float
    rise: float
    height: float


class _Ramps(NamedTuple):
    """Fits by start, form (straight or S-shaped) and rise time; clean when the best leaves only noise."""

    starts: Floats
    likelihood: Floats
    heights: Floats
    is_clean: bool


def timed_fronts(picks: Sequence[Pick], longest: float = math.inf) -> list[Front]:
    """The front behind each edge, with its arrival taken at the foot of the ramp.

    An error in the shared shape moves every arrival alike, so it is no part of their errors. Friction
    draws the pressure down along a curve behind a front, so a fit stays within about `longest` seconds.
    """
    if not picks:
        return []
    usual = float(np.median([pick.edge.width for pick in picks]))
    picks = [pick._replace(edge=_resized(pick.edge, usual, longest)) for pick in picks]
    shortest = min(pick.trace.period for pick in picks) / 2
    rises = np.geomspace(shortest, 1.5 * max(pick.edge.width for pick in picks) + shortest, _RISES)
    fits = [_longest_clean_fit(pick, rises, longest) for pick in picks]
    own = _OWN_SHAPE_CHANCE / fits[0].likelihood[0].size
    agreement = np.sum([np.log(fit.likelihood.sum(axis=0) + own) for fit in fits], axis=0)
    prior = own + (agreement == agreement.max())
    fronts = [_front(pick.trace, fit, rises, prior) for pick, fit in zip(picks, fits, strict=True)]
    # A front slower than the rest may be another wave's, with the leak's anywhere within it.
    usual_rise = median_low(front.rise for front in fronts)
    return [
        front._replace(error=math.hypot(front.error, max(front.rise - usual_rise, 0), _outage(pick)))
        for pick, front in zip(picks, fronts, strict=True)
    ]


def _outage(pick: Pick) -> float:
    """Seconds of a break in the samples around the edge, within which the front may have come at any time."""
    trace, edge, _ = pick
    first, last = np.searchsorted(trace.time, [edge.start - edge.width / 2, edge.end])
    gap = float(np.diff(trace.time[max(first - 1, 0) : last + 1]).max(initial=0))
    return gap if gap > _OUTAGE_SAMPLES * trace.period else 0.0


def _resized(edge: Edge, least: float, most: float) -> Edge:
    """An echo makes an edge look shorter than its front, and the fall behind it makes it look longer."""
    end = edge.start + min(max(edge.width, least), most)
    return Edge(min(edge.time, end), edge.start, end)


def _front(trace: Trace, fit: _Ramps, rises: Floats, prior: Floats) -> Front:
    weights = fit.likelihood * prior
    weights /= weights.sum()
    by_start = weights.sum(axis=(1, 2))
    time, rise = by_start @ fit.starts, np.sum(weights * rises)
    variance = by_start @ (fit.starts - time) ** 2 + (fit.starts[1] - fit.starts[0]) ** 2 / 12
    error = np.sqrt(variance + (_SHAPE_ERROR * (rise + trace.period)) ** 2)
    return Front(trace, *map(float, (time, error, rise, np.sum(weights * fit.heights))))


def _longest_clean_fit(pick: Pick, rises: Floats, longest: float) -> _Ramps:
    for tail in sorted({min(tail * pick.edge.width, _TAILS[-1] * longest) for tail in _TAILS}, reverse=True):
        fit = _ramp_fits(pick, rises, tail)
        if fit.is_clean:
            break
    return fit


def _ramp_fits(pick: Pick, rises: Floats, tail: float) -> _Ramps:
    """Least squares of a level, a ramp down, its echo, and a steady drift until `tail` s past the edge."""
    trace, edge, echo = pick
    first, last = np.searchsorted(trace.time, [edge.start - 3 * edge.width, edge.end + tail])
    around = slice(max(first - 8, 0), last + 2)
    block = math.ceil(len(trace.time[around]) / _MOST_SAMPLES)
    time, values = (_block_means(array[around], block) for array in (trace.time, trace.values))
    starts = np.linspace(edge.start - edge.width, edge.time + trace.period, _STARTS)
    elapsed = time - starts[:, None, None, None]
    fall, drift = _falls(elapsed, rises), np.maximum(elapsed / rises[:, None] - 1, 0)
    # An echo within a sample is part of the front.
    echoes = [_falls(elapsed - echo, rises)] if trace.period < echo < time[-1] - starts[0] else []
    shapes = np.stack(np.broadcast_arrays(fall, drift, *echoes), axis=-2)
    shapes -= shapes.mean(axis=-1, keepdims=True)
    values = values - values.mean()
    projections = shapes @ values
    normal = shapes @ shapes.swapaxes(-1, -2) + 1e-9 * np.eye(shapes.shape[-2])
    sizes = np.linalg.solve(normal, projections[..., None])[..., 0]
    # A front falls, and its echo is no larger than it is.
    possible = sizes[..., 0] > np.abs(sizes[..., 2:]).sum(axis=-1) / 1.2
    misfit = values @ values - possible * np.sum(sizes * projections, axis=-1)
    noise, freedom = nonzero_noise(trace.values) ** 2 / block, max(len(time) - 5, 1)
    variance = max(noise, misfit.min() / freedom)
    likelihood = np.exp(-0.5 * (misfit - misfit.min()) / variance)
    is_clean = variance < noise * (1 + 2.5 * math.sqrt(2 / freedom))
    return _Ramps(starts, likelihood / likelihood.sum(), sizes[..., 0], is_clean)


def _falls(elapsed: Floats, rises: Floats) -> Floats:
    """From 0 to −1, straight and S-shaped. Both have the same steepest tangent, whose foot is the arrival."""
    share = elapsed / rises[:, None]
    eased = np.clip(0.5 + (share - 0.5) / 1.5, 0, 1)
    return -np.concatenate([np.clip(share, 0, 1), eased * eased * (3 - 2 * eased)], axis=1)


def _block_means(values: Floats, block: int) -> Floats:
    return values[len(values) % block :].reshape(-1, block).mean(axis=1)
