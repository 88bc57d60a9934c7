"""The flow lost between two meters: inflow, less outflow, less what the line is storing.

The line pack comes from a coarse model of the pipe. It is driven by the two flows, and is drawn towards
each pressure sensor through the pipe's own impedance. Whatever must be drained from the model to make it
follow the sensors is the loss. A manoeuvre drains nothing; a leak does as soon as its first wave arrives.

Where an end has no flow meter, the two outermost pressure sensors stand in for one: the mean flow between
them obeys (l/gA)·dQ/dt = ΔH − friction, whatever waves pass.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, inline_kernel, kernel
from pfleak.detection.health import HEALTHY, Rows, States
from pfleak.detection.layout import Layout
from pfleak.hydraulics.friction import TURBULENT_LIMIT, friction_slope
from pfleak.pipeline.model import Pipeline
from pfleak.pipeline.units import GRAVITY

# Columns of a balance: the loss and the throughput in m³/s; the line pack and its possible error in
# m³/s × ticks; and the noise variance per tick of the two meters and of the pack.
LOSS, FLOW, PACK, DOUBT, UP_VARIANCE, DOWN_VARIANCE, PACK_VARIANCE = range(7)
COLUMNS = 7

_MOST_REACHES = 12
# A real meter is preferred unless pressure sensors would watch this much more of the line.
_WORTHWHILE_REACH = 0.1
# Shares of a change that may be in error: of the pack while waves pass, and once they have settled;
# of the flow between real meters, and where friction stands in for one.
_WAVE_ERROR, _PACK_ERROR, _GAIN_ERROR, _FRICTION_ERROR = 0.15, 0.1, 0.03, 0.2
_METER_LAG = 0.5
_LEVEL_MEMORY = 32
_OFFSET_TRANSITS = 4

_METER = np.dtype(
    [("first", np.int64), ("second", np.int64)]
    + [(name, float) for name in ("inertia", "linear", "square", "memory", "start", "offset", "flow", "slow")]
)
_NODE = np.dtype(
    [
        (name, float)
        for name in (
            *("storage", "conductance", "head", "slow", "pivot", "source"),
            *("inertia", "linear", "square", "start", "flow", "admittance"),
        )
    ]
)


class Meter(NamedTuple):
    """A flow meter in column `first`, or the pressure sensors `first` and `second` standing in for one."""

    position: float
    first: int
    second: int = -1

    @property
    def is_real(self) -> bool:
        return self.second < 0


def choose_meters(layout: Layout, live: Bools) -> tuple[Meter, Meter] | None:
    """The upstream and downstream meter, as far apart as the live sensors allow."""
    places = layout.positions.tolist()
    real = [Meter(places[column], column) for column in np.flatnonzero(live & layout.is_flow).tolist()]
    gauges = {places[column]: column for column in np.flatnonzero(live & ~layout.is_flow).tolist()}
    spans = [Meter((a + b) / 2, gauges[a], gauges[b]) for a, b in pairwise(gauges)]
    penalty = _WORTHWHILE_REACH * layout.pipeline.length
    pairs = [
        (up, down)
        for up in real[:1] + spans[:1]
        for down in real[-1:] + spans[-1:]
        if up.position < down.position
    ]
    return max(
        pairs,
        key=lambda pair: pair[1].position - pair[0].position - penalty * sum(not m.is_real for m in pair),
        default=None,
    )


class Pipe:
    """Inertia, storage and friction between any places. Friction is max(a·|Q|, b·Q²), fitted at `flow`."""

    def __init__(self, pipeline: Pipeline, flow: float) -> None:
        per_metre = []
        for section, speed in zip(pipeline.sections, pipeline.wave_speeds, strict=True):
            at_unit_reynolds = section.area * pipeline.fluid.kinematic_viscosity / section.diameter
            flows = np.array([at_unit_reynolds, max(abs(flow), TURBULENT_LIMIT * at_unit_reynolds)])
            laminar, turbulent = friction_slope(flows, section, pipeline.fluid)
            weight = GRAVITY * section.area
            per_metre.append([1 / weight, laminar / flows[0], turbulent / flows[1] ** 2, weight / speed**2])
        self._joints = pipeline.joints
        self._totals = np.zeros((4, len(self._joints)))
        self._totals[:, 1:] = np.cumsum(np.transpose(per_metre) * np.diff(self._joints), axis=1)

    def between(self, places: Floats) -> Floats:
        """Rows of inertia l/gA, a, b and storage gAl/c², with a column per gap between `places`."""
        totals = np.array([np.interp(places, self._joints, total) for total in self._totals])
        return totals[:, 1:] - totals[:, :-1]


class Balance:
    """The loss between `meters`, row by row, starting from the steady readings `levels`.

    Attributes:
        metered: Whether both meters are real.
        settling: Ticks that the line takes to settle after a change.
        pack_error: The share of a lasting change in line pack that may be wrong.
        flow_error: The share of a lasting change in throughput that may show as a loss.
        memories: Ticks for which each meter's noise lasts; zero for a real meter.
    """

    def __init__(
        self,
        layout: Layout,
        live: Bools,
        meters: tuple[Meter, Meter],
        levels: Floats,
        tick: float,
        periods: Floats,
    ) -> None:
        self.meters, self._tick = meters, tick
        up, down = meters
        pipeline, positions = layout.pipeline, layout.positions
        gauges = np.flatnonzero(live & ~layout.is_flow)
        real = [meter.first for meter in meters if meter.is_real]
        flow = levels[real[0]] if real else _flow_from_gradient(layout, gauges, levels)
        self.metered = len(real) == 2
        self.pipe = Pipe(pipeline, flow)
        self._meters = self._modelled_meters(positions, flow)
        self.memories = self._meters["memory"].copy()

        # Sensors beyond the meters would describe other pipe, but are better than none.
        inside = gauges[(positions[gauges] >= up.position) & (positions[gauges] <= down.position)]
        self._gauges = inside if len(inside) else gauges
        self._levels = levels[self._gauges]
        start, stop = pipeline.travel_time([up.position, down.position])
        reaches = min(
            max(math.ceil(2 * (stop - start) / tick), 2, len(inside)), max(_MOST_REACHES, len(inside))
        )
        places = np.linspace(up.position, down.position, reaches + 1)
        self._node_of = np.abs(places[:, None] - positions[self._gauges]).argmin(axis=0)
        places[self._node_of] = np.clip(positions[self._gauges], up.position, down.position)
        self._nodes, self._pulls = self._modelled_nodes(places, flow)

        transit = (stop - start) / tick
        resistance = np.maximum(self._nodes["linear"], 2 * self._nodes["square"] * abs(flow)).sum()
        diffusion = resistance * self._nodes["storage"].sum()
        self.settling = math.ceil(2 * pipeline.transit_time / tick + diffusion / 4)
        slowest = periods[[*real, *self._gauges]].max() / tick
        lag = periods[real].max() / tick + _METER_LAG / tick if real else 0.0
        fading = transit + slowest
        bracketed = len(inside) > 1 and np.ptp(positions[inside]) > (down.position - up.position) / 2
        self.pack_error = _PACK_ERROR if bracketed else 3 * _PACK_ERROR
        # An error in friction cancels between two stand-ins on the same kind of pipe.
        alike = len(real) == 0 and len(pipeline.sections) == 1
        self.flow_error = _GAIN_ERROR if self.metered else _FRICTION_ERROR / (2 if alike else 1)
        if not len(gauges):
            # The pack cannot be seen, so any imbalance may be pack until the line has had time to settle.
            lag += 2 * transit + diffusion
            fading = lag
        wave_error = _WAVE_ERROR * (1 if bracketed else 3) + min(slowest / transit, 1) / 2
        self._constants = wave_error, lag, 1 / (1 + fading), _OFFSET_TRANSITS * pipeline.transit_time / tick
        self._state = np.zeros(5)

    def push(self, rows: Rows, seams: Bools) -> Floats:
        """The balance of the next rows. `seams` marks those that follow an outage."""
        balance = np.empty((len(rows.time), COLUMNS))
        sensors = self._gauges, self._node_of, self._pulls, self._levels
        model = self._meters, self._nodes, self._state
        _run(rows.values, rows.noise, rows.states, seams, *sensors, *model, *self._constants, balance)
        return balance

    def _modelled_meters(self, positions: Floats, flow: float) -> np.ndarray:
        models = np.zeros(2, _METER)
        for model, meter in zip(models, self.meters, strict=True):
            model["first"], model["second"], model["flow"] = meter.first, meter.second, flow
            if not meter.is_real:
                inertia, linear, square, _ = self.pipe.between(positions[[meter.first, meter.second]])[:, 0]
                model["inertia"], model["linear"], model["square"] = inertia / self._tick, linear, square
                model["start"] = max(linear, square * abs(flow)) * flow
                model["memory"] = 1 + model["inertia"] / max(linear, 2 * square * abs(flow), 1e-9)
        return models

    def _modelled_nodes(self, places: Floats, flow: float) -> tuple[np.ndarray, Floats]:
        """Each node with the reach after it, and how hard each pressure sensor draws its node."""
        inertia, linear, square, storage = np.maximum(self.pipe.between(places), 1e-30)
        nodes = np.zeros(len(places), _NODE)
        reaches = nodes[:-1]
        reaches["inertia"], reaches["linear"], reaches["square"] = inertia / self._tick, linear, square
        reaches["flow"], reaches["start"] = flow, np.maximum(linear, square * abs(flow)) * flow
        nodes["storage"] = np.convolve(storage, [0.5, 0.5]) / self._tick
        matched = np.convolve(np.sqrt(storage / inertia), [1.0, 1.0])
        nodes["conductance"][self._node_of] = matched[self._node_of]
        return nodes, matched[self._node_of] / np.bincount(self._node_of)[self._node_of]


def _flow_from_gradient(layout: Layout, gauges: Ints, levels: Floats) -> float:
    """The steady flow that the fall in head between the outermost sensors implies."""
    ends, pipeline = gauges[[0, -1]], layout.pipeline
    fall = levels[ends[0]] - levels[ends[1]]
    flow = pipeline.sections[0].area
    for _ in range(2):
        _, linear, square, _ = Pipe(pipeline, flow).between(layout.positions[ends])[:, 0]
        if square > 0:
            flow = math.copysign(min(abs(fall) / linear, math.sqrt(abs(fall) / square)), fall)
    return flow


@inline_kernel
def _coasted(link: np.void, inertia: float) -> tuple[float, float]:
    """A reach's next flow with no new head across it, and the flow added per metre of such head."""
    turbulent = link["square"] * abs(link["flow"])
    admittance = 1 / (inertia + max(link["linear"], 2 * turbulent))
    return link["flow"] + admittance * (
        link["start"] - max(link["linear"], turbulent) * link["flow"]
    ), admittance


@inline_kernel
def _advance(nodes: np.ndarray, inflow: float, outflow: float, pace: float) -> None:
    """One implicit step of the model, 1/`pace` ticks long, solved as a tridiagonal system."""
    last = len(nodes) - 1
    behind = 0.0
    for index in range(last + 1):
        node = nodes[index]
        if index < last:
            node.flow, node.admittance = _coasted(node, pace * node.inertia)
        leaving = node.flow if index < last else outflow
        node.source += pace * node.storage * node.head + inflow - leaving
        node.pivot = 1 / (pace * node.storage + node.conductance + node.admittance + behind)
        behind = node.admittance * (1 - node.admittance * node.pivot)
        inflow = leaving + node.admittance * node.pivot * node.source
    ahead = 0.0
    for index in range(last, -1, -1):
        node = nodes[index]
        node.head = node.pivot * (node.source + node.admittance * ahead)
        node.flow += node.admittance * (node.head - ahead)
        ahead, node.source = node.head, 0.0


@kernel
def _run(
    values: Floats,
    noise: Floats,
    states: States,
    seams: Bools,
    gauges: Ints,
    node_of: Ints,
    pulls: Floats,
    levels: Floats,
    meters: np.ndarray,
    nodes: np.ndarray,
    state: Floats,
    wave_error: float,
    lag: float,
    fading: float,
    offset_ticks: float,
    balance: Floats,
) -> None:
    count, bias, level, pack, stored = state[0], state[1], state[2], state[3], state[4]
    storage = conductance = 0.0
    for index in range(len(nodes)):
        storage += nodes[index].storage
        conductance += nodes[index].conductance
    for row in range(len(values)):
        count += 1
        blind, doubt = False, 0.0
        for side in range(2):
            meter = meters[side]
            variance = noise[row, meter.first] ** 2
            if meter.second < 0:
                meter.flow = values[row, meter.first]
                blind |= states[row, meter.first] != HEALTHY
            else:
                fall = values[row, meter.first] - values[row, meter.second]
                if count <= max(offset_ticks, _LEVEL_MEMORY):
                    meter.offset += (fall - meter.offset) / count
                coasted, admittance = _coasted(meter, meter.inertia)
                meter.flow = coasted + admittance * (fall - meter.offset)
                variance = (variance + noise[row, meter.second] ** 2) * admittance**2
            meter.slow = meter.flow if count == 1 else meter.slow + fading * (meter.flow - meter.slow)
            doubt += lag * max(abs(meter.flow - meter.slow) - 2 * math.sqrt(variance), 0.0)
            balance[row, UP_VARIANCE + side] = variance
        inflow, outflow = meters[0].flow, meters[1].flow
        if count == 1:
            bias = level = inflow - outflow

        packed = variance = 0.0
        if len(gauges):
            for index in range(len(gauges)):
                nodes[node_of[index]].source += pulls[index] * (values[row, gauges[index]] - levels[index])
                variance += (pulls[index] * noise[row, gauges[index]]) ** 2
            # After an outage one very long step brings the model to the new steady state.
            _advance(nodes, inflow, outflow + bias, 1e-6 if seams[row] else 1.0)
            previous, stored = stored, 0.0
            for index in range(len(nodes)):
                node = nodes[index]
                stored += node.storage * node.head
                node.slow += fading * (node.head - node.slow)
                doubt += wave_error * node.storage * abs(node.head - node.slow)
            packed = 0.0 if blind or seams[row] else stored - previous
            variance *= (storage / conductance) ** 2
        pack += packed
        loss = level if blind else inflow - outflow - packed
        level += (loss - level) / min(count, _LEVEL_MEMORY)
        balance[row, LOSS], balance[row, FLOW] = loss, 0.5 * (inflow + outflow)
        balance[row, PACK], balance[row, DOUBT], balance[row, PACK_VARIANCE] = pack, doubt, variance
    state[0], state[1], state[2], state[3], state[4] = count, bias, level, pack, stored
