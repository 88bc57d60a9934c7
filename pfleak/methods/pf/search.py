"""The default bank: a Rao–Blackwellised SIR filter for each candidate node.

A particle holds what enters the model non-linearly: the leak's flow and timing, and
how the elements reflect. Waves, the elements' movements and sensor offsets are marginalised by the shared
Kalman gains. All candidates use the same random numbers, so that chance does not rank them.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.estimation.bank import Elimination, eliminate_in_groups
from pfleak.estimation.least_squares import Prior
from pfleak.estimation.particle_filter import systematic_parents, weighed
from pfleak.hydraulics.elements import KINDS, SITE_LENGTH
from pfleak.memory import require_memory
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.preparation.window import Alarm, Window

_REACHES_BETWEEN_SENSORS = 18
_GENERATIONS = 2  # weighting, resampling and fission per window
_MARGIN = 6.0  # in −2·log-likelihood: closer candidates cannot be separated yet
_FEWEST_SURVIVORS = 2
_FIRST_FISSION, _LAST_FISSION = 0.1, 0.02  # spread of the leak flow, as a share of it
_LANES_AT_ONCE = 4096  # some milliseconds of work, and a few megabytes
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


def usual_reaches(window: Window) -> int:
    """Into how many equal reaches the whole line is cut."""
    return math.ceil(_REACHES_BETWEEN_SENSORS * window.pipeline.length / np.ptp(window.span))


def candidates_in(window: Window, reaches: int) -> Floats:
    """The grid's nodes between the outermost sensors, and the middle of any leg that has none."""
    spacing, (low, high) = window.pipeline.length / reaches, window.span
    nodes = spacing * np.arange(np.floor(low / spacing + 1e-9) + 1, high / spacing - 1e-9)
    edges = np.unique(np.clip([low, *(e.position for e in window.steady.chain.elements), high], low, high))
    empty = (np.histogram(nodes, edges)[0] == 0) & (np.diff(edges) > SITE_LENGTH * (high - low))
    return np.union1d(nodes, (edges[1:] + edges[:-1])[empty] / 2)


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
        + 16.0 * min(lanes, max(_LANES_AT_ONCE, settings.particles)) * len(gains.variances),
        f"A bank of {len(positions)} candidates with {settings.particles} particles each",
        "Lower particles or reaches.",
    )
    bank = _Bank(line, gains, prior, known, alarm, positions, settings)
    elimination = eliminate_in_groups(
        bank.advance,
        max(_LANES_AT_ONCE // settings.particles, 1),
        len(positions),
        settings.windows,
        settings.elimination_share,
        _FEWEST_SURVIVORS,
        _MARGIN,
        settings.n_jobs,
    )
    return Search(positions, elimination, bank.best(elimination.survivors))


class _Bank:
    """Every candidate's filter. They share the state before the leak, the steps and the random numbers."""

    def __init__(
        self,
        line: LineFilter,
        gains: Gains,
        prior: Prior,
        known: Floats,
        alarm: Alarm,
        positions: Floats,
        settings: BankSettings,
    ) -> None:
        self.line, self.gains, self.prior, self.positions = line, gains, prior, positions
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
        self._travel = np.array([window.travel_to_sensor(position) for position in positions])
        self._costs = np.zeros(len(positions))
        # By candidate and particle. An ancestor is one of the first particles.
        self._lanes, self._states = (
            np.empty((len(positions), count, n)) for n in (len(known), self.state.size)
        )
        self._ancestors = np.tile(np.arange(count), (len(positions), 1))

    def advance(self, nodes: Ints, window: int) -> Floats:
        """Run some candidates' filters through a window, as one array, and return their costs so far."""
        if window == 0:  # on the worker's thread, like the rest of its work
            self._lanes[nodes], self._states[nodes] = self.line.model.encode(self._placed(nodes)), self.state
        kept: list[np.ndarray] = [self._lanes, self._states, self._ancestors]
        shape = len(nodes), len(self.particles)
        lanes, states, ancestors = (array[nodes].reshape(-1, *array.shape[2:]) for array in kept)
        for generation in range(window * _GENERATIONS, (window + 1) * _GENERATIONS):
            lanes.reshape(*shape, -1)[..., self._flow] *= self.fission[generation]
            innovations = self.line.advance(
                self.gains, lanes, states, *self.edges[generation : generation + 2]
            )
            weights, costs = weighed(np.vecdot(innovations, innovations).reshape(shape))
            parents = systematic_parents(weights, self.offsets[generation])
            lanes, states, ancestors = (array.take(parents, axis=0) for array in (lanes, states, ancestors))
            self._costs[nodes] += costs
        for array, moved in zip(kept, (lanes, states, ancestors), strict=True):
            array[nodes] = moved.reshape(*shape, *array.shape[2:])
        return self._costs[nodes]

    def best(self, nodes: Ints) -> Floats:
        """For each candidate, the first particle with the most descendants, at its final leak flow."""
        founders = [np.bincount(ancestors).argmax() for ancestors in self._ancestors[nodes]]
        hypotheses = self._placed(nodes)[np.arange(len(nodes)), founders]
        hypotheses[:, self._flow] = self._lanes[nodes, :, self._flow].mean(axis=1)
        return hypotheses

    def _placed(self, nodes: Ints) -> Floats:
        """The first particles at each of some candidates, with shape (candidate, particle, parameter)."""
        hypotheses = np.tile(self.particles, (len(nodes), 1, 1))
        leak = self.line.leaks_of(hypotheses)[..., -1]
        leak["position"] = self.positions[nodes, None]
        for moment in ("opens", "closes"):
            leak[moment] -= self._travel[nodes, None]
        return self.prior.clip(hypotheses)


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
