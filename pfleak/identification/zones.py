"""Zones: the parts of a line whose friction and wave speed may each differ from the rest."""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.steady import head_terms
from pfleak.identification.steady_fit import SteadyFit

_MOST_BY_SECTION, _MOST_BY_SPAN = 3, 12
# Standard errors of one section against the rest: its roughness is a guess, and its wall is better known.
_SECTION_FRICTION, _SECTION_SPEED = 0.05, 0.015
_TRANSITION_ERROR = 0.3
# A line is taken as uneven when its spans' friction scatters more than offsets would make it once in 100.
_EVEN_ODDS, _LEAST_UNEVENNESS = 0.01, 0.08
_OFFSET_SHARE, _OFFSET_IN_NOISES = 0.003, 1.5
_SPEED_OVER_FRICTION = 0.2  # what unevenness in one goes with in the other
_NEGLIGIBLE = 0.002  # doubt about the liquid's friction that would move no position


class Zones(NamedTuple):
    """`edges` divide the line. The other arrays are by zone, as factors on the steady state."""

    edges: Floats
    friction: Floats
    friction_error: Floats
    speed_error: Floats


def unevenness(steady_fit: SteadyFit, noise: Floats) -> float:
    """By what share friction varies along the line, if the steady pressures plainly show it; else zero."""
    from scipy.special import chdtri

    steady, is_head = steady_fit.steady, steady_fit.probes.is_head
    places, levels = steady_fit.probes.positions[is_head], steady_fit.levels[is_head]
    pressure = np.abs(levels - steady_fit.pipeline.elevation(places)).max(initial=0)
    offsets = np.maximum(_OFFSET_SHARE * pressure, _OFFSET_IN_NOISES * noise[is_head])
    losses, terms = steady.loss(places), head_terms(steady.chain, places)
    free = np.column_stack([terms, losses]) / offsets[:, None]
    rest = np.eye(len(places)) - free @ np.linalg.pinv(free)
    freedom, misfits = round(np.trace(rest)), rest @ (steady_fit.misfits[is_head] / offsets)
    if not freedom or steady.chain.alternative or misfits @ misfits < chdtri(freedom, _EVEN_ODDS):
        return 0.0
    by_span = rest @ (np.tri(len(places), len(places) - 1, -1) * np.diff(losses) / offsets[:, None])
    scatter = math.sqrt((misfits @ misfits - freedom) / (np.sum(by_span**2) + 1e-300))
    return float(np.clip(scatter, _LEAST_UNEVENNESS, 3 * _LEAST_UNEVENNESS))


def zones_of(steady_fit: SteadyFit, uneven: float = 0.0) -> Zones:
    """Zones by section, by what is unsure of the liquid, and where spans differ by the share `uneven`.

    Their friction is as the steady pressures show it.
    """
    steady, chain, length = steady_fit.steady, steady_fit.steady.chain, steady_fit.pipeline.length
    joints = steady_fit.pipeline.joints[1:-1]
    if len(joints) >= _MOST_BY_SECTION:
        joints = joints[np.abs(joints - length * np.array([[1 / 3], [2 / 3]])).argmin(axis=1)]
    flows = np.where(steady.segment_flows == 0, 1e-9, steady.segment_flows)
    other, slopes = chain.alternative or chain, np.abs(chain.friction(flows)) + 1e-300
    doubts = np.abs([np.abs(other.friction(flows)) / slopes - 1, other.wave_speeds / chain.wave_speeds - 1])
    doubts[0] *= slopes > 1e-300
    parts = 3 if uneven else 2 if doubts[0].max() > _NEGLIGIBLE else 0
    edges = np.union1d(joints, _span_parts(steady_fit, parts))

    bounds = np.concatenate([[0], edges, [length]])
    means = np.diff(chain.integral(np.vstack([doubts, steady.transitional]), bounds)) / np.diff(bounds)
    spreads = np.hypot(means[:2], np.array([[_SECTION_FRICTION], [_SECTION_SPEED]]) * bool(len(joints)))
    spreads = np.hypot(spreads, uneven * math.sqrt(2) * np.array([[1], [_SPEED_OVER_FRICTION]]))
    change, error = _friction_from_heads(steady_fit, bounds, spreads[0] + 1e-9)
    error = np.hypot(error * (spreads[0] > 0), _TRANSITION_ERROR * (means[2] > 0))
    return Zones(edges, np.clip(1 + change, 0.5, 2), error, spreads[1])


def _span_parts(steady_fit: SteadyFit, parts: int) -> Floats:
    """Edges that cut each span between pressure sensors into `parts`, thinned out evenly if they are many."""
    probes, length = steady_fit.probes, steady_fit.pipeline.length
    gauges = np.unique(np.round([0, *probes.positions[probes.is_head] / length, 1], 2)) * length
    count = min(parts * (len(gauges) - 1), parts * _MOST_BY_SPAN // 3)
    return np.interp(np.linspace(0, len(gauges) - 1, count + 1), np.arange(len(gauges)), gauges)[1:-1]


def _friction_from_heads(steady_fit: SteadyFit, bounds: Floats, spreads: Floats) -> tuple[Floats, Floats]:
    steady, is_head = steady_fit.steady, steady_fit.probes.is_head
    places, tolerances = steady_fit.probes.positions[is_head], steady_fit.tolerances[is_head]
    by_zone = np.diff(steady.loss(np.minimum(places[:, None], bounds)))
    free = head_terms(steady.chain, places)
    design = np.hstack([-by_zone * spreads, free]) / tolerances[:, None]
    covariance = np.linalg.inv(design.T @ design + np.diag([1.0] * len(spreads) + [1e-12] * free.shape[1]))
    change = covariance @ design.T @ (steady_fit.misfits[is_head] / tolerances)
    return spreads * change[: len(spreads)], spreads * np.sqrt(np.diag(covariance)[: len(spreads)])
