"""Everything that drives a line, sized for its duty: the ends, the stations and the branches."""

from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.hydraulics.simulator.boundaries import Boundary, Ends, find_duty
from pfleak.hydraulics.simulator.branches import Branches
from pfleak.hydraulics.simulator.duty import INWARD
from pfleak.hydraulics.simulator.liquids import Batches, Temperature
from pfleak.hydraulics.simulator.solver import Moves, Solver, Steady
from pfleak.hydraulics.simulator.stations import Stations
from pfleak.hydraulics.simulator.transport import Transport

# Flow sets the temperatures, which set the friction and so the flow. Each round gains about a digit.
_SETTLING_ROUNDS = 8
_MOST_MOVES = 1e6  # of the line's contents: some minutes


class Equipment:
    """Fills the solver's line, sizes the equipment, and gives what it does at any time."""

    def __init__(
        self,
        solver: Solver,
        boundaries: list[Boundary],
        *,
        stations: Any,
        branches: Any,
        batches: Batches | None,
        temperature: Temperature | None,
        duration: float,
        rng: np.random.Generator,
    ) -> None:
        self._solver, self._branches = solver, Branches(branches, solver.pipeline)
        self._rounds = _SETTLING_ROUNDS if temperature else 1
        duty = find_duty(boundaries, self._branches, solver)
        # The grid fits the fastest product, so a batched line needs its contents even if they never change.
        if batches or temperature or len(solver.pipeline.products) > 1:
            fed = INWARD[duty.feed] * duty.end_flows[duty.feed]
            transport = Transport(solver.pipeline, solver.grid, batches, temperature, fed)
            for _ in range(self._rounds):
                transport.settle(duty.flows(duty.feed))
                solver.fill(transport)
                duty = find_duty(boundaries, self._branches, solver)
            if (moves_needed := duration / solver.grid.time_step / transport.steps) > _MOST_MOVES:
                raise SettingError(
                    f"simulate: following the liquid for {duration:g} s is {moves_needed / _MOST_MOVES:.3g} "
                    "times the most work allowed. Lower duration, or raise mixing_length or the cooling time."
                )
        self.feed, self.duty_flow = duty.feed, duty.end_flows[duty.feed]
        self._stations = Stations(stations, duty, duration, rng)
        flows = duty.branch_flows / solver.at_branches(solver.contents.expansion)
        moves = Moves(self._stations.at(None), 0 * flows[None], flows[None], np.zeros((1, 2)))
        self.ends = Ends(boundaries, solver, duty, self._stations.rises, moves, duration, rng)
        root_heads = np.zeros(0)
        if len(flows):
            steady = solver.steady(self.ends.at(None)[0], np.zeros(len(solver.leaks)), moves=moves)
            root_heads = solver.branch_root_heads(steady.heads)
        self._branches.size(flows, root_heads)

    def moves(self, time: Floats) -> Moves:
        """What the stations, the branches and the controllers' set points do."""
        return Moves(self._stations.at(time), *self._branches.at(time), self.ends.set_points(time))

    def steady(self, time: float, orifices: Floats, draws: Floats | None = None) -> Steady:
        """With everything held as it is at `time`, and these leaks. A sealed line is as it starts."""
        moment = np.array([0.0 if self.ends.sealed else time])
        return self._solver.steady(self.ends.at(moment)[0], orifices, draws, self.moves(moment))

    def start(self, orifices: Floats, *, unsteady_friction: bool) -> None:
        """Put the solver in the steady state of time 0, with temperatures that agree with its flows."""
        solver, steady = self._solver, self.steady(0.0, orifices)
        for _ in range(self._rounds):
            if solver.transport:
                solver.transport.settle(steady.reaches[2])
                solver.fill(solver.transport)
                steady = self.steady(0.0, orifices)
        self.ends.engage(steady)
        solver.start(steady, unsteady_friction=unsteady_friction)
