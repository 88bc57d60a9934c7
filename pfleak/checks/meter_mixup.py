"""Meters that are swapped or read backwards, as the steady balance of a line with branches shows them."""

from itertools import combinations

import numpy as np

from pfleak.arrays import Floats
from pfleak.checks.level_check import ODD
from pfleak.errors import FitError
from pfleak.identification.steady_fit import SteadyFit, fit_steady


class MeterMixup(FitError):
    """The meters balance only once they are rearranged, so no loss that they show can be believed."""


def meter_mixup(steady_fit: SteadyFit, noise: Floats) -> str | None:
    """Each exchange of two meters, and each reversal of a branch's, that would mend a clear imbalance."""
    probes, levels, imbalance = steady_fit.probes, steady_fit.levels, abs(steady_fit.imbalance)
    if not probes.is_branch.any() or imbalance <= ODD * steady_fit.tolerances[~probes.is_head].max():
        return None
    trials = {}
    for one, other in combinations(np.flatnonzero(~probes.is_head), 2):
        trial = trials[f"{probes.columns[one]} and {probes.columns[other]} were swapped"] = levels.copy()
        trial[[one, other]] = levels[[other, one]]
    for index in np.flatnonzero(probes.is_branch):
        trial = trials[f"{probes.columns[index]} had the other sign"] = levels.copy()
        trial[index] *= -1
    chain, left = steady_fit.steady.chain, imbalance / ODD
    cures = [
        text
        for text, trial in trials.items()
        if abs(fit_steady(chain, probes, trial, noise).imbalance) < left
    ]
    if not cures:
        return None
    return (
        f"The meters would balance if {', or if '.join(cures)}. Check their positions in the pipeline. A "
        "branch's flow is positive out of the line, so an injection's is negative."
    )
