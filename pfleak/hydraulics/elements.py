"""The elements of a line, and the law of each.

An element has one of two laws, each with a coefficient and a source s that may change with time. In
departures from the steady state, on a pipe of impedance B:

    SERIES  one flow Q on both sides:    τ·(H_up − H_down) + s = 2B·(1 − τ)·Q
    SHUNT   one head H on both sides:    B·(Q_up − Q_down) = σ·H + s

τ is the share of a wave that passes: 1 for open pipe, 0 for a closed valve. An end is a series element with
still liquid beyond it; it reflects 1 − τ, so there τ is 2 for a reservoir. No curve or status tag is
needed: whatever a pump, valve or delivery really does is its source.
"""

from enum import Enum
from typing import NamedTuple

from pfleak.pipeline.pipeline import Pipeline

ENDS = ("inlet", "outlet")
# Elements nearer each other than this share of the line stand at one site, with no pipe between them.
SITE_LENGTH = 2e-3


class Law(Enum):
    SERIES = "series"
    SHUNT = "shunt"


class ElementKind(NamedTuple):
    """A kind of element: its law, and its coefficient's usual value, spread and bounds."""

    law: Law
    usual: float
    spread: float
    low: float
    high: float


KINDS = {
    "end": ElementKind(Law.SERIES, 1.0, 1.0, 0.0, 2.0),
    "pump": ElementKind(Law.SERIES, 0.7, 0.4, 0.0, 1.0),
    "valve": ElementKind(Law.SERIES, 0.6, 0.5, 0.0, 1.0),
    "branch": ElementKind(Law.SHUNT, 0.2, 1.0, 0.0, 20.0),
}


class Element(NamedTuple):
    """Something on the line that is not pipe, `position` metres from the inlet. `kind` is one of `KINDS`."""

    name: str
    kind: str
    position: float

    @property
    def law(self) -> Law:
        return KINDS[self.kind].law


def equipment(pipeline: Pipeline) -> tuple[Element, ...]:
    """The stations and branches, from inlet to outlet. Where both share a place, the branch comes first."""
    found = [Element(branch.name, "branch", branch.position) for branch in pipeline.branches]
    found += [Element(station.name, station.kind, station.position) for station in pipeline.stations]
    return tuple(sorted(found, key=lambda element: element.position))


def shut_ends(pipeline: Pipeline) -> list[float]:
    """Where the line is closed throughout, in metres from the inlet."""
    return [0.0] * pipeline.inlet.shut + [pipeline.length] * pipeline.outlet.shut


def between_ends(elements: tuple[Element, ...], ends: tuple[float, float]) -> tuple[Element, ...]:
    """The elements from one of `ends` to the other, with an end before and after them."""
    inner = (element for element in elements if ends[0] <= element.position <= ends[1])
    return Element(ENDS[0], "end", ends[0]), *inner, Element(ENDS[1], "end", ends[1])


def sites(elements: tuple[Element, ...]) -> list[list[Element]]:
    """A run of elements, ends included, grouped by the site at which they stand."""
    first, *inner, last = elements
    near = SITE_LENGTH * (last.position - first.position)
    groups = [[first]]
    for element in (element for element in inner if element.position < last.position - near):
        if element.position > groups[-1][0].position + near:
            groups.append([])
        groups[-1].append(element)
    return [*groups, [*(element for element in inner if element.position >= last.position - near), last]]


def unseen_by_model(elements: tuple[Element, ...], position: float) -> bool:
    """Whether a head at `position` lies between two series elements of one site, with no pipe to show it."""
    for site in sites(elements):
        series = [element for element in site if element.law is Law.SERIES]
        before = any(e.position < position or e is elements[0] for e in series)
        if before and any(e.position > position or e is elements[-1] for e in series):
            return True
    return False
