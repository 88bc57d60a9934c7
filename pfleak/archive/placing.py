"""Locating each detected leak on a window of samples around it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Job
from pfleak.archive.stream import Stream
from pfleak.detection.events import Event
from pfleak.errors import PfleakError
from pfleak.methods.locate import locate
from pfleak.methods.result import Leak, Result

# Each length is so many samples or so many transits of the line, whichever is longer.
_BEFORE, _AFTER, _SETTLING = (600, 30), (1200, 60), (120, 10)


def locate_job(
    stream: Stream,
    leak: Event,
    leaks: Sequence[Event],
    period: float,
    false_alarms_per_year: float,
    seed: int,
) -> Job:
    """The `Result` for one of `leaks`. Its `onset` counts from the window's start, as its charts do."""
    transit = stream.pipeline.transit_time
    before, after, settling = (max(n * period, m * transit) for n, m in (_BEFORE, _AFTER, _SETTLING))
    first, last = leak.onset - before, min(leak.onset + after, _end(leak) + settling)
    earlier = [other for other in leaks if other.onset < leak.onset]
    for other in reversed(earlier):
        if _end(other) > leak.onset and other.onset > first - settling:
            first = min(first, other.onset - before)  # Open together and close in time: fit both.
    closings = [_end(other) for other in earlier if _end(other) <= leak.onset]
    if closings:
        first = max(first, min(max(closings) + settling, (max(closings) + leak.onset) / 2))
    unseen = [other for other in earlier if other.onset < first and _end(other) > leak.onset]
    changes = [_end(other) for other in unseen] + [
        other.onset for other in leaks if other.onset > min(leak.onset + settling, _end(leak))
    ]
    last = min([last, *(max(change - transit, leak.onset + transit) for change in changes)])

    window = stream.between(first, last)
    facts = (leak.onset, leak.end, leak.leak_flow, bool(unseen), false_alarms_per_year, seed)
    task = partial(
        _locate, window, leak, bool(unseen), false_alarms_per_year=false_alarms_per_year, seed=seed
    )
    return Job(window.key("locate", facts), task, Result.save, Result.load)


def _end(leak: Event) -> float:
    return math.inf if leak.end is None else leak.end


def _locate(window: Stream, event: Event, beside_another: bool, **options: float) -> Result:
    record, start = window.record()
    onset, pipeline = max(event.onset - start, 0.0), window.pipeline
    tolerance = max(event.alarm - event.onset, 0.0) + 2 * pipeline.transit_time

    def attempt(**known: float) -> Result | None:
        result = locate(record, pipeline, **options, **known)  # type: ignore[arg-type]
        misses = [abs((leak.onset or 0.0) - onset) for leak in result.leaks]
        if not misses or (min(misses) > tolerance and not known):
            return None
        return replace(result, leaks=(result.leaks[int(np.argmin(misses))],))

    try:
        with threadpool_limits(1):  # The order of a threaded sum would show in the last digits.
            result, cause = attempt() or attempt(onset=onset), "the samples around it do not show it."
    except (PfleakError, ArithmeticError, np.linalg.LinAlgError) as error:
        result, cause = None, str(error)
    if result is None:
        unplaced = Leak(leak_flow=event.leak_flow, onset=onset, onset_time=event.onset_time)
        warning = f"The leak could not be located: {cause}"
        result = Result(detected=True, leaks=(unplaced,), warnings=(warning,), method="pf", pipeline=pipeline)
    notes = ["An earlier leak was still open, so the interval may be too narrow."] * beside_another
    duration = None if event.end is None else result.duration or event.end - start - (result.onset or 0.0)
    return replace(
        result,
        leaks=(replace(result.leaks[0], duration=duration),),
        warnings=(*result.warnings, *notes),
        settings={**result.settings, "window_start": start},
    )
