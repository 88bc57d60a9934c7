"""A fit under one set of variances, and the rounds in which those are learnt."""

from dataclasses import replace
from functools import partial

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.least_squares import Fit, Prior, least_squares
from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.methods.likelihood.variances import Variances, learnt, wander

_ITERATIONS, _LAST_ROUNDS = 10, 4
# Changes in −2·log-likelihood too small to go on for.
SEARCH_TOLERANCE, _TOLERANCE = 1.0, 0.3
_CLEARLY_WORSE = 10.0
_HOPELESS = 10.0  # times the misfit: no leak explains so much of what an operation did
_SETTLED = 0.1  # in standard errors
_DRIFTING_WINDOW, _QUICK_DRIFT = 1200, 6.0  # seconds in which an instrument may drift so many times more
_LIQUID_DRIFTS = (0.01, 0.1, 10.0)  # factors on the usual variance, among which the data choose


def fitted(
    line: LineFilter, prior: Prior, variances: Variances, starts: list[Floats], tolerance: float = _TOLERANCE
) -> Estimate:
    """The best of the fits from each start."""
    return each_fitted(line, prior, variances, starts, tolerance)[0]


def each_fitted(
    line: LineFilter, prior: Prior, variances: Variances, starts: list[Floats], tolerance: float
) -> list[Estimate]:
    """A fit from each start, best first."""
    gains = variances.gains(line, prior.clip(starts[0]))
    fits = [climbed(line, gains, prior, start, tolerance) for start in starts]
    return [Estimate(line, gains, prior, variances, fit) for fit in sorted(fits, key=lambda fit: fit.cost)]


def climbed(
    line: LineFilter, gains: Gains, prior: Prior, start: Floats, tolerance: float = _TOLERANCE
) -> Fit:
    """The peak of the likelihood above `start`."""
    return least_squares(
        partial(line.innovations, gains), prior, start, iterations=_ITERATIONS, tolerance=tolerance
    )


def refitted(estimate: Estimate, variances: Variances, tolerance: float = _TOLERANCE) -> Estimate:
    return fitted(estimate.line, estimate.prior, variances, [estimate.fit.parameters], tolerance)


def relearnt(estimate: Estimate) -> Variances:
    return learnt(estimate.variances, estimate.line, estimate.gains, estimate.fit.misfits)


def stillest(moving: Estimate) -> Estimate:
    """Moving elements can hide a wrong position, so still ones are preferred if they explain as much."""
    at_rest = replace(moving.variances, movement=0 * moving.variances.movement)
    line, prior, start = moving.line, moving.prior, moving.fit.parameters
    gains = at_rest.gains(line, start)
    if np.sum(line.innovations(gains, start) ** 2) < _HOPELESS * max(moving.fit.cost, len(gains.variances)):
        still = Estimate(line, gains, prior, at_rest, climbed(line, gains, prior, start, SEARCH_TOLERANCE))
        if still.cost < moving.cost:
            return still
    return moving._replace(variances=relearnt(moving))


def with_likeliest_drift(estimate: Estimate) -> Estimate:
    """Lets the data say how much of a changing liquid's effect is left, or how far the instruments drift."""
    line, variances = estimate.line, estimate.variances
    tried = partial(refitted, estimate, tolerance=SEARCH_TOLERANCE)
    if line.errors.liquid_walk.any():
        trials = [tried(replace(variances, liquid_drift=factor)) for factor in _LIQUID_DRIFTS]
        return min([estimate, *trials], key=lambda each: each.cost)
    if np.ptp(line.window.times) < _DRIFTING_WINDOW:
        return estimate
    quick = tried(replace(variances, sensor_drift=_QUICK_DRIFT))
    if quick.cost < estimate.cost + _CLEARLY_WORSE:
        return quick if quick.cost < estimate.cost else estimate
    slow = tried(replace(variances, sensor_drift=1 / _QUICK_DRIFT))
    return slow if slow.cost < estimate.cost else estimate


def settled(estimate: Estimate) -> Estimate:
    """Alternate between fitting and learning the variances, until positions and errors hold still.

    Ends that move unmodelled look like sensors that wander, and distrusting the sensors would hide the
    movement for good. So wander is allowed for only once, at the very end.
    """
    line, prior = estimate.line, estimate.prior

    def answer(fit: Fit) -> Floats:
        return np.reshape([(fit.parameters[at], fit.error(prior, at)) for at in line.places], (-1, 2))

    steady = False
    for remaining in reversed(range(_LAST_ROUNDS)):
        variances = relearnt(estimate)
        inflation = wander(estimate.variances, line, estimate.gains, estimate.fit.misfits)
        white = inflation.max() == 1
        if (white and (steady or estimate.variances.is_like(variances, line))) or not remaining:
            break
        before, estimate = answer(estimate.fit), refitted(estimate, variances)
        steady = bool(np.all(np.abs(answer(estimate.fit) - before) < _SETTLED * before[:, 1:]))
    return estimate if white else refitted(estimate, replace(variances, inflation=inflation))
