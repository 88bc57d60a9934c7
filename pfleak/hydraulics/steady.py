"""A line in steady flow, and how its sensors answer a small lasting change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Bools, Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import Law
from pfleak.hydraulics.friction import LAMINAR_LIMIT, TURBULENT_LIMIT
from pfleak.signals.traces import Probes

_NUDGE = 1e-4  # m/s, for the slope of friction
_REYNOLDS_ERROR = 0.15  # about what an unmeasured temperature does to viscosity

AT_REST = 0.03  # m/s: a line slower than this is stopped


def flow_terms(chain: Chain, position: ArrayLike) -> Floats:
    """The flow at each position, as a row of factors on the inflow and on each shunt's draw."""
    return _passed(chain, Law.SHUNT, position) * ([1.0] + [-1.0] * len(chain.of_law(Law.SHUNT)))


def head_terms(chain: Chain, position: ArrayLike) -> Floats:
    """The same for the head before friction: factors on the inlet's head and each series element's gain."""
    return _passed(chain, Law.SERIES, position)


def stations_passed(chain: Chain, position: ArrayLike) -> Floats:
    """How many lie upstream of each position. Places with the same count have no station between them."""
    return head_terms(chain, position).sum(axis=-1) - 1


def meter_terms(chain: Chain, probes: Probes) -> Floats:
    """`flow_terms` for what each probe reads; zeros for a head."""
    terms = flow_terms(chain, probes.positions) * probes.is_flow[:, None]
    for column, shunt in enumerate(chain.of_law(Law.SHUNT), 1):
        terms[probes.on_branch(shunt.name), column] = 1
    return terms


def _passed(chain: Chain, law: Law, position: ArrayLike) -> Floats:
    places = [-np.inf, *(element.position for element in chain.of_law(law))]
    return (np.asarray(position, float)[..., None] > places).astype(float)


@dataclass(frozen=True, eq=False)
class SteadyState:
    """A line's operating point.

    Attributes:
        flows: The inflow, then each shunt's draw, m³/s.
        heads: The head at the inlet, then each series element's gain, m; None where no pressure is known.
        friction: The true head loss over the nominal.
    """

    chain: Chain
    flows: Floats
    heads: Floats | None = None
    friction: float = 1.0

    @cached_property
    def segment_flows(self) -> Floats:
        return self.flow_at(self.chain.middles)

    @cached_property
    def throughput(self) -> float:
        """The largest flow along the line, with its sign."""
        return float(self.segment_flows[np.abs(self.segment_flows).argmax()])

    def flow_at(self, position: ArrayLike) -> Floats:
        return flow_terms(self.chain, position) @ self.flows

    def loss(self, position: ArrayLike, change: ArrayLike | None = None) -> Floats:
        """Head lost to friction from the inlet, with `change` more flow everywhere.

        The shape is change.shape + position.shape.
        """
        if change is None:
            return self.chain.integral(self._slopes, position)
        flows = self.segment_flows + np.asarray(change, float)[..., None]
        return self.friction * self.chain.integral(self.chain.friction(flows), position)

    def resistance(self, position: ArrayLike) -> Floats:
        """d(head loss)/d(flow) from the inlet to `position`."""
        return self.chain.integral(self._resistances, position)

    def head(self, position: ArrayLike) -> Floats:
        """Piezometric head; counted from the inlet's where no pressure is known."""
        lost = self.chain.integral(self._slopes + self.chain.excess_weight, position)
        return -lost if self.heads is None else head_terms(self.chain, position) @ self.heads - lost

    def pressure_head(self, position: ArrayLike) -> Floats | None:
        """Head above the pipe at `position`, m."""
        return None if self.heads is None else self.head(position) - self.chain.pipeline.elevation(position)

    def readings(self, probes: Probes) -> Floats:
        """What exact sensors would read."""
        return np.where(
            probes.is_head, self.head(probes.positions), meter_terms(self.chain, probes) @ self.flows
        )

    def responses(self, probes: Probes) -> Floats:
        """By probe, the change in its reading for a unit change in each of `flows`, then of `heads`."""
        chain, is_head = self.chain, probes.is_head[:, None]
        losses = self.loss_responses(probes.positions)
        return np.hstack(
            [meter_terms(chain, probes) - is_head * losses, is_head * head_terms(chain, probes.positions)]
        )

    def loss_responses(self, positions: Floats) -> Floats:
        """By position, the change in the head lost from the inlet for a unit change in each of `flows`."""
        return self.chain.integral(
            flow_terms(self.chain, self.chain.middles).T * self._resistances, positions
        ).T

    def leak_responses(self, probes: Probes, places: Floats) -> Floats:
        """By place and probe, the change in the reading for a unit leak there, with all else held."""
        regained = self.resistance(probes.positions) - self.resistance(places)[:, None]
        return (probes.positions > places[:, None]) * (probes.is_head * regained - probes.is_flow)

    @cached_property
    def transitional(self) -> Bools:
        """The segments near the change from laminar flow, where no friction law can be trusted."""
        chain, sections = self.chain, self.chain.pipeline.sections
        bores = np.array([0.0 if s.roughness is None else s.diameter for s in sections])[chain.sections]
        reynolds = np.abs(self.segment_flows) * bores / (chain.areas * chain.liquid.viscosity)
        return (reynolds > (1 - _REYNOLDS_ERROR) * LAMINAR_LIMIT) & (
            reynolds < (1 + _REYNOLDS_ERROR) * TURBULENT_LIMIT
        )

    @cached_property
    def _slopes(self) -> Floats:
        return self.friction * self.chain.friction(self.segment_flows)

    @cached_property
    def _resistances(self) -> Floats:
        nudge = _NUDGE * self.chain.areas
        less, more = self.chain.friction(self.segment_flows + np.array([-nudge, nudge]))
        return self.friction * (more - less) / (2 * nudge)
