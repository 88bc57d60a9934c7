"""The alarm: has the loss stepped up or down?

The mean loss over the last w ticks is compared with the stretch before, for w = 4, 8, … 1024. A burst is
caught by the short windows and a seep by the long ones, while drift moves both stretches alike. The
difference must pass what the model could have got wrong, plus a multiple of the noise.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, inline_kernel, kernel
from pfleak.detection.balance import (
    DOUBT,
    DOWN_VARIANCE,
    FLOW,
    LOSS,
    PACK,
    PACK_VARIANCE,
    UP_VARIANCE,
    Balance,
)
from pfleak.detection.health import MEMORY
from pfleak.detection.history import DEPTH, History, grown

_SHORTEST, _LONGEST = 4, 1024
_SHORTEST_REFERENCE = 12
_TESTS_PER_TICK = 2
_SECONDS_PER_YEAR = 365.25 * 86400
# Flow meters wander by this share of their reading.
_SMALLEST_LEAK = 0.004
_PAST_TESTS, _WIDEST_STRIDE, _CLIP = 96, 16, 6.0
# Correlated noise also has heavier tails than white, so its excess counts for more.
_HEAVY_TAILS = 1.2
# Running totals: of the loss, and then of that volume, the pack, the doubt and the flow.
_VOLUME, _VOLUMES, _PACKS, _DOUBTS, _FLOWS = range(5)


class Step(NamedTuple):
    """An alarm at `row`: over the last `width` rows the loss changed by `size`, beyond `threshold` m³/s."""

    row: int
    width: int
    size: float
    threshold: float


def alarm_sigmas(false_alarms_per_year: float, tick: float) -> float:
    """The multiple of the noise that Gaussian noise passes so often.

    >>> round(alarm_sigmas(0.1, tick=1.0), 1)
    5.9
    """
    chance = false_alarms_per_year * tick / (_TESTS_PER_TICK * _SECONDS_PER_YEAR)
    return -NormalDist().inv_cdf(min(chance, 0.01))


class StepTest:
    """Runs through a history, and stops at each step in the loss.

    Attributes:
        row: The next row to test.
        anchor: The reference may not reach back before this row.
    """

    def __init__(self, history: History, balance: Balance, sigmas: float) -> None:
        self.row = self.anchor = self._start = history.stop
        self._history, self._first = history, history.first
        self._limits = sigmas, *balance.tolerances
        self._totals = np.zeros((0, 5))
        self._summed = history.stop

    def run(self, stop: int) -> Step | None:
        """Test the rows before `stop`, as far as the first step."""
        history, first = self._history, self._history.first
        if len(self._totals) <= len(history.balance):
            self._totals = grown(self._totals, len(history.balance) + 1)
        if first != self._first:
            # Totals start afresh with the history, which keeps them small enough to stay exact.
            self._first, self._summed = first, max(first, self._start)
            self._totals[self._summed - first] = 0
        rows = (row - first for row in (self._start, self.anchor, self._summed, self.row, stop))
        row, width, size, threshold = _scan(history.balance, self._totals, *rows, *self._limits)
        self.row = self._summed = min(row + first + 1, stop)
        return Step(row + first, width, size, threshold) if width else None


@inline_kernel
def _means(totals: Floats, column: int, stop: int, width: int, reference: int) -> tuple[float, float, float]:
    """A series averaged over half a width at three places: now, a width ago, and a reference before that."""
    half, middle, early = width // 2, stop - width, stop - width - reference
    return (
        (totals[stop, column] - totals[stop - half, column]) / half,
        (totals[middle, column] - totals[middle - half, column]) / half,
        (totals[early, column] - totals[early - half, column]) / half,
    )


@inline_kernel
def _bend(totals: Floats, column: int, stop: int, width: int, reference: int) -> float:
    """The slope of a volume over the last width, less its slope over the reference."""
    now, middle, early = _means(totals, column, stop, width, reference)
    return (now - middle) / width - (middle - early) / reference


@inline_kernel
def _latest(totals: Floats, stop: int, width: int) -> float:
    """The loss over the last `width` rows."""
    now, middle, _ = _means(totals, _VOLUMES, stop, width, 0)
    return (now - middle) / width


@inline_kernel
def _variance(balance: Floats, row: int, width: int, reference: int, up: float, down: float) -> float:
    """The variance of a bend under white sensor noise; `up` and `down` are the meters' memories."""
    recent, earlier = 1 / width, 1 / reference
    variance = 2 * recent * balance[row, PACK_VARIANCE] * (recent**2 + (recent + earlier) ** 2 + earlier**2)
    for column, memory in ((UP_VARIANCE, up), (DOWN_VARIANCE, down)):
        gain = recent + earlier
        if memory:
            # A flow that is inferred from pressures walks at random until friction pulls it back.
            gain = 1 / (3 / (width + reference) + 1 / (memory**2 * gain))
        variance += balance[row, column] * gain
    return variance


@inline_kernel
def _reference(width: int, memory: float) -> int:
    """Rows to compare a window with: many, unless the noise walks, when the nearest are the best."""
    return max(width, 16) if memory > width else max(4 * width, 64)


@inline_kernel
def _colour(
    balance: Floats, totals: Floats, first: int, stop: int, width: int, up: float, down: float
) -> float:
    """How many times white noise the bends of rows `first` to `stop` were: real noise is correlated."""
    rows, probe = stop - first, width
    while probe > 2 and 8 * probe > rows:
        probe //= 2
    reference = min(_reference(probe, max(up, down)), max(rows // 4, probe))
    room = rows - reference - probe - probe // 2
    stride = max(probe // 2, min(room // _PAST_TESTS, _WIDEST_STRIDE))
    tests = min(room // stride, _PAST_TESTS)
    if tests < 4:
        return 2.0
    white = _variance(balance, stop - 1, probe, reference, up, down)
    # A mean square that is clipped at a few times itself, so that real events in the past count for little.
    ratio = 1.0
    for _ in range(4):
        squares = 0.0
        for test in range(tests):
            bend = _bend(totals, _VOLUMES, stop - test * stride, probe, reference)
            squares += min(bend * bend / white, _CLIP * ratio)
        ratio = max(squares / tests, 1.0)
    # Where the past is too short to show the full width, the trend with width is carried on.
    growth = min(math.log(ratio) / math.log(2 * probe), 1.0)
    return math.exp(0.5 * (_HEAVY_TAILS * math.log(ratio) + growth * math.log(width / probe)))


@kernel
def _scan(
    balance: Floats,
    totals: Floats,
    start: int,
    anchor: int,
    summed: int,
    first: int,
    last: int,
    sigmas: float,
    pack_error: float,
    flow_error: float,
    unseen_pack: float,
    up: float,
    down: float,
) -> tuple[int, int, float, float]:
    for row in range(summed, last):
        stop = row + 1
        totals[stop, _VOLUME] = totals[row, _VOLUME] + balance[row, LOSS]
        totals[stop, _VOLUMES] = totals[row, _VOLUMES] + totals[stop, _VOLUME]
        totals[stop, _PACKS] = totals[row, _PACKS] + balance[row, PACK]
        totals[stop, _DOUBTS] = totals[row, _DOUBTS] + balance[row, DOUBT]
        totals[stop, _FLOWS] = totals[row, _FLOWS] + balance[row, FLOW]
        width = _SHORTEST // 2
        while row >= first and width < _LONGEST and stop & (width // 2 - 1) == 0:
            width *= 2
            span = width + width // 2
            reference = min(_reference(width, max(up, down)), stop - span - anchor)
            if reference < max(width // 2, _SHORTEST_REFERENCE):
                break
            size = _bend(totals, _VOLUMES, stop, width, reference)
            variance = _variance(balance, row - span, width, reference, up, down)
            if size * size < sigmas * sigmas * variance:
                continue
            flow, middle_flow, earlier_flow = _means(totals, _FLOWS, stop, width, reference)
            now, middle, early = _means(totals, _DOUBTS, stop, width, reference)
            # Meters that disagree do so in proportion to the flow.
            _, lost, earlier_lost = _means(totals, _VOLUMES, stop, width, reference)
            level = (lost - earlier_lost) / reference
            gain = min(abs(level) / (abs(earlier_flow) + 1e-30), 0.1)
            allowance = (
                (now + middle) / width
                + (middle + early) / reference
                + pack_error * abs(_bend(totals, _PACKS, stop, width, reference))
                + (flow_error + gain + unseen_pack / width)
                * max(abs(flow - earlier_flow), abs(middle_flow - earlier_flow))
            )
            if abs(size) < allowance + max(sigmas * math.sqrt(variance), _SMALLEST_LEAK * abs(flow)):
                continue
            # A leak lasts, whereas a volume that was merely misjudged has passed by the window's end.
            if width >= 16 and size * (_latest(totals, stop, width // 4) - level - size / 2) < 0:
                continue
            colour = _colour(balance, totals, max(start, stop - DEPTH), stop - span, width, up, down)
            # Student's correction, while the noise level rests on few samples.
            widened = sigmas * (1 + sigmas * sigmas / (4 * min(stop - start, 2 * MEMORY)))
            threshold = allowance + widened * colour * math.sqrt(variance)
            if abs(size) > threshold:
                return row, width, size, threshold
    return last, 0, 0.0, 0.0
