"""The one route between two nodes of a network, and where liquid can leave it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

from pfleak.errors import PipelineError, suggestion
from pfleak.pipeline.epanet_network import Network

# ("node", ID) or ("link", ID): EPANET lets a node and a link share an ID.
Vertex = tuple[str, str]
_YARD = 100.0  # m: pipework that parts and joins again within this is one station's


class _Fork(Exception):
    """Its argument is the `via` for each way on."""


def route(network: Network, start: str, end: str, via: list[str]) -> list[Vertex]:
    """Nodes and links in turn."""
    try:
        return _route(network, start, end, via)
    except _Fork as fork:
        choices = " or ".join(f"via={choice}" for choice in _completed(network, start, end, fork.args[0]))
        advice = f"Choose one by the links or nodes that it passes, in order{choices and ': '}{choices}."
        raise PipelineError(f"several routes lead from {start!r} to {end!r}. {advice}") from None


def delivering(network: Network, passed: Sequence[Vertex], positions: Mapping[str, float]) -> set[str]:
    """The nodes at which liquid can leave or join the route. A dead stub or a bypass leads nowhere."""
    import networkx as nx

    own, sides = set(passed), nx.Graph()
    for link in network.links.values():
        if (link.is_open or link.is_controlled) and ("link", link.name) not in own:
            # Each side link has its own end on the route, so that two are not joined through it.
            sides.add_edge(
                *((name, link.name if name in positions else "") for name in (link.start, link.end))
            )
    found = {name for name in positions if network.nodes[name].exchanges}
    for part in nx.connected_components(sides):
        joints = {name for name, link in part if link}
        places = [positions[name] for name in joints] or [0.0]
        if max(places) - min(places) > _YARD or any(
            network.nodes[name].exchanges for name, link in part if not link
        ):
            found |= joints
    return found


def _completed(network: Network, start: str, end: str, choices: Sequence[list[str]]) -> Iterator[list[str]]:
    """Each choice, or every link of its shortest route if it would only lead to the next fork."""
    for choice in choices:
        with suppress(PipelineError):
            try:
                _route(network, start, end, choice)
                yield choice
            except _Fork:
                yield [
                    _spelled(network, link)
                    for link in _route(network, start, end, choice, shortest=True)[1::2]
                ]


def _route(network: Network, start: str, end: str, via: list[str], shortest: bool = False) -> list[Vertex]:
    stops = [_vertex(network, start, ["node"]), *(_vertex(network, name) for name in via)]
    stops.append(_vertex(network, end, ["node"]))
    if len(set(stops)) < len(stops):
        raise PipelineError(f"the route from {start!r} to {end!r} has a stop twice. Name each only once.")
    graph, passed = _graph(network, stops), stops[:1]
    for leg, (first, last) in enumerate(pairwise(stops)):
        ways = _ways(
            network, graph.subgraph(set(graph) - {*passed, *stops} | {first, last}).copy(), first, last
        )
        # Whoever names two neighbours means the step between them.
        if len(ways) > 1 and not shortest and not (via and len(ways[0]) <= 3 < len(ways[1])):
            forks = next(pair for pair in zip(*ways, strict=False) if pair[0] != pair[1])
            raise _Fork([[*via[:leg], _spelled(network, fork), *via[leg:]] for fork in forks])
        passed += ways[0][1:]
    return passed


def _ways(network: Network, graph: Any, first: Vertex, last: Vertex) -> list[list[Vertex]]:
    """The shortest way, and the next that is not just another pump of a station, or its bypass."""
    import networkx as nx

    if not nx.has_path(graph, first, last):
        raise PipelineError(
            f"no open route leads from {first[1]!r} to {last[1]!r}, without passing a tank or a "
            "reservoir. Choose two nodes of one line, or name a closed link that joins them in via."
        )
    while len(ways := list(islice(nx.shortest_simple_paths(graph, first, last), 2))) > 1:
        apart = [
            [network.links[name] for kind, name in way if kind == "link" and (kind, name) not in other]
            for way, other in (ways, ways[::-1])
        ]
        ranks = [
            max((["pipe", "valve", "pump"].index(link.kind) for link in own), default=0) for own in apart
        ]
        if not (all(apart) and any(ranks)) or max(sum(link.length for link in own) for own in apart) > _YARD:
            break
        spare = apart[ranks[0] >= ranks[1]]
        graph.remove_node(("link", max(spare, key=lambda link: link.kind != "pipe").name))
    return ways


def _graph(network: Network, stops: Sequence[Vertex]) -> Any:
    """Links are vertices too, so that a route can be asked to pass one."""
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(stops)
    for name, link in network.links.items():
        if link.is_open or ("link", name) in stops:
            graph.add_edges_from((("link", name), ("node", node)) for node in (link.start, link.end))
    # An open surface parts the waves on its two sides.
    surfaces = {("node", node.name) for node in network.nodes.values() if node.has_surface}
    graph.remove_nodes_from(surfaces - {stops[0], stops[-1]})
    if passed := surfaces.intersection(stops[1:-1]):
        raise PipelineError(
            f"{passed.pop()[1]!r} is a tank or reservoir, where a line ends. Make it the end."
        )
    return graph


def _vertex(network: Network, name: str, kinds: Sequence[str] = ("node", "link")) -> Vertex:
    known: dict[str, Any] = {"node": network.nodes, "link": network.links}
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


def _spelled(network: Network, vertex: Vertex) -> str:
    return " ".join(vertex) if vertex[1] in network.nodes and vertex[1] in network.links else vertex[1]
