"""A cavity holds volume that no gauge shows. It looks like a gain as it opens, and a leak as it fills."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.balance import FLOW, LOSS
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.detection.layout import Layout
from pfleak.detection.steps import USUAL_WANDER
from pfleak.hydraulics.steady import stations_passed
from pfleak.preparation.slack import is_slack

_PLACES = 64
_CALM_ROWS = 64
_BLOCKS, _STRAIGHT = 12, 0.3  # means of the loss, which may bend by this share of a step
_VOLUME_ERROR = 0.3  # of the cavity at its largest


class Overdraft(NamedTuple):
    """A `loss` that has gone on beyond what refilling explains, from about the row `onset`."""

    onset: int
    loss: float
    throughput: float


class _Account(NamedTuple):
    """The volume lost since the row at which the line ran slack, by row; and the flow before that."""

    opened: int
    volumes: Floats
    throughput: float

    @property
    def is_refilling(self) -> bool:
        return bool(self.volumes[-1] < -_VOLUME_ERROR * self.volumes.min())


class Cavities:
    """Excuses a rise in the loss that may be a cavity filling, and then checks that it ends.

    Attributes:
        due: The row of the next look.
    """

    def __init__(self, layout: Layout, history: History, rows: int) -> None:
        self._layout, self._history, self._rows = layout, history, rows
        self.due, self._start = NEVER, 0
        self._places = np.union1d(layout.positions, np.linspace(0, layout.pipeline.length, _PLACES))

    def excuse_step(self, start: int, row: int, size: float) -> bool:
        """As `excuse`, unless the loss ran straight until this step: cavities slosh, and make no steps."""
        losses = self._history.series(LOSS, start - 3 * self._rows, start)
        if len(losses) == 3 * self._rows:
            means = np.array([block.mean() for block in np.array_split(losses, _BLOCKS)])
            if np.abs(np.diff(means, 2)).max() < _STRAIGHT * size:
                return False
        return self.excuse(start, row)

    def excuse(self, start: int, row: int) -> bool:
        """Whether the line ran slack before `start`, and up to `row` has lost no more than it gained."""
        account = self._account(start, row)
        if account is None or not account.is_refilling:
            return False
        self.due, self._start = row + self._rows, start
        return True

    def ran_slack(self, row: int) -> bool:
        """Whether the line, which was full, has lately run slack. Its loss then sloshes."""
        return self._account(row, row) is not None

    def look(self, row: int) -> Overdraft | None:
        """The leak, if what was excused has outlasted the cavity."""
        account, rows = self._account(self._start, row), 2 * self._rows
        self.due = row + self._rows if account else NEVER
        if account is None or account.is_refilling or len(account.volumes) <= rows:
            return None
        loss = float(account.volumes[-1] - account.volumes[-1 - rows]) / rows
        if loss <= USUAL_WANDER * account.throughput:
            return None
        self.due = NEVER
        return Overdraft(account.opened + int(account.volumes.argmin()), loss, account.throughput)

    def _account(self, start: int, row: int) -> _Account | None:
        """None if the line was never slack before `start`; or always, when steps are the only sign."""
        layout, history = self._layout, self._history
        gauges, first = np.flatnonzero(layout.is_head), max(row - DEPTH // 2, history.first)
        if len(gauges) < 2 or start <= first:
            return None
        heads, ground = history.values(first, start)[:, gauges], layout.pipeline.elevation(self._places)
        if not is_slack(layout.pipeline, self._places[ground.argmax()], np.fmin.reduce(heads, axis=None)):
            return None
        # The grade line is taken as straight between gauges, unless a station stands there.
        positions = layout.positions[gauges]
        places = self._places
        shares = np.array([np.interp(places, positions, own) for own in np.eye(len(gauges))])
        legs = stations_passed(layout.chain, positions)
        plain = np.isclose(legs @ shares, stations_passed(layout.chain, places))
        plain &= (places >= positions[0]) & (places <= positions[-1])
        heads = heads @ shares[:, plain]
        opened = int(is_slack(layout.pipeline, places[plain], heads).any(axis=1).argmax())
        if opened < _CALM_ROWS:
            return None
        losses, flows = history.series(LOSS, first, row + 1), history.series(FLOW, first, first + opened)
        volumes = np.cumsum(losses[opened:] - np.median(losses[:opened]))
        return _Account(first + opened, volumes, float(np.median(np.abs(flows))))
