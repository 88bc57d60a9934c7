"""The default bank: a Rao–Blackwellised SIR filter for each candidate node.

A particle holds what enters the model non-linearly: the leak's flow and timing, and
how the elements reflect. Waves, the elements' movements and sensor offsets are marginalised by the shared
Kalman gains. All candidates use the same random numbers, so that chance does not rank them.
"""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.bank import Elimination, eliminate
from pfleak.estimation.least_squares import Prior
from pfleak.estimation.particle_filter import ParticleFilter, Particles
from pfleak.hydraulics.elements import KINDS
from pfleak.memory import require_memory
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.preparation.window import Alarm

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
    line: LineFilter,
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
        8.0 * lanes * (line.model.steady_states(1).size + 2 * len(known))
        + 16.0 * settings.particles * len(gains.variances),
        f"A bank of {len(positions)} candidates with {settings.particles} particles each",
        "Lower particles or reaches.",
    )
    plan = _Plan(line, gains, prior, known, alarm, settings)
    filters: dict[int, ParticleFilter] = {}

    def advance(node: int, window: int) -> float:
        if window == 0:  # on the worker's thread, like the rest of its work
            filters[node] = plan.filter_at(positions[node])
        for generation in range(window * _GENERATIONS, (window + 1) * _GENERATIONS):
            filters[node].step(generation, plan.offsets[generation])
        return filters[node].cost

    elimination = eliminate(
        advance,
        len(positions),
        settings.windows,
        share=settings.elimination_share,
        keep=_FEWEST_SURVIVORS,
        margin=_MARGIN,
        n_jobs=settings.n_jobs,
    )
    best = [plan.best(filters[node], positions[node]) for node in elimination.survivors]
    return Search(positions, elimination, np.array(best))


class _Plan:
    """What candidates share: the state before the leak, each generation's steps, the random numbers."""

    def __init__(
        self,
        line: LineFilter,
        gains: Gains,
        prior: Prior,
        known: Floats,
        alarm: Alarm,
        settings: BankSettings,
    ) -> None:
        self.line, self.gains, self.prior = line, gains, prior
        window, count, generations = line.window, settings.particles, settings.windows * _GENERATIONS
        random = np.random.default_rng(settings.seed)
        self.particles = _first_particles(line, known, alarm, count, random)
        spreads = np.geomspace(_FIRST_FISSION, _LAST_FISSION, generations)[:, None]
        self.fission = 1 + spreads * random.standard_normal((generations, count))
        self.offsets = random.random(generations)

        leak = line.leaks_of(self.particles)[:, -1]
        earliest = np.min(leak["opens"] - np.exp(leak["log_opening"]) / 2) - window.scales.transit / 2
        first = min(line.step_at(earliest), line.steps - 1)
        self.state = line.model.steady_states(1)
        line.advance(gains, line.model.encode(prior.clip(self.particles[0])), self.state, 0, first)

        self._flow = int(line.model.columns["leaks"]["flow"][-1])

        # The opening tells most, so windows start short there and lengthen.
        seen = window.unseen[1] if window.unseen else alarm.onset
        last = line.step_at(seen + max(_LONGEST_SEARCH * line.period, 4 * window.scales.settling))
        onset = min(max(line.step_at(seen), first), last)
        shortest = min((window.scales.transit + 2 * line.period) / line.step, (last - onset) / generations)
        ends = onset + np.geomspace(max(shortest, 1), max(last - onset, 1), generations)
        self.edges = np.minimum(np.append(first, np.rint(ends)), line.steps).astype(np.int64).tolist()

    def filter_at(self, position: float) -> ParticleFilter:
        """The SIR filter that assumes the leak is at one position."""
        lanes = self.line.model.encode(self._placed(position))
        states, ancestors = self.state.repeat(len(lanes), axis=0), np.arange(len(lanes))
        return ParticleFilter((lanes, states, ancestors), self._propagate)

    def best(self, survivor: ParticleFilter, position: float) -> Floats:
        """The first particle with the most descendants, at the filter's final leak flow."""
        lanes, _, ancestors = survivor.particles
        hypothesis = self._placed(position)[np.bincount(ancestors).argmax()]
        hypothesis[self._flow] = lanes[:, self._flow].mean()
        return hypothesis

    def _placed(self, position: float) -> Floats:
        """The first particles, moved to a position."""
        line, hypotheses = self.line, self.particles.copy()
        leak, travel = line.leaks_of(hypotheses)[:, -1], line.window.travel_to_sensor(position)
        leak["position"] = position
        for moment in ("opens", "closes"):
            leak[moment] -= travel
        return self.prior.clip(hypotheses)

    def _propagate(self, particles: Particles, generation: int) -> Floats:
        lanes, states = particles[:2]
        lanes[:, self._flow] *= self.fission[generation]
        innovations = self.line.advance(self.gains, lanes, states, *self.edges[generation : generation + 2])
        return np.vecdot(innovations, innovations)


def _first_particles(
    line: LineFilter, known: Floats, alarm: Alarm, count: int, random: np.random.Generator
) -> Floats:
    """Hypotheses for a leak beside a sensor. Stratified draws cover each column evenly with few of them."""
    kinds, period = [KINDS[element.kind] for element in line.model.elements], line.period
    draws = (random.permuted(np.tile(np.arange(count), (len(kinds) + 3, 1)), axis=1) + 0.5) / count * 2 - 1
    particles = np.tile(known, (count, 1))
    if line.leaks == 1:
        room = [min(kind.spread, kind.usual - kind.low, kind.high - kind.usual) for kind in kinds]
        line.model.named(particles)["coefficients"] -= 0.8 * draws[:-3].T * room
    leak, opening = line.leaks_of(particles)[:, -1], period * 3.0 ** (1 + draws[-3])
    shift = 0.25 * opening + draws[-2] * (period + 0.25 * opening)
    leak["flow"] = alarm.flow * 1.25 ** draws[-1]
    leak["opens"], leak["log_opening"] = alarm.onset + shift, np.log(opening)
    if alarm.end is not None:
        leak["closes"], leak["log_closing"] = alarm.end + shift, np.log(opening)
    return particles
