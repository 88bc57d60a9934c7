"""Local clock readings to true time, across the changes to and from summer time."""

from datetime import datetime, timedelta, tzinfo

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import RecordError
from pfleak.records.clock import moment_at
from pfleak.records.dates import HOUR, MICROSECONDS
from pfleak.records.request import Request

# Clocks change at night at the weekend, in spring and autumn.
_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_CHANGE_HOURS = (23, 0, 1, 2, 3, 4)
_FRIDAY = 4
_ADVICE = "Give the plant's time zone, as in timezone='Europe/Berlin'"


def to_utc(ticks: Floats, latest: float, zone: tzinfo, source: str, request: Request) -> Floats:
    """A reading in the repeated hour belongs to its second pass once the clock has been that far before.

    `latest` is the furthest that earlier blocks went, in UTC.
    """
    if (offset := zone.utcoffset(None)) is not None:
        return ticks - offset / timedelta(microseconds=1)
    import pandas as pd

    local = pd.DatetimeIndex(ticks.astype("int64").view("datetime64[us]"))
    first, second = (
        local.tz_localize(zone, ambiguous=np.full(len(ticks), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if first.hasnans:
        raise RecordError(
            f"{source}: {local[first.isna()][0]} does not exist in {zone}, whose clocks skipped that hour. "
            "For a logger that ignores summer time, give a fixed timezone such as 'Etc/GMT-1' (UTC+1)."
        )
    early, late = np.sort([first.as_unit("us").asi8, second.as_unit("us").asi8], axis=0)
    reached = np.maximum.accumulate(np.maximum(early, latest))
    reached = np.maximum.accumulate(np.where(early < reached, late, reached))
    is_second = early < reached
    if early[0] != late[0] and latest == -np.inf and not is_second.any():
        request.warn(f"{source} starts in the hour that the clocks repeat, and was put in its first pass.")
    return np.asarray(np.where(is_second, late, early), float)


def check_clock_changes(ticks: Floats, values: Floats, latest: float, source: str, request: Request) -> None:
    """Without a time zone, refuse an hour that was lived twice, and point out one that was skipped."""
    steps = np.diff(ticks, prepend=latest if np.isfinite(latest) else ticks[0])
    if max(steps.max(), -steps.min()) < HOUR / 2 * MICROSECONDS:
        return
    steps /= MICROSECONDS
    jumps = np.flatnonzero(np.abs(np.abs(steps) - HOUR) < HOUR / 4)
    # Shuffled rows and hourly data jump all over.
    if not len(jumps) or 10 * len(jumps) > max(len(steps), 10):
        return
    slack = 2 * np.median(np.abs(steps))
    for row in jumps:
        stamp = moment_at(ticks[row])
        if abs(abs(steps[row]) - HOUR) > slack or not could_be_change(stamp, slack):
            continue
        if steps[row] > 0:
            request.warn(skipped_hour(stamp))
        elif not (values[:row][ticks[:row] == ticks[row]] == values[row]).all(axis=1).any():
            raise RecordError(
                f"{source}: the clock goes back an hour to {stamp}, as summer time ends. {_ADVICE}."
            )


def skipped_hour(stamp: datetime) -> str:
    return f"The hour before {stamp} is missing. Did the clocks go forward? {_ADVICE}."


def could_be_change(stamp: datetime, slack: float) -> bool:
    """Whether clocks may have changed up to `slack` seconds before this local time."""
    on_the_hour = stamp.minute * 60 + stamp.second <= slack
    return (
        on_the_hour
        and stamp.month in _CHANGE_MONTHS
        and stamp.hour in _CHANGE_HOURS
        and stamp.weekday() >= _FRIDAY
    )
