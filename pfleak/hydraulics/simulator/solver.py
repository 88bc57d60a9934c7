"""A line on a grid: its steady state, and its response to the ends, the equipment and the leaks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.errors import SettingError
from pfleak.hydraulics.creep import RETARDATION_TIMES, compliances
from pfleak.hydraulics.simulator import stepping
from pfleak.hydraulics.simulator.fast_friction import friction_coefficients
from pfleak.hydraulics.simulator.grid import Grid, equipment_positions, product_speeds
from pfleak.hydraulics.simulator.stepping import Inputs, State, Stretches, advance, march, resistance
from pfleak.hydraulics.simulator.transport import Contents, Transport
from pfleak.hydraulics.unsteady_friction import memory_coefficients
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import ATMOSPHERE, GRAVITY

SCHEMES = ("moc", "godunov1", "godunov2")
_WIDEST_SEARCH = 1e9  # metres of head


class Moves(NamedTuple):
    """What the equipment does, with a row per step. Branch flows are volume at 20 °C, out of the line."""

    stations: Floats  # (step, station, level or loss)
    orifices: Floats  # (step, branch): λ of a delivery
    draws: Floats  # (step, branch): a prescribed flow
    set_points: Floats  # (step, end)


class Steady(NamedTuple):
    """Head by junction; flow into each junction and out of the last; and the reaches, as in `march`."""

    heads: Floats
    flows: Floats
    reaches: Floats


class Response(NamedTuple):
    """A row per step: head and flow by probe, flow at 20 °C by leak, and actual flow by branch."""

    heads: Floats
    flows: Floats
    leak_flows: Floats
    branch_flows: Floats
    boiling: tuple[int, float] | None  # the first step, and the position, at vapour pressure


class Solver:
    """Steps a line through time. A leak between two nodes is shared between them by nearness.

    An end is a pair (level, loss): its head is level − loss·q|q| for a flow q into the pipe, or,
    when loss is `PRESCRIBED_FLOW`, q is the level. A station is such a pair too, for the head that it adds.
    With no `Moves`, stations add nothing and branches are shut.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        grid: Grid,
        leaks: Sequence[float] | Floats,
        *,
        friction_scale: float = 1.0,
        creep_scale: float = 1.0,
        retardation_scale: float = 1.0,
        cavities: bool = False,
    ) -> None:
        self.pipeline, self.grid, self.leaks = pipeline, grid, np.asarray(leaks, float)
        self.friction_scale = friction_scale
        self.transport: Transport | None = None
        stations, branches = (np.searchsorted(grid.nodes, at) for at in equipment_positions(pipeline))
        reach, along = grid.place(self.leaks)
        joints = np.searchsorted(grid.nodes, pipeline.joints)
        nodes = np.unique(np.r_[joints, stations, branches, reach[along < 1], reach[along > 0] + 1])
        junctions = np.sort(np.r_[nodes, stations])
        self._shares = _leak_shares(junctions, reach, along)
        self._branches = np.eye(len(junctions))[np.searchsorted(junctions, branches)]  # upstream of a station
        self._sections = pipeline.section_index(grid.nodes[:-1])
        self._heights = pipeline.elevation(grid.nodes)
        self._areas = np.array([section.area for section in pipeline.sections])[self._sections]
        self._pipes = [pipeline.sections[s] for s in self._sections[junctions[:-1]]]
        self._reach_lengths = np.diff(grid.nodes)[junctions[:-1]]
        kinds = np.full(len(junctions) - 1, stepping.PIPE)
        kinds[np.diff(junctions) == 0] = [stepping.STATION_KINDS.index(s.kind) for s in pipeline.stations]
        friction = [
            friction_coefficients(pipe, pipeline.fluid, friction_scale * length)
            for pipe, length in zip(self._pipes, self._reach_lengths, strict=True)
        ]
        self.contents = Contents.uniform(pipeline.fluid, grid.reaches)
        self.line = Stretches(
            junctions=junctions,
            elevation=self._heights[junctions],
            kinds=kinds,
            friction=np.array(friction),
            memory=np.zeros((len(kinds), 2, 0)),
            creep=self._creep(creep_scale, retardation_scale),
            liquid=self._liquid(self.contents),
            varies=False,
            vapour_head=self._vapour_head(self.contents),
            cavities=cavities,
            pumped=np.zeros(2, bool),
            suction=np.zeros(2),
            control=np.zeros((2, 4)),
            order=SCHEMES.index(grid.scheme),
        )

    def fill(self, transport: Transport) -> None:
        """Take the line's contents from `transport`, which `run` then keeps moving."""
        self.transport, self.contents = transport, transport.contents()
        # The grid fits the fastest product. Waves in the others move less than a reach in a step.
        slower = np.ptp(product_speeds(self.pipeline), axis=0).any()
        self.line = self.line._replace(
            liquid=self._liquid(self.contents),
            varies=True,
            vapour_head=self._vapour_head(self.contents),
            order=SCHEMES.index("godunov2") if slower else self.line.order,
        )

    def steady(
        self, ends: Floats, orifices: Floats, draws: Floats | None = None, moves: Moves | None = None
    ) -> Steady:
        """The state that the step leaves unchanged. Each leak takes λ√h and its fixed draw in m³/s."""
        from scipy.optimize import brentq

        inputs = self._inputs(ends[None], orifices[None], moves)
        if draws is not None:
            inputs.draws[0] += draws @ self._shares
        count = len(self.line.junctions)
        found = Steady(np.empty(count), np.empty(count + 1), np.empty((3, self.grid.reaches)))

        def surplus(wave: float) -> float:
            return march(self.line, inputs, wave, *found)

        span = 100.0
        while not surplus(-span) > 0 > surplus(span):
            span *= 4
            if span > _WIDEST_SEARCH:
                raise SettingError(
                    "inlet and outlet allow no single steady state to start from. Let one end set the head "
                    "(a reservoir or a running pump) and, on a pipe without friction, the other the flow."
                )
        surplus(brentq(surplus, -span, span, xtol=1e-14, rtol=1e-15, maxiter=500))
        return found

    def at_junctions(self, by_reach: Floats) -> Floats:
        """The mean over the two reaches that meet at each junction."""
        nodes = self.line.junctions
        return (by_reach[np.maximum(nodes - 1, 0)] + by_reach[np.minimum(nodes, len(by_reach) - 1)]) / 2

    def at_branches(self, by_reach: Floats) -> Floats:
        """The same at each branch."""
        return self._branches @ self.at_junctions(by_reach)

    def root_heads(self, heads: Floats) -> Floats:
        """√h at each leak from the heads by junction, and zero below atmospheric pressure."""
        return self._roots(heads, self.at_junctions(self.contents.density)) @ self._shares.T

    def branch_root_heads(self, heads: Floats) -> Floats:
        """The same at each branch."""
        return self._roots(heads, self.at_junctions(self.contents.density)) @ self._branches.T

    def damping(self) -> float:
        """The largest share of a wave that friction now turns back within one reach."""
        line, flows, shares = self.line, np.abs(self.state.flow[0]), [0.0]
        for s in np.flatnonzero(line.kinds == stepping.PIPE):
            reaches = slice(*line.junctions[s : s + 2])
            i = reaches.start + (flows[reaches] * line.liquid[stepping.FRICTION, reaches]).argmax()
            fluidity, scale = line.liquid[[stepping.FLUIDITY, stepping.FRICTION], i]
            loss = scale * resistance(fluidity * flows[i], line.friction[s])
            shares.append(loss / (loss + 2 * line.impedance[i]))
        return float(max(shares))

    def start(self, steady: Steady, *, unsteady_friction: float) -> None:
        """Set the state to `steady`. `unsteady_friction` scales that term: 0 for none, 1 as published."""
        junctions, flow = self.line.junctions, steady.reaches[2]
        if unsteady_friction:
            viscosities = self.pipeline.fluid.viscosity * self.contents.viscosity
            memory = [
                memory_coefficients(pipe, viscosities[i], flow[i], self.grid.time_step)
                * [[1], [unsteady_friction * length]]
                for pipe, i, length in zip(self._pipes, junctions[:-1], self._reach_lengths, strict=True)
            ]
            self.line = self.line._replace(memory=np.array(memory))
        plus, minus = np.repeat(steady.heads[:-1], np.diff(junctions)) + steady.reaches[:2]
        waves = np.array([np.r_[plus, 0], np.r_[0, minus]])
        self._steps = 0
        self.state = State(
            waves=np.array([waves, waves]),
            flow=np.array([flow, flow]),
            shear=np.zeros((self.line.memory.shape[2], len(flow))),
            drag=np.zeros(len(flow)),
            tilt=np.zeros(waves.shape),
            strain=np.tile((plus + minus) / 2, (self.line.creep.shape[2], 1)),
            yielded=np.zeros(len(flow)),
            trend=np.zeros(self.line.liquid.shape),
            passed=flow * (self.transport.steps if self.transport else 0),
            node_cavities=np.zeros(len(flow) + 1),
            junction_cavities=np.zeros(len(junctions)),
            control=np.ones((2, 2)),
        )

    def run(self, ends: Floats, orifices: Floats, probes: Floats, moves: Moves | None = None) -> Response:
        """A step for each row of `ends` (step, end, 2) and `orifices` (step, leak); read at `probes` m."""
        junctions = self.line.junctions
        taps, along = self.grid.place(probes)
        tapped, outlets = np.empty((len(ends), len(taps), 5)), np.empty((len(ends), 3, len(junctions)))
        boiling = self._advance(self._inputs(ends, orifices, moves), taps, tapped, outlets)
        plus = tapped[..., 1] * (1 - along) + tapped[..., 2] * along
        minus = tapped[..., 0] * (1 - along) + tapped[..., 3] * along
        flows = (plus - minus) / (2 * tapped[..., 4])
        leak_flows, branch_flows = np.zeros(orifices.shape), np.zeros((len(ends), len(self._branches)))
        if leak_flows.size or branch_flows.size:
            density, expansion = (outlets[:, 1], outlets[:, 2]) if self.line.varies else (1.0, 1.0)
            roots = self._roots(outlets[:, 0], density)
            leak_flows, swollen = orifices * (roots @ self._shares.T), roots * expansion
            # A meter beside a shared leak reads all of it or none, by which side it is really on.
            passed = (self.leaks[:, None] < probes) | (probes >= self.pipeline.length)
            flows += (orifices @ self._shares * swollen) @ (junctions[:, None] <= taps)
            flows -= (orifices * (swollen @ self._shares.T)) @ passed
            if moves:
                branch_flows = moves.orifices * (swollen @ self._branches.T)
                branch_flows += moves.draws * (np.broadcast_to(expansion, roots.shape) @ self._branches.T)
        return Response((plus + minus) / 2, flows, leak_flows, branch_flows, boiling)

    def _advance(
        self, inputs: Inputs, taps: Ints, tapped: Floats, outlets: Floats
    ) -> tuple[int, float] | None:
        """Step through `inputs`, with a pause whenever the contents are due to move."""
        boiling, first = None, 0
        while first < len(tapped):
            count = len(tapped) - first
            if self.transport:
                if self._steps % self.transport.steps == 0:
                    self._aim(self.transport)
                count = min(count, self.transport.steps - self._steps % self.transport.steps)
            rows = slice(first, first + count)
            part = Inputs(*(each[rows] for each in inputs))
            step, node = advance(self.line, self.state, part, taps, tapped[rows], outlets[rows])
            self.state.waves[0] = self.state.waves[count % 2]
            if node >= 0 and not boiling:
                boiling = first + step, float(self.grid.nodes[node])
            first, self._steps = first + count, self._steps + count
        return boiling

    def _aim(self, transport: Transport) -> None:
        """Head for the next contents in a straight line, since a jump would send out waves."""
        transport.move(self.state.passed * self.grid.time_step)
        self.contents = transport.contents()
        self.state.passed[:] = 0
        self.state.trend[:] = (self._liquid(self.contents) - self.line.liquid) / transport.steps
        self.line.vapour_head[:] = self._vapour_head(self.contents)

    def _inputs(self, ends: Floats, orifices: Floats, moves: Moves | None) -> Inputs:
        ends, by_junction = np.ascontiguousarray(ends), orifices @ self._shares
        if moves is None:
            idle = np.zeros((len(ends), len(self.pipeline.stations), 2))
            return Inputs(ends, np.zeros((len(ends), 2)), idle, by_junction, np.zeros(by_junction.shape))
        by_junction += moves.orifices @ self._branches
        return Inputs(ends, moves.set_points, moves.stations, by_junction, moves.draws @ self._branches)

    def _roots(self, heads: Floats, density: Floats | float) -> Floats:
        return np.sqrt(np.maximum(heads - self.line.elevation, 0) / density)

    def _liquid(self, contents: Contents) -> Floats:
        rows = np.empty((stepping.SHRINKAGE + 1, self.grid.reaches))
        speeds = self.grid.wave_speeds[self._sections] * contents.speed
        rows[stepping.IMPEDANCE] = contents.density * speeds / (GRAVITY * self._areas)
        rows[stepping.COURANT] = self.grid.courant[self._sections] * contents.speed
        rows[stepping.DENSITY], rows[stepping.EXPANSION] = contents.density, contents.expansion
        rows[stepping.FLUIDITY] = 1 / contents.viscosity
        rows[stepping.FRICTION] = contents.density * contents.viscosity
        rows[stepping.WEIGHT] = (contents.density - 1) * (self._heights[1:] - self._heights[:-1])
        rows[stepping.SHRINKAGE] = contents.shrinkage
        return rows

    def _vapour_head(self, contents: Contents) -> Floats:
        pressures = np.append(contents.vapour_pressure, contents.vapour_pressure[-1])
        return self._heights + (pressures - ATMOSPHERE) / self.pipeline.fluid.specific_weight

    def _creep(self, scale: float, retardation_scale: float) -> Floats:
        shares = -np.expm1(-self.grid.time_step / (retardation_scale * RETARDATION_TIMES))
        terms = np.array([[shares, scale * compliances(pipe.material)] for pipe in self._pipes])
        return terms if terms[:, 1].any() else np.zeros((len(terms), 2, 0))


def _leak_shares(junctions: Ints, reach: Ints, along: Floats) -> Floats:
    """(leak, junction). Beside a station, a leak draws on the side that faces its reach."""
    shares, leaks = np.zeros((len(reach), len(junctions))), np.arange(len(reach))
    shares[leaks, np.searchsorted(junctions, reach, side="right") - 1] += 1 - along
    shares[leaks, np.searchsorted(junctions, reach + 1)] += along
    return shares
