"""Watch a line live, and print its events as JSON lines."""

import argparse
from pathlib import Path

from pfleak.cli.options import (
    add_detection,
    add_read_options,
    check_outputs,
    detection_settings,
    pipeline_files,
    read_options,
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "record",
        nargs="?",
        default="-",
        metavar="RECORD",
        help="a text file to follow as it grows; by default, standard input",
    )
    add_detection(parser)
    parser.add_argument("--state", metavar="FILE", help="save the state here, and carry on from it")
    parser.add_argument("--no-follow", dest="follow", action="store_false", help="stop at the file's end")
    add_read_options(parser, sheets=False)


def run(arguments: argparse.Namespace) -> None:
    from pfleak.cli.monitoring.loop import watch
    from pfleak.pipeline.pipeline import Pipeline
    from pfleak.records.request import Options

    line, options = Pipeline.load(arguments.pipeline), Options(**read_options(arguments))
    state = None if arguments.state is None else Path(arguments.state).expanduser()
    check_outputs(
        [arguments.state], [arguments.record, arguments.calibration, *pipeline_files(arguments.pipeline)]
    )
    watch(arguments.record, line, options, detection_settings(arguments), state, arguments.follow)
