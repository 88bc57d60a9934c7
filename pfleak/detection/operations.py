"""Disturbances that lose nothing: which end, station or branch they came from."""

import math

import numpy as np

from pfleak.arrays import Bools, Floats, kernel
from pfleak.detection.corroboration import Comparison, inner_source
from pfleak.detection.health import DROPOUT, MEMORY, Rows, States
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.detection.layout import Layout
from pfleak.detection.leaks import Leaks
from pfleak.detection.onsets import Arrival, Ramp, arrivals, first_arrival, fit_ramp
from pfleak.detection.origins import movers
from pfleak.hydraulics.elements import Element
from pfleak.hydraulics.steady import AT_REST
from pfleak.preparation.events import EventKind, Log

_FAST, _SLOW = 4, 48
_STIR_SIGMAS, _CALM_SIGMAS = 7.0, 3.0
_MOVED_SIGMAS = 5.0
# Waves of less than this velocity, m/s, are a pump's ordinary wander.
_SMALLEST_WAVE = 0.003
# A change at the supply end that is over within this many seconds is a pump's.
_ABRUPT = 15.0
# A stir under this share of one just before it is the same one ringing on.
_AFTERMATH = 0.25

_SENSOR = np.dtype([(name, float) for name in ("fast", "slow", "ratio", "floor")])


class Operations:
    """Notices when the sensors stir, and classes the stir once the line has answered.

    Attributes:
        due: The row at which the pending stir is to be classed.
    """

    def __init__(self, layout: Layout, history: History, log: Log, leaks: Leaks) -> None:
        self._layout, self._history, self._log, self._leaks = layout, history, log, leaks
        pipeline = layout.pipeline
        self._transit = math.ceil(pipeline.transit_time / history.tick)
        self._wait = 3 * self._transit + _SLOW
        self._sensors = np.zeros(len(layout.columns), _SENSOR)
        self._sensors["slow"], self._sensors["ratio"] = np.nan, 1 / _FAST
        smallest = _SMALLEST_WAVE * pipeline.sections[0].area * pipeline.impedances[0]
        self._sensors["floor"] = smallest / layout.to_head
        self._clock = np.array([0, self._wait], np.int64)
        self._stir = self.due = NEVER
        self._previous = -NEVER, 0.0

    def stirs(self, rows: Rows) -> Bools:
        """Which of the next rows begin a stir."""
        begins = np.zeros(len(rows.time), np.bool_)
        state = self._sensors, self._clock
        _find_stirs(rows.values, rows.noise, rows.states, *state, self._wait, self._transit, begins)
        return begins

    def begin(self, row: int) -> None:
        """Note a stir, to be classed later."""
        self._stir, self.due = row, row + self._wait - 1

    def settle(self, row: int, metered: bool) -> None:
        """Class the pending stir with the rows up to `row`. Unless `metered`, its timing may show a leak."""
        history, stir, self.due = self._history, self._stir, NEVER
        began, alarmed = self._leaks.last_change
        first = stir - _SLOW // 2
        quiet = max(first - 2 * _SLOW - self._transit, row - DEPTH, 0)
        first = max(first, (quiet + stir) // 2 + 1)
        if (began <= row and stir <= alarmed + self._wait) or row <= first:
            return
        fronts = arrivals(history, quiet, first, row + 1)
        if not fronts:
            return
        column = first_arrival(fronts)
        # A wave that was already under way when the record began has no first arrival to time.
        timely = min(front.ramp.start for front in fronts.values()) >= _SLOW // 2 + self._transit
        sign = inner_source(self._layout, history, fronts) if timely and not metered else 0
        if sign and self._leaks.timed(sign, fronts[column].ramp, row):
            return
        seen = Comparison.of(history, quiet, first, (stir + row) // 2, row + 1)
        change, columns = seen.change, self._layout.columns
        height = float((np.abs(change) * self._layout.to_head).max())
        if stir < self._previous[0] + self._wait and height < _AFTERMATH * self._previous[1]:
            return
        self._previous = row, height
        from_rest = not self._layout.is_head[column] and not seen.before[:, column].any()
        if len(fronts) == 1 < len(columns) and not from_rest and (lasting := _moved(seen)).sum() <= 1:
            if not lasting[column] or row - stir < self._transit + _FAST:
                return
            reason = f"{columns[column]} jumped to a new level, and no other sensor moved."
            found = [{"kind": "sensor fault", "sensor": columns[column], "fault": "jump", "reason": reason}]
        elif metered and self._is_ringing(seen):
            return
        else:
            # Pressure creeps on as a long line packs, so a meter at the source times the change better.
            meters = [
                c for c in fronts if self._layout.is_flow[c] and fronts[c].sure <= fronts[column].sure + _FAST
            ]
            timer = meters[0] if meters else column
            ramp = fit_ramp(history.values(quiet, row + 1)[:, timer], quiet, fronts[timer].height)
            moved = movers(self._layout, seen) if self._layout.chain.elements else []
            found = [_move_of(element, metered) for element in moved if element.kind != "end"]
            ends = [element.position == 0 for element in moved if element.kind == "end"]
            for from_inlet in ends if moved else [self._from_inlet(fronts, seen)]:
                found.append(self._operation(from_inlet, seen, ramp, metered))
        evidence = {f"change in {name}": size for name, size in zip(columns, change.tolist(), strict=True)}
        onset = history.time(fronts[column].ramp.onset)
        for fields in found:
            self._log.add(onset=onset, alarm=history.known(row), evidence=evidence, **fields)

    def _is_ringing(self, seen: Comparison) -> bool:
        """Whether nothing passed any meter: the waves in a shut-in line take long to die."""
        meters = ~self._layout.is_head
        flows = np.abs([seen.before[:, meters].mean(axis=0), seen.after[:, meters].mean(axis=0)])
        return bool(flows.max() < AT_REST * self._layout.chain.areas.min() and not _moved(seen).any())

    def _from_inlet(self, fronts: dict[int, Arrival], seen: Comparison) -> bool:
        """Which end of a bare pipe a stir came from."""
        is_flow, is_head, change = self._layout.is_flow, self._layout.is_head, seen.change
        if is_flow.any() and is_head.any():
            # A wave from the inlet moves head and flow the same way; one from the outlet, opposite ways.
            return bool(change[is_flow].sum() * change[is_head].sum() > 0)
        if self._transit > 2:
            return fronts[min(fronts)].ramp.onset < fronts[max(fronts)].ramp.onset
        return bool(abs(change[0]) > abs(change[-1]))

    def _operation(self, from_inlet: bool, seen: Comparison, ramp: Ramp, metered: bool) -> dict[str, str]:
        """The kind of a stir that came from an end, and the reason."""
        is_flow, before = self._layout.is_flow, seen.before[-1]
        forward = before[is_flow].sum() >= 0 if is_flow.any() else before[0] >= before[-1]
        abrupt = ramp.length - 1 <= max(_ABRUPT / self._history.tick, self._transit / 2)
        kind: EventKind = "pump change" if from_inlet == forward and abrupt else "valve change"
        manner, end = "An abrupt" if abrupt else "A gradual", "inlet" if from_inlet else "outlet"
        return {"kind": kind, "reason": f"{manner} change came from the {end}. {_loss_text(metered)}."}


def _move_of(element: Element, metered: bool) -> dict[str, str]:
    """The fields of the event for a station's or a branch's move."""
    reason = f"A change came from the {element.kind} {element.name}. {_loss_text(metered)}."
    key = "branch" if element.kind == "branch" else "station"
    return {"kind": f"{element.kind} change", key: element.name, "reason": reason}


def _loss_text(metered: bool) -> str:
    return "No lasting loss followed" if metered else "Without two meters, a leak near there looks alike"


def _moved(seen: Comparison) -> Bools:
    """Which sensors are at a new level."""
    return np.abs(seen.change) > _MOVED_SIGMAS * seen.error(np.eye(len(seen.noise)))


@kernel
def _find_stirs(
    values: Floats,
    noise: Floats,
    states: States,
    sensors: np.ndarray,
    clock: np.ndarray,
    wait: int,
    transit: int,
    begins: Bools,
) -> None:
    """A stir begins when a fast mean leaves a slow one. The statistics rest until the line is calm again."""
    count, since = clock[0], clock[1]
    for row in range(len(values)):
        count += 1
        fast_gain = 1 / min(count, _FAST)
        # The slow mean catches up late in a stir, to be ready for the next.
        slow_gain = 1 / min(count, _SLOW // 4 if 2 * transit < since < wait else _SLOW)
        stirred = restless = False
        for column in range(len(sensors)):
            sensor, value = sensors[column], values[row, column]
            if math.isnan(sensor.slow) or states[row, column] >= DROPOUT:
                sensor.fast = sensor.slow = value if states[row, column] < DROPOUT else math.nan
                continue
            sensor.fast += fast_gain * (value - sensor.fast)
            sensor.slow += slow_gain * (value - sensor.slow)
            gap = sensor.fast - sensor.slow
            ratio = (gap / noise[row, column]) ** 2
            stirred |= ratio > _STIR_SIGMAS**2 * sensor.ratio and abs(gap) > sensor.floor
            restless |= ratio > _CALM_SIGMAS**2 * sensor.ratio and abs(gap) > sensor.floor / 8
            if since >= wait - 1:
                sensor.ratio += (min(ratio, _CALM_SIGMAS**2 * sensor.ratio) - sensor.ratio) / MEMORY
                sensor.ratio = max(sensor.ratio, 0.5 / _FAST)
        if since >= wait and stirred and count > _FAST:
            begins[row], since = True, 0
        elif since != wait - 1 or not restless:
            since += 1
    clock[0], clock[1] = count, since
