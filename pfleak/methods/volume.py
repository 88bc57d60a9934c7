"""The volume that a leak has lost: its hole's law, integrated over the pressure that the gauges show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.profile import Z95
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import LineFill
from pfleak.hydraulics.slack import is_slack
from pfleak.hydraulics.steady import AT_REST, stations_passed
from pfleak.methods.result import Leak
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.hold import HEARTBEAT
from pfleak.signals.traces import Period, Trace

_KNOTS, _HALVINGS = 2000, 18
_SILENT = 30.0  # of a gauge's usual waits, or a historian's heartbeat: it has failed, and is not just steady
_HEAD_ERROR = 0.003  # of the pressure that drove it: a gauge's zero, and the survey of the elevation
_LAW_ERROR = 0.05  # of a change in the flow: no real hole follows the root exactly, and no line is steady
_DRAINED = 0.02  # of the pressure that drove it
_METER_ZERO = 1e-3  # m/s
_ROUGH_FLOW = 0.05  # of a flow that only the balance has measured
_SPEEDS = np.append(0, np.geomspace(1e-3, 30, 60))  # m/s


class Volume(NamedTuple):
    """In m³, with the standard errors below and above it. Its parts err together, so they just add."""

    volume: float
    below: float
    above: float

    @classmethod
    def of(cls, leak: Leak) -> "Volume":
        volume = leak.volume or 0.0
        low, high = leak.volume_interval or (volume, volume)
        return cls(volume, (volume - low) / Z95, (high - volume) / Z95)

    def plus(self, other: "Volume") -> "Volume":
        return Volume(*np.add(self, other).tolist())

    def widened(self, error: float) -> "Volume":
        return Volume(self.volume, math.hypot(self.below, error), math.hypot(self.above, error))

    def given_to(self, leak: Leak) -> Leak:
        interval = max(self.volume - Z95 * self.below, 0.0), self.volume + Z95 * self.above
        return replace(leak, volume=self.volume, volume_interval=interval)


class Hole(NamedTuple):
    """A leak, and the `flow` that it was seen to pass.

    Attributes:
        position: Where it is, or else any place that it may be.
        coefficient: Its λ. None if no gauge tells its pressure.
        fill: The liquid in the line, if that has been followed.
    """

    line: Pipeline
    position: float
    flow: float
    coefficient: float | None = None
    fill: LineFill | None = None

    def measured(self, traces: Sequence[Trace], during: Period) -> "Hole":
        """With the coefficient that makes `flow` its mean `during` some time."""
        time = np.linspace(*during, _KNOTS // 10)
        if (sides := _Sides(self.line, traces, self.position, time)).is_blind:
            return self
        root = float(np.sqrt(np.maximum(sides.head(lambda _: self.flow), 0) / self._weights(time)).mean())
        return self._replace(coefficient=self.flow / root if root > 1 else None)

    def _weights(self, time: Floats) -> Floats:
        """The liquid's density at the hole, over that which heads are measured in."""
        if not (self.fill and self.fill.varies):
            return np.ones(len(time))
        knots = np.linspace(time[0], time[-1], _KNOTS // 40)
        chain = self.fill.chain(knots)
        return np.interp(time, knots, chain.weights[:, chain.segment(self.position)])

    def lost(self, traces: Sequence[Trace], first: float, last: float) -> Volume:
        """Between two times, without any error of its own `flow`."""
        seconds, line = max(last - first, 0.0), self.line
        knots = min(max((len(trace.between(first, last).time) for trace in traces), default=0) + 2, _KNOTS)
        time = first + seconds * (np.arange(knots) + 0.5) / knots
        if self.coefficient is None or (sides := _Sides(line, traces, self.position, time)).is_blind:
            return Volume(self.flow * seconds, 0.0, 0.0).widened(_ROUGH_FLOW * self.flow * seconds)
        law, doubt = self.coefficient / np.sqrt(self._weights(time)), (self.flow / self.coefficient) ** 2
        heads = sides.head(lambda head: law * np.sqrt(np.maximum(head, 0)))
        # A wrong zero is also in the coefficient, and so only shows as the pressure falls.
        low, flows, high = (
            law * np.sqrt(np.maximum(heads + side * Z95 * _HEAD_ERROR * (doubt - heads), 0))
            for side in (-1, 0, 1)
        )
        # With next to no pressure that doubt is all, but a full line can lose no more than it is fed.
        if (drained := heads < _DRAINED * doubt).any():
            drained &= np.isfinite(fed := _most_lost(line, traces, time))
            for each in (low, flows, high):
                each[drained] *= np.clip(fed[drained].sum() / (each[drained].sum() + 1e-300), 0, 1)
        changed = np.mean(flows * np.abs(flows / self.flow - 1)) * seconds
        below, above = (np.abs(flows - other).mean() * seconds / Z95 for other in (low, high))
        return Volume(float(flows.mean() * seconds), below, above).widened(_LAW_ERROR * changed)


def with_volume(leak: Leak, line: Pipeline, traces: Sequence[Trace], end: float) -> Leak:
    """A leak whose flow was measured soon after its onset, with what it lost until it closed or the `end`."""
    if leak.volume is not None or leak.onset is None or not leak.leak_flow or leak.leak_flow < 0:
        return leak
    last = min(leak.onset + (leak.duration or math.inf), end)
    period = min((trace.resolution for trace in traces), default=0.0)
    volume = hole_of(leak, line, traces, last).lost(traces, leak.onset, last)
    timing = leak.leak_flow * (line.transit_time / 2 + period)
    return volume.widened(math.hypot(_ROUGH_FLOW * volume.volume, timing)).given_to(leak)


def hole_of(leak: Leak, line: Pipeline, traces: Sequence[Trace], last: float) -> Hole:
    """From its flow, and the pressure just after it opened."""
    place = np.mean(leak.position_interval or (0, line.length)) if leak.position is None else leak.position
    period, onset = min((trace.resolution for trace in traces), default=0.0), leak.onset or 0.0
    during = np.minimum(onset + (line.transit_time + period) * np.array([1, 4]), last)
    return Hole(line, float(place), leak.leak_flow or 0.0).measured(traces, (during[0], during[1]))


def _most_lost(line: Pipeline, traces: Sequence[Trace], time: Floats) -> Floats:
    """At each time, the most flow that the meters and the line pack allow; infinite if they cannot tell."""
    alive = [trace for trace in traces if trace.time[-1] > time[-1] - HEARTBEAT - _SILENT * trace.period]
    meters, gauges = ([trace for trace in alive if trace.kind == kind] for kind in ("flow", "head"))
    if len(meters) < 2 or not gauges or line.branches or time[0] == time[-1]:
        return np.full(len(time), np.inf)
    chain, places = Chain(line), np.linspace(0, line.length, _KNOTS // 20)
    weights = np.array([np.interp(places, [g.position for g in gauges], own) for own in np.eye(len(gauges))])
    heads = np.transpose([np.interp(time, gauge.time, gauge.values) for gauge in gauges]) @ weights
    inflow, outflow = (np.interp(time, meter.time, meter.values) for meter in (meters[0], meters[-1]))
    unpacking = -np.gradient(heads.mean(axis=1), time) * chain.integral(chain.storage, line.length)
    # A meter that cuts off hides more than its zero would.
    most = (
        inflow
        - outflow
        + unpacking
        + np.where(inflow * outflow, _METER_ZERO, AT_REST / 3) * chain.areas.min()
    )
    return np.where(is_slack(line, places, heads).any(axis=1), np.inf, most)


class _Sides:
    """At each time, the nearest working gauge on each side of a place, within its leg."""

    def __init__(self, line: Pipeline, traces: Sequence[Trace], position: float, time: Floats) -> None:
        chain = Chain(line)
        leg = stations_passed(chain, position)
        gauges = [t for t in traces if t.kind == "head" and stations_passed(chain, t.position) == leg]
        self._elevation, self.is_blind = float(line.elevation(position)), not gauges
        self._heads, self._lengths = np.full((2, 2, len(time)), np.nan)
        for gauge in sorted(gauges, key=lambda gauge: -abs(gauge.position - position)):
            after = np.clip(gauge.time.searchsorted(time), 0, len(gauge.time) - 1)
            wait = np.minimum(np.abs(gauge.time[after] - time), np.abs(gauge.time[after - 1] - time))
            works = wait < (HEARTBEAT if gauge.scan else _SILENT * gauge.period)
            side = int(gauge.position > position)
            works |= np.isnan(self._heads[side])  # A stale reading is better than none.
            self._heads[side, works] = np.interp(time[works], gauge.time, gauge.values)
            self._lengths[side, works] = max(abs(gauge.position - position), 1e-6 * line.length)
        segment = chain.segment(position)
        self._flows = _SPEEDS * chain.areas[segment]
        self._slopes = chain.friction(self._flows[:, None])[:, segment] + 1e-12 * _SPEEDS

    def head(self, leak_flow: Callable[[Floats], Floats | float]) -> Floats:
        """The pressure head at which the two sides feed just what the leak takes. With one side, its own."""
        level = np.where(np.isnan(self._heads), self._heads[::-1], self._heads) - self._elevation
        if np.isnan(self._lengths).any():
            return level[0]
        high = level.max(axis=0)
        low = np.minimum(level.min(axis=0), 0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            slopes = (level - middle) / self._lengths
            fed = (np.sign(slopes) * np.interp(np.abs(slopes), self._slopes, self._flows)).sum(axis=0)
            is_low = fed > leak_flow(middle)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2
