"""The line's course on the map."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import PipelineError

Point = tuple[float, float]
Route = tuple[Point, ...]

EARTH_RADIUS = 6_371_008.8
# A sphere is within 0.6% of the ellipsoid, and hills add less than that to most lines.
_LENGTH_TOLERANCE = 0.02
_ADVICE = "Give GeoJSON with one LineString from inlet to outlet, in degrees of longitude and latitude"


def load_route(route: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Sequence[float]]) -> Route:
    """(longitude, latitude) points from inlet to outlet, from GeoJSON (a file or a dict) or a list."""
    place = "route"
    try:
        if isinstance(route, str | os.PathLike):
            place = f"route {os.fspath(route)}"
            raw = Path(route).read_bytes()
            # Only the coordinates matter, so names may be in any code page.
            route = json.loads(raw.decode(json.detect_encoding(raw), "replace"))
        return _checked(_joined(_lines(route)) if isinstance(route, Mapping) else route)
    except OSError as error:
        cause = error.strerror
    except (json.JSONDecodeError, RecursionError) as error:
        cause = f"not valid JSON ({error})"
    except ValueError as error:
        cause = str(error)
    raise PipelineError(f"{place}: {cause}. {_ADVICE}.")


def distances_along(route: Route) -> Floats:
    """Metres along the route to each point, by great circles (the haversine formula).

    >>> round(float(distances_along(((0, 0), (1, 0)))[-1]))
    111195
    """
    longitude, latitude = np.radians(route).T
    haversine = (
        np.sin(np.diff(latitude) / 2) ** 2
        + np.cos(latitude[:-1]) * np.cos(latitude[1:]) * np.sin(np.diff(longitude) / 2) ** 2
    )
    return np.concatenate([[0.0], np.cumsum(2 * EARTH_RADIUS * np.arcsin(np.sqrt(haversine)))])


def point_at(route: Route, share: float) -> Point:
    """(longitude, latitude) at `share` of the way from inlet to outlet."""
    along = distances_along(route)
    longitudes, latitudes = np.transpose(route)
    longitude, latitude = (
        float(np.interp(share * along[-1], along, degrees))
        for degrees in (np.unwrap(longitudes, period=360), latitudes)
    )
    return round((longitude + 180) % 360 - 180, 8), round(latitude, 8)


def stretch(route: Route, first: float, last: float) -> Route:
    """The part of the route between two shares of its length."""
    along = distances_along(route)
    inside = (point for point, at in zip(route, along / along[-1], strict=True) if first < at < last)
    return (point_at(route, first), *inside, point_at(route, last))


def length_warnings(route: Route, length: float) -> tuple[str, ...]:
    """A warning when the route is not as long as the pipe, since coordinates are then approximate."""
    drawn = distances_along(route)[-1]
    if abs(drawn / length - 1) <= _LENGTH_TOLERANCE:
        return ()
    return (
        f"The route is {drawn:,.0f} m long but the pipe is {length:,.0f} m, so coordinates are placed in "
        f"proportion and may be {abs(drawn - length):,.0f} m out. Check that the route runs from inlet to "
        "outlet, with longitude before latitude.",
    )


def _lines(geojson: Any) -> list[Any]:
    """The coordinates of every line in a GeoJSON object; stations and areas beside it are passed over."""
    match geojson:
        case {"type": "LineString", "coordinates": points}:
            return [points]
        case {"type": "MultiLineString", "coordinates": [*lines]}:
            return lines
        case {"type": "Feature", "geometry": geometry}:
            return _lines(geometry)
        case {"features": [*members]} | {"geometries": [*members]}:
            return [line for member in members for line in _lines(member)]
    return []


def _joined(lines: list[Any]) -> list[Point]:
    if not lines:
        raise ValueError("it holds no LineString")
    points = list(_checked(lines[0]))
    for number, line in enumerate(map(_checked, lines[1:]), 2):
        if line[0] != points[-1]:
            raise ValueError(
                f"it holds {len(lines)} lines, and line {number} does not continue the one before"
            )
        points += line[1:]
    return points


def _checked(points: Any) -> Route:
    points = points.tolist() if isinstance(points, np.ndarray) else points
    if not isinstance(points, list | tuple):
        raise ValueError("the coordinates are not a list of points")
    route = []
    for number, point in enumerate(points, 1):
        match point:
            case [int() | float() as longitude, int() | float() as latitude, *_] if bool not in map(
                type, point
            ):
                if not (abs(longitude) <= 180 and abs(latitude) <= 90):
                    raise ValueError(f"point {number}, {list(point)}, is off the globe")
                route.append((float(longitude), float(latitude)))
            case _:
                raise ValueError(f"point {number}, {point!r}, is not [longitude, latitude]")
    if len(route) < 2 or distances_along(tuple(route))[-1] == 0:
        raise ValueError("a line needs two different points")
    return tuple(route)
