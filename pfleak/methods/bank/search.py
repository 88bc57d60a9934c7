"""The default bank: a Rao–Blackwellised SIR filter for each candidate node.

A particle holds what enters the model non-linearly: the leak's flow and timing, the wave speed and
how the ends reflect. Waves, movements of the ends and sensor offsets are marginalised by the shared
Kalman gains. All candidates use the same random numbers, so that chance does not rank them.
"""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats
from pfleak.memory import require_memory
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.prior import Prior
from pfleak.methods.bank.scheduler import Elimination, eliminate
from pfleak.methods.bank.stretch import Alarm

_GENERATIONS = 2  # weighting, resampling and fission per window
_MARGIN = 6.0  # in −2·log-likelihood: closer candidates cannot be separated yet
_FEWEST_SURVIVORS = 2
_FIRST_FISSION, _LAST_FISSION = 0.1, 0.02  # spread of the leak flow, as a share of it
_LONGEST_SEARCH = 200  # readings per sensor after the onset


@dataclass(frozen=True)
class BankSettings:
    particles: int
    windows: int
    elimination_share: float
    seed: int
    n_jobs: int | None


@dataclass(frozen=True, eq=False)
class Search:
    """The candidates' positions, how they fared, and each survivor's best hypothesis, best first."""

    positions: Floats
    elimination: Elimination
    hypotheses: Floats


def search(
    model: Model,
    gains: Gains,
    prior: Prior,
    known: Floats,
    alarm: Alarm,
    positions: Floats,
    settings: BankSettings,
) -> Search:
    """Find where the last leak of the hypothesis `known` is; earlier leaks stay as they are."""
    lanes = len(positions) * settings.particles
    require_memory(
        8.0 * lanes * (model.fresh_states(1).size + 3 * len(known))
        + 16.0 * settings.particles * len(gains.variances),
        f"A bank of {len(positions)} candidates with {settings.particles} particles each",
        "Lower particles or reaches.",
    )
    bank = _Bank(model, gains, prior, known, alarm, positions, settings)
    elimination = eliminate(
        bank.advance,
        len(positions),
        settings.windows,
        share=settings.elimination_share,
        keep=_FEWEST_SURVIVORS,
        margin=_MARGIN,
        n_jobs=settings.n_jobs,
    )
    return Search(positions, elimination, np.array([bank.best(node) for node in elimination.survivors]))


class _Bank:
    def __init__(
        self,
        model: Model,
        gains: Gains,
        prior: Prior,
        known: Floats,
        alarm: Alarm,
        positions: Floats,
        settings: BankSettings,
    ) -> None:
        self.model, self.gains = model, gains
        self.leak = len(known) - wg.LEAK_COLUMNS
        random = np.random.default_rng(settings.seed)
        self.hypotheses = prior.clip(
            self._first_particles(known, alarm, positions, settings.particles, random)
        )
        self.lanes = model.encode(self.hypotheses.reshape(-1, len(known))).reshape(self.hypotheses.shape)

        opening = self.lanes[..., self.leak + wg.OPENS] - self.lanes[..., self.leak + wg.OPENING] / 2
        first = int(np.clip(opening.min(), 0, model.steps - 1))
        state = model.fresh_states(1)
        model.advance(gains, self.lanes[0, :1], state, 0, first)
        self.states = np.tile(state, (len(positions), settings.particles, 1))
        self.ancestors = np.tile(np.arange(settings.particles), (len(positions), 1))
        self.costs = np.zeros(len(positions))

        # The opening tells most, so windows start short there and lengthen.
        generations = settings.windows * _GENERATIONS
        seen = model.stretch.unseen[1] if model.stretch.unseen else alarm.onset
        last = model.step_at(seen + max(_LONGEST_SEARCH * model.period, 2 * model.stretch.settling))
        onset = min(max(model.step_at(seen), first), last)
        shortest = min(
            (model.stretch.transit + 2 * model.period) / model.grid.step, (last - onset) / generations
        )
        ends = onset + np.geomspace(max(shortest, 1), max(last - onset, 1), generations)
        self.edges = np.minimum(np.append(first, np.rint(ends)), model.steps).astype(np.int64)
        spreads = np.geomspace(_FIRST_FISSION, _LAST_FISSION, generations)[:, None]
        self.fission = 1 + spreads * random.standard_normal((generations, settings.particles))
        self.pointers = (random.random((generations, 1)) + np.arange(settings.particles)) / settings.particles

    def advance(self, node: int, window: int) -> float:
        lanes, states = self.lanes[node], self.states[node]
        for generation in range(window * _GENERATIONS, (window + 1) * _GENERATIONS):
            lanes[:, self.leak + wg.FLOW] *= self.fission[generation]
            innovations = self.model.advance(
                self.gains, lanes, states, *self.edges[generation : generation + 2]
            )
            costs = np.fmin(np.einsum("ij,ij->i", innovations, innovations), 1e300)
            weights = np.cumsum(np.exp(0.5 * (costs.min() - costs)))
            self.costs[node] += costs.min() - 2 * np.log(weights[-1] / len(weights))
            chosen = np.searchsorted(weights / weights[-1], self.pointers[generation])
            lanes[:], states[:] = lanes.take(chosen, axis=0), states.take(chosen, axis=0)
            self.ancestors[node] = self.ancestors[node, chosen]
        return float(self.costs[node])

    def best(self, node: int) -> Floats:
        """The first particle with the most descendants, at the filter's final leak flow."""
        hypothesis = self.hypotheses[node, np.bincount(self.ancestors[node]).argmax()].copy()
        hypothesis[self.leak + wg.FLOW] = self.lanes[node, :, self.leak + wg.FLOW].mean()
        return hypothesis

    def _first_particles(
        self, known: Floats, alarm: Alarm, positions: Floats, count: int, random: np.random.Generator
    ) -> Floats:
        stretch, period = self.model.stretch, self.model.period
        # Stratified draws cover each column evenly with few particles.
        draws = (random.permuted(np.tile(np.arange(count), (5, 1)), axis=1) + 0.5) / count * 2 - 1
        particles = np.tile(known, (len(positions), count, 1))
        if self.leak == wg.LINE_COLUMNS:
            particles[..., wg.INLET_REFLECTION] = 0.8 * draws[0]
            particles[..., wg.OUTLET_REFLECTION] = 0.8 * draws[1]
        leak = particles[..., self.leak :]
        opening = period * 3.0 ** (1 + draws[2])
        travel = stretch.calibration.pipeline.travel_time
        to_sensor = np.abs(travel(positions)[:, None] - travel(stretch.positions)).min(axis=1, keepdims=True)
        shift = 0.25 * opening + draws[3] * (period + 0.25 * opening) - to_sensor
        leak[..., wg.PLACE] = positions[:, None]
        leak[..., wg.FLOW] = alarm.flow * 1.25 ** draws[4]
        leak[..., wg.OPENS], leak[..., wg.OPENING] = alarm.onset + shift, np.log(opening)
        if alarm.end is not None:
            leak[..., wg.CLOSES], leak[..., wg.CLOSING] = alarm.end + shift, np.log(opening)
        return particles
