"""Where the waves' timing disagrees with the line as described, the data weigh the likely causes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.methods.likelihood.line_filter import LineFilter
from pfleak.methods.likelihood.prior import make_prior
from pfleak.methods.likelihood.timing import moved_earlier
from pfleak.methods.pf.delays import Delays, has_learnt_delays, signals_of, tried_delays
from pfleak.methods.pf.stages import fitted, refitted, settled, with_likeliest_drift
from pfleak.preparation.window import Alarm

_DELAY_ROUNDS = 5
# Delays are worth fitting if they explain this share of any misfit that is so many deviations beyond chance.
_FAIR_SHARE, _CHANCE = 0.2, 4.0
_DELAYS_SETTLED = 0.15  # of a reading's period
# In −2·log-odds: a lead that settles the matter, and what learnt variances can hide of a misfit for free.
_DECISIVE, _SOAKED_UP = 10.0, 8.0
# How far friction may vary without a few gauges' levels showing it, and −2·log of the odds that they fail to.
_HIDDEN_UNEVENNESS, _HIDDEN_FROM_LEVELS = 0.1, 4.0


class Explanation(NamedTuple):
    """A finished fit, and what it says of the sensors' delays; None if no waves were timed.

    `cost` is −2·log of its odds.
    """

    estimate: Estimate
    delays: Delays | None
    cost: float


def explanations(
    rough: Estimate, alarms: list[Alarm], filter_for: Callable[..., LineFilter], *, learn: bool
) -> list[Explanation]:
    """The line and its sensors as stated, and the rivals if delays would help and may be learnt; best first.

    Those are late sensors, and an uneven pipe. Ends that follow no simple law look like either, and the
    first explanation learns them.
    """
    stated, usual = tried_delays(rough) or (None, None)
    plain = with_delays(rough, stated, alarms, filter_for)
    count = len(rough.fit.misfits)
    gross = max(rough.fit.cost - count - _CHANCE * math.sqrt(2 * count), 0.0)
    # Delays that many manoeuvres have shown are not given up for a little.
    least = _FAIR_SHARE * gross + _DECISIVE * has_learnt_delays(rough.line.window)
    if not (learn and stated and usual and stated.cost - usual.cost > least):
        return [plain]
    late = with_delays(rough, usual, alarms, filter_for)
    found = [plain._replace(cost=plain.cost + _SOAKED_UP), late]
    uneven = replace(rough.line.window, least_unevenness=_HIDDEN_UNEVENNESS)
    if abs(late.cost - plain.cost) < _DECISIVE and len(uneven.zones.edges) > len(rough.line.zones.edges):
        zoned = _on(filter_for(uneven), rough, alarms)
        rival = with_delays(zoned, (tried_delays(zoned) or [None])[0], alarms, filter_for)
        found.append(rival._replace(cost=rival.cost + _HIDDEN_FROM_LEVELS))
    best = min(each.cost for each in found)
    return sorted((each for each in found if each.cost < best + _DECISIVE), key=lambda each: each.cost)


def _on(line: LineFilter, estimate: Estimate, alarms: list[Alarm]) -> Estimate:
    """The estimate, fitted again on a line with other zones."""
    prior, known = make_prior(line, alarms), estimate.line.model.named(estimate.fit.parameters)
    start = prior.mean.copy()
    for name in ("speed", "impedance", "unsteady", "creep", "coefficients", "leaks"):
        line.model.named(start)[name] = known[name]
    return fitted(line, prior, estimate.variances, [start])


def with_delays(
    estimate: Estimate, delays: Delays | None, alarms: list[Alarm], filter_for: Callable[..., LineFilter]
) -> Explanation:
    """Moves the traces by their likeliest delays and fits again, until those hold still."""
    window = estimate.line.window
    for _ in range(0 if delays is None or delays.timing.allowance.is_exact else _DELAY_ROUNDS):
        assert delays is not None
        if not np.abs(delays.seconds).max() < np.ptp(window.times):
            break  # The fit has gone astray, and its slopes mean nothing.
        timing = replace(delays.timing, applied=delays.seconds)
        late = timing.applied - delays.timing.applied
        if estimate.line.timing and np.abs(late).max() < _DELAYS_SETTLED * estimate.line.period:
            break
        # The signals belong to the line, so they move with the hypothesis and not with the sensors.
        line = filter_for(moved_earlier(window, timing.applied), timing=timing)
        estimate = fitted(line, make_prior(line, alarms), estimate.variances, [delays.parameters])
        line.timing = replace(timing, signals=signals_of(estimate))
        estimate = refitted(estimate, estimate.variances)
        delays = Delays.of(estimate)
    estimate = settled(with_likeliest_drift(estimate))
    return Explanation(estimate, delays, estimate.evidence)
