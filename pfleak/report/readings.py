"""A record's readings as a plot."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from pfleak.arrays import Floats
from pfleak.methods.evidence import TIME_LABEL, Panel, Series
from pfleak.records.record import Record
from pfleak.report.charts import chart_of
from pfleak.report.plots import stacked_figure

# A record knows its SI units, and not the names of its sensors' own.
_SHOWN = {
    "Pa": ("Pressure", "bar", 1e5),
    "m": ("Head", "m", 1.0),
    "m3/s": ("Flow", "m³/h", 1 / 3600),
    "K": ("Temperature", "°C", 1.0),
    "kg/m3": ("Density", "kg/m³", 1.0),
}
_STRETCHES = 2000  # about a pixel each
_GAP = 20  # usual waits: a longer one breaks the line


def plot_record(record: Record) -> Figure:
    """A chart for each kind of sensor and unit."""
    groups: dict[tuple[str, str], list[Series]] = {}
    for index, column in enumerate(record.columns):
        title, unit, size = _SHOWN.get(si := record.units[index] if record.units else "", (column, si, 1.0))
        values = record.values[:, index] / size - 273.15 * (unit == "°C")
        groups.setdefault((title, unit), []).append(Series(column, *_extremes(record.time, values)))
    charts = [
        chart_of(Panel(title, TIME_LABEL, unit, tuple(series)), None, record.start)
        for (title, unit), series in groups.items()
    ]
    return stacked_figure([replace(chart, shows_signals=True) for chart in charts])


def _extremes(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest sample of each stretch, which draw as all of them would."""
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    if len(time) < 2:
        return time, values
    parts = np.array_split(np.arange(len(time)), min(_STRETCHES, len(time)))
    gaps = np.flatnonzero(np.diff(time) > max(_GAP * np.median(np.diff(time)), np.ptp(time) / _STRETCHES))
    kept = np.unique(
        [*(part[pick(values[part])] for part in parts for pick in (np.argmin, np.argmax)), *gaps, *gaps + 1]
    )
    breaks = np.searchsorted(kept, gaps + 1)
    return np.insert(time[kept], breaks, time[gaps]), np.insert(values[kept], breaks, np.nan)
