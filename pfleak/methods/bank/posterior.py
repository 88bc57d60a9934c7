"""The probability of a leak's position along the pipe, with everything else left free."""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.prior import Prior
from pfleak.methods.bank.refine import Fit, residuals_of

_POINTS = 13
_FIRST_REACH = 4.5  # standard errors on each side
# No line is uniform, surveyed or modelled better than this share of its length, whatever the noise.
_CHAINAGE_ERROR = 5e-4
_NEGLIGIBLE = 12.0  # a cost this far above the best holds no probability to speak of


@dataclass(frozen=True, eq=False)
class Posterior:
    """A density over increasing positions, with its peak at 1."""

    positions: Floats
    density: Floats

    @property
    def mean(self) -> float:
        return float(np.trapezoid(self.positions * self.density, self.positions) / self._mass[-1])

    @property
    def interval(self) -> tuple[float, float]:
        """The central 95%."""
        low, high = np.interp([0.025, 0.975], self._mass / self._mass[-1], self.positions)
        return float(low), float(high)

    @property
    def _mass(self) -> Floats:
        return np.append(0, np.cumsum(np.diff(self.positions) * (self.density[1:] + self.density[:-1]) / 2))


def position_posterior(model: Model, gains: Gains, prior: Prior, fit: Fit, column: int) -> Posterior:
    """Profile the cost along `column`. It has kinks at sensors, so a parabola would not do.

    The model is run at each position, with the other columns moved as the covariance expects; what
    they could still explain is then projected out.
    """
    free, covariance = prior.free, fit.covariance
    own = int(np.searchsorted(free, column))
    direction = np.zeros(len(fit.hypothesis))
    direction[free] = covariance[own] / covariance[own, own]
    others = np.linalg.qr(np.delete(fit.jacobian, own, axis=0).T)[0]
    best, low, high = fit.hypothesis[column], prior.low[column], prior.high[column]

    def costs_at(positions: Floats) -> Floats:
        hypotheses = prior.clip(fit.hypothesis + np.outer(positions - best, direction))
        residuals = residuals_of(model, gains, prior, hypotheses)
        residuals -= residuals @ others @ others.T
        # A straight path out of a curved valley overstates the cost, so the parabola caps it.
        parabola = fit.cost + (positions - best) ** 2 / covariance[own, own]
        return np.minimum(np.einsum("ij,ij->i", residuals, residuals), parabola)

    reach = _FIRST_REACH * np.sqrt(covariance[own, own])
    positions = np.linspace(max(best - reach, low), min(best + reach, high), _POINTS)
    costs = costs_at(positions)
    while True:
        reach *= 2.5
        wider = [
            np.linspace(positions[end], np.clip(best + side * reach, low, high), 5)[1:]
            for end, side, bound in ((0, -1, low), (-1, 1, high))
            if costs[end] < costs.min() + _NEGLIGIBLE and positions[end] != bound
        ]
        if not wider:
            break
        positions, costs = (
            np.concatenate([positions, *wider]),
            np.append(costs, costs_at(np.concatenate(wider))),
        )
        order = np.argsort(positions)
        positions, costs = positions[order], costs[order]

    fine = np.interp(
        np.linspace(0, len(positions) - 1, 20 * len(positions)), np.arange(len(positions)), positions
    )
    cost = _interpolated(positions, costs - costs.min(), fine)
    density = np.exp(-0.5 * (cost - cost.min()))
    return _blurred(Posterior(fine, density), _CHAINAGE_ERROR * (high - low), low, high)


def _blurred(posterior: Posterior, error: float, low: float, high: float) -> Posterior:
    """With a further normal error in the position."""
    if np.ptp(posterior.interval) > 40 * error:
        return posterior
    positions, density = posterior.positions, posterior.density
    wider = np.linspace(max(positions[0] - 4 * error, low), min(positions[-1] + 4 * error, high), 400)
    blurred = np.exp(-0.5 * ((wider[:, None] - positions) / error) ** 2) @ (density * np.gradient(positions))
    return Posterior(wider, blurred / blurred.max())


def _interpolated(positions: Floats, costs: Floats, fine: Floats) -> Floats:
    """Straight lines, bent by the lesser curvature at their two ends: exact for a parabola, safe at a kink."""
    slopes = np.diff(costs) / np.diff(positions)
    bends = np.pad(np.diff(slopes) / (positions[2:] - positions[:-2]), 1, "edge")
    bend = np.maximum(np.minimum(bends[1:], bends[:-1]), 0)
    cell = np.clip(np.searchsorted(positions, fine) - 1, 0, len(slopes) - 1)
    return np.interp(fine, positions, costs) + bend[cell] * (fine - positions[cell]) * (
        fine - positions[cell + 1]
    )
