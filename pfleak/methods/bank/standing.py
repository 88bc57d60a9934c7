"""A leak that is open from the first sample: whether there is one, and a stretch to locate it on."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.calibration import (
    FRICTION_SHARE,
    Calibration,
    calibrate,
    loss_from_inlet,
    steady_levels,
)
from pfleak.methods.bank.selection import between, with_noise_floor
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.records.traces import Trace

_CLEAR = 4.5  # standard errors
_SUPPORT = 3.0  # how much better, in χ², the pressures must fit with the meters' leak than without
_METER_DISAGREEMENT = 0.08  # sound meters have been seen to differ by up to 6%
_DRIFT_SHARE = 0.2  # of a sensor's tolerance: how far its offset may move from one record to another
_MOST_SAMPLES = 2000


def standing_flow(record: Stretch, baseline: Stretch | None) -> float | None:
    """The flow of a leak that shows from the record's start to its end, which line pack would not."""
    flow = _steady_loss(record, baseline)
    if flow is None:
        return None
    first, last = record.times
    levels = steady_levels(record.traces, last - (last - first) / 3, last)
    ending = replace(
        record, calibration=calibrate(record.calibration.pipeline, record.traces, levels, record.noise)
    )
    return flow if _steady_loss(ending, baseline, leniency=0.6) else None


def _steady_loss(record: Stretch, baseline: Stretch | None, leniency: float = 1.0) -> float | None:
    """Test the steady levels for a leak, against a leak-free record or else the nominal line."""
    calibration = record.calibration
    misfits, errors = calibration.misfits, calibration.tolerances
    if baseline is not None:
        misfits = misfits - baseline.calibration.misfits
        # Meters that disagreed may differ in gain, which shows when the flow is another.
        moved = abs(calibration.flow - baseline.calibration.flow) / max(abs(baseline.calibration.flow), 1e-12)
        regauged = min(moved, 1.0) * baseline.calibration.misfits
        scatter = _level_variance(record) + _level_variance(baseline)
        errors = np.sqrt((_DRIFT_SHARE * errors) ** 2 + scatter + regauged**2)
    else:
        metered = calibration.levels[record.is_flow]
        imbalance = float(metered[0] - metered[-1]) if len(metered) else 0.0
        if imbalance <= 0.5 * leniency * _CLEAR * errors[record.is_flow].sum():
            return None

    patterns, misfits = _leak_patterns(record, misfits, errors)
    sizes = np.linalg.norm(patterns, axis=1) + 1e-300
    scores = patterns @ misfits / sizes
    if scores.max() < leniency * _CLEAR:
        return None
    if baseline is not None:
        return float(scores.max() / sizes[scores.argmax()])
    # Without a baseline a wrong meter looks the same, unless the grade line bends to match.
    heads = ~record.is_flow
    support = (
        np.sum(misfits[heads] ** 2) - np.sum((misfits - imbalance * patterns)[:, heads] ** 2, axis=1).min()
    )
    plain = imbalance > leniency * _METER_DISAGREEMENT * np.abs(metered).max()
    return imbalance if plain or support > leniency**2 * _SUPPORT else None


def standing_stretch(record: Stretch, baseline: Stretch | None, flow: float) -> tuple[Stretch, Alarm]:
    """The record after a gap in which the leak opens: before it lies the baseline, or the nominal line."""
    start = record.times[0]
    unseen = start - max(2 * record.settling, 8 * record.period), start
    traces = between(record.traces, start, start + max(_MOST_SAMPLES * record.period, 4 * record.settling))
    if len(traces) < len(record.traces):
        traces = list(record.traces)
    if baseline is None:
        stretch = replace(record, traces=traces, calibration=_nominal(record), unseen=unseen, nominal=True)
    else:
        stretch = replace(baseline, traces=_joined(baseline, traces, unseen[0]), unseen=unseen)
        stretch = replace(stretch, noise=np.maximum(record.noise, baseline.noise))
    return with_noise_floor(stretch), Alarm(0.9 * unseen[0] + 0.1 * start, None, flow)


def _nominal(record: Stretch) -> Calibration:
    calibration = record.calibration
    losses = loss_from_inlet(calibration.pipeline, calibration.flow, record.positions)
    levels = np.where(record.is_flow, calibration.flow, (calibration.inlet_head or 0.0) - losses)
    tolerances, heads = calibration.tolerances.copy(), ~record.is_flow
    # Many pressures show by their scatter about a bent grade line how good they really are.
    freedom = heads.sum() - 4
    if freedom > 2:
        patterns, misfits = _leak_patterns(record, calibration.misfits, tolerances)
        scatter = misfits @ misfits - np.max(
            (patterns @ misfits) ** 2 / (np.sum(patterns**2, axis=1) + 1e-300)
        )
        tolerances[heads] *= math.sqrt((scatter + 0.5) / (freedom - 2))
    return replace(
        calibration,
        levels=levels,
        tolerances=tolerances,
        friction=1.0,
        friction_error=FRICTION_SHARE,
        misfits=0 * levels,
    )


def _joined(baseline: Stretch, traces: Sequence[Trace], end: float) -> list[Trace]:
    length = min(np.ptp(baseline.times), max(_MOST_SAMPLES * baseline.period, 4 * baseline.settling))
    shift = end - baseline.times[0] - length
    joined = []
    for before, after in zip(baseline.traces, traces, strict=True):
        kept = before.time + shift <= end + 1e-9 * length
        time, values = (
            np.append(before.time[kept] + shift, after.time),
            np.append(before.values[kept], after.values),
        )
        joined.append(replace(after, time=time, values=values))
    return joined


def _level_variance(stretch: Stretch) -> Floats:
    """Of each steady level, from how the medians of eight parts of the trace differ."""
    variances = []
    for trace in stretch.traces:
        parts = [np.median(part) for part in np.array_split(trace.values, min(8, len(trace.values)))]
        variances.append(np.median(np.diff(parts) ** 2) / 2)
    counts = np.array([len(trace.time) for trace in stretch.traces])
    return np.array(variances) + math.pi / 2 * stretch.noise**2 / counts


def _leak_patterns(stretch: Stretch, misfits: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """What a unit leak at each of many places does to the levels, and the misfits.

    Both are in standard errors, and without what another head, flow or friction could explain.
    """
    calibration, is_flow = stretch.calibration, stretch.is_flow
    places = np.linspace(*stretch.span, 41)[1:-1]
    at_sensors, at_places = calibration.resistance(stretch.positions), calibration.resistance(places)
    downstream = stretch.positions > places[:, None]
    patterns = np.where(downstream, np.where(is_flow, -1.0, at_sensors - at_places[:, None]), 0.0)
    free: Floats = np.column_stack([1.0 * is_flow, ~is_flow, ~is_flow * at_sensors]) / errors[:, None]
    free /= np.linalg.norm(free, axis=0) + 1e-300
    rest = np.eye(len(errors)) - free @ np.linalg.pinv(free)
    patterns = patterns / errors
    seen = patterns @ rest
    seen[np.linalg.norm(seen, axis=1) < 1e-6 * np.linalg.norm(patterns, axis=1)] = 0
    return seen, rest @ (misfits / errors)
