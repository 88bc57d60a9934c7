"""The run of pipe between two nodes of an EPANET network, as the tables of a pipeline file."""

import math
import os
import re
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from pfleak.errors import PipelineError, optional_library, suggestion
from pfleak.files import decoded
from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.units import GRAVITY

# ("node", ID) or ("link", ID): EPANET lets a node and a link share an ID.
Vertex = tuple[str, str]

# WNTR is shown no more than the geometry needs, since it refuses much that EPANET itself accepts.
_SECTIONS = re.compile(r"(?i)\[(JUNCTION|RESERVOIR|TANK|PIPE|PUMP|VALVE|CURVE|PATTERN|DEMAND|EMITTER|STATUS)")
_OPTIONS = re.compile(r"(?i)\[OPTION|UNITS|HEADLOSS|VISCOSITY|SPECIFIC")
_DEFAULTS = "[OPTIONS]\nUnits GPM\n"
_FOOT = 0.3048
_US_UNITS = ("CFS", "GPM", "MGD", "IMGD", "AFD")
# EPANET takes a smaller viscosity as it is, and a larger one as a multiple of water's.
_ABSOLUTE_VISCOSITY = 1e-3
# m/s. The friction laws differ in how they vary with speed, so they can agree at only one.
_VELOCITY = 1.0


@dataclass(frozen=True)
class Run:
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


def read_run(path: str | os.PathLike[str], start: str, end: str, via: Sequence[str] | str = ()) -> Run:
    """The one route from `start` to `end` that passes the nodes or links `via`, in that order."""
    network = _network(Path(path).expanduser())
    try:
        route = _route(network, str(start), str(end), [via] if isinstance(via, str) else list(map(str, via)))
        return _run(network, route, f"{Path(path).stem}, {start} to {end}")
    except PipelineError as error:
        raise PipelineError(f"{path}: {error}") from None


def _network(path: Path) -> Any:
    wntr = optional_library("wntr", f"{path}: reading EPANET", PipelineError)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise PipelineError(f"{path}: {error.strerror}. Give the path of an EPANET .inp file.") from None
    try:
        text = decoded(raw)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    if not re.search(r"(?im)^\s*\[PIPES?\]", text):
        raise PipelineError(
            f"{path}: no [PIPES] section. In EPANET, use File > Export > Network for an .inp."
        )
    with tempfile.TemporaryDirectory(prefix="pfleak-") as folder, warnings.catch_warnings(action="ignore"):
        files = [Path(folder, name) for name in ("defaults.inp", "network.inp")]
        for file, content in zip(files, (_DEFAULTS, _geometry(text)), strict=True):
            file.write_text(content, encoding="utf-8")
        try:
            return wntr.epanet.InpFile().read(list(map(str, files)))
        except Exception as error:  # Its faults share no base class.
            cause = " ".join(str(error.__cause__ or error).split())
            raise PipelineError(f"{path}: not a valid network ({cause}). Check it in EPANET.") from error


def _geometry(text: str) -> str:
    """The file with its other lines blanked, so that errors keep their line numbers."""
    section, lines = "", []
    for line in map(str.strip, re.split(r"\r\n?|\n", text)):
        section = line.upper() if line.startswith("[") else section
        if section.startswith("[END"):
            break
        if section.startswith("[OPTION") and _OPTIONS.match(line):
            # WNTR lacks EPANET 2.3's m³/s, whose lengths are those of any metric unit.
            lines.append(re.sub(r"(?i)^(UNITS\s+)CMS", r"\1LPS", line))
        elif section.startswith("[PIPE"):  # A status may stand without a minor loss before it.
            lines.append(re.sub(r"(?i)^((?:[^\s;]+\s+){6})(?=CV|OPEN|CLOSED)", r"\g<1>0 ", line))
        else:
            lines.append(line if _SECTIONS.match(section) else "")
    return "\n".join(lines)


def _route(network: Any, start: str, end: str, via: list[str]) -> list[Vertex]:
    """Nodes and links in turn."""
    import networkx as nx

    stops = [_vertex(network, start, ["node"]), *(_vertex(network, name) for name in via)]
    stops.append(_vertex(network, end, ["node"]))
    if len(set(stops)) < len(stops):
        raise PipelineError(f"the route from {start!r} to {end!r} has a stop twice. Name each only once.")
    graph = _graph(network, stops)
    route = stops[:1]
    for leg, (first, last) in enumerate(pairwise(stops)):
        free = graph.subgraph(set(graph) - {*route, *stops} | {first, last})
        if not nx.has_path(free, first, last):
            raise PipelineError(
                f"no open route leads from {first[1]!r} to {last[1]!r}, without passing a tank or a "
                "reservoir. Choose two nodes of one line, or name a closed link that joins them in via."
            )
        ways = list(islice(nx.shortest_simple_paths(free, first, last), 2))
        if len(ways) > 1:
            forks = next(pair for pair in zip(*ways, strict=False) if pair[0] != pair[1])
            choices = ([*via[:leg], _spelled(network, fork), *via[leg:]] for fork in forks)
            raise PipelineError(
                f"several routes lead from {first[1]!r} to {last[1]!r}. Choose one by the links or nodes "
                f"that it passes, in order: {' or '.join(f'via={choice}' for choice in choices)}."
            )
        route += ways[0][1:]
    return route


def _graph(network: Any, stops: Sequence[Vertex]) -> Any:
    """Links are vertices too, so that a route can be asked to pass one."""
    import networkx as nx

    graph, stations = nx.Graph(), set()
    graph.add_nodes_from(stops)
    for name, link in sorted(network.links(), key=lambda item: _rank(item[1], stops)):
        ends = frozenset([link.start_node_name, link.end_node_name])
        # Pumps and valves side by side, and a pipe that bypasses them, are one station.
        if ("link", name) in stops or (_may_flow(link) and ends not in stations):
            graph.add_edges_from((("link", name), ("node", node)) for node in ends)
            stations |= {ends} if link.link_type != "Pipe" else set()
    # An open surface parts the waves on its two sides.
    surfaces = {("node", name) for name in network.tank_name_list + network.reservoir_name_list}
    graph.remove_nodes_from(surfaces - {stops[0], stops[-1]})
    if passed := surfaces.intersection(stops[1:-1]):
        raise PipelineError(
            f"{passed.pop()[1]!r} is a tank or reservoir, where a line ends. Make it the end."
        )
    return graph


def _rank(link: Any, stops: Sequence[Vertex]) -> tuple[bool, int]:
    return ("link", link.name) not in stops, ["Pump", "Valve", "Pipe"].index(link.link_type)


def _may_flow(link: Any) -> bool:
    """A pump that is off at first may well be started."""
    return link.link_type == "Pump" or str(link.initial_status) != "Closed"


def _vertex(network: Any, name: str, kinds: Sequence[str] = ("node", "link")) -> Vertex:
    known = {"node": network.node_name_list, "link": network.link_name_list}
    kind, _, rest = name.partition(" ")
    found = [(each, name) for each in kinds if name in known[each]]
    if kind in kinds and rest in known[kind]:
        return kind, rest
    if len(found) > 1:
        raise PipelineError(f"{name!r} is both a node and a link. Write 'node {name}' or 'link {name}'.")
    if not found:
        advice = suggestion(name, [each for kind in kinds for each in known[kind]])
        raise PipelineError(f"no {' or '.join(kinds)} {name!r}. {advice[:300]}")
    return found[0]


def _spelled(network: Any, vertex: Vertex) -> str:
    shared = vertex[1] in network.node_name_list and vertex[1] in network.link_name_list
    return " ".join(vertex) if shared else vertex[1]


def _run(network: Any, route: list[Vertex], name: str) -> Run:
    nodes, links = [network.get_node(n) for _, n in route[::2]], [network.get_link(n) for _, n in route[1::2]]
    fluid, heights = _fluid(network.options.hydraulic), _heights(nodes)
    positions, sections, stations = {nodes[0].name: 0.0}, list[dict[str, Any]](), dict[float, Any]()
    last_pipe = None
    for link, (before, after), ends in zip(links, pairwise(nodes), pairwise(heights), strict=True):
        if link.start_node is after and (link.link_type == "Pump" or getattr(link, "check_valve", False)):
            raise PipelineError(
                f"{link.name!r} lets liquid only from {after.name!r} to {before.name!r}, against the route. "
                "Start from the inlet."
            )
        first = positions[before.name]
        last = positions[after.name] = _tidy(first + getattr(link, "length", 0.0))
        if link.link_type != "Pipe":
            # A pump and its discharge valve are one station.
            if link.link_type == "Pump" or first not in stations:
                stations[first] = {"name": link.name, "kind": link.link_type.lower(), "position": first}
            last_pipe = None
            continue
        pipe = {
            "diameter": _tidy(link.diameter),
            **_friction(link, network.options.hydraulic.headloss, fluid),
        }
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
    branches = {
        node.name: names.setdefault(positions[node.name], f"B{len(names) + 1}")
        for node in nodes[1:-1]
        if _delivers(network, node, positions)
    }
    tables = {
        "name": name,
        "section": sections,
        "fluid": fluid,
        "station": list(stations.values()),
        "branch": [{"name": branch, "position": position} for position, branch in names.items()],
    }
    if network.options.hydraulic.inpfile_units in _US_UNITS:
        tables["units"] = {"length": "ft"}
    return Run(tables, positions, branches)


def _heights(nodes: Sequence[Any]) -> list[float]:
    """A reservoir has only the level of its surface, so the pipe to it is taken to be level."""
    heights = [getattr(node, "elevation", None) for node in nodes]
    known = [height for height in heights if height is not None] or [0.0]
    return [_tidy(known[-1 if i else 0] if height is None else height) for i, height in enumerate(heights)]


def _delivers(network: Any, node: Any, positions: Mapping[str, float]) -> bool:
    """Whether liquid can leave or join the line there. A link within a station leads nowhere else."""
    if node.emitter_coefficient or any(demand.base_value for demand in node.demand_timeseries_list):
        return True
    links = [link for link in map(network.get_link, network.get_links_for_node(node.name)) if _may_flow(link)]
    neighbours = [link.end_node_name if link.start_node is node else link.start_node_name for link in links]
    inside = {name for name in neighbours if positions.get(name) == positions[node.name]}
    return len(inside) + sum(name not in inside for name in neighbours) > 2


def _fluid(options: Any) -> dict[str, float]:
    water = Fluid()
    unit = _FOOT**2 if options.inpfile_units in _US_UNITS else 1.0
    viscosity = options.viscosity * (1e-6 if options.viscosity > _ABSOLUTE_VISCOSITY else unit)
    return {
        "density": _tidy(water.density * options.specific_gravity),
        "kinematic_viscosity": _tidy(viscosity),
    }


def _friction(pipe: Any, law: str, fluid: Mapping[str, float]) -> dict[str, float]:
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
