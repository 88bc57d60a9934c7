"""How much of an archive matters around an event, and its events as that part shows them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfleak.archive.clock import delayed
from pfleak.archive.daily_totals import Day
from pfleak.detection.runs import DetectorRun
from pfleak.events import Event
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import LineFill
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.window import Lengths
from pfleak.records.record import Record
from pfleak.signals.traces import is_hydraulic

USUAL_SPEED = 1.0  # m/s, where no meter gives the flow
_RESIDENCES = 1.25  # how far the liquid is followed each way: the flow may have been lower than that day's
_MOST_FOLLOWED_SAMPLES = 200_000  # each way: two days at 1 Hz, and some tens of megabytes
_NEAR_TRANSITS, _NEAR_SAMPLES = 2, 10  # how far a fit may move the detector's times: by travel and opening


class Extent(NamedTuple):
    """Seconds of archive that matter around a leak. `following` is 0 where no gauge follows the liquid."""

    lengths: Lengths
    scales: TimeScales
    following: float
    period: float

    @classmethod
    def of(cls, line: Pipeline, day: Day) -> "Extent":
        """At that day's mean flow."""
        metered = [abs(volume) / day.metered for volume in (day.inflow, day.outflow) if volume is not None]
        flow, legs = min(metered, default=USUAL_SPEED * line.sections[0].area), 1 + len(line.branches)
        flow = float(f"{flow:.1g}")  # So rough that more samples of that day seldom change what was cached.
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


def events_within(events: Sequence[Event], first: float, last: float) -> list[Event]:
    """As that stretch shows them. What began earlier is its usual state, but for a fault that passes."""
    return [
        replace(event, onset=max(event.onset, first), end=event.end if end_of(event) <= last else None)
        for event in events
        if event.onset <= last and max(event.onset, (event.fault and event.end) or 0.0) >= first
    ]


def run_on(record: Record, start: float, events: Sequence[Event]) -> DetectorRun:
    """The scan's own run, on the clock of a record that begins `start` seconds into the archive."""
    return DetectorRun(
        [delayed(event, -start) for event in events_within(events, start, start + record.duration)]
    )


def end_of(event: Event) -> float:
    return math.inf if event.end is None else event.end
