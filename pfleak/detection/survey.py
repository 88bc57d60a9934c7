"""The detector's run over a whole record, which every method starts from."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR, Detector, loss_changes, smallest_leak
from pfleak.detection.leaks import Change
from pfleak.detection.standing_leak import standing_flow
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.events import Event
from pfleak.preparation.screening import SoundRecord, between, screened
from pfleak.preparation.window import window_of
from pfleak.records.record import Record

_OPENING_ROWS = 20_000  # more would add nothing to the levels of a leak that was always open


class DetectorRun(NamedTuple):
    """What the detector made of a whole record: its events by onset, its steps, and its threshold in m³/s."""

    events: list[Event]
    changes: list[Change]
    smallest_leak: float | None


# `locate` and then its method ask about the same record, so each record's latest run is kept while it lives.
_RUNS: WeakKeyDictionary[Record, tuple[Pipeline, float, DetectorRun]] = WeakKeyDictionary()


def survey(
    record: Record, pipeline: Pipeline, false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR
) -> SoundRecord:
    """The record's sound samples with the events of `detect`: what every method starts from."""
    sound = screened(record, pipeline, monitored(record, pipeline, false_alarms_per_year).events)
    return replace(sound, events=[*standing_leaks(sound), *sound.events])


def opening_leaks(record: Record, pipeline: Pipeline, events: list[Event]) -> list[Event]:
    """`standing_leaks`, without screening more of a long record than its start."""
    opening = record.between(0, record.time[:_OPENING_ROWS][-1]) if len(record) > _OPENING_ROWS else record
    return standing_leaks(screened(opening, pipeline, events))


def standing_leaks(sound: SoundRecord) -> list[Event]:
    """The leak that was open from the first sample, if the steady levels show one."""
    until = min(sound.leaks[0].onset if sound.leaks else math.inf, sound.record.time[:_OPENING_ROWS][-1])
    opening = between(sound.traces, -math.inf, until)
    if len(opening) < len(sound.traces) or sum(trace.kind == "flow" for trace in opening) < 2:
        return []
    start = window_of(sound, last=until)
    if (flow := standing_flow(sound, start)) is None:
        return []
    amount = sound.pipeline.display_units.flow.text(flow)
    reason = f"{amount} is leaving the line from the first sample, unless a meter is wrong."
    evidence, clock = {"throughput": abs(start.steady.throughput)}, sound.record.timestamp(0.0)
    return [
        Event(
            kind="leak",
            onset=0.0,
            alarm=start.times[1],
            onset_time=clock,
            leak_flow=flow,
            reason=reason,
            evidence=evidence,
            state="shut in" if start.at_rest else "flowing",
        )
    ]


def monitored(record: Record, pipeline: Pipeline, false_alarms_per_year: float) -> DetectorRun:
    """The detector's run over the record, made once."""
    known = _RUNS.get(record)
    if not (known and known[0] is pipeline and known[1] is false_alarms_per_year):
        known = _RUNS[record] = pipeline, false_alarms_per_year, _run(record, pipeline, false_alarms_per_year)
    return known[2]


def run_through(detector: Detector, record: Record) -> list[Event]:
    """The last report of each event in a whole record, by onset."""
    latest = {event.number: event for event in detector.update(record) + detector.finish()}
    return sorted(latest.values(), key=lambda event: event.onset)


def _run(record: Record, pipeline: Pipeline, false_alarms_per_year: float) -> DetectorRun:
    detector = Detector(pipeline, false_alarms_per_year)
    return DetectorRun(run_through(detector, record), loss_changes(detector), smallest_leak(detector))
