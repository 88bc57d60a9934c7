"""Leaks and their line as GeoJSON, for a GIS."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from pfleak.errors import PipelineError
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Leak
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.route import Route, stretch

FORMAT_VERSION = 1


def required_route(pipeline: Pipeline | None) -> Route:
    """The pipeline's route, or an error that says how to give one."""
    if pipeline is None or pipeline.route is None:
        raise PipelineError(
            'GeoJSON needs the line\'s course. Add route = "line.geojson" at the top of the pipeline file.'
        )
    return pipeline.route


def feature_collection(leaks: Sequence[Leak], pipeline: Pipeline | None) -> dict[str, Any]:
    """The route, then a point and an interval for each leak. A leak with no position has no geometry."""
    route = required_route(pipeline)
    assert pipeline is not None
    features = [_feature("LineString", route, kind="route", name=pipeline.name, length=pipeline.length)]
    for number, leak in enumerate(leaks, 1):
        properties = jsonable(leak.on_route(pipeline))
        features.append(
            _feature("Point", properties.pop("coordinates"), kind="leak", leak=number, **properties)
        )
        if leak.position_interval is not None:
            low, high = (end / pipeline.length for end in leak.position_interval)
            features.append(_feature("LineString", stretch(route, low, high), kind="interval", leak=number))
    return {"type": "FeatureCollection", "format_version": FORMAT_VERSION, "features": features}


def _feature(shape: str, coordinates: Any, **properties: Any) -> dict[str, Any]:
    if shape == "LineString" and len(parts := _cut_at_antimeridian(coordinates)) > 1:
        shape, coordinates = "MultiLineString", parts
    geometry = coordinates and {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _cut_at_antimeridian(points: Sequence[Sequence[float]]) -> list[list[Sequence[float]]]:
    """As RFC 7946 asks, or a map would draw the crossing the long way round.

    >>> _cut_at_antimeridian([(179.0, 10.0), (-179.0, 12.0)])
    [[(179.0, 10.0), (180.0, 11.0)], [(-180.0, 11.0), (-179.0, 12.0)]]
    """
    parts = [[points[0]]]
    for before, after in pairwise(points):
        if abs(after[0] - before[0]) > 180:
            edge = math.copysign(180, before[0])
            share = (edge - before[0]) / (after[0] + 2 * edge - before[0] or 1)
            latitude = before[1] + share * (after[1] - before[1])
            parts[-1].append((edge, latitude))
            parts.append([(-edge, latitude)])
        parts[-1].append(after)
    return parts
