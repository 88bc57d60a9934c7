"""From steps in the loss to leaks that open and close, offtakes, and meters that jump."""

import math
from collections import deque
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

from pfleak.detection.balance import LOSS, Balance
from pfleak.detection.cavities import Cavities
from pfleak.detection.closings import Closings
from pfleak.detection.corroboration import (
    Comparison,
    corroboration,
    pressure_lost,
    pressures_followed,
    wave_flow,
)
from pfleak.detection.history import NEVER, History
from pfleak.detection.layout import Layout
from pfleak.detection.level_shift import LONGEST_REVIEW, PATIENCE, LevelShift
from pfleak.detection.meters import Meter
from pfleak.detection.onsets import Ramp, fit_ramp
from pfleak.detection.origins import offtake
from pfleak.detection.restarts import Restarts
from pfleak.detection.steps import USUAL_WANDER, Step, StepTest
from pfleak.hydraulics.elements import Element
from pfleak.hydraulics.steady import AT_REST
from pfleak.pipeline.display_units import Unit
from pfleak.preparation.events import RUPTURE, Event, Log

# A leak has closed when this share of its flow has gone; half that where a stand-in sees only a part.
_CLOSED = 0.6
# Changes within this share of an open leak may be that leak answering to the pressure, or its ringing.
_BREATHING = 0.2
# A leak's own wave measures it when that gives this many times what the balance sees.
_HIDDEN = 1.3
# In standard deviations of the loss before it. A short past understates wander, so this is generous.
_CLEAR_OF_WANDER, _UNDERSTATED = 8.0, 2.5

_REMEMBERED_CHANGES = 256  # keeps the memory constant, and is far more than a sound line has in days


class Change(NamedTuple):
    """A step in the loss, whatever it was taken for.

    Attributes:
        onset: Seconds.
        before: The loss until then, m³/s.
        size: In m³/s; negative for a fall.
        on_line: Whether several sensors saw it.
        backward: Whether the pressures clearly moved the way that the loss did, which no leak makes them do.
    """

    onset: float
    before: float = 0.0
    size: float = 0.0
    on_line: bool = False
    backward: bool = False


class Leaks:
    """Keeps the books: which leaks are open, and what each new step in the loss means for them.

    Attributes:
        last_change: The rows from the start of the latest change in the loss to its last alarm.
        changes: The latest steps in the loss between two real meters.
    """

    _balance: Balance
    _test: StepTest
    _trusted: int
    _restarts: Restarts
    _closings: Closings
    _cavities: Cavities

    def __init__(self, layout: Layout, history: History, log: Log) -> None:
        self._layout, self._history, self._log = layout, history, log
        self._transit = math.ceil(layout.pipeline.transit_time / history.tick)
        self._unit = layout.pipeline.display_units.flow
        self.last_change = -NEVER, -NEVER
        self.changes: deque[Change] = deque(maxlen=_REMEMBERED_CHANGES)
        self._watching = False
        self._shift: LevelShift | None = None
        # By event number, each open leak and its flow as the balance sees it.
        self._open: dict[int, tuple[Event, float]] = {}
        # A leak found by other means, which the balance may yet show, and the row at which it was found.
        self._adoptable = 0, -NEVER
        # For each pair of meters that has been in use: its last anchor, and when it was left.
        self._anchors: dict[tuple[Meter, Meter], tuple[int, int]] = {}
        self._absence = -NEVER, -NEVER

    def watch(self, balance: Balance, start: int, sigmas: float) -> None:
        """Follow a new balance, which is known from row `start` on. Open leaks stay open."""
        now, anchor = self._history.stop, self._test.anchor if self._anchors else 0
        if self._anchors and balance.meters != self._balance.meters:
            self._anchors[self._balance.meters] = anchor, now
            # Meters that return will show, all at once, whatever happened while they were away.
            anchor, left = self._anchors.get(balance.meters, (anchor, now))
            if left < now:
                since = self._history.time(left - 4 * balance.settling)
                unseen = [number for number, (event, _) in self._open.items() if event.alarm > since]
                self._absence, self._adoptable = (left, now), (max(unseen, default=0), now)
        self._anchors.setdefault(balance.meters, (0, now))
        anchor = max(anchor, start + balance.settling if start else 0)
        self._balance, self._test = balance, StepTest(self._history, balance, start, anchor, sigmas)
        # A stand-in for a meter drifts if the line was not steady when it started.
        self._trusted = 0 if balance.metered else start + max(2 * self._transit, PATIENCE // 2)
        self._restarts = Restarts(self._history, balance.settling, sigmas)
        self._closings = Closings(self._history, self._restarts)
        self._cavities = Cavities(self._layout, self._history, self._restarts.rows)
        self._watching = True

    def stop(self) -> None:
        """Settle the latest change on the rows there are."""
        if self._shift:
            self._finish(self._shift, self._history.stop - 1)
            # Other meters must not take the rest of this change for a new one.
            self._test.anchor = max(self._test.anchor, self._shift.ramp.stop) + self._balance.settling
        self._shift, self._watching = None, False

    def advance(self, until: Callable[[], int]) -> None:
        """Test the rows before `until()`, which an alarm may bring forward."""
        while self._watching and self._test.row < (stop := until()):
            due, look = min(
                (self._restarts.due, self._after_restart),
                (self._closings.due, self._close_by_level),
                (self._cavities.due, self._after_cavity),
                (self._shift.due if self._shift else NEVER, self._look_again),
                key=itemgetter(0),
            )
            if step := self._test.run(min(stop, due + 1)):
                self._alarm(step, self._test.anchor)
            elif due < stop:
                look(due)

    def smallest(self) -> float:
        """The least leak that the present balance would have shown, in m³/s; infinite if there is none."""
        return self._test.smallest_step() if self._watching else math.inf

    def stirred(self, row: int) -> None:
        """Note that the line has begun to move."""
        if self._watching and self._balance.metered:
            self._restarts.stir(row, self._test.anchor)

    def timed(self, sign: int, front: Ramp, row: int) -> bool:
        """Open or close a leak on the timing of a pressure front alone. Returns whether it did."""
        onset = self._history.time(front.onset)
        if self._shift:
            self._finish(self._shift, front.start)
            self._shift = None
        if sign < 0:
            return bool(self._open and self._log.revise(self._open.pop(max(self._open))[0], end=onset))
        flow = wave_flow(self._layout, self._history, front.start, min(self._transit, row - front.start - 1))
        if flow:
            event = self._log.add(
                kind="leak",
                onset=onset,
                alarm=self._history.known(row),
                leak_flow=flow,
                reason=f"A pressure fall, as from losing {self._unit.text(flow)}, began between two sensors.",
                evidence={"wave_flow": flow},
            )
            self._open[event.number], self._adoptable = (event, 0.0), (event.number, row)
        return bool(flow)

    def _look_again(self, row: int) -> None:
        assert self._shift
        if undoing := self._shift.undoing(row):
            self._alarm(undoing, self._shift.step.row - 1)
        else:
            self._review(self._shift, row)

    def _after_restart(self, row: int) -> None:
        """Open a leak that began at some time while the line was upset."""
        if (restart := self._restarts.look(row)) is None:
            return
        history, (before, after, threshold, has_stopped) = self._history, restart
        size = after.loss - before.loss
        if size <= _BREATHING * self._open_flow() or self._cavities.excuse(after.first, row):
            return
        if self._shift:
            self._finish(self._shift, after.first)
        first = max(before.stop, history.first)
        ramp = fit_ramp(history.series(LOSS, first, after.stop), first, 1.0)
        onset = (first + after.first if has_stopped else ramp.start + ramp.stop) / 2
        flow = abs(before.flow if has_stopped else after.flow)
        if not self._open:
            self._closings.expect(before.loss, flow, after.stop)
        self._open_unseen(onset, (first, after.first), row, size, flow, threshold=threshold)
        self._restarts.forget()

    def _after_cavity(self, row: int) -> None:
        """Open a leak that passed for a cavity filling."""
        found = self._cavities.look(row)
        if found and not (self._open or (self._shift and self._shift.event)):
            self._open_unseen(found.onset, (found.onset, row), row, found.loss, found.throughput)

    def _open_unseen(
        self, onset: float, upset: tuple[int, int], row: int, size: float, flow: float, **evidence: float
    ) -> None:
        """Open a leak of `size` whose step was lost in an `upset`, between those two rows."""
        history = self._history
        calms = {"calm_until": history.time(upset[0]), "calm_from": history.time(upset[1])}
        event = self._log.add(
            onset=history.time(onset),
            alarm=history.known(row),
            evidence={"step": size, **evidence, "throughput": flow, **calms},
            **_described(self._unit, size, flow, None),
        )
        self._open[event.number], self._shift, self._test.anchor = (event, size), None, upset[1]

    def _close_by_level(self, row: int) -> None:
        """End every open leak if the loss is back where it was, though no step showed its fall."""
        shift = self._shift
        flow = self._open_flow() + (
            shift.size if shift and shift.event and shift.event.kind == "leak" else 0.0
        )
        if (fall := self._closings.look(row, flow)) is None:
            return
        if shift:
            self._finish(shift, fall.start)
        for event, _ in self._open.values():
            self._log.revise(event, end=max(self._history.time(fall.onset), event.onset))
        self._open, self._shift = {}, None
        self._test.anchor = max(self._test.anchor, fall.stop)
        self._restarts.forget()

    def _alarm(self, step: Step, floor: int) -> None:
        previous, settling = self._shift, self._balance.settling
        shift = LevelShift(self._history, step, floor, self._transit, settling)
        self._test.restart(shift.ramp.start, step.row)
        if previous and previous.is_continued_by(shift):
            previous.last_alarm = step.row
            self._review(previous, step.row)
            return
        if previous and step.size > 0 and self._may_turn(previous, shift.ramp.start - settling):
            previous.turn(step.row)
            self._review(previous, step.row)
            return
        if previous:
            self._finish(previous, shift.ramp.start)
            _follow_on(previous, shift, settling)
        (number, found), (left, returned) = self._adoptable, self._absence
        if step.size > 0 and number in self._open and shift.ramp.start < found + settling:
            shift.event, shift.inherited = self._open.pop(number)
        if abs(shift.ramp.start - returned) <= settling and left > max(returned - LONGEST_REVIEW, 0):
            shift.absence = left
        self._shift = shift
        if self._balance.metered:
            self.changes.append(Change(self._history.time(shift.ramp.start)))
        self._review(shift, step.row)

    def _may_turn(self, shift: LevelShift, since: int) -> bool:
        """Whether it is a fall of the whole line, from row `since` on, that nothing has explained."""
        unexplained = not (self._open or shift.event or shift.fault or shift.has_closed)
        return (
            self._balance.metered
            and shift.sign < 0
            and shift.on_line
            and unexplained
            and shift.ramp.stop >= since
        )

    def _finish(self, shift: LevelShift, row: int) -> None:
        """Enter a change in the books: a new leak, or a change in the flow of those that are open."""
        if shift.due != NEVER:
            self._review(shift, max(row, shift.ramp.start + 1), final=True)
        total = self._open_flow()
        if shift.event and shift.event.branch:
            return
        if shift.event:
            self._open[shift.event.number] = shift.event, max(shift.size, shift.inherited or 0.0)
        elif shift.on_line and not (shift.has_closed or shift.is_starved) and total > max(-shift.size, 0):
            self._open = {n: (event, q * (1 + shift.size / total)) for n, (event, q) in self._open.items()}

    def _review(self, shift: LevelShift, row: int, final: bool = False) -> None:
        """Measure the change with the rows up to `row`, report what it now seems, and plan the next look."""
        age, settling = row - shift.ramp.start, self._balance.settling
        last = final or age >= (LONGEST_REVIEW if shift.event else max(8 * settling, 4 * PATIENCE))
        seen = shift.measure(row)
        if age >= settling and self._may_turn(shift, 0) and shift.size > USUAL_WANDER * shift.throughput:
            shift.turn(row)
            seen = shift.measure(row)
        self.last_change = shift.ramp.start, shift.last_alarm
        shift.on_line = shift.on_line or self._is_on_line(shift, row, seen, last)
        wait = max(2 * age, settling, PATIENCE // 2) if shift.on_line else max(age // 2, 2)
        shift.due = NEVER if last or age >= LONGEST_REVIEW else row + min(wait, LONGEST_REVIEW)
        if self._balance.metered and not shift.has_turned:
            self._note(shift, row, seen)
        if not shift.on_line:
            return
        self._restarts.forget()
        unmetered = self._balance.unmetered
        settled = age >= max(3 * settling, 0 if final or unmetered else 4 * PATIENCE)
        wanted = settled and (unmetered or (shift.sign > 0 and self._balance.metered))
        place = offtake(self._layout, seen, shift.size, unmetered) if wanted else None
        if (shift.sign > 0 and (shift.event or self._is_new_leak(shift, row, seen))) or (
            shift.sign < 0 and place and not shift.has_closed
        ):
            self._report(shift, row, place)
            if shift.has_turned:  # Until now the fall stood, as evidence of swapped meters.
                self.changes[-1] = Change(self.changes[-1].onset, shift.before, shift.size, on_line=True)
        elif shift.sign < 0 and not shift.event and (settled or final or not unmetered):
            self._close(shift, row, seen, final or age >= settling)

    def _note(self, shift: LevelShift, row: int, seen: Comparison) -> None:
        """Bring the latest of `changes` up to date. It keeps its largest size, since some steps pass."""
        latest = self.changes[-1]
        size = shift.sign * max(shift.sign * shift.size, abs(shift.step.size), abs(latest.size))
        backward = latest.backward or (
            pressures_followed(self._layout, -size, seen) and not pressures_followed(self._layout, size, seen)
        )
        telling = not self._cavities.ran_slack(row)
        self.changes[-1] = Change(
            latest.onset, shift.before, size, bool(shift.on_line) and telling, backward and telling
        )

    def _is_on_line(self, shift: LevelShift, row: int, seen: Comparison, last_look: bool) -> bool:
        """Whether other sensors bear the change out. If it stays in one sensor, that is reported."""
        if shift.ramp.start < self._trusted:
            return False
        layout, (up, down) = self._layout, self._balance.meters
        flow, age = shift.throughput, row - shift.ramp.start
        verdict, column = corroboration(layout, (up.position + down.position) / 2, shift.sign, flow, seen)
        overdue = last_look or age >= max(2 * self._balance.settling, PATIENCE)
        within_wander = self._balance.metered and abs(shift.size) < max(
            USUAL_WANDER * flow, _CLEAR_OF_WANDER * shift.wander
        )
        if verdict == "sensor" and overdue and not (within_wander and not layout.is_head[column]):
            self._blame(shift, row, column, float(seen.change[column]))
        if verdict in ("sensor", "none"):
            return False
        if (within_wander and not self._open) or layout.columns[column] == shift.distrusted:
            understated = _UNDERSTATED if abs(shift.size) < _CLEAR_OF_WANDER * shift.wander else 1.0
            views = [seen, shift.close_up(row)] if understated == 1 else [seen]
            if any(pressures_followed(layout, shift.size, view, understated) for view in views):
                return True
            # A start-up, a batch or heat moves the pressures too, and passes for wander.
            large = abs(shift.size) > _CLEAR_OF_WANDER * USUAL_WANDER * flow
            front = shift.front(row) if large or layout.liquid_varies else None
            return bool(front and pressures_followed(layout, shift.size, front))
        # Without a clear sign that one sensor is to blame, a change that has levelled off is real.
        level = last_look or row - shift.ramp.stop >= age // 3
        return verdict == "line" or (overdue and level and not shift.fault)

    def _is_new_leak(self, shift: LevelShift, row: int, seen: Comparison) -> bool:
        breathing = _BREATHING * self._open_flow()
        ruptured = any(
            flow > RUPTURE * max(event.evidence.get("throughput", math.inf), shift.throughput)
            for event, flow in self._open.values()
        )
        # A ruptured line is slack or surging, and the balance says little more.
        at_rest = AT_REST * self._layout.chain.areas.min()
        if (
            ruptured
            or (self._open and self._cavities.ran_slack(row))
            or (self._balance.metered and shift.is_recovery(at_rest))
        ):
            return False
        if shift.has_turned and not pressures_followed(self._layout, shift.size, seen):
            return False
        # An open leak grows only when the pressure rises.
        if 0 < shift.size <= breathing and self._layout.is_head.any():
            breathing /= 4 if pressures_followed(self._layout, shift.size, seen) else 1
        return shift.size > max(shift.echo, breathing) and not self._cavities.excuse_step(
            shift.ramp.start, row, shift.size
        )

    def _open_flow(self) -> float:
        return sum(flow for _, flow in self._open.values())

    def _blame(self, shift: LevelShift, row: int, column: int, change: float) -> None:
        name = self._layout.columns[column]
        if shift.fault and shift.fault.sensor == name:
            return
        ramp = shift.course_of(column, change, row)
        gradual = ramp.length > PATIENCE // 8
        shift.fault = self._log.add(
            kind="sensor fault",
            onset=self._history.time(ramp.onset),
            alarm=self._history.known(row),
            sensor=name,
            fault="settling" if gradual else "jump",
            reason=f"{name} {'crept' if gradual else 'jumped'} to a new level, and no other sensor moved.",
            evidence={"change": change},
        )

    def _report(self, shift: LevelShift, row: int, place: Element | None) -> None:
        size, flow = shift.size if shift.size * shift.sign > 0 else shift.step.size, shift.throughput
        size = max(size, shift.inherited or size)
        if not self._balance.metered and size > 0:
            # Between two sensors that stand in for a meter, only a part of a leak shows in the balance.
            start = shift.ramp.start
            wave = wave_flow(self._layout, self._history, start, min(self._transit // 2, row - start - 1))
            size = wave if wave > _HIDDEN * size else size
        found = _described(self._unit, size, flow, place)
        if shift.event and (shift.event.leak_flow or 0.0) > max(size, RUPTURE * flow):
            return  # a rupture keeps the size that it had before the line answered it
        if shift.inherited is None:
            found["onset"] = shift.onset(row)
        if shift.event:
            shift.event = self._log.revise(shift.event, **found)
        else:
            evidence = {"step": shift.step.size, "threshold": shift.step.threshold, "throughput": flow}
            shift.event = self._log.add(alarm=self._history.known(row), evidence=evidence, **found)
            if self._balance.metered and not self._open and not place:
                self._closings.expect(shift.before, flow, row)

    def _close(self, shift: LevelShift, row: int, seen: Comparison, settled: bool) -> None:
        """End the open leak that matches the fall best, or all of them."""
        if shift.has_closed or not self._open or (len(self._open) > 1 and not settled):
            return
        flows: dict[tuple[int, ...], float] = {(number,): flow for number, (_, flow) in self._open.items()}
        flows[tuple(self._open)] = self._open_flow()
        numbers = min(flows, key=lambda choice: abs(flows[choice] + shift.size))
        if -shift.size <= _CLOSED * flows[numbers] / (1 if self._balance.metered else 2):
            return
        # A leak that dwindles as the line trips or empties has not closed.
        shift.is_starved = pressure_lost(self._layout, seen) or self._cavities.ran_slack(row)
        if shift.is_starved:
            return
        gradual = shift.ramp.length > 4 * self._balance.settling
        if not gradual or pressures_followed(self._layout, shift.size, seen):
            shift.has_closed = True
            for number in numbers:
                self._log.revise(self._open.pop(number)[0], end=shift.onset(row))


def _described(unit: Unit, size: float, flow: float, place: Element | None) -> dict[str, Any]:
    """The fields of the event for a change of `size` in the loss, at `place` or on the line."""
    amount = unit.text(abs(size)) + (f" ({abs(size) / flow:.1%} of the flow)" if abs(size) < flow else "")
    if place and place.kind == "branch":
        reason = (
            f"{amount} {'more' if size > 0 else 'less'} is leaving at {place.name}, which has no meter. "
            "A leak beside it cannot be told from it."
        )
        return {"kind": "branch change", "branch": place.name, "leak_flow": size, "reason": reason}
    where = f"at the {place.name} station" if place else "the line"
    reason = f"{amount} is leaving {where}, beyond what line pack explains."
    return {
        "kind": "station offtake" if place else "leak",
        "branch": None,
        "leak_flow": size,
        "reason": reason,
    }


def _follow_on(previous: LevelShift, shift: LevelShift, settling: int) -> None:
    """Let a change know what may be left over from the one before."""
    if shift.ramp.start - previous.last_alarm < max(4 * settling, PATIENCE):
        # The line is still ringing; and a fall that closed nothing may simply be undone.
        undone = previous.size < 0 < shift.sign and not previous.has_closed
        shift.echo, shift.fault = abs(previous.size) * (undone + _BREATHING), previous.fault
    if previous.fault and shift.ramp.start - previous.ramp.stop < max(previous.ramp.length, PATIENCE):
        # A meter that has just crept one way may be creeping back.
        shift.distrusted = previous.fault.sensor
