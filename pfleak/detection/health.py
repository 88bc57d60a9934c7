"""Each sensor's running noise level, and whether it is alive."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfleak.arrays import Floats, float_fields, in_place_kernel
from pfleak.signals.noise import noise_level
from pfleak.signals.spikes import SOUND, SPIKED, Marks, SpikeFinder, is_noisy, longest_spikes
from pfleak.tracking.layout import Layout

Conditions = NDArray[np.int8]
# A stale sensor has missed a few samples; from DROPOUT on, it is left out.
HEALTHY, STALE, SPIKE, DROPOUT, FROZEN = range(5)

MEMORY = 256
_VENTED = 6.0  # standard deviations
_STALE_PERIODS = 3.0
_DROPOUT_PERIODS = 30.0
_FEWEST_FROZEN = 10
# Three times the run that independent samples would give once in 10⁹, since real ones are correlated.
_FROZEN_LOG_ODDS = 3 * math.log(1e9)
_FROZEN_RUN = -(2**62)  # stays negative however long the freeze lasts
_LARGEST_VARIANCE_RATIO = 8.0

_SENSOR = np.dtype(
    float_fields("last change digit variance floor rest period repeats heartbeat vented")
    + [(name, np.int64) for name in ("count", "age", "run", "has_read")]
)


class CheckedTicks(NamedTuple):
    """Ticks that have been checked. Gaps and spikes hold the last good value.

    Attributes:
        time: Seconds; shape (rows,).
        known: When each row could be judged, which is later if it needed a look ahead.
        readings: Heads and flows with their gaps and spikes; shape (rows, sensors).
        values: The same without.
        noise: The standard deviation of a reading.
        states: HEALTHY to FROZEN.
    """

    time: Floats
    known: Floats
    readings: Floats
    values: Floats
    noise: Floats
    states: Conditions

    def part(self, first: int, stop: int) -> "CheckedTicks":
        """Rows `first` to `stop`."""
        return CheckedTicks._make(field[first:stop] for field in self)


class Screen:
    """Follows every sensor's noise, and takes out spikes and frozen readings.

    Args:
        opening: The first ticks, from which levels and noise are first guessed.
        periods: Each sensor's mean seconds between samples.
        scans: The same between its scans, of which a historian keeps only some.
        heartbeat: Seconds of silence that are no dropout, however often a sensor has been heard.
        reach: Ticks that a wave takes to cross the line.
        known: When the opening ended; nothing could be said before.
    """

    def __init__(
        self,
        layout: Layout,
        opening: Floats,
        periods: Floats,
        scans: Floats,
        tick: float,
        heartbeat: float,
        reach: int,
        known: float,
    ) -> None:
        self._limits = layout.limits
        vented = np.where(layout.is_head, layout.zeros, np.nan)
        samples = [
            column[np.abs(column) <= limit] for column, limit in zip(opening.T, layout.limits, strict=True)
        ]
        samples = [own if np.any(own != zero) else own[:0] for own, zero in zip(samples, vented, strict=True)]
        self._sensors = np.zeros(len(samples), _SENSOR)
        self._sensors["floor"] = layout.noise_floor
        # A meter's low-flow cut-off gives exact zeros in a line at rest, which is no freeze.
        self._sensors["rest"] = np.where(~layout.is_head, 0.0, np.nan)
        self._sensors["vented"] = vented
        self._sensors["period"] = periods / tick
        self._sensors["heartbeat"] = heartbeat / tick
        self._sensors["variance"] = [noise_level(column) ** 2 for column in samples]
        self._sensors["repeats"] = [np.mean(c[1:] == c[:-1]) if len(c) > 1 else 0.5 for c in samples]
        self._sensors["count"] = [len(column) for column in samples]
        levels = np.array([np.sort(c)[len(c) // 2] if len(c) else np.nan for c in samples])
        self._sensors["last"] = levels
        longest = longest_spikes(~layout.is_head, scans, tick)
        noisy = np.array([is_noisy(column) for column in samples])
        self._spikes = SpikeFinder(levels, layout.to_head, longest, noisy, reach, ahead=int(longest.max()))
        self.opening = levels, np.maximum(np.sqrt(self._sensors["variance"]), layout.noise_floor)
        self._held = np.array([levels, levels])
        self._known = known
        self._waiting: list[np.ndarray] = []

    def push(self, time: Floats, values: Floats, lasts: Floats, final: bool) -> CheckedTicks:
        """The rows that can be judged now. `values` is overwritten; `lasts` are each tick's last samples."""
        sigma, states = np.empty_like(values), np.empty(values.shape, np.int8)
        garbage = np.abs(values) > self._limits
        values[garbage] = np.nan
        _follow(values, lasts, self._sensors, sigma, states)
        states[garbage] = SPIKE
        fields: list[np.ndarray] = [time, values, sigma, states, lasts]
        if self._waiting:
            fields = [np.concatenate(pair) for pair in zip(self._waiting, fields, strict=True)]
        marks, consulted = self._spikes.mark(fields[1], fields[2], final)
        judged = len(marks)
        self._waiting = [field[judged:].copy() for field in fields] if judged < len(fields[0]) else []
        known = np.maximum.accumulate(np.append(self._known, fields[0][consulted]))
        self._known = known[-1]
        time, readings, noise, states, lasts = (field[:judged] for field in fields)
        if marks.any():  # Meters that all cut off together have stopped, and not stuck.
            meters = np.flatnonzero(self._sensors["rest"] == 0)
            stopped = np.flatnonzero((readings[:, meters] == 0).all(axis=1) & (len(meters) > 1))
            marks[np.ix_(stopped, meters)] = SOUND
        values = readings.copy()
        _hold(values, lasts, marks, self._held, states)
        return CheckedTicks(time, known[1:], readings, values, noise, states)


@in_place_kernel
def _follow(values: Floats, lasts: Floats, sensors: np.ndarray, sigma: Floats, states: Conditions) -> None:
    for row in range(len(values)):
        for column in range(len(sensors)):
            sensor, value = sensors[column], values[row, column]
            sensor.age += 1
            sigma[row, column] = max(math.sqrt(sensor.variance), sensor.floor, 0.5 * sensor.digit)
            # A gauge that falls from a steady level to the atmosphere's at a stroke has been valved out.
            noise, near = _VENTED * sigma[row, column], abs(sensor.last - sensor.vented) / _VENTED**2
            has_fallen = sensor.has_read and max(sigma[row, column], abs(sensor.change)) < near
            off = abs(lasts[row, column] - sensor.vented)
            if (has_fallen and off <= max(noise, near)) or (off == 0 and not sensor.has_read):
                sensor.age, sensor.run = 0, _FROZEN_RUN
            elif sensor.run < 0 and abs(value - lasts[row, column]) > noise:
                sensor.age = 0  # The tick in which it recovers is partly dead.
            elif not math.isnan(value):
                change = value - sensor.last
                sensor.run *= sensor.has_read
                if change == 0:
                    sensor.run += value != sensor.rest
                    # A noisy sensor that repeats itself may be freezing, and one sample is little to lose.
                    if (
                        value != sensor.rest
                        and sensor.repeats < 0.25
                        and sensor.variance > max(sensor.floor, sensor.digit) ** 2
                    ):
                        values[row, column] = math.nan
                elif not math.isnan(change):
                    # Repeats are learnt from only now that they have proved not to be a freeze.
                    repeats = sensor.run if sensor.run >= 0 else 0
                    sensor.count += 1 + repeats
                    gain, share = 1 / MEMORY, 1.0
                    if repeats or sensor.count < MEMORY:  # The usual sample needs no division.
                        gain, share = min((1 + repeats) / min(sensor.count, MEMORY), 1.0), 1 / (1 + repeats)
                    if sensor.digit > abs(change) or (sensor.digit == 0 and change == -sensor.change):
                        sensor.digit = abs(change)
                    usual = max(sensor.variance, sensor.floor**2, sensor.digit**2)
                    square = min(0.5 * change**2, _LARGEST_VARIANCE_RATIO * usual)
                    if change * sensor.change <= 0:  # Noise turns back, and a ramp does not.
                        sensor.variance += gain * (0.85 * square * share - sensor.variance)
                    sensor.repeats += gain * (repeats * share - sensor.repeats)
                    sensor.change, sensor.run = change, 0
                if not math.isnan(change):
                    wait = sensor.age if sensor.count < 2 else min(sensor.age, 4 * sensor.period)
                    if wait != sensor.period:
                        sensor.period += (wait - sensor.period) / min(max(sensor.count, 1), 16)
                sensor.last, sensor.age, sensor.has_read = value, 0, 1
                if (
                    sensor.run >= _FEWEST_FROZEN
                    and 2 * sensor.variance > max(sensor.floor, sensor.digit) ** 2
                ):
                    surprise = -sensor.run * math.log(sensor.repeats + 1 / (sensor.count + 1))
                    sensor.run = _FROZEN_RUN if surprise > _FROZEN_LOG_ODDS else sensor.run
            is_silent = sensor.age > max(_DROPOUT_PERIODS * sensor.period, sensor.heartbeat)
            if is_silent or (math.isnan(sensor.last) and sensor.run >= 0):
                states[row, column] = DROPOUT
            elif sensor.run < 0:
                states[row, column], values[row, column] = FROZEN, math.nan
            else:
                states[row, column] = STALE if sensor.age > _STALE_PERIODS * sensor.period else HEALTHY


@in_place_kernel
def _hold(values: Floats, lasts: Floats, marks: Marks, held: Floats, states: Conditions) -> None:
    """A bad reading gets the last good tick's mean, and a gap its last sample, which may end a ramp."""
    for row in range(len(values)):
        for column in range(values.shape[1]):
            if marks[row, column] != SOUND:
                states[row, column] = SPIKE if marks[row, column] == SPIKED else FROZEN
            elif math.isnan(values[row, column]):
                held[0, column] = held[1, column]
            else:
                held[0, column], held[1, column] = values[row, column], lasts[row, column]
            values[row, column] = held[0, column]
