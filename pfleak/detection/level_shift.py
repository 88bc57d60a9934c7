"""One change in the loss, measured again as more rows come."""

import math

import numpy as np

from pfleak.detection.balance import FLOW, LOSS
from pfleak.detection.corroboration import Comparison
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.detection.onsets import RAMP_PENALTY, Ramp, arrivals, first_arrival, fit_ramp
from pfleak.detection.steps import USUAL_WANDER, Step
from pfleak.preparation.events import Event
from pfleak.signals.noise import slow_noise

# Rows that give a level to within a fraction of the noise: the unit of every wait here.
PATIENCE = 64
LONGEST_REVIEW = DEPTH // 4
_FRONT_ROWS = 12
_CLEAR = 4.0  # standard errors


class LevelShift:
    """A rise or fall in the loss, which may raise several alarms as it grows. All places are rows.

    Attributes:
        step: Its first alarm.
        ramp: Its course.
        quiet: Where the steady stretch before it begins.
        due: When to look at it again.
        before: The loss until then, m³/s.
        size: The change in m³/s.
        on_line: Whether it is known to be in the line, not in a sensor.
        echo: The size up to which it may be the wake of the shift before.
        distrusted: A sensor that was at fault just before.
        absence: When the meters were last seen, if the shift showed at their return.
        event: The leak that it opened.
        inherited: That leak's flow, if the leak was found earlier by other means.
        fault: The sensor fault that explains it.
        has_closed: Whether it ended a leak.
        has_turned: Whether it began as a fall, and proved to be a rise.
        is_starved: Whether it is a fall that came of the line losing its pressure.
    """

    def __init__(self, history: History, step: Step, floor: int, transit: int, settling: int) -> None:
        self._history, self._transit, self._settling = history, transit, settling
        first = max(floor, step.row - max(6 * step.width, PATIENCE))
        self.step, self.last_alarm = step, step.row
        self.ramp = self._at_alarm = self._fitted(first, step.row)
        quiet = max(floor, self.ramp.start - 8 * max(settling, PATIENCE), step.row - LONGEST_REVIEW)
        self.quiet = min(quiet, self.ramp.start)
        self.due = NEVER
        self.size = self.echo = self.before = 0.0
        self.on_line = self.has_closed = self.is_starved = self.has_turned = False
        self.distrusted: str | None = None
        self.absence: int | None = None
        self.event: Event | None = None
        self.inherited: float | None = None
        self.fault: Event | None = None
        self._onset: float | None = None

    @property
    def sign(self) -> float:
        """1 for a rise in the loss, and −1 for a fall."""
        return math.copysign(1.0, self.step.size)

    @property
    def throughput(self) -> float:
        """The flow before the change, m³/s."""
        return abs(float(self._history.series(FLOW, self.quiet, self.ramp.start + 1).mean()))

    @property
    def wander(self) -> float:
        """How far the loss strayed before the change, in m³/s. At a stream's start, the usual is assumed."""
        unknown = USUAL_WANDER * self.throughput * (self.ramp.start < PATIENCE)
        return max(slow_noise(self._history.series(LOSS, self.quiet, self.ramp.start + 1)), unknown)

    def is_recovery(self, at_rest: float) -> bool:
        """Whether it only takes the loss back to zero, as the line pack is set right after a stop.

        Under a flow of `at_rest` the meters have no error to speak of, so a leak would show in full.
        """
        flow = abs(float(self._history.series(FLOW, self.ramp.start, self.step.row + 1).mean()))
        return flow < at_rest and self.before < -self.size / 2

    def is_continued_by(self, later: "LevelShift") -> bool:
        """Whether a later alarm is this change still growing."""
        growing = max(self._settling, 2 * (self.last_alarm - self.ramp.start), PATIENCE // 4)
        soon = later.ramp.start - self.last_alarm < growing
        return later.sign == self.sign and soon and later.step.row - self.ramp.start < LONGEST_REVIEW

    def turn(self, row: int) -> None:
        """Take a fall for the start of a rise: on a coarse clock, a leak's first wave may seem a gain."""
        self.ramp = self._at_alarm
        before = self._history.series(LOSS, self.quiet, self.ramp.start + 1)
        self.echo = max(
            USUAL_WANDER * self.throughput, _CLEAR * float(before.std()) / math.sqrt(PATIENCE / 4)
        )
        self.step, self.last_alarm = self.step._replace(size=self.echo), row
        self.ramp = Ramp(self.ramp.start - 1, min(self.ramp.start + self._settling, row))
        self.has_turned, self.on_line, self._onset = True, False, self._history.time(self.ramp.start + 1)

    def measure(self, row: int) -> Comparison:
        """Update the ramp and the size with the rows up to `row`, and return what the sensors did."""
        history, start = self._history, self.ramp.start
        if not self.has_turned and row - start <= max(4 * (self.last_alarm - start), 2 * PATIENCE):
            ramp = self._fitted(max(self.quiet, start - max(row - start, PATIENCE // 2)), row)
            if ramp.start < self.step.row and ramp != self.ramp:
                self.ramp, self._onset = ramp, None
        start, stop = self.ramp
        # A fitted ramp starts a little late, and the loss is whole once the wave has reached both meters.
        calm = max(start - self.ramp.length // 4, self.quiet) + 1
        third = max((2 * start + row) // 3, start + 1)
        settled = min(max(stop, start + self._transit, third), row - (row - start) // 4)
        self.before = float(history.series(LOSS, self.quiet, calm).mean())
        self.size = float(history.series(LOSS, settled, row + 1).mean()) - self.before
        quiet = self.quiet
        if self.absence is not None:
            quiet, calm = self.absence - 4 * PATIENCE, self.absence
        return Comparison.of(history, quiet, calm, settled if self.on_line else third, row + 1)

    def close_up(self, row: int) -> Comparison:
        """What the sensors did just then, which an earlier or a later operation does not blur."""
        start, rows = self.ramp.start - self.ramp.length // 4, max(self._settling, PATIENCE)
        first, settled = max(self.quiet, start - rows), min(self.ramp.stop + self._transit, row)
        return Comparison.of(
            self._history, first, max(start, first + 1), settled, min(settled + rows, row) + 1
        )

    def front(self, row: int) -> Comparison | None:
        """What the sensors did beyond their trends, if the whole change came at once."""
        start, settled = self.ramp.start - 1, self.ramp.stop + self._transit
        first, stop = start - 2 * _FRONT_ROWS, settled + _FRONT_ROWS
        if first < self.quiet or stop > row + 1 or self.ramp.length > self._settling + _FRONT_ROWS // 4:
            return None
        seen = Comparison.of(self._history, first, start, settled, stop)
        slopes = np.polyfit(np.arange(first, start), seen.before, 1)[0]
        before, after = (
            values - np.outer(np.arange(len(values)) + since, slopes)
            for values, since in ((seen.before, 0), (seen.after, settled - first))
        )
        # The slope's own error grows with the distance over which it is carried.
        noise = seen.noise * math.hypot(1, (settled - first) / (2 * _FRONT_ROWS) * 2)
        return Comparison(before, after, noise, after.mean(axis=0) - before.mean(axis=0), seen.present)

    def undoing(self, row: int) -> Step | None:
        """The fall, if a young leak has gone before the step test had a reference to see that by."""
        age = row - self.ramp.start
        if (
            not self.event
            or self.sign < 0
            or row <= self.last_alarm
            or age > max(6 * self._settling, 2 * PATIENCE)
        ):
            return None
        left = float(self._history.series(LOSS, row - age // 3, row + 1).mean()) - self.before
        return Step(row, age // 3, left - self.size, self.step.threshold) if left < self.size / 5 else None

    def onset(self, row: int) -> float:
        """Seconds at the first arrival at any sensor, which on a long line is sharper than the ramp."""
        if self._onset is None:
            start, stop = self.ramp
            onset, first = self.ramp.onset, start - max(self._transit, self.ramp.length) // 2
            quiet = max(self.quiet, first - 2 * PATIENCE)
            if self.quiet and first - self.quiet < 2 * self._settling:
                # Soon after another change, its reflections would be taken for the first arrival.
                first = start - 1
                quiet = max(self.quiet, first - PATIENCE // 4)
            if self._transit > 4 and first - quiet >= PATIENCE // 4:
                fronts = arrivals(self._history, quiet, first, min(row, stop + self._transit) + 1)
                earliest = fronts[first_arrival(fronts)].ramp.onset if fronts else math.inf
                onset = earliest if first <= earliest <= max(stop, start + self._transit // 2) else onset
            self._onset = self._history.time(onset)
        return self._onset

    def course_of(self, column: int, sign: float, row: int) -> Ramp:
        """One sensor's own ramp."""
        scores = self._history.values(self.quiet, row + 1)[:, column] / self._history.noise(row)[column]
        return fit_ramp(np.nan_to_num(scores), self.quiet, sign, RAMP_PENALTY)

    def _fitted(self, first: int, row: int) -> Ramp:
        return fit_ramp(self._history.series(LOSS, first, row + 1), first, self.step.size)
