"""The volume that an open leak has lost so far: its size, times the pressure that drove it in each epoch."""

import math
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.profile import Z95
from pfleak.tracking import kernels
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.model import PACK_ERROR

LATE = 0.25  # of the time that an alarm took: how well an onset or a closing is timed without a fit
_HEAD_ERROR = 0.5  # m: what a gauge's zero and the survey of the elevation may be out by
_LAW_ERROR = 0.15  # of a change in its flow: so few nodes place a hole's pressure only roughly


class Spill:
    """Sums up the epochs from `since` on, for a hole that has `shares` of the nodes.

    Args:
        onset: When it opened, s.
        delay: From then until its alarm.
        is_slow: Whether it grows, so that its size now says little of its past.
    """

    def __init__(
        self, estimator: Estimator, since: int, shares: Floats, onset: float, delay: float, is_slow: bool
    ) -> None:
        self._estimator, self._next, self._shares, self._until = estimator, since, shares, onset
        self._timing, self._is_slow = LATE * delay + estimator.model.epoch / 2, is_slow
        self._first = self._drive = float(estimator.figure(kernels.TRACKED_DRIVE, since))
        # Seconds times the drive: in all, in doubt each way, and by its change. Then the filter's loss.
        self._sums = np.zeros(5)

    def add(self, stop: int, others: float) -> None:
        """Take in the epochs before `stop`, in which `others` was the size of all the other holes."""
        estimator, model = self._estimator, self._estimator.model
        if not len(numbers := np.arange(max(self._next, estimator.oldest), stop)):
            return
        times, means = np.maximum(estimator.epochs(numbers)["time"], self._until), estimator.means(numbers)
        drives = estimator.figure(kernels.TRACKED_DRIVE, numbers)
        # The filter leaves a hole a metre of head at least, or it could never see that hole again.
        heads = (means[:, : model.at.flow] - model.elevations) @ self._shares
        heads = heads if model.pulls.any() else np.full(len(times), np.inf)
        least, left, most = drives * np.sqrt(np.clip(heads + _HEAD_ERROR * np.array([[-1], [0], [1]]), 0, 1))
        losses = means[:, model.at.loss : model.at.growth].sum(axis=1) - others * drives
        terms = [left, left - least, most - left, left * np.abs(drives / self._first - 1), losses]
        self._sums += np.array(terms) @ np.diff(times, prepend=self._until)
        self._drive, self._next, self._until = float(terms[0][-1]), stop, float(times[-1])

    def fields(self, size: float, share: float, end: float | None = None) -> dict[str, Any]:
        """An event's volume and its interval, if the hole's `size` is known to a `share` of itself."""
        driven, less, more, changed, lost = self._sums.tolist()
        whole = size * max(driven - (0.0 if end is None else (self._until - end) * self._drive), 0.0)
        volume = min(max(lost, whole / 2), whole) if self._is_slow else whole
        timing = self._timing * math.hypot(self._first, self._drive * (end is not None))
        error = Z95 * math.hypot(
            math.hypot(share, PACK_ERROR) * volume, size * timing, _LAW_ERROR * size * changed
        )
        low = min(volume - error - size * less, max(lost, whole / 2))
        interval = float(max(low, 0.0)), float(whole + error + size * more)
        return {"volume": float(volume), "volume_interval": interval}
