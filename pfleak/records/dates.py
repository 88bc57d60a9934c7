"""Timestamps written as text, in any common spelling, to microseconds since 1970."""

import re
import unicodedata
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Floats
from pfleak.errors import RecordError
from pfleak.records.numbers import first_cells, to_floats
from pfleak.records.request import Request
from pfleak.records.zone_names import ZoneNames

MICROSECONDS = 1e6
HOUR = 3600
DAY = 24 * HOUR
YEAR = 365.25 * DAY
ZONE_STEP = 900 * MICROSECONDS  # Every zone is a whole number of these from UTC.

_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z|[-+]\d\d(?::?\d\d)?)?")
_PARTS = (
    r"^(?P<before>.*?)(?P<hour>\d\d?):(?P<minute>\d\d?)"
    r"(?::(?P<second>\d\d?)(?:[.,:](?P<fraction>\d+))?)?(?P<after>.*)$"
)
# Clock times that lack colons.
_RESPELLINGS = {
    r"^(\d{8})[T _-]?(\d\d)(\d\d)(\d\d)([.,]\d+)?(Z?)$": r"\1 \2:\3:\4\5\6",
    r"^(\S{6,}[ T_])(\d\d?)[.-](\d\d)[.-](\d\d)": r"\1\2:\3:\4",
    r"(\d+)[时時](\d+)分([\d.]+)秒": r" \1:\2:\3",
}
# English, German, French, Spanish, Portuguese, Italian, Dutch and Russian.
_MONTHS = (
    "jan|ene|gen|янв", "feb|fev|фев", "mar|mrz|mrt|maa|мар", "apr|avr|abr|апр", "may|mai|mag|mei|ма[ия]",
    "jun|juin|giu|июн", "jul|juil|lug|июл", "aug|aou|ago|авг", "sep|set|сен", "oct|okt|out|ott|окт",
    "nov|ноя", "dec|dez|dic|дек",
)  # fmt: skip
_HALF_DAY = re.compile(r"\b(?:(p)|a)\.? ?m\b\.?|(下午|午後|오후)|上午|午前|오전")
_CENTURY_PIVOT = 70


class AmbiguousDates(RecordError):
    """Day and month could stand either way round."""


class WrongDateOrder(RecordError):
    """A date exists only with day and month the other way round."""


def looks_dated(cell: str) -> bool:
    """Whether text holds a date, with or without a time of day."""
    for pattern, spelling in _RESPELLINGS.items():
        cell = re.sub(pattern, spelling, cell)
    match = re.match(_PARTS, cell)
    before, after = (match["before"], match["after"]) if match else (cell, "")
    if match is None and re.fullmatch(r"[-+]?\d*[.,]?\d*([eE][-+]?\d+)?|[\d ]+|.*\d,\d.*", cell):
        return False
    return bool(_candidates(_context(before, after, ZoneNames())[0]))


class Dates:
    """Reads one column, block by block.

    Attributes:
        offset: Seconds east of UTC of the first timestamp, if they name their zone. The ticks are then UTC.
    """

    def __init__(self, source: str, request: Request) -> None:
        self.source, self.request = source, request
        self.dayfirst = request.options.dayfirst
        self.offset: float | None = None
        self._zoned: bool | None = None
        self._zone_names = ZoneNames(request)

    def ticks(self, column: pa.Array) -> Floats:
        """NaN where a cell is no timestamp."""
        sample = first_cells(column, 3)
        if not sample:
            return np.full(len(column), np.nan)
        if iso := _ISO.fullmatch(sample[0]):
            try:
                stamps = column.cast(pa.timestamp("ns", "UTC" if iso[1] else None))
            except pa.ArrowInvalid:
                pass
            else:
                self._note_zones(np.array([_context("", iso[1] or "", self._zone_names)[2]]))
                return typed_ticks(stamps)
        column = pc.utf8_trim_whitespace(column)
        for pattern, spelling in _RESPELLINGS.items():
            if any(re.search(pattern, cell) for cell in sample):
                column = pc.replace_substring_regex(column, pattern, spelling)
        return self._spelled_ticks(_parts(column))

    def _spelled_ticks(self, parts: dict[str, pa.Array]) -> Floats:
        # What surrounds the clock time changes once a day, so each distinct one is read just once.
        around = pc.binary_join_element_wise(parts["before"], parts["after"], "\n").fill_null("\n")
        encoded = around.dictionary_encode()
        sides = (text.split("\n", 1) for text in encoded.dictionary.to_pylist())
        contexts = [_context(before, after, self._zone_names) for before, after in sides]
        days = self._days([text for text, _, _ in contexts])
        afternoon, offset = np.array([context[1:] for context in contexts]).T
        self._note_zones(offset[np.isfinite(days)])
        rows = encoded.indices.to_numpy()
        hour, minute, second = (
            to_floats(_or_zero(parts[name]), ".") for name in ("hour", "minute", "second")
        )
        fraction = to_floats(pc.binary_join_element_wise("0.", parts["fraction"], ""), ".")
        hour = np.where(
            np.isnan(afternoon[rows]), hour, hour % 12 + 12 * np.maximum(afternoon[rows], hour > 12)
        )
        clock = hour * HOUR + minute * 60 + second
        clock[(clock > DAY) | (minute > 59) | (second > 60)] = np.nan
        seconds = (days * DAY - np.nan_to_num(offset))[rows] + clock
        return seconds * MICROSECONDS + np.round(fraction * MICROSECONDS)

    def _days(self, texts: list[str]) -> Floats:
        """Days since 1970. One date that can be read only one way settles the order for all."""
        readings = [_candidates(text) for text in texts]
        if any(reading.keys() - {None} for reading in readings):
            self.request.applied.add("dayfirst")
        for text, reading in zip(texts, readings, strict=True):
            if len(reading) == 1 and (order := next(iter(reading))) is not None:
                if self.dayfirst not in (None, order):
                    raise WrongDateOrder(
                        f"{self.source}: {text!r} is no date with dayfirst={self.dayfirst}. "
                        "Correct that option, or export all dates in one order."
                    )
                self.dayfirst = order
        days = [self._chosen(text, reading) for text, reading in zip(texts, readings, strict=True)]
        self._check_short_years({text: day for text, day in zip(texts, days, strict=True) if day})
        return np.array([np.nan if day is None else (day - date(1970, 1, 1)).days for day in days])

    def _chosen(self, text: str, reading: dict[bool | None, date]) -> date | None:
        if len(set(reading.values())) < 2:
            return next(iter(reading.values()), None)
        # Nobody writes the month first with dots.
        order = True if self.dayfirst is None and "." in text else self.dayfirst
        if order is None:
            raise AmbiguousDates(
                f"{self.source}: {text!r} may be {reading[True]:%d %B} or {reading[False]:%d %B}. "
                "Give dayfirst=True for the former or dayfirst=False for the latter."
            )
        return reading[order]

    def _check_short_years(self, days: dict[str, date]) -> None:
        """25/03/14 is read with the year last, though some loggers put it first."""
        short = [text for text in days if re.fullmatch(r"\d\d[-/]\d\d[-/][0-3]\d", text)]
        if len({text[:2] for text in short}) == 1 < len({text[-2:] for text in short}):
            raise RecordError(
                f"{self.source}: dates such as {short[0]!r} seem to start with the year. "
                "Export them with four-digit years."
            )
        if short:
            self.request.warn("Dates have two-digit years, which were taken to come last.")

    def _note_zones(self, offsets: Floats) -> None:
        for offset in offsets:
            if self._zoned is None:
                self._zoned = bool(np.isfinite(offset))
                self.offset = float(offset) if self._zoned else None
            elif self._zoned != np.isfinite(offset):
                raise RecordError(
                    f"{self.source}: only some timestamps name their time zone. Export all with it, or none."
                )


def typed_ticks(column: pa.Array) -> Floats:
    """Microseconds from an array of timestamps or durations."""
    counts = column.cast(pa.int64()).fill_null(0).to_numpy()
    unit = column.type.unit
    ticks = (
        ((counts + 500) // 1000) * 1.0 if unit == "ns" else counts * {"s": 1e6, "ms": 1e3, "us": 1.0}[unit]
    )
    if column.null_count:
        ticks[column.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return ticks


def _parts(column: pa.Array) -> dict[str, pa.Array]:
    """The fields of the clock time, and the text before and after it."""
    first = first_cells(column, 1)[0] if column.null_count < len(column) and len(column) > 1000 else ""
    if first.isascii() and (match := re.match(_PARTS, first)):
        # Cutting cells of one shape at fixed places is far quicker than capturing groups.
        shape = "".join(r"\d" if c.isdigit() else "[A-Za-z]" if c.isalpha() else re.escape(c) for c in first)
        if pc.all(pc.match_substring_regex(column, f"^{shape}$")).as_py():
            raw = column.cast(pa.binary())
            spans = {name: match.span(name) for name in match.groupdict()}
            return {name: pc.binary_slice(raw, *span).cast(pa.string()) for name, span in spans.items()}
    # Spreadsheets write midnight as a bare date.
    timed = pc.if_else(
        pc.match_substring(column, ":"), column, pc.binary_join_element_wise(column, "0:00", " ")
    )
    found = pc.extract_regex(timed, _PARTS)
    return dict(zip((field.name for field in found.type), found.flatten(), strict=True))


def _or_zero(digits: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise("0", digits, "")


def _context(before: str, after: str, zones: ZoneNames) -> tuple[str, float, float]:
    """The date's text, whether it is afternoon, and the UTC offset in seconds; NaN for what is not said."""
    after, offset = after.casefold(), np.nan
    if not re.search(r"\d[-/.]\w+[-/.]\d", after):
        offset, after = zones.split(after)
    text = f"{before.casefold()} {after}"
    half = _HALF_DAY.search(text)
    afternoon = float(any(half.groups())) if half else np.nan
    return re.sub(r"(?<=\d)t\b", "", _HALF_DAY.sub("", text)).strip(" ,_-"), afternoon, offset


def _candidates(text: str) -> dict[bool | None, date]:
    """The dates that the text can mean, keyed by `dayfirst`, or by None where the order is beyond doubt."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    numbers = re.findall(r"[0-9]+", re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1 \2 \3", plain))
    words = re.findall(r"[^\W\d_]{3,}", plain)
    # The last such word, for a weekday comes first and "mar" is also a Tuesday.
    months = [str(index) for word in words for index, names in enumerate(_MONTHS, 1) if re.match(names, word)]
    orders: dict[bool | None, tuple[str, str, str]] = {}
    if len(numbers) == 2 and months:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        orders = {None: (year, months[-1], day)}
    elif len(numbers) == 3 and (len(numbers[0]) == 4 or "年" in plain):
        orders = {None: (numbers[0], numbers[1], numbers[2])}
    elif len(numbers) == 3:
        orders = {True: (numbers[2], numbers[1], numbers[0]), False: (numbers[2], numbers[0], numbers[1])}
    return {order: found for order, fields in orders.items() if (found := _date(*fields))}


def _date(year: str, month: str, day: str) -> date | None:
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    try:
        return date(century + int(year), int(month), int(day)) if len(year) in (2, 4) else None
    except (ValueError, OverflowError):
        return None
