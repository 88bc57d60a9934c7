"""A leak's posterior as weighted particles, and the stretches of pipe that they fall in."""

from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats

COLUMNS = ("position", "leak_flow", "orifice_coefficient", "weight")
ParticleRows = tuple[tuple[float | None, ...], ...]

_TAIL = 0.025
_APART = 1.5  # times the width of the narrower side: a gap with next to no weight that parts two peaks
_EMPTY, _SLIGHT = 0.01, 0.02  # of the weight: what a gap may hold, and the least that a peak does


class Stretch(NamedTuple):
    """The central 95% of one peak, in metres from the inlet, and the probability of that peak."""

    low: float
    high: float
    probability: float


def particles_of(
    positions: Floats, flows: Floats, coefficients: Floats | None, weights: Floats
) -> ParticleRows:
    """In order along the line, with weights that sum to 1."""
    known = np.full(len(flows), np.nan) if coefficients is None else coefficients
    table = np.column_stack([positions, flows, known, weights / weights.sum()])[positions.argsort()]
    return tuple(map(tuple, np.where(np.isfinite(table), table, np.array(None)).tolist()))


def stretches_of(particles: ParticleRows) -> list[Stretch]:
    """The peaks, the likeliest first.

    >>> near = [(place, 1.0, None, 0.07) for place in range(100, 110)]
    >>> far = [(place, 1.0, None, 0.03) for place in range(500, 510)]
    >>> [(round(low), round(odds, 2)) for low, _, odds in stretches_of((*near, *far))]
    [(100, 0.7), (500, 0.3)]
    """
    table = np.array(particles, float)
    return sorted(_peaks(table[:, 0], table[:, -1]), key=lambda stretch: -stretch.probability)


def _peaks(positions: Floats, weights: Floats) -> list[Stretch]:
    mass = np.cumsum(weights) - weights / 2
    total = float(weights.sum())

    def quantiles(*masses: Floats | float) -> list[Any]:
        return [np.interp(each, mass, positions) for each in masses]

    cuts = mass[(mass > _SLIGHT) & (mass < total - _SLIGHT)]
    if len(cuts):
        before, after = quantiles(cuts - _EMPTY / 2, cuts + _EMPTY / 2)
        first, second, third, fourth = quantiles(
            cuts / 4, 3 * cuts / 4, (total + 3 * cuts) / 4, (3 * total + cuts) / 4
        )
        gaps = (after - before) / (
            np.minimum(second - first, fourth - third) + np.ptp(positions) / len(positions)
        )
        if gaps.max() > _APART:
            split = int(positions.searchsorted((before + after)[gaps.argmax()] / 2))
            return _peaks(positions[:split], weights[:split]) + _peaks(positions[split:], weights[split:])
    low, high = quantiles(_TAIL * total, (1 - _TAIL) * total)
    return [Stretch(float(low), float(high), total)]
