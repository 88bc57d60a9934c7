"""From `scan`'s arguments to lines, each with its files or samples."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pfleak.archive.chunk_store import StoredFile, in_memory, sources
from pfleak.detection.triage import Tuning
from pfleak.errors import PipelineError, RecordError, SettingError, suggestion
from pfleak.pipeline.calibration import Calibration, as_calibration
from pfleak.pipeline.pipeline import Pipeline, as_pipeline, without_sensors
from pfleak.records.files import find_files, reusable
from pfleak.records.names import matching
from pfleak.records.read import read
from pfleak.records.record import Record


@dataclass(frozen=True)
class ArchivedLine:
    """A line to scan. `record` holds its samples if they were given in memory.

    The rest is what the user has said of it: the times to scan `between`, the rows of its `known` events, and
    the sensors that are `excluded` from its `pipeline`.
    """

    name: str
    pipeline: Pipeline
    sources: tuple[StoredFile, ...]
    record: Record | None = None
    calibration: Calibration | None = None
    between: Any = None
    known: Sequence[Mapping[str, Any]] = ()
    tuning: Tuning = field(default_factory=Tuning)
    excluded: Sequence[str] = ()


def named_pipelines(pipeline: Any) -> dict[str, Pipeline]:
    """One pipeline or a list of them, each under its own name or else its file's."""
    given = pipeline if isinstance(pipeline, list | tuple) else [pipeline]
    if not given:
        raise PipelineError("The list of pipelines is empty. Give at least one.")
    named: dict[str, Pipeline] = {}
    for each in given:
        line = as_pipeline(each)
        name = line.name or (Path(each).stem if isinstance(each, str | os.PathLike) else "line")
        if name in named:
            raise PipelineError(f"Two pipelines are called {name!r}. Give each its own name.")
        if not line.sensors:
            raise PipelineError(f"{name!r} has no sensors. Add a [[sensor]] table for each column to use.")
        named[name] = line
    return named


def find_lines(
    data: Any, pipeline: Any, output: Path | None, options: Mapping[str, Any], exclude: Any = ()
) -> list[ArchivedLine]:
    named, left_out = _without(named_pipelines(pipeline), exclude)
    if not isinstance(data, Mapping) or _is_arrays(data, named):
        data = dict.fromkeys(named, reusable(data))
    for name in data.keys() - named.keys():
        raise SettingError(f"There is data for {name!r}, but no such line. {suggestion(str(name), named)}")
    for name in named.keys() - data.keys():
        raise SettingError(f"There is no data for the line {name!r}. Give its files under that name.")
    lines = [_line(name, line, reusable(data[name]), output, options) for name, line in named.items()]
    return [replace(line, excluded=left_out) for line in lines]


def _without(named: dict[str, Pipeline], exclude: Any) -> tuple[dict[str, Pipeline], list[str]]:
    """Each line without those of the sensors that it has. One that no line has is the first line's error."""
    columns = (
        list(exclude or ())
        if isinstance(exclude, Iterable | None) and not isinstance(exclude, str)
        else [exclude]
    )
    has = {name: {sensor.column for sensor in line.sensors} for name, line in named.items()}
    unknown = [column for column in columns if not any(column in own for own in has.values())]
    return {
        name: without_sensors(line, unknown or [column for column in columns if column in has[name]])
        for name, line in named.items()
    }, columns


def with_known_events(lines: list[ArchivedLine], rows: Sequence[Mapping[str, Any]]) -> list[ArchivedLine]:
    """A row is of the line that it names or whose sensor it names, or else of them all."""
    names = [line.name for line in lines]
    for row in (row for row in rows if len(lines) > 1 and str(row.get("line", names[0])) not in names):
        raise SettingError(
            f"{row['']}: there is no line {row['line']!r}. {suggestion(str(row['line']), names)}"
        )
    owners = {sensor.column: line.name for line in lines for sensor in line.pipeline.sensors}

    def is_of(row: Mapping[str, Any], name: str) -> bool:
        return len(lines) == 1 or str(row.get("line", owners.get(row.get("sensor", ""), name))) == name

    return [replace(line, known=[row for row in rows if is_of(row, line.name)]) for line in lines]


def with_calibrations(lines: list[ArchivedLine], given: Any) -> list[ArchivedLine]:
    """One calibration for one line, or a mapping from some lines' names to theirs."""
    names = [line.name for line in lines]
    if not isinstance(given, Mapping):
        if given is not None and len(lines) > 1:
            raise SettingError("There are several lines, so give each calibration under its line's name.")
        given = {names[0]: given}
    for name in given.keys() - set(names):
        advice = suggestion(str(name), names)
        raise SettingError(f"There is a calibration for {name!r}, but no such line. {advice}")
    return [replace(x, calibration=as_calibration(given.get(x.name), x.pipeline.to_dict())) for x in lines]


def _is_arrays(data: Mapping[Any, Any], lines: Mapping[str, Pipeline]) -> bool:
    """Whether a mapping is from sensors to their samples, rather than from lines to their data."""
    columns = {sensor.column for line in lines.values() for sensor in line.sensors}
    return data.keys().isdisjoint(lines) and any(matching(name, map(str, data)) for name in columns)


def _line(
    name: str, pipeline: Pipeline, data: Any, output: Path | None, options: Mapping[str, Any]
) -> ArchivedLine:
    items = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        record = read(data, pipeline, **options)
        return ArchivedLine(name, pipeline, (in_memory(record),), record)
    # An output folder inside the archive holds tables that would pass for records.
    paths = list(dict.fromkeys(Path(os.path.abspath(path)) for path in find_files(data)))
    paths = [path for path in paths if output is None or not path.resolve().is_relative_to(output)]
    if not paths:
        raise RecordError(f"{output}: all the records are inside the output folder. Give another for output.")
    return ArchivedLine(name, pipeline, tuple(sources(sorted(paths), options)))
