"""What one part of an archive teaches, and the calibration that many parts make."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.events import Event
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.learning.calms import Calm, calms_in, learn_levels, unevenness_of
from pfleak.learning.manoeuvres import Manoeuvre, Waves, learn_waves, manoeuvres_in
from pfleak.learning.spans import (
    delay_covariance,
    hydraulic_sensors,
    liquid_count,
    span_edges,
    vague_calibration,
)
from pfleak.pipeline.calibration import Calibration, Instrument, Learnt, Span
from pfleak.pipeline.pipeline import Pipeline, with_calibration
from pfleak.preparation.screening import screened
from pfleak.records.record import Record
from pfleak.signals.traces import Period

_LAG_ERROR = 0.1  # of a damping: how late it makes a front depends on that front's shape
_LEAST_DELAY_ERROR = 0.05  # of a period: what the model's own grid may do to every manoeuvre alike


class Lessons(NamedTuple):
    calms: list[Calm]
    manoeuvres: list[Manoeuvre]

    def to_json(self) -> list[Any]:
        def plain(value: Any) -> Any:
            return value.tolist() if isinstance(value, np.ndarray) else value

        return [[list(map(plain, lesson)) for lesson in kind] for kind in self]

    @classmethod
    def from_json(cls, saved: Sequence[Any]) -> "Lessons":
        calms = [Calm(time, columns, *map(np.array, rest)) for time, columns, *rest in saved[0]]
        return cls(calms, [Manoeuvre(np.array(one), np.array(two), *rest) for one, two, *rest in saved[1]])


def lessons_in(
    record: Record,
    pipeline: Pipeline,
    events: Sequence[Event],
    free: Sequence[Period],
    scales: TimeScales,
    most: int,
) -> Lessons:
    """From the periods that are `free` of leaks, with at `most` so many manoeuvres."""
    sound = screened(record, with_calibration(pipeline, vague_calibration(pipeline)), events)
    if len(sound.traces) < 2 or not free:
        return Lessons([], [])
    return Lessons(list(calms_in(sound, free, scales)), list(manoeuvres_in(sound, free, scales, most)))


def calibration_from(
    pipeline: Pipeline, lessons: Sequence[Lessons], events: Sequence[Event], time: datetime | None
) -> Calibration | None:
    """From lessons in order of time, on the clock of `events`. None if they hold no calm stretch."""
    calms = [calm for each in lessons for calm in each.calms]
    manoeuvres = [manoeuvre for each in lessons for manoeuvre in each.manoeuvres]
    if not calms:
        return None
    levels, waves = learn_levels(pipeline, calms, events), learn_waves(pipeline, manoeuvres)
    columns, liquids = [sensor.column for sensor in hydraulic_sensors(pipeline)], liquid_count(pipeline)
    count, edges = len(columns), span_edges(pipeline).tolist()
    learnt = _learnt(levels.mean + (np.arange(len(levels.mean)) >= count), levels.covariance)
    frictions, speeds = learnt[2 * count :], _learnt(1 + waves.mean, waves.covariance)
    timings = _timings(pipeline, waves, manoeuvres)
    return Calibration(
        line=pipeline.to_dict(units=True),
        time=time,
        spans=tuple(
            Span(
                start=start,
                end=end,
                friction=tuple(frictions[liquids * number :][:liquids]),
                wave_speed=tuple(speeds[liquids * number :][:liquids]),
            )
            for number, (start, end) in enumerate(pairwise(edges))
        ),
        sensors={
            column: Instrument(zero=learnt[number], gain=learnt[count + number], **timings.get(column, {}))
            for number, column in enumerate(columns)
            if any(column in calm.columns for calm in calms)
        },
        answers=waves.answers,
        unevenness=unevenness_of(
            pipeline, 1 + levels.mean[2 * count :], levels.covariance[2 * count :, 2 * count :]
        ),
        level_misfit=levels.misfit,
        wave_misfit=waves.misfit,
        calms=len(calms),
        manoeuvres=len(manoeuvres),
    )


def _learnt(mean: Floats, covariance: Floats) -> list[Learnt]:
    return list(map(Learnt, mean.tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist()))


def _timings(
    pipeline: Pipeline, waves: Waves, manoeuvres: Sequence[Manoeuvre]
) -> Mapping[str, dict[str, Learnt]]:
    """Each sensor's delay and damping. A delay of all is unknown, so the errors are of the differences."""
    if not manoeuvres:
        return {}
    vague, (prior, lags) = vague_calibration(pipeline).sensors, delay_covariance(pipeline)
    count, least = len(vague), _LEAST_DELAY_ERROR * min(each.period for each in manoeuvres)
    mean, covariance = waves.mean[-count:], waves.covariance[-count:, -count:]
    common = 1 / np.linalg.solve(covariance, np.ones(count)).sum()
    delays = _learnt(mean, covariance + np.eye(count) * (least**2 - common))
    # The rounding of a front is too slight to measure. But what a clock does not share must be damping.
    part = np.linalg.solve(prior, lags).T
    dampings = _learnt(part @ mean, lags - part @ (prior - covariance) @ part.T)
    return {
        column: {
            "delay": Learnt(
                own.delay.value + delay.value,
                math.hypot(delay.error, _LAG_ERROR * (own.damping.value + damping.value)),
            ),
            "damping": Learnt(max(own.damping.value + damping.value, 0.0), damping.error),
        }
        for (column, own), delay, damping in zip(vague.items(), delays, dampings, strict=True)
        if own.delay and own.damping
    }
