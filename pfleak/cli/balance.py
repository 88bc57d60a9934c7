"""Show a line's volume balance over time."""

import argparse
import sys

from pfleak.cli import options
from pfleak.cli.plot_option import add_plot, check_plot, save_plot


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_records(parser)
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    options.add_period(parser)
    options.add_exclude(parser)
    options.add_calibration(parser)
    add_plot(parser.add_argument_group("output", "Without a plot, it is printed as CSV in SI units."))


def run(arguments: argparse.Namespace) -> None:
    from pfleak.archive.balance import balance

    check_plot(arguments.plot, [*options.record_files(arguments), arguments.calibration])
    given = options.read_options(arguments) | {
        "exclude": arguments.exclude,
        "calibration": arguments.calibration,
    }
    with options.warnings_printed():
        table = balance(
            arguments.records,
            arguments.pipeline,
            between=options.period(arguments),
            **{name: value for name, value in given.items() if value is not None},
        )
    if arguments.plot is None:
        table.to_csv(sys.stdout, index=table.start is not None, float_format="%.6g")
    save_plot(table, arguments.plot)
