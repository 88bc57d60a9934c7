"""Who saw a step in the loss: the line, or a single sensor."""

import math
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.detection.history import History
from pfleak.detection.layout import Layout
from pfleak.detection.onsets import Arrival, first_arrival
from pfleak.signals.noise import slow_noise

_SURE_SIGMAS, _LIKELY_SIGMAS = 4.0, 2.5
# Shares of the largest sensor's change: the least that counts as an echo of a leak, the least that
# shows the line astir whichever way it points, and the error within which silence is telling.
_FAINTEST_ECHO, _ASTIR, _TELLING = 0.04, 0.15, 0.04
_ASTIR_FLOW = 0.005
_LOST_PRESSURE = 0.25
_SHORTEST_CALM = 8
# The wave speed may be a few percent off, so only a clearly shorter delay puts a source inside a span.
_INSIDE = 0.92
_CLEAR_FRONT = 4.0


class Comparison(NamedTuple):
    """Every sensor's readings before a change and after it, its noise, and its change in mean."""

    before: Floats
    after: Floats
    noise: Floats
    change: Floats
    present: Bools

    @classmethod
    def of(cls, history: History, quiet: int, first: int, settled: int, stop: int) -> "Comparison":
        """Rows `quiet` to `first` against `settled` to `stop`. A sensor with no readings counts as zero."""
        before, after = history.values(quiet, first), history.values(settled, stop)
        present = np.isfinite(before[0])
        if not present.all():
            before, after = np.where(present, before, 0.0), np.where(present, after, 0.0)
        change = after.sum(axis=0) / len(after) - before.sum(axis=0) / len(before)
        return cls(before, after, history.noise(first), change, present)

    def white_error(self, weights: Floats) -> Floats:
        """The standard error, from white noise, of the change in each combination of sensors."""
        return np.sqrt(self.noise**2 @ weights**2 * (1 / len(self.before) + 1 / len(self.after)))

    def error(self, weights: Floats, understated: float = 1.0) -> Floats:
        """The same with slow wander, which does not average out, and may be `understated` by a factor."""
        quarter = len(self.before) // 4
        if not quarter:
            return self.white_error(weights)
        quarters = (self.before[-4 * quarter :] @ weights).reshape(4, quarter, -1).mean(axis=1)
        wander = np.maximum(quarters.var(axis=0) - self.noise**2 @ weights**2 / quarter, 0)
        if understated > 1:
            # Over a short past, the sensors' wanders may have cancelled by chance.
            wander = np.maximum(
                wander, np.array([slow_noise(own) for own in self.before.T]) ** 2 @ weights**2
            )
        return np.sqrt(self.white_error(weights) ** 2 + understated**2 * wander)


Corroboration = Literal["line", "likely", "unsure", "sensor", "none"]


def corroboration(
    layout: Layout, middle: float, sign: float, throughput: float, seen: Comparison
) -> tuple[Corroboration, int]:
    """Whether others bear out the sensor that moved most, and that sensor's column.

    A leak lowers every pressure, raises the flow upstream of it and lowers it downstream of it. A meter
    that jumps moves nothing else.
    """
    change = seen.change
    heights = np.abs(change) * layout.to_head
    suspect = int(heights.argmax())
    others = seen.present & (np.arange(len(change)) != suspect)
    floor = _ASTIR_FLOW * throughput * layout.pipeline.impedances[0]
    least = max(_ASTIR * heights[suspect], floor)
    errors = seen.white_error(np.diag(layout.to_head))
    if (heights < _SURE_SIGMAS * errors).all():
        return "none", suspect  # the model is still ringing from something earlier
    if (others & (heights > np.maximum(least, 2 * _SURE_SIGMAS * errors))).any():
        return "line", suspect
    if len(seen.before) < _SHORTEST_CALM:
        return "sensor", suspect  # it was never steady, like a meter that is warming up
    # A valve that closes as a leak opens can undo most of its effect elsewhere, but seldom all.
    beyond_wander = heights > 2 * _SURE_SIGMAS * seen.error(np.diag(layout.to_head))
    if (others & beyond_wander & (heights > max(_FAINTEST_ECHO * heights[suspect], floor))).any():
        return "line", suspect
    groups = [
        group / group.sum() for group in (others & layout.is_flow, others & layout.is_head) if group.any()
    ]
    if not groups:
        return "unsure", suspect
    # A pump's wander moves head and inflow the same way, so it cancels in the groups' mean.
    expected = sign * np.where(layout.is_flow & (layout.positions < middle), 1.0, -1.0) * layout.to_head
    weights = (expected * [*groups, sum(groups) / len(groups)]).T / (heights[suspect] + 1e-30)
    shares, errors = change @ weights, seen.error(weights)
    score = (shares / errors * (shares > _FAINTEST_ECHO)).max()
    if score > _LIKELY_SIGMAS:
        return ("line" if score > _SURE_SIGMAS else "likely"), suspect
    return ("sensor" if errors.max() < _TELLING else "unsure"), suspect


def pressures_followed(layout: Layout, loss: float, seen: Comparison, understated: float = 1.0) -> bool:
    """Whether the pressures clearly fell with a new `loss`, or rose as it went. True if there are none."""
    gauges = np.flatnonzero(layout.is_head & seen.present)
    if not len(gauges):
        return True
    weights, precisions = np.zeros((len(seen.change), 3)), seen.noise[gauges] ** -2.0
    weights[gauges] = 1 / len(gauges)
    weights[gauges, 2] = precisions / precisions.sum()  # so that a sparse gauge cannot drown the rest
    # Their sag below the line between the outermost two counts too: a pump's wander does not blur it.
    places = layout.positions[gauges]
    along = (places.mean() - places[0]) / np.ptp(places) if np.ptp(places) else 0.0
    np.subtract.at(weights[:, 1], gauges[[0, -1]], [1 - along, along])
    faintest = _FAINTEST_ECHO * abs(loss) * layout.pipeline.impedances[0]
    falls = -np.sign(loss) * seen.change @ weights
    return bool((falls > np.maximum(_SURE_SIGMAS * seen.error(weights, understated), faintest)).any())


def pressure_lost(layout: Layout, seen: Comparison) -> bool:
    """Whether the line's mean pressure fell by so much that a leak's flow would fall with it."""
    gauges = layout.is_head & seen.present
    before = (seen.before.mean(axis=0) - layout.pipeline.elevation(layout.positions))[gauges].sum()
    return bool(-seen.change[gauges].sum() > _LOST_PRESSURE * abs(before))


def inner_source(layout: Layout, history: History, fronts: dict[int, Arrival]) -> int:
    """1 if a fall in pressure began between two sensors, −1 if a rise did, and 0 otherwise.

    A wave from beyond a pair of sensors takes the whole travel time from one to the other.
    """
    gauges = [column for column in sorted(fronts) if layout.is_head[column]]
    first = first_arrival(fronts)
    times = layout.pipeline.travel_time(layout.positions) / history.tick
    if len(gauges) > 2:
        across = abs(fronts[gauges[-1]].ramp.onset - fronts[gauges[0]].ramp.onset)
        if across * _INSIDE > times[gauges[-1]] - times[gauges[0]]:
            return 0
    for pair in pairwise(gauges):
        near, far = sorted((fronts[column] for column in pair), key=lambda front: front.sure)
        travel = times[pair[1]] - times[pair[0]]
        blur = sum(0.25 + (f.sure - f.ramp.start) / 4 for f in (near, far))
        blur += sum(history.silence(c, fronts[c].ramp.start, fronts[c].sure) for c in pair)
        clear = min(abs(near.height), abs(far.height)) > _CLEAR_FRONT and near.height * far.height > 0
        leading = near.sure <= fronts[first].sure + 1
        if clear and leading and abs(far.ramp.onset - near.ramp.onset) + blur < _INSIDE * travel:
            return 1 if near.height < 0 else -1
    return 0


def wave_flow(layout: Layout, history: History, start: int, transit: int) -> float:
    """The flow that sends out the fall in head seen within a transit of row `start`: q = 2·ΔH/B."""
    gauges = np.flatnonzero(layout.is_head)
    # Sensors at the ends see the wave together with its reflection.
    gauges = gauges[1:-1] if len(gauges) > 2 else gauges
    before, after = history.values(start - 64, start + 1), history.values(start + 1, start + transit + 2)
    width = max(len(after) // 16, 1)
    means = after[: len(after) // width * width].reshape(-1, width, after.shape[1]).mean(axis=1)
    falls = (
        before.mean(axis=0)
        - means.min(axis=0, initial=math.inf)
        - 2 * history.noise(start) / math.sqrt(width)
    )
    impedances = layout.pipeline.impedances[layout.pipeline.section_index(layout.positions)]
    return float(np.nanmax(2 * (falls / impedances)[gauges], initial=0.0))
