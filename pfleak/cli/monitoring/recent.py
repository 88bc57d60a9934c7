"""The samples that a monitor takes, each once and in order, and those kept to restart one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pfleak.archive.chunk_store import as_record, as_table
from pfleak.archive.clock import LOCAL, SECONDS, Clock, Zone, zone_of
from pfleak.archive.stream import merged
from pfleak.arrays import Floats
from pfleak.cli.monitoring.notes import Notes
from pfleak.detection.history import DEPTH
from pfleak.detection.ticks import LONGEST_FILLED_GAP, choose_tick
from pfleak.errors import RecordError
from pfleak.methods.plain import jsonable
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import MICROSECONDS
from pfleak.records.record import Record

# These bound the state's size.
_MOST_ROWS = 16 * DEPTH
_MOST_ONSETS = 4
# More rows than this after a leap show an outage or a slower rate, and no garbled times.
_MOST_LONE_ROWS = 3
_STEPS_JUDGED = 256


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

    def saved(self) -> dict[str, Any]:
        return dict(jsonable({"clock": self.clock, "taken": self._taken, "waiting": self._waiting}))

    def kept(self) -> Record | None:
        """The samples to replay."""
        return self._record(self._taken)

    def take(self, record: Record) -> Record | None:
        """The samples that are new, in the stream's seconds. The last may have to wait for the next."""
        table = as_table(record)
        self.clock = self.clock or Clock(int(table[0, 0]), zone_of(record))
        if (kind := _kind(zone_of(record))) != _kind(self.clock.zone):
            raise RecordError(
                f"{record.source}: it has {kind}, but the samples before it had {_kind(self.clock.zone)}. "
                "Read it with the same options, or start afresh with another state file."
            )
        table = self._without_old(table)
        if not table.size:
            return None
        if self._waiting.size:
            ahead = self._waiting[0] > table[0, -1] + self._longest_step(table)
            if ahead.any():
                moment = self._moment(self._waiting[0, -1])
                self._notes.warn(f"The row at {moment} is far ahead of those after it, and was dropped.")
            table = merged([self._waiting[:, ~ahead], table], [])
        ready = table.shape[1] - self._unsure(table)
        self._taken, self._waiting = np.hstack([self._taken, table[:, :ready]]), table[:, ready:]
        return self._record(table[:, :ready])

    def finish(self) -> Record | None:
        """The samples that were waiting, unless they lie far beyond the rest."""
        latest = self._taken[0, -1] if self._taken.size else np.inf
        return self._record(self._waiting[:, self._waiting[0] <= latest + self._longest_step(self._waiting)])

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

    def _moment(self, instant: float) -> str:
        """Microseconds as the stream writes them."""
        assert self.clock is not None
        return str(
            self.clock.timestamp(self.clock.seconds(int(instant))) or f"{instant / MICROSECONDS:.15g} s"
        )

    def _without_old(self, table: Floats) -> Floats:
        old = int(np.searchsorted(table[0], self._taken[0, -1], side="right")) if self._taken.size else 0
        if old:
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
