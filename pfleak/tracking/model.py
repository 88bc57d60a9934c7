"""The filter's states, what is known of them at the start, and how fast that is forgotten."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.hydraulics.elements import ENDS
from pfleak.hydraulics.steady import AT_REST
from pfleak.preparation.calibration import FRICTION_SHARE, OFFSET_SHARE
from pfleak.preparation.slack import slack_heads
from pfleak.records.dates import DAY
from pfleak.tracking.grid import Grid
from pfleak.tracking.layout import Layout
from pfleak.tracking.resting import is_at_rest, unmetered_ends

METER_GAIN = 0.05  # process meters have been seen to differ by 6%, and the pulse meters of a rig by 10%
GAUGE_GAIN = 0.002  # the usual accuracy class of a transmitter
DRIFT = 0.001  # of its reading in a day: an instrument's, or friction's as the wall fouls
LAG_SAMPLES, LONGEST_LAG = 3.0, 6.0  # a meter is damped, and its clock out, by a few scans or seconds
STORAGE = 0.1  # a wave speed is known to about 5%
WARMING = 1e-8  # 1/s: oil that warms by a kelvin in a day. The weather changes that much in a day
BATCH_FRICTION = 0.3  # how friction differs between two products, or with the heat of one
LINEARITY = 0.005  # what a meter or the law of friction may be out by, of a change in the flow
TIMING_ERROR = 0.4  # of an epoch: how far two sensors may still disagree on when a front passed
WAVE_ERROR = 0.2  # of a passing wave: what so few reaches misjudge
PACK_ERROR = 0.03  # of a change in the line pack: what stays unexplained once storage is learnt
_SPEEDS = np.arange(600) * 0.0125  # m/s, at which friction is tabulated


class States(NamedTuple):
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


class Model(NamedTuple):
    """What the filter's kernels need. See `Grid` for the arrays by node and link.

    Attributes:
        losses: By link, the nominal head lost at flows `knot` apart.
        sources: By flow state, the head of a wave that moves it by 1 m³/s; zero unless it is free.
        pulls: For each node, the weights of the gauges that tell how its head moved.
        reads: By sensor, the state that it measures, or -1.
        walks: By state, the variance gained in a second, for a line's volume pumped, and for a stir of 1 m².
        stated: By sensor, the variance that its zero gains in a second.
        order: The sensors in the order in which they are taken in.
        rest: The flow below which the line is at rest.
        resting: The flow states of unmetered ends that are taken as shut while the line rests.
    """

    at: States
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
    sources: Floats
    pulls: Floats
    reads: Ints
    order: Ints
    meters: Ints
    per_volume: float
    walks: Floats
    stated: Floats
    impedance: float
    rest: float
    resting: Ints
    is_thinned: bool
    wave_error: float = WAVE_ERROR
    timing: float = TIMING_ERROR


def model_of(
    layout: Layout, grid: Grid, epoch: float, levels: Floats, noise: Floats, periods: Floats, is_thinned: bool
) -> tuple[Model, Floats, Floats]:
    """The model, and its states' means and standard deviations, given each sensor's opening `levels`."""
    line, chain, is_head = layout.pipeline, layout.chain, layout.is_head
    nodes, sensors, spans = len(grid.nodes), len(levels), grid.spans.max() + 1
    counts = [nodes, nodes + 1 + len(grid.draws), nodes, nodes, spans, 2 * spans * layout.liquid_varies, 1, 1]
    at = States(
        *np.cumsum(
            [*counts, sensors, sensors, np.sum(~is_head), sensors, grid.legs[-1] + 1, 6 * (not is_head.any())]
        ).tolist()
    )
    reads = grid.places + np.select([layout.is_flow, layout.is_branch], [at.flow, at.flow + nodes + 1])
    reads[grid.places < 0] = -1

    flows = _SPEEDS * chain.areas.min()
    losses = np.pad(np.diff(chain.integral(chain.friction(flows[:, None]), grid.nodes)).T, [(1, 1), (0, 0)])
    usual, impedance = float(chain.areas.min()), float(chain.impedances.mean())
    # In a line that is short for its epoch, inertia and friction hold the flow back less than a wave would.
    stiffness = min(impedance, grid.inertia.sum() / epoch + losses[:, 1].sum() / flows[1]) or impedance
    sources = stiffness * np.append(grid.inertia == 0, np.ones(len(grid.draws)))
    shut = [link for link, end in ((0, line.inlet), (nodes, line.outlet)) if end.shut]
    sources[shut] = 0
    in_span = np.bincount(grid.spans + 1, grid.inertia)[grid.spans + 1]
    span_shares = np.divide(grid.inertia, in_span, out=np.zeros(nodes + 1), where=in_span > 0)
    pulls = np.zeros((nodes, sensors))
    for leg in range(grid.legs[-1] + 1):
        own, gauges = grid.legs == leg, is_head & (grid.legs[np.where(is_head, grid.places, 0)] == leg)
        if gauges.any():
            pulls[np.ix_(own, gauges)] = grid.shares(grid.nodes[own], layout.positions[gauges])

    present = np.isfinite(levels)
    mean, spread, walks = np.zeros(at.size), np.zeros(at.size), np.zeros((3, at.size))
    mean[at.storage], spread[at.storage] = 1, STORAGE
    heights = line.elevation(grid.nodes)
    if present.any():
        steady = layout.calibration(levels, noise, present).steady
        links = np.r_[grid.nodes[0], (grid.nodes[1:] + grid.nodes[:-1]) / 2, grid.nodes[-1]]
        mean[at.flow : at.flow + nodes + 1] = steady.flow_at(links)
        mean[at.flow + nodes + 1 : at.loss] = -np.diff(mean[at.flow : at.flow + nodes + 1])[grid.draws]
    known = present & is_head
    mean[:nodes] = np.interp(grid.nodes, layout.positions[known], levels[known]) if known.any() else heights
    pressure = np.abs(mean[:nodes] - heights).max()
    spread[:nodes], spread[at.flow : at.loss] = usual * impedance, usual
    mean[at.flow + np.array(shut, int)] = spread[at.flow + np.array(shut, int)] = 0

    changing = BATCH_FRICTION * layout.liquid_varies
    spread[at.friction : at.weight] = np.hypot(FRICTION_SHARE, changing)
    per_flow = 1 / (usual * impedance)
    walks[:, at.friction : at.weight].T[:] = (
        (3 * DRIFT) ** 2 / DAY,
        (changing / 10) ** 2,
        (LINEARITY * per_flow) ** 2,
    )
    if layout.liquid_varies:
        fall = np.bincount(grid.spans + 1, losses[:, int(1 / _SPEEDS[1])])[1:]
        spread[at.weight : at.storage] = changing * np.r_[fall, fall * spans]
        walks[1, at.weight + spans : at.storage] = (changing * fall * spans) ** 2 * spans
        walks[2, at.weight : at.weight + spans] = (changing / 3 * fall * per_flow) ** 2
    walks[1, at.storage] = (changing * (len(line.products) > 1) / 3) ** 2
    walks[0, at.storage] = (10 * DRIFT) ** 2 / DAY
    volume = grid.volumes.sum()
    spread[at.swelling] = 3 * WARMING
    walks[0, at.swelling], walks[2, at.swelling] = (
        (2 * WARMING) ** 2 / DAY,
        (2 * DRIFT / impedance / volume) ** 2,
    )
    walks[2, :nodes] = PACK_ERROR**2 * nodes

    spread[at.zero : at.gain] = np.where(is_head, 2 * OFFSET_SHARE * pressure + 3 * noise, 2 * DRIFT * usual)
    spread[at.gain : at.drift] = [
        (GAUGE_GAIN if gauge else METER_GAIN) if s.gain_uncertainty is None else s.gain_uncertainty
        for s, gauge in zip(layout.sensors, is_head, strict=True)
    ]
    walks[0, at.gain : at.drift] = ~is_head * (2 * DRIFT) ** 2 / DAY
    # Only their differences show, so the first meter is the measure of the others.
    for first in np.flatnonzero(layout.is_flow)[:1]:
        spread[at.gain + first], walks[0, at.gain + first] = min(spread[at.gain + first], GAUGE_GAIN), 0
    lags = np.minimum(LAG_SAMPLES * periods, LONGEST_LAG) / np.where(is_head, LAG_SAMPLES, 1)
    for number, sensor in enumerate(layout.sensors):
        clock = lags[number] if sensor.clock_uncertainty is None else sensor.clock_uncertainty
        mean[at.lag + number] = sensor.damping or 0
        spread[at.lag + number] = np.hypot(clock, (sensor.damping or 0) / LAG_SAMPLES)
    spread[at.anchor :] = 1e4
    spread[at.slope :] = 8 * impedance

    ends = [at.flow + nodes * ENDS.index(end) for end in unmetered_ends(line)]
    model = Model(
        at,
        float(epoch),
        grid.storage,
        grid.volumes,
        heights,
        _slack_heads(layout, grid),
        grid.legs,
        grid.inertia,
        grid.spans,
        span_shares,
        np.ascontiguousarray(losses),
        float(flows[1]),
        grid.draws,
        sources,
        pulls,
        reads,
        np.r_[np.flatnonzero(is_head), np.flatnonzero(~is_head & (reads >= 0))],
        np.flatnonzero(~is_head),
        1 / volume,
        walks,
        np.where(
            np.isnan(layout.drifts), np.where(is_head, DRIFT / 3 * pressure + noise, noise), layout.drifts
        )
        ** 2
        / DAY,
        impedance,
        AT_REST * usual,
        np.array(ends if is_at_rest(line, levels[~is_head]) else [], np.int64),
        is_thinned,
    )
    return model, mean, spread


def _slack_heads(layout: Layout, grid: Grid) -> Floats:
    """By node, the head below which the highest pipe around it may not be full."""
    places = np.linspace(grid.nodes[0], grid.nodes[-1], len(_SPEEDS))
    nearest = np.abs(places[:, None] - grid.nodes).argmin(axis=1)
    heads = slack_heads(layout.pipeline, grid.nodes)
    np.maximum.at(heads, nearest, slack_heads(layout.pipeline, places))
    return heads
