"""Heads and flows that are prescribed by name, as the coefficients and sources of `elements.py`."""

from collections.abc import Mapping

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import PipelineError, SettingError
from pfleak.hydraulics.characteristics import SERIES, SHUNT_BEFORE
from pfleak.hydraulics.elements import ENDS
from pfleak.hydraulics.transient_model import TransientModel
from pfleak.settings import require_choice

_RESERVOIR = 2.0  # τ of an end that holds its head


class BoundaryConditions:
    """Each end holds a head or a flow, each station a gain in head, and each branch a flow.

    Attributes:
        heads: By name, the steady head at each end and the gain of each station.
        flows: By name, the steady flow at each end and out of each branch.
    """

    def __init__(self, model: TransientModel) -> None:
        steady, line, elements = model.steady, model.line, model.elements
        if any(element.name in ENDS for element in elements[1:-1]):
            raise PipelineError('"inlet" and "outlet" name the ends. Call stations and branches otherwise.')
        self._series = series = line.slot == SERIES
        self._is_end = np.array([element.kind == "end" for element in elements])
        self._head_of = {elements[index].name: index for index in np.flatnonzero(series)}
        self._flow_of = {elements[index].name: index for index in np.flatnonzero(~series | self._is_end)}
        beyond = np.nextafter(elements[-1].position, np.inf)
        gains = np.zeros(series.sum() - 1) if steady.heads is None else steady.heads
        self.heads = dict(zip(self._head_of, map(float, [*gains, steady.head(beyond)]), strict=True))
        self.flows = dict(
            zip(self._flow_of, map(float, [*steady.flows, steady.flow_at(beyond)]), strict=True)
        )

        self._site = np.repeat(np.arange(len(line.legs)), np.diff(line.members))
        reach = line.legs[self._site]
        left, right = line.impedance[np.clip([reach - 1, reach], 0, len(line.delay) - 1)]
        self._impedances = np.where(series, left + right, np.where(line.slot == SHUNT_BEFORE, left, right))
        # A site has no length, so the model reads a head among its stations on one side of them all.
        past = model.probes.positions[:, None] > [element.position for element in elements]
        modelled_past = (model.taps.place[:, None] >= reach) & (reach < line.legs[-1])
        self._unseen = np.outer(model.probes.is_head, series & ~self._is_end) * (1.0 * past - modelled_past)

    def imposed(
        self, heads: Mapping[str, Floats], flows: Mapping[str, Floats], lanes: int
    ) -> tuple[Floats, Floats, Floats]:
        """The elements' coefficients; by lane, their sources, and what to add to the model's readings."""
        coefficients = np.where(self._is_end, _RESERVOIR, self._series)
        rises, surges = np.zeros((2, lanes, len(coefficients)))
        for name, head in heads.items():
            require_choice("end or station in heads:", name, self.heads)
            rises[:, self._head_of[name]] = head - self.heads[name]
        for name, flow in flows.items():
            require_choice("end or branch in flows:", name, self.flows)
            if name in ENDS and name in heads:
                raise SettingError(
                    f"The {name} is in both heads and flows. Give one; the line sets the other."
                )
            surges[:, self._flow_of[name]] = flow - self.flows[name]
            coefficients[self._flow_of[name]] = 0
        rises[:, -1] *= -1  # To raise the outlet is to hold the flow back.
        passed = np.ones(self._site[-1] + 1)
        passed[[0, -1]] = coefficients[[0, -1]]
        return coefficients, passed[self._site] * rises + self._impedances * surges, rises @ self._unseen.T
