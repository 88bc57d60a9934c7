"""The smallest leak that the filter would have found, and when that was no leak worth the name."""

import math
from statistics import NormalDist

import numpy as np

from pfleak.arrays import Floats
from pfleak.events import RUPTURE
from pfleak.records.dates import YEAR
from pfleak.tracking import kernels
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import LINEARITY

_MOSTLY = NormalDist().inv_cdf(0.9)  # standard errors more, with which it is found nine times in ten
_LEAST = 0.7 * LINEARITY  # of the flow: less is left to the meters, however quiet


def alarm_sigmas(false_alarms_per_year: float, period: float) -> float:
    """The standard errors that noise passes so often, if it has a new chance each `period` seconds.

    >>> round(alarm_sigmas(0.1, 10), 1)
    5.4
    """
    return -NormalDist().inv_cdf(min(false_alarms_per_year * period / YEAR, 0.5))


def smallest_leak(sigmas: float, information: Floats, flow: Floats) -> Floats:
    """The lasting leak that is found nine times in ten, given the `information` of the keenest trial leak."""
    return np.maximum((sigmas + _MOSTLY) / np.sqrt(information), _LEAST * np.abs(flow))


class Sensitivity:
    """Sums up what the filter's trial leaks tell of its own uncertainty.

    Attributes:
        blind: From when until when even a rupture would not have shown, s.
    """

    def __init__(self, layout: Layout, estimator: Estimator, false_alarms_per_year: float) -> None:
        self._layout, self._estimator = layout, estimator
        self.sigmas = alarm_sigmas(false_alarms_per_year, estimator.model.epoch)
        self._logs, self._count = 0.0, 0.0
        self.blind: list[tuple[float, float]] = []

    @property
    def smallest_leak(self) -> float | None:
        """Its usual size over the time in which the line was watched, m³/s."""
        return math.exp(self._logs / self._count) if self._count else None

    def note(self, first: int) -> None:
        """Take in the epochs from `first` on."""
        layout, estimator, life = self._layout, self._estimator, 2 * kernels.CHECKPOINT
        if first // kernels.CHECKPOINT == estimator.next // kernels.CHECKPOINT:
            return
        checked = np.arange(first + ~first % kernels.CHECKPOINT, estimator.next, kernels.CHECKPOINT)
        information = estimator.figure(kernels.BRIEF_SENSITIVITY, checked)
        checked, information = checked[~np.isinf(information)], information[~np.isinf(information)]
        if not len(checked):
            return
        alive = estimator.readings(checked)["alive"] > 0
        has_balance = estimator.is_closed(alive) & (estimator.figure(kernels.TRACKED_VOID, checked) == 0)
        is_timed = ~has_balance & (alive[:, layout.is_head].sum(axis=1) > 1)
        is_keen = information > (self.sigmas / (RUPTURE * layout.usual_flow)) ** 2
        keen = checked[is_keen & ~(is_timed & (alive.sum(axis=1) < 3))]
        keenest, flows = (
            estimator.figure(kernels.SENSITIVITY, keen),
            estimator.means(keen)[:, estimator.at.flow],
        )
        weights = np.minimum(keen / life, 8) ** 2  # It is still learning at first.
        for weight, log in zip(
            weights.tolist(), np.log(smallest_leak(self.sigmas, keenest, flows)).tolist(), strict=True
        ):
            self._logs, self._count = self._logs + weight * log, self._count + weight
        for last in checked[~is_keen & ~is_timed].tolist():
            start, end = estimator.epochs(np.array([last + 1 - life, last]))["time"].tolist()
            if self.blind and self.blind[-1][1] >= start:
                start = self.blind.pop()[0]
            self.blind.append((start, end))
