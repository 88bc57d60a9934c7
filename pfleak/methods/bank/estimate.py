"""The default method's course for one stretch: search at a coarse resolution, then refine down to the samples."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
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
_WORK = float(
    os.environ.get("WK", 6e8)
)  # multiply-adds for one pass of the covariance at the finest resolution
_SEARCH_MISFIT = 0.03  # of the leak's wave: what a node's distance from the leak costs anyway
_MOST_STARTS = 3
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
    for count in range(1, len(alarms) + 1):
        model = Model(stretch, periods[0], _fewest_steps(stretch, 4), 1.0, count)
        if count == 1:
            uncertainty = first_guess(model, *_even_signals(model))
        prior = make_prior(model, alarms[:count])
        known = np.append(hypothesis, prior.mean[len(hypothesis) :])
        tolerant = _tolerant(uncertainty, model, alarms[count - 1]).gains(model, known)
        searches.append(search(model, tolerant, prior, known, alarms[count - 1], candidates, settings))
        fits = [
            refine(model, tolerant, prior, start, iterations=8, tolerance=1)
            for start in _starts(searches[-1])
        ]
        hypothesis = min(fits, key=lambda fit: fit.cost).hypothesis
        if DEBUG:
            print(
                searches[-1].positions[searches[-1].elimination.survivors].round(),
                [round(f.cost) for f in fits],
                hypothesis.round(4),
            )

    for level, period in enumerate(periods):
        last = period == periods[-1]
        model = Model(stretch, period, _fewest_steps(stretch, 8), hypothesis[wg.SPEED], len(alarms))
        prior = make_prior(model, alarms)
        hypothesis = prior.clip(hypothesis)
        uncertainty = with_free_openings(replace(uncertainty, excess=0.0), model, hypothesis)
        for round_ in range(int(os.environ.get("RD", 3)) if last else 2):
            if round_:
                uncertainty = learnt(uncertainty, model, gains, fit.innovations)
            gains = uncertainty.gains(model, hypothesis)
            fit = refine(model, gains, prior, hypothesis, iterations=6, tolerance=0.5)
            hypothesis = fit.hypothesis
            if DEBUG:
                print(
                    period,
                    model.size,
                    model.steps,
                    len(fit.innovations),
                    round(fit.cost),
                    hypothesis.round(4),
                    np.sqrt(uncertainty.movement[-1]),
                    uncertainty.inflation.round(1),
                    np.count_nonzero(uncertainty.excess),
                    np.sqrt(np.diag(fit.covariance))[np.searchsorted(prior.free, 7)],
                )
        if not last:
            uncertainty = learnt(uncertainty, model, gains, fit.innovations)
    columns = range(wg.LINE_COLUMNS + wg.PLACE, len(hypothesis), wg.LEAK_COLUMNS)
    posteriors = [position_posterior(model, gains, prior, fit, column) for column in columns]
    return Estimate(model, gains, prior, uncertainty, fit, searches, posteriors)


def _fewest_steps(stretch: Stretch, least: int) -> float:
    """Steps for a wave to cross: more where friction, which is lumped at junctions, is strong."""
    return float(np.clip(least * stretch.damping / 2, least, 4 * least))


def _periods(stretch: Stretch) -> list[float]:
    """Resolutions in seconds, coarse to fine; the finest is the sampling period if the work allows."""
    duration, sensors = stretch.times[1] - stretch.times[0], len(stretch.traces)

    def work(period: float) -> float:
        crossing = max(stretch.transit / period, _fewest_steps(stretch, 8))
        steps = duration / period * min(max(1, crossing * period / stretch.transit), 12)
        size = 3 * crossing + 30
        return duration / period * sensors * size**2 + steps * size * 300

    finest = 1
    while work(finest * stretch.period) > _WORK:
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
