"""Which columns of a table hold times, tags, values and quality codes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.errors import RecordError, suggestion
from pfleak.records.clock import Clock, Kind, time_kind
from pfleak.records.dates import DAY
from pfleak.records.names import bare, folded, is_time_name, matching, mentions_time
from pfleak.records.numbers import first_cells, is_text, is_verdict, to_floats
from pfleak.records.request import Request
from pfleak.records.table import VALUE_NAME, NoTable, Table

_TAG_NAME = re.compile(
    r"(tag|var|variable|point|item|sensor|signal|channel|node)( ?(name|path|id|index))?"
    r"|name|field|messstelle|位号|测点|变量名?"
)
_QUALITY_WORD = (
    r"(opc ?)?quality( ?code)?|qual|validity|valid|data ?integrity|qualität|qualité|calidad|质量码?"
)
_STATUS_WORD = rf"{_QUALITY_WORD}|status( ?code)?|state|flag|q|sts|状态"
_UNIT_NAME = re.compile(r"(eng(ineering)? ?)?units?|uom|einheit|单位")
_CALENDAR = ("year", "month", "day")
_TIME_PARTS = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "ms|msec|millitm|milliseconds?": 1e-3}


@dataclass
class Group:
    """Columns that share a clock: a whole wide table, one time/value pair, or a long table.

    Attributes:
        quality: For each value column that has one, its column of quality codes.
        tag: In a long table, the column that says whose value each row holds.
        unit: In a long table, the column of units.
    """

    clock: Clock
    values: list[int]
    quality: dict[int, int] = field(default_factory=dict)
    tag: int | None = None
    unit: int | None = None


def with_dates_joined(table: Table) -> Table:
    """Year, month and day columns, or dates such as 20250314, as one column of plain dates."""
    names = [folded(name) for name in table.names]
    columns = list(table.columns)
    if "date" in names:
        dates = columns[names.index("date")]
        if any(re.fullmatch(r"\d{8}", cell) for cell in first_cells(dates, 1)):
            dates = pc.replace_substring_regex(dates.cast(pa.string()), r"^(\d{4})(\d\d)", r"\1-\2-")
        columns[names.index("date")] = dates
        return replace(table, columns=columns)
    if not set(_CALENDAR) <= set(names):
        return table
    parts = [names.index(name) for name in _CALENDAR]
    dates = pc.binary_join_element_wise(*(table.columns[index].cast(pa.string()) for index in parts), "-")
    columns = [pa.nulls(len(table), pa.string()) if i in parts else c for i, c in enumerate(columns)]
    columns[parts[0]] = dates
    renamed = ["date" if i == parts[0] else "" if i in parts else name for i, name in enumerate(table.names)]
    return replace(table, names=renamed, columns=columns)


def find_groups(table: Table, request: Request) -> list[Group]:
    """The layout of a table, from its first block."""
    sensors = {index for sensor in request.sensors or () for index in matching(sensor.column, table.names)}
    times = _time_columns(table, sensors, request)
    others = [index for index in range(len(table.names)) if index not in times]
    # A time of day that follows a date is part of it.
    firsts = [index for index in times if index - 1 not in times]
    if _is_paired(table, firsts, times):
        pairs = [range(first, end) for first, end in pairwise([*firsts, len(table.names)])]
        return [_pair(table, pair, times, sensors, request) for pair in pairs]
    clock = _best_clock(table, times, others, sensors, request)
    others = [index for index in others if index not in clock.additions]
    return [
        (None if sensors else _long(table, clock, others, request)) or _wide(table, clock, others, sensors)
    ]


def _time_columns(table: Table, sensors: set[int], request: Request) -> list[int]:
    names = table.names
    if (wanted := request.options.time_column) is not None:
        request.applied.add("time_column")
        if not (found := matching(wanted, names)):
            raise NoTable(f"{table.source}: no time column {wanted!r}. {suggestion(wanted, names)}")
        return found
    free = [index for index in range(len(names)) if index not in sensors]
    named = [index for index in free if is_time_name(names[index]) and time_kind(table.columns[index], 3)]
    spelled = [i for i in free if i not in named and time_kind(table.columns[i], 1) in ("stamp", "clock")]
    # "T" beside another time column is a temperature.
    letters = sorted((i for i in named if bare(names[i]) == "t"), key=lambda i: names[i][0] != "t")
    if len(letters) < len(named + spelled) or len({names[i] for i in letters}) > 1:
        clear = [i for i in named if i not in letters or time_kind(table.columns[i]) != "number"]
        named = clear if clear or spelled else letters[:1]
    hinted = [] if named or spelled else [i for i in free if mentions_time(names[i]) and _advances(table, i)]
    if found := sorted(named + spelled + hinted):
        return found
    if free[:1] == [0] and _advances(table, 0) and not _counts_rows(table):
        if names[0]:
            request.warn(f"{names[0]!r} was taken for the time. If it is not, give the time_column option.")
        return [0]
    raise NoTable(
        f"{table.source}: no column of times among {', '.join(map(repr, names[:12]))}. "
        "Name it with the time_column option, or add one."
    )


def _advances(table: Table, index: int) -> bool:
    values = to_floats(table.columns[index].slice(0, 1000), table.decimal or ".")
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).any() and (steps < 0).mean() < 0.02)


def _counts_rows(table: Table) -> bool:
    return first_cells(table.columns[0], 3) in (["0", "1", "2"], ["1", "2", "3"])


def _is_paired(table: Table, firsts: list[int], times: list[int]) -> bool:
    """Whether each of several time columns is followed by values of its own."""
    if len(firsts) < 2 or times[-1] == len(table.names) - 1:
        return False
    widths = np.diff([*firsts, len(table.names)])
    names = {re.sub(r" ?\d+$", "", bare(table.names[index])) for index in firsts}
    return len(names) == 1 or (firsts[0] == 0 and len(set(widths[:-1])) == 1 and widths[-1] >= widths[0] <= 3)


def _pair(table: Table, columns: range, times: list[int], sensors: set[int], request: Request) -> Group:
    clock = _best_clock(table, [index for index in columns if index in times], [], sensors, request)
    return _wide(table, clock, [index for index in columns if index not in times], sensors)


def _best_clock(
    table: Table, times: list[int], others: list[int], sensors: set[int], request: Request
) -> Clock:
    """Of several ways to tell the time, the one that tells most rows apart; at a tie, one with a date."""
    kinds = {index: time_kind(table.columns[index]) for index in times}
    parts: dict[int, float | None] = {
        index: unit
        for index in range(len(table.names))
        for words, unit in _TIME_PARTS.items()
        if "stamp" in kinds.values()
        and index not in sensors
        and re.fullmatch(words, folded(table.names[index]))
    }
    choices = []
    for index in (index for index in times if index not in parts):
        additions: dict[int, float | None] = {part: unit for part, unit in parts.items() if unit and unit < 1}
        if _is_date(table, index, kinds[index]):
            of_day = [i for i in [*times, *others] if i != index and time_kind(table.columns[i]) == "clock"]
            additions = {**additions, of_day[0]: None} if of_day else parts
            if kinds[index] == "number" and not of_day:  # A spreadsheet's day, and its fraction of a day.
                additions = {i: DAY for i in times if i != index and bare(table.names[i]) == "time"}
        choices.append((index, additions))
    if len(choices) > 1:
        choices.sort(key=lambda choice: _merit(table, choice[0], choice[1], request), reverse=True)
    return Clock(table, *choices[0], request)


def _is_date(table: Table, index: int, kind: Kind | None) -> bool:
    """Whether a column holds days without their time."""
    if kind == "number" and bare(table.names[index]) in ("date", "datum"):
        return all(cell.isdigit() for cell in first_cells(table.columns[index], 20))
    return kind == "stamp" and not any(
        re.search(r":|\d{9}", re.sub(r"\b0?0:00(:00)?$", "", cell))
        for cell in first_cells(table.columns[index], 20)
    )


def _merit(
    table: Table, index: int, additions: dict[int, float | None], request: Request
) -> tuple[int, bool]:
    options = request.options
    for dayfirst in (True, False) if options.dayfirst is None else (options.dayfirst,):
        clock = Clock(table, index, additions, Request(replace(options, dayfirst=dayfirst)))
        try:
            ticks = clock.ticks(replace(table, columns=[column.slice(0, 2000) for column in table.columns]))
        except RecordError:
            continue
        return len(np.unique(ticks[np.isfinite(ticks)])), clock.dated
    return 0, False


def _wide(table: Table, clock: Clock, columns: Sequence[int], sensors: set[int]) -> Group:
    names = {index: bare(table.names[index]) for index in columns}
    free = [index for index in columns if index not in sensors]
    unnamed = [index for index in free if _is_quality(table, index)]
    by_name = {name: index for index, name in names.items()}
    quality = {}
    for index in free:
        owner = re.fullmatch(rf"(.+?) ?(?:{_QUALITY_WORD})|(.+) (?:{_STATUS_WORD})", names[index])
        if owner and (name := next(filter(None, owner.groups()))) in by_name and _holds_codes(table, index):
            quality[by_name[name]] = index
    values = [index for index in columns if index not in unnamed and index not in quality.values()]
    for index in values:
        # One column of codes speaks for the whole row; several speak each for the value before it.
        if len(unnamed) == 1 or index + 1 in unnamed:
            quality.setdefault(index, unnamed[0] if len(unnamed) == 1 else index + 1)
    return Group(clock, values, quality)


def _is_quality(table: Table, index: int) -> bool:
    name = re.sub(r" \d+$", "", bare(table.names[index]))
    if re.fullmatch(_QUALITY_WORD, name):
        return _holds_codes(table, index)
    # A bare "status" may be a pump's.
    opc = "192" in first_cells(table.columns[index], 9) if name.startswith("status") else False
    return bool(re.fullmatch(_STATUS_WORD, name)) and (opc or is_verdict(table.columns[index]))


def _holds_codes(table: Table, index: int) -> bool:
    return not any(
        re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", cell) for cell in first_cells(table.columns[index], 20)
    )


def _long(table: Table, clock: Clock, columns: list[int], request: Request) -> Group | None:
    def named(pattern: str | re.Pattern[str]) -> list[int]:
        return [index for index in columns if re.fullmatch(pattern, bare(table.names[index]))]

    quality = named("opc ?quality") or named(_QUALITY_WORD) or named(_STATUS_WORD)
    units = named(_UNIT_NAME)
    rest = [index for index in columns if index not in quality + units and table.names[index]]
    values = named(VALUE_NAME)
    worded = [
        i
        for i in rest
        if i not in values and is_text(table.columns[i]) and not time_kind(table.columns[i], 1)
    ]
    tags = [index for index in worded if _lists_sensors(table.columns[index], request)]
    tags = tags or sorted(named(_TAG_NAME), key=lambda index: index not in worded)
    values = values or [index for index in rest if index not in worded + tags]
    if not tags and len(values) == 1:
        tags = [index for index in worded if _tells_rows_apart(table, clock.column, index)]
    if not tags or not values or (len(values) > 1 and not named(VALUE_NAME)):
        return None
    codes = dict.fromkeys(values, quality[0]) if quality else {}
    return Group(clock, values, codes, tags[0], units[0] if units else None)


def _lists_sensors(column: pa.Array, request: Request) -> bool:
    tags = first_cells(column.unique(), len(column)) if request.sensors else []
    return any(matching(sensor.column, tags) for sensor in request.sensors or ())


def _tells_rows_apart(table: Table, time: int, tag: int) -> bool:
    """Whether times repeat, but never with the same text in the other column."""
    pairs = pa.table({"time": table.columns[time], "tag": table.columns[tag]})
    distinct = len(pairs.group_by(["time", "tag"], use_threads=False).aggregate([]))
    return distinct > 1.5 * len(table.columns[time].unique())
