"""A rig with stations, branches, batches, heat or a plastic wall, and with instruments as they are in use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfleak.datasets.rig import Range, Rig, merged
from pfleak.hydraulics.simulator.leaks import SIZES
from pfleak.pipeline.sensors import Sensor

# Standard deviations of a gain, as the makers of process transmitters and meters state them.
_GAIN_SPREADS = {"pressure": 0.002, "flow": 0.003}
_DRIFT_OVER_NOISE = 0.1
_DRIFTS_PER_RECORD = 3  # time constants, so that drift is neither an offset nor noise
_CREEP_SPREAD = 0.3
_RETARDATION_FACTOR = 1.5  # either way: under half the ratio of one retardation time to the next


@dataclass(frozen=True, kw_only=True, repr=False)
class WorkingRig(Rig):
    """A `Rig` whose pumps all wander, and whose sensors also have gain errors and slow drift.

    Attributes:
        operation: Draws the arguments of `simulate` that run its elements, such as `stations`.
        manoeuvre_time: When a manoeuvre starts, as a share of the duration; None is about the leak's time.
        pulse_volume: The m³ to a pulse, if the meters count pulses.
        meter_mismatch: The share by which the outlet meter reads lower than the inlet's.
    """

    operation: Callable[[np.random.Generator], Mapping[str, Any]] | None = None
    manoeuvre_time: Range | None = None
    pulse_volume: float | None = None
    meter_mismatch: float = 0.0

    def _running(self, flow: float, friction: float, rng: np.random.Generator) -> dict[str, Any]:
        pump, valve = self._end_names
        pumps = [station.name for station in self.pipeline.stations if station.kind == "pump"]
        usual = {
            pump: {"type": "pump", "flow": flow, "margin": self.head, **self._wander},
            valve: {"type": "valve"},
            "stations": dict.fromkeys(pumps, self._wander),
            "creep_scale": 1 + rng.uniform(-_CREEP_SPREAD, _CREEP_SPREAD),
            "retardation_scale": _RETARDATION_FACTOR ** rng.uniform(-1, 1),
        }
        return merged(usual, self.operation(rng) if self.operation else {})

    def _overridden(self, drawn: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
        """A table for one station or branch changes only the keys that it has."""
        named: dict[str, Any] = {key: settings[key] for key in ("stations", "branches") if key in settings}
        arguments = drawn | settings | merged({key: drawn.get(key, {}) for key in named}, named)
        branches = named.get("branches")
        for name, table in branches.items() if isinstance(branches, Mapping) else ():
            if isinstance(table, Mapping) and table.keys() & SIZES:
                kept = {key: value for key, value in arguments["branches"][name].items() if key not in SIZES}
                arguments["branches"][name] = kept | dict(table)
        return arguments

    def _manoeuvre_start(self, onset: float, duration: float, rng: np.random.Generator) -> float:
        if self.manoeuvre_time is None:
            return super()._manoeuvre_start(onset, duration, rng)
        return rng.uniform(*self.manoeuvre_time) * duration

    def _faults(self, sensor: Sensor, scale: float, rng: np.random.Generator) -> dict[str, Any]:
        noise, unit = self._noise(sensor)
        error = _GAIN_SPREADS.get(sensor.measures, 0.0) * rng.standard_normal()
        faults = super()._faults(sensor, scale, rng)
        if sensor.measures == "flow":
            error -= self.meter_mismatch * (sensor.position == self.pipeline.length)
            faults["pulse_volume"] = self.pulse_volume if scale else None
        return faults | {
            "gain": 1 + scale * error,
            "correlated_noise": f"{scale * noise * _DRIFT_OVER_NOISE} {unit}",
            "correlation_time": self.duration / _DRIFTS_PER_RECORD,
        }
