"""The compiled time step and steady march, for characteristics and Godunov finite volumes alike.

The state is the two waves, H + BQ travelling downstream (`plus`) and H − BQ travelling upstream
(`minus`), each stored at the node by which it enters a reach. H is in metres of the pipeline's fluid at
20 °C, so it is a pressure whatever the line holds, and Q is actual volume. Friction, weight, creep and
shrinkage act where the waves cross in a reach. An end, a joint, a branch, a leak or a side of a station
(a junction) solves its Riemann problem. At Courant number 1 the finite-volume update is that of
characteristics.

Each law is one function here. They share the file because numba's cache misses edits to another.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, inline_kernel, kernel

PRESCRIBED_FLOW = -1.0  # in place of an end's loss coefficient
SHUT = 1e-30  # the opening of a closed valve, which keeps its loss finite
STATION_KINDS = ("pump", "valve")
PIPE, PUMP, VALVE = -1, 0, 1
# The rows of `Stretches.liquid`. Density, expansion, fluidity (1/ν) and friction are ratios to the pipeline's
# fluid at 20 °C. Weight is the head that a reach's climb costs beyond that fluid's, and shrinkage the
# m³/s that it loses by cooling.
IMPEDANCE, COURANT, DENSITY, EXPANSION, FLUIDITY, FRICTION, WEIGHT, SHRINKAGE = range(8)
_BISECTIONS = 60  # narrow any bracket to round-off
_VAPOUR_CHECKS = 128  # while a wave runs the length of the line
# Shooting cannot cross a shut station, so there it seeps, with this many times the pipe's impedance.
# The false flow and the round-off in the head behind it are then both about 10⁻⁷ of the usual.
_SEAT_RESISTANCE = 1e7


class Stretches(NamedTuple):
    """The line as stretches between junctions. A stretch is equal reaches, or a station with none."""

    junctions: Ints  # node numbers, both ends included; a station's node comes twice
    elevation: Floats  # by junction
    kinds: Ints  # by stretch: PIPE, or the kind of station
    friction: Floats  # (stretch, 14), for one reach
    memory: Floats  # (stretch, 2, term): decay and gain of unsteady friction, for one reach
    creep: Floats  # (stretch, 2, term): the share of the way that a strain goes in a step, and its compliance
    liquid: Floats  # (row, reach)
    varies: bool  # whether the liquid differs from reach to reach, and moves
    vapour_head: Floats  # by node
    cavities: bool
    pumped: Bools  # by end: whether it is a pump, which has a check valve
    suction: Floats  # by end: the head from which its pump lifts
    control: Floats  # (end, 4): gain on head, gain on inflow, time step over integral time, highest output
    order: int  # 0 for characteristics, else the Godunov scheme's

    @property
    def impedance(self) -> Floats:
        """B by reach."""
        return self.liquid[IMPEDANCE]


class State(NamedTuple):
    """Everything that one step hands to the next. A cavity is the flow that would fill it in one step."""

    waves: Floats  # (present or next, plus or minus, node); the two swap roles each step
    flow: Floats  # (this step or the last, reach)
    shear: Floats  # (term, reach): the head that unsteady friction takes
    drag: Floats  # by reach: its sum, without the part that depends on the new flow
    tilt: Floats  # (plus or minus, node): the second-order change to the wave that leaves a reach
    strain: Floats  # (term, reach): the head to which the wall has crept
    yielded: Floats  # by reach: what creep takes from each wave in this step
    trend: Floats  # (row, reach): the change of `Stretches.liquid` in a step
    passed: Floats  # by reach: the sum of its flows since the liquid was last moved
    node_cavities: Floats
    junction_cavities: Floats
    control: Floats  # (end, 2): a controller's integral, and its output, which multiplies speed or opening


class Inputs(NamedTuple):
    """What acts on the line, with a row per step. Orifices and draws give volume at 20 °C."""

    ends: Floats  # (step, end, level or loss)
    set_points: Floats  # (step, end): head, or flow into the pipe
    stations: Floats  # (step, station, level or loss)
    orifices: Floats  # (step, junction): λ
    draws: Floats  # (step, junction): m³/s


@inline_kernel
def _turbulent_excess(flow: float, c: Any) -> tuple[float, float]:
    """What turbulence adds to the laminar resistance c[3], as a numerator and a denominator."""
    x = abs(flow)
    t = x if x > c[0] else c[0]  # one instruction each, which max() and min() are not
    t = (t if t < c[1] else c[1]) - c[0]
    numerator = c[4] + x * (c[5] + x * (c[6] + x * (c[7] + x * (c[8] + x * c[9]))))
    return t * t * (c[2] - t) * numerator, c[10] + x * (c[11] + x * (c[12] + x * (c[13] + x)))


@kernel
def resistance(flow: float, coefficients: Floats) -> float:
    """Head lost per m³/s of flow, from the numbers of `friction_coefficients`."""
    numerator, denominator = _turbulent_excess(flow, coefficients)
    return coefficients[3] + numerator / denominator


@kernel
def end_inflow(wave: float, impedance: float, level: float, loss: float, one_way: bool) -> float:
    """Flow q into the pipe where H = wave + B·q meets H = level − loss·q|q|, or else q = level."""
    if loss == PRESCRIBED_FLOW:
        return level
    drive = level - wave
    if one_way and drive < 0.0:
        return 0.0
    return 2.0 * drive / (impedance + math.sqrt(impedance * impedance + 4.0 * loss * abs(drive)))


@inline_kernel
def _station_rise(kind: int, level: float, loss: float, flow: float) -> float:
    """The head that a station adds to `flow`, in metres of the liquid in it. It never grows with the flow."""
    if kind == PUMP:
        return max(level - loss * flow * flow, 0.0)  # the bypass opens rather than let the pump brake
    return -loss * flow * abs(flow)


@inline_kernel
def _at_node(line: Stretches, row: int, node: int) -> float:
    return 0.5 * (line.liquid[row, max(node - 1, 0)] + line.liquid[row, min(node, line.junctions[-1] - 1)])


@inline_kernel
def _end_pair(line: Stretches, end: int, level: float, loss: float, output: float) -> tuple[float, float]:
    """An end's level and loss, with the liquid that is there and its controller's `output`."""
    if loss == PRESCRIBED_FLOW:
        return level, loss
    density = _at_node(line, DENSITY, end * line.junctions[-1])
    if line.pumped[end]:
        return level + (density * output * output - 1.0) * (level - line.suction[end]), density * loss
    return level, density * loss / (output * output)


@inline_kernel
def _outlet(line: Stretches, inputs: Inputs, step: int, j: int) -> tuple[float, float]:
    """A junction's fixed draw and its orifice, for actual volume and the line's own metres of head."""
    draw, orifice = inputs.draws[step, j], inputs.orifices[step, j]
    if not line.varies:
        return draw, orifice
    expansion, density = (
        _at_node(line, EXPANSION, line.junctions[j]),
        _at_node(line, DENSITY, line.junctions[j]),
    )
    return expansion * draw, expansion * orifice / math.sqrt(density)


@inline_kernel
def _floor(line: Stretches, node: int) -> float:
    return line.vapour_head[node] if line.cavities else -math.inf


@inline_kernel
def _orifice_flow(orifice: float, pressure_head: float) -> float:
    return orifice * math.sqrt(pressure_head) if orifice != 0.0 and pressure_head > 0.0 else 0.0


@inline_kernel
def _tapped_head(wave: float, impedance: float, orifice: float, elevation: float) -> float:
    """Where H = wave − B·q meets q = λ√(H − z)."""
    if orifice == 0.0 or wave <= elevation:
        return wave
    half = 0.5 * orifice * impedance
    root = (wave - elevation) / (half + math.sqrt(half * half + wave - elevation))
    return elevation + root * root


@inline_kernel
def _held_head(
    wave: float, impedance: float, orifice: float, elevation: float, floor: float
) -> tuple[float, float]:
    """The tapped head, held at vapour pressure, and the cavity that holding it opens.

    The caller draws the last step's cavity from `wave`, so that one closes with no liquid lost or made.
    """
    head = _tapped_head(wave, impedance, orifice, elevation)
    if head >= floor:
        return head, 0.0
    return floor, (floor - wave) / impedance + _orifice_flow(orifice, floor - elevation)


@inline_kernel
def _in_parallel(plus: float, minus: float, upstream: float, downstream: float) -> tuple[float, float]:
    """The wave and the impedance that two reaches present to the node between them."""
    share = downstream / (upstream + downstream)
    return minus + share * (plus - minus), share * upstream


@inline_kernel
def _end_head(
    wave: float, impedance: float, level: float, loss: float, one_way: bool, orifice: float, elevation: float
) -> float:
    head = wave + impedance * end_inflow(wave, impedance, level, loss, one_way)
    if orifice == 0.0 or head <= elevation:
        return head
    low, high = elevation, head
    for _ in range(_BISECTIONS):
        head = 0.5 * (low + high)
        drawn = wave - impedance * _orifice_flow(orifice, head - elevation)
        if drawn + impedance * end_inflow(drawn, impedance, level, loss, one_way) > head:
            low = head
        else:
            high = head
    return head


@inline_kernel
def _control(tuning: Floats, control: Floats, set_point: float, head: float, inflow: float) -> None:
    """Proportional and integral action. The integral stops at the limits, so it does not wind up."""
    error = tuning[0] * (set_point - head) + tuning[1] * (set_point - inflow)
    control[0] = min(max(control[0] + tuning[2] * error, 0.0), tuning[3])
    control[1] = min(max(control[0] + error, SHUT), tuning[3])


@inline_kernel
def _meet_end(line: Stretches, state: State, waves: Floats, inputs: Inputs, step: int, end: int) -> float:
    j = end * len(line.kinds)
    node, pumped, elevation = line.junctions[j], line.pumped[end], line.elevation[j]
    arriving, impedance = waves[1 - end, node], line.liquid[IMPEDANCE, node - end]
    level, loss = _end_pair(
        line, end, inputs.ends[step, end, 0], inputs.ends[step, end, 1], state.control[end, 1]
    )
    draw, orifice = _outlet(line, inputs, step, j)
    wave = arriving - impedance * (draw + state.junction_cavities[j])
    head, cavity = _end_head(wave, impedance, level, loss, pumped, orifice, elevation), 0.0
    floor = _floor(line, node)
    if head < floor:
        # The end now feeds a fixed head. The trace of impedance keeps a reservoir's flow finite.
        fed = end_inflow(floor, impedance / _SEAT_RESISTANCE, level, loss, pumped)
        head, cavity = _held_head(wave + impedance * fed, impedance, orifice, elevation, floor)
    state.junction_cavities[j], waves[end, node] = cavity, 2.0 * head - arriving
    if line.control[end, 2]:
        inflow = (head - arriving) / impedance
        _control(line.control[end], state.control[end], inputs.set_points[step, end], head, inflow)
    return head


@inline_kernel
def _meet_junction(line: Stretches, state: State, waves: Floats, inputs: Inputs, step: int, j: int) -> float:
    node = line.junctions[j]
    plus, minus = waves[0, node], waves[1, node]
    wave, impedance = _in_parallel(
        plus, minus, line.liquid[IMPEDANCE, node - 1], line.liquid[IMPEDANCE, node]
    )
    draw, orifice = _outlet(line, inputs, step, j)
    wave -= impedance * (draw + state.junction_cavities[j])
    head, state.junction_cavities[j] = _held_head(
        wave, impedance, orifice, line.elevation[j], _floor(line, node)
    )
    waves[0, node], waves[1, node] = 2.0 * head - minus, 2.0 * head - plus
    return head


@inline_kernel
def _side(side: Any, taken: float) -> tuple[float, float]:
    """Head and cavity on one side of a station that takes this flow from it."""
    wave, impedance, orifice, elevation, floor = side
    return _held_head(wave - impedance * taken, impedance, orifice, elevation, floor)


@inline_kernel
def _spare_head(station: Any, before: Any, after: Any, flow: float) -> float:
    """What the station adds beyond the difference between its sides. It falls as the flow grows."""
    kind, level, loss = station
    return _station_rise(kind, level, loss, flow) + _side(before, flow)[0] - _side(after, -flow)[0]


@inline_kernel
def _station_flow(station: Any, before: Any, after: Any) -> float:
    """By bisection, which serves any `_station_rise` with any orifice or cavity beside it."""
    spare = _spare_head(station, before, after, 0.0)
    if spare == 0.0 or (station[0] == PUMP and spare < 0.0):  # a pump's check valve
        return 0.0
    near, far = 0.0, spare / (before[1] + after[1])
    for _ in range(_BISECTIONS):
        if spare * _spare_head(station, before, after, far) <= 0.0:
            break
        near, far = far, 2.0 * far
    for _ in range(_BISECTIONS):
        middle = 0.5 * (near + far)
        if spare * _spare_head(station, before, after, middle) > 0.0:
            near = middle
        else:
            far = middle
    return near


@inline_kernel
def _side_of(
    line: Stretches, state: State, inputs: Inputs, step: int, j: int, wave: float, reach: int
) -> Any:
    impedance = line.liquid[IMPEDANCE, reach]
    draw, orifice = _outlet(line, inputs, step, j)
    wave -= impedance * (draw + state.junction_cavities[j])
    return wave, impedance, orifice, line.elevation[j], _floor(line, line.junctions[j])


@inline_kernel
def _meet_station(
    line: Stretches, state: State, waves: Floats, inputs: Inputs, step: int, j: int, number: int
) -> tuple[float, float]:
    node = line.junctions[j]
    plus, minus, density = waves[0, node], waves[1, node], _at_node(line, DENSITY, node)
    pair = inputs.stations[step, number]
    before = _side_of(line, state, inputs, step, j, plus, node - 1)
    after = _side_of(line, state, inputs, step, j + 1, minus, node)
    flow = _station_flow((line.kinds[j], density * pair[0], density * pair[1]), before, after)
    upstream, state.junction_cavities[j] = _side(before, flow)
    downstream, state.junction_cavities[j + 1] = _side(after, -flow)
    waves[0, node], waves[1, node] = 2.0 * downstream - minus, 2.0 * upstream - plus
    return upstream, downstream


@inline_kernel
def _meet_at_junctions(
    line: Stretches, state: State, waves: Floats, inputs: Inputs, step: int, outlets: Floats
) -> None:
    """Turn the waves that arrive at each junction into those that leave it."""
    last, number = len(line.kinds), 0
    for end in range(2):
        outlets[0, end * last] = _meet_end(line, state, waves, inputs, step, end)
    for j in range(1, last):
        if line.kinds[j] != PIPE:
            outlets[0, j], outlets[0, j + 1] = _meet_station(line, state, waves, inputs, step, j, number)
            number += 1
        elif line.kinds[j - 1] == PIPE:
            outlets[0, j] = _meet_junction(line, state, waves, inputs, step, j)
    for j in range(last + 1 if line.varies else 0):
        outlets[1, j] = _at_node(line, DENSITY, line.junctions[j])
        outlets[2, j] = _at_node(line, EXPANSION, line.junctions[j])


@inline_kernel
def _meet_at_nodes(line: Stretches, waves: Floats, cavities: Floats, first: int, last: int) -> None:
    """Between junctions the waves pass unchanged, but for a change of liquid or a cavity."""
    for i in range(np.uint64(first + 1), np.uint64(last)):
        plus, minus = waves[0, i], waves[1, i]
        wave, impedance = _in_parallel(
            plus, minus, line.liquid[IMPEDANCE, i - np.uint64(1)], line.liquid[IMPEDANCE, i]
        )
        head, cavities[i] = _held_head(wave - impedance * cavities[i], impedance, 0.0, 0.0, _floor(line, i))
        waves[0, i], waves[1, i] = 2.0 * head - minus, 2.0 * head - plus


@inline_kernel
def _cross_reaches(line: Stretches, state: State, now: int, s: int, inertia: float, varies: bool) -> None:
    """Carry both waves over the reaches of stretch `s`. `varies` is a constant, so each case has its loop.

    Friction is implicit in the flow, so that no viscosity makes the step unstable. A liquid r times as
    viscous has, at r times the flow, the same Reynolds number, so one set of coefficients serves all.
    """
    waves, arriving, flow, liquid = state.waves[now], state.waves[1 - now], state.flow, line.liquid
    # A tuple stays in registers, and unsigned indices need no wrap-around test: the loop vectorises.
    f = line.friction[s]
    c = (f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9], f[10], f[11], f[12], f[13])
    impedance, fluidity, scale, weight, shrunk = liquid[IMPEDANCE, line.junctions[s]], 1.0, 1.0, 0.0, 0.0
    for i in range(np.uint64(line.junctions[s]), np.uint64(line.junctions[s + 1])):
        if varies:
            impedance, fluidity, scale = liquid[IMPEDANCE, i], liquid[FLUIDITY, i], liquid[FRICTION, i]
            weight, shrunk = liquid[WEIGHT, i], impedance * liquid[SHRINKAGE, i]
        after = i + np.uint64(1)
        plus, minus = waves[0, i], waves[1, after]
        numerator, denominator = _turbulent_excess(fluidity * flow[0, i], c)
        stiffness = 2.0 * impedance + inertia + scale * c[3]
        drive = plus - minus - state.drag[i] - weight
        q = drive * denominator / (stiffness * denominator + scale * numerator)
        flow[0, i] = q
        arriving[0, after] = minus + 2.0 * impedance * q - shrunk
        arriving[1, i] = plus - 2.0 * impedance * q - shrunk


@inline_kernel
def _creep(state: State, now: int, terms: Floats, first: int, last: int) -> None:
    """Kelvin–Voigt terms: the wall yields to the head in mid-reach, and both waves lose what it stores."""
    waves, arriving, strain, yielded = state.waves[now], state.waves[1 - now], state.strain, state.yielded
    start, stop, one, softness = np.uint64(first), np.uint64(last), np.uint64(1), 1.0
    for term in range(len(strain)):
        softness += 0.5 * terms[0, term] * terms[1, term]
    for i in range(start, stop):
        yielded[i] = 0.0
    for term in range(len(strain)):
        gain = terms[0, term] * terms[1, term] / softness
        for i in range(start, stop):
            yielded[i] += gain * (0.5 * (waves[0, i] + waves[1, i + one]) - strain[term, i])
    for term in range(len(strain)):
        share = terms[0, term]
        for i in range(start, stop):
            strain[term, i] += share * (
                0.5 * (waves[0, i] + waves[1, i + one] - yielded[i]) - strain[term, i]
            )
    for i in range(start, stop):
        arriving[0, i + one] -= yielded[i]
        arriving[1, i] -= yielded[i]


@inline_kernel
def _move_liquid(liquid: Floats, state: State, waves: Floats) -> None:
    """A step along the liquid's trend. The waves follow the impedance, so that head and flow do not."""
    for row in range(len(liquid)):
        for i in range(np.uint64(liquid.shape[1])):
            liquid[row, i] += state.trend[row, i]
    for i in range(np.uint64(liquid.shape[1])):
        change = state.trend[IMPEDANCE, i] * state.flow[0, i]
        waves[0, i] += change
        waves[1, i + np.uint64(1)] -= change
        state.passed[i] += state.flow[0, i]


@inline_kernel
def _recall_shear(shear: Floats, flow: Floats, drag: Floats, memory: Floats, first: int, last: int) -> float:
    """Split the unsteady loss of the coming step into `drag` + inertia·Q, and return the inertia."""
    inertia = 0.0
    for term in range(len(shear)):
        inertia += memory[1, term]
    for i in range(np.uint64(first), np.uint64(last)):
        drag[i] = -inertia * flow[0, i]
        flow[1, i] = flow[0, i] - flow[1, i]
    for term in range(len(shear)):
        decay, gain = memory[0, term], memory[1, term]
        for i in range(np.uint64(first), np.uint64(last)):
            # The tail is dropped before it turns denormal, which is slow.
            kept = decay * (shear[term, i] + gain * flow[1, i])
            shear[term, i] = kept if abs(kept) > 1e-100 else 0.0
            drag[i] += kept
    for i in range(np.uint64(first), np.uint64(last)):
        flow[1, i] = flow[0, i]
    return inertia


@inline_kernel
def _reconstruct(liquid: Floats, state: State, now: int, first: int, last: int) -> None:
    """MUSCL–Hancock: move each face value along its minmod slope, to the middle of the step.

    Slopes are of the departure from the gradients of friction and impedance, so a steady state has none.
    """
    waves, arriving, tilt, flow = state.waves[now], state.waves[1 - now], state.tilt, state.flow[0]
    impedance, one = liquid[IMPEDANCE], np.uint64(1)
    start, stop = np.uint64(first + 1), np.uint64(last - 1)
    for side in range(2):
        own, onward = np.uint64(side), np.uint64(1 - side)
        for i in range(start, stop):
            j = i + one
            left = waves[side, i] - arriving[side, i] - (impedance[i] - impedance[i - one]) * flow[i]
            right = waves[side, j] - arriving[side, j] - (impedance[j] - impedance[i]) * flow[i]
            minmod = max(min(left, right), 0.0) + min(max(left, right), 0.0)
            tilt[side, i + own] = 0.5 * (1.0 - liquid[COURANT, i]) * minmod
        for i in range(start, stop):
            arriving[side, i + onward] += tilt[side, i + own]


@inline_kernel
def _average(waves: Floats, entering: Floats, tilt: Floats, courant: Floats) -> None:
    """The finite-volume update, written over `entering`."""
    for side in range(2):
        for reach in range(np.uint64(len(courant))):
            i = reach + np.uint64(side)
            entering[side, i] = waves[side, i] + courant[reach] * (
                entering[side, i] - waves[side, i] - tilt[side, i]
            )


@inline_kernel
def _step(
    line: Stretches, state: State, inputs: Inputs, step: int, taps: Ints, tapped: Floats, outlets: Floats
) -> None:
    now = step % 2
    waves, fresh = state.waves[now], state.waves[1 - now]
    if line.varies:
        _move_liquid(line.liquid, state, waves)
    for s in range(len(line.kinds)):
        first, last, inertia = line.junctions[s], line.junctions[s + 1], 0.0
        if len(state.shear):
            inertia = _recall_shear(state.shear, state.flow, state.drag, line.memory[s], first, last)
        if line.varies:
            _cross_reaches(line, state, now, s, inertia, True)
        else:
            _cross_reaches(line, state, now, s, inertia, False)
        if len(state.strain):
            _creep(state, now, line.creep[s], first, last)
        if line.order == 2:
            _reconstruct(line.liquid, state, now, first, last)
    for k in range(len(taps)):
        tapped[k, 0], tapped[k, 2] = fresh[1, taps[k]], fresh[0, taps[k] + 1]
    for s in range(len(line.kinds) if line.varies or line.cavities else 0):
        _meet_at_nodes(line, fresh, state.node_cavities, line.junctions[s], line.junctions[s + 1])
    _meet_at_junctions(line, state, fresh, inputs, step, outlets)
    for k in range(len(taps)):
        tapped[k, 1], tapped[k, 3] = fresh[0, taps[k]], fresh[1, taps[k] + 1]
        tapped[k, 4] = line.liquid[IMPEDANCE, taps[k]]
    if line.order:
        _average(waves, fresh, state.tilt, line.liquid[COURANT])


@inline_kernel
def _boiling_reach(waves: Floats, vapour_head: Floats) -> int:
    """The last reach below vapour pressure, or −1."""
    found = -1
    for i in range(np.uint64(len(vapour_head) - 1)):
        after = i + np.uint64(1)
        twice = waves[0, i] + waves[1, after]
        below = (twice < 2.0 * vapour_head[i]) | (twice < 2.0 * vapour_head[after])
        found = max(found, int(np.int64(i)) if below else -1)
    return found


@inline_kernel
def _cavity_node(line: Stretches, state: State) -> int:
    """The last node with a cavity, or −1."""
    found = -1
    for i in range(len(state.node_cavities)):
        found = max(found, i if state.node_cavities[i] > 0.0 else -1)
    for j in range(len(line.junctions)):
        found = max(found, line.junctions[j] if state.junction_cavities[j] > 0.0 else -1)
    return found


@inline_kernel
def _steps(
    line: Stretches, state: State, inputs: Inputs, taps: Ints, tapped: Floats, outlets: Floats
) -> tuple[int, int]:
    boiling_step = boiling_node = -1
    check_every, due = 1 + line.junctions[-1] // _VAPOUR_CHECKS, 0
    for step in range(len(tapped)):
        if boiling_node < 0 and step == due and not line.cavities:
            boiling_step, boiling_node = step, _boiling_reach(state.waves[step % 2], line.vapour_head)
            due += check_every
        _step(line, state, inputs, step, taps, tapped[step], outlets[step])
        if boiling_node < 0 and line.cavities:
            boiling_step, boiling_node = step, _cavity_node(line, state)
    return boiling_step, boiling_node


@kernel
def advance(
    line: Stretches, state: State, inputs: Inputs, taps: Ints, tapped: Floats, outlets: Floats
) -> tuple[int, int]:
    """Take a step for each row of `inputs`.

    Fills `tapped` (step, tap, 5) with the waves that leave and enter the reaches `taps`: minus and plus at
    the upstream node, plus and minus at the downstream one, and then the impedance. Fills `outlets`
    (step, 3, junction) with the head and, if the liquid varies, its density and expansion.
    Returns the step at which the line first reached vapour pressure, and the node or −1.
    """
    return _steps(line, state, inputs, taps, tapped, outlets)  # where no references are counted


@inline_kernel
def _seated_rise(line: Stretches, j: int, pair: Floats, flow: float) -> float:
    """A station's rise in a steady state, where a shut valve or check valve seeps."""
    node, kind = line.junctions[j], line.kinds[j]
    density, seat = _at_node(line, DENSITY, node), _SEAT_RESISTANCE * line.liquid[IMPEDANCE, node] * flow
    still = density * _station_rise(kind, pair[0], pair[1], 0.0)
    moving = density * _station_rise(kind, pair[0], pair[1], flow)
    return still - seat if (kind == PUMP and flow < 0.0) or abs(moving - still) > abs(seat) else moving


@kernel
def march(
    line: Stretches, inputs: Inputs, wave: float, heads: Floats, flows: Floats, reaches: Floats
) -> float:
    """The steady line under the first row of `inputs`, given the wave H − BQ that arrives at the inlet.

    Fills `heads` by junction, `flows` into each junction and out of the last, and `reaches` (3, reach)
    with the plus and minus waves, both less the head at the stretch's start, and the flow.
    Returns the flow that reaches the outlet beyond what it takes, which is zero for the right wave.
    """
    liquid, number, loss = line.liquid, 0, 0.0
    level, end_loss = _end_pair(line, 0, inputs.ends[0, 0, 0], inputs.ends[0, 0, 1], 1.0)
    flow = end_inflow(wave, liquid[IMPEDANCE, 0], level, end_loss, line.pumped[0])
    head = wave + liquid[IMPEDANCE, 0] * flow
    for j in range(len(heads)):
        heads[j], flows[j], fall = head, flow, 0.0
        draw, orifice = _outlet(line, inputs, 0, j)
        flow -= draw + _orifice_flow(orifice, head - line.elevation[j])
        if j == len(line.kinds):
            break
        if line.kinds[j] != PIPE:
            head += _seated_rise(line, j, inputs.stations[0, number], flow)
            number += 1
        for i in range(line.junctions[j], line.junctions[j + 1]):
            middle = flow - 0.5 * liquid[SHRINKAGE, i]
            if line.varies or i == line.junctions[j]:
                loss = liquid[FRICTION, i] * resistance(liquid[FLUIDITY, i] * middle, line.friction[j])
            reaches[0, i], reaches[2, i] = liquid[IMPEDANCE, i] * flow - fall, middle
            fall += loss * middle + liquid[WEIGHT, i]
            flow -= liquid[SHRINKAGE, i]
            reaches[1, i] = -liquid[IMPEDANCE, i] * flow - fall
        head -= fall
    flows[-1], impedance = flow, liquid[IMPEDANCE, -1]
    level, end_loss = _end_pair(line, 1, inputs.ends[0, 1, 0], inputs.ends[0, 1, 1], 1.0)
    return flow + end_inflow(head + impedance * flow, impedance, level, end_loss, line.pumped[1])
