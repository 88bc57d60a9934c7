"""When a change began, and what each sensor did."""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, in_place_kernel
from pfleak.detection.history import DEPTH, History

_GRID = 32
_SLACK_SIGMAS = 1.0
_DEPARTURE_SIGMAS = 10.0
RAMP_PENALTY = 5.0
_WANDER = 0.01  # of a leak's wave: what is less is no part of its front


class Ramp(NamedTuple):
    """A straight change, from the last row at the old level to the first at the new."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        """Rows from start to stop."""
        return self.stop - self.start

    @property
    def onset(self) -> float:
        """The row, with a fraction: an abrupt change fell midway between its two rows."""
        return self.start + 0.5 / self.length


def fit_ramp(series: Floats, first: int, sign: float, penalty: float = 0.0) -> Ramp:
    """The level, ramp and level that fit best, rising if `sign` is positive; `series` begins at row `first`.

    A ramp is preferred to an abrupt step only if its sum of squares is smaller by `penalty`.

    >>> fit_ramp(np.array([0.0, 0, 0, 1, 2, 3, 3, 3]), first=100, sign=1)
    Ramp(start=102, stop=105)
    """
    centred = math.copysign(1.0, sign) * (series - series.mean())
    start, stop = _best_ramp(centred, penalty, np.zeros((len(series) + 1, 2)))
    return Ramp(first + start, first + stop)


class Arrival(NamedTuple):
    """A sensor's first departure: its ramp, the row by which it was sure, and its height over the noise."""

    ramp: Ramp
    sure: int
    height: float


def arrivals(
    history: History, quiet: int, first: int, stop: int, least: Floats | float = 0.0
) -> dict[int, Arrival]:
    """The first front at each sensor that moves in rows `first` to `stop`, after quiet rows from `quiet`.

    A front is sought as if no sensor's noise were under the `least`.
    """
    quiet = max(quiet, history.first)
    values = history.values(quiet, stop)
    calm = values[: max(first - quiet, 1)]
    rows = np.arange(len(values))[:, None] - (len(calm) - 1) / 2
    before = rows[: len(calm)]
    trend = (before * calm).sum(axis=0) / max((before**2).sum(), 1)
    error = np.maximum((calm - trend * before).std(axis=0), history.noise(first))
    # A line that cools has a trend, and a trend that is no more than noise would only mislead.
    trend *= np.abs(trend) * len(calm) ** 1.5 > _DEPARTURE_SIGMAS * error
    scores = (values - calm.mean(axis=0) - trend * rows) / error
    fronts, scales = {}, np.maximum(least / error, 1)
    for column, score in enumerate(np.ascontiguousarray(scores.T)):
        left, sure = _departure(score / scales[column], len(calm))
        if sure:
            left = max(left, sure - math.ceil(4 * _DEPARTURE_SIGMAS * scales[column] / abs(score[sure])))
            begin = max(left - 2 * (sure - left) - _GRID // 2, 0)
            window = score[begin : 2 * sure - left + 2]
            ramp = fit_ramp(window, quiet + begin, score[sure], RAMP_PENALTY)
            fronts[column] = Arrival(ramp, quiet + sure, float(window[ramp.stop - quiet - begin :].mean()))
    return fronts


def front_time(
    history: History, signs: Floats, guess: float, epoch: float, last: int, waves: Floats | float = 0.0
) -> float:
    """When the first front of these `signs` and `waves` began, if a sensor shows one around the `guess`."""
    row, reach = history.row_at(guess), math.ceil(epoch / history.tick)
    if row < last - DEPTH // 2:
        return guess
    fronts = arrivals(
        history,
        row - 24 * reach,
        row - 8 * reach,
        min(row + 6 * reach, last) + 1,
        _WANDER * waves,
    )
    fronts = {c: f for c, f in fronts.items() if f.height * signs[c] > 0 and f.ramp.start >= row - 8 * reach}
    return history.time(fronts[first_arrival(fronts)].ramp.onset) if fronts else guess


def first_arrival(fronts: dict[int, Arrival]) -> int:
    """The sensor that moved first. Faint fronts are badly timed, so it is the highest of the soonest."""
    return min(fronts, key=lambda column: (fronts[column].sure, -abs(fronts[column].height)))


@in_place_kernel
def _departure(score: Floats, first: int) -> tuple[int, int]:
    """Where a standardised series left zero, and where a CUSUM became sure of it; zeros if it never did."""
    above = below = 0.0
    left = first
    for row in range(first, len(score)):
        above = max(above + score[row] - _SLACK_SIGMAS, 0.0)
        below = max(below - score[row] - _SLACK_SIGMAS, 0.0)
        if above + below == 0:
            left = row
        elif max(above, below) > _DEPARTURE_SIGMAS:
            return left, row
    return 0, 0


@in_place_kernel
def _best_ramp(centred: Floats, penalty: float, sums: Floats) -> tuple[int, int]:
    rows = len(centred)
    for row in range(rows):
        sums[row + 1, 0] = sums[row, 0] + centred[row]
        sums[row + 1, 1] = sums[row, 1] + centred[row] * row
    best, best_start, best_stop = -math.inf, 0, 1
    stride = max(rows // _GRID, 1)
    starts, stops = (0, rows - 1), (1, rows)
    while stride:
        for start in range(max(starts[0], 0), min(starts[1], rows - 1), stride):
            for stop in range(max(stops[0], start + 1), min(stops[1], rows), stride):
                length, after = stop - start, rows - 1 - stop
                rising = sums[stop + 1, 0] - sums[start + 1, 0]
                product = (sums[stop + 1, 1] - sums[start + 1, 1] - start * rising) / length - sums[
                    stop + 1, 0
                ]
                total = (length + 1) / 2 + after
                squares = (length + 1) * (2 * length + 1) / (6 * length) + after
                fit = product * abs(product) / (squares - total * total / rows) - penalty * (length > 1)
                if fit > best:
                    best, best_start, best_stop = fit, start, stop
        starts = (best_start - 2 * stride, best_start + 2 * stride + 1)
        stops = (best_stop - 2 * stride, best_stop + 2 * stride + 1)
        stride //= 2
    return best_start, best_stop
