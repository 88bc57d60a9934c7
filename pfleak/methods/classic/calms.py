"""The periods of a record in which the line is steady."""

import numpy as np

from pfleak.events import Event
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Window
from pfleak.signals.traces import Period

# A valve may take a while to open, so this share of the time after an event is never used.
_OPENING_SHARE = 0.2
_ONSET_SAMPLES = 3  # by which the detector's onset may be late


def disturbances(sound: SoundRecord) -> list[Event]:
    """The events that send out waves."""
    return [event for event in sound.events if event.kind != "sensor fault" and event.onset > 0]


def is_outflow(event: Event) -> bool:
    """Whether it loses unmetered liquid from its onset to its end, and is steady in between."""
    return event.kind in ("leak", "station offtake") or event.leak_flow is not None


def calms_around(sound: SoundRecord, window: Window, onset: float, settling: float) -> tuple[Period, Period]:
    """The longest calm before `onset` and the longest after it, while no other outflow starts or stops.

    A period that ends before it begins says that there is none.
    """
    (start, end), events = window.times, disturbances(sound)
    changes = [time for event in events if is_outflow(event) for time in (event.onset, event.end) if time]
    first = max([start, *(time for time in changes if time < onset)])
    last = min([end, *(time for time in changes if time > onset)])
    moves = [(event.onset, event.end or event.onset) for event in events if not is_outflow(event)]
    # A wave is under way before it reaches a sensor.
    guard = window.scales.transit / 2 + _ONSET_SAMPLES * max(trace.period for trace in window.traces)

    def longest(since: float, until: float) -> Period:
        inside = sorted(move for move in moves if move[1] > since and move[0] < until)
        begins = np.maximum.accumulate([since, *(move[1] for move in inside)])
        ends = np.array([*(move[0] for move in inside), until])
        waits = np.maximum(settling, _OPENING_SHARE * (ends - begins)) * (begins > start)
        calms = zip((begins + waits).tolist(), (ends - guard * (ends < end)).tolist(), strict=True)
        return max(calms, key=lambda calm: calm[1] - calm[0])

    return longest(first, onset), longest(onset, last)
