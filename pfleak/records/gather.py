"""The steps that reading at once and reading in chunks share."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pfleak.errors import RecordError, suggestion
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.clock import moment_at
from pfleak.records.dates import MICROSECONDS, WrongDateOrder
from pfleak.records.extract import Extractor
from pfleak.records.files import Piped, file_parts, find_files, stream_parts
from pfleak.records.formats.frame import frame_table
from pfleak.records.formats.json_records import document_parts
from pfleak.records.formats.variables import is_row, tree_parts
from pfleak.records.record import Record, convert_in_place, sensor_fields
from pfleak.records.request import Request
from pfleak.records.samples import Samples
from pfleak.records.table import NoTable, Parts, Table

Input = Path | Table | bytes | Mapping[Any, Any] | list[Any]
# Read with day and month swapped, consecutive days lie a month apart.
_SHORTER_SPAN = 10


def find_inputs(data: Any) -> list[Input]:
    """Files, frames and the contents of open files, in a form that can be read more than once."""
    if isinstance(data, list | tuple) and data:
        if all(isinstance(item, Mapping) and is_row(item) for item in data):
            return [list(data)]
        inputs = [found for item in data for found in find_inputs(item)]
        return list({found if isinstance(found, Path) else id(found): found for found in inputs}.values())
    if getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Piped) or (isinstance(data, Mapping) and not hasattr(data, "to_pandas")):
        return [data]
    if hasattr(data, "to_pandas") or hasattr(data, "iloc"):
        return [frame_table(data)]
    if hasattr(data, "read"):
        content = data.read()
        return [content.lstrip("\ufeff").encode("utf-8-sig") if isinstance(content, str) else content]
    return list(find_files(data))


def describe(inputs: Sequence[Input]) -> str:
    first = inputs[0]
    if isinstance(first, bytes | Table):
        name = getattr(first, "source", getattr(first, "name", "<open file>"))
    else:
        name = str(first) if isinstance(first, Path) else "dict"
    return name if len(inputs) == 1 else f"{name} and {len(inputs) - 1} more"


def blocks(source: Input, request: Request) -> Iterator[list[Samples]]:
    """The samples of each block of each table. Sheets and members without one are passed over."""
    if isinstance(source, Table):
        parts: Parts = iter([iter([source])])
    elif isinstance(source, list):
        parts = document_parts(source, describe([source]), request)
    elif isinstance(source, Mapping):
        parts = tree_parts(source, describe([source]), request)
    elif isinstance(source, bytes):
        parts = stream_parts(io.BytesIO(source), describe([source]), request)
    else:
        parts = file_parts(source, request)
    refusals, any_read = [], False
    for part in parts:
        try:
            extractor = Extractor(request)
            yield from filter(None, map(extractor.samples, part))
            extractor.finish()
            any_read = True
        except NoTable as refusal:
            refusals.append(refusal)
    if refusals and not any_read:
        raise refusals[0]
    for passed_over in refusals:
        request.warn(f"Left out {str(passed_over).partition('. ')[0]}.")


def date_order(inputs: Sequence[Input], request: Request) -> bool | None:
    """`dayfirst` as the inputs together prove it: by a day above 12, or by days that follow one another."""
    extremes = {True: [math.inf, -math.inf], False: [math.inf, -math.inf]}
    for source in inputs:
        for order, span in extremes.items():
            trial = request.afresh(dayfirst=order)
            with suppress(RecordError):  # A damaged file has no say.
                try:
                    for piece in chain.from_iterable(blocks(source, trial)):
                        ends = piece.since(0.0)
                        span[:] = min(span[0], ends.min()), max(span[1], ends.max())
                except WrongDateOrder:
                    return not order
    by_day, by_month = (last - first for first, last in extremes.values())
    if _SHORTER_SPAN * by_day < by_month or _SHORTER_SPAN * by_month < by_day:
        return bool(by_day < by_month)
    return None


def missing_column(column: str, source: str, request: Request) -> str:
    known = [name for name in request.seen if name and name not in request.columns]
    advice = suggestion(column, known or request.seen) if any(request.seen) else "Its tags are all blank."
    return f"{source}: no column {column!r}. {advice if len(advice) < 300 else advice[:300] + '…'}"


def to_record(samples: Samples, source: str, pipeline: Pipeline | None, request: Request) -> Record:
    """Merged samples as a record, which takes over their memory. A sensor that they lack is all gaps."""
    columns, values, units, conversions = samples.columns, samples.values, None, None
    if pipeline is not None:
        columns, units, conversions = sensor_fields(pipeline)
        if columns != samples.columns:
            found, gaps = dict(zip(samples.columns, values.T, strict=True)), np.full(len(values), np.nan)
            values = np.array([found.get(column, gaps) for column in columns]).T
        convert_in_place(values, conversions)
    first, start = float(samples.time[0]), None
    if samples.origin is not None:
        start = moment_at(samples.origin + round(first * MICROSECONDS))
        if samples.zone is not None:
            start = start.replace(tzinfo=UTC).astimezone(samples.zone)
    time = np.round(samples.time - first, 9) if first else samples.time
    origin = first if start is None else 0.0
    return Record(time, values, columns, start, units, conversions, request.take_warnings(), source, origin)
