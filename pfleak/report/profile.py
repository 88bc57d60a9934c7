"""Geometry of the line's profile, in SVG units: what stands along it, its elevation and its grade line."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.elements import equipment
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.axis import Axis, extent
from pfleak.report.drawings import leak_labels
from pfleak.report.grade_line import GradeLine, grade_lines
from pfleak.report.labels import LINE_HEIGHT, in_a_row, shortened, spread, text_width
from pfleak.report.svg_chart import LEFT, RIGHT, WIDTH, frame
from pfleak.signals.traces import is_hydraulic

_MAIN_HEIGHT, _CHANGE_HEIGHT, _BELOW = 170, 100, 42
_LEADER = 22
_MOST_STACKED, _FARTHEST = 6, 70  # names above one place, and their distance from it
_UPRIGHT_WIDTH = 9  # with the gap that `spread` adds, a line of text
_MOST_UPRIGHT = 45
_ELEVATION_POINTS = 400


class NamePlace(NamedTuple):
    """The name of what stands at `anchor`, set at `x` and `row` lines above the lowest."""

    text: str
    is_equipment: bool
    anchor: float
    x: float = 0.0
    row: int = 0


def profile(line: Pipeline, leaks: Mapping[int, Leak], graded: tuple[Result, Leak]) -> dict[str, Any]:
    """`leaks` are by their numbers. The grade lines are those around the leak in `graded`."""
    units = line.display_units
    across = Axis((0.0, line.length), LEFT, RIGHT)
    names, upright = _names(line, across)
    tallest = max(
        (text_width(name.text) if upright else LINE_HEIGHT * (name.row + 1) for name in names), default=0
    )
    pipe = round(tallest) + _LEADER + 6
    placed = {number: leak for number, leak in leaks.items() if leak.position is not None}
    points = {number: [across(leak.position), 0.0] for number, leak in placed.items()}
    top = pipe + (52 if placed else 20)

    places, before, after = grade_lines(*graded)
    grades = {kind: grade for kind, grade in (("before", before), ("after", after)) if grade}
    along = np.union1d(np.linspace(0, line.length, _ELEVATION_POINTS), [s.position for s in line.sensors])
    ground, size = line.elevation(along), units.length.size
    heights = extent([ground / size, *(grade.heads / size for grade in grades.values())], 0.08)
    up = Axis(heights, top + _MAIN_HEIGHT, top)
    frames = [frame(up, f"{'Head and elevation' if grades else 'Elevation'} ({units.length.name})")]
    curves = [(kind, *_curve(across, up, places, g.heads, g.measured, size)) for kind, g in grades.items()]
    # New liquid in the line moves the pressures by more than a leak does.
    liquid_varies = bool(line.products) or not all(map(is_hydraulic, line.sensors))
    if before and after and not liquid_varies:
        changes, measured = after.heads - before.heads, _measured_changes(before, after)
        limits = extent([changes / units.pressure.size, [0.0]], 0.15)
        down = Axis(limits, up.start + _LEADER + _CHANGE_HEIGHT, up.start + _LEADER)
        frames.append(frame(down, f"Change ({units.pressure.name})"))
        curves.append(("after", *_curve(across, down, places, changes, measured, units.pressure.size)))
    return {
        "height": frames[-1]["bottom"] + _BELOW,
        "pipe": pipe,
        "names": names,
        "name_base": pipe - _LEADER,
        "upright": upright,
        "sensors": sorted({across(sensor.position) for sensor in line.sensors}),
        "equipment": [(each.kind, across(each.position)) for each in equipment(line)],
        "leaks": [x for x, _ in points.values()],
        "intervals": [across(leak.position_interval) for leak in placed.values() if leak.position_interval],
        "leak_labels": in_a_row(((text, x) for text, x, _ in leak_labels(points)), 0, WIDTH) or [],
        "frames": frames,
        "ground": across.path(up, along, ground / size),
        "is_level": not any(section.elevation for section in line.sections),
        "liquid_varies": liquid_varies,
        "curves": curves,
        "periods": {kind: (grade.levels.first, grade.levels.last) for kind, grade in grades.items()},
        "ticks": Axis((0.0, line.length / units.distance.size), LEFT, RIGHT).ticks(),
        "x_label": f"Distance from the inlet ({units.distance.name})",
    }


def _curve(
    across: Axis, up: Axis, places: Floats, heads: Floats, measured: Mapping[str, Any], size: float
) -> tuple[str, str]:
    """The line, and the dots of the sensors."""
    x, y = np.reshape(list(measured.values()), (-1, 2)).T
    return across.path(up, places, heads / size), across.path(up, x, y / size, dots=True)


def _measured_changes(before: GradeLine, after: GradeLine) -> dict[str, tuple[float, float]]:
    return {
        column: (place, head - before.measured[column][1])
        for column, (place, head) in after.measured.items()
        if column in before.measured
    }


def _names(line: Pipeline, across: Axis) -> tuple[list[NamePlace], bool]:
    """Stacked above each place if there is room; otherwise upright side by side, which is then True."""
    every = [NamePlace(shortened(each.name), True, across(each.position)) for each in equipment(line)]
    every += [
        NamePlace(shortened(s.column), False, across(s.position))
        for s in sorted(line.sensors, key=line.chainage)
    ]
    stacks: dict[float, list[NamePlace]] = {}
    for name in sorted(every, key=lambda name: name.anchor):
        stacks.setdefault(name.anchor, []).append(name)
    widths = [max(text_width(name.text) for name in stack) for stack in stacks.values()]
    middles = spread(list(stacks), widths, 0, WIDTH)
    if (
        middles is not None
        and np.abs(np.subtract(middles, list(stacks))).max(initial=0) <= _FARTHEST
        and max(map(len, stacks.values()), default=0) <= _MOST_STACKED
    ):
        rows = zip(stacks.values(), middles, strict=True)
        return [name._replace(x=x, row=row) for stack, x in rows for row, name in enumerate(stack)], False
    shown = [name for stack in stacks.values() for name in stack]
    if len(shown) > _MOST_UPRIGHT:  # The table of sensors has the rest.
        shown = [stack[0] for stack in stacks.values()][:: math.ceil(len(stacks) / _MOST_UPRIGHT)]
    middles = spread([name.anchor for name in shown], [_UPRIGHT_WIDTH] * len(shown), 0, WIDTH) or []
    return [name._replace(x=x) for name, x in zip(shown, middles, strict=True)], True
