"""The SIR particle filter: propagate, weight, resample."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, Ints
from pfleak.errors import SettingError

Particles = tuple[np.ndarray, ...]


class Model(Protocol):
    """What a `ParticleFilter` asks of a model. A plain function will do."""

    def __call__(self, particles: Particles, data: Any, /) -> Floats:
        """Move `particles` through one step in place, and return each one's −2·log-likelihood of `data`."""


def systematic_resample(weights: Floats, random: np.random.Generator | float) -> Ints:
    """The parent of each new particle, from evenly spaced pointers into the cumulative `weights`.

    `random` places the first pointer. It is a generator, or a uniform draw in [0, 1) that was made earlier.

    >>> systematic_resample(np.array([0.5, 0.0, 0.25, 0.25]), 0.5).tolist()
    [0, 0, 2, 3]
    """
    offset = random.random() if isinstance(random, np.random.Generator) else random
    if not (isinstance(offset, float) and 0 <= offset < 1):
        raise SettingError(
            f"random={random!r} is no source of chance. Give np.random.default_rng(seed), or a float "
            "drawn from [0, 1)."
        )
    weights = np.asarray(weights)
    if not (weights.size and 0 < weights.sum() < np.inf and weights.min() >= 0):
        raise SettingError("weights must be finite, not negative, and not all zero. Give no logarithms.")
    return systematic_parents(weights.ravel(), offset)


def systematic_parents(weights: Floats, offset: float) -> Ints:
    """The same for each row of `weights`, unchecked. The parents are indices into all the rows together."""
    totals, count = weights.cumsum(axis=-1), weights.shape[-1]
    reached = np.ceil(count * (totals / totals[..., -1:]) - offset).astype(np.int64)
    reached[..., -1] = count
    reached[..., 1:] -= reached[..., :-1].copy()
    return np.arange(weights.size).repeat(reached.ravel())


def weighed(costs: Floats) -> tuple[Floats, Floats]:
    """For each row of particles' −2·log-likelihoods: their weights, and the row's own −2·log-likelihood."""
    costs = np.where(np.abs(costs) < 1e300, costs, 1e300)
    least = costs.min(axis=-1, keepdims=True)
    weights = np.exp(0.5 * (least - costs))
    total = weights.sum(axis=-1, keepdims=True)
    return weights / total, (least - 2 * np.log(total / costs.shape[-1]))[..., 0]


class ParticleFilter:
    """A SIR filter on any `Model`. It has no generator of its own, so filters can share random numbers.

    Args:
        particles: A tuple of arrays with a row per particle, which are copied, and resampled together.
        model: `model(particles, data)` moves them through one step in place, and returns each one's
            −2·log-likelihood of `data`. One that is not finite rules its particle out.
        resample: `resample(weights, random)` returns the index of each new particle's parent. The weights
            sum to 1, and `random` is what `step` was given.

    Attributes:
        particles: After the last resampling, so all have the same weight.
        cost: −2·log-likelihood of all the data so far.

    A level that walks at random, read with a noise of 0.5:

    >>> random = np.random.default_rng(0)
    >>> def walk(particles, reading):
    ...     (level,) = particles
    ...     level += random.normal(0, 1, len(level))
    ...     return ((reading - level) / 0.5) ** 2
    >>> tracker = ParticleFilter((np.zeros(5000),), walk)
    >>> for reading in (1.0, 2.0, 3.0):
    ...     tracker.step(reading, random)
    >>> print(tracker.particles[0].mean().round(1))
    2.8
    """

    def __init__(
        self,
        particles: Particles,
        model: Model,
        resample: Callable[[Floats, Any], ArrayLike] = systematic_resample,
    ) -> None:
        if not isinstance(particles, tuple):
            raise SettingError("particles must be a tuple of arrays. For one array, write (array,).")
        self.particles, self.cost = tuple(np.array(array, order="C") for array in particles), 0.0
        rows = {len(array) if array.ndim else 0 for array in self.particles}
        if len(rows) != 1 or 0 in rows:
            raise SettingError(
                f"particles have the shapes {[array.shape for array in self.particles]}. "
                "Give every array one row per particle, and at least one."
            )
        self._model, self._resample = model, resample

    def step(self, data: Any, random: np.random.Generator | float) -> None:
        """Propagate, weight and resample once. `data` goes to the model, and `random` to the resampler."""
        count, costs = len(self.particles[0]), self._model(self.particles, data)
        if np.shape(costs) != (count,):
            found = "nothing" if costs is None else f"shape {np.shape(costs)}"
            raise SettingError(
                f"The model returned {found}. Return one cost per particle, summed over the sensors: "
                f"shape ({count},)."
            )
        weights, cost = weighed(costs)
        parents = np.asarray(self._resample(weights, random))
        if self._resample is not systematic_resample:
            _require_parents(parents, count)
        self.cost += float(cost)
        self.particles = tuple(array.take(parents, axis=0) for array in self.particles)


def _require_parents(parents: np.ndarray, count: int) -> None:
    if parents.shape != (count,) or parents.dtype.kind not in "iu":
        found = f"{parents.dtype} of shape {parents.shape}"
    elif parents.min() < 0 or parents.max() >= count:
        found = f"indices from {parents.min()} to {parents.max()}"
    else:
        return
    raise SettingError(
        f"The resampler returned {found}. Return the index of each new particle's parent: "
        f"{count} integers from 0 to {count - 1}."
    )
