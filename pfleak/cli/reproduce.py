"""Rerun the five publications' experiments on simulated rigs, and print their figures beside ours."""

import argparse
import textwrap

# By name: the module in pfleak.studies.reproductions, and its function.
_PUBLICATIONS = {
    "bank": ("bank", "findings"),
    "npw": ("lines", "pressure_waves"),
    "gradient": ("lines", "gradients"),
    "detection": ("lines", "operating_states"),
    "godunov": ("godunov", "findings"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default all: {', '.join(_PUBLICATIONS)}"
    )
    parser.add_argument("--quick", action="store_true", help="use a few records, so the figures scatter more")
    parser.add_argument("--markdown", action="store_true", help="print the tables as Markdown")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use; -1 for all cores")


def run(arguments: argparse.Namespace) -> None:
    import sys
    from importlib import import_module

    from pfleak.report.tables import aligned, markdown
    from pfleak.settings import require_choice
    from pfleak.studies.reproductions.common import Effort

    for name in arguments.names:
        require_choice("publication", name, _PUBLICATIONS)
    effort = Effort(arguments.quick, arguments.jobs, progress=sys.stderr.isatty())
    print("Our figures are all from simulated lines.")
    for name in arguments.names or _PUBLICATIONS:
        module, function = _PUBLICATIONS[name]
        for found in getattr(import_module(f"pfleak.studies.reproductions.{module}"), function)(effort):
            table = markdown(found.rows).rstrip() if arguments.markdown else aligned(found.rows)
            print(f"\n### {found.title}\n\n{textwrap.fill(found.caption, 110)}\n\n{table}", flush=True)
