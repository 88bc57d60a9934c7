"""The hydraulic grade line that some steady levels show."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.chain import Chain, segment_joints
from pfleak.hydraulics.steady import SteadyState, stations_passed
from pfleak.identification.steady_fit import fit_steady
from pfleak.methods.context import Levels
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.signals.traces import Probes, trace_of

_LEAST_HEAD_NOISE, _LEAST_FLOW_NOISE = 1e-3, 1e-9  # so that readings of zero can still be weighed
_HAIR = 1e-9  # of the length: enough to tell the two sides of a station apart


class GradeLine(NamedTuple):
    """Piezometric heads in m, at the `levels`' time: NaN between two stations with no pressure sensor.

    Attributes:
        heads: At the places that `grade_lines` returns.
        measured: The position and the head of each pressure sensor, by column.
    """

    levels: Levels
    heads: Floats
    measured: dict[str, tuple[float, float]]


def grade_lines(result: Result, leak: Leak) -> tuple[Floats, GradeLine | None, GradeLine | None]:
    """Places along the line, and the heads there before the leak and while it was open.

    Each passes through the sensors' readings, and between them follows the friction of the flow there.
    """
    line, (before, after) = result.pipeline, result.context.around(leak.onset, leak.duration)
    assert line is not None
    cuts = [sensor.position for sensor in line.sensors] + [leak.position or 0.0]
    chain = Chain(line, segment_joints(line, np.clip(cuts, 0, line.length)))
    places = np.add.outer(chain.joints, _HAIR * line.length * np.array([-1, 1])).ravel()[1:-1]
    if result.verdict == "cannot tell" or (levels := before or after) is None:
        return places, None, None
    probes, readings = _probes(line, levels)
    if not probes.is_head.any():
        return places, None, None
    noise = np.where(probes.is_head, _LEAST_HEAD_NOISE, _LEAST_FLOW_NOISE)
    steady = fit_steady(chain, probes, readings, noise).steady
    return (
        places,
        _through(before, steady, places) if before else None,
        _through(after, steady, places, leak) if after else None,
    )


def _probes(line: Pipeline, levels: Levels) -> tuple[Probes, Floats]:
    sensors = sorted(
        (sensor for sensor in line.sensors if sensor.column in levels.readings), key=line.chainage
    )
    traces = [trace_of(sensor, line, np.empty(0), np.empty(0)) for sensor in sensors]
    return Probes(traces), np.array([levels.readings[sensor.column] for sensor in sensors])


def _through(levels: Levels, steady: SteadyState, places: Floats, leak: Leak | None = None) -> GradeLine:
    chain, (probes, readings) = steady.chain, _probes(steady.chain.pipeline, levels)
    position, lost = (leak.position, leak.leak_flow or 0.0) if leak and leak.position else (0.0, 0.0)

    def flows(at: Floats) -> Floats:
        return steady.flow_at(at) + lost * (0.5 - (at > position))

    misfits = (readings - flows(probes.positions))[probes.is_flow]
    slopes = steady.friction * chain.friction(flows(chain.middles) + (misfits.mean() if len(misfits) else 0))
    gauges, measured = probes.positions[probes.is_head], readings[probes.is_head]
    legs, gauge_legs = (stations_passed(chain, at) for at in (places, gauges))
    without_friction, heads = measured + chain.integral(slopes, gauges), np.full(len(places), np.nan)
    for leg in np.unique(gauge_legs):
        own = gauge_legs == leg
        heads[legs == leg] = np.interp(places[legs == leg], gauges[own], without_friction[own])
    by_column = zip(probes.only(probes.is_head).columns, zip(gauges, measured, strict=True), strict=True)
    return GradeLine(levels, heads - chain.integral(slopes, places), dict(by_column))
