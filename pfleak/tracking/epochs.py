"""Checked rows, gathered into the filter's epochs, with how far each sensor has really moved."""

import math

import numpy as np

from pfleak.arrays import Bools, Floats, float_fields, in_place_kernel
from pfleak.tracking.layout import Layout

# A sensor's level follows its readings with this much play, in its noise. Noise then leaves the level
# alone, and cannot teach the filter that the line stores nothing.
PLAY = 3.5
SMALLEST_WAVE = 0.3  # m: less is a pump's ordinary wander
THINNED = 0.35  # of the variance of a historian's samples, which are the extremes of the noise

# `value` is NaN without a sample. `change` is from the reading before, `wait` seconds earlier, and came
# within `lapse`. `move` is that of the level in the epoch before, and so free of this one's noise.
READING = np.dtype(float_fields("value variance change wait lapse level move alive"))
# `moved` is the largest move, as the head of a wave, and `surged` that of the meters. `stir` is the fading
# sum of moves, and `usual` its mean. `noise` is the sensors' mean variance, and `calm` that of the waves
# which it could hide. `row` is the last of the `rows` gathered, and `elapsed` is since the epoch before.
_FIGURES = float_fields("time elapsed moved surged stir usual noise calm swelling")
EPOCH = np.dtype(
    [*_FIGURES, ("row", np.int64), ("rows", np.int64), ("stirs", np.bool_), ("is_odd", np.bool_)]
)
_SUM = np.dtype(float_fields("total count variance fall move last when level period"))


class Gatherer:
    """Makes an epoch of every `rows` rows, and of those before an outage."""

    def __init__(self, layout: Layout, rows: int, tick: float, is_thinned: bool) -> None:
        self._is_thinned = is_thinned
        self._to_head, self._is_head = layout.to_head, layout.is_head
        self._rows, self._tick = rows, tick
        self._fading = math.exp(-rows * tick / max(layout.pipeline.transit_time, rows * tick))
        self._sums = np.zeros(len(layout.columns), _SUM)
        self._sums["last"] = self._sums["when"] = self._sums["level"] = np.nan
        self._sums["period"] = rows * tick
        self._open = np.zeros(1, EPOCH)
        self._open["time"] = np.nan

    def push(
        self, row: int, time: Floats, values: Floats, noise: Floats, alive: Bools
    ) -> tuple[np.ndarray, np.ndarray]:
        """The epochs that these rows complete, and their readings. The first is numbered `row`."""
        count = (len(time) + int(self._open["rows"][0])) // self._rows
        epochs, readings = np.zeros(count, EPOCH), np.zeros((count, len(self._sums)), READING)
        settings = self._to_head, self._is_head, self._rows, self._tick, self._fading, self._is_thinned
        _gather(row, time, values, noise, alive, *settings, self._sums, self._open, epochs, readings)
        return epochs, readings


@in_place_kernel
def _gather(
    first: int,
    time: Floats,
    values: Floats,
    noise: Floats,
    alive: Bools,
    to_head: Floats,
    is_head: Bools,
    rows: int,
    tick: float,
    fading: float,
    is_thinned: bool,
    sums: np.ndarray,
    opened: np.ndarray,
    epochs: np.ndarray,
    readings: np.ndarray,
) -> None:
    now, count = opened[0], 0
    for row in range(len(time)):
        now.rows += 1
        for column in range(len(sums)):
            if not math.isnan(values[row, column]):
                sums[column].total += values[row, column]
                sums[column].count += 1
        if now.rows < rows:
            continue
        is_stirred = now.stir**2 > PLAY * now.noise
        now.moved = now.surged = now.noise = now.calm = 0.0
        for column in range(len(sums)):
            own, reading = sums[column], readings[count, column]
            reading.value, reading.alive = math.nan, alive[row, column]
            reading.move, own.move = own.move * is_stirred, 0.0
            if own.count:
                value, reading.variance = own.total / own.count, noise[row, column] ** 2 / own.count
                reading.value, reading.wait = value, tick
                reading.variance *= THINNED if is_thinned and not is_head[column] else 1
                if math.isnan(own.level):
                    own.level = value
                else:
                    play, away = PLAY * noise[row, column] / math.sqrt(own.count), value - own.level
                    own.move = away - min(max(away, -play), play)
                    reading.change, reading.wait = value - own.last, time[row] - own.when
                    reading.lapse = min(reading.wait, 2 * rows * tick) if is_thinned else reading.wait
                    own.level += own.move
                    own.period += (min(reading.wait, 4 * own.period) - own.period) / 16
                # A meter that drops to zero may have failed, so it is no witness that the line moved.
                if value != 0 or is_head[column]:
                    share = min(rows * tick / reading.wait, 1) if is_thinned else 1
                    now.moved = max(now.moved, abs(own.move) * to_head[column] * math.sqrt(share))
                if not is_head[column]:
                    now.surged = max(now.surged, abs(own.move) * to_head[column])
                own.move *= reading.wait < 16 * own.period  # A move across a silence teaches nothing.
                own.last, own.when, own.total, own.count = value, time[row], 0.0, 0.0
                own.variance, own.fall = reading.variance, reading.change or own.fall
            reading.level = own.level
            if own.last == 0 and reading.alive and not is_head[column]:  # It is cut off until it says more.
                reading.value, reading.variance, reading.change = 0.0, own.variance, own.fall
                reading.wait = rows * tick
            now.noise += own.variance * to_head[column] ** 2 / len(sums)
            now.calm += own.variance * to_head[column] ** 2 / len(sums) * min(rows * tick / own.period, 1)
        now.elapsed = rows * tick if math.isnan(now.time) else time[row] - now.time
        now.time, now.row = time[row], first + row
        now.stir = math.hypot(fading * now.stir, now.moved)
        now.stirs = now.stir > max(PLAY * now.usual, PLAY * math.sqrt(now.calm), SMALLEST_WAVE)
        now.usual += (now.stir - now.usual) / 32
        epochs[count] = now
        now.rows, count = 0, count + 1
