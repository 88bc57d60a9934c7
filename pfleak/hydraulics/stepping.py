"""The compiled time step, for characteristics and Godunov finite volumes alike.

The state is the two waves, H + BQ travelling downstream (`plus`) and H − BQ travelling upstream
(`minus`), each stored at the node by which it enters a reach. Friction acts where they cross in
the reach. An ordinary node passes them on unchanged; an end, a joint or a leak (a junction) solves
its Riemann problem. At Courant number 1 the finite-volume update is that of characteristics.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, inline_kernel, kernel

PRESCRIBED_FLOW = -1.0  # in place of an end's loss coefficient
_BISECTIONS = 60


class Line(NamedTuple):
    """The line as stretches of equal reaches between junctions."""

    junctions: Ints  # node numbers, both ends included
    elevation: Floats  # by junction
    impedance: Floats  # by stretch
    courant: Floats  # by stretch
    friction: Floats  # (stretch, 15), for one reach
    memory: Floats  # (stretch, 2, term): decay and gain of unsteady friction, for one reach
    vapour_head: Floats  # by reach
    one_way: Bools  # by end: whether it has a check valve
    order: int  # 0 for characteristics, else the Godunov scheme's


class State(NamedTuple):
    """Everything that one step hands to the next."""

    waves: Floats  # (plus or minus, node)
    flow: Floats  # (this step or the last, reach)
    shear: Floats  # (term, reach): the head that unsteady friction takes


@kernel
def resistance(flow: float, c: Any) -> float:
    """Head lost per m³/s of flow, from the numbers of `friction_coefficients`."""
    x = abs(flow) * c[0]
    share = min(max((x - 1.0) * c[1], 0.0), 1.0)
    share = share * share * (3.0 - 2.0 * share)
    numerator = c[3] + x * (c[4] + x * (c[5] + x * (c[6] + x * (c[7] + x * c[8]))))
    denominator = c[9] + x * (c[10] + x * (c[11] + x * (c[12] + x * (c[13] + x * c[14]))))
    return c[2] + share * (x * numerator / denominator - c[2])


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
def _end_head(
    wave: float, impedance: float, level: float, loss: float, one_way: bool, orifice: float, elevation: float
) -> float:
    head = wave + impedance * end_inflow(wave, impedance, level, loss, one_way)
    if orifice == 0.0 or head <= elevation:
        return head
    low, high = elevation, head
    for _ in range(_BISECTIONS):
        head = 0.5 * (low + high)
        drawn = wave - impedance * orifice * math.sqrt(head - elevation)
        if drawn + impedance * end_inflow(drawn, impedance, level, loss, one_way) > head:
            low = head
        else:
            high = head
    return head


@inline_kernel
def _junction_head(
    plus: float, minus: float, upstream: float, downstream: float, orifice: float, elevation: float
) -> float:
    """Both characteristics, one head, and continuity with q = λ√(H − z)."""
    head = (plus * downstream + minus * upstream) / (upstream + downstream)
    if orifice == 0.0 or head <= elevation:
        return head
    half = 0.5 * orifice * upstream * downstream / (upstream + downstream)
    root = (head - elevation) / (half + math.sqrt(half * half + head - elevation))
    return elevation + root * root


@inline_kernel
def cross_reaches(
    waves: Floats,
    arriving: Floats,
    flow: Floats,
    drag: Floats,
    vapour_head: Floats,
    first: int,
    last: int,
    friction: Floats,
    impedance: float,
    inertia: float,
) -> int:
    """Carry both waves over the reaches `first` to `last`, and count those below vapour pressure.

    Friction is implicit in the flow, so that no viscosity makes the step unstable.
    """
    f = friction  # a tuple stays in registers, and unsigned indices need no wrap-around test
    c = (f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7], f[8], f[9], f[10], f[11], f[12], f[13], f[14])
    boiling = 0
    for i in range(np.uint64(first), np.uint64(last)):
        after = i + np.uint64(1)
        plus, minus = waves[0, i], waves[1, after]
        q = (plus - minus - drag[i]) / (2.0 * impedance + inertia + resistance(flow[0, i], c))
        flow[0, i] = q
        arriving[0, after], arriving[1, i] = minus + 2.0 * impedance * q, plus - 2.0 * impedance * q
        boiling += plus + minus < 2.0 * vapour_head[i]
    return boiling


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
def _reconstruct(
    waves: Floats, arriving: Floats, tilt: Floats, courant: float, first: int, last: int
) -> None:
    """MUSCL–Hancock: move each face value along its minmod slope, to the middle of the step.

    Slopes are of the departure from the friction gradient, so a steady state has none.
    """
    for side in range(2):
        for i in range(first + 1, last - 1):
            left, right = waves[side, i] - arriving[side, i], waves[side, i + 1] - arriving[side, i + 1]
            minmod = max(min(left, right), 0.0) + min(max(left, right), 0.0)
            tilt[side, i + side] = 0.5 * (1.0 - courant) * minmod
        for i in range(first + 1, last - 1):
            arriving[side, i + 1 - side] += tilt[side, i + side]


@inline_kernel
def _average(waves: Floats, entering: Floats, tilt: Floats, courant: float, first: int, last: int) -> None:
    """The finite-volume update, written over `entering`."""
    for side in range(2):
        for i in range(first + side, last + side):
            entering[side, i] = waves[side, i] + courant * (
                entering[side, i] - waves[side, i] - tilt[side, i]
            )


@kernel
def advance(
    line: Line, state: State, ends: Floats, orifices: Floats, taps: Ints, tapped: Floats, heads: Floats
) -> tuple[int, int]:
    """Take a step for each row of `ends` (step, end, level or loss) and `orifices` (step, junction).

    Fills `heads` (step, junction), and `tapped` (step, tap, 4) with the waves that leave and enter
    the reaches `taps`: minus and plus at the upstream node, then plus and minus at the downstream one.
    Returns the first step and reach below vapour pressure, or (−1, −1).
    """
    junctions, elevation, impedance, courant, friction, memory, vapour_head, one_way, order = line
    waves, flow, shear = state
    fresh, tilt, drag = np.zeros(waves.shape), np.zeros(waves.shape), np.zeros(len(vapour_head))
    stretches, outlet = len(impedance), len(vapour_head)
    boiling_step = boiling_reach = -1
    for step in range(len(ends)):
        for s in range(stretches):
            first, last = junctions[s], junctions[s + 1]
            inertia = _recall_shear(shear, flow, drag, memory[s], first, last) if len(shear) else 0.0
            boiling = cross_reaches(
                waves, fresh, flow, drag, vapour_head, first, last, friction[s], impedance[s], inertia
            )
            if boiling and boiling_step < 0:
                boiling_step = step
                for i in range(first, last):
                    if waves[0, i] + waves[1, i + 1] < 2.0 * vapour_head[i]:
                        boiling_reach = i
            if order == 2:
                _reconstruct(waves, fresh, tilt, courant[s], first, last)
        for k in range(len(taps)):
            tapped[step, k, 0], tapped[step, k, 2] = fresh[1, taps[k]], fresh[0, taps[k] + 1]
        for end in range(2):
            j, node = end * stretches, end * outlet
            wave, level, loss = fresh[1 - end, node], ends[step, end, 0], ends[step, end, 1]
            head = _end_head(
                wave, impedance[j - end], level, loss, one_way[end], orifices[step, j], elevation[j]
            )
            heads[step, j], fresh[end, node] = head, 2.0 * head - wave
        for j in range(1, stretches):
            node = junctions[j]
            plus, minus = fresh[0, node], fresh[1, node]
            head = _junction_head(
                plus, minus, impedance[j - 1], impedance[j], orifices[step, j], elevation[j]
            )
            heads[step, j], fresh[0, node], fresh[1, node] = head, 2.0 * head - minus, 2.0 * head - plus
        for k in range(len(taps)):
            tapped[step, k, 1], tapped[step, k, 3] = fresh[0, taps[k]], fresh[1, taps[k] + 1]
        if order:
            for s in range(stretches):
                _average(waves, fresh, tilt, courant[s], junctions[s], junctions[s + 1])
        waves, fresh = fresh, waves
    if len(ends) % 2:
        for side in range(2):
            for i in range(outlet + 1):
                fresh[side, i] = waves[side, i]
    return boiling_step, boiling_reach
