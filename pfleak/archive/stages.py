"""The stages of a scan, run over all its lines at once."""

import math
from collections.abc import Callable, Iterator, Sequence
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
from pfleak.archive.learning import calibrations
from pfleak.archive.location import locate_job
from pfleak.archive.reading import read_lines, without_strays
from pfleak.archive.stream import Blank, Stream
from pfleak.checks.calibrated_line import OPENING_ROWS, calibrated
from pfleak.checks.time_axis import check_time_axis
from pfleak.detection.detector import Detector
from pfleak.detection.known_events import KnownPeriod, known_periods
from pfleak.detection.ledger import Ledger
from pfleak.detection.runs import DetectorRun, run_over
from pfleak.detection.triage import listed
from pfleak.detection.unwatched import (
    Blindness,
    Gap,
    gaps_in,
    share_of,
    unwatched,
)
from pfleak.errors import RecordError
from pfleak.events import Event
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Result, Verdict
from pfleak.pipeline.calibration import Calibration, aged
from pfleak.pipeline.pipeline import Pipeline, with_calibration
from pfleak.records.dates import DAY, HOUR
from pfleak.records.layout import OTHER_TIMES, UNAPPLIED
from pfleak.records.moments import period_from
from pfleak.records.quality import DOUBTFUL_CODE
from pfleak.records.record import Record
from pfleak.records.request import IDLE_OPTION, READ_OPTIONS
from pfleak.records.samples import MOST_CLASHES
from pfleak.records.stated_units import UNKNOWN_UNIT
from pfleak.records.strays import STRAY_ROWS
from pfleak.records.tags import GARBLED
from pfleak.records.zones import could_be_change, skipped_hour
from pfleak.signals.bad_readings import bad_reading_warnings

_LEAST_COVERAGE = 0.5
MANOEUVRES_A_DAY = 2  # each costs about as much as placing a leak


@dataclass
class LineScan:
    """What a scan found on one line. `results` has one for each of `leaks`.

    Attributes:
        mistake: What is so wrong with the pipeline file that no loss can be believed.
        blindness: Why finding no leak would be no evidence.
        smallest_leak: With "no leak", the least that would have been found towards the end, m³/s.
        calibration: What had been learnt of the line by its end.
        listed: The `events` as the user's known `periods` and tuning class them.
        balance: The rows of a `Ledger`.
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
    calibration: Calibration | None = None
    periods: list[KnownPeriod] = field(default_factory=list)
    listed: list[Event] = field(default_factory=list)
    balance: Sequence[Sequence[float]] = ()

    @property
    def leaks(self) -> list[Event]:
        return [event for event in self.listed if event.kind == "leak"]

    @property
    def watched_line(self) -> Pipeline:
        """With the calibration that was given, as old as it is at the archive's start."""
        given = self.line.calibration
        return with_calibration(self.stream.pipeline, given and aged(given, self.stream.clock.timestamp(0)))

    @property
    def worked_on(self) -> tuple[Blank, ...]:
        columns = {sensor.column for sensor in self.line.pipeline.sensors}
        return tuple(Blank(str(p.sensor), p.first, p.last) for p in self.periods if p.sensor in columns)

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


def watch_lines(
    lines: Sequence[ArchivedLine], store: Path, cache: Cache, false_alarms_per_year: float
) -> list[LineScan]:
    """Read, tally and detect."""
    lines = [
        without_strays(held_across_files(line, ChunkStore(store, line.pipeline), cache))
        for line in read_lines(lines, store, cache)
    ]
    scans = [_begun(line, store) for line in lines]
    _tally(scans, cache)
    for scanned in scans:
        scanned.warnings = _doubts(scanned)
        scanned.mistake, warnings = level_checks(scanned.stream, scanned.days, cache)
        scanned.warnings += warnings + _checked_calibration(scanned)

    for scanned, run in zip(scans, _detector_runs(scans, cache, false_alarms_per_year), strict=True):
        scanned.mistake = scanned.mistake or swapped_meters(
            scanned.stream, scanned.days, run.oddities, false_alarms_per_year, cache
        )
        scanned.events = [event for event in run.events if not scanned.mistake or event.leak_flow is None]
        stream, line = scanned.stream, scanned.line
        scanned.listed = listed(
            scanned.events,
            stream.last,
            line.tuning,
            scanned.periods,
            line.pipeline.transit_time,
            stream.clock.timestamp,
        )
        scanned.smallest_leak, scanned.balance = run.smallest_leak, run.balance
        _note_unwatched(scanned, run)
        scanned.warnings += [*_lost_sensors(scanned), *_skipped_hours(scanned)]
        scanned.stream = stream.with_blanks(stream.blanks + _frozen(scanned.events))
    _tally(scans, cache)  # Only the days with a frozen sensor are done again.
    return scans


def _begun(line: ArchivedLine, store: Path) -> LineScan:
    stream = Stream.of(ChunkStore(store, line.pipeline), line.sources)
    if line.between is not None:
        stream = stream.cut(*period_from(stream.clock.timestamp(0), line.between, "between"))
    columns = [sensor.column for sensor in line.pipeline.sensors]
    periods = known_periods(line.known, stream.clock.timestamp(0), [*columns, *line.excluded])
    scanned = LineScan(line, stream, periods=periods)
    return replace(scanned, stream=stream.with_blanks(scanned.worked_on))


def locate_leaks(scans: Sequence[LineScan], cache: Cache, options: dict[str, Any], keep: bool) -> None:
    """Learn each line, and place its leaks. What is known at the archive's end is learnt only to `keep`."""
    jobs = []
    for s in scans:
        times = [leak.onset for leak in s.leaks] + [s.stream.last] * (keep and not s.mistake)
        learnt = calibrations(s.stream, s.days, s.events, times, cache, MANOEUVRES_A_DAY)
        s.calibration = learnt.pop() if len(learnt) > len(s.leaks) else None
        jobs.append(
            [
                locate_job(
                    s.stream, leak, s.events, s.day_at(leak.onset), options, best_calibration(s, leak, own)
                )
                for leak, own in zip(s.leaks, learnt, strict=True)
            ]
        )
    for scanned, results in zip(scans, _by_line(cache, "Locating", jobs, compiles=True), strict=True):
        scanned.results = results
        if scanned.verdict != "no leak":
            scanned.smallest_leak = None


def best_calibration(scanned: LineScan, leak: Event, learnt: Calibration | None) -> Calibration | None:
    """The calibration that was given, until the archive itself has taught as much."""
    given = scanned.line.calibration
    if given and not (leak.onset > 0 and learnt and learnt.calms >= given.calms):
        return aged(given, leak.onset_time)
    return learnt if leak.onset > 0 else None


def _checked_calibration(scanned: LineScan) -> list[str]:
    """Set the one that was given aside, if the archive's start contradicts it."""
    if (given := scanned.line.calibration) is None:
        return []
    record = scanned.stream.between(0, OPENING_ROWS * scanned.day_at(0.0).period).record()[0]
    warnings = calibrated(scanned.stream.pipeline, given, record)[1]
    scanned.line = replace(scanned.line, calibration=None if warnings else given)
    return warnings


def _by_line(cache: Cache, label: str, jobs: list[list[Job]], compiles: bool = False) -> list[list[Any]]:
    results = iter(cache.all(label, [job for own in jobs for job in own], compiles))
    return [list(islice(results, len(own))) for own in jobs]


def _tally(scans: Sequence[LineScan], cache: Cache) -> None:
    streams = [day_streams(scanned.stream) for scanned in scans]
    tallies = _by_line(cache, "Summing days", [list(map(tally_job, days)) for days in streams])
    for scanned, days, own in zip(scans, streams, tallies, strict=True):
        scanned.days = list(map(Day.of, days, own))


def _detector_runs(scans: Sequence[LineScan], cache: Cache, rate: float) -> Iterator[DetectorRun]:
    """One pass over each line. Several lines run side by side, and a single one shows its progress by day."""

    def job(scanned: LineScan, reached: Callable[[float], Any] | None = None) -> Job:
        stream, given = scanned.stream, scanned.line.calibration
        key = stream.key("detect and balance", rate, given and given.model_dump(mode="json"))
        return Job(key, partial(_watched, stream, scanned.watched_line, rate, reached))

    streams = [scanned.stream for scanned in scans]
    if len(streams) > 1:
        runs = cache.all("Detecting", list(map(job, scans)), compiles=True)
    else:
        with cache.bar("Detecting", math.ceil(streams[0].last / DAY)) as bar:
            runs = [cache.one(job(scans[0], lambda time: bar.update(int(time / DAY) - bar.n)))]
    for stream, (reports, *figures) in zip(streams, runs, strict=True):
        events = [
            Event(**report | {"number": number, "onset_time": stream.clock.timestamp(report["onset"])})
            for number, report in enumerate(reports, 1)
        ]
        yield DetectorRun(events, *figures)


def _watched(
    stream: Stream, line: Pipeline, rate: float, reached: Callable[[float], Any] | None
) -> list[Any]:
    """A monitor's run over the whole stream, as JSON. It tells each second that it has `reached`."""

    def batches() -> Iterator[Record]:
        for batch in stream.batches():
            yield batch
            if reached:
                reached(batch.origin + batch.duration)

    ledger = Ledger(stream.last)
    run = run_over(Detector(line, rate, ledger=ledger), line, batches())._replace(balance=ledger.rows)
    return [list(map(jsonable, run.events)), *run[1:]]


def _note_unwatched(scanned: LineScan, run: DetectorRun) -> None:
    """Find when the line went unwatched, and put a warning first if that was long."""
    pipeline, span, samples = scanned.line.pipeline, scanned.stream.last, max(scanned.samples)
    if scanned.mistake:
        scanned.unwatched = [Gap(0.0, span, "the samples contradict the pipeline file")]
        scanned.blindness = scanned.mistake
        scanned.warnings.insert(0, scanned.mistake)
        return
    gaps = [*(Gap(*gap) for day in scanned.days for gap in day.still), *gaps_in(run)]
    scanned.unwatched = unwatched(pipeline, gaps, span)
    blindness = Blindness.of(pipeline, samples, span, scanned.unwatched, scanned.stream.clock.when)
    scanned.blindness, scanned.warnings[:0] = blindness.reason, blindness.warnings


def _frozen(events: Sequence[Event]) -> tuple[Blank, ...]:
    """A short window cannot tell a frozen sensor from a steady one, so its readings are taken out."""
    return tuple(
        Blank(event.sensor, event.onset, math.inf if event.end is None else event.end)
        for event in events
        if event.fault == "frozen" and event.sensor
    )


def _lost_sensors(scanned: LineScan) -> Iterator[str]:
    """Those that never came back. A tag that is renamed looks the same."""
    for event in scanned.events:
        if event.fault in ("dropout", "frozen") and event.sensor and event.end is None:
            since = scanned.stream.clock.when(event.onset)
            cause = (
                "If its tag was renamed, give it one name in every file."
                if event.fault == "dropout"
                else "It froze."
            )
            yield f"{event.sensor} tells nothing from {since} on, so small leaks may be missed. {cause}"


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
    doubts += [
        text
        for text in notes
        if text.startswith((STRAY_ROWS, DOUBTFUL_CODE, UNKNOWN_UNIT, UNAPPLIED, OTHER_TIMES, GARBLED))
    ]
    sensors = zip(line.pipeline.sensors, samples, strict=True)
    doubts += [f"{sensor.column} has no samples." for sensor, count in sensors if not count]
    doubts += bad_reading_warnings(
        [sum(own) for own in zip(*(day.bad for day in days), strict=True)], line.pipeline
    )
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
