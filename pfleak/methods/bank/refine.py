"""From the bank's survivors to a continuous position: a likelihood fit on the same model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.prior import Prior

_DAMPINGS = (1e-6, 1e-3, 3e-2, 1.0, 30.0)


@dataclass(frozen=True, eq=False)
class Fit:
    """A hypothesis at a minimum of the cost, which is −2·log-posterior up to a constant.

    `residuals` are the standardised innovations followed by the prior's; `jacobian` is their
    derivative, with a row per free column.
    """

    hypothesis: Floats
    residuals: Floats
    jacobian: Floats

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def innovations(self) -> Floats:
        return self.residuals[: -len(self.jacobian)]

    def error(self, prior: Prior, column: int) -> float:
        """The standard error of a free column."""
        own = np.searchsorted(prior.free, column)
        return float(np.sqrt(self.covariance[own, own]))

    @cached_property
    def covariance(self) -> Floats:
        scale = np.linalg.norm(self.jacobian, axis=1)
        unit = self.jacobian / scale[:, None]
        return np.linalg.inv(unit @ unit.T + 1e-12 * np.eye(len(unit))) / np.outer(scale, scale)


def residuals_of(model: Model, gains: Gains, prior: Prior, hypotheses: Floats) -> Floats:
    """Each hypothesis' standardised innovations and prior residuals. A run that diverged is huge, not NaN."""
    residuals = np.hstack([model.innovations(gains, hypotheses), prior.residuals(hypotheses)])
    return np.fmax(np.fmin(residuals, 1e30), -1e30)


def refine(
    model: Model, gains: Gains, prior: Prior, start: Floats, *, iterations: int, tolerance: float
) -> Fit:
    """Levenberg–Marquardt within the prior's bounds, until a step gains less than `tolerance`."""
    hypothesis = prior.clip(start)
    residuals = residuals_of(model, gains, prior, hypothesis[None])[0]
    for _ in range(iterations):
        jacobian = _jacobian(model, gains, prior, hypothesis, residuals)
        cost = residuals @ residuals
        trials = _trials(prior, hypothesis, residuals, jacobian, _DAMPINGS[:1])
        hoped = cost - np.sum((residuals + (trials[0] - hypothesis)[prior.free] @ jacobian) ** 2)
        outcomes = residuals_of(model, gains, prior, trials)
        if cost - outcomes[0] @ outcomes[0] < 0.3 * abs(hoped) and abs(hoped) > tolerance:
            trials = np.vstack([trials, _trials(prior, hypothesis, residuals, jacobian, _DAMPINGS[1:])])
            outcomes = np.vstack([outcomes, residuals_of(model, gains, prior, trials[1:])])
        costs = np.einsum("ij,ij->i", outcomes, outcomes)
        if costs.min() < cost:
            hypothesis, residuals = trials[costs.argmin()], outcomes[costs.argmin()]
        if costs.min() > cost - tolerance:
            break
    return Fit(hypothesis, residuals, jacobian)


def _jacobian(model: Model, gains: Gains, prior: Prior, hypothesis: Floats, residuals: Floats) -> Floats:
    free = prior.free
    nudges = np.where(hypothesis + prior.nudge > prior.high, -prior.nudge, prior.nudge)
    nudged = residuals_of(model, gains, prior, hypothesis + np.diag(nudges)[free])
    return (nudged - residuals) / nudges[free, None]


def _trials(
    prior: Prior, hypothesis: Floats, residuals: Floats, jacobian: Floats, dampings: tuple[float, ...]
) -> Floats:
    """A step for each damping. A column that would cross its bound stops there, and the rest adapt."""
    free = prior.free
    scale = np.linalg.norm(jacobian, axis=1)
    unit = jacobian / scale[:, None]
    normal, gradient = unit @ unit.T, unit @ residuals
    low, high = ((bound - hypothesis)[free] * scale for bound in (prior.low, prior.high))
    trials = np.tile(hypothesis, (len(dampings), 1))
    for trial, damping in zip(trials, dampings, strict=True):
        damped = normal + np.diag(damping * (1 + 30 * (scale * prior.spread[free]) ** -2.0))
        step, loose = np.zeros(len(free)), np.ones(len(free), bool)
        while loose.any():
            pull = gradient[loose] + damped[loose][:, ~loose] @ step[~loose]
            step[loose] = -np.linalg.solve(damped[loose][:, loose], pull)
            beyond = (step < low) | (step > high)
            if not beyond.any():
                break
            step, loose = np.clip(step, low, high), loose & ~beyond
        trial[free] += step / scale
    return prior.clip(trials)
