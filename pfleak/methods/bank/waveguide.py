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

# Columns of a lane's parameters. The first four scale the nominal line.
SPEED, IMPEDANCE, FRICTION, UNSTEADY, INLET_REFLECTION, OUTLET_REFLECTION, METER_GAIN = range(7)
LINE_COLUMNS = 7
# Then, for each leak: its place in reaches, flow and pressure head at the steady level, times in steps.
PLACE, FLOW, HEAD, OPENS, OPENING, CLOSES, CLOSING, EASING = range(8)
LEAK_COLUMNS = 8
MEMORY_TERMS = 3


class Waveguide(NamedTuple):
    """A line cut into reaches. Arrays are by reach, or by junction for the unsteady friction."""

    delay: Floats  # steps that a wave takes at the nominal speed
    tap: Ints  # the whole number of steps about which that delay is interpolated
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
    gain_effect: Floats  # what a unit METER_GAIN adds to the reading
    friction_effect: Floats  # and a unit of FRICTION, where the steady level was not measured


@inline_kernel
def _wrapped(index: int, size: int) -> int:
    return index - size if index >= size else index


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
def _past(state: Floats, channel: int, age: float, youngest: int, width: int, depth: int) -> float:
    """A channel's value `age` steps ago; `channel` is its index in the newest slot."""
    first, w0, w1, w2, w3 = stencil(age, youngest, depth)
    ring, index = width * depth, channel + first * width
    return (
        w0 * state[_wrapped(index, ring)]
        + w1 * state[_wrapped(index + width, ring)]
        + w2 * state[_wrapped(index + 2 * width, ring)]
        + w3 * state[_wrapped(index + 3 * width, ring)]
    )


@inline_kernel
def _arrival(state: Floats, index: int, excess: float, width: int, ring: int) -> float:
    """The wave that left `excess` steps before the one at `index`. Three points keep the loop passive."""
    younger, older = state[_wrapped(index - width, ring)], state[_wrapped(index + width, ring)]
    middle = state[_wrapped(index, ring)]
    return middle + 0.5 * excess * (older - younger + excess * (older + younger - 2 * middle))


@inline_kernel
def _curved(curvature: Floats, reach: int, flow: float, span: float) -> tuple[float, float]:
    """A reach's head loss beyond the linear part, and the slope of that."""
    cells = curvature.shape[1] - 1
    x = 0.5 * cells * (1 + flow / span)
    cell = min(max(int(x), 0), cells - 1)
    rise = curvature[reach, cell + 1] - curvature[reach, cell]
    return curvature[reach, cell] + (x - cell) * rise, rise * 0.5 * cells / span


@inline_kernel
def _ramp(elapsed: float, length: float, easing: float) -> float:
    """From 0 to 1 over `length`, centred on zero: straight at easing 0, a smooth step at 1."""
    x = min(max(elapsed / length + 0.5, 0.0), 1.0)
    return x + easing * x * (1 - x) * (2 * x - 1)


@kernel
def advance(
    line: Waveguide,
    readings: Observations,
    gains: Floats,
    parameters: Floats,
    states: Floats,
    first_step: int,
    last_step: int,
    innovations: Floats,
    leak_history: Floats,
) -> None:
    """Run every lane from `first_step` up to `last_step`, correcting it by the shared Kalman `gains`.

    Fills `innovations[lane, reading]`, counting from the first reading of these steps, and, if it
    has rows, `leak_history[step, leak]` with the first lane's leak flow and pressure head.
    """
    delay, tap, impedance, resistance, curvature, span, memory_gain, memory_decay, depth, leaks, _ = line
    reaches = len(delay)
    width = 2 * reaches + leaks
    ring = width * depth
    offsets = ring + 2 + leaks
    flows = offsets + line.sensors
    memories = flows + reaches + 1
    forward, backward = np.zeros(reaches + 1), np.zeros(reaches + 1)
    skew = np.zeros(leaks)
    first_reading = 0
    while first_reading < len(readings.step) and readings.step[first_reading] < first_step:
        first_reading += 1
    stop = first_reading

    for step in range(first_step, last_step):
        now = (-step * width) % ring
        start = stop
        while stop < len(readings.step) and readings.step[stop] == step:
            stop += 1
        for lane in range(len(states)):
            state, own = states[lane], parameters[lane]
            slowness, friction = 1 / own[SPEED], own[FRICTION]
            stiffness = own[SPEED] * own[IMPEDANCE]

            for reach in range(reaches):
                index, excess = now + tap[reach] * width + 2 * reach, delay[reach] * slowness - tap[reach]
                forward[reach + 1] = _arrival(state, index, excess, width, ring)
                backward[reach] = _arrival(state, index + 1, excess, width, ring)

            for leak in range(leaks):
                at = LINE_COLUMNS + leak * LEAK_COLUMNS
                reach = min(int(own[at + PLACE]), reaches - 1)
                share, transit = own[at + PLACE] - reach, delay[reach] * slowness
                b, channel = impedance[reach] * stiffness, now + 2 * reaches + leak
                flow = 0.5 * (state[flows + reach] + state[flows + reach + 1])
                bend, steepening = _curved(curvature, reach, flow, span)
                # Junctions each take half a reach's friction; `skew` moves the rest to the leak's side.
                skew[leak] = (share - 0.5) * friction * (resistance[reach] + steepening)
                incoming = _past(state, now + 2 * reach, share * transit, 1, width, depth)
                incoming += _past(state, now + 2 * reach + 1, (1 - share) * transit, 1, width, depth)
                loss = friction * (resistance[reach] * flow + bend)
                head = max(own[at + HEAD] + 0.5 * incoming + (0.5 - share) * loss, 0.0)
                opening = _ramp(step - own[at + OPENS], own[at + OPENING], own[at + EASING])
                opening -= _ramp(step - own[at + CLOSES], own[at + CLOSING], own[at + EASING])
                orifice = own[at + FLOW] * max(opening, 0.0) / math.sqrt(own[at + HEAD])
                # q = λ√(h − B·q/2), solved for q.
                relief = 0.25 * b * orifice
                lost = orifice * (math.sqrt(relief * relief + head) - relief) + state[ring + 2 + leak]
                state[channel] = lost
                forward[reach + 1] -= (b + skew[leak]) * _past(
                    state, channel, (1 - share) * transit, 0, width, depth
                )
                backward[reach] -= (b - skew[leak]) * _past(state, channel, share * transit, 0, width, depth)
                if lane == 0 and len(leak_history):
                    leak_history[step, leak, 0], leak_history[step, leak, 1] = lost, head - 0.5 * b * lost

            for junction in range(reaches + 1):
                before = state[flows + junction]
                left, right = max(junction - 1, 0), min(junction, reaches - 1)
                half = 0.5 if left != right else 0.25  # an end junction has one half-reach
                slope = half * friction * (resistance[left] + resistance[right])
                drop = _curved(curvature, left, before, span)[0] + _curved(curvature, right, before, span)[0]
                drop *= half * friction
                memory = memories + junction * MEMORY_TERMS
                for term in range(MEMORY_TERMS):
                    gain = own[UNSTEADY] * memory_gain[junction, term]
                    state[memory + term] = memory_decay[junction, term] * state[memory + term] - gain * before
                    slope += gain
                    drop += state[memory + term]
                b_left, b_right = impedance[left] * stiffness, impedance[right] * stiffness
                if junction == 0:
                    passing = 1 - own[INLET_REFLECTION]
                    flow = (state[ring] - passing * (backward[0] + drop)) / (2 * b_right + passing * slope)
                elif junction == reaches:
                    passing = 1 - own[OUTLET_REFLECTION]
                    flow = (passing * (forward[junction] - drop) - state[ring + 1]) / (
                        2 * b_left + passing * slope
                    )
                else:
                    flow = (forward[junction] - backward[junction] - drop) / (b_left + b_right + slope)
                if junction < reaches:
                    state[now + 2 * junction] = backward[junction] + 2 * b_right * flow
                if junction > 0:
                    state[now + 2 * junction - 1] = forward[junction] - 2 * b_left * flow
                state[flows + junction] = flow
                for term in range(MEMORY_TERMS):
                    state[memory + term] += own[UNSTEADY] * memory_gain[junction, term] * flow

            for reading in range(start, stop):
                place, age = readings.place[reading], readings.age[reading]
                reach = min(int(place), reaches - 1)
                share, transit, b = place - reach, delay[reach] * slowness, impedance[reach] * stiffness
                f = _past(state, now + 2 * reach, age + share * transit, 0, width, depth)
                g = _past(state, now + 2 * reach + 1, age + (1 - share) * transit, 0, width, depth)
                for leak in range(leaks):
                    source = own[LINE_COLUMNS + leak * LEAK_COLUMNS + PLACE]
                    if min(int(source), reaches - 1) == reach:
                        delayed = age + abs(place - source) * transit
                        lost = _past(state, now + 2 * reaches + leak, delayed, 0, width, depth)
                        if place > source:
                            f -= (b + skew[leak]) * lost
                        else:
                            g -= (b - skew[leak]) * lost
                expected = 0.5 * (f - g) / b
                if not readings.is_flow[reading]:
                    loss = resistance[reach] * expected + _curved(curvature, reach, expected, span)[0]
                    expected = 0.5 * (f + g) + (0.5 - share) * friction * loss
                expected += state[offsets + readings.sensor[reading]]
                expected += own[METER_GAIN] * readings.gain_effect[reading]
                expected += (friction - 1) * readings.friction_effect[reading]
                surprise = readings.value[reading] - expected
                innovations[lane, reading - first_reading] = surprise
                for index in range(gains.shape[1]):
                    state[index] += gains[reading, index] * surprise
