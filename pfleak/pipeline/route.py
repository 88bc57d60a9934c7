"""The line's course on the map."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from pfleak.errors import PipelineError

Route = tuple[tuple[float, float], ...]


def load_route(route: str | os.PathLike[str] | Sequence[Sequence[float]]) -> Route:
    """(longitude, latitude) points from inlet to outlet, from a GeoJSON LineString file or a list."""
    try:
        if isinstance(route, str | os.PathLike):
            route = json.loads(Path(route).read_bytes())["coordinates"]
        return tuple((float(point[0]), float(point[1])) for point in route)
    except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
        raise PipelineError(f"route: {error}. Give a GeoJSON file that holds one LineString.") from None
