"""Locating each detected leak on a window of samples around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Job
from pfleak.archive.daily_totals import Day
from pfleak.archive.extent import Extent, end_of, events_within, run_on
from pfleak.archive.stream import Stream
from pfleak.errors import PfleakError
from pfleak.events import Event
from pfleak.methods.locate import accepted_options, locate_in, method_name
from pfleak.methods.pf.posterior import closing_error
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Leak, Result
from pfleak.methods.volume import Volume, hole_of, with_volume
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.pipeline import Pipeline, with_calibration
from pfleak.records.record import Record
from pfleak.signals.bad_readings import without_bad_readings
from pfleak.signals.thinned_tags import with_scan_periods
from pfleak.signals.traces import Trace, traces


def locate_job(
    stream: Stream,
    leak: Event,
    events: Sequence[Event],
    day: Day,
    options: dict[str, Any],
    calibration: Calibration | None,
) -> Job:
    """The `Result` for one leak among `events`. Its times count from the start of its window."""
    extent = Extent.of(stream.pipeline, day)
    leak = next(event for event in events if event.number == leak.number)  # as it was before any tuning
    others = [event for event in events if event.kind == "leak" and event is not leak]
    first, last = _window(leak, others, extent)
    notes, baseline = [], None
    if any(other.onset < first and end_of(other) > leak.onset for other in others):
        notes.append("An earlier leak was still open, so the interval may be too narrow.")
    first, last = _with_line_fill(first, last, leak, others, extent)
    if outage := next((event for event in events if _hides(event, leak, extent)), None):
        notes.append(
            f"It opened during an outage, so up to {leak.onset - outage.onset:,.0f} s before its onset."
        )
        baseline = stream.between(_window(outage, others, extent)[0], outage.onset)
        first = max(first, end_of(outage))
    within = [e for e in events if _is_outage(e, extent) and leak.onset < e.onset < end_of(leak)]
    if unseen := sum(min(end_of(e), end_of(leak), stream.last) - e.onset for e in within):
        notes.append(
            f"Its duration and volume include {unseen:,.0f} s without samples, when it may have been shut."
        )
    window = stream.between(first, last)
    nearby = events_within(events, baseline.first if baseline else window.first, window.last)
    rest = stream.between(window.last, end_of(leak)) if window.last < min(end_of(leak), stream.last) else None
    task = _Locating(window, rest, baseline, leak, nearby, extent.near, tuple(notes), options, calibration)
    facts = (
        jsonable((leak, *nearby)),
        extent.near,
        notes,
        # What a user's function does cannot be told from its name, so its results are never reused.
        {name: uuid4().hex if callable(value) else value for name, value in options.items()},
        [s and s.key() for s in (baseline, rest)],
    )
    return Job(
        window.key("locate", facts, calibration and calibration.model_dump(mode="json")),
        task,
        Result.save,
        Result.load,
    )


def _window(leak: Event, others: Sequence[Event], extent: Extent) -> tuple[float, float]:
    """It takes in leaks that open at about the same time, and stops short of the changes of all others."""
    (before, after, after_closing), calm, transit = extent.lengths, extent.calm, extent.scales.transit
    # A leak that opened in an upset is placed from the calm levels on both sides of it.
    calms = [leak.evidence.get(name, leak.onset) for name in ("calm_until", "calm_from")]
    until, since = (leak.onset + np.clip(np.subtract(calms, leak.onset), -extent.most, extent.most)).tolist()
    first = until - before
    earlier = [other for other in others if other.onset < leak.onset]
    for other in reversed(earlier):
        if end_of(other) > leak.onset and other.onset > first - calm:
            first = other.onset - before
    if closings := [end_of(other) for other in earlier if end_of(other) <= leak.onset]:
        first = max(first, min(max(closings) + calm, (max(closings) + leak.onset) / 2))
    changes = [end_of(other) for other in earlier if other.onset < first and end_of(other) > leak.onset]
    changes += [other.onset for other in others if other.onset > min(leak.onset + calm / 3, end_of(leak))]
    stops = [max(change - transit, leak.onset + transit) for change in changes]
    return first, min(max(since, leak.onset) + after, end_of(leak) + after_closing, *stops)


def _with_line_fill(
    first: float, last: float, leak: Event, others: Sequence[Event], extent: Extent
) -> tuple[float, float]:
    """Widened until the gauges have seen all the liquid that is in the line as the leak opens."""
    following = min(extent.following, extent.most)
    start = leak.onset - following
    for other in others:
        # A record that starts within a leak would make its closing look like a gain.
        if other.onset - extent.calm < start < end_of(other) + extent.calm and other.end is not None:
            start = other.end + extent.calm
    return min(first, start), max(last, leak.onset + following)


def _is_outage(event: Event, extent: Extent) -> bool:
    """Whether this is a silence of every sensor, long enough for a leak's waves to die away."""
    return event.fault == "dropout" and event.sensor is None and end_of(event) - event.onset > extent.calm


def _hides(event: Event, leak: Event, extent: Extent) -> bool:
    """Whether this is an outage in which the leak opened."""
    return _is_outage(event, extent) and event.onset < leak.onset <= end_of(event) + extent.scales.transit


def _traces(batch: Record, line: Pipeline, delay: float) -> list[Trace]:
    found = with_scan_periods(traces(without_bad_readings(batch, line), line))
    return [replace(t, time=t.time + delay) for t in found]


@dataclass(frozen=True)
class _Locating:
    """The task of locating one leak. It gives a result with that leak alone, placed or not.

    The `rest` are the samples after the `window` in which the leak is still open.
    """

    window: Stream
    rest: Stream | None
    baseline: Stream | None
    event: Event
    events: Sequence[Event]
    near: float
    notes: tuple[str, ...]
    options: dict[str, Any]
    calibration: Calibration | None

    def __call__(self) -> Result:
        event, start = self.event, self.event.onset
        try:
            with threadpool_limits(1):  # The order of a threaded sum would show in the last digits.
                result, start = self._located()
        except (PfleakError, ArithmeticError, np.linalg.LinAlgError) as error:
            result = Result(
                detected=True,
                warnings=(f"The leak could not be located: {error}",),
                method=method_name(self.options.get("method", "pf")),
                pipeline=self.window.pipeline,
            )
        leak, warnings = result.leaks[0], (*self.notes, *result.warnings)
        onset, end = event.onset if leak.onset is None else start + leak.onset, end_of(event)
        fitted_end, miss = onset + (leak.duration or math.inf), abs(onset - event.onset)
        if leak.position is None:  # Such a fit says nothing sound of the times or the size either.
            leak = replace(leak, leak_flow=event.leak_flow, orifice_coefficient=None, volume=None)
            onset = event.onset
        elif miss > self.near or onset > event.alarm:
            onset = event.onset
            if miss > self.near + event.alarm - event.onset:
                warnings += (f"The fit starts {miss:,.0f} s from the detected onset, so doubt it.",)
        elif abs(fitted_end - end) <= self.near:
            end = fitted_end
        clock = self.window.clock.timestamp(onset)
        leak = replace(leak, onset=onset - start, onset_time=clock, duration=end - onset)
        return replace(
            result,
            leaks=(self._with_whole_volume(leak, start),),
            warnings=warnings,
            settings={**result.settings, "window_start": start},
        )

    def _with_whole_volume(self, leak: Leak, start: float) -> Leak:
        """The window has measured the hole, which then leaks as the pressure makes it."""
        line, last = with_calibration(self.window.pipeline, self.calibration), self.window.last - start
        if leak.volume is not None and self.rest is None:
            return leak
        seen = _traces(self.window.record()[0], line, 0.0) if self.window.chunks else []
        leak = with_volume(leak, line, seen, last)
        if self.rest is None or not leak.volume or not leak.leak_flow:
            return leak
        hole, whole = hole_of(leak, line, seen, last), Volume.of(leak)
        share = min(whole.below, whole.above) / whole.volume
        for batch in self.rest.batches():
            first, last = last, batch.origin + batch.duration - start
            part = hole.lost(_traces(batch, line, batch.origin - start), first, last)
            whole = whole.plus(part.widened(share * part.volume))
        delay = self.event.alarm - self.event.onset
        return whole.widened(closing_error(leak.leak_flow, delay, 0.0) * bool(self.event.end)).given_to(leak)

    def _located(self) -> tuple[Result, float]:
        record, start = self.window.record()
        # Samples may begin only after the leak, which is then open from the first.
        onset = max(self.event.onset, start)
        events = [replace(e, onset=onset) if e.number == self.event.number else e for e in self.events]
        run = run_on(record, start, events)
        method = self.options.get("method", "pf")
        accepted = accepted_options(method)
        options = self.options | {"between": (onset - start, onset - start)}
        rank = sum(event.kind == "leak" and event.number < self.event.number for event in run.events)
        earlier = None
        if self.baseline and "baseline" in accepted:
            before, first = self.baseline.record()
            earlier = run_on(before, first, self.events)
            options, rank = self.options | {"onset": 0.0, "baseline": before}, 0
        options = {name: value for name, value in options.items() if name in accepted}
        line = with_calibration(self.window.pipeline, self.calibration)
        result = locate_in(record, line, method, options, run, earlier)
        if method != "pf" and result.leaks:  # Other methods need not list every alarm.
            rank = int(np.argmin([abs(start + (leak.onset or 0.0) - onset) for leak in result.leaks]))
        if rank >= len(result.leaks):
            reason = f" {result.warnings[0]}" if result.verdict == "cannot tell" else ""
            raise PfleakError(f"the samples around it do not show it.{reason}")
        return replace(result, leaks=(result.leaks[rank],)), start
