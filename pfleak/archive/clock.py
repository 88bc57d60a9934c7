"""An archive's clock: from microseconds as they are stored to seconds, timestamps and days."""

from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from pfleak.events import Event
from pfleak.records.clock import EPOCH, moment_at
from pfleak.records.dates import DAY, MICROSECONDS
from pfleak.records.moments import moment_text
from pfleak.records.record import Record

# A zone is its name, its offset in seconds, or one of these two.
Zone = str | float
SECONDS, LOCAL = "plain seconds", "timestamps without a zone"
_TIMED_EVIDENCE = ("calm_until", "calm_from")


def zone_of(record: Record) -> Zone:
    if record.start is None:
        return SECONDS
    offset = record.start.utcoffset()
    if offset is None:
        return LOCAL
    return getattr(record.start.tzinfo, "key", None) or offset.total_seconds()


def microseconds(moment: datetime) -> int:
    """Since 1970: in UTC if the moment has a zone, and by the wall clock if not."""
    epoch = EPOCH if moment.tzinfo is None else EPOCH.replace(tzinfo=UTC)
    return (moment - epoch) // timedelta(microseconds=1)


def delayed(event: Event, seconds: float) -> Event:
    """An event of a monitor whose first sample came at `seconds`, with its times counted as those are."""
    calms = {name: event.evidence[name] + seconds for name in _TIMED_EVIDENCE if name in event.evidence}
    end = None if event.end is None else event.end + seconds
    onset, alarm = event.onset + seconds, event.alarm + seconds
    return replace(event, onset=onset, alarm=alarm, end=end, evidence={**event.evidence, **calms})


@dataclass(frozen=True)
class Clock:
    """Counts seconds from `origin`, the archive's first sample in microseconds."""

    origin: int
    zone: Zone

    @property
    def tzinfo(self) -> tzinfo | None:
        if not isinstance(self.zone, str):
            return timezone(timedelta(seconds=self.zone))
        return None if self.zone in (SECONDS, LOCAL) else ZoneInfo(self.zone)

    def seconds(self, instant: int) -> float:
        return (instant - self.origin) / MICROSECONDS

    def timestamp(self, seconds: float) -> datetime | None:
        if self.zone == SECONDS:
            return None
        moment = moment_at(self.origin + round(seconds * MICROSECONDS))
        return moment if self.tzinfo is None else moment.replace(tzinfo=UTC).astimezone(self.tzinfo)

    def when(self, seconds: float) -> str:
        return moment_text(self.timestamp(seconds), seconds)

    def day(self, seconds: float) -> tuple[date | int, float, float]:
        """The calendar day that holds a time, with its start and its end. Without timestamps, its number.

        >>> spring = datetime(2025, 3, 30, tzinfo=ZoneInfo("Europe/Berlin"))
        >>> Clock(microseconds(spring), "Europe/Berlin").day(10)
        (datetime.date(2025, 3, 30), 0.0, 82800.0)
        """
        moment = self.timestamp(seconds)
        if moment is None:
            number = int(seconds // DAY)
            return number + 1, float(number * DAY), float((number + 1) * DAY)
        first, last = (
            self.seconds(microseconds(datetime.combine(moment.date() + timedelta(days), time(), self.tzinfo)))
            for days in (0, 1)
        )
        return moment.date(), first, last
