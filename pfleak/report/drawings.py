"""Geometry of the report's timeline and map, in SVG units. The templates turn it into markup."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.elements import equipment
from pfleak.methods.result import Leak
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.route import EARTH_RADIUS, Route, point_at, stretch
from pfleak.report.axis import Axis, clock_at, clock_label
from pfleak.report.charts import elapsed_unit
from pfleak.report.labels import LabelPlacer, shortened, text_width
from pfleak.report.svg_chart import RIGHT, WIDTH
from pfleak.report.wording import span_unit

_MARGIN = 50
_MAP_HEIGHT = 300
_LANE_LABEL_WIDTH = 120
_LEAK_LABEL_SIZE, _MOST_NAMED_LEAKS = (120, 30), 3
_ABOVE_LEAK = 28


class Bar(NamedTuple):
    """A bar of the timeline, in seconds. Bars with the same `lane` share a row."""

    lane: str
    start: float
    end: float | None
    is_leak: bool = True


def timeline(bars: Sequence[Bar], duration: float, start: datetime | None) -> dict[str, Any]:
    """Lanes of bars over a record of `duration` seconds. A bar with no end runs to the record's."""
    across, unit = Axis((0.0, duration), _LANE_LABEL_WIDTH, RIGHT), elapsed_unit(duration)
    lanes: dict[str, dict[tuple[float, float, bool], None]] = {}
    for bar in bars:
        left, right = across([bar.start, duration if bar.end is None else bar.end])
        lanes.setdefault(bar.lane, {})[left, round(max(right - left, 2), 1), bar.is_leak] = None
    clock = start and clock_at(start, 0.0)
    shown = across if clock else Axis((0.0, duration / unit.size), across.start, across.stop)
    label = clock_label(0.0, duration, clock) if clock else f"Time from the first sample ({unit.name})"
    return {"lanes": lanes, "ticks": shown.ticks(clock), "x_label": label}


def route_map(leaks: Mapping[int, Leak], pipeline: Pipeline) -> dict[str, Any] | None:
    """The route seen from above with its equipment, sensors and leaks, by their numbers. None without one."""
    if (route := pipeline.route) is None:
        return None
    metres = _flattened(route, route)
    size = np.ptp(metres, axis=0)
    scale = 1 / max(size / [WIDTH - 2 * _MARGIN, _MAP_HEIGHT])
    height = round(size[1] * scale) + 2 * _MARGIN
    centre = metres.min(axis=0) + size / 2

    def drawn(points: Route) -> list[list[float]]:
        return (
            ((_flattened(points, route) - centre) * [scale, -scale] + [WIDTH / 2, height / 2])
            .round(1)
            .tolist()
        )

    def at(position: float) -> list[float]:
        return drawn((point_at(route, position / pipeline.length),))[0]

    intervals = [
        np.divide(leak.position_interval, pipeline.length)
        for leak in leaks.values()
        if leak.position_interval
    ]
    points = {n: at(leak.position) for n, leak in leaks.items() if leak.position is not None}
    unit = span_unit(WIDTH / 4 / scale, pipeline.display_units)
    bar = 10 ** math.floor(math.log10(WIDTH / 4 / scale / unit.size))
    bar_length, bar_text = round(bar * unit.size * scale, 1), f"{bar:,g} {unit.name}"
    placer = LabelPlacer(WIDTH, height)
    placer.reserve(0, height - 8, 2 * (bar_length + 8 + text_width(bar_text)))
    for x, y in points.values():
        placer.reserve(x, y - 9, 14)
    # Leaks are named first, and a name that finds no room is left to the profile.
    labels = [(text, True, placer.place(text, x, y, _ABOVE_LEAK)) for text, x, y in leak_labels(points)]
    named = [("Inlet", 0.0), ("Outlet", pipeline.length)]
    named += [(shortened(each.name), each.position) for each in equipment(pipeline)]
    labels += [(text, False, placer.place(text, *at(position))) for text, position in named]
    return {
        "height": height,
        "route": drawn(route),
        "sensors": [at(position) for position in sorted({sensor.position for sensor in pipeline.sensors})],
        "equipment": [(each.kind, *at(each.position)) for each in equipment(pipeline)],
        "intervals": [drawn(stretch(route, low, high)) for low, high in intervals],
        "leaks": points,
        "labels": [(text, is_leak, *place) for text, is_leak, place in labels if place],
        "scale_bar": (bar_length, bar_text),
    }


def leak_labels(points: dict[int, list[float]]) -> list[tuple[Any, ...]]:
    """A label above each group of leaks that lie too close for one each. It names them from left to right."""

    def anchor(group: list[int]) -> Floats:
        x, y = np.transpose([points[number] for number in group])
        return np.array([x.mean(), y.min()]).round(1)

    def crowd(first: list[int], second: list[int]) -> bool:
        return bool((np.abs(anchor(first) - anchor(second)) < _LEAK_LABEL_SIZE).all())

    groups: list[list[int]] = []
    for group in ([number] for number in sorted(points, key=points.__getitem__)):
        while near := next((other for other in groups if crowd(group, other)), None):
            groups.remove(near)
            group += near
        groups.append(group)
    return [(_group_name(sorted(group, key=points.__getitem__)), *anchor(group).tolist()) for group in groups]


def _group_name(numbers: list[int]) -> str:
    if len(numbers) > _MOST_NAMED_LEAKS:
        return f"{len(numbers)} leaks"
    return f"Leak{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _flattened(points: Route, route: Route) -> Floats:
    """Metres east and north of the inlet, true to scale at the route's mean latitude."""
    degrees = (np.subtract(points, route[0]) + 180) % 360 - 180
    return np.radians(degrees) * EARTH_RADIUS * [math.cos(np.radians(route)[:, 1].mean()), 1]
