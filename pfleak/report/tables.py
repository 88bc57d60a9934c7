"""Tables of text as Markdown, LaTeX, HTML and aligned columns. Whatever a cell holds stays text."""

import html
import math
import re
from collections.abc import Sequence
from typing import Any

from pfleak.studies.study import COUNTS, MEASURES, Study

Table = Sequence[Sequence[str]]  # The first row is the header.

_MARKDOWN_SIGNS = re.compile(r"[\\`*_|\[\]<>&~$]")
_LATEX_SIGNS = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "–": "--"}  # After \\, a bracket or a star would be its argument.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)
_MOST_FAILURES = 5


def markdown(table: Table) -> str:
    r"""A pipe table.

    >>> print(markdown([["Method"], ["a|b"]]), end="")
    | Method |
    |---|
    | a\|b |
    """
    header, *rows = (
        "| " + " | ".join(_MARKDOWN_SIGNS.sub(r"\\\g<0>", cell) for cell in row) + " |\n"
        for row in _tidy(table)
    )
    return "".join([header, "|---" * len(table[0]) + "|\n", *rows])


def latex(table: Table) -> str:
    """A `tabular`."""
    header, *rows = (
        " & ".join(cell.translate(_LATEX_SIGNS) for cell in row) + r" \\" for row in _tidy(table)
    )
    opening = r"\begin{tabular}{" + "l" * len(table[0]) + "}"
    return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def aligned(table: Table) -> str:
    """Columns for a terminal."""
    table = _tidy(table)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def number(value: float, digits: int = 3) -> str:
    """A few significant digits, with no exponent; a dash for what is not known.

    >>> number(0.012345), number(12345.6), number(math.inf)
    ('0.0123', '12346', '–')
    """
    if not math.isfinite(value):
        return "–"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}" if value else "0"


def study_table(study: Study, intervals: bool = True) -> Table:
    """The summary, without the figures that no row has."""
    summary = study.summary()
    names = {"scenario": "Scenario", **{name: name for name in study.swept}, "method": "Method", **COUNTS}
    shown = [name for name in MEASURES if summary[name].notna().any()]
    rows = [
        [*(str(row[name]) for name in names), *(_figure(row, name, intervals) for name in shown)]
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


def _figure(row: dict[Any, Any], name: str, intervals: bool) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return number(row[name]) + (
        f" ({number(low)}–{number(high)})" if intervals and math.isfinite(low) else ""
    )


def _tidy(table: Table) -> Table:
    return [["".join(sign if sign.isprintable() else " " for sign in cell) for cell in row] for row in table]
