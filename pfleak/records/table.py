"""What every format is read into: blocks of cells under their column names."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import IO, Any

import numpy as np
import pyarrow as pa

from pfleak.arrays import Bools
from pfleak.errors import RecordError

MAX_COLUMNS = 20_000
BLOCK_ROWS = 100_000
# For the formats that cannot be read in blocks.
MAX_WHOLE_BYTES = 1_000_000_000

TextRow = Sequence[str]
# A file's tables, each block by block. It has several if it has sheets, members or channels.
Parts = Iterator[Iterator["Table"]]

_UNIT_KEY = r"(eng(ineering)?[ _]?)?units?|uom|unit_string|ni_unitdescription"
_VALUE = re.compile(
    r"([-+−] *)?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?|(?!\D*(GMT|UTC) ?[-+]).*\d:\d\d.*"
    r"|\d+[-/]\w+[-/]\d+|\d{8}T\d{6}.*|\d+年.*"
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
        zone: What the format, or a row above the names, says of the time zone.
        title: The name of its sheet or database table.
    """

    source: str
    names: Sequence[str]
    columns: Sequence[pa.Array]
    units: Sequence[str] = ()
    decimal: str | None = None
    start: datetime | None = None
    zone: str = ""
    title: str = ""

    def __post_init__(self) -> None:
        check_width(len(self.names), self.source)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def unit(self, index: int) -> str:
        return self.units[index] if index < len(self.units) else ""

    def distinct(self, *columns: int) -> int:
        """How many different rows these columns have."""
        keys = pa.table({str(index): self.columns[index] for index in columns})
        return len(keys.group_by(keys.column_names, use_threads=False).aggregate([]))

    def where(self, keep: Bools) -> "Table":
        mask = pa.array(keep)
        return replace(self, columns=[column.filter(mask) for column in self.columns])

    def row(self, index: int) -> list[str]:
        cells = (column[index].as_py() for column in self.columns)
        return ["" if cell is None else str(cell).strip() for cell in cells]


def check_width(columns: int, source: str) -> None:
    if columns > MAX_COLUMNS:
        raise RecordError(f"{source}: {columns} columns, over the limit of {MAX_COLUMNS}. Export fewer tags.")


def check_size(size: int, source: str) -> None:
    if size > MAX_WHOLE_BYTES:
        raise RecordError(
            f"{source}: over {MAX_WHOLE_BYTES / 1e9:g} GB, the limit for this format. Export CSV or Parquet."
        )


def whole(stream: IO[bytes], source: str) -> IO[bytes]:
    """The stream from its start, if it is small enough to be read at once. No more than that is unpacked."""
    stream.seek(MAX_WHOLE_BYTES)
    check_size(MAX_WHOLE_BYTES + len(stream.read(1)), source)
    stream.seek(0)
    return stream


def whole_text(blocks: Iterator[str], source: str) -> str:
    """The blocks joined, under the same limit."""
    kept, size = [], 0
    for block in blocks:
        check_size(size := size + len(block), source)
        kept.append(block)
    return "".join(kept)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a time."""
    return bool(_VALUE.fullmatch(cell.strip()))


def text_columns(rows: Sequence[TextRow], width: int) -> list[pa.Array]:
    """Rows as columns of text, with null for the cells that are blank or missing."""
    return [
        pa.array([row[index].strip() or None if index < len(row) else None for row in rows], pa.string())
        for index in range(width)
    ]


def cell_text(cell: Any) -> str:
    """Cells of one column may be of any types, so all go the way of text."""
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Three decimals would pass for thousands beside text cells that have decimal commas.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return str(cell)


def attribute_text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unit_among(attributes: Mapping[str, Any]) -> str:
    """The unit that the attributes of a variable or a channel state."""
    named = (attributes[key] for key in attributes if re.fullmatch(_UNIT_KEY, str(key).lower()))
    return next(filter(None, (attribute_text(value) for value in named if np.size(value) == 1)), "")


def as_column(cells: Any, structs: bool = False) -> pa.Array:
    """Any array, Series or list as numbers, timestamps, durations or plain text."""
    dtype = getattr(cells, "dtype", None)
    if str(dtype).startswith("period["):
        cells = getattr(cells, "dt", cells).to_timestamp()
    elif isinstance(dtype, np.dtype) and dtype.kind in "Mm" and np.datetime_data(dtype) != ("ns", 1):
        cells = cells.astype(f"{dtype.kind}8[us]")  # Arrow would read a step of 100 ms as one of 1 ms.
    try:
        column = cells if isinstance(cells, pa.Array | pa.ChunkedArray) else pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Numbers mixed with status text.
        if getattr(cells, "dtype", None) is not None and not getattr(cells.dtype, "isnative", True):
            return as_column(cells.astype(cells.dtype.newbyteorder()))
        column = pa.array([None if cell is None or cell != cell else cell_text(cell) for cell in cells])
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind = column.type
    if pa.types.is_dictionary(kind):
        return as_column(column.dictionary_decode())
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return column.cast(pa.float64())
    kept = pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_duration
    if any(is_kept(kind) for is_kept in kept) or (structs and pa.types.is_struct(kind)):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        return pa.array(map(str, column.to_pylist()), pa.string())
