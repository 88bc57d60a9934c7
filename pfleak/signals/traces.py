"""A record as the locators see it: heads and flows at known places, on one true clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pfleak.arrays import Bools, Floats, median
from pfleak.pipeline.calibration import Instrument
from pfleak.pipeline.pipeline import Pipeline, calibration_of
from pfleak.pipeline.sensors import Sensor
from pfleak.records.record import Record

TraceKind = Literal["head", "flow", "branch"]
Period = tuple[float, float]  # from one time until just before another, s


@dataclass(frozen=True, eq=False)
class Trace:
    """One sensor's samples without its gaps: piezometric head in m, or flow in m³/s, along the line or out
    of it through `branch`. `position` is the sensor's chainage, which tells the sides of a station apart.
    `scan` is the period at which it was read, if a historian kept only some of those samples.
    """

    column: str
    kind: TraceKind
    position: float
    time: Floats
    values: Floats
    stated_noise: float | None = None
    branch: str | None = None
    scan: float | None = None

    @cached_property
    def period(self) -> float:
        """The usual time between samples, s."""
        return median(self.time[1:] - self.time[:-1])

    @property
    def resolution(self) -> float:
        """How finely its samples are timed, s."""
        return self.scan or self.period

    def part(self, rows: slice | Bools) -> "Trace":
        time, values = self.time[rows], self.values[rows]
        return Trace(
            self.column, self.kind, self.position, time, values, self.stated_noise, self.branch, self.scan
        )

    def between(self, first: float, last: float) -> "Trace":
        """The samples from `first` until just before `last`."""
        start, stop = self.time.searchsorted((first, last)).tolist()
        return self if stop - start == len(self.time) else self.part(slice(start, stop))


class Probes:
    """Where some sensors are and what they read, as arrays. `traces` hold no samples."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self.columns = [trace.column for trace in traces]
        self.positions = np.array([trace.position for trace in traces], float)
        self.is_head, self.is_flow, self.is_branch = (
            np.array([trace.kind == kind for trace in traces], bool) for kind in ("head", "flow", "branch")
        )
        self.traces = [trace.part(slice(0)) if len(trace.time) else trace for trace in traces]

    def only(self, chosen: np.ndarray) -> "Probes":
        """Some of them, by mask or by index."""
        return Probes([self.traces[index] for index in np.arange(len(self.traces))[chosen]])

    def on_branch(self, name: str) -> Bools:
        """Which of them meter that branch."""
        return np.array([trace.branch == name for trace in self.traces], bool)


def is_hydraulic(sensor: Sensor) -> bool:
    """Whether it reads a pressure, a head or a flow."""
    return sensor.measures not in ("temperature", "density")


def line_meters(pipeline: Pipeline) -> dict[float, int]:
    """By chainage, the number among the sensors of the first meter there that is not on a branch."""
    sensors = reversed(list(enumerate(pipeline.sensors)))
    return {pipeline.chainage(s): n for n, s in sensors if s.measures == "flow" and not s.branch}


def instrument_of(pipeline: Pipeline, column: str) -> Instrument | None:
    """What the line's calibration knows of a sensor."""
    return known.sensors.get(column) if (known := calibration_of(pipeline)) else None


def trace_of(sensor: Sensor, pipeline: Pipeline, time: Floats, values: Floats) -> Trace:
    """A hydraulic sensor's SI readings as a trace, without any zero and gain that have been learnt."""
    noise = sensor.noise_si(pipeline.fluid)
    if sensor.measures == "pressure":
        weight = pipeline.fluid.specific_weight
        values, noise = values / weight + pipeline.elevation(sensor.position), noise and noise / weight
    if own := instrument_of(pipeline, sensor.column):
        datum = 0.0 if sensor.measures == "flow" else pipeline.elevation(sensor.position)
        # A meter that has cut off reads an exact zero, whatever its offset.
        zero = own.zero.value * (values != 0) if sensor.measures == "flow" else own.zero.value
        values = datum + (values - datum - zero) / own.gain.value
    kind: TraceKind = "head" if sensor.measures != "flow" else "branch" if sensor.branch else "flow"
    place = pipeline.chainage(sensor)
    return Trace(sensor.column, kind, place, time - sensor.clock_offset, values, noise, sensor.branch)


def traces(record: Record, pipeline: Pipeline) -> list[Trace]:
    """The pressure, head and flow sensors that hold two samples or more, from inlet to outlet."""
    record = record.in_si(pipeline)
    found = [
        trace_of(sensor, pipeline, record.time[present], values[present])
        for sensor, values in zip(pipeline.sensors, record.values.T, strict=True)
        if is_hydraulic(sensor) and np.count_nonzero(present := np.isfinite(values)) >= 2
    ]
    return sorted(found, key=lambda trace: trace.position)
