"""Learning a line from its archive, a day at a time."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Cache, Job
from pfleak.archive.daily_totals import Day
from pfleak.archive.extent import Extent, events_within, run_on
from pfleak.archive.stream import Stream
from pfleak.errors import PfleakError
from pfleak.learning.lessons import Lessons, calibration_from, lessons_in
from pfleak.methods.plain import jsonable
from pfleak.pipeline.calibration import Calibration
from pfleak.preparation.bad_readings import without_bad_readings
from pfleak.preparation.events import Event
from pfleak.records.dates import DAY
from pfleak.records.traces import Period
from pfleak.tracking.resting import with_inferred_ends

REMEMBERED_DAYS = 10  # what earlier ones would add has been forgotten again


def calibrations(
    stream: Stream,
    days: Sequence[Day],
    events: Sequence[Event],
    times: Sequence[float],
    cache: Cache,
    most: int,
) -> list[Calibration | None]:
    """The line as it was known at the end of each time's day, with at `most` so many manoeuvres of a day.

    No later day counts, so a scan that is extended leaves its earlier leaks where they were.
    """
    days = [day for day in days if day.period]
    ends = [min(sum(day.last <= time for day in days) + 1, len(days)) for time in times]
    recent = {end: range(max(end - REMEMBERED_DAYS, 0), end) for end in ends}
    needed = sorted({number for own in recent.values() for number in own})
    saved = cache.all(
        "Learning", [_job(stream, days[number], events, most) for number in needed], compiles=True
    )
    lessons = dict(zip(needed, map(Lessons.from_json, saved), strict=True))
    learnt = {
        end: calibration_from(
            stream.pipeline,
            [lessons[number] for number in own],
            events,
            stream.clock.timestamp(days[end - 1].last),
        )
        for end, own in recent.items()
    }
    return [learnt[end] for end in ends]


def _job(stream: Stream, day: Day, events: Sequence[Event], most: int) -> Job:
    extent = Extent.of(stream.pipeline, day)
    # Where samples come fast, the day's end stands for it.
    first = max(day.first, day.last - extent.most)
    window = stream.between(first - min(extent.following, extent.most), day.last)
    free, nearby = (
        _leak_free(first, day.last, events, extent),
        events_within(events, window.first, window.last),
    )
    key = window.key("learn", jsonable(tuple(nearby)), free, most)
    return Job(key, partial(_lessons, window, nearby, free, extent, most))


def _leak_free(first: float, last: float, events: Sequence[Event], extent: Extent) -> list[Period]:
    """A leak that was found late may have opened as long before its onset."""
    free = []
    for event in (event for event in events if event.leak_flow and event.kind != "branch change"):
        margin = min(event.alarm - event.onset, DAY / 24) + extent.scales.settling
        free.append((first, min(event.onset - margin, last)))
        first = max(first, math.inf if event.end is None else event.end + margin + extent.calm)
    return [(start, stop) for start, stop in (*free, (first, last)) if stop > start]


def _lessons(
    window: Stream, events: Sequence[Event], free: Sequence[Period], extent: Extent, most: int
) -> list[Any]:
    try:
        record, start = window.record()
        record = without_bad_readings(record, window.pipeline)
        line, periods = (
            with_inferred_ends(window.pipeline, record)[0],
            [(a - start, b - start) for a, b in free],
        )
        with threadpool_limits(1):
            found = lessons_in(
                record, line, run_on(record, start, events).events, periods, extent.scales, most
            )
    except (PfleakError, np.linalg.LinAlgError):  # Such a day teaches nothing, and the scan goes on.
        return Lessons([], []).to_json()
    return found._replace(calms=[calm._replace(time=calm.time + start) for calm in found.calms]).to_json()
