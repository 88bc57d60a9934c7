"""The characteristics model that the default bank and its refinement run.

The state is the departure from a steady flow. Along a reach the invariants F = H + B·Q and
G = H − B·Q travel unchanged, so each is a delay line; friction acts where reaches meet. A sensor
or a leak taps the delay lines at any place and time, so position and wave speed are continuous.

A *lane* is one hypothesis: a row of parameters and a row of state. A lane's state holds
  - a ring of `depth` time slots, each with F and G of every reach and the flow of every leak,
  - the disturbances: a source at each end, and for each leak the flow its opening law misses,
  - each sensor's offset,
  - and, outside the Kalman filter, each junction's last flow and unsteady friction.
"""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, inline_kernel, kernel

# Columns of a lane's parameters. The first five scale the calibrated line.
SPEED, IMPEDANCE, FRICTION, CURVATURE, UNSTEADY, INLET_REFLECTION, OUTLET_REFLECTION, METER_GAIN = range(8)
# A line of several sections has up to three zones, each with further factors on speed and friction.
ZONES = 3
ZONE_SPEED, ZONE_FRICTION, LINE_COLUMNS = 8, 8 + ZONES, 8 + 2 * ZONES
# Then, for each leak: its place in reaches, flow and pressure head at the steady level, times in steps.
PLACE, FLOW, HEAD, OPENS, OPENING, CLOSES, CLOSING, EASING = range(8)
LEAK_COLUMNS = 8
MEMORY_TERMS = 4
_EXCESS, _TRANSIT, _B, _SLOPE, _BEND = range(5)
_BY_F, _BY_G, _BY_DROP, _LEFT_BEND, _RIGHT_BEND, _MEMORY = range(6)
_BLOCK_STEPS = 16


class Waveguide(NamedTuple):
    """A line cut into reaches. Arrays are by reach, or by junction for the unsteady friction."""

    delay: Floats  # steps that a wave takes at the nominal speed
    tap: Ints  # the whole number of steps about which that delay is interpolated
    zone: Ints
    impedance: Floats
    resistance: Floats  # d(head loss)/d(flow) at the steady flow
    curvature: Floats  # head loss beyond that slope, tabulated over flow changes of ±flow_span
    flow_span: float
    memory_gain: Floats  # unsteady friction as decaying exponentials
    memory_decay: Floats
    depth: int
    leaks: int
    sensors: int


class Observations(NamedTuple):
    """Readings as departures from the steady level, in order of time."""

    step: Ints  # the first step at or after the reading
    age: Floats  # steps from the reading to that step
    sensor: Ints
    place: Floats
    is_flow: Bools
    value: Floats
    gain_effect: Floats  # what a unit METER_GAIN adds to the sensor's gain
    friction_effect: (
        Floats  # what a unit of FRICTION adds to the reading, where the steady level was not measured
    )


class _Layout(NamedTuple):
    """Where things are in a lane's state; `now` is the start of the newest slot."""

    now: int
    width: int
    depth: int
    ring: int
    flows: int
    memories: int


@inline_kernel
def _wrapped(index: int, size: int) -> np.uint64:
    """Unsigned, which spares numba's test for a negative index."""
    return np.uint64(index - size if index >= size else index)


@inline_kernel
def stencil(age: float, youngest: int, depth: int) -> tuple[int, float, float, float, float]:
    """The first of four slots around `age`, and their cubic Lagrange weights."""
    first = min(max(int(age) - 1, youngest), depth - 4)
    x = max(age, youngest) - first
    return (
        first,
        (1 - x) * (x - 2) * (x - 3) / 6,
        x * (x - 2) * (x - 3) / 2,
        x * (1 - x) * (x - 3) / 2,
        x * (x - 1) * (x - 2) / 6,
    )


@inline_kernel
def _past(state: Floats, at: _Layout, channel: int, age: float, youngest: int) -> float:
    """A channel's value `age` steps ago, from slots no younger than `youngest`."""
    first, w0, w1, w2, w3 = stencil(age, youngest, at.depth)
    index = at.now + channel + first * at.width
    return (
        w0 * state[_wrapped(index, at.ring)]
        + w1 * state[_wrapped(index + at.width, at.ring)]
        + w2 * state[_wrapped(index + 2 * at.width, at.ring)]
        + w3 * state[_wrapped(index + 3 * at.width, at.ring)]
    )


@inline_kernel
def _arrival(state: Floats, at: _Layout, index: int, excess: float) -> float:
    """The wave that left `excess` steps before the one at `index`. Three points keep the loop passive."""
    younger, older = state[_wrapped(index - at.width, at.ring)], state[_wrapped(index + at.width, at.ring)]
    middle = state[_wrapped(index, at.ring)]
    return middle + 0.5 * excess * (older - younger + excess * (older + younger - 2 * middle))


@inline_kernel
def _curved(curvature: Floats, reach: int | np.uint64, flow: float, span: float) -> tuple[float, float]:
    """A reach's head loss beyond the linear part, and the slope of that."""
    cells = curvature.shape[1] - 1
    per_flow = 0.5 * cells / span
    x = 0.5 * cells + flow * per_flow
    cell = min(max(int(x), 0), cells - 1)
    low = curvature[reach, np.uint64(cell)]
    rise = curvature[reach, np.uint64(cell + 1)] - low
    return low + (x - cell) * rise, rise * per_flow


@inline_kernel
def _ramp(elapsed: float, length: float, easing: float) -> float:
    """From 0 to 1 over `length`, centred on zero: straight at easing 0, a smooth step at 1."""
    x = min(max(elapsed / length + 0.5, 0.0), 1.0)
    return x + easing * x * (1 - x) * (2 * x - 1)


@inline_kernel
def _scale_reaches(line: Waveguide, own: Floats, reaches: Floats) -> None:
    """Fill a row for each reach with its properties in one lane."""
    for reach in range(len(reaches)):
        speed = own[SPEED] * own[ZONE_SPEED + line.zone[reach]]
        friction = own[FRICTION] * own[ZONE_FRICTION + line.zone[reach]]
        excess = min(max(line.delay[reach] / speed - line.tap[reach], -1.0), 1.0)
        reaches[reach, _EXCESS], reaches[reach, _TRANSIT] = excess, line.tap[reach] + excess
        reaches[reach, _B] = line.impedance[reach] * speed * own[IMPEDANCE]
        reaches[reach, _SLOPE], reaches[reach, _BEND] = (
            friction * line.resistance[reach],
            friction * own[CURVATURE],
        )


@inline_kernel
def _leak(
    line: Waveguide,
    own: Floats,
    reaches: Floats,
    state: Floats,
    at: _Layout,
    step: int,
    leak: int,
    waves: Floats,
) -> tuple[float, float]:
    """Open a leak for this step and add its waves to those arriving at its reach's ends.

    Returns its pressure head, and its skew: junctions each take half a reach's friction, and the
    skew is the resistance that belongs on the leak's other side.
    """
    column = LINE_COLUMNS + leak * LEAK_COLUMNS
    reach = min(int(own[column + PLACE]), len(reaches) - 1)
    share, transit, b = own[column + PLACE] - reach, reaches[reach, _TRANSIT], reaches[reach, _B]
    flow = 0.5 * (state[at.flows + reach] + state[at.flows + reach + 1])
    bend, steepening = _curved(line.curvature, reach, flow, line.flow_span)
    skew = (share - 0.5) * (reaches[reach, _SLOPE] + reaches[reach, _BEND] * steepening)
    loss = reaches[reach, _SLOPE] * flow + reaches[reach, _BEND] * bend
    incoming = _past(state, at, 2 * reach, share * transit, 1) + _past(
        state, at, 2 * reach + 1, (1 - share) * transit, 1
    )
    head = max(own[column + HEAD] + 0.5 * incoming + (0.5 - share) * loss, 0.0)
    opening = _ramp(step - own[column + OPENS], own[column + OPENING], own[column + EASING])
    opening -= _ramp(step - own[column + CLOSES], own[column + CLOSING], own[column + EASING])
    orifice = own[column + FLOW] * max(opening, 0.0) / math.sqrt(own[column + HEAD])
    # q = λ√(h − B·q/2), solved for q.
    relief = 0.25 * b * orifice
    lost = orifice * (math.sqrt(relief * relief + head) - relief) + state[at.ring + 2 + leak]
    channel = 2 * len(reaches) + leak
    state[at.now + channel] = lost
    waves[reach + 1, 0] -= (b + skew) * _past(state, at, channel, (1 - share) * transit, 0)
    waves[reach, 1] -= (b - skew) * _past(state, at, channel, share * transit, 0)
    return head - 0.5 * b * lost, skew


@inline_kernel
def _scale_junctions(line: Waveguide, own: Floats, reaches: Floats, junctions: Floats) -> None:
    """Fill a row for each junction: its flow is BY_F·f − BY_G·g − BY_DROP·(non-linear and unsteady loss).

    At an end, the source stands in for the wave from outside.
    """
    last = len(reaches)
    for junction in range(last + 1):
        left, right, row = (
            reaches[max(junction - 1, 0)],
            reaches[min(junction, last - 1)],
            junctions[junction],
        )
        half = 0.25 if junction == 0 or junction == last else 0.5  # an end's one half-reach counts twice
        slope = half * (left[_SLOPE] + right[_SLOPE])
        for term in range(MEMORY_TERMS):
            row[_MEMORY + term] = own[UNSTEADY] * line.memory_gain[junction, term]
            slope += row[_MEMORY + term]
        from_inlet = 1 - own[INLET_REFLECTION] if junction == 0 else 1.0
        from_outlet = 1 - own[OUTLET_REFLECTION] if junction == last else 1.0
        admittance = 1 / (left[_B] + right[_B] + from_inlet * from_outlet * slope)
        row[_BY_F], row[_BY_G] = admittance * from_outlet, admittance * from_inlet
        row[_BY_DROP] = admittance * from_inlet * from_outlet
        row[_LEFT_BEND], row[_RIGHT_BEND] = half * left[_BEND], half * right[_BEND]


@inline_kernel
def _junctions(
    line: Waveguide, reaches: Floats, junctions: Floats, state: Floats, at: _Layout, waves: Floats
) -> None:
    """Solve each junction for its flow from the arriving waves, and send waves on."""
    last, newest, flows, memories = len(reaches), state[at.now :], state[at.flows :], state[at.memories :]
    waves[0, 0], waves[last, 1] = state[at.ring], state[at.ring + 1]
    for junction in range(last + 1):
        left, right, row = (
            np.uint64(max(junction - 1, 0)),
            np.uint64(min(junction, last - 1)),
            junctions[junction],
        )
        before, memory = flows[junction], memories[junction * MEMORY_TERMS :]
        drop = row[_LEFT_BEND] * _curved(line.curvature, left, before, line.flow_span)[0]
        drop += row[_RIGHT_BEND] * _curved(line.curvature, right, before, line.flow_span)[0]
        for term in range(MEMORY_TERMS):
            drop += line.memory_decay[junction, term] * memory[term] - row[_MEMORY + term] * before
        f, g = waves[junction, 0], waves[junction, 1]
        flow = flows[junction] = row[_BY_F] * f - row[_BY_G] * g - row[_BY_DROP] * drop
        for term in range(MEMORY_TERMS):
            memory[term] = line.memory_decay[junction, term] * memory[term] + row[_MEMORY + term] * (
                flow - before
            )
        if junction < last:
            newest[right + right] = g + 2 * reaches[right, _B] * flow
        if junction > 0:
            newest[left + left + np.uint64(1)] = f - 2 * reaches[left, _B] * flow


@inline_kernel
def _sensed(
    line: Waveguide,
    own: Floats,
    reaches: Floats,
    state: Floats,
    at: _Layout,
    skews: Floats,
    place: float,
    age: float,
    is_flow: bool,
) -> float:
    """The flow or head at `place`, `age` steps ago."""
    reach = min(int(place), len(reaches) - 1)
    share, transit, b = place - reach, reaches[reach, _TRANSIT], reaches[reach, _B]
    f = _past(state, at, 2 * reach, age + share * transit, 0)
    g = _past(state, at, 2 * reach + 1, age + (1 - share) * transit, 0)
    for leak in range(line.leaks):
        source = own[LINE_COLUMNS + leak * LEAK_COLUMNS + PLACE]
        if min(int(source), len(reaches) - 1) == reach:
            lost = _past(state, at, 2 * len(reaches) + leak, age + abs(place - source) * transit, 0)
            if place > source:
                f -= (b + skews[leak]) * lost
            else:
                g -= (b - skews[leak]) * lost
    flow = 0.5 * (f - g) / b
    if is_flow:
        return flow
    # The delay lines are level; the true head slopes across the reach.
    loss = (
        reaches[reach, _SLOPE] * flow
        + reaches[reach, _BEND] * _curved(line.curvature, reach, flow, line.flow_span)[0]
    )
    nearest = reach + int(share > 0.5)
    whole = 2.0 if nearest in (0, len(reaches)) else 1.0
    for term in range(MEMORY_TERMS):
        loss += whole * state[at.memories + nearest * MEMORY_TERMS + term]
    return 0.5 * (f + g) + (0.5 - share) * loss


@kernel
def advance(
    line: Waveguide,
    readings: Observations,
    gains: Floats,
    parameters: Floats,
    states: Floats,
    first_step: int,
    last_step: int,
    first_reading: int,
    innovations: Floats,
    leak_history: Floats,
) -> None:
    """Run every lane from `first_step` up to `last_step`, correcting it by the shared Kalman `gains`.

    Fills `innovations[lane, reading - first_reading]` and, if it has rows, `leak_history[step, leak]`
    with the last lane's leak flow and pressure head.
    """
    count = len(line.delay)
    width = 2 * count + line.leaks
    ring = width * line.depth
    offsets = ring + 2 + line.leaks
    flows = offsets + line.sensors
    scaled, waves, skews = np.empty((len(states), count, 5)), np.zeros((count + 1, 2)), np.zeros(line.leaks)
    joints = np.empty((len(states), count + 1, _MEMORY + MEMORY_TERMS))
    for lane in range(len(states)):
        _scale_reaches(line, parameters[lane], scaled[lane])
        _scale_junctions(line, parameters[lane], scaled[lane], joints[lane])

    # Lanes take turns through a few steps at a time: the gains stay in cache, and so does the state.
    stop = first_reading
    for block in range(first_step, last_step, _BLOCK_STEPS):
        start = stop
        for lane in range(len(states)):
            state, own, reaches, stop = states[lane], parameters[lane], scaled[lane], start
            junctions, now = joints[lane], (-block * width) % ring
            for step in range(block, min(block + _BLOCK_STEPS, last_step)):
                at = _Layout(now, width, line.depth, ring, flows, flows + count + 1)
                for reach in range(count):
                    index = now + line.tap[reach] * width + 2 * reach
                    waves[reach + 1, 0] = _arrival(state, at, index, reaches[reach, _EXCESS])
                    waves[reach, 1] = _arrival(state, at, index + 1, reaches[reach, _EXCESS])
                for leak in range(line.leaks):
                    head, skews[leak] = _leak(line, own, reaches, state, at, step, leak, waves)
                    if len(leak_history):
                        leak_history[step, leak, 0] = state[now + 2 * count + leak]
                        leak_history[step, leak, 1] = head
                _junctions(line, reaches, junctions, state, at, waves)

                while stop < len(readings.step) and readings.step[stop] == step:
                    expected = _sensed(
                        line,
                        own,
                        reaches,
                        state,
                        at,
                        skews,
                        readings.place[stop],
                        readings.age[stop],
                        readings.is_flow[stop],
                    )
                    expected *= 1 + own[METER_GAIN] * readings.gain_effect[stop]
                    expected += state[offsets + readings.sensor[stop]]
                    expected += (own[FRICTION] - 1) * readings.friction_effect[stop]
                    surprise = readings.value[stop] - expected
                    innovations[lane, stop - first_reading] = surprise
                    for index in range(gains.shape[1]):
                        state[index] += gains[stop, index] * surprise
                    stop += 1
                now = now - width if now else ring - width
