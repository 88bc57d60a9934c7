"""`limits`: what a line's instruments can resolve, and where one more would help most."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from pfleak.arrays import Floats
from pfleak.checks.calibrated_line import calibrated
from pfleak.datasets.rig import Rig
from pfleak.datasets.working_rig import WorkingRig
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.errors import RecordError, SettingError
from pfleak.hydraulics.simulator.instruments import Rate, parse_imperfections
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.memory import require_memory
from pfleak.pipeline.calibration import CalibrationLike, as_calibration
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline, calibration_of
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.tables import Metres, Seconds
from pfleak.pipeline.units import split_quantity
from pfleak.pipeline.validation import validated
from pfleak.records.read import read
from pfleak.records.record import Record
from pfleak.signals.traces import Trace, is_hydraulic, trace_of, traces
from pfleak.studies.information import information, position_bound, prior_information, white_noise
from pfleak.studies.inject import OPENING_TIME, LeakChoices, require_pressure
from pfleak.studies.operating_point import OperatingPoint, samples_before
from pfleak.studies.threshold import Backdrop, Threshold

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACES = 20
_ONSET_SHARE = 0.45
_FEWEST_SAMPLES, _USUAL_SAMPLES, _USUAL_SETTLINGS = 20, 200, 20
_BYTES_PER_SAMPLE = 500  # of one sensor: its derivatives, and their working copies


class _Choices(LeakChoices):
    sample_rate: Rate | None
    duration: Annotated[Seconds, Field(gt=0)] | None
    leak_duration: Annotated[Seconds, Field(gt=0)] | None
    positions: Annotated[list[Metres], Field(min_length=1)] | None
    false_alarms_per_year: Annotated[float, Field(gt=0)]
    seed: Annotated[int, Field(ge=0)]


@dataclass(frozen=True, eq=False, repr=False)
class Limits:
    """What `pfleak.limits` returns. Its fields are in SI units.

    Attributes:
        table: By leak `position`: `position_bound`, the least standard error of a position;
            `bound_with_sensor`, the same with a pressure sensor at `best_sensor`; `smallest_detected`, the
            least leak flow that `detect` finds; and `smallest_possible`, the least that noise allows.
            Infinity says that the sensors cannot tell.
        sensors: By `position` of one more pressure sensor: the root mean square `position_bound` with it.
        best_sensor: The best of those positions; None when no pressure noise is known.
        settings: The operating point, the leak and the record that all this holds for.
        pipeline: The line. The text and the plot are in its own units.
    """

    table: pd.DataFrame
    sensors: pd.DataFrame
    best_sensor: float | None
    settings: Mapping[str, float]
    pipeline: Pipeline

    def __repr__(self) -> str:
        from pfleak.report.limits import limits_text

        return limits_text(self)

    def plot(self) -> "Figure":
        """Draw the bound, the smallest leak and the worth of another sensor along the line."""
        from pfleak.report.limits import plot_limits

        return plot_limits(self)


def limits(
    pipeline: PipelineLike | Rig,
    *,
    record: Any = None,
    calibration: CalibrationLike | None = None,
    flow: float | str | None = None,
    pressure: float | str | None = None,
    sample_rate: float | str | None = None,
    noise: Mapping[str, float | str] | None = None,
    inlet: str | None = None,
    outlet: str | None = None,
    share: float | None = None,
    leak_flow: float | str | None = None,
    positions: Sequence[float | str] | None = None,
    duration: float | str | None = None,
    onset: float | str | None = None,
    opening_time: float | str | None = None,
    leak_duration: float | str | None = None,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    seed: int = 0,
) -> Limits:
    """The Cramér–Rao bound on position, the smallest detectable leak, and the best place for another sensor.

    A bare number is SI, and a string carries its unit. The bound takes noise to be white. The smallest
    leak is tried on the `record` itself, with its wander, unless there is none, or `noise` or `sample_rate`
    asks about other instruments.

    Args:
        pipeline: A `Pipeline` or the path of its file; or a preset, which brings its own defaults.
        record: A leak-free record, from which flow, pressure, sample rate and noise come unless given.
            It also shows how stations and branches run, and what is in the line. Without one, they are
            as by default in `pfleak.simulate`.
        calibration: What `pfleak.calibrate` has learnt, or its file. The bound then takes the
            line's friction and wave speed from it, and counts on them as far as they are known.
        flow: The line's flow, negative from outlet to inlet.
        pressure: Gauge pressure at the inlet; by default enough to leave 20 m of head everywhere.
        sample_rate: Of every sensor.
        noise: Standard deviations by column or kind, like {"pressure": "2 kPa", "flow": "0.5 m3/h"};
            by default those in the pipeline file.
        inlet: "pump", "valve", "reservoir" (a fixed head) or "flow" (a fixed flow).
        outlet: The same. By default there is a pump upstream and a valve downstream.
        share: The size of leak for the bound, over the line's flow; by default 0.03.
        leak_flow: In place of `share`.
        positions: Of the leak; by default 20 along the line.
        duration: Of the stretch examined; by default twenty settling times, and at least 200 samples.
        onset: When the leak starts to open; by default 45% into that stretch.
        opening_time: How long it takes to open; by default 2 s.
        leak_duration: From the onset until it starts to close; by default it stays open.
        false_alarms_per_year: The detector's setting; see `pfleak.detect`.
        seed: Of the noise in the detector's trials.

    >>> from pfleak import datasets
    >>> round(limits(datasets.lab, share=0.05, positions=[300]).table.position_bound[0])
    7
    """
    given = {name: value for name, value in locals().items() if name in _Choices.model_fields}
    rig = pipeline if isinstance(pipeline, Rig) else None
    line = pipeline.pipeline if isinstance(pipeline, Rig) else as_pipeline(pipeline)
    defaults = dict.fromkeys(given) | {"opening_time": OPENING_TIME} | _preset_defaults(rig, record)
    given = defaults | {name: value for name, value in given.items() if value is not None}
    choices = validated(_Choices, given, "limits", SettingError)

    quiet = None if record is None else read(record, line)
    measured = [] if quiet is None else _measured(quiet, line)
    if quiet is None and isinstance(rig, WorkingRig) and flow is None:
        quiet, choices = rig.simulate(leak=False, noise=0), choices.model_copy(update={"flow": None})
    known = as_calibration(calibration, line.to_dict())
    if quiet is not None:
        checked, doubts = calibrated(line, known, quiet)
        known = calibration_of(checked)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
    point = _operating_point(line, quiet, choices, (inlet, outlet), pressure, rig)
    point = point.calibrated(known, has_levels=quiet is not None) if known else point
    time = _sample_times(point, measured, choices)
    start = choices.onset or _ONSET_SHARE * (time[-1] + time[1])
    if not time[1] < start < time[-2]:
        raise SettingError(
            f"limits, onset: {start:g} s leaves no samples on one side. Give 0 to {time[-1]:g} s."
        )
    sensors, extra_noise = _sensors(line, time, measured, rig, {} if noise is None else noise)
    edges = np.linspace(0, line.length, _PLACES + 1)
    places = choices.positions or ((edges[1:] + edges[:-1]) / 2).tolist()
    require_pressure(point, places)
    extras = [Trace("", "head", at, time, time, extra_noise) for at in edges.tolist()] if extra_noise else []
    law = {"flow": choices.size(point), "opening_time": choices.opening_time}
    law |= {"duration": choices.leak_duration} if choices.leak_duration else {}

    backdrop = None
    if measured and quiet is not None and not (noise or choices.sample_rate):
        backdrop = Backdrop(quiet, line, choices.false_alarms_per_year, time[-1] - start)
    rows, bounds = [], []
    for position in places:
        leak = law | {"position": position}
        own, added = np.split(information(point, leak, start, sensors + extras), [len(sensors)])
        total = own.sum(axis=0) + prior_information(known, own.shape[1])
        bounds.append([position_bound(total + more, line.length) for more in (0, *added)])
        threshold = Threshold(
            point, leak, start, sensors, choices.false_alarms_per_year, choices.seed, backdrop
        )
        possible = threshold.smallest_possible()
        rows.append((position, threshold.smallest_detected(possible), possible))
    settings = {
        "length": line.length,
        "flow": point.flow,
        "pressure": float(point.pressure_heads(0)) * line.fluid.specific_weight,
        "sample_rate": 1 / time[1],
        "duration": time[-1] + time[1],
        "onset": start,
        "leak_flow": law["flow"],
        "opening_time": choices.opening_time,
        "tried_on_record": backdrop is not None,
    }
    return _gathered(line, rows, np.array(bounds), edges[: len(extras)], settings)


def overall_bound(bounds: Any, length: float) -> Any:
    """The root mean square down the first axis. No bound counts as worse than a blind guess, L/√12."""
    return np.sqrt(np.mean(np.minimum(bounds, length / math.sqrt(12)) ** 2, axis=0))


def _gathered(
    line: Pipeline, rows: list[Any], bounds: Floats, candidates: Floats, settings: dict[str, Any]
) -> Limits:
    """`bounds` has a row per leak: with the present sensors, and then with each candidate."""
    table = pd.DataFrame(rows, columns=["position", "smallest_detected", "smallest_possible"])
    overall = overall_bound(bounds[:, 1:], line.length)
    best = int(overall.argmin()) if len(candidates) else None
    table.insert(1, "position_bound", bounds[:, 0])
    table.insert(2, "bound_with_sensor", np.nan if best is None else bounds[:, best + 1])
    sensors = pd.DataFrame({"position": candidates, "position_bound": overall})
    place = None if best is None else float(candidates[best])
    return Limits(table, sensors, place, {name: float(value) for name, value in settings.items()}, line)


def _preset_defaults(rig: Rig | None, record: Any) -> dict[str, Any]:
    if rig is None:
        return {}
    if rig.closure_test:
        raise SettingError("limits is for a leak that opens on a running line, not for a closure test.")
    leak_duration = rig.leak_duration and np.mean(rig.leak_duration)
    usual = {
        "duration": rig.duration,
        "opening_time": np.mean(rig.opening_time),
        "leak_duration": leak_duration,
    }
    return usual | ({"flow": rig.flow, "sample_rate": rig.sample_rate} if record is None else {})


def _measured(record: Record, line: Pipeline) -> list[Trace]:
    if found := traces(record, line):
        return found
    raise RecordError(f"{record.source}: it has no pressure or flow samples. Give a record that has.")


def _operating_point(
    line: Pipeline,
    quiet: Record | None,
    choices: _Choices,
    ends: tuple[str | None, str | None],
    pressure: float | str | None,
    rig: Rig | None,
) -> OperatingPoint:
    if quiet is not None:
        sensors = traces(quiet, line)
        # Halfway through a record, the gauges at both ends have seen the most of what is in the line.
        if any(not is_hydraulic(sensor) for sensor in line.sensors):
            sensors = samples_before(sensors, quiet.duration / 2) or sensors
        point = OperatingPoint.measured(line, sensors, ends, choices.flow, quiet)
    elif choices.flow is None:
        raise SettingError(
            "limits needs the line's flow. Give flow, such as '250 m3/h', or a leak-free record."
        )
    else:
        point = OperatingPoint.of(line, choices.flow, ends, *([rig.head] if rig else []))
    if pressure is None:
        return point
    try:
        number, unit = split_quantity(str(pressure))
        gauge = Sensor(column="inlet", measures="pressure", position=0, unit=unit or "Pa")
    except ValueError:
        raise SettingError(f"limits, pressure: {pressure!r} is no pressure. Give one like '6 bar'.") from None
    scale, shift = gauge.conversion(line.fluid)
    head = (scale * number + shift) / line.fluid.specific_weight
    return point.changed(heads=np.append(head + line.elevation(0), point.heads[1:]))


def _sample_times(point: OperatingPoint, measured: list[Trace], choices: _Choices) -> Floats:
    if not (choices.sample_rate or measured):
        raise SettingError(
            "limits needs the sampling. Give sample_rate, such as '1 Hz', or a leak-free record."
        )
    rate = choices.sample_rate or 1 / float(np.median([trace.period for trace in measured]))
    settling = TimeScales.of(point.steady).settling
    duration = choices.duration or max(_USUAL_SAMPLES / rate, _USUAL_SETTLINGS * settling)
    if duration * rate < _FEWEST_SAMPLES:
        raise SettingError(f"limits: {duration:g} s holds under {_FEWEST_SAMPLES} samples. Raise duration.")
    size = _BYTES_PER_SAMPLE * duration * rate * (len(point.pipeline.sensors) + _PLACES)
    require_memory(size, f"A stretch of {duration * rate:.3g} samples", "Lower duration or sample_rate.")
    return np.arange(round(duration * rate)) / rate


def _sensors(
    line: Pipeline, time: Floats, measured: list[Trace], rig: Rig | None, noise: Mapping[str, Any]
) -> tuple[list[Trace], float | None]:
    """The sensors with their sample times and noise, and the noise of one more pressure sensor."""
    if not isinstance(noise, Mapping):
        raise SettingError('noise: give it by column or kind, like {"pressure": "2 kPa", "flow": "1 m3/h"}.')
    faults = parse_imperfections({name: {"noise": level} for name, level in noise.items()}, line)
    shown = {trace.column: white_noise(trace) for trace in measured}
    sensors = []
    for sensor, fault in zip(line.sensors, faults, strict=True):
        if not is_hydraulic(sensor) or (measured and sensor.column not in shown and not fault.noise):
            continue
        is_flow = sensor.measures == "flow"
        level = fault.noise / (line.fluid.specific_weight if sensor.measures == "pressure" else 1)
        usual = 0.0 if rig is None else rig.flow_noise if is_flow else rig.head_noise
        level = level or shown.get(sensor.column, usual)
        if not level:
            raise SettingError(
                f"limits needs the noise of {sensor.column}. State it in the pipeline file, or give noise "
                f"for {sensor.column!r} or for every {sensor.measures!r} sensor."
            )
        sensors.append(replace(trace_of(sensor, line, time, time), time=time, stated_noise=level))
    if not sensors:
        raise SettingError("limits: the pipeline has no pressure or flow sensor. Add a [[sensor]] table.")
    heads = [white_noise(trace) for trace in sensors if trace.kind == "head"]
    return sensors, float(np.median(heads)) if heads else None
