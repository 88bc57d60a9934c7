"""Which columns of a table hold times, tags, values and quality codes."""

import re
from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Floats
from pfleak.errors import RecordError, suggestion
from pfleak.records.clock import CALENDAR, TIME_PARTS, TimeKind, TimeReader, time_kind
from pfleak.records.dates import DAY, ZONE_STEP
from pfleak.records.names import VALUE_NAME, bare, folded, is_time_name, matching, mentions_time
from pfleak.records.numbers import first_cells, is_text, to_floats
from pfleak.records.quality import QUALITY_NAME, STATUS_NAME, TRUE_IF_BAD, TRUE_IF_GOOD, are_flags, codes_in
from pfleak.records.quality_columns import (
    are_unnamed_codes,
    changes_within_tags,
    holds_codes,
    is_quality,
    is_quality_by_option,
    owner_of,
)
from pfleak.records.request import Request
from pfleak.records.stated_units import is_unit
from pfleak.records.table import MAX_COLUMNS, NoTable, Table, is_value

_TAG_NAME = re.compile(
    r"(tag|var|variable|point|item|sensor|signal|channel|node)( ?(name|path|id|index))?"
    r"|name|field|messstelle|位号|测点|变量名?"
)
_BEARING = re.compile(r"(.+ )?(multiplier|scal(e|ing)( factor)?|exponent|utc offset|time ?zone|tz)")
UNAPPLIED, OTHER_TIMES = "The column", "There are other times"
_ARRIVAL = re.compile(r"server|receiv|arriv|ingest|insert|upload|export|publish|created|updated")
_UNIT_NAME = re.compile(r"(eng(ineering)? ?)?units?|uom|einheit|单位")


@dataclass
class Group:
    """Columns that share a clock: a whole wide table, one time/value pair, or a long table.

    Attributes:
        quality: For each value column, its columns of quality codes and flags.
        units: For each value column, its column of units.
        tag: In a long table, the column that says whose value each row holds.
    """

    clock: TimeReader
    values: list[int]
    quality: dict[int, list[int]] = field(default_factory=dict)
    units: dict[int, int] = field(default_factory=dict)
    tag: int | None = None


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
    if not set(CALENDAR) <= set(names):
        return table
    parts = [names.index(name) for name in CALENDAR]
    dates = pc.binary_join_element_wise(*(table.columns[index].cast(pa.string()) for index in parts), "-")
    columns = [pa.nulls(len(table), pa.string()) if i in parts else c for i, c in enumerate(columns)]
    columns[parts[0]] = dates
    renamed = ["date" if i == parts[0] else "" if i in parts else name for i, name in enumerate(table.names)]
    return replace(table, names=renamed, columns=columns)


def find_groups(table: Table, request: Request) -> list[Group]:
    """The layout of a table, from its first block."""
    sensors = request.sensor_places(table.names)
    times = _time_columns(table, sensors, request)
    others = [index for index in range(len(table.names)) if index not in times]
    _name_unapplied(table, [index for index in others if index not in sensors], request)
    # A time of day that follows a date is part of it.
    firsts = [index for index in times if index - 1 not in times]
    owners = _owners(table, others) if len(times) > 1 else {}
    owners = {name: index for name, index in owners.items() if index in sensors or request.is_sensor(name)}
    stems = [bare(name).rpartition(" ")[0] for name in table.names]
    owned = {index: owners[stem] for index, stem in enumerate(stems) if stem in owners}
    own = {owner: index for index, owner in owned.items() if index in times}
    # Columns that speak for a sensor from beyond another time are in no pairs.
    crossed = own or any(bisect(firsts, index) != bisect(firsts, owner) for index, owner in owned.items())
    if (
        not crossed
        and _is_paired(table, firsts, times)
        and (sensors or not _listing_sensors(table, others, request))
    ):
        if request.sensors and len({re.sub(r" ?\d+$", "", bare(table.names[index])) for index in firsts}) > 1:
            plainest = min((table.names[index] for index in firsts), key=lambda name: not is_time_name(name))
            request.warn(
                f"{OTHER_TIMES} beside the first, and each was taken for the columns after it. If one is for "
                f"all, name it, as in time_column={plainest!r}."
            )
        pairs = [range(first, end) for first, end in pairwise([*firsts, len(table.names)])]
        return [_pair(table, pair, times, sensors, request) for pair in pairs]
    clock = _best_clock(
        table, [i for i in times if i not in own.values()] or times[:1], others, sensors, request
    )
    others = [index for index in others if index not in clock.additions]
    if not sensors and (long := _long(table, clock, others, request)):
        return [long]
    wide = _wide(table, clock, others, sensors, request)
    return [
        replace(wide, values=[index for index in wide.values if index not in own]),
        *(replace(wide, clock=TimeReader(table, time, {}, request), values=[i]) for i, time in own.items()),
    ]


def _name_unapplied(table: Table, columns: Sequence[int], request: Request) -> None:
    for name in (table.names[index] for index in columns if request.sensors):
        if _BEARING.fullmatch(bare(name)):
            request.warn(f"{UNAPPLIED} {name!r} was not applied. If it should be, do so before reading.")


def _owners(table: Table, columns: Sequence[int]) -> dict[str, int]:
    """The columns by the names under which others, such as PT1_unit, may speak for them."""
    names = {bare(table.names[index]): index for index in columns if table.names[index]}
    return {re.sub(r" (value|val|pv|cv|v)$", "", name): index for name, index in names.items()} | names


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
    counting = first_cells(table.columns[0], 3) in (["0", "1", "2"], ["1", "2", "3"])
    return counting or folded(table.names[0]) == "id"


def _is_paired(table: Table, firsts: list[int], times: list[int]) -> bool:
    """Whether each of several time columns is followed by values of its own."""
    if len(firsts) < 2 or times[-1] == len(table.names) - 1:
        return False
    widths = np.diff([*firsts, len(table.names)])
    names = {re.sub(r" ?\d+$", "", bare(table.names[index])) for index in firsts}
    return len(names) == 1 or (firsts[0] == 0 and len(set(widths[:-1])) == 1 and widths[-1] >= widths[0] <= 3)


def _pair(table: Table, columns: range, times: list[int], sensors: set[int], request: Request) -> Group:
    clock = _best_clock(table, [index for index in columns if index in times], [], sensors, request)
    return _wide(table, clock, [index for index in columns if index not in times], sensors, request)


def _best_clock(
    table: Table, times: list[int], others: list[int], sensors: set[int], request: Request
) -> TimeReader:
    """Of several ways to tell the time, the one that tells most rows apart; at a tie, one with a date.

    When a sample arrived somewhere counts only if nothing says when it was taken.
    """
    kinds = {index: time_kind(table.columns[index]) for index in times}
    parts: dict[int, float | None] = {
        index: unit
        for index in range(len(table.names))
        for words, unit in TIME_PARTS.items()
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
            fractions = [i for i in times if i != index and _is_day_fraction(table, i)]
            if not of_day and (fractions or kinds[index] == "number"):
                additions = dict.fromkeys(fractions[:1], DAY)
        choices.append((index, additions))
    if len(choices) == 1:
        return TimeReader(table, *choices[0], request)
    trials = {index: _first_ticks(table, index, additions, request) for index, additions in choices}
    merits = {i: (len(np.unique(ticks[ticks == ticks])), dated) for i, (ticks, dated) in trials.items()}
    choices.sort(
        key=lambda choice: (not _ARRIVAL.search(folded(table.names[choice[0]])), merits[choice[0]]),
        reverse=True,
    )
    best, additions = choices[0]
    for index in (index for index, (_, dated) in trials.items() if dated and trials[best][1]):
        # The same instants in another zone, or told less finely, are no rivals.
        apart = (trials[index][0] - trials[best][0] + ZONE_STEP / 2) % ZONE_STEP - ZONE_STEP / 2
        if (np.abs(apart) >= 1000).any() and 2 * merits[index][0] > merits[best][0]:
            request.warn(
                f"{OTHER_TIMES} beside those of {table.names[best]!r}. If they are when the readings were "
                f"taken, give time_column={table.names[index]!r}."
            )
    return TimeReader(table, best, additions, request)


def _is_day_fraction(table: Table, index: int) -> bool:
    """Whether a column beside a date holds the time of day as a spreadsheet does."""
    cells = first_cells(table.columns[index], 20)
    fractional = all(re.fullmatch(r"0([.,]\d+)?|\d([.,]\d+)?[eE]-\d+", cell) for cell in cells)
    return fractional and bool(
        re.fullmatch(r"time( of day)?|(uhr)?zeit|heure|hora", folded(table.names[index]))
    )


def _is_date(table: Table, index: int, kind: TimeKind | None) -> bool:
    """Whether a column holds days without their time."""
    if kind == "number" and bare(table.names[index]) in ("date", "datum"):
        return all(cell.isdigit() for cell in first_cells(table.columns[index], 20))
    return kind == "stamp" and not any(
        re.search(r":|\d{9}", re.sub(r"\b0?0:00(:00)?$", "", cell))
        for cell in first_cells(table.columns[index], 20)
    )


def _first_ticks(
    table: Table, index: int, additions: dict[int, float | None], request: Request
) -> tuple[Floats, bool]:
    """The first rows' times by this column, and whether they are dates."""
    head = replace(table, columns=[column.slice(0, 2000) for column in table.columns])
    for dayfirst in (True, False) if request.options.dayfirst is None else (request.options.dayfirst,):
        with suppress(RecordError):
            clock = TimeReader(table, index, additions, request.afresh(dayfirst=dayfirst))
            return clock.ticks(head), clock.dated
    return np.zeros(0), False


def _wide(
    table: Table, clock: TimeReader, columns: Sequence[int], sensors: set[int], request: Request
) -> Group:
    owners, quality, units, unowned = _owners(table, columns), dict[int, list[int]](), dict[int, int](), []
    for index in (index for index in columns if index not in sensors):
        match = re.fullmatch(rf"(.*?) ?(?:{_UNIT_NAME.pattern})( \d+)?", bare(table.names[index]))
        if match and is_text(table.columns[index]) and (match[1] in owners or not match[1]):
            # One without an owner's name speaks for the column before it, or if it is alone for all.
            alone = sum(bool(_UNIT_NAME.match(bare(name))) for name in table.names) == 1 and _holds_units(
                table.columns[index]
            )
            units |= dict.fromkeys(
                [owners[match[1]]] if match[1] else columns if alone else [index - 1], index
            )
        elif (owner := owner_of(table, index, owners)) is not None:
            quality.setdefault(owner, []).append(index)
        elif is_quality(table, index, request):
            unowned.append(index)
    coded = {*unowned, *units.values(), *(index for codes in quality.values() for index in codes)}
    values = [index for index in columns if index not in coded]
    # Codes in one place speak for the whole row; in several, each for the value before them.
    together = bool(unowned) and unowned[-1] - unowned[0] < len(unowned)
    for index, following in pairwise([*values, len(table.names)]):
        if own := unowned if together else [code for code in unowned if index < code < following]:
            quality.setdefault(index, own)
    return Group(clock, values, quality, units)


def _long(table: Table, clock: TimeReader, columns: list[int], request: Request) -> Group | None:
    """Each column is known by its name, or else by what it holds."""

    def named(pattern: str | re.Pattern[str]) -> list[int]:
        return [index for index in columns if re.fullmatch(pattern, bare(table.names[index]))]

    values, units = named(VALUE_NAME), named(_UNIT_NAME)
    flags = [i for i in named(f"{TRUE_IF_GOOD}|{TRUE_IF_BAD}") if holds_codes(table, i)]
    flags = [i for i in flags if i in named(TRUE_IF_GOOD) or are_flags(codes_in(table.columns[i]))]
    coded = [*named("opc ?quality"), *named("(data ?)?quality"), *named(QUALITY_NAME), *named(STATUS_NAME)]
    coded = [index for index in coded if holds_codes(table, index)]
    rest = [index for index in columns if index not in values + units + flags + coded]
    rest = [index for index in rest if table.columns[index].null_count < len(table)]
    worded = [i for i in rest if is_text(table.columns[i]) and not _is_numeric(table.columns[i])]
    tags = _listing_sensors(table, rest, request) or sorted(named(_TAG_NAME), key=lambda i: i not in worded)
    numeric = [index for index in rest if index not in worded + tags and table.names[index]]
    if not tags and len(values or [i for i in numeric if not holds_codes(table, i)] or numeric) == 1:
        tags = [index for index in worded if _tells_rows_apart(table, clock.column, index)]
    if not tags:
        return None
    rest = [index for index in rest if index != tags[0]]
    if not values and len(numeric) > 1:  # Beside the readings stand row numbers, ids and codes.
        numeric = [index for index in numeric if not holds_codes(table, index)] or numeric
    if not values and len(numeric) > 1 and _listing_sensors(table, tags, request):
        listing = ", ".join(repr(table.names[index]) for index in numeric)
        raise RecordError(
            f"{table.source}: {table.names[tags[0]]!r} names the sensors, but any of {listing} may hold "
            "their readings. Rename that one 'value'."
        )
    if not (values := values or numeric[: len(numeric) == 1]):
        return None
    rest = [index for index in rest if index not in values]
    coded = coded or [index for index in rest if are_unnamed_codes(table, index, tags[0])]
    units = units or [i for i in rest if i in worded and _holds_units(table.columns[i])]
    if not coded and not flags:
        doubtful = [i for i in rest if i not in units and changes_within_tags(table, i, tags[0])]
        coded = [index for index in doubtful[:1] if is_quality_by_option(table, index, request, varies=True)]
    quality = dict.fromkeys(values, coded[:1] + flags)
    return Group(clock, values, quality, dict(zip(values, units[:1], strict=False)), tags[0])


def _is_numeric(column: pa.Array) -> bool:
    """Whether a column of text has readings or times, if only among status text."""
    cells = first_cells(column, 200)
    return bool(time_kind(column, 1)) or 2 * sum(map(is_value, cells)) > len(cells)


def _listing_sensors(table: Table, columns: Sequence[int], request: Request) -> list[int]:
    """The columns whose cells name sensors, the one with most first. Tags may be numbers."""
    counts = {}
    for index in columns if request.sensors else ():
        column = table.columns[index]
        if (is_text(column) or holds_codes(table, index)) and len(column := column.unique()) <= MAX_COLUMNS:
            tags = first_cells(column, len(column))
            # A count of rows passes through every small number.
            if len(column) < len(table) or not all(map(str.isdigit, tags)):
                counts[index] = request.count_sensors(tags)
    return sorted(filter(counts.get, counts), key=counts.__getitem__, reverse=True)


def _holds_units(column: pa.Array) -> bool:
    cells = first_cells(column.unique(), 20)
    return 2 * sum(map(is_unit, cells)) > len(cells) and any(len(cell) > 1 for cell in cells)


def _tells_rows_apart(table: Table, time: int, tag: int) -> bool:
    """Whether times repeat, but never with the same text in the other column."""
    return table.distinct(time, tag) > 1.5 * table.distinct(time)
