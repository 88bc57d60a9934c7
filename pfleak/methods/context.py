"""What a report needs of the record, whichever method ran. It is kept with the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

import numpy as np

from pfleak import __version__
from pfleak.arrays import median
from pfleak.events import LASTING_FAULTS, OPERATIONS, Event
from pfleak.methods.plain import FrozenMapping
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.traces import Period, Trace

# Levels are taken this near a leak. Further off, drift and a changing liquid would pass for its effect.
_NEAR_SAMPLES, _NEAR_TRANSITS = 1000, 20
_FEWEST_SAMPLES = 3


@dataclass(frozen=True)
class Levels:
    """Each sound sensor's median from `first` to `last` seconds: piezometric head in m, or flow in m³/s."""

    first: float
    last: float
    readings: Mapping[str, float]

    def __post_init__(self) -> None:
        vars(self).update(readings=FrozenMapping(self.readings))


@dataclass(frozen=True)
class Context:
    """Where a result came from, and what else went on. It is empty unless `locate` made the result.

    Attributes:
        files: Those that the record was read from.
        pipeline_file: The name of the pipeline's file.
        version: Of the pfleak that found the result.
        start: The first sample's timestamp.
        events: The operations and the sensor faults, without their evidence in figures.
        levels: Just before each leak and while it was open; with no leak, at the record's end.
    """

    files: tuple[str, ...] = ()
    pipeline_file: str | None = None
    version: str | None = None
    start: datetime | None = None
    events: tuple[Event, ...] = ()
    levels: tuple[Levels, ...] = ()

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """From what `jsonable` made of one."""
        return cls(
            tuple(saved["files"]),
            saved["pipeline_file"],
            saved["version"],
            saved["start"] and datetime.fromisoformat(saved["start"]),
            tuple(Event(**event) for event in saved["events"]),
            tuple(Levels(**levels) for levels in saved["levels"]),
        )

    def around(self, onset: float | None, duration: float | None) -> tuple[Levels | None, Levels | None]:
        """The levels before a leak, and while it lasted. With no onset, the last there are."""
        if onset is None:
            return self.levels[-1] if self.levels else None, None
        before = [levels for levels in self.levels if levels.last <= onset]
        after = [levels for levels in self.levels if 0 <= levels.first - onset < (duration or math.inf)]
        return before[-1] if before else None, after[0] if after else None


def context_of(
    record: Record,
    pipeline: Pipeline,
    traces: Sequence[Trace],
    events: Sequence[Event],
    leaks: Sequence[Period],
) -> Context:
    """`events` are the detector's, and `leaks` the times at which the method's leaks opened and closed."""
    transit = pipeline.transit_time
    if not any(event.kind == "leak" for event in events):
        # The method has found a leak in what the detector took for an operation.
        onsets = np.array([onset for onset, _ in leaks])
        events = [e for e in events if e.kind not in OPERATIONS or (abs(onsets - e.onset) > transit).all()]
    others = [replace(event, evidence={}, onset_time=None) for event in events if event.kind != "leak"]
    found = (_levels(traces, others, *period) for period in _calm_periods(record, others, leaks, transit))
    return Context(
        record.files,
        pipeline.file,
        __version__,
        record.start,
        tuple(others),
        tuple(levels for levels in found if levels.readings),
    )


def _calm_periods(
    record: Record, events: Sequence[Event], leaks: Sequence[Period], transit: float
) -> list[Period]:
    """The later half of the time between two changes, when the waves of the first have had time to die."""
    moves = [(event.onset, event.end or event.onset) for event in events if event.kind in OPERATIONS]
    changes = np.unique([0.0, record.duration, *np.clip(np.ravel([*moves, *leaks]), 0, record.duration)])
    near = max(_NEAR_SAMPLES * record.duration / max(len(record), 1), _NEAR_TRANSITS * transit)
    periods = set()
    for onset in [onset for onset, _ in leaks] or [record.duration]:
        earlier = max(changes[changes < onset].max(initial=0.0), onset - near)
        later = min(changes[changes > onset].min(initial=record.duration), onset + near)
        periods |= {((earlier + onset) / 2, onset), (max((onset + later) / 2, onset + transit), later)}
    return sorted((float(first), float(last)) for first, last in periods if last > first)


def _levels(traces: Sequence[Trace], events: Sequence[Event], first: float, last: float) -> Levels:
    faulty = {
        event.sensor
        for event in events
        if event.fault in LASTING_FAULTS and event.onset < last and (event.end is None or event.end > first)
    }
    readings = {}
    for trace in (trace for trace in traces if trace.column not in faulty):
        values = trace.between(first, last).values
        if len(values) >= _FEWEST_SAMPLES:
            readings[trace.column] = median(values)
    return Levels(first, last, readings)
