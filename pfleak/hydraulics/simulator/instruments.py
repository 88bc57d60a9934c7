"""Imperfect sensors: what stands between the true head or flow and the record."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from pfleak.arrays import Bools, Floats
from pfleak.errors import SettingError, suggestion
from pfleak.hydraulics.simulator.historian import past_deadband, past_swinging_door
from pfleak.hydraulics.simulator.schedules import Points, Rate, correlated_noise, to_points, value_at
from pfleak.pipeline.damping import damped
from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.tables import Seconds, TomlTable, quantity
from pfleak.pipeline.units import to_si
from pfleak.pipeline.validation import validated

Share = Annotated[float, Field(ge=0, le=1)]
_AMOUNTS = ("noise", "correlated_noise", "drift", "spike_size", "deadband", "swinging_door")
_USUAL_SPIKE = 0.2  # of the mean reading


class Imperfections(TomlTable):
    """One sensor's imperfections, with amounts in the SI unit of what it measures."""

    noise: Annotated[float, Field(ge=0)] = 0.0
    correlated_noise: Annotated[float, Field(ge=0)] = 0.0
    correlation_time: Annotated[Seconds, Field(gt=0)] = 10.0
    offset: Points = ((0.0, 0.0),)
    gain: float = 1.0
    drift: float = 0.0
    spikes: Share = 0.0
    spike_size: float | None = None
    missing: Share = 0.0
    dropout: tuple[Seconds, Seconds] | None = None
    frozen: tuple[Seconds, Seconds] | None = None
    pulse_volume: Annotated[float, quantity("m3"), Field(gt=0)] | None = None
    sample_rate: Rate | None = None
    clock_offset: Seconds = 0.0
    damping: Annotated[Seconds, Field(ge=0)] = 0.0
    deadband: Annotated[float, Field(ge=0)] = 0.0
    swinging_door: Annotated[float, Field(ge=0)] = 0.0

    @field_validator("dropout", "frozen")
    @classmethod
    def _check_span(cls, span: tuple[float, float] | None) -> tuple[float, float] | None:
        if span and span[0] >= span[1]:
            raise ValueError("give [start, end] in seconds, with the start first")
        return span

    def applied(self, time: Floats, truth: Floats, rng: np.random.Generator) -> Floats:
        """The readings at `time`. Each fault has its own stream, so adding one changes no other."""
        white, slow, spiky, lossy = rng.spawn(4)
        count = len(time)
        values = self.gain * (damped(time, truth, self.damping) if self.damping else truth) + value_at(
            self.offset, time
        )
        if self.drift:
            values += np.linspace(0, self.drift, count)
        if self.noise:
            values += self.noise * white.standard_normal(count)
        if self.correlated_noise and count > 1:
            values += self.correlated_noise * correlated_noise(slow, count, self.correlation_time / time[1])
        if self.pulse_volume and count > 1:
            step = self.pulse_volume / time[1]
            # A pulse meter counts whole pulses, either way round, and carries the rest to the next sample.
            values = step * np.diff(np.floor(np.cumsum(np.abs(values)) / step), prepend=0)
        if self.spikes:
            size = _USUAL_SPIKE * np.abs(truth).mean() if self.spike_size is None else self.spike_size
            hit = spiky.random(count) < self.spikes
            values[hit] += size * spiky.uniform(0.5, 1.5, hit.sum()) * spiky.choice([-1, 1], hit.sum())
        stuck = _within(self.frozen, time)
        values[stuck] = values[stuck.argmax()]
        if self.missing:
            values[lossy.random(count) < self.missing] = np.nan
        values[_within(self.dropout, time)] = np.nan
        if self.deadband and len(good := np.flatnonzero(np.isfinite(values))):
            values[good[~past_deadband(values[good], self.deadband)]] = np.nan
        if self.swinging_door and len(good := np.flatnonzero(np.isfinite(values))):
            values[good[~past_swinging_door(time[good], values[good], self.swinging_door)]] = np.nan
        return values


def parse_imperfections(tables: Any, pipeline: Pipeline) -> list[Imperfections]:
    """Each sensor's faults: those of its pipeline entry, then of what it measures, then of its column."""
    if not isinstance(tables, Mapping) or not all(isinstance(table, Mapping) for table in tables.values()):
        raise SettingError('sensors: give a table for each column or kind, like {"PT1": {"noise": "2 kPa"}}.')
    known = {name: None for sensor in pipeline.sensors for name in (sensor.column, sensor.measures)}
    for name in tables:
        if name not in known:
            raise SettingError(
                f"sensors: the pipeline has no sensor {name!r}. {suggestion(str(name), known)}"
            )
    instruments = []
    for sensor in pipeline.sensors:
        place = f"sensors, {sensor.column}"
        table = {
            "noise": sensor.noise or 0.0,
            "clock_offset": sensor.clock_offset,
            "damping": sensor.damping or 0.0,
        }
        table |= {**tables.get(sensor.measures, {}), **tables.get(sensor.column, {})}
        in_si = {key: _in_si(key, value, sensor, pipeline.fluid, place) for key, value in table.items()}
        instruments.append(validated(Imperfections, in_si, place, SettingError))
        if instruments[-1].pulse_volume and sensor.measures != "flow":
            raise SettingError(f"{place}, pulse_volume: only a flow meter counts pulses. Remove it.")
    return instruments


def _in_si(key: str, value: Any, sensor: Sensor, fluid: Fluid, place: str) -> Any:
    def amount(given: Any) -> float:
        """Any amount is read as the sensor's own `noise` is."""
        stated = given if isinstance(given, str) else to_si(given, "SI units")
        return sensor.amount_si(stated, fluid) or 0.0

    try:
        return to_points(value, amount) if key == "offset" else amount(value) if key in _AMOUNTS else value
    except ValueError as error:
        raise SettingError(f"{place}, {key}: {error}.") from None


def _within(span: tuple[float, float] | None, time: Floats) -> Bools:
    return (time >= span[0]) & (time <= span[1]) if span else np.zeros(len(time), bool)
