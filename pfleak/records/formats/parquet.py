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
from pfleak.records.request import Request
from pfleak.records.table import BLOCK_ROWS, Parts, Table, as_column


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    yield map(_with_partitions, _tables(stream, source))


def _tables(stream: IO[bytes], source: str) -> Iterator[Table]:
    from pyarrow.parquet import ParquetFile

    file, done = ParquetFile(stream, pre_buffer=False), 0
    written = file.schema_arrow.pandas_metadata or {}
    ranges = [
        index for index in written.get("index_columns", ()) if isinstance(index, dict) and index["name"]
    ]
    for rows in file.iter_batches(BLOCK_ROWS, use_threads=False):
        batch = pa.Table.from_batches([rows])
        while any(map(pa.types.is_struct, batch.schema.types)):
            batch = batch.flatten()
        for index in ranges:  # It is kept as its start and its step alone.
            batch = batch.add_column(
                0, str(index["name"]), [index["start"] + index["step"] * (done + np.arange(len(rows)))]
            )
        names, done = (
            ["" if name.startswith("__index_level_") else name for name in batch.schema.names],
            done + len(rows),
        )
        if len(written.get("column_indexes", ())) > 1:  # A pivot leaves names such as "('value', 'P1')".
            names = [next(filter(None, re.findall(r"'([^']*)'", name)[::-1]), name) for name in names]
        # pandas stores an index last, but one without a name passes for the time only when it is first.
        order = sorted(range(len(names)), key=lambda index: bool(names[index]))
        yield Table(source, [names[i] for i in order], [as_column(batch.column(i)) for i in order])


def _with_partitions(table: Table) -> Table:
    """A column that the data set is partitioned by is kept only in its folders' names, as in tag=PT1."""
    folders = [folder.split("=", 1) for folder in PurePath(table.source).parent.parts if "=" in folder]
    dated = bool(folders) and any(time_kind(column) == "stamp" for column in table.columns)
    for key, value in reversed(folders):
        if key in table.names or (dated and is_calendar_name(key)):
            continue
        column = pa.repeat(unquote(value), len(table))
        at = 0 if is_calendar_name(key) else len(table.names)
        names, columns = list(table.names), list(table.columns)
        names.insert(at, key)
        columns.insert(at, column)
        table = replace(table, names=names, columns=columns)
    return table
