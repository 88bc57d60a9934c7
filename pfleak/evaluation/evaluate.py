"""`evaluate`: the sensitivity, reliability, accuracy and robustness of the watch on one line."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pfleak.archive.inputs import with_calibrations, with_known_events
from pfleak.archive.scan import output_path
from pfleak.archive.spreadsheets import write_csv
from pfleak.archive.stages import watch_lines
from pfleak.archive.workplace import Workplace
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.detection.known_events import known_rows
from pfleak.detection.triage import Amount, Tuning
from pfleak.errors import FitError, SettingError
from pfleak.evaluation.evaluation import Evaluation
from pfleak.evaluation.trials import Choices, tried
from pfleak.files import claim_folder
from pfleak.pipeline.calibration import CalibrationLike
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.pipeline.validation import validated
from pfleak.records.moments import Moment

FORMAT_VERSION = 1
_FORMAT, _MANIFEST = "pfleak evaluation", "evaluation.json"
_TABLES = ("trials", "thresholds", "failures", "known_leaks", "false_alarms")


def evaluate(
    data: Any,
    pipeline: PipelineLike,
    *,
    shares: Sequence[float] = (0.005, 0.01, 0.02, 0.04, 0.08),
    repeats: int = 10,
    duration: float | str | None = None,
    known_leaks: Any = None,
    known_events: Any = None,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    least_flow: Amount = None,
    least_volume: Amount = None,
    least_duration: Amount = None,
    exclude: str | Sequence[str] = (),
    between: tuple[Moment | None, Moment | None] | None = None,
    calibration: CalibrationLike | None = None,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **read_options: Any,
) -> Evaluation:
    """Inject leaks into a line's own archive, and see what the detector and the locator make of them.

    It is evidence, and no certification. See docs/evaluation.md. The arguments that are not listed here are
    those of `pfleak.scan`.

    Args:
        data: Anything that `pfleak.read` takes, of any length.
        pipeline: A `Pipeline`, or the path of its file.
        shares: The leaks' sizes, as shares of the line's flow.
        repeats: How many leaks of each size.
        duration: How long each lasts; by default two hours, or what the archive has room for.
        known_leaks: A table of real leaks and withdrawal tests, or its file. Each is scored, none counts as
            a false alarm, and no leak is injected into one.
        seed: Draws the times and the places.
        output: A folder for the tables and the report. An evaluation there is resumed.
        **read_options: Those of `pfleak.read`.

    Raises:
        FitError: The data contradict the pipeline, as with a wrong unit or swapped sensors.
        RecordError: They cannot be read, or have no room for a leak.
    """
    given = {name: value for name, value in locals().items() if name in Choices.model_fields}
    choices = validated(Choices, given | {"shares": np.ravel(shares).tolist()}, "evaluate", SettingError)
    path, line = output_path(output, {}), as_pipeline(pipeline)
    tuning, rows = (
        Tuning.of(line, least_flow, least_volume, least_duration),
        known_rows(known_leaks, "known_leaks"),
    )
    work = Workplace(path, n_jobs, scheduler, progress)
    lines = with_calibrations(
        work.lines(data, pipeline, read_options, evaluate, exclude, between), calibration
    )
    lines = with_known_events([replace(lines[0], tuning=tuning)], known_rows(known_events, "known_events"))
    if path:
        _claim(path)
    with work.opened("work") as (folder, cache):
        (scanned,) = watch_lines(lines, folder.store, cache, choices.false_alarms_per_year)
        if scanned.mistake:
            raise FitError(scanned.mistake)
        found = tried(scanned, rows, choices, cache)
    if path:
        for name in _TABLES:
            write_csv(getattr(found, name), path / f"{name}.csv")
        found.report(path / "report.html")
    for note in found.warnings:
        warnings.warn(note, stacklevel=2)
    return found


def _claim(path: Path) -> None:
    refusal = f"{path}: the folder is not an evaluation's. Give a new or empty one."
    try:
        claim_folder(path / _MANIFEST, _FORMAT, FORMAT_VERSION, refusal)
    except OSError as error:
        raise SettingError(
            f"{path}: cannot hold an evaluation: {error.strerror}. Give a new folder."
        ) from None
