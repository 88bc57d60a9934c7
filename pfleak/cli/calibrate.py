"""Learn a line's friction, wave speed and sensors from its own operation."""

import argparse
import json
import sys
import warnings

from pfleak.cli.options import add_records, check_outputs, pipeline_files, read_options, with_flags
from pfleak.cli.plot_option import add_plot, check_plot, save_plot


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use; -1 for all cores")
    group = parser.add_argument_group("output")
    group.add_argument("--output", metavar="FILE.json", help="save it, for --calibration")
    group.add_argument("--json", action="store_true", help="print its table as JSON in SI, and nothing else")
    add_plot(group)
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.archive.calibrate import calibrate
    from pfleak.records.files import STANDARD_INPUT, find_files

    files = [file for record in arguments.records if record != STANDARD_INPUT for file in find_files(record)]
    inputs = [*map(str, files), *map(str, pipeline_files(arguments.pipeline))]
    check_outputs([arguments.output], inputs)
    check_plot(arguments.plot, [*inputs, arguments.output])
    options = {name: value for name, value in read_options(arguments).items() if value is not None}
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        learnt = calibrate(
            arguments.records,
            arguments.pipeline,
            n_jobs=arguments.jobs,
            progress=not arguments.quiet,
            **options,
        )
    for note in notes:
        print(f"Warning: {with_flags(str(note.message))}", file=sys.stderr)
    if arguments.output is not None:
        learnt.save(arguments.output)
    rows = json.loads(learnt.table.to_json(orient="records", double_precision=15))
    print(json.dumps(rows, indent=2) if arguments.json else learnt)
    save_plot(learnt, arguments.plot)
