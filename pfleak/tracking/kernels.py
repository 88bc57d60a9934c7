"""The filter's step, and the pass back over its innovations that scores every earlier jump.

The filter lives in one table. Row i holds state i's covariances, then its mean, and then the error that
each of some trial leaks would have left in it. A step of the model is a list of row operations, so the
one list advances all of these, and read backwards it is the model's transpose.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints, in_place_kernel, inline_kernel
from pfleak.bundles import WIDTH, Bundles, bundled, lane_numbers, swap_squares
from pfleak.records.dates import DAY
from pfleak.tracking.epochs import PLAY, THINNED
from pfleak.tracking.grid import EPOCHS_PER_TRANSIT, WAIT
from pfleak.tracking.model import CoarseModel

OCTAVES = 9  # trial leaks last from 4 to 1,024 epochs
# Two of each length, half a life apart. Then the two longest again as seeps, and the shortest as a jump
# of each sensor in turn, which shows how the instruments wander.
_OCTAVES = np.array([*np.arange(2 * OCTAVES) // 2, *np.arange(-4, 0) // 2 + OCTAVES, *range(4)])
TRIALS = len(_OCTAVES)
CHECKPOINT = 32  # epochs between saved tables
OUTLIER = 4.0  # standard deviations: beyond this, a reading or a score is not noise
SPREAD_MEMORY = 100  # trials of one length from which their usual score is learnt
UNTRIED = 1.3  # the least variance of scores that is promised: few trials have shown theirs
HOLE_CHANGE = 0.1  # the variance that an open leak gains, over its square, as its age grows e-fold
UNRULY_MEMORY = 16 << OCTAVES  # epochs in which a misjudged stir is forgotten
UNSEEN = 16.0  # the variance of a flow between its meter's samples, over what the other sensors' moves show
HEAT_PLAY = 5e-4  # of the volume: half a kelvin is a thermometer's noise
COOLING_CHANGE = 0.1  # of itself, while the line's volume is pumped
LEAST_STORAGE, MOST_STORAGE = 0.5, 100.0  # over the elastic: a wrong wave speed, and much air
VOID_ERROR = 0.4  # of a cavity's growth: it opens before the gauges show it, so it is taken as larger
AIR_CHANGE = 1 / 64  # of the air, in an epoch of a stir

# The rows below the states'. By trial: its score and information, and the spread when it was born. By octave:
# the past trials' squared scores, their count, and their spread. By state: its looseness after a jump, its
# level free of noise, and that of the epoch before.
SCORE, INFORMATION, SQUARES, COUNT, SPREAD, BORN, RESTLESS, LEVEL, BEFORE, SUNDRY, EXTRA = range(11)
# The sundry figures: the newest hole's age, the root of the pressure at the holes, a cavity's volume, whether
# the line has flowed, the readings' misfit, the live gauges, how far stirs are misjudged, and the swelling.
AGE, DRIVE, VOID, FLOWING, MISFIT, GAUGED, UNRULY, HEAT = range(8)
# The columns of a track after the states'.
TRACKED = 7
LOSS_ERROR, TRACKED_DRIVE, TRACKED_VOID, SIGMAS, SIGMAS_AGE, SENSITIVITY, BRIEF_SENSITIVITY = range(TRACKED)


class Rings(NamedTuple):
    """The recent epochs, each at its number modulo their length.

    Attributes:
        shifts: What they add to each node's loss.
        kicks: The variance that accepted jumps add to each state. A negative one closes the leaks.
        track: The mean after each epoch, and some figures.
        tables: The table before every CHECKPOINT-th epoch.
    """

    epochs: np.ndarray
    readings: np.ndarray
    kicks: Floats
    shifts: Floats
    track: Floats
    tables: Floats


class Trail(NamedTuple):
    """What the pass back needs of each epoch, by its number modulo their length; and room to work in.

    Attributes:
        operations: The target row, the source row and the factor. They end at a negative target.
        updates: For each reading, its row of the observation matrix with the weighted innovation and the
            weight, and its gain.
    """

    operations: Floats
    updates: Floats
    work: Floats


@inline_kernel
def _emit(operations: Floats, count: int, target: int, source: int, factor: float) -> int:
    """Row `target` gains `factor` times row `source`. A source of -1 adds `factor` to the mean alone."""
    operations[count, 0], operations[count, 1], operations[count, 2] = target, source, factor
    operations[count + 1, 0] = -1
    return count + (factor != 0)


@inline_kernel
def _add_row(rows: Bundles, target: int, source: int, factor: float, width: int) -> None:
    """In the first `width` columns."""
    into, added, whole = rows[np.uint64(target)], rows[np.uint64(source)], np.uint64(width // WIDTH)
    for index in range(whole):
        into[index] += factor * added[index]
    if width % WIDTH:
        into[whole] += factor * (lane_numbers() <= width % WIDTH - 1) * added[whole]


@inline_kernel
def _with_play(level: float, value: float, play: float) -> float:
    return min(max(level, value - play), value + play)


@inline_kernel
def _transpose(table: Floats, size: int) -> None:
    whole = size - size % WIDTH
    for row in range(0, whole, WIDTH):
        for column in range(0, row + 1, WIDTH):
            swap_squares(table, row, column)
    for row in range(whole, size):
        for column in range(row):
            table[row, column], table[column, row] = table[column, row], table[row, column]


@inline_kernel
def _weighted_sum(weights: Floats, rows: Bundles, size: int, into: Bundles) -> None:
    for index in range(rows.shape[1]):
        into[index] = 0.0
    for state in range(size):
        if weights[state]:
            for index in range(rows.shape[1]):
                into[index] += weights[state] * rows[state, index]


@inline_kernel
def _supply(terms: Floats, operations: Floats, count: int, target: int, factor: float) -> int:
    """Add `factor` times some `terms` of the flow into a node."""
    for term in range(len(terms)):
        count = _emit(operations, count, target, int(terms[term, 0]), factor * terms[term, 1])
    return count


@inline_kernel
def _friction(model: CoarseModel, link: int, flow: float) -> tuple[float, float]:
    """The nominal head lost in a link, and its slope against the flow."""
    place = min(abs(flow) / model.knot, 1e9) if abs(flow) > 0 else 0.0
    knot = min(int(place), model.losses.shape[1] - 2)
    rise = model.losses[link, knot + 1] - model.losses[link, knot]
    return math.copysign(model.losses[link, knot] + (place - knot) * rise, flow), rise / model.knot


@inline_kernel
def _dynamics(
    model: CoarseModel,
    table: Floats,
    readings: np.ndarray,
    pumped: float,
    drive: float,
    operations: Floats,
    work: Floats,
) -> int:
    """One epoch of mass and momentum, as row operations. `work[0]` is left with each node's lead.

    A link's momentum sees the heads a share θ through the epoch. θ grows with the Courant number, so that
    waves are hardly damped where they are resolved, and a short line is stable.
    """
    at, step, nodes, size = model.at, model.epoch, len(model.storage), model.at.size
    scale, count, spans = table[at.storage, size], 0, at.weight - at.friction
    lead, give, pivot = work[0], work[1], work[2]
    is_fed = False  # With nothing going in or out, no storage could explain a fall in pressure.
    for link in range(len(model.sources)):
        is_fed |= model.sources[link] > 0 and abs(table[at.flow + link, size]) > model.rest / 4
    for span in range(spans if at.storage > at.weight else 0):
        count = _emit(operations, count, at.weight + span, at.weight + spans + span, pumped)
    count = _emit(operations, count, at.swelling, at.swelling, -step / DAY)  # No warming lasts.
    for meter in range(at.lag - at.drift):
        count = _emit(operations, count, at.gain + model.meters[meter], at.drift + meter, step)
    for node in range(nodes):
        count = _emit(operations, count, at.loss + node, at.loss + node, drive - 1)
        count = _emit(operations, count, at.loss + node, at.growth + node, step)
        rise = step / (scale * model.storage[node])
        before, after = model.inertia[node], model.inertia[node + 1]
        inertia = min(before, after) or max(before, after)
        share = rise * step / (rise * step + inertia)
        give[node], lead[node] = share * rise, (1 - max(share, 0.5)) * rise
        # With more storage than was thought, the head would have risen less.
        moved = 0.0
        for sensor in range(len(readings) if is_fed else 0):
            moved += model.pulls[node, sensor] * readings[sensor].move
        count = _emit(operations, count, node, at.storage, -moved / scale)
        count = _emit(operations, count, node, -1, moved)
    for link in range(1, nodes):
        if model.inertia[link] == 0:
            continue
        state, span = at.flow + link, model.spans[link]
        flow, share = table[state, size], table[at.friction + span, size]
        loss, slope = _friction(model, link, flow)
        steady = _friction(model, link, table[size + LEVEL, state])[0]
        loss, slope = loss * max(1 + share, 0.1), slope * max(1 + share, 0.1)
        count = _emit(operations, count, state, state, model.inertia[link] / step - 1)
        count = _emit(operations, count, state, -1, slope * flow - loss + steady * share)
        count = _emit(operations, count, state, at.friction + span, -steady)
        if at.storage > at.weight:
            count = _emit(operations, count, state, at.weight + span, -model.span_shares[link])
        for side in range(2):
            node, sign = link - 1 + side, 1 - 2 * side
            count = _emit(operations, count, state, node, sign)
            count = _supply(model.supplies[0, node], operations, count, state, sign * give[node])
        pivot[link] = model.inertia[link] / step + slope + give[link - 1] + give[link]
        if model.inertia[link - 1]:
            count = _emit(operations, count, state, state - 1, give[link - 1] / pivot[link - 1])
            pivot[link] -= give[link - 1] ** 2 / pivot[link - 1]
    for link in range(nodes - 1, 0, -1):
        if model.inertia[link]:
            state = at.flow + link
            count = _emit(operations, count, state, state + 1, give[link] * (model.inertia[link + 1] > 0))
            count = _emit(operations, count, state, state, 1 / pivot[link] - 1)
    for node in range(nodes):
        count = _supply(
            model.supplies[1, node], operations, count, node, step / (scale * model.storage[node])
        )
    return count


@inline_kernel
def _walk(model: CoarseModel, table: Floats, epoch: Any, kicks: Floats) -> float:
    """Add the accepted jumps, and what time, pumping and stirs wear away. Returns the share pumped."""
    at, nodes, size = model.at, len(model.storage), model.at.size
    sundry, restless = table[size + SUNDRY], table[size + RESTLESS]
    flow = abs(table[at.flow, size] + table[at.flow + nodes, size]) / 2
    # No line gains liquid, so each gain that had to be accepted shows that its stirs are misjudged by more.
    sundry[UNRULY] = (2 * sundry[UNRULY] + 1 if epoch.is_odd else sundry[UNRULY]) * (1 - 1 / UNRULY_MEMORY)
    pumped, stir = flow * epoch.elapsed * model.per_volume, epoch.stir * (1 + sundry[UNRULY]) ** 2
    surged = epoch.surged if len(model.meters) else epoch.moved
    is_after_outage = epoch.elapsed > 1.5 * model.epoch
    for state in range(size):
        if kicks[state] < 0:
            for column in range(size):
                table[state, column] = table[column, state] = 0
            table[state, size] = restless[state] = 0
        elif kicks[state] > 0:
            table[state, state] += kicks[state]
            restless[state] = HOLE_CHANGE / 4 * kicks[state]
            sundry[AGE] = 0 if at.loss <= state < at.growth else sundry[AGE]
        # A jump may have been a ramp, or a mistake, so its state stays loose for about a transit.
        restless[state] *= 1 - 1 / EPOCHS_PER_TRANSIT if restless[state] > 1e-30 else 0
        walks = model.walks[0, state] * epoch.elapsed + model.walks[1, state] * pumped
        walks += model.walks[2, state] * stir * (epoch.moved if state < nodes else surged)
        table[state, state] += restless[state] + walks
        if is_after_outage and state < at.loss and table[state, state] > 0:
            table[state, state] += (model.impedance if state < nodes else 1) ** 2 * (flow + model.rest) ** 2

    # Liquid that enters hot shrinks as it goes. A meter may also step with its thermometer.
    heat = _with_play(sundry[HEAT], epoch.swelling, HEAT_PLAY)
    step, sundry[HEAT] = heat - sundry[HEAT], heat
    cooling = step**2 + (COOLING_CHANGE * heat) ** 2 * pumped
    table[at.swelling, at.swelling] += cooling * (max(flow, model.rest) * model.per_volume) ** 2
    for meter in model.meters:
        table[at.gain + meter, at.gain + meter] += step**2

    scale = table[at.storage, size] = min(max(table[at.storage, size], LEAST_STORAGE), MOST_STORAGE)
    if epoch.moved**2 > epoch.noise:  # What more than doubles the storage is air, which comes and goes.
        table[at.storage, at.storage] += (AIR_CHANGE * max(scale - 2, 0)) ** 2
    for state in range(at.loss):
        play = PLAY * math.sqrt(epoch.noise) / (model.impedance if state >= nodes else 1)
        level = _with_play(table[size + LEVEL, state], table[state, size], play)
        table[size + LEVEL, state] = level * (state < nodes or abs(table[state, size]) > play)
    return pumped


@inline_kernel
def _free_flows(model: CoarseModel, table: Floats, epoch: Any, readings: np.ndarray) -> None:
    """Operations are inputs: the flows of the ends, stations and branches may do what the sensors show."""
    at, step, nodes, size = model.at, model.epoch, len(model.storage), model.at.size
    waves = model.wave_error**2 * (epoch.stir**2 + epoch.calm)
    # A historian's silence says that little has moved.
    moves = (THINNED if model.is_thinned else 1) * epoch.calm + epoch.moved**2
    through = min(abs(table[at.flow, size]), abs(table[at.flow + nodes, size]))
    for link in range(len(model.sources)):
        state = at.flow + link
        if model.sources[link]:
            # A branch with no meter only answers the line, or it would hide every leak.
            freedom = 1 / UNSEEN if link > nodes else UNSEEN**2
            # A station that holds back a head with no flow is closed, unless both ends flow.
            is_still = 0 < link < nodes and max(abs(table[state, size]), through) < 2 * model.rest
            if is_still and table[link - 1, size] - table[link, size] > UNSEEN * model.rest * model.impedance:
                freedom = 1 / UNSEEN**4
            for sensor in range(len(readings)):
                if model.reads[sensor] == state:
                    is_heard = model.is_thinned or not math.isnan(readings[sensor].value)
                    freedom = (1.0 if is_heard else UNSEEN) if readings[sensor].alive else UNSEEN**2
            table[state, state] += freedom * moves / model.sources[link] ** 2
        elif model.inertia[link]:
            table[state, state] += waves * (step / model.inertia[link]) ** 2 / nodes
    for sensor in range(len(readings)):
        reading, state = readings[sensor], model.reads[sensor]
        if state < at.flow or not abs(reading.value) > 0:
            continue
        link = state - at.flow
        if model.sources[link]:
            table[state, state] += (3 * reading.change) ** 2 * min(step / reading.wait, 1)
        expected = table[state, size] * (1 + table[at.gain + sensor, size]) + table[at.zero + sensor, size]
        change = max((reading.value - expected) ** 2 - PLAY**2 * reading.variance, 0)
        # When between two samples the flow changed is unknown.
        node = min(link, nodes - 1) if link <= nodes else model.draws[link - nodes - 1]
        rise = reading.lapse / (table[at.storage, size] * model.storage[node])
        table[node, node] += change * rise**2 / 12


@inline_kernel
def _follow_holes(model: CoarseModel, table: Floats, epoch: Any, readings: np.ndarray) -> float:
    """Follow the pressure at the open holes, and any cavity. Returns the factor by which their flow moved."""
    at, nodes, size = model.at, len(model.storage), model.at.size
    sundry, heads, scale = table[size + SUNDRY], table[size + BEFORE], table[at.storage, size]
    total = weights = before = now = packing = 0.0
    is_slack = False
    for node in range(nodes):
        head, loss = 0.0, table[at.loss + node, size]
        for sensor in range(len(readings)):
            if model.pulls[node, sensor]:
                head += model.pulls[node, sensor] * readings[sensor].level
        # The gauges' levels are free of noise, and a leg without any is taken to keep its head.
        head = head if abs(head) > 0 else heads[node]
        total, weights = total + loss, weights + max(loss, 0)
        before += max(loss, 0) * max(heads[node] - model.elevations[node], 1)
        now += max(loss, 0) * max(head - model.elevations[node], 1)
        is_slack |= head < model.slack[node]
        packing += (head - heads[node]) * scale * model.storage[node] / model.epoch
        heads[node] = head
    drive = math.sqrt(now / before) if before > 0 and sundry[GAUGED] else 1.0
    sundry[DRIVE] *= drive
    sundry[AGE] += epoch.elapsed
    # Where the line is slack, what leaves it opens a cavity, and what enters fills that first.
    gained = packing + total + table[at.flow + nodes, size] - table[at.flow, size]
    gained -= table[at.swelling, size] / model.per_volume
    for branch in range(len(model.draws)):
        gained += table[at.flow + nodes + 1 + branch, size]
    if is_slack and sundry[GAUGED]:
        sundry[VOID] = max(sundry[VOID] + gained * model.epoch * (1 + VOID_ERROR * (gained > 0)), 0)
    else:  # A passing wave may lift the gauges while the cavity stays.
        sundry[VOID] *= (1 - 1 / WAIT) * (sundry[VOID] > model.storage[0])
    change = total**2 * (HOLE_CHANGE * epoch.elapsed / sundry[AGE] + (drive - 1) ** 2)
    for node in range(nodes):
        if weights > 0:
            table[at.loss + node, at.loss + node] += change * max(table[at.loss + node, size], 0) / weights
        if heads[node] < model.slack[node]:
            table[node, node] += (sundry[VOID] / 2 / (scale * model.storage[node])) ** 2
    return drive


@inline_kernel
def _update(
    table: Floats, size: int, value: float, variance: float, doubted: bool, note: Floats, seen: Floats
) -> None:
    """Take in one reading, whose row is in `note[0]`. One that is `doubted` must agree with the filter."""
    row, gain, rows, shown = note[0], note[1], bundled(table), bundled(seen)
    _weighted_sum(row, rows, size, shown)
    for state in range(size):
        variance += row[state] * seen[state]
    innovation = value - seen[size]
    if not variance > 0 or (doubted and innovation**2 > OUTLIER**2 * variance):
        return
    weight = 1 / variance
    row[size], row[size + 1], seen[size] = innovation * weight, weight, -innovation
    table[size + SUNDRY, MISFIT] += min(innovation**2 * weight, OUTLIER**2) + math.log(variance)
    for trial in range(TRIALS):
        signature = seen[size + 1 + trial]
        table[size + SCORE, trial] += signature * innovation * weight
        table[size + INFORMATION, trial] += signature**2 * weight
    for state in range(size):
        gain[state] = factor = seen[state] * weight
        for index in range(rows.shape[1] if factor else 0):
            rows[state, index] -= factor * shown[index]


@inline_kernel
def _observe(
    model: CoarseModel,
    table: Floats,
    epoch: Any,
    readings: np.ndarray,
    updates: Floats,
    work: Floats,
) -> None:
    """Take in the gauges, and then the meters."""
    at, nodes, size = model.at, len(model.storage), model.at.size
    sundry = table[size + SUNDRY]
    waves = (
        math.hypot(model.wave_error * epoch.stir, model.timing * epoch.moved) * (1 + sundry[UNRULY])
    ) ** 2
    updates[:, 0] = 0
    sundry[GAUGED] = 0
    for turn in range(len(model.order)):
        sensor = model.order[turn]
        reading, state, row = readings[sensor], model.reads[sensor], updates[turn, 0]
        sundry[GAUGED] += reading.alive * (state < nodes)
        if math.isnan(reading.value):
            continue
        value, variance, level = reading.value, reading.variance, table[size + LEVEL, state]
        is_cut_off = state >= nodes and value == 0
        # A meter that falls to zero while the gauges say that the flow goes on has failed.
        goes_on = sundry[GAUGED] > 0 and abs(table[state, size] + reading.change) < abs(reading.change) / 2
        if state < nodes:
            terms = model.supplies[1, state]
            for term in range(len(terms)):
                row[int(terms[term, 0])] -= work[0, state] * terms[term, 1]
            variance, level = variance + waves, level - model.elevations[state]
        elif abs(reading.level) > model.rest:
            sundry[FLOWING] = 1
        row[state] = 1
        if not is_cut_off:  # Or a shut branch's zero would soak up whatever the model lacks.
            row[at.zero + sensor] = 1
            gain = table[at.gain + sensor, size]
            row[state], value = 1 + gain, value + gain * table[size + LEVEL, state]
            row[at.gain + sensor] = level
            row[at.lag + sensor] = -reading.move / model.epoch
        _update(table, size, value, variance, is_cut_off and goes_on, updates[turn], work[4])


@inline_kernel
def _assume(
    model: CoarseModel, table: Floats, epoch: Any, readings: np.ndarray, updates: Floats, work: Floats
) -> None:
    """Take in what stands for the gauges of a leg that has none, and for the meter of a resting end."""
    at, nodes, size, sensors = model.at, len(model.storage), model.at.size, len(readings)
    sundry = table[size + SUNDRY]
    for leg in range(model.legs[-1] + 1):
        anchor, row, gauged = at.anchor + leg, updates[sensors + leg, 0], False
        for sensor in range(sensors):
            state = model.reads[sensor]
            gauged |= 0 <= state < nodes and model.legs[state] == leg and readings[sensor].alive > 0
        if gauged:
            table[anchor, anchor] = max(table[anchor, anchor], 1e8)
            continue
        # With no gauge, the pack is a lagged copy of the flows, by slopes that the swings show.
        share, learnt, looseness = 0.0, 0.0, 2 * (1 + sundry[UNRULY])
        for slope in range(at.slope, size):
            end, lag = (slope - at.slope) % 2, (slope - at.slope) // 2
            copies = table[size + LEVEL]
            copies[slope] += (copies[at.flow + end * nodes] - copies[slope]) / 4 ** (lag + 1)
            row[slope] = -copies[slope]
            learnt += table[slope, size]
        looseness += abs(learnt) / model.impedance / 2
        table[anchor, anchor] += looseness**2 * epoch.moved * epoch.stir
        for node in range(nodes):
            share += model.volumes[node] * (model.legs[node] == leg)
        for node in range(nodes):
            row[node] = model.volumes[node] * (model.legs[node] == leg) / share
        row[anchor] = -1
        variance = looseness**2 * (epoch.noise + epoch.stir**2)
        _update(table, size, 0.0, variance, False, updates[sensors + leg], work[4])
    for end in range(0 if sundry[FLOWING] else len(model.resting)):
        note = updates[len(updates) - 2 + end]
        note[0, model.resting[end]] = 1
        _update(table, size, 0.0, 0.01 * epoch.calm / model.impedance**2, False, note, work[4])


@inline_kernel
def _try_leaks(model: CoarseModel, table: Floats, number: int, is_calm: bool, track: Floats) -> None:
    """Note the trial leaks' best score, over its usual spread, and start anew those whose time is up."""
    at, size = model.at, model.at.size
    score, information, spread = table[size + SCORE], table[size + INFORMATION], table[size + SPREAD]
    squares, counts = table[size + SQUARES], table[size + COUNT]
    best = keenest = 0.0
    # A stop does not show how the meters wander when they run, so it may not make the line look calmer.
    is_stopped = table[size + SUNDRY, FLOWING] * (abs(table[at.flow, size]) < model.rest)
    track[size + BRIEF_SENSITIVITY] = math.inf
    for trial in range(TRIALS):
        octave, is_step, is_sensor = _OCTAVES[trial], trial < 2 * OCTAVES, trial >= TRIALS - 4
        is_seep = not (is_step or is_sensor)
        life = 4 << octave
        age = (number + trial % 2 * life // 2 & life - 1) + 1
        square = score[trial] ** 2 / information[trial] if information[trial] > 0 else 0.0
        keenest = max(keenest, information[trial] / max(spread[octave], UNTRIED) * is_step)
        usual = min(spread[octave], table[size + BORN, trial])  # An event must not pass for its own scale.
        if square > best * usual:
            best, track[size + SIGMAS_AGE] = square / usual, age
        if age < life:
            continue
        if information[trial] > 0 and number >= life // 2 and (is_step or (is_sensor and is_calm)):
            keep = 1 - 1 / SPREAD_MEMORY
            square = max(square, spread[octave] * is_stopped)
            squares[octave] = keep * squares[octave] + min(square, 9 * spread[octave])
            counts[octave] = keep * counts[octave] + 1
            # Few long trials have ended, so they lean on the shorter ones.
            for longer in range(octave, OCTAVES):
                growth = min(max(spread[longer - 1] / spread[longer - 2] / 1.5, 1), 3) if longer > 1 else 1.0
                guess, weight = (
                    (spread[longer - 1] * growth, 4.0) if longer else (OUTLIER**2, 4 / (4 + counts[0]))
                )
                spread[longer] = max((squares[longer] + weight * guess) / (counts[longer] + weight), 1)
        if life == 2 * CHECKPOINT and number >= life:
            track[size + BRIEF_SENSITIVITY] = information[trial] / spread[octave]
        score[trial] = information[trial] = 0
        table[size + BORN, trial] = spread[octave]
        for state in range(size):
            table[state, size + 1 + trial] = 0
        if is_sensor:
            table[at.zero + model.order[number // life % len(model.order)], size + 1 + trial] = 1
        for node in range(0 if is_sensor else len(model.volumes)):
            table[(at.growth if is_seep else at.loss) + node, size + 1 + trial] = (
                model.volumes[node] * model.per_volume
            )
    track[size + SIGMAS], track[size + SENSITIVITY] = math.sqrt(best), keenest


@in_place_kernel
def advance(
    model: CoarseModel,
    table: Floats,
    rings: Rings,
    notes: Trail,
    first: int,
    stop: int,
    calm_until: int,
    limit: float,
) -> int:
    """Filter the epochs from `first` to `stop`, and return the number of the next.

    From `calm_until` on, it stops after an epoch in which a trial leak scores over `limit`.
    """
    at, size, width = model.at, model.at.size, table.shape[1]
    for number in range(first, stop):
        slot, page = number % len(rings.epochs), number % len(notes.operations)
        if number % CHECKPOINT == 0:
            for row in range(size):  # Rounding must not be left to grow.
                for column in range(row):
                    table[row, column] = table[column, row]
            saved = rings.tables[slot // CHECKPOINT]
            for row in range(len(table)):
                for column in range(width):
                    saved[row, column] = table[row, column]
        epoch, readings, track = rings.epochs[slot], rings.readings[slot], rings.track[slot]
        operations = notes.operations[page]
        pumped = _walk(model, table, epoch, rings.kicks[slot])
        _free_flows(model, table, epoch, readings)
        drive = _follow_holes(model, table, epoch, readings)
        for node in range(at.flow):
            table[at.loss + node, size] += rings.shifts[slot, node]
        count = _dynamics(model, table, readings, pumped, drive, operations, notes.work)
        for side in range(2):
            for index in range(count):
                target, source = int(operations[index, 0]), int(operations[index, 1])
                factor = operations[index, 2]
                if source >= 0:
                    _add_row(bundled(table), target, source, factor, size if side else width)
                elif not side:
                    table[target, size] += factor
            if not side:
                _transpose(table, size)
        misfit = table[size + SUNDRY, MISFIT]
        _observe(model, table, epoch, readings, notes.updates[page], notes.work)
        _assume(model, table, epoch, readings, notes.updates[page], notes.work)
        if epoch.stir**2 < epoch.noise:  # Calm readings cannot tell which meter is which.
            table[size + SUNDRY, MISFIT] = misfit
        _try_leaks(model, table, number, epoch.stir < PLAY * math.sqrt(epoch.noise), track)
        variance = 0.0
        for state in range(size):
            track[state] = table[state, size]
        for row in range(at.loss, at.growth):
            for column in range(at.loss, at.growth):
                variance += table[row, column]
        track[size + LOSS_ERROR] = math.sqrt(max(variance, 0))
        track[size + TRACKED_DRIVE] = table[size + SUNDRY, DRIVE]
        track[size + TRACKED_VOID] = table[size + SUNDRY, VOID]
        if number >= calm_until and track[size + SIGMAS] > limit:
            return number + 1
    return stop


@in_place_kernel
def score_jumps(notes: Trail, stop: int, onsets: Ints, table: Floats, found: Floats) -> None:
    """For a jump in the states just before each of `onsets`, latest first: its information, then its score.

    This is de Jong and Penzer's (1998) form of Willsky and Jones's generalised likelihood ratio.
    """
    size, wanted = table.shape[0], 0
    seen = notes.work[4]
    for number in range(stop - 1, onsets[-1] - 1, -1):
        page = number % len(notes.operations)
        operations = notes.operations[page]
        updates = notes.updates[page]
        for turn in range(len(updates) - 1, -1, -1):
            row = updates[turn, 0]
            gain = updates[turn, 1]
            if row[size + 1] == 0:
                continue
            _weighted_sum(gain, bundled(table), size, bundled(seen))
            both = row[size + 1]
            for state in range(size):
                both += gain[state] * seen[state]
            for state in range(size):
                factor = row[state]
                if factor != 0:
                    for column in range(size):
                        change = factor * (both * row[column] / 2 - seen[column])
                        table[state, column] += change
                        table[column, state] += change
                    table[state, size] += factor * (row[size] - seen[size])
        count = 0
        while operations[count, 0] >= 0:
            count += 1
        for side in range(2):
            for index in range(count - 1, -1, -1):
                target, source = int(operations[index, 0]), int(operations[index, 1])
                if source >= 0:
                    _add_row(bundled(table), source, target, operations[index, 2], size + 1 - side)
            if not side:
                _transpose(table, size)
        if number == onsets[wanted]:
            for state in range(size):
                for column in range(size + 1):
                    found[wanted, state, column] = table[state, column]
            wanted += 1
