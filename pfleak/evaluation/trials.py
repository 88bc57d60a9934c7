"""The stages of an evaluation, from a line that has been watched to its tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from pfleak.archive.cache import Cache
from pfleak.archive.extent import Extent
from pfleak.archive.learning import calibrations
from pfleak.archive.location import locate_job
from pfleak.archive.stages import MANOEUVRES_A_DAY, LineScan, best_calibration
from pfleak.archive.stream import Blank, Stream
from pfleak.detection.known_events import KnownPeriod, known_periods
from pfleak.errors import RecordError, SettingError
from pfleak.evaluation.evaluation import Evaluation
from pfleak.evaluation.injection import Injected, injected
from pfleak.evaluation.plan import PlannedLeak, planned
from pfleak.evaluation.replay import Fork, Replay, replay_job
from pfleak.evaluation.scoring import Row, alarm_of, alarms, false_alarms, placing, rate_interval
from pfleak.events import Event
from pfleak.methods.result import Leak
from pfleak.parallel import run_all
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.tables import Seconds, TomlTable
from pfleak.pipeline.units import to_si
from pfleak.records.dates import HOUR, YEAR

_THRESHOLDS = (1.0, 0.01, 100.0)  # factors on the false alarms a year: it moves only with their logarithm
_FAILED_TURNS = 3  # of each size's leaks, so many are replayed without each sensor
InjectedTrial = tuple[PlannedLeak, Injected]


class Choices(TomlTable):
    shares: Annotated[list[Annotated[float, Field(gt=0, le=0.5)]], Field(min_length=1)]
    repeats: Annotated[int, Field(ge=1)]
    duration: Annotated[Seconds, Field(gt=0)] | None
    false_alarms_per_year: Annotated[float, Field(gt=0)]
    seed: Annotated[int, Field(ge=0)]


def tried(scanned: LineScan, rows: Sequence[Mapping[str, Any]], choices: Choices, cache: Cache) -> Evaluation:
    """`rows` are those of the known leaks."""
    line, stream = scanned.line.pipeline, scanned.stream
    known, notes = _known_within(scanned, rows)
    periods, truths = [(own.first, own.last) for own in known], list(map(_truth, known))
    near = Extent.of(line, scanned.day_at(0.0)).near
    plan = planned(scanned, periods, choices.shares, choices.repeats, choices.duration, choices.seed)
    real = [alarm_of(period, scanned.leaks, near) for period in periods]
    learnt = _learnt_by(
        scanned, [*(trial.onset for trial in plan), *(leak.onset for leak in real if leak)], cache
    )
    pairs, skipped = _injected(scanned, plan, learnt, cache)

    rates = [choices.false_alarms_per_year * factor for factor in _THRESHOLDS]
    replays = _replays(scanned, pairs, rates, cache)
    raised = [
        [
            {c: _alarm(scanned, trial, own) for c, own in fork.items()}
            for (trial, _), fork in zip(pairs, replay.forks, strict=True)
        ]
        for replay in replays
    ]

    options = {"false_alarms_per_year": rates[0], "seed": choices.seed}
    jobs = {
        key: locate_job(
            own, leak, events, scanned.day_at(time), options, best_calibration(scanned, leak, learnt[time])
        )
        for key, own, leak, events, time in _to_place(scanned, pairs, raised[0], replays[0], real)
        if leak
    }
    results = cache.all("Locating", list(jobs.values()), compiles=True)
    placed = {key: result.leaks[0] for key, result in zip(jobs, results, strict=True)}

    trials = [
        _trial_row(scanned, *pair, own[""], placed.get((number, "")))
        for number, (pair, own) in enumerate(zip(pairs, raised[0], strict=True))
    ]
    failures = [
        {"sensor": column, "trial": number, "share": trial.share, **_detection(trial.onset, alarm)}
        | placing(placed.get((number, column)), truth.position, float(truth.lost[-1]))
        for number, ((trial, truth), own) in enumerate(zip(pairs, raised[0], strict=True))
        for column, alarm in own.items()
        if column
    ]
    tests = [
        _test_row(scanned, own, *truth, alarm, placed.get((number, None)))
        for number, (own, truth, alarm) in enumerate(zip(known, truths, real, strict=True))
    ]
    watched = stream.last - HOUR * scanned.unwatched_hours - sum(last - first for first, last in periods)
    archived = [scanned.leaks, *(alarms(scanned, replay.events, stream.last) for replay in replays[1:])]
    wrong = [false_alarms(leaks, periods, near) for leaks in archived]
    thresholds = [
        _threshold_row(
            rate,
            len(own),
            max(watched, near),
            [_detection(t.onset, fork[""]) for (t, _), fork in zip(pairs, forks, strict=True)],
        )
        | {"in_use": rate == rates[0]}
        for rate, own, forks in zip(rates, wrong, raised, strict=True)
    ]
    columns = ["onset_time", "onset", "alarm", "end", "leak_flow", "reason"]
    return Evaluation(
        pd.DataFrame(trials),
        pd.DataFrame(thresholds).sort_values("false_alarms_per_year", ignore_index=True),
        pd.DataFrame(failures, columns=["sensor", "trial", "share", "found", "delay", *placing(None, 0, 0)]),
        pd.DataFrame(tests, columns=None if tests else ["onset", "duration", "found", "delay"]),
        pd.DataFrame([vars(leak) for leak in wrong[0]], columns=columns),
        line,
        _settings(scanned, choices, watched),
        (*scanned.warnings, *notes, *skipped),
    )


def _learnt_by(scanned: LineScan, times: Sequence[float], cache: Cache) -> dict[float, Calibration | None]:
    """What a scan knows at the start of each time's day, so that no trial needs learning of its own."""
    starts = [scanned.day_at(time).first or min(times) for time in times]
    learnt = calibrations(scanned.stream, scanned.days, scanned.events, starts, cache, MANOEUVRES_A_DAY)
    return dict(zip(times, learnt, strict=True))


def _to_place(
    scanned: LineScan,
    pairs: Sequence[InjectedTrial],
    raised: Sequence[Mapping[str, Event | None]],
    replay: Replay,
    real: Sequence[Event | None],
) -> Iterator[tuple[tuple[int, str | None], Stream, Event | None, Sequence[Event], float]]:
    """Each leak's key, samples, alarm, neighbouring events and time.

    The key is its number with the sensor that was failed: "" for none, and None for a known leak.
    """
    # Placing is dear, so each sensor's failure is tried on the first of the largest leaks alone.
    largest = max(
        (number for number, own in enumerate(raised) if len(own) > 1),
        key=lambda number: (pairs[number][0].share, -pairs[number][0].turn),
        default=0,
    )
    for number, (trial, leak) in enumerate(pairs):
        for column in raised[number] if number == largest else [""]:
            failed = [Blank(column, 0.0, math.inf)] if column else []
            own = leak.stream.with_blanks([*scanned.stream.blanks, *failed])
            events = _merged(scanned, trial, replay.forks[number][column])
            yield (number, column), own, raised[number][column], events, trial.onset
    for number, alarm in enumerate(real):
        yield (number, None), scanned.stream, alarm, scanned.events, alarm.onset if alarm else 0.0


def _known_within(
    scanned: LineScan, rows: Sequence[Mapping[str, Any]]
) -> tuple[list[KnownPeriod], list[str]]:
    stream = scanned.stream
    every = known_periods(rows, stream.clock.timestamp(0), [s.column for s in stream.pipeline.sensors])
    known = [own for own in every if own.last >= 0 and own.first <= stream.last]
    outside = len(every) - len(known)
    return known, [f"Known leaks outside the archive's time, and so not scored: {outside}."] * bool(outside)


def _truth(known: KnownPeriod) -> tuple[float, float]:
    """Its position and its flow, or NaN."""

    def amount(name: str, unit: str) -> float:
        try:
            return to_si(known.row[name], unit) if name in known.row else math.nan
        except ValueError:
            raise SettingError(
                f"known_leaks: {known.row[name]!r} is no {name}. Give {unit}, or a number with its unit."
            ) from None

    return amount("position", "m"), amount("leak_flow", "m3/s")


def _injected(
    scanned: LineScan, plan: Sequence[PlannedLeak], learnt: Mapping[float, Calibration | None], cache: Cache
) -> tuple[list[InjectedTrial], list[str]]:
    """The trials whose leaks could be simulated, and a warning on the others."""
    stream, pairs, failed = scanned.stream, [], []
    tasks = (
        partial(
            injected,
            stream,
            trial,
            Extent.of(stream.pipeline, scanned.day_at(trial.onset)),
            learnt[trial.onset] or scanned.line.calibration,
        )
        for trial in plan
    )
    with cache.bar("Injecting", len(plan)) as bar:
        for trial, leak in zip(plan, run_all(tasks), strict=True):
            if isinstance(leak, str):
                failed.append(f"at {stream.clock.when(trial.onset)}: {leak}")
            else:
                pairs.append((trial, leak))
            bar.update()
    if not pairs:
        raise RecordError(f"{scanned.line.name}: no leak could be injected, as {failed[0]}")
    return pairs, [
        f"{len(failed)} of {len(plan)} leaks could not be injected, as {text}" for text in failed[:1]
    ]


def _replays(
    scanned: LineScan, pairs: Sequence[InjectedTrial], rates: Sequence[float], cache: Cache
) -> list[Replay]:
    """At each threshold. Sensors are failed at the first alone."""
    stream, given = scanned.stream.with_blanks(scanned.worked_on), scanned.line.calibration
    line = scanned.watched_line
    columns, jobs = [sensor.column for sensor in stream.pipeline.sensors], []
    for rate in rates:
        forks = [
            Fork(
                leak.stream.with_blanks(stream.blanks).between(trial.first, trial.last),
                columns if rate == rates[0] and trial.turn < _FAILED_TURNS else (),
            )
            for trial, leak in pairs
        ]
        jobs.append(replay_job(stream, line, rate, forks, given and given.model_dump(mode="json")))
    return list(map(Replay.of, cache.all("Replaying", jobs)))


def _alarm(scanned: LineScan, trial: PlannedLeak, events: Sequence[Event]) -> Event | None:
    own = [
        leak
        for leak in alarms(scanned, events, trial.last)
        if leak.alarm >= trial.onset and leak.onset < trial.onset + trial.duration
    ]
    return min(own, key=lambda leak: leak.alarm, default=None)


def _merged(scanned: LineScan, trial: PlannedLeak, events: Sequence[Event]) -> list[Event]:
    """A fork's events, after those of the archive that it began too late to report."""
    own = [event for event in events if event.onset >= trial.first or event.alarm >= trial.onset]
    earlier = [event for event in scanned.events if event.onset < trial.first]
    return [replace(e, number=number) for number, e in enumerate(earlier, -len(earlier))] + own


def _detection(onset: float, alarm: Event | None) -> Row:
    return {"found": alarm is not None, "delay": max(alarm.alarm - onset, 0.0) if alarm else math.nan}


def _trial_row(
    scanned: LineScan, trial: PlannedLeak, truth: Injected, alarm: Event | None, leak: Leak | None
) -> Row:
    found, volume = _detection(trial.onset, alarm), float(truth.lost[-1])
    return {
        "share": trial.share,
        "state": trial.state,
        "onset_time": scanned.stream.clock.timestamp(trial.onset),
        "onset": trial.onset,
        "duration": truth.duration,
        "position": truth.position,
        "leak_flow": truth.leak_flow,
        "volume": volume,
        **found,
        "volume_at_alarm": float(np.interp(found["delay"], truth.times, truth.lost)),
        **placing(leak, truth.position, volume),
    }


def _test_row(
    scanned: LineScan,
    known: KnownPeriod,
    position: float,
    flow: float,
    alarm: Event | None,
    leak: Leak | None,
) -> Row:
    return {
        **known.row,
        "onset_time": scanned.stream.clock.timestamp(known.first),
        "onset": known.first,
        "duration": known.last - known.first,
        "position": position,
        "leak_flow": flow,
        **_detection(known.first, alarm),
        **placing(leak, position, flow * (known.last - known.first)),
    }


def _threshold_row(rate: float, count: int, seconds: float, detections: Sequence[Row]) -> Row:
    years, table = seconds / YEAR, pd.DataFrame(detections)
    low, high = rate_interval(count, years)
    return {
        "false_alarms_per_year": rate,
        "false_alarms": count,
        "rate": count / years,
        "rate_low": low,
        "rate_high": high,
        "found": table["found"].mean(),
        "delay": table["delay"].dropna().median(),
    }


def _settings(scanned: LineScan, choices: Choices, watched: float) -> dict[str, str]:
    from pfleak.report.line_facts import tuning_facts
    from pfleak.report.wording import duration_text

    line, when = scanned.line, scanned.stream.clock.when
    return {
        "Line": line.name,
        "Archive": f"{when(0)} to {when(scanned.stream.last)}",
        "Watched without a known leak": duration_text(max(watched, 0.0)),
        "False alarms a year, as set": f"{choices.false_alarms_per_year:g}",
        **tuning_facts(line.tuning, line.excluded, line.pipeline.display_units),
        "Known events": str(len(scanned.periods)),
        "Seed": str(choices.seed),
    }
