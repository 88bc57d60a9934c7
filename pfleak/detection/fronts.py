"""On a line with no balance: whether a stir came from the pipe itself, by when it reached each gauge."""

import math

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.history import History
from pfleak.detection.hypotheses import Hypothesis
from pfleak.detection.onsets import Arrival, first_arrival
from pfleak.detection.witnesses import COINCIDENCE
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import PLACES
from pfleak.tracking.kernels import OUTLIER
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import STORAGE

_PLACES = 8 * PLACES


def timed_loss(
    layout: Layout, history: History, estimator: Estimator, fronts: dict[int, Arrival], is_open: bool
) -> Hypothesis | None:
    """A leak's opening or closing, with its odds against an operation; None if the fronts are of neither."""
    gauges = [sensor for sensor in fronts if layout.is_head[sensor]]
    rises = bool(gauges) and fronts[first_arrival({gauge: fronts[gauge] for gauge in gauges})].height > 0
    count, gauges = len(gauges), [gauge for gauge in gauges if (fronts[gauge].height > 0) == rises]
    # A leak moves all gauges one way, and pumps that start together do not.
    if len(gauges) < max(2, count - 1) or (rises and not is_open):
        return None
    line, grid, ramps = layout.pipeline, estimator.grid, [fronts[gauge].ramp for gauge in gauges]
    places, times = (
        line.travel_time(layout.positions[gauges]),
        np.array([history.time(ramp.onset) for ramp in ramps]),
    )
    # A front is timed to a tick, and to the share of its rise that the noise hides.
    errors = history.tick * np.array(
        [0.4 + 1.5 * r.length / abs(fronts[g].height) for g, r in zip(gauges, ramps, strict=True)]
    )
    elements = line.travel_time([element.position for element in (*grid.stations, *grid.branches)])
    pipe = np.linspace(places.min(), places.max(), _PLACES)
    travels = np.abs(np.r_[pipe, pipe[[0, -1]], elements][:, None] - places)
    costs = [_costs(times, errors, travels)]
    if len(gauges) > 3:  # One of them may have a wrong clock, or have missed the front.
        costs += [
            _costs(times, np.where(own, np.inf, errors), travels) + 2 * OUTLIER
            for own in np.eye(len(gauges))[1:-1]
        ]
    # Where no place fits well, the fronts were timed less well than they seemed.
    chances = np.exp(-np.array(costs) / 2 / max(np.min(costs) / OUTLIER**2, 1)).sum(axis=0)
    odds = math.log(chances[:_PLACES].mean() / (chances[_PLACES:].sum() + COINCIDENCE**2 / 4) + 1e-300)
    position, first = float(line.position_after(pipe[chances[:_PLACES].argmax()])), int(times.argmin())
    if ramps[first].stop + ramps[first].length // 2 >= estimator.next * estimator.rows:
        return None  # It may still be rising.
    rises_by = [
        np.diff(history.values(r.start - 1, r.stop + r.length // 2 + 1)[[0, -1], g])[0]
        for g, r in zip(gauges, ramps, strict=True)
    ]
    wave = float(np.median(np.take(rises_by, times.argsort()[:3])))
    if not (wave > 0 if rises else wave < 0):
        return None  # The levels have gone back since, or were not read.
    # The front itself lowers the pressure that drives the leak.
    head = max(
        history.values(ramps[first].start, ramps[first].stop)[0, gauges[first]]
        - float(line.elevation(position)),
        2 * abs(wave),
    )
    size, shares = (
        -2 * wave / estimator.model.impedance * math.sqrt(head / (head - abs(wave))),
        grid.shares(np.array([position]))[0],
    )
    variances = np.zeros(estimator.at.size)
    variances[estimator.at.loss : estimator.at.growth] = (STORAGE * size) ** 2 * shares
    onset = max(ramps[first].start // estimator.rows, estimator.oldest)
    return Hypothesis(
        "leak" if size > 0 else "hole",
        odds,
        odds,
        onset,
        size,
        abs(size) / 2,
        variances,
        position=position,
        losses=size * shares,
        seen=float(times[first]),
    )


def _costs(times: Floats, errors: Floats, travels: Floats) -> Floats:
    """χ² for each source's row of `travels`, with its start free, and the wave speed within its allowance."""
    unit = 1 / errors / np.linalg.norm(1 / errors)
    misses, travels = (
        each - np.outer(each @ unit, unit) for each in ((times - travels) / errors, travels / errors)
    )
    return (misses**2).sum(axis=1) - (misses * travels).sum(axis=1) ** 2 / (
        (travels**2).sum(axis=1) + (2 / STORAGE) ** 2
    )
