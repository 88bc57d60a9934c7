"""Friction, zeros and gains, from the steady levels of many calm stretches.

The levels are linear in all three, once the flows and the stations' heads are left free. A Kalman filter
takes the stretches in order, so that what it ends with is the line as it last was.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.events import LASTING_FAULTS, OPERATIONS, Event
from pfleak.hydraulics.slack import is_slack
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.identification.frozen_liquid import FrozenLiquid
from pfleak.identification.steady_fit import (
    FRICTION_SHARE,
    OFFSET_SHARE,
    fit_steady,
    liquid_errors,
    part_means,
)
from pfleak.learning.spans import by_span_and_product, hydraulic_sensors, span_covariance, span_edges
from pfleak.pipeline.calibration import CORRELATED, DRIFT, FOULING
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import SoundRecord, between, sensor_noise
from pfleak.records.dates import DAY
from pfleak.signals.traces import Period, Probes
from pfleak.tracking.model import GAUGE_GAIN, METER_GAIN

_CALMS, _LONGEST = 12, 1800.0  # in one part of an archive; and seconds of each
_MISFITS = np.geomspace(3e-4, 3e-2, 7)  # shares of the loss of head, among which the data choose
_OUTLIER = 3.0  # standard deviations
# Line pipe's bore is rolled to about half a percent, and friction goes as its fifth power. Wax, scale and
# repairs add to that, and a new loop has less.
_UNEVENNESS, _UNEVENNESS_FACTOR = 0.025, 1.7


class Calm(NamedTuple):
    """One stretch. Arrays have a row for each of its `columns`, in metres of head or m³/s.

    Attributes:
        misfits: Its levels less those of the line as its file has it.
        readings: What a gain multiplies.
        losses: By span and product, the nominal loss of head up to each sensor.
        responses: To each flow and head that may be anything.
        errors: What noise, a change within the stretch and doubt about the liquid may do to each level.
    """

    time: float
    columns: Sequence[str]
    misfits: Floats
    readings: Floats
    losses: Floats
    responses: Floats
    noise: Floats
    errors: Floats


class LevelBelief(NamedTuple):
    """The mean and covariance of every sensor's zero, then its gain less 1, then each friction less 1."""

    mean: Floats
    covariance: Floats
    misfit: float


def calms_in(sound: SoundRecord, free: Sequence[Period], scales: TimeScales) -> Iterator[Calm]:
    """Some stretches, spread over the periods that are `free` of leaks, and between operations."""
    moves = [event.onset for event in sound.events if event.kind in OPERATIONS]
    quiet = [
        (start + scales.calming * (start > first), stop - scales.transit * (stop < last))
        for first, last in free
        for start, stop in pairwise([first, *(move for move in moves if first < move < last), last])
    ]
    # On a line that never rests, the errors allow for its moves.
    quiet = [(first, last) for first, last in quiet if last - first > 2 * scales.settling] or list(free)
    spacing = max(sum(last - first for first, last in quiet) / _CALMS, scales.settling)
    taken = -math.inf
    for first, last in quiet:
        length = min(spacing, _LONGEST, last - first)
        for start in np.arange(max(first, taken + spacing), last - length * (1 - 1e-9), spacing).tolist():
            taken = start
            if calm := _calm(sound, start, start + length):
                yield calm


def _calm(sound: SoundRecord, first: float, last: float) -> Calm | None:
    if len(traces := between(sound.traces, first, last)) < 2:
        return None
    frozen, probes = FrozenLiquid(sound.fill, traces, (first + last) / 2), Probes(traces)
    chain, line, is_head = frozen.chain, sound.pipeline, probes.is_head
    parts = np.array([part_means(trace, first, last) for trace in frozen.traces])
    levels, noise = parts.mean(axis=1), np.array([sensor_noise(trace) for trace in traces])
    fit = fit_steady(chain, probes, levels, noise)
    steady, places = fit.steady, probes.positions
    if steady.heads is not None and is_slack(line, chain.joints[1:], steady.head(chain.joints[1:])).any():
        return None
    # While the line packs or speeds up, its levels are not those of a steady state.
    moves, ends = np.ptp(parts, axis=1), np.array(line.length)
    surge = moves[~is_head].max(initial=0)
    packing = moves[is_head].max(initial=0) * chain.integral(chain.storage, ends) / (last - first)
    unsteady = surge * chain.integral(chain.inertia, ends) / (last - first)
    unsteady += (packing + surge**2 / (abs(steady.throughput) + surge + 1e-12)) * steady.resistance(ends) / 4
    errors = np.hypot(noise / np.sqrt([len(t.time) for t in traces]), np.where(is_head, unsteady, packing))
    if chain.alternative and is_head.sum() > 1:
        errors[is_head] = np.hypot(errors[is_head], liquid_errors(steady, chain.alternative, places[is_head]))
    losses = by_span_and_product(chain, chain.friction(steady.segment_flows), places) * is_head[:, None]
    # A meter that has cut off says that its flow is small, and nothing of itself.
    errors = np.where(is_head | np.array([t.values.all() for t in traces]), errors, fit.tolerances * 3)
    errors = np.maximum(errors, DRIFT * fit.tolerances)
    return Calm(
        (first + last) / 2,
        probes.columns,
        fit.misfits - (steady.friction - 1) * losses.sum(axis=1),
        levels - line.elevation(places) * is_head,
        losses,
        steady.responses(probes),
        noise,
        errors,
    )


def learn_levels(pipeline: Pipeline, calms: Sequence[Calm], events: Sequence[Event]) -> LevelBelief:
    """A filter runs for each of the misfits, side by side, and the likeliest counts."""
    sensors = hydraulic_sensors(pipeline)
    columns, count = [sensor.column for sensor in sensors], len(sensors)
    is_meter = np.array([sensor.measures == "flow" for sensor in sensors])
    start, walks = _prior(pipeline, calms)
    misfits, cost, time = _MISFITS[:, None, None], np.zeros(len(_MISFITS)), calms[0].time
    mean, covariance = np.zeros((len(misfits), len(start), 1)), np.tile(start, misfits.shape)
    # Whoever has worked on an instrument may have left it with another zero or factor.
    repairs = [
        (e.end or e.onset, e.sensor) for e in events if e.fault in LASTING_FAULTS and e.sensor in columns
    ]
    for calm in calms:
        covariance += walks * (calm.time - time) / DAY
        for number in {columns.index(str(sensor)) for at, sensor in repairs if time < at <= calm.time}:
            state = number + count * is_meter[number]
            covariance[:, state, state] += start[state, state]
        time, own = calm.time, np.eye(count)[[columns.index(column) for column in calm.columns]]
        rows = np.hstack([own, own * calm.readings[:, None], -calm.losses])
        spans = calm.losses.reshape(len(own), len(span_edges(pipeline)) - 1, -1).sum(axis=2)
        modelled = np.diag((calm.readings * (own @ is_meter) / 2) ** 2) + spans @ spans.T
        seen = _unexplained_by(calm.responses, calm.errors)
        rows, noise = seen @ rows, seen @ (np.diag(calm.errors**2) + misfits**2 * modelled) @ seen.T
        shared = rows @ covariance
        innovations, spread = seen @ calm.misfits[:, None] - rows @ mean, shared @ rows.T + noise
        # A stretch with a small leak or an unseen fault in it counts the less, the worse it fits.
        square = innovations.mT @ np.linalg.solve(spread, innovations)
        excess = np.maximum(square / (len(rows) + _OUTLIER**2), 1.0)
        cost += (square / excess + 2 * np.log(excess)).ravel() + np.linalg.slogdet(spread * excess)[1]
        gains = np.linalg.solve(spread * excess**2, shared).mT
        mean, covariance = mean + gains @ innovations, covariance - gains @ shared
        covariance = (covariance + covariance.mT) / 2
    best = cost.argmin()
    return LevelBelief(mean[best, :, 0], covariance[best], float(_MISFITS[best]))


def _unexplained_by(responses: Floats, scales: Floats) -> Floats:
    """Rows that span the combinations of levels which none of the `responses` moves."""
    free = responses / scales[:, None]
    axes, sizes, _ = np.linalg.svd(free / (np.linalg.norm(free, axis=0) + 1e-300))
    return axes[:, np.count_nonzero(sizes > 1e-9) :].T / scales


def _prior(pipeline: Pipeline, calms: Sequence[Calm]) -> tuple[Floats, Floats]:
    """The states' covariance at the start, and what it gains in a day."""
    from scipy.linalg import block_diag

    sensors = hydraulic_sensors(pipeline)
    ranges, noises = np.zeros((2, len(sensors)))
    for number, sensor in enumerate(sensors):
        own = [(c, c.columns.index(sensor.column)) for c in calms if sensor.column in c.columns]
        ranges[number] = max((abs(calm.readings[row]) for calm, row in own), default=0.0)
        noises[number] = np.median([calm.noise[row] for calm, row in own] or [0.0])
    is_meter = np.array([sensor.measures == "flow" for sensor in sensors])
    ranges = np.where(is_meter, ranges[is_meter].max(initial=0), ranges[~is_meter].max(initial=0))
    usual = np.where(is_meter, METER_GAIN, GAUGE_GAIN)
    stated = np.array([sensor.gain_uncertainty for sensor in sensors], float)
    gains = np.diag(np.where(np.isnan(stated), usual, stated) ** 2)
    # Only the meters' differences show, so their mean is the measure of them all.
    mean = np.array([s.measures == "flow" and not s.branch for s in sensors]) * 1.0
    along = gains @ mean
    gains -= np.outer(along, along) / (mean @ along + (mean.sum() * GAUGE_GAIN) ** 2 + 1e-300)
    zeros = np.hypot(np.where(is_meter, DRIFT, OFFSET_SHARE) * 2 * ranges, 3 * noises)
    frictions = span_covariance(pipeline, FRICTION_SHARE, FRICTION_SHARE, FRICTION_SHARE / 2)
    walks = np.diag(np.r_[(noises / 2) ** 2 * ~is_meter, DRIFT**2 * is_meter])
    fouling = span_covariance(pipeline, FOULING / 2, FOULING / 4, FOULING / 4)
    return block_diag(np.diag(zeros**2), gains, frictions), block_diag(walks, fouling)


def unevenness_of(pipeline: Pipeline, frictions: Floats, covariance: Floats) -> float:
    """The share by which friction varies along the line, from how the spans' `frictions` scatter.

    Over a span S, the mean of a spread σ that stays correlated for a length ℓ varies by σ·√(2ℓ/S).
    """
    lengths, steps = np.diff(span_edges(pipeline)) / pipeline.length, np.linspace(-4, 4, 33)
    means = np.kron(np.eye(len(lengths)), np.ones(len(frictions) // len(lengths)))
    differences = np.diff(np.eye(len(lengths)), axis=0)
    contrasts = differences @ means / means[0].sum() / frictions.mean()
    scatter, spreads = contrasts @ frictions, _UNEVENNESS * _UNEVENNESS_FACTOR**steps
    shape = differences * np.minimum(2 * CORRELATED / lengths, 1) @ differences.T
    totals = contrasts @ covariance @ contrasts.T + spreads[:, None, None] ** 2 * shape
    costs = steps**2 + np.linalg.slogdet(totals)[1] + np.linalg.solve(totals, scatter) @ scatter
    return math.sqrt(np.average(spreads**2, weights=np.exp((costs.min() - costs) / 2)))
