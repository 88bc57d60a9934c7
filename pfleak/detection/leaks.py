"""From steps in the loss to leaks that open and close, station offtakes, and meters that jump."""

import math
from dataclasses import dataclass, field

import numpy as np

from pfleak.detection.balance import FLOW, LOSS, Balance
from pfleak.detection.events import Event, Log
from pfleak.detection.history import DEPTH, History
from pfleak.detection.layout import Layout
from pfleak.detection.meters import Meter
from pfleak.detection.onsets import RAMP_PENALTY, Ramp, arrivals, first_arrival, fit_ramp
from pfleak.detection.steps import USUAL_WANDER, Step, StepTest
from pfleak.detection.witnesses import Comparison, pressures_followed, second_opinion, station, wave_flow

NEVER = 2**62
_PATIENCE = 64
_LONGEST_REVIEW = DEPTH // 4
# A leak has closed when less than this share of its flow is left.
_LEFT_OPEN = 0.4
# Changes within this share of an open leak are that leak answering to the pressure.
_BREATHING = 0.2
_HIDDEN = 1.3


@dataclass
class _Shift:
    """One change in the loss, which may raise several alarms as it grows. All places are rows."""

    step: Step
    ramp: Ramp
    quiet: int
    last_alarm: int
    due: int = NEVER
    size: float = 0.0
    before: float = 0.0
    onset: float | None = None
    on_line: bool = False
    inherited: float | None = None
    echo: float = 0.0
    event: Event | None = None
    fault: Event | None = None
    distrusted: str | None = None
    closed: list[Event] = field(default_factory=list)

    @property
    def sign(self) -> float:
        return math.copysign(1.0, self.step.size)


class Leaks:
    """Keeps the books: which leaks are open, and what each new step in the loss means for them.

    Attributes:
        last_change: The rows from the start of the latest change in the loss to its last alarm.
    """

    def __init__(self, layout: Layout, history: History, log: Log, tick: float) -> None:
        self._layout, self._history, self._log = layout, history, log
        self._transit = math.ceil(layout.pipeline.transit_time / tick)
        self._open: dict[int, tuple[Event, float]] = {}
        self._shift: _Shift | None = None
        # A leak found by other means, which the balance may yet show, and the row at which it was found.
        self._adoptable = 0, -NEVER
        self._absence = -NEVER, -NEVER
        # For each pair of meters that has been in use: its last anchor, and when it was left.
        self._anchors: dict[tuple[Meter, Meter], tuple[int, int]] = {}
        self._balance: Balance
        self._test: StepTest
        self._watching = False
        self.last_change = -NEVER, -NEVER

    def watch(self, balance: Balance, start: int, sigmas: float) -> None:
        """Follow a new balance, which is known from row `start` on. Open leaks stay open."""
        now, anchor = self._history.stop, self._test.anchor if self._anchors else 0
        if self._anchors and balance.meters != self._balance.meters:
            self._anchors[self._balance.meters] = anchor, now
            anchor, left = self._anchors.get(balance.meters, (anchor, now))
            # Meters that return will show, all at once, whatever happened while they were away.
            self._absence = left, now
            latest = max(self._open, default=0)
            unsettled = latest and self._open[latest][0].alarm > self._history.time(
                left - 4 * balance.settling
            )
            self._adoptable = latest if unsettled and left < now else 0, now
        self._anchors.setdefault(balance.meters, (0, now))
        anchor = max(anchor, start + balance.settling if start else 0)
        self._balance, self._test = balance, StepTest(self._history, balance, start, anchor, sigmas)
        self._watching = True

    def stop(self) -> None:
        """Settle the latest change on the rows there are."""
        if self._shift and self._shift.due != NEVER:
            self._review(self._shift, self._history.stop - 1, final=True)
        if self._shift:
            self._book(self._shift)
            # Other meters must not take the rest of this change for a new one.
            self._test.anchor = max(self._test.anchor, self._shift.ramp.stop) + self._balance.settling
        self._shift, self._watching = None, False

    def advance(self, stop: int) -> None:
        """Test the rows before `stop`."""
        while self._watching and self._test.row < stop:
            due = self._shift.due if self._shift else NEVER
            step = self._test.run(min(stop, due + 1))
            if step:
                self._alarm(step, self._test.anchor)
            elif self._shift and due < stop:
                self._review(self._shift, due)

    def timed(self, sign: int, front: Ramp, row: int) -> bool:
        """Open or close a leak on the timing of a pressure front alone. Returns whether it did."""
        history = self._history
        if sign < 0:
            if self._shift and self._shift.due == NEVER:
                self._book(self._shift)
                self._shift = None
            if not self._open:
                return False
            self._log.revise(self._open.pop(max(self._open))[0], end=history.time(front.onset))
            return True
        flow = wave_flow(self._layout, history, front.start, min(self._transit, row - front.start - 1))
        if not flow:
            return False
        event = self._log.add(
            kind="leak",
            onset=history.time(front.onset),
            alarm=history.known(row),
            leak_flow=flow,
            reason=f"A fall in pressure, as from a loss of {1000 * flow:.3g} L/s, began between two sensors.",
            evidence={"wave_flow": flow},
        )
        self._open[event.number] = event, 0.0
        self._adoptable = event.number, row
        return True

    def _alarm(self, step: Step, floor: int) -> None:
        first = max(floor, step.row - max(6 * step.width, _PATIENCE), self._history.first)
        ramp = fit_ramp(self._history.series(LOSS, first, step.row + 1), first, step.size)
        self._test.restart(ramp.start, step.row)
        shift, settling = self._shift, self._balance.settling
        lull = ramp.start - shift.last_alarm if shift else NEVER
        if shift and shift.sign * step.size > 0:
            growing = max(settling, 2 * (shift.last_alarm - shift.ramp.start), _PATIENCE // 4)
            if lull < growing and step.row - shift.ramp.start < _LONGEST_REVIEW:
                shift.last_alarm = step.row
                self._review(shift, step.row)
                return
        quiet = max(floor, ramp.start - max(8 * settling, 8 * _PATIENCE), step.row - _LONGEST_REVIEW)
        self._shift = _Shift(step, ramp, min(quiet, ramp.start), step.row)
        if shift:
            if shift.due != NEVER:
                self._review(shift, max(ramp.start, shift.ramp.start + 1), final=True)
            self._book(shift)
            if lull < max(4 * settling, _PATIENCE):
                # The line is still ringing; and a fall that closed nothing may simply be undone.
                undone = shift.size < 0 < step.size and not shift.closed
                self._shift.echo = abs(shift.size) * (1 + _BREATHING if undone else _BREATHING)
                self._shift.fault = shift.fault
            if shift.fault and ramp.start - shift.ramp.stop < max(
                shift.ramp.stop - shift.ramp.start, _PATIENCE
            ):
                # A meter that has just crept one way may be creeping back.
                self._shift.distrusted = shift.fault.sensor
        number, alarmed = self._adoptable
        if step.size > 0 and number in self._open and ramp.start < alarmed + settling:
            self._shift.event, self._shift.inherited = self._open.pop(number)
        self._review(self._shift, step.row)

    def _review(self, shift: _Shift, row: int, final: bool = False) -> None:
        """Measure the change again with the rows up to `row`, and report what it now seems to be."""
        age, settling = row - shift.ramp.start, self._balance.settling
        mature = age >= _LONGEST_REVIEW or (not shift.event and age >= max(8 * settling, 4 * _PATIENCE))
        if not final and row > shift.last_alarm and self._has_passed(shift, row):
            return
        shift.due = NEVER if final or mature else row + max(age // 2, 2)
        seen = self._measure(shift, row)
        self.last_change = shift.ramp.start, shift.last_alarm
        if not shift.on_line and not self._confirm(shift, row, seen, final or mature):
            return
        if shift.due != NEVER:
            shift.due = row + min(max(2 * age, settling, _PATIENCE // 2), _LONGEST_REVIEW)
        if shift.sign < 0:
            self._close(shift, row, final or age >= settling)
        elif shift.event or shift.size > max(shift.echo, _BREATHING * sum(q for _, q in self._open.values())):
            self._report(
                shift, row, seen if age >= max(3 * settling, 0 if final else 4 * _PATIENCE) else None
            )

    def _has_passed(self, shift: _Shift, row: int) -> bool:
        """Catch a change that was undone before the step test had a reference to see it by."""
        width = (row - shift.ramp.start) // 3
        if not shift.event or row - shift.ramp.start > max(6 * self._balance.settling, 2 * _PATIENCE):
            return False
        left = self._history.series(LOSS, row - width, row + 1).mean() - shift.before
        if left > _LEFT_OPEN * shift.size / 2:
            return False
        self._alarm(Step(row, width, left - shift.size, shift.step.threshold), shift.step.row - 1)
        return True

    def _measure(self, shift: _Shift, row: int) -> Comparison:
        history, start = self._history, shift.ramp.start
        if row - start <= max(4 * (shift.last_alarm - start), 2 * _PATIENCE):
            first = max(shift.quiet, start - max(row - start, _PATIENCE // 2))
            ramp = fit_ramp(history.series(LOSS, first, row + 1), first, shift.sign)
            if ramp.start < shift.step.row and ramp != shift.ramp:
                shift.ramp, shift.onset = ramp, None
        start, stop = shift.ramp
        # A fitted ramp starts a little late, and the loss is whole once the wave has reached both meters.
        calm = max(start - (stop - start) // 4, shift.quiet) + 1
        settled = min(max(stop, start + self._transit, (2 * start + row) // 3), row - (row - start) // 4)
        shift.before = float(history.series(LOSS, shift.quiet, calm).mean())
        shift.size = float(history.series(LOSS, settled, row + 1).mean()) - shift.before
        settled = settled if shift.on_line else max(start + 1, (2 * start + row) // 3)
        left, returned = self._absence
        if (
            abs(start - returned) <= self._balance.settling
            and max(history.first, row - DEPTH) < left < returned
        ):
            return Comparison.of(history, max(left - 4 * _PATIENCE, row - DEPTH), left, settled, row + 1)
        return Comparison.of(history, shift.quiet, calm, settled, row + 1)

    def _confirm(self, shift: _Shift, row: int, seen: Comparison, last_chance: bool) -> bool:
        """Whether the change is in the line. If it stays in one sensor, that is reported."""
        layout, (up, down) = self._layout, self._balance.meters
        flow, age = self._throughput(shift), row - shift.ramp.start
        verdict, column = second_opinion(layout, (up.position + down.position) / 2, shift.sign, flow, seen)
        overdue = last_chance or age >= max(2 * self._balance.settling, _PATIENCE)
        wander = USUAL_WANDER * flow if self._balance.metered else 0.0
        if verdict == "none":
            return False
        if verdict == "sensor":
            if overdue and (abs(shift.size) > wander or not layout.is_flow[column]):
                self._blame(shift, row, column, seen)
        elif (abs(shift.size) < wander and not self._open) or layout.columns[column] == shift.distrusted:
            shift.on_line = pressures_followed(layout, shift.size, seen)
        else:
            # Without a clear sign that one sensor is to blame, a change that has levelled off is real.
            level = last_chance or row - shift.ramp.stop >= age // 3
            shift.on_line = verdict == "line" or (overdue and level and not shift.fault)
        return shift.on_line

    def _throughput(self, shift: _Shift) -> float:
        return abs(float(self._history.series(FLOW, shift.quiet, shift.ramp.start + 1).mean()))

    def _blame(self, shift: _Shift, row: int, column: int, seen: Comparison) -> None:
        name, change = self._layout.columns[column], float(seen.change()[column])
        if shift.fault and shift.fault.sensor == name:
            return
        own = self._history.values(shift.quiet, row + 1)[:, column] / seen.noise[column]
        ramp = fit_ramp(np.nan_to_num(own), shift.quiet, change, RAMP_PENALTY)
        gradual = ramp.stop - ramp.start > _PATIENCE // 8
        shift.fault = self._log.add(
            kind="sensor fault",
            onset=self._history.time(ramp.onset),
            alarm=self._history.known(row),
            sensor=name,
            fault="settling" if gradual else "jump",
            reason=f"{name} {'crept' if gradual else 'jumped'} to a new level, and no other sensor moved.",
            evidence={"change": change},
        )

    def _onset(self, shift: _Shift, row: int) -> float:
        """The first arrival at any sensor, which on a long line is sharper than the step in the loss."""
        if shift.onset is None:
            start, stop = shift.ramp
            onset = shift.ramp.onset
            first = start - max(self._transit // 2, (stop - start) // 2)
            if self._transit > 4 and first - shift.quiet >= _PATIENCE // 4:
                quiet = max(shift.quiet, first - 2 * _PATIENCE)
                fronts = arrivals(self._history, quiet, first, min(row, stop + self._transit) + 1)
                earliest = fronts[first_arrival(fronts)].ramp.onset if fronts else math.inf
                onset = earliest if first <= earliest <= max(stop, start + self._transit // 2) else onset
            shift.onset = self._history.time(onset)
        return shift.onset

    def _report(self, shift: _Shift, row: int, settled: Comparison | None) -> None:
        size = max(shift.size if shift.size > 0 else abs(shift.step.size), shift.inherited or 0.0)
        if not self._balance.metered:
            # Between two sensors that stand in for a meter, only a part of the leak shows in the balance.
            start = shift.ramp.start
            wave = wave_flow(self._layout, self._history, start, min(self._transit // 2, row - start - 1))
            size = wave if wave > _HIDDEN * size else size
        place = station(self._layout, self._balance.meters, settled) if settled else None
        flow = self._throughput(shift)
        share = f" ({size / flow:.1%} of the flow)" if size < flow else ""
        where = f"at the {place} station" if place else "from the line"
        found = {
            "kind": "station offtake" if place else "leak",
            "onset": shift.event.onset
            if shift.event and shift.inherited is not None
            else self._onset(shift, row),
            "leak_flow": size,
            "reason": f"{1000 * size:.3g} L/s{share} is leaving {where}, beyond what line pack explains.",
        }
        if shift.event:
            shift.event = self._log.revise(shift.event, **found)
        else:
            evidence = {"step": shift.step.size, "threshold": shift.step.threshold, "throughput": flow}
            shift.event = self._log.add(alarm=self._history.known(row), evidence=evidence, **found)

    def _close(self, shift: _Shift, row: int, settled: bool) -> None:
        """End the open leak that matches the fall best, or all of them."""
        if shift.closed or not self._open or (len(self._open) > 1 and not settled):
            return
        choices = [[number] for number in self._open] + [list(self._open)]
        flows = np.array([sum(self._open[number][1] for number in choice) for choice in choices])
        best = int(np.argmin(np.abs(flows + shift.size)))
        # A stand-in for a meter may see only a part of a leak.
        if -shift.size > (1 - _LEFT_OPEN) * flows[best] / (1 if self._balance.metered else 2):
            end = self._onset(shift, row)
            shift.closed = [self._log.revise(self._open.pop(n)[0], end=end) for n in choices[best]]

    def _book(self, shift: _Shift) -> None:
        """Enter a finished change: a new leak, or a change in the flow of those that are open."""
        total = sum(flow for _, flow in self._open.values())
        if shift.event:
            self._open[shift.event.number] = shift.event, max(shift.size, shift.inherited or 0.0)
        elif shift.on_line and not shift.closed and total > max(-shift.size, 0):
            self._open = {
                n: (event, flow * (1 + shift.size / total)) for n, (event, flow) in self._open.items()
            }
