"""The first stage of a scan: read every line's files, and say which could not be."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

from pfleak.archive.cache import Cache, Job, digest
from pfleak.archive.chunk_store import ChunkStore, StoredFile
from pfleak.archive.chunks import settle_dayfirst
from pfleak.archive.clock import SECONDS
from pfleak.archive.inputs import ArchivedLine
from pfleak.errors import RecordError
from pfleak.records.strays import STRAY_ROWS, stray_example, strays


def read_lines(lines: Sequence[ArchivedLine], folder: Path, cache: Cache) -> list[ArchivedLine]:
    """The lines with their sources stored into `folder`, or known from an earlier scan."""
    lines = _read(lines, folder, cache)
    if any(source.ambiguous for line in lines for source in line.sources):
        lines = _read([_with_date_order(line) for line in lines], folder, cache)
    lines = [line if line.record is None else _stored(line, folder) for line in lines]
    for line in lines:
        _require_sensors(line)
    return lines


def without_strays(line: ArchivedLine) -> ArchivedLine:
    """Without the few rows that are dated far from the rest of the archive, though not of their own file."""
    chunks = [chunk for source in line.sources for chunk in source.chunks if chunk.zone != SECONDS]
    found = strays([chunk.first for chunk in chunks], [chunk.rows for chunk in chunks])
    stray = set(compress(chunks, found))

    def cleaned(source: StoredFile) -> StoredFile:
        notes = [
            f"{STRAY_ROWS}: {c.rows}, such as {stray_example(c.first, source.name)}."
            for c in source.chunks
            if c in stray
        ]
        kept = tuple(chunk for chunk in source.chunks if chunk not in stray)
        return replace(source, chunks=kept, warnings=(*source.warnings, *notes))

    return replace(line, sources=tuple(map(cleaned, line.sources)))


def plain_options(options: Any) -> dict[str, Any]:
    """The read options that were given, as JSON values."""
    return {
        name: list(value)
        if isinstance(value, list | tuple)
        else value
        if isinstance(value, bool | dict)
        else str(value)
        for name, value in options.items()
        if value is not None
    }


def _read(lines: Sequence[ArchivedLine], folder: Path, cache: Cache) -> list[ArchivedLine]:
    def job(line: ArchivedLine, source: StoredFile) -> Job:
        key = digest(
            "read", line.pipeline.to_dict(), source.name, source.checksum, plain_options(source.options)
        )
        return Job(key, partial(ChunkStore(folder, line.pipeline).add_file, source))

    jobs = [job(line, source) for line in lines for source in line.sources if source.opens]
    readings = iter(cache.all("Reading", jobs, compiles=True))
    return [
        replace(line, sources=tuple(s.with_reading(next(readings)) if s.opens else s for s in line.sources))
        for line in lines
    ]


def _with_date_order(line: ArchivedLine) -> ArchivedLine:
    unsure = next((source for source in line.sources if source.ambiguous), None)
    if unsure is None:
        return line
    paths = [source.path for source in line.sources if source.path and source.opens]
    order = settle_dayfirst(paths, line.pipeline, **unsure.options)
    if order is None:
        raise RecordError(unsure.error)
    options = {**unsure.options, "dayfirst": order}
    return replace(
        line, sources=tuple(replace(s, options=options) if s.ambiguous else s for s in line.sources)
    )


def _stored(line: ArchivedLine, folder: Path) -> ArchivedLine:
    assert line.record is not None
    reading = ChunkStore(folder, line.pipeline).add([line.record])
    return replace(line, sources=(line.sources[0].with_reading(reading),), record=None)


def _require_sensors(line: ArchivedLine) -> None:
    """A file may lack a sensor, but not every file."""
    usable = [source for source in line.sources if source.chunks]
    if not usable:
        cause = line.sources[0].error or "The record has no samples."
        raise RecordError(cause if len(line.sources) == 1 else f"None of the files can be read. {cause}")
    for sensor in line.pipeline.sensors:
        complaint = f": no column {sensor.column!r}."
        complaints = [next((text for text in s.warnings if complaint in text), None) for s in usable]
        if all(complaints):
            raise RecordError(complaints[0])
