"""The errors that stand between the line and its readings. Each is a state of the Kalman filter."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.kalman import TERMS_AT_ONCE, SparseRows
from pfleak.methods.likelihood.readings import Readings
from pfleak.preparation.window import Window
from pfleak.records.dates import DAY
from pfleak.signals.noise import moving_sum

_OFFSET_IN_NOISES = 30.0  # offsets are as good as unknown
# An instrument's means stop improving at about a tenth of its noise: its offset walks so far in so many
# samples or more, which leaves that much between the two halves of them.
_DRIFT_IN_NOISES, _DRIFT_SAMPLES = 0.17, 1500
_PRESSURE_GAIN, _METER_GAIN = 0.002, 0.003  # the usual accuracy classes of transmitters and meters
_WORST_GAIN = 0.1
_COOLING = (1, 1.0), (2, 0.02)  # powers of time, and their sizes as shares of the largest change
_NEIGHBOURS = 5


class Errors(NamedTuple):
    """Errors, each in units of its own prior deviation.

    Attributes:
        seen: What each reading sees of them.
        expected: What each reading is expected to be out by.
        start: Each one's standard deviation at the start.
        sensor_walk: The variance that each gains in a second as instruments usually drift.
        stated_walk: The same where the pipeline states their drift.
        liquid_walk: The same as the liquid changes.
    """

    seen: SparseRows
    expected: Floats
    start: Floats
    sensor_walk: Floats
    stated_walk: Floats
    liquid_walk: Floats


def errors_of(window: Window, readings: Readings) -> Errors:
    """Each sensor's offset, its gain where that could show, and what the liquid's changes leave."""
    steady_fit, sensor, count = window.steady_fit, readings.sensor, len(window.traces)
    offsets = steady_fit.tolerances if window.nominal else _OFFSET_IN_NOISES * window.noise
    columns, weights = [sensor], [offsets[sensor]]
    spans = np.maximum(
        _DRIFT_SAMPLES * np.array([trace.resolution for trace in window.traces]), np.ptp(window.times)
    )
    drifts, gains = _stated(window)
    usual_walk = (_DRIFT_IN_NOISES * window.noise) ** 2 / spans
    walks = [(np.where(np.isnan(drifts), usual_walk, drifts**2 / DAY) / offsets**2).tolist()]

    # Meters that disagree may differ in gain, in proportion to their disagreement.
    flow, is_head = window.steady.throughput, window.probes.is_head
    disagreement = np.clip(steady_fit.misfits / flow if flow else 0.0, -_WORST_GAIN, _WORST_GAIN)
    disagreement = 0.5 * disagreement * window.probes.is_flow
    moves = _moves(window, readings)
    gains = np.where(np.isnan(gains), np.where(is_head, _PRESSURE_GAIN, _METER_GAIN), gains)
    effects = moves * np.hypot(gains, disagreement)[sensor]
    # A gain matters once it could shift the sensor's mean by a fair part of that mean's standard error.
    matters = np.bincount(sensor, effects**2 * readings.count, count) > 0.25 * window.noise**2
    if matters.any():
        columns.append(count + np.maximum(np.cumsum(matters) - 1, 0)[sensor])
        weights.append(effects * matters[sensor])
        walks.append([0.0] * matters.sum())

    shared, liquid_walks = _shared_errors(window, readings)
    first = sum(map(len, walks))
    columns += [np.full(len(sensor), first + index) for index in range(len(shared))]
    weights += shared
    padding = -len(columns) % TERMS_AT_ONCE
    seen = SparseRows(
        np.column_stack(columns + columns[:1] * padding), np.column_stack(weights + [0 * moves] * padding)
    )
    walking = np.append(np.zeros(first + len(shared) - liquid_walks), np.ones(liquid_walks))
    walk, stated = np.concatenate([*walks, np.zeros(len(shared))]), np.zeros(len(walking), bool)
    stated[:count] = ~np.isnan(drifts)
    return Errors(seen, moves * disagreement[sensor], 1 - walking, walk * ~stated, walk * stated, walking)


def _stated(window: Window) -> Floats:
    """By trace, its drift in a day and the doubt in its gain; NaN where the pipeline states none."""
    fluid, rows = window.pipeline.fluid, []
    for sensor in window.sensors:
        drift = sensor.amount_si(sensor.drift_per_day, fluid)
        scale = fluid.specific_weight if sensor.measures == "pressure" else 1.0
        rows.append((drift and drift / scale, sensor.gain_uncertainty))
    return np.array(rows, float).T


def _moves(window: Window, readings: Readings) -> Floats:
    """Each reading's departure from its level, as its neighbours show it: its own noise is no evidence."""
    moves = readings.value - window.steady_fit.levels[readings.sensor]
    for own in readings.by_sensor:
        others = moving_sum(np.ones(len(own)), _NEIGHBOURS) - 1
        moves[own] = (moving_sum(moves[own], _NEIGHBOURS) - moves[own]) / np.maximum(others, 1)
    return moves


def _shared_errors(window: Window, readings: Readings) -> tuple[list[Floats], int]:
    """By reading, the errors that several sensors share, and how many of the last are random walks."""
    shared, walks = [], []
    if window.at_rest:
        # A shut-in line cools, and its pressures sink together along a gentle curve.
        elapsed = 2 * (readings.time - readings.time.mean()) / np.ptp(readings.time)
        shared += [
            window.largest_wave * elapsed**power * share * window.probes.is_head[readings.sensor]
            for power, share in _COOLING
        ]
    elif window.drifts:
        time, patterns, by_trace = window.drifts
        knot = np.interp(readings.time, time, np.arange(len(time)))
        low = np.minimum(knot.astype(int), len(time) - 2)
        before, after = patterns[:, low, readings.sensor], patterns[:, low + 1, readings.sensor]
        shared += [row for row in before + (knot - low) * (after - before) if row.any()]
        walks = [row[readings.sensor] for row in by_trace if row.any()]
    return shared + walks, len(walks)
