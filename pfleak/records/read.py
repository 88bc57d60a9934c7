"""The one door through which data enters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np

from pfleak.errors import PipelineError, RecordError, SettingError
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline
from pfleak.records.dates import AmbiguousDates
from pfleak.records.files import reusable, unpacked_size
from pfleak.records.gather import Input, blocks, date_order, describe, find_inputs, missing_column, to_record
from pfleak.records.hold import Holder
from pfleak.records.record import Record
from pfleak.records.request import Options, QualityOption, Request
from pfleak.records.samples import Samples, merge, require_room
from pfleak.records.strays import without_stray_pieces

MAX_BYTES = 4_000_000_000


def read(
    data: Any,
    pipeline: PipelineLike | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    timezone: str | tzinfo | None = None,
    encoding: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    hold: bool | Sequence[str] | None = None,
    quality: QualityOption = None,
    units: Mapping[str, str] | None = None,
) -> Record:
    """Read a record as it was exported. An option is needed only when a message asks for it.

    Args:
        data: A CSV, Excel, Parquet, JSON, SQLite, LabVIEW, TDMS, MATLAB or HDF5 file, plain or compressed;
            a glob, a folder or a list of these, which are merged; an open file, or "-" for standard input;
            a pandas or Polars DataFrame, an Arrow table or an xarray Dataset; a dict of arrays;
            or a `Record`.
        pipeline: With one, the record holds its sensors in SI. Without, all numeric columns as written.
        dayfirst: Whether 03/04/2025 is the 3rd of April.
        decimal: The decimal mark, "." or ",".
        timezone: The zone of local timestamps, such as "Europe/Berlin". Others are converted to it.
        encoding: The encoding of a text file that has no byte-order mark.
        time_column: The name of the column of times.
        time_unit: The unit of times that are bare numbers: "ns", "us", "ms", "s", "min", "h" or "d".
        sheet: The one sheet, SQLite table or TDMS group to read. By default all with samples are merged.
        hold: The columns that are logged only when they change, and so keep their value until the next
            sample: their names, True for all or False for none. By default the samples tell.
        quality: The quality codes that mean good, such as 0 or [192, 216]; False to ignore all codes.
        units: What a unit in the data means, as in {"kgcm": "kgf/cm2"}; or the unit of a column, by its name.

    Returns:
        The samples in order of time, with NaN for gaps. Its `warnings` say what was dropped or assumed.

    Raises:
        RecordError: The data is unreadable or ambiguous, lacks a sensor, or states another kind of unit.

    >>> import io
    >>> read(io.StringIO("Zeit;PT1\\n14.03.2025 09:30:00;3,5\\n14.03.2025 09:30:02;I/O Timeout\\n"))["PT1"]
    array([3.5, nan])
    """
    options = Options(
        dayfirst, decimal, timezone, encoding, time_column, time_unit, sheet, hold, quality, units
    )
    line = None if pipeline is None else as_pipeline(pipeline)
    if not isinstance(data, Record):
        return read_with_request(data, line, options)[0]
    if given := options.given:
        raise SettingError(
            f"{given[0]} applies to files and frames, not to a Record. Give it to pfleak.read."
        )
    return data if line is None else data.in_si(line)


def read_with_request(data: Any, pipeline: Pipeline | None, options: Options) -> tuple[Record, Request]:
    """The record, and what reading learnt about its columns."""
    inputs = find_inputs(reusable(data))
    source = describe(inputs)
    if pipeline is not None and not pipeline.sensors:
        raise PipelineError("The pipeline has no sensors. Add a [[sensor]] table for each column to use.")
    if (size := sum(unpacked_size(path) for path in inputs if isinstance(path, Path))) > MAX_BYTES:
        raise RecordError(
            f"{source}: about {size / 1e9:.3g} GB unpacked, over the limit of {MAX_BYTES / 1e9:g} GB for a "
            "record. Use pfleak.scan, which streams."
        )
    request = Request(options, None if pipeline is None else pipeline.sensors)
    try:
        pieces = _pieces(inputs, request)
    except AmbiguousDates:
        if (order := date_order(inputs, request)) is None:
            raise
        request = request.afresh(dayfirst=order)
        request.warn(
            f"Dates were read with the {'day' if order else 'month'} first, as their sequence shows."
        )
        pieces = _pieces(inputs, request)
    found = {column for piece in pieces for column in piece.columns}
    for column in request.columns:
        if column not in found and request.seen:
            raise RecordError(missing_column(column, source, request))
    if not pieces:
        raise RecordError(f"{source}: no samples were found. Give rows with a time and at least one value.")
    pieces = without_stray_pieces(pieces, request)
    samples = Holder(request).fill(merge(pieces, request))
    for index in np.flatnonzero(np.isnan(samples.values).all(axis=0)):
        request.warn(f"{samples.columns[index]} has no samples.")
    request.warn_of_idle_options()
    files = tuple(str(path) for path in inputs if isinstance(path, Path))
    return replace(to_record(samples, source, pipeline, request), files=files), request


def _pieces(inputs: Sequence[Input], request: Request) -> list[Samples]:
    pieces: list[Samples] = []
    size = 0
    for source in inputs:
        before = len(pieces)
        for block in blocks(source, request):
            pieces += block
            size += sum(piece.values.size + len(piece.time) for piece in block)
            require_room(size, describe(inputs))
        if len(pieces) == before:
            request.warn(f"{describe([source])} holds none of the wanted columns, and was left out.")
    return pieces
