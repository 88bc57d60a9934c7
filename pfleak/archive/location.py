"""Locating each detected leak on a window of samples around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pfleak.archive.cache import Job
from pfleak.archive.clock import delayed
from pfleak.archive.daily_totals import Day
from pfleak.archive.stream import Stream
from pfleak.detection.survey import DetectorRun, with_run
from pfleak.errors import PfleakError
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import LineFill
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.methods.locate import locate_in
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.events import Event
from pfleak.preparation.window import Lengths
from pfleak.records.record import Record
from pfleak.records.traces import is_hydraulic

_USUAL_SPEED = 1.0  # m/s, where no meter gives the flow
_RESIDENCES = 1.25  # how far the liquid is followed each way: the flow may have been lower than that day's
_MOST_FOLLOWED_SAMPLES = 200_000  # each way: two days at 1 Hz, and some tens of megabytes
_NEAR_TRANSITS, _NEAR_SAMPLES = 2, 10  # how far a fit may move the detector's times: by travel and opening


class _Extent(NamedTuple):
    """Seconds of archive that matter around a leak. `following` is 0 where no gauge follows the liquid."""

    lengths: Lengths
    scales: TimeScales
    following: float
    period: float

    @classmethod
    def of(cls, line: Pipeline, day: Day) -> "_Extent":
        """At that day's mean flow."""
        metered = [abs(volume) / day.metered for volume in (day.inflow, day.outflow) if volume is not None]
        flow, legs = min(metered, default=_USUAL_SPEED * line.sections[0].area), 1 + len(line.branches)
        scales = TimeScales.of(SteadyState(Chain(line), flow * np.eye(legs)[0]))
        lengths, following = Lengths.of(scales, day.shortest_period), 0.0
        if not all(map(is_hydraulic, line.sensors)):
            residence = LineFill(line, np.zeros(1), np.full((1, legs), flow)).residence
            following = _RESIDENCES * residence + lengths.after
        return cls(lengths, scales, following, day.shortest_period)

    @property
    def most(self) -> float:
        """How far a window may be widened each way."""
        return _MOST_FOLLOWED_SAMPLES * self.period

    @property
    def near(self) -> float:
        return _NEAR_TRANSITS * self.scales.transit + _NEAR_SAMPLES * self.period

    @property
    def calm(self) -> float:
        """After a change: until its waves have died, and enough samples show the new levels."""
        return max(self.scales.calming, self.lengths.after_closing / 2)


def locate_job(
    stream: Stream, leak: Event, events: Sequence[Event], day: Day, options: dict[str, Any]
) -> Job:
    """The `Result` for one leak among `events`. Its times count from the start of its window."""
    extent = _Extent.of(stream.pipeline, day)
    others = [event for event in events if event.kind == "leak" and event is not leak]
    first, last = _window(leak, others, extent)
    notes, baseline = [], None
    if any(other.onset < first and _end(other) > leak.onset for other in others):
        notes.append("An earlier leak was still open, so the interval may be too narrow.")
    first, last = _with_line_fill(first, last, leak, others, extent)
    if outage := next((event for event in events if _hides(event, leak, extent)), None):
        notes.append(
            f"It opened during an outage, so up to {leak.onset - outage.onset:,.0f} s before its onset."
        )
        baseline = stream.between(_window(outage, others, extent)[0], outage.onset)
        first = max(first, _end(outage))
    within = [e for e in events if _is_outage(e, extent) and leak.onset < e.onset < _end(leak)]
    if unseen := sum(min(_end(e), _end(leak), stream.last) - e.onset for e in within):
        notes.append(
            f"Its duration and volume include {unseen:,.0f} s without samples, when it may have been shut."
        )
    window = stream.between(first, last)
    nearby = _within(events, baseline.first if baseline else window.first, window.last)
    task = _Locating(window, baseline, leak, nearby, extent.near, tuple(notes), options)
    facts = (jsonable((leak, *nearby)), extent.near, notes, options, baseline and baseline.key())
    return Job(window.key("locate", facts), task, Result.save, Result.load)


def _within(events: Sequence[Event], first: float, last: float) -> list[Event]:
    """As that stretch shows them. What began earlier is its usual state, but for a fault that passes."""
    return [
        replace(event, onset=max(event.onset, first), end=event.end if _end(event) <= last else None)
        for event in events
        if event.onset <= last and max(event.onset, (event.fault and event.end) or 0.0) >= first
    ]


def _run_on(record: Record, start: float, events: Sequence[Event]) -> DetectorRun:
    """The scan's own run, on the clock of a record that begins `start` seconds into the archive."""
    return DetectorRun([delayed(event, -start) for event in _within(events, start, start + record.duration)])


def _window(leak: Event, others: Sequence[Event], extent: _Extent) -> tuple[float, float]:
    """It takes in leaks that open at about the same time, and stops short of the changes of all others."""
    (before, after, after_closing), calm, transit = extent.lengths, extent.calm, extent.scales.transit
    # A leak that opened in an upset is placed from the calm levels on both sides of it.
    calms = [leak.evidence.get(name, leak.onset) for name in ("calm_until", "calm_from")]
    until, since = (leak.onset + np.clip(np.subtract(calms, leak.onset), -extent.most, extent.most)).tolist()
    first = until - before
    earlier = [other for other in others if other.onset < leak.onset]
    for other in reversed(earlier):
        if _end(other) > leak.onset and other.onset > first - calm:
            first = other.onset - before
    if closings := [_end(other) for other in earlier if _end(other) <= leak.onset]:
        first = max(first, min(max(closings) + calm, (max(closings) + leak.onset) / 2))
    changes = [_end(other) for other in earlier if other.onset < first and _end(other) > leak.onset]
    changes += [other.onset for other in others if other.onset > min(leak.onset + calm / 3, _end(leak))]
    stops = [max(change - transit, leak.onset + transit) for change in changes]
    return first, min(max(since, leak.onset) + after, _end(leak) + after_closing, *stops)


def _with_line_fill(
    first: float, last: float, leak: Event, others: Sequence[Event], extent: _Extent
) -> tuple[float, float]:
    """Widened until the gauges have seen all the liquid that is in the line as the leak opens."""
    following = min(extent.following, extent.most)
    start = leak.onset - following
    for other in others:
        # A record that starts within a leak would make its closing look like a gain.
        if other.onset - extent.calm < start < _end(other) + extent.calm and other.end is not None:
            start = other.end + extent.calm
    return min(first, start), max(last, leak.onset + following)


def _end(event: Event) -> float:
    return math.inf if event.end is None else event.end


def _is_outage(event: Event, extent: _Extent) -> bool:
    """Whether this is a silence of every sensor, long enough for a leak's waves to die away."""
    return event.fault == "dropout" and event.sensor is None and _end(event) - event.onset > extent.calm


def _hides(event: Event, leak: Event, extent: _Extent) -> bool:
    """Whether this is an outage in which the leak opened."""
    return _is_outage(event, extent) and event.onset < leak.onset <= _end(event) + extent.scales.transit


@dataclass(frozen=True)
class _Locating:
    """The task of locating one leak. It gives a result with that leak alone, placed or not."""

    window: Stream
    baseline: Stream | None
    event: Event
    events: Sequence[Event]
    near: float
    notes: tuple[str, ...]
    options: dict[str, Any]

    def __call__(self) -> Result:
        event, start = self.event, self.event.onset
        try:
            with threadpool_limits(1):  # The order of a threaded sum would show in the last digits.
                result, start = self._located()
        except (PfleakError, ArithmeticError, np.linalg.LinAlgError) as error:
            result = Result(
                detected=True,
                warnings=(f"The leak could not be located: {error}",),
                method="pf",
                pipeline=self.window.pipeline,
            )
        leak, warnings = result.leaks[0], (*self.notes, *result.warnings)
        onset, end = start + (leak.onset or 0.0), _end(event)
        fitted_end, miss = onset + (leak.duration or math.inf), abs(onset - event.onset)
        if leak.position is None:  # Such a fit says nothing sound of the times or the size either.
            leak, onset = replace(leak, leak_flow=event.leak_flow, orifice_coefficient=None), event.onset
        elif miss > self.near or onset > event.alarm:
            onset = event.onset
            if miss > self.near + event.alarm - event.onset:
                warnings += (f"The fit starts {miss:,.0f} s from the detected onset, so doubt it.",)
        elif abs(fitted_end - end) <= self.near:
            end = fitted_end
        clock = self.window.clock.timestamp(onset)
        return replace(
            result,
            leaks=(replace(leak, onset=onset - start, onset_time=clock, duration=end - onset),),
            warnings=warnings,
            settings={**result.settings, "window_start": start},
        )

    def _located(self) -> tuple[Result, float]:
        record, start = self.window.record()
        # Samples may begin only after the leak, which is then open from the first.
        onset = max(self.event.onset, start)
        events = [replace(e, onset=onset) if e.number == self.event.number else e for e in self.events]
        run = _run_on(record, start, events)
        options = self.options | {"between": (onset - start, onset - start)}
        rank = sum(event.kind == "leak" and event.number < self.event.number for event in run.events)
        if self.baseline:
            before, first = self.baseline.record()
            earlier = _run_on(before, first, self.events)
            options, rank = self.options | {"onset": 0.0, "baseline": with_run(before, earlier)}, 0
        result = locate_in(record, self.window.pipeline, "pf", options, run)
        if rank >= len(result.leaks):
            reason = f" {result.warnings[0]}" if result.verdict == "cannot tell" else ""
            raise PfleakError(f"the samples around it do not show it.{reason}")
        return replace(result, leaks=(result.leaks[rank],)), start
