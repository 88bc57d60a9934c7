"""Find every leak in an archive of records."""

import argparse
import json
import sys
import warnings
from collections.abc import Container

from pfleak.cli.options import (
    add_false_alarms,
    add_period,
    add_records,
    add_tuning,
    add_workers,
    period,
    read_options,
    tuning,
    with_flags,
)
from pfleak.errors import SettingError


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    parser.add_argument(
        "--pipeline",
        required=True,
        action="append",
        metavar="FILE",
        help="the line's TOML file; repeat for several, and write a line's own records as NAME=RECORD",
    )
    add_period(parser)
    add_false_alarms(parser)
    add_tuning(parser)
    parser.add_argument("--method", default="pf", help="what places each leak (default pf)")
    parser.add_argument(
        "--calibration",
        action="append",
        metavar="FILE",
        help="what pfleak calibrate or a scan has learnt; for several lines, repeat as NAME=FILE",
    )
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (default 0)")
    add_workers(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--output", metavar="FOLDER", help="for tables and report; a scan there is resumed")
    group.add_argument("--excel", action="store_true", help="write the tables as a workbook too")
    group.add_argument("--overwrite", action="store_true", help="replace a scan that had other settings")
    group.add_argument("--json", action="store_true", help="print the leaks as JSON, and nothing else")
    group.add_argument(
        "--json-summary", action="store_true", help="print the verdict, unwatched hours and leaks as JSON"
    )
    group.add_argument("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from pfleak.archive.inputs import named_pipelines
    from pfleak.archive.scan import scan
    from pfleak.report.scan import hours_text, scan_leak_rows, scan_verdict

    lines = named_pipelines(arguments.pipeline)
    options = read_options(arguments) | {"false_alarms_per_year": arguments.false_alarms_per_year}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)  # Printed plainly below.
        leaks = scan(
            _records_by_line(arguments.records, lines),
            arguments.pipeline,
            arguments.output,
            n_jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            progress=not arguments.quiet,
            excel=arguments.excel,
            overwrite=arguments.overwrite,
            seed=arguments.seed,
            method=arguments.method,
            between=period(arguments),
            **tuning(arguments),
            calibration=_calibrations(arguments.calibration, lines),
            **{name: value for name, value in options.items() if value is not None},
        )
    notes = [f"leak {row.leak}: {row.warnings}" for row in leaks.itertuples() if row.warnings]
    for note in (*leaks.attrs["warnings"], *notes):
        print(f"Warning: {with_flags(note)}", file=sys.stderr)
    units = {name: line.display_units for name, line in lines.items()}
    verdict = scan_verdict(leaks, leaks.attrs["verdict"], bool(leaks.attrs["warnings"]), units)
    if arguments.json or arguments.json_summary:
        rows = leaks.astype(object).where(leaks.notna(), None).to_dict("records")
        content = {**leaks.attrs, "leaks": rows} if arguments.json_summary else rows
        print(json.dumps(content, indent=2, default=pd.Timestamp.isoformat))
        if leaks.attrs["verdict"] == "cannot tell":  # An empty list must not pass for an all-clear.
            print(f"{verdict}.", file=sys.stderr)
        return
    print(verdict)
    print(f"Time unwatched: {hours_text(leaks.attrs['unwatched_hours'])}")
    if len(leaks):
        print(pd.DataFrame(scan_leak_rows(leaks, units)).to_string(index=False))
    if arguments.output is not None:
        print(f"The report and the tables are in {arguments.output}")


def _calibrations(given: list[str] | None, names: Container[str]) -> str | dict[str, str] | None:
    if given is None:
        return None
    by_line = _records_by_line(given, names)
    if any(len(own) > 1 for own in (by_line.values() if isinstance(by_line, dict) else [by_line])):
        raise SettingError("--calibration is given twice for one line. Give each line's as NAME=FILE.")
    return {name: own[0] for name, own in by_line.items()} if isinstance(by_line, dict) else by_line[0]


def _records_by_line(records: list[str], names: Container[str]) -> list[str] | dict[str, list[str]]:
    """The records under their lines' names if they are written as NAME=RECORD, or else as they are."""
    pairs = [record.partition("=")[::2] for record in records]
    if not any(name in names and path for name, path in pairs):
        return records
    by_line: dict[str, list[str]] = {}
    for name, path in pairs:
        by_line.setdefault(name, []).append(path)
    return by_line
