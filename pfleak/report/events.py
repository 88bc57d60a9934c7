"""Operations and sensor faults, as a sentence, as a table and as bars of the timeline."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

from pfleak.events import Event
from pfleak.records.moments import moment_text
from pfleak.report.drawings import Bar
from pfleak.report.wording import counted, duration_text

# A year must still be a report that someone reads. The CSV files hold the rest.
MOST_ROWS = 62
_FAULTS = {"frozen": "frozen sensor", "jump": "sensor jump", "settling": "settling sensor"}


def event_log(events: Sequence[Event], timestamp: Callable[[float], datetime | None]) -> dict[str, Any]:
    """Their count by kind, and a row for each. When there are too many, the longest are kept."""
    longest = sorted(events, key=lambda event: event.onset - (event.end or event.onset))[:MOST_ROWS]
    rows = [
        {
            "Onset": moment_text(timestamp(event.onset), event.onset),
            "Duration": duration_text(event.end - event.onset)
            if event.end and event.end > event.onset
            else "",
            "Event": _name(event).capitalize(),
            "At": event.station or event.branch or event.sensor or "",
            "Line was": event.state or "",
            "Evidence": event.reason,
            "Note": event.note or "",
        }
        for event in sorted(longest, key=lambda event: event.onset)
    ]
    return {"counts": counted(map(_name, events)), "rows": rows, "total": len(events)}


def event_bars(events: Sequence[Event]) -> list[Bar]:
    """A lane for each kind."""
    bars = []
    for event in sorted(events, key=lambda event: event.kind):
        lasting = event.leak_flow is not None or event.fault in ("frozen", "dropout")
        end = event.end if lasting or event.end is not None else event.onset
        bars.append(Bar(event.kind.capitalize(), event.onset, end, is_leak=False))
    return bars


def _name(event: Event) -> str:
    return _FAULTS.get(event.fault, event.fault) if event.fault else event.kind
