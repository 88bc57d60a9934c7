"""Takes a changing liquid out of the readings.

A batch or a warm front changes the weight and the friction of each span. Adding that change back to every
head downstream leaves the readings of a line whose liquid stands still, which is what the methods model.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import Law
from pfleak.hydraulics.line_fill import LineFill, product_range
from pfleak.hydraulics.steady import SteadyState
from pfleak.signals.traces import Probes, Trace

_KNOTS = 160  # times at which the line fill is worked out; between them its effect is taken as straight
# Standard errors of what is taken out: friction, weight and contraction as shares of themselves, the
# liquid's progress as a share of the line, and what is left in a span as a share of its rate of change.
_FRICTION_ERROR, _WEIGHT_ERROR, _CONTRACTION_ERROR, _PROGRESS_ERROR, _RATE_ERROR = 0.1, 0.05, 0.3, 0.01, 0.02
_STEADY_SHARE = 0.01  # of the liquid's time in the line: how long such a rate holds
_LEAK_SHARE = 0.03  # from the moment on, a leak may speed the liquid on one side of it by about this
_MOST_SPANS, _MOST_CAUSES, _NEGLIGIBLE = 6, 3, 0.01


class Drifts(NamedTuple):
    """What may be left of the liquid's changes in each trace.

    Attributes:
        patterns: Shape (pattern, time, trace); each is one standard error of a change with known course.
        walks: Shape (walk, trace); each is the deviation, after a second, of a random walk.
    """

    time: Floats
    patterns: Floats
    walks: Floats


class FrozenLiquid:
    """Some traces, and the line, as if the liquid stayed as it is at `moment`."""

    def __init__(self, fill: LineFill, traces: Sequence[Trace], moment: float) -> None:
        self.chain = fill.chain(moment)
        self._fill, self._raw, self._moment = fill, traces, moment

    @cached_property
    def traces(self) -> list[Trace]:
        """With flows as volumes at 20 °C."""
        if not self._fill.varies:
            return list(self._raw)
        chain, time = self.chain, self._time
        # Heads that are raised without any liquid being added would seem to have drawn it from the flow.
        rising = np.gradient(chain.integral(self._friction + self._weight, chain.middles), time, axis=0)
        shifts = self._on_heads(self._friction + self._weight) + self._on_meters(
            self._contraction - chain.storage * rising
        )
        return [
            replace(
                trace, values=trace.values * self._scale(trace, cell) + np.interp(trace.time, time, shift)
            )
            for trace, cell, shift in zip(self._raw, self._cells, shifts.T, strict=True)
        ]

    @cached_property
    def drifts(self) -> Drifts:
        fill, time, late = self._fill, self._time, _PROGRESS_ERROR * self._fill.residence
        sooner, now, later = (
            self._on_heads(line.friction(self._flows) + line.excess_weight)
            for line in (fill.chain(time - late), self._moving, fill.chain(time + late))
        )
        friction, weight = self._on_heads(self._friction), self._on_heads(self._weight)
        delay, spread = (later - sooner) / 2, (later + sooner) / 2 - now
        whole = [
            _FRICTION_ERROR * friction,
            _WEIGHT_ERROR * weight,
            delay,
            spread,
            _CONTRACTION_ERROR * self._on_meters(self._contraction),
        ]

        gauges, shares = self._spans()
        rates = self._span_rates(gauges, delay / late)
        by_span = [
            0.5 * np.diff(delay[:, gauges]).T,
            _LEAK_SHARE * np.diff((friction + weight)[:, gauges]).T * (time > self._moment),
            np.outer(rates, time - self._moment),
        ]
        patterns = [np.array(whole), self._answers(friction + weight), self._squeezes()]
        patterns += [courses[..., None] * shares[:, None] for courses in by_span]
        walks = rates[:, None] * shares * np.sqrt(_STEADY_SHARE * fill.residence)
        return Drifts(time, np.concatenate(patterns), np.vstack([walks, self._mass_meter_walks()]))

    @cached_property
    def _moving(self) -> Chain:
        return self._fill.chain(self._time)

    @cached_property
    def _flows(self) -> Floats:
        return self._fill.flows(self._time)

    @cached_property
    def _friction(self) -> Floats:
        """By time and cell, the change since the moment, per metre. So are the next two."""
        return self._moving.friction(self._flows) - self.chain.friction(self._flows)

    @cached_property
    def _weight(self) -> Floats:
        return self._moving.excess_weight - self.chain.excess_weight

    @cached_property
    def _contraction(self) -> Floats:
        return self._fill.contraction(self._time) - self._fill.contraction(self._moment)

    def _on_heads(self, per_metre: Floats) -> Floats:
        return self.chain.integral(per_metre, self._probes.positions) * self._probes.is_head

    def _on_meters(self, per_metre: Floats) -> Floats:
        return self.chain.integral(per_metre, self._probes.positions) * self._probes.is_flow

    def _scale(self, trace: Trace, cell: int) -> Floats | float:
        """What turns a reading into a volume at the moment's temperature, and that into one at 20 °C."""
        scale = 1.0 if trace.kind == "head" else 1 / float(self.chain.liquid.expansion[cell])
        if any(s.column == trace.column and s.reads_standard_volume for s in self._fill.pipeline.sensors):
            return scale * np.interp(trace.time, self._time, self._moving.liquid.expansion[:, cell])
        if trace.column not in self._by_mass:
            return scale
        if (gauge := self._fill.densitometer_beside(trace.position)) is None:
            return scale / np.interp(trace.time, self._time, self._moving.weights[:, cell])
        expansion = np.interp(trace.time, self._time, self._moving.liquid.expansion[:, cell])
        return (
            scale
            * expansion
            * self._fill.pipeline.fluid.density
            / np.interp(trace.time, gauge.time, gauge.values)
        )

    def _answers(self, drops: Floats) -> Floats:
        """How the line may answer its changing liquid with no one moving anything.

        The causes are the line's whole drop, and the weight of the liquid in each pump and valve. How far
        the flows and heads follow them depends on curves that are not known.
        """
        chain, probes = self.chain, self._probes
        steady = SteadyState(chain, self._fill.steady_flows(self._moment))
        cells = chain.segment([0, *(e.position for e in chain.of_law(Law.SERIES)), chain.pipeline.length])
        lift = np.ptp(steady.loss(chain.joints)) + 1
        weights = lift * (self._moving.weights[:, cells] - chain.weights[cells])
        courses, sizes, _ = np.linalg.svd(
            np.hstack([drops[:, probes.is_head][:, -1:], weights]), full_matrices=False
        )
        courses = (courses * sizes).T[sizes > _NEGLIGIBLE * sizes[0]][:_MOST_CAUSES]
        responses = steady.responses(probes)
        responses[:, : len(steady.flows)] /= chain.impedances.mean()
        return (courses[:, None, :, None] * responses.T[:, None]).reshape(-1, *drops.shape)

    def _squeezes(self) -> Floats:
        """What products of unlike stiffness do to the meters: through the line pack, and at each meter.

        Whether a meter corrects for pressure is not known, and its factor may differ by product as much.
        """
        chain, pipeline, gauges = self.chain, self._fill.pipeline, [t for t in self._raw if t.kind == "head"]
        heads = np.interp(
            chain.middles, [g.position for g in gauges] or [0], [g.values.mean() for g in gauges] or [0]
        )
        pressures = np.maximum(heads - pipeline.elevation(chain.middles), 0) * pipeline.fluid.specific_weight
        softening = 1 / self._moving.liquid.bulk_modulus - 1 / chain.liquid.bulk_modulus
        packing = np.gradient(self._on_meters(chain.areas * pressures * softening), self._time, axis=0)
        at_meters = pressures.max() * (self._flows * softening)[:, self._cells]
        return np.concatenate([[packing], at_meters * np.eye(len(self._raw))[self._probes.is_flow][:, None]])

    def _spans(self) -> tuple[Ints, Floats]:
        """Some pressure sensors; and by span and trace, how much of a change in the span the trace feels."""
        probes, gauges = self._probes, np.flatnonzero(self._probes.is_head)
        gauges = gauges[np.unique(probes.positions[gauges].round(1), return_index=True)[1]]
        gauges = gauges[np.linspace(0, len(gauges) - 1, min(len(gauges), _MOST_SPANS + 1)).astype(int)]
        places = probes.positions[gauges]
        return gauges, np.clip(
            (probes.positions - places[:-1, None]) / np.diff(places)[:, None], 0, 1
        ) * probes.is_head

    def _span_rates(self, gauges: Ints, rates: Floats) -> Floats:
        """By span, a standard error of the rate at which its loss of head drifts."""
        moving, flows, other = self._moving, self._flows, self._moving.alternative or self._moving
        tracked = _RATE_ERROR * np.sqrt(np.mean(np.diff(rates[:, gauges]) ** 2, axis=0))
        # Where nothing has seen the liquid, the front of another may be passing through.
        contrast = np.abs(other.friction(flows) - moving.friction(flows)) + np.abs(
            other.excess_weight - moving.excess_weight
        )
        fronts = np.mean(self._fill.unseen(self._time) * contrast * np.abs(flows) / moving.areas, axis=0)
        places = self._probes.positions[gauges]
        return np.hypot(tracked, np.diff(moving.integral(fronts, places)) / np.diff(places))

    def _mass_meter_walks(self) -> Floats:
        """A mass meter with no densitometer of its own steps at a time that is only roughly known."""
        fill, cells = self._fill, self._cells
        contrast = 2 * product_range(fill.pipeline)[1] / fill.pipeline.fluid.density
        steps = np.ptp(self._moving.weights[:, cells], axis=0) + contrast * fill.unseen(self._time)[
            :, cells
        ].max(axis=0)
        unaided = [t.column in self._by_mass and not fill.densitometer_beside(t.position) for t in self._raw]
        sizes = steps * [np.abs(trace.values).mean() for trace in self._raw] * bool(contrast)
        return np.diag(sizes / np.sqrt(np.ptp(self._time)))[unaided]

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._raw)

    @cached_property
    def _time(self) -> Floats:
        return np.linspace(min(t.time[0] for t in self._raw), max(t.time[-1] for t in self._raw), _KNOTS)

    @cached_property
    def _cells(self) -> Ints:
        return self.chain.segment(self._probes.positions)

    @cached_property
    def _by_mass(self) -> set[str]:
        return {s.column for s in self._fill.pipeline.sensors if s.measures == "flow" and s.reads_in("kg/s")}
