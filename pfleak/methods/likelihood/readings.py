"""The samples of one window of a record, averaged to a resolution and put in order of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.preparation.window import Window
from pfleak.signals.thinned_tags import sample_weights

# A front that passes between two samples cannot be drawn exactly, however small the noise.
_CORNER_ERROR = 0.2  # as a share of the second difference
_TIMING_ERROR = 0.5  # of a period
_CORNER_NOISES = 3.5 * np.sqrt(6)


@dataclass(frozen=True, eq=False)
class Readings:
    """Each reading is the mean of `count` samples of the trace numbered `sensor`.

    `sharpness` is the variance that a model must be allowed where the trace turns within a sample.
    """

    time: Floats
    sensor: Ints
    value: Floats
    count: Floats
    sharpness: Floats

    @cached_property
    def by_sensor(self) -> list[Ints]:
        """The indices of each sensor's readings."""
        return [np.flatnonzero(self.sensor == sensor) for sensor in range(self.sensor.max() + 1)]


def averaged(window: Window, period: float) -> Readings:
    """Every trace's mean over each `period` seconds."""
    origin = window.times[0] - 0.5 * window.period
    parts = []
    for sensor, (trace, noise) in enumerate(zip(window.traces, window.noise, strict=True)):
        corners = np.zeros(len(trace.values))
        changes = trace.values[1:] - trace.values[:-1]
        corners[1:-1] = np.maximum((changes[1:] - changes[:-1]) ** 2 - (_CORNER_NOISES * noise) ** 2, 0)
        if trace.scan:
            corners *= (trace.scan / np.gradient(trace.time)) ** 2  # each turn is spread over its waits
        if window.scales.transit < window.period:
            # Waves come and go between samples, and no one knows when in its period a sample was taken.
            slopes = np.maximum(changes**2 - (_CORNER_NOISES * noise) ** 2 / 3, 0)
            corners += (np.append(slopes, 0) + np.append(0, slopes)) * (_TIMING_ERROR / _CORNER_ERROR) ** 2
        cells = np.floor((trace.time - origin) / period)
        starts = np.append(True, cells[1:] != cells[:-1]).nonzero()[0]
        weights = sample_weights(trace)
        count = np.add.reduceat(weights, starts)
        time, value, corner = (
            np.add.reduceat(weights * array, starts) / count for array in (trace.time, trace.values, corners)
        )
        parts.append((time, np.full(len(time), sensor), value, count, _CORNER_ERROR**2 * corner / count))
    columns = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Readings(*(column[order] for column in columns))
