"""Where a study's records come from: presets, scenario files, folders, leak-free records and functions."""

import csv
import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pfleak.datasets import RIGS, random_line
from pfleak.datasets.rig import Rig
from pfleak.errors import RecordError, SettingError, suggestion
from pfleak.hydraulics.simulator.instruments import parse_imperfections
from pfleak.hydraulics.simulator.leaks import SIZES
from pfleak.hydraulics.simulator.scenario import ARGUMENTS, load_scenario
from pfleak.hydraulics.simulator.simulate import Simulation, simulate
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.sensors import SI_UNITS
from pfleak.records.read import read
from pfleak.records.record import Record
from pfleak.settings import require_number
from pfleak.studies.inject import inject

_LEAK_KEYS = ("position", "share", "onset", "opening_time")
_RIG_KEYS = (*ARGUMENTS, "leak", "position", "share", "onset", "manoeuvre", "noise")
_RANDOM: dict[str, Callable[..., Simulation]] = {
    "random": random_line,
    "random-working": partial(random_line, working=True),
}

EndKinds = tuple[str | None, ...]


class Truth(NamedTuple):
    """A record's leak, in SI units. NaN is what is not known, or does not apply."""

    leak: bool
    position: float = math.nan
    leak_flow: float = math.nan
    orifice_coefficient: float = math.nan
    onset: float = math.nan
    position_bound: float = math.nan


class Case(NamedTuple):
    """A record with its truth. A bound needs the kinds of its `ends`, of which None is the usual one."""

    record: Record
    pipeline: Pipeline
    truth: Truth
    ends: EndKinds | None = None


@dataclass(frozen=True)
class Scenario:
    """A source of records.

    Attributes:
        name: For the tables.
        draw: `draw(seed, **settings)` makes a `Case`.
        accepts: The settings that `draw` takes. With "leak" among them it can make leak-free records.
        files: In place of `draw`: each record's path and truth.
        pipeline: The line, where the scenario does not bring its own.
        varies: Whether each seed draws another record.
    """

    name: str
    draw: Callable[..., Case] | None = None
    accepts: tuple[str, ...] = ()
    files: Mapping[Path, Truth] = field(default_factory=dict)
    pipeline: Pipeline | None = None
    varies: bool = True


def as_scenario(given: Any, pipeline: Pipeline | None) -> Scenario:
    """A `Scenario` from whatever `compare` takes. `pipeline` is for the kinds that bring no line."""
    if isinstance(given, str) and given in RIGS:
        given = RIGS[given]
    if isinstance(given, str) and given in _RANDOM and not os.path.exists(given):
        return Scenario(given, partial(_from_function, _RANDOM[given]), _RIG_KEYS)
    if isinstance(given, Rig):
        return Scenario(given.pipeline.name or "rig", partial(_from_rig, given), _RIG_KEYS)
    if isinstance(given, str | os.PathLike):
        return _from_path(Path(given), pipeline)
    if isinstance(given, Mapping):
        return _simulated("scenario", given, pipeline)
    if isinstance(given, Simulation) and given.leaks:
        return Scenario(given.pipeline.name or "record", partial(_as_it_is, given), varies=False)
    if isinstance(given, Record):
        return _injected(Path(given.source).stem, given, pipeline or getattr(given, "pipeline", None))
    if isinstance(given, pd.DataFrame):
        return _injected("record", given, pipeline)
    if callable(given):
        name = getattr(getattr(given, "func", given), "__name__", "function")
        return Scenario(name, partial(_from_function, given), _function_keys(given))
    raise SettingError(
        f"A {type(given).__name__} is no scenario. Give a preset, a scenario file, a folder with truth.csv, "
        "a leak-free record, or a function from a seed to a simulated record."
    )


def from_file(path: Path, pipeline: Pipeline, truth: Truth) -> Case:
    """A record of a folder."""
    return Case(read(path, pipeline), pipeline, truth)


def _from_path(path: Path, pipeline: Pipeline | None) -> Scenario:
    if path.is_dir():
        files = _truths(path / "truth.csv")
        return Scenario(
            path.resolve().name, files=files, pipeline=pipeline or Pipeline.load(path / "pipeline.toml")
        )
    if not path.exists():
        raise SettingError(
            f"{path}: no such preset, file or folder. {suggestion(str(path), [*RIGS, *_RANDOM])}"
        )
    if path.suffix.lower() == ".toml":
        return _simulated(path.stem, load_scenario(path), pipeline)
    return _injected(path.stem, path, pipeline)


def _required(pipeline: Pipeline | None, name: str) -> Pipeline:
    if pipeline is None:
        raise SettingError(f"The scenario {name!r} has no line of its own. Give pipeline (--pipeline FILE).")
    return pipeline


def _case(record: Simulation, ends: EndKinds | None = None) -> Case:
    """Of several leaks the largest is scored, and there is no bound."""
    if not record.leaks:
        return Case(record, record.pipeline, Truth(False))
    leak = max(record.leaks, key=lambda leak: leak.leak_flow or 0)
    truth = Truth(True, leak.position, leak.leak_flow or math.nan, leak.orifice_coefficient, leak.onset)
    return Case(record, record.pipeline, truth, ends if len(record.leaks) == 1 else None)


def _as_it_is(record: Simulation, seed: int) -> Case:
    return _case(record)


def _without_leak(settings: dict[str, Any]) -> dict[str, Any]:
    """A sweep of the leak's size or place does not apply to the leak-free records beside it."""
    if settings.get("leak", True):
        return settings
    return {key: value for key, value in settings.items() if key not in (*_LEAK_KEYS, "leaks")}


def _from_rig(rig: Rig, seed: int, **settings: Any) -> Case:
    return _case(rig.simulate(seed, **_without_leak(settings)), _end_kinds(settings))


def _from_function(function: Callable[..., Any], seed: int, **settings: Any) -> Case:
    record = function(seed, **_without_leak(settings))
    if not isinstance(record, Simulation):
        raise SettingError(
            f"A scenario function returned a {type(record).__name__}. Return a record of pfleak.simulate, "
            "of pfleak.inject or of a preset, which holds its truth."
        )
    return _case(record)


def _function_keys(function: Callable[..., Any]) -> tuple[str, ...]:
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters:
        raise SettingError("A scenario function is given a seed, and this one takes no argument. Add one.")
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return (*(parameter.name for parameter in parameters[1:]), *(_RIG_KEYS if takes_all else ()))


def _simulated(name: str, arguments: Mapping[str, Any], pipeline: Pipeline | None) -> Scenario:
    for key in arguments.keys() - set(ARGUMENTS):
        raise SettingError(f"{name}: unknown key {key!r}. {suggestion(str(key), ARGUMENTS)}")
    if "duration" not in arguments:
        raise SettingError(f"{name}: duration is required. Add one like duration = '100 s'.")
    draw = partial(_from_arguments, _required(pipeline, name), dict(arguments))
    return Scenario(name, draw, (*ARGUMENTS, *_LEAK_KEYS, "leak", "noise"), pipeline=pipeline)


def _from_arguments(
    line: Pipeline,
    arguments: dict[str, Any],
    seed: int,
    leak: bool = True,
    noise: float = 1.0,
    **settings: Any,
) -> Case:
    """Leak settings apply to the first leak, `noise` multiplies all noise, and the seeds add."""
    changes = {key: settings.pop(key) for key in _LEAK_KEYS if key in settings}
    arguments = arguments | settings
    if changes:
        leaks = arguments.get("leaks") or [{}]
        if not isinstance(leaks, list | tuple) or not isinstance(leaks[0], Mapping):
            raise SettingError('leaks: give a list of tables, like [{"position": 300, "onset": 20}].')
        first, *others = leaks
        kept = {key: value for key, value in first.items() if not ("share" in changes and key in SIZES)}
        arguments["leaks"] = [kept | changes, *others]
    if not leak:
        arguments["leaks"] = []
    if noise != 1:
        arguments["sensors"] = _noisier(arguments.get("sensors") or {}, line, noise)
    require_number("seed", arguments.get("seed", 0), 0)
    record = simulate(line, **(arguments | {"seed": seed + arguments.get("seed", 0)}))
    return _case(record, _end_kinds(arguments))


def _noisier(tables: Mapping[str, Any], line: Pipeline, scale: float) -> dict[str, Any]:
    require_number("noise", scale, 0)
    parsed, scaled = parse_imperfections(tables, line), dict(tables)
    for sensor, faults in zip(line.sensors, parsed, strict=True):
        unit = SI_UNITS[sensor.measures]
        levels = {key: f"{scale * getattr(faults, key)} {unit}" for key in ("noise", "correlated_noise")}
        scaled[sensor.column] = {**tables.get(sensor.column, {}), **levels}
    return scaled


def _end_kinds(arguments: Mapping[str, Any]) -> EndKinds:
    return tuple((arguments.get(end) or {}).get("type") for end in ("inlet", "outlet"))


def _injected(name: str, data: Any, pipeline: Pipeline | None) -> Scenario:
    line = _required(pipeline, name)
    keys = [key for key in inspect.signature(inject).parameters if key not in ("data", "pipeline")]
    return Scenario(name, partial(_from_record, read(data, line), line), tuple(keys), pipeline=line)


def _from_record(record: Record, line: Pipeline, seed: int, **settings: Any) -> Case:
    leaking = inject(record, line, seed=seed, **settings)
    return _case(leaking, (settings.get("inlet"), settings.get("outlet")))


def _truths(path: Path) -> dict[Path, Truth]:
    advice = "A folder of records needs a truth.csv with the columns record, leak (0 or 1) and position"
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file, restval=""))
    except (OSError, UnicodeDecodeError, csv.Error) as error:
        raise RecordError(f"{path}: {getattr(error, 'strerror', error)}. {advice}, in UTF-8.") from None
    if not rows or not {"record", "leak"} <= rows[0].keys():
        raise RecordError(f"{path}: it lists no records. {advice}.")
    truths = {}
    for number, row in enumerate(rows, 2):
        if not row["record"].strip():
            raise RecordError(f"{path}, line {number}: it names no record. Give the file's name.")
        record = path.parent / row["record"].strip()
        try:
            numbers = [float(row.get(name, "").strip() or "nan") for name in Truth._fields[1:]]
            truth = Truth(int(row["leak"].strip()) > 0, *numbers)
        except ValueError as error:
            raise RecordError(
                f"{path}, line {number}: {error}. Give leak as 0 or 1, and SI numbers."
            ) from None
        if record in truths:
            raise RecordError(f"{path}, line {number}: {record.name} is listed twice. Give one row a record.")
        truths[record] = truth
    return truths
