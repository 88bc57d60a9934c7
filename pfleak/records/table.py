"""A block of cells under its column names, and how the names are found among titles and units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from statistics import median

import pyarrow as pa

from pfleak.arrays import Bools
from pfleak.errors import RecordError
from pfleak.records.names import folded, is_time_name, mentions_time

MAX_COLUMNS = 20_000
HEAD_ROWS = 1000
BLOCK_ROWS = 100_000
_BODY_ROWS = 9

Row = Sequence[str]

_VALUE = re.compile(
    r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?|.*\d:\d\d.*|\d+[-/]\w+[-/]\d+|\d{8}T\d{6}.*|\d+年.*"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|-+|%|units?|[mµun]?s|sec|min|h|[cmk]?m|ft|k|m?[av]|(°|deg ?)?[cf]|℃|hz|rpm"
    r"|(m?bar|psi|[hkm]?pa) ?\(?[ga]?\)?|m ?(h2o|wc)|[gl]pm|bp[dh]|[\w³^]+/[\w²^]+|.*(hh:mm|yyyy).*",
    re.IGNORECASE,
)
VALUE_NAME = re.compile(
    r"(var|tag|float|int|double|num|numeric|real|v)? ?(value|val)( ?y)?"
    r"|wert|messwert|valeur|valor|reading|值|数值"
)


class NoTable(RecordError):
    """There are no rows of times and values, as in a sheet of notes."""


@dataclass(frozen=True)
class Table:
    """Consecutive rows of one file, sheet or frame.

    Attributes:
        columns: Text cells, or the typed arrays of a binary format.
        units: What a row of units says of each column; may be empty.
        decimal: The decimal mark that the format implies, if it does.
        start: The timestamp of time zero, where the format keeps it apart.
    """

    source: str
    names: Sequence[str]
    columns: Sequence[pa.Array]
    units: Sequence[str] = ()
    decimal: str | None = None
    start: datetime | None = None

    def __post_init__(self) -> None:
        check_width(len(self.names), self.source)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def where(self, keep: Bools) -> "Table":
        mask = pa.array(keep)
        return replace(self, columns=[column.filter(mask) for column in self.columns])

    def row(self, index: int) -> list[str]:
        cells = (column[index].as_py() for column in self.columns)
        return ["" if cell is None else str(cell).strip() for cell in cells]


@dataclass(frozen=True)
class Header:
    """The names and units of the columns, and the index of the first row of data."""

    names: list[str]
    units: list[str]
    first_row: int


def check_width(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise RecordError(f"{source}: {columns} columns, over the limit of {MAX_COLUMNS}. Export fewer tags.")


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return bool(_VALUE.fullmatch(cell.strip()))


def text_columns(rows: Sequence[Row], width: int) -> list[pa.Array]:
    """Rows as columns of text, with null for the cells that are blank or missing."""
    return [
        pa.array([row[index].strip() or None if index < len(row) else None for row in rows], pa.string())
        for index in range(width)
    ]


def find_header(rows: Sequence[Row], source: str) -> Header:
    """Pick the names and units out of a table's first rows, past any titles and export details."""
    if len(rows) > 1 and _is_plain_header(rows[0], rows[1]):
        return Header([cell.strip() for cell in rows[0]], [], 1)
    body = [row for row in rows[-_BODY_ROWS:] if _values(row)] or [row for row in rows if _values(row)]
    if not body:
        raise NoTable(f"{source}: no rows of numbers were found. Check that the export holds data.")
    check_width(len(body[-1]), source)
    first = _first_data_row(rows, body)
    above = [row for row in rows[:first] if _filled(row) > 1]
    if not above:
        return Header([f"column {index + 1}" for index in range(max(map(_extent, body)))], [], first)
    named = [index for index, row in enumerate(above) if not is_units(row)] or [len(above) - 1]
    # Of rows that are as good, the lowest: those above it name groups of columns.
    place = max(named, key=lambda index: (*_merit(above[index], body), index))
    names = [cell.strip() for cell in above[place]]
    names[0] = names[0].lstrip("#% ")
    units = next((row for row in above[place + 1 :] if is_units(row)), [])
    if place:
        names = _with_tags(names, above[place - 1])
    for index, cell in enumerate(units):
        if is_time_name(cell) and index < len(names):
            names[index] = cell.strip()
    return Header(names, [re.sub(r"^[\[(](.*)[\])]$", r"\1", unit.strip()) for unit in units], first)


def _merit(row: Row, body: Sequence[Row]) -> tuple[bool, bool, int]:
    """A name of time outweighs a mention of it, as in InfluxDB's row of types."""
    timed = _names_time(row) and _spans(row, body)
    return timed, timed and any(map(is_time_name, row)), _filled(row)


def _is_plain_header(row: Row, below: Row) -> bool:
    """The commonest case by far, which needs no search."""
    named = len(row) == len(below) > 2 and row[0][:1].isalpha() and is_time_name(row[0])
    return named and below[0][:1].isdigit() and not _values(row)


def _first_data_row(rows: Sequence[Row], body: Sequence[Row]) -> int:
    least = max(median(map(_values, body)) / 2, 1)
    fallback, run, header = None, 0, None
    for index, row in enumerate(rows):
        if _names_time(row) and _spans(row, body):
            header = index
        elif header is not None and _values(row) and not is_units(row):
            return index
        elif _values(row) >= least and _spans(row, body):
            fallback = index if run == 0 else fallback
            run += 1
            if run > _BODY_ROWS:
                break
        elif _filled(row) > 1 and not _values(row):
            run = 0
    return next(index for index, row in enumerate(rows) if _values(row)) if fallback is None else fallback


def _with_tags(names: list[str], row_above: Row) -> list[str]:
    """Where every column is called "Value", the tags stand in the row above: over it, or over its time."""
    generic = [index for index, name in enumerate(names) if VALUE_NAME.fullmatch(folded(name))]
    tags = [cell.strip() for cell in row_above] + [""] * len(names)
    if len(generic) > 1:
        for index in generic:
            names[index] = tags[index] or tags[index - 1] or names[index]
    return names


def _names_time(row: Row) -> bool:
    """Whether the row could be the header. Tags may be numbers, but never clock times."""
    if all(map(is_value, row)) or any(is_value(cell) and re.search(r"\d[:./-]\d", cell) for cell in row):
        return False
    return any(is_time_name(cell) for cell in row) or (not _values(row) and any(map(mentions_time, row)))


def _spans(row: Row, body: Sequence[Row]) -> bool:
    return _filled(row) > max(median(map(_filled, body)) / 2, 1)


def is_units(row: Row) -> bool:
    cells = [cell.strip() for cell in row if cell.strip() and not is_time_name(cell)]
    units = [cell for cell in cells if _UNIT.fullmatch(cell)]
    # Columns may well be called A, C and H.
    lettered = len(cells) == len(set(cells)) and all(len(cell) == 1 and cell.isalpha() for cell in units)
    return 2 * len(units) > len(cells) and not lettered


def _values(row: Row) -> int:
    return sum(map(is_value, row))


def _filled(row: Row) -> int:
    return sum(1 for cell in row if cell.strip())


def _extent(row: Row) -> int:
    return max(index + 1 for index, cell in enumerate(row) if cell.strip())
