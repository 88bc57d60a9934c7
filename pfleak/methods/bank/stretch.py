"""A stretch: the part of a record that the default method fits in one piece."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.calibration import Calibration
from pfleak.methods.bank.grid import damping
from pfleak.records.traces import Trace
from pfleak.signals.spikes import head_per_unit


class Alarm(NamedTuple):
    """When a leak first showed at a sensor, when its end did, and about how much it loses."""

    onset: float
    end: float | None
    flow: float


@dataclass(frozen=True, eq=False)
class Stretch:
    """Traces around one or more leaks, with what is known before any fit.

    Attributes:
        noise: Each trace's standard deviation from sample to sample.
        unseen: The times between which a leak opened unrecorded, while the ends did anything.
        nominal: Whether no leak-free samples exist, so that the calibration is only the nominal line.
    """

    traces: Sequence[Trace]
    noise: Floats
    calibration: Calibration
    unseen: tuple[float, float] | None = None
    nominal: bool = False

    @cached_property
    def positions(self) -> Floats:
        return np.array([trace.position for trace in self.traces])

    @cached_property
    def is_flow(self) -> np.ndarray:
        return np.array([trace.kind == "flow" for trace in self.traces])

    @cached_property
    def span(self) -> tuple[float, float]:
        """The outermost sensors' positions."""
        return float(self.positions.min()), float(self.positions.max())

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Where the model stops: at the pipe's own ends, which reflect simply, if sensors are near."""
        (low, high), length = self.span, self.calibration.pipeline.length
        near = 0.3 * (high - low)
        return 0.0 if low < near else low, length if length - high < near else high

    @cached_property
    def transit(self) -> float:
        """Seconds that a wave takes from end to end."""
        return float(np.ptp(self.calibration.pipeline.travel_time(self.ends)))

    @cached_property
    def damping(self) -> float:
        return damping(self.calibration, self.ends)

    @cached_property
    def period(self) -> float:
        """The fastest sensor's sampling period."""
        return min(trace.period for trace in self.traces)

    @cached_property
    def times(self) -> tuple[float, float]:
        return min(trace.time[0] for trace in self.traces), max(trace.time[-1] for trace in self.traces)

    @cached_property
    def wave_scale(self) -> Floats:
        """The change of an invariant H ± B·Q that moves each sensor by one unit."""
        return 2 * head_per_unit(self.calibration.pipeline, self.is_flow, self.positions)

    @cached_property
    def least_noise(self) -> float:
        """The best sensor's noise, as the change of an invariant."""
        return float(np.min(self.noise * self.wave_scale))

    def wave_of(self, flow: float) -> float:
        """The change of an invariant that a leak of `flow` sends out."""
        return float(flow * self.calibration.pipeline.impedances.mean())

    @cached_property
    def largest_wave(self) -> float:
        """The largest departure from a steady level, as the change of an invariant."""
        levels = self.calibration.levels
        moves = [np.abs(trace.values - level).max() for trace, level in zip(self.traces, levels, strict=True)]
        return float(np.max(moves * self.wave_scale))

    @property
    def settling(self) -> float:
        """About how many seconds a transient lasts."""
        return self.transit * (3 + self.damping)
