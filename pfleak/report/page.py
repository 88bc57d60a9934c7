"""HTML from the templates: a notebook's summary, and the self-contained report.

A report extends `templates/page.html`, and fills it with the macros of `parts.html` and `figures.html`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache, partial
from typing import Any

import jinja2

from pfleak import __version__
from pfleak.hydraulics.orifice import DISCHARGE_COEFFICIENT
from pfleak.methods.evidence import recorded
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.moments import moment_text
from pfleak.records.record import timestamp_after
from pfleak.report.leak_facts import crew_facts, leak_facts
from pfleak.report.line_facts import clock_text, pipeline_facts, sensor_rows
from pfleak.report.summary import search_facts, verdict
from pfleak.report.wording import duration_text

FORMAT_VERSION = 1
Rows = list[dict[str, str]]
_IN_WORDS = ("metres_per_second_of_clock_error", "sensor_delays")


class Figures:
    """Draws a page's charts, and knows whether any needs the scripts that zoom."""

    def __init__(self, zoom: bool) -> None:
        from pfleak.report.zoom import report_scripts

        self._scripts, self._used = report_scripts() if zoom else None, False

    def __call__(self, charts: Sequence[Any]) -> list[dict[str, Any]]:
        from pfleak.report.svg_chart import svg_chart
        from pfleak.report.zoom import figure_data

        zooms = [figure_data([chart]) if self._scripts and chart.shows_signals else None for chart in charts]
        self._used |= any(zooms)
        return [svg_chart(chart) | {"zoom": zoom} for chart, zoom in zip(charts, zooms, strict=True)]

    @property
    def scripts(self) -> Any:
        return self._scripts if self._used else None


def render(template: str, **content: Any) -> str:
    """Fill a template. Every value is escaped."""
    return "".join(rendering(template, **content))


def rendering(template: str, **content: Any) -> Iterator[str]:
    """The same in pieces, for a page too large to hold whole."""
    constants = {"version": __version__, "format_version": FORMAT_VERSION, "cd": DISCHARGE_COEFFICIENT}
    return _templates().get_template(template).generate(**constants, **content)


def summary_html(result: Result) -> str:
    """The verdict, figures and warnings, as a fragment that takes the notebook's own style."""
    return render("summary.html", **_summary(result))


def result_page(result: Result, zoom: bool = True) -> str:
    """The whole report on one result."""
    from pfleak.report.charts import result_charts, result_start
    from pfleak.report.events import event_log

    line, context, figures = result.pipeline, result.context, Figures(zoom)
    charts, start, seconds = result_charts(result), result_start(result), recorded(result.coverage)
    timestamp, leaks = partial(timestamp_after, start), dict(enumerate(result.leaks, 1))
    graded = max(
        result.leaks, key=lambda leak: (leak.position is not None, leak.leak_flow or 0), default=Leak()
    )
    number = next((number for number, leak in leaks.items() if leak is graded), None)
    return render(
        "result.html",
        **_summary(result),
        name=line.name if line else "",
        drawings=line and line_drawings(line, leaks, (result, graded), number, timestamp),
        charts=figures([chart for chart in charts if not chart.for_specialists]),
        workings=figures([chart for chart in charts if chart.for_specialists]),
        scripts=figures.scripts,
        events=event_log(context.events, timestamp) if context.version else None,
        timeline=_timeline(result, start) if seconds else None,
        sensors=sensor_rows(line, result.coverage) if line else [],
        clocks=clock_text(result.settings, line) if line else "",
        files=context.files,
        sources={
            "Record": seconds
            and duration_text(seconds) + (f" from {moment_text(start, 0)}" if start else ""),
            "Pipeline file": context.pipeline_file,
            "Found by": context.version and f"pfleak {context.version}, method {result.method}",
        },
        fitted=[_fitted(number, leak) for number, leak in leaks.items()],
        settings={name: _setting(value) for name, value in result.settings.items() if name not in _IN_WORDS},
        description=pipeline_facts(line) if line else {},
    )


def line_drawings(
    line: Pipeline,
    leaks: Mapping[int, Leak],
    graded: tuple[Result, Leak],
    number: int | None,
    timestamp: Callable[[float], datetime | None],
    elapsed: float = 0.0,
) -> dict[str, Any]:
    """The profile and the map. `graded` is the leak `number`, whose record starts at `elapsed`."""
    from pfleak.report.drawings import route_map
    from pfleak.report.profile import profile

    drawing = profile(line, leaks, graded)
    periods = {
        kind: " to ".join(moment_text(timestamp(elapsed + time), elapsed + time) for time in period)
        for kind, period in drawing["periods"].items()
    }
    leak = "" if number is None else f"leak {number}" if len(leaks) > 1 else "the leak"
    return {"profile": drawing | {"periods": periods, "leak": leak}, "map": route_map(leaks, line)}


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pfleak.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["filled_columns"] = _filled_columns
    return environment


def _filled_columns(rows: Rows) -> list[str]:
    return [label for label in rows[0] if any(row[label] for row in rows)]


def _summary(result: Result) -> dict[str, Any]:
    return {
        "verdict": verdict(result),
        "undecided": result.verdict == "cannot tell",
        "reason": result.warnings[0] if result.verdict == "cannot tell" and result.warnings else "",
        "leaks": [crew_facts(leak, result) for leak in result.leaks],
        "search": search_facts(result),
        "warnings": result.warnings,
    }


def _fitted(number: int, leak: Leak) -> dict[str, str]:
    return {
        "Leak": str(number),
        "Orifice coefficient": leak_facts(leak)["Orifice coefficient"],
        "Grid node": "" if leak.node is None else str(leak.node),
        "Standard error by cause (m)": _setting(leak.error_budget, 2) if leak.error_budget else "",
    }


def _timeline(result: Result, start: datetime | None) -> dict[str, Any]:
    from pfleak.report.drawings import Bar, timeline
    from pfleak.report.events import event_bars

    leaks = [
        Bar("Leak", leak.onset, None if leak.duration is None else leak.onset + leak.duration)
        for leak in result.leaks
        if leak.onset is not None
    ]
    return timeline([*leaks, *event_bars(result.context.events)], recorded(result.coverage), start)


def _setting(value: Any, digits: int = 6) -> str:
    if value is None:
        return "not given"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_setting(item, digits)}" for name, item in value.items())
    if isinstance(value, tuple):
        return ", ".join(map(_setting, value))
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
