"""The published bank: an SIR filter for each node, eliminated window by window."""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats, Ints, aligned_zeros
from pfleak.estimation.bank import Elimination, eliminate_in_groups
from pfleak.methods.particles import ParticleRows, particles_of
from pfleak.methods.sir.filter import FLOW_METERS, Draws, run_window
from pfleak.methods.sir.grid import BankGrid, SirSettings
from pfleak.methods.sir.leg import MeteredLeg
from pfleak.methods.sir.track import Track

# Costs are squared errors over the noise's variance. Errors in the sensors' offsets last through
# every sample, so these differences are far above what white noise alone would call for.
_MARGIN = 50.0  # A candidate this near the best stays.
_CLEARLY_BETTER = 15.0  # A midpoint must beat the best node by this.
_CORRELATED = _MARGIN / 9  # So a cost counts this many times too much: that margin is three standard errors.
_KEEP = 3  # the best and its two neighbours


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """One run of the bank.

    Attributes:
        nodes: The candidates.
        elimination: How they fared.
        node: The best.
        fit: At that node, or midway to a surviving neighbour.
        particles: Of every survivor.
    """

    nodes: Ints
    elimination: Elimination
    node: int
    fit: Track
    particles: ParticleRows

    @property
    def contenders(self) -> Ints:
        """The surviving nodes that the readings cannot tell from the best, in order along the line."""
        survivors = self.elimination.survivors
        costs = self.elimination.costs[-1, survivors]
        return np.sort(self.nodes[survivors[costs <= costs[0] + _MARGIN]])


class Bank:
    """A leg on its grid, ready to be diagnosed."""

    def __init__(self, leg: MeteredLeg, settings: SirSettings, seed: int, n_jobs: int | None) -> None:
        self._leg, self._settings, self._n_jobs = leg, settings, n_jobs
        self._random, self._spare = np.random.default_rng(seed), np.random.default_rng([seed, 1])
        self.grid = BankGrid(leg, settings)

    def diagnose(self, nodes: Ints, *, on_flows_too: bool = False) -> Diagnosis:
        """Run a filter for each of `nodes`, judged on the interior pressures, with new random numbers."""
        model, draws, time = self.grid.inputs, self._draws(), self.grid.time
        judges = 0 if on_flows_too else FLOW_METERS
        windows = (time - time[0]) // self._settings.window
        edges = [0, *(np.flatnonzero(np.diff(windows)) + 1).tolist(), len(time)]
        start = self.grid.steady_state()
        particles = aligned_zeros(len(nodes) * len(start), self._settings.particles, np.float32)
        particles = particles.reshape(len(nodes), len(start), -1)
        particles[:] = start[:, None]
        filters = list(zip(particles, nodes.tolist(), strict=True))
        tracks, costs = np.zeros((len(nodes), len(time), len(model.taps) + 2)), [0.0] * len(nodes)

        def advance(group: Ints, window: int) -> list[float]:
            first, last = edges[window : window + 2]
            for k in (members := group.tolist()):
                own, node = filters[k]
                costs[k] += run_window(model, draws, own, node, first, last, judges, tracks[k])
            return [costs[k] for k in members]

        share, count = self._settings.elimination_share, len(nodes)
        elimination = eliminate_in_groups(
            advance, count, count, len(edges) - 1, share, _KEEP, _MARGIN, self._n_jobs
        )
        return self._verdict(nodes, elimination, tracks)

    def _verdict(self, nodes: Ints, elimination: Elimination, tracks: Floats) -> Diagnosis:
        def cost(group: list[int]) -> float:
            errors = tracks[group, :, :-2].mean(axis=0) - self.grid.inputs.readings
            return float(np.sum(self.grid.inputs.precisions * errors**2)) + _CLEARLY_BETTER * len(group)

        best, *others = elimination.survivors.tolist()
        adjacent = [[best, other] for other in others if abs(nodes[other] - nodes[best]) == 1]
        group = min([[best], *adjacent], key=cost)
        track, position = tracks[group].mean(axis=0), float(self.grid.positions[nodes[group]].mean())
        fit = Track(self._leg, position, self.grid.time, track[:, :-2], *track[:, -2:].T)
        return Diagnosis(
            nodes, elimination, int(nodes[best]), fit, self._particles(nodes, elimination, tracks)
        )

    def _particles(self, nodes: Ints, elimination: Elimination, tracks: Floats) -> ParticleRows:
        """Each survivor's filter, spread over the reaches beside its node and weighted by its cost."""
        grid, count, alive = self.grid, self._settings.particles, elimination.survivors
        costs, places = elimination.costs[-1, alive], grid.positions[nodes[alive]]
        leaks = [
            Track(self._leg, place, grid.time, own[:, :-2], *own[:, -2:].T).leak()
            for place, own in zip(places.tolist(), tracks[alive], strict=True)
        ]
        flows, coefficients = np.array(
            [(leak.leak_flow, leak.orifice_coefficient) for leak in leaks], float
        ).T
        offsets = self._spare.triangular(-1, 0, 1, (len(alive), count)) * np.diff(grid.positions).mean()
        scatter = 1 + self._settings.fission * self._spare.standard_normal(offsets.shape)
        weights = np.exp((costs.min() - costs) / (2 * _CORRELATED)).repeat(count)
        flows, coefficients = ((each[:, None] * scatter).ravel() for each in (flows, coefficients))
        return particles_of((places[:, None] + offsets).ravel(), flows, coefficients, weights)

    def _draws(self) -> Draws:
        """All candidates share these, so that luck does not decide an elimination."""
        memory, spread = self.grid.inputs.memory, self._settings.fission * self._leg.first_guess
        scatter = self._random.standard_normal((len(memory), self._settings.particles))
        scatter -= scatter.mean(axis=1, keepdims=True)
        return Draws(scatter * spread * np.sqrt(1 - memory**2)[:, None], self._random.random(len(memory)))
