"""Options and checks that several commands share."""

import argparse
import os
import re
import sys
import tomllib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pfleak.errors import SettingError
from pfleak.files import parse_toml

if TYPE_CHECKING:
    from pfleak.records.record import Record

# Spelt out, since importing them would slow every --help.
PRESETS = "booster, stations, branches, batches, heated, plastic, bench, lab, fibre, field, trunk, reflection"


def add_records(parser: argparse.ArgumentParser, count: str = "+") -> None:
    """The files to read, and the options of `pfleak.read`."""
    parser.add_argument(
        "records",
        nargs=count,
        metavar="RECORD",
        help="a file, folder, glob or - (standard input); several are merged",
    )
    add_read_options(parser)


def add_read_options(parser: argparse.ArgumentParser, sheets: bool = True) -> None:
    """The options of `pfleak.read`."""
    group = parser.add_argument_group("reading", "Needed only when a message asks for one.")
    either = argparse.BooleanOptionalAction
    group.add_argument("--dayfirst", action=either, help="whether 03/04/2025 is the 3rd of April")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    group.add_argument("--timezone", metavar="ZONE", help="of local timestamps, such as Europe/Berlin")
    group.add_argument("--encoding", metavar="NAME", help="of a text file, such as cp1252")
    group.add_argument("--time-column", metavar="NAME", help="the column of times")
    group.add_argument("--time-unit", metavar="UNIT", help="of bare times: ns, us, ms, s, min, h or d")
    if sheets:
        group.add_argument("--sheet", metavar="NAME", help="the one sheet, SQLite table or TDMS group")
    group.add_argument(
        "--hold", nargs="*", metavar="COLUMN", help="columns logged only on change; all if none is named"
    )
    group.add_argument(
        "--no-hold", dest="hold", action="store_false", default=None, help="hold no column's value"
    )
    group.add_argument(
        "--units", action="append", type=_unit_pair, metavar="TEXT=UNIT", help="what a header's unit means"
    )
    group.add_argument("--quality", nargs="+", metavar="CODE", help="the quality codes that mean good")
    group.add_argument(
        "--no-quality", dest="quality", action="store_false", default=None, help="ignore quality codes"
    )


def read_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `pfleak.read`."""
    from pfleak.records.request import READ_OPTIONS

    options = {name: getattr(arguments, name, None) for name in READ_OPTIONS}
    options["units"] = options["units"] and dict(options["units"])
    return options | ({"hold": True} if options["hold"] == [] else {})


def add_false_alarms(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--false-alarms-per-year", type=float, metavar="RATE", help="from noise alone (default 0.1)"
    )


def add_calibration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calibration", metavar="FILE", help="what pfleak calibrate or a scan has learnt")


def add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="processes to use; -1 for all cores")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to use instead")


def add_exclude(parser: Any) -> None:
    parser.add_argument(
        "--exclude", action="append", metavar="COLUMN", help="a sensor to leave out; repeat for more"
    )


def add_period(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from", dest="first", type=_moment, metavar="TIME", help="in seconds, or like '2025-03-01 08:30'"
    )
    parser.add_argument("--to", dest="last", type=_moment, metavar="TIME", help="the last time to look at")


def period(arguments: argparse.Namespace) -> tuple[Any, Any] | None:
    """The argument `between`."""
    return None if arguments.first is None and arguments.last is None else (arguments.first, arguments.last)


def cut_to_period(record: "Record", arguments: argparse.Namespace) -> "Record":
    if (times := period(arguments)) is None:
        return record
    if not len(part := record.between(*times)):
        span = f"{record.when(0)} to {record.when(record.duration)}"
        raise SettingError(f"--from, --to: there are no samples then. The data run from {span}.")
    return part


def add_tuning(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "tuning", "A loss that these leave without an alarm stays in the events."
    )
    group.add_argument(
        "--known-events", metavar="FILE", help="a table of planned draws, work and dismissed alarms"
    )
    group.add_argument("--least-flow", metavar="FLOW", help="worth an alarm, such as '5 m3/h'")
    group.add_argument("--least-volume", metavar="VOLUME", help="worth an alarm, such as '2 m3'")
    group.add_argument("--least-duration", metavar="TIME", help="worth an alarm, such as '10 min'")
    add_exclude(group)


def tuning(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `add_tuning` that were given."""
    names = ("known_events", "least_flow", "least_volume", "least_duration", "exclude")
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _unit_pair(text: str) -> tuple[str, str]:
    return text.rpartition("=")[::2]


def _moment(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@contextmanager
def warnings_printed() -> Iterator[None]:
    """The library's warnings, plainly on standard error."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        yield
    for note in notes:
        print(f"Warning: {with_flags(str(note.message))}", file=sys.stderr)


def record_files(arguments: argparse.Namespace) -> list[str]:
    """The records' and the pipeline's files, which no output may replace."""
    from pfleak.records.files import STANDARD_INPUT, find_files

    files = [file for record in arguments.records if record != STANDARD_INPUT for file in find_files(record)]
    return [*map(str, files), *map(str, pipeline_files(arguments.pipeline))]


def add_detection(parser: argparse.ArgumentParser) -> None:
    """What `detect` and `monitor` both take."""
    parser.add_argument("--pipeline", required=True, metavar="FILE", help="the line's TOML file")
    add_false_alarms(parser)
    add_calibration(parser)
    add_tuning(parser)
    parser.add_argument(
        "--no-positions", dest="positions", action="store_false", help="do not place the leaks; quicker"
    )
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help="log progress on standard error; -vv for detail"
    )


def detection_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `pfleak.detect` and `pfleak.Monitor`."""
    settings = {
        name: getattr(arguments, name) for name in ("false_alarms_per_year", "positions", "calibration")
    }
    return {name: value for name, value in settings.items() if value is not None} | tuning(arguments)


def with_flags(message: str) -> str:
    """A message with the reading options that it advises spelt as on the command line.

    >>> with_flags("Give dayfirst=False or time_unit='min'.")
    "Give --no-dayfirst or --time-unit 'min'."
    """
    message = re.sub(r"\b(dayfirst|hold)=True\b", r"--\1", message)
    message = re.sub(r"\b(dayfirst|hold|quality)=False\b", r"--no-\1", message)
    message = re.sub(r"\bunits=\{'(.*?)': '(.*?)'\}", r"--units '\1=\2'", message)
    message = re.sub(r"\bquality=(?=['\d])", "--quality ", message)
    message = re.sub(
        r"\b(via|hold)=\[(.*?)\](?!')", lambda m: f"--{m[1]} " + m[2].replace("', '", "' '"), message
    )
    return re.sub(
        r"\b(decimal|timezone|encoding|time_unit|time_column)=(?=')",
        lambda m: f"--{m[1].replace('_', '-')} ",
        message,
    )


def add_settings(parser: argparse.ArgumentParser, meaning: str) -> None:
    """`--set NAME=VALUE`, which gathers pairs in `settings`."""
    parser.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        type=_parse_setting,
        metavar="NAME=VALUE",
        help=meaning,
    )


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace another file in use."""
    taken = [Path(os.path.expanduser(path)) for path in inputs if path is not None]
    for path in (Path(os.path.expanduser(output)) for output in outputs if output is not None):
        if any(_same_file(path, other) for other in taken):
            raise SettingError(f"{path}: this command already reads or writes that file. Give another name.")
        if path.is_dir():
            raise SettingError(f"{path}: cannot be written: it is a folder. Give a file's name.")
        if not path.parent.is_dir():
            raise SettingError(
                f"{path}: cannot be written: there is no folder {path.parent}. Create it first."
            )
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise SettingError(f"{path}: cannot be written: permission denied. Give another place.")
        taken.append(path)


def pipeline_files(path: str) -> list[Path]:
    """A pipeline file that loads, and the route file that it names."""
    file = Path(os.path.expanduser(path))
    with suppress(OSError, ValueError):
        if isinstance(route := parse_toml(file.read_bytes()).get("route"), str):
            return [file, file.parent / route]
    return [file]


def parse_value(text: str) -> Any:
    """A setting's value: as TOML where it can be, and otherwise as text, such as 5 min."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _parse_setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE. Write it like particles=100.")
    return name.strip().replace("-", "_"), parse_value(value)


def _same_file(first: Path, second: Path) -> bool:
    return (
        first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()
    )
