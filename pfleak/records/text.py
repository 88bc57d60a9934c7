"""Delimited text, in any common encoding and with any common separator, as blocks of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pfleak.errors import RecordError
from pfleak.records.names import folded, unescaped
from pfleak.records.request import Request
from pfleak.records.table import HEAD_ROWS, Row, Table, find_header, is_value, text_columns

BLOCK_CHARACTERS = 4_000_000
MAX_LINE = 1_000_000
_SMALL_BLOCK = 500_000
_NO_TEXT = pa.nulls(1, pa.string())[0]
_SNIFFED_BYTES = 65_536
_SNIFFED_LINES = 8
_SHORT_HEAD = 40
# Commas come last, for they may be decimal marks.
_SEPARATORS = "\t;|,"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "gb18030", "cp1251", "cp932", "cp949", "cp950", "cp1250", "cp1254", "cp1253"]
# Rows that lack fields are damage when they are this rare, and a habit of the writer when they are not.
_RARE = 0.02


def decoded(stream: IO[bytes], source: str, request: Request) -> IO[str]:
    """A seekable stream as text with plain line ends."""
    head = stream.read(_SNIFFED_BYTES)
    stream.seek(0)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    if not marked:
        request.applied.add("encoding")
    encoding = marked or request.options.encoding or _encoding(head, source, request)
    return io.TextIOWrapper(stream, encoding, errors="replace")


def text_blocks(text: IO[str], source: str) -> Iterator[str]:
    """Whole lines, a few megabytes at a time."""
    while block := text.read(BLOCK_CHARACTERS):
        rest = text.readline(MAX_LINE)
        if len(rest) == MAX_LINE:
            raise RecordError(f"{source}: a line is longer than {MAX_LINE:,} characters. Give a table.")
        # A logger that loses power pads its file with NUL, and old ones end it with Ctrl-Z.
        block = (block + rest).rstrip("\x1a")
        yield block.replace("\0", "") if "\0" in block else block


def delimited_tables(blocks: Iterator[str], source: str, request: Request) -> Iterator[Table]:
    """The blocks of a CSV or TSV file."""
    first = next(blocks, "")
    if not first.strip():
        raise RecordError(f"{source}: the file is empty. Export it again.")
    lines = first.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    separator = _separator(lines)
    if separator == " ":
        separator, first, blocks = "\t", _tabbed(first), map(_tabbed, blocks)
        lines = first.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    # Most files are well into their data after a few dozen lines.
    usual = lines[-2:][0].count(separator)
    if all(
        line.count(separator) == usual and line[:1].isdigit()
        for line in lines[_SHORT_HEAD // 2 : _SHORT_HEAD]
    ):
        lines = lines[:_SHORT_HEAD]
    rows, lines_before = _split(lines, separator)
    header = find_header(rows, source)
    names = list(map(unescaped, header.names))
    if re.match(r"\S+\t\d+:\d\d\S*\t", lines[lines_before[header.first_row]]) and all(
        len(row) == len(names) + 1 and row[-1] for row in rows[header.first_row :][:_SNIFFED_LINES] if row
    ):
        names = ["date", *names]  # Spaces separated the columns, and so cut the timestamp in two.
    skipped = sum(len(line) + 1 for line in lines[: lines_before[header.first_row]])
    decimal = {",": ".", ";": ","}.get(separator)
    for block in chain([first[skipped:]], blocks):
        columns = None
        if len(block) > _SMALL_BLOCK and separator == "," and request.options.decimal is None:
            from pfleak.records.plain import plain_columns  # Small files need not wait for numba.

            columns = plain_columns(block, len(names))
        columns = columns or cells(block, separator, len(names), source, request)
        yield Table(source, names, columns, header.units, decimal)


def cells(block: str, separator: str, width: int, source: str, request: Request) -> list[pa.Array]:
    """The block's `width` columns of text."""
    # Empty columns may trail the named ones.
    first_line = block[: block.find("\n")]
    fields = width if '"' in first_line else max(width, first_line.count(separator) + 1)
    split = _split_small if len(block) < _SMALL_BLOCK and '"' not in block else _split_large
    columns = split(block, separator, fields)
    if columns and all(column.null_count == len(column) for column in columns[width:]):
        return columns[:width]
    return text_columns(_even_rows(block, separator, width, source, request), width)


def _split_small(block: str, separator: str, fields: int) -> list[pa.Array] | None:
    """Starting the CSV parser's threads would take longer than the work. None if the rows are ragged."""
    lines = pc.split_pattern(pa.array([block.strip("\n")]), "\n").values
    rows = pc.split_pattern(lines, separator)
    if (np.diff(rows.offsets.to_numpy()) != fields).any():
        return None
    by_column = rows.values.take(np.arange(len(rows.values)).reshape(-1, fields).T.ravel())
    by_column = pc.if_else(pc.binary_length(by_column).cast(pa.bool_()), by_column, _NO_TEXT)
    return [by_column.slice(index * len(rows), len(rows)) for index in range(fields)]


def _split_large(block: str, separator: str, fields: int) -> list[pa.Array] | None:
    if '"' in block and block.count('"') % 2:
        return None
    data, names = block.encode(), [str(index) for index in range(fields)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]


def _even_rows(block: str, separator: str, width: int, source: str, request: Request) -> list[Row]:
    """The rows of a ragged block, less those whose cells may have slipped into the wrong columns."""
    rows = [row for row in _split(block.split("\n"), separator)[0] if "".join(row).strip()]
    long = [row for row in rows if "".join(row[width:]).strip()]
    if 2 * len(long) > len(rows):
        raise RecordError(
            f"{source}: the row {_quoted(long[0], separator)} has {len(long[0])} fields, but the header has "
            f"{width}. Name every column; if commas are decimal marks, export with semicolons between fields."
        )
    short = [row for row in rows if len(row) < width]
    damaged = long + (short if len(short) <= max(_RARE * len(rows), 1) else [])
    if damaged:
        example = f"{_quoted(damaged[0], separator)} in {source}"
        request.tally("Rows dropped for having too few or too many fields", len(damaged), example)
    dropped = set(map(id, damaged))
    return [row for row in rows if id(row) not in dropped]


def _quoted(row: Row, separator: str) -> str:
    return repr(separator.join(row)[:60])


def _split(lines: list[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows, and how many lines come before each."""
    rows: list[Row] = []
    before = [0]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            rows.append(row)
            before.append(reader.line_num)
    except csv.Error:  # A stray quote must not swallow the lines after it.
        rows = [line.replace('"', "").split(separator) for line in lines]
        before = list(range(len(lines)))
    return rows, before


def _separator(lines: list[str]) -> str:
    """The first mark that splits the last lines into values about as often as any."""
    with_digits = (line.replace('"', "") for line in reversed(lines) if re.search(r"\d", line))
    body = list(islice(with_digits, _SNIFFED_LINES))

    def votes(mark: str) -> int:
        return sum(mark in line and any(map(is_value, line.split(mark))) for line in body)

    counts = {mark: votes(mark) for mark in _SEPARATORS + " "}
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _tabbed(block: str) -> str:
    return re.sub(r" +", "\t", re.sub(r"(?m)^[ #%]+| +$", "", block))


def _encoding(head: bytes, source: str, request: Request) -> str:
    if 4 * head[:400].count(0) > len(head[:400]):
        return "utf-16-le" if head[1:400:2].count(0) > head[:400:2].count(0) else "utf-16-be"
    if re.search(rb"[\x01-\x08\x0e-\x19]", head[:1000]):
        raise RecordError(
            f"{source}: this is neither text nor a known format. Give CSV, Excel, Parquet, LabVIEW or MATLAB."
        )
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    faults = text.count("\ufffd")
    if not faults or len(text) - len(text.encode("ascii", "ignore")) > 4 * faults:
        return "utf-8"
    foreign = b"\n".join(dict.fromkeys(re.findall(rb"[^\r\n,;\t]*[\x80-\xff][^\r\n,;\t]*", head[:-4])))
    wanted = [folded(sensor.column) for sensor in request.sensors or () if not sensor.column.isascii()]
    for page in _CODE_PAGES:
        if any(name in folded(foreign.decode(page, "replace")) for name in wanted):
            return page
    guess = _likeliest_page(foreign)
    request.warn(
        f"Text that is not UTF-8 was read as {guess}. If names look wrong, give the encoding option."
    )
    return guess


def _likeliest_page(foreign: bytes) -> str:
    # Western text has its accents singly among plain letters, which is too little for statistics.
    if not re.search(rb"[\x80-\xff]{3}", foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(foreign, cp_isolation=_CODE_PAGES[1:]).best()
    return best.encoding if best else "cp1252"
