"""Non-linear least squares with a normal prior and bounds, by Levenberg–Marquardt."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, Ints
from pfleak.errors import SettingError
from pfleak.settings import require_count, require_number

# A model: for each row of parameters, a row of standardised misfits. Many rows are asked for at once.
Misfits = Callable[[Floats], Floats]

_DAMPINGS = (1e-6, 1e-3, 3e-2, 1.0, 30.0)
_HUGE = 1e30  # stands for the misfit of a run that diverged


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior within bounds, by parameter. `Prior.of` makes one."""

    mean: Floats
    spread: Floats
    low: Floats
    high: Floats
    nudge: Floats

    @classmethod
    def of(
        cls,
        mean: ArrayLike,
        spread: ArrayLike,
        *,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        nudge: ArrayLike | None = None,
    ) -> "Prior":
        """Each argument has a value per parameter, or one for all.

        Args:
            mean: The likeliest values before any data.
            spread: Their standard deviations. A wide one says little, and zero fixes the parameter.
            low: Bounds that the fit never goes below.
            high: And those that it never goes above.
            nudge: The steps for finite differences; by default a millionth of each parameter's size.
        """
        given = [mean, spread, low, high, 1.0 if nudge is None else nudge]
        try:
            table = np.array(np.broadcast_arrays(*map(np.atleast_1d, given)), float)
        except (TypeError, ValueError):
            table = np.zeros(0)
        if table.ndim != 2:
            raise SettingError("The prior's arguments do not match. Give each one number per parameter.")
        prior = cls(*table)
        if not (np.isfinite(table[:2]).all() and prior.spread.any() and prior.spread.min() >= 0):
            raise SettingError(
                f"mean={mean!r} and spread={spread!r} are no prior. Give finite numbers, with no spread "
                "below zero and at least one above."
            )
        if not np.all((prior.low <= prior.mean) & (prior.mean <= prior.high)):
            raise SettingError(f"mean={mean!r} is not between low={low!r} and high={high!r}. Move it there.")
        if not np.all(np.isfinite(prior.nudge) & (prior.nudge > 0)):
            raise SettingError(f"nudge={nudge!r} is out of range. Give steps above zero, or leave it out.")
        if nudge is None:
            size = np.where(prior.mean == 0, np.minimum(prior.spread, 1), np.abs(prior.mean))
            # A parameter far from zero, such as a timestamp, may vary on a much finer scale than its size.
            prior.nudge[:] = 1e-6 * np.minimum(size, 1e3 * prior.spread)
        return prior

    @cached_property
    def free(self) -> Ints:
        return np.flatnonzero(self.spread)

    def residuals(self, parameters: Floats) -> Floats:
        return (self.mean - parameters)[..., self.free] / self.spread[self.free]

    def clip(self, parameters: Floats) -> Floats:
        return np.minimum(np.maximum(parameters, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Fit:
    """Parameters at a minimum of the cost, which is −2·log-posterior up to a constant.

    `covariance` is that of the parameters that the prior leaves free. `residuals` are the `misfits` followed
    by the prior's; `jacobian` is their derivative, with a row per free column.
    """

    parameters: Floats
    residuals: Floats
    jacobian: Floats

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def misfits(self) -> Floats:
        return self.residuals[: -len(self.jacobian)]

    @property
    def diverged(self) -> bool:
        return bool(np.abs(self.residuals).max() >= _HUGE)

    def error(self, prior: Prior, column: int) -> float:
        """The standard error of a free column."""
        own = np.searchsorted(prior.free, column)
        return float(np.sqrt(self.covariance[own, own]))

    @cached_property
    def covariance(self) -> Floats:
        scale = np.linalg.norm(self.jacobian, axis=1)
        unit = self.jacobian / scale[:, None]
        return np.linalg.inv(unit @ unit.T + 1e-12 * np.eye(len(unit))) / np.outer(scale, scale)


def residuals_of(misfits: Misfits, prior: Prior, rows: Floats) -> Floats:
    """Each row's misfits and prior residuals. A run that diverged is huge, not NaN."""
    found = misfits(rows)
    if np.ndim(found) != 2 or len(found) != len(rows):
        raise SettingError(
            f"misfits returned shape {np.shape(found)} for parameters of shape {rows.shape}. "
            "Return a row of misfits for each row of parameters."
        )
    residuals = np.concatenate([found, prior.residuals(rows)], axis=1)
    return np.fmax(np.fmin(residuals, _HUGE, out=residuals), -_HUGE, out=residuals)


def least_squares(
    misfits: Misfits,
    prior: Prior,
    start: ArrayLike | None = None,
    *,
    iterations: int = 50,
    tolerance: float = 1e-6,
) -> Fit:
    """Find the nearest minimum of the squared misfits and the prior, by Levenberg–Marquardt.

    Args:
        misfits: Takes rows of parameters, and returns for each a row of errors over their noise.
        prior: What is believed beforehand, and the bounds.
        start: By default the prior's mean.
        iterations: The most steps to take.
        tolerance: Stop once a step takes less than this off the cost.

    >>> fit = least_squares(lambda rows: rows**2 - 4, Prior.of(mean=1, spread=100, low=0))
    >>> fit.parameters.round(3).tolist(), np.sqrt(fit.covariance).round(2).tolist()
    ([2.0], [[0.25]])
    """
    require_count("iterations", iterations)
    require_number("tolerance", tolerance, 0)
    start = np.array(prior.mean if start is None else start, float, ndmin=1)
    if start.shape != prior.mean.shape:
        raise SettingError(f"start has shape {start.shape}. Give one value per parameter: {len(prior.mean)}.")
    parameters = prior.clip(start)
    residuals, jacobian = linearised(misfits, prior, parameters)
    for iteration in range(iterations):
        if iteration:
            _, jacobian = linearised(misfits, prior, parameters, residuals)
        cost = residuals @ residuals
        trials = _trials(prior, parameters, residuals, jacobian, _DAMPINGS[:1])
        hoped = cost - np.sum((residuals + (trials[0] - parameters)[prior.free] @ jacobian) ** 2)
        outcomes = residuals_of(misfits, prior, trials)
        if cost - outcomes[0] @ outcomes[0] < 0.3 * abs(hoped) and abs(hoped) > tolerance:
            trials = np.vstack([trials, _trials(prior, parameters, residuals, jacobian, _DAMPINGS[1:])])
            outcomes = np.vstack([outcomes, residuals_of(misfits, prior, trials[1:])])
        costs = np.einsum("ij,ij->i", outcomes, outcomes)
        if costs.min() < cost:
            parameters, residuals = trials[costs.argmin()], outcomes[costs.argmin()]
        if costs.min() > cost - tolerance:
            break
    return Fit(parameters, residuals, jacobian)


def nudges_at(prior: Prior, parameters: Floats) -> Floats:
    """The step of each parameter for a difference: backwards where forwards would cross its bound."""
    return np.where(parameters + prior.nudge > prior.high, -prior.nudge, prior.nudge)


def linearised(
    misfits: Misfits, prior: Prior, parameters: Floats, residuals: Floats | None = None
) -> tuple[Floats, Floats]:
    """The residuals, unless they are known, and their Jacobian, from one call of the model."""
    nudges = nudges_at(prior, parameters)
    nudged = parameters + np.diag(nudges)[prior.free]
    rows = residuals_of(misfits, prior, np.vstack([nudged, parameters]) if residuals is None else nudged)
    residuals = rows[-1] if residuals is None else residuals
    return residuals, (rows[: len(nudged)] - residuals) / nudges[prior.free, None]


def _trials(
    prior: Prior, parameters: Floats, residuals: Floats, jacobian: Floats, dampings: tuple[float, ...]
) -> Floats:
    """A step for each damping. A column that would cross its bound stops there, and the rest adapt."""
    free = prior.free
    products = jacobian @ jacobian.T
    scale = np.sqrt(products.diagonal())
    normal, gradient = products / scale / scale[:, None], jacobian @ residuals / scale
    low, high = ((bound - parameters)[free] * scale for bound in (prior.low, prior.high))
    trials = np.array([parameters] * len(dampings))
    for trial, damping in zip(trials, dampings, strict=True):
        damped = normal + np.diag(damping * (1 + 30 * (scale * prior.spread[free]) ** -2.0))
        step, loose = -np.linalg.solve(damped, gradient), np.ones(len(free), bool)
        while (beyond := (step < low) | (step > high)).any():
            step, loose = np.clip(step, low, high), loose & ~beyond
            pull = gradient[loose] + damped[loose][:, ~loose] @ step[~loose]
            step[loose] = -np.linalg.solve(damped[loose][:, loose], pull)
        trial[free] += step / scale
    return prior.clip(trials)
