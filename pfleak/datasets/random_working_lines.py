"""The elements of a random working line: stations, branches, and now and then batches, heat or plastic."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.datasets.rig import sensor_tables
from pfleak.datasets.working_presets import DIESEL, PETROL, STEEL, branch_meter, end_sensors, station_sensors
from pfleak.hydraulics.simulator.grid import best_reaches, make_grid
from pfleak.pipeline.pipeline import Pipeline

KINDS = {"plain": 0.55, "batches": 0.15, "heated": 0.15, "plastic": 0.15}
# Metres. Plastic mains are short, and the coarse grid of a long record would ring with more friction.
LONGEST = {"plain": 200_000, "batches": 50_000, "heated": 30_000, "plastic": 10_000}
_SLOW_KINDS = ("batches", "heated")
_SIDES = {("upstream", "downstream"): 0.6, ("upstream",): 0.1, ("downstream",): 0.1, (): 0.2}
_METERS = {(0, 1): 0.85, (0,): 0.05, (1,): 0.05, (): 0.05}  # which ends have one
_PUMPS = 0.65  # of stations
_METERED, _INJECTIONS, _AT_A_STATION = 0.85, 0.25, 0.2  # of branches
_WITH_DENSITOMETER = 0.65
# The fewest reaches. A record in which the line's volume passes is about a thousand transits long.
_REACHES, _REACHES_FOR_A_PASSAGE = 150, 36


@dataclass(frozen=True)
class WorkingLayout:
    """A bare line with elements added, and the arguments of `simulate` that run them.

    Attributes:
        kind: "plain", "batches", "heated" or "plastic".
        reaches: A grid that has a node at each station and branch.
    """

    pipeline: Pipeline
    kind: str
    reaches: int

    @property
    def slow(self) -> bool:
        """Whether the record should last while the line's volume passes."""
        return self.kind in _SLOW_KINDS

    def operation(self, loss: float, passage: float, rng: np.random.Generator) -> dict[str, Any]:
        """For a line that loses `loss` m to friction, and whose volume passes in `passage` s."""
        line = self.pipeline
        valves = [station.name for station in line.stations if station.kind == "valve"]
        signs = np.where(rng.random(len(line.branches)) < _INJECTIONS, -1, 1)
        settings: dict[str, Any] = {
            "stations": {
                name: {"head_loss": rng.uniform(5, 20) + rng.uniform(0, 0.15) * loss} for name in valves
            },
            "branches": {
                branch.name: {"share": sign * rng.uniform(0.05, 0.18)}
                for branch, sign in zip(line.branches, signs, strict=True)
            },
        }
        if self.kind == "batches":
            names = [product.name for product in line.products][:: rng.choice([-1, 1])]
            times = passage * np.cumsum(rng.uniform(0.2, 0.8, 6))
            settings["batches"] = {
                "fill": [[0, names[0]], [rng.uniform(0.2, 0.8) * line.length, names[1]]],
                "entering": [[time, names[k % 2]] for k, time in enumerate(times, 1)],
            }
        if self.kind == "heated":
            first, start = rng.uniform(308, 333), rng.uniform(0.1, 1.2) * passage
            settings["temperature"] = {
                "inlet": [[start, first], [start + 0.1 * passage, first + rng.uniform(-8, 8)]],
                "ground": rng.uniform(278, 293),
                "cooling_length": rng.uniform(0.6, 2) * line.length,
            }
        return settings


def working_layout(bare: Pipeline, kind: str, rng: np.random.Generator) -> WorkingLayout:
    """`bare` with up to three stations and three branches, and its sensors drawn again to suit."""
    table = bare.to_dict()
    _change_contents(table, kind, rng)
    line = Pipeline.from_dict(table | {"sensor": []})
    reaches = best_reaches(line, _REACHES_FOR_A_PASSAGE if kind in _SLOW_KINDS else _REACHES)
    nodes = make_grid(line, reaches).nodes
    table["station"], table["branch"] = _equipment(nodes, rng)
    table["sensor"] = _sensors(table, line.length, kind, rng)
    return WorkingLayout(Pipeline.from_dict(table), kind, reaches)


def weighted_choice(chances: dict[Any, float], rng: np.random.Generator) -> Any:
    """One of the keys, by its chance."""
    return list(chances)[rng.choice(len(chances), p=list(chances.values()))]


def _change_contents(table: dict[str, Any], kind: str, rng: np.random.Generator) -> None:
    sections = table.get("section") or [table["pipe"]]
    if kind == "batches":
        del table["fluid"]
        table["product"] = [DIESEL, PETROL]
        for section in sections:
            del section["wave_speed"]
            section |= {"wall_thickness": section["diameter"] / rng.uniform(25, 60), "youngs_modulus": STEEL}
    elif kind == "heated":
        cold = rng.uniform(1e-5, 8e-5)
        viscosities = [[293.15, cold], [333.15, cold / rng.uniform(2.5, 5)]]
        table["fluid"] = {"density": round(rng.uniform(850, 920)), "kinematic_viscosity": viscosities}
    elif kind == "plastic":
        table["fluid"], material = {}, str(rng.choice(["PE", "PE", "PVC"]))
        for section in sections:
            section |= {"material": material, "wave_speed": round(rng.uniform(280, 480))}


def _equipment(nodes: Floats, rng: np.random.Generator) -> tuple[list[Any], list[Any]]:
    """On nodes of the grid, so that the simulation has every travel time right."""
    count, branch_count = rng.integers(0, 4, 2)
    spread = (np.arange(1, count + 1) + rng.uniform(-0.3, 0.3, count)) / (count + 1)
    places = nodes[np.rint(spread * (len(nodes) - 1)).astype(int)]
    stations = [
        {"name": f"S{k}", "kind": "pump" if rng.random() < _PUMPS else "valve", "position": float(at)}
        for k, at in enumerate(places, 1)
    ]
    clear = len(nodes) // 10
    positions = rng.choice(np.setdiff1d(nodes[clear:-clear], places), branch_count, replace=False)
    for k in range(min(count, branch_count)):
        if rng.random() < _AT_A_STATION:
            positions[k] = places[k]
    return stations, [{"name": f"B{k}", "position": float(at)} for k, at in enumerate(np.sort(positions), 1)]


def _sensors(table: dict[str, Any], length: float, kind: str, rng: np.random.Generator) -> list[Any]:
    pressure_unit = str(rng.choice(["bar", "kPa", "psig"]))
    flow_unit = str(rng.choice(["m3/h", "L/s", "bbl/d", "t/h"]))
    taps = np.sort(rng.uniform(0.05, 0.95, rng.integers(0, 5)) * length)
    # A sensor with no side may not stand at a station.
    inner = [at for at in taps if all(abs(at - s["position"]) > 0.01 * length for s in table["station"])]
    meters = [end * length for end in weighted_choice(_METERS, rng)]
    sensors = sensor_tables([0, *np.round(inner, 1), length], pressure_unit, meters, flow_unit)
    for station in table["station"]:
        sensors += station_sensors(station, pressure_unit, weighted_choice(_SIDES, rng))
    sensors += [branch_meter(branch, flow_unit) for branch in table["branch"] if rng.random() < _METERED]
    if kind == "batches" and rng.random() < _WITH_DENSITOMETER:
        sensors += end_sensors("density", length)
    return sensors + (end_sensors("temperature", length) if kind == "heated" else [])
