"""The flow lost between two meters: inflow, less outflow, less what the line is storing.

The line pack comes from a coarse model of the pipe. It is driven by the two flows, and is drawn towards
each pressure sensor through the pipe's own impedance. Whatever must be drained from the model to make it
follow the sensors is the loss. A manoeuvre drains nothing; a leak does as soon as its first wave arrives.

Where an end has no flow meter, the two outermost pressure sensors stand in for one: the mean flow between
them obeys (l/gA)·dQ/dt = ΔH − friction, whatever waves pass.
"""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, inline_kernel, kernel
from pfleak.detection.health import HEALTHY, Rows, States
from pfleak.detection.layout import Layout
from pfleak.detection.meters import Meter, Pipe

# Columns of a balance: the loss and the throughput in m³/s; in m³/s × ticks the line pack, its possible
# error, and the pack that the mean pressure alone implies; and the noise variance per tick of the two
# meters and of the pack.
LOSS, FLOW, PACK, DOUBT, PRESSURE, UP_VARIANCE, DOWN_VARIANCE, PACK_VARIANCE = range(8)
COLUMNS = 8

_MOST_REACHES = 10
# Shares of a change that may be in error: of the pack while waves pass, and once they have settled;
# of the flow between real meters, and where friction stands in for one.
_WAVE_ERROR, _PACK_ERROR, _GAIN_ERROR, _FRICTION_ERROR = 0.15, 0.1, 0.03, 0.2
# Those errors are this many times larger when the sensors or the friction law give less to go on.
_WORSE = 2.5
_METER_LAG = 0.5
_LEVEL_MEMORY = 32
_OFFSET_TRANSITS = 4
_REFACTOR_TICKS = 8  # the slope of friction changes slowly, and the divisions that it needs are the dear part

# A link is a meter (the first two), or a node of the model with the reach that follows it.
_LINK = np.dtype(
    [("first", np.int64), ("second", np.int64)]
    + [(name, float) for name in ("inertia", "start", "flow", "admittance", "offset", "slow")]
    + [(name, float) for name in ("storage", "conductance", "head", "pivot", "source")]
)


class Tolerances(NamedTuple):
    """What the step test must allow for.

    Attributes:
        pack_error: The share of a lasting change in line pack that may be wrong.
        flow_error: The share of a lasting change in throughput that may show as a loss.
        unseen_pack: Ticks of that change which the line may store where no sensor sees it.
        up_memory: Ticks for which the upstream meter's noise lasts; zero for a real meter.
        down_memory: The same downstream.
    """

    pack_error: float
    flow_error: float
    unseen_pack: float
    up_memory: float
    down_memory: float


class Balance:
    """The loss between `meters`, row by row, starting from the steady readings `levels`.

    Attributes:
        metered: Whether both meters are real.
        settling: Ticks that the line takes to settle after a change.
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
        self.meters = up, down = meters
        pipeline, positions, pipe = layout.pipeline, layout.positions, Pipe(layout.pipeline)
        gauges = np.flatnonzero(live & ~layout.is_flow)
        real = [meter.first for meter in meters if meter.is_real]
        self.metered = len(real) == 2
        ends = [up.first, down.second]
        flow = levels[real[0]] if real else pipe.flow_for(-np.diff(levels[ends])[0], *positions[ends])
        # Sensors beyond the meters describe other pipe, but are better than none.
        inside = gauges[(positions[gauges] >= up.position) & (positions[gauges] <= down.position)]
        self._gauges = inside if len(inside) else gauges
        self._levels = levels[self._gauges]
        transit = float(np.diff(pipeline.travel_time([up.position, down.position]))[0]) / tick
        resistances = self._build(pipe, positions, flow, tick, transit)

        diffusion = resistances[2:].sum() * self._links["storage"].sum()
        self.settling = math.ceil(2 * pipeline.transit_time / tick + diffusion / 4)
        slowest = periods[[*real, *self._gauges]].max() / tick
        lag = (periods[real].max() + _METER_LAG) / tick if real else 0.0
        # Without pressures, any imbalance may be line pack until the line has had time to settle.
        unseen = 0.0 if len(gauges) else 2 * transit + diffusion
        lag += min(periods[self._gauges].max() / tick - 1, 2 * transit + diffusion) if len(gauges) else 0
        bracketed = len(inside) > 1 and np.ptp(positions[inside]) > (down.position - up.position) / 2
        worse = 1.0 if bracketed else _WORSE
        # An error in friction mostly cancels between two stand-ins on the same kind of pipe.
        friction_error = _FRICTION_ERROR / (2 if not real and len(pipeline.sections) == 1 else 1)
        friction_error *= _WORSE if pipe.is_transitional(flow) else 1
        memories = (1 + self._links["inertia"][:2] / (resistances[:2] + 1e-9)) * [
            not m.is_real for m in meters
        ]
        flow_error = _GAIN_ERROR if self.metered else friction_error
        unseen_pack = _WORSE * unseen if bracketed or unseen else transit + diffusion / 2
        self.tolerances = Tolerances(worse * _PACK_ERROR, flow_error, unseen_pack, *memories.tolist())
        wave_error = worse * _WAVE_ERROR + min(slowest / transit, 1) / 2
        fading = 1 / (1 + max(transit, unseen) + slowest)
        offset_ticks = max(_OFFSET_TRANSITS * pipeline.transit_time / tick, float(_LEVEL_MEMORY))
        self._constants = 1 / pipe.flows[1], wave_error, lag + unseen, fading, offset_ticks
        self._state = np.zeros(6)

    def push(self, rows: Rows, seams: Bools) -> Floats:
        """The balance of the next rows. `seams` marks those that follow an outage."""
        balance = np.empty((len(rows.time), COLUMNS))
        sensors = self._gauges, self._link_of, self._pulls, self._levels
        model = self._links, self._friction, self._state
        _run(rows.values, rows.noise, rows.states, seams, *sensors, *model, *self._constants, balance)
        return balance

    def _build(self, pipe: Pipe, positions: Floats, flow: float, tick: float, transit: float) -> Floats:
        """Lay out the links, with a node at each pressure sensor; returns their resistances at `flow`."""
        up, down = self.meters
        reaches = max(min(math.ceil(transit / 2), _MOST_REACHES), len(self._gauges), 2)
        places = np.linspace(up.position, down.position, reaches + 1)
        node_of = np.abs(places[:, None] - positions[self._gauges]).argmin(axis=0)
        places[node_of] = np.clip(positions[self._gauges], up.position, down.position)
        starts = np.concatenate([positions[[up.first, down.first]], places[:-1]])
        stops = np.concatenate(
            [positions[[max(up.first, up.second), max(down.first, down.second)]], places[1:]]
        )
        inertia, storage, self._friction = pipe.between(starts, stops)

        self._links = links = np.zeros(len(starts) + 1, _LINK)
        links["first"][:2], links["second"][:2] = (up.first, down.first), (up.second, down.second)
        knot = min(int(abs(flow) / pipe.flows[1]), len(pipe.flows) - 2)
        resistances = (self._friction[:, knot + 1] - self._friction[:, knot]) / pipe.flows[1]
        start = self._friction[:, knot] + resistances * (abs(flow) - pipe.flows[knot])
        links["inertia"][:-1], links["flow"][:-1], links["start"][:-1] = (
            inertia / tick,
            flow,
            np.sign(flow) * start,
        )
        links["storage"][2:] = np.convolve(storage[2:], [0.5, 0.5]) / tick
        # Drawn through the pipe's own impedance, a node absorbs waves instead of reflecting them.
        matched = np.convolve(np.sqrt(storage / inertia)[2:], [1.0, 1.0])[node_of]
        self._link_of, self._pulls = node_of + 2, matched / np.bincount(node_of)[node_of]
        links["conductance"][self._link_of] = matched
        return resistances


@inline_kernel
def _coast(links: np.ndarray, friction: Floats, index: int, knots_per_flow: float, pace: float) -> None:
    """Move a link's flow on as if no new head acted on it.

    Unless `pace` is zero, first work out again the flow added per metre of such head.
    """
    link = links[index]
    place = abs(link.flow) * knots_per_flow
    knot = np.uint64(min(place, friction.shape[1] - 2))
    low = friction[index, knot]
    rise = friction[index, knot + np.uint64(1)] - low
    if pace:
        link.admittance = 1 / (pace * link.inertia + rise * knots_per_flow)
    link.flow += link.admittance * (link.start - math.copysign(low + (place - knot) * rise, link.flow))


@inline_kernel
def _advance(
    links: np.ndarray, friction: Floats, knots_per_flow: float, bias: float, pace: float, refactor: bool
) -> None:
    """One implicit step of the model, 1/`pace` ticks long, solved as a tridiagonal system."""
    last = len(links) - 1
    for index in range(2, last):
        _coast(links, friction, index, knots_per_flow, pace if refactor else 0.0)
    if refactor:
        behind = 0.0
        for index in range(2, last + 1):
            node = links[index]
            node.pivot = 1 / (pace * node.storage + node.conductance + node.admittance + behind)
            behind = node.admittance * (1 - node.admittance * node.pivot)
    inflow, links[last].flow = links[0].flow, links[1].flow + bias
    for index in range(2, last + 1):
        node = links[index]
        node.source = inflow + (node.source + pace * node.storage * node.head - node.flow)
        inflow = node.flow + node.admittance * node.pivot * node.source
    ahead = 0.0
    for index in range(last, 1, -1):
        node = links[index]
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
    link_of: Ints,
    pulls: Floats,
    levels: Floats,
    links: np.ndarray,
    friction: Floats,
    state: Floats,
    knots_per_flow: float,
    wave_error: float,
    lag: float,
    fading: float,
    offset_ticks: float,
    balance: Floats,
) -> None:
    count, bias, level, pack, stored, stale = state[0], state[1], state[2], state[3], state[4], state[5]
    storage = conductance = 0.0
    for index in range(2, len(links)):
        storage += links[index].storage
        conductance += links[index].conductance
    for row in range(len(values)):
        count += 1
        blind, doubt = False, 0.0
        for side in range(2):
            meter = links[side]
            variance = noise[row, meter.first] ** 2
            if meter.second < 0:
                meter.flow = values[row, meter.first]
                blind |= states[row, meter.first] != HEALTHY
            else:
                fall = values[row, meter.first] - values[row, meter.second]
                if count <= offset_ticks:
                    meter.offset += (fall - meter.offset) / count
                _coast(links, friction, side, knots_per_flow, 1.0)
                meter.flow += meter.admittance * (fall - meter.offset)
                variance = (variance + noise[row, meter.second] ** 2) * meter.admittance**2
            meter.slow = meter.flow if count == 1 else meter.slow + fading * (meter.flow - meter.slow)
            doubt += lag * max(abs(meter.flow - meter.slow) - 2 * math.sqrt(variance), 0.0)
            balance[row, UP_VARIANCE + side] = variance
        inflow, outflow = links[0].flow, links[1].flow
        if count == 1:
            bias = level = inflow - outflow

        packed = pressure = variance = 0.0
        if len(gauges):
            for index in range(len(gauges)):
                pull = pulls[index] * (values[row, gauges[index]] - levels[index])
                links[link_of[index]].source += pull
                pressure += pull * storage / conductance
                variance += (pulls[index] * noise[row, gauges[index]]) ** 2
            # After an outage one very long step brings the model to the new steady state.
            refactor = seams[row] or count >= stale
            _advance(links, friction, knots_per_flow, bias, 1e-6 if seams[row] else 1.0, refactor)
            if refactor:
                stale = count + (1 if seams[row] else _REFACTOR_TICKS)
            previous, stored = stored, 0.0
            for index in range(2, len(links)):
                node = links[index]
                stored += node.storage * node.head
                node.slow += fading * (node.head - node.slow)
                doubt += wave_error * node.storage * abs(node.head - node.slow)
            packed = 0.0 if blind or seams[row] else stored - previous
            variance *= (storage / conductance) ** 2
        pack += packed
        loss = level if blind else inflow - outflow - packed
        level += (loss - level) / min(count, _LEVEL_MEMORY)
        balance[row, LOSS], balance[row, FLOW], balance[row, PRESSURE] = (
            loss,
            0.5 * (inflow + outflow),
            pressure,
        )
        balance[row, PACK], balance[row, DOUBT], balance[row, PACK_VARIANCE] = pack, doubt, variance
    state[0], state[1], state[2], state[3], state[4], state[5] = count, bias, level, pack, stored, stale
