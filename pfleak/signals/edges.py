"""Finding the falling edge of a pressure wave, by wavelets."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Trace

# In standard deviations of the noise. Chance passes this about once in 300,000 tries.
EDGE_THRESHOLD = 4.5
_SURE_EDGE = 6.0
# Noise cannot break up an edge this strong, so its extent can be read at that scale.
_CLEAR_EDGE = 10.0
_PERSISTENCE = 0.7
_DENOISING_LEVELS = 4
_WITHIN_ONE_SIGMA = 0.683
# Stands in for the noise of a noiseless trace, as a share of its range.
_NOISE_FLOOR = 1e-3


class Edge(NamedTuple):
    """A fall in pressure: when it is steepest, and roughly when it starts and ends, in seconds."""

    time: float
    start: float
    end: float

    @property
    def width(self) -> float:
        """Seconds from start to end."""
        return self.end - self.start


@dataclass(frozen=True, eq=False)
class Slopes:
    """A derivative-of-Gaussian transform. `scores` has a row per scale, in standard deviations of noise."""

    time: Floats
    scales: Floats
    scores: Floats


def nonzero_noise(values: Floats) -> float:
    """The white noise's standard deviation, and never zero."""
    return max(noise_level(values), _NOISE_FLOOR * float(np.ptp(values)), 1e-12)


def denoised(values: Floats) -> Floats:
    """`values` without the stationary Haar coefficients under σ√(2 ln n). Edges stay in place."""
    import pywt

    block = 2**_DENOISING_LEVELS
    padded = np.pad(values, (block, block + -len(values) % block), "symmetric")
    smooth, *details = pywt.swt(padded, "haar", _DENOISING_LEVELS, trim_approx=True)
    limit = nonzero_noise(values) * math.sqrt(2 * math.log(len(values)))
    details = [pywt.threshold(detail, limit, "hard") for detail in details]
    return pywt.iswt([smooth, *details], "haar")[block : block + len(values)]


def slopes(trace: Trace, widest: float, quiet_until: float = math.inf) -> Slopes:
    """The trace's slope, smoothed over 1, 2, 4… samples up to `widest` seconds.

    Each scale's noise comes from the samples before `quiet_until`, so that slow wander is no edge.
    """
    time, values = _evenly_spaced(trace)
    widths = 2.0 ** np.arange(max(2, int(math.log2(max(1, min(widest / trace.period, len(time) / 16)))) + 1))
    margin = int(4 * widths[-1])
    padded = np.pad(values - values[0], margin, "symmetric")
    frequency = 2 * np.pi * np.fft.rfftfreq(len(padded))
    wavelets = 1j * frequency * np.exp(-0.5 * (widths[:, None] * frequency) ** 2)
    responses = np.fft.irfft(np.fft.rfft(padded) * wavelets, len(padded))[:, margin:-margin]
    white = nonzero_noise(trace.values) * np.sqrt(np.mean(np.abs(wavelets) ** 2, axis=1))
    scales = widths * trace.period
    for response, scale, least in zip(responses, scales, white, strict=True):
        quiet = response[time < quiet_until - 2 * scale]
        response /= max(least, np.quantile(np.abs(quiet), _WITHIN_ONE_SIGMA) if len(quiet) > 8 else 0.0)
    return Slopes(time, scales, responses)


def gaussian_edge(transform: Slopes, earliest: float, latest: float) -> Edge | None:
    """The first fall between two times that persists across scales, at the finest scale that shows it well.

    None when there is no fall, or when a rise comes first: the fall is then an echo of something else.
    """
    time, scores = transform.time, transform.scores
    window = (time >= earliest) & (time <= latest)
    edge, reach, strength, rises = None, 0.0, 0.0, False
    for level in reversed(range(len(scores))):
        neighbour = scores[level + 1 if level + 1 < len(scores) else level - 1]
        score = scores[level]
        persistent = (np.abs(score) > EDGE_THRESHOLD) & (
            np.sign(score) * neighbour > _PERSISTENCE * EDGE_THRESHOLD
        )
        found = np.flatnonzero(window & persistent)
        if not len(found) or (edge and time[found[0]] > edge.time + reach):
            continue
        finer = _edge_from(time, score * np.sign(score[found[0]]), found[0])
        peak = abs(np.interp(finer.time, time, score))
        # Only a sure edge may come before one that a coarser scale has found.
        needed = _SURE_EDGE if edge and finer.time < edge.start else min(strength, _CLEAR_EDGE)
        if peak > needed:
            edge, reach, strength, rises = finer, transform.scales[level], peak, score[found[0]] > 0
    return None if edge is None or rises else edge


def threshold_edge(trace: Trace, earliest: float, latest: float) -> Edge | None:
    """The first drop between denoised samples that passes a fixed threshold, timed at the crossing."""
    time, values = _evenly_spaced(trace)
    time, drops = (time[1:] + time[:-1]) / 2, -np.diff(denoised(values))
    window = (time >= earliest) & (time <= latest)
    threshold = nonzero_noise(trace.values) / 2
    found = np.flatnonzero(window[1:] & (drops[1:] > threshold) & (drops[:-1] <= threshold))
    for before in found:
        edge = _edge_from(time, drops, int(before) + 1)
        # What denoising leaves of the noise can be as steep, but is never as deep.
        if drops[(time >= edge.start) & (time <= edge.end)].sum() > 4 * threshold:
            crossing = float(np.interp(threshold, drops[before : before + 2], time[before : before + 2]))
            return edge._replace(time=crossing)
    return None


def _evenly_spaced(trace: Trace) -> tuple[Floats, Floats]:
    time = np.linspace(trace.time[0], trace.time[-1], round(np.ptp(trace.time) / trace.period) + 1)
    return time, np.interp(time, trace.time, trace.values)


def _edge_from(time: Floats, steepness: Floats, first: int) -> Edge:
    """The peak of `steepness` that follows index `first`, and its extent at half height."""
    heights = np.maximum.accumulate(steepness[first:])
    fallen = np.flatnonzero(steepness[first:] < heights / 2)
    end = first + fallen[0] if len(fallen) else len(time) - 1
    peak = first + int(np.argmax(steepness[first : end + 1]))
    lower = np.flatnonzero(steepness[:first] < steepness[peak] / 2)
    start = lower[-1] if len(lower) else 0
    return Edge(float(time[peak]), float(time[start]), float(time[end]))
