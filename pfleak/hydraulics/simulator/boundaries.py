"""What stands at the two ends of a simulated line."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from pfleak.arrays import Floats
from pfleak.errors import SettingError, suggestion
from pfleak.hydraulics.elements import ENDS
from pfleak.hydraulics.simulator.branches import Branches
from pfleak.hydraulics.simulator.controllers import HIGHEST_SPEED, WIDEST_OPENING, Control
from pfleak.hydraulics.simulator.duty import INWARD, Duty, lift
from pfleak.hydraulics.simulator.schedules import Points, schedule, value_at
from pfleak.hydraulics.simulator.solver import Moves, Solver, Steady
from pfleak.hydraulics.simulator.stations import (
    SHUTOFF_RATIO,
    Pair,
    PumpMotion,
    ValveMotion,
    pump_pair,
    valve_pair,
)
from pfleak.hydraulics.simulator.stepping import PRESCRIBED_FLOW
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.tables import Metres, TomlTable, quantity
from pfleak.pipeline.validation import validated

_USUAL_VELOCITY = 1.0  # m/s
_USUAL_MARGIN = 20.0  # the least pressure head that a default pump leaves, m

Flow = Annotated[float, quantity("m3/s")]


class Reservoir(TomlTable):
    """A prescribed piezometric head or gauge pressure."""

    head: Annotated[Points, schedule("m")] | None = None
    pressure: Annotated[Points, schedule("Pa")] | None = None

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if (self.head is None) == (self.pressure is None):
            raise ValueError("give exactly one of head and pressure")
        return self


class PrescribedFlow(TomlTable):
    """A prescribed flow, positive from inlet to outlet."""

    flow: Annotated[Points, schedule("m3/s")]


class Shut(TomlTable):
    """A closed end. A line with two starts at rest, at the `head` that either states."""

    head: Metres | None = None


class Pump(PumpMotion):
    """A centrifugal pump with a check valve, whose parabola passes through `head` at `flow`."""

    flow: Annotated[Flow, Field(gt=0)] | None = None
    head: Metres | None = None
    margin: Annotated[Metres, Field(gt=0)] = _USUAL_MARGIN
    shutoff_head: Metres | None = None
    suction_head: Metres | None = None
    control: Control | None = None

    @model_validator(mode="after")
    def _check_choice(self) -> Self:
        if self.head is not None and "margin" in self.model_fields_set:
            raise ValueError("margin chooses the head. Give only one of the two")
        return self


class Valve(ValveMotion):
    """A valve to a tank at `head`. At opening 1 it passes `flow`, and loses `head_loss` if that is given."""

    flow: Annotated[Flow, Field(gt=0)] | None = None
    head: Metres | None = None
    head_loss: Annotated[Metres, Field(gt=0)] | None = None
    control: Control | None = None


Boundary = Reservoir | PrescribedFlow | Shut | Pump | Valve
_TYPES: dict[str, type[Boundary]] = {
    "reservoir": Reservoir,
    "flow": PrescribedFlow,
    "shut": Shut,
    "pump": Pump,
    "valve": Valve,
}


def parse_boundaries(inlet: Any, outlet: Any, line: Pipeline) -> list[Boundary]:
    """Both ends. By default a shut one stays closed, and a tank at the other holds the pressure up."""
    tables, shut = [inlet, outlet], (line.inlet.shut, line.outlet.shut)
    boundaries = [
        _parse_boundary({} if table is None else table, place, "shut" if closed else usual)
        for table, place, closed, usual in zip(tables, ENDS, shut, ("pump", "valve"), strict=True)
    ]
    heads = {end.head for end in boundaries if isinstance(end, Shut)} - {None}
    if len(heads) > all(isinstance(end, Shut) for end in boundaries):
        raise SettingError("head (shut): only a line shut at both ends starts at a given head. Give it once.")
    for end in range(2):
        if tables[end] is None and not shut[end] and isinstance(boundaries[1 - end], Shut):
            boundaries[end] = Reservoir.model_validate({"head": _resting_head(line)})
    return boundaries


def _resting_head(line: Pipeline) -> float:
    return lift(line, 0.0, 0, 1.0)[1] + _USUAL_MARGIN


def _parse_boundary(table: Any, place: str, usual: str) -> Boundary:
    """The boundary that `table` describes; without a `type` it is of the `usual` one."""
    if not isinstance(table, Mapping):
        raise SettingError(f'{place}: {table!r} is not a table. Give one like {{"type": "{usual}"}}.')
    kind = table.get("type", usual)
    if not isinstance(kind, str) or kind not in _TYPES:
        raise SettingError(f"{place}, type: {kind!r} is unknown. {suggestion(str(kind), _TYPES)}")
    keys = {key: value for key, value in table.items() if key != "type"}
    return validated(_TYPES[kind], keys, f"{place} ({kind})", SettingError)


def find_duty(boundaries: list[Boundary], branches: Branches, solver: Solver) -> Duty:
    """An end's flow is its own, else what the other end's leaves or needs, else that of a usual velocity."""
    inlet, outlet = boundaries
    line, own = solver.pipeline, [_own_flow(boundary) for boundary in boundaries]
    backwards = any(
        isinstance(b, PrescribedFlow) and flow < 0 for b, flow in zip(boundaries, own, strict=True)
    )
    feed = int(not isinstance(inlet, Pump) and (isinstance(outlet, Pump) or backwards))
    fed, left = abs(own[feed]), abs(own[1 - feed])
    taken, kept = branches.flows.sum() + solver.contents.shrinkage.sum(), 1 - branches.shares.sum()
    if not fed and left and kept > 0:
        fed = (left + taken) / kept
    elif not fed:
        fed = _USUAL_VELOCITY * min(section.area for section in line.sections)
    left = left or fed * kept - taken
    if fed <= 0 or (left <= 0 and isinstance(boundaries[1 - feed], Pump | Valve)):
        raise SettingError(
            f"branches: they leave no flow at the {ENDS[feed if fed <= 0 else 1 - feed]}. "
            "Lower their flows, or raise the line's."
        )
    flows = (left, fed) if feed else (fed, left)
    by_branch = branches.flows + fed * branches.shares
    return Duty(line, solver.grid.nodes, solver.contents, solver.friction_scale, feed, flows, by_branch)


def _own_flow(boundary: Boundary) -> float:
    """The flow that an end states, or 0. A prescribed one that starts from rest counts at its largest."""
    if isinstance(boundary, PrescribedFlow):
        return boundary.flow[0][1] or max((flow for _, flow in boundary.flow), key=abs)
    if isinstance(boundary, Reservoir | Shut):
        return 0.0
    control = boundary.control
    held = control.set_point[0][1] if control and control.set_point and control.holds == "flow" else 0.0
    return boundary.flow or abs(held)


class Ends:
    """Both boundaries with their defaults filled in, as the (level, loss) pairs that the solver takes.

    `rises` and `moves` are those of the stations and branches at the duty.
    """

    def __init__(
        self,
        boundaries: list[Boundary],
        solver: Solver,
        duty: Duty,
        rises: Floats,
        moves: Moves,
        duration: float,
        rng: np.random.Generator,
    ) -> None:
        self._boundaries, self._solver, self._duty, self._rises = boundaries, solver, duty, rises
        self.sealed = all(isinstance(boundary, Shut) for boundary in boundaries)
        self._flows, self._heights = duty.end_flows, solver.line.elevation[[0, -1]]
        self._densities = duty.contents.density[[0, -1]]
        machines = {end: b for end, b in enumerate(boundaries) if isinstance(b, Pump | Valve)}
        self._travels = {end: machine.travel(duration, rng) for end, machine in machines.items()}
        self._controls = {end: machine.control for end, machine in machines.items() if machine.control}
        self._set_points: dict[int, Points] = {}
        valves = {end: valve for end, valve in machines.items() if isinstance(valve, Valve)}
        self._head_losses = {end: loss for end in valves if (loss := self._stated_loss(end, valves[end]))}
        self._curves = {end: self._curve(end, b) for end, b in machines.items() if isinstance(b, Pump)}
        for end, (suction, _, _) in self._curves.items():
            solver.line.pumped[end], solver.line.suction[end] = True, suction
        for end in sorted(valves.keys() - self._head_losses.keys()):
            self._head_losses[end] = self._sized_valve(end, moves)

    def at(self, time: Floats | None) -> Floats:
        """Shape (time, end, level or loss); for None, one row at the duty."""
        pairs = np.empty((1 if time is None else len(time), 2, 2))
        for end in range(2):
            pairs[:, end, 0], pairs[:, end, 1] = self._pair(end, time)
        return pairs

    def set_points(self, time: Floats) -> Floats:
        """Shape (time, end): the head, or the flow into the pipe, that a controller there holds."""
        values = np.zeros((len(time), 2))
        for end, points in self._set_points.items():
            values[:, end] = value_at(points, time)
        return values

    def engage(self, steady: Steady) -> None:
        """Tune the controllers, and switch them on in the state `steady`."""
        line, grid = self._solver.line, self._solver.grid
        for end, control in self._controls.items():
            if control.holds == "flow":
                start = INWARD[end] * steady.reaches[2, -end]
                points = [(time, INWARD[end] * flow) for time, flow in control.set_point or ()]
            else:
                start = steady.heads[-end]
                points = [(time, self._head_of(end, pressure)) for time, pressure in control.set_point or ()]
            self._set_points[end] = tuple(points) or ((0.0, start),)
            # Both laws are quadratic in speed or opening, so the head answers with twice its own size.
            if end in self._curves:
                head_answer, highest = 2 * self._curves[end][1], HIGHEST_SPEED
                flow_answer = max(self._flows[end], head_answer / line.impedance[-end])
            else:
                sign, highest = 1.0 if end == self._duty.feed else -1.0, WIDEST_OPENING
                head_answer, flow_answer = sign * 2 * self._head_losses[end], sign * self._flows[end]
            times = self._duty.pipeline.transit_time, grid.time_step
            line.control[end] = *control.tuning(head_answer, flow_answer, *times), highest

    def _pair(self, end: int, time: Floats | None) -> Pair:
        boundary, flow = self._boundaries[end], self._flows[end]
        if isinstance(boundary, PrescribedFlow):
            along = _own_flow(boundary) if time is None else value_at(boundary.flow, time)
            return INWARD[end] * along, PRESCRIBED_FLOW
        if isinstance(boundary, Shut):
            if end or not self.sealed:
                return 0.0, PRESCRIBED_FLOW
            # Two closed ends leave the head open, so the inlet holds it until the record starts.
            heads = [b.head for b in self._boundaries if isinstance(b, Shut) and b.head is not None]
            closed = np.greater(0.0 if time is None else time, 0)
            head = heads[0] if heads else _resting_head(self._duty.pipeline)
            return np.where(closed, 0.0, head), np.where(closed, PRESCRIBED_FLOW, 0.0)
        if isinstance(boundary, Reservoir):
            return self._reservoir_head(end, 0.0 if time is None else time), 0.0
        travel = 1.0 if time is None else self._travels[end](time)
        if isinstance(boundary, Valve):
            return self._tank(end), valve_pair(self._head_losses[end], flow, travel)[1]
        suction, shutoff, rise = self._curves[end]
        level, loss = pump_pair(shutoff, rise, flow, travel)
        return suction + level, loss

    def _head_of(self, end: int, pressure: Any) -> Any:
        return pressure / self._duty.pipeline.fluid.specific_weight + self._heights[end]

    def _reservoir_head(self, end: int, time: Floats | float) -> Floats:
        reservoir = self._boundaries[end]
        assert isinstance(reservoir, Reservoir)
        if reservoir.pressure:
            return self._head_of(end, value_at(reservoir.pressure, time))
        return value_at(reservoir.head or (), time)

    def _tank(self, end: int) -> float:
        valve = self._boundaries[end]
        return valve.head if isinstance(valve, Valve) and valve.head is not None else self._heights[end]

    def _held_head(self, end: int) -> float | None:
        """A controller's first set point, if it is a pressure: the line is sized to start there."""
        control = self._controls.get(end)
        if control and control.set_point and control.holds == "pressure":
            return float(self._head_of(end, control.set_point[0][1]))
        return None

    def _stated_loss(self, end: int, valve: Valve) -> float | None:
        held = self._held_head(end)
        if (
            valve.head_loss
            or held is None
            or not isinstance(self._boundaries[1 - end], Pump | PrescribedFlow)
        ):
            return valve.head_loss
        return abs(held - self._tank(end)) / self._densities[end]

    def _curve(self, end: int, pump: Pump) -> tuple[float, float, float]:
        """Suction head, and the rises from it at no flow and at the duty, in metres of the pumped liquid."""
        head = (self._held_head(end) or self._needed_head(end, pump)) if pump.head is None else pump.head
        suction = min(self._heights[end], head - 1) if pump.suction_head is None else pump.suction_head
        if pump.head is None:
            head = suction + (head - suction) / self._densities[end]
        shutoff = (
            suction + SHUTOFF_RATIO * (head - suction) if pump.shutoff_head is None else pump.shutoff_head
        )
        if not suction < head <= shutoff:
            raise SettingError(
                f"{ENDS[end]} (pump): suction_head, head and shutoff_head are {suction:g}, {head:g} and "
                f"{shutoff:g} m. Give them in rising order."
            )
        return suction, shutoff - suction, head - suction

    def _needed_head(self, end: int, pump: Pump) -> float:
        """The head at which a pump delivers its flow to a tank, or else keeps the line under pressure."""
        other = 1 - end
        loss, clearing = self._duty.lift(end, self._rises)
        if isinstance(self._boundaries[other], Reservoir):
            return float(self._reservoir_head(other, 0.0) + loss)
        if other in self._head_losses:
            return self._tank(other) + self._densities[other] * self._head_losses[other] + loss
        return max(clearing, self._tank(other) + loss) + pump.margin

    def _sized_valve(self, end: int, moves: Moves) -> float:
        """The head loss with which the valve passes its flow while no leak is open."""
        place, flow, other = f"{ENDS[end]} (valve)", self._flows[end], self._boundaries[1 - end]
        if isinstance(other, PrescribedFlow | Shut):
            return _USUAL_MARGIN
        if isinstance(other, Valve) and 1 - end not in self._head_losses:
            raise SettingError(f"{place}: with a valve at each end, give head_loss for one of them.")
        pairs = np.empty((2, 2))
        pairs[1 - end] = np.hstack(self._pair(1 - end, None if isinstance(other, Pump) else np.zeros(1)))
        # An inlet valve feeds the line, unless the pump is at the far end.
        inward = 1.0 if end == 0 and not isinstance(other, Pump) else -1.0
        pairs[end] = inward * flow, PRESCRIBED_FLOW
        head = self._solver.steady(pairs, np.zeros(len(self._solver.leaks)), moves=moves).heads[-end]
        if inward * (self._tank(end) - head) <= 0:
            raise SettingError(
                f"{place}: at {flow:.4g} m³/s the line's head there is {head:.4g} m and the tank's is "
                f"{self._tank(end):.4g} m, so it cannot pass. Lower the valve's flow, or change a head."
            )
        return float(abs(self._tank(end) - head) / self._densities[end])
