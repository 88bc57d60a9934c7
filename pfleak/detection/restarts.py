"""Leaks that open while the line is stopping, stopped or starting.

The step test is blind while the flow changes by most of itself. Once the line is steady again, its loss is
compared with what it last was at about that flow, or with none if it has stopped.
"""

import math
from typing import NamedTuple

import numpy as np

from pfleak.detection.balance import DOUBT, DOWN_VARIANCE, FLOW, GAIN_ERROR, LOSS, PACK, UP_VARIANCE
from pfleak.detection.history import NEVER, History
from pfleak.detection.steps import USUAL_WANDER

_FEWEST_ROWS = 32
_STEADY = 0.02  # of the flow: what may still be changing, or be in doubt in the line pack
_DRAINING = 0.3  # of the loss: the same on a stopped line, whose leak dwindles
_UPSET = 0.3  # of the flow: a smaller change is left to the step test
_MOST_LOOKS, _MOST_LEVELS = 40, 8


class Level(NamedTuple):
    """The balance over some steady rows, which end before `stop`."""

    first: int
    stop: int
    flow: float
    loss: float
    error: float


class Restart(NamedTuple):
    """A loss that is larger `after` an upset than `before` it, by more than `threshold` m³/s.

    If the line `has_stopped`, the loss before counts as none.
    """

    before: Level
    after: Level
    threshold: float
    has_stopped: bool = False


class Restarts:
    """Remembers the steady levels before each stir, and looks at the line once it is steady again.

    Attributes:
        due: The row of the next look.
        rows: How many make a level.
    """

    def __init__(self, history: History, settling: int, sigmas: float) -> None:
        self._history, self.rows, self._sigmas = history, max(settling, _FEWEST_ROWS), sigmas
        self._levels: list[Level] = []
        self.due, self._looks = NEVER, 0

    def stir(self, row: int, anchor: int) -> None:
        """Note a stir. Rows before `anchor` belong to an earlier state of the leaks."""
        stop = row - _FEWEST_ROWS // 2
        first = max(stop - self.rows, anchor, self._history.first)
        if stop - first >= _FEWEST_ROWS and (level := self.steady(first, stop)):
            others = [
                old
                for old in self._levels
                if abs(old.flow - level.flow) > _STEADY * abs(level.flow) + 4 * level.error
            ]
            self._levels = [*others[1 - _MOST_LEVELS :], level]
        self.due, self._looks = min(self.due, row + 2 * self.rows), _MOST_LOOKS

    def forget(self) -> None:
        """A leak has opened or closed, so the levels say nothing more."""
        self._levels = []

    def look(self, row: int) -> Restart | None:
        """What the rows up to `row` show."""
        self._looks -= 1
        now = self.steady(row + 1 - self.rows, row + 1)
        self.due = NEVER if now or self._looks <= 0 else row + self.rows // 2
        if now is None or not self._levels:
            return None
        if abs(now.flow) < _UPSET * max(abs(level.flow) for level in self._levels):
            # A stopped line may ring so long that its restart is no new stir.
            self.due, self._looks = row + self.rows, _MOST_LOOKS
            return self._draining(now)
        before = min(reversed(self._levels), key=lambda level: abs(level.flow - now.flow))
        between = self._history.series(FLOW, before.stop, now.first)
        upset = max(np.abs(between - now.flow).max(initial=0), abs(self._levels[-1].flow - now.flow))
        if upset <= _UPSET * abs(now.flow):
            return None
        threshold = USUAL_WANDER * abs(now.flow) + GAIN_ERROR * abs(now.flow - before.flow)
        threshold = math.hypot(threshold, self._sigmas * math.hypot(before.error, now.error))
        return Restart(before, now, threshold) if now.loss - before.loss > threshold else None

    def _draining(self, now: Level) -> Restart | None:
        """A stopped line whose pressure falls faster than cooling would make it, with nothing metered out."""
        before = max(reversed(self._levels), key=lambda level: abs(level.flow))
        packs = self._history.series(PACK, now.first, now.stop)
        loss = min(now.loss, float(packs[0] - packs[-1]) / len(packs))
        threshold = math.hypot(USUAL_WANDER * before.flow, self._sigmas * now.error)
        if loss <= threshold:
            return None
        return Restart(before._replace(loss=0.0), now._replace(loss=loss), threshold, has_stopped=True)

    def steady(self, first: int, stop: int) -> Level | None:
        """The level over some rows, if the line was steady in them."""
        series = self._history.series
        flows, losses, doubts = (series(name, first, stop) for name in (FLOW, LOSS, DOUBT))
        variance = series(UP_VARIANCE, first, stop) + series(DOWN_VARIANCE, first, stop)
        flow, error = float(flows.mean()), math.sqrt(variance.mean() / len(flows))
        halves = max(abs(each[: len(each) // 2].mean() - each.mean()) for each in (flows, losses))
        doubt = float(doubts[0] + doubts[-1]) / len(flows)
        if halves + doubt > max(_STEADY * abs(flow), _DRAINING * losses.mean() - abs(flow)) + 4 * error:
            return None
        return Level(first, stop, flow, float(losses.mean()), error + doubt / self._sigmas)
