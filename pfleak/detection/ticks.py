"""Samples at any times in, rows on one even clock out."""

import math

import numpy as np

from pfleak.arrays import Floats, Ints, in_place_kernel

# Longer gaps are skipped, not filled with empty rows.
LONGEST_FILLED_GAP = 16
LONGEST_STILLNESS = 3600.0  # s: even behind a deadband, some sensor of a live line moves within this
# The opening shows the sampling rates and the noise. It is then run through like any other samples.
OPENING_SAMPLES = 32
_TICKS_PER_TRANSIT = 128
_TICKS_PER_METER_SAMPLE = 16


def choose_tick(periods: Floats, meter_period: float, transit_time: float) -> float:
    """Seconds per row: the fastest sensor's period, or a multiple where finer rows would add nothing."""
    fastest = float(periods.min())
    finest_useful = max(transit_time / _TICKS_PER_TRANSIT, meter_period / _TICKS_PER_METER_SAMPLE)
    return fastest * max(1, round(finest_useful / fastest))


class Ticker:
    """Averages each sensor's samples over ticks of `tick` seconds, after taking off its clock offset."""

    def __init__(self, origin: float, tick: float, clock_offsets: Floats, longest_gap: int) -> None:
        self.origin, self.tick = origin, tick
        self._offsets, self._longest_gap = clock_offsets, longest_gap
        self._time, self._values = np.empty(0), np.empty((0, len(clock_offsets)))
        self._cursors = np.zeros(len(clock_offsets), np.int64)
        self._last: int | None = None

    def push(self, time: Floats, values: Floats, final: bool) -> tuple[Floats, Floats, Floats]:
        """The ticks that these samples complete: their times, means and last samples, or NaN for none."""
        time, values = np.concatenate([self._time, time]), np.concatenate([self._values, values])
        capacity = len(time) * len(set(self._offsets.tolist()))
        ticks, means = np.empty(capacity, np.int64), np.empty((capacity, 2, values.shape[1]))
        # A little under a half, so that samples midway between two ticks all fall the same way.
        phases = 0.499 - self._offsets / self.tick
        count = _average((time - self.origin) / self.tick, values, phases, final, self._cursors, ticks, means)
        used = self._cursors.min()
        self._time, self._values = time[used:].copy(), values[used:].copy()
        self._cursors -= used
        ticks, means = self._with_short_gaps(ticks[:count], means[:count])
        return self.origin + ticks * self.tick, means[:, 0].copy(), means[:, 1].copy()

    def _with_short_gaps(self, ticks: Ints, means: Floats) -> tuple[Ints, Floats]:
        if not len(ticks):
            return ticks, means
        previous, self._last = ticks[0] - 1 if self._last is None else self._last, int(ticks[-1])
        if ticks[-1] - previous == len(ticks):
            return ticks, means
        steps = np.diff(ticks, prepend=previous)
        steps[steps > self._longest_gap] = 1
        rows = np.cumsum(steps) - 1
        filled = np.full((rows[-1] + 1, *means.shape[1:]), np.nan)
        filled[rows] = means
        return np.repeat(ticks - rows, steps) + np.arange(len(filled)), filled


@in_place_kernel
def _average(
    clock: Floats, values: Floats, phases: Floats, final: bool, cursors: Ints, ticks: Ints, means: Floats
) -> int:
    rows, columns = values.shape
    count = 0
    while rows:
        tick = incomplete = math.inf
        for column in range(columns):
            incomplete = min(incomplete, np.floor(clock[rows - 1] + phases[column]))
            if cursors[column] < rows:
                tick = min(tick, np.floor(clock[cursors[column]] + phases[column]))
        if tick >= (math.inf if final else incomplete):
            break
        ticks[count], filled = int(tick), False
        for column in range(columns):
            row, total, samples, last = cursors[column], 0.0, 0, math.nan
            while row < rows and np.floor(clock[row] + phases[column]) <= tick:
                if math.isfinite(values[row, column]):
                    last = values[row, column]
                    total += last
                    samples += 1
                row += 1
            cursors[column] = row
            means[count, 0, column] = total / samples if samples else math.nan
            means[count, 1, column] = last
            filled |= samples > 0
        count += filled
    return count
