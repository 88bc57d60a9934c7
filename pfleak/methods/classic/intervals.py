"""From a fit along the line to a position and interval, or to the reason why there is none."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.pipeline.pipeline import Pipeline

_CANDIDATES = 4001
# Standard errors on each side of a 95% interval, with a little for their own uncertainty.
INTERVAL_ERRORS = 2.1
# The stated errors weigh as much as this many residuals when the two disagree.
_PRIOR_FREEDOM = 8
# An interval wider than this share of the line points nowhere.
_WIDEST_INTERVAL = 0.4
# A stub beyond the last sensor that is shorter than this share of the line may just join the interval.
_SHORT_STUB = 0.015


class Undetermined(Exception):
    """The leak is real, but the method cannot place it. The message says why."""


class Place(NamedTuple):
    """A position and its 95% interval, in metres from the inlet."""

    position: float
    low: float
    high: float


def candidates(pipeline: Pipeline) -> Floats:
    """The positions at which a fit is tried."""
    return np.linspace(0, pipeline.length, _CANDIDATES)


def is_poor(misfit: float, freedom: int) -> bool:
    """Whether a χ² is beyond what chance gives about once in a thousand times."""
    return misfit > freedom + 3.1 * np.sqrt(2 * freedom) + 5


def variance_scale(misfit: float, freedom: int) -> float:
    """By how much the residuals say that the stated variances are too small."""
    return max(1.0, misfit / max(freedom, 1))


def likely_place(positions: Floats, misfits: Floats, freedom: int) -> Place:
    """The median and central 95% of the likelihood of χ² `misfits`, with Student's tails."""
    excess = (misfits - misfits.min()) / variance_scale(misfits.min(), freedom)
    tails = freedom + _PRIOR_FREEDOM
    mass = np.cumsum((1 + excess / tails) ** (-(tails + 1) / 2))
    step = positions[1] - positions[0]
    position, low, high = np.interp([0.5, 0.025, 0.975], mass / mass[-1], positions + step / 2)
    return Place(position, low - step / 2, high + step / 2)


def within_reach(place: Place, first: float, last: float, pipeline: Pipeline) -> Place:
    """`place` on the line, when sensors at `first` and `last` can vouch for it.

    Every point beyond the outermost sensor looks the same, so an interval that reaches one runs to that end.
    """
    length, span = pipeline.length, pipeline.display_units.span
    low, high = (0.0 if place.low <= first else place.low), (length if place.high >= last else place.high)
    if high - low > _WIDEST_INTERVAL * length:
        raise Undetermined(f"the signals allow anywhere from {span(low, high)}")
    for stub, reached, beyond in ((first, low == 0, "before"), (length - last, high == length, "beyond")):
        if reached and stub > _SHORT_STUB * length:
            raise Undetermined(f"it lies near or {beyond} the last usable sensor, from {span(low, high)}")
    return Place(float(np.clip(place.position, low, high)), low, high)
