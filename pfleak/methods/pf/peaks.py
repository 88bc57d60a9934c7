"""Other peaks of the likelihood, which the bank's survivors found."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.methods.pf.stages import climbed

# In −2·log-likelihood: how far behind a peak may be in the coarse fit to be followed up, and at the end.
_WORTH_REFINING, _WORTH_KEEPING = 20.0, 10.0
_APART = 4.0  # standard errors


def other_peaks(coarse: list[Estimate]) -> list[Floats]:
    """The leaks of those coarse fits that ended away from the first and best, and not far below it."""
    kept = coarse[:1]
    for estimate in coarse[1:]:
        if estimate.cost < coarse[0].cost + _WORTH_REFINING and all(_is_apart(estimate, k) for k in kept):
            kept.append(estimate)
    return [estimate.line.leaks_of(estimate.fit.parameters) for estimate in kept[1:]]


def refined_peaks(best: Estimate, others: list[Floats]) -> list[Estimate]:
    """`best`, and the fits from `others` under the same filter that stay apart and likely; best first."""
    peaks = [best]
    for leaks in others:
        start = best.fit.parameters.copy()
        best.line.leaks_of(start)[:] = leaks
        estimate = best._replace(fit=climbed(best.line, best.gains, best.prior, start))
        if all(_is_apart(estimate, peak) for peak in peaks):
            peaks.append(estimate)
    peaks.sort(key=lambda peak: peak.evidence)
    return peaks[:1] + [peak for peak in peaks[1:] if peak.evidence < peaks[0].evidence + _WORTH_KEEPING]


def _is_apart(one: Estimate, other: Estimate) -> bool:
    column = one.line.places[-1]
    error = min(estimate.fit.error(estimate.prior, column) for estimate in (one, other))
    return bool(np.abs(one.fit.parameters[column] - other.fit.parameters[column]) > _APART * error)
