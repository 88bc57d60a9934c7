"""What the detector reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

EventKind = Literal["leak", "pump change", "valve change", "station offtake", "sensor fault"]
SensorFault = Literal["spike", "frozen", "dropout", "jump", "settling"]


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happened on the line. Times are seconds from the first sample.

    Attributes:
        kind: What happened.
        onset: When it first showed at a sensor.
        alarm: When the detector had seen enough to say so.
        end: When its end first showed at a sensor; None while it lasts.
        onset_time: The onset by the record's clock, when it has timestamps.
        leak_flow: For a leak or an offtake, the flow lost in m³/s.
        sensor: For a sensor fault, the column at fault.
        fault: For a sensor fault, its kind.
        reason: The evidence in a sentence.
        evidence: The evidence in figures, by name, in SI units.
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
