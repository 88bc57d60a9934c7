"""`scan`: every leak in an archive of any length."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pfleak.archive.inputs import with_calibrations, with_known_events
from pfleak.archive.reading import plain_options
from pfleak.archive.stages import locate_leaks, overall_verdict, watch_lines
from pfleak.archive.tables import tables
from pfleak.archive.workplace import Workplace
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.detection.known_events import known_rows
from pfleak.detection.triage import Amount, Tuning
from pfleak.errors import SettingError
from pfleak.methods.live.monitor import Monitor
from pfleak.methods.locate import Method, method_function, method_name
from pfleak.pipeline.calibration import CalibrationLike
from pfleak.pipeline.pipeline import PipelineLike
from pfleak.records.moments import Moment
from pfleak.settings import require_count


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
    calibration: CalibrationLike | Mapping[str, CalibrationLike] | None = None,
    method: str | Method = "pf",
    between: tuple[Moment | None, Moment | None] | None = None,
    known_events: Any = None,
    least_flow: Amount = None,
    least_volume: Amount = None,
    least_duration: Amount = None,
    exclude: str | Sequence[str] = (),
    **read_options: Any,
) -> pd.DataFrame:
    """Find and locate every leak in an archive, in bounded memory. See docs/archives.md.

    The result depends neither on the workers nor on how the samples are cut into files. A file that cannot
    be read is warned of, and the rest is scanned. The arguments not listed here are those of `Monitor`.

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
        calibration: What `pfleak.calibrate` has learnt, or its file; for several lines, by name. With or
            without one, the scan learns each line as it goes.
        method: What places each leak; see `pfleak.locate`.
        between: The first and the last time to scan, in seconds or by the clock. Either may be None.
        known_events: A table of periods, or its file. They are listed with their notes, and not as leaks.
            `output` remembers them, until others or an empty list are given.
        **read_options: Those of `pfleak.read`.

    Returns:
        A row per leak in SI units, with `onset_time`, `alarm_time`, `duration`, `position`, `leak_flow` and
        `volume` among the columns. Its `attrs` hold the `verdict` ("leak", "no leak" or "cannot tell"), the
        `unwatched_hours` summed over the lines, and the `warnings`. No rows is no all-clear without these.

    Raises:
        RecordError: No file is readable, a sensor is in none of them, or their dates are ambiguous.
        SettingError: `output` is not a scan's folder, or holds a scan that this one does not extend.
    """
    require_count("seed", seed, 0)
    path = output_path(output, {"excel": excel, "overwrite": overwrite})
    work = Workplace(path, n_jobs, scheduler, progress)
    method_function(method)
    lines = with_calibrations(work.lines(data, pipeline, read_options, scan, exclude, between), calibration)
    lines = [
        replace(x, tuning=Tuning.of(x.pipeline, least_flow, least_volume, least_duration)) for x in lines
    ]
    known = known_rows(known_events, "known_events")
    for line in lines:
        Monitor(line.pipeline, false_alarms_per_year=false_alarms_per_year)  # Refuse before any work.
    options: dict[str, Any] = {"false_alarms_per_year": float(false_alarms_per_year), "seed": int(seed)}
    settings = options | plain_options(read_options)
    if method != "pf":
        options["method"], settings["method"] = method, method_name(method)
    if between is not None:
        settings["between"] = str(between)

    with work.opened() as (folder, cache):
        notes = [] if overwrite else folder.compare(lines, settings)
        known = folder.known_events() if known_events is None and not overwrite else known
        scans = watch_lines(
            with_known_events(lines, known), folder.store, cache, float(false_alarms_per_year)
        )
        locate_leaks(scans, cache, options, keep=path is not None)
        found = tables(scans)
        if path is not None:
            folder.fill(scans, found, settings, known, excel)
            cache.prune()

    for scanned in scans:
        notes += [f"{scanned.line.name}: {text}" if len(scans) > 1 else text for text in scanned.warnings]
    for note in notes:
        warnings.warn(note, stacklevel=2)
    hours = sum(scanned.unwatched_hours for scanned in scans)
    found["leaks"].attrs.update(verdict=overall_verdict(scans), unwatched_hours=hours, warnings=notes)
    return found["leaks"]


def output_path(output: Any, needing_it: Mapping[str, bool]) -> Path | None:
    if output is None:
        for name in filter(needing_it.get, needing_it):
            raise SettingError(f"{name} applies to an output folder. Give one with output (--output).")
        return None
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise SettingError(f"output={output!r} is no path. Give the name of a folder.")
    return Path(output).expanduser().resolve()
