"""Work that is done once. Each result is kept under a digest of all that it depends on."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from pfleak import __version__
from pfleak.errors import RecordError
from pfleak.files import write_text
from pfleak.parallel import run_all

FORMAT_VERSION = 4  # of a scan's folder. It is in every key, so another version's work is done again.
_MISSING = object()
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}<{remaining}]"


def digest(*parts: Any) -> str:
    """A file name that stands for JSON values, under this release."""
    text = json.dumps([FORMAT_VERSION, __version__, *parts], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _save_json(value: Any, path: Path) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, "value": value}))


def _load_json(path: Path) -> Any:
    return json.loads(path.read_bytes())["value"]


class Job(NamedTuple):
    """A task, the key of its result, and how that is stored."""

    key: str
    task: Callable[[], Any]
    save: Callable[[Any, Path], None] = _save_json
    load: Callable[[Path], Any] = _load_json


class Cache:
    """Runs the jobs whose results are not in `folder` yet, and stores each as it arrives."""

    def __init__(self, folder: Path, progress: bool, processes: bool) -> None:
        self._folder, self._progress, self._processes = folder, progress, processes
        self._used: set[Path] = set()

    def bar(self, label: str, total: int) -> tqdm:
        return tqdm(
            desc=label, total=total, bar_format=_BAR, leave=False, disable=not (self._progress and total)
        )

    def one(self, job: Job) -> Any:
        """The job's result, worked out in this process if need be."""
        result = self._stored(job)
        return self._keep(job, job.task()) if result is _MISSING else result

    def all(self, label: str, jobs: Sequence[Job], compiles: bool = False) -> list[Any]:
        """Every job's result, worked out by the workers.

        If the jobs compile, this process does the first, so that others do not race to fill numba's cache.
        """
        results = [self._stored(job) for job in jobs]
        due = [index for index, result in enumerate(results) if result is _MISSING]
        tasks = [jobs[index].task for index in due]
        here = int(compiles and self._processes)
        fresh: Iterator[Any] = chain((task() for task in tasks[:here]), run_all(tasks[here:]))
        with self.bar(label, len(due)) as bar:
            for index, result in zip(due, fresh, strict=True):
                results[index] = self._keep(jobs[index], result)
                bar.update()
        return results

    def prune(self) -> None:
        """Delete the results that this scan had no use for."""
        for path in set(self._folder.glob("*.json")) - self._used:
            path.unlink()

    def _stored(self, job: Job) -> Any:
        path = self._path(job)
        self._used.add(path)
        with suppress(OSError, ValueError, KeyError, TypeError, RecordError):  # A damaged one is done again.
            return job.load(path)
        return _MISSING

    def _keep(self, job: Job, result: Any) -> Any:
        job.save(result, self._path(job))
        return result

    def _path(self, job: Job) -> Path:
        return self._folder / f"{job.key}.json"
