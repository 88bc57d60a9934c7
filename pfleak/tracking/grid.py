"""The line between its outermost sensors, as nodes that store liquid and links that carry it."""

from itertools import pairwise

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.creep import compliances
from pfleak.hydraulics.elements import SITE_LENGTH, Law, shut_ends
from pfleak.tracking.layout import Layout

# A wave takes this many epochs to cross the line, and so many reaches. More would cost their cube.
EPOCHS_PER_TRANSIT = 8
PLACES = 128  # at which a leak is tried
WAIT = 3 * EPOCHS_PER_TRANSIT  # epochs until every sensor has answered a change


class CoarseGrid:
    """Link k leads into node k, and the last link out of the last node.

    The ends and the stations are links whose flow is free, and so is each branch's. Between two of them
    is a leg, and between two gauges of a leg a span.

    Attributes:
        nodes: Their positions, m.
        storage: By node, the elastic volume per metre of head, with a plastic wall fully crept.
        volumes: By node, the pipe's volume.
        inertia: By link, the head that speeds its flow up by 1 m³/s each second; zero where that is free.
        legs: By node, which leg it is in.
        spans: By link, which span it is in; -1 where its flow is free.
        branches: Those between the ends.
        draws: By branch, the node that it leaves.
        places: By sensor, its node, link or branch; -1 for a meter on a branch beyond the ends.
    """

    def __init__(self, layout: Layout, epoch: float) -> None:
        line, chain, at = layout.pipeline, layout.chain, layout.positions
        near = SITE_LENGTH * line.length
        ends = [*at[~layout.is_branch], *shut_ends(line)] or [0.0, line.length]
        low, high = min(ends), max(max(ends), min(ends) + near)
        self.stations = [e for e in chain.of_law(Law.SERIES) if low < e.position < high]
        self.branches = [e for e in chain.of_law(Law.SHUNT) if low <= e.position <= high]
        taps = np.array([branch.position for branch in self.branches])
        cuts = sorted([low, *(station.position for station in self.stations), high])
        free = set(cuts)
        for meter in at[layout.is_flow].tolist():
            beside = [cut for cut in cuts if abs(cut - meter) < near]
            if all(np.any((taps < meter) != (taps < cut)) for cut in beside):
                cuts = sorted({*cuts, meter})
        reach = (high - low) * max(1 / EPOCHS_PER_TRANSIT, epoch / line.transit_time)
        pieces = [_nodes(a, b, [*at[layout.is_head], *taps], near, reach) for a, b in pairwise(cuts)]
        self.nodes = np.concatenate(pieces)
        firsts = np.cumsum([0, *map(len, pieces)])

        def node_at(position: float) -> int:
            piece = int(np.searchsorted(cuts[1:-1], position, "right"))
            return int(firsts[piece] + np.abs(pieces[piece] - position).argmin())

        crept = 1 + np.array([compliances(s.material).sum() for s in line.sections])[chain.sections]
        cells = np.r_[low, (self.nodes[1:] + self.nodes[:-1]) / 2, high]
        self.storage, self.volumes = (
            np.maximum(np.diff(chain.integral(per_metre, cells)), near * per_metre.min())
            for per_metre in (chain.storage * crept, chain.areas)
        )
        inertia = np.maximum(np.diff(chain.integral(chain.inertia, self.nodes)), near * chain.inertia.min())
        self.inertia = np.pad(inertia, 1)
        self.inertia[[first for first, cut in zip(firsts, cuts, strict=True) if cut in free]] = 0
        self.draws = np.array([node_at(tap) for tap in taps], np.int64)
        self.places = np.full(len(at), -1)
        for sensor, trace in enumerate(layout.traces):
            if trace.kind == "head":
                self.places[sensor] = node_at(trace.position)
            elif trace.kind == "flow":
                self.places[sensor] = firsts[np.abs(np.subtract(cuts, trace.position)).argmin()]
        for number, branch in enumerate(self.branches):
            self.places[layout.on_branch(branch.name)] = number
        is_free = self.inertia[:-1] == 0
        self.legs = np.cumsum(is_free) - 1
        starts = is_free | np.isin(np.arange(len(self.nodes)), self.places[layout.is_head])
        numbers = np.unique(np.cumsum(starts)[:-1][~is_free[1:]], return_inverse=True)[1]
        self.spans = np.full(len(self.inertia), -1)
        self.spans[self.inertia > 0] = numbers

    def shares(self, positions: Floats, among: Floats | None = None) -> Floats:
        """With a row for each position, how it is shared between the nearest nodes, or others `among`."""
        among = self.nodes if among is None else among
        return np.transpose([np.interp(positions, among, own) for own in np.eye(len(among))])


def _nodes(first: float, last: float, wanted: list[float], near: float, reach: float) -> Floats:
    """From one position to another: the `wanted` ones that are not `near` each other, and evenly between."""
    if last - first < near:
        return np.array([(first + last) / 2])
    fixed = [first]
    for place in sorted(wanted):
        fixed += [place] if fixed[-1] + near < place < last - near else []
    spans = (np.linspace(a, b, max(round((b - a) / reach), 1) + 1)[1:] for a, b in pairwise([*fixed, last]))
    return np.concatenate([[first], *spans])
