"""JSON Lines, and JSON documents."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain, groupby, islice
from typing import Any

from pfleak.errors import RecordError
from pfleak.records.formats.variables import tree_parts
from pfleak.records.names import shortest_name
from pfleak.records.request import Request
from pfleak.records.table import Parts, Table, as_column, is_value, whole_text

_REMARKS = re.compile(r"(?:\s*(?:#|//|```).*\n)*+")
SIGNATURE = _REMARKS.pattern + r'\s*(\{\s*"|\[\s*[\[{])'
# Damage stays within this share of the lines.
_RARE = 0.02


def parts(blocks: Iterator[str], source: str, request: Request) -> Parts:
    head = list(islice(blocks, 2))
    first, blocks = "".join(head), chain(head, blocks)
    first = _REMARKS.sub("", first, count=1)
    opening = _record(first.lstrip().partition("\n")[0])
    if opening is None or (
        "\n" not in first.strip() and any(isinstance(v, list | dict) for v in opening.values())
    ):
        try:
            document = json.loads(_REMARKS.sub("", whole_text(blocks, source), count=1))
        except json.JSONDecodeError as error:
            raise RecordError(f"{source}: not valid JSON: {error}. Export the file again.") from None
        yield from _document_parts(document, source, request)
        return
    # Records may bring new fields at any point, and a table's columns are fixed.
    for _, tables in groupby(_tables(blocks, source, request), lambda table: table.names):
        yield tables


def _document_parts(document: Any, source: str, request: Request) -> Parts:
    if isinstance(document, dict) and all(isinstance(value, dict) for value in document.values()):
        # pandas keys each column's cells by the index, or else each row.
        if all(map(is_value, document)):
            document = [{"": key} | row for key, row in document.items()]
        elif all(is_value(key) for column in document.values() for key in column):
            index = dict.fromkeys(key for column in document.values() for key in column)
            document = [
                {"": key} | {name: cells.get(key) for name, cells in document.items()} for key in index
            ]
    if isinstance(document, list) and document and all(isinstance(item, dict) for item in document):
        rows = [row for item in document for row in _rows(item)]
        if not any(isinstance(value, list) for value in rows[0].values()):
            return iter([iter([_table(rows, source, request)])])
    return tree_parts(document, source, request)


def _tables(blocks: Iterator[str], source: str, request: Request) -> Iterator[Table]:
    done = 0
    for block in blocks:
        lines = enumerate(block.split("\n"), done + 1)
        records = {number: _record(line) for number, line in lines if line.strip()[:1] not in "#/`"}
        if damaged := [number for number, record in records.items() if record is None]:
            if len(damaged) > max(_RARE * len(records), 1):
                raise RecordError(f"{source}, line {damaged[0]}: not a JSON object. Write one on each line.")
            request.tally("Lines dropped for being no JSON", len(damaged), f"line {damaged[0]} of {source}")
        done += block.count("\n")
        yield _table([row for record in records.values() if record for row in _rows(record)], source, request)


def _record(line: str) -> dict[str, Any] | None:
    with suppress(json.JSONDecodeError):
        return record if isinstance(record := json.loads(line), dict) else None
    return None


def _rows(record: Mapping[str, Any]) -> list[dict[tuple[str, ...], Any]]:
    """One row, or one for each item where the record has a list of readings under their shared time."""
    fields = dict(_fields(record))
    for path, items in fields.items():
        if isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
            del fields[path]
            return [fields | dict(_fields(item, path)) for item in items]
    return [fields]


def _fields(record: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, (*path, key))
        else:
            yield (*path, key), value


def _table(records: list[dict[tuple[str, ...], Any]], source: str, request: Request) -> Table:
    paths = list(dict.fromkeys(chain.from_iterable(records)))
    names = [shortest_name(path, request.columns) for path in paths]
    # As in {"PT1": {"value": 3.5, "quality": 192}, "PT2": ...}.
    names = [".".join(p[-2:]) if names.count(n) > 1 else n for p, n in zip(paths, names, strict=True)]
    return Table(source, names, [as_column([record.get(path) for record in records]) for path in paths])
