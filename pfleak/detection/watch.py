"""The detector's stages, joined: ticks, sensor health, the filter, and the events."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.faults import Faults
from pfleak.detection.health import DROPOUT, STALE, CheckedTicks, Screen
from pfleak.detection.history import NEVER, History
from pfleak.detection.ledger import Ledger
from pfleak.detection.line_state import line_state
from pfleak.detection.lookout import Lookout
from pfleak.detection.referee import Referee
from pfleak.detection.ticks import LONGEST_FILLED_GAP, OPENING_SAMPLES, Ticker, choose_tick
from pfleak.events import Log
from pfleak.identification.meter_correction import MeterCorrection
from pfleak.records.hold import HEARTBEAT
from pfleak.tracking.epochs import Gatherer
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import EPOCHS_PER_TRANSIT
from pfleak.tracking.layout import Layout

_FEWEST_SAMPLES, _LONGEST_OPENING = 4, 4096


class Follower(Protocol):
    """Is shown the events and the history just as they stood at each row that it asks for."""

    @property
    def due(self) -> int: ...

    def look(self, row: int) -> None: ...


FollowerMaker = Callable[[Layout, History, Log], Follower]


def opening_length(layout: Layout, values: Floats) -> int:
    """How many of the first rows make the opening; zero while more are needed."""
    counts = np.cumsum(np.isfinite(layout.heads_and_flows(values[:_LONGEST_OPENING])), axis=0)
    enough = (counts.max(axis=1) >= OPENING_SAMPLES) & ((counts == 0) | (counts >= _FEWEST_SAMPLES)).all(
        axis=1
    )
    enough[_LONGEST_OPENING - 1 :] = True
    return int(enough.argmax()) + 1 if enough.any() else 0


class Watch:
    """A running detector, set up from the opening samples of its stream."""

    def __init__(
        self,
        layout: Layout,
        time: Floats,
        values: Floats,
        log: Log,
        false_alarms: float,
        follower: FollowerMaker | None,
        ledger: Ledger | None,
        lookout: Lookout | None,
    ) -> None:
        self._layout, transit = layout, layout.pipeline.transit_time
        self._meters, again = (MeterCorrection(layout.pipeline, values, standard=False) for _ in range(2))
        values, self._heat = layout.heads_and_flows(again.volumes(values)[0]), np.array([[-np.inf], [0.0]])
        span = max(time[-1] - time[0], 1e-3)
        scans, waits = np.array([_periods(time[np.isfinite(own)], span) for own in values.T]).T
        is_thinned = bool(waits.min() > 2 * scans.min())
        if is_thinned:
            scans[:] = scans.min()
        tick = choose_tick(scans, scans[layout.is_flow & (scans < span)].max(initial=0.0), transit)
        scans, heartbeat = np.maximum(scans, tick), HEARTBEAT * is_thinned
        self._longest_gap = max(LONGEST_FILLED_GAP, round(min(heartbeat, span) / tick))
        clock = float(time[0]), tick, layout.clock_offsets, self._longest_gap
        self._ticker = Ticker(*clock)
        opening = Ticker(*clock).push(time, values, final=True)[1]
        reach = round(transit / tick) + 1
        self._screen = Screen(
            layout, opening, np.maximum(waits, tick), scans, tick, heartbeat, reach, float(time[-1])
        )
        self._history = history = History(len(layout.columns), tick)
        self._faults = Faults(layout.columns, history, log, lookout)
        rows = max(round(transit / EPOCHS_PER_TRANSIT / tick), 1)
        self._gatherer = Gatherer(layout, rows, tick, is_thinned)
        self.estimator = Estimator(layout, rows, tick, *self._screen.opening, scans, is_thinned)
        log.state_of = partial(line_state, layout, self.estimator)
        self.referee = Referee(layout, history, log, self.estimator, false_alarms)
        self._follower = follower(layout, history, log) if follower else None
        self._rows, self._time, self._ledger = rows, np.inf, ledger

    def push(self, time: Floats, values: Floats, final: bool = False) -> None:
        """Take the next samples, in SI units and the pipeline's sensor order."""
        values, swelling = self._meters.volumes(values)
        values, self._heat = self._layout.heads_and_flows(values), np.hstack([self._heat, [time, swelling]])
        rows, first = self._screen.push(*self._ticker.push(time, values, final), final), 0
        while first < len(rows.time):
            stop = first + min(self._history.make_room(), self.estimator.room * self._rows)
            self._judge(rows.part(first, stop))
            first = stop

    def finish(self) -> None:
        """Judge whatever was waiting for more samples."""
        self.push(np.empty(0), np.empty((0, len(self._layout.pipeline.sensors))), final=True)
        self.referee.finish()
        self._enter(final=True)
        if self._follower and self._follower.due != NEVER:
            self._follower.look(self._history.stop - 1)

    def _judge(self, rows: CheckedTicks) -> None:
        """Add rows to the history, and take up what happens in them in order."""
        seams = np.diff(rows.time, prepend=self._time) > (self._longest_gap + 0.5) * self._history.tick
        self._time, first = rows.time[-1], self._history.stop
        self._history.append(rows)
        sound = np.where(rows.states <= STALE, rows.readings, np.nan)
        epochs, readings = self._gatherer.push(first, rows.time, sound, rows.noise, rows.states < DROPOUT)
        latest = self._heat[0].searchsorted(np.append(epochs["time"], self._time), "right") - 1
        epochs["swelling"], self._heat = self._heat[1, latest[:-1]], self._heat[:, latest[-1] :]
        self.estimator.give(epochs, readings)
        for index in np.union1d(np.flatnonzero(seams), self._faults.turns(rows.states)).tolist():
            self._advance(first + index)
            if seams[index]:
                self._faults.outage(first + index)
            self._faults.turn(first + index, rows.states[index], rows.readings[index])
        self._advance(self._history.stop)
        self._enter()

    def _enter(self, final: bool = False) -> None:
        if self._ledger:
            self._ledger.note(self._layout, self.estimator, self.referee.sensitivity.sigmas, final)

    def _advance(self, stop: int) -> None:
        """Up to the row `stop`."""
        while True:
            due = self._follower.due if self._follower else NEVER
            if self.estimator.next < (epochs := min(stop, due + 1) // self._rows):
                self.referee.advance(epochs)
            elif self._follower and due < stop:
                self._follower.look(due)
            else:
                return


def _periods(time: Floats, otherwise: float) -> tuple[float, float]:
    """The time between a sensor's scans, and the mean between its samples, with their short gaps."""
    steps = np.sort(time[1:] - time[:-1])
    steps = steps[steps > 0]
    if not len(steps):
        return otherwise, otherwise
    short, median = steps[len(steps) // 8], steps[(len(steps) - 1) // 2]
    return steps[np.abs(steps - short) < short / 2].mean(), np.minimum(
        steps, LONGEST_FILLED_GAP * median
    ).mean()
