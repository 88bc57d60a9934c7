"""The default method's course for one stretch: search at a coarse resolution, then refine down to the samples."""

import math
import os
from dataclasses import dataclass, replace

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.grid import ENOUGH_REACHES, MOST_STEPS_PER_SAMPLE
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.posterior import Posterior, position_posterior
from pfleak.methods.bank.prior import Prior, make_prior
from pfleak.methods.bank.refine import Fit, refine
from pfleak.methods.bank.search import BankSettings, Search, search
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.methods.bank.uncertainty import Uncertainty, first_guess, learnt, with_free_openings
from pfleak.signals.gaps import fill_gaps

_SEARCH_READINGS_PER_TRANSIT = 12
_RESOLUTION_RATIO = 3.5
_WORK = 1.1e9  # multiply-adds for one pass of the covariance at the finest resolution
_SEARCH_MISFIT = 0.03  # of the leak's wave: what a node's distance from the leak costs anyway
_MOST_STARTS = 3
_SEARCH_STEPS, _FIT_STEPS, _STEPS_PER_FRONT = 4, 8, 6
_NOISES_PER_STEP = 4  # the clearer the wave, the finer the grid that its accuracy needs
_ITERATIONS, _LAST_ROUNDS = 10, 4
# Changes in −2·log-likelihood too small to go on for.
_SEARCH_TOLERANCE, _TOLERANCE = 1.0, 0.3
_SETTLED = 0.1  # in standard errors
_READINGS_PER_FRONT = 3
DEBUG = os.environ.get("DBG")


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fit of one stretch at its finest resolution. `searches` and `posteriors` are by leak."""

    model: Model
    gains: Gains
    prior: Prior
    uncertainty: Uncertainty
    fit: Fit
    searches: list[Search]
    posteriors: list[Posterior]


def estimate(stretch: Stretch, alarms: list[Alarm], candidates: Floats, settings: BankSettings) -> Estimate:
    """Locate a leak for each alarm, in the order given, and fit them together."""
    periods = _periods(stretch)
    hypothesis, searches = np.zeros(0), []
    for count, alarm in enumerate(alarms, 1):
        model = Model(stretch, periods[0], _fewest_steps(stretch, _SEARCH_STEPS), 1.0, count)
        prior = make_prior(model, alarms[:count])
        moving = _tolerant(first_guess(model, *_even_signals(model)), model, alarm)
        known = np.append(hypothesis, prior.mean[len(hypothesis) :])
        searches.append(search(model, moving.gains(model, known), prior, known, alarm, candidates, settings))
        stage = _stage(model, prior, moving, _starts(searches[-1]), _SEARCH_TOLERANCE)
        hypothesis = stage.fit.hypothesis
    stage = _simplest_ends(model, prior, stage)

    for period in periods:
        hypothesis = stage.fit.hypothesis
        # Finer readings add nothing once they draw the whole front.
        last = period == periods[-1] or _shortest_opening(hypothesis) > _READINGS_PER_FRONT * period
        steps = _finest_steps(stretch, period, hypothesis) if last else _fewest_steps(stretch, _FIT_STEPS)
        model = Model(stretch, period, steps, hypothesis[wg.SPEED], len(alarms))
        prior = make_prior(model, alarms)
        uncertainty = with_free_openings(
            replace(stage.uncertainty, excess=0.0), model, prior.clip(hypothesis)
        )
        stage = _settled(model, prior, uncertainty, hypothesis, _LAST_ROUNDS if last else 2)
        if last:
            break
    posteriors = [
        position_posterior(model, stage.gains, prior, stage.fit, column) for column in _places(model)
    ]
    return Estimate(model, stage.gains, prior, stage.uncertainty, stage.fit, searches, posteriors)


class _Stage(NamedTuple):
    """A fit under one set of variances."""

    uncertainty: Uncertainty
    gains: Gains
    fit: Fit

    @property
    def cost(self) -> float:
        return self.fit.cost + self.gains.complexity


def _stage(
    model: Model, prior: Prior, uncertainty: Uncertainty, starts: list[Floats], tolerance: float
) -> _Stage:
    gains = uncertainty.gains(model, prior.clip(starts[0]))
    fits = [
        refine(model, gains, prior, start, iterations=_ITERATIONS, tolerance=tolerance) for start in starts
    ]
    stage = _Stage(uncertainty, gains, min(fits, key=lambda fit: fit.cost))
    if DEBUG:
        fit=stage.fit; print(round(model.period,4), round(model.grid.step,4),model.size, len(fit.innovations), [round(f.cost) for f in fits], round(stage.cost), fit.hypothesis[prior.free], np.sqrt(uncertainty.movement[-1]), uncertainty.inflation.max().round(1), np.count_nonzero(uncertainty.excess), np.sqrt(np.diag(fit.covariance))[np.searchsorted(prior.free, 14)].round(3))  # fmt: skip
    return stage


def _simplest_ends(model: Model, prior: Prior, moving: _Stage) -> _Stage:
    """Ends that may move can hide a wrong position, so still ends are preferred if they explain as much."""
    at_rest = replace(moving.uncertainty, movement=0 * moving.uncertainty.movement)
    still = _stage(model, prior, at_rest, [moving.fit.hypothesis], _SEARCH_TOLERANCE)
    return still if still.cost < moving.cost else moving._replace(uncertainty=_relearnt(model, moving))


def _settled(model: Model, prior: Prior, uncertainty: Uncertainty, start: Floats, rounds: int) -> _Stage:
    """Alternate between fitting and learning the variances, until the positions and their errors hold still."""

    def answer(fit: Fit) -> Floats:
        return np.array([(fit.hypothesis[column], fit.error(prior, column)) for column in _places(model)])

    stage = _stage(model, prior, uncertainty, [start], _TOLERANCE)
    for _ in range(rounds - 1):
        before = answer(stage.fit)
        stage = _stage(model, prior, _relearnt(model, stage), [stage.fit.hypothesis], _TOLERANCE)
        if np.all(np.abs(answer(stage.fit) - before) < _SETTLED * before[:, 1:]):
            break
    return stage


def _relearnt(model: Model, stage: _Stage) -> Uncertainty:
    return learnt(stage.uncertainty, model, stage.gains, stage.fit.innovations)


def _places(model: Model) -> range:
    return range(wg.LINE_COLUMNS + wg.PLACE, wg.LINE_COLUMNS + model.leaks * wg.LEAK_COLUMNS, wg.LEAK_COLUMNS)


def _shortest_opening(hypothesis: Floats) -> float:
    return float(np.exp(hypothesis[wg.LINE_COLUMNS + wg.OPENING :: wg.LEAK_COLUMNS]).min())


def _finest_steps(stretch: Stretch, period: float, hypothesis: Floats) -> float:
    """Steps for a wave to cross in the last fit: enough to draw a sharp front, as far as the work allows."""
    opening = _shortest_opening(hypothesis)
    steps = _fewest_steps(stretch, _FIT_STEPS)
    wave = hypothesis[wg.LINE_COLUMNS + wg.FLOW] * stretch.calibration.pipeline.impedances.mean()
    clarity = wave / np.min(stretch.noise * stretch.wave_scale)
    wanted = max(
        _STEPS_PER_FRONT * stretch.transit / max(opening, period / 2),
        min(clarity / _NOISES_PER_STEP, 2 * ENOUGH_REACHES),
    )
    while steps < wanted and not stretch.unseen and _work(stretch, period, 1.3 * steps) < _WORK / 2:
        steps *= 1.3
    return steps


def _work(stretch: Stretch, period: float, fewest_steps: float) -> float:
    per_reading = min(math.ceil(fewest_steps * period / stretch.transit), MOST_STEPS_PER_SAMPLE)
    steps = max(per_reading * stretch.transit / period, fewest_steps)
    reaches = min(steps / 2, ENOUGH_REACHES)
    size = 2 * steps + 6 * reaches + 30
    return np.ptp(stretch.times) / period * size * (len(stretch.traces) * size + 40 * reaches * per_reading)


def _fewest_steps(stretch: Stretch, least: int) -> float:
    """Steps for a wave to cross: more where friction, which is lumped at junctions, is strong."""
    return float(np.clip(least * stretch.damping / 2, least, 4 * least))


def _periods(stretch: Stretch) -> list[float]:
    """Resolutions in seconds, coarse to fine; the finest is the sampling period if the work allows."""
    finest = 1
    while _work(stretch, finest * stretch.period, _fewest_steps(stretch, _FIT_STEPS)) > _WORK:
        finest = max(finest + 1, int(1.2 * finest))
    coarsest = max(round(stretch.transit / _SEARCH_READINGS_PER_TRANSIT / stretch.period), finest)
    levels = math.ceil(math.log(coarsest / finest, _RESOLUTION_RATIO))
    return [stretch.period * round(block) for block in np.geomspace(coarsest, finest, levels + 1)]


def _even_signals(model: Model) -> tuple[Floats, Floats]:
    """Every sensor at even times, with missing samples rebuilt by compressed sensing."""
    readings = model.readings
    times = np.arange(readings.time[0], readings.time[-1] + model.period / 2, model.period)
    signals = [
        fill_gaps(replace(trace, time=readings.time[own], values=readings.value[own]), times)
        for trace, own in zip(model.stretch.traces, readings.by_sensor(), strict=True)
    ]
    return np.column_stack(signals), times


def _tolerant(uncertainty: Uncertainty, model: Model, alarm: Alarm) -> Uncertainty:
    """With room for the misfit of a few particles on a coarse grid."""
    stretch = model.stretch
    wave = alarm.flow * stretch.calibration.pipeline.impedances.mean()
    return replace(
        uncertainty, excess=((_SEARCH_MISFIT * wave / stretch.wave_scale) ** 2)[model.readings.sensor]
    )


def _starts(found: Search) -> list[Floats]:
    """The best survivor of each group of neighbours."""
    nodes = found.elimination.survivors
    apart = [rank for rank, node in enumerate(nodes) if not np.any(np.abs(nodes[:rank] - node) <= 2)]
    return list(found.hypotheses[apart[:_MOST_STARTS]])
