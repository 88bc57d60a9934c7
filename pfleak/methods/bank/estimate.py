"""The default method's course for one stretch: a coarse search, then refinement down to the samples."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.posterior import Posterior, position_posterior
from pfleak.methods.bank.prior import Prior, make_prior
from pfleak.methods.bank.refine import Fit, refine
from pfleak.methods.bank.resolution import (
    FIT_STEPS,
    SEARCH_STEPS,
    fewest_steps,
    finest_steps,
    resolutions,
    shortest_opening,
)
from pfleak.methods.bank.search import BankSettings, Search, search
from pfleak.methods.bank.selection import between
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.methods.bank.uncertainty import Uncertainty, first_guess, learnt, wander, with_free_openings

_SEARCH_MISFIT = 0.03  # of the leak's wave: what a node's distance from the leak costs anyway
_MOST_STARTS, _ITERATIONS, _LAST_ROUNDS = 3, 10, 4
# Changes in −2·log-likelihood too small to go on for.
_SEARCH_TOLERANCE, _TOLERANCE = 1.0, 0.3
_SETTLED = 0.1  # in standard errors
_SLOWER_OPENINGS = (3, 9, 27, 81, 243)
_READINGS_PER_FRONT = 16


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fit of one stretch at its finest resolution. `searches` and `posteriors` are by leak.

    `first_hypothesis` is where the refinement started.
    """

    model: Model
    gains: Gains
    prior: Prior
    uncertainty: Uncertainty
    fit: Fit
    searches: list[Search]
    first_hypothesis: Floats
    posteriors: list[Posterior]


class _Stage(NamedTuple):
    """A fit under one set of variances."""

    uncertainty: Uncertainty
    gains: Gains
    fit: Fit

    @property
    def cost(self) -> float:
        return self.fit.cost + self.gains.complexity


def estimate(stretch: Stretch, alarms: list[Alarm], candidates: Floats, settings: BankSettings) -> Estimate:
    """Locate a leak for each alarm, in the order given, and fit them together."""
    hypothesis, searches = np.zeros(0), []
    for count, alarm in enumerate(alarms, 1):
        model, prior, moving = _search_model(_before_next(stretch, alarms[count - 1 :]), alarms[:count])
        known = prior.extended(hypothesis, alarms)
        gains = moving.gains(model, known)
        searches.append(search(model, gains, prior, known, alarm, candidates, settings))
        starts = [_with_best_opening(model, gains, prior, start, alarm) for start in _starts(searches[-1])]
        stage = _stage(model, prior, moving, starts, _SEARCH_TOLERANCE)
        hypothesis = stage.fit.hypothesis
    return _refined(stretch, alarms, _simplest_ends(model, prior, stage), searches)


def estimate_pair(single: Estimate, alarm: Alarm) -> Estimate:
    """Two leaks that open together, found by splitting the one of `single` about its position."""
    stretch, alarms = single.model.stretch, [alarm._replace(flow=alarm.flow / 2)] * 2
    model, prior, moving = _search_model(stretch, alarms)
    line, leak = np.split(single.searches[0].hypotheses[0], [wg.LINE_COLUMNS])
    centre, opens, closes = single.first_hypothesis[wg.LINE_COLUMNS :][[wg.PLACE, wg.OPENS, wg.CLOSES]]
    leak[[wg.OPENS, wg.CLOSES]] = opens, closes
    splits = []
    for apart, share in product(np.ptp(stretch.span) * np.linspace(0.08, 0.88, 11), (0.3, 0.5, 0.7)):
        pair = np.array([leak, leak])
        pair[:, wg.PLACE] = centre + apart * np.array([share - 1, share])
        pair[:, wg.FLOW] = alarm.flow * np.array([share, 1 - share])
        splits.append(np.append(line, pair))
    hypotheses = prior.clip(np.array(splits))
    starts = _cheapest(model, moving.gains(model, hypotheses[0]), hypotheses, _MOST_STARTS)
    stage = _stage(model, prior, moving, starts, _SEARCH_TOLERANCE)
    return _refined(stretch, alarms, _simplest_ends(model, prior, stage), single.searches * 2)


def _before_next(stretch: Stretch, alarms: list[Alarm]) -> Stretch:
    """The stretch up to the second alarm, if that leaves enough of the first leak to find it by."""
    if len(alarms) < 2 or alarms[1].onset - alarms[0].onset < 1.5 * stretch.transit + 4 * stretch.period:
        return stretch
    traces = between(stretch.traces, -math.inf, alarms[1].onset)
    return replace(stretch, traces=traces) if len(traces) == len(stretch.traces) else stretch


def _search_model(stretch: Stretch, alarms: list[Alarm]) -> tuple[Model, Prior, Uncertainty]:
    """The coarsest model, with ends that may move, and room for the misfit of a few particles."""
    model = Model(stretch, resolutions(stretch)[0], fewest_steps(stretch, SEARCH_STEPS), 1.0, len(alarms))
    wave = stretch.wave_of(alarms[-1].flow)
    misfit = (_SEARCH_MISFIT * wave / stretch.wave_scale)[model.readings.sensor]
    return model, make_prior(model, alarms), replace(first_guess(model), excess=misfit**2)


def _refined(stretch: Stretch, alarms: list[Alarm], stage: _Stage, searches: list[Search]) -> Estimate:
    periods, first = resolutions(stretch), stage.fit.hypothesis
    for period in periods:
        hypothesis = stage.fit.hypothesis
        # Finer readings add nothing once they draw the whole front.
        last = period == periods[-1] or shortest_opening(hypothesis) > _READINGS_PER_FRONT * period
        steps = finest_steps(stretch, period, hypothesis) if last else fewest_steps(stretch, FIT_STEPS)
        model = Model(stretch, period, steps, hypothesis[wg.SPEED], len(alarms))
        prior = make_prior(model, alarms)
        uncertainty = with_free_openings(
            replace(stage.uncertainty, excess=0.0), model, prior.clip(hypothesis)
        )
        stage = _stage(model, prior, uncertainty, [hypothesis], _TOLERANCE)
        if last:
            break
        stage = _stage(model, prior, _relearnt(model, stage), [stage.fit.hypothesis], _TOLERANCE)
        stage = stage._replace(uncertainty=_relearnt(model, stage))
    stage = _settled(model, prior, stage)
    posteriors = [
        position_posterior(model, stage.gains, prior, stage.fit, column) for column in _places(model)
    ]
    return Estimate(model, stage.gains, prior, stage.uncertainty, stage.fit, searches, first, posteriors)


def _stage(
    model: Model, prior: Prior, uncertainty: Uncertainty, starts: list[Floats], tolerance: float
) -> _Stage:
    gains = uncertainty.gains(model, prior.clip(starts[0]))
    fits = [
        refine(model, gains, prior, start, iterations=_ITERATIONS, tolerance=tolerance) for start in starts
    ]
    return _Stage(uncertainty, gains, min(fits, key=lambda fit: fit.cost))


def _simplest_ends(model: Model, prior: Prior, moving: _Stage) -> _Stage:
    """Ends that may move can hide a wrong position, so still ends are preferred if they explain as much."""
    at_rest = replace(moving.uncertainty, movement=0 * moving.uncertainty.movement)
    still = _stage(model, prior, at_rest, [moving.fit.hypothesis], _SEARCH_TOLERANCE)
    return still if still.cost < moving.cost else moving._replace(uncertainty=_relearnt(model, moving))


def _settled(model: Model, prior: Prior, stage: _Stage) -> _Stage:
    """Alternate between fitting and learning the variances, until positions and errors hold still.

    Ends that move unmodelled look like sensors that wander, and distrusting the sensors would hide the
    movement for good. So wander is allowed for only once, at the very end.
    """

    def answer(fit: Fit) -> Floats:
        return np.array([(fit.hypothesis[column], fit.error(prior, column)) for column in _places(model)])

    steady = False
    for remaining in reversed(range(_LAST_ROUNDS)):
        uncertainty = _relearnt(model, stage)
        inflation = wander(stage.uncertainty, model, stage.gains, stage.fit.innovations)
        white = inflation.max() == 1
        if (white and (steady or stage.uncertainty.is_like(uncertainty, model))) or not remaining:
            break
        before = answer(stage.fit)
        stage = _stage(model, prior, uncertainty, [stage.fit.hypothesis], _TOLERANCE)
        steady = bool(np.all(np.abs(answer(stage.fit) - before) < _SETTLED * before[:, 1:]))
    if white:
        return stage
    return _stage(model, prior, replace(uncertainty, inflation=inflation), [stage.fit.hypothesis], _TOLERANCE)


def _relearnt(model: Model, stage: _Stage) -> Uncertainty:
    return learnt(stage.uncertainty, model, stage.gains, stage.fit.innovations)


def _places(model: Model) -> range:
    return range(wg.LINE_COLUMNS + wg.PLACE, wg.LINE_COLUMNS + model.leaks * wg.LEAK_COLUMNS, wg.LEAK_COLUMNS)


def _with_best_opening(model: Model, gains: Gains, prior: Prior, start: Floats, alarm: Alarm) -> Floats:
    """Particles follow a slow opening by fission, so their own opening time may be far too short."""
    leak = start[-wg.LEAK_COLUMNS :]
    trials = [start]
    for slower, flow in product(_SLOWER_OPENINGS, (leak[wg.FLOW], alarm.flow)):
        trial = start.copy()
        trial[-wg.LEAK_COLUMNS :][[wg.FLOW, wg.OPENS, wg.OPENING]] = (
            flow,
            leak[wg.OPENS] + 0.5 * (slower - 1) * math.exp(leak[wg.OPENING]),
            leak[wg.OPENING] + math.log(slower),
        )
        trials.append(trial)
    return _cheapest(model, gains, prior.clip(np.array(trials)), 1)[0]


def _cheapest(model: Model, gains: Gains, hypotheses: Floats, count: int) -> list[Floats]:
    costs = np.sum(model.innovations(gains, hypotheses) ** 2, axis=1)
    return list(hypotheses[np.argsort(costs)[:count]])


def _starts(found: Search) -> list[Floats]:
    """The best survivor of each group of neighbours."""
    nodes = found.elimination.survivors
    apart = [rank for rank, node in enumerate(nodes) if not np.any(np.abs(nodes[:rank] - node) <= 2)]
    return list(found.hypotheses[apart[:_MOST_STARTS]])
