"""The Cramér–Rao bound on a leak's position, from finite differences of `simulate`.

It shares no model with the default method, whose yardstick it is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.pipeline.calibration import FOULING, Calibration
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Trace
from pfleak.studies.operating_point import OperatingPoint
from pfleak.studies.signature import reaches_for, signature

_STEP = 1e-4  # of each unknown's own size
_WAVE_SPEED_STEP = 1e-6  # Its effect grows with every echo.
# Each unknown is taken as known to ten times its own size. That says nothing, but it keeps the matrix
# invertible where the sensors cannot see one of them at all.
_VAGUE = 1e-2
_OFFSET_OVER_READING, _OFFSET_OVER_NOISE = 0.005, 2.0


def information(
    point: OperatingPoint, leak: Mapping[str, Any], onset: float, sensors: Sequence[Trace]
) -> Floats:
    """Each sensor's Fisher information, JᵀJ/σ² for white noise σ and the derivatives J of its readings.

    Each sensor has an unknown offset, of the size that instruments have: a standard deviation of 0.5% of
    its reading, or twice its noise if that is more. The mean of its samples is worth only that much.

    Args:
        point: The line before the leak.
        leak: Its `position`, `opening_time`, size and perhaps `duration`, in SI units, as for `simulate`.
        onset: When it starts to open, s.
        sensors: Their places, sample times and `stated_noise`.

    Returns:
        Shape (sensors, unknowns, unknowns). The first unknown is position over length. The others are the
        leak's size, onset, opening time and duration; the flow, head, friction and wave speed; the
        stiffness of each end; each station's gain and each pump's droop; each branch's draw and how it
        follows the pressure; and a plastic wall's creep.
    """
    # A front that falls between two samples cannot be timed better than one that just spans them.
    opening_time = max(leak["opening_time"], min(trace.period for trace in sensors))
    leak = {**leak, "opening_time": opening_time}
    if "duration" in leak:
        leak["duration"] = max(leak["duration"], 1.01 * opening_time)
    reaches = reaches_for(point.pipeline, opening_time)
    duration = max(trace.time[-1] for trace in sensors) - onset
    nominal = signature(point, leak, sensors, duration, reaches)
    usual = nominal.readings(sensors, onset)
    columns = [
        (signature(varied, hole, sensors, duration, reaches).readings(sensors, onset) - usual) / step
        for varied, hole, step in _variations(point, leak)
    ]
    shift = nominal.simulation.grid.time_step / 2
    late, early = (nominal.readings(sensors, onset + lag) for lag in (shift, -shift))
    columns.append((late - early) / (2 * shift) * opening_time)
    blocks = np.split(np.column_stack(columns), np.cumsum([len(trace.time) for trace in sensors])[:-1])
    return np.array([_of_sensor(*pair, point) for pair in zip(blocks, sensors, strict=True)])


def prior_information(calibration: Calibration | None, unknowns: int) -> Floats:
    """What a calibration adds. Friction and wave speed are the last unknowns but the onset."""
    known = np.zeros(unknowns)
    if calibration:
        speed = np.median([each.error for span in calibration.spans for each in span.wave_speed])
        known[-3:-1] = math.hypot(calibration.level_misfit, FOULING) ** -2, max(speed, _STEP) ** -2
    return np.diag(known)


def position_bound(total: Floats, length: float) -> float:
    """The least standard error of an unbiased position, m: L·√(F⁻¹)₀₀ for the summed information F.

    It is infinite where it would pass the line's length L, since the sensors then say nothing.

    >>> round(position_bound(np.diag([1e4, 50.0]), 742), 2)
    7.42
    """
    share = math.sqrt(abs(np.linalg.inv(total + _VAGUE * np.eye(len(total)))[0, 0]))
    return share * length if share < 1 else math.inf


def white_noise(trace: Trace) -> float:
    """The stated standard deviation, or else the one that the samples show: zero for an exact sensor."""
    return trace.stated_noise or noise_level(trace.values)


def _of_sensor(derivatives: Floats, trace: Trace, point: OperatingPoint) -> Floats:
    noise, mean = white_noise(trace), derivatives.mean(axis=0)
    offset = max(_OFFSET_OVER_READING * point.reading(trace), _OFFSET_OVER_NOISE * noise)
    changes = (derivatives - mean) / noise
    return changes.T @ changes + np.outer(mean, mean) / (offset**2 + noise**2 / len(derivatives))


def _variations(
    point: OperatingPoint, leak: dict[str, Any]
) -> list[tuple[OperatingPoint, dict[str, Any], float]]:
    """The line and the leak with one unknown changed at a time, position first, and the size of the step."""
    line, steady, place, grown = point.pipeline, point.steady, leak["position"], 1 + _STEP
    # Away from the nearer end or element, since a step across one would be no derivative.
    stops = np.array([0, *(element.position for element in steady.chain.elements), line.length])
    nearest = stops[np.abs(stops - place).argmin()]
    away = -_STEP if place < nearest or nearest == line.length else _STEP
    flow_steps = _STEP * point.throughput * np.eye(len(steady.flows))
    head_steps = _STEP * float(point.pressure_heads(place)) * np.eye(len(point.heads))
    pumps = [index for index, station in enumerate(line.stations) if station.kind == "pump"]
    creep = ("creep_scale", "retardation_scale") if any(part.material for part in line.sections) else ()
    inlet, outlet = point.stiffness
    points = [
        *(point.changed(flows=steady.flows + step) for step in flow_steps),
        *(point.changed(heads=point.heads + step) for step in head_steps),
        replace(point, stiffness=(inlet * grown, outlet)),
        replace(point, stiffness=(inlet, outlet * grown)),
        *(replace(point, droops=_stepped(point.droops, index)) for index in pumps),
        *(replace(point, yields=_stepped(point.yields, index)) for index in range(len(line.branches))),
        *(replace(point, scales={**point.scales, name: grown}) for name in creep),
    ]
    speed = point.scales.get("wave_speed_scale", 1.0) * (1 + _WAVE_SPEED_STEP)
    faster = replace(point, scales={**point.scales, "wave_speed_scale": speed})
    return [
        (point, leak | {"position": place + away * line.length}, away),
        *((point, leak | {key: leak[key] * grown}, _STEP) for key in leak if key != "position"),
        *((each, leak, _STEP) for each in points),
        (point.changed(friction=steady.friction * grown), leak, _STEP),
        (faster, leak, _WAVE_SPEED_STEP),
    ]


def _stepped(values: tuple[float, ...], index: int) -> tuple[float, ...]:
    return (*values[:index], values[index] + _STEP, *values[index + 1 :])
