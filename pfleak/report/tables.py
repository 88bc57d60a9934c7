"""Tables of text as Markdown, LaTeX and aligned columns. Whatever a cell holds stays text."""

import math
import re
from collections.abc import Sequence

from pfleak.pipeline.display_units import figure
from pfleak.report.wording import printable

Cells = Sequence[Sequence[str]]  # The first row is the header.

_MARKDOWN_SIGNS = re.compile(r"[\\`*_|\[\]<>&~$]")
_LATEX_SIGNS = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "–": "--"}  # After \\, a bracket or a star would be its argument.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def markdown(table: Cells) -> str:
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


def latex(table: Cells) -> str:
    """A `tabular`."""
    header, *rows = (
        " & ".join(cell.translate(_LATEX_SIGNS) for cell in row) + r" \\" for row in _tidy(table)
    )
    opening = r"\begin{tabular}{" + "l" * len(table[0]) + "}"
    return "\n".join([opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""])


def aligned(table: Cells) -> str:
    """Columns for a terminal."""
    table = _tidy(table)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def number(value: float) -> str:
    """A `figure` without commas, for a cell; a dash for what is not known.

    >>> number(0.012345), number(12345.6), number(math.inf)
    ('0.0123', '12346', '–')
    """
    return figure(value or 0.0).replace(",", "") if math.isfinite(value) else "–"


def _tidy(table: Cells) -> Cells:
    return [[printable(cell) for cell in row] for row in table]
