"""Finding the names and units of the columns among the rows of titles and details above the data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from pfleak.records.names import UNIT, VALUE_NAME, folded, is_time_name, mentions_time
from pfleak.records.request import Request
from pfleak.records.table import NoTable, TextRow, check_width, is_value

HEAD_ROWS = 1000
_BODY_ROWS = 9
_LISTED_ROWS = 50
_ZONE_ROW = re.compile(r"(?i)\W*time ?_?zone\W+(\w[\w/+:. -]*?)\W*")
_LOST_TIMES = ("nan", "nat", "null", "none", "n/a", "inf")  # A row with one of these is data, and is counted.


@dataclass(frozen=True)
class Header:
    """The names and units of the columns, and the index of the first row of data."""

    names: list[str]
    units: list[str]
    first_row: int
    zone: str = ""


def find_header(rows: Sequence[TextRow], source: str, request: Request) -> Header:
    """Pick the names and units out of a table's first rows, past any titles and export details."""
    if len(rows) > 1 and _is_plain_header(rows[0], rows[1]):
        return Header([cell.strip() for cell in rows[0]], [], 1)
    body = [row for row in rows[-_BODY_ROWS:] if _value_count(row)] or [
        row for row in rows if _value_count(row)
    ]
    if not body:
        raise NoTable(f"{source}: no rows of numbers were found. Check that the export holds data.")
    check_width(len(body[-1]), source)
    first = _first_data_row(rows, body)
    top = [row for row in rows[:first] if _filled_count(row)]
    above = [row for row in top if _filled_count(row) > 1]
    names = [f"column {index + 1}" for index in range(max(map(_extent, body)))]
    units: TextRow = []
    if above:
        names, units = _names_and_units(above, body)
    # In a long table, the sensors are in the rows, and a row above that names them is only a list.
    if request.columns and not any(
        _sensor_count(row, request) for row in rows[first:][:_LISTED_ROWS] if _is_worded(row)
    ):
        for row in reversed(top):
            if len(row) >= _extent(body[-1]) and _sensor_count(row, request) > _sensor_count(names, request):
                names = _overlaid(names, row, request)
        units = units or next((row for row in reversed(top) if _gives_units(row, names, request)), [])
    zone = next((match[1] for row in top if (match := _ZONE_ROW.fullmatch(" ".join(row)))), "")
    return Header(names, [re.sub(r"^[\[(](.*)[\])]$", r"\1", unit.strip()) for unit in units], first, zone)


def _names_and_units(above: Sequence[TextRow], body: Sequence[TextRow]) -> tuple[list[str], TextRow]:
    named = [index for index, row in enumerate(above) if not is_units(row)] or [len(above) - 1]

    def over_units(index: int) -> bool:
        return _spans(above[index], body) and any(map(is_units, above[index + 1 : index + 2]))

    # Of rows that are as good, the one over the units, or the lowest: those above it name groups of columns.
    place = max(named, key=lambda index: (*_merit(above[index], body), over_units(index), index))
    names = [cell.strip() for cell in above[place]]
    names[0] = names[0].lstrip("#% ")
    units = next((row for row in above[place + 1 :] if is_units(row)), [])
    below = above[place + 1] if place + 1 < len(above) else []
    if not units and all(re.fullmatch(r"\S{0,12}", cell.strip()) or is_time_name(cell) for cell in below):
        units = below  # Units that are unknown must be named too.
    if place:
        names = _with_tags(names, above[place - 1])
    for index, cell in enumerate(units[: len(names)]):
        if is_time_name(cell) and not is_time_name(names[index]):
            names[index] = cell.strip()
    return names, units


def _sensor_count(row: TextRow, request: Request) -> int:
    return request.count_sensors([cell.strip() for cell in row])


def _is_worded(row: TextRow) -> bool:
    return any(cell.strip()[:1].isalpha() for cell in row)


def _overlaid(names: list[str], row: TextRow, request: Request) -> list[str]:
    """The names with the sensors that another row has, unless it has one over a column of times."""
    cells = [cell.strip() for cell in row]
    found = {index: cells[index] for index in request.sensor_places(cells)}
    if any(map(is_time_name, (names[index] for index in found if index < len(names)))):
        return names
    padded = names + [""] * (max(found) + 1 - len(names))
    return [found.get(index, name) for index, name in enumerate(padded)]


def _gives_units(row: TextRow, names: Sequence[str], request: Request) -> bool:
    """Whether the row has a unit at every sensor, whatever it has elsewhere."""
    places = request.sensor_places(names)
    return bool(places) and all(
        index < len(row) and row[index].strip() != names[index] and UNIT.fullmatch(row[index].strip())
        for index in places
    )


def _merit(row: TextRow, body: Sequence[TextRow]) -> tuple[bool, bool, int]:
    """A name of time outweighs a mention of it, as in InfluxDB's row of types."""
    timed = _names_time(row) and _spans(row, body)
    return timed, timed and any(map(is_time_name, row)), _filled_count(row)


def _is_plain_header(row: TextRow, below: TextRow) -> bool:
    """The commonest case by far, which needs no search."""
    named = len(row) == len(below) > 2 and row[0][:1].isalpha() and is_time_name(row[0])
    return named and below[0][:1].isdigit() and not _value_count(row)


def _first_data_row(rows: Sequence[TextRow], body: Sequence[TextRow]) -> int:
    least = max(median(map(_value_count, body)) / 2, 1)
    fallback, run, header = None, 0, None
    for index, row in enumerate(rows):
        if _names_time(row) and _spans(row, body):
            header = index
        elif header is not None and _is_labelled(row, rows[header], body):
            continue
        elif header is not None and _value_count(row) and not is_units(row):
            return index
        elif _value_count(row) >= least and _spans(row, body):
            fallback = index if run == 0 else fallback
            run += 1
            if run > _BODY_ROWS:
                break
        elif _filled_count(row) > 1 and not _value_count(row):
            run = 0
    return (
        next(index for index, row in enumerate(rows) if _value_count(row)) if fallback is None else fallback
    )


def _is_labelled(row: TextRow, names: TextRow, body: Sequence[TextRow]) -> bool:
    """Whether a row under the names has a label such as "Range" where the data has its times."""
    timed = is_time_name(names[0]) and is_value(body[-1][0])
    label = row[0].strip() if row else ""
    return timed and bool(re.fullmatch(r"[^\W\d]\D*", label)) and label.casefold() not in _LOST_TIMES


def _with_tags(names: list[str], row_above: TextRow) -> list[str]:
    """Where every column is called "Value", the tags stand in the row above: over it, or over its time."""
    generic = [index for index, name in enumerate(names) if VALUE_NAME.fullmatch(folded(name))]
    tags = [cell.strip() for cell in row_above] + [""] * len(names)
    if len(generic) > 1:
        for index in generic:
            names[index] = tags[index] or tags[index - 1] or names[index]
    return names


def _names_time(row: TextRow) -> bool:
    """Whether the row could be the header. Tags may be numbers, but never clock times."""
    if all(map(is_value, row)) or any(is_value(cell) and re.search(r"\d[:./-]\d", cell) for cell in row):
        return False
    return any(is_time_name(cell) for cell in row) or (not _value_count(row) and any(map(mentions_time, row)))


def _spans(row: TextRow, body: Sequence[TextRow]) -> bool:
    return _filled_count(row) > max(median(map(_filled_count, body)) / 2, 1)


def is_units(row: TextRow) -> bool:
    cells = [cell.strip() for cell in row if cell.strip() and not is_time_name(cell)]
    units = [cell for cell in cells if UNIT.fullmatch(cell)]
    # Columns may well be called A, C and H.
    lettered = len(cells) == len(set(cells)) and all(len(cell) == 1 and cell.isalpha() for cell in units)
    return 2 * len(units) > len(cells) and not lettered


def _value_count(row: TextRow) -> int:
    return sum(map(is_value, row))


def _filled_count(row: TextRow) -> int:
    return sum(1 for cell in row if cell.strip())


def _extent(row: TextRow) -> int:
    return max(index + 1 for index, cell in enumerate(row) if cell.strip())
