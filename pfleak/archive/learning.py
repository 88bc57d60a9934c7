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
from pfleak.events import Event
from pfleak.learning.lessons import Lessons, calibration_from, lessons_in
from pfleak.methods.plain import jsonable
from pfleak.pipeline.calibration import Calibration
from pfleak.records.dates import DAY
from pfleak.signals.bad_readings import without_bad_readings
from pfleak.signals.traces import Period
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
    """The line as it was known at each of some times, with at `most` so many manoeuvres of a day.

    Nothing later counts, so a scan that is extended leaves its earlier leaks where they were. A day that is
    not over counts only while there is no other, or each leak would cost a day's learning of its own.
    """
    days = [day for day in days if day.period]
    recent = {
        time: tuple((number, day.last) for number, day in enumerate(days) if day.last <= time)[
            -REMEMBERED_DAYS:
        ]
        or ((0, time),)
        for time in times
    }
    needed = sorted({part for parts in recent.values() for part in parts})
    jobs = [_job(stream, days[number], last, events, most) for number, last in needed]
    lessons = dict(
        zip(needed, map(Lessons.from_json, cache.all("Learning", jobs, compiles=True)), strict=True)
    )
    learnt = {
        parts: calibration_from(
            stream.pipeline, [lessons[part] for part in parts], events, stream.clock.timestamp(parts[-1][1])
        )
        for parts in dict.fromkeys(recent.values())
    }
    return [learnt[recent[time]] for time in times]


def _job(stream: Stream, day: Day, last: float, events: Sequence[Event], most: int) -> Job:
    extent = Extent.of(stream.pipeline, day)
    first = max(day.first, last - extent.most)  # Where samples come fast, the day's end stands for it.
    window = stream.between(first - min(extent.following, extent.most), last)
    free, nearby = _leak_free(first, last, events, extent), events_within(events, window.first, window.last)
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
