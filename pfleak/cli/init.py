"""Draft a pipeline file from a record's columns, an EPANET network, or both."""

import argparse
import os

from pfleak.cli.options import add_records, check_outputs, read_options
from pfleak.errors import SettingError
from pfleak.files import write_text


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser, "*")
    group = parser.add_argument_group("EPANET", "Take the geometry from the run between two nodes.")
    group.add_argument("--epanet", metavar="FILE.inp", help="the network")
    group.add_argument("--from", dest="start", metavar="NODE", help="the inlet")
    group.add_argument("--to", dest="end", metavar="NODE", help="the outlet")
    group.add_argument(
        "--via", nargs="+", default=[], metavar="ID", help="links or nodes to pass, of several routes"
    )
    parser.add_argument("--output", metavar="FILE.toml", help="a new file to write; by default it is printed")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.cli.draft import draft_pipeline
    from pfleak.pipeline.epanet import read_run

    network = [arguments.epanet, arguments.start, arguments.end]
    if (any(network) or arguments.via) and not all(network):
        raise SettingError("init: --epanet, --from and --to belong together. Give all three.")
    if not (arguments.records or arguments.epanet):
        raise SettingError("init: there is nothing to draft from. Give a RECORD, or --epanet with its nodes.")
    # A pipeline file is filled in by hand, so unlike a report it cannot be made again.
    if arguments.output is not None and os.path.isfile(os.path.expanduser(arguments.output)):
        raise SettingError(f"{arguments.output}: the file exists, and init replaces none. Give another name.")
    check_outputs([arguments.output], [])
    line = read_run(arguments.epanet, arguments.start, arguments.end, arguments.via) if all(network) else None
    draft = draft_pipeline(arguments.records or None, line, **read_options(arguments))
    if arguments.output is None:
        print(draft, end="")
    else:
        write_text(arguments.output, draft)
        print(
            f'Wrote {arguments.output}. Replace every "?" in it, then give it to pfleak locate as --pipeline.'
        )
