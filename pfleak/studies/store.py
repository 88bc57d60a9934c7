"""A study's output folder. Each row is kept under a digest of all that went into it, so none goes stale."""

import hashlib
import inspect
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from pfleak import __version__
from pfleak.errors import SettingError
from pfleak.files import claim_folder, write_text
from pfleak.studies.trial import Row

FORMAT_VERSION = 1
_FORMAT = "pfleak study"
_MANIFEST = "study.json"


class Store:
    """Rows by the digests of their record and their run: a file per record, written whole or not at all."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise SettingError(f"output={folder!r} is no path. Give a new or empty folder.")
        self.folder = Path(folder)
        refusal = f"{self.folder}: the folder is not a study's. Give a new or empty one."
        try:
            claim_folder(self.folder / _MANIFEST, _FORMAT, FORMAT_VERSION, refusal)
            (self.folder / "rows").mkdir(exist_ok=True)
        except OSError as error:
            raise SettingError(
                f"{folder}: cannot hold a study: {error.strerror}. Give a new folder."
            ) from None

    def load(self, record: str) -> dict[str, Row]:
        """The record's rows by run. A damaged file has none, and so is worked out again."""
        with suppress(OSError, ValueError, RecursionError):
            rows = json.loads(self._path(record).read_bytes())
            if isinstance(rows, dict):
                return {run: row for run, row in rows.items() if isinstance(row, dict) and "leak" in row}
        return {}

    def save(self, record: str, rows: Mapping[str, Row]) -> None:
        """Replace the record's rows."""
        write_text(self._path(record), json.dumps(rows) + "\n")

    def _path(self, record: str) -> Path:
        return self.folder / "rows" / f"{record}.json"


class Digests:
    """Digests of settings, records, files and functions, which are the same in another process."""

    def __init__(self) -> None:
        # Each value is held beside its digest, so that its id is not given to another.
        self._known: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        """Equal values have equal digests, within one version of pfleak."""
        if id(value) not in self._known:
            self._known[id(value)] = value, "itself"  # A function may call itself.
            content = self._content(value)
            text = repr([__version__, *map(self, content)]) if isinstance(content, list) else content
            data = text if isinstance(text, bytes) else text.encode(errors="backslashreplace")
            self._known[id(value)] = value, hashlib.sha256(data).hexdigest()[:24]
        return self._known[id(value)][1]

    def _content(self, value: Any) -> list[Any] | str | bytes:
        """The value's parts, or else the value as text or bytes."""
        if isinstance(value, Path):
            with suppress(OSError):
                return value.read_bytes()
        if isinstance(value, np.ndarray):
            return value.tobytes()
        if isinstance(value, Mapping):
            return sorted(value.items(), key=lambda item: str(item[0]))
        if isinstance(value, list | tuple | frozenset):
            return sorted(value, key=repr) if isinstance(value, frozenset) else list(value)
        if is_dataclass(value) and not isinstance(value, type):
            return [type(value).__name__, *(getattr(value, each.name) for each in fields(value))]
        if hasattr(value, "to_csv"):  # A DataFrame's repr leaves rows out.
            return value.to_csv()
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, CodeType):
            return [value.co_code, value.co_consts, value.co_names]
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if inspect.isfunction(value):
            return _function_parts(value)
        if callable(value) and inspect.isfunction(type(value).__call__) and not isinstance(value, type):
            return [type(value).__call__, getattr(value, "__dict__", {})]
        return repr(value)


def _function_parts(function: Any) -> list[Any]:
    """Its code and defaults, what it closes over, and the functions and constants it names in its module.

    Lists, dicts, sets and paths outside it are left out: a method may well log to them as it runs.
    """
    if (function.__module__ or "").startswith("pfleak."):
        return [function.__module__, function.__qualname__]
    names = inspect.getclosurevars(function)
    enclosed = [
        value for value in names.nonlocals.values() if not isinstance(value, list | dict | set | Path)
    ]
    named = [
        value
        for _, value in sorted(names.globals.items())
        if isinstance(value, int | float | str | tuple)
        or (inspect.isfunction(value) and value.__module__ == function.__module__)
    ]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, named]
