"""An end with no meter, on a line that is at rest, is taken as shut."""

import numpy as np

from pfleak.arrays import Floats, median
from pfleak.hydraulics.elements import ENDS, shut_ends
from pfleak.hydraulics.steady import AT_REST
from pfleak.pipeline.pipeline import Pipeline, calibration_of, with_calibration
from pfleak.records.record import Record
from pfleak.signals.traces import line_meters

_PARTS = 16  # of a record: a flow that lasts one of them shows in its median


def is_at_rest(pipeline: Pipeline, flows: Floats) -> bool:
    """Whether the meters' `flows` are all about zero; with none but NaN, whether an end is shut."""
    known, area = np.abs(flows[np.isfinite(flows)]), min(section.area for section in pipeline.sections)
    return bool(known.max() < AT_REST * area if len(known) else shut_ends(pipeline))


def unmetered_ends(pipeline: Pipeline) -> list[str]:
    """The ends that have no meter in their half of the line, and are not said to be shut."""
    metered = {ENDS[place >= pipeline.length / 2] for place in line_meters(pipeline)}
    return [end for end in ENDS if end not in metered and not getattr(pipeline, end).shut]


def with_inferred_ends(pipeline: Pipeline, record: Record) -> tuple[Pipeline, list[str]]:
    """The pipeline with its unmetered ends shut, if the line rests throughout; and a warning for each."""
    if not (ends := unmetered_ends(pipeline)):
        return pipeline, []
    meters = record.in_si(pipeline).values[:, [sensor.measures == "flow" for sensor in pipeline.sensors]]
    flows = [median(part[np.isfinite(part)]) for own in meters.T for part in np.array_split(own, _PARTS)]
    if not is_at_rest(pipeline, np.array(flows)):
        return pipeline, []
    warnings = [
        f"The line is at rest and its {end} has no meter, so that end was taken as shut. Liquid let out "
        f"there would pass for a leak. If it is shut, say so with shut = true under [{end}]."
        for end in ends
    ]
    shut = Pipeline.from_dict(pipeline.to_dict() | {end: {"shut": True} for end in ends})
    return with_calibration(shut, calibration_of(pipeline)), warnings
