"""Leaks that close while the line is moving, when the step test cannot see the fall."""

from pfleak.detection.balance import LOSS
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.detection.onsets import Ramp, fit_ramp
from pfleak.detection.restarts import Restarts
from pfleak.preparation.events import RUPTURE

_GONE = 0.3  # of the leaks' flow: the most that may be left, errors included
_OTHER_FLOW = 0.4  # at a flow so different, the meters' errors and the leaks' pressure are others too
_LEVELS_PER_LOOK = 2


class Closings:
    """While leaks are open, compares the steady loss with what it was before the first of them.

    Attributes:
        due: The row of the next look.
    """

    def __init__(self, history: History, levels: Restarts) -> None:
        self._history, self._levels = history, levels
        self._rows = min(_LEVELS_PER_LOOK * levels.rows, DEPTH // 4)
        self.due, self._last_open, self._loss, self._flow = NEVER, 0, 0.0, 0.0

    def expect(self, loss: float, flow: float, row: int) -> None:
        """Note that by `row` a leak had opened, on a line that had been losing `loss` of `flow`."""
        self._loss, self._flow, self._last_open, self.due = loss, abs(flow), row, row + 2 * self._rows

    def look(self, row: int, leak_flow: float) -> Ramp | None:
        """The fall, if the rows up to `row` show that leaks of `leak_flow` in all have gone."""
        # Low pressure may starve a rupture, so only a step may end one.
        if not 0 < leak_flow < RUPTURE * self._flow:
            self.due = NEVER
            return None
        self.due = row + self._rows
        now = self._levels.steady(row + 1 - self._rows, row + 1)
        if now is None or abs(abs(now.flow) - self._flow) > _OTHER_FLOW * self._flow:
            return None
        left = now.loss - self._loss
        if left + 2 * now.error > _GONE * leak_flow:
            self._last_open = now.first if left > (1 - _GONE) * leak_flow else self._last_open
            return None
        self.due, first = NEVER, max(self._last_open - self._rows // 2, row + 1 - DEPTH, self._history.first)
        return fit_ramp(self._history.series(LOSS, first, row + 1), first, -1.0)
