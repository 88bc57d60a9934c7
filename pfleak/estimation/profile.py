"""The probability of one parameter with all the others left free: its profile likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats, running_integral
from pfleak.estimation.least_squares import Fit, Misfits, Prior, least_squares, residuals_of

Z95 = 1.96  # standard errors on each side of a 95% interval
_POINTS = 13
_WIDE = 0.04  # a standard error above this share of the range
_REFITS = 4
_FIRST_REACH = 4.5  # standard errors on each side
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
        low, high = self.quantiles(np.array([0.025, 0.975]))
        return float(low), float(high)

    def quantiles(self, shares: Floats) -> Floats:
        return np.interp(shares, self._mass / self._mass[-1], self.positions)

    @property
    def error(self) -> float:
        """The standard error of a normal density with as wide an interval."""
        return float(np.ptp(self.interval)) / (2 * Z95)

    @cached_property
    def _mass(self) -> Floats:
        return running_integral(self.positions, self.density)


def profile_posterior(misfits: Misfits, prior: Prior, fit: Fit, column: int) -> Posterior:
    """Profile the cost along `column`. Unlike a parabola, it may have kinks and stop at the bounds."""
    best, low, high = fit.parameters[column], prior.low[column], prior.high[column]
    error = fit.error(prior, column)
    profile = _refitted_costs if error > _WIDE * (high - low) else _projected_costs
    reach = _FIRST_REACH * error
    positions = np.linspace(max(best - reach, low), min(best + reach, high), _POINTS)
    costs = profile(misfits, prior, fit, column, positions)
    while True:
        reach *= 2.5
        wider = [
            np.linspace(positions[end], np.clip(best + side * reach, low, high), 5)[1:]
            for end, side, bound in ((0, -1, low), (-1, 1, high))
            if costs[end] < costs.min() + _NEGLIGIBLE and positions[end] != bound
        ]
        if not wider:
            break
        costs = np.append(costs, profile(misfits, prior, fit, column, np.concatenate(wider)))
        positions, order = np.unique(np.concatenate([positions, *wider]), return_index=True)
        costs = costs[order]

    fine = np.interp(np.arange(0, len(positions) - 0.99, 0.05), np.arange(len(positions)), positions)
    cost = _interpolated(positions, costs - costs.min(), fine)
    return Posterior(fine, np.exp(-0.5 * (cost - cost.min())))


def _projected_costs(misfits: Misfits, prior: Prior, fit: Fit, column: int, positions: Floats) -> Floats:
    """Near the fit: move the other columns as the covariance expects, and project out their effect."""
    own, shifts = int(np.searchsorted(prior.free, column)), positions - fit.parameters[column]
    direction = np.zeros(len(fit.parameters))
    direction[prior.free] = fit.covariance[own] / fit.covariance[own, own]
    others = np.linalg.qr(np.delete(fit.jacobian, own, axis=0).T)[0]
    residuals = residuals_of(misfits, prior, prior.clip(fit.parameters + np.outer(shifts, direction)))
    residuals -= residuals @ others @ others.T
    # A straight path out of a curved valley overstates the cost, so the parabola caps it.
    return np.minimum(np.sum(residuals**2, axis=1), fit.cost + shifts**2 / fit.covariance[own, own])


def _refitted_costs(misfits: Misfits, prior: Prior, fit: Fit, column: int, positions: Floats) -> Floats:
    """Far from the fit nothing is linear: fit the other columns again, walking outwards on each side."""
    costs, best = np.zeros(len(positions)), fit.parameters[column]
    pinned = replace(prior, spread=np.where(np.arange(len(prior.spread)) == column, 0, prior.spread))
    outwards = np.argsort(np.abs(positions - best))
    for side in (positions[outwards] < best, positions[outwards] >= best):
        parameters = fit.parameters.copy()
        for index in outwards[side]:
            parameters[column] = positions[index]
            found = least_squares(misfits, pinned, parameters, iterations=_REFITS, tolerance=0.3)
            parameters, costs[index] = found.parameters.copy(), found.cost
    return costs


def mixed(posteriors: Sequence[Posterior], weights: Floats) -> Posterior:
    """The density when each of `posteriors` is the true one with odds in proportion to its weight."""
    if len(posteriors) == 1:
        return posteriors[0]
    positions = np.unique(np.concatenate([each.positions for each in posteriors]))
    densities = [
        np.interp(positions, each.positions, each.density / each._mass[-1], 0, 0) for each in posteriors
    ]
    density = weights @ np.array(densities)
    return Posterior(positions, density / density.max())


def blurred(posterior: Posterior, error: float, low: float, high: float, shift: float = 0.0) -> Posterior:
    """With a further normal error about `shift`, within the bounds."""
    if np.ptp(posterior.interval) > 40 * error:
        return posterior
    positions, density = np.clip(posterior.positions + shift, low, high), posterior.density
    wider = np.linspace(max(positions[0] - 4 * error, low), min(positions[-1] + 4 * error, high), 400)
    smooth = np.exp(-0.5 * ((wider[:, None] - positions) / error) ** 2) @ (
        density * np.gradient(posterior.positions)
    )
    return Posterior(wider, smooth / smooth.max())


def _interpolated(positions: Floats, costs: Floats, fine: Floats) -> Floats:
    """Chords bent by the lesser curvature at their two ends: exact for a parabola, safe at a kink."""
    slopes = np.diff(costs) / np.diff(positions)
    bends = np.pad(np.diff(slopes) / (positions[2:] - positions[:-2]), 1, "edge")
    bend = np.maximum(np.minimum(bends[1:], bends[:-1]), 0)
    cell = np.clip(np.searchsorted(positions, fine) - 1, 0, len(slopes) - 1)
    return np.interp(fine, positions, costs) + bend[cell] * (fine - positions[cell]) * (
        fine - positions[cell + 1]
    )
