"""A line with its usual way of running, from which seeded examples are drawn."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pfleak.errors import SettingError, suggestion
from pfleak.hydraulics.simulator.duty import lift
from pfleak.hydraulics.simulator.scenario import ARGUMENTS
from pfleak.hydraulics.simulator.simulate import Simulation, simulate
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.tables import Seconds, TomlTable
from pfleak.pipeline.validation import validated

Range = tuple[float, float]
Tables = list[dict[str, Any]]

# How far a real line is from its description, either way.
_WAVE_SPEED_SPREAD = 0.04
_FRICTION_SPREAD = 0.12
_FLOW_SPREAD = 0.05
_OFFSET_OVER_NOISE = 1.5
_PUMP_WANDER = 3e-4
# What an operator moves, and by how much.
_MANOEUVRES = {
    "pump": ("speed", (0.02, 0.06)),
    "valve": ("opening", (0.08, 0.25)),
    "branch": ("opening", (0.3, 1.0)),
}
# The repeatability of a process thermometer and of a vibrating-tube densitometer.
_OTHER_NOISES = {"temperature": (0.05, "K"), "density": (0.2, "kg/m3")}


class _Choices(TomlTable):
    seed: Annotated[int, Field(ge=0)]
    leak: bool
    onset: Annotated[Seconds, Field(ge=0)] | None
    manoeuvre: str | None
    noise: Annotated[float, Field(ge=0)]
    duration: Annotated[Seconds, Field(gt=0)]
    sensors: dict[str, dict[str, Any]]


@dataclass(frozen=True, kw_only=True)
class Rig:
    """A preset: its nominal `pipeline`, and `simulate` for records from it. Ranges are drawn uniformly.

    Attributes:
        pipeline: The line as its owner would describe it.
        flow: The usual flow, m³/s; negative when the pump is at the outlet.
        head: The least pressure head on a pumped line, or the reservoir's head in a closure test, m.
        duration: Of a record, s.
        sample_rate: Hz.
        head_noise: Standard deviation, m.
        flow_noise: Standard deviation, m³/s.
        reaches: Of the simulation's grid.
        share: Leak flow over line flow.
        onset: When the leak opens, or the valve of a closure test shuts, as a share of the duration.
        opening_time: How long either takes, s.
        leak_duration: How long a leak stays open, s; None when it does not close.
        closure_test: Whether a reservoir feeds the line, the leaks are old, and the outlet valve shuts.
    """

    pipeline: Pipeline
    flow: float
    head: float
    duration: float
    sample_rate: float
    head_noise: float
    flow_noise: float = 0.0
    reaches: int = 200
    share: Range = (0.02, 0.1)
    onset: Range = (0.35, 0.5)
    opening_time: Range
    leak_duration: Range | None = None
    closure_test: bool = False

    def __repr__(self) -> str:
        line = self.pipeline
        return f"Rig({line.name}: {line.length:g} m, {len(line.sensors)} sensors, {self.sample_rate:g} Hz)"

    def simulate(
        self,
        seed: int = 0,
        *,
        leak: bool = True,
        position: float | str | Sequence[float | str] | None = None,
        share: float | Sequence[float] | None = None,
        onset: float | str | None = None,
        manoeuvre: str | None = None,
        noise: float = 1.0,
        duration: float | str | None = None,
        sensors: Mapping[str, Mapping[str, Any]] | None = None,
        **settings: Any,
    ) -> Simulation:
        """One record. The true wave speed is within 4% of the pipeline's, friction within 12%, and each
        sensor has an offset. Overriding one thing leaves the rest of a seed's draw as it was.

        Args:
            seed: Chooses everything that is not given.
            leak: False gives a sound line.
            position: Of the leak, or a list for several; by default in the middle 90% of the line.
            share: Leak flow over line flow, or a list with one for each position.
            onset: When the leak opens; 0 has it open from the start.
            manoeuvre: "pump" or "valve" for an end, or the name of a station or a branch, moves that
                one at about the time the leak would open.
            noise: Multiplies the rig's noise and offsets; 0 gives exact sensors.
            duration: Of the record.
            sensors: Further imperfections, as in `pfleak.simulate`.
            **settings: Any other argument of `pfleak.simulate`, such as `sample_rate` or `leaks`.
        """
        given = {"seed": seed, "leak": leak, "manoeuvre": manoeuvre, "noise": noise, "sensors": sensors or {}}
        given |= {"onset": onset, "duration": self.duration if duration is None else duration}
        choices = validated(_Choices, given, self.pipeline.name, SettingError)
        if (not leak or "leaks" in settings) and any(value is not None for value in (position, share, onset)):
            raise SettingError(
                "position, share and onset do not apply with leak=False or leaks. Remove them."
            )
        for name in settings.keys() - set(ARGUMENTS):
            known = [*ARGUMENTS, *_Choices.model_fields, "position", "share"]
            raise SettingError(f"Unknown setting {name!r}. {suggestion(name, known)}")
        if self.closure_test and manoeuvre:
            raise SettingError("A closure test has no other manoeuvre. Remove manoeuvre.")
        if manoeuvre is not None and manoeuvre not in self.manoeuvres:
            raise SettingError(
                f"{self.pipeline.name}, manoeuvre: there is no {manoeuvre!r} to move. "
                f"{suggestion(manoeuvre, self.manoeuvres)}"
            )
        streams = np.random.default_rng([choices.seed, 1]).spawn(5)
        line_rng, leak_rng, manoeuvre_rng, sensor_rng, running_rng = streams
        spreads = np.array([_WAVE_SPEED_SPREAD, _FRICTION_SPREAD, _FLOW_SPREAD])
        wave_speed, friction, flow = line_rng.uniform(1 - spreads, 1 + spreads)
        event = line_rng.uniform(*self.onset) * choices.duration, line_rng.uniform(*self.opening_time)
        flow *= abs(self.flow)
        running = (
            self._closure(flow, *event) if self.closure_test else self._running(flow, friction, running_rng)
        )
        if manoeuvre:
            running = self._moved(running, manoeuvre, event[0], choices.duration, manoeuvre_rng)
        drawn = {
            "sample_rate": self.sample_rate,
            "reaches": self.reaches,
            "unsteady_friction": True,
            "wave_speed_scale": wave_speed,
            "friction_scale": friction,
            "leaks": self._leaks(position, share, choices.onset, event, leak_rng) if choices.leak else [],
            "sensors": self._sensors(choices.noise, choices.sensors, sensor_rng),
        }
        arguments = self._overridden(drawn | running, settings)
        return simulate(self.pipeline, duration=choices.duration, seed=seed, **arguments)

    @property
    def manoeuvres(self) -> dict[str, tuple[str, tuple[str, ...]]]:
        """What `manoeuvre` can name: its kind, and the keys that lead to its table among the arguments."""
        line, (pump, valve) = self.pipeline, self._end_names
        found: dict[str, tuple[str, tuple[str, ...]]] = {
            "pump": ("pump", (pump,)),
            "valve": ("valve", (valve,)),
        }
        found |= {station.name: (station.kind, ("stations", station.name)) for station in line.stations}
        return found | {branch.name: ("branch", ("branches", branch.name)) for branch in line.branches}

    @property
    def _end_names(self) -> tuple[str, str]:
        """Of the pump's end and the valve's."""
        return ("outlet", "inlet") if self.flow < 0 else ("inlet", "outlet")

    @property
    def _wander(self) -> dict[str, float]:
        return {"wander": _PUMP_WANDER, "wander_time": self.duration}

    def _overridden(self, drawn: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
        return drawn | settings

    def _closure(self, flow: float, start: float, closing_time: float) -> dict[str, Any]:
        return {
            "inlet": {"type": "reservoir", "head": self.head},
            "outlet": {"type": "valve", "flow": flow, "opening": [[start, 1], [start + closing_time, 0]]},
        }

    def _running(self, flow: float, friction: float, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `simulate` that keep the line at `flow`."""
        pump, valve = self._end_names
        head = lift(self.pipeline, flow, int(self.flow < 0), friction)[1] + self.head
        return {pump: {"type": "pump", "flow": flow, "head": head, **self._wander}, valve: {"type": "valve"}}

    def _manoeuvre_start(self, onset: float, duration: float, rng: np.random.Generator) -> float:
        return max(onset + rng.uniform(-0.08, 0.08) * duration, 0)

    def _moved(
        self, running: dict[str, Any], name: str, onset: float, duration: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        kind, path = self.manoeuvres[name]
        key, sizes = _MANOEUVRES[kind]
        start = self._manoeuvre_start(onset, duration, rng)
        finish = start + rng.uniform(0.01, 0.05) * self.duration
        setting = 1 + rng.choice([-1, 1]) * rng.uniform(*sizes)
        table = running
        for step in path:
            table = table.get(step, {})
        # A pump that is still starting makes its move afterwards.
        earlier = table.get(key, [])
        delay = max(earlier[-1][0] - start, 0) if earlier else 0
        move: dict[str, Any] = {key: [*earlier, [start + delay, 1], [finish + delay, setting]]}
        for step in reversed(path):
            move = {step: move}
        return merged(running, move)

    def _leaks(
        self, position: Any, share: Any, onset: Any, event: tuple[float, float], rng: np.random.Generator
    ) -> list[dict[str, Any]]:
        drawn_position = rng.uniform(0.05, 0.95) * self.pipeline.length
        drawn_share = rng.uniform(*self.share)
        positions = _listed(drawn_position if position is None else position, 1)
        shares = _listed(drawn_share if share is None else share, len(positions))
        if len(shares) != len(positions):
            raise SettingError(f"share has {len(shares)} values. Give one, or one for each position.")
        if onset is None:
            onset = 0 if self.closure_test else event[0]
        law = {"onset": onset, "opening_time": event[1]} if onset else {}
        if onset and self.leak_duration:
            law["duration"] = rng.uniform(*self.leak_duration)
        return [{"position": at, "share": size, **law} for at, size in zip(positions, shares, strict=True)]

    def _sensors(self, scale: float, extra: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        tables = dict(extra)
        for sensor in self.pipeline.sensors:
            usual = self._faults(sensor, scale, rng)
            tables[sensor.column] = usual | extra.get(sensor.measures, {}) | extra.get(sensor.column, {})
        return tables

    def _noise(self, sensor: Sensor) -> tuple[float, str]:
        own = (self.flow_noise, "m3/s") if sensor.measures == "flow" else (self.head_noise, "m")
        return _OTHER_NOISES.get(sensor.measures, own)

    def _faults(self, sensor: Sensor, scale: float, rng: np.random.Generator) -> dict[str, Any]:
        noise, unit = self._noise(sensor)
        offset = scale * noise * _OFFSET_OVER_NOISE * rng.standard_normal()
        return {"noise": f"{scale * noise} {unit}", "offset": f"{offset} {unit}"}


def merged(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`tables` with `changes`, where a table within a table is merged in its turn.

    >>> merged({"inlet": {"flow": 1, "speed": 1}}, {"inlet": {"speed": 2}})
    {'inlet': {'flow': 1, 'speed': 2}}
    """
    result = dict(tables)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(result.get(key, {}), Mapping)
        result[key] = merged(result.get(key, {}), value) if nested else value
    return result


def sensor_tables(
    pressures: Sequence[float], pressure_unit: str, flows: Sequence[float] = (), flow_unit: str = "m3/s"
) -> Tables:
    """Pressure sensors PT1, PT2 and so on, then flow meters FT_in and FT_out, at these positions."""
    tables = [(f"PT{number}", "pressure", at, pressure_unit) for number, at in enumerate(pressures, 1)]
    tables += [("FT_out" if at else "FT_in", "flow", at, flow_unit) for at in flows]
    return [dict(zip(("column", "measures", "position", "unit"), table, strict=True)) for table in tables]


def _listed(value: Any, count: int) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value] * count
