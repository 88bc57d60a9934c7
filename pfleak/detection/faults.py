"""Spikes, frozen readings and dropouts, as events."""

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.detection.health import DROPOUT, FROZEN, HEALTHY, SPIKE, STALE, Conditions
from pfleak.detection.history import DEPTH, History
from pfleak.detection.lookout import Lookout
from pfleak.events import Event, Log, SensorFault

_FAULTS: dict[int, tuple[SensorFault, str]] = {
    SPIKE: ("spike", "left its level abruptly and came back, and no other sensor followed"),
    DROPOUT: ("dropout", "stopped sending readings"),
    FROZEN: ("frozen", "repeats one value, though it is usually noisy"),
}


class Faults:
    """Opens an event when a sensor's state turns bad, and ends it when the sensor recovers."""

    def __init__(self, columns: list[str], history: History, log: Log, lookout: Lookout | None) -> None:
        self._lookout = lookout
        self._columns, self._history, self._log = columns, history, log
        self._states = np.zeros(len(columns), np.int8)
        self._open: dict[int, Event] = {}

    def turns(self, states: Conditions) -> Ints:
        """Which of the next rows change a sensor's state."""
        if not (self._states.any() or states.max() > STALE):
            return np.empty(0, np.int64)
        faults = np.vstack([self._states, np.where(states == STALE, HEALTHY, states)])
        return np.flatnonzero((faults[1:] != faults[:-1]).any(axis=1))

    def turn(self, row: int, states: Conditions, readings: Floats) -> None:
        """Take in one such row, with its readings as they came."""
        history, states = self._history, np.where(states == STALE, HEALTHY, states)
        for column in np.flatnonzero(states != self._states).tolist():
            if column in self._open:
                self._log.revise(self._open.pop(column), end=history.time(row))
            if states[column] != HEALTHY:
                fault, words = _FAULTS[states[column]]
                past = history.values(row - DEPTH, row + 1)[:, column]
                held = row if fault == "spike" else row + 1 - _repeats(past)
                evidence = {"last_good": float(past[-1]), "reading": float(readings[column])}
                self._open[column] = self._log.add(
                    kind="sensor fault",
                    onset=history.time(held),
                    alarm=history.known(row),
                    sensor=self._columns[column],
                    fault=fault,
                    reason=f"{self._columns[column]} {words}.",
                    evidence={name: value for name, value in evidence.items() if np.isfinite(value)},
                )
        if self._lookout:
            onset = max((event.onset for event in self._open.values() if event.fault != "spike"), default=0.0)
            self._lookout.sensors(states, onset, history.time(row), history.known(row))
        self._states = states

    def outage(self, row: int) -> None:
        """Report the silence of every sensor before `row`."""
        onset, end = self._history.time(row - 1), self._history.time(row)
        self._log.add(
            kind="sensor fault",
            onset=onset,
            alarm=self._history.known(row),
            end=end,
            fault="dropout",
            reason=f"No sensor sent a reading for {end - onset:g} s.",
            evidence={"duration": end - onset},
        )


def _repeats(series: Floats) -> int:
    """How many of the last values are the same."""
    different = np.flatnonzero(series != series[-1])
    return max(len(series) - 1 - int(different[-1]), 1) if len(different) else len(series)
