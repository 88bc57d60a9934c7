"""The stages of a scan, run over all its lines at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from pfleak.archive.cache import Cache, Job
from pfleak.archive.checks import level_checks, swapped_meters
from pfleak.archive.chunk_store import ChunkStore
from pfleak.archive.clock import LOCAL
from pfleak.archive.daily_totals import Day, day_streams, tally_job
from pfleak.archive.held_values import held_across_files
from pfleak.archive.inputs import ArchivedLine
from pfleak.archive.location import locate_job
from pfleak.archive.partitions import Partitions
from pfleak.archive.reading import read_lines, without_strays
from pfleak.archive.stream import Blank, Stream
from pfleak.detection.survey import monitored, standing_leaks
from pfleak.detection.unwatched import (
    MOSTLY,
    NOTABLE,
    Gap,
    fault_gaps,
    share_of,
    unwatched,
    unwatched_warning,
)
from pfleak.errors import RecordError
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Result, Verdict
from pfleak.preparation.events import Event
from pfleak.preparation.screening import screened
from pfleak.preparation.time_axis import brevity_warning, check_time_axis, too_brief
from pfleak.records.dates import HOUR
from pfleak.records.quality import DOUBTFUL_CODE
from pfleak.records.request import IDLE_OPTION, READ_OPTIONS
from pfleak.records.samples import MOST_CLASHES
from pfleak.records.strays import STRAY_ROWS
from pfleak.records.zones import could_be_change, skipped_hour

_LEAST_COVERAGE = 0.5
_CLOSING_SAMPLES = 20_000  # enough to learn the noise over hours, in a fraction of a second
_OPENING_SAMPLES = 30_000  # more than `standing_leaks` looks at


@dataclass
class LineScan:
    """What a scan found on one line. `results` has one for each leak among `events`.

    Attributes:
        mistake: What is so wrong with the pipeline file that no loss can be believed.
        blindness: Why finding no leak would be no evidence.
        smallest_leak: With "no leak", the least that would have been found towards the end, m³/s.
    """

    line: ArchivedLine
    stream: Stream
    days: list[Day] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unwatched: list[Gap] = field(default_factory=list)
    mistake: str | None = None
    blindness: str | None = None
    smallest_leak: float | None = None

    @property
    def verdict(self) -> Verdict:
        return "leak" if self.results else "cannot tell" if self.blindness else "no leak"

    @property
    def unwatched_hours(self) -> float:
        return share_of(self.unwatched, HOUR)

    @property
    def samples(self) -> list[int]:
        """By sensor."""
        return [sum(counts) for counts in zip(*(day.samples for day in self.days), strict=True)]

    def day_at(self, time: float) -> Day:
        """The day that holds `time`, or else the next with samples."""
        sampled = [day for day in self.days if day.period]
        return next((day for day in sampled if time < day.last), sampled[-1])


def overall_verdict(scans: Sequence[LineScan]) -> Verdict:
    """No leak only if that holds for every line."""
    verdicts = {scanned.verdict for scanned in scans}
    return "leak" if "leak" in verdicts else "cannot tell" if "cannot tell" in verdicts else "no leak"


def scan_lines(
    lines: Sequence[ArchivedLine],
    store: Path,
    cache: Cache,
    *,
    parallel: bool,
    false_alarms_per_year: float,
    seed: int,
) -> list[LineScan]:
    """Read, tally, detect and locate."""
    lines = [
        without_strays(held_across_files(line, ChunkStore(store, line.pipeline), cache))
        for line in read_lines(lines, store, cache)
    ]
    scans = [LineScan(line, Stream.of(ChunkStore(store, line.pipeline), line.sources)) for line in lines]
    _tally(scans, cache)
    for scanned in scans:
        scanned.warnings = _doubts(scanned)
        scanned.mistake, warnings = level_checks(scanned.stream, scanned.days, cache)
        scanned.warnings += warnings

    partitions = [Partitions(scanned.stream, scanned.days, false_alarms_per_year) for scanned in scans]
    if parallel:
        cache.all("Detecting", [job for each in partitions for job in each.fresh_jobs()], compiles=True)
    for scanned, each in zip(scans, partitions, strict=True):
        scanned.events = each.events(cache)
        scanned.mistake = scanned.mistake or swapped_meters(
            scanned.stream, scanned.days, sorted(each.changes), false_alarms_per_year, cache
        )
        if scanned.mistake:
            scanned.events = [event for event in scanned.events if event.leak_flow is None]
        else:
            scanned.events = [*_open_from_the_start(scanned, cache), *scanned.events]
        _note_unwatched(scanned)
        scanned.warnings += _skipped_hours(scanned)
        scanned.stream = replace(scanned.stream, blanks=_frozen(scanned.events))
    _tally(scans, cache)  # Only the days with a frozen sensor are done again.

    options = {"false_alarms_per_year": false_alarms_per_year, "seed": seed}
    jobs = [
        [locate_job(s.stream, e, s.events, s.day_at(e.onset), options) for e in s.events if e.kind == "leak"]
        for s in scans
    ]
    for scanned, results in zip(scans, _by_line(cache, "Locating", jobs, compiles=True), strict=True):
        scanned.results = results
        if scanned.verdict == "no leak":
            scanned.smallest_leak = cache.one(_threshold_job(scanned, false_alarms_per_year))
    return scans


def _by_line(cache: Cache, label: str, jobs: list[list[Job]], compiles: bool = False) -> list[list[Any]]:
    results = iter(cache.all(label, [job for own in jobs for job in own], compiles))
    return [list(islice(results, len(own))) for own in jobs]


def _tally(scans: Sequence[LineScan], cache: Cache) -> None:
    streams = [day_streams(scanned.stream) for scanned in scans]
    tallies = _by_line(cache, "Summing days", [list(map(tally_job, days)) for days in streams])
    for scanned, days, own in zip(scans, streams, tallies, strict=True):
        scanned.days = list(map(Day.of, days, own))


def _open_from_the_start(scanned: LineScan, cache: Cache) -> list[Event]:
    """The leak that the opening samples show with no step, as in `detect`."""
    day = scanned.day_at(0.0)
    opening = scanned.stream.between(0.0, day.start + _OPENING_SAMPLES * day.shortest_period)
    events = [event for event in scanned.events if event.onset < opening.last]
    job = Job(opening.key("standing", *map(jsonable, events)), partial(_standing_reports, opening, events))
    return [replace(Event(**report), onset_time=opening.clock.timestamp(0.0)) for report in cache.one(job)]


def _standing_reports(opening: Stream, events: Sequence[Event]) -> list[Any]:
    return [
        jsonable(leak) for leak in standing_leaks(screened(opening.record()[0], opening.pipeline, events))
    ]


def _threshold_job(scanned: LineScan, rate: float) -> Job:
    """The alarm's threshold, with the noise of the archive's last samples."""
    last = scanned.stream.last
    closing = scanned.stream.between(last - _CLOSING_SAMPLES * scanned.day_at(last).shortest_period, last)
    return Job(closing.key("threshold", rate), partial(_threshold, closing, rate))


def _threshold(closing: Stream, rate: float) -> float | None:
    return monitored(closing.record()[0], closing.pipeline, rate).smallest_leak


def _note_unwatched(scanned: LineScan) -> None:
    """Find when the line went unwatched, and put a warning first if that was long."""
    pipeline, span, samples = scanned.line.pipeline, scanned.stream.last, max(scanned.samples)
    if scanned.mistake:
        scanned.unwatched = [Gap(0.0, span, "the samples contradict the pipeline file")]
        scanned.blindness = scanned.mistake
        scanned.warnings.insert(0, scanned.mistake)
        return
    gaps = [*(Gap(*gap) for day in scanned.days for gap in day.still), *fault_gaps(scanned.events)]
    scanned.unwatched = unwatched(pipeline, gaps, span)
    if (share := share_of(scanned.unwatched, span)) > NOTABLE:
        scanned.warnings.insert(0, unwatched_warning(scanned.unwatched, span))
    if brief := too_brief(samples, span, pipeline):
        scanned.warnings.insert(0, brevity_warning(samples, span))
    scanned.blindness = scanned.warnings[0] if brief or share > MOSTLY else None


def _frozen(events: Sequence[Event]) -> tuple[Blank, ...]:
    """A short window cannot tell a frozen sensor from a steady one, so its readings are taken out."""
    return tuple(
        Blank(event.sensor, event.onset, math.inf if event.end is None else event.end)
        for event in events
        if event.fault == "frozen" and event.sensor
    )


def _skipped_hours(scanned: LineScan) -> Iterator[str]:
    """Without a time zone, the start of summer time passes for an outage, within a file or between two."""
    for event in scanned.events if scanned.stream.clock.zone == LOCAL else ():
        if event.fault == "dropout" and event.sensor is None and event.end is not None:
            stamp, slack = scanned.stream.clock.timestamp(event.end), 2 * scanned.day_at(event.end).period
            if stamp and abs(event.end - event.onset - HOUR) <= slack and could_be_change(stamp, slack):
                yield skipped_hour(stamp)


def _doubts(scanned: LineScan) -> list[str]:
    """What a reader must know before trusting the list of leaks. What leaves no archive is an error."""
    line, days, samples = scanned.line, scanned.days, scanned.samples
    clashes = sum(day.clashes for day in days)
    if clashes > MOST_CLASHES * sum(samples):
        raise RecordError(
            f"{line.name}: {clashes} samples contradict those of another file at the same time. "
            "Scan separate runs or lines apart."
        )
    if not any(day.period for day in days):
        raise RecordError(f"{line.name}: the records hold too few samples to scan. Check the export.")
    doubts = [
        f"{'Read only in part' if source.chunks else 'Not read'}: {source.error}"
        for source in line.sources
        if source.error
    ]
    notes = dict.fromkeys(text for source in line.sources for text in source.warnings)
    doubts += [text for text in notes if text.startswith((STRAY_ROWS, DOUBTFUL_CODE))]
    sensors = zip(line.pipeline.sensors, samples, strict=True)
    doubts += [f"{sensor.column} has no samples." for sensor, count in sensors if not count]
    if sparse := _sparse_sensors(scanned):
        doubts.append(f"Leaks may be missed, as samples cover only part of the time: {', '.join(sparse)}.")
    read = [source for source in line.sources if source.chunks]
    doubts += [
        text for text in map(IDLE_OPTION.format, READ_OPTIONS) if all(text in s.warnings for s in read)
    ]
    if clashes:
        doubts.append(f"Samples dropped for contradicting an earlier file's at the same time: {clashes}.")
    period = scanned.day_at(0.0).period
    return doubts + check_time_axis(line.name, max(samples), scanned.stream.last, period, line.pipeline)


def _sparse_sensors(scanned: LineScan) -> list[str]:
    covered = zip(*(day.covered for day in scanned.days), strict=True)
    return [
        f"{sensor.column} {share:.0%}"
        for sensor, seconds in zip(scanned.line.pipeline.sensors, covered, strict=True)
        if 0 < (share := sum(seconds) / scanned.stream.last) < _LEAST_COVERAGE
    ]
