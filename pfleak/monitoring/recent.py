"""The samples that a monitor takes, each once and in order, and those kept to restart one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfleak.archive.chunk_store import as_record, as_table
from pfleak.archive.clock import LOCAL, SECONDS, Clock, Zone, zone_of
from pfleak.archive.stream import merged
from pfleak.arrays import Floats, median
from pfleak.detection.history import DEPTH
from pfleak.detection.ticks import LONGEST_FILLED_GAP, OPENING_SAMPLES, choose_tick
from pfleak.methods.plain import jsonable
from pfleak.monitoring.notes import Notes
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import DAY, MICROSECONDS, ZONE_STEP
from pfleak.records.record import Record

# These bound the state's size.
_MOST_ROWS = 16 * DEPTH
_MOST_ONSETS = 4
# More rows than this after a leap show an outage or a slower rate, and no garbled times.
_MOST_LONE_ROWS = 3
_STEPS_JUDGED = 256
# Seconds by which one tag may trail the others: at first, and at most once a feed has shown that it does.
_USUAL_LAG, _LONGEST_LAG = 120.0, 900.0


class RecentSamples:
    """Keeps as many ticks as the detector looks back, as a row of microseconds and one for each sensor.

    Attributes:
        clock: Counts from the stream's first sample; None until that has come.
    """

    def __init__(self, pipeline: Pipeline, notes: Notes, saved: dict[str, Any]) -> None:
        self._pipeline, self._notes = pipeline, notes
        self.clock = Clock(**saved["clock"]) if saved.get("clock") else None
        self._taken, self._waiting = (
            np.array(saved.get(name, ()), float).reshape(1 + len(pipeline.sensors), -1)
            for name in ("taken", "waiting")
        )
        self._lag, self._behind = float(saved.get("lag", 0.0)), int(saved.get("behind", 0))
        self._shifts = {str(kind): float(shift) for kind, shift in saved.get("shifts", {}).items()}

    def saved(self) -> dict[str, Any]:
        rows = jsonable({"clock": self.clock, "taken": self._taken, "waiting": self._waiting})
        return dict(rows, lag=self._lag, behind=self._behind, shifts=self._shifts)

    @property
    def period(self) -> float:
        """The usual seconds between rows."""
        return median(np.diff(self._taken[0, -_STEPS_JUDGED:])) / MICROSECONDS

    def kept(self) -> Record | None:
        """The samples to replay."""
        return self._record(self._taken)

    def goes_back(self, record: Record) -> bool:
        """Whether the stream keeps on from before a leap. If so, the rows since the leap are dropped."""
        time, taken = self._table(record)[0], self._taken[0]
        row = int(taken.searchsorted(time[-1]))
        is_within = 0 < row < len(taken) and taken[row] - time[-1] > _LONGEST_LAG * MICROSECONDS
        self._behind = (self._behind + len(time)) * bool(is_within)
        if self._behind < OPENING_SAMPLES:
            return False
        self._notes.warn(
            f"The rows from {self._moment(taken[row])} on were ahead of their time, and were dropped."
        )
        self._taken, self._waiting, self._behind = self._taken[:, :row], self._waiting[:, :0], 0
        return True

    def take(self, record: Record, by_tag: bool) -> Record | None:
        """The samples that are new, in the stream's seconds. The last may have to wait for the next."""
        self._lag = max(self._lag, _USUAL_LAG * by_tag)
        table = self._without_old(self._table(record))
        if not table.size:
            return None
        if self._waiting.size:
            ahead = self._waiting[0] > table[0, -1] + max(self._longest_step(table), self._lag * MICROSECONDS)
            if ahead.any():
                moment = self._moment(self._waiting[0, -1])
                self._notes.warn(f"The row at {moment} is far ahead of those after it, and was dropped.")
            table = merged([self._waiting[:, ~ahead], table], [])
        return self._passed(table, self._complete(table[:, : table.shape[1] - self._unsure(table)]))

    def release(self) -> Record | None:
        """The samples that were waiting, unless they lie far beyond the rest."""
        steps = np.diff(
            self._waiting[0], prepend=self._taken[0, -1:] if self._taken.size else self._waiting[0, :1]
        )
        leaps = np.append(steps > self._longest_step(self._waiting), True)
        leaps[: -1 - _MOST_LONE_ROWS] = False
        return self._passed(self._waiting, int(leaps.argmax()))

    def forget(self, onsets: Sequence[float]) -> None:
        """Keep the latest samples, and as many around each onset, in seconds, of something that lasts."""
        if self.clock is None or self._taken.shape[1] <= DEPTH:
            return
        rows, kept = self._depth(), np.zeros(self._taken.shape[1], bool)
        kept[-rows:] = True
        for onset in onsets[:_MOST_ONSETS]:
            row = int(np.searchsorted(self._taken[0], self.clock.origin + onset * MICROSECONDS))
            kept[max(row - rows // 2, 0) : row + rows // 2] = True
        self._taken = self._taken[:, kept]

    def start(self, share: float = 1.0) -> float:
        """The second at which the last `share` of the latest samples begins."""
        if self.clock is None or not self._taken.size:
            return 0.0
        return self.clock.seconds(int(self._taken[0, -round(share * self._depth()) :][0]))

    def _passed(self, table: Floats, rows: int) -> Record | None:
        self._taken, self._waiting = np.hstack([self._taken, table[:, :rows]]), table[:, rows:]
        return self._record(table[:, :rows])

    def _table(self, record: Record) -> Floats:
        """On the stream's clock. Times of another kind are set to continue it."""
        table, kind = as_table(record), _kind(zone_of(record))
        self.clock = self.clock or Clock(int(table[0, 0]), zone_of(record))
        own = _kind(self.clock.zone)
        if kind != own and kind not in self._shifts:
            behind = np.append(self.clock.origin, self._taken[0, -1:])[-1] - table[0, 0]
            if SECONDS in (kind, own):
                self._shifts[kind] = behind + round(np.nan_to_num(self.period) * MICROSECONDS)
            else:
                self._shifts[kind] = (
                    round(behind / ZONE_STEP) * ZONE_STEP * (abs(behind) < DAY * MICROSECONDS)
                )
            self._notes.warn(
                f"{record.source}: it now has {kind} in place of {own}. They were taken to continue at "
                f"{self._moment(table[0, 0] + self._shifts[kind])}."
            )
        table[0] += self._shifts.get(kind, 0.0)
        return table

    def _complete(self, table: Floats) -> int:
        """How many rows no tag is still due in. One that trails by too much is not waited for."""
        if not (self._lag and table.size):
            return table.shape[1]
        time, *sensors = np.hstack([self._taken[:, -_STEPS_JUDGED * len(table) :], table])
        dues = []
        for heard in (time[np.isfinite(values)] for values in sensors):
            wait = median(np.diff(heard[-_STEPS_JUDGED:])) if len(heard) > 1 else 0.0
            dues.append(heard[-1] + wait if len(heard) else time[0])
        due = min((due for due in dues if due > time[-1] - self._lag * MICROSECONDS), default=np.inf)
        return int(table[0].searchsorted(due))

    def _moment(self, instant: float) -> str:
        """Microseconds as the stream writes them."""
        assert self.clock is not None
        return str(
            self.clock.timestamp(self.clock.seconds(int(instant))) or f"{instant / MICROSECONDS:.15g} s"
        )

    def _without_old(self, table: Floats) -> Floats:
        old = int(np.searchsorted(table[0], self._taken[0, -1], side="right")) if self._taken.size else 0
        if old:
            read = np.where(np.isfinite(self._taken[1:]), self._taken[0], -np.inf).max(axis=1)
            late = table[0, :old][
                (np.isfinite(table[1:, :old]) & (table[0, :old] > read[:, None])).any(axis=0)
            ]
            lag = 2 * (self._taken[0, -1] - late.min(initial=np.inf)) / MICROSECONDS
            self._lag = max(self._lag, min(lag, _LONGEST_LAG))
            self._notes.warn(
                f"Rows skipped for being no later than {self._moment(self._taken[0, -1])}, the last taken: "
                f"{old}. If the clock was set back, start afresh with another state file."
            )
        return table[:, old:]

    def _unsure(self, table: Floats) -> int:
        """How many last rows must wait. One garbled time in the future would make all later rows old."""
        steps = np.diff(table[0], prepend=self._taken[0, -1] if self._taken.size else table[0, 0])
        leaps = np.flatnonzero(steps[::-1][:_MOST_LONE_ROWS] > self._longest_step(table))
        lone = int(leaps.max(initial=-1)) + 1
        # Where a line holds one tag, the rest of the last instant may be still to come.
        return lone or int(np.isnan(table[1:, -1]).any())

    def _longest_step(self, table: Floats) -> float:
        """Microseconds between rows beyond which the detector sees an outage."""
        time = self._taken[0, -_STEPS_JUDGED:] if self._taken.shape[1] > 1 else table[0]
        steps = np.diff(time)
        return LONGEST_FILLED_GAP * float(np.quantile(steps, 0.9, method="lower")) if len(steps) else np.inf

    def _depth(self) -> int:
        """Rows in DEPTH ticks. A tick has several if sampling is fast, or the sensors' times differ."""
        time, *sensors = self._taken[:, -DEPTH:]
        steps = [np.diff(time[np.isfinite(values)]) / MICROSECONDS for values in sensors]
        periods = np.array([np.median(step) for step in steps if len(step)])
        if not len(periods):
            return DEPTH
        tick = choose_tick(periods, 0.0, self._pipeline.transit_time)
        spacing = np.minimum(np.diff(time) / MICROSECONDS, tick).mean()
        return min(DEPTH * round(tick / spacing), _MOST_ROWS)

    def _record(self, table: Floats) -> Record | None:
        return as_record(table, self.clock, self._pipeline) if self.clock and table.size else None


def _kind(zone: Zone) -> str:
    return str(zone) if zone in (SECONDS, LOCAL) else "timestamps with a zone"
