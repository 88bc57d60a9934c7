"""The default bank: a Rao–Blackwellised SIR filter for each candidate node.

A particle holds what enters the model non-linearly: the leak's flow and timing, and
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
_LAST_FLOW = wg.FLOW - wg.LEAK_COLUMNS  # the column of the leak that is searched for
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
    plan = _Plan(model, gains, prior, known, alarm, settings)
    filters: dict[int, _Filter] = {}

    def advance(node: int, window: int) -> float:
        if window == 0:  # on the worker's thread, like the rest of its work
            filters[node] = _Filter(plan, positions[node])
        return filters[node].advance(window)

    elimination = eliminate(
        advance,
        len(positions),
        settings.windows,
        share=settings.elimination_share,
        keep=_FEWEST_SURVIVORS,
        margin=_MARGIN,
        n_jobs=settings.n_jobs,
    )
    return Search(positions, elimination, np.array([filters[node].best() for node in elimination.survivors]))


class _Plan:
    """What candidates share: the state before the leak, each generation's steps, the random numbers."""

    def __init__(
        self, model: Model, gains: Gains, prior: Prior, known: Floats, alarm: Alarm, settings: BankSettings
    ) -> None:
        self.model, self.gains, self.prior = model, gains, prior
        stretch, count, generations = model.stretch, settings.particles, settings.windows * _GENERATIONS
        random = np.random.default_rng(settings.seed)
        self.particles = _first_particles(known, alarm, model.period, count, random)
        spreads = np.geomspace(_FIRST_FISSION, _LAST_FISSION, generations)[:, None]
        self.fission = 1 + spreads * random.standard_normal((generations, count))
        self.pointers = (random.random((generations, 1)) + np.arange(count)) / count

        leak = self.particles[:, -wg.LEAK_COLUMNS :]
        earliest = np.min(leak[:, wg.OPENS] - np.exp(leak[:, wg.OPENING]) / 2) - stretch.transit / 2
        first = min(model.step_at(earliest), model.steps - 1)
        self.state = model.fresh_states(1)
        model.advance(gains, model.encode(prior.clip(self.particles[0])), self.state, 0, first)

        # The opening tells most, so windows start short there and lengthen.
        seen = stretch.unseen[1] if stretch.unseen else alarm.onset
        last = model.step_at(seen + max(_LONGEST_SEARCH * model.period, 2 * stretch.settling))
        onset = min(max(model.step_at(seen), first), last)
        shortest = min((stretch.transit + 2 * model.period) / model.grid.step, (last - onset) / generations)
        ends = onset + np.geomspace(max(shortest, 1), max(last - onset, 1), generations)
        self.edges = np.minimum(np.append(first, np.rint(ends)), model.steps).astype(np.int64)


def _first_particles(
    known: Floats, alarm: Alarm, period: float, count: int, random: np.random.Generator
) -> Floats:
    """Hypotheses for a leak beside a sensor. Stratified draws cover each column evenly with few of them."""
    draws = (random.permuted(np.tile(np.arange(count), (5, 1)), axis=1) + 0.5) / count * 2 - 1
    particles = np.tile(known, (count, 1))
    if len(known) == wg.LINE_COLUMNS + wg.LEAK_COLUMNS:
        particles[:, wg.INLET_REFLECTION], particles[:, wg.OUTLET_REFLECTION] = 0.8 * draws[:2]
    leak, opening = particles[:, -wg.LEAK_COLUMNS :], period * 3.0 ** (1 + draws[2])
    shift = 0.25 * opening + draws[3] * (period + 0.25 * opening)
    leak[:, wg.FLOW] = alarm.flow * 1.25 ** draws[4]
    leak[:, wg.OPENS], leak[:, wg.OPENING] = alarm.onset + shift, np.log(opening)
    if alarm.end is not None:
        leak[:, wg.CLOSES], leak[:, wg.CLOSING] = alarm.end + shift, np.log(opening)
    return particles


class _Filter:
    """The SIR filter that assumes the leak is at one position."""

    def __init__(self, plan: _Plan, position: float) -> None:
        stretch, particles = plan.model.stretch, plan.particles.copy()
        travel = stretch.calibration.pipeline.travel_time
        leak = particles[:, -wg.LEAK_COLUMNS :]
        leak[:, wg.PLACE] = position
        leak[:, [wg.OPENS, wg.CLOSES]] -= np.abs(travel(position) - travel(stretch.positions)).min()
        self._plan, self._hypotheses = plan, plan.prior.clip(particles)
        self._lanes, self._states = (
            plan.model.encode(self._hypotheses),
            np.tile(plan.state, (len(particles), 1)),
        )
        self._ancestors, self._cost = np.arange(len(particles)), 0.0

    def advance(self, window: int) -> float:
        """Spread, predict, weight and resample through a window. Returns −2·log-likelihood so far."""
        plan = self._plan
        for generation in range(window * _GENERATIONS, (window + 1) * _GENERATIONS):
            self._lanes[:, _LAST_FLOW] *= plan.fission[generation]
            steps = plan.edges[generation : generation + 2]
            innovations = plan.model.advance(plan.gains, self._lanes, self._states, *steps)
            costs = np.fmin(np.vecdot(innovations, innovations), 1e300)
            weights = np.cumsum(np.exp(0.5 * (costs.min() - costs)))
            self._cost += costs.min() - 2 * np.log(weights[-1] / len(weights))
            chosen = np.searchsorted(weights / weights[-1], plan.pointers[generation])
            self._lanes, self._states, self._ancestors = (
                array.take(chosen, axis=0) for array in (self._lanes, self._states, self._ancestors)
            )
        return float(self._cost)

    def best(self) -> Floats:
        """The first particle with the most descendants, at the filter's final leak flow."""
        hypothesis = self._hypotheses[np.bincount(self._ancestors).argmax()].copy()
        hypothesis[_LAST_FLOW] = self._lanes[:, _LAST_FLOW].mean()
        return hypothesis
