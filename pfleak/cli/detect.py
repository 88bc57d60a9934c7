"""List the leaks, operations and sensor faults in a record."""

import argparse
import json
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pfleak.cli.options import add_detection, add_period, add_records, cut_to_period, read_options

if TYPE_CHECKING:
    from pfleak.events import Event
    from pfleak.pipeline.display_units import DisplayUnits

_log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add_records(parser)
    add_period(parser)
    add_detection(parser)
    parser.add_argument("--json", action="store_true", help="print the events as JSON, and nothing else")


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from pfleak.checks.time_axis import check_time_axis
    from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
    from pfleak.detection.known_events import known_periods, known_rows
    from pfleak.detection.triage import Tuning
    from pfleak.detection.unwatched import blindness_of
    from pfleak.methods.live.monitor import detected
    from pfleak.methods.plain import jsonable
    from pfleak.pipeline.pipeline import Pipeline, without_sensors
    from pfleak.records.read import read
    from pfleak.signals.bad_readings import without_bad_readings
    from pfleak.tracking.resting import with_inferred_ends

    whole = Pipeline.load(arguments.pipeline)
    line = without_sensors(whole, arguments.exclude or ())
    record = cut_to_period(read(arguments.records, line, **read_options(arguments)), arguments)
    _log.info("Read %d samples over %g s from %s.", len(record), record.duration, record.source)
    period = float(np.median(np.diff(record.time))) if len(record) > 1 else 0.0
    doubts = check_time_axis(record.source, len(record), record.duration, period, line)
    doubts += with_inferred_ends(line, record)[1]
    rate = (
        FALSE_ALARMS_PER_YEAR if arguments.false_alarms_per_year is None else arguments.false_alarms_per_year
    )
    tuning = Tuning.of(line, arguments.least_flow, arguments.least_volume, arguments.least_duration)
    rows, columns = known_rows(arguments.known_events, "--known-events"), [s.column for s in whole.sensors]
    periods = known_periods(rows, record.start, columns)
    run, stale = detected(record, line, rate, arguments.positions, arguments.calibration, tuning, periods)
    events, doubts = run.events, doubts + stale
    _log.info("Events found: %d.", len(events))
    for warning in (
        *without_bad_readings(record, line).warnings,
        *doubts,
        *blindness_of(record, line, run).warnings,
    ):
        _log.warning("%s", warning)
    print(
        json.dumps(jsonable(tuple(events)), indent=2)
        if arguments.json
        else _table(events, line.display_units)
    )


def _table(events: Sequence["Event"], units: "DisplayUnits") -> str:
    from pfleak.report.tables import aligned

    if not events:
        return "No events."
    rows = [_row(event, units) for event in events]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    return aligned([names, *([row[name] for name in names] for row in rows)])


def _row(event: "Event", units: "DisplayUnits") -> dict[str, str]:
    from pfleak.methods.result import Leak
    from pfleak.report.leak_facts import position_text
    from pfleak.report.wording import distance_number

    place = event.sensor or event.station or event.branch or ""
    if event.position is not None:
        leak = Leak(position=event.position, position_interval=event.position_interval)
        ends = " to ".join(distance_number(end, leak, units.distance) for end in leak.position_interval or ())
        place = position_text(leak, units) + (ends and f" ({ends})")
    return {
        "Time": event.onset_time.isoformat(" ", "seconds") if event.onset_time else "",
        "Onset": f"{event.onset:,.1f} s",
        "End": "" if event.end is None else f"{event.end:,.1f} s",
        "Event": (event.fault or event.kind).capitalize(),
        "At": place,
        "Evidence": event.reason,
        "Note": event.note or "",
    }
