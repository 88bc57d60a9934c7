"""The flow lost between two meters: inflow, less outflow and the branches' draw, less what the line stores.

A manoeuvre loses nothing; a leak does as soon as its first wave arrives.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, in_place_kernel
from pfleak.detection.health import HEALTHY, Rows, States
from pfleak.detection.layout import Layout
from pfleak.detection.line_pack import LinePack, usable_gauges
from pfleak.detection.meters import EndFlows, Meter
from pfleak.estimation.kalman import SparseRows
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import Element, Law
from pfleak.hydraulics.line_fill import liquid_of, product_range
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE

# Columns of a balance. In m³/s: the loss, the throughput, and a flow whose changes may show as a loss.
# In m³/s × ticks: the line pack, its possible error, and the pack that the mean pressure alone implies.
# Then the noise variance per tick of the two meters and of the pack.
LOSS, FLOW, SUSPECT, PACK, DOUBT, PRESSURE, UP_VARIANCE, DOWN_VARIANCE, PACK_VARIANCE = range(9)
COLUMNS = 9

# Shares of a change that may be in error: of the pack while waves pass, and once they have settled;
# of the flow between real meters, and where friction stands in for one.
_WAVE_ERROR, _PACK_ERROR, GAIN_ERROR, _FRICTION_ERROR = 0.15, 0.1, 0.03, 0.2
# Those errors are this many times larger when the sensors, the liquid or the wall give less to go on.
_WORSE = 2.5
_METER_LAG = 0.5
# A reading that is held for ticks may be a historian's. Those differ by more than their means err.
_HELD_TICKS, _HELD_NOISE = 2.0, 0.3
_LEVEL_MEMORY, _LONG_MEMORY = 32, 1024
_OFFSET_TRANSITS = 4
_WARM_FRONT = 0.1  # the share by which friction may differ across a change of temperature
_SLOPES = 32  # places along a stand-in's span at which the steepest is looked for
_LEAST_PRESSURE = 5.0  # m


class Tolerances(NamedTuple):
    """What the step test must allow for.

    Attributes:
        pack_error: The share of a lasting change in line pack that may be wrong.
        flow_error: The share of a lasting change in throughput that may show as a loss.
        unseen_pack: Ticks of that change which the line may store where no sensor sees it.
        drift: The loss that a changing liquid may add in a tick, as a share of the throughput.
        up_memory: Ticks for which the upstream meter's noise lasts; zero for a real meter.
        down_memory: The same downstream.
        quietest: The least share of the sensors' noise that the loss may prove to have.
    """

    pack_error: float
    flow_error: float
    unseen_pack: float
    drift: float
    up_memory: float
    down_memory: float
    quietest: float


class _Terms(NamedTuple):
    """What the kernel needs beside the rows."""

    meters: Ints  # the real ones at the ends, and those on branches
    branch_meters: Ints
    gauges: Ints
    pulls: Floats
    levels: Floats
    storage: Floats  # by reach
    scales: Floats
    wave_errors: Floats
    lag: float  # ticks by which a meter may be out of step with the pack
    fading: float
    volume: float  # of the line, in m³/s × ticks
    breathing: Floats  # by reach: the share by which an unmetered draw follows a metre of head, as an orifice


class Balance:
    """The loss between `meters`, row by row, starting from the steady readings `levels`.

    Attributes:
        metered: Whether both meters are real.
        unmetered: The branches between the meters whose own flow is not known.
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
        real = [meter.first for meter in meters if meter.is_real]
        self.metered, ends = len(real) == 2, (up.position, down.position)
        steady = layout.calibration(levels, layout.noise_floor, live).steady
        steady = SteadyState(
            steady.chain, steady.flows, steady.heads
        )  # the first row says little of friction
        whole, own = TimeScales.of(steady), TimeScales.of(steady, ends)
        self.settling = math.ceil((2 * whole.transit + own.draining / 4) / tick)
        offset_ticks = max(_OFFSET_TRANSITS * whole.transit / tick, float(_LEVEL_MEMORY))
        self._ends = EndFlows(layout, meters, steady, tick, offset_ticks)

        branches = [e for e in layout.chain.of_law(Law.SHUNT) if ends[0] <= e.position <= ends[1]]
        metering = {branch: np.flatnonzero(live & layout.on_branch(branch.name)) for branch in branches}
        self.unmetered: list[Element] = [branch for branch in branches if not len(metering[branch])]
        branch_meters = np.array([found[0] for found in metering.values() if len(found)], np.int64)
        gauges = usable_gauges(layout, live, ends)
        self._pack = pack = LinePack(layout, steady, ends, gauges, branch_meters, tick)

        transit, diffusion = own.transit / tick, own.draining / tick
        read = np.array([*real, *branch_meters], np.int64)
        slowest = periods[[*read, *gauges]].max() / tick
        lag = (periods[read].max() + _METER_LAG) / tick if len(read) else 0.0
        # Without pressures, any imbalance may be line pack until the line has had time to settle.
        unseen = 0.0 if len(gauges) else 2 * transit + diffusion
        lag += min(periods[gauges].max() / tick - 1, 2 * transit + diffusion) if len(gauges) else 0
        inside = np.clip(layout.positions[gauges], *ends)
        bracketed = len(inside) > 1 and np.ptp(inside) > (down.position - up.position) / 2
        plastic = any(section.material for section in layout.pipeline.sections)
        worse = 1.0 if bracketed and not (plastic or len(layout.pipeline.products) > 1) else _WORSE
        # An error in friction mostly cancels between two stand-ins on the same kind of pipe.
        friction_error = _FRICTION_ERROR / (2 if not real and len(layout.chain.lengths) == 1 else 1)
        friction_error *= _WORSE if steady.transitional.any() or layout.liquid_varies else 1
        unseen_pack = _WORSE * unseen if bracketed or unseen else transit + diffusion / 2
        # A station without a sensor on each side moves the pack around it unseen.
        blind = sum(TimeScales.of(steady, span).transit for span in pack.blind) / tick if len(gauges) else 0.0
        self.tolerances = Tolerances(
            worse * _PACK_ERROR,
            GAIN_ERROR if self.metered else friction_error,
            unseen_pack + blind * (1 + whole.damping),
            _liquid_drift(layout, meters, steady) * tick,
            float(self._ends.memories[0]),
            float(self._ends.memories[1]),
            _HELD_NOISE if self.metered and slowest > _HELD_TICKS else 1.0,
        )
        wave_error = worse * _WAVE_ERROR + min(slowest / transit, 1) / 2
        breathing = np.zeros(len(pack.storage))
        for branch in self.unmetered if len(gauges) else ():
            pressure = max(float(steady.pressure_head(branch.position) or 0), _LEAST_PRESSURE)
            breathing[pack.reach_of(branch.position)] += 0.5 / pressure / len(self.unmetered)
        volume = float(np.diff(steady.chain.integral(steady.chain.areas, ends))[0]) / tick
        self._terms = _Terms(
            read,
            branch_meters,
            gauges,
            pack.pulls,
            np.append(levels, [np.nan, np.nan]),
            pack.storage * bool(len(gauges)),
            pack.scales * bool(len(gauges)),
            wave_error + pack.blind_shares,
            lag + unseen + blind,
            1 / (1 + max(transit, unseen) + slowest),
            volume,
            breathing,
        )
        self._state, self._slow = np.zeros(5), np.zeros(len(pack.storage) + 2 + len(branch_meters))

    def push(self, rows: Rows, seams: Bools) -> Floats:
        """The balance of the next rows. `seams` marks those that follow an outage."""
        balance, terms = np.empty((len(rows.time), COLUMNS)), self._terms
        flows = self._ends.push(rows.values, rows.noise)
        if np.isnan(terms.levels[-1]) and len(flows):
            terms.levels[-2:] = flows[0, :2]
        sources = np.zeros((len(flows), len(self._pack.inputs.column)))
        _fill_sources(rows.values, flows, terms.levels, self._pack.inputs, sources)
        for first, stop in pairwise(sorted({0, *np.flatnonzero(seams).tolist(), len(seams)})):
            part, own = rows.part(first, stop), slice(first, stop)
            followed = self._pack.push(sources[own], restart=bool(seams[first] and self._state[0]))
            sensors = part.values, part.noise, part.states, part.swelling
            _book(*sensors, flows[own], followed, terms, self._state, self._slow, balance[own])
        return balance


def _liquid_drift(layout: Layout, meters: tuple[Meter, Meter], steady: SteadyState) -> float:
    """The share by which a stand-in's flow may drift in a second, as another liquid fills its span."""
    if not layout.liquid_varies:
        return 0.0
    chain, flows, (middle, reach) = steady.chain, steady.segment_flows, product_range(layout.pipeline)
    densities = np.full((2, len(flows)), [[middle - reach], [middle + reach]])
    products = Chain(
        layout.pipeline, chain.joints, liquid_of(layout.pipeline, densities, STANDARD_TEMPERATURE)
    )
    friction = np.abs(np.diff(products.friction(flows), axis=0)[0]) + _WARM_FRONT * np.abs(
        chain.friction(flows)
    )
    rates = [0.0]
    for span in (layout.positions[[meter.first, meter.second]] for meter in meters if not meter.is_real):
        places = np.linspace(span[0], span[1], _SLOPES + 1)
        climbs = np.abs(np.diff(layout.pipeline.elevation(places)) / np.diff(places))
        contrast = friction[chain.segment(places[:-1])] + 2 * reach / layout.pipeline.fluid.density * climbs
        rates.append(contrast.max() / chain.areas.min() / (np.ptp(steady.resistance(span)) + 1e-9))
    return float(max(rates))


@in_place_kernel
def _fill_sources(values: Floats, flows: Floats, levels: Floats, inputs: SparseRows, sources: Floats) -> None:
    sensors = values.shape[1]
    for element in range(len(inputs.column)):
        for entry in range(inputs.column.shape[1]):
            column, weight = inputs.column[element, entry], inputs.weight[element, entry]
            if weight:
                table, own = (values, column) if column < sensors else (flows, column - sensors)
                for row in range(len(values)):
                    sources[row, element] += weight * (table[row, own] - levels[column])


@in_place_kernel
def _book(
    values: Floats,
    noise: Floats,
    states: States,
    swelling: Floats,
    flows: Floats,
    followed: Floats,
    terms: _Terms,
    state: Floats,
    slow: Floats,
    balance: Floats,
) -> None:
    count, level, pack, swollen, usual = state[0], state[1], state[2], state[3], state[4]
    reaches, storage = len(terms.storage), 0.0
    for reach in range(reaches):
        storage += terms.storage[reach]
    for row in range(len(values)):
        count += 1
        fading = 1.0 if count == 1 else terms.fading
        blind, doubt, drawn, suspect = False, 0.0, 0.0, 0.0
        for meter in terms.meters:
            blind |= states[row, meter] != HEALTHY
        balance[row, UP_VARIANCE], balance[row, DOWN_VARIANCE] = flows[row, 2], flows[row, 3]
        for index in range(2 + len(terms.branch_meters)):
            if index < 2:
                flow, variance = flows[row, index], flows[row, 2 + index]
            else:
                meter = terms.branch_meters[index - 2]
                flow, variance = values[row, meter], noise[row, meter] ** 2
                drawn, suspect = drawn + flow, suspect + GAIN_ERROR * abs(flow)
                balance[row, DOWN_VARIANCE] += variance
            slow[reaches + index] += fading * (flow - slow[reaches + index])
            doubt += terms.lag * max(abs(flow - slow[reaches + index]) - 2 * math.sqrt(variance), 0.0)

        packed = pressure = variance = breath = 0.0
        for index in range(len(terms.gauges)):
            gauge = terms.gauges[index]
            pressure += terms.pulls[index] * (values[row, gauge] - terms.levels[gauge])
            variance += (terms.pulls[index] * noise[row, gauge]) ** 2
        for reach in range(reaches):
            head = followed[row, 0, reach]
            packed += terms.scales[reach] * followed[row, 1, reach]
            breath += terms.breathing[reach] * head
            slow[reach] += fading * (head - slow[reach])
            doubt += terms.wave_errors[reach] * terms.storage[reach] * abs(head - slow[reach])
        inflow, outflow = flows[row, 0], flows[row, 1]
        pack += 0.0 if blind else packed
        if count == 1:
            level, swollen = inflow - outflow - drawn, swelling[row]
        # An unmetered delivery may answer the pressure or hold its flow, so half that answer is expected.
        breath *= 0.5 * max(usual, 0.0)
        loss = level if blind else inflow - outflow - drawn - packed - breath
        usual += (loss - usual) / min(count, _LONG_MEMORY)
        level += (loss - level) / min(count, _LEVEL_MEMORY)
        # Warmer liquid entering leaves the line holding less, until it has passed through.
        throughput = 0.5 * (inflow + outflow)
        swollen += min(abs(throughput) / terms.volume, 1.0) * (swelling[row] - swollen)
        suspect += abs(throughput) * (swelling[row] - swollen) + 1.2 * breath
        balance[row, LOSS], balance[row, FLOW], balance[row, SUSPECT] = loss, throughput, suspect
        balance[row, PACK], balance[row, DOUBT], balance[row, PRESSURE] = pack, doubt, storage * pressure
        balance[row, PACK_VARIANCE] = storage**2 * variance
    state[0], state[1], state[2], state[3], state[4] = count, level, pack, swollen, usual
