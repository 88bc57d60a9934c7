"""`scan`: every leak in an archive of any length."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count, parallel_config
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Cache
from pfleak.archive.folder import Folder
from pfleak.archive.inputs import find_lines
from pfleak.archive.reading import plain_options
from pfleak.archive.stages import overall_verdict, scan_lines
from pfleak.archive.tables import tables
from pfleak.compiling import progress_shown
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.errors import SettingError
from pfleak.methods.live.monitor import Monitor
from pfleak.parallel import workers
from pfleak.pipeline.pipeline import PipelineLike
from pfleak.records.request import READ_OPTIONS, Options
from pfleak.settings import require_choice, require_count, worker_count

# Parsing and the kernels release the GIL, but the detector holds it for much of its time.
_DEFAULT_THREADS = 2


def scan(
    data: Any,
    pipeline: PipelineLike | Sequence[PipelineLike],
    output: str | os.PathLike[str] | None = None,
    *,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    excel: bool = False,
    overwrite: bool = False,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    seed: int = 0,
    **read_options: Any,
) -> pd.DataFrame:
    """Find and locate every leak in an archive, in bounded memory. See docs/archives.md.

    The result depends neither on the workers nor on how the samples are cut into files. A file that cannot
    be read is warned of, and the rest is scanned.

    Args:
        data: Anything that `pfleak.read` takes. For several lines, either data that holds them all, or a
            mapping from each line's name to its own.
        pipeline: A `Pipeline` or the path of its file, or a list of these.
        output: A folder for the tables, each leak's `Result` and the report. Scanning into it again resumes
            an interrupted scan, or extends it with new files.
        n_jobs: Local processes, counted as in joblib. By default, two threads of this process do the work.
        scheduler: The address of a Dask cluster to use instead. Its workers must see the files and `output`.
        progress: Whether to show progress on standard error.
        excel: Whether to write the tables as a workbook too.
        overwrite: Whether to replace a scan in `output` that had other settings or further files.
        false_alarms_per_year: The detector's setting; see `pfleak.detect`.
        seed: For the filter bank.
        **read_options: Those of `pfleak.read`.

    Returns:
        A row per leak in SI units, with `onset_time`, `alarm_time`, `duration`, `position`, `leak_flow` and
        `volume` among the columns. Its `attrs` hold the `verdict` ("leak", "no leak" or "cannot tell"), the
        `unwatched_hours` summed over the lines, and the `warnings`. No rows is no all-clear without these.

    Raises:
        RecordError: No file is readable, a sensor is in none of them, or their dates are ambiguous.
        SettingError: `output` is not a scan's folder, or holds a scan that this one does not extend.
    """
    for name in read_options:
        require_choice("setting", name, [*READ_OPTIONS, *(scan.__kwdefaults__ or ())])
    Options(**read_options)
    require_count("seed", seed, 0)
    processes = worker_count(n_jobs) > 1 or scheduler is not None
    threads = min(_DEFAULT_THREADS, cpu_count()) if n_jobs is None and scheduler is None else 0
    path = _output_path(output, {"excel": excel, "overwrite": overwrite})
    with parallel_config("threading", n_jobs=threads or 1):  # for the files' checksums
        lines = find_lines(data, pipeline, path, read_options)
    for line in lines:
        Monitor(line.pipeline, false_alarms_per_year=false_alarms_per_year)  # Refuse before any work.
    method: dict[str, Any] = {"false_alarms_per_year": float(false_alarms_per_year), "seed": int(seed)}
    settings = method | plain_options(read_options)

    with ExitStack() as stack:
        folder = Folder(path or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pfleak-"))))
        stack.enter_context(folder.claimed())
        notes = [] if overwrite else folder.compare(lines, settings)
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(progress_shown(progress))
        stack.enter_context(
            parallel_config("threading", n_jobs=threads) if threads else workers(n_jobs, scheduler)
        )
        cache = Cache(folder.cache, progress, processes)
        scans = scan_lines(lines, folder.store, cache, **method)
        found = tables(scans)
        if path is not None:
            folder.fill(scans, found, settings, excel)
            cache.prune()

    for scanned in scans:
        notes += [f"{scanned.line.name}: {text}" if len(scans) > 1 else text for text in scanned.warnings]
    for note in notes:
        warnings.warn(note, stacklevel=2)
    hours = sum(scanned.unwatched_hours for scanned in scans)
    found["leaks"].attrs.update(verdict=overall_verdict(scans), unwatched_hours=hours, warnings=notes)
    return found["leaks"]


def _output_path(output: Any, needing_it: Mapping[str, bool]) -> Path | None:
    if output is None:
        for name in filter(needing_it.get, needing_it):
            raise SettingError(f"{name} applies to an output folder. Give one with output (--output).")
        return None
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise SettingError(f"output={output!r} is no path. Give the name of a folder.")
    return Path(output).expanduser().resolve()
