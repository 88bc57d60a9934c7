"""The state file: plain JSON, so that any later release can read it, and reading it runs no code."""

import json
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from pfleak.archive.lock import locked
from pfleak.errors import PfleakError, SettingError
from pfleak.files import read_manifest, replacing
from pfleak.monitoring.numbering import as_event
from pfleak.monitoring.sources import Bookmark
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.request import Options

FORMAT, FORMAT_VERSION = "pfleak monitor state", 2
_PARTS = ("position", "reader", "samples", "events", "unprinted")  # All that version 2 added may be absent.
_TIME_OPTIONS = ("time_column", "time_unit", "timezone")
_COSMETIC = ("name", "route", "units")  # keys of a pipeline that change no event
_AFRESH = "Give --state another file, or delete this one to start afresh."


class StateFile:
    """The state of one line's monitor."""

    def __init__(self, path: Path, pipeline: Pipeline, options: Options) -> None:
        self.path, self._pipeline = path, pipeline.to_dict()
        self._timing = {name: getattr(options, name) for name in _TIME_OPTIONS}
        self._refusal = f"{path}: it is damaged, or not a monitor's state. {_AFRESH}"

    def lock(self) -> AbstractContextManager[object]:
        refusal = f"{self.path}: another monitor is using it. Stop that one, or give --state another file."
        return locked(self.path.with_name(f".{self.path.name}.lock"), refusal)

    def load(self) -> dict[str, Any]:
        """What was saved, or nothing if this is the first run."""
        if not self.path.exists():
            return {}
        content = read_manifest(self.path, FORMAT, FORMAT_VERSION, self._refusal)
        with self.blamed():
            # Read and written again, since a later release may add keys with their defaults.
            theirs = Pipeline.from_dict(content["pipeline"]).to_dict()
            timing = {name: content["timing"][name] for name in _TIME_OPTIONS}
            parts = content | {name: content[name] for name in _PARTS}
            parts["position"] = Bookmark(int(content["position"]["offset"]), str(content["position"]["tail"]))
            for report in (*content["unprinted"], *content["events"]["recent"]):
                as_event(report)
        if differing := [
            key
            for key in theirs | self._pipeline
            if theirs.get(key) != self._pipeline.get(key) and key not in _COSMETIC
        ]:
            raise SettingError(
                f"{self.path}: it was saved for another pipeline, which differs in: {', '.join(differing)}. "
                f"{_AFRESH}"
            )
        for name, value in timing.items():
            if value != self._timing[name]:
                flag = f"--{name.replace('_', '-')}"
                raise SettingError(
                    f"{self.path}: it was saved {f'with {flag} {value}' if value else f'without {flag}'}, so "
                    f"its times would not continue. Keep that as it was. {_AFRESH}"
                )
        return parts

    def save(self, **parts: Any) -> None:
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, "pipeline": self._pipeline}
        content |= {"timing": self._timing, **parts}
        with replacing(self.path) as draft, draft.open("w", encoding="utf-8") as file:
            file.write(json.dumps(content, separators=(",", ":")))
            file.flush()
            os.fsync(file.fileno())  # Or a power cut could leave an empty file under the name.

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Within the block, content of the wrong shape is told as damage to the file."""
        try:
            yield
        except PfleakError as error:
            raise SettingError(f"{self.path}: it cannot be resumed: {error} {_AFRESH}") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            raise SettingError(self._refusal) from None
