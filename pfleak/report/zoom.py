"""Charts to zoom and hover on, drawn by plotly: in a notebook, and inside a report."""

import base64
import gzip
import hashlib
import html
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from pfleak.errors import SettingError, optional_library
from pfleak.methods.plain import jsonable
from pfleak.methods.result import Result
from pfleak.report.axis import Axis
from pfleak.report.charts import LEAK_COLOUR, PLAIN_COLOUR, Chart, result_charts
from pfleak.report.labels import FONT_SIZE, shortened, text_width
from pfleak.report.summary import verdict
from pfleak.report.svg_chart import LEFT, WIDTH
from pfleak.report.wording import printable

_ABOVE, _PLOT_HEIGHT, _BELOW, _TITLE = 46, 200, 48, 30  # pixels
_LEGEND_KEY, _LEGEND_TEXT = 56, 190
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"mode": "lines", "line": {"width": 1.5}},
    "dashed": {"mode": "lines", "line": {"width": 1.2, "dash": "dash"}},
    "samples": {"mode": "markers", "marker": {"size": 3.5, "opacity": 0.4}},
    "markers": {"mode": "markers", "marker": {"size": 8}},
}
_AXIS = {"gridcolor": "#e4e8ec", "zeroline": False, "exponentformat": "none", "ticklabelstandoff": 6}


class Scripts(NamedTuple):
    """What a report needs to zoom.

    Attributes:
        library: plotly.js, gzipped to a third of its size and in base64.
        loader: Unpacks it, and draws each chart as it comes into view.
        policy: Lets the browser run these two and no other.
    """

    library: str
    loader: str
    policy: str


def report_scripts() -> Scripts | None:
    """None if plotly is not installed."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        return None
    return _packed(get_plotlyjs)


def zoomable_figure(result: Result) -> Any:
    """Every chart of a result under its verdict, as a plotly figure."""
    plotly = optional_library("plotly.graph_objects", "An interactive plot", SettingError, "zoom")
    return plotly.Figure(figure_data(result_charts(result), verdict(result)))


def figure_data(charts: Sequence[Chart], title: str | None = None) -> dict[str, Any]:
    """plotly's description of the charts, one above another. Without a `title`, they have none either."""
    above = _ABOVE + (_TITLE if title else 0)
    step, top = above + _PLOT_HEIGHT + _BELOW, above + (_TITLE if title else 0)
    inside = max(len(charts) - 1, 0) * step + _PLOT_HEIGHT
    names = [shortened(name, _LEGEND_TEXT) for chart in charts if chart.has_legend for name in chart.colours]
    right = _LEGEND_KEY + round(max(map(text_width, names), default=0))
    data: list[dict[str, Any]] = []
    layout: dict[str, Any] = {
        "height": top + inside + _BELOW,
        "margin": {"l": LEFT, "r": right, "t": top, "b": _BELOW, "autoexpand": False},
        "font": {"family": "system-ui, sans-serif", "size": FONT_SIZE, "color": "#1d2329"},
        "plot_bgcolor": "white",
        "hovermode": "closest",
        "annotations": [],
        "shapes": [],
    }
    if title:
        layout["title"] = {"text": _text(title), "x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 12}}
    for index, chart in enumerate(charts):
        high = 1 - index * step / inside
        subplot = _Subplot(chart, index, (max(high - _PLOT_HEIGHT / inside, 0), high))
        data += subplot.traces()
        layout |= subplot.axes()
        layout["annotations"] += subplot.annotations(WIDTH - LEFT - right, titled=bool(title))
        layout["shapes"] += subplot.shapes()
    return {"data": data, "layout": layout}


class _Subplot:
    """One chart of a figure. Its marks have a second vertical axis, so that they stay put in a zoom."""

    def __init__(self, chart: Chart, index: int, domain: tuple[float, float]) -> None:
        self._chart, self._domain = chart, domain
        self._number = str(index + 1) if index else ""
        self._x, self._y, self._marks = (
            f"x{self._number}",
            f"y{2 * index + 1 if index else ''}",
            f"y{2 * index + 2}",
        )

    def traces(self) -> list[dict[str, Any]]:
        chart, colours, traces = self._chart, self._chart.colours, []
        # A sensor's legend entry is its last series, the fit, whose line shows the colour better than a dot.
        last = {series.label: series for series in chart.panel.series}
        for series in sorted(chart.panel.series, key=lambda series: series.style != "samples"):
            style, colour = _STYLES[series.style], colours.get(series.label, PLAIN_COLOUR)
            pen = "line" if "line" in style else "marker"
            traces.append(
                style
                | self._points(series.x, series.y, self._y)
                | {
                    pen: style[pen] | {"color": colour},
                    "name": _text(shortened(series.label, _LEGEND_TEXT)),
                    "meta": [_text(series.label), _text(chart.panel.y_label)],
                    "hovertemplate": "%{meta[0]}<br>%{x}<br>%{meta[1]}: %{y:.4~g}<extra></extra>",
                    "legend": f"legend{self._number}",
                    "legendgroup": f"{self._x} {series.label}",
                    "showlegend": chart.has_legend and bool(series.label) and series is last[series.label],
                }
            )
        for marks, colour, height in chart.mark_groups:
            x, y = np.repeat([x for _, x in marks], 3), np.tile([1 - height, 1, np.nan], len(marks))
            lines = {
                "mode": "lines",
                "line": {"color": colour, "width": 1, "dash": "dot" if height == 1 else "solid"},
                "text": [_text(text) for text, _ in marks for _ in range(3)],
                "hovertemplate": "%{text}<br>%{x}<extra></extra>",
                "showlegend": False,
            }
            traces += [lines | self._points(x, y, self._marks)] if marks else []
        return traces

    def axes(self) -> dict[str, Any]:
        chart, panel = self._chart, self._chart.panel
        clock = {"type": "date", "hoverformat": "%Y-%m-%d %H:%M:%S.%L", "nticks": 7}
        clock["tickformatstops"] = [
            {"dtickrange": [None, 999], "value": "%H:%M:%S.%L"},
            {"dtickrange": [999, 59_999], "value": "%H:%M:%S"},
            {"dtickrange": [59_999, 3_600_000], "value": "%H:%M"},
            {"dtickrange": [3_600_000, 86_399_999], "value": "%m-%d %H:%M"},
            {"dtickrange": [86_399_999, None], "value": "%Y-%m-%d"},
        ]
        across = {
            "anchor": self._y,
            "title": {"text": _text(panel.x_label), "standoff": 8, "font": {"size": FONT_SIZE}},
        }
        up = {"anchor": self._x, "title": {"text": _text(panel.y_label), "font": {"size": FONT_SIZE}}}
        marks = {
            "overlaying": self._y,
            "anchor": self._x,
            "range": [0, 1],
            "fixedrange": True,
            "visible": False,
        }
        return {
            f"xaxis{self._number}": _AXIS
            | across
            | {"range": self._across(chart.x_limits)}
            | (clock if chart.clock else {}),
            f"yaxis{self._y[1:]}": _AXIS
            | up
            | {"domain": self._domain, "exponentformat": "e", "minexponent": 4},
            f"yaxis{self._marks[1:]}": marks,
            f"legend{self._number}": {
                "x": 1.005,
                "y": self._domain[1],
                "yanchor": "top",
                "maxheight": _PLOT_HEIGHT,
                "tracegroupgap": 0,
            },
        }

    def annotations(self, width: float, titled: bool) -> list[dict[str, Any]]:
        across, top = Axis(self._chart.x_limits, 0, width), {"y": self._domain[1], "yref": "paper"}
        title = {
            "text": f"<b>{_text(self._chart.panel.title)}</b>",
            "x": 0,
            "xref": "paper",
            "showarrow": False,
        }
        return [top | title | {"xanchor": "left", "yanchor": "bottom", "yshift": 26}] * titled + [
            top
            | {
                "text": _text(label.text),
                "x": self._across([across.value_at(label.anchor)])[0],
                "xref": self._x,
                "ax": label.x - label.anchor,
                "ay": -16,
                "arrowwidth": 1,
                "arrowcolor": colour,
                "font": {"color": colour},
            }
            for label, colour in self._chart.labels(across)
        ]

    def shapes(self) -> list[dict[str, Any]]:
        if self._chart.panel.band is None:
            return []
        low, high = self._across(self._chart.panel.band)
        band = {"type": "rect", "xref": self._x, "yref": f"{self._y} domain", "x0": low, "x1": high}
        return [band | {"y0": 0, "y1": 1, "fillcolor": LEAK_COLOUR, "opacity": 0.13, "line": {"width": 0}}]

    def _points(self, x: Any, y: Any, axis: str) -> dict[str, Any]:
        short = np.array([float(f"{value:.5g}") for value in np.asarray(y).tolist()])
        return {
            "type": "scatter",
            "xaxis": self._x,
            "yaxis": axis,
            "x": self._across(x),
            "y": jsonable(short),
        }

    def _across(self, x: Any) -> list[Any]:
        """Clock times go as text: plotly would read a number in the browser's own time zone."""
        if (clock := self._chart.clock) is None:
            return jsonable(np.round(x, 6))
        moments = np.datetime64(clock.replace(tzinfo=None), "us") + (1e6 * np.asarray(x)).astype(
            "timedelta64[us]"
        )
        return np.datetime_as_string(moments, "ms").tolist()


def _text(text: str) -> str:
    """plotly reads tags and %{fields} in a text, and a notebook takes dollar signs for a formula."""
    return html.escape(printable(text), quote=False).replace("$", "&#36;").replace("%", "&#37;")


@cache
def _packed(source: Any) -> Scripts:
    library = source().encode()
    loader = resources.files("pfleak.report").joinpath("templates/zoom.js").read_text(encoding="utf-8")
    digests = (
        base64.b64encode(hashlib.sha256(script).digest()).decode() for script in (library, loader.encode())
    )
    packed = base64.b64encode(gzip.compress(library, compresslevel=1, mtime=0)).decode()
    return Scripts(packed, loader, " ".join(f"'sha256-{digest}'" for digest in digests))
