"""The steady state that best explains some leak-free levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfleak.arrays import Bools, Floats, median, running_integral
from pfleak.estimation.least_squares import Prior, least_squares
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import SITE_LENGTH, Law, shut_ends
from pfleak.hydraulics.steady import SteadyState, flow_terms, meter_terms, stations_passed
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.pipeline.pipeline import Pipeline, calibration_of
from pfleak.signals.traces import Probes, Trace

# Standard deviations before any data: of a transmitter's offset as a share of the line's largest
# reading, and of the true friction as a share of the nominal.
OFFSET_SHARE = 0.005
FRICTION_SHARE = 0.12
SMALLEST_RANGE = 0.5  # m/s: a meter is sized for at least this, however little flows just now
_SPEEDS = np.geomspace(1e-3, 20, 60)  # m/s, among which a search for an unmetered flow starts
_PARTS = 4
_UNSEEN_PAST = 2.0  # times the doubt in the liquid, most of which entered before the record began
_UNMETERED_SPEED = 3.0  # m/s: the spread of a flow that nothing measures


@dataclass(frozen=True, eq=False)
class SteadyFit:
    """A line's leak-free operating point. Arrays are by probe.

    Attributes:
        levels: Each sensor's steady reading.
        tolerances: How far a sound sensor's reading may lie from the model's, as a standard deviation.
        friction_error: Relative standard error of the slope of head loss against flow.
        misfits: Each level less the fitted line's value there.
    """

    steady: SteadyState
    probes: Probes
    levels: Floats
    tolerances: Floats
    friction_error: float
    misfits: Floats

    @property
    def pipeline(self) -> Pipeline:
        return self.steady.chain.pipeline

    @cached_property
    def time_scales(self) -> TimeScales:
        """Of the whole line."""
        return TimeScales.of(self.steady)

    @cached_property
    def idle(self) -> Bools:
        """The meters on a shut end. Each reads only its own zero."""
        gaps = np.abs(np.subtract.outer(self.probes.positions, shut_ends(self.pipeline)))
        return self.probes.is_flow & (gaps < SITE_LENGTH * self.pipeline.length).any(axis=1)

    @cached_property
    def imbalance(self) -> float:
        """What the meters show to be lost between the outermost two, beyond the branches' draw."""
        metered = (self.misfits * ~self.idle)[self.probes.is_flow]
        if len(metered) < 2:
            return 0.0
        places, meters = self.probes.positions, self.probes.positions[self.probes.is_flow]
        inside = (meters[0] > places) != (meters[-1] > places)
        return float(metered[0] - metered[-1] - self.misfits[self.probes.is_branch & inside].sum())

    def gauged(self, position: float) -> bool:
        """Whether a pressure sensor shares a leg with `position`, so that the pressure there is known."""
        chain = self.steady.chain
        legs = stations_passed(chain, self.probes.positions[self.probes.is_head])
        return bool(stations_passed(chain, position) in legs)


def steady_levels(traces: Sequence[Trace], first: float, last: float) -> Floats:
    """Each sensor's median between two times, or over the nearest few samples if it has none there."""
    levels = []
    for trace in traces:
        start, stop = trace.time.searchsorted((first, last)).tolist()
        start = min(start, max(len(trace.time) - 3, 0))
        levels.append(median(trace.values[start : max(stop, start + 3)]))
    return np.array(levels)


def fit_steady(chain: Chain, probes: Probes, levels: Floats, noise: Floats) -> SteadyFit:
    """Fit the flows, the heads and the friction to the sensors' steady `levels`."""
    is_head = probes.is_head
    heads, places, metered = levels[is_head], probes.positions[is_head], levels[~is_head]
    largest_pressure = np.abs(heads - chain.pipeline.elevation(places)).max(initial=0)
    largest_flow = np.abs(metered).max(initial=SMALLEST_RANGE * chain.areas.min())
    tolerances = np.hypot(OFFSET_SHARE * np.where(is_head, largest_pressure, largest_flow), 0.5 * noise)

    terms = meter_terms(chain, probes)[~is_head]
    # Nothing passes a shut end, whatever the meters' zeros and the gauges' offsets say.
    closed = flow_terms(chain, [end and math.inf for end in shut_ends(chain.pipeline)])
    possible, unmetered = _unseen_by(closed), _unseen_by(np.vstack([closed, terms]))
    flows = np.linalg.lstsq(terms @ possible.T, metered)[0] @ possible
    steady, meters = SteadyState(chain, flows), np.count_nonzero(probes.is_flow)
    if len(unmetered) and len(heads):
        grade = _GradeLine(chain, places, heads, tolerances[is_head])
        steady = grade.with_flows(steady, unmetered, search=not meters)
    flow_error = 0.5 * FRICTION_SHARE
    if meters:
        scatter = math.dist(metered, terms @ steady.flows) / math.sqrt(len(metered))
        spread = max(scatter, tolerances[probes.is_flow].sum() / meters**1.5)
        flow_error = spread / max(abs(steady.throughput), spread)

    error = FRICTION_SHARE
    if len(heads):
        if chain.alternative and len(heads) > 1:
            doubts = liquid_errors(steady, chain.alternative, places)
            tolerances[is_head] = np.hypot(tolerances[is_head], doubts)
        grade = _GradeLine(chain, places, heads, tolerances[is_head])
        # Without a meter the flow came from these same heads, so they say how well it is known instead.
        steady, error = grade.with_friction(steady, FRICTION_SHARE if meters else 1.0)
        error = min(math.hypot(error / steady.friction, flow_error), 1.0)
    return SteadyFit(steady, probes, levels, tolerances, error, levels - steady.readings(probes))


def part_means(trace: Trace, first: float, last: float) -> Floats:
    """Over each of a few equal times, since a historian's samples crowd where the signal moves."""
    edges = np.linspace(first, last, _PARTS + 1)
    time = np.union1d(trace.time, edges)
    totals = running_integral(time, np.interp(time, trace.time, trace.values))
    return np.diff(np.interp(edges, time, totals)) / np.diff(edges)


def sharpened(rough: SteadyFit, noise: Floats, traces: Sequence[Trace]) -> SteadyFit:
    """The traces' levels against the line as it was calibrated, with the far smaller tolerances of that."""
    known, chain, probes = calibration_of(rough.pipeline), rough.steady.chain, rough.probes
    assert known is not None
    first, last = min(trace.time[0] for trace in traces), max(trace.time[-1] for trace in traces)
    parts, is_head = np.array([part_means(trace, first, last) for trace in traces]), probes.is_head
    fit = fit_steady(chain, probes, parts.mean(axis=1), noise)
    steady = replace(fit.steady, friction=1.0)
    heads = np.ptp(steady.loss(probes.positions)) / math.sqrt(2 * max(is_head.sum() - 1, 1))
    tolerances = known.level_misfit * np.where(is_head, heads, abs(steady.throughput) / 2)
    # A zero drifts by about half its noise. And what no steady state explains of the moves is in the means.
    moves, free = (parts - fit.levels[:, None]) / fit.tolerances[:, None], steady.responses(probes)
    free /= fit.tolerances[:, None]
    moves = (moves - free @ np.linalg.lstsq(free, moves)[0]) * fit.tolerances[:, None]
    tolerances = np.sqrt(tolerances**2 + (noise / 2) ** 2 + np.mean(moves**2, axis=1))
    if chain.alternative and is_head.sum() > 1:
        doubts = _UNSEEN_PAST * liquid_errors(steady, chain.alternative, probes.positions[is_head])
        tolerances[is_head] = np.hypot(tolerances[is_head], doubts)
    tolerances = np.where([column in known.sensors for column in probes.columns], tolerances, fit.tolerances)
    misfits = fit.levels - steady.readings(probes)
    return SteadyFit(steady, probes, fit.levels, tolerances, known.level_misfit / 2, misfits)


def _unseen_by(terms: Floats) -> Floats:
    """Orthonormal rows that span the flows of which no row of `terms` sees anything."""
    values, vectors = np.linalg.eigh(np.eye(terms.shape[1]) - np.linalg.pinv(terms) @ terms)
    return vectors.T[values > 0.5]


def liquid_errors(steady: SteadyState, other: Chain, places: Floats) -> Floats:
    """How far doubt about the liquid may move each head against its neighbours."""
    chain = steady.chain
    friction = other.friction(steady.segment_flows) - chain.friction(steady.segment_flows)
    weight = other.excess_weight - chain.excess_weight
    by_span = np.diff(chain.integral(np.abs(friction) + np.abs(weight), places))
    return np.maximum(np.append(by_span, 0), np.append(0, by_span)) / np.sqrt(2)


class _GradeLine:
    """Measured heads, in tolerances and without what the inlet's head and the stations' gains explain."""

    def __init__(self, chain: Chain, places: Floats, heads: Floats, tolerances: Floats) -> None:
        self._chain, self._places, self._tolerances = chain, places, tolerances
        self._heads = heads + chain.integral(chain.excess_weight, places)
        # Each leg between stations has a level of its own: the weighted mean of its heads.
        legs = np.arange(len(chain.of_law(Law.SERIES)) + 1)
        terms = (stations_passed(chain, places) == legs[:, None]) / tolerances
        weights = np.vecdot(terms, terms)
        self._gauged = weights > 0
        self._means = terms / np.where(self._gauged, weights, 1.0)[:, None]
        self._rest = np.eye(len(places)) - terms.T @ self._means

    def with_flows(self, metered: SteadyState, unmetered: Floats, search: bool) -> SteadyState:
        """With those combinations of flows that no meter sees taken from the fall in head."""
        chain, area = self._chain, self._chain.areas.min()
        along = flow_terms(chain, chain.middles).T

        def misfits(speeds: Floats) -> Floats:
            slopes = chain.friction((metered.flows + area * speeds @ unmetered) @ along)
            return self._unexplained(self._heads + chain.integral(slopes, self._places))

        start = np.zeros(len(unmetered))
        if search:
            trials = np.outer(np.concatenate([[0], _SPEEDS, -_SPEEDS]), unmetered[:, 0])
            start = trials[np.sum(misfits(trials) ** 2, axis=1).argmin()]
        prior = Prior(start, *np.outer([_UNMETERED_SPEED, -30, 30, 1e-6], np.ones(len(start))))
        fit = least_squares(misfits, prior, start, iterations=10, tolerance=1e-6)
        return replace(metered, flows=metered.flows + area * fit.parameters @ unmetered)

    def with_friction(self, steady: SteadyState, prior: float) -> tuple[SteadyState, float]:
        """With heads, and a scale on friction; and that scale's standard error."""
        nominal = steady.loss(self._places)
        losses, heads = self._unexplained(nominal), self._unexplained(self._heads)
        information = float(losses @ losses)
        excess = -float(losses @ heads) - information
        # Data that clearly contradict the nominal friction overrule it.
        if excess**2 > 16 * information * (1 + information * prior**2):
            prior = max(prior, abs(excess) / information)
        scatter, freedom = 1.0, max(len(heads) - int(self._gauged.sum()), 1)
        for _ in range(2):
            precision = information / scatter + prior**-2
            friction = 1 + excess / scatter / precision
            left = heads + friction * losses
            scatter = max(1.0, float(left @ left) / freedom)
        steady = replace(steady, friction=max(friction, 1e-6))
        return replace(steady, heads=self._gains(steady, friction * nominal)), precision**-0.5

    def _unexplained(self, heads: Floats) -> Floats:
        return heads / self._tolerances @ self._rest

    def _gains(self, steady: SteadyState, losses: Floats) -> Floats:
        """The inlet's head and the stations' gains. A leg with no sensor gets the others' usual pressure."""
        levels = self._means @ ((self._heads + losses) / self._tolerances)
        if not self._gauged.all():
            chain, elevation = self._chain, self._chain.pipeline.elevation
            edges = np.array([0, *(e.position for e in chain.of_law(Law.SERIES)), chain.pipeline.length])
            middles = (edges[1:] + edges[:-1]) / 2
            usual = median(self._heads - elevation(self._places)) + elevation(middles) - steady.head(middles)
            levels = np.where(self._gauged, levels, usual)
        levels[1:] -= levels[:-1]
        return levels
