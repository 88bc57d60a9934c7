"""Find the leak in a record."""

import argparse
import json
from typing import Any

from pfleak.cli.options import (
    add_calibration,
    add_exclude,
    add_period,
    add_records,
    add_settings,
    check_outputs,
    cut_to_period,
    period,
    pipeline_files,
    read_options,
)
from pfleak.errors import SettingError

_OWN_OPTIONS = {
    "data": "RECORD",
    "pipeline": "--pipeline",
    "method": "--method",
    "baseline": "--baseline",
    "calibration": "--calibration",
    "exclude": "--exclude",
    "seed": "--seed",
    "n_jobs": "--jobs",
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    parser.add_argument(
        "--method", default="pf", help="pf (default), sir, ekf, npw, wavefront, gradient, reflection"
    )
    add_settings(parser, "a setting of the method, such as particles=100; may be repeated")
    parser.add_argument(
        "--baseline", metavar="RECORD", help="a leak-free record, for one that leaks from the start"
    )
    add_calibration(parser)
    add_period(parser)
    add_exclude(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (default 0)")
    parser.add_argument("--jobs", type=int, metavar="N", help="threads to use; -1 for all cores")
    group = parser.add_argument_group("output")
    group.add_argument(
        "--json", action="store_true", help="print the result's fields as JSON, and nothing else"
    )
    group.add_argument("--report", metavar="FILE.html", help="write a self-contained report")
    group.add_argument("--output", metavar="FILE.json", help="save the whole result, for pfleak.Result.load")
    group.add_argument("--geojson", metavar="FILE", help="write the route and the leaks, for a map")


def run(arguments: argparse.Namespace) -> None:
    from pfleak.methods.locate import as_record, locate
    from pfleak.pipeline.pipeline import Pipeline, without_sensors
    from pfleak.records.files import STANDARD_INPUT, find_files
    from pfleak.records.request import READ_OPTIONS
    from pfleak.report.geojson import required_route

    settings = dict(arguments.settings)
    for name in settings.keys() & _OWN_OPTIONS:
        raise SettingError(f"--set {name}: this is no setting of a method. Use {_OWN_OPTIONS[name]}.")
    line = Pipeline.load(arguments.pipeline)
    if arguments.geojson is not None:
        required_route(line)
    records = [*arguments.records, *filter(None, [arguments.baseline])]
    outputs = [arguments.report, arguments.output, arguments.geojson]
    files = [file for record in records if record != STANDARD_INPUT for file in find_files(record)]
    check_outputs(outputs, [*files, arguments.calibration, *pipeline_files(arguments.pipeline)])

    options = read_options(arguments) | {"baseline": arguments.baseline, "n_jobs": arguments.jobs}
    options |= {"calibration": arguments.calibration, "exclude": arguments.exclude}
    settings |= {name: value for name, value in options.items() if value is not None}
    data: Any = arguments.records[0] if len(arguments.records) == 1 else arguments.records
    if period(arguments):
        reading = {name: settings.pop(name) for name in READ_OPTIONS if name in settings}
        used = without_sensors(line, arguments.exclude or ())
        data = cut_to_period(as_record(data, used, reading), arguments)
        if arguments.baseline:
            settings["baseline"] = as_record(arguments.baseline, used, reading)
    result = locate(data, line, method=arguments.method, seed=arguments.seed, **settings)
    for path, write in zip(outputs, (result.report, result.save, result.to_geojson), strict=True):
        if path is not None:
            write(path)
    print(json.dumps(result.to_dict(), indent=2) if arguments.json else result)
