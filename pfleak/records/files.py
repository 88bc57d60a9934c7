"""From paths to tables: finding the files, unpacking them, and telling their formats by their content."""

import bz2
import glob
import gzip
import lzma
import os
import zipfile
from collections.abc import Iterator, Set
from contextlib import contextmanager
from itertools import chain
from pathlib import Path, PurePath
from typing import IO, Any

from pfleak.errors import PfleakError, RecordError, suggestion
from pfleak.records.binary import matlab_table, parquet_tables, workbook_sheets
from pfleak.records.labview import SIGNATURE, labview_tables
from pfleak.records.request import Request
from pfleak.records.table import Table
from pfleak.records.text import decoded, delimited_tables, text_blocks

SUFFIXES = (
    ".csv", ".tsv", ".txt", ".dat", ".lvm", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq",
    ".mat", ".gz", ".bz2", ".xz", ".zip",
)  # fmt: skip
# Workbooks, MATLAB and LabVIEW files cannot be read in blocks.
MAX_WHOLE_BYTES = 1_000_000_000
_MAX_NESTING = 3
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def listed(data: Any) -> Any:
    """Paths that come one by one, as from `Path.glob`, as a list in order of name. Other data as it is."""
    if not isinstance(data, Iterator | Set) or hasattr(data, "read"):
        return data
    items = list(data)
    return sorted(items, key=str) if all(isinstance(item, str | os.PathLike) for item in items) else items


def find_files(data: Any) -> list[Path]:
    """The files that a path, a glob, a folder or a list of these names, each once, in order of name."""
    if isinstance(data, list | tuple):
        if not data:
            raise RecordError("The list of files is empty. Give at least one.")
        return list(dict.fromkeys(chain.from_iterable(map(find_files, data))))
    if not isinstance(data, str | os.PathLike):
        raise RecordError(
            f"Data of type {type(data).__name__} cannot be read here. Give paths, a glob or DataFrames."
        )
    if not str(data) or "\n" in str(data) or "\0" in str(data):
        raise RecordError(f"{str(data)[:40]!r} is not a path. Give a file's name, or text in an io.StringIO.")
    path = Path(os.path.expanduser(data))
    if os.path.isdir(path):
        found = [file for file in path.rglob("*") if _is_record(file.relative_to(path)) and file.is_file()]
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
    advice = suggestion(path.name, beside)
    raise RecordError(f"{path}: no such file. {advice if advice.startswith('Did') else 'Check the path.'}")


def file_parts(path: Path, request: Request) -> Iterator[Iterator[Table]]:
    """The blocks of each table in a file: it has several if it has sheets, members or channels."""
    with _faults_of(str(path)), open(path, "rb") as stream:
        yield from stream_parts(stream, str(path), request)


def stream_parts(
    stream: IO[bytes], source: str, request: Request, depth: int = 0
) -> Iterator[Iterator[Table]]:
    """As `file_parts`, for a seekable stream."""
    with _faults_of(source):
        magic = stream.read(8)
        stream.seek(0)
        if depth > _MAX_NESTING:
            raise RecordError(f"{source}: archives are nested over {_MAX_NESTING} deep. Unpack the file.")
        if unpack := next(
            (opener for mark, opener in _DECOMPRESSORS.items() if magic.startswith(mark)), None
        ):
            with unpack(stream) as unpacked:
                yield from stream_parts(unpacked, source, request, depth + 1)
        elif magic.startswith(b"PK\x03\x04"):
            yield from _zip_parts(stream, source, request, depth)
        elif magic.startswith(b"\xd0\xcf\x11\xe0"):
            yield from workbook_sheets(_whole(stream, source), source, request)
        elif magic.startswith(b"PAR1"):
            yield _guarded(parquet_tables(stream, source), source)
        elif magic.startswith(b"MATLAB ") and source.lower().removesuffix(".gz").endswith((".mat", ">")):
            yield iter([matlab_table(_whole(stream, source), source)])
        else:
            yield from _text_parts(stream, source, request)


def _text_parts(stream: IO[bytes], source: str, request: Request) -> Iterator[Iterator[Table]]:
    with decoded(stream, source, request) as text:
        blocks = text_blocks(text, source)
        first = next(blocks, "")
        if not first.startswith(SIGNATURE):
            yield _guarded(delimited_tables(chain([first], blocks), source, request), source)
            return
        whole = first + text.read(MAX_WHOLE_BYTES)
        _check_size(len(whole), source)
        for table in labview_tables(whole, source, request):
            yield iter([table])


def _zip_parts(stream: IO[bytes], source: str, request: Request, depth: int) -> Iterator[Iterator[Table]]:
    with zipfile.ZipFile(stream) as archive:
        if _WORKBOOK_PARTS.intersection(archive.namelist()):
            _check_size(sum(member.file_size for member in archive.infolist()), source)
            stream.seek(0)
            yield from workbook_sheets(stream, source, request)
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
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in SUFFIXES and not hidden


def _whole(stream: IO[bytes], source: str) -> IO[bytes]:
    _check_size(stream.seek(0, os.SEEK_END), source)
    stream.seek(0)
    return stream


def _check_size(size: int, source: str) -> None:
    if size > MAX_WHOLE_BYTES:
        raise RecordError(
            f"{source}: over {MAX_WHOLE_BYTES / 1e9:g} GB, the limit for this format. Export CSV or Parquet."
        )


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
