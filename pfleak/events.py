"""What the detector reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

EventKind = Literal[
    "leak",
    "pump change",
    "valve change",
    "branch change",
    "station offtake",
    "sensor fault",
    "known event",
    "minor loss",
    "unwatched",
]
SensorFault = Literal["spike", "frozen", "dropout", "jump", "settling"]
LineState = Literal["flowing", "starting", "stopping", "shut in", "slack"]
OPERATIONS = ("pump change", "valve change", "branch change", "station offtake")
# A leak of this share of the flow is a rupture: the pumps will trip, and the line may run slack.
RUPTURE = 0.25
LASTING_FAULTS = ("frozen", "settling", "jump")
_RECENT = 64


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happened on the line. Times are seconds from the first sample.

    Attributes:
        kind: What happened.
        onset: When it first showed at a sensor.
        alarm: When the detector had seen enough to say so.
        end: When its end first showed at a sensor; None while it lasts.
        onset_time: The onset by the record's clock, when it has timestamps.
        leak_flow: For a leak, an offtake or an unmetered branch, the flow lost in m³/s.
        position: For a leak, metres from the inlet as far as the samples so far tell; None before that.
        position_interval: Its 95% interval (low, high).
        volume: For a leak or an offtake, the m³ lost up to this report.
        volume_interval: Its 95% interval (low, high).
        station: For a pump or valve change along the line, the station that moved.
        branch: For a branch change, that branch.
        state: What the line was doing, if its sensors tell.
        sensor: For a sensor fault, the column at fault.
        fault: For a sensor fault, its kind.
        reason: The evidence in a sentence.
        evidence: The evidence in figures, by name, in SI units.
        note: For a known event, the user's own words on it.
        number: Counts the events of one run. A later report with the same number replaces the earlier.
    """

    kind: EventKind
    onset: float
    alarm: float
    end: float | None = None
    onset_time: datetime | None = None
    leak_flow: float | None = None
    sensor: str | None = None
    fault: SensorFault | None = None
    reason: str = ""
    evidence: Mapping[str, float] = field(default_factory=dict)
    number: int = 0
    station: str | None = None
    branch: str | None = None
    state: LineState | None = None
    position: float | None = None
    position_interval: tuple[float, float] | None = None
    volume: float | None = None
    volume_interval: tuple[float, float] | None = None
    note: str | None = None


class Log:
    """Numbers events, and holds the latest report of each until it is collected.

    Attributes:
        state_of: Gives each new event its state.
        newest_leak: The event that last became a leak, as it now stands.
    """

    def __init__(self) -> None:
        self.state_of: Callable[[Event], LineState | None] | None = None
        self.newest_leak: Event | None = None
        self._count = 0
        self._reports: dict[int, Event] = {}
        self._recent: dict[int, Event] = {}

    @property
    def recent(self) -> list[Event]:
        """The last few events and every open leak, as they now stand."""
        return list(self._recent.values())

    def add(self, **fields: Any) -> Event:
        """Report a new event."""
        self._count += 1
        event = Event(number=self._count, **fields)
        event = (
            replace(event, state=self.state_of(event))
            if self.state_of and event.kind != "unwatched"
            else event
        )
        self._report(event)
        return event

    def revise(self, event: Event, **changes: Any) -> Event:
        """Report an event again, if anything in it has changed. A leak keeps the place that it was given."""
        revised, known = replace(event, **changes), self._recent.get(event.number)
        if revised != event:
            placed = known and revised.kind == "leak" and (known.position, known.position_interval)
            position, interval = placed or (None, None)
            self._report(replace(revised, position=position, position_interval=interval))
        return revised

    def place(self, number: int, position: float | None, interval: tuple[float, float] | None) -> None:
        """Report a leak again, at a new place."""
        if event := self._recent.get(number):
            self._report(replace(event, position=position, position_interval=interval))

    def collect(self) -> list[Event]:
        """The reports since the last call."""
        reports, self._reports = self._reports, {}
        return [reports[number] for number in sorted(reports)]

    def _report(self, event: Event) -> None:
        self._reports[event.number] = self._recent[event.number] = event
        newest = self.newest_leak.number if self.newest_leak else 0
        if event.number == newest or (event.kind == "leak" and event.number > newest):
            self.newest_leak = event
        if len(self._recent) > _RECENT:
            over = (n for n, old in self._recent.items() if old.kind != "leak" or old.end is not None)
            del self._recent[next(over, next(iter(self._recent)))]
