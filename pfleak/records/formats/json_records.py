"""JSON Lines, and JSON documents."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import chain, groupby, islice
from typing import Any

from pfleak.errors import RecordError
from pfleak.records.formats.variables import tree_parts
from pfleak.records.names import VALUE_NAME, bare, is_time_name, shortest_name
from pfleak.records.quality import QUALITY_NAME, STATUS_NAME
from pfleak.records.request import Request
from pfleak.records.table import Parts, Table, as_column, is_value, whole_text

Path = tuple[str, ...]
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
        yield from document_parts(document, source, request)
        return
    # Records may bring new fields at any point, and a table's columns are fixed.
    for _, tables in groupby(_tables(blocks, source, request), lambda table: table.names):
        yield tables


def document_parts(document: Any, source: str, request: Request) -> Parts:
    if isinstance(document, dict) and all(isinstance(value, dict) for value in document.values()):
        # pandas keys each column's cells by the index, or else each row.
        if all(map(is_value, document)):
            document = [{"": key} | row for key, row in document.items()]
        elif all(is_value(key) for column in document.values() for key in column):
            index = dict.fromkeys(key for column in document.values() for key in column)
            document = [
                {"": key} | {name: cells.get(key) for name, cells in document.items()} for key in index
            ]
    if isinstance(document, dict) and (lists := _lists(dict(_fields(document)))):
        within = [items for first, *_ in lists.values() for items in _lists(dict(_fields(first))).values()]
        document = (
            [document] if _is_by_tag(lists) or any(_is_reading(items[0]) for items in within) else document
        )
    if isinstance(document, list) and document and all(isinstance(item, Mapping) for item in document):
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


def _rows(record: Mapping[str, Any], path: Path = ()) -> list[dict[Path, Any]]:
    """One row, or one for each reading in the record's lists. A reading's own time outranks a shared one."""
    fields = dict(_fields(record, path))
    if not (lists := _lists(fields)):
        return [fields]
    tagged, rows = _is_by_tag(lists), []
    shared = {key: cell for key, cell in fields.items() if key not in lists}
    untimed = {key: cell for key, cell in shared.items() if not is_time_name(key[-1])}
    for key, items in list(lists.items())[: None if tagged else 1]:
        for row in (row for item in items for row in _rows(item, key[:-1] if tagged else key)):
            timed = any(is_time_name(own[-1]) for own in row)
            # An own time takes the shared one's name, since not every reading need have one.
            if timed and (name := next((own for own in shared if own not in untimed), None)):
                row = {name if own[-1] == name[-1] else own: cell for own, cell in row.items()}
            rows.append((untimed if timed else shared) | ({("tag",): key[-1]} if tagged else {}) | row)
    return rows


def _lists(fields: Mapping[Path, Any]) -> dict[Path, Any]:
    return {
        key: cell
        for key, cell in fields.items()
        if isinstance(cell, list) and cell and all(isinstance(item, dict) for item in cell)
    }


def _is_by_tag(lists: Mapping[Path, Any]) -> bool:
    """Whether there are several lists, each of the times and values of the tag that it stands under."""
    return len(lists) > 1 and all(_is_reading(items[0]) for items in lists.values())


def _is_reading(item: Mapping[str, Any]) -> bool:
    return any(map(is_time_name, item)) and any(key == "v" or VALUE_NAME.fullmatch(bare(key)) for key in item)


def _fields(record: Mapping[str, Any], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    # OPC UA wraps a value and a status, as in "statusCode": {"value": 0}.
    wraps = bool(path) and re.fullmatch(f"{VALUE_NAME.pattern}|{STATUS_NAME}|{QUALITY_NAME}", bare(path[-1]))
    for key, value in record.items():
        own = path if wraps and str(key).lower() in ("value", "code", "body") else (*path, str(key))
        if isinstance(value, dict):
            yield from _fields(value, own)
        else:
            yield own, value


def _table(records: list[dict[Path, Any]], source: str, request: Request) -> Table:
    paths = list(dict.fromkeys(chain.from_iterable(records)))
    names = [shortest_name(path, request.columns) for path in paths]
    # As in {"PT1": {"value": 3.5, "quality": 192}, "PT2": ...}.
    names = [".".join(p[-2:]) if names.count(n) > 1 else n for p, n in zip(paths, names, strict=True)]
    return Table(source, names, [as_column([record.get(path) for record in records]) for path in paths])
