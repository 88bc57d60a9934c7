"""The samples of one stretch of a record, averaged to a resolution and put in order of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.records.traces import Trace


@dataclass(frozen=True, eq=False)
class Readings:
    """Each reading is the mean of `count` samples of the trace numbered `sensor`."""

    time: Floats
    sensor: Ints
    value: Floats
    count: Floats

    def by_sensor(self) -> list[Ints]:
        """The indices of each sensor's readings."""
        return [np.flatnonzero(self.sensor == sensor) for sensor in range(self.sensor.max() + 1)]


def averaged(traces: Sequence[Trace], period: float, origin: float) -> Readings:
    """Every trace's mean over each `period` seconds from `origin`."""
    parts = []
    for sensor, trace in enumerate(traces):
        block = np.floor((trace.time - origin) / period)
        starts = np.flatnonzero(np.diff(block, prepend=-np.inf))
        count = np.diff(starts, append=len(block)).astype(float)
        time, value = (np.add.reduceat(array, starts) / count for array in (trace.time, trace.values))
        parts.append((time, np.full(len(time), sensor), value, count))
    time, sensors, value, count = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(time, kind="stable")
    return Readings(time[order], sensors[order], value[order], count[order])


def moving_sum(values: Floats, width: int) -> Floats:
    """The sum over `width` neighbours along the first axis, centred, with zeros beyond the ends."""
    totals = np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
    first = np.arange(len(values)) - width // 2
    return totals[np.minimum(first + width, len(values))] - totals[np.maximum(first, 0)]
