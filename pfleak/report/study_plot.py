"""A study's summary as a plot."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfleak.errors import SettingError
from pfleak.methods.evidence import LITRES
from pfleak.report.charts import palette
from pfleak.report.fonts import drawable
from pfleak.report.plots import add_legend, grid_figure, themed_figure
from pfleak.studies.study import MEASURES, Study

# What a perfect method would score.
_IDEALS = {"error_over_bound": 1.0, "coverage_pct": 95.0}
_SHARES = ("coverage_pct", "detection_pct", "false_alarm_pct")
_WIDE_RANGE = 30
_SIZES = {"share": "Leak, as a share of the flow", "leak_flow": "Leak flow, m³/s"}


def plot_study(study: Study) -> Figure:
    """A chart for each figure of the summary: along the first setting that varies, or else by scenario."""
    summary, across = _curves(study)
    shown = [name for name in MEASURES if summary[name].notna().any()]
    charts = [
        partial(_intervals, summary, across, name, has_legend=cell == 1) for cell, name in enumerate(shown)
    ]
    title = "Each figure with its 95% bootstrap interval" if charts else "No run gave a figure to draw"
    return grid_figure(title, charts, 2 if len(charts) > 1 else 1, (5.6, 2.6))


def drawn(chart: Callable[[Study, Axes], None], study: Study, axes: Axes | None) -> Axes:
    """A chart in the user's axes and style, or else in a figure of its own."""
    if axes is not None:
        chart(study, axes)
        return axes
    with themed_figure(6.4, 3.6) as figure:
        chart(study, axes := figure.add_subplot())
    return axes


def error_against_size(study: Study, axes: Axes) -> None:
    """Along the swept size if there is one, or else a point for each record."""
    if size := next((name for name in study.swept if name in _SIZES), None):
        _intervals(*_curves(study, size), "error_pct", axes)
        axes.set(title="", xlabel=_SIZES[size], ylabel=MEASURES["error_pct"].title)
        return
    methods, handles = list(study.results[study.results.leak].groupby("method", sort=False)), {}
    for (label, rows), colour in zip(methods, palette(len(methods)), strict=True):
        points = axes.plot(LITRES * rows.true_leak_flow, rows.error_pct, "o", color=colour, ms=4, alpha=0.7)
        handles[str(label)] = tuple(points)
    axes.set(xlabel="Leak flow, L/s", ylabel=MEASURES["error_pct"].title, ylim=(0, None))
    if handles:
        add_legend(axes, handles)


def detection_against_false_alarms(study: Study, axes: Axes) -> None:
    summary = _curves(study, "false_alarms_per_year")[0]
    if summary.false_alarm_pct.isna().all():
        raise SettingError("The study has no leak-free record to count false alarms on. Give leak_free.")
    curves, handles = list(summary.groupby("curve", sort=False)), {}
    for (label, rows), colour in zip(curves, palette(len(curves)), strict=True):
        rows = rows.sort_values(["false_alarm_pct", "detection_pct"])
        x, y = rows.false_alarm_pct, rows.detection_pct
        axes.hlines(y, rows.false_alarm_pct_low, rows.false_alarm_pct_high, color=colour, linewidth=0.8)
        axes.vlines(x, rows.detection_pct_low, rows.detection_pct_high, color=colour, linewidth=0.8)
        handles[str(label)] = tuple(axes.plot(x, y, "o-", color=colour, ms=4.5))
    axes.set(xlabel=MEASURES["false_alarm_pct"].title, ylabel=MEASURES["detection_pct"].title)
    axes.set(xlim=(-4, 104), ylim=(-4, 104))
    add_legend(axes, handles)


def coverage(study: Study, axes: Axes) -> None:
    _intervals(*_curves(study), "coverage_pct", axes)
    axes.set(title="", ylabel=MEASURES["coverage_pct"].title)


def _curves(study: Study, across: str | None = None) -> tuple[pd.DataFrame, str]:
    """The summary with the `curve` of each row, and what the curves run along."""
    summary = study.summary()
    varying = [name for name in (*study.swept, "scenario") if summary[name].nunique() > 1]
    across = across or next(iter(varying), "method")
    curves = summary.method.astype(str)
    for name in (name for name in varying if name != across):
        curves += (", " if name == "scenario" else f", {name}=") + summary[name].astype(str)
    return summary.assign(curve=curves), across


def _intervals(summary: pd.DataFrame, across: str, name: str, axes: Axes, has_legend: bool = True) -> None:
    """A figure of each curve against `across`. Curves stand a little apart, so that no bar hides another."""
    numeric = summary[across].dtype.kind in "if"
    ticks = sorted(set(summary[across])) if numeric else list(dict.fromkeys(summary[across]))
    places = np.array(ticks, float) if numeric else np.arange(len(ticks), dtype=float)
    if logarithmic := numeric and places[-1] > _WIDE_RANGE * places[0] > 0:
        axes.set_xscale("log")
    curves = list(summary.groupby("curve", sort=False))
    shifts = np.linspace(-1, 1, len(curves) + 2)[1:-1] * (
        0 if across == "method" else 0.03 if numeric else 0.3
    )
    handles = {}
    for (label, rows), colour, shift in zip(curves, palette(len(curves)), shifts, strict=True):
        rows = rows.sort_values(across) if numeric else rows
        x = places[[ticks.index(value) for value in rows[across]]]
        x = (
            x * (places[-1] / places[0]) ** shift
            if logarithmic
            else x + shift * (np.ptp(places) if numeric else 1)
        )
        axes.vlines(x, rows[f"{name}_low"], rows[f"{name}_high"], color=colour, linewidth=1.2)
        handles[str(label)] = tuple(axes.plot(x, rows[name], "o-" if numeric else "o", color=colour, ms=4.5))
    if name in _IDEALS:
        axes.axhline(_IDEALS[name], color="0.4", linewidth=0.8, linestyle="--")
    if name in _SHARES:
        axes.set_ylim(-4, 104)
    elif summary[name].max() > _WIDE_RANGE * summary[name].min() > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=0)
    if logarithmic or not numeric:
        axes.set_xticks(places, [drawable(str(tick)) for tick in ticks])
        axes.set_xticks([], minor=True)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    axes.set(title=MEASURES[name].title, xlabel="" if across in ("method", "scenario") else drawable(across))
    if across != "method" and has_legend:
        add_legend(axes, handles)
