"""The live bank: candidates that tile the line, of which the worst drop out and the best divide."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.bank import survivors
from pfleak.estimation.profile import Posterior, blurred
from pfleak.methods.likelihood.diagnostics import WIDEST_INTERVAL
from pfleak.methods.live.candidate import Candidate, Guess
from pfleak.methods.live.cells import CONTENDING, Cell, first_edges, next_cells, overlapping, own_cells
from pfleak.methods.live.growing_filter import GrowingFilter
from pfleak.preparation.window import Window
from pfleak.records.traces import Trace

LivePosition = tuple[float, tuple[float, float]]

_PARTICLES, _MOST_CANDIDATES = 8, 32
_DROPPED_SHARE, _FEWEST_SURVIVORS = 0.5, 3
# In −2·log-likelihood: candidates this near the best stay in; and the best gives no estimate while it is this
# far above its own best fit, or that lies this far outside its cell.
_MARGIN, _LOST, _ELSEWHERE = 30.0, 40.0, 6.0
# First order may be out by this share of what it gains, but by no more than this for each reading.
_DOUBT, _MOST_DOUBT = 0.2, 0.5
_ROUNDS, _BIRTHS = 4, 4  # in one window, and about so many children in each
_BIRTHS_PER_WINDOW, _SAVED_BIRTHS = 2, 32  # these bound the work
_MODEL_ERROR = 3e-3  # of the span: what coarse readings and fixed variances leave out
_WORST_MISFIT = 4.0  # mean square of the innovations


class LiveBank:
    """Places one leak, window by window.

    A candidate that is alive only ever moves forward. One that is born runs once through the readings since
    the leak opened, to earn its weight.
    """

    def __init__(self, shared: GrowingFilter) -> None:
        self._shared, self._candidates = shared, list[Candidate]()
        # No seed is taken, since the same stream must always give the same events.
        self._random = np.random.default_rng(0)
        self._births_left, self._born = _SAVED_BIRTHS, 0
        self._column = shared.line.places[0]
        self._state, self._first = shared.line.model.steady_states(1), 0
        self._edges = first_edges(
            self.window, shared.prior.low[self._column], shared.prior.high[self._column]
        )

    @property
    def window(self) -> Window:
        return self._shared.line.window

    def update(self, traces: Sequence[Trace], until: float) -> LivePosition | None:
        """Take the traces as they stand at `until`. Returns the position and its interval, if any."""
        self._shared.extend(traces, until)
        self._births_left = min(self._births_left + _BIRTHS_PER_WINDOW, _SAVED_BIRTHS)
        self._candidates = self._candidates or self._first_candidates()
        offset = self._random.random()
        for candidate in self._candidates:
            candidate.advance(offset)
        # Each round breeds, and `any` stops at the first that had no need to.
        settled = any(not self._breed(offset) for _ in range(_ROUNDS))
        hopes, misfit = self._hopes(), self._misfit()
        best = self._candidates[self._costs().argmin()]
        kept = survivors(
            np.arange(len(hopes)),
            hopes + 1e-9 * self._costs(),
            _DROPPED_SHARE,
            _FEWEST_SURVIVORS,
            _MARGIN * misfit,
        )
        self._candidates = [self._candidates[index] for index in kept[:_MOST_CANDIDATES]]
        (low, high), guess = self.window.span, best.guess
        spills = guess.beyond > _ELSEWHERE * misfit and not {best.low, best.high} & set(self._edges)
        if spills or not (misfit < _WORST_MISFIT and (settled or guess.gain < _LOST * misfit)):
            return None
        posterior = self._posterior(misfit)
        interval = posterior.interval
        return (posterior.mean, interval) if np.ptp(interval) < WIDEST_INTERVAL * (high - low) else None

    def _costs(self) -> Floats:
        return np.nan_to_num([candidate.cost for candidate in self._candidates], nan=1e300)

    def _hopes(self) -> Floats:
        """What each candidate's cost may turn out to be, since first order is only so good."""
        costs = self._costs()
        return np.maximum(costs - [self._doubt(candidate) for candidate in self._candidates], costs.min())

    def _doubt(self, candidate: Candidate) -> float:
        return float(
            np.fmin(_DOUBT * candidate.guess.gain, _MOST_DOUBT * len(self._shared.sensors(self._first)))
        )

    def _misfit(self) -> float:
        """How many times more the best candidate misses the readings than it should; 1 at least."""
        best = self._candidates[self._costs().argmin()].guess
        return max(best.misfit / max(len(self._shared.sensors(self._first)), 1), 1.0)

    def _first_candidates(self) -> list[Candidate]:
        shared, window = self._shared, self.window
        line, alarm = shared.line, shared.alarm
        slowest = max(9 * line.period, 2 * alarm.growth)
        openings = np.geomspace(line.period, slowest, _PARTICLES)[
            np.roll(np.arange(_PARTICLES), -_PARTICLES // 2)
        ]
        shifts = np.append(0, self._random.permutation(np.linspace(-1, 1, _PARTICLES - 1)))
        hypotheses = np.tile(shared.prior.mean, (_PARTICLES, 1))
        leaks = line.leaks_of(hypotheses)[:, 0]
        leaks["log_opening"] = np.log(openings)
        middles = alarm.onset + 0.25 * openings + shifts * (line.period + 0.25 * openings)

        self._first = min(line.step_at(alarm.onset - window.scales.transit - slowest), shared.steps)
        line.advance(
            shared.gains, line.model.encode(line.model.usual_parameters()), self._state, 0, self._first
        )
        candidates = []
        for low, high in pairwise(self._edges):
            leaks["position"] = position = (low + high) / 2
            leaks["opens"] = middles - window.travel_to_sensor(position)
            candidates.append(self._candidate(low, high, hypotheses))
        return candidates

    def _candidate(self, low: float, high: float, hypotheses: Floats) -> Candidate:
        self._born += 1
        return Candidate(
            self._born, self._shared, low, high, self._shared.prior.clip(hypotheses), self._state, self._first
        )

    def _breed(self, offset: float) -> bool:
        """Let the contenders have children, which take over their cells. Returns whether any did."""
        hopes, misfit, born = self._hopes(), self._misfit(), self._born
        order = np.lexsort((self._costs(), hopes))[: np.sum(hopes < hopes.min() + CONTENDING * misfit)]
        least_error, allowed = _MODEL_ERROR * np.ptp(self.window.span), min(_BIRTHS, self._births_left)
        for parent in [self._candidates[index] for index in order]:
            if self._born - born < allowed and parent in self._candidates:
                beside = next_cells(parent, self._candidates, self._edges, misfit)
                self._succeed(parent, own_cells(parent, least_error, misfit), offset)
                for cell in beside:
                    self._succeed(parent, [cell], offset)
        self._births_left -= self._born - born
        return self._born > born

    def _succeed(self, parent: Candidate, cells: list[Cell], offset: float) -> None:
        """Put children in adjoining `cells`, unless what is there now has fitted better."""
        if not cells:
            return
        children = [self._child(parent.guess, *cell) for cell in cells]
        for child in children:
            child.advance(offset)
        elders = overlapping((cells[0][0], cells[-1][1]), self._candidates)
        # A parent's own cost was only a promise, which its children may fall a little short of.
        slack = _MARGIN + self._doubt(parent) if parent in elders else 0.0
        if (
            min(child.cost for child in children)
            < min((old.cost for old in elders), default=math.inf) + slack
        ):
            self._candidates = [each for each in self._candidates if each not in elders] + children
        if cells == [(parent.low, parent.high)]:
            parent.beyond_reach = parent.guess.gain
            children[0].beyond_reach = children[0].guess.gain * (
                children[0].guess.gain > parent.guess.gain / 2
            )

    def _child(self, guess: Guess, low: float, high: float) -> Candidate:
        """Its particles are the parent's best fit within the cell, and others on the way to it or near."""
        free = self._shared.prior.free
        own = np.searchsorted(free, self._column)
        start, inset = guess.hypothesis[self._column], 0.1 * (high - low)
        position = np.clip(start + guess.step[own], low + inset, high - inset)
        along = guess.covariance[own] / guess.covariance[own, own]
        draws = self._random.multivariate_normal(
            0 * along, guess.covariance, _PARTICLES, check_valid="ignore"
        )
        draws[:3] = np.outer([0, -0.5, -1], guess.step)
        hypotheses = np.tile(guess.hypothesis, (_PARTICLES, 1))
        hypotheses[:, free] += guess.step + 0.5 * draws * (1 + (np.arange(_PARTICLES) < 3))[:, None]
        hypotheses[:, free] += np.outer(position - hypotheses[:, self._column], along)
        return self._candidate(low, high, hypotheses)

    def _posterior(self, misfit: float) -> Posterior:
        """The candidates' and their particles' weights along the line. A cell that was dropped has none."""
        positions, costs = [], []
        for candidate in sorted(self._candidates, key=lambda candidate: candidate.low):
            inside = candidate.positions
            positions += [np.pad(inside, 1, "edge")]
            costs += [np.pad(candidate.cost_at(inside), 1, constant_values=np.inf)]
        cost, (low, high) = np.nan_to_num(np.concatenate(costs), nan=np.inf), self.window.span
        posterior = Posterior(np.concatenate(positions), np.exp(-0.5 * (cost - cost.min()) / misfit))
        return blurred(posterior, _MODEL_ERROR * (high - low), low, high)
