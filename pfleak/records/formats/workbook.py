"""Excel and OpenDocument workbooks."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

from pfleak.records.header import HEAD_ROWS, Header, find_header
from pfleak.records.request import Request
from pfleak.records.table import BLOCK_ROWS, Parts, Table, cell_text, text_columns, whole

# A zip archive with one of these members is a workbook.
MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def parts(stream: IO[bytes], source: str, request: Request) -> Parts:
    """The chosen sheet, or else every sheet."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(whole(stream, source))
    headers: list[Header] = []
    request.tally("Error cells, such as #DIV/0!, read as gaps", _error_cells(stream))
    for name in request.sheets(book.sheet_names, source):
        yield _tables(
            book.get_sheet_by_name(name).to_python(), f"{source}, sheet {name!r}", name, request, headers
        )


def _error_cells(stream: IO[bytes]) -> int:
    """calamine gives them as blanks, so they are counted in the sheets' XML."""
    if not zipfile.is_zipfile(stream):
        return 0
    with zipfile.ZipFile(stream) as book:
        sheets = (name for name in book.namelist() if re.match(r"xl/worksheets/\w+\.xml|content\.xml", name))
        return sum(xml.count(b' t="e"') + xml.count(b'value-type="error"') for xml in map(book.read, sheets))


def _tables(
    rows: list[list[Any]], source: str, title: str, request: Request, headers: list[Header]
) -> Iterator[Table]:
    rows = [row for row in rows if row.count("") < len(row)]
    header = find_header([list(map(cell_text, row)) for row in rows[:HEAD_ROWS]], source, request)
    # A full sheet goes on in the next, which then starts with its data.
    if headers and not header.first_row and len(header.names) == len(headers[-1].names):
        header = replace(headers[-1], first_row=0)
        request.warn(f"{source} has no header, and was read with that of the sheet before it.")
    headers.append(header)
    for first in range(header.first_row, len(rows), BLOCK_ROWS):
        block = [list(map(cell_text, row)) for row in rows[first : first + BLOCK_ROWS]]
        columns = text_columns(block, len(header.names))
        yield Table(source, header.names, columns, header.units, zone=header.zone, title=title)
