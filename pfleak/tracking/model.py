"""The filter's states, what is known of them at the start, and how fast that is forgotten."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.estimation.kalman import sparse_rows
from pfleak.hydraulics.elements import ENDS
from pfleak.hydraulics.slack import slack_heads
from pfleak.hydraulics.steady import AT_REST
from pfleak.identification.steady_fit import FRICTION_SHARE, OFFSET_SHARE
from pfleak.pipeline.calibration import DRIFT, FOULING
from pfleak.records.dates import DAY
from pfleak.signals.traces import instrument_of
from pfleak.tracking.grid import CoarseGrid
from pfleak.tracking.layout import Layout
from pfleak.tracking.resting import is_at_rest, unmetered_ends

METER_GAIN = 0.05  # process meters have been seen to differ by 6%, and the pulse meters of a rig by 10%
GAUGE_GAIN = 0.002  # the usual accuracy class of a transmitter
LAG_SAMPLES, LONGEST_LAG = 3.0, 6.0  # a meter is damped, and its clock out, by a few scans or seconds
STORAGE = 0.1  # a wave speed is known to about 5%
WARMING = 1e-8  # 1/s: oil that warms by a kelvin in a day. The weather changes that much in a day
BATCH_FRICTION = 0.3  # how friction differs between two products, or with the heat of one
LINEARITY = 0.005  # what a meter or the law of friction may be out by, of a change in the flow
TIMING_ERROR = 0.4  # of an epoch: how far two sensors may still disagree on when a front passed
WAVE_ERROR = 0.2  # of a passing wave: what so few reaches misjudge
PACK_ERROR = 0.03  # of a change in the line pack: what stays unexplained once storage is learnt
_SPEEDS = np.arange(600) * 0.0125  # m/s, at which friction is tabulated


class StateOffsets(NamedTuple):
    """Where each kind of state begins. The first is the head at each node."""

    flow: int  # by link, and then by branch
    loss: int  # by node
    growth: int  # of each loss, a second
    friction: int  # by span, as a share of the nominal
    weight: int  # by span, the head that an unknown liquid adds, and then its trend
    storage: int  # over the elastic
    swelling: int  # the volume that warming adds each second
    zero: int  # by sensor
    gain: int
    drift: int  # of each meter's gain, a second
    lag: int
    anchor: int  # by leg, the head that it is taken to keep without a gauge
    slope: int  # with no gauge at all, of the mean head against each end's flow at each of some lags
    size: int


class CoarseModel(NamedTuple):
    """What the filter's kernels need. See `CoarseGrid` for the arrays by node and link.

    Attributes:
        losses: By link, the nominal head lost at flows `knot` apart.
        supplies: By node, the states and factors that make the flow into it: first only what is known before
            the links are solved, and then all.
        sources: By flow state, the head of a wave that moves it by 1 m³/s; zero unless it is free.
        pulls: For each node, the weights of the gauges that tell how its head moved.
        reads: By sensor, the state that it measures, or -1.
        walks: By state, the variance gained in a second, for a line's volume pumped, and for a stir of 1 m².
        order: The sensors in the order in which they are taken in.
        rest: The flow below which the line is at rest.
        resting: The flow states of unmetered ends that are taken as shut while the line rests.
    """

    at: StateOffsets
    epoch: float
    storage: Floats
    volumes: Floats
    elevations: Floats
    slack: Floats
    legs: Ints
    inertia: Floats
    spans: Ints
    span_shares: Floats
    losses: Floats
    knot: float
    draws: Ints
    supplies: Floats
    sources: Floats
    pulls: Floats
    reads: Ints
    order: Ints
    meters: Ints
    per_volume: float
    walks: Floats
    impedance: float
    rest: float
    resting: Ints
    is_thinned: bool
    wave_error: float = WAVE_ERROR
    timing: float = TIMING_ERROR


def model_of(
    layout: Layout,
    grid: CoarseGrid,
    epoch: float,
    levels: Floats,
    noise: Floats,
    periods: Floats,
    is_thinned: bool,
) -> tuple[CoarseModel, Floats, Floats]:
    """The model, and its states' means and standard deviations, given each sensor's opening `levels`."""
    line, chain, is_head = layout.pipeline, layout.chain, layout.is_head
    nodes, sensors, spans = len(grid.nodes), len(levels), grid.spans.max() + 1
    counts = [nodes, nodes + 1 + len(grid.draws), nodes, nodes, spans, 2 * spans * layout.liquid_varies, 1, 1]
    counts += [sensors, sensors, np.sum(~is_head), sensors, grid.legs[-1] + 1, 6 * (not is_head.any())]
    at = StateOffsets(*np.cumsum(counts).tolist())
    reads = grid.places + np.select([layout.is_flow, layout.is_branch], [at.flow, at.flow + nodes + 1])
    reads[grid.places < 0] = -1

    flows = _SPEEDS * layout.usual_flow
    losses = np.pad(np.diff(chain.integral(chain.friction(flows[:, None]), grid.nodes)).T, [(1, 1), (0, 0)])
    impedance = float(chain.impedances.mean())
    # In a line that is short for its epoch, inertia and friction hold the flow back less than a wave would.
    stiffness = min(impedance, grid.inertia.sum() / epoch + losses[:, 1].sum() / flows[1]) or impedance
    sources = stiffness * np.append(grid.inertia == 0, np.ones(len(grid.draws)))
    shut = np.array([link for link, end in ((0, line.inlet), (nodes, line.outlet)) if end.shut], int)
    sources[shut] = 0
    in_span = np.bincount(grid.spans + 1, grid.inertia)[grid.spans + 1]
    pulls = np.zeros((nodes, sensors))
    for leg in range(grid.legs[-1] + 1):
        own, gauges = grid.legs == leg, is_head & (grid.legs[np.where(is_head, grid.places, 0)] == leg)
        if gauges.any():
            pulls[np.ix_(own, gauges)] = grid.shares(grid.nodes[own], layout.positions[gauges])
    ends = [at.flow + nodes * ENDS.index(end) for end in unmetered_ends(line)]
    model = CoarseModel(
        at=at,
        epoch=float(epoch),
        storage=grid.storage,
        volumes=grid.volumes,
        elevations=line.elevation(grid.nodes),
        slack=_slack_heads(layout, grid),
        legs=grid.legs,
        inertia=grid.inertia,
        spans=grid.spans,
        span_shares=np.divide(grid.inertia, in_span, out=np.zeros(nodes + 1), where=in_span > 0),
        losses=np.ascontiguousarray(losses),
        knot=float(flows[1]),
        draws=grid.draws,
        supplies=_supplies(grid, at),
        sources=sources,
        pulls=pulls,
        reads=reads,
        order=np.r_[np.flatnonzero(is_head), np.flatnonzero(~is_head & (reads >= 0))],
        meters=np.flatnonzero(~is_head),
        per_volume=1 / grid.volumes.sum(),
        walks=np.zeros((3, at.size)),
        impedance=impedance,
        rest=AT_REST * layout.usual_flow,
        resting=np.array(ends if is_at_rest(line, levels[~is_head]) else [], np.int64),
        is_thinned=is_thinned,
    )
    mean, spread = np.zeros((2, at.size))
    _know_line(layout, grid, model, levels, noise, mean, spread)
    mean[at.flow + shut] = spread[at.flow + shut] = 0
    _know_sensors(layout, model, noise, periods, mean, spread)
    return model, mean, spread


def _supplies(grid: CoarseGrid, at: StateOffsets) -> Floats:
    nodes = np.arange(at.flow)
    factors = np.zeros((2, at.flow, at.size))
    for side, sign in enumerate((1, -1)):
        factors[0, nodes, at.flow + nodes + side] = sign * (grid.inertia[nodes + side] == 0)
        factors[1, nodes, at.flow + nodes + side] = sign
    factors[:, grid.draws, at.loss - len(grid.draws) + np.arange(len(grid.draws))] = -1
    factors[:, nodes, at.loss + nodes], factors[..., at.swelling] = -1, grid.volumes
    return (
        np.stack(sparse_rows(factors.reshape(-1, at.size), 1), axis=-1)
        .astype(float)
        .reshape(2, at.flow, -1, 2)
    )


def _know_line(
    layout: Layout,
    grid: CoarseGrid,
    model: CoarseModel,
    levels: Floats,
    noise: Floats,
    mean: Floats,
    spread: Floats,
) -> None:
    """Fill in the means, spreads and walks of the line's own states."""
    at, nodes, usual, impedance = model.at, model.at.flow, layout.usual_flow, model.impedance
    timed, pumped, stirred = model.walks
    if (present := np.isfinite(levels)).any():
        steady = layout.steady_fit(levels, noise, present).steady
        links = steady.flow_at(np.r_[grid.nodes[0], (grid.nodes[1:] + grid.nodes[:-1]) / 2, grid.nodes[-1]])
        mean[at.flow : at.loss] = np.r_[links, -np.diff(links)[grid.draws]]
    known, mean[:nodes] = present & layout.is_head, model.elevations
    if known.any():
        mean[:nodes] = np.interp(grid.nodes, layout.positions[known], levels[known])
    spread[:nodes], spread[at.flow : at.loss] = usual * impedance, usual
    stirred[:nodes] = PACK_ERROR**2 * nodes

    changing, friction = BATCH_FRICTION * layout.liquid_varies, slice(at.friction, at.weight)
    spread[friction], timed[friction] = np.hypot(FRICTION_SHARE, changing), FOULING**2 / DAY
    pumped[friction], stirred[friction] = (changing / 10) ** 2, (LINEARITY / usual / impedance) ** 2
    if layout.liquid_varies:
        spans = at.weight - at.friction
        fall = changing * np.bincount(grid.spans + 1, model.losses[:, int(usual / model.knot)])[1:]
        spread[at.weight : at.storage] = np.r_[fall, fall * spans]
        pumped[at.weight + spans : at.storage] = (fall * spans) ** 2 * spans
        stirred[at.weight : at.weight + spans] = (fall / 3 / usual / impedance) ** 2
    mean[at.storage], spread[at.storage], timed[at.storage] = 1, STORAGE, (STORAGE / 10) ** 2 / DAY
    pumped[at.storage] = STORAGE**2 * (len(layout.pipeline.products) > 1)
    spread[at.swelling], timed[at.swelling] = 3 * WARMING, WARMING**2 / DAY
    stirred[at.swelling] = (DRIFT / impedance * model.per_volume) ** 2
    spread[at.anchor :], spread[at.slope :] = 1e4, 8 * impedance


def _know_sensors(
    layout: Layout, model: CoarseModel, noise: Floats, periods: Floats, mean: Floats, spread: Floats
) -> None:
    """The same for each sensor's zero, gain and lag. What the pipeline states replaces the usual."""
    at, is_head, timed = model.at, layout.is_head, model.walks[0]
    pressure = np.abs(mean[: at.flow] - model.elevations).max()
    offsets = np.where(is_head, 2 * OFFSET_SHARE * pressure + 3 * noise, 2 * DRIFT * layout.usual_flow)
    drifts = np.where(is_head, DRIFT / 3 * pressure + noise, noise / 2)
    spread[at.zero : at.gain] = offsets
    timed[at.zero : at.gain] = np.where(np.isnan(layout.drifts), drifts, layout.drifts) ** 2 / DAY
    timed[at.gain : at.drift] = ~is_head * (2 * DRIFT) ** 2 / DAY
    lags = np.minimum(LAG_SAMPLES * periods, LONGEST_LAG) / np.where(is_head, LAG_SAMPLES, 1)
    for number, sensor in enumerate(layout.sensors):
        gain = GAUGE_GAIN if is_head[number] else METER_GAIN
        spread[at.gain + number] = gain if sensor.gain_uncertainty is None else sensor.gain_uncertainty
        clock = lags[number] if sensor.clock_uncertainty is None else sensor.clock_uncertainty
        mean[at.lag + number] = sensor.damping or 0
        spread[at.lag + number] = np.hypot(clock, (sensor.damping or 0) / LAG_SAMPLES)
        if (own := instrument_of(layout.pipeline, sensor.column)) and own.delay:
            mean[at.lag + number], spread[at.lag + number] = own.delay
    # Only their differences show, so the first meter is the measure of the others.
    for first in at.gain + np.flatnonzero(layout.is_flow)[:1]:
        spread[first], timed[first] = min(spread[first], GAUGE_GAIN), 0


def _slack_heads(layout: Layout, grid: CoarseGrid) -> Floats:
    """By node, the head below which the highest pipe around it may not be full."""
    places = np.linspace(grid.nodes[0], grid.nodes[-1], len(_SPEEDS))
    nearest = np.abs(places[:, None] - grid.nodes).argmin(axis=1)
    heads = slack_heads(layout.pipeline, grid.nodes)
    np.maximum.at(heads, nearest, slack_heads(layout.pipeline, places))
    return heads
