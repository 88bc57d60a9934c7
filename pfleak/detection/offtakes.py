"""Whether a settled loss is in the station at an end, and so no leak of the pipe."""

import numpy as np

from pfleak.hydraulics.elements import ENDS
from pfleak.identification.leak_patterns import LeakPatterns
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import PLACES, WAIT
from pfleak.tracking.kernels import OUTLIER
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import LINEARITY

AT_AN_END = 0.0125  # of the line: so far may a station's own pipework reach


def offtake_end(layout: Layout, estimator: Estimator, onset: int) -> str | None:
    """The end, if the levels before the epoch `onset` and since it settled leave no other place."""
    length, spans = (
        layout.pipeline.length,
        ((max(onset - 4 * WAIT, estimator.oldest), onset - 2), (onset + 2 * WAIT, estimator.next)),
    )
    before, after = (estimator.readings(np.arange(*span))["value"] for span in spans)
    # A changing liquid moves the grade line by itself, so the levels are then sure of nothing.
    if (
        layout.liquid_varies
        or min(len(before), len(after)) < WAIT
        or np.isnan(before).any()
        or np.isnan(after).any()
    ):
        return None
    change, noise = (
        after.mean(axis=0) - before.mean(axis=0),
        np.diff(before, axis=0).std(axis=0) + layout.noise_floor,
    )
    steady_fit = layout.steady_fit(before.mean(axis=0) + change / 2, noise, np.ones(len(noise), bool))
    friction = np.ptp(steady_fit.steady.resistance(layout.positions)) * np.abs(change[layout.is_flow]).max(
        initial=0
    )
    errors = np.hypot(
        noise / np.sqrt(min(len(before), len(after))), LINEARITY * friction / 2 * layout.is_head
    )
    places = (np.arange(4 * PLACES) + 0.5) / (4 * PLACES)
    leaks = LeakPatterns.of(steady_fit.steady, steady_fit.probes, places * length, change, errors)
    fits = np.maximum(leaks.scores, 0) ** 2
    likely = places[fits >= fits.max() - OUTLIER]
    # Levels that no leak explains have not settled, or a sensor is wrong.
    if leaks.changes @ leaks.changes - fits.max() > OUTLIER**2 + 2 * len(noise):
        return None
    for name, end in zip(ENDS, (0, 1), strict=True):
        there = np.abs(layout.positions / length - end) < AT_AN_END
        if (
            np.abs(likely - end).max() < AT_AN_END
            and (there & layout.is_head).any()
            and (there & layout.is_flow).any()
        ):
            return name
    return None
