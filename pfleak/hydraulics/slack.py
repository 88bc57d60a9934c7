"""Where the pressure is so low that the pipe may not be full."""

from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import ATMOSPHERE
from pfleak.signals.traces import Trace

_NEARLY_BOILING = 4.0  # m


def slack_heads(pipeline: Pipeline, positions: Floats | float) -> Floats:
    """The piezometric heads at which the liquid is about to boil."""
    boiling = (pipeline.fluid.vapour_pressure - ATMOSPHERE) / pipeline.fluid.specific_weight
    return pipeline.elevation(positions) + boiling + _NEARLY_BOILING


def is_slack(pipeline: Pipeline, positions: Floats | float, heads: Floats) -> Bools:
    """Which piezometric heads are about at vapour pressure."""
    return heads < slack_heads(pipeline, positions)


def while_full(traces: Sequence[Trace], pipeline: Pipeline, onset: float) -> list[Trace]:
    """Each trace until the first cavity that a gauge shows after `onset` could be felt there."""
    places = pipeline.travel_time([trace.position for trace in traces])
    ends = np.full(len(traces), np.inf)
    for gauge, place in zip(traces, places, strict=True):
        if gauge.kind == "head":
            lost = is_slack(pipeline, gauge.position, gauge.values)
            first = gauge.time[lost & (gauge.time > onset)].min(initial=np.inf)
            ends = np.minimum(ends, first + np.abs(places - place))
    return [trace.part(trace.time <= end) for trace, end in zip(traces, ends, strict=True)]
