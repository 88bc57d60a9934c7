"""Parquet files, alone or as the partitions of a data set."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import IO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pfleak.records.clock import is_calendar_name, time_kind
from pfleak.records.formats.frame import arrow_table, field_units
from pfleak.records.request import Request
from pfleak.records.table import BLOCK_ROWS, Parts, Table


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    yield map(_with_partitions, _tables(stream, source))


def _tables(stream: IO[bytes], source: str) -> Iterator[Table]:
    from pyarrow.parquet import ParquetFile

    file, done = ParquetFile(stream, pre_buffer=False), 0
    written = file.schema_arrow.pandas_metadata or {}
    ranges = [
        index for index in written.get("index_columns", ()) if isinstance(index, dict) and index["name"]
    ]
    # pandas stores an index last, but one without a name passes for the time only when it is first.
    names = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    if len(written.get("column_indexes", ())) > 1:  # A pivot leaves names such as "('value', 'P1')".
        names = [next(filter(None, re.findall(r"'([^']*)'", name)[::-1]), name) for name in names]
    units = field_units(file.schema_arrow) | dict((written.get("attributes") or {}).get("units") or {})
    for batch in file.iter_batches(BLOCK_ROWS, use_threads=False):
        rows, done = done + np.arange(len(batch)), done + len(batch)
        indexes = [(str(index["name"]), index["start"] + index["step"] * rows) for index in ranges]
        columns = sorted(zip(names, batch.columns, strict=True), key=lambda column: bool(column[0]))
        yield arrow_table(source, indexes + columns, units)


def _with_partitions(table: Table) -> Table:
    """A column that the data set is partitioned by is kept only in its folders' names, as in tag=PT1."""
    folders = [folder.split("=", 1) for folder in PurePath(table.source).parent.parts if "=" in folder]
    dated = bool(folders) and any(time_kind(column) == "stamp" for column in table.columns)
    for key, value in reversed(folders):
        if key in table.names or (dated and is_calendar_name(key)):
            continue
        column = pa.repeat(unquote(value), len(table))
        at = 0 if is_calendar_name(key) else len(table.names)
        fields = zip((table.names, table.columns, table.units), (key, column, ""), strict=True)
        names, columns, units = ([*own[:at], new, *own[at:]] for own, new in fields)
        table = replace(table, names=names, columns=columns, units=units)
    return table
