"""Whether a calibration still holds for a record."""

import math

import numpy as np

from pfleak.identification.leak_patterns import level_patterns
from pfleak.identification.steady_fit import sharpened
from pfleak.pipeline.calibration import Calibration, aged
from pfleak.pipeline.pipeline import Pipeline, with_calibration
from pfleak.preparation.screening import screened
from pfleak.preparation.window import Window, window_of
from pfleak.records.record import Record
from pfleak.signals.bad_readings import without_bad_readings

_CONTRADICTED = 6.0  # standard errors
_LARGE_LEAK_ERROR = 0.02
_PARTS = 3
OPENING_ROWS = 20_000  # more would add nothing to a record's first levels


def opening_of(record: Record) -> Record:
    return record.between(0, record.time[OPENING_ROWS - 1]) if len(record) > OPENING_ROWS else record


def calibrated(
    pipeline: Pipeline, calibration: Calibration | None, record: Record
) -> tuple[Pipeline, list[str]]:
    """The line with the calibration, aged to the record's start; or without it and with a warning.

    A wrong calibration shows in every part of a record. A manoeuvre or a passing fault does not.
    """
    if calibration is None:
        return pipeline, []
    line = with_calibration(pipeline, aged(calibration, record.start))
    record = opening_of(record)
    sound = screened(without_bad_readings(record, line), line, [])
    if len(sound.traces) < 2:
        return line, []
    edges = np.linspace(record.time[0], record.time[-1], _PARTS + 1)
    sigmas, column = min(_misfit(window_of(sound, *edges[part : part + 2])) for part in range(_PARTS))
    if sigmas < _CONTRADICTED:
        return line, []
    return pipeline, [
        f"The calibration was set aside: the steady levels contradict it by {sigmas:.0f} standard errors, "
        f"most of all at {column}. If an instrument or the line has changed, calibrate again."
    ]


def _misfit(window: Window) -> tuple[float, str]:
    """What even a leak leaves of the levels, in standard errors; and the sensor that has most of it."""
    fit = sharpened(window.steady_fit, window.noise, window.traces)
    # The patterns are those of a small leak, and a large one bends the grade line a little otherwise.
    bent = abs(fit.imbalance) * np.ptp(fit.steady.resistance(fit.probes.positions)) * _LARGE_LEAK_ERROR
    leaks = level_patterns(fit, fit.misfits, np.hypot(fit.tolerances, bent * fit.probes.is_head))
    best = leaks.scores.argmax()
    left = leaks.changes - max(leaks.flows[best], 0) * leaks.patterns[best]
    return math.sqrt(left @ left), fit.probes.columns[np.abs(left).argmax()]
