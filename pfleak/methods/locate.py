"""`locate`: read the inputs, check them against each other, run one method, and complete its result."""

import inspect
import math
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import datetime
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np

from pfleak.arrays import median
from pfleak.checks.calibrated_line import calibrated
from pfleak.checks.meter_mixup import MeterMixup
from pfleak.checks.plausibility import check_plausibility
from pfleak.checks.time_axis import check_time_axis
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.detection.runs import DetectorRun, monitored
from pfleak.detection.swapped_meters import swap_evidence, swap_warning
from pfleak.detection.unwatched import blindness_of, is_dead, is_mostly_still
from pfleak.errors import FitError, MethodError, SettingError, suggestion
from pfleak.methods.classic.each_leak import unplaced
from pfleak.methods.classic.panels import sensor_panels
from pfleak.methods.context import context_of
from pfleak.methods.evidence import coverage
from pfleak.methods.needs import NEEDS, require
from pfleak.methods.result import Result
from pfleak.methods.verdict import cannot_tell, with_verdict
from pfleak.methods.volume import with_volume
from pfleak.pipeline.calibration import CalibrationLike, as_calibration
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline, with_calibration, without_sensors
from pfleak.preparation.screening import screened
from pfleak.records.moments import seconds_from
from pfleak.records.read import read
from pfleak.records.record import Record
from pfleak.records.request import READ_OPTIONS
from pfleak.settings import require_choice, require_count, require_number, worker_count
from pfleak.signals.bad_readings import without_bad_readings
from pfleak.signals.compressed import SUFFIX, CompressedRecord
from pfleak.signals.traces import Trace, traces
from pfleak.tracking.resting import with_inferred_ends

Method = Callable[..., Result]
METHODS = tuple(NEEDS)
# Each leak takes up to seconds to fit. A record with more is an archive, or has a faulty sensor.
_MOST_PLACED = 20


def locate(
    data: Any,
    pipeline: PipelineLike,
    *,
    method: str | Method = "pf",
    seed: int = 0,
    n_jobs: int | None = None,
    calibration: CalibrationLike | None = None,
    exclude: str | Sequence[str] = (),
    **options: Any,
) -> Result:
    """Find the leak in a record: its position with a 95% interval, its flow and its orifice coefficient.

    Args:
        data: Anything that `pfleak.read` takes, or a compressed record or its file.
        pipeline: A `Pipeline`, or the path of its file.
        method: "pf", "sir", "ekf", "npw", "wavefront", "gradient" or "reflection"; or your own function
            `method(record, pipeline, **options)` that returns a `Result`.
        seed: For the methods that draw random numbers.
        n_jobs: Threads for the filter bank, counted as in joblib. The result does not depend on it.
        calibration: What `pfleak.calibrate` has learnt of this line, or its file.
        exclude: The columns of sensors to leave out.
        **options: The method's own settings, such as `baseline`, and those of `pfleak.read`. An `onset` is
            in seconds from the first sample, or by the clock.

    Raises:
        FitError: The record contradicts the pipeline, as with a wrong unit or swapped sensors.
        MethodError: The method lacks a sensor that it needs.
        RecordError: The record cannot be read, or its times cannot be those of this line.

    >>> from pfleak import datasets
    >>> record = datasets.lab.simulate(seed=1, position=460)
    >>> low, high = locate(record, record.pipeline).position_interval
    >>> low < 460 < high
    True
    """
    require_count("seed", seed, 0)
    worker_count(n_jobs)
    read_options = {key: options.pop(key) for key in READ_OPTIONS if key in options}
    accepted = accepted_options(method, options)
    options |= {key: value for key, value in (("seed", seed), ("n_jobs", n_jobs)) if key in accepted}

    line = without_sensors(as_pipeline(pipeline), exclude)
    known = as_calibration(calibration, line.to_dict())
    record = as_record(data, line, read_options)
    if options.get("baseline") is not None:
        options["baseline"] = as_record(options["baseline"], line, read_options)
    if options.get("onset") is not None and not isinstance(options["onset"], Real):
        options["onset"] = seconds_from(record.start, options["onset"], "onset")
    line, doubts = calibrated(line, known, record)
    result = locate_in(record, line, method, options)
    return replace(result, warnings=(*result.warnings, *doubts))


def locate_in(
    record: Record,
    line: Pipeline,
    method: str | Method,
    options: dict[str, Any],
    run: DetectorRun | None = None,
    baseline_run: DetectorRun | None = None,
) -> Result:
    """`locate` on inputs that are already read. Given the detector's runs, it makes none of its own."""
    name = method_name(method)
    raw, record = record, record if is_dead(record, line) else without_bad_readings(record, line)
    line, inferred = with_inferred_ends(line, record)
    warnings, mixup = [*record.warnings, *inferred], None
    try:
        warnings += _checks(record, line)
    except MeterMixup as error:
        warnings.append(mixup := str(error))
    if (baseline := options.get("baseline")) is not None:
        warnings += [f"Baseline: {text}" for text in (*baseline.warnings, *_checks(baseline, line))]

    # Whoever says that a leak is open from the start has another cause for the imbalance.
    if mixup and baseline is None and options.get("onset") != 0:
        result, events = cannot_tell(mixup), []
    else:
        rate = (options if isinstance(method, str) else {}).get(
            "false_alarms_per_year", FALSE_ALARMS_PER_YEAR
        )
        run = run or monitored(raw, line, rate)
        if baseline is not None and isinstance(method, str):
            earlier = baseline_run or monitored(baseline, line, rate)
            options = options | {"baseline": screened(baseline, line, earlier.events)}
        result, events = _answer(method, record, raw, line, run, rate, options), run.events
    found, undecided = traces(record, line), result.verdict == "cannot tell"
    reason = result.warnings[:1] if undecided else ()
    warnings = [*reason, *warnings, *result.warnings, *_about_unmetered_branches(result, found, line, record)]
    spans = [
        (leak.onset, leak.onset + (leak.duration or math.inf))
        for leak in result.leaks[:_MOST_PLACED]
        if leak.onset is not None
    ]
    leaks = result.leaks
    if any(leak.volume is None for leak in leaks):
        sound = screened(record, line, events).traces
        leaks = tuple(with_volume(leak, line, sound, float(record.time[-1])) for leak in leaks)
    return replace(
        result,
        method=name,
        pipeline=with_calibration(line, None),
        leaks=tuple(
            replace(leak, onset_time=leak.onset_time or _clock(record, leak.onset)) for leak in leaks
        ),
        warnings=tuple(warnings),
        coverage=coverage(record),
        # A method draws only the samples that it could use, and here the others are the reason.
        evidence=sensor_panels(found) if undecided and name in METHODS else result.evidence,
        context=context_of(record, line, found, events, spans),
    )


def method_function(method: str | Method) -> Method:
    """The function of a built-in method's name, or the user's own."""
    if callable(method):
        return method
    require_choice("method", method, METHODS)
    return getattr(import_module(f"pfleak.methods.{method}"), method)


def method_name(method: str | Method) -> str:
    """What a method is called in results."""
    function = getattr(method, "func", method)  # a functools.partial has no name of its own
    return method if isinstance(method, str) else getattr(function, "__name__", type(function).__name__)


def _checks(record: Record, pipeline: Pipeline) -> list[str]:
    period = median(np.diff(record.time)) if len(record) > 1 else 0.0
    warnings = check_time_axis(record.source, len(record), record.duration, period, pipeline)
    try:
        return warnings + check_plausibility(record, pipeline)
    except FitError:
        # The levels at which sensors have stuck say nothing against the pipeline.
        if is_mostly_still(record, pipeline):
            return warnings
        raise


def _answer(
    method: str | Method,
    record: Record,
    raw: Record,
    line: Pipeline,
    run: DetectorRun,
    rate: float,
    options: dict[str, Any],
) -> Result:
    """The method's result, as far as the detector finds the record fit to give one."""
    name, has_baseline = method_name(method), options.get("baseline") is not None
    dead = is_dead(record, line)
    blindness = blindness_of(record if dead else raw, line, run)
    if dead and blindness.reason and not has_baseline:
        return cannot_tell(blindness.reason)
    if warning := swap_warning(line, [swap_evidence(lambda: [record], line, rate, run)]):
        return cannot_tell(warning)
    alarms, part, events = [event for event in run.events if event.kind == "leak"], record, run.events
    # Neither the user's own method nor a given onset works through the alarms.
    if left := [] if callable(method) or options.get("onset") is not None else alarms[_MOST_PLACED:]:
        last = (alarms[_MOST_PLACED - 1].onset + left[0].onset) / 2
        part, events = record.between(0, last), [event for event in events if event.onset < last]

    try:
        if callable(method):
            result = method(record, line, **options)
        else:
            require(method, traces(part, line))
            if options.get("onset") is not None:
                require_number("onset", options["onset"], 0, record.duration)
            result = method_function(method)(screened(part, line, events), **options)
    except (MethodError, FitError):
        if alarms or not blindness.reason:
            raise
        return cannot_tell(blindness.reason)
    if not isinstance(result, Result):
        raise MethodError(f"Method {name!r} returned a {type(result).__name__}. Return a pfleak.Result.")
    if left and result.detected:
        warning = (
            f"The record raised {len(alarms):,} alarms, and those after the first {_MOST_PLACED} were not "
            "located. Check the sensors; if the leaks are real, pfleak.scan locates them all."
        )
        leaks = (*result.leaks, *map(unplaced, left))
        result = replace(result, leaks=leaks, warnings=(warning, *result.warnings))
    # A closure test looks for old leaks, of which the alarm's threshold says nothing.
    return with_verdict(result, record, line, None if name == "reflection" else run, blindness, has_baseline)


def option_parameters(method: str | Method) -> list[inspect.Parameter]:
    """Those after the inputs: a record and a pipeline for the user's own method, a `SoundRecord` for ours."""
    return list(inspect.signature(method_function(method)).parameters.values())[1 + callable(method) :]


def accepted_options(method: str | Method, given: Collection[str] = ()) -> list[str]:
    """The options that a method declares. Any other in `given` is an error, unless it takes them all."""
    name, parameters = method_name(method), option_parameters(method)
    accepted = [parameter.name for parameter in parameters]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for key in given:
            if key not in accepted:
                advice = suggestion(key, [*accepted, *READ_OPTIONS])
                raise SettingError(f"Method {name!r} has no setting {key!r}. {advice}")
    return accepted


def as_record(data: Any, pipeline: Pipeline, read_options: dict[str, Any]) -> Record:
    """`read`, which here takes compressed records too."""
    if isinstance(data, str | os.PathLike) and os.fspath(data).lower().endswith(SUFFIX):
        data = CompressedRecord.load(data)
    if isinstance(data, CompressedRecord):
        data = data.with_noise()
    return read(data, pipeline, **read_options)


def _about_unmetered_branches(
    result: Result, found: Sequence[Trace], pipeline: Pipeline, record: Record
) -> list[str]:
    metered = {trace.branch for trace in found}
    warnings = []
    for branch in (branch for branch in pipeline.branches if branch.name not in metered):
        lack = "no meter" if branch in pipeline.unmetered_branches else "no readings from its meter"
        warnings.append(
            f"The branch {branch.name} at {pipeline.display_units.place(branch.position)} has {lack}, so a "
            "leak there cannot be told from it."
        )
        for leak in result.leaks:
            low, high = leak.position_interval or (0.0, pipeline.length)
            if max(low - branch.position, branch.position - high) < (high - low) / 2:
                warnings[-1] += f" The loss from {record.when(leak.onset or 0)} on may be that branch's."
    return warnings


def _clock(record: Record, seconds: float | None) -> datetime | None:
    return None if seconds is None else record.timestamp(seconds)
