"""Geometry of small charts, in SVG units.

A scan's report holds dozens, and matplotlib would take longer over them than the scan over its samples.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pfleak.arrays import Floats
from pfleak.methods.evidence import Panel

_HEIGHT = 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 12, 8, 34
_COLOURS = ("#1f77b4", "#e06c00", "#2c8a2c", "#9467bd", "#8c564b", "#d152a8", "#666666", "#17a2b0")


def thumbnail(panel: Panel, width: int) -> dict[str, Any]:
    """A panel's ticks, paths and legend. Points that are NaN are left out."""
    across = _Axis([series.x for series in panel.series], _LEFT, width - _RIGHT, ticks=width // 65)
    up = _Axis([series.y for series in panel.series], _HEIGHT - _BOTTOM, _TOP, ticks=5)
    labels = dict.fromkeys(series.label for series in panel.series)
    colours = {label: _COLOURS[index % len(_COLOURS)] for index, label in enumerate(labels)}
    paths = []
    for series in panel.series:
        known = np.isfinite(series.x + series.y)
        points = [f"{x:g},{y:g}" for x, y in zip(across(series.x[known]), up(series.y[known]), strict=True)]
        # A stroke of no length with a round cap is a dot.
        joint = "h0M" if series.style in ("samples", "markers") else " "
        paths += [(series.style, colours[series.label], f"M{joint.join(points)}h0")] if points else []
    return {
        "panel": panel,
        "size": (width, _HEIGHT),
        "frame": (_LEFT, _TOP, width - _RIGHT, _HEIGHT - _BOTTOM),
        "x_ticks": across.ticks,
        "y_ticks": up.ticks,
        "paths": sorted(paths, key=lambda path: path[0] != "samples"),
        "marks": across([x for _, x in panel.marks]),
        "band": panel.band and across(panel.band),
        "legend": colours if len(colours) > 1 else {},
    }


class _Axis:
    """Maps the range of some values onto `start` to `stop`."""

    def __init__(self, values: list[Floats], start: float, stop: float, ticks: int) -> None:
        known = np.concatenate(values)
        known = known[np.isfinite(known)]
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        slack = 0.03 * (high - low) or 1.0
        self._range, self._ends = (low - slack, high + slack), (start, stop)
        steps = MaxNLocator(ticks, steps=[1, 2, 5, 10]).tick_values(*self._range)
        shown = [tick for tick in steps if self._range[0] <= tick <= self._range[1]]
        self.ticks = list(zip(self(shown), (f"{round(tick, 9):g}" for tick in shown), strict=True))

    def __call__(self, values: Any) -> list[float]:
        return np.interp(values, self._range, self._ends).round(1).tolist()
