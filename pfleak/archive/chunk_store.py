"""Each file is parsed once, into chunks of SI samples that any worker can map by time."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfleak.archive.chunks import read_chunks
from pfleak.archive.clock import Clock, Zone, microseconds, zone_of
from pfleak.arrays import Floats
from pfleak.errors import RecordError, SettingError
from pfleak.files import replacing
from pfleak.parallel import run_all
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import DAY, MICROSECONDS, AmbiguousDates
from pfleak.records.hold import Standing
from pfleak.records.record import Record, sensor_fields


class Chunk(NamedTuple):
    """Stored rows, under a digest of their content. Times are in microseconds."""

    name: str
    first: int
    last: int
    rows: int
    zone: Zone


@dataclass(frozen=True)
class StoredFile:
    """A file of an archive, and what reading it gave.

    Attributes:
        name: Its path within the archive.
        path: None for samples that were given in memory.
        checksum: The SHA-256 of its bytes; empty if it cannot be opened.
        options: Those of `read` that it is read with.
        error: Why it could not be read to its end.
        ambiguous: Whether the error is that its dates do not tell day from month.
        carried, standing: The values of the tags that are logged only on change, at its start and its end.
    """

    name: str
    path: Path | None
    checksum: str
    options: Mapping[str, Any]
    chunks: tuple[Chunk, ...] = ()
    warnings: tuple[str, ...] = ()
    error: str = ""
    ambiguous: bool = False
    carried: Standing = field(default_factory=Standing)
    standing: Standing = field(default_factory=Standing)

    @property
    def opens(self) -> bool:
        """Whether it is a file that can be opened."""
        return bool(self.path and self.checksum)

    def with_reading(self, reading: Mapping[str, Any]) -> "StoredFile":
        chunks = tuple(Chunk(*chunk) for chunk in reading["chunks"])
        return replace(self, **{**reading, "chunks": chunks, "warnings": tuple(reading["warnings"])})


@dataclass(frozen=True)
class ChunkStore:
    """The folder of chunks. It lasts only until the scan ends."""

    folder: Path
    pipeline: Pipeline

    def add_file(self, source: StoredFile) -> dict[str, Any]:
        """Store a file, and return the reading for `StoredFile.with_reading`."""
        assert source.path is not None
        if not (self.folder.is_dir() and source.path.exists()):
            raise SettingError(
                f"A worker cannot see {source.path} or {self.folder.parent}. Keep the archive and the output "
                "folder in place during a scan, on a disk that every worker has under the same path."
            )
        standing = source.carried.copy()
        reading = self.add(read_chunks(source.path, self.pipeline, standing, **source.options))
        reading["standing"] = standing

        def named(text: str) -> str:
            return text.replace(str(source.path), source.name)

        return reading | {"warnings": list(map(named, reading["warnings"])), "error": named(reading["error"])}

    def add(self, records: Iterable[Record]) -> dict[str, Any]:
        """Store records until they end or one is unreadable."""
        chunks, warnings, error = [], list[str](), None
        try:
            for record in records:
                chunks += [self.write(table, zone_of(record)) for table in _tables(record)]
                warnings += record.warnings
        except RecordError as fault:
            error = fault
        return {
            "chunks": chunks,
            "warnings": list(dict.fromkeys(warnings)),
            "error": str(error or ""),
            "ambiguous": isinstance(error, AmbiguousDates),
        }

    def table(self, chunk: Chunk, source: StoredFile) -> Floats:
        """A row of times, then one for each sensor. A file from an earlier scan is read again."""
        path = self.folder / f"{chunk.name}.npy"
        if not path.exists() and source.path is not None:
            self.add_file(source)
        if not path.exists():
            raise RecordError(f"{source.path or source.name}: it changed during the scan. Scan again.")
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))

    def write(self, table: Floats, zone: Zone) -> Chunk:
        name = hashlib.sha256(table.data).hexdigest()[:32]
        path = self.folder / f"{name}.npy"
        if not path.exists():
            with replacing(path) as draft:
                np.save(draft, table)
        return Chunk(name, int(table[0, 0]), int(table[0, -1]), table.shape[1], zone)


def checksum(path: Path) -> str:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def sources(paths: list[Path], options: Mapping[str, Any]) -> Iterator[StoredFile]:
    """The files, unread, named from the folder that they share."""
    root = os.path.commonpath([path.parent for path in paths])

    def source(path: Path) -> StoredFile:
        name = path.relative_to(root).as_posix()
        try:
            return StoredFile(name, path, checksum(path), options)
        except OSError as error:
            return StoredFile(
                name, path, "", options, error=f"{name}: {error.strerror}. Check its permissions."
            )

    return run_all(partial(source, path) for path in paths)


def in_memory(record: Record) -> StoredFile:
    """The stand-in for samples that come from no file."""
    content = hashlib.sha256(f"{record.start} {record.origin}".encode())
    for array in (record.time, record.values):
        content.update(array.tobytes())
    return StoredFile("(samples in memory)", None, content.hexdigest(), {})


def as_table(record: Record) -> Floats:
    """A row of times in microseconds, then one for each sensor."""
    start = round(record.origin * MICROSECONDS) if record.start is None else microseconds(record.start)
    table = np.empty((1 + len(record.columns), len(record)))
    table[0], table[1:] = start + np.round(record.time * MICROSECONDS), record.values.T
    return table


def as_record(table: Floats, clock: Clock, pipeline: Pipeline) -> Record:
    """The reverse, without timestamps: the record's `origin` is its first second on the clock."""
    columns, units, conversions = sensor_fields(pipeline)
    origin, time = clock.seconds(int(table[0, 0])), (table[0] - table[0, 0]) / MICROSECONDS
    return Record(time, table[1:].T, columns, None, units, conversions, source="the archive", origin=origin)


def _tables(record: Record) -> list[Floats]:
    """A record cut at its long gaps, so that a stray date does not make a chunk span decades."""
    cuts = np.flatnonzero(np.diff(record.time) > DAY) + 1
    return [np.ascontiguousarray(part) for part in np.split(as_table(record), cuts, axis=1) if part.size]
