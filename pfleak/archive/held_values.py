"""Tags that are logged only on change keep their values from one file into the next."""

from dataclasses import replace
from functools import partial

from pfleak.archive.cache import Cache, Job, digest
from pfleak.archive.chunk_store import ChunkStore, StoredFile
from pfleak.archive.inputs import ArchivedLine
from pfleak.archive.reading import plain_options
from pfleak.records.hold import Standing


def held_across_files(line: ArchivedLine, store: ChunkStore, cache: Cache) -> ArchivedLine:
    """If any file has such tags, all are read again in order of time, each from where the last ended."""
    held = sorted({column for source in line.sources for column in source.standing.get("values", ())})
    files = sorted((source for source in line.sources if source.chunks and source.opens), key=_span)
    if not held or len(files) < 2:
        return line
    again: dict[str, StoredFile] = {}
    before = None
    with cache.bar("Holding values", len(files)) as bar:
        for source, after in zip(files, [*files[1:], None], strict=True):
            # Files that overlap, such as one for each tag, would contradict each other.
            alone = after is None or _span(source)[1] <= _span(after)[0]
            carried = Standing(values=dict.fromkeys(held))
            if before and alone and _continues(before, source):
                carried = before.standing
            before = _read(replace(source, carried=carried), store, cache)
            again[source.name] = before
            bar.update()
    return replace(line, sources=tuple(again.get(source.name, source) for source in line.sources))


def _span(source: StoredFile) -> tuple[int, int]:
    return min(chunk.first for chunk in source.chunks), max(chunk.last for chunk in source.chunks)


def _continues(before: StoredFile, source: StoredFile) -> bool:
    """A wait as long as both files is a missing file, in which any tag may have moved."""
    (first, last), (start, end) = _span(before), _span(source)
    return not before.error and 0 <= start - last < max(last - first, end - start)


def _read(source: StoredFile, store: ChunkStore, cache: Cache) -> StoredFile:
    facts = (source.name, source.checksum, plain_options(source.options), source.carried)
    key = digest("hold", store.pipeline.to_dict(), *facts)
    return source.with_reading(cache.one(Job(key, partial(store.add_file, source))))
