"""Where work on an archive is done: its folder, its workers and its cache."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from joblib import cpu_count, parallel_config
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Cache
from pfleak.archive.folder import Folder
from pfleak.archive.inputs import ArchivedLine, find_lines
from pfleak.compiling import progress_shown
from pfleak.parallel import workers
from pfleak.records.request import READ_OPTIONS, Options
from pfleak.settings import require_choice, worker_count

# Parsing and the kernels release the GIL, but the detector holds it for much of its time.
_DEFAULT_THREADS = 2


class Workplace:
    """Without a `path`, the folder is a temporary one."""

    def __init__(self, path: Path | None, n_jobs: int | None, scheduler: str | None, progress: bool) -> None:
        self._path, self._n_jobs, self._scheduler, self._progress = path, n_jobs, scheduler, progress
        self._processes = worker_count(n_jobs) > 1 or scheduler is not None
        self._threads = min(_DEFAULT_THREADS, cpu_count()) if n_jobs is None and scheduler is None else 0

    def lines(
        self,
        data: Any,
        pipeline: Any,
        read_options: Mapping[str, Any],
        caller: Callable[..., Any],
        exclude: Any = (),
        between: Any = None,
    ) -> list[ArchivedLine]:
        """Each line with its files. A mistyped option is compared with the `caller`'s own too."""
        for name in read_options:
            require_choice("setting", name, [*READ_OPTIONS, *(caller.__kwdefaults__ or ())])
        Options(**read_options)
        with parallel_config("threading", n_jobs=self._threads or 1):  # for the files' checksums
            lines = find_lines(data, pipeline, self._path, read_options, exclude)
        return [replace(line, between=between) for line in lines]

    @contextmanager
    def opened(self, subfolder: str = "") -> Iterator[tuple[Folder, Cache]]:
        with ExitStack() as stack:
            path = self._path or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pfleak-")))
            stack.enter_context((folder := Folder(path / subfolder)).claimed())
            stack.enter_context(threadpool_limits(1))
            stack.enter_context(progress_shown(self._progress))
            stack.enter_context(
                parallel_config("threading", n_jobs=self._threads)
                if self._threads
                else workers(self._n_jobs, self._scheduler)
            )
            yield folder, Cache(folder.cache, self._progress, self._processes)
