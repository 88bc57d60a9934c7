"""What the line was doing when an event began, from the filter's track."""

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.events import OPERATIONS, Event, LineState
from pfleak.hydraulics.elements import shut_ends
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import WAIT
from pfleak.tracking.layout import Layout

UPSET = 0.5  # of the flow: a change of more is a stop or a start


def line_state(layout: Layout, estimator: Estimator, event: Event) -> LineState | None:
    """The state up to the event's onset, or for an operation up to its alarm. None if no sensor tells."""
    if not estimator.next:
        return None
    onset = estimator.epoch_at(event.onset) - 1
    epochs = np.maximum(
        [onset - WAIT, estimator.next - 1 if event.kind in OPERATIONS else onset], estimator.oldest
    )
    levels = estimator.readings(epochs)["level"]
    if np.any(
        estimator.model.pulls @ np.nan_to_num(levels[1], nan=1e9) < estimator.model.slack,
        where=estimator.model.pulls.any(axis=1),
    ):
        return "slack"
    before, now = _flows(layout, estimator, epochs)
    if np.isnan(now):
        return "shut in" if shut_ends(layout.pipeline) else None
    if max(before, now) < estimator.model.rest:
        return "shut in"
    return "stopping" if now < UPSET * before else "starting" if before < UPSET * now else "flowing"


def calms(layout: Layout, estimator: Estimator, onset: int, found: int) -> dict[str, float]:
    """For a leak that opened as the line stopped or started: when it was last steady, and when steady again.

    Empty for any other leak, and until the line is steady.
    """
    epochs = np.arange(estimator.oldest, estimator.next)
    latest = onset + (WAIT if found > onset + 2 * WAIT else WAIT // 4)  # A leak found late is timed roughly.
    around = _flows(layout, estimator, epochs[(epochs > onset - 2 * WAIT) & (epochs <= latest)])
    if (
        len(epochs) < WAIT
        or not len(around)
        or not around.min() < UPSET * around.max() > estimator.model.rest
    ):
        return {}
    flows, records = _flows(layout, estimator, epochs), estimator.epochs(epochs)
    spreads = np.ptp(np.lib.stride_tricks.sliding_window_view(flows, WAIT), axis=1)
    steady = np.r_[np.zeros(WAIT - 1, bool), spreads < estimator.model.rest]
    alike = (flows > UPSET * flows[-1]) & (flows > estimator.model.rest)
    before, after = steady & alike & (epochs < onset), steady & (epochs > onset + WAIT)
    if not (before.any() and after.any()):
        return {}
    until, since = np.flatnonzero(before)[-1] - WAIT // 4, after.argmax() - WAIT // 2
    return {"calm_until": float(records["time"][until]), "calm_from": float(records["time"][since])}


def _flows(layout: Layout, estimator: Estimator, epochs: Ints) -> Floats:
    """The line meters' mean level; NaN without any."""
    levels = np.abs(estimator.readings(epochs)["level"][:, layout.is_flow])
    counts = np.isfinite(levels).sum(axis=1)
    return np.nansum(levels, axis=1) / np.where(counts, counts, np.nan)
