"""The detector's run over a whole record, which every method starts from."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import chain
from typing import NamedTuple

from pfleak.detection.detector import Detector, referee_of
from pfleak.detection.standing_leak import opening_leaks
from pfleak.events import Event
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record


class DetectorRun(NamedTuple):
    """What the detector made of a whole record: its events by onset, and the figures of its `Referee`."""

    events: list[Event]
    smallest_leak: float | None = None
    oddities: Sequence[float] = ()
    surprise: float = 0.0
    blind: Sequence[tuple[float, float]] = ()
    balance: Sequence[Sequence[float]] = ()


def monitored(record: Record, pipeline: Pipeline, false_alarms_per_year: float) -> DetectorRun:
    return run_over(Detector(pipeline, false_alarms_per_year), pipeline, [record])


def run_over(detector: Detector, pipeline: Pipeline, records: Iterable[Record]) -> DetectorRun:
    """A new detector's run over the parts of a stream, in order. Only the first part stays in memory."""
    parts = iter(records)
    first = next(parts)
    events = run_through(detector, chain([first], parts))
    referee = referee_of(detector)
    events = [*opening_leaks(first, pipeline, events, *(referee.gains if referee else ())), *events]
    if referee is None:
        return DetectorRun(events)
    keenness = referee.sensitivity
    return DetectorRun(events, keenness.smallest_leak, referee.oddities, referee.surprise, keenness.blind)


def run_through_copy(detector: Detector, records: Record | Iterable[Record]) -> list[Event]:
    """What the detector would report if its stream went on so. It stays as it is."""
    return run_through(deepcopy(detector), records)


def run_through(detector: Detector, records: Record | Iterable[Record]) -> list[Event]:
    """The last report of each event in a whole stream, by onset."""
    reports = map(detector.update, [records] if isinstance(records, Record) else records)
    latest = {event.number: event for event in chain.from_iterable(reports)}
    latest |= {event.number: event for event in detector.finish()}
    return sorted(latest.values(), key=lambda event: event.onset)
