"""The default method's course for one window: a coarse search, then refinement down to the samples."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.least_squares import Prior
from pfleak.estimation.profile import Posterior, blurred, mixed, profile_posterior
from pfleak.events import RUPTURE
from pfleak.hydraulics.parameters import LEAK
from pfleak.methods.likelihood.diagnostics import Diagnostics, Estimate
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.methods.likelihood.prior import extended, make_prior
from pfleak.methods.likelihood.resolution import (
    FIT_STEPS,
    SEARCH_STEPS,
    fewest_steps,
    finest_steps,
    resolutions,
)
from pfleak.methods.likelihood.variances import Variances, first_guess, with_free_openings
from pfleak.methods.pf.delays import Delays, tried_delays
from pfleak.methods.pf.explanations import explanations
from pfleak.methods.pf.peaks import other_peaks, refined_peaks
from pfleak.methods.pf.search import BankSettings, Search, search
from pfleak.methods.pf.stages import SEARCH_TOLERANCE, each_fitted, fitted, refitted, relearnt, stillest
from pfleak.methods.pf.uneven_pipe import uneven_pipe
from pfleak.preparation.screening import between
from pfleak.preparation.window import Alarm, Window

_SEARCH_MISFIT = 0.03  # of the leak's wave: what a node's distance from the leak costs anyway
_MOST_STARTS = 3
_LAGS = (0.0, -0.2, 0.2, -0.4, 0.4, -0.6, 0.6, -0.9, 0.9)  # of a crossing, between two leaks' openings
_SUDDEN = 10  # crossings within which a leak opens
_SLOWER_OPENINGS = (3, 9, 27, 81, 243)
_READINGS_PER_FRONT = 16
# No line is uniform, surveyed or modelled better than this share of its length, whatever the noise.
_CHAINAGE_ERROR = 5e-4
_ROUGH_ERROR = 2e-3  # what coarse readings and unlearnt variances leave out
_RUPTURE_ERROR = 3e-3  # the same for a leak of the whole flow, whose front is far sharper than the sampling


@dataclass(frozen=True, eq=False)
class Located(Diagnostics):
    """The fit of one window at its finest resolution. `searches` and `posteriors` are by leak.

    `window` and `first_leaks` are where the refinement started.
    `delays` is None if no waves were timed.
    `model_error` is the metres that the posteriors allow for what no record can show.
    """

    window: Window
    searches: list[Search]
    first_leaks: np.ndarray
    posteriors: list[Posterior]
    delays: Delays | None
    model_error: float


def estimate(
    window: Window, alarms: list[Alarm], candidates: Floats, settings: BankSettings, *, may_rest: bool = True
) -> Located:
    """Locate a leak for each alarm, in the order given, and fit them together.

    Unless `may_rest`, the fit starts from elements that move wherever the sensors do.
    """
    coarse, searches = _searched(window, alarms, candidates, settings)
    return _refined(stillest(coarse[0]) if may_rest else coarse[0], alarms, searches, other_peaks(coarse))


def rough_estimate(window: Window, alarm: Alarm, candidates: Floats, settings: BankSettings) -> Located:
    """The same search without the refinement, for samples that still arrive. Sensors may be late."""
    coarse, searches = _searched(window, [alarm], candidates, settings)
    best = stillest(coarse[0])
    peaks = refined_peaks(best, other_peaks(coarse))
    error = math.hypot(_model_error(best, [alarm]), _ROUGH_ERROR * np.ptp(window.span))
    if tried := tried_delays(peaks[0]):
        allowed = min(tried, key=lambda delays: delays.cost)
        pulls = allowed.pulls(best.line.places[0]) * allowed.timing.allowance.spread
        error = math.hypot(error, float(np.linalg.norm(pulls)))
    weights = np.exp([(peaks[0].evidence - peak.evidence) / 2 for peak in peaks])
    posterior = mixed([_posteriors(peak, error)[0] for peak in peaks], weights)
    return Located(
        peaks[0], window, searches, best.line.leaks_of(best.fit.parameters), [posterior], None, error
    )


def _searched(
    window: Window, alarms: list[Alarm], candidates: Floats, settings: BankSettings
) -> tuple[list[Estimate], list[Search]]:
    """Coarse fits from the survivors of the bank, best first; and its search for each leak."""
    hypothesis, searches = np.zeros(0), []
    for count, alarm in enumerate(alarms, 1):
        line, prior, moving = _search_filter(_before_next(window, alarms[count - 1 :]), alarms[:count])
        known = extended(line, prior, hypothesis, alarms)
        gains = moving.gains(line, known)
        searches.append(search(line, gains, prior, known, alarm, candidates, settings))
        starts = [
            _with_best_opening(line, gains, prior, start, alarm) for start in _starts(line, searches[-1])
        ]
        coarse = each_fitted(line, prior, moving, starts, SEARCH_TOLERANCE)
        hypothesis = coarse[0].fit.parameters
    return coarse, searches


def estimate_pair(single: Located, alarm: Alarm) -> Located:
    """Two leaks that open within a crossing of each other, found by splitting the one of `single`.

    Two that are further apart and open closer in time send the same first waves, so each lag gets a fit.
    """
    window, alarms = single.window, [alarm._replace(flow=alarm.flow / 2)] * 2
    line, prior, moving = _search_filter(window, alarms)
    one, refined = single.searches[0].hypotheses[0], single.first_leaks[0]
    # A leak that fits is itself such a pair, so then only those that open together say anything new.
    tried = _LAGS if single.misfitting_sensors else _LAGS[:1]
    lag, apart, share = np.transpose(list(product(tried, np.linspace(0.08, 0.88, 11), (0.3, 0.5, 0.7))))
    hypotheses = np.tile(np.append(one, one[-LEAK.itemsize // 8 :]), (len(apart), 1))
    pairs, lags = line.leaks_of(hypotheses), window.scales.transit * lag[:, None] * [-0.5, 0.5]
    pairs["position"] = refined["position"] + (np.ptp(window.span) * apart * [share - 1, share]).T
    pairs["flow"] = alarm.flow * np.transpose([share, 1 - share])
    # The one leak has stood for both with a slow opening, and its first wave is the first of theirs.
    spread = window.scales.transit * (np.abs(lag) + apart)[:, None]
    opening = np.maximum(math.exp(refined["log_opening"]) - spread, 2 * window.period)
    travels = np.vectorize(window.travel_to_sensor)(np.clip(pairs["position"], *window.span))
    delays = lags - (lags + travels).min(axis=1, keepdims=True)
    pairs["opens"], pairs["log_opening"] = alarm.onset + delays + opening / 2, np.log(opening)
    pairs["closes"] = refined["closes"]
    hypotheses = prior.clip(hypotheses)
    gains = moving.gains(line, hypotheses[0])
    count = 1 if len(tried) > 1 else _MOST_STARTS
    starts = [start for each in tried for start in _cheapest(line, gains, hypotheses[lag == each], count)]
    ends = [each.fit.parameters.copy() for each in each_fitted(line, prior, moving, starts, SEARCH_TOLERANCE)]
    for leaks in map(line.leaks_of, ends):
        leaks.sort(order="position")  # Peaks are compared leak by leak.
    coarse = each_fitted(line, prior, moving, ends, SEARCH_TOLERANCE)
    return _refined(stillest(coarse[0]), alarms, single.searches * 2, other_peaks(coarse))


def _before_next(window: Window, alarms: list[Alarm]) -> Window:
    """The window up to the second alarm, if that leaves enough of the first leak to find it by."""
    if len(alarms) < 2 or alarms[1].onset - alarms[0].onset < 1.5 * window.scales.transit + 4 * window.period:
        return window
    traces = between(window.traces, -math.inf, alarms[1].onset)
    return replace(window, traces=traces) if len(traces) == len(window.traces) else window


def _search_filter(window: Window, alarms: list[Alarm]) -> tuple[LineFilter, Prior, Variances]:
    """The coarsest filter, with elements that may move, and room for the misfit of a few particles."""
    line = LineFilter(window, resolutions(window)[0], fewest_steps(window, SEARCH_STEPS), 1.0, len(alarms))
    wave = window.wave_of(alarms[-1].flow)
    misfit = (_SEARCH_MISFIT * wave / window.wave_scale)[line.readings.sensor]
    return line, make_prior(line, alarms), replace(first_guess(line, alarms), excess=misfit**2)


def _refined(stage: Estimate, alarms: list[Alarm], searches: list[Search], others: list[Floats]) -> Located:
    line, window = stage.line, stage.line.window
    periods, first = resolutions(window), line.leaks_of(stage.fit.parameters)
    for period in periods:
        hypothesis = stage.fit.parameters
        leaks, speed = line.leaks_of(hypothesis), float(line.model.named(hypothesis)["speed"])
        opening = float(np.exp(leaks["log_opening"]).min())
        # Finer readings add nothing once they draw the whole front.
        last = period == periods[-1] or opening > _READINGS_PER_FRONT * period
        steps = (
            finest_steps(window, period, opening, leaks["flow"][0])
            if last
            else fewest_steps(window, FIT_STEPS)
        )
        filter_for = partial(
            LineFilter,
            period=period,
            fewest_steps=steps,
            speed=speed,
            leaks=len(alarms),
            focus=leaks["position"],
        )
        line = filter_for(window)
        prior = make_prior(line, alarms)
        variances = with_free_openings(replace(stage.variances, excess=0.0), line, prior.clip(hypothesis))
        stage = fitted(line, prior, variances, [hypothesis])
        if last:
            break
        stage = refitted(stage, relearnt(stage))
        stage = stage._replace(variances=relearnt(stage))
    # The model's own errors in a rupture's waves would pass for delays.
    found = explanations(stage, alarms, filter_for, learn=_share(window, alarms) < RUPTURE)
    peaks = [
        (peak, own.cost + peak.evidence - own.estimate.evidence)
        for own in found
        for peak in refined_peaks(own.estimate, others if own is found[0] else [])
    ]
    best, error = peaks[0][0], _model_error(peaks[0][0], alarms)
    weights = np.exp([(peaks[0][1] - cost) / 2 for _, cost in peaks])
    each = [_posteriors(peak, error) for peak, _ in peaks]
    posteriors = [mixed(own, weights) for own in zip(*each, strict=True)]

    return Located(best, window, searches, first, posteriors, found[0].delays, error)


def _model_error(stage: Estimate, alarms: list[Alarm]) -> float:
    line, window = stage.line, stage.line.window
    # A wave that is late by a time seems to come from half its path in that time further off.
    # That matters only as far as the leak made a wave.
    opening = float(np.exp(line.leaks_of(stage.fit.parameters)["log_opening"]).min())
    stretched = 0.5 * line.model.reaches.stretch / max(window.scales.transit, opening / _SUDDEN)
    return np.ptp(window.span) * math.hypot(
        _CHAINAGE_ERROR, stretched, _RUPTURE_ERROR * _share(window, alarms)
    )


def _posteriors(stage: Estimate, error: float) -> list[Posterior]:
    prior, misfits, found = stage.prior, partial(stage.line.innovations, stage.gains), []
    for leak, column in enumerate(stage.line.places):
        profile, (shift, uneven) = (
            profile_posterior(misfits, prior, stage.fit, column),
            uneven_pipe(stage, leak),
        )
        found.append(
            blurred(profile, math.hypot(error, uneven), prior.low[column], prior.high[column], shift)
        )
    return found


def _share(window: Window, alarms: list[Alarm]) -> float:
    """The largest leak's share of the flow, up to 1; 0 on a stopped line."""
    largest = max(alarm.flow for alarm in alarms)
    return 0.0 if window.at_rest else min(largest / abs(window.steady.throughput), 1.0)


def _with_best_opening(line: LineFilter, gains: Gains, prior: Prior, start: Floats, alarm: Alarm) -> Floats:
    """Particles follow a slow opening by fission, so their own opening time may be far too short."""
    leak = line.leaks_of(start)[-1]
    slower, flow = np.transpose([(1, leak["flow"]), *product(_SLOWER_OPENINGS, (leak["flow"], alarm.flow))])
    trials = np.tile(start, (len(slower), 1))
    tried = line.leaks_of(trials)[:, -1]
    tried["flow"] = flow
    tried["opens"] += 0.5 * (slower - 1) * math.exp(leak["log_opening"])
    tried["log_opening"] += np.log(slower)
    return _cheapest(line, gains, prior.clip(trials), 1)[0]


def _cheapest(line: LineFilter, gains: Gains, hypotheses: Floats, count: int) -> list[Floats]:
    costs = np.sum(line.innovations(gains, hypotheses) ** 2, axis=1)
    return list(hypotheses[np.argsort(costs)[:count]])


def _starts(line: LineFilter, found: Search) -> list[Floats]:
    """The best survivor of each group of neighbours. A fit does not cross a station or a branch easily."""
    nodes = found.elimination.survivors
    legs = np.searchsorted([element.position for element in line.model.elements], found.positions[nodes])
    apart = [
        rank
        for rank, node in enumerate(nodes)
        if not np.any((np.abs(nodes[:rank] - node) <= 2) & (legs[:rank] == legs[rank]))
    ]
    return list(found.hypotheses[apart[:_MOST_STARTS]])
