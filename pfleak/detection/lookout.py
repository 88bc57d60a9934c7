"""A monitor's "unwatched" events: when it could not have seen a leak, told as that begins."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, held
from pfleak.detection.health import DROPOUT, Conditions
from pfleak.detection.ticks import LONGEST_FILLED_GAP, LONGEST_STILLNESS, OPENING_SAMPLES
from pfleak.events import Event, Log
from pfleak.tracking.layout import Layout

_STILL_OPENING = 8 * OPENING_SAMPLES  # rows; a live line moves some digit within so many


class Lookout:
    """Keeps one event open for as long as any cause of blindness lasts.

    The detector knows of a failed sensor. It does not run on blank rows, and cannot tell a sensor that has
    never moved from a quiet one, so those are seen here.

    Attributes:
        longest_leap: Seconds between two rows that are no more than the detector's dropout.
    """

    def __init__(self, layout: Layout, log: Log) -> None:
        self._layout, self._log, self.longest_leap = layout, log, np.inf
        self._causes: set[str] = set()
        self._event: Event | None = None
        self._levels = np.full(len(layout.columns), np.nan)
        self._read_at, self._moved_at, self._ended = 0.0, -np.inf, 0.0
        self._rows, self._readings, self._wait = 0, 0, 0.0

    def parts(self, time: Floats, values: Floats) -> Iterator[slice]:
        """The rows, cut where they turn blank or still. Each part is judged before the next is asked for,
        so that events are numbered alike however the stream is cut.
        """
        if not len(time):
            return
        table = np.vstack([self._levels, self._layout.heads_and_flows(values)])
        levels = np.array([held(column) for column in table.T])
        reads, moves = np.isfinite(table[1:]).any(axis=1), (np.abs(np.diff(levels)) > 0).any(axis=0)
        read_at, moved_at = _latest(self._read_at, time, reads), _latest(self._moved_at, time, moves)
        rows, readings = self._rows + np.arange(len(time)), self._readings + np.cumsum(reads) - reads
        waits = time - read_at[:-1]
        learnt = np.where(reads & (readings > 0) & (readings < OPENING_SAMPLES), waits, 0.0)
        usual = np.maximum.accumulate(np.append(self._wait, learnt))
        limit = LONGEST_FILLED_GAP * usual[:-1]
        late = np.where(limit > 0, waits > limit, ~reads & (rows >= OPENING_SAMPLES))
        late &= ~reads | (waits > self.longest_leap)
        has_moved, stillness = np.isfinite(moved_at[1:]), time - moved_at[1:].clip(0)
        still = np.where(
            has_moved, stillness > np.maximum(LONGEST_STILLNESS, limit), readings > _STILL_OPENING
        )
        state = np.array([late & ~reads, still])
        before = np.c_[[["blank" in self._causes], ["still" in self._causes]], state[:, :-1]]
        turns = np.flatnonzero(
            (state != before).any(axis=0) | (late & reads) | (reads & (rows == rows[reads.argmax()]))
        )
        for first, stop in pairwise([0, *turns.tolist(), len(time)]):
            if first in turns and stop > first:
                now = float(time[first])
                if late[first]:
                    self.begin("blank", "the sensors sent no readings", float(read_at[first]), now)
                if still[first]:
                    self.begin("still", "no reading changed", now - float(stillness[first]), now)
                self.end({"blank", "silence"} if reads[first] else set(), now)
                self.end(set() if still[first] else {"still"}, now)
            yield slice(first, stop)
        self._levels, self._read_at, self._moved_at = levels[:, -1], read_at[-1], moved_at[-1]
        self._rows, self._readings, self._wait = rows[-1] + 1, readings[-1] + reads[-1], usual[-1]

    def silence(self, reason: str, seconds: float) -> None:
        """No row has come for so long. The next reading ends that."""
        self.begin("silence", reason, float(self._read_at), float(self._read_at + seconds))

    def sensors(self, states: Conditions, onset: float, time: float, now: float) -> None:
        """The sensors have turned to these `states` at `time`; the last to fail did so at `onset`."""
        live = states < DROPOUT
        if self._layout.can_watch(live):
            self.end({"sensors"}, time)
        else:
            dead = ", ".join(np.array(self._layout.columns)[~live])
            self.begin("sensors", f"too few sensors work without {dead}", onset, now)

    def begin(self, cause: str, reason: str, onset: float, now: float) -> None:
        if not self._causes:
            reason = f"A leak could not have been seen: {reason}."
            self._event = self._log.add(
                kind="unwatched", onset=max(onset, self._ended), alarm=now, reason=reason
            )
        self._causes.add(cause)

    def end(self, causes: set[str], time: float) -> None:
        self._causes -= causes
        if self._event and not self._causes:
            self._ended = max(time, self._event.onset)
            self._log.revise(self._event, end=self._ended)
            self._event = None


def _latest(before: float, time: Floats, happens: ArrayLike) -> Floats:
    """When it last happened: before these rows, and as of each."""
    return np.maximum.accumulate(np.append(before, np.where(happens, time, -np.inf)))
