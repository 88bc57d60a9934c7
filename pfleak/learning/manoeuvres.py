"""Wave speeds, delays, damping and the elements' laws, from the waves of the line's own operations.

Each manoeuvre is fitted as `pf` fits a leak, without the leak. What it alone says is then kept as a
normal likelihood, so that any number of them add up.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.events import OPERATIONS
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.identification.steady_fit import FRICTION_SHARE
from pfleak.identification.zones import Zones
from pfleak.learning.spans import (
    SPEED_ERRORS,
    by_span_and_product,
    delay_covariance,
    hydraulic_sensors,
    liquid_count,
    span_covariance,
    span_edges,
)
from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.methods.likelihood.line_filter import LineFilter
from pfleak.methods.likelihood.prior import make_prior
from pfleak.methods.likelihood.resolution import FIT_STEPS, fewest_steps, resolutions
from pfleak.methods.likelihood.variances import first_guess
from pfleak.methods.pf.delays import Delays, tried_delays
from pfleak.methods.pf.explanations import with_delays
from pfleak.methods.pf.stages import SEARCH_TOLERANCE, fitted
from pfleak.pipeline.calibration import Learnt
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import UPSET, Window, window_of
from pfleak.signals.traces import Period

_SAMPLES = 30  # before a manoeuvre, and twice as many after it, beyond the line's own settling
_LEAST_WAVE = 20.0  # in the best sensor's noise
_READINGS_PER_TRANSIT = 20  # pumps and valves move too slowly for more to add much
_ROUNDS = 4
_LEAST_SPEED_ERROR, _LEAST_LAW_ERROR = 0.005, 0.1  # temperature moves the one, and the duty point the other


class Manoeuvre(NamedTuple):
    """What one says. Its log-likelihood is score·x − x·information·x/2.

    The unknowns x are each span's and product's wave speed less 1, and then each sensor's delay less
    that of the `vague_calibration`.

    Attributes:
        answers: By element, its coefficient, the error of that, and the spread of its prior.
        misfit: What the fit left beyond noise, as a share of the waves.
    """

    information: Floats
    score: Floats
    answers: Mapping[str, Sequence[float]]
    misfit: float
    period: float


class Waves(NamedTuple):
    """What they say together: those unknowns with their covariance, and the rest."""

    mean: Floats
    covariance: Floats
    answers: dict[str, Learnt]
    misfit: float


class _BySpan(Window):
    """A window in which each span has a wave speed and a friction of its own."""

    @cached_property
    def zones(self) -> Zones:
        each = np.ones(len(edges := span_edges(self.pipeline)) - 1)
        return Zones(edges[1:-1], each, FRICTION_SHARE / 2 * each, SPEED_ERRORS[1] * each)


def manoeuvres_in(
    sound: SoundRecord, free: Sequence[Period], scales: TimeScales, most: int
) -> Iterator[Manoeuvre]:
    """The `most` largest, in the periods that are `free` of leaks. The line has the `vague_calibration`."""
    period, taken = min(trace.resolution for trace in sound.traces), list[float]()
    before, after = scales.settling + _SAMPLES * period, 2 * (scales.settling + _SAMPLES * period)
    gauges = [f"change in {trace.column}" for trace in sound.traces if trace.kind == "head"]
    moves = [event for event in sound.events if event.kind in OPERATIONS and event.state == "flowing"]
    for move in sorted(
        moves, key=lambda e: -sum(np.nan_to_num(e.evidence.get(name, 0.0)) ** 2 for name in gauges)
    ):
        room = [(a, b) for a, b in free if a + before / 2 < move.onset < b - after / 2]
        if len(taken) == most or not room or any(abs(move.onset - other) < before + after for other in taken):
            continue
        first, last = np.clip([move.onset - before, move.onset + after], *room[0]).tolist()
        plain = window_of(sound, first, last, calm_until=move.onset)
        window = _BySpan(plain.traces, plain.noise, plain.steady_fit, plain.liquid)
        if _is_telling(window):
            taken.append(move.onset)
            if found := _manoeuvre(window.with_noise_floor()):
                yield found


def _is_telling(window: Window) -> bool:
    """Whether its waves are plain, and the line stayed near one duty point."""
    swing = max((np.ptp(trace.values) for trace in window.traces if trace.kind == "flow"), default=0.0)
    return bool(
        np.ptp(window.span)
        and swing < UPSET * abs(window.steady.throughput)
        and window.largest_wave > _LEAST_WAVE * window.least_noise
    )


@np.errstate(over="ignore", invalid="ignore")
def _manoeuvre(window: Window) -> Manoeuvre | None:
    block = round(window.scales.transit / _READINGS_PER_TRANSIT / window.period)
    period, steps = max(resolutions(window)[-1], block * window.period), fewest_steps(window, FIT_STEPS)
    filter_for = partial(LineFilter, period=period, fewest_steps=steps, speed=1.0, leaks=0)
    if (line := filter_for(window)).model.reaches.slowdown > 1:
        return None
    try:
        prior = make_prior(line, [])
        rough = fitted(line, prior, first_guess(line, []), [prior.mean], SEARCH_TOLERANCE)
        if (tried := tried_delays(rough)) is None:
            return None
        estimate = with_delays(rough, tried[0], [], filter_for).estimate
        information, score = _likelihood(estimate)
    except np.linalg.LinAlgError:
        return None
    line, _, prior, _, fit = estimate
    if fit.diverged or not np.isfinite(information).all():
        return None
    columns = line.model.columns["coefficients"].astype(int).tolist()
    answers = {
        element.name: (float(fit.parameters[column]), fit.error(prior, column), float(prior.spread[column]))
        for element, column in zip(line.model.elements, columns, strict=True)
        if prior.spread[column]
    }
    return Manoeuvre(information, score, answers, _misfit(estimate), window.period)


def _likelihood(estimate: Estimate) -> tuple[Floats, Floats]:
    """The posterior of the shared unknowns, with their prior taken out again."""
    from scipy.linalg import block_diag

    line, prior, delays = estimate.line, estimate.prior, Delays.of(estimate)
    window, pipeline, columns = line.window, line.window.pipeline, line.model.columns
    spans, spread = len(line.zones.friction), delays.timing.allowance.spread
    speeds = np.zeros((spans, len(prior.mean)))
    speeds[:, int(columns["speed"])] = 1
    speeds[np.arange(spans), columns["zone_speed"].astype(int)] = 1
    pick = block_diag(speeds[:, prior.free], np.eye(len(spread), 2 * len(spread)) * spread[:, None])
    before = np.append(prior.spread[prior.free], np.ones(2 * len(spread))) ** 2
    precision = np.linalg.inv(pick @ delays.joint[1] @ pick.T)
    information = precision - np.linalg.inv(pick * before @ pick.T)
    found = speeds @ (delays.parameters - prior.mean), delays.seconds - delays.timing.allowance.delay

    chain, every = window.steady.chain, [sensor.column for sensor in hydraulic_sensors(pipeline)]
    lengths = by_span_and_product(chain, np.ones(len(chain.lengths)), np.array([pipeline.length]))
    shares = np.kron(np.eye(spans), np.ones(liquid_count(pipeline))) * lengths
    own = np.eye(len(every))[[every.index(column) for column in window.probes.columns]]
    rows = block_diag(shares / shares.sum(axis=1, keepdims=True), own)
    return rows.T @ information @ rows, rows.T @ precision @ np.concatenate(found)


def _misfit(estimate: Estimate) -> float:
    """The variance that the fit had to add to the readings', over that of their changes."""
    line, variances = estimate.line, estimate.variances
    window, readings = line.window, line.readings
    usual = replace(variances, inflation=1 + 0 * variances.inflation, excess=0.0).noise(line)
    moves = (readings.value - window.steady_fit.levels[readings.sensor]) ** 2
    return float(np.sqrt(np.sum(variances.noise(line) / usual - 1) / np.sum(moves / usual)))


def learn_waves(pipeline: Pipeline, manoeuvres: Sequence[Manoeuvre]) -> Waves:
    """Each counts the less, the further it is from the rest. Their scatter sets the errors."""
    from scipy.linalg import block_diag

    speeds = span_covariance(pipeline, *SPEED_ERRORS)
    prior = block_diag(speeds, delay_covariance(pipeline)[0])
    if not manoeuvres:
        return Waves(np.zeros(len(prior)), prior, {}, 0.0)
    informations, scores = (np.array([each[part] for each in manoeuvres]) for part in (0, 1))
    # What a manoeuvre alone would make of the unknowns, and so how far the rest may differ from that.
    alone = np.linalg.inv(informations + np.linalg.inv(prior))
    freedom, weights = np.einsum("kij,kji->k", alone, informations), np.ones(len(scores))
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(np.tensordot(weights, informations, 1) + np.linalg.inv(prior))
        mean = covariance @ (weights @ scores)
        pulls = scores - informations @ mean
        squares = np.einsum("ki,kij,kj->k", pulls, alone, pulls)
        weights = np.minimum((freedom + 1) / (squares + 1), 1)
    scatter = (weights[:, None] * pulls) @ covariance
    covariance += scatter.T @ scatter  # A second time, for what the model gets wrong in all alike.
    covariance[: len(speeds), : len(speeds)] += _LEAST_SPEED_ERROR**2
    return Waves(mean, covariance, _answers(manoeuvres), float(np.median([m.misfit for m in manoeuvres])))


def _answers(manoeuvres: Sequence[Manoeuvre]) -> dict[str, Learnt]:
    """An element shows its law only while another moves, so most fits say little of it."""
    answers = {}
    for name in dict.fromkeys(name for each in manoeuvres for name in each.answers):
        values, errors, spreads = np.array([m.answers[name] for m in manoeuvres if name in m.answers]).T
        weights = np.maximum(1 / (errors**2 + _LEAST_LAW_ERROR**2) - 1 / spreads**2, 1e-9)
        mean = np.average(values, weights=weights)
        error = np.sqrt(np.average((values - mean) ** 2, weights=weights) + 1 / weights.sum())
        answers[name] = Learnt(float(mean), float(min(np.hypot(error, _LEAST_LAW_ERROR), spreads[0])))
    return answers
