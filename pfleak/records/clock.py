"""The time axis of a table: timestamps, clock times or numbers, in one column or spread over several."""

import re
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Floats, median
from pfleak.errors import RecordError
from pfleak.records.dates import DAY, HOUR, MICROSECONDS, Dates, looks_dated, typed_ticks
from pfleak.records.names import folded, split_unit
from pfleak.records.numbers import first_cells, is_text, read_numbers, to_floats
from pfleak.records.request import SECONDS_PER, Request
from pfleak.records.table import Table, is_value
from pfleak.records.zone_names import ZoneNames

TimeKind = Literal["stamp", "clock", "number"]
EPOCH = datetime(1970, 1, 1)

_CLOCK = (
    r"(?i)^\s*(?:(?P<days>\d+) days?,? )?(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[ap]m)?\s*$"
)
_UNIT_WORDS = {
    "ns": "ns|nanoseconds?", "us": "[uμ]s|[uμ]sec|microseconds?", "ms": "ms|msec|millis(econds?)?|毫秒",
    "s": "s|secs?|seconds?|秒", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "d|days?",
}  # fmt: skip
CALENDAR = ("year", "month", "day")
TIME_PARTS = {
    "hours?": 3600.0, "minutes?": 60.0, "seconds?": 1.0, "ms|msec|millitm|millis(econds?)?": 1e-3,
    "[uμ]s|[uμ]sec|microseconds?": 1e-6,
}  # fmt: skip
# Numbers that are dates: the range they fall in, and their count at the start of 1970.
_UNIX_SECONDS = (3e8, 4.2e9)
_SPREADSHEET_EPOCH = 25_569
# A spreadsheet's, MATLAB's and the Julian day.
_DAY_COUNTS = (
    (29_000, 75_000, _SPREADSHEET_EPOCH),
    (723_000, 770_000, 719_529),
    (2.444e6, 2.49e6, 2_440_587.5),
)
# With the seconds per count, and whether they are UTC. As Unix times they would be decades from today.
_OTHER_EPOCHS = {
    "LabVIEW's seconds since 1904": (2.9e9, 4.6e9, 2_082_844_800, 1.0, True),
    "Windows file times": (1.24e17, 1.45e17, 116_444_736e9, 1e-7, True),
    ".NET ticks": (6.29e17, 6.5e17, 621_355_968e9, 1e-7, False),
}
# Seconds between samples. In days, none of them is the period of a rate that a logger offers.
_USUAL_PERIODS = np.array([0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 5, 10, 15, 20, 30, 60, 300])
_WINCC_RANGE = (29e9, 75e9)  # Its "Time_ms" is millionths of a spreadsheet's day.
_LONG_STEP = 100
_LATEST_TICK = 7e15  # The year 2191, within which microseconds are exact as floats.


def moment_at(microseconds: float) -> datetime:
    """The time so long after the start of 1970, without a zone."""
    return EPOCH + timedelta(microseconds=microseconds)


def time_kind(column: pa.Array, count: int = 5) -> TimeKind | None:
    """What most of a column's first cells are."""
    if not is_text(column):
        kind = column.type
        if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            return "stamp" if pa.types.is_timestamp(kind) else "clock"
        compact = pa.types.is_integer(kind) and any(map(_is_compact, first_cells(column, 1)))
        return "stamp" if compact else "number"
    kinds = Counter(filter(None, map(_cell_kind, first_cells(column, count))))
    return kinds.most_common(1)[0][0] if kinds else None


def is_calendar_name(name: str) -> bool:
    """Whether a column of this name holds a date or a part of one."""
    return bool(re.fullmatch("|".join([*CALENDAR, *TIME_PARTS, "date", "dt", "week"]), folded(name)))


def _is_compact(cell: str) -> bool:
    return len(cell) == len("20250314093000") and looks_dated(cell)


def _cell_kind(cell: str) -> TimeKind | None:
    if re.fullmatch(r"-?\d{0,13}[.,]?\d*", cell) and not _is_compact(cell):
        return "number"
    if re.match(_CLOCK, cell):
        return "clock"
    return "stamp" if looks_dated(cell) else "number" if is_value(cell) else None


class TimeReader:
    """Reads the times of one table, block by block.

    Args:
        column: The column of times.
        additions: Columns to add to it, each with its unit in seconds; None for a time of day.

    Attributes:
        dated: Whether the ticks are microseconds since 1970 rather than plain seconds.
        zone: Where the ticks are UTC, the zone in which to show them.
        stated_zone: Where they are not, the zone that the header says they are in.
    """

    def __init__(
        self, table: Table, column: int, additions: Mapping[int, float | None], request: Request
    ) -> None:
        self.column, self.additions, self.request = column, additions, request
        self.source = table.source
        self.kind = time_kind(table.columns[column])
        self.dated = self.kind == "stamp"
        self.zone: tzinfo | None = None
        names = ZoneNames(request)
        headings = [text for i in (column, *additions) for text in (table.names[i], table.unit(i))]
        self.stated_zone = next(filter(None, map(names.in_heading, [*headings, table.zone])), None)
        self._dates = Dates(table.source, request)
        self._scale: tuple[float, float] | None = None
        self._last_clock: float | None = None

    def ticks(self, table: Table) -> Floats:
        """NaN where a row has no readable time."""
        column = table.columns[self.column]
        if self.kind == "stamp":
            ticks = self._stamps(column)
        elif self.kind == "clock":
            ticks = self._clock_seconds(column, of_day=False)
        else:
            ticks = self._numbers(table, column)
        for index, unit in self.additions.items():
            part = table.columns[index]
            if unit is None:
                seconds = self._clock_seconds(part, of_day=True)
            else:
                seconds = read_numbers(table, part, self.request) * unit
            seconds = np.round(seconds, 3) if unit == DAY else seconds
            ticks = ticks + (np.round(seconds * MICROSECONDS) if self.dated else seconds)
        # Historians write the year 1 or 1970 for "never".
        sound = (ticks > DAY * MICROSECONDS) & (ticks < _LATEST_TICK) if self.dated else np.isfinite(ticks)
        if self.dated and not sound.any():
            sound = np.abs(ticks) < _LATEST_TICK
        return ticks if sound.all() else np.where(sound, ticks, np.nan)

    def _stamps(self, column: pa.Array) -> Floats:
        if pa.types.is_timestamp(column.type):
            if column.type.tz:
                self.zone = pa.scalar(0, pa.timestamp("s", column.type.tz)).as_py().tzinfo
            return typed_ticks(column)
        ticks = self._dates.ticks(column.cast(pa.string()))
        if self._dates.offset is not None:
            self.zone = timezone(timedelta(seconds=self._dates.offset))
        return ticks

    def _clock_seconds(self, column: pa.Array, of_day: bool) -> Floats:
        if not is_text(column):
            return typed_ticks(column) / MICROSECONDS
        *fields, half = pc.extract_regex(column, _CLOCK).flatten()
        days, first, second, third = (to_floats(field, ".") for field in fields[:4])
        fraction = to_floats(pc.binary_join_element_wise("0.", fields[4], ""), ".")
        half = pc.utf8_lower(half).fill_null("").to_numpy(zero_copy_only=False)
        first = np.where(half == "", first, first % 12 + 12 * (half == "pm"))
        if np.isfinite(third).any() or of_day or self._in_hours(first, fraction):
            seconds = np.nan_to_num(days) * DAY + first * HOUR + second * 60 + np.nan_to_num(third) + fraction
            return seconds if of_day else self._unwrapped(seconds, 12 * HOUR if _on_dial(first) else DAY)
        return self._unwrapped(first * 60 + second + fraction, HOUR)

    def _in_hours(self, first: Floats, fraction: Floats) -> bool:
        """Whether times of two fields are hours and minutes, rather than minutes and seconds."""
        if (unit := self.request.options.time_unit) in ("min", "s"):
            self.request.applied.add("time_unit")
            return unit == "min"
        if (fraction > 0).any() or (first > 24).any() or self._last_clock is not None:
            return False
        raise RecordError(
            f"{self.source}: times such as 14:11 may be hours and minutes, or minutes and seconds. "
            "Give time_unit='min' for the former or time_unit='s' for the latter."
        )

    def _unwrapped(self, seconds: Floats, period: float) -> Floats:
        """A clock without a date starts again each day, or each hour."""
        read = np.isfinite(seconds)
        series = np.concatenate([[] if self._last_clock is None else [self._last_clock], seconds[read]])
        steps = np.diff(series)
        if (steps < -period / 2).any() or ((steps > period / 2).any() and median(steps) < 0):
            series = np.unwrap(series, period=period)
        if read.any():
            seconds[read], self._last_clock = series[-read.sum() :], series[-1]
        return seconds

    def _numbers(self, table: Table, column: pa.Array) -> Floats:
        numbers = read_numbers(table, column, self.request)
        if self._scale is None:
            self._scale = self._choose_scale(table, numbers[np.isfinite(numbers)])
        unit, epoch = self._scale
        if not self.dated and unit == DAY:
            seconds = np.round(numbers * DAY, 3)
            return self._unwrapped(seconds, DAY) if np.fmax.reduce(numbers) <= 1 else seconds
        if not self.dated:
            return numbers * unit if unit >= 1 else numbers / round(1 / unit)
        # A count of days is written to too few digits to mean anything below a millisecond.
        grain = 1000 if unit in (DAY, DAY / 1e6) else 1
        return np.round((numbers - epoch) * (unit * MICROSECONDS / grain)) * grain

    def _choose_scale(self, table: Table, numbers: Floats) -> tuple[float, float]:
        """Seconds per unit, and the count at the start of 1970."""
        self.request.applied.add("time_unit")
        given = self.request.options.time_unit
        unit = given or _stated_time_unit(table, self.column)
        size = np.sort(numbers)[len(numbers) // 2] if len(numbers) else 0.0
        if (since := _since(table.unit(self.column), self.request)) and not given:
            self.dated, self.zone = True, UTC
            return since
        if unit == "ms" and not given and _WINCC_RANGE[0] < size < _WINCC_RANGE[1]:
            self.dated = True
            return DAY / 1e6, _SPREADSHEET_EPOCH * 1e6
        for low, high, epoch in _DAY_COUNTS:
            if low < size < high and (unit == "d" or (not unit and self._counts_days(numbers))):
                self.dated = True
                return DAY, epoch
        for name, (low, high, epoch, seconds, in_utc) in _OTHER_EPOCHS.items():
            unix = re.search("unix|posix", folded(table.names[self.column]))
            if low < size < high and not unix and unit in (None, "s" if seconds == 1 else None):
                self.request.warn(f"Times such as {size:.0f} were read as {name}.")
                self.dated, self.zone = True, UTC if in_utc else None
                return seconds, epoch
        for name in [unit] if unit else ["s", "ms", "us", "ns"]:
            if _UNIX_SECONDS[0] < size * SECONDS_PER[name] < _UNIX_SECONDS[1] and table.start is None:
                self.dated, self.zone = True, UTC
                return SECONDS_PER[name], 0.0
        if not unit and _steps_in_days(numbers):
            self.request.warn("Times were read as fractions of a day. If they are not, give time_unit='s'.")
            return DAY, 0.0
        if not unit and len(numbers) > 2 and (step := median(np.abs(np.diff(numbers)))) >= _LONG_STEP:
            self.request.warn(
                f"Times that step by {step:g} were read as seconds. If they are not, give time_unit."
            )
        return SECONDS_PER[unit or "s"], 0.0

    def _counts_days(self, numbers: Floats) -> bool:
        """45730.3958 is a spreadsheet's date, unless it steps as seconds would."""
        steps = np.diff(np.unique(numbers))
        if self.additions or not len(steps):
            return bool(self.additions)
        step = median(steps)
        round_in_seconds = abs(step * 1e4 - round(step * 1e4)) < 1e-3
        seconds = round(step * DAY)
        round_in_days = seconds > 0 and abs(step * DAY - seconds) < 0.1 and HOUR % seconds == 0
        return step < 0.99e-4 or (round_in_days and not round_in_seconds)


def _steps_in_days(numbers: Floats) -> bool:
    steps = np.diff(np.unique(numbers[:1000]))
    if len(steps) < 2:
        return False
    # The mean over the usual steps is free of the rounding in each.
    step = steps[np.abs(steps / np.sort(steps)[len(steps) // 2] - 1) < 0.3].mean()
    return bool(np.abs(step * DAY / _USUAL_PERIODS - 1).min() <= 0.002)


def _since(unit: str, request: Request) -> tuple[float, float] | None:
    """The scale of a unit such as netCDF's "seconds since 2025-03-14"."""
    words, found, moment = unit.partition(" since ")
    if not found or not (name := _unit_named(words)):
        return None
    dates = Dates(unit, request)
    start = float(dates.ticks(pa.array([moment]))[0]) / MICROSECONDS
    return SECONDS_PER[name], -start / SECONDS_PER[name]


def _on_dial(hours: Floats) -> bool:
    """Whether a clock goes from 12 to 1, as one without AM and PM does."""
    return bool(((hours[:-1] == 12) & (hours[1:] == 1)).any() and not (hours > 12).any())


def _stated_time_unit(table: Table, column: int) -> str | None:
    name, bracketed = split_unit(table.names[column])
    if re.search("day fraction|fraction.* day", folded(name)):
        return "d"
    # "Time of day" names no unit.
    ending = "" if folded(name).endswith("of day") else folded(name).rpartition(" ")[2]
    return next(filter(None, map(_unit_named, (bracketed, table.unit(column), ending))), None)


def _unit_named(text: str) -> str | None:
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, folded(text))), None)
