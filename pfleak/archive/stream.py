"""A line's samples in order of time, the same however they were cut into files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pfleak.archive.cache import digest
from pfleak.archive.chunk_store import Chunk, ChunkStore, StoredFile, as_record
from pfleak.archive.clock import LOCAL, SECONDS, Clock
from pfleak.arrays import Floats
from pfleak.errors import RecordError, SettingError
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import MICROSECONDS
from pfleak.records.record import Record
from pfleak.records.samples import SAME_VALUE

_BATCH_ROWS = 2**17


class Blank(NamedTuple):
    """A stretch in which a sensor's readings are not to be believed."""

    column: str
    first: float
    last: float


@dataclass(frozen=True)
class Stream:
    """The samples from `first` up to but not including `last`, in seconds from the archive's first."""

    store: ChunkStore
    clock: Clock
    chunks: tuple[tuple[Chunk, StoredFile], ...]
    first: float
    last: float
    blanks: tuple[Blank, ...] = ()

    @classmethod
    def of(cls, store: ChunkStore, sources: Sequence[StoredFile]) -> "Stream":
        """The whole of the sources. Where they overlap, the first in the list stands."""
        chunks = [
            (chunk, replace(source, chunks=(), warnings=())) for source in sources for chunk in source.chunks
        ]
        kinds = {
            c.zone if c.zone in (SECONDS, LOCAL) else "timestamps with a zone": s.name for c, s in chunks
        }
        if len(kinds) > 1:
            raise RecordError(
                f"{' but '.join(f'{name} has {kind}' for kind, name in kinds.items())}. "
                "Give the zone with the timezone option, or scan them apart."
            )
        earliest = min((chunk for chunk, _ in chunks), key=lambda chunk: chunk.first)
        clock = Clock(earliest.first, earliest.zone)
        return cls(store, clock, tuple(chunks), 0.0, clock.seconds(max(c.last for c, _ in chunks) + 1))

    @property
    def pipeline(self) -> Pipeline:
        return self.store.pipeline

    def between(self, first: float, last: float) -> "Stream":
        first, last = max(first, self.first), min(last, self.last)
        low, high = self._instant(first), self._instant(last)
        chunks = tuple(pair for pair in self.chunks if pair[0].first < high and pair[0].last >= low)
        blanks = tuple(blank for blank in self.blanks if blank.first < last and blank.last > first)
        return replace(self, chunks=chunks, first=first, last=last, blanks=blanks)

    def with_blanks(self, blanks: Sequence[Blank]) -> "Stream":
        return replace(self, blanks=tuple(blanks))

    def cut(self, first: float, last: float) -> "Stream":
        """The samples from `first` to `last`, as an archive of their own whose clock starts with them."""
        part = self.between(first, last + 1 / MICROSECONDS)
        if part.last <= part.first or (table := next(part._tables([]), None)) is None:
            span = f"{self.clock.when(0)} to {self.clock.when(self.last)}"
            raise SettingError(f"between: there are no samples then. The data run from {span}.")
        clock = Clock(int(table[0, 0]), self.clock.zone)
        return Stream(self.store, clock, part.chunks, 0.0, part.last - self.clock.seconds(clock.origin))

    def key(self, *task: Any) -> str:
        """A digest of these samples, their line, and what is asked of them."""
        names = [chunk.name for chunk, _ in self.chunks]
        return digest(
            self.pipeline.to_dict(), vars(self.clock), names, self.first, self.last, self.blanks, task
        )

    def batches(self, clashes: list[int] | None = None) -> Iterator[Record]:
        """Records of a fixed number of rows, whose `origin` is their start in the archive.

        Each merge of overlapping files adds to `clashes` how many samples it dropped as contradictions.
        """
        held: list[Floats] = []
        for table in self._tables([] if clashes is None else clashes):
            held.append(table)
            if sum(part.shape[1] for part in held) >= _BATCH_ROWS:
                joined = np.hstack(held)
                *full, rest = np.split(joined, range(_BATCH_ROWS, joined.shape[1] + 1, _BATCH_ROWS), axis=1)
                yield from map(self._record, full)
                held = [rest]
        if any(part.size for part in held):
            yield self._record(np.hstack(held))

    def record(self) -> tuple[Record, float]:
        """All the samples as one record with its timestamps, and the second at which it starts."""
        tables = list(self._tables([]))
        if not tables:
            raise RecordError("The archive has no samples there.")
        record = self._record(np.hstack(tables))
        start = self.clock.timestamp(record.origin)
        return replace(record, start=start, origin=0.0 if start else record.origin), record.origin

    def _instant(self, seconds: float) -> int:
        return self.clock.origin + round(seconds * MICROSECONDS)

    def _tables(self, clashes: list[int]) -> Iterator[Floats]:
        low, high = self._instant(self.first), self._instant(self.last)
        edges = {edge for chunk, _ in self.chunks for edge in (chunk.first, chunk.last + 1)}
        for start, stop in pairwise(sorted({low, high, *(edge for edge in edges if low < edge < high)})):
            tables = [self.store.table(c, s) for c, s in self.chunks if c.first < stop and c.last >= start]
            parts = [table[:, slice(*np.searchsorted(table[0], [start, stop]))] for table in tables]
            if parts := [part for part in parts if part.size]:
                yield parts[0] if len(parts) == 1 else merged(parts, clashes)

    def _record(self, table: Floats) -> Record:
        record = as_record(table, self.clock, self.pipeline)
        for column, first, last in self.blanks:
            rows = slice(*np.searchsorted(record.time, [first - record.origin, last - record.origin]))
            table[1 + record.columns.index(column), rows] = np.nan  # The record is a view of the table.
        return record


def merged(parts: Sequence[Floats], clashes: list[int]) -> Floats:
    """One row per distinct time. The first good value stands."""
    time = np.unique(np.concatenate([part[0] for part in parts]))
    table = np.full((len(parts[0]), len(time)), np.nan)
    for part in parts:
        rows = np.searchsorted(time, part[0])
        standing = table[:, rows]
        clashes.append(int((np.abs(standing - part) > SAME_VALUE * np.abs(part)).sum()))
        table[:, rows] = np.where(np.isnan(standing), part, standing)
    return table
