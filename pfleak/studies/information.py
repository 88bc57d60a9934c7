"""The Cramér–Rao bound on a leak's position, from finite differences of `simulate`.

It shares no model with the default method, whose yardstick it is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.records.traces import Trace
from pfleak.signals.noise import noise_level
from pfleak.studies.operation import Operation

_STEP = 1e-4  # of each unknown's own size
_WAVE_SPEED_STEP = 1e-6  # Its effect grows with every echo.
# Each unknown is taken as known to ten times its own size. That says nothing, but it keeps the matrix
# invertible where the sensors cannot see one of them at all.
_VAGUE = 1e-2
_OFFSET_OVER_READING, _OFFSET_OVER_NOISE = 0.005, 2.0


def information(
    operation: Operation, leak: Mapping[str, Any], onset: float, sensors: Sequence[Trace]
) -> Floats:
    """Each sensor's Fisher information, JᵀJ/σ² for white noise σ and the derivatives J of its readings.

    Each sensor has an unknown offset, of the size that instruments have: a standard deviation of 0.5% of
    its reading, or twice its noise if that is more. The mean of its samples is worth only that much.

    Args:
        operation: The line before the leak.
        leak: Its `position`, `opening_time`, size and perhaps `duration`, in SI units, as for `simulate`.
        onset: When it starts to open, s.
        sensors: Their places, sample times and `stated_noise`.

    Returns:
        Shape (sensors, unknowns, unknowns). The first unknown is position over length. The others are the
        leak's size, onset, opening time and duration, the flow, head, friction and wave speed, and the
        stiffness of each end.
    """
    # A front that falls between two samples cannot be timed better than one that just spans them.
    opening_time = max(leak["opening_time"], min(trace.period for trace in sensors))
    leak = {**leak, "opening_time": opening_time}
    if "duration" in leak:
        leak["duration"] = max(leak["duration"], 1.01 * opening_time)
    reaches, duration = operation.reaches(opening_time), max(trace.time[-1] for trace in sensors) - onset
    signature = operation.signature(leak, sensors, duration, reaches)
    usual = signature.readings(sensors, onset)
    columns = [
        (line.signature(hole, sensors, duration, reaches).readings(sensors, onset) - usual) / step
        for line, hole, step in _variations(operation, leak)
    ]
    shift = signature.simulation.grid.time_step / 2
    late, early = (signature.readings(sensors, onset + lag) for lag in (shift, -shift))
    columns.append((late - early) / (2 * shift) * opening_time)
    blocks = np.split(np.column_stack(columns), np.cumsum([len(trace.time) for trace in sensors])[:-1])
    return np.array([_of_sensor(*pair, operation) for pair in zip(blocks, sensors, strict=True)])


def position_bound(total: Floats, length: float) -> float:
    """The least standard error of an unbiased position, m: L·√(F⁻¹)₀₀ for the summed information F.

    It is infinite where it would pass the line's length L, since the sensors then say nothing.

    >>> round(position_bound(np.diag([1e4, 50.0]), 742), 2)
    7.42
    """
    share = math.sqrt(abs(np.linalg.inv(total + _VAGUE * np.eye(len(total)))[0, 0]))
    return share * length if share < 1 else math.inf


def sensor_noise(trace: Trace) -> float:
    """The stated standard deviation, or else the one that the samples show."""
    return trace.stated_noise or noise_level(trace.values)


def _of_sensor(derivatives: Floats, trace: Trace, operation: Operation) -> Floats:
    noise, mean = sensor_noise(trace), derivatives.mean(axis=0)
    offset = max(_OFFSET_OVER_READING * operation.reading(trace), _OFFSET_OVER_NOISE * noise)
    changes = (derivatives - mean) / noise
    return changes.T @ changes + np.outer(mean, mean) / (offset**2 + noise**2 / len(derivatives))


def _variations(operation: Operation, leak: dict[str, Any]) -> list[tuple[Operation, dict[str, Any], float]]:
    """The line and the leak with one unknown changed at a time, position first, and the size of the step."""
    length, grown = operation.pipeline.length, 1 + _STEP
    inward = math.copysign(_STEP, length / 2 - leak["position"])
    inlet, outlet = operation.stiffness
    lines = [
        replace(operation, flow=operation.flow + _STEP * operation.throughput),
        replace(operation, head=operation.head + _STEP * float(operation.pressure_heads(leak["position"]))),
        replace(operation, friction=operation.friction * grown),
        replace(operation, stiffness=(inlet * grown, outlet)),
        replace(operation, stiffness=(inlet, outlet * grown)),
    ]
    faster = replace(operation, wave_speed=operation.wave_speed * (1 + _WAVE_SPEED_STEP))
    return [
        (operation, leak | {"position": leak["position"] + inward * length}, inward),
        *((operation, leak | {key: leak[key] * grown}, _STEP) for key in leak if key != "position"),
        *((line, leak, _STEP) for line in lines),
        (faster, leak, _WAVE_SPEED_STEP),
    ]
