"""`calibrate`: what a line's own operation teaches of it."""

import warnings
from collections.abc import Sequence
from typing import Any

from pfleak.archive.learning import REMEMBERED_DAYS, calibrations
from pfleak.archive.stages import watch_lines
from pfleak.archive.workplace import Workplace
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.errors import FitError, RecordError
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.records.moments import Moment

_MANOEUVRES = 30  # their errors are then mostly the model's, which more would not lessen


def calibrate(
    data: Any,
    pipeline: PipelineLike,
    *,
    n_jobs: int | None = None,
    progress: bool = True,
    between: tuple[Moment | None, Moment | None] | None = None,
    exclude: str | Sequence[str] = (),
    **read_options: Any,
) -> Calibration:
    """Learn a line's friction and wave speeds, its sensors' errors, and how its equipment answers a wave.

    Leaks and faulty readings in the data are left out. Of a long archive, the last ten days count.
    See docs/calibration.md.

    Args:
        data: Anything that `pfleak.read` takes: best some days in which the flow changed several times.
        pipeline: A `Pipeline`, or the path of its file.
        n_jobs: Local processes, counted as in joblib. The result does not depend on it.
        progress: Whether to show progress on standard error.
        between: The first and the last time to learn from, as for `pfleak.scan`.
        exclude: The columns of sensors to leave out.
        **read_options: Those of `pfleak.read`.

    Raises:
        FitError: The data contradict the pipeline, as with a wrong unit or swapped sensors.
        RecordError: They cannot be read, or hold no stretch without a leak.
    """
    work = Workplace(None, n_jobs, None, progress)
    lines = work.lines(data, as_pipeline(pipeline), read_options, calibrate, exclude, between)
    with work.opened() as (folder, cache):
        (scanned,) = watch_lines(lines, folder.store, cache, FALSE_ALARMS_PER_YEAR)
        if scanned.mistake:
            raise FitError(scanned.mistake)
        stream, most = scanned.stream, _MANOEUVRES // min(len(scanned.days), REMEMBERED_DAYS)
        (learnt,) = calibrations(stream, scanned.days, scanned.events, [stream.last], cache, most)
    if learnt is None:
        cause = "a leak is open throughout" if scanned.leaks else "too few sensors work"
        raise RecordError(f"{scanned.line.name}: nothing can be learnt, since {cause}. Give other data.")
    notes = list(scanned.warnings)
    if not learnt.manoeuvres:
        notes.append(
            "No manoeuvre could be timed, so the wave speed, delays and damping stay as the file has them. "
            "Give data in which a pump or valve moves, sampled about once a transit or faster."
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return learnt
