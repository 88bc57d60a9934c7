"""What could have happened, and the odds on each: one score for a leak and for all its rivals."""

import math
from typing import Literal, NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.detection.witnesses import credit, testimony
from pfleak.records.dates import DAY
from pfleak.tracking import model
from pfleak.tracking.estimator import Estimator, Jumps
from pfleak.tracking.grid import PLACES
from pfleak.tracking.layout import Layout

YEAR = 365.25 * DAY
# How often each thing happens, a year.
LEAKS = 8.0  # with thefts and withdrawal tests
RECALIBRATIONS = 6.0  # of each instrument
FAILURES = 0.3  # of each instrument, by any amount; and of all the meters at once
OPERATIONS = 1000.0  # of each end, station and branch
SURPRISES = 20.0  # in the pipe or the liquid: air, a pig, a new product, a misjudged manoeuvre
CLOSINGS = 1e4  # of an open leak: once an hour
NEW_FACTOR = 0.005  # how far a proving usually moves a meter
_QUICK = 16  # epochs: a drift is older than this, and a seep four times as old
_OWN_EVIDENCE = 5  # the log Bayes factor of about three standard errors

Cause = Literal["leak", "hole", "gain", "sensor", "operation", "line"]


class Rival(NamedTuple):
    """A jump of about each row of `axes`, which happens `rate` times a year.

    Larger ones get rarer as the power `tail`, up to `most` times that size.
    """

    cause: Cause
    axes: Floats
    rate: float
    tail: float
    most: float
    sensors: Ints = np.zeros(0, np.int64)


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
    sensors: Ints = np.zeros(0, np.int64)
    position: float = math.nan
    losses: Floats | float = 0.0
    is_slow: bool = False
    seen: float | None = None

    @property
    def is_loss(self) -> bool:
        return self.cause in ("leak", "hole")


class OpenHole(NamedTuple):
    """An open leak: the epoch of its onset, its flow, and how that is shared between the nodes."""

    onset: int
    flow: float
    shares: Floats


class Hypotheses:
    """Scores all of them on one line."""

    def __init__(self, layout: Layout, estimator: Estimator) -> None:
        self._layout, self._estimator = layout, estimator
        at, grid, line = estimator.at, estimator.grid, estimator.model
        usual = self._usual = float(layout.chain.areas.min())
        self._places = np.interp((np.arange(PLACES) + 0.5) / PLACES, [0, 1], grid.nodes[[0, -1]])
        self._shares = grid.shares(self._places)
        self._rivals: list[Rival] = []

        def add(
            cause: Cause,
            states: int | Ints,
            scale: float,
            rate: float,
            tail: float,
            *sensors: int,
            most: float = math.inf,
        ) -> None:
            axes = np.atleast_2d(np.eye(at.size)[states]) * scale
            self._rivals.append(Rival(cause, axes, rate, tail, most, np.array(sensors, int)))

        for sensor in line.order.tolist():
            small = NEW_FACTOR * usual * line.impedance / layout.to_head[sensor]
            if layout.is_head[sensor]:
                add("sensor", at.zero + sensor, small, RECALIBRATIONS, 0, sensor)
            else:
                add("sensor", at.gain + sensor, NEW_FACTOR, RECALIBRATIONS, 1.3, sensor)
                add("sensor", at.zero + sensor, small, FAILURES, 0, sensor)
        for meter, sensor in enumerate(line.meters.tolist()):
            add("sensor", at.drift + meter, NEW_FACTOR / DAY, RECALIBRATIONS, 1, sensor)
            add("sensor", at.drift + meter, NEW_FACTOR / DAY, FAILURES, 0, sensor)
        if len(meters := np.flatnonzero(~layout.is_head & (line.reads >= 0))) > 1:
            add("sensor", at.gain + meters, NEW_FACTOR, FAILURES, 1, *meters, most=2)
        add("line", at.storage, model.STORAGE, FAILURES, 1, most=100)
        add("line", at.swelling, model.WARMING, SURPRISES, 4)
        for span in range(at.friction, at.weight):
            add(
                "line",
                span,
                NEW_FACTOR,
                SURPRISES if layout.liquid_varies else FAILURES,
                1,
                most=model.FRICTION_SHARE / NEW_FACTOR,
            )
        for source in np.flatnonzero(line.sources).tolist():
            # A branch that never had a meter is blamed only where the gauges clear the rest of the pipe.
            is_blind = source > len(grid.nodes) and at.flow + source not in line.reads
            add("operation", at.flow + source, NEW_FACTOR * usual, LEAKS / 8 if is_blind else OPERATIONS, 0)

    def weigh(self, first: int, near: int, hole: OpenHole | None) -> list[Hypothesis]:
        """All that could have begun since the epoch `first`, the likeliest first.

        `hole` is the newest open leak.
        """
        estimator, at = self._estimator, self._estimator.at
        jumps = estimator.jumps(first, near)
        if (first_look := self._loss("leak", jumps, self._shares, LEAKS)).odds > 0:
            jumps = self._blurred(jumps, first_look.size, first_look.position)
        leak = max(
            self._loss("leak", jumps, self._shares, LEAKS),
            self._loss("leak", jumps, self._shares, LEAKS, slow=True),
            key=lambda hypothesis: hypothesis.odds,
        )
        found = [leak, self._loss("gain", jumps, -self._shares, FAILURES)]
        if hole:
            there = self._shares @ hole.shares
            found[1] = self._loss("hole", jumps, -self._shares, CLOSINGS * there / there.mean() + FAILURES)
            # While its first waves cross the line it may be anywhere, and of any size. Later it only creeps.
            age = (estimator.next - hole.onset) * estimator.model.epoch
            youth = CLOSINGS * math.exp(-min((estimator.next - hole.onset) / 6, 100))
            found.append(self._loss("hole", jumps, self._shares, youth))
            found.append(self._loss("hole", jumps, hole.shares[None], OPERATIONS, hole.flow / 4))
            found.append(
                self._loss("hole", jumps, hole.shares[None], OPERATIONS, hole.flow * DAY / age, slow=True)
            )
        spreads = np.sqrt(np.maximum(np.diagonal(jumps.information, axis1=1, axis2=2), 1e-300))
        if max(h.odds for h in found) <= 0 and np.max((np.abs(jumps.score) / spreads)[:, : at.lag]) < 4:
            return sorted(found, key=lambda hypothesis: -hypothesis.odds)
        witnesses = testimony(self._layout, estimator, leak.onset, leak.position, leak.size)
        # Without the gauges' word, meters are not trusted with less than their linearity. With it, a balance
        # that is unruly through its meters is the less of an excuse.
        support = max(credit(witnesses[self._layout.is_head]), 0)
        doubt = (
            3
            * (model.LINEARITY * estimator.means(estimator.next - 1)[at.flow]) ** 2
            / (leak.size**2 + leak.error**2)
        )
        shift = (
            min(support - doubt, 2 * math.log(max(jumps.spread / 3, 1)))
            if support > doubt
            else support - doubt
        )
        found[0] = leak._replace(odds=leak.odds + shift, own_odds=leak.own_odds + shift)
        is_balanced = estimator.has_balance(estimator.next - 1)
        for rival in self._rivals:
            # With no balance, a leak looks like a change of friction, or of one gauge, and is the likelier.
            if rival.axes[:, at.friction : at.weight].any() and not (
                is_balanced or self._layout.liquid_varies
            ):
                continue
            hypothesis = self._jump(jumps, rival)
            if rival.cause == "sensor":
                # An instrument that fails moves no other, and one that is unruly fails the oftener.
                against = credit(np.delete(witnesses, rival.sensors))
                if against >= 0 and not is_balanced and self._layout.is_head[rival.sensors[0]]:
                    continue
                hypothesis = hypothesis._replace(
                    odds=hypothesis.odds + math.log(jumps.spread) - against * (found[0].odds > 0)
                )
            found.append(hypothesis)
        return sorted(found, key=lambda hypothesis: -hypothesis.odds)

    def _blurred(self, jumps: Jumps, flow: float, position: float) -> Jumps:
        """The same if each jump may come with a passing error of the pack and the free flows."""
        at, line = self._estimator.at, self._estimator.model
        unmetered = np.setdiff1d(at.flow + np.flatnonzero(line.sources[: at.flow + 1]), line.reads)
        axes = flow * np.eye(at.size)[[0, 0, *unmetered]]
        axes[0, : at.flow] = flow * line.epoch / line.storage.sum()
        axes[1, : at.flow] = (
            flow * line.epoch * self._estimator.grid.shares(np.array([position]))[0] / line.storage
        )
        along, scores = axes @ jumps.information, (jumps.score @ axes.T)[..., None]
        precision = along @ axes.T + np.eye(len(axes))
        shown = np.linalg.solve(precision, np.concatenate([along, scores], axis=2))
        taken = np.concatenate([along, scores], axis=2).transpose(0, 2, 1) @ shown
        blur = (taken[:, -1, -1] - np.linalg.slogdet(precision)[1]) / 2
        return Jumps(
            *jumps[:2],
            jumps.score - taken[:, :-1, -1],
            jumps.information - taken[:, :-1, :-1],
            blur,
            jumps.spread,
        )

    def _loss(
        self,
        cause: Cause,
        jumps: Jumps,
        shares: Floats,
        rate: Floats | float,
        open_flow: float = 0.0,
        slow: bool = False,
    ) -> Hypothesis:
        """A step in the loss, with one of some `shares` between the nodes, and of any size."""
        at = self._estimator.at
        losses = slice(at.growth, at.friction) if slow else slice(at.loss, at.growth)
        least = (open_flow or model.DRIFT * self._usual) / (DAY if slow else 1)
        scores = np.maximum(jumps.score[:, losses] @ shares.T, 0) * least
        informations = (
            np.maximum(((shares @ jumps.information[:, losses, losses]) * shares).sum(axis=2), 0) * least**2
        )
        factors = _log_factors(
            scores[..., None],
            informations[..., None],
            0,
            1
            if open_flow
            else 1 / model.DRIFT
            if slow and self._estimator.has_balance(self._estimator.next - 1)
            else math.inf,
        )[0]
        factors[slow & (self._estimator.next - jumps.onsets < 4 * _QUICK)] = -1e9
        odds, own, (row, place) = _summed(
            factors, np.log(rate * jumps.seconds[:, None] / YEAR / len(shares)), jumps.blur[:, None]
        )
        error = least / math.sqrt(informations[row, place] + 1e-12)
        size = scores[row, place] * error**2 / least * np.sign(shares.sum())
        variances = np.zeros(at.size)
        if cause == "gain":
            variances[at.swelling] = (size * self._estimator.model.per_volume) ** 2
        else:
            variances[losses] = (size**2 + error**2) * (np.abs(shares[place]) + 1 / shares.shape[1])
        if slow:
            age = jumps.seconds[: row + 1].sum()
            size, error = size * age, error * age
        position = float(np.abs(shares[place]) @ self._estimator.grid.nodes)
        return Hypothesis(
            cause, odds, own, int(jumps.onsets[row]), size, error, variances, position=position, is_slow=slow
        )

    def _jump(self, jumps: Jumps, rival: Rival) -> Hypothesis:
        states = np.flatnonzero(rival.axes.any(axis=0))
        along, scale = rival.axes[:, states], rival.axes.max()
        scores = jumps.score[:, states] @ along.T
        informations = along @ jumps.information[:, states[:, None], states] @ along.T
        if states[0] == self._estimator.at.storage:  # Nothing makes a line stiffer than its pipe.
            scores = np.maximum(scores, 0)
        if len(along) > 1:
            informations, axes = np.linalg.eigh(informations)
            scores = (scores[:, None] @ axes)[:, 0]
        informations = np.maximum(informations.reshape(scores.shape), 1e-12)
        factors, widenings = _log_factors(scores, informations, rival.tail, rival.most)
        slow = bool(self._estimator.at.drift <= states[0] < self._estimator.at.lag)
        factors[slow & (self._estimator.next - jumps.onsets < _QUICK)] = -1e9
        odds, own, (row,) = _summed(factors, np.log(rival.rate * jumps.seconds / YEAR), jumps.blur)
        variances, error = np.zeros(self._estimator.at.size), scale / math.sqrt(informations[row, -1])
        variances[states] = widenings[row] * scale**2 * len(states) / len(along)
        size = scores[row, -1] * error**2 / scale
        at, age = self._estimator.at, jumps.seconds[: row + 1].sum()
        if at.gain <= states[0] < at.lag and abs(size) * (age if slow else 1) > 4 * model.METER_GAIN:
            odds = own = -math.inf  # No meter's factor moves so far. Its zero may.
        return Hypothesis(
            rival.cause,
            odds,
            own,
            int(jumps.onsets[row]),
            size,
            error,
            variances,
            rival.sensors,
            is_slow=slow,
        )


def _log_factors(
    scores: Floats, informations: Floats, tail: float, most: float = math.inf
) -> tuple[Floats, Floats]:
    """The log Bayes factor of a normal jump along independent axes, and the variance that suits it best.

    That variance is 1, or more at the price that the `tail` sets.
    """
    widening = np.clip(
        ((scores**2 - informations) * informations).sum(-1) / ((informations**3).sum(-1) + 1e-300), 1, most**2
    )
    shrunk = widening[..., None] / (1 + widening[..., None] * informations)
    factors = (scores**2 * shrunk + np.log(shrunk / widening[..., None])).sum(axis=-1) / 2
    return factors - tail / 2 * np.log(widening), widening


def _summed(factors: Floats, priors: Floats, blur: Floats) -> tuple[float, float, tuple[np.intp, ...]]:
    """The log odds over all onsets and places, with the `blur` and without; and which is the likeliest."""
    # However common a jump, it needs evidence of its own.
    own = factors + np.minimum(priors, -_OWN_EVIDENCE)
    logs = own + np.where(factors > _OWN_EVIDENCE, blur, 0)
    best = np.unravel_index(logs.argmax(), logs.shape)
    total = logs[best] + np.log(np.exp(logs - logs[best]).sum())
    return float(total), float(min(total - logs[best] + own[best], factors[best] - _OWN_EVIDENCE)), best
