"""What could have happened, and the odds on each: one score for a leak and for all its rivals."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.detection.odds import OWN_EVIDENCE, blurred, log_factors, summed
from pfleak.detection.rivals import (
    CLOSINGS,
    FAILURES,
    LEAKS,
    NEW_FACTOR,
    OPERATIONS,
    SEEPS,
    Cause,
    Rival,
    rivals_of,
)
from pfleak.detection.witnesses import credit, testimony
from pfleak.pipeline.calibration import DRIFT
from pfleak.records.dates import DAY, YEAR
from pfleak.tracking.estimator import MEMORY, Estimator, Jumps
from pfleak.tracking.grid import EPOCHS_PER_TRANSIT, PLACES, WAIT
from pfleak.tracking.kernels import OUTLIER
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import METER_GAIN

PRONE = 12.0  # how much oftener an instrument fails soon after a fault
_QUICK = 2 * EPOCHS_PER_TRANSIT  # epochs: a ramp is older than this, or it could not be told from a step


class Hypothesis(NamedTuple):
    """A jump, as the filter's innovations have it.

    Attributes:
        cause: A new "leak"; a change in the "hole" of an open one; an unexplained "gain" of liquid; a fault
            of the `sensors`; or something else that the model of the "line" missed, such as an "operation".
        odds: Their logarithm, against nothing having happened.
        own_odds: The same without what a passing error would explain as well.
        onset: The likeliest epoch.
        size: In the unit of its state, with its standard `error`.
        variances: What the filter's states gain if it is accepted.
        losses: By node, what their losses then rise by, where the filter cannot see that itself.
        seen: When it first showed at a sensor, if that is known already.
    """

    cause: Cause
    odds: float
    own_odds: float
    onset: int
    size: float
    error: float
    variances: Floats
    is_slow: bool = False
    sensors: Ints = np.zeros(0, np.int64)
    position: float = math.nan
    losses: Floats | float = 0.0
    seen: float | None = None

    @property
    def is_loss(self) -> bool:
        return self.cause in ("leak", "hole")


class OpenHole(NamedTuple):
    """An open leak: the epoch of its onset, its flow, and how that is shared between the nodes."""

    onset: int
    flow: float
    shares: Floats
    is_drained: bool


class Hypotheses:
    """Scores all of them on one line.

    Attributes:
        faults: The epochs at which the latest faults of its instruments were accepted.
    """

    def __init__(self, layout: Layout, estimator: Estimator) -> None:
        self._layout, self._estimator, grid = layout, estimator, estimator.grid
        self._shares = grid.shares(np.interp((np.arange(PLACES) + 0.5) / PLACES, [0, 1], grid.nodes[[0, -1]]))
        self._rivals, self.faults = list(rivals_of(layout, estimator.model)), deque[int](maxlen=WAIT)

    def weigh(self, first: int, near: int, hole: OpenHole | None) -> list[Hypothesis]:
        """All that could have begun since the epoch `first`, the likeliest first.

        `hole` is the newest open leak.
        """
        estimator = self._estimator
        jumps = estimator.jumps(first, near)
        if (leak := self._loss("leak", jumps, self._shares, LEAKS)).odds > 0:
            jumps = blurred(jumps, self._passing_errors(leak))
            leak = self._loss("leak", jumps, self._shares, LEAKS)
        seep = self._loss("leak", jumps, self._shares, SEEPS, slow=True)
        # A quick ramp is what the model gets wrong, unless a step would be believed too.
        age, is_balanced = estimator.next - seep.onset, estimator.has_balance(estimator.next - 1)
        is_slow = seep.size < self._layout.usual_flow * age * estimator.model.epoch / DAY
        is_slow = is_slow if is_balanced else age > 4 * _QUICK
        is_believed = is_slow or leak.odds > 2 * OWN_EVIDENCE
        leak = seep if is_believed and seep.odds > leak.odds + OWN_EVIDENCE / 2 else leak
        others = self._changes(jumps, hole) if hole else [self._loss("gain", jumps, -self._shares, FAILURES)]
        spreads = np.sqrt(np.maximum(np.diagonal(jumps.information, axis1=1, axis2=2), 1e-300))
        sigmas = np.max((np.abs(jumps.score) / spreads)[:, : estimator.at.lag])
        is_stirred = sigmas >= OUTLIER or max(each.odds for each in (leak, *others)) > 0
        found = [*(self._contest(jumps, leak, hole, is_balanced) if is_stirred else [leak]), *others]
        return sorted(found, key=lambda hypothesis: -hypothesis.odds)

    def _changes(self, jumps: Jumps, hole: OpenHole) -> list[Hypothesis]:
        """An open leak may close, or creep. While it is young or has no pressure, it may be anything."""
        there, age = self._shares @ hole.shares, self._estimator.next - hole.onset
        pace = hole.flow * DAY / age / self._estimator.model.epoch
        return [
            self._loss("hole", jumps, -self._shares, CLOSINGS * there / there.mean() + FAILURES),
            self._loss(
                "hole",
                jumps,
                self._shares,
                CLOSINGS * math.exp(-min(4 * age / WAIT, 100) * (not hole.is_drained)),
            ),
            self._loss("hole", jumps, hole.shares[None], OPERATIONS, hole.flow / 4),
            self._loss("hole", jumps, hole.shares[None], OPERATIONS, pace, slow=True),
        ]

    def _contest(
        self, jumps: Jumps, leak: Hypothesis, hole: OpenHole | None, is_balanced: bool
    ) -> list[Hypothesis]:
        """A leak and its rivals, with the word of the sensors that each would have moved."""
        layout, estimator, at = self._layout, self._estimator, self._estimator.at
        witnesses = testimony(layout, estimator, leak.onset, leak.position, leak.size)
        # The gauges' fall counts once the line has answered, and not again for a second leak.
        counts = (hole.onset + WAIT if hole else 0) < leak.onset < estimator.next - WAIT
        support = min(max(credit(witnesses[layout.is_head]), 0), OWN_EVIDENCE) * counts
        found = [leak._replace(odds=leak.odds + support, own_odds=leak.own_odds + support)]
        means = estimator.means(leak.onset - 1)
        # Instruments that are unruly, or have just failed, fail the oftener; but mostly by small steps.
        lately = sum(math.exp((fault - estimator.next) / MEMORY) for fault in self.faults)
        smallness = (4 * NEW_FACTOR * means[at.flow]) ** 2 / (leak.size**2 + leak.error**2)
        proneness = math.log(min(jumps.spread * (1 + PRONE * lately), PRONE * (1 + smallness)))
        for rival in self._rivals:
            shift = support * (rival.cause == "operation")
            # With no balance, a leak looks like a change of friction, or of one gauge, and is the likelier.
            if at.friction <= rival.states[0] < at.weight and not (is_balanced or layout.liquid_varies):
                continue
            if rival.cause == "sensor":
                against = credit(np.delete(witnesses, rival.sensors))  # A fault moves no other instrument.
                if against >= 0 and not is_balanced and layout.is_head[rival.sensors[0]]:
                    continue
                zero = abs(float(means[rival.states[0]])) * (rival.states[0] < at.gain)
                if zero > OUTLIER**2 * rival.size:  # One that is far out will be put right.
                    rival = rival._replace(size=zero, rate=OPERATIONS, most=1)
                shift = proneness + (support - against) * (found[0].odds > 0)
            hypothesis = self._jump(jumps, rival)
            found.append(hypothesis._replace(odds=hypothesis.odds + shift))
        return found

    def _passing_errors(self, leak: Hypothesis) -> Floats:
        """What the coarse model may get wrong as a leak opens: the pack, and the ends that have no meter."""
        at, line = self._estimator.at, self._estimator.model
        unmetered = np.setdiff1d(at.flow + np.flatnonzero(line.sources[: at.flow + 1]), line.reads)
        axes = np.eye(at.size)[[0, 0, *unmetered]]
        axes[0, : at.flow] = line.epoch / line.storage.sum()
        axes[1, : at.flow] = (
            line.epoch * self._estimator.grid.shares(np.array([leak.position])) / line.storage
        )
        return leak.size * axes

    def _loss(
        self,
        cause: Cause,
        jumps: Jumps,
        shares: Floats,
        rate: Floats | float,
        usual: float = 0.0,
        slow: bool = False,
    ) -> Hypothesis:
        """A step or ramp in the loss, of the `usual` size or any, by one of the nodes' `shares`."""
        estimator, at = self._estimator, self._estimator.at
        losses = slice(at.growth, at.friction) if slow else slice(at.loss, at.growth)
        least = (usual or DRIFT * self._layout.usual_flow) / (DAY if slow else 1)
        scores = np.maximum(jumps.score[:, losses] @ shares.T, 0) * least
        pairs = (least**2 * shares[:, None] * shares[..., None]).reshape(len(shares), -1)
        informations = np.maximum(jumps.information[:, losses, losses].reshape(len(scores), -1) @ pairs.T, 0)
        factors = log_factors(scores[..., None], informations[..., None], 0, 1 if usual else math.inf)[0]
        # With no readings before it, a loss could not be told from the meters' gains.
        factors[(jumps.onsets < 2) | slow & (estimator.next - jumps.onsets < _QUICK)] = -1e9
        priors = np.log(rate * jumps.seconds[:, None] / YEAR / len(shares))
        odds, own, (row, place) = summed(factors, priors, jumps.blur[:, None])
        error = least / math.sqrt(informations[row, place] + 1e-12)
        size, variances = scores[row, place] * error**2 / least * np.sign(shares.sum()), np.zeros(at.size)
        if cause == "gain":  # It stands for the model's errors, which are small.
            odds = odds if -size < OUTLIER * METER_GAIN * self._layout.usual_flow else -math.inf
            # Or it ends a leak that the first samples took for the meters' gains and for friction.
            flow = abs(float(estimator.means(int(jumps.onsets[row]) - 1)[at.flow]))
            if 4 * NEW_FACTOR * flow < -size < flow:
                variances[at.gain + estimator.model.meters] = variances[at.friction : at.weight] = (
                    size / flow
                ) ** 2
            else:
                variances[at.swelling] = (size * estimator.model.per_volume) ** 2
        else:
            variances[losses] = (size**2 + error**2) * (np.abs(shares[place]) + 1 / shares.shape[1])
        age, onset = jumps.seconds[: row + 1].sum() if slow else 1, int(jumps.onsets[row])
        position = float(np.abs(shares[place]) @ estimator.grid.nodes)
        return Hypothesis(
            cause, odds, own, onset, size * age, error * age, variances, slow, position=position
        )

    def _jump(self, jumps: Jumps, rival: Rival) -> Hypothesis:
        at, states = self._estimator.at, rival.states
        scores = jumps.score[:, states] * rival.size
        informations = jumps.information[:, states[:, None], states] * rival.size**2
        if rival.sign:
            scores = np.where(scores * rival.sign > 0, scores, 0)
        if len(states) > 1:
            informations, axes = np.linalg.eigh(informations)
            scores = (scores[:, None] @ axes)[:, 0]
        informations = np.maximum(informations.reshape(scores.shape), 1e-12)
        factors, widenings = log_factors(scores, informations, rival.tail, rival.most)
        slow = bool(at.drift <= states[0] < at.lag)
        factors[slow & (self._estimator.next - jumps.onsets < _QUICK)] = -1e9
        odds, own, (row,) = summed(factors, np.log(rival.rate * jumps.seconds / YEAR), jumps.blur)
        variances, error = np.zeros(at.size), rival.size / math.sqrt(informations[row, -1])
        variances[states], size = widenings[row] * rival.size**2, scores[row, -1] * error**2 / rival.size
        age, onset = jumps.seconds[: row + 1].sum() if slow else 1, int(jumps.onsets[row])
        if at.gain <= states[0] < at.lag and abs(size) * age > OUTLIER * METER_GAIN:
            odds = own = -math.inf  # No meter's factor moves so far. Its zero may.
        return Hypothesis(rival.cause, odds, own, onset, size, error, variances, slow, rival.sensors)
