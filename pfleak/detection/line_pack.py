"""What the line is storing, from a `TransientModel` driven by the meters and tied to the pressures.

Each pressure sensor draws the model towards its reading through the pipe's own impedance, so the model
absorbs what it cannot explain and stays stable at any flow. A station with a sensor on each side adds the
head that they measure.
"""

import math
from itertools import pairwise

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.detection.layout import Layout
from pfleak.estimation.kalman import SparseRows, sparse_rows
from pfleak.hydraulics.characteristics import SERIES, SHUNT_BEFORE
from pfleak.hydraulics.creep import compliances
from pfleak.hydraulics.elements import Element, Law, between_ends, unseen_by_model
from pfleak.hydraulics.reaches import SHORTEST_REACH, cut_reaches
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.transient_model import TransientModel

_REACHES = 6
_FASTEST = 2.5  # m/s; friction is tabulated for changes of flow up to this, or twice the flow
_RESTART_STEPS = 2048


def usable_gauges(layout: Layout, live: np.ndarray, ends: tuple[float, float]) -> Ints:
    """The pressure sensors between the meters. Those beyond describe other pipe, but are better than none."""
    places, elements = layout.positions, between_ends(layout.chain.elements, ends)
    nearest = np.clip(places, *ends)
    stations = np.array([element.position for element in layout.chain.of_law(Law.SERIES)])
    parted = ((stations > places[:, None]) != (stations > nearest[:, None])).any(axis=1)
    gauges = live & layout.is_head & ~parted & [not unseen_by_model(elements, place) for place in nearest]
    inside = gauges & (np.abs(nearest - places) <= 1e-6 * layout.pipeline.length)
    return np.flatnonzero(inside if inside.any() else gauges)


class LinePack:
    """Follows the line between `ends`, a tick to a step.

    Attributes:
        storage: By reach, the true volume stored per metre of head, in m³/s × ticks.
        scales: By reach, that over the model's, whose short legs are stretched.
        inputs: For each element's source, the columns that set it and their factors. They are the changes
            of the layout's sensors, and then of the inflow and the outflow.
        pulls: By gauge, its share in the mean pressure.
        blind: The spans, in metres, around stations that lack a sensor on either side.
        blind_shares: By reach, how many of those spans hold it.
    """

    def __init__(
        self,
        layout: Layout,
        steady: SteadyState,
        ends: tuple[float, float],
        gauges: Ints,
        branch_meters: Ints,
        tick: float,
    ) -> None:
        chain = steady.chain
        places = np.clip(layout.positions[gauges], *ends)
        ties = [
            Element(layout.columns[g], "gauge", place)
            for g, place in zip(gauges, places.tolist(), strict=True)
        ]
        elements = between_ends(tuple(sorted([*chain.elements, *ties], key=lambda e: e.position)), ends)
        # The detector looks for lasting losses, so a plastic wall is taken as fully crept.
        crept = (
            1 + np.array([compliances(s.material).sum() for s in layout.pipeline.sections])[chain.sections]
        )
        speed = 1 / math.sqrt(np.average(crept, weights=chain.lengths))
        ticks = float(np.diff(chain.travel_time(ends))[0]) / speed / tick
        reaches = cut_reaches(
            chain, elements, step=tick, reach_steps=max(ticks / _REACHES, SHORTEST_REACH), speed=speed
        )
        flow_span = max(_FASTEST * chain.areas.min(), 2 * abs(steady.throughput))
        self._model = model = TransientModel(
            steady, reaches, layout.only(gauges), flow_span=flow_span, unsteady=False
        )
        line, self._lane = model.line, model.usual_parameters()[None]
        # The bend in friction is explicit, and stays stable while its slope is below the impedance.
        steepest = (
            np.abs(np.diff(line.curvature)).max(axis=1) * (line.curvature.shape[1] - 1) / (2 * flow_span)
        )
        stiffening = max(float(np.max(steepest / (speed * line.impedance))), 1.0)
        named, self._impedances = model.named(self._lane[0]), speed * stiffening * line.impedance
        named["speed"], named["impedance"], named["creep"] = speed, stiffening, 0
        self.storage = np.diff(chain.integral(chain.storage * crept, reaches.junctions)) / tick
        self.scales = self.storage * self._impedances / np.maximum(line.delay / speed, 1)
        self.inputs, self.pulls, self.blind = self._wired(
            layout, gauges, branch_meters, named["coefficients"]
        )
        middles = (reaches.junctions[1:] + reaches.junctions[:-1]) / 2
        self.blind_shares = sum(
            (1.0 * ((middles > low) & (middles < high)) for low, high in self.blind), 0 * middles
        )
        self._state, self._step = model.steady_states(1), 0

    def push(self, sources: Floats, restart: bool) -> Floats:
        """Each reach's head and net inflow for the next rows. A `restart` first settles on the first row."""
        if restart:
            self.push(np.tile(sources[0], (_RESTART_STEPS, 1)), restart=False)
        followed = self._model.drive(self._lane, self._state, self._step, sources)
        self._step = (self._step + len(sources)) % self._model.line.depth
        return followed

    def reach_of(self, position: float) -> int:
        return min(int(self._model.reaches.place(position)), len(self.storage) - 1)

    def _wired(
        self, layout: Layout, gauges: Ints, branch_meters: Ints, coefficients: Floats
    ) -> tuple[SparseRows, Floats, list[tuple[float, float]]]:
        """Set each element's coefficient, and say what drives its source."""
        model, line, count = self._model, self._model.line, len(layout.columns)
        inputs, pulls, blind = np.zeros((len(model.elements), count + 2)), np.zeros(count), []
        last = len(line.legs) - 1
        for site, bounds in enumerate(pairwise(line.members.tolist())):
            members = range(*bounds)
            ties = [member for member in members if model.elements[member].kind == "gauge"]
            column = {tie: layout.columns.index(model.elements[tie].name) for tie in ties}
            series = [member for member in members if line.slot[member] == SERIES]
            before = [tie for tie in ties if line.slot[tie] == SHUNT_BEFORE]
            after = [tie for tie in ties if tie not in before]
            left, right = self._impedances.take([line.legs[site] - 1, line.legs[site]], mode="clip")
            coefficients[members] = 0
            for side in (before, after):
                for tie in side:
                    coefficients[tie] = (1 if series else 2) / len(side)
                    inputs[tie, column[tie]] = -coefficients[tie]
                    pulls[column[tie]] = coefficients[tie] / (left if tie in before else right)
            for member in members:
                element = model.elements[member]
                metering = [meter for meter in branch_meters if layout.traces[meter].branch == element.name]
                if element.kind == "branch" and metering:
                    inputs[member, metering[0]] = left if line.slot[member] == SHUNT_BEFORE else right
            if site in (0, last):
                inputs[series[0], count + (site > 0)] = left + right
            elif series:
                coefficients[series] = 1
                if before and after:
                    inputs[series[0], [column[before[0]], column[after[0]]]] = -1, 1
                else:
                    blind.append(
                        _span_around(model.elements[series[0]].position, layout.positions[gauges], model)
                    )
        return sparse_rows(inputs, 1), pulls[gauges] / max(pulls.sum(), 1e-300), blind


def _span_around(position: float, gauges: Floats, model: TransientModel) -> tuple[float, float]:
    first, last = model.reaches.junctions[[0, -1]]
    return gauges[gauges < position].max(initial=first), gauges[gauges > position].min(initial=last)
