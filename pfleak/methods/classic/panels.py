"""The charts that the classic methods share."""

from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.evidence import FLOW_CHANGE_LABEL, HEAD_CHANGE_LABEL, LITRES, TIME_LABEL, Panel, Series
from pfleak.preparation.screening import SoundRecord
from pfleak.signals.edges import denoised
from pfleak.signals.fronts import Front
from pfleak.signals.traces import Trace

_MOST_POINTS = 1000


def record_panel(sound: SoundRecord) -> Panel:
    """The pressures with the detector's leaks, for a result that has nothing else to show."""
    return pressure_panel(sound.traces, [("leak", leak.onset) for leak in sound.steps])


def sensor_panels(traces: Sequence[Trace]) -> tuple[Panel, ...]:
    """The pressures and the flows over the whole record."""
    flows = tuple(_changes(trace, LITRES) for trace in traces if trace.kind != "head")
    panels = pressure_panel(traces, ()), Panel("Flows", TIME_LABEL, FLOW_CHANGE_LABEL, flows)
    return tuple(panel for panel in panels if panel.series)


def pressure_panel(
    traces: Sequence[Trace], marks: Sequence[tuple[str, float]], band: tuple[float, float] | None = None
) -> Panel:
    """Each sensor's change of head over the whole record."""
    series = tuple(_changes(trace) for trace in traces if trace.kind == "head")
    title = "Pressure along the line" + (", with the calm after the leak shaded" if band else "")
    return Panel(title, TIME_LABEL, HEAD_CHANGE_LABEL, series, tuple(marks), band)


def fronts_panel(fronts: Sequence[Front]) -> Panel:
    """Readings and their denoised trace around the fronts, with a marker at each arrival."""
    times = [front.time for front in fronts]
    margin = max(np.ptp(times) / 3, *(max(2 * front.rise, 20 * front.trace.period) for front in fronts))
    series = []
    for front in fronts:
        trace = front.trace
        first, last = np.searchsorted(trace.time, [min(times) - margin, max(times) + margin])
        shown = slice(first, last + 1, 1 + (last - first) // _MOST_POINTS)
        time, smooth = trace.time[shown], denoised(trace.values)[shown]
        level = _first_level(smooth)
        series += [
            Series(trace.column, time, trace.values[shown] - level, "samples"),
            Series(trace.column, time, smooth - level),
            Series(
                trace.column, np.array([front.time]), np.interp([front.time], time, smooth) - level, "markers"
            ),
        ]
    return Panel("Falling edges, denoised, and their arrivals", TIME_LABEL, HEAD_CHANGE_LABEL, tuple(series))


def _changes(trace: Trace, scale: float = 1.0) -> Series:
    starts = np.arange(0, len(trace.time), max(1, 4 * len(trace.time) // _MOST_POINTS))
    time = np.add.reduceat(trace.time, starts) / np.diff(starts, append=len(trace.time))
    known = np.isfinite(trace.values)
    counts = np.add.reduceat(known, starts, dtype=int)
    values = np.add.reduceat(np.where(known, trace.values, 0), starts) / np.where(counts, counts, np.nan)
    return Series(trace.column, time, scale * (values - _first_level(values)))


def _first_level(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known[: len(known) // 10 + 1])) if len(known) else 0.0
