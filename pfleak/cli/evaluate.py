"""Inject leaks into an archive, to show how well its line is watched."""

import argparse
import json

from pfleak.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_records(parser)
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    options.add_period(parser)
    options.add_false_alarms(parser)
    options.add_calibration(parser)
    options.add_tuning(parser)
    group = parser.add_argument_group("leaks")
    group.add_argument(
        "--shares", type=float, nargs="+", metavar="SHARE", help="of the flow, such as 0.01 0.02"
    )
    group.add_argument("--repeats", type=int, metavar="N", help="of each size (default 10)")
    group.add_argument("--duration", metavar="TIME", help="of each leak (default '2 h')")
    group.add_argument("--known-leaks", metavar="FILE", help="a table of real leaks and withdrawal tests")
    group.add_argument("--seed", type=int, help="of the times and places (default 0)")
    options.add_workers(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--report", metavar="FILE.html", help="write a self-contained report")
    group.add_argument("--output", metavar="FOLDER", help="for tables and report; work there is resumed")
    group.add_argument("--json", action="store_true", help="print the trials as JSON in SI, and nothing else")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.evaluation.evaluate import evaluate

    tables = [arguments.calibration, arguments.known_leaks, arguments.known_events]
    options.check_outputs([arguments.report], [*options.record_files(arguments), *tables])
    given = {name: getattr(arguments, name, None) for name in evaluate.__kwdefaults__ or ()}
    given |= options.read_options(arguments) | {
        "between": options.period(arguments),
        "n_jobs": arguments.jobs,
        "progress": not arguments.quiet,
    }
    with options.warnings_printed():
        found = evaluate(
            arguments.records, arguments.pipeline, **{n: v for n, v in given.items() if v is not None}
        )
    if arguments.report is not None:
        found.report(arguments.report)
    rows = json.loads(found.trials.to_json(orient="records", date_format="iso", double_precision=15))
    print(json.dumps(rows, indent=2) if arguments.json else found)
