"""From the blocks of a table to the samples of the wanted columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import PurePath

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Bools, Floats, Ints
from pfleak.errors import RecordError
from pfleak.records.clock import EPOCH
from pfleak.records.dates import MICROSECONDS
from pfleak.records.layout import Group, find_groups, with_dates_joined
from pfleak.records.names import VALUE_NAME, bare, sensor_matching, split_unit
from pfleak.records.numbers import (
    BAD,
    BLANKS,
    first_cells,
    is_text,
    mark_unreadable,
    read_numbers,
    starts_plain,
)
from pfleak.records.quality import Quality
from pfleak.records.quality_columns import quality_kind, with_roles_unbracketed
from pfleak.records.request import Request
from pfleak.records.samples import Samples, spread_shared_times, without_summary
from pfleak.records.stated_units import (
    SAME,
    conversion_warning,
    rescaling,
    split_cells,
    unit_change,
    unit_doubt,
)
from pfleak.records.strays import STRAY_ROWS, stray_example, strays
from pfleak.records.table import Table, check_width
from pfleak.records.tags import check_mixing, check_tags, label_columns
from pfleak.records.zones import check_clock_changes, to_utc

# Summary rows and damage stay within these; more untimed rows mean that the times were misunderstood.
_UNTIMED_ROWS = 20
_UNTIMED_SHARE = 0.1

# Which rows a column of quality codes disowns, and the codes.
BadRows = tuple[Bools, pa.Array]


class Extractor:
    """Reads one table. What it learns from the first block holds for the rest."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self._groups: list[Group] = []
        self._qualities: dict[str, Quality] = {}
        self._kinds: dict[int, str] = {}
        self._all_bad: dict[str, str | None] = {}
        self._latest: dict[tuple[str, ...], float] = {}
        self._rows_read = 0

    def samples(self, table: Table) -> list[Samples]:
        """One piece for a wide block, and one for each pair or tag otherwise."""
        if not len(table):
            return []
        table = with_roles_unbracketed(with_dates_joined(table))
        self._groups = self._groups or find_groups(table, self.request)
        self._learn_quality(table)
        self._labels = [] if self._rows_read else label_columns(table, self._groups)
        pieces: list[Samples] = []
        for group in self._groups:
            ticks = group.clock.ticks(table)
            timed, rows = ~np.isnan(ticks), table
            if not timed.all():
                self._account_for(table, group, ~timed)
                ticks, rows = ticks[timed], table.where(timed)
            if group.clock.dated and (stray := strays(ticks)).any():
                self.request.tally(STRAY_ROWS, stray.sum(), stray_example(ticks[stray][0], table.source))
                ticks, rows = ticks[~stray], rows.where(~stray)
            if len(rows):
                pieces += (
                    self._wide(rows, group, ticks) if group.tag is None else self._long(rows, group, ticks)
                )
        self._rows_read += len(table)
        return pieces

    def finish(self) -> None:
        """Say what only the whole table shows."""
        for name, code in self._all_bad.items():
            if code is not None:
                self.request.warn(
                    f"Every sample of {name} has bad quality, such as code {code}. "
                    f"If that means good, give quality={code!r}."
                )
        for quality in self._qualities.values():
            if quality.doubt and self._all_bad:
                self.request.warn(quality.doubt)

    def _learn_quality(self, table: Table) -> None:
        if not self._rows_read:
            coded = {index for group in self._groups for codes in group.quality.values() for index in codes}
            self.request.applied.update(["quality"] if coded else [])
            if self.request.options.quality is not False:
                self._kinds = {index: quality_kind(table.names[index]) for index in sorted(coded)}
            self._qualities = {k: Quality(k, table, self.request) for k in self._kinds.values()}
        for kind, quality in self._qualities.items():
            quality.learn([table.columns[index] for index, own in self._kinds.items() if own == kind])

    def _bad_rows(self, table: Table) -> dict[int, BadRows]:
        columns = {index: table.columns[index] for index in self._kinds}
        return {i: (self._qualities[self._kinds[i]].is_bad(codes), codes) for i, codes in columns.items()}

    def _wide(self, table: Table, group: Group, ticks: Floats) -> Iterator[Samples]:
        indices = [i for i in group.values if table.names[i] or table.columns[i].null_count < len(table)]
        names = [self._column_name(table, index, len(indices)) for index in indices]
        units = [_stated_unit(table, index) or split_unit(table.names[index])[1] for index in indices]
        bad_rows = self._bad_rows(table)
        found: dict[str, Floats] = {}
        for place, name, unit in self._wanted(names, units):
            index = indices[place]
            own = [bad_rows[codes] for codes in group.quality.get(index, ()) if bad_rows]
            row_units = _texts(table.columns[group.units[index]]) if index in group.units else None
            values = self._values(table, table.columns[index], name, unit, own, row_units)
            if values is None or (name in found and np.array_equal(found[name], values, equal_nan=True)):
                continue
            if name in found and self.request.sensors is not None:
                raise RecordError(f"{table.source}: two columns answer to {name!r}. Rename one of them.")
            name = f"{name} (column {index + 1})" if name in found else name
            found[name] = values
            self._check_mixing(table, name, ticks, values, np.arange(len(table)))
            self.request.seen.setdefault(name, unit)
        if found:
            samples = self._placed(table, group, ticks, np.array(list(found.values())).T, tuple(found))
            yield samples if samples.origin is not None else without_summary(samples, self.request)

    def _long(self, table: Table, group: Group, ticks: Floats) -> Iterator[Samples]:
        assert group.tag is not None
        encoded = _texts(table.columns[group.tag]).dictionary_encode()
        tags, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if self.request.sensors is None:
            check_width(len(tags), table.source)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        units, by_row = [""] * len(tags), None
        for index in group.units.values():
            by_row = _texts(table.columns[index])
            units = [by_row[int(rows[0])].as_py() for rows in rows_of]
        column = _coalesced([table.columns[index] for index in group.values])
        shared = _stated_unit(table, group.values[0])
        bad_rows = self._bad_rows(table).values()
        wanted = list(self._wanted(tags, units))
        check_tags(
            tags,
            {place: name for place, name, _ in wanted},
            [ticks[rows] for rows in rows_of],
            table.source,
            self.request,
        )
        for place, name, unit in wanted:
            rows = rows_of[place]
            own = [(bad[rows], codes.take(rows)) for bad, codes in bad_rows]
            row_units = None if by_row is None else by_row.take(rows)
            values = (
                self._values(table, column.take(rows), name, unit or shared, own, row_units) if name else None
            )
            if values is not None:
                self._check_mixing(table, name, ticks[rows], values, rows)
                values[np.isnan(values)] = BAD  # A row without a value says that the tag has none.
                yield self._placed(table, group, ticks[rows], values[:, None], (name,))

    def _check_mixing(self, table: Table, name: str, ticks: Floats, values: Floats, rows: Ints) -> None:
        for index in self._labels if self.request.sensors else ():
            check_mixing(
                name, ticks, values, table.columns[index].take(rows), table.names[index], table.source
            )

    def _column_name(self, table: Table, index: int, siblings: int) -> str:
        name = table.names[index] or f"column {index + 1}"
        if (numbered := f"{name} (column {index + 1})") in self.request.columns:  # one of two that are alike
            return numbered
        if self.request.is_sensor(name):
            return name
        owner = re.sub(r"(?i)(?<=\w)[ ._]value ?y?$", "", name)
        if len(self._groups) > 1 or self.request.is_sensor(owner):
            return owner
        if siblings == 1 and VALUE_NAME.fullmatch(bare(name)) and self.request.sensors:
            # A file or a sheet for each tag.
            return table.title or re.sub(r"(\.[A-Za-z]\w{1,6}){1,2}$", "", PurePath(table.source).name)
        return name

    def _wanted(self, names: Sequence[str], units: Sequence[str]) -> Iterator[tuple[int, str, str]]:
        """The place of each column to read, the name to give it, and the unit stated for it."""
        stated = [unit or split_unit(name)[1] for name, unit in zip(names, units, strict=True)]
        for name, unit in zip(names, stated, strict=True):
            self.request.seen[name] = self.request.seen.get(name) or unit
        if self.request.sensors is None:
            yield from zip(range(len(names)), names, stated, strict=True)
        for column in self.request.columns:
            for place in sensor_matching(column, names, self.request.sensors or ()):
                yield place, column, stated[place]

    def _values(
        self,
        table: Table,
        column: pa.Array,
        name: str,
        unit: str,
        bad_rows: Sequence[BadRows],
        row_units: pa.Array | None = None,
    ) -> Floats | None:
        """In the sensor's unit. None for a column of words that nobody asked for."""
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            column = column.cast(pa.string())
        values = read_numbers(table, column, self.request) if starts_plain(column) else None
        if is_text(column) and (values is None or np.isinf(values).any()) and (split := split_cells(column)):
            (column, row_units), values = split, None
        if values is None:
            values = read_numbers(table, column, self.request)
        if not mark_unreadable(values, column, name, self.request):
            self.request.warn(f"{name} holds no numbers, and was left out.")
            return None
        self._disown(values, name, bad_rows)
        if row_units is None:
            return self._rescaled(values, name, unit, table.source)
        encoded = row_units.dictionary_encode()
        for code, own in enumerate(encoded.dictionary.to_pylist()):
            rows = encoded.indices.to_numpy() == code
            values[rows] = self._rescaled(values[rows], name, own or unit, table.source)
        return values

    def _disown(self, values: Floats, name: str, bad_rows: Sequence[BadRows]) -> None:
        for disowned, codes in bad_rows:
            if (bad := disowned & np.isfinite(values)).any():
                code = str(codes[int(bad.argmax())].as_py())
                self.request.tally(
                    f"Samples of bad quality in {name} read as gaps", bad.sum(), f"code {code}"
                )
                self._all_bad.setdefault(name, code)
                values[bad] = BAD
        if bad_rows and np.isfinite(values).any():
            self._all_bad[name] = None

    def _rescaled(self, values: Floats, name: str, unit: str, source: str) -> Floats:
        """From a stated unit to the sensor's, or without a sensor to the first that the column stated."""
        if meant := (units := self.request.options.units or {}).get(name) or units.get(unit):
            self.request.applied.add("units")
        if not (unit := meant or unit):
            return values
        if self.request.sensors is None:
            own = self.request.seen[name] = self.request.seen.get(name) or unit
            factors = SAME if unit == own else unit_change(unit, own)
            if factors is None:
                self.request.warn(f"{name} is given in both {own} and {unit}, and was read as written.")
        else:
            sensor = self.request.sensors[self.request.columns.index(name)]
            own, factors = sensor.reading_unit, rescaling(sensor, unit, source)
            if doubt := unit_doubt(sensor, unit):
                self.request.warn(doubt)
        if factors is None or factors == SAME:
            return values
        self.request.warn(conversion_warning(name, unit, own))
        return factors[0] * values + factors[1]

    def _placed(
        self, table: Table, group: Group, ticks: Floats, values: Floats, columns: tuple[str, ...]
    ) -> Samples:
        """The values on a true time axis."""
        steps = np.diff(ticks)
        if np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0):  # Newest first.
            ticks, values = ticks[::-1], values[::-1]
        tagged = group.tag is not None or len(self._groups) > 1
        samples = Samples(ticks, values, columns, table.source, tagged=tagged)
        if group.clock.dated or table.start is not None:
            self.request.applied.add("timezone")
            zone, chosen = group.clock.zone, self.request.options.zone
            if table.start is not None:
                ticks = np.array([(table.start - EPOCH) / timedelta(microseconds=1)])
            if zone is None:
                latest, zone = self._latest.get(columns, -np.inf), group.clock.stated_zone
                if (local := zone or chosen) is None:
                    check_clock_changes(ticks, values, latest, table.source, self.request)
                else:
                    ticks = to_utc(ticks, latest, local, table.source, self.request)
                self._latest[columns] = max(latest, ticks.max())
            origin = float(ticks.min())
            time = samples.time if table.start is not None else (ticks - origin) / MICROSECONDS
            samples = replace(samples, time=time, origin=origin, zone=chosen or zone)
        return spread_shared_times(samples, self.request)

    def _account_for(self, table: Table, group: Group, untimed: Bools) -> None:
        """Count the rows that are dropped for want of a time; blank ones are no loss."""
        filled = np.zeros(len(table), bool)
        for column in (table.columns[index] for index in (group.clock.column, *group.values)):
            if is_text(column):
                present = pc.match_substring_regex(column, r"\S").fill_null(False)
            else:
                present = pc.invert(column.is_null(nan_is_null=True))
            filled |= present.to_numpy(zero_copy_only=False)
        lost = np.flatnonzero(untimed & filled)
        if not len(lost):
            return
        names = [name for name in table.names if name]
        for row in map(table.row, lost[:_UNTIMED_ROWS].tolist()):
            if len(set(row) & set(names)) > 1 and [cell for cell in row if cell] != names:
                raise RecordError(
                    f"{table.source}: a second header, {', '.join(row[:12])}, changes the columns part-way. "
                    "Split the file there, and read both parts."
                )
        cell = first_cells(table.columns[group.clock.column].slice(lost[0], 1), 1) or [""]
        example = f"{cell[0][:40]!r} in data row {self._rows_read + lost[0] + 1}"
        if len(lost) > max(_UNTIMED_ROWS, _UNTIMED_SHARE * len(table)) or (
            untimed.all() and not self._rows_read
        ):
            raise RecordError(
                f"{table.source}: {len(lost)} rows have no readable {table.names[group.clock.column]!r}, "
                f"such as {example}. Write times like 2025-03-14 09:30:00, or name another time_column."
            )
        self.request.tally("Rows dropped for having no time", len(lost), f"{example} of {table.source}")


def _stated_unit(table: Table, index: int) -> str:
    """From the row of units, or else from a name such as "Value [bar]"."""
    return table.unit(index) or split_unit(table.names[index])[1]


def _trimmed(column: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()))


def _texts(column: pa.Array) -> pa.Array:
    return _trimmed(column).fill_null("")


def _coalesced(columns: Sequence[pa.Array]) -> pa.Array:
    """SQL historians keep a column for each type of value, and leave the others NULL."""
    if len(columns) == 1:
        return columns[0]
    # Trimming also copies, and pyarrow 16 garbles a slice in `if_else`.
    texts = list(map(_trimmed, columns))
    blanks = (pc.is_in(pc.utf8_lower(text), pa.array(BLANKS)) for text in texts)
    return pc.coalesce(*(pc.if_else(blank, None, text) for blank, text in zip(blanks, texts, strict=True)))
