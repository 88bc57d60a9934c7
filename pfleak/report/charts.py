"""Evidence as it is shown: in the line's own units, by the clock, and with the operations marked.

matplotlib, the report's SVG and plotly all draw the same `Chart`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import matplotlib as mpl
import numpy as np

from pfleak.events import OPERATIONS, Event
from pfleak.methods.evidence import DISTANCE_LABEL, HEAD_CHANGE_LABEL, LITRES, TIME_LABEL, Panel
from pfleak.methods.result import Result
from pfleak.pipeline.display_units import DisplayUnits, Unit
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.axis import Axis, clock_at, clock_label, extent
from pfleak.report.labels import Label, in_a_row
from pfleak.report.wording import SECONDS, time_unit, units_of

PACK_LABEL = "Line pack (m³)"
TimeMarks = tuple[tuple[str, float], ...]
LEAK_COLOUR, OPERATION_COLOUR, PLAIN_COLOUR = "#b3261e", "#3d4f63", "#808080"
# Axes in SI units, by the label that methods give them: the name to show, and the quantity.
_SI_AXES = {
    DISTANCE_LABEL: ("Distance from the inlet", "distance"),
    "Position (m)": ("Position", "distance"),
    "Where the echo comes from, m from the inlet": ("Where the echo comes from", "distance"),
    PACK_LABEL: ("Line pack", "volume"),
    "Head (m)": ("Head", "length"),
    HEAD_CHANGE_LABEL: ("Change of pressure", "pressure"),
    "Height (m)": ("Fall in pressure", "pressure"),
    "Pressure head at the leak (m)": ("Pressure at the leak", "pressure"),
    "Head over a sound pipe's (m)": ("Over a sound pipe's", "pressure"),
}
# What these measure is the method's own working, and says nothing to a crew.
_SPECIALIST_AXES = ("Windows lasted", "χ²", "m^2.5/s", "Position (m)")
_MOST_FULL_LINES = 40  # more operations would hide the signals, and get a short stroke each


@dataclass(frozen=True)
class Chart:
    """A panel in the units that its labels name.

    Attributes:
        clock: If given, x is seconds after this time, and is shown as clock time.
        operations: Marked like the panel's own marks, in another colour.
        shows_signals: Whether it holds sensors' readings against time.
    """

    panel: Panel
    clock: datetime | None = None
    operations: TimeMarks = ()
    shows_signals: bool = False
    for_specialists: bool = False

    @property
    def x_limits(self) -> tuple[float, float]:
        return _x_limits(self.panel, 0.01)

    @property
    def colours(self) -> dict[str, str]:
        """By the label of a series."""
        labels = list(dict.fromkeys(series.label for series in self.panel.series if series.label))
        return dict(zip(labels, palette(len(labels)), strict=True))

    @property
    def has_legend(self) -> bool:
        return bool(self.colours) and (len(self.panel.series) > 1 or self.shows_signals)

    @property
    def operation_height(self) -> float:
        """The share of the chart's height that an operation's line takes, from the top."""
        return 1.0 if len(self.operations) <= _MOST_FULL_LINES else 0.05

    @property
    def mark_groups(self) -> tuple[tuple[TimeMarks, str, float], ...]:
        """The panel's marks and the operations, each with its colour and its share of the height."""
        return (self.panel.marks, LEAK_COLOUR, 1.0), (
            self.operations,
            OPERATION_COLOUR,
            self.operation_height,
        )

    def labels(self, across: Axis) -> list[tuple[Label, str]]:
        """The marks' labels with their colours, in a row above the chart. Operations give way first."""
        own = {(text, across(x)): LEAK_COLOUR for text, x in self.panel.marks}
        every = {(text, across(x)): OPERATION_COLOUR for text, x in self.operations} | own
        for marks in (every, own):
            if (row := in_a_row(marks, across.start, across.stop)) is not None:
                return list(zip(row, (marks[key] for key in sorted(marks, key=lambda m: m[1])), strict=True))
        return []


def result_charts(result: Result, elapsed: float = 0.0) -> list[Chart]:
    """A chart for each panel, the specialists' last. Without a clock, times are `elapsed` seconds later."""
    charts = [
        chart_of(panel, result.pipeline, result_start(result), result.context.events, elapsed)
        for panel in result.evidence
    ]
    return sorted(charts, key=lambda chart: chart.for_specialists)


def result_start(result: Result) -> datetime | None:
    """The first sample's timestamp. A result of format 1 tells it only through its onset."""
    if result.context.start is None and result.onset_time is not None and result.onset is not None:
        return result.onset_time - timedelta(seconds=result.onset)
    return result.context.start


def chart_of(
    panel: Panel,
    line: Pipeline | None,
    start: datetime | None = None,
    events: Sequence[Event] = (),
    elapsed: float = 0.0,
) -> Chart:
    """`start` is the timestamp of the panel's time zero, from which `events` count too."""
    units, (low, high), clock, shift = units_of(line), _x_limits(panel, 0.0), None, 0.0
    (x_label, x_size), (y_label, y_size) = _shown(panel.x_label, units), _shown(panel.y_label, units)
    timed = panel.x_label == TIME_LABEL
    if timed and start is not None:
        clock = clock_at(start, low)
        x_label = clock_label(low, high, clock)
    elif timed:
        unit = elapsed_unit(high - low)
        x_label, x_size, shift = f"Time ({unit.name})", unit.size, elapsed

    def across(x: Any) -> Any:
        return (x + shift) / x_size

    columns = {sensor.column for sensor in line.sensors} if line else set()
    signals = timed and any(series.label in columns or series.style == "samples" for series in panel.series)
    marked = [
        event for event in events if signals and event.kind in OPERATIONS and low <= event.onset <= high
    ]
    shown = Panel(
        panel.title,
        x_label,
        y_label,
        tuple(replace(series, x=across(series.x), y=series.y / y_size) for series in panel.series),
        tuple((text, across(x)) for text, x in panel.marks),
        panel.band and (across(panel.band[0]), across(panel.band[1])),
    )
    operations = tuple((_operation_name(event), across(event.onset)) for event in marked)
    return Chart(shown, clock, operations, signals, any(word in panel.y_label for word in _SPECIALIST_AXES))


def elapsed_unit(seconds: float) -> Unit:
    """For an axis of that length with no clock. Onsets are given in seconds, so those serve for long."""
    return SECONDS if seconds < 2 * 3600 else time_unit(seconds, 5)


def palette(count: int) -> list[str]:
    """Distinct colours for a few series, and a sequence for many, which then come in order along the line."""
    few = count <= 10
    colours = mpl.colormaps["tab10" if few else "turbo"](
        np.arange(count) if few else np.linspace(0.03, 0.97, count)
    )
    return [mpl.colors.to_hex(colour) for colour in colours]


def _x_limits(panel: Panel, margin: float) -> tuple[float, float]:
    marked = [x for _, x in panel.marks]
    return extent([*(series.x for series in panel.series), marked, panel.band or ()], margin)


def _shown(label: str, units: DisplayUnits) -> tuple[str, float]:
    """An axis's label in the line's units, and how many of the panel's units make one of those."""
    if label in _SI_AXES:
        name, quantity = _SI_AXES[label]
        unit = getattr(units, quantity)
        return f"{name} ({unit.name})", unit.size
    if label.endswith("(L/s)"):
        return label.replace("(L/s)", f"({units.flow.name})"), LITRES * units.flow.size
    return label, 1.0


def _operation_name(event: Event) -> str:
    place = event.station or event.branch
    return f"{event.kind}, {place}" if place else event.kind
