"""The run of pipe between two nodes of an EPANET network, as the tables of a pipeline file."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from pfleak.errors import PipelineError, suggestion
from pfleak.pipeline.epanet_network import Link, Network, Node, read_network
from pfleak.pipeline.epanet_route import Vertex, delivering, route
from pfleak.pipeline.units import GRAVITY

_DUMMY_BORE = 15.0  # m: a pipe so wide only stands for a joint without loss
# m/s. The friction laws differ in how they vary with speed, so they can agree at only one.
_VELOCITY = 1.0


@dataclass(frozen=True)
class NetworkRoute:
    """A route through a network.

    Attributes:
        tables: Its sections, which lack a wave speed, and its fluid, stations and branches.
        positions: Metres from the inlet to each node.
        branches: The name of the branch at each node that has one.
    """

    tables: dict[str, Any]
    positions: dict[str, float]
    branches: dict[str, str]

    def placed(self, sensor: Any) -> Any:
        """A sensor's table, in which a `node` may stand for the position, and for the name of a branch."""
        if not isinstance(sensor, Mapping):
            return sensor
        table = dict(sensor)
        if table.get("branch") in self.branches and table["branch"] not in self.branches.values():
            table["branch"] = self.branches[table["branch"]]
        if "node" in table:
            if (node := str(table.pop("node"))) not in self.positions or "position" in table:
                raise PipelineError(
                    f"sensor {table.get('column')!r}, node: give either a position or a node of the run. "
                    f"{suggestion(node, self.positions)}"
                )
            table["position"] = self.positions[node]
        return table


def read_run(
    path: str | os.PathLike[str], start: str, end: str, via: Sequence[str] | str = ()
) -> NetworkRoute:
    """The one route from `start` to `end` that passes the nodes or links `via`, in that order."""
    network = read_network(Path(path).expanduser())
    try:
        passed = route(network, str(start), str(end), [via] if isinstance(via, str) else list(map(str, via)))
        return _run(network, passed, f"{Path(path).stem}, {start} to {end}")
    except PipelineError as error:
        raise PipelineError(f"{path}: {error}") from None


def _run(network: Network, passed: list[Vertex], name: str) -> NetworkRoute:
    nodes, links = [network.nodes[n] for _, n in passed[::2]], [network.links[n] for _, n in passed[1::2]]
    fluid = {"density": _tidy(network.density), "kinematic_viscosity": _tidy(network.viscosity)}
    positions, sections, stations = {nodes[0].name: 0.0}, list[dict[str, Any]](), dict[float, Any]()
    heights, last_pipe = _heights(nodes), None
    real = [n for n, link in enumerate(links) if link.kind == "pipe" and link.diameter <= _DUMMY_BORE]
    for number, (link, (before, after), ends) in enumerate(
        zip(links, pairwise(nodes), pairwise(heights), strict=True)
    ):
        if link.start == after.name and link.is_one_way:
            raise PipelineError(
                f"{link.name!r} lets liquid only from {after.name!r} to {before.name!r}, against the route. "
                "Start from the inlet."
            )
        first = positions[before.name]
        last = positions[after.name] = _tidy(first + link.length)
        if link.kind != "pipe":
            # A pump and its discharge valve are one station.
            if link.kind == "pump" or first not in stations:
                stations[first] = {"name": link.name, "kind": link.kind, "position": first}
            last_pipe = None
            continue
        like = links[min(real, key=lambda n: abs(n - number), default=number)]
        pipe = {"diameter": _tidy(like.diameter), **_friction(like, network.law, fluid)}
        if pipe != last_pipe:
            sections.append({"length": 0.0, **pipe, "elevation": [[first, ends[0]]]})
        last_pipe = pipe
        sections[-1]["elevation"].append([last, ends[1]])
        sections[-1]["length"] = _tidy(last - sections[-1]["elevation"][0][0])
    if not sections:
        raise PipelineError("the route holds no pipe. Choose nodes further apart.")
    for section in sections if not any(heights) else ():
        del section["elevation"]
    names: dict[float, str] = {}
    outlets = delivering(network, passed, positions)
    branches = {
        node.name: names.setdefault(positions[node.name], f"B{len(names) + 1}")
        for node in nodes[1:-1]
        if node.name in outlets
    }
    tables = {
        "name": name,
        "section": sections,
        "fluid": fluid,
        "station": list(stations.values()),
        "branch": [{"name": branch, "position": position} for position, branch in names.items()],
    }
    if network.is_customary:
        tables["units"] = {"length": "ft"}
    return NetworkRoute(tables, positions, branches)


def _heights(nodes: Sequence[Node]) -> list[float]:
    """A reservoir has only the level of its surface, so the pipe to it is taken to be level."""
    heights = [node.elevation for node in nodes]
    known = [height for height in heights if height is not None] or [0.0]
    return [_tidy(known[-1 if i else 0] if height is None else height) for i, height in enumerate(heights)]


def _friction(pipe: Link, law: str, fluid: Mapping[str, float]) -> dict[str, float]:
    """The roughness, or else the Darcy factor, that gives the pipe's losses at `_VELOCITY`."""
    bore, coefficient = pipe.diameter, pipe.roughness
    if law == "D-W" and not pipe.minor_loss:
        return {"roughness": _tidy(coefficient)}
    # Swamee–Jain, which EPANET uses too: 1/√f = −2 log(ε/3.7D + viscous).
    viscous = 5.74 / (_VELOCITY * bore / fluid["kinematic_viscosity"]) ** 0.9
    if law == "D-W":
        factor = 0.25 / math.log10(coefficient / (3.7 * bore) + viscous) ** 2
    elif law == "H-W":
        slope = 10.667 * (_VELOCITY * math.pi * bore**2 / 4 / coefficient) ** 1.852 / bore**4.871
        factor = 2 * GRAVITY * bore * slope / _VELOCITY**2
    else:
        factor = 8 * GRAVITY * coefficient**2 / (bore / 4) ** (1 / 3)
    factor += pipe.minor_loss * bore / pipe.length
    roughness = 3.7 * bore * (10 ** (-0.5 / math.sqrt(factor)) - viscous)
    # Manning's factor is the same at any speed.
    fixed = law == "C-M" or not 0 <= roughness <= 0.1 * bore
    return {"friction_factor": _tidy(factor)} if fixed else {"roughness": _tidy(roughness)}


def _tidy(number: float) -> float:
    """Without the last digits that a change of unit leaves."""
    return float(f"{number:.10g}")
