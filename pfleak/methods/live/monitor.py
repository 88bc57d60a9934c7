"""`Monitor` and `detect`: the detector, with a bank of filters behind each alarm."""

import warnings
from typing import Any

from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR, Detector
from pfleak.detection.survey import run_over
from pfleak.methods.live.tracker import Tracker
from pfleak.pipeline.calibration import CalibrationLike, as_calibration
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.preparation.calibrated_line import calibrated
from pfleak.preparation.events import Event
from pfleak.records.read import read


class Monitor(Detector):
    """Watches a line as its samples come, in constant memory, and places each leak as it goes.

    The events do not depend on how the stream is cut into calls. A monitor can be pickled between calls,
    and resumed with the same version of pfleak.

    Args:
        pipeline: A `Pipeline`, or the path of its file.
        false_alarms_per_year: How often sensor noise alone may raise a leak alarm. A larger figure finds
            smaller leaks, and finds them sooner.
        positions: Whether a leak's event gets a `position` and a `position_interval`. It is reported again
            each time that they are revised.
        calibration: What `pfleak.calibrate` has learnt of this line, or its file. The first samples are
            checked against it, and a leak that is already open in them is reported.
    """

    def __init__(
        self,
        pipeline: PipelineLike,
        *,
        false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
        positions: bool = True,
        calibration: CalibrationLike | None = None,
    ) -> None:
        super().__init__(pipeline, false_alarms_per_year, Tracker if positions else None, calibration)


def detect(
    data: Any,
    pipeline: PipelineLike,
    *,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    positions: bool = True,
    calibration: CalibrationLike | None = None,
    **read_options: Any,
) -> list[Event]:
    """Everything that happened in a record, by onset: leaks, operations and sensor faults.

    A leak that is open from the first sample has an onset of zero. It is found only if the meters
    disagree by more than meters do, or than the `calibration` has them, or the pressures bear them out.

    Args:
        data: Anything that `pfleak.read` takes.
        pipeline: A `Pipeline`, or the path of its file.
        false_alarms_per_year: How often sensor noise alone may raise a leak alarm. A larger figure finds
            smaller leaks, and finds them sooner.
        positions: Whether to place each leak as a `Monitor` would. `pfleak.locate` does that better.
        calibration: What `pfleak.calibrate` has learnt of this line, or its file.
        **read_options: Passed to `pfleak.read`.
    """
    line = as_pipeline(pipeline)
    known, record = as_calibration(calibration, line.to_dict()), read(data, line, **read_options)
    line, doubts = calibrated(line, known, record)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    monitor = Monitor(line, false_alarms_per_year=false_alarms_per_year, positions=positions)
    return run_over(monitor, line, [record]).events
