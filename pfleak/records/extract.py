"""From the blocks of a table to the samples of the wanted columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import PurePath

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Bools, Floats
from pfleak.errors import RecordError
from pfleak.records.clock import EPOCH
from pfleak.records.dates import MICROSECONDS
from pfleak.records.layout import Group, find_groups, with_dates_joined
from pfleak.records.names import bare, check_unit, folded, matching, sensor_matching, split_unit
from pfleak.records.numbers import BAD, Quality, first_cells, is_text, readings, unit_in_cells
from pfleak.records.request import Request
from pfleak.records.samples import Samples, spread_shared_times, without_summary
from pfleak.records.table import VALUE_NAME, Table, check_width
from pfleak.records.zones import check_clock_changes, to_utc

# Summary rows and damage stay within these; more untimed rows mean that the times were misunderstood.
_UNTIMED_ROWS = 20
_UNTIMED_SHARE = 0.1


class Extractor:
    """Reads one table. What it learns from the first block holds for the rest."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self._groups: list[Group] = []
        self._quality = Quality("")
        self._latest: dict[tuple[str, ...], float] = {}
        self._rows_read = 0

    def samples(self, table: Table) -> list[Samples]:
        """One piece for a wide block, and one for each pair or tag otherwise."""
        if not len(table):
            return []
        table = with_dates_joined(table)
        self._groups = self._groups or find_groups(table, self.request)
        if coded := sorted({index for group in self._groups for index in group.quality.values()}):
            if not self._rows_read:
                self._quality = Quality(folded(table.names[coded[0]]))
            self._quality.learn([table.columns[index] for index in coded])
        pieces: list[Samples] = []
        for group in self._groups:
            ticks = group.clock.ticks(table)
            timed, rows = ~np.isnan(ticks), table
            if not timed.all():
                self._account_for(table, group, ~timed)
                ticks, rows = ticks[timed], table.where(timed)
            if len(rows):
                pieces += (
                    self._wide(rows, group, ticks) if group.tag is None else self._long(rows, group, ticks)
                )
        self._rows_read += len(table)
        return pieces

    def _wide(self, table: Table, group: Group, ticks: Floats) -> Iterator[Samples]:
        indices = [i for i in group.values if table.names[i] or table.columns[i].null_count < len(table)]
        names = [self._column_name(table, index, len(indices)) for index in indices]
        units = [table.units[index] if index < len(table.units) else "" for index in indices]
        bad = {code: self._quality.is_bad(table.columns[code]) for code in set(group.quality.values())}
        found: dict[str, Floats] = {}
        for place, name in self._wanted(names, units, table.source):
            index = indices[place]
            codes = group.quality.get(index)
            verdict = None if codes is None else (bad[codes], table.columns[codes])
            values = self._values(table, table.columns[index], name, verdict)
            if values is None or (name in found and np.array_equal(found[name], values, equal_nan=True)):
                continue
            if name in found and self.request.sensors is not None:
                raise RecordError(f"{table.source}: two columns answer to {name!r}. Rename one of them.")
            found[f"{name} (column {index + 1})" if name in found else name] = values
        if found:
            samples = self._placed(table, group, ticks, np.array(list(found.values())).T, tuple(found))
            yield samples if samples.origin is not None else without_summary(samples, self.request)

    def _long(self, table: Table, group: Group, ticks: Floats) -> Iterator[Samples]:
        assert group.tag is not None
        encoded = pc.utf8_trim_whitespace(table.columns[group.tag].cast(pa.string())).fill_null("")
        encoded = encoded.dictionary_encode()
        tags, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if self.request.sensors is None:
            check_width(len(tags), table.source)
        rows_of = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        units = [""] * len(tags)
        if group.unit is not None:
            units = [str(table.columns[group.unit][int(rows[0])].as_py() or "").strip() for rows in rows_of]
        # SQL historians keep a column for each type of value.
        cells = [table.columns[index] for index in group.values]
        column = cells[0] if len(cells) == 1 else pc.coalesce(*(cell.cast(pa.string()) for cell in cells))
        quality = group.quality.get(group.values[0])
        bad = None if quality is None else self._quality.is_bad(table.columns[quality])
        for place, name in self._wanted(tags, units, table.source):
            rows = rows_of[place]
            verdict = None if bad is None else (bad[rows], table.columns[quality or 0].take(rows))
            values = self._values(table, column.take(rows), name, verdict) if name else None
            if values is not None:
                values[np.isnan(values)] = BAD  # A row without a value says that the tag has none.
                yield self._placed(table, group, ticks[rows], values[:, None], (name,))

    def _column_name(self, table: Table, index: int, siblings: int) -> str:
        name = table.names[index] or f"column {index + 1}"
        if any(matching(sensor.column, [name]) for sensor in self.request.sensors or ()):
            return name
        if len(self._groups) > 1:
            return re.sub(r"(?i)(?<=\w)[ ._]value ?y?$", "", name)
        if siblings == 1 and VALUE_NAME.fullmatch(bare(name)) and self.request.sensors:
            # A file or a sheet for each tag.
            sheet = re.search(r", sheet '(.*)'$", table.source)
            return (
                sheet[1] if sheet else re.sub(r"(\.[A-Za-z]\w{1,6}){1,2}$", "", PurePath(table.source).name)
            )
        return name

    def _wanted(self, names: Sequence[str], units: Sequence[str], source: str) -> Iterator[tuple[int, str]]:
        """The place of each column to read, and the name to give it."""
        stated = [unit or split_unit(name)[1] for name, unit in zip(names, units, strict=True)]
        self.request.seen.update(zip(names, stated, strict=True))
        if self.request.sensors is None:
            yield from enumerate(names)
        for sensor in self.request.sensors or ():
            for place in sensor_matching(sensor.column, names, self.request.sensors or ()):
                check_unit(sensor, stated[place], source)
                yield place, sensor.column

    def _values(
        self, table: Table, column: pa.Array, name: str, verdict: tuple[Bools, pa.Array] | None
    ) -> Floats | None:
        """None for a column of words that nobody asked for."""
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            column = column.cast(pa.string())
        if unit := unit_in_cells(column):
            self.request.seen[name] = unit
            for sensor in self.request.sensors or ():
                if sensor.column == name:
                    check_unit(sensor, unit, table.source)
            column = pc.replace_substring_regex(column, rf"(\d) ?{re.escape(unit)}\s*$", r"\1")
        values = readings(table, column, name, self.request)
        if values is None:
            self.request.warn(f"{name} holds no numbers, and was left out.")
        elif verdict is not None and (bad := verdict[0] & np.isfinite(values)).any():
            code = verdict[1][int(bad.argmax())].as_py()
            self.request.tally(f"Samples of bad quality in {name} read as gaps", bad.sum(), f"code {code}")
            values[bad] = BAD
        return values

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
                latest = self._latest.get(columns, -np.inf)
                if chosen is None:
                    check_clock_changes(ticks, values, latest, table.source, self.request)
                else:
                    ticks = to_utc(ticks, latest, chosen, table.source, self.request)
                self._latest[columns] = max(latest, ticks.max())
            origin = float(ticks.min())
            time = samples.time if table.start is not None else (ticks - origin) / MICROSECONDS
            samples = replace(samples, time=time, origin=origin, zone=chosen or zone)
        return spread_shared_times(samples, self.request)

    def _account_for(self, table: Table, group: Group, untimed: Bools) -> None:
        """Count the rows that are dropped for want of a time; blank ones are no loss."""
        filled = np.zeros(len(table), bool)
        for column in (table.columns[index] for index in (group.clock.column, *group.values)):
            present = (
                pc.match_substring_regex(column, r"\S")
                if is_text(column)
                else column.is_null(nan_is_null=True)
            )
            present = present.fill_null(False) if is_text(column) else pc.invert(present)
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
