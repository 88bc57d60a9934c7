"""A fit as charts."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.evidence import FLOW_CHANGE_LABEL, HEAD_CHANGE_LABEL, LITRES, TIME_LABEL, Panel, Series
from pfleak.methods.likelihood.diagnostics import Diagnostics
from pfleak.methods.likelihood.readings import Readings, averaged
from pfleak.preparation.window import Window

_MOST_POINTS = 1000


def reading_panels(window: Window) -> list[Panel]:
    """The readings alone, for a record with no leak."""
    period = max(window.period, np.ptp(window.times) / _MOST_POINTS)
    return _sensor_panels(window, averaged(window, period))


def signal_panels(diagnostics: Diagnostics) -> list[Panel]:
    """The readings with the fit."""
    line = diagnostics.estimate.line
    onsets = () if line.window.unseen else tuple(map(diagnostics.onset, range(line.leaks)))
    return _sensor_panels(line.window, line.readings, diagnostics.residuals, onsets)


def _sensor_panels(
    window: Window, readings: Readings, residuals: Floats | None = None, onsets: tuple[float, ...] = ()
) -> list[Panel]:
    series: dict[str, list[Series]] = {"head": [], "flow": []}
    for trace, level, own in zip(window.traces, window.steady_fit.levels, readings.by_sensor, strict=True):
        shown = own[:: len(own) // _MOST_POINTS + 1]
        kind, scale = ("head", 1) if trace.kind == "head" else ("flow", LITRES)
        time, change = readings.time[shown], readings.value[shown] - level
        series[kind].append(Series(trace.column, time, scale * change, "samples"))
        if residuals is not None:
            series[kind].append(Series(trace.column, time, scale * (change - residuals[shown])))
    marks = tuple(("onset", onset) for onset in onsets)
    ending = "" if residuals is None else " with the fit"
    return [
        Panel(title + ending, TIME_LABEL, label, tuple(series[kind]), marks)
        for kind, title, label in (
            ("head", "Pressures", HEAD_CHANGE_LABEL),
            ("flow", "Flows", FLOW_CHANGE_LABEL),
        )
        if series[kind]
    ]


def flow_panels(diagnostics: Diagnostics, leak: int) -> list[Panel]:
    """One leak's flow and λ over time."""
    line = diagnostics.estimate.line
    seen = line.window.unseen[1] if line.window.unseen else line.window.times[0]
    shown = slice(line.step_at(seen), None, line.steps // _MOST_POINTS + 1)
    times = line.times[shown]
    panels = [
        Panel(
            "Leak flow",
            TIME_LABEL,
            "Flow (L/s)",
            (Series("leak flow", times, LITRES * diagnostics.history[shown, leak, 0]),),
        ),
    ]
    if diagnostics.orifice_coefficient(leak) is not None:
        coefficients = Series("λ", times, diagnostics.orifice_coefficients(leak)[shown])
        panels.append(Panel("Orifice coefficient", TIME_LABEL, "λ (m^2.5/s)", (coefficients,)))
    return panels
