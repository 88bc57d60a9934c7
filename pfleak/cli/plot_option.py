"""`--plot FILE`, which several commands share."""

from pathlib import Path
from typing import Any

from pfleak.cli.options import check_outputs
from pfleak.files import replacing
from pfleak.settings import require_choice

_PICTURES = (".png", ".svg", ".pdf")


def add_plot(parser: Any) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"write the charts, as {', '.join(_PICTURES)}")


def check_plot(path: str | None, inputs: list[str | None]) -> None:
    """Refuse, before any work, a plot that cannot be written."""
    if path is not None:
        require_choice("kind of picture", Path(path).suffix.lower(), _PICTURES)
        check_outputs([path], inputs)


def save_plot(findings: Any, path: str | None) -> None:
    """Write `findings.plot()`, with no need of a screen."""
    if path is not None:
        import matplotlib as mpl

        mpl.use("agg")
        with replacing(path) as draft:
            findings.plot().savefig(draft, dpi=150)
