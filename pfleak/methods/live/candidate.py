"""One candidate of the live bank: a SIR filter for a leak within one cell of the line.

A particle is a whole hypothesis. Its weight is the likelihood with everything integrated out, to first
order about it: the leak's size and timing, its place within the cell, the line's parameters and the sensors'
delays. That needs only running sums, so no reading is visited twice.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pfleak.arrays import Floats
from pfleak.estimation.least_squares import nudges_at
from pfleak.estimation.particle_filter import ParticleFilter, Particles
from pfleak.methods.likelihood.timing import Allowance
from pfleak.methods.live.growing_filter import GrowingFilter

# How far first order holds: in the opening's logarithm, and in the flow as a share of it.
_OPENING_REACH, _FLOW_REACH = 0.7, 0.5
_LEAST_LEFT = 1e-4  # of a particle's misfit: to explain more is round-off, as when it has diverged
_RIDGE = 1e-12
_POINTS = 25


class Guess(NamedTuple):
    """What a candidate's likeliest particle has learnt.

    Attributes:
        hypothesis: That particle.
        step: From it to the best fit, in the free parameters.
        covariance: Of those.
        gain: What that step is expected to take off the cost.
        beyond: The part of that gain which lies outside the cell.
        error: The position's standard error.
        misfit: The sum of the squared innovations that it would leave.
    """

    hypothesis: Floats
    step: Floats
    covariance: Floats
    gain: float
    beyond: float
    error: float
    misfit: float


class Candidate:
    """A leak between `low` and `high`, with a particle for each of `hypotheses`.

    All start from `state` at step `first`. The slopes are taken at the first of them.

    Attributes:
        born: Counts the bank's candidates.
        beyond_reach: A gain that a new start did not realise, as when a parameter is at its bound.
    """

    guess: Guess

    def __init__(
        self,
        born: int,
        shared: GrowingFilter,
        low: float,
        high: float,
        hypotheses: Floats,
        state: Floats,
        first: int,
    ) -> None:
        self.low, self.high, self._shared, self._reached = low, high, shared, first
        self.born, self.beyond_reach = born, 0.0
        line, prior = shared.line, shared.prior
        free, leak, columns = prior.free, line.leaks_of(hypotheses[0])[0], line.model.columns["leaks"][0]
        self._place, self._opens = np.searchsorted(free, [columns["position"], columns["opens"]])
        nudges = nudges_at(prior, hypotheses[0])
        self._nudges = nudges[free]
        probes = np.vstack([hypotheses[0], hypotheses[0] + np.diag(nudges)[free]])
        self._probes, self._probe_states = line.model.encode(probes), np.tile(state, (len(probes), 1))

        # The leak's own parameters are believed near each particle, and the line's near their nominal values.
        spreads, pulled = prior.spread.copy(), np.ones(len(prior.spread))
        own = line.leaks_of(spreads)
        own["opens"], own["flow"] = line.period + np.exp(leak["log_opening"]) / 2, _FLOW_REACH * leak["flow"]
        own["log_opening"] = _OPENING_REACH
        line.leaks_of(pulled)[["position", "flow", "opens", "log_opening"]] = 0
        delays = [Allowance.of(line.window, usual=usual).spread for usual in (False, True)]
        self._spreads = np.array([np.append(spreads[free], each) for each in delays])
        size = self._spreads.shape[1]
        self._normal, sums = np.zeros((size, size)), np.zeros((len(hypotheses), size + 2))
        offsets = (pulled * (hypotheses - prior.mean))[:, free] / spreads[free]
        sums[:, 0], sums[:, 2 : 2 + len(free)] = np.vecdot(offsets, offsets), offsets / spreads[free]
        # The prior of those is flat, whatever the reach.
        self._flatness = -2 * float(np.log(own["opens"][0] * own["flow"][0]))
        states = np.tile(state, (len(hypotheses), 1))
        self._filter = ParticleFilter(
            (hypotheses, line.model.encode(hypotheses), states, sums), self._propagate
        )

    @property
    def cost(self) -> float:
        """−2·log of the evidence for a leak in this cell."""
        return self._filter.cost

    @property
    def positions(self) -> Floats:
        """Enough places to draw its weight across the cell."""
        return np.linspace(self.low, self.high, _POINTS)

    def advance(self, offset: float) -> None:
        """Weigh the particles by the readings that they have not seen, and resample them."""
        self._filter.step(self._shared.steps, offset)
        self.guess = self._guess()

    def _guess(self) -> Guess:
        hypotheses, _, _, sums = self._filter.particles
        costs, steps, covariances = self._fits(sums)
        timing, best = np.unravel_index(
            self._in_cell(hypotheses, costs, steps, covariances).argmin(), costs.shape
        )
        step, count = steps[timing, best], len(self._nudges)
        gain = float(-step @ sums[best, 2:])
        means, errors = self._positions(hypotheses, steps, covariances)
        mean, error = means[timing, best], float(errors[timing, 0])
        beyond = float((mean - np.clip(mean, self.low, self.high)) / error) ** 2
        covariance = covariances[timing, :count, :count]
        return Guess(hypotheses[best], step[:count], covariance, gain, beyond, error, sums[best, 0] - gain)

    def cost_at(self, positions: Floats) -> Floats:
        """−2·log of the evidence for a leak at each of `positions`, per metre."""
        hypotheses, _, _, sums = self._filter.particles
        costs, steps, covariances = self._fits(sums)
        means, errors = self._positions(hypotheses, steps, covariances)
        costs = costs + 2 * np.log(errors) - sums[:, 1]
        costs = costs[..., None] + ((positions - means[..., None]) / errors[..., None]) ** 2
        return self.cost - 2 * np.logaddexp.reduce(-0.5 * costs.reshape(-1, len(positions)))

    def _propagate(self, particles: Particles, _: int) -> Floats:
        """`sums` holds each particle's squared innovations, its cost so far, and its gradient."""
        hypotheses, lanes, states, sums = particles
        shared, first, self._reached = self._shared, self._reached, self._shared.steps
        innovations = shared.innovations(lanes, states, first)
        probed = shared.innovations(self._probes, self._probe_states, first)
        slopes = (probed[1:] - probed[0]) / self._nudges[:, None]
        # To one sensor, running late is much as if the leak had opened later.
        sensors = np.arange(len(self._normal) - len(slopes))[:, None] == shared.sensors(first)
        slopes = np.vstack([slopes, sensors * slopes[self._opens]])
        self._normal += slopes @ slopes.T
        sums[:, 0] += np.vecdot(innovations, innovations)
        sums[:, 2:] += innovations @ slopes.T
        costs = -2 * np.logaddexp(*(-0.5 * self._in_cell(hypotheses, *self._fits(sums))))
        added, sums[:, 1] = costs - sums[:, 1], costs
        return added

    def _fits(self, sums: Floats) -> tuple[Floats, Floats, Floats]:
        """Costs and steps by allowance for delays and by particle; covariances by allowance."""
        scales = self._spreads[:, None] * self._spreads[..., None]
        # The ridge keeps the slopes of a model that has diverged from drowning the prior in round-off.
        identity = np.eye(len(self._normal))
        information = identity + self._normal * scales * (1 + _RIDGE * identity)
        covariances = np.linalg.inv(information) * scales
        steps = -sums[:, 2:] @ covariances
        complexity = np.linalg.slogdet(information)[1][:, None] + self._flatness
        left = np.maximum(sums[:, 0] + np.vecdot(steps, sums[:, 2:]), _LEAST_LEFT * sums[:, 0])
        return left + complexity, steps, covariances

    def _positions(self, hypotheses: Floats, steps: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        means = hypotheses[:, self._shared.prior.free[self._place]] + steps[..., self._place]
        return means, np.sqrt(covariances[:, self._place, self._place, None])

    def _in_cell(self, hypotheses: Floats, costs: Floats, steps: Floats, covariances: Floats) -> Floats:
        """The costs, less the probability that falls outside the cell."""
        means, errors = self._positions(hypotheses, steps, covariances)
        away, half = np.abs(means - (self.low + self.high) / 2), (self.high - self.low) / 2
        near, far = log_ndtr((half - away) / errors), log_ndtr((-half - away) / errors)
        return costs - 2 * (near + np.log(-np.expm1(far - near) + 1e-300))
