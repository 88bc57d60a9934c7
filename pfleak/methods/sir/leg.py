"""The published model's view of a leak: one leg of plain pipe, with heads and flows at its ends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.steady import SteadyState
from pfleak.methods.classic.intervals import Undetermined
from pfleak.methods.classic.legs import Leg
from pfleak.preparation.window import Window
from pfleak.signals.traces import Trace

INLET_HEAD, OUTLET_HEAD, INFLOW, OUTFLOW, INTERIOR = range(5)  # The order of a leg's traces.
END_SHARE = 0.02  # Of the length: a meter this near a pressure sensor is at the same end.
_LEVEL_SAMPLES = 16  # cut the noise of a starting level to a quarter
_OUTAGE_SAMPLES = 16  # a longer gap is beyond what OMP rebuilds


@dataclass(frozen=True, eq=False)
class MeteredLeg:
    """A leg while one leak is open. Arrays are by trace, and times are seconds of the record.

    Attributes:
        traces: The two end heads, the two end flows, then the interior heads; offsets removed.
        noise: Each one's standard deviation.
        calibrated: How many leak-free samples gave each one's offset.
        settled: When the leak counts as fully open, and the line as steady again.
        stop: The end of the samples to fit.
        first_guess: The flow imbalance, m³/s.
    """

    steady: SteadyState
    traces: Sequence[Trace]
    noise: Floats
    calibrated: Floats
    onset: float
    settled: float
    stop: float
    first_guess: float

    @property
    def chain(self) -> Chain:
        return self.steady.chain

    @property
    def span(self) -> tuple[float, float]:
        """The positions of the two end pressure sensors."""
        return self.traces[INLET_HEAD].position, self.traces[OUTLET_HEAD].position

    @cached_property
    def flow(self) -> float:
        """Before the leak."""
        return float(self.steady.flow_at(sum(self.span) / 2))

    def loss(self, flow: ArrayLike, position: ArrayLike) -> Floats:
        """The fall of head from the inlet with `flow` in this leg, with shape position.shape + flow.shape."""
        lifting = self.chain.integral(self.chain.excess_weight, position)
        return (self.steady.loss(position, np.subtract(flow, self.flow)) + lifting).T

    def levels(self, time: float) -> Floats:
        """Each sensor's mean over the last few samples before `time`, or over the record's first few."""
        firsts = [max(int(trace.time.searchsorted(time)) - _LEVEL_SAMPLES, 0) for trace in self.traces]
        return np.array(
            [t.values[i : i + _LEVEL_SAMPLES].mean() for t, i in zip(self.traces, firsts, strict=True)]
        )


def leg_factors(window: Window, leg: Leg) -> Floats:
    """A row for each of a leg's traces, of factors on the window's."""
    probes, own = window.probes, np.eye(len(window.traces))
    heads, meters = np.flatnonzero(leg.heads(probes)), np.flatnonzero(probes.is_flow)
    places, near = probes.positions[heads], END_SHARE * (leg.end.position - leg.start.position)
    interior = heads[(places > places[:1] + near / 10) & (places < places[-1:] - near / 10)]
    if not len(interior):
        raise Undetermined(
            f"it lies {leg}. The published model cannot reach past those, and needs pressure at three places "
            "between them. Use method 'pf' or 'gradient'"
        )
    before, after = (
        meters[probes.positions[meters] <= places[0] + near],
        meters[probes.positions[meters] >= places[-1] - near],
    )
    if not (len(before) and len(after)):
        raise Undetermined(f"it lies {leg}, which has no flow meter at or beyond one end. Use method 'pf'")
    flows = [leg.carried_flow(probes, meter) for meter in (before[-1], after[0])]
    return np.vstack([own[heads[[0, -1]]], flows, own[interior]])


def combined(traces: Sequence[Trace], factors: Floats) -> Trace:
    """A sum of traces, at the times of the line's own sensor among them."""
    parts = [(trace, factor) for trace, factor in zip(traces, factors, strict=True) if factor]
    main = next(trace for trace, _ in parts if trace.kind != "branch")
    if len(parts) == 1:
        return main
    return replace(
        main, values=np.sum([f * np.interp(main.time, t.time, t.values) for t, f in parts], axis=0)
    )


def without_outages(traces: Sequence[Trace], settling: float) -> list[Trace]:
    """Without an end head the model has no input, so the other sensors' samples are of no use."""
    kept = list(traces)
    for head in traces[:INFLOW]:
        for gap in np.flatnonzero(np.diff(head.time) > max(settling, _OUTAGE_SAMPLES * head.period)):
            first, last = head.time[gap : gap + 2]
            kept[INFLOW:] = [t.part((t.time <= first) | (t.time >= last)) for t in kept[INFLOW:]]
    return kept
