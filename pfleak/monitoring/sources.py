"""Whole lines as they are written, from a pipe, a growing file or an iterable of rows."""

import glob
import gzip
import json
import logging
import os
import re
import select
import sys
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from pfleak.errors import RecordError
from pfleak.monitoring.notes import Notes
from pfleak.records.files import STANDARD_INPUT, Piped, find_files
from pfleak.records.formats.text import MAX_LINE

_POLL_SECONDS = 0.2
# Under the size at which the reader compiles a parser of its own, which a live stream would not repay.
_BLOCK_BYTES = 400_000
_TAIL_BYTES = 1024
_NOT_TEXT = re.compile(rb"[\0-\x08]")

_log = logging.getLogger(__name__)


class Bookmark(NamedTuple):
    """How many bytes of a file have been taken, and the last of them as Latin-1 text."""

    offset: int = 0
    tail: str = ""


class Source:
    """Cuts bytes into lines, and holds back one that is half written.

    Attributes:
        ended: Whether no more lines will come.
    """

    def __init__(self, name: str) -> None:
        self.name, self.ended = name, False
        self._partial, self._checked = b"", False

    def lines(self) -> list[bytes]:
        """The lines completed since the last call, with their ends. Waits briefly if there are none."""
        data = self._read()
        if data and not self._checked:
            self._checked = True
            self._require_text(data)
        lines = (self._partial + data).splitlines(keepends=True)
        self._partial = lines.pop() if lines and not lines[-1].endswith((b"\n", b"\r")) else b""
        if len(self._partial) > MAX_LINE:
            self._drop_partial()
        return lines

    def bookmark(self) -> Bookmark:
        """Where to carry on."""
        return Bookmark()

    def close(self) -> None:
        self._drop_partial()

    def _read(self) -> bytes:
        raise NotImplementedError

    def _drop_partial(self) -> None:
        if self._partial.strip():
            shown = self._partial[:60].decode(errors="replace")
            _log.warning("%s: the line %r has no line end, and was dropped.", self.name, shown)
        self._partial = b""

    def _require_text(self, head: bytes) -> None:
        if _NOT_TEXT.search(head[:_TAIL_BYTES].rstrip(b"\0")):
            raise RecordError(
                f"{self.name}: this is binary, compressed or UTF-16, and cannot be read line by line. "
                "Give CSV or JSON Lines in UTF-8, or use pfleak detect."
            )


class Pipe(Source):
    """Standard input, or a named pipe."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        super().__init__(name)
        self._stream = stream

    def _read(self) -> bytes:
        # Windows cannot wait on a pipe with a time limit.
        if os.name == "posix" and not select.select([self._stream], [], [], _POLL_SECONDS)[0]:
            return b""
        data = os.read(self._stream.fileno(), _BLOCK_BYTES)
        self.ended = not data
        return data

    def close(self) -> None:
        super().close()
        self._stream.close()


class Items(Source):
    """Rows from a program, written as CSV or JSON Lines so that they are read as a file's would be."""

    def __init__(self, rows: Iterable[Any]) -> None:
        super().__init__("<rows>")
        self._checked = True
        self._items = iter([rows] if isinstance(rows, Sequence) or hasattr(rows, "to_csv") else rows)

    def _read(self) -> bytes:
        for item in self._items:
            return self._text(item)
        self.ended = True
        return b""

    def _text(self, item: Any) -> bytes:
        if item is None:
            return b""
        if isinstance(item, str | bytes):
            return (item.encode() if isinstance(item, str) else item).rstrip(b"\r\n") + b"\n"
        if isinstance(item, list):
            return b"".join(map(self._text, item))
        if isinstance(item, Mapping):
            return self._text(json.dumps(dict(item), default=_plain))
        frame = item.to_pandas() if hasattr(item, "to_pandas") else item
        if not hasattr(frame, "iloc"):
            raise RecordError(
                f"A row of type {type(item).__name__} cannot be read. Give lines of text, DataFrames, or "
                "mappings such as {'time': 0.5, 'PT1': 3.2}."
            )
        is_timed = any(frame.index.names) or frame.index.dtype.kind not in "iu"
        return self._text(frame.to_csv(index=is_timed)) if len(frame) else b""


def _plain(cell: Any) -> Any:
    return cell.item() if getattr(getattr(cell, "dtype", None), "kind", "M") in "fiub" else str(cell)


class GrowingFile(Source):
    """Follows a name. The file behind it is known by the bytes last read, so it may be renamed or copied."""

    def __init__(self, path: Path, follow: bool, bookmark: Bookmark, notes: Notes) -> None:
        super().__init__(str(path))
        self._path, self._follow, self._notes = path, follow, notes
        self._offset, self._tail = bookmark.offset, bookmark.tail.encode("latin-1", "replace")
        self._checked = self._offset > 0
        self._file: BinaryIO | None = None

    def bookmark(self) -> Bookmark:
        tail = self._tail[: max(len(self._tail) - len(self._partial), 0)]
        return Bookmark(self._offset - len(self._partial), tail.decode("latin-1"))

    def close(self) -> None:
        """A half-written line stays in the file, for the next run."""
        if self._file is not None:
            self._file.close()
            self._file = None

    def _read(self) -> bytes:
        try:
            data = self._more()
            if not data and self._is_replaced():
                # The writer may have added to the old file just before it left it.
                data = self._more() or self._from_the_top()
        except OSError as error:
            if not self._checked:
                raise
            self._notes.warn(f"{self.name} cannot be read for now: {error.strerror}. It will be tried again.")
            self.close()
            data = b""
        self._offset += len(data)
        self._tail = (self._tail + data)[-_TAIL_BYTES:]
        if os.name == "nt":
            self.close()  # There, the logger could not rename a file that is open.
        if not data:
            self.ended = not self._follow
            time.sleep(_POLL_SECONDS if self._follow else 0)
        return data

    def _more(self) -> bytes:
        if self._file is None or not self._continues(self._file):
            self.close()
            self._file = self._find()
        return b"" if self._file is None else self._file.read(_BLOCK_BYTES)

    def _continues(self, file: BinaryIO) -> bool:
        """Whether it has the bytes last read in their place. If so, it stands just after them."""
        file.seek(self._offset - len(self._tail))
        return file.read(len(self._tail)) == self._tail

    def _find(self) -> BinaryIO | None:
        """The file that was being read: under its name, or beside it under one such as log.csv.1.gz."""
        rotated = sorted(self._path.parent.glob(glob.escape(self._path.stem) + "*")) if self._tail else []
        for path in filter(Path.is_file, [self._path, *rotated]):
            with suppress(
                FileNotFoundError, *([] if path == self._path else [OSError, EOFError, zlib.error])
            ):
                file: Any = gzip.open(path) if path.suffix == ".gz" else path.open("rb", buffering=0)  # noqa: SIM115
                if self._continues(file):
                    return file
                file.close()
        return None

    def _is_replaced(self) -> bool:
        """Whether the name has other content by now. While that is empty, the old file may still grow."""
        with suppress(FileNotFoundError):
            now = self._path.stat()
            same = self._file is not None and os.path.samestat(now, os.fstat(self._file.fileno()))
            return now.st_size > 0 and not same
        return False

    def _from_the_top(self) -> bytes:
        _log.info("%s was rotated or truncated, and is read from its start.", self.name)
        self._drop_partial()
        self.close()
        self._offset, self._tail = 0, b""
        return self._more()


def open_source(record: Any, follow: bool, bookmark: Bookmark, notes: Notes) -> Source:
    """The source of `follow`'s rows, at a saved `bookmark` if it is a file."""
    if not isinstance(record, str | os.PathLike):
        if not isinstance(record, Iterable) or isinstance(record, Mapping):
            raise RecordError(
                f"A {type(record).__name__} cannot be followed. Give a path, or an iterable of rows."
            )
        return Items(record)
    if record == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise RecordError(
                "Nothing is piped to standard input. Pipe samples in, or give a file to follow."
            )
        return Pipe(os.fdopen(sys.stdin.fileno(), "rb", closefd=False), Piped.name)
    path = Path(record).expanduser()
    if path.is_file() or (bookmark.offset and not path.exists()):  # It may be in the midst of a rotation.
        return GrowingFile(path, follow, bookmark, notes)
    if path.is_dir() or (not path.exists() and find_files(record)):
        raise RecordError(f"{record}: only one file can be followed. Name it, or use pfleak scan.")
    return Pipe(path.open("rb"), str(record))
