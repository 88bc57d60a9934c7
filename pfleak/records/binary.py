"""Workbooks, Parquet, MATLAB files and frames, as blocks of cells."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import IO, Any

import numpy as np
import pyarrow as pa

from pfleak.errors import RecordError, suggestion
from pfleak.records.names import is_time_name, matching
from pfleak.records.request import Request
from pfleak.records.table import (
    BLOCK_ROWS,
    HEAD_ROWS,
    Table,
    check_width,
    find_header,
    is_units,
    text_columns,
)


def workbook_sheets(stream: IO[bytes], source: str, request: Request) -> Iterator[Iterator[Table]]:
    """The chosen sheet, or else every sheet."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(stream)
    names = book.sheet_names
    request.applied.add("sheet")
    if (wanted := request.options.sheet) is not None:
        if not (found := matching(wanted, names)):
            raise RecordError(f"{source}: no sheet {wanted!r}. {suggestion(wanted, names)}")
        names = [names[found[0]]]
    for name in names:
        yield _sheet_tables(book.get_sheet_by_name(name).to_python(), f"{source}, sheet {name!r}")


def _sheet_tables(rows: list[list[Any]], source: str) -> Iterator[Table]:
    header = find_header([list(map(_cell_text, row)) for row in rows[:HEAD_ROWS]], source)
    for first in range(header.first_row, len(rows), BLOCK_ROWS):
        block = [list(map(_cell_text, row)) for row in rows[first : first + BLOCK_ROWS]]
        yield Table(source, header.names, text_columns(block, len(header.names)), header.units)


def _cell_text(cell: Any) -> str:
    """Cells of one column may be of any types, so all go the way of text."""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Three decimals would pass for thousands beside text cells that have decimal commas.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(cell)


def parquet_tables(stream: IO[bytes], source: str) -> Iterator[Table]:
    from pyarrow.parquet import ParquetFile

    for batch in ParquetFile(stream, pre_buffer=False).iter_batches(BLOCK_ROWS, use_threads=False):
        names = ["" if name.startswith("__index_level_") else name for name in batch.schema.names]
        # pandas stores an index last, but one without a name passes for the time only when it is first.
        order = sorted(range(len(names)), key=lambda index: bool(names[index]))
        yield Table(source, [names[i] for i in order], [_plain(batch.column(i)) for i in order])


def matlab_table(stream: IO[bytes], source: str) -> Table:
    """The vectors as long as the time vector, whether they stand alone, in structs or in a matrix."""
    from scipy.io import loadmat

    try:
        variables = loadmat(stream, simplify_cells=True)
    except NotImplementedError:
        raise RecordError(f"{source}: MATLAB's v7.3 format is not read. Save it with the -v7 flag.") from None
    arrays = list(_matlab_arrays({k: v for k, v in variables.items() if not k.startswith("__")}))
    numeric = [(name, array) for name, array in arrays if array.dtype.kind in "fiub"]
    if not numeric:
        raise RecordError(f"{source}: no numeric vectors were found. Save time and each sensor as a vector.")
    lengths = [len(array) for name, array in numeric if is_time_name(name)]
    length = Counter(lengths or [max(array.shape) for _, array in numeric]).most_common(1)[0][0]
    labels = {
        len(array): array.tolist() for _, array in arrays if array.ndim == 1 and array.dtype.kind in "OU"
    }
    names, columns = [], []
    for name, array in arrays:
        if array.shape == (length,):
            names.append(name)
            columns.append(array)
        elif array.ndim == 2 and length in array.shape:
            matrix = array.T if len(array) == length else array
            names += labels.get(len(matrix), [f"{name} {index + 1}" for index in range(len(matrix))])
            columns += list(matrix)
    return Table(source, [str(name).strip() for name in names], [_arrow(column) for column in columns])


def _matlab_arrays(struct: Mapping[str, Any], parent: str = "") -> Iterator[tuple[str, np.ndarray]]:
    structs = sum(isinstance(value, Mapping) for value in struct.values())
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _matlab_arrays(value, f"{parent}{name}." if structs > 1 else parent)
        elif isinstance(value, np.ndarray) and value.size > 1 and value.dtype.names is None:
            yield name if is_time_name(name) else parent + name, value


def frame_table(frame: Any, source: str) -> Table:
    """A pandas DataFrame, with its index unless that only numbers the rows."""
    check_width(frame.shape[1], source)
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    levels = [level for level in levels if level.name is not None or level.dtype.kind not in "iu"]
    levels = [level for level in levels if level.name is None or level.name not in list(frame.columns)]
    header, units = frame.columns, []
    if header.nlevels > 1 and is_units(below := list(map(str, header.get_level_values(-1)))):
        header, units = header.droplevel(-1), [""] * len(levels) + below
    names = [level.name or "" for level in levels] + list(header)
    # A pivot leaves names such as ("value", "PT1").
    names = [next(filter(None, name[::-1]), "") if isinstance(name, tuple) else name for name in names]
    columns = levels + [column for _, column in frame.items()]
    return Table(source, [str(name).strip() for name in names], list(map(_arrow, columns)), units)


def _arrow(column: Any) -> pa.Array:
    try:
        array = pa.array(column, from_pandas=True)
    except pa.ArrowException:  # Numbers mixed with status text.
        array = pa.array([None if cell is None or cell != cell else _cell_text(cell) for cell in column])
    return _plain(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)


def _plain(column: pa.Array) -> pa.Array:
    """A column as numbers, timestamps, durations or plain text."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary_decode())
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    if any(is_kept(kind) for is_kept in (pa.types.is_integer, pa.types.is_floating)):
        return column
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return pa.array(map(str, column.to_pylist()), pa.string())
