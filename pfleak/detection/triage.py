"""Which of the detector's leaks are worth an alarm, in the user's own terms. The others stay listed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from pfleak.detection.known_events import KnownPeriod
from pfleak.errors import SettingError
from pfleak.events import Event
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import to_si

# A log is seldom right to the minute: an alarm is a period's if it begins within this share of it from its
# start, or within these seconds if the period is as long.
_EARLY_PART, _LOGGED_TO = 0.25, 900.0
Amount = float | str | None


@dataclass(frozen=True)
class Tuning:
    """In SI units. A loss raises an alarm once it has lasted `duration`, and reached `flow` or `volume`."""

    flow: float | None = None
    volume: float | None = None
    duration: float | None = None

    @classmethod
    def of(cls, line: Pipeline, flow: Amount, volume: Amount, duration: Amount) -> "Tuning":
        return cls(
            _least("least_flow", flow, "m3/s", line),
            _least("least_volume", volume, "m3", line),
            _least("least_duration", duration, "s", line),
        )

    def alarm_for(self, loss: Event) -> float:
        """When a loss that went on as it is would raise its alarm."""
        flow = loss.leak_flow or 0.0
        waits = [] if self.flow is None else [0.0 if flow >= self.flow else math.inf]
        waits += [] if self.volume is None else [self.volume / flow if flow > 0 else math.inf]
        return max(loss.alarm, loss.onset + max(min(waits, default=0.0), self.duration or 0.0))


def triaged(
    events: Sequence[Event], now: float, tuning: Tuning, periods: Sequence[KnownPeriod], transit: float
) -> list[Event]:
    """The events as they stand at `now`, with some leaks as a "known event" or a "minor loss"."""
    found = {event.number: event for event in events}
    for period in (period for period in periods if period.sensor is None):
        if own := explained_by(period, list(found.values()), now, transit):
            found[own.number] = replace(own, kind="known event", note=period.note)
    for event in (event for event in found.values() if event.kind == "leak" and tuning != Tuning()):
        alarm, lasted = tuning.alarm_for(event), now if event.end is None else max(event.end, event.alarm)
        is_worth = alarm <= lasted and (
            event.end is None or event.end - event.onset >= (tuning.duration or 0)
        )
        found[event.number] = replace(event, alarm=alarm) if is_worth else replace(event, kind="minor loss")
    return list(found.values())


def explained_by(period: KnownPeriod, events: Sequence[Event], now: float, transit: float) -> Event | None:
    """The one leak that began with the period and has not outlasted it. Any other is a further leak."""
    length = period.last - period.first
    slack = max(_EARLY_PART * length, min(_LOGGED_TO, length / 2), 2 * transit)

    def suits(event: Event) -> bool:
        # A closing shows as late as an opening did, and is not known until then.
        over = period.last + min(slack, _LOGGED_TO) + 2 * (event.alarm - event.onset) + 4 * transit
        return abs(event.onset - period.first) <= slack and (now if event.end is None else event.end) <= over

    leaks = [event for event in events if event.kind == "leak" and suits(event)]
    return min(leaks, key=lambda event: abs(event.onset - period.first), default=None)


def listed(
    events: Sequence[Event],
    end: float,
    tuning: Tuning,
    periods: Sequence[KnownPeriod],
    transit: float,
    timestamp: Callable[[float], datetime | None],
) -> list[Event]:
    """A whole record's events by onset, with one too for each known period that raised no alarm."""
    found, count = list(events), max((event.number for event in events), default=0)
    for period in (period for period in periods if period.last >= 0 and period.first <= end):
        if period.sensor is None and explained_by(period, found, end, transit):
            found = triaged(found, end, Tuning(), [period], transit)
            continue
        count, onset = count + 1, max(period.first, 0.0)
        reason = f"{period.sensor} was left out meanwhile." if period.sensor else "No alarm belongs to it."
        found.append(
            Event(
                kind="known event",
                onset=onset,
                alarm=onset,
                end=period.last,
                onset_time=timestamp(onset),
                sensor=period.sensor,
                reason=reason,
                note=period.note,
                number=count,
            )
        )
    return sorted(triaged(found, end, tuning, (), transit), key=lambda event: event.onset)


def _least(name: str, given: Amount, si_unit: str, line: Pipeline) -> float | None:
    """A mass stands for its volume of the line's liquid."""
    if given is None:
        return None
    try:
        try:
            amount = to_si(given, si_unit)
        except ValueError:
            if si_unit == "s":
                raise
            amount = to_si(given, si_unit.replace("m3", "kg")) / line.fluid.density
    except ValueError:
        example = {"m3/s": "5 m3/h", "m3": "2 m3", "s": "10 min"}[si_unit]
        raise SettingError(
            f"{name} is {given!r}. Give a number in {si_unit}, or one like '{example}'."
        ) from None
    if amount < 0:
        raise SettingError(f"{name} is {given!r}. Give zero or more.")
    return amount
