"""Lays a leg on the published bank's grid: its reaches, its inputs and its readings."""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats, Ints, running_integral
from pfleak.memory import require_memory
from pfleak.methods.sir.filter import FLOW_METERS, BankInputs
from pfleak.methods.sir.leg import INFLOW, INLET_HEAD, INTERIOR, OUTFLOW, OUTLET_HEAD, MeteredLeg
from pfleak.signals.gaps import fill_together, sampled

_PUBLISHED_REACHES = 18
_NEAR_A_NODE = 0.2  # of a reach
_TABLE_FLOWS = 257
_MOST_TRANSITS_PER_SAMPLE = 8
_MEMORY_TRANSITS = 2  # A particle's own leak flow must last until its wave has reached the meters.


@dataclass(frozen=True, kw_only=True)
class SirSettings:
    """The settings of `sir`, with the defaults filled in."""

    reaches: int
    particles: int
    elimination_share: float
    window: float
    fission: float
    basis: str | None
    sparsity: int | None


def fitting_reaches(leg: MeteredLeg) -> int:
    """The fewest reaches, from the published 18 to twice that, which put the sensors nearest to nodes."""
    counts = np.arange(_PUBLISHED_REACHES, 2 * _PUBLISHED_REACHES + 1)
    places = np.outer(counts, _sensor_shares(leg))
    return int(counts[np.maximum(np.abs(places - places.round()).mean(axis=1), _NEAR_A_NODE).argmin()])


class BankGrid:
    """The grid in space and time, and the model on it.

    Attributes:
        positions: Of the nodes, in metres from the inlet; a wave takes equal times between them.
        time_step: Seconds.
        time: Of each filter step, in seconds of the record.
    """

    def __init__(self, leg: MeteredLeg, settings: SirSettings) -> None:
        self._leg, self._settings, reaches = leg, settings, settings.reaches
        entry, leaving = leg.chain.travel_time(leg.span)
        self._transit = leaving - entry
        self._period = min(trace.period for trace in leg.traces[INFLOW:])
        # Waves that cross many times between two samples are never seen, so the model may slow them.
        self.time_step = max(self._transit, self._period / _MOST_TRANSITS_PER_SAMPLE) / reaches
        self._start = max(leg.onset - self._transit / 2 - self._period, 0.0)
        self._check_memory()
        self.positions = leg.chain.position_after(np.linspace(entry, leaving, reaches + 1))
        steps, readings, precisions = self._samples()
        self.time = self._start + self.time_step * steps
        # While the leak opens, errors in its flow would decide the elimination.
        precisions[self.time < leg.settled, FLOW_METERS:] = 0
        flows = self._table_flows()
        self.inputs = BankInputs(
            impedance=self._impedances(),
            losses=np.ascontiguousarray(np.diff(leg.loss(flows, self.positions), axis=0)),
            lowest_flow=flows[0],
            flow_spacing=flows[1] - flows[0],
            end_heads=self._end_heads(steps[-1]),
            sample_steps=np.append(0, steps),
            taps=np.r_[reaches + 1, 2 * reaches + 1, reaches * _sensor_shares(leg)],
            readings=readings,
            precisions=precisions,
            imbalance=np.append(0, self._imbalance()),
            memory=np.exp(-np.diff(self.time, prepend=self._start) / (_MEMORY_TRANSITS * self._transit)),
        )

    def steady_state(self) -> Floats:
        """A particle of the sound line at the start."""
        levels = self._leg.levels(self._start)
        flow = (levels[INFLOW] + levels[OUTFLOW]) / 2
        losses = self._leg.loss(flow, self.positions)
        return np.r_[levels[INLET_HEAD] + losses[0] - losses, np.full(len(losses), flow), 0]

    def _check_memory(self) -> None:
        reaches, particles = self._settings.reaches, self._settings.particles
        duration = self._leg.stop - self._start
        steps, samples = duration / self.time_step, duration / max(self._period, self.time_step)
        per_filter = (reaches + 2) * particles + samples * len(self._leg.traces)
        size = 8 * (reaches * per_filter + 2 * samples * particles + 4 * steps)
        bank = f"A bank of {reaches} reaches and {particles} particles"
        require_memory(size, bank, "Lower reaches or particles.")

    def _samples(self) -> tuple[Ints, Floats, Floats]:
        """The time steps that have a reading, and at each the sensors' mean readings and their precisions."""
        leg, steps, values = self._leg, [], []
        for trace in leg.traces[INFLOW:]:
            inside = (trace.time > self._start + self.time_step / 2) & (trace.time <= leg.stop)
            steps.append(np.rint((trace.time[inside] - self._start) / self.time_step).astype(np.int64))
            values.append(trace.values[inside])
        read = np.unique(np.concatenate(steps))
        rows = [np.searchsorted(read, own) for own in steps]
        counts = np.column_stack([np.bincount(own, minlength=len(read)) for own in rows])
        sums = np.column_stack([np.bincount(*pair, len(read)) for pair in zip(rows, values, strict=True)])
        return read, sums / np.maximum(counts, 1), counts / leg.noise[INFLOW:] ** 2

    def _end_heads(self, steps: int) -> Floats:
        """The model's input at each time step: the end heads, rebuilt by OMP if they have gaps."""
        leg, settings, heads = self._leg, self._settings, []
        densest = max(leg.traces, key=lambda trace: len(trace.time))
        first = densest.time[max(int(np.searchsorted(densest.time, self._start)) - 1, 0)]
        period = densest.period
        times = np.arange(first, leg.stop + period / 2, period)
        wanted = self._start + self.time_step * np.arange(1, steps + 1)
        ends, meters = leg.traces[:INFLOW], leg.traces[INFLOW:INTERIOR]
        # The bank averages the noise of whole heads as well as OMP would.
        rebuild = settings.basis is not None or not all(sampled(end, times).all() for end in ends)
        for filled in fill_together(
            ends, times, beside=meters, basis=settings.basis, sparsity=settings.sparsity, smooth=rebuild
        ):
            if self.time_step > period:  # Average, so that no sample is skipped.
                heads.append(_mean_rate(times, running_integral(times, filled), wanted, self.time_step / 2))
            else:
                heads.append(np.interp(wanted, times, filled))
        return np.column_stack(heads)

    def _imbalance(self) -> Floats:
        """Inflow less outflow less the growth of line pack, averaged ever longer as the leak ages."""
        leg, time = self._leg, np.append(self._start, self.time)
        now = np.array([np.interp(time, trace.time, trace.values) for trace in leg.traces])
        along = [INLET_HEAD, *range(INTERIOR, len(now)), OUTLET_HEAD]
        mean_head = np.trapezoid(now[along], np.r_[0, _sensor_shares(leg), 1], axis=0)
        pack = mean_head * self._transit * np.mean(1 / self._impedances())
        lost = running_integral(time, now[INFLOW] - now[OUTFLOW]) - pack
        reach = np.maximum((self.time - leg.onset) / 3, max(self._transit / 2, 2 * self._period))
        return _mean_rate(time, lost, self.time, reach)

    def _table_flows(self) -> Floats:
        meters, spare = self._leg.traces[INFLOW:INTERIOR], 2 * self._leg.first_guess
        seen = np.array([np.interp(self.time, meter.time, meter.values) for meter in meters])
        return np.linspace(seen.min() - spare, seen.max() + spare, _TABLE_FLOWS)

    def _impedances(self) -> Floats:
        """Each reach's mean impedance, which keeps the inertia of one that straddles a joint."""
        inertia = self._leg.chain.integral(self._leg.chain.inertia, self.positions)
        return np.diff(inertia) * self._settings.reaches / self._transit


def _sensor_shares(leg: MeteredLeg) -> Floats:
    """Where the interior sensors are, as shares of the travel time along the span."""
    places = leg.chain.travel_time([trace.position for trace in leg.traces[INTERIOR:]])
    return np.interp(places, leg.chain.travel_time(leg.span), [0, 1])


def _mean_rate(times: Floats, total: Floats, centres: Floats, reach: Floats | float) -> Floats:
    """How fast `total` grows within `reach` seconds of each centre, as far as `times` go."""
    low = np.maximum(np.minimum(centres, times[-1]) - reach, times[0])
    high = np.minimum(np.maximum(centres, times[0]) + reach, times[-1])
    return (np.interp(high, times, total) - np.interp(low, times, total)) / (high - low)
