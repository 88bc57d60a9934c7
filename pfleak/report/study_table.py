"""A study's summary as a table, for a terminal and a notebook."""

import html
import math
from typing import Any

from pfleak.report.tables import Cells, aligned, number
from pfleak.studies.study import COUNTS, MEASURES, Study

_MOST_FAILURES = 5


def study_table(study: Study, intervals: bool = True) -> Cells:
    """The summary, without the figures that no row has."""
    summary = study.summary()
    names = {"scenario": "Scenario", **{name: name for name in study.swept}, "method": "Method", **COUNTS}
    shown = [name for name in MEASURES if summary[name].notna().any()]
    rows = [
        [*(str(row[name]) for name in names), *(_measure_text(row, name, intervals) for name in shown)]
        for row in summary.to_dict("records")
    ]
    return [[*names.values(), *(MEASURES[name].title for name in shown)], *rows]


def study_text(study: Study) -> str:
    """The summary for a terminal, where intervals would not fit, and why any runs failed."""
    return "\n".join([aligned(study_table(study, intervals=False)), *_failures(study)])


def study_html(study: Study) -> str:
    """The summary for a notebook."""
    header, *rows = study_table(study)
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    ]
    notes = ["In brackets: 95% bootstrap intervals.", *_failures(study)]
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{"".join(lines)}</table>{paragraphs}</div>'


def _failures(study: Study) -> list[str]:
    failed = study.results[study.results.failure != ""].groupby(["scenario", "method"], sort=False).failure
    lines = [
        f"{method} failed in {len(causes)} runs on {scenario}, first with {causes.iloc[0]}"
        for (scenario, method), causes in failed
    ]
    more = ["The column `failure` of the results has the rest."] if len(lines) > _MOST_FAILURES else []
    return lines[:_MOST_FAILURES] + more


def _measure_text(row: dict[Any, Any], name: str, intervals: bool) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return number(row[name]) + (
        f" ({number(low)}–{number(high)})" if intervals and math.isfinite(low) else ""
    )
