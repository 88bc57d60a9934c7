"""The settings of a simulation, validated, and the TOML file that holds them."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pfleak.errors import SettingError, suggestion
from pfleak.files import parse_toml, require_format_version
from pfleak.hydraulics.simulator.schedules import Rate
from pfleak.pipeline.tables import Seconds, TomlTable

FORMAT_VERSION = 1
MOST_REACHES = 1_000_000
Scale = Annotated[float, Field(ge=0.1, le=10)]


class Settings(TomlTable):
    """The arguments of `simulate` that are single values."""

    duration: Annotated[Seconds, Field(gt=0, le=1e10)]
    sample_rate: Annotated[Rate, Field(ge=1e-9, le=1e9)] | None
    scheme: Literal["moc", "godunov1", "godunov2"]
    reaches: Annotated[int, Field(ge=1, le=MOST_REACHES)] | None
    courant: Annotated[float, Field(ge=0.01, le=1)]
    unsteady_friction: bool
    wave_speed_scale: Scale
    friction_scale: Scale
    creep_scale: Annotated[float, Field(ge=0, le=10)]
    retardation_scale: Scale
    cavities: bool | None
    seed: Annotated[int, Field(ge=0)]

    @model_validator(mode="after")
    def _check_courant(self) -> Self:
        if self.scheme == "moc" and self.courant != 1:
            raise ValueError('characteristics run at courant 1. Remove courant, or use scheme "godunov2"')
        return self


_TABLES = ("inlet", "outlet", "stations", "branches", "batches", "temperature", "leaks", "sensors")
ARGUMENTS = (*Settings.model_fields, *_TABLES)


def named_tables(tables: Any, argument: str, kind: str, names: Sequence[str]) -> list[Any]:
    """From an argument with a table by name, the table for each of `names`; empty where none is given."""
    tables = {} if tables is None else tables
    if not isinstance(tables, Mapping):
        raise SettingError(f'{argument}: give a table for each {kind} by its name, like {{"name": {{...}}}}.')
    for name in (name for name in tables if name not in names):
        advice = suggestion(str(name), names) if names else f"Add a [[{kind}]] table to the pipeline."
        raise SettingError(f"{argument}: the pipeline has no {kind} {name!r}. {advice}")
    return [tables.get(name, {}) for name in names]


def load_scenario(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keyword arguments of `simulate` from a TOML file, where each leak is a `[[leak]]` table."""
    try:
        table = parse_toml(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise SettingError(f"{path}: {error.strerror}. Give the path of a scenario file.") from None
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise SettingError(
            f"{path}: not valid TOML in UTF-8: {error}. Values with units need quotes."
        ) from None
    require_format_version(table.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, SettingError, path)
    known = ["leak" if name == "leaks" else name for name in ARGUMENTS]
    for key in table:
        if key not in known:
            raise SettingError(f"{path}: unknown key {key!r}. {suggestion(key, known)}")
    if "duration" not in table:
        raise SettingError(f'{path}: duration is required. Add a first line like duration = "100 s".')
    return {"leaks" if key == "leak" else key: value for key, value in table.items()}
