"""The one test: when the filter is surprised, weigh every hypothesis, and take the winner into its state."""

import math

import numpy as np

from pfleak.detection.fronts import timed_loss
from pfleak.detection.history import History
from pfleak.detection.hypotheses import Hypotheses, Hypothesis
from pfleak.detection.leaks import Leaks
from pfleak.detection.onsets import arrivals, front_time
from pfleak.detection.operations import report_operation
from pfleak.detection.rivals import LEAKS
from pfleak.detection.sensitivity import Sensitivity
from pfleak.detection.witnesses import credit, testimony
from pfleak.events import Event, Log
from pfleak.tracking import kernels
from pfleak.tracking.epochs import PLAY
from pfleak.tracking.estimator import MEMORY, SUREST, Estimator
from pfleak.tracking.grid import WAIT
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import LINEARITY

PATIENCE = 128  # epochs after which the best hypothesis wins by any margin, unless it took longer to show
# Log odds over the other side that settle it sooner. A fault that wins would hide a leak for good.
LEAK_MARGIN, FAULT_MARGIN = 3.0, 8.0
DOUBT = 3.0  # log odds against a loss that is as small as a meter's linearity


class Referee:
    """Runs the filter, and calls the test when a trial leak scores or the line stirs.

    Attributes:
        oddities: When something was accepted that sound meters in their right places would seldom show, s.
        gains: The time and the flow of the first unexplained gain of liquid, which may be a leak's closing.
    """

    def __init__(
        self, layout: Layout, history: History, log: Log, estimator: Estimator, false_alarms_per_year: float
    ) -> None:
        self._layout, self._history, self._log, self._estimator = layout, history, log, estimator
        self.oddities: list[float] = []
        self.gains: list[tuple[float, float]] = []
        self._hypotheses = Hypotheses(layout, estimator)
        self._leaks = Leaks(layout, history, log, estimator, self.oddities)
        # At these odds, noise raises an alarm no oftener than was asked (Shiryaev and Roberts).
        self._threshold = math.log(LEAKS / false_alarms_per_year)
        self._calm_until, self._stir, self._undecided = 0, -1, -1
        self._explained = self._deadline = -WAIT
        self._faults: dict[str, Event] = {}
        self.sensitivity = Sensitivity(layout, estimator, false_alarms_per_year)
        self._price = 0.0

    @property
    def surprise(self) -> float:
        """The negative log likelihood of the readings so far, with a price for each jump that was needed."""
        return self._estimator.misfit / 2 + self._price

    def advance(self, stop: int) -> None:
        """Filter the epochs before `stop`; or fewer, if that had something to report."""
        estimator = self._estimator
        first = estimator.next
        if (
            self._stir < 0
            and (stirs := np.flatnonzero(estimator.epochs(np.arange(first, stop))["stirs"])).size
        ):
            stop = first + int(stirs[0]) + 1
        due = [first + 4 - (first - self._stir) % 4] * (self._stir >= 0) + [self._calm_until + 1] * (
            self._undecided >= 0
        )
        due += [first + WAIT // 3 - first % (WAIT // 3)] * bool(self._leaks.holes)
        is_slack = first > 0 and estimator.figure(kernels.TRACKED_VOID, first - 1) > 0
        due += [first + WAIT - first % WAIT] * bool(is_slack)
        limit = kernels.OUTLIER - bool(self._leaks.holes)  # A closing is likelier, so less calls the test.
        estimator.advance(min([stop, *due]), self._calm_until, limit)
        self.sensitivity.note(first)
        last = estimator.next - 1
        if self._stir < 0 and estimator.epochs(last)["stirs"]:
            self._stir = last
        surprised = estimator.figure(kernels.SIGMAS, last) > limit
        settled = 0 <= self._stir <= estimator.next - WAIT
        stirring = self._stir >= 0 and (estimator.next - self._stir) % 4 == 0
        is_due = last >= self._calm_until and (surprised or self._undecided >= 0)
        # A stir is tested once the line has answered it, and sooner if it begins to look like a leak.
        age, is_suspect = estimator.next - self._stir, estimator.figure(kernels.SIGMAS, last) > limit - 1
        if is_due or (stirring and (age == WAIT or (age < WAIT and is_suspect))):
            self._test(int(estimator.figure(kernels.SIGMAS_AGE, last)) * bool(surprised))
        elif estimator.next % WAIT == 0 and estimator.figure(kernels.TRACKED_VOID, last) > 0:
            self._test(WAIT)
        if self._leaks.holes and estimator.next % (WAIT // 3) == 0 and self._undecided < 0:
            self._leaks.review(self._hypotheses, estimator.next)
        if stirring:
            self._follow_stir(settled and self._undecided < 0)

    def finish(self) -> None:
        """Judge what was waiting for more samples."""
        if self._undecided >= 0 or self._stir >= 0:
            self._test(0, final=True)
        if self._leaks.holes:
            self._leaks.review(self._hypotheses, self._estimator.next)
            self._leaks.tally(self._estimator.next)
        if self._stir >= 0:
            self._follow_stir(settled=True)

    def _follow_stir(self, settled: bool) -> None:
        """Time the fronts of an unexplained stir. Once it has `settled`, it was an operation."""
        layout, history, estimator, stir = self._layout, self._history, self._estimator, self._stir
        self._stir = -1 if settled else stir
        is_timed = not estimator.has_balance(stir)
        if max(self._explained, self._leaks.changed) >= stir - WAIT // 2 or not (settled or is_timed):
            return
        numbers = np.arange(max(stir - WAIT // 4, estimator.oldest), min(stir + WAIT, estimator.next))
        begin, stop = (numbers[[0, -1]] + [0, 1]) * estimator.rows
        if not (fronts := arrivals(history, begin - WAIT * estimator.rows, begin, stop)):
            return
        timed = (
            is_timed
            and numbers[0] > 0
            and timed_loss(layout, history, estimator, fronts, bool(self._leaks.holes))
        )
        if timed and timed.odds > (LEAK_MARGIN / 2 if settled else 2 * LEAK_MARGIN):
            self._accept(timed, timed.odds)
        elif settled and len(fronts) > (len(layout.columns) > 2):  # One sensor alone proves no operation.
            report_operation(layout, history, self._log, estimator, numbers, fronts)

    def _test(self, age: int, final: bool = False) -> None:
        """Weigh what could have begun about `age` epochs ago, and accept winners until none is left."""
        now = self._estimator.next
        near = now if self._undecided < 0 else self._undecided
        first = min(now - 2 * age, near) - WAIT - WAIT // 2
        for _ in range(4):
            best, *others = self._hypotheses.weigh(first, near, self._leaks.newest)
            age = now - best.onset
            if not self._is_real(best):
                self._undecided, self._calm_until = -1, now + max(age, now - first - 2 * WAIT) // 8
                return
            rival = next(h for h in others if h.is_loss != best.is_loss or "leak" in (h.cause, best.cause))
            margin = best.odds - rival.odds
            if self._undecided < 0:
                self._deadline = now + max(PATIENCE - age, age)
            if not (_is_clear(best, rival, age) or final or now >= self._deadline or age > MEMORY // 2):
                youngest = max(best.onset, rival.onset * (rival.odds > 0))
                self._undecided, self._calm_until = best.onset, now + (now - youngest) // 8
                return
            self._accept(best, margin)
            near, self._undecided = best.onset, -1
        self._undecided, self._calm_until = -1, now + WAIT

    def _is_real(self, best: Hypothesis) -> bool:
        """Whether it beats nothing having happened: by the threshold, if it would be reported."""
        needed = self._threshold if best.cause in ("leak", "sensor") else 0.0
        if best.cause == "leak":
            # Meters are not trusted with less than their linearity, least of all before they have been tried.
            now = self._estimator.next
            doubt = DOUBT * (1 + self._estimator.has_balance(now - 1) * MEMORY / (now + MEMORY / 8))
            flow = self._estimator.means(now - 1)[self._estimator.at.flow]
            needed += doubt * (LINEARITY * flow) ** 2 / (best.size**2 + best.error**2)
        # A cavity hides the lasting loss, so there the first waves count for something.
        is_slack = bool(self._estimator.figure(kernels.TRACKED_VOID, self._estimator.next - 1) > 0)
        return min(best.odds, best.own_odds + is_slack * max(best.odds, 0.0) / 4) > needed

    def _accept(self, winner: Hypothesis, margin: float) -> None:
        estimator, history = self._estimator, self._history
        row = int(estimator.epochs(estimator.next - 1)["row"])
        evidence = {"log_odds": winner.odds, "log_odds_over_rival": margin}
        if winner.cause == "leak":
            if self._leaks.holes:
                self._leaks.review(self._hypotheses, winner.onset)
            throughput = abs(float(estimator.means(winner.onset - 1)[estimator.at.flow]))
            threshold = self.sensitivity.sigmas * winner.error
            evidence |= {"step": winner.size, "threshold": threshold, "throughput": throughput}
            self._leaks.open(winner, history.known(row), evidence)
        if winner.cause == "hole":
            self._leaks.note(winner)
        self._hypotheses.faults += [estimator.next] * (winner.cause == "sensor")
        estimator.admit(winner.onset, winner.variances, winner.losses, is_odd=winner.cause == "gain")
        began = float(estimator.epochs(winner.onset)["time"]) - estimator.model.epoch + history.tick / 2
        if winner.cause == "gain" and not self.gains:
            self.gains.append((began, -winner.size))
        if winner.is_loss or winner.cause == "sensor":
            self._explained = estimator.next
        self._price += FAULT_MARGIN
        if math.isfinite(winner.position):
            ratios = testimony(self._layout, estimator, winner.onset, winner.position, winner.size)
            self._price -= credit(ratios[self._layout.is_head])
        if not winner.is_loss and winner.cause != "operation":
            self._price += FAULT_MARGIN
            self.oddities.append(began)
        # What a leak's waves leave unexplained is the model's fault, and no sensor's.
        for sensor in winner.sensors.tolist() if abs(winner.onset - self._leaks.changed) > WAIT // 2 else ():
            # A gauge's zero that moves by less than its level's play is left to the filter.
            variances = estimator.readings(np.arange(winner.onset, estimator.next))["variance"][:, sensor]
            if self._layout.is_head[sensor] and winner.size**2 < (2 * PLAY) ** 2 * variances.max():
                continue
            signs = np.eye(len(self._layout.columns))[sensor] * np.sign(winner.size)
            onset = front_time(history, signs, began, estimator.model.epoch, row)
            self._report_fault(
                self._layout.columns[sensor], max(onset, 0.0), history.known(row), winner, evidence
            )

    def _report_fault(
        self, column: str, onset: float, now: float, winner: Hypothesis, evidence: dict[str, float]
    ) -> None:
        """One step is a jump. A drift, or a step soon after another, is a sensor that settles."""
        earlier, settles = self._faults.get(column), f"{column} moved slowly, and the line did not follow."
        if earlier and onset < (earlier.end or earlier.alarm) + PATIENCE * self._estimator.model.epoch:
            self._faults[column] = self._log.revise(earlier, fault="settling", end=now, reason=settles)
            return
        self._faults[column] = self._log.add(
            kind="sensor fault",
            onset=onset,
            alarm=now,
            end=now if winner.is_slow else None,
            sensor=column,
            fault="settling" if winner.is_slow else "jump",
            reason=settles
            if winner.is_slow
            else f"{column} jumped to a new level, and the line did not follow.",
            evidence=evidence,
        )


def _is_clear(best: Hypothesis, rival: Hypothesis, age: int) -> bool:
    """Whether it has beaten the other side, after long enough for the line to answer."""
    if best.odds > 0.4 * SUREST**2 and age >= WAIT // 2:  # Waiting would add nothing.
        return True
    if not best.is_loss:
        return best.odds - rival.odds > FAULT_MARGIN and age >= WAIT
    # An open leak's growth waits longest, or the first wave of a new leak would pass for it.
    least = 2 if best.cause == "leak" else WAIT if best.size > 0 else WAIT // 4
    return (best.odds - rival.odds > LEAK_MARGIN or rival.odds < 0) and age > least
