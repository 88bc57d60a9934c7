"""A trial's leak, simulated about the line's state at its onset and added to the archive's samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from threadpoolctl import threadpool_limits

from pfleak.archive.chunk_store import StoredFile
from pfleak.archive.extent import Extent
from pfleak.archive.stream import Stream
from pfleak.arrays import Floats, held, median
from pfleak.errors import PfleakError, SettingError
from pfleak.evaluation.plan import SHUT_IN, PlannedLeak
from pfleak.hydraulics.simulator.historian import past_deadband, past_swinging_door
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.pipeline import Pipeline, with_calibration
from pfleak.pipeline.units import GRAVITY
from pfleak.records.dates import MICROSECONDS
from pfleak.records.record import Record
from pfleak.signals.bad_readings import without_bad_readings
from pfleak.signals.thinned_tags import with_scan_periods
from pfleak.signals.traces import Trace, traces
from pfleak.studies.inject import OPENING_TIME
from pfleak.studies.operating_point import STIFFNESS, OperatingPoint
from pfleak.studies.signature import reaches_for, signature

_LEAST_HEAD = 2.0  # m: with less, a leak is the gauges' offset
_MOST_DRAINED = 0.25  # of the pressure of a line at rest, which must not go slack
_LEVEL_SAMPLES, _VOLUME_STEPS = 20, 1000
_SOURCE = StoredFile("(an injected leak)", None, "", {})


class Injected(NamedTuple):
    """The archive with the leak, until the trial's end. `lost` is its volume by `times` after the onset."""

    stream: Stream
    position: float
    leak_flow: float
    duration: float
    times: Floats
    lost: Floats


def injected(
    stream: Stream, trial: PlannedLeak, extent: Extent, calibration: Calibration | None
) -> Injected | str:
    """Or why the leak cannot be simulated then."""
    try:
        with threadpool_limits(1):
            return _injected(stream, trial, extent, calibration)
    except (PfleakError, np.linalg.LinAlgError) as error:
        return str(error)


def _injected(
    stream: Stream, trial: PlannedLeak, extent: Extent, calibration: Calibration | None
) -> Injected:
    line, first = stream.pipeline, min(trial.first, trial.onset - min(extent.following, extent.most))
    record, start = stream.between(first, trial.last).record()
    record, onset = without_bad_readings(record, line), trial.onset - start
    sensors = with_scan_periods(traces(record, line))
    point = _point(record, with_calibration(line, calibration), trial, onset, extent)
    point = point.calibrated(calibration, has_levels=True) if calibration else point
    places = line.length * np.array(trial.places)
    heads = point.pressure_heads(places)
    if not (heads > _LEAST_HEAD).any():
        raise SettingError("the line has no pressure then.")
    position, head = (float(own[heads > _LEAST_HEAD][0]) for own in (places, heads))
    flow, duration = trial.share * point.throughput, trial.duration
    size = {"flow": flow}
    if trial.state == SHUT_IN:
        storage = GRAVITY * line.sections[0].area * line.transit_time**2 / line.length  # m³ per metre of head
        flow = trial.share * trial.usual_flow
        size = {"orifice_coefficient": flow / head**0.5}  # It never comes to a steady flow.
        duration = min(duration, max(_MOST_DRAINED * head * storage / flow, 2 * OPENING_TIME))
    leak = {
        "position": position,
        **size,
        "opening_time": min(OPENING_TIME, duration / 10),
        "duration": duration,
    }
    reaches = reaches_for(line, max(leak["opening_time"], min(trace.resolution for trace in sensors)))
    at_hole = replace(sensors[0], column="", kind="head", position=position, branch=None)
    effect = signature(point, leak, [*sensors, at_hole], trial.last - trial.onset, reaches)
    times = np.linspace(0.0, duration, _VOLUME_STEPS + 1)
    heads = head + np.interp(times, effect.simulation.time, effect.departures[:, -1])
    flows = effect.simulation.leaks[0].orifice_coefficient * np.sqrt(np.maximum(heads, 0.0))
    effect = replace(effect, departures=effect.departures[:, :-1]).damped(
        sensors, with_calibration(line, calibration)
    )

    time, logged = effect.simulation.time + onset, {}
    for trace, change in zip(sensors, effect.departures.T, strict=True):
        index = record.columns.index(trace.column)
        sensor, present = line.sensors[index], np.isfinite(record.values[:, index])
        scale = line.fluid.specific_weight if sensor.measures == "pressure" else 1.0
        own = replace(trace, time=record.time[present], values=record.values[present, index])
        logged[index] = as_logged(own, time + sensor.clock_offset, scale * change)
    rows = np.unique(np.concatenate([np.round(t * MICROSECONDS) for t, _ in logged.values()]))
    table = np.full((1 + len(line.sensors), len(rows)), np.nan)
    table[0] = stream.clock.origin + round(start * MICROSECONDS) + rows
    for index, (kept, values) in logged.items():
        table[1 + index, np.searchsorted(rows, np.round(kept * MICROSECONDS))] = values
    patch = stream.store.write(table, stream.clock.zone), _SOURCE  # The first of two samples stands.
    leaking = replace(stream, chunks=(patch, *stream.chunks)).between(0.0, trial.last)
    return Injected(leaking, position, flow, duration, times, cumulative_trapezoid(flows, times, initial=0))


def _point(
    record: Record, line: Pipeline, trial: PlannedLeak, onset: float, extent: Extent
) -> OperatingPoint:
    """From each sensor's last few samples, since the line may have been moved not long before."""
    recent = []
    for trace in traces(record, line):
        stop = int(np.searchsorted(trace.time, onset))
        start = min(int(np.searchsorted(trace.time, onset - _LEVEL_SAMPLES * extent.period)), stop - 2)
        recent += [trace.part(slice(start, stop))] * (start >= 0)
    if not recent:
        raise SettingError("there are no samples before it.")
    if trial.state != SHUT_IN:
        return OperatingPoint.measured(line, recent, (None, None), None, record)
    point = OperatingPoint.measured(line, recent, (None, None), 0.0)
    point = point.changed(flows=np.zeros_like(point.steady.flows))
    return replace(point, stiffness=(STIFFNESS["flow"],) * 2)


def as_logged(trace: Trace, time: Floats, change: Floats) -> tuple[Floats, Floats]:
    """The times and values that the historian would have kept of `trace`, had it also seen `change`."""
    steps = np.abs(np.diff(trace.values))
    if not steps.any():
        return trace.time, trace.values
    times = trace.time
    if trace.scan:
        # A swinging door stores the corners of a front, beside the samples that it stored anyway.
        scans = np.arange(times[0], times[-1], trace.scan)
        corners = past_swinging_door(
            scans, np.interp(scans, time, change, left=0.0), median(steps[steps > 0]) / 2
        )
        times = np.union1d(times, scans[corners].round(6))
    values = np.interp(times, trace.time, trace.values)
    # A meter that has cut off goes on reading an exact zero.
    values = values + np.interp(times, time, change, left=0.0) * ((values != 0) | (trace.kind == "head"))
    if not trace.scan and median(steps) == 0:  # held until it moves by a deadband
        kept = past_deadband(np.append(values, 0.0), np.nextafter(steps[steps > 0].min(), 0))[:-1]
        values = held(np.where(kept, values, np.nan))
    return times, values
