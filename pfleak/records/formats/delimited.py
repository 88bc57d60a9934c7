"""CSV, TSV and the like, with any common separator."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pfleak.errors import RecordError
from pfleak.records.formats import terminal
from pfleak.records.header import HEAD_ROWS, find_header
from pfleak.records.names import unescaped
from pfleak.records.request import Request
from pfleak.records.table import Parts, Table, TextRow, is_value, text_columns

_SMALL_BLOCK = 500_000
_NO_TEXT = pa.nulls(1, pa.string())[0]
_SNIFFED_LINES = 8
_SHORT_HEAD = 40
_BLANK_ROW = re.compile(r'^(?:[ \t,;|]|"")*+\n', re.M)
# The last number of a file is compared with those in this many characters before it, if there are enough.
_TAIL = 50_000
_LEAST_PEERS = 8
# Commas come last, for they may be decimal marks.
_SEPARATORS = "\t;|,"
# Rows that lack fields are damage when they are this rare, and a habit of the writer when they are not.
_RARE = 0.02


def parts(blocks: Iterator[str], source: str, request: Request) -> Parts:
    yield _tables(blocks, source, request)


def _tables(blocks: Iterator[str], source: str, request: Request) -> Iterator[Table]:
    first, lines = _head(blocks)
    if not first.strip():
        raise RecordError(f"{source}: the file is empty. Export it again.")
    if log := terminal.rewriter(lines):
        heading, rewrite = log
        first, blocks = heading + rewrite(first), map(rewrite, blocks)
        lines = _first_lines(first)
    separator = separator_of(lines)
    if separator == " ":
        separator, first, blocks = "\t", _tabbed(first), map(_tabbed, blocks)
        lines = _first_lines(first)
    # Most files are well into their data after a few dozen lines.
    usual = lines[-2:][0].count(separator)
    if all(
        line.count(separator) == usual and line[:1].isdigit()
        for line in lines[_SHORT_HEAD // 2 : _SHORT_HEAD]
    ):
        lines = lines[:_SHORT_HEAD]
    rows, lines_before = _split(lines, separator)
    header = find_header(rows, source, request)
    names = list(map(unescaped, header.names))
    if re.match(r"\S+\t\d+:\d\d\S*\t", lines[lines_before[header.first_row]]) and all(
        len(row) == len(names) + 1 and row[-1] for row in rows[header.first_row :][:_SNIFFED_LINES] if row
    ):
        names = ["date", *names]  # Spaces separated the columns, and so cut the timestamp in two.
    skipped = sum(len(line) + 1 for line in lines[: lines_before[header.first_row]])
    decimal = {",": ".", ";": ","}.get(separator)
    large = False
    for block in chain([first[skipped:]], blocks):
        if not block.endswith("\n"):
            block = _without_cut_row(block, separator, source, request)
        columns, large = None, large or len(block) > _SMALL_BLOCK
        if large and separator == "," and request.options.decimal is None:
            # Imported here, so that small files need not wait for numba.
            from pfleak.records.formats.fast_csv import plain_columns

            columns = plain_columns(block, len(names))
        columns = columns or cells(block, separator, len(names), source, request)
        yield Table(source, names, columns, header.units, decimal, zone=header.zone)


def _head(blocks: Iterator[str]) -> tuple[str, list[str]]:
    """The first block and its first lines, without the blank rows that a ring buffer leaves unwritten."""
    first, lines = "", [""]
    for block in blocks:
        first += block
        lines = _first_lines(first)
        if not _BLANK_ROW.search("\n".join(lines)):
            break
        first = _BLANK_ROW.sub("", first)
        if len(lines := _first_lines(first)) == HEAD_ROWS:
            break
    return first, lines


def _first_lines(block: str) -> list[str]:
    return block.split("\n", HEAD_ROWS)[:HEAD_ROWS]


def _without_cut_row(block: str, separator: str, source: str, request: Request) -> str:
    """A last line without its line end may have been cut, if its last number is shorter than those above."""
    *above, last = (line.split(separator) for line in block[-_TAIL:].split("\n"))
    if not re.fullmatch(r'[ "]*[-+\d][-+\d.,eE ]*', last[-1]):
        return block
    tags = [(index, cell) for index, cell in enumerate(last) if re.match(r'"?[^\W\d]', cell)]
    peers = [row[-1] for row in above[1:] if len(row) == len(last) and all(row[i] == tag for i, tag in tags)]
    widths = [len(cell.lstrip('-+ "')) for cell in peers if is_value(cell.strip('"'))]
    width, row = len(last[-1].lstrip('-+ "')), _quoted(last, separator)
    if len(widths) >= _LEAST_PEERS and width < min(widths):
        request.warn(f"{source} is cut short inside its last number, so the row {row} was dropped.")
        return block[: block.rfind("\n") + 1]
    if widths and width < median(widths):
        request.warn(f"{source} may be cut short inside its last number, {last[-1]}. Check the row {row}.")
    return block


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


def _even_rows(block: str, separator: str, width: int, source: str, request: Request) -> list[TextRow]:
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


def _quoted(row: TextRow, separator: str) -> str:
    return repr(separator.join(row)[:60])


def _split(lines: list[str], separator: str) -> tuple[list[TextRow], list[int]]:
    """The rows, and how many lines come before each."""
    rows: list[TextRow] = []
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


def separator_of(lines: list[str]) -> str:
    """The first mark that splits the last lines into values about as often as any."""
    with_digits = (line.replace('"', "") for line in reversed(lines) if re.search(r"\d", line))
    body = list(islice(with_digits, _SNIFFED_LINES))

    def votes(mark: str) -> int:
        return sum(mark in line and any(map(is_value, line.split(mark))) for line in body)

    counts = {mark: votes(mark) for mark in _SEPARATORS + " "}
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _tabbed(block: str) -> str:
    return re.sub(r" +", "\t", re.sub(r"(?m)^[ #%]+| +$", "", block))
