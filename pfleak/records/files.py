"""From paths to tables: finding the files, unpacking them, and telling their formats by their content."""

import bz2
import glob
import gzip
import lzma
import os
import sys
import zipfile
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path, PurePath
from typing import IO, Any

from pfleak.errors import PfleakError, RecordError, suggestion
from pfleak.records.formats import HEAD_BYTES, reader_for, workbook
from pfleak.records.request import Request
from pfleak.records.table import Parts, Table, check_size

SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".lvm", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq",
    ".mat", ".h5", ".hdf5", ".tdms", ".db", ".sqlite", ".sqlite3", ".jsonl", ".ndjson",
    ".gz", ".bz2", ".xz", ".zip",
)  # fmt: skip
STANDARD_INPUT = "-"
_MANIFESTS = ("scan.json", "evaluation.json", "study.json")  # of folders whose tables would pass for records
_MAX_NESTING = 3
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_HIDDEN = (".", "~$", "__MACOSX", "Thumbs.db", "_delta_log", "_temporary")
# How tightly a file is packed is judged from this much of it, before and after unpacking.
_SAMPLE_PACKED, _SAMPLE_UNPACKED = 500_000, 50_000_000
_UNPACKED_STEP = 250_000


class Piped(bytes):
    """What came through standard input or another pipe, which can be read only once."""

    name = "<standard input>"


def reusable(data: Any) -> Any:
    """Data in a form that can be used again: paths that come one by one as a sorted list, and pipes read."""
    if isinstance(data, Iterator | Set) and not hasattr(data, "read"):
        data = list(data)
        if all(isinstance(item, str | os.PathLike) for item in data):
            data.sort(key=str)
    return list(map(_drained, data)) if isinstance(data, list | tuple) else _drained(data)


def _drained(item: Any) -> Any:
    if isinstance(item, str) and item == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise RecordError("-: nothing is piped to standard input. Pipe a record in, or give its path.")
        content = getattr(sys.stdin, "buffer", sys.stdin).read()
        return Piped(content.encode() if isinstance(content, str) else content)
    with suppress(OSError):
        if isinstance(item, str | os.PathLike) and Path(item).is_fifo():
            piped = Piped(Path(item).read_bytes())
            piped.name = str(item)
            return piped
    return item


def find_files(data: Any) -> list[Path]:
    """The files that a path, a glob, a folder or a list of these names, each once, in order of name."""
    if isinstance(data, list | tuple):
        if not data:
            raise RecordError("The list of files is empty. Give at least one.")
        return list(dict.fromkeys(chain.from_iterable(map(find_files, data))))
    if not isinstance(data, str | os.PathLike):
        raise RecordError(
            f"Data of type {type(data).__name__} cannot be read here. Give paths, DataFrames or a dict."
        )
    if not str(data) or "\n" in str(data) or "\0" in str(data):
        raise RecordError(f"{str(data)[:40]!r} is not a path. Give a file's name, or text in an io.StringIO.")
    path = Path(os.path.expanduser(data))
    if os.path.isdir(path):
        found = [file for file in path.rglob("*") if _is_record(file.relative_to(path)) and file.is_file()]
        outputs = {folder for file in found for folder in file.parents if path in folder.parents}
        outputs = {folder for folder in outputs if any((folder / name).is_file() for name in _MANIFESTS)}
        found = [file for file in found if outputs.isdisjoint(file.parents)]
        if not found:
            raise RecordError(f"{path}: the folder holds no records. They end in {', '.join(SUFFIXES)}.")
        return sorted(found)
    if os.path.exists(path):
        return [path]
    if matches := sorted(glob.glob(str(path), recursive=True)):
        folders = [match for match in matches if os.path.isdir(match)]
        files = [
            match for match in matches if os.path.isfile(match) and not Path(match).name.startswith("~$")
        ]
        return find_files(files or folders)
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    raise RecordError(f"{path}: no such file. {suggestion(path.name, beside, otherwise='Check the path.')}")


def unpacked_size(path: Path) -> float:
    """Bytes that a file holds. An estimate if it is compressed, since gzip's own count wraps at 4 GB."""
    size = path.stat().st_size
    # What is wrong with a file is told when it is read.
    with suppress(Exception), open(path, "rb") as stream:
        magic = stream.read(8)
        stream.seek(0)
        if magic.startswith(_ZIP):
            return sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        if unpack := _decompressor(magic):
            with unpack(stream) as unpacked:
                while stream.tell() < _SAMPLE_PACKED and unpacked.tell() < _SAMPLE_UNPACKED:
                    if not unpacked.read(_UNPACKED_STEP):
                        break
                return float(size * unpacked.tell() / stream.tell())
    return size


def file_parts(path: Path, request: Request) -> Parts:
    with _faults_of(str(path)), open(path, "rb") as stream:
        yield from stream_parts(stream, str(path), request)


def stream_parts(stream: IO[bytes], source: str, request: Request, depth: int = 0) -> Parts:
    """The tables of a seekable stream."""
    with _faults_of(source):
        head = stream.read(HEAD_BYTES)
        stream.seek(0)
        if depth > _MAX_NESTING:
            raise RecordError(f"{source}: archives are nested over {_MAX_NESTING} deep. Unpack the file.")
        if unpack := _decompressor(head):
            with unpack(stream) as unpacked:
                yield from stream_parts(unpacked, source, request, depth + 1)
        elif head.startswith(_ZIP):
            yield from _zip_parts(stream, source, request, depth)
        else:
            yield from (_guarded(part, source) for part in reader_for(head, source)(stream, source, request))


def _decompressor(head: bytes) -> Any:
    return next((opener for mark, opener in _DECOMPRESSORS.items() if head.startswith(mark)), None)


def _zip_parts(stream: IO[bytes], source: str, request: Request, depth: int) -> Parts:
    with zipfile.ZipFile(stream) as archive:
        if workbook.MEMBERS.intersection(archive.namelist()):
            check_size(sum(member.file_size for member in archive.infolist()), source)
            yield from workbook.parts(stream, source, request)
            return
        members = [name for name in archive.namelist() if not name.endswith("/")]
        if len(members) > 1:
            members = sorted(name for name in members if _is_record(PurePath(name)))
        if not members:
            raise RecordError(f"{source}: the archive holds no records. They end in {', '.join(SUFFIXES)}.")
        for name in members:
            with archive.open(name) as member:
                yield from stream_parts(member, f"{source}/{name}", request, depth + 1)


def _is_record(path: PurePath) -> bool:
    return path.suffix.lower() in SUFFIXES and not any(part.startswith(_HIDDEN) for part in path.parts)


def _guarded(tables: Iterator[Table], source: str) -> Iterator[Table]:
    with _faults_of(source):
        yield from tables


@contextmanager
def _faults_of(source: str) -> Iterator[None]:
    """Parsers fail on damaged files in ways of their own, which share no base class."""
    try:
        yield
    except (PfleakError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise RecordError(f"{source}: {error.strerror}. Check the path and its permissions.") from None
        raise RecordError(f"{source}: the file is damaged ({error}). Copy or export it again.") from error
