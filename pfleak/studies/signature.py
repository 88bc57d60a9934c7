"""The change that a leak makes at each sensor, from a simulation of the line as it is operated."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.simulator.grid import best_reaches
from pfleak.hydraulics.simulator.simulate import Simulation, simulate
from pfleak.pipeline.damping import damped
from pfleak.pipeline.pipeline import Pipeline
from pfleak.signals.traces import Trace, instrument_of, is_hydraulic
from pfleak.studies.liquid_settings import simulated_products
from pfleak.studies.operating_point import OperatingPoint, least_flow

_STEPS_PER_OPENING = 8  # enough to give a front its shape
_FEWEST_REACHES, _MOST_REACHES = 40, 1000  # for each length between joints and elements, and in all
_MOST_VALUES = 2e6  # some tens of megabytes
_BESIDE = 1e-6  # of the length: nearer than this to a station or branch, a pipeline asks for a sensor's side
_OPEN_LOSS, _SHUT_HEAD = 1e-3, 2.0  # m: across an open station, and more than offsets put across one at rest
_BRANCH_PARTS = ("orifice", "fixed")  # see `_branches`

TablesByName = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Signature:
    """A noise-free simulation that starts as its leak begins to open.

    Attributes:
        levels: Each sensor's head or flow at the start.
        departures: By time and sensor, what the leak has changed.
        liquid_departures: The same by column, for the thermometers and densitometers.
    """

    simulation: Simulation
    levels: Floats
    departures: Floats
    liquid_departures: Mapping[str, Floats]

    def changes(self, sensors: Sequence[Trace], onset: float) -> list[Floats]:
        """The change in each sensor's head or flow at its own sample times, for a leak from `onset` on."""
        return [
            np.interp(trace.time - onset, self.simulation.time, column)
            for trace, column in zip(sensors, self.departures.T, strict=True)
        ]

    def damped(self, sensors: Sequence[Trace], line: Pipeline) -> "Signature":
        """As the transmitters read it, with the damping and delay that are stated or learnt."""
        stated, columns = {sensor.column: sensor.damping for sensor in line.sensors}, []
        for trace, change in zip(sensors, self.departures.T, strict=True):
            own, time = instrument_of(line, trace.column), self.simulation.time
            damping = stated[trace.column] or (own.damping.value if own and own.damping else 0.0)
            late = own.delay.value - damping if own and own.delay else 0.0
            columns.append(damped(time, np.interp(time - late, time, change), float(damping)))
        return replace(self, departures=np.column_stack(columns))

    def readings(self, sensors: Sequence[Trace], onset: float) -> Floats:
        """The heads and flows themselves, one sensor after another."""
        pairs = zip(self.levels, self.changes(sensors, onset), strict=True)
        return np.concatenate([level + change for level, change in pairs])


def reaches_for(line: Pipeline, opening_time: float) -> int:
    """Enough to follow a leak that opens in `opening_time` seconds."""
    wanted = _STEPS_PER_OPENING * line.transit_time / opening_time
    fewest = _FEWEST_REACHES * (len(line.sections) + len(line.stations) + len(line.branches))
    return best_reaches(line, min(max(math.ceil(wanted), fewest), _MOST_REACHES))


def probe_tables(line: Pipeline, sensors: Sequence[Trace]) -> list[dict[str, Any]]:
    """An exact SI sensor for each of `sensors`, named by its number. Heads are read as pressures."""
    places = [each.position for each in line.stations] + [each.position for each in line.branches]
    tables = []
    for number, trace in enumerate(sensors):
        place: dict[str, Any] = {"position": trace.position}
        for at in (at for at in places if abs(at - trace.position) <= _BESIDE * line.length):
            place = {"position": at, "side": "downstream" if trace.position > at else "upstream"}
        kind = {"column": str(number), "measures": "pressure" if trace.kind == "head" else "flow"}
        tables.append(kind | ({"branch": trace.branch} if trace.branch else place))
    return tables


def signature(
    point: OperatingPoint, leak: Mapping[str, Any], sensors: Sequence[Trace], duration: float, reaches: int
) -> Signature:
    """What `leak`, a table as for `simulate` with no onset, does to `sensors` in `duration` seconds."""
    line, stations = point.pipeline, _stations(point)
    step_rate = reaches * point.scales.get("wave_speed_scale", 1.0) / line.transit_time
    rate = min(step_rate, max(_MOST_VALUES / len(sensors) / duration, *(1 / t.period for t in sensors)))
    liquid_sensors = [sensor for sensor in line.sensors if point.liquid and not is_hydraulic(sensor)]
    tables, owners = _hydraulic_sensors(line, sensors)
    tables += [
        sensor.model_dump(include={"measures", "position", "unit"}) | {"column": f"liquid {sensor.column}"}
        for sensor in liquid_sensors
    ]
    stand_in = Pipeline(
        sections=line.sections,
        fluid=None if line.products else line.fluid,
        products=simulated_products(line),
        stations=[
            each.model_copy(update={"kind": "pump" if "head" in stations[each.name] else "valve"})
            for each in line.stations
        ],
        branches=[
            {"name": f"{part} {each.name}", "position": each.position}
            for each in line.branches
            for part in _BRANCH_PARTS
        ],
        sensors=tables,
    )
    settings: dict[str, Any] = {**point.scales, **point.liquid}
    run = partial(
        simulate,
        stand_in,
        duration=duration + 2 / rate,
        sample_rate=rate,
        inlet=_end(point, 0),
        outlet=_end(point, 1),
        stations=stations,
        branches=_branches(point),
        reaches=reaches,
        unsteady_friction=True,
        friction_scale=point.steady.friction,
        **settings,
    )
    leaking = run(leaks=[leak])
    # A liquid that changes moves the sensors with no leak too, and the record holds that already.
    changes = leaking.values - (run().values if point.liquid else leaking.values[0])
    is_head = np.array([trace.kind == "head" for trace in sensors])
    to_sensors = np.eye(len(sensors))[owners] / np.where(is_head, line.fluid.specific_weight, 1.0)
    heights = is_head * line.elevation([trace.position for trace in sensors])
    return Signature(
        leaking,
        leaking.values[0, : len(owners)] @ to_sensors + heights,
        changes[:, : len(owners)] @ to_sensors,
        dict(zip((sensor.column for sensor in liquid_sensors), changes[:, len(owners) :].T, strict=True)),
    )


def _hydraulic_sensors(line: Pipeline, sensors: Sequence[Trace]) -> tuple[list[dict[str, Any]], list[int]]:
    """The simulated sensors, and which of `sensors` each adds to. A branch has one on each of its parts."""
    units = {s.column: "Sm3/s" for s in line.sensors if s.reads_standard_volume}
    units |= {s.column: "kg/s" for s in line.sensors if s.reads_in("kg/s")}
    tables, owners = [], []
    for number, (trace, table) in enumerate(zip(sensors, probe_tables(line, sensors), strict=True)):
        own = [table | ({"unit": units[trace.column]} if trace.column in units else {})]
        if trace.branch:
            own = [
                own[0] | {"column": f"{part} {number}", "branch": f"{part} {trace.branch}"}
                for part in _BRANCH_PARTS
            ]
        tables += own
        owners += [number] * len(own)
    return tables, owners


def _local(point: OperatingPoint, position: float) -> tuple[float, float]:
    """The liquid's weight and expansion there, since `simulate` takes heads and volumes of it as it is."""
    chain = point.steady.chain
    cell = chain.segment(position)
    return float(chain.weights[cell]), float(chain.liquid.expansion[cell])


def _end(point: OperatingPoint, end: int) -> dict[str, Any]:
    """A tank behind a loss, which is also what a pump's parabola is."""
    line = point.pipeline
    position = float(np.nextafter(line.length, np.inf)) if end else 0.0
    flow, (weight, expansion) = float(point.steady.flow_at(position)), _local(point, position)
    size = max(abs(flow), least_flow(line))
    loss = point.stiffness[end] * max(float(point.pressure_heads(position)), 1.0)
    if point.liquid and end == 0 and point.ends[0] == "pump" and flow >= size:
        # Unlike a tank's, a pump's pressure follows the liquid that comes to it.
        height, rise = float(line.elevation(position)), loss / point.stiffness[end] / weight
        heads = {"suction_head": height, "head": height + rise, "shutoff_head": height + rise + loss / weight}
        return {"type": "pump", "flow": size * expansion, **heads}
    tank = float(point.steady.head(position)) + (1, -1)[end] * loss * flow * abs(flow) / size**2
    return {"type": "valve", "head": tank, "head_loss": loss / weight, "flow": size * expansion}


def _stations(point: OperatingPoint) -> TablesByName:
    """Each as a pump if it lifts a forward flow, or else as the valve that loses what it does."""
    line, steady, tables = point.pipeline, point.steady, {}
    for station, gain, droop in zip(line.stations, point.heads[1:], point.droops, strict=True):
        flow, least = float(steady.flow_at(np.nextafter(station.position, np.inf))), least_flow(line)
        rise = float(gain) / _local(point, station.position)[0]
        table: dict[str, Any] = {"head_loss": _OPEN_LOSS, "opening": float(abs(rise) < _SHUT_HEAD)}
        if station.kind == "pump" and flow > least and rise > _OPEN_LOSS:
            table = {"head": rise, "shutoff_head": (1 + droop) * rise}
        elif abs(flow) > least:
            # Between two tanks, `simulate` sizes a valve for a flow that is fed at the inlet.
            sized_for = max(abs(steady.flows[0]), least) - steady.flows[0] + flow
            table = {"head_loss": max(-rise * flow * sized_for**2 / abs(flow) ** 3, _OPEN_LOSS)}
        tables[station.name] = table
    return tables


def _branches(point: OperatingPoint) -> TablesByName:
    """Each as an orifice beside a fixed injection, which together can follow the pressure to any degree."""
    line = point.pipeline
    tables: TablesByName = {}
    for branch, draw, share in zip(line.branches, point.steady.flows[1:], point.yields, strict=True):
        flow = float(draw) * _local(point, branch.position)[1]
        orifice = max(flow, 0.0) + share * abs(flow)
        tables |= {
            f"orifice {branch.name}": {"flow": orifice},
            f"fixed {branch.name}": {"flow": flow - orifice},
        }
    return tables
