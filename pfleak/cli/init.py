"""Draft a pipeline file from a record's columns."""

import argparse
import os

from pfleak.cli.options import add_records, check_outputs, read_options
from pfleak.errors import SettingError
from pfleak.files import write_text


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    parser.add_argument("--output", metavar="FILE.toml", help="a new file to write; by default it is printed")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.records.draft import draft_pipeline

    # A pipeline file is filled in by hand, so unlike a report it cannot be made again.
    if arguments.output is not None and os.path.isfile(arguments.output):
        raise SettingError(f"{arguments.output}: the file exists, and init replaces none. Give another name.")
    check_outputs([arguments.output], [])
    draft = draft_pipeline(arguments.records, **read_options(arguments))
    if arguments.output is None:
        print(draft, end="")
    else:
        write_text(arguments.output, draft)
        print(
            f'Wrote {arguments.output}. Replace every "?" in it, then give it to pfleak locate as --pipeline.'
        )
