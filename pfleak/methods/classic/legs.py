"""Legs: the runs of plain pipe between stations and branches, and the sensors that serve each."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import SITE_LENGTH, Element, Law, between_ends
from pfleak.hydraulics.steady import flow_terms, head_terms
from pfleak.methods.classic.intervals import Undetermined
from pfleak.signals.traces import Probes


def named(element: Element) -> str:
    """An element as a message names it."""
    return f"the {element.name}" if element.kind == "end" else f"{element.kind} {element.name!r}"


class Leg(NamedTuple):
    """The pipe from one element, or the inlet, to the next."""

    chain: Chain
    start: Element
    end: Element

    @classmethod
    def at(cls, chain: Chain, position: float) -> "Leg":
        elements = between_ends(chain.elements, (0.0, chain.pipeline.length))
        inside = np.clip(position, 0, np.nextafter(chain.pipeline.length, 0))
        index = sum(element.position <= inside for element in elements)
        return cls(chain, elements[index - 1], elements[index])

    def __str__(self) -> str:
        return f"between {named(self.start)} and {named(self.end)}"

    @property
    def middle(self) -> float:
        return (self.start.position + self.end.position) / 2

    def heads(self, probes: Probes) -> Bools:
        """Which probes read its pressure. One at a branch serves the legs on both sides."""
        reach = self.end.position - self.middle + SITE_LENGTH * self.chain.pipeline.length
        same_side = head_terms(self.chain, probes.positions) == head_terms(self.chain, self.middle)
        return probes.is_head & same_side.all(axis=1) & (np.abs(probes.positions - self.middle) <= reach)

    def carried_flow(self, probes: Probes, meter: int) -> Floats:
        """Factors on the probes that give its steady flow: one line meter's, with the branches between."""
        factors = np.eye(len(probes.columns))[meter]
        between = flow_terms(self.chain, self.middle) - flow_terms(self.chain, probes.positions[meter])
        for branch, sign in zip(self.chain.of_law(Law.SHUNT), between[1:], strict=True):
            meters = probes.on_branch(branch.name)
            if sign and not meters.any():
                raise Undetermined(f"{named(branch)} has no working meter, so the flow {self} is unknown")
            factors += sign * meters / max(meters.sum(), 1)
        return factors
