"""The validated description of a line, and its TOML file."""

import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, Ints
from pfleak.errors import PipelineError, SettingError, suggestion
from pfleak.files import parse_toml, require_format_version, write_text
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.display_units import DisplayUnits, UnitChoices
from pfleak.pipeline.epanet import read_run
from pfleak.pipeline.equipment import Branch, End, Station, attached
from pfleak.pipeline.fluids import Fluid, Product
from pfleak.pipeline.route import Route, load_route
from pfleak.pipeline.sections import Section
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.units import GRAVITY
from pfleak.pipeline.validation import unfilled, validated

FORMAT_VERSION = 1
# The tables that may stand several times, and the argument that lists each.
_LISTS = {
    "section": "sections",
    "product": "products",
    "station": "stations",
    "branch": "branches",
    "sensor": "sensors",
}
# Several times what the longest lines have. Beyond them the input is a mistake, and would run for days.
_MOST_TABLES = {"section": 5000, "product": 100, "station": 500, "branch": 500, "sensor": 1000}
_LONGEST_LINE = 1e7
_FILE_KEYS = ("format_version", "name", "pipe", "fluid", "route", "units", "inlet", "outlet", *_LISTS)
# Lengths given in different units rarely agree to the last digit.
_LENGTH_TOLERANCE = 1e-3
_SIDE_STEP = 1e-9  # of the length: enough to order a sensor and the station that it flanks

_Named = TypeVar("_Named", Product, Station, Branch)
_Placed = TypeVar("_Placed", Station, Branch, Sensor)


@dataclass(frozen=True, init=False)
class Pipeline:
    """A line, its fluid and its sensors. Each argument is the table of that name in a pipeline file.

    On a batched line, `fluid` is the first of the `products`. Heads are metres of `fluid` at 20 °C.

    >>> line = Pipeline(
    ...     pipe={"length": "2 km", "diameter": "200 mm", "roughness": "0.1 mm", "wave_speed": 1000},
    ...     sensors=[{"column": "PT1", "measures": "pressure", "position": 0, "unit": "bar"}],
    ... )
    >>> line.length, line.transit_time
    (2000.0, 2.0)
    """

    name: str
    sections: tuple[Section, ...]
    fluid: Fluid
    sensors: tuple[Sensor, ...]
    route: Route | None
    products: tuple[Product, ...]
    stations: tuple[Station, ...]
    branches: tuple[Branch, ...]
    inlet: End
    outlet: End

    def __init__(
        self,
        *,
        pipe: Mapping[str, Any] | Section | None = None,
        sections: Sequence[Mapping[str, Any] | Section] = (),
        fluid: Mapping[str, Any] | Fluid | None = None,
        sensors: Sequence[Mapping[str, Any] | Sensor] = (),
        name: str = "",
        route: str | os.PathLike[str] | Mapping[str, Any] | Sequence[Sequence[float]] | None = None,
        products: Sequence[Mapping[str, Any] | Product] = (),
        stations: Sequence[Mapping[str, Any] | Station] = (),
        branches: Sequence[Mapping[str, Any] | Branch] = (),
        inlet: Mapping[str, Any] | End | None = None,
        outlet: Mapping[str, Any] | End | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        for key, tables in zip(_LISTS, (sections, products, stations, branches, sensors), strict=True):
            if not isinstance(tables, list | tuple):
                raise PipelineError(f"{key}: expected a list of tables. Write [[{key}]] above each one.")
            if len(tables) > _MOST_TABLES[key]:
                raise PipelineError(
                    f"[[{key}]]: {len(tables):,} tables, over the limit of {_MOST_TABLES[key]:,}. "
                    "Keep those that matter, or describe the line in parts."
                )
        if (pipe is None) == (not sections):
            raise PipelineError("give either one [pipe] table or several [[section]] tables.")
        if not isinstance(name, str):
            raise PipelineError(f"name: {name!r} is not text. Put it in quotes.")
        if products and fluid is not None:
            raise PipelineError("give either one [fluid] table or several [[product]] tables.")
        liquids = tuple(_named(Product, "product", products).values())
        places = {"[pipe]": pipe} if pipe is not None else _numbered("section", sections)
        fields = {
            "name": name,
            "sections": tuple(validated(Section, s, place, PipelineError) for place, s in places.items()),
            "fluid": liquids[0]
            if liquids
            else validated(Fluid, {} if fluid is None else fluid, "[fluid]", PipelineError),
            "products": liquids,
            "route": None if route is None else load_route(route),
            "inlet": validated(End, {} if inlet is None else inlet, "[inlet]", PipelineError),
            "outlet": validated(End, {} if outlet is None else outlet, "[outlet]", PipelineError),
        }
        vars(self).update(fields)
        if self.length > _LONGEST_LINE:
            raise PipelineError(
                f"length: the line is {self.length / 1e3:,.0f} km long, over the limit of "
                f"{_LONGEST_LINE / 1e3:,.0f} km. Check the unit: a bare number is in metres."
            )
        vars(self)["stations"] = self._in_order(_named(Station, "station", stations))
        vars(self)["branches"] = self._in_order(_named(Branch, "branch", branches))
        vars(self)["sensors"] = self._placed(sensors)
        vars(self)["_profile"] = self._joined_profile(list(places))
        chosen = validated(UnitChoices, {} if units is None else units, "[units]", PipelineError)
        vars(self)["_unit_choices"] = chosen.with_typed(places.values())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Pipeline":
        """Read a pipeline file."""
        path = Path(os.path.expanduser(path))
        try:
            raw = path.read_bytes()
            table = parse_toml(raw)
            if isinstance(table.get("route"), str):
                table["route"] = path.parent / table["route"]
            loaded = cls.from_dict(table)
            vars(loaded)["_file"] = path.name
            return loaded
        except OSError as error:
            raise PipelineError(f"{path}: {error.strerror}. Give the path of a pipeline file.") from None
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            raise PipelineError(f"{path}, line {line}: the text is not UTF-8. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise PipelineError(
                f'{path}: not valid TOML: {error}. Text and values with units need quotes, as in "38 mm".'
            ) from None
        except PipelineError as error:
            raise PipelineError(f"{path}: {error}") from None

    @classmethod
    def from_dict(cls, table: Mapping[str, Any]) -> "Pipeline":
        """Build from the keys of a pipeline file."""
        arguments = dict(table)
        require_format_version(arguments.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, PipelineError)
        for key in arguments:
            if key not in _FILE_KEYS:
                raise PipelineError(f"unknown key {key!r}. {suggestion(str(key), _FILE_KEYS)}")
        if places := unfilled(arguments):
            raise PipelineError(f'the draft is not filled in. Replace each "?": {"; ".join(places)}.')
        return cls(**{_LISTS.get(key, key): value for key, value in arguments.items()})

    @classmethod
    def from_epanet(
        cls,
        path: str | os.PathLike[str],
        start: str,
        end: str,
        *,
        wave_speed: float | str,
        sensors: Sequence[Mapping[str, Any] | Sensor] = (),
        via: Sequence[str] = (),
    ) -> "Pipeline":
        """The run of pipe between two nodes of an EPANET .inp file. Needs the extra `all`.

        Pumps and valves become stations. Demands and side pipes become the branches B1, B2 and so on.

        Args:
            start: The ID of the inlet node.
            end: The ID of the outlet node.
            wave_speed: For every section; EPANET has none.
            sensors: Their tables. One may give a `node` in place of its `position`, or as its `branch`.
            via: Where there are several routes, the IDs of links or nodes that this one passes, in order.
        """
        run = read_run(path, start, end, via)
        sections = [section | {"wave_speed": wave_speed} for section in run.tables["section"]]
        tables = list(map(run.placed, sensors)) if isinstance(sensors, list | tuple) else sensors
        return cls.from_dict(run.tables | {"section": sections, "sensor": tables})

    def to_dict(self, *, units: bool = False) -> dict[str, Any]:
        """The keys of a pipeline file, with the geometry in SI units.

        With `units`, a table of that name keeps the units in which reports show the line.
        """
        chosen = vars(self)["_unit_choices"].model_dump(exclude_none=True) if units else {}
        sections = [section.model_dump(mode="json", exclude_defaults=True) for section in self.sections]
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            **({"route": [list(point) for point in self.route]} if self.route else {}),
            **({"units": chosen} if chosen else {}),
            **({"pipe": sections[0]} if len(sections) == 1 else {"section": sections}),
            **({} if self.products else {"fluid": self.fluid.model_dump(mode="json", exclude_none=True)}),
            **{
                key: [table.model_dump(mode="json", exclude_none=True) for table in tables]
                for key, tables in (
                    ("product", self.products),
                    ("station", self.stations),
                    ("branch", self.branches),
                )
                if tables
            },
            **{key: {"shut": True} for key in ("inlet", "outlet") if getattr(self, key).shut},
            "sensor": [
                sensor.model_dump(exclude_defaults=True, exclude={"position"} if sensor.branch else None)
                for sensor in self.sensors
            ],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a pipeline file."""
        import tomli_w

        write_text(path, tomli_w.dumps(self.to_dict(units=True)))

    @property
    def file(self) -> str | None:
        """The name of the file that it was loaded from."""
        return vars(self).get("_file")

    @cached_property
    def display_units(self) -> DisplayUnits:
        """The units of its reports. They change no finding, so two lines may differ in them and be equal."""
        return DisplayUnits.of(vars(self)["_unit_choices"], self.sections, self.sensors, self.fluid)

    @cached_property
    def joints(self) -> Floats:
        """Metres from the inlet to each section's start, and to the outlet."""
        return np.concatenate([[0.0], np.cumsum([section.length for section in self.sections])])

    @property
    def length(self) -> float:
        """Metres from inlet to outlet."""
        return float(self.joints[-1])

    @cached_property
    def wave_speeds(self) -> Floats:
        """Nominal wave speed of each section, m/s."""
        return np.array([section.celerity(self.fluid) for section in self.sections])

    @cached_property
    def impedances(self) -> Floats:
        """B = a/(gA) of each section: metres of head in a wave per m³/s of flow."""
        return self.wave_speeds / (GRAVITY * np.array([section.area for section in self.sections]))

    @cached_property
    def conversions(self) -> tuple[tuple[float, float], ...]:
        """For each sensor, the (scale, shift) that make its reading SI."""
        return tuple(sensor.conversion(self.fluid) for sensor in self.sensors)

    @property
    def transit_time(self) -> float:
        """Seconds that a wave takes from inlet to outlet."""
        return float(self._joint_times[-1])

    def travel_time(self, position: ArrayLike) -> Floats:
        """Seconds that a wave takes from the inlet to `position`."""
        return np.interp(np.asarray(position, float), self.joints, self._joint_times)

    def position_after(self, travel_time: ArrayLike) -> Floats:
        """Where a wave is, `travel_time` seconds after it left the inlet."""
        return np.interp(np.asarray(travel_time, float), self._joint_times, self.joints)

    def section_index(self, position: ArrayLike) -> Ints:
        """Which section holds `position`; a joint belongs to the section after it."""
        return self.joints[1:-1].searchsorted(np.asarray(position, float), side="right")

    def elevation(self, position: ArrayLike) -> Floats:
        """Height of the pipe at `position`, m."""
        return np.interp(np.asarray(position, float), *vars(self)["_profile"])

    def chainage(self, sensor: Sensor) -> float:
        """The sensor's position, moved a hair to its `side`, so that it sorts before or after the station."""
        return (
            sensor.position
            + _SIDE_STEP * self.length * {"upstream": -1, None: 0, "downstream": 1}[sensor.side]
        )

    @property
    def unmetered_branches(self) -> tuple[Branch, ...]:
        """The branches with no flow meter of their own."""
        metered = {sensor.branch for sensor in self.sensors}
        return tuple(branch for branch in self.branches if branch.name not in metered)

    @cached_property
    def _joint_times(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(np.diff(self.joints) / self.wave_speeds)])

    def _on_the_line(self, table: _Placed, name: str, place: str) -> _Placed:
        if not 0 <= table.position <= self.length * (1 + _LENGTH_TOLERANCE):
            raise PipelineError(
                f"{place}, position: {name!r} at {table.position:g} m is off the line. "
                f"Give a distance from the inlet between 0 and {self.length:g} m."
            )
        return table.model_copy(update={"position": min(table.position, self.length)})

    def _in_order(self, tables: Mapping[str, Any]) -> tuple[Any, ...]:
        placed = [self._on_the_line(table, table.name, place) for place, table in tables.items()]
        return tuple(sorted(placed, key=lambda table: table.position))

    def _placed(self, tables: Sequence[Any]) -> tuple[Sensor, ...]:
        sensors: dict[str, Sensor] = {}
        for place, table in _numbered("sensor", tables).items():
            sensor = validated(Sensor, table, place, PipelineError)
            if sensor.branch is None:
                sensor = self._on_the_line(sensor, sensor.column, place)
            if sensor.column in sensors:
                raise PipelineError(f"{place}, column: {sensor.column!r} is used twice. Give each its own.")
            in_metres = sensor.measures == "head" or (sensor.measures == "pressure" and sensor.reads_in("m"))
            if len(self.products) > 1 and in_metres:
                raise PipelineError(
                    f"{place}, unit: a metre of liquid is another pressure for each product. Give "
                    f'{sensor.column!r} as a pressure, in a unit such as "bar" or "mH2O".'
                )
            slack = _LENGTH_TOLERANCE * self.length
            sensors[sensor.column] = attached(sensor, self.stations, self.branches, slack, place)
        return tuple(sensors.values())

    def _joined_profile(self, places: list[str]) -> tuple[Floats, Floats]:
        points = []
        slack = _LENGTH_TOLERANCE * self.length
        for place, section, start in zip(places, self.sections, self.joints, strict=False):
            if not section.elevation:
                continue
            span = np.array([section.elevation[0][0], section.elevation[-1][0]])
            # Distances may count from the inlet or from the section's start: the span tells which.
            shifts = [
                s for s in (0.0, start) if np.abs(span + s - start - [0, section.length]).max() <= slack
            ]
            if not shifts:
                raise PipelineError(
                    f"{place}, elevation: the points run from {span[0]:g} to {span[1]:g} m. "
                    f"Give points from {start:g} to {start + section.length:g} m, both ends included."
                )
            points += [(distance + shifts[0], height) for distance, height in section.elevation]
        distances, heights = np.array(points or [(0.0, 0.0)]).T
        return np.maximum.accumulate(distances), heights


PipelineLike = Pipeline | Mapping[str, Any] | str | os.PathLike[str]


def as_pipeline(pipeline: PipelineLike) -> Pipeline:
    """A `Pipeline` from whatever a public function was given."""
    if isinstance(pipeline, Pipeline):
        return pipeline
    if isinstance(pipeline, Mapping):
        return Pipeline.from_dict(pipeline)
    if isinstance(pipeline, str | os.PathLike):
        return Pipeline.load(pipeline)
    raise PipelineError(f"A {type(pipeline).__name__} is no pipeline. Give a TOML file's path or a Pipeline.")


def without_sensors(pipeline: Pipeline, columns: str | Sequence[str] | None) -> Pipeline:
    """The same line without the sensors that the user has asked to `exclude`."""
    if isinstance(columns, str) or not isinstance(columns, Iterable | None):
        columns = [str(columns)]
    if not (left_out := list(columns or ())):
        return pipeline
    known = [sensor.column for sensor in pipeline.sensors]
    for column in (column for column in left_out if column not in known):
        raise SettingError(f"exclude: there is no sensor {column!r}. {suggestion(str(column), known)}")
    if not (kept := [sensor for sensor in pipeline.sensors if sensor.column not in left_out]):
        raise SettingError("exclude: no sensor would be left. Keep some.")
    fewer = copy(pipeline)
    vars(fewer).pop("conversions", None)
    vars(fewer).update(sensors=tuple(kept), display_units=pipeline.display_units)
    return fewer


def calibration_of(pipeline: Pipeline) -> Calibration | None:
    """What `with_calibration` gave it."""
    return vars(pipeline).get("_calibration")


def with_calibration(pipeline: Pipeline, calibration: Calibration | None) -> Pipeline:
    """The same line, for which every model and reading is corrected. Users are never handed such a one."""
    if calibration is not calibration_of(pipeline):
        pipeline = copy(pipeline)
        vars(pipeline)["_calibration"] = calibration
    return pipeline


def product_shares(pipeline: Pipeline, density: Floats) -> Floats:
    """Along a last axis, how much of each product is in a blend of the two nearest to `density` at 20 °C."""
    densities = np.array([fluid.density for fluid in pipeline.products or [pipeline.fluid]])
    order = densities.argsort()
    return np.stack([np.interp(density, densities[order], own[order]) for own in np.eye(len(order))], axis=-1)


def _named(model: type[_Named], key: str, tables: Sequence[Any]) -> dict[str, _Named]:
    """The validated tables by their place in the file. Each has its own name."""
    found: dict[str, _Named] = {}
    for place, table in _numbered(key, tables).items():
        each = validated(model, table, place, PipelineError)
        if any(each.name == other.name for other in found.values()):
            raise PipelineError(f"{place}, name: {each.name!r} is used twice. Give each its own.")
        found[place] = each
    return found


def _numbered(key: str, tables: Sequence[Any]) -> dict[str, Any]:
    return {f"[[{key}]] {number}": table for number, table in enumerate(tables, 1)}
