"""The compiled step of `TransientModel`.

The state is the departure from a steady flow. Along a reach the invariants F = H + B·Q and G = H − B·Q
travel unchanged, so each is a delay line. Friction and creep act at the nodes, where reaches end. A site
has a node on each side, and its elements' laws join the two. A sensor or a leak taps the delay lines at any
place and time, so position and wave speed are continuous.

A *lane* is one hypothesis: a row of parameters and a row of state. A lane's state holds
  - a ring of `depth` time slots, each with F and G of every reach, and the flow of every leak and shunt,
  - the sources: each element's, and for each leak the flow that its opening law misses,
  - the errors of the instruments, which only the readings see,
  - and, outside the Kalman filter, each node's last flow, unsteady friction and creep.
Lanes run a `Bundle` at a time.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, aligned_zeros, in_place_kernel, inline_kernel
from pfleak.bundles import (
    WIDTH,
    Bundle,
    Bundles,
    at_least,
    at_most,
    bundle,
    bundled,
    first_lane,
    floor,
    gather,
    highest,
    lane_numbers,
    lowest,
    scatter,
    where,
)
from pfleak.estimation.kalman import SparseRows

TERMS = 4  # decaying exponentials, of unsteady friction and of creep
# Columns of a lane's parameters, as `parameters.py` names them. Zones, elements and leaks follow.
SPEED, IMPEDANCE, FRICTION, CURVATURE, UNSTEADY, CREEP = range(6)
ZONE_COLUMNS = CREEP + TERMS
PLACE, FLOW, HEAD, OPENS, OPENING, CLOSES, CLOSING, EASING = range(8)
LEAK_COLUMNS = 8
# Where an element stands within its site.
SHUNT_BEFORE, SERIES, SHUNT_AFTER = range(3)

# Columns of `Work.table`, for the reach, node, site, element and leak that have a row's number.
_EXCESS, _TRANSIT, _B, _SLOPE, _BEND = range(5)
_F, _G, _ADMITTANCE, _LEFT_BEND, _RIGHT_BEND, _LEAKANCE, _RELIEF = range(5, 12)
_PASSED, _THROUGH = range(12, 14)
_PER_IMPEDANCE = 14
_LEAK_HEAD, _SKEW = range(15, 17)
_MEMORY = 17  # by node and term, like the creep
_CREEP = _MEMORY + TERMS
_TABLE_COLUMNS = _CREEP + TERMS


class GriddedLine(NamedTuple):
    """A line cut into reaches. Reach r of leg l runs from node r + l to the next."""

    legs: Ints  # by site: the first reach after it
    node: Ints  # by reach: the node at its start
    delay: Floats  # by reach: steps that a wave takes at the nominal speed
    tap: Ints  # the whole number of steps about which that delay is interpolated
    zones: Floats  # (reach, zone): the share of the reach in each zone
    impedance: Floats
    resistance: Floats  # d(head loss)/d(flow) at the steady flow
    curvature: Floats  # head loss beyond that slope, tabulated over flow changes of ±flow_span
    flow_span: float
    memory_gain: Floats  # (node, term): unsteady friction; no rows if there is none
    memory_decay: Floats
    creep_gain: Floats  # (node, term): flow into the wall per metre of head beyond each term's strain
    creep_rate: Floats  # by term: the share of that gap closed in a step
    members: Ints  # by site: its first element
    slot: Ints  # by element: SHUNT_BEFORE, SERIES or SHUNT_AFTER
    channel: Ints  # by element: where in a time slot a shunt's flow is kept
    width: int
    depth: int
    leaks: int


class Taps(NamedTuple):
    """What each sensor reads: the head or the flow at a place, plus the flows of some shunts."""

    place: Floats  # in reaches; negative for a sensor that is not in the pipe
    is_head: Bools
    shunts: SparseRows  # channels and their factors


class Observations(NamedTuple):
    """Readings as departures from the steady level, in order of time."""

    step: Ints  # the first step at or after the reading
    age: Floats  # steps from the reading to that step
    sensor: Ints
    value: Floats
    errors: SparseRows  # what each reading sees of the instruments' errors


class Work(NamedTuple):
    """One bundle's parameters and state, and a table of what follows from them."""

    own: Bundles
    state: Bundles
    table: Bundles

    @classmethod
    def room(cls, line: GriddedLine, parameters: int, size: int) -> "Work":
        """For one call of a kernel in this thread, which gets the same room again at its next."""
        rows = max(len(line.delay) + len(line.legs), len(line.slot), line.leaks)
        return _room(threading.get_ident(), parameters, size, rows)


@lru_cache(maxsize=16)
def _room(thread: int, parameters: int, size: int, rows: int) -> Work:
    own, state = (aligned_zeros(1, count * WIDTH)[0, : count * WIDTH] for count in (parameters, size))
    return Work(own, state, aligned_zeros(rows, _TABLE_COLUMNS * WIDTH))


class _Layout(NamedTuple):
    """Where things are in a lane's state; `now` is the start of the newest slot."""

    now: int
    width: int
    depth: int
    ring: int
    flows: int
    memories: int
    strains: int


@inline_kernel
def _layout(line: GriddedLine, size: int, step: int) -> _Layout:
    nodes, ring = len(line.delay) + len(line.legs) - 1, line.width * line.depth
    strains = size - len(line.creep_gain) * TERMS
    memories = strains - len(line.memory_gain) * TERMS
    return _Layout(
        (-step * line.width) % ring, line.width, line.depth, ring, memories - nodes, memories, strains
    )


@inline_kernel
def _later(at: _Layout) -> _Layout:
    now = at.now - at.width if at.now else at.ring - at.width
    return _Layout(now, at.width, at.depth, at.ring, at.flows, at.memories, at.strains)


@inline_kernel
def _wrapped(index: int, size: int) -> np.uint64:
    """Unsigned, which spares numba's test for a negative index."""
    return np.uint64(index - size if index >= size else index)


@inline_kernel
def _past(state: Bundles, at: _Layout, channel: int, age: Bundle, youngest: int) -> Bundle:
    """A channel's value `age` steps ago, by a cubic through four slots no younger than `youngest`."""
    first = at_most(at_least(floor(age) - 1, youngest), at.depth - 4)
    x, value = at_least(age, youngest) - first, bundle(0.0)
    for slot in range(lowest(first), highest(first) + 1):
        index = at.now + channel + slot * at.width
        cubic = (
            (1 - x) * (x - 2) * (x - 3) / 6 * state[_wrapped(index, at.ring)]
            + x * (x - 2) * (x - 3) / 2 * state[_wrapped(index + at.width, at.ring)]
            + x * (1 - x) * (x - 3) / 2 * state[_wrapped(index + 2 * at.width, at.ring)]
            + x * (x - 1) * (x - 2) / 6 * state[_wrapped(index + 3 * at.width, at.ring)]
        )
        value = where(first == slot, cubic, value)
    return value


@inline_kernel
def _arrival(state: Bundles, at: _Layout, index: int, excess: Bundle) -> Bundle:
    """The wave that left `excess` steps before the one at `index`. Three points keep the loop passive."""
    younger, older = state[_wrapped(index - at.width, at.ring)], state[_wrapped(index + at.width, at.ring)]
    middle = state[_wrapped(index, at.ring)]
    return middle + 0.5 * excess * (older - younger + excess * (older + younger - 2 * middle))


@inline_kernel
def _curved(curvature: Floats, reach: int, flow: Bundle, span: float) -> tuple[Bundle, Bundle]:
    """A reach's head loss beyond the linear part, and the slope of that."""
    cells = curvature.shape[1] - 1
    per_flow = 0.5 * cells / span
    x = 0.5 * cells + flow * per_flow
    cell = at_most(at_least(floor(x), 0), cells - 1)
    low = gather(curvature, reach, cell)
    rise = gather(curvature, reach, cell + 1) - low
    return low + (x - cell) * rise, rise * per_flow


@inline_kernel
def _ramp(elapsed: Bundle, length: Bundle, easing: Bundle) -> Bundle:
    """From 0 to 1 over `length`, centred on zero: straight at easing 0, a smooth step at 1."""
    x = at_most(at_least(elapsed / length + 0.5, 0.0), 1.0)
    return x + easing * x * (1 - x) * (2 * x - 1)


@inline_kernel
def _scale_reaches(line: GriddedLine, own: Bundles, table: Bundles) -> None:
    zones = line.zones.shape[1]
    for reach in range(len(line.delay)):
        speed = friction = bundle(0.0)
        for zone in range(zones):
            speed += line.zones[reach, zone] * own[SPEED] * own[ZONE_COLUMNS + zone]
            friction += line.zones[reach, zone] * own[FRICTION] * own[ZONE_COLUMNS + zones + zone]
        excess = at_most(at_least(line.delay[reach] / speed - line.tap[reach], -1.0), 1.0)
        table[reach, _EXCESS], table[reach, _TRANSIT] = excess, line.tap[reach] + excess
        table[reach, _B] = line.impedance[reach] * speed * own[IMPEDANCE]
        table[reach, _SLOPE] = friction * line.resistance[reach]
        table[reach, _BEND] = friction * own[CURVATURE]


@inline_kernel
def _scale_nodes(line: GriddedLine, own: Bundles, table: Bundles) -> None:
    """Each node has half the friction of the reaches that end at it, in series with their impedances."""
    nodes = len(line.delay) + len(line.legs) - 1
    for node in range(nodes):
        memory = leakance = bundle(0.0)
        for term in range(TERMS):
            if len(line.memory_gain):
                table[node, _MEMORY + term] = own[UNSTEADY] * line.memory_gain[node, term]
                memory += table[node, _MEMORY + term]
            if len(line.creep_gain):
                table[node, _CREEP + term] = own[CREEP + term] * line.creep_gain[node, term]
                leakance += table[node, _CREEP + term]
        table[node, _LEFT_BEND] = table[node, _RIGHT_BEND] = 0.0
        table[node, _ADMITTANCE], table[node, _LEAKANCE], table[node, _RELIEF] = memory, leakance, leakance
    for reach in range(len(line.delay)):
        for end in range(2):
            node = line.node[reach] + end
            table[node, _ADMITTANCE] += table[reach, _B] + 0.5 * table[reach, _SLOPE]
            table[node, _RIGHT_BEND - end] = 0.5 * table[reach, _BEND]
            table[node, _RELIEF] += 1 / table[reach, _B]
    for node in range(nodes):
        table[node, _ADMITTANCE] = 1 / table[node, _ADMITTANCE]
        table[node, _RELIEF] = 1 / table[node, _RELIEF]


@inline_kernel
def _scale_sites(line: GriddedLine, own: Bundles, table: Bundles) -> None:
    """At a site, a node's relief is the head that it loses per unit of flow drawn, with its shunts."""
    last, coefficients = len(line.legs) - 1, ZONE_COLUMNS + 2 * line.zones.shape[1]
    for site in range(last + 1):
        reach = line.legs[site]
        left, right = table[max(reach - 1, 0), _B], table[min(reach, line.legs[last] - 1), _B]
        before, after, passed = bundle(0.0), bundle(0.0), bundle(1.0)
        for element in range(line.members[site], line.members[site + 1]):
            table[element, _PER_IMPEDANCE] = 1 / (left if line.slot[element] == SHUNT_BEFORE else right)
            if line.slot[element] == SERIES:
                passed *= own[coefficients + element]
            elif line.slot[element] == SHUNT_BEFORE:
                before += own[coefficients + element] / left
            else:
                after += own[coefficients + element] / right
        node, upstream, downstream = reach + site, left, right
        if site > 0:
            upstream = 1 / (table[node - 1, _ADMITTANCE] + table[node - 1, _LEAKANCE] + before)
            table[node - 1, _RELIEF] = upstream
        if site < last:
            downstream = 1 / (table[node, _ADMITTANCE] + table[node, _LEAKANCE] + after)
            table[node, _RELIEF] = downstream
        table[site, _PASSED] = passed
        table[site, _THROUGH] = 1 / (passed * (upstream + downstream) + (1 - passed) * (left + right))


@inline_kernel
def _rows(first: int, matrix: Floats) -> Bundle:
    """A row for each lane, from `first` on. Spare lanes repeat the last."""
    return at_most(first + lane_numbers(), len(matrix) - 1)


@inline_kernel
def _load(matrix: Floats, first: int, into: Bundles) -> None:
    rows = _rows(first, matrix)
    for column in range(len(into)):
        into[column] = gather(matrix, rows, column)


@inline_kernel
def _store(matrix: Floats, first: int, values: Bundles) -> None:
    rows = _rows(first, matrix)
    for column in range(len(values)):
        scatter(matrix, rows, column, values[column])


@inline_kernel
def _prepared(line: GriddedLine, room: Work, parameters: Floats, states: Floats, first: int) -> Work:
    """The bundle of lanes from `first` on."""
    work = Work(bundled(room.own), bundled(room.state), bundled(room.table))
    _load(parameters, first, work.own)
    _load(states, first, work.state)
    _scale_reaches(line, work.own, work.table)
    _scale_nodes(line, work.own, work.table)
    _scale_sites(line, work.own, work.table)
    return work


@inline_kernel
def _leak_columns(line: GriddedLine, own: Bundles, leak: int) -> int:
    return len(own) - (line.leaks - leak) * LEAK_COLUMNS


@inline_kernel
def _reach_at(line: GriddedLine, place: Bundle) -> Bundle:
    return at_most(at_least(floor(place), 0), len(line.delay) - 1)


@inline_kernel
def _leak(line: GriddedLine, work: Work, at: _Layout, step: int, leak: int) -> None:
    """Open a leak for this step and add its waves to those arriving at its reach's ends.

    Nodes each take half a reach's friction, and the skew is the resistance that belongs on the leak's
    other side.
    """
    own, state, table = work
    first, channel = _leak_columns(line, own, leak), 2 * len(line.delay) + leak
    opening = _ramp(step - own[first + OPENS], own[first + OPENING], own[first + EASING])
    opening -= _ramp(step - own[first + CLOSES], own[first + CLOSING], own[first + EASING])
    orifice = own[first + FLOW] * at_least(opening, 0.0) / math.sqrt(own[first + HEAD])
    reaches = _reach_at(line, own[first + PLACE])
    share = own[first + PLACE] - reaches
    for reach in range(lowest(reaches), highest(reaches) + 1):
        here, node, transit, b = reaches == reach, line.node[reach], table[reach, _TRANSIT], table[reach, _B]
        flow = 0.5 * (state[at.flows + node] + state[at.flows + node + 1])
        bend, steepening = _curved(line.curvature, reach, flow, line.flow_span)
        skew = (share - 0.5) * (table[reach, _SLOPE] + table[reach, _BEND] * steepening)
        loss = table[reach, _SLOPE] * flow + table[reach, _BEND] * bend
        incoming = _past(state, at, 2 * reach, share * transit, 1)
        incoming += _past(state, at, 2 * reach + 1, (1 - share) * transit, 1)
        head = at_least(own[first + HEAD] + 0.5 * incoming + (0.5 - share) * loss, 0.0)
        # q = λ√(h − B·q/2), solved for q.
        relief = 0.25 * b * orifice
        lost = orifice * (math.sqrt(relief * relief + head) - relief) + state[at.ring + len(line.slot) + leak]
        state[at.now + channel] = where(here, lost, state[at.now + channel])
        table[node + 1, _F] -= where(
            here, (b + skew) * _past(state, at, channel, (1 - share) * transit, 0), 0
        )
        table[node, _G] -= where(here, (b - skew) * _past(state, at, channel, share * transit, 0), 0)
        table[leak, _LEAK_HEAD] = where(here, head - 0.5 * b * lost, table[leak, _LEAK_HEAD])
        table[leak, _SKEW] = where(here, skew, table[leak, _SKEW])


@inline_kernel
def _drag(line: GriddedLine, work: Work, at: _Layout, node: int, left: int, right: int) -> Bundle:
    """A node's head loss beyond what its admittance holds: the bend in friction, and the unsteady part."""
    row, flow = work.table[np.uint64(node)], work.state[np.uint64(at.flows + node)]
    drag = row[_LEFT_BEND] * _curved(line.curvature, left, flow, line.flow_span)[0]
    drag += row[_RIGHT_BEND] * _curved(line.curvature, right, flow, line.flow_span)[0]
    if len(line.memory_gain):
        for term in range(TERMS):
            memory = work.state[np.uint64(at.memories + node * TERMS + term)]
            drag += line.memory_decay[np.uint64(node), term] * memory - row[_MEMORY + term] * flow
    return drag


@inline_kernel
def _set_flow(line: GriddedLine, work: Work, at: _Layout, node: int, flow: Bundle) -> None:
    row, state = work.table[np.uint64(node)], work.state
    change, state[np.uint64(at.flows + node)] = flow - state[np.uint64(at.flows + node)], flow
    if len(line.memory_gain):
        for term in range(TERMS):
            index = np.uint64(at.memories + node * TERMS + term)
            state[index] = (
                line.memory_decay[np.uint64(node), term] * state[index] + row[_MEMORY + term] * change
            )


@inline_kernel
def _recoil(line: GriddedLine, work: Work, at: _Layout, node: int) -> Bundle:
    """The flow that a strained wall would give back at no head."""
    flow = bundle(0.0)
    for term in range(TERMS if len(line.creep_gain) else 0):
        flow += work.table[node, _CREEP + term] * work.state[at.strains + node * TERMS + term]
    return flow


@inline_kernel
def _strain(line: GriddedLine, state: Bundles, at: _Layout, node: int, head: Bundle) -> None:
    for term in range(TERMS if len(line.creep_gain) else 0):
        index = at.strains + node * TERMS + term
        state[index] += line.creep_rate[term] * (head - state[index])


@inline_kernel
def _cross_legs(line: GriddedLine, work: Work, at: _Layout) -> None:
    """Solve each node within a leg for its flow from the arriving waves, and send waves on."""
    _, state, table = work
    for leg in range(len(line.legs) - 1):
        for right in range(line.legs[leg] + 1, line.legs[leg + 1]):
            node = right + leg
            row = table[np.uint64(node)]
            f, g = row[_F], row[_G]
            flow = row[_ADMITTANCE] * (f - g - _drag(line, work, at, node, right - 1, right))
            _set_flow(line, work, at, node, flow)
            ahead = g + 2 * table[np.uint64(right), _B] * flow
            back = f - 2 * table[np.uint64(right - 1), _B] * flow
            if len(line.creep_gain):
                head = 0.25 * (f + g + ahead + back)
                sag = row[_RELIEF] * (row[_LEAKANCE] * head - _recoil(line, work, at, node))
                _strain(line, state, at, node, head - sag)
                ahead, back = ahead - 2 * sag, back - 2 * sag
            state[np.uint64(at.now + 2 * right)], state[np.uint64(at.now + 2 * right - 1)] = ahead, back


@inline_kernel
def _cross_sites(line: GriddedLine, work: Work, at: _Layout) -> None:
    """Join the nodes on the two sides of each site by its elements' laws. Beyond an end, all is still."""
    own, state, table = work
    last, coefficients = len(line.legs) - 1, ZONE_COLUMNS + 2 * line.zones.shape[1]
    for site in range(last + 1):
        reach = line.legs[site]
        push = drawn_before = drawn_after = supply = demand = before = after = bundle(0.0)
        for element in range(line.members[site], line.members[site + 1]):
            source = state[at.ring + element]
            if line.slot[element] == SERIES:
                push += source
            elif line.slot[element] == SHUNT_BEFORE:
                drawn_before += source * table[element, _PER_IMPEDANCE]
            else:
                drawn_after += source * table[element, _PER_IMPEDANCE]

        # Each side's pipe as a head behind its admittance, and the head there with no flow through the site.
        node = reach + site
        up, down = table[max(node - 1, 0)], table[node]
        if site > 0:
            supply = up[_F] - _drag(line, work, at, node - 1, reach - 1, reach - 1)
            before = up[_RELIEF] * (
                up[_ADMITTANCE] * supply + _recoil(line, work, at, node - 1) - drawn_before
            )
        if site < last:
            demand = down[_G] + _drag(line, work, at, node, reach, reach)
            after = down[_RELIEF] * (down[_ADMITTANCE] * demand + _recoil(line, work, at, node) - drawn_after)
        through = table[site, _THROUGH] * (table[site, _PASSED] * (before - after) + push)

        if site > 0:
            before -= up[_RELIEF] * through
            flow = up[_ADMITTANCE] * (supply - before)
            _set_flow(line, work, at, node - 1, flow)
            _strain(line, state, at, node - 1, before)
            state[at.now + 2 * reach - 1] = up[_F] - 2 * table[reach - 1, _B] * flow
        if site < last:
            after += down[_RELIEF] * through
            flow = down[_ADMITTANCE] * (after - demand)
            _set_flow(line, work, at, node, flow)
            _strain(line, state, at, node, after)
            state[at.now + 2 * reach] = down[_G] + 2 * table[reach, _B] * flow
        for element in range(line.members[site], line.members[site + 1]):
            if line.slot[element] != SERIES:
                head = before if line.slot[element] == SHUNT_BEFORE else after
                drawn = own[coefficients + element] * head + state[at.ring + element]
                state[at.now + line.channel[element]] = table[element, _PER_IMPEDANCE] * drawn


@inline_kernel
def _step(line: GriddedLine, work: Work, at: _Layout, step: int) -> None:
    _, state, table = work
    for reach in range(len(line.delay)):
        index, node = at.now + line.tap[reach] * at.width + 2 * reach, np.uint64(line.node[reach])
        table[node + np.uint64(1), _F] = _arrival(state, at, index, table[reach, _EXCESS])
        table[node, _G] = _arrival(state, at, index + 1, table[reach, _EXCESS])
    for leak in range(line.leaks):
        _leak(line, work, at, step, leak)
    _cross_legs(line, work, at)
    _cross_sites(line, work, at)


@inline_kernel
def _sensed(line: GriddedLine, work: Work, at: _Layout, taps: Taps, sensor: int, age: float) -> Bundle:
    """What an exact sensor read `age` steps ago."""
    own, state, table = work
    place, drawn, count = taps.place[sensor], bundle(0.0), len(line.delay)
    for entry in range(taps.shunts.column.shape[1]):
        factor = taps.shunts.weight[sensor, entry]
        if factor != 0:
            drawn += factor * _past(state, at, taps.shunts.column[sensor, entry], bundle(age), 0)
    if place < 0:
        return drawn
    reach = min(int(place), count - 1)
    share, transit, b = place - reach, table[reach, _TRANSIT], table[reach, _B]
    f = _past(state, at, 2 * reach, age + share * transit, 0)
    g = _past(state, at, 2 * reach + 1, age + (1 - share) * transit, 0)
    for leak in range(line.leaks):
        source = own[_leak_columns(line, own, leak) + PLACE]
        here = _reach_at(line, source) == reach
        if highest(here):
            lost = _past(state, at, 2 * count + leak, age + here * abs(place - source) * transit, 0)
            f -= where(here * (place > source), (b + table[leak, _SKEW]) * lost, 0)
            g -= where(here * (place <= source), (b - table[leak, _SKEW]) * lost, 0)
    flow = 0.5 * (f - g) / b
    if not taps.is_head[sensor]:
        return flow + drawn
    # The delay lines are level; the true head slopes across the reach.
    bend = _curved(line.curvature, reach, flow, line.flow_span)[0]
    loss = table[reach, _SLOPE] * flow + table[reach, _BEND] * bend
    if len(line.memory_gain):
        nearest, neighbour = line.node[reach] + int(share > 0.5), reach + (1 if share > 0.5 else -1)
        shared = 0 <= neighbour < count and abs(line.node[neighbour] - line.node[reach]) == 1
        for term in range(TERMS):
            loss += (1.0 if shared else 2.0) * state[at.memories + nearest * TERMS + term]
    return 0.5 * (f + g) + (0.5 - share) * loss


@in_place_kernel
def advance(
    line: GriddedLine,
    room: Work,
    taps: Taps,
    readings: Observations,
    gains: Floats,
    parameters: Floats,
    states: Floats,
    steps: tuple[int, int],
    first_reading: int,
    innovations: Floats,
    leak_history: Floats,
) -> None:
    """Run every lane through a range of `steps`, correcting it by the shared Kalman `gains`.

    `innovations[lane, reading - first_reading]` enters as the reading, and leaves less what was expected.
    If it has rows, `leak_history[step, leak]` gets the first lane's leak flow and pressure head. With no
    columns of gains, the lanes run free.
    """
    errors = readings.errors
    for first in range(0, len(states), WIDTH):
        work, rows = _prepared(line, room, parameters, states, first), _rows(first, states)
        state, at, reading = work.state, _layout(line, states.shape[1], steps[0]), first_reading
        for step in range(steps[0], steps[1]):
            _step(line, work, at, step)
            for leak in range(line.leaks if len(leak_history) and not first else 0):
                leak_history[step, leak, 0] = first_lane(state[at.now + 2 * len(line.delay) + leak])
                leak_history[step, leak, 1] = first_lane(work.table[leak, _LEAK_HEAD])
            while reading < len(readings.step) and readings.step[reading] == step:
                expected = _sensed(line, work, at, taps, readings.sensor[reading], readings.age[reading])
                for entry in range(errors.column.shape[1]):
                    expected += (
                        errors.weight[reading, entry] * state[np.uint64(errors.column[reading, entry])]
                    )
                surprise = gather(innovations, rows, reading - first_reading) - expected
                scatter(innovations, rows, reading - first_reading, surprise)
                for column in range(gains.shape[1]):
                    state[column] += gains[reading, column] * surprise
                reading += 1
            at = _later(at)
        _store(states, first, state)


@in_place_kernel
def observe(
    line: GriddedLine,
    room: Work,
    taps: Taps,
    parameters: Floats,
    states: Floats,
    sensors: Ints,
    ages: Floats,
    found: Floats,
) -> None:
    """Fill `found[lane, sensor]` with the reading `ages` steps before step 0."""
    at = _layout(line, states.shape[1], 0)
    for first in range(0, len(states), WIDTH):
        work = _prepared(line, room, parameters, states, first)
        for leak in range(line.leaks):
            place = first_lane(work.own[_leak_columns(line, work.own, leak) + PLACE])
            reach = lowest(_reach_at(line, bundle(place)))
            work.table[leak, _SKEW] = (place - reach - 0.5) * work.table[reach, _SLOPE]
        for column in range(len(sensors)):
            value = _sensed(line, work, at, taps, sensors[column], ages[column])
            scatter(found, _rows(first, states), column, value)
