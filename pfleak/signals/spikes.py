"""Spikes: brief, abrupt excursions of one sensor that the rest of the line does not share."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pfleak.arrays import Bools, Floats, Ints, in_place_kernel, inline_kernel, median
from pfleak.pipeline.pipeline import Pipeline
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Trace

Marks = NDArray[np.int8]
SOUND, SPIKED, STUCK = range(3)

_JUMP_SIGMAS = 7.0
# The longer a spike, the higher it must be to stand out from correlated noise.
_SIGMAS_PER_SAMPLE = 3.0
# A spike is over once it is back within this share of its peak, or within the noise.
_RETURNED = 0.1
# A wave keeps at least this share of its height from one sensor to the next.
_ECHO, _ECHO_SIGMAS = 0.25, 4.0
_LEVEL_GAIN = 0.25
_PRESSURE_SPIKE_SAMPLES = 3
# A flow meter's damping draws its spikes out.
_METER_SPIKE_SECONDS = 3.0
_METER_SPIKE_SAMPLES = (4, 40)


def spike_mask(values: ArrayLike, *, longest: int = _PRESSURE_SPIKE_SAMPLES) -> Bools:
    """True where one trace leaves its level abruptly and is back within `longest` samples.

    A jump to one exact value, as of a failed transmitter, counts too. A front is kept. One trace cannot
    tell a spike from a real pulse that is as short: `without_spikes` can, by asking the other sensors.

    >>> spike_mask([1.0, 1.1, 0.9, 9.0, 1.0, 1.1, 5.0, 5.1, 4.9, 5.0, 5.1]).nonzero()[0].tolist()
    [3]
    """
    column = np.asarray(values, float).reshape(-1, 1)
    return _whole_mask(column, np.ones(1), np.array([longest]), reach=0)[:, 0]


def without_spikes(traces: Sequence[Trace], pipeline: Pipeline) -> list[Trace]:
    """The traces less their spikes. A pulse that shows at another sensor within a transit is kept."""
    if not traces:
        return []
    time = np.unique(np.concatenate([trace.time for trace in traces]))
    rows = [np.searchsorted(time, trace.time) for trace in traces]
    values = np.full((len(time), len(traces)), np.nan)
    for column, trace in enumerate(traces):
        values[rows[column], column] = trace.values
    step = float(np.mean(np.diff(time)))
    is_flow = np.array([trace.kind != "head" for trace in traces])
    to_head = head_per_unit(pipeline, is_flow, [trace.position for trace in traces])
    longest = longest_spikes(is_flow, np.array([trace.period for trace in traces]), step)
    mask = _whole_mask(values, to_head, longest, reach=math.ceil(pipeline.transit_time / step))
    spikes = [mask[own, column] for column, own in enumerate(rows)]
    return [t.part(~spiked) if spiked.any() else t for t, spiked in zip(traces, spikes, strict=True)]


def is_noisy(samples: Floats) -> bool:
    """Whether a sensor's samples seldom repeat, so that a run of equal ones means something."""
    return bool(4 * np.count_nonzero(samples[1:] == samples[:-1]) < len(samples) - 1)


def head_per_unit(pipeline: Pipeline, is_flow: Bools, positions: ArrayLike) -> Floats:
    """Metres of head in a wave that moves each sensor by one unit: B for a flow, and 1 for a head."""
    return np.where(is_flow, pipeline.impedances[pipeline.section_index(positions)], 1.0)


def longest_spikes(is_flow: Bools, periods: Floats, step: float) -> Ints:
    """How many rows, `step` seconds apart, a spike of each sensor may last."""
    meter = np.clip(_METER_SPIKE_SECONDS / periods, *_METER_SPIKE_SAMPLES)
    return np.rint(np.where(is_flow, meter, _PRESSURE_SPIKE_SAMPLES) * periods / step).astype(np.int64)


class SpikeFinder:
    """Marks spikes in a stream of rows. It looks ahead only at a jump, so other rows pass without delay.

    Args:
        levels: Each column's level at the start.
        to_head: Each column's `head_per_unit`, which makes the sensors comparable.
        longest: The most rows that a spike of each column lasts.
        noisy: Which columns seldom repeat a value.
        reach: Rows that a wave takes to cross the line.
        ahead: Rows to look ahead at a jump; at least the longest spike.
    """

    def __init__(
        self, levels: Floats, to_head: Floats, longest: Ints, noisy: Bools, reach: int, ahead: int
    ) -> None:
        self._levels = levels.copy()
        self._stuck = np.full(len(levels), np.nan)
        self._unrest = np.zeros(1)
        self._masked = np.zeros(len(levels), np.int64)
        self._limits = to_head, longest, noisy, math.exp(-1 / (2 * reach + 2)) if reach else 0.0, ahead

    def mark(self, values: Floats, noise: Floats, final: bool) -> tuple[Marks, Ints]:
        """SOUND, SPIKED or STUCK for the rows that can be judged now, and the last row consulted for each.

        Pass the other rows again with those that follow.
        """
        marks, consulted = np.zeros(values.shape, np.int8), np.empty(len(values), np.int64)
        state = self._levels, self._unrest, self._masked, self._stuck
        judged = _mark(values, noise, *self._limits, final, *state, marks, consulted)
        return marks[:judged], consulted[:judged]


def _whole_mask(values: Floats, to_head: Floats, longest: Ints, reach: int) -> Bools:
    starts = [column[np.isfinite(column)][: 3 * rows] for column, rows in zip(values.T, longest, strict=True)]
    levels = np.array([median(start) for start in starts])
    noise = np.tile([noise_level(column) for column in values.T], (len(values), 1))
    noisy = np.array([is_noisy(start) for start in starts])
    finder = SpikeFinder(levels, to_head, longest, noisy, reach, ahead=int(longest.max()) + reach)
    return finder.mark(np.array(values, order="C"), noise, final=True)[0] != SOUND


@inline_kernel
def _excursion(
    values: Floats, row: int, stop: int, column: int, level: float, sigma: float
) -> tuple[int, float]:
    """The rows that an abrupt excursion lasts, with its tail, and its peak; no rows unless it comes back."""
    sign = 1.0 if values[row, column] > level else -1.0
    peak = rise = previous = 0.0
    count = length = lasted = 0
    for later in range(row, stop):
        height = sign * (values[later, column] - level)
        if math.isnan(height):
            continue
        if length and not sigma < height < previous:
            break
        count += 1
        peak, previous = max(peak, height), height
        if count <= 2:
            rise = peak
        if not length:
            lasted = count - 1
        if length or abs(height) < max(3 * sigma, _RETURNED * peak):
            length = later - row + (1 if height > 2 * sigma else 0)
    return (length if rise >= 0.5 * peak and peak > _SIGMAS_PER_SAMPLE * sigma * lasted else 0), peak


@inline_kernel
def _is_stuck(values: Floats, row: int, stop: int, column: int) -> bool:
    """Whether a sensor has jumped to one exact value, as a failed transmitter does."""
    repeats = 0
    for later in range(row + 1, stop):
        if values[later, column] == values[row, column]:
            repeats += 1
        elif not math.isnan(values[later, column]):
            return False
    return repeats >= _PRESSURE_SPIKE_SAMPLES


@inline_kernel
def _echo(
    values: Floats, noise: Floats, first: int, stop: int, column: int, levels: Floats, to_head: Floats
) -> float:
    """The largest move of any other column, in metres of head. A lone sample may be a spike itself."""
    largest = 0.0
    for other in range(values.shape[1]):
        previous = 0.0
        for row in range(first, stop if other != column else first):
            move = values[row, other] - levels[other]
            if not math.isnan(move):
                held = min(abs(move), abs(previous)) if move * previous > 0 else 0.0
                if held > _ECHO_SIGMAS * noise[row, other]:
                    largest = max(largest, held * to_head[other])
                previous = move
    return largest


@in_place_kernel
def _mark(
    values: Floats,
    noise: Floats,
    to_head: Floats,
    longest: Ints,
    noisy: Bools,
    fading: float,
    ahead: int,
    final: bool,
    levels: Floats,
    unrest: Floats,
    masked: Ints,
    stuck: Floats,
    marks: Marks,
    consulted: Ints,
) -> int:
    rows, columns = values.shape
    for row in range(rows):
        jumped = False
        for column in range(columns):
            value = values[row, column]
            if masked[column] == 0 and value != stuck[column]:
                jumped |= abs(value - levels[column]) > _JUMP_SIGMAS * noise[row, column]
        if jumped and row + ahead >= rows and not final:
            return row
        stop = min(row + ahead + 1, rows)
        consulted[row] = stop - 1 if jumped else row
        unrest[0] *= fading
        for column in range(columns):
            value, level, sigma = values[row, column], levels[column], noise[row, column]
            if masked[column] == 0 and value != stuck[column] and abs(value - level) > _JUMP_SIGMAS * sigma:
                last = min(row + longest[column] + 1, stop)
                length, peak = _excursion(values, row, last, column, level, sigma)
                # A glitch in the telemetry hits several sensors at once, so those rows prove nothing.
                first = row + length if length <= 2 else row
                echo = max(unrest[0], _echo(values, noise, first, stop, column, levels, to_head))
                alone = echo < _ECHO * peak * to_head[column]
                if alone and length:
                    masked[column] = length
                elif alone and noisy[column] and _is_stuck(values, row, last, column):
                    stuck[column] = value
                else:
                    unrest[0] = max(unrest[0], abs(value - level) * to_head[column])
                    if length:
                        continue  # a real pulse, after which the level is as before
                    level = value
            if masked[column]:
                masked[column] -= 1
                marks[row, column] = SOUND if math.isnan(value) else SPIKED
            elif value == stuck[column] or (math.isnan(value) and not math.isnan(stuck[column])):
                marks[row, column] = STUCK
            elif not math.isnan(value):
                levels[column] = value if math.isnan(level) else level + _LEVEL_GAIN * (value - level)
                stuck[column] = math.nan
    return rows
