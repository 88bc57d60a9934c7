"""Evidence panels drawn with matplotlib."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, Locator

from pfleak.methods.result import Result
from pfleak.report.axis import Axis, clock_ticks
from pfleak.report.charts import LEAK_COLOUR, PLAIN_COLOUR, Chart, result_charts
from pfleak.report.fonts import add_fallback_fonts, drawable
from pfleak.report.labels import FONT_SIZE, shortened
from pfleak.report.summary import verdict

_PANEL_INCHES = (6.4, 3.2)
_MOST_LEGEND_ENTRIES = 16
_LABEL_POINTS = 8
_LEAST_PLOT_POINTS = 300  # across, beside the widest legend
_CLOCK_TICKS = 5
_THEME: Any = {
    # Tag names such as "$PT_1$" are text, never formulas.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "pfleak",
}
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1.4},
    "dashed": {"linewidth": 1.1, "linestyle": "--"},
    "samples": {"ls": "", "marker": ".", "ms": 4.5, "mew": 0, "alpha": 0.4, "zorder": 1, "rasterized": True},
    "markers": {"ls": "", "marker": "o", "ms": 6, "mec": "white", "mew": 0.6, "zorder": 3},
}


def plot_result(result: Result) -> Figure:
    """Every panel under the verdict: one column for up to three panels, and two beyond."""
    charts = result_charts(result)
    columns = 1 if len(charts) <= 3 else 2
    rows = math.ceil(len(charts) / columns)
    width, height = _PANEL_INCHES
    with themed_figure(max(8, width * columns), height * rows + 0.8) as figure:
        figure.suptitle(verdict(result), fontsize=12, fontweight="bold", wrap=True)
        if not charts:
            figure.text(0.5, 0.3, "The method left no evidence to draw.", ha="center")
        for cell, chart in enumerate(charts, 1):
            last_cell = rows * columns if cell == len(charts) else cell
            draw_chart(figure.add_subplot(rows, columns, (cell, last_cell)), chart)
    return figure


def stacked_figure(charts: Sequence[Chart]) -> Figure:
    """Charts against one time axis, one below another."""
    with themed_figure(10, 2.8 * len(charts) + 0.2) as figure:
        rows = figure.subplots(len(charts), sharex=True, squeeze=False)[:, 0]
        for axes, chart in zip(rows, charts, strict=True):
            draw_chart(axes, chart)
            axes.label_outer()
    return figure


@contextmanager
def themed_figure(width: float, height: float) -> Iterator[Figure]:
    """A pyplot figure to draw on in the project's style; sizes in inches."""
    import matplotlib.pyplot as plt

    # The first figure starts a notebook's interactive mode, which leaving the theme would end again.
    figure = plt.figure(figsize=(width, height), layout="constrained")
    with mpl.rc_context(_THEME):
        yield figure
        add_fallback_fonts(figure)
    if "inline" in mpl.get_backend():
        _show_once(figure)


def grid_figure(
    title: str, charts: Sequence[Callable[[Axes], None]], columns: int, inches: tuple[float, float]
) -> Figure:
    """Each of `charts` draws in a cell that is `inches` wide and high."""
    rows = math.ceil(len(charts) / columns)
    with themed_figure(inches[0] * columns, inches[1] * rows + 0.6) as figure:
        figure.suptitle(title, fontweight="bold")
        for cell, chart in enumerate(charts, 1):
            chart(figure.add_subplot(rows, columns, cell))
    return figure


def draw_chart(axes: Axes, chart: Chart) -> None:
    panel, colours = chart.panel, chart.colours
    handles: dict[str, tuple[Any, ...]] = dict.fromkeys(colours, ())
    for series in panel.series:
        (line,) = axes.plot(
            series.x, series.y, color=colours.get(series.label, PLAIN_COLOUR), **_STYLES[series.style]
        )
        if series.label:
            handles[series.label] += (line,)
    if panel.band is not None:
        axes.axvspan(*panel.band, color=LEAK_COLOUR, alpha=0.13, linewidth=0)
    axes.set(xlim=chart.x_limits, xlabel=drawable(panel.x_label), ylabel=drawable(panel.y_label))
    axes.set_title(drawable(panel.title), pad=24 if _mark(axes, chart) else None)
    if chart.clock:
        locator = _ClockLocator(chart.clock)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: locator.texts.get(x, f"{x:g} s")))
    if chart.has_legend:
        add_legend(axes, handles)


class _ClockLocator(Locator):
    """Ticks at round clock times, which follow a zoom in a window."""

    def __init__(self, clock: datetime) -> None:
        self._clock = clock
        self.texts: dict[float, str] = {}

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        self.texts = dict(clock_ticks(low, high, _CLOCK_TICKS, self._clock))
        return list(self.texts)


def _mark(axes: Axes, chart: Chart) -> bool:
    """Draw the marks, and say whether they have a row of labels."""
    for marks, colour, height in chart.mark_groups:
        for _, x in marks:
            axes.axvline(x, 1 - height, color=colour, linewidth=0.9, linestyle=":")
    across = Axis(chart.x_limits, 0, _LEAST_PLOT_POINTS * FONT_SIZE / _LABEL_POINTS)
    labels = chart.labels(across)
    for label, colour in labels:
        axes.annotate(
            drawable(label.text),
            (across.value_at(label.anchor), 1),
            xycoords=("data", "axes fraction"),
            xytext=((label.x - label.anchor) * _LABEL_POINTS / FONT_SIZE, 8),
            textcoords="offset points",
            ha="center",
            color=colour,
            fontsize=_LABEL_POINTS,
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
    return bool(labels)


def add_legend(axes: Axes, handles: dict[str, tuple[Any, ...]]) -> None:
    shown = list(handles)[:: math.ceil(len(handles) / _MOST_LEGEND_ENTRIES)]
    legend = axes.legend(
        [handles[label] for label in shown],
        [" "] * len(shown),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=8,
        markerscale=1.5,
        labelspacing=0.25,
    )
    # Set afterwards, because matplotlib drops labels that start with an underscore.
    for text, label in zip(legend.get_texts(), shown, strict=True):
        text.set_text(drawable(shortened(label, 250)))


def _show_once(figure: Figure) -> None:
    """A notebook would show the figure twice: as the cell's value, and as a figure left open."""
    import matplotlib.pyplot as plt
    from IPython.display import display

    def close_and_display() -> None:
        del vars(figure)["_ipython_display_"]
        plt.close(figure)
        display(figure)

    vars(figure)["_ipython_display_"] = close_and_display
