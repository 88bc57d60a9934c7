"""The detector's stages, joined: ticks, sensor health, the balance, and the events."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.detection.balance import COLUMNS, Balance
from pfleak.detection.faults import Faults
from pfleak.detection.health import DROPOUT, HEALTHY, Rows, Screen
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.detection.layout import Layout, held
from pfleak.detection.leaks import Change, Leaks
from pfleak.detection.line_state import line_state
from pfleak.detection.meters import choose_meters
from pfleak.detection.operations import Operations
from pfleak.detection.steps import alarm_sigmas
from pfleak.detection.ticks import LONGEST_FILLED_GAP, Ticker, choose_tick
from pfleak.preparation.events import Log

# The opening shows the sampling rates and the noise. It is then run through like any other samples.
_OPENING_SAMPLES, _FEWEST_SAMPLES, _LONGEST_OPENING = 32, 4, 4096
_REPLAY = DEPTH // 2


class Follower(Protocol):
    """Is shown the events and the history just as they stood at each row that it asks for."""

    @property
    def due(self) -> int: ...

    def look(self, row: int) -> None: ...


FollowerMaker = Callable[[Layout, History, Log], Follower]


def opening_length(layout: Layout, values: Floats) -> int:
    """How many of the first rows make the opening; zero while more are needed."""
    counts = np.cumsum(np.isfinite(layout.pick(values[:_LONGEST_OPENING])), axis=0)
    enough = (counts.max(axis=1) >= _OPENING_SAMPLES) & ((counts == 0) | (counts >= _FEWEST_SAMPLES)).all(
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
    ) -> None:
        self._layout = layout
        layout.open(values)
        readings = layout.pick(values)
        span = max(time[-1] - time[0], 1e-3)
        usual, mean = np.array([_periods(time[np.isfinite(column)], span) for column in readings.T]).T
        meters = usual[layout.is_flow & (usual < span)]
        self._tick = tick = choose_tick(usual, meters.max(initial=0.0), layout.pipeline.transit_time)
        self._periods = np.maximum(mean, tick)
        offsets = np.append(layout.clock_offsets, 0.0)
        self._ticker, self._swelling = Ticker(float(time[0]), tick, offsets), 0.0
        _, opening, _ = Ticker(float(time[0]), tick, offsets).push(
            time, layout.heads_and_flows(values), final=True
        )
        layout.open(values)  # back to the start, since the opening is run through again
        reach = round(layout.pipeline.transit_time / tick) + 1
        self._screen = Screen(layout, opening[:, :-1], self._periods, tick, reach, known=float(time[-1]))
        self._sigmas = alarm_sigmas(false_alarms, tick)
        self._history = History(len(layout.columns), tick)
        log.state_of = partial(line_state, layout, self._history)
        self._faults = Faults(layout.columns, self._history, log)
        self._leaks = Leaks(layout, self._history, log)
        self._operations = Operations(layout, self._history, log, self._leaks)
        self._follower = follower(layout, self._history, log) if follower else None
        self._live = np.zeros(len(layout.columns), np.bool_)
        self._balance: Balance | None = None
        self._time, self._rebalanced = np.inf, 0
        # For each set of live sensors: its longest run of rows, and the least leak that showed then.
        self._sensitivities: dict[bytes, tuple[int, float]] = {}

    def push(self, time: Floats, values: Floats, final: bool = False) -> None:
        """Take the next samples, in SI units and the pipeline's sensor order."""
        ticks, means, lasts = self._ticker.push(time, self._layout.heads_and_flows(values), final)
        swelling = held(np.append(self._swelling, means[:, -1]))
        self._swelling = swelling[-1]
        rows = self._screen.push(
            ticks,
            np.ascontiguousarray(means[:, :-1]),
            np.ascontiguousarray(lasts[:, :-1]),
            swelling[1:],
            final,
        )
        live, seams = rows.states < DROPOUT, self._seams(rows, self._time)
        turns = seams if live.all() else seams | np.append(False, (live[1:] != live[:-1]).any(axis=1))
        for first, stop in pairwise(sorted({0, *np.flatnonzero(turns).tolist(), len(live)})):
            if (live[first] != self._live).any() or (seams[first] and not self._metered):
                self._rebalance(live[first], rows.values[first], seams[first])
            while first < stop:
                last = min(stop, first + self._history.make_room())
                self._judge(rows.part(first, last), seams[first:last])
                first = last

    def finish(self) -> None:
        """Judge whatever was waiting for more samples."""
        self.push(np.empty(0), np.empty((0, len(self._layout.pipeline.sensors))), final=True)
        if self._operations.due != NEVER:
            self._operations.settle(self._history.stop - 1, self._metered)
        self._note_sensitivity()
        self._leaks.stop()
        if self._follower and self._follower.due != NEVER:
            self._follower.look(self._history.stop - 1)

    @property
    def changes(self) -> Sequence[Change]:
        return self._leaks.changes

    def smallest_leak(self) -> float | None:
        """Once finished: the least leak that the sensors which served longest would have shown, m³/s."""
        _, least = max(self._sensitivities.values(), default=(0, math.inf))
        return least if math.isfinite(least) else None

    def _note_sensitivity(self) -> None:
        rows, sensors = self._history.stop - self._rebalanced, self._live.tobytes()
        if self._live.any() and rows > self._sensitivities.get(sensors, (0, 0.0))[0]:
            # Among stations and branches, a stand-in for a meter sees an unknown part of a leak.
            line = self._layout.pipeline
            known = self._metered or (self._balance and not (line.stations or line.branches))
            self._sensitivities[sensors] = rows, self._leaks.smallest() if known else math.inf

    @property
    def _metered(self) -> bool:
        return self._balance is not None and self._balance.metered

    def _rebalance(self, live: Bools, levels: Floats, after_outage: bool) -> None:
        """Go on with the sensors that are alive now. The new balance is run over the recent past too."""
        self._note_sensitivity()
        history, previous = self._history, self._balance
        self._live, self._balance = live.copy(), None
        meters = choose_meters(self._layout, live)
        if not (previous and previous.metered and meters == previous.meters):
            self._leaks.stop()
        if meters is None:
            return
        past = history.since(max(history.stop - _REPLAY, 0))
        usable = (past.states[:, live] == HEALTHY).all(axis=1)
        if not all(meter.is_real for meter in meters):
            # A flow that is integrated from pressures cannot be carried across a gap in them.
            gaps = (past.states[:, live] >= DROPOUT).any(axis=1) | self._seams(past, np.inf) | after_outage
            usable &= np.cumsum(gaps[::-1])[::-1] == 0
        past = past.part(int(np.append(usable, True).argmax()), len(usable))
        start = history.stop - len(past.time)
        levels = past.values[0] if len(past.time) else levels
        self._balance = Balance(self._layout, live, meters, levels, self._tick, self._periods)
        if len(past.time):
            replayed = self._balance.push(past, self._seams(past, np.inf))
            history.balance[start - history.first : history.stop - history.first] = replayed
        self._leaks.watch(self._balance, start, self._sigmas)
        self._rebalanced = history.stop

    def _seams(self, rows: Rows, previous: float) -> Bools:
        """Which rows follow an outage."""
        return rows.time - np.append(previous, rows.time)[:-1] > (LONGEST_FILLED_GAP + 0.5) * self._tick

    def _judge(self, rows: Rows, seams: Bools) -> None:
        """Add rows to the history, and take up what happens in them in order."""
        self._time, first, restarts = rows.time[-1], self._history.stop, seams.copy()
        restarts[0] |= first == self._rebalanced  # a sensor that returns may have moved meanwhile
        balance = self._balance.push(rows, restarts) if self._balance else np.zeros((len(seams), COLUMNS))
        self._history.append(rows, balance)
        stirs, turns = self._operations.stirs(rows), self._faults.turns(rows.states)
        marks = seams | stirs
        marks[turns] = True
        for index in np.flatnonzero(marks).tolist():
            self._advance(first + index)
            if seams[index]:
                self._faults.outage(first + index)
            if stirs[index]:
                self._operations.begin(first + index)
                self._leaks.stirred(first + index)
            self._faults.turn(first + index, rows.states[index], rows.readings[index])
        self._advance(self._history.stop)

    def _advance(self, stop: int) -> None:
        while True:
            self._leaks.advance(lambda: min(stop, self._due() + 1))
            if (due := self._due()) >= stop:
                return
            if self._follower and due != self._operations.due:
                self._follower.look(due)
            else:
                self._operations.settle(due, self._metered)

    def _due(self) -> int:
        return min(self._operations.due, self._follower.due if self._follower else NEVER)


def _periods(time: Floats, otherwise: float) -> tuple[float, float]:
    """The usual time between a sensor's samples, and the mean with its short gaps."""
    steps = np.sort(time[1:] - time[:-1])
    steps = steps[steps > 0]
    if not len(steps):
        return otherwise, otherwise
    median = steps[(len(steps) - 1) // 2]
    usual = steps[np.abs(steps - median) < median / 2].mean()
    return usual, np.minimum(steps, LONGEST_FILLED_GAP * usual).mean()
