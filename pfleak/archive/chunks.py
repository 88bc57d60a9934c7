"""Reading a file of any length in bounded memory."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from pfleak.errors import RecordError
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import AmbiguousDates
from pfleak.records.gather import blocks, date_order, missing_column, to_record
from pfleak.records.hold import Holder, Standing
from pfleak.records.record import Record
from pfleak.records.request import Options, Request
from pfleak.records.samples import Samples, check_same_clock, merge

# A chunk of a file that needs sorting holds about this many marks, each standing for so many rows.
_ROWS_PER_MARK = 1000
_MARKS_PER_CHUNK = 300


def read_chunks(
    path: Path, pipeline: Pipeline, standing: Standing | None = None, **options: Any
) -> Iterator[Record]:
    """A file as consecutive records in SI units, each a few megabytes; `options` are those of `read`.

    Each chunk's time starts at zero, at its `start`, or at its `origin` if the file has plain seconds. Its
    warnings are its own. Where the file is cut depends on the file alone.

    A wide file that begins in order is streamed, so a later chunk steps back in time if the file does, as
    overlapping files do. Any other is sorted through temporary files. Unlike `read`, a file that has only
    some of the sensors is read, with gaps and a warning for the others.

    Tags that are logged only on change start from `standing`, which is updated at the file's end.

    Raises:
        AmbiguousDates: This file alone does not tell day from month. Ask `settle_dayfirst`.
        RecordError: The file is unreadable, perhaps only after some chunks.
    """
    request = Request(Options(**options), pipeline.sensors)
    standing = {} if standing is None else standing
    done, holder = 0, Holder(request, standing)
    try:
        for chunk in _chunks(path, pipeline, holder):
            yield chunk
            done += 1
        standing.update(holder.standing)
    except AmbiguousDates:
        if (order := date_order([path], request)) is None:
            raise
        yield from islice(read_chunks(path, pipeline, standing, **{**options, "dayfirst": order}), done, None)


def settle_dayfirst(files: Sequence[Path], pipeline: Pipeline, **options: Any) -> bool | None:
    """The `dayfirst` that the files together prove, or None. It may read them all twice, so ask once."""
    return date_order(files, Request(Options(**options), pipeline.sensors))


def _chunks(path: Path, pipeline: Pipeline, holder: Holder) -> Iterator[Record]:
    request = holder.request
    found: set[str] = set()
    missing: list[str] = []

    def noted() -> Iterator[list[Samples]]:
        for block in blocks(path, request):
            found.update(*(piece.columns for piece in block))
            yield block
        # Known only now, for a later sheet or channel may hold a sensor. The last chunk is still to come.
        missing.extend(column for column in request.columns if column not in found)

    for pieces in _in_order(noted()):
        for column in missing:
            request.warn(missing_column(column, str(path), request))
        samples = holder.fill(merge(pieces, request))
        request.warn_of_idle_options()
        yield to_record(samples, str(path), pipeline, request)
    if not found and request.seen and request.columns:
        raise RecordError(missing_column(request.columns[0], str(path), request))
    if not found:
        raise RecordError(f"{path}: no samples. Export it again.")


def _in_order(source: Iterator[list[Samples]]) -> Iterator[list[Samples]]:
    """The pieces of each stretch of time in turn."""
    head = list(islice(source, 2))
    if len(head) < 2:
        yield from head
    elif _follows(*head):
        yield from _without_shared_rows(chain(head, source))
    else:
        with tempfile.TemporaryDirectory(prefix="pfleak-") as folder:
            yield from _sorted_on_disk(chain.from_iterable(chain(head, source)), Path(folder))


def _follows(first: list[Samples], second: list[Samples]) -> bool:
    earlier, later = first[0], second[0]
    if earlier.tagged or later.tagged or earlier.columns != later.columns:
        return False
    return bool(later.since(earlier.origin).min() >= earlier.time.max())


def _without_shared_rows(source: Iterator[list[Samples]]) -> Iterator[list[Samples]]:
    """Move each block's last instant to the next block, which may have more rows of that time."""
    carried: list[Samples] = []
    for block, following in pairwise(chain(source, [[]])):
        piece = block[-1]
        cut = int(np.argmax(piece.time == piece.time[-1]))
        if following and cut:
            yield [*carried, *block[:-1], piece.rows(slice(cut))]
            carried = [piece.rows(slice(cut, None))]
        else:
            yield carried + block
            carried = []


def _sorted_on_disk(pieces: Iterable[Samples], folder: Path) -> Iterator[list[Samples]]:
    stored: list[tuple[Samples, Path]] = []
    marks = []
    for piece in pieces:
        first = stored[0][0] if stored else piece
        check_same_clock(first, piece)
        time = piece.since(first.origin)
        order = np.argsort(time, kind="stable")
        file = folder / f"{len(stored)}.npy"
        np.save(file, np.vstack([time[order], piece.values[order].T]))
        marks.append(time[order[::_ROWS_PER_MARK]])
        ends = replace(piece, time=time, origin=first.origin).rows(order[[0, -1]])
        stored.append((ends, file))
    cuts = np.unique(np.sort(np.concatenate(marks))[_MARKS_PER_CHUNK::_MARKS_PER_CHUNK])
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        window = []
        for ends, file in stored:
            if ends.time[0] < high and ends.time[1] >= low:
                table = np.load(file, mmap_mode="r")
                part = np.array(table[:, slice(*np.searchsorted(table[0], [low, high]))])
                window += [replace(ends, time=part[0], values=part[1:].T)] if part.size else []
        if window:
            yield window
