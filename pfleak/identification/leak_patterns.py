"""What lasting changes of level say: whether a leak explains them, and where it would be."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.steady import SteadyState
from pfleak.identification.steady_fit import SteadyFit
from pfleak.pipeline.pipeline import calibration_of
from pfleak.signals.traces import Probes

_PLACES = 39


class LeakPatterns(NamedTuple):
    """What a unit leak at each of some places does to the levels, and what the levels did.

    Both are in standard errors, and without what the ends, stations, branches or friction could explain.
    """

    patterns: Floats
    changes: Floats

    @classmethod
    def of(
        cls,
        steady: SteadyState,
        probes: Probes,
        places: Floats,
        changes: Floats,
        errors: Floats,
        *others: Floats,
    ) -> "LeakPatterns":
        """`others` are further changes, by probe, of which any amount may be present."""
        free = np.column_stack([steady.responses(probes), *others]) / errors[:, None]
        free /= np.linalg.norm(free, axis=0) + 1e-300
        rest = np.eye(len(errors)) - free @ np.linalg.pinv(free, rcond=1e-9)
        patterns = steady.leak_responses(probes, places) / errors
        seen = patterns @ rest
        seen[np.linalg.norm(seen, axis=1) < 1e-6 * np.linalg.norm(patterns, axis=1)] = 0
        return cls(seen, rest @ (changes / errors))

    @property
    def scores(self) -> Floats:
        """By place, the best leak's flow in standard errors."""
        return self.patterns @ self.changes / self._sizes

    @property
    def flows(self) -> Floats:
        """By place, the best leak's flow."""
        return self.scores / self._sizes

    @property
    def _sizes(self) -> Floats:
        return np.linalg.norm(self.patterns, axis=1) + 1e-300


def level_patterns(fit: SteadyFit, misfits: Floats, errors: Floats, *others: Floats) -> LeakPatterns:
    """The misfits of steady levels against leaks all along the line. Friction is free, unless calibrated."""
    steady, probes = fit.steady, fit.probes
    places = np.linspace(probes.positions.min(), probes.positions.max(), _PLACES + 2)[1:-1]
    friction = [] if calibration_of(fit.pipeline) else [probes.is_head * steady.loss(probes.positions)]
    return LeakPatterns.of(steady, probes, places, misfits, errors, *friction, *others)
