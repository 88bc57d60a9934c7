"""The odds on a jump whose size, time and place are unknown, from its scores and informations."""

import math

import numpy as np

from pfleak.arrays import Floats
from pfleak.tracking.estimator import Jumps

OWN_EVIDENCE = 5  # the log Bayes factor of about three standard errors


def log_factors(
    scores: Floats, informations: Floats, tail: float, most: float = math.inf
) -> tuple[Floats, Floats]:
    """The log Bayes factor of a normal jump along independent axes, and the variance that suits it best.

    That variance is 1, or more at the price that the `tail` sets.
    """
    squares, powers = scores * scores, informations * informations
    widening = _total((squares - informations) * informations) / (_total(powers * informations) + 1e-300)
    widening = np.minimum(np.maximum(widening, 1), most**2)
    shrunk = 1 / (1 + widening[..., None] * informations)
    factors = (widening * _total(squares * shrunk) + _total(np.log(shrunk))) / 2
    return factors - tail / 2 * np.log(widening) if tail else factors, widening


def _total(terms: Floats) -> Floats:
    """Over the last axis, which NumPy sums slowly when it has one entry."""
    return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(axis=-1)


def summed(factors: Floats, priors: Floats, blur: Floats) -> tuple[float, float, tuple[np.intp, ...]]:
    """The log odds over all onsets and places, with the `blur` and without; and which is the likeliest."""
    # However common a jump, it needs evidence of its own.
    own = factors + np.minimum(priors, -OWN_EVIDENCE)
    logs = own + np.where(factors > OWN_EVIDENCE, blur, 0)
    best = np.unravel_index(logs.argmax(), logs.shape)
    total = logs[best] + np.log(np.exp(np.maximum(logs - logs[best], -50)).sum())
    return float(total), float(min(total - logs[best] + own[best], factors[best] - OWN_EVIDENCE)), best


def blurred(jumps: Jumps, axes: Floats) -> Jumps:
    """The same if each jump may come with another, of about each row of `axes`."""
    along = np.concatenate([axes @ jumps.information, (jumps.score @ axes.T)[..., None]], axis=2)
    precision = along[..., :-1] @ axes.T + np.eye(len(axes))
    taken = along.transpose(0, 2, 1) @ np.linalg.solve(precision, along)
    return jumps._replace(
        score=jumps.score - taken[:, :-1, -1],
        information=jumps.information - taken[:, :-1, :-1],
        blur=(taken[:, -1, -1] - np.linalg.slogdet(precision)[1]) / 2,
    )
