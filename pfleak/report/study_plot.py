"""A study's summary as a plot."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pfleak.report.charts import palette
from pfleak.report.fonts import drawable
from pfleak.report.plots import add_legend, grid_figure
from pfleak.studies.study import MEASURES, Study

# What a perfect method would score.
_IDEALS = {"error_over_bound": 1.0, "coverage_pct": 95.0}
_SHARES = ("coverage_pct", "detection_pct", "false_alarm_pct")
_WIDE_RANGE = 30


def plot_study(study: Study) -> Figure:
    """A chart for each figure of the summary: along the first setting that varies, or else by scenario."""
    summary = study.summary()
    varying = [name for name in (*study.swept, "scenario") if summary[name].nunique() > 1]
    across, *others = varying or ["method"]
    curves = summary.method.astype(str)
    for name in others:
        curves += (", " if name == "scenario" else f", {name}=") + summary[name].astype(str)
    shown = [name for name in MEASURES if summary[name].notna().any()]
    charts = [partial(_intervals, summary.assign(curve=curves), across, name) for name in shown]
    title = "Each figure with its 95% bootstrap interval" if charts else "No run gave a figure to draw"
    return grid_figure(title, charts, 2 if len(charts) > 1 else 1, (5.6, 2.6))


def _intervals(summary: pd.DataFrame, across: str, name: str, axes: Axes) -> None:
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
    if across != "method" and len(axes.figure.axes) == 2:  # One legend, beside the first row.
        add_legend(axes, handles)
