"""Learn a line's friction, wave speed and sensors from its own operation."""

import argparse
import json

from pfleak.cli.options import (
    add_exclude,
    add_period,
    add_records,
    check_outputs,
    period,
    read_options,
    record_files,
    warnings_printed,
)
from pfleak.cli.plot_option import add_plot, check_plot, save_plot


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    add_period(parser)
    add_exclude(parser)
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use; -1 for all cores")
    group = parser.add_argument_group("output")
    group.add_argument("--output", metavar="FILE.json", help="save it, for --calibration")
    group.add_argument("--json", action="store_true", help="print its table as JSON in SI, and nothing else")
    add_plot(group)
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.archive.calibrate import calibrate

    inputs = record_files(arguments)
    check_outputs([arguments.output], inputs)
    check_plot(arguments.plot, [*inputs, arguments.output])
    options = {name: value for name, value in read_options(arguments).items() if value is not None}
    with warnings_printed():
        learnt = calibrate(
            arguments.records,
            arguments.pipeline,
            n_jobs=arguments.jobs,
            progress=not arguments.quiet,
            between=period(arguments),
            exclude=arguments.exclude or (),
            **options,
        )
    if arguments.output is not None:
        learnt.save(arguments.output)
    rows = json.loads(learnt.table.to_json(orient="records", double_precision=15))
    print(json.dumps(rows, indent=2) if arguments.json else learnt)
    save_plot(learnt, arguments.plot)
