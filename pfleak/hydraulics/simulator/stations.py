"""Pumps and valves: their settings, and the (level, loss) pairs that the solver takes for stations.

A new kind of station is a class here, and a case of `stepping._station_rise`.
"""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.hydraulics.simulator.duty import Duty
from pfleak.hydraulics.simulator.grid import equipment_positions
from pfleak.hydraulics.simulator.scenario import named_tables
from pfleak.hydraulics.simulator.schedules import Ratios, correlated_noise, value_at
from pfleak.hydraulics.simulator.stepping import SHUT
from pfleak.pipeline.tables import Metres, Seconds, TomlTable
from pfleak.pipeline.validation import validated

SHUTOFF_RATIO = 1.25  # of a usual centrifugal pump's rise at no flow to that at its duty point
_USUAL_STEP = 10.0  # m: a default valve's loss and a default pump's least rise, so that moving either shows
_WANDER_POINTS = 10  # per time constant
_MOST_WANDER_POINTS = 10**7

Travel = Callable[[Floats], Floats]  # from time to speed or opening, which is 1 at the duty point
Pair = tuple[Floats | float, Floats | float]


class PumpMotion(TomlTable):
    """How a pump's speed changes."""

    speed: Ratios = ((0.0, 1.0),)
    wander: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    wander_time: Annotated[Seconds, Field(gt=0)] = 60.0

    def travel(self, duration: float, rng: np.random.Generator) -> Travel:
        """The set speed, with a slow random departure from it."""
        knots, departures = np.zeros(1), np.zeros(1)
        if self.wander:
            spacing = self.wander_time / _WANDER_POINTS
            if duration / spacing > _MOST_WANDER_POINTS:
                raise SettingError(f"wander_time: {self.wander_time:g} s is too short a time. Raise it.")
            knots = np.arange(0, duration + 2 * spacing, spacing)
            departures = self.wander * correlated_noise(rng, len(knots), _WANDER_POINTS)
        return lambda time: value_at(self.speed, time) * (1 + np.interp(time, knots, departures))


class ValveMotion(TomlTable):
    """How a valve's opening changes."""

    opening: Ratios = ((0.0, 1.0),)

    def travel(self, duration: float, rng: np.random.Generator) -> Travel:
        """The opening."""
        return lambda time: value_at(self.opening, time)


def pump_pair(shutoff: float, rise: float, flow: float, speed: Floats | float) -> Pair:
    """A parabola from `shutoff` at no flow to `rise` at `flow`, scaled by the affinity laws."""
    return shutoff * speed**2, (shutoff - rise) / flow**2


def valve_pair(head_loss: float, flow: float, opening: Floats | float) -> Pair:
    """An orifice that loses `head_loss` at `flow`, and whose area follows the opening."""
    return 0.0, head_loss / flow**2 / np.maximum(opening, SHUT) ** 2


class PumpStation(PumpMotion):
    """A centrifugal pump that adds `head` at the duty flow, with a check valve and a bypass."""

    head: Annotated[Metres, Field(gt=0)] | None = None
    shutoff_head: Annotated[Metres, Field(gt=0)] | None = None

    def rise(self, flow: float, needed: float, place: str) -> float:
        """At the duty `flow`. By default what the line has `needed` by the next pump, or its end."""
        if flow <= 0:
            raise SettingError(
                f"{place}: it pumps towards the outlet, but the line's flow there is {flow:.4g} m³/s. "
                "Feed the line from its inlet, and leave some flow beyond the branches."
            )
        usual = self.shutoff_head / SHUTOFF_RATIO if self.shutoff_head else max(needed, _USUAL_STEP)
        if self.head and self.shutoff_head and self.shutoff_head < self.head:
            raise SettingError(f"{place}: shutoff_head is below head. Give at least {self.head:g} m.")
        return self.head or usual

    def pair(self, rise: float, flow: float, speed: Floats | float) -> Pair:
        """Level and loss at this speed."""
        return pump_pair(self.shutoff_head or SHUTOFF_RATIO * rise, rise, flow, speed)


class ValveStation(ValveMotion):
    """A valve that loses `head_loss` at the duty flow and opening 1."""

    head_loss: Annotated[Metres, Field(gt=0)] = _USUAL_STEP

    def rise(self, flow: float, needed: float, place: str) -> float:
        """At the duty `flow`."""
        return -self.head_loss if flow >= 0 else self.head_loss

    def pair(self, rise: float, flow: float, opening: Floats | float) -> Pair:
        """Level and loss at this opening."""
        return valve_pair(self.head_loss, flow, opening)


_KINDS: dict[str, type[PumpStation | ValveStation]] = {"pump": PumpStation, "valve": ValveStation}


class Stations:
    """The line's stations, sized for the duty.

    Attributes:
        rises: The head that each adds at the duty, in metres of the pipeline's fluid.
    """

    def __init__(self, tables: Any, duty: Duty, duration: float, rng: np.random.Generator) -> None:
        line = duty.pipeline
        given = named_tables(tables, "stations", "station", [station.name for station in line.stations])
        places = [f"stations, {station.name} ({station.kind})" for station in line.stations]
        self._settings = [
            validated(_KINDS[station.kind], table, place, SettingError)
            for station, table, place in zip(line.stations, given, places, strict=True)
        ]
        streams = zip(self._settings, rng.spawn(len(places)), strict=True)
        self._travels = [setting.travel(duration, stream) for setting, stream in streams]
        nodes = np.searchsorted(duty.nodes, equipment_positions(line)[0])
        flows, densities = duty.flows(duty.feed)[nodes], duty.contents.density[nodes]
        self._flows = np.where(flows == 0, duty.end_flows[duty.feed], np.abs(flows))
        self._own_rises = np.zeros(len(nodes))
        if len(nodes):
            # Upstream from the outlet, so that each pump knows what the valves after it take.
            pressure_falls = duty.falls(duty.feed) + line.elevation(duty.nodes)
            target = pressure_falls[-1]
            for k in reversed(range(len(nodes))):
                needed = (target - pressure_falls[nodes[k]]) / densities[k]
                self._own_rises[k] = self._settings[k].rise(flows[k], needed, places[k])
                target -= densities[k] * self._own_rises[k]
        self.rises = densities * self._own_rises

    def at(self, time: Floats | None) -> Floats:
        """Shape (time, station, level or loss); for None, one row at the duty."""
        pairs = np.empty((1 if time is None else len(time), len(self._settings), 2))
        for k, setting in enumerate(self._settings):
            travel = 1.0 if time is None else self._travels[k](time)
            pairs[:, k, 0], pairs[:, k, 1] = setting.pair(self._own_rises[k], self._flows[k], travel)
        return pairs
