"""The line as a state-space model about its steady state: under `pf`, `ekf`, the detector and `LineModel`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.estimation.kalman import SparseRows, sparse_rows
from pfleak.hydraulics import characteristics
from pfleak.hydraulics.characteristics import (
    SERIES,
    SHUNT_AFTER,
    SHUNT_BEFORE,
    TERMS,
    GriddedLine,
    Observations,
    Taps,
    Work,
)
from pfleak.hydraulics.creep import RETARDATION_TIMES, compliances
from pfleak.hydraulics.elements import KINDS, Element, Law
from pfleak.hydraulics.parameters import parameter_names
from pfleak.hydraulics.reaches import Reaches
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.hydraulics.unsteady_friction import fewer_terms, memory_coefficients
from pfleak.signals.traces import Probes

NEVER = 1e12  # seconds; the closing time of a leak that stays open
_TABLE_POINTS = 1025
_UNKNOWN_HEAD = 1e6  # so high that the leak's flow ignores the pressure
_LOWEST_HEAD = 0.5
_HAIR = 1e-9  # in reaches: enough to be on one side of a site
NO_HISTORY = np.zeros((0, 0, 2))


class TransientModel:
    """Steps many hypotheses about a line through time, and says what its sensors would read.

    The state is the departure from `steady`, laid out as `characteristics.py` describes. Its first `size`
    entries are those that a Kalman filter corrects: a `ring` of waves, the `sources`, then `errors` more.

    Args:
        flow_span: The largest change of flow, m³/s, for which friction is tabulated.
        zones: Where the line is divided into parts with their own factors on wave speed and friction.
        errors: How many entries the state holds for the errors of instruments.
        origin: Seconds at step 0.
        unsteady: Whether friction remembers past accelerations.
    """

    def __init__(
        self,
        steady: SteadyState,
        reaches: Reaches,
        probes: Probes,
        *,
        flow_span: float,
        zones: Sequence[float] = (),
        leaks: int = 0,
        errors: int = 0,
        origin: float = 0.0,
        unsteady: bool = True,
    ) -> None:
        self.steady, self.reaches, self.probes, self.leaks, self.origin = (
            steady,
            reaches,
            probes,
            leaks,
            origin,
        )
        self.elements = [element for site in reaches.sites for element in site]
        self.names = parameter_names(len(zones) + 1, len(self.elements), leaks)
        self.line = self._built(flow_span, zones, unsteady)
        self.ring, self.sources = self.line.width * self.line.depth, len(self.elements) + leaks
        self.size = self.ring + self.sources + errors

    def named(self, parameters: Floats) -> np.ndarray:
        """A view of rows of parameters, with the fields of `parameter_names`."""
        return parameters.view(self.names)[..., 0]

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of each field, as a float."""
        return self.named(np.arange(self.names.itemsize / 8))

    def usual_parameters(self) -> Floats:
        """The steady line as it is, usual elements, and leaks that never open."""
        parameters = np.ones(self.names.itemsize // 8)
        named = self.named(parameters)
        named["coefficients"] = [KINDS[element.kind].usual for element in self.elements]
        named["leaks"] = 0
        named["leaks"]["opens"] = named["leaks"]["closes"] = NEVER
        return parameters

    def steady_states(self, lanes: int) -> Floats:
        """`lanes` copies of the steady state."""
        line = self.line
        unfiltered = len(line.delay) + len(line.legs) - 1 + line.memory_gain.size + line.creep_gain.size
        return np.zeros((lanes, self.size + unfiltered))

    def encode(self, parameters: Floats) -> Floats:
        """Rows of parameters in the kernel's units: reaches and steps."""
        lanes, step = np.array(parameters, ndmin=2), self.reaches.step
        if self.leaks:
            leaks = self.named(lanes)["leaks"]
            leaks["head"] = np.interp(leaks["position"], *self._pressure_profile)
            leaks["position"] = self.reaches.place(leaks["position"])
            for moment, length in (("opens", "log_opening"), ("closes", "log_closing")):
                leaks[moment] = (leaks[moment] - self.origin) / step
                leaks[length] = np.maximum(np.exp(leaks[length]) / step, 1.0)
        return lanes

    def advance(
        self,
        lanes: Floats,
        states: Floats,
        steps: tuple[int, int],
        readings: Observations,
        gains: Floats,
        history: Floats = NO_HISTORY,
        changes: Floats | float = 0.0,
    ) -> Floats:
        """Move `states` through a range of steps, and return each reading there less what was expected.

        `lanes` are encoded, a row for each state or one for all, and `gains` has a row per reading. `history`
        gets the first lane's leak flow and pressure head, by step and leak. `changes` are added to the
        readings, by lane.
        """
        start, stop = readings.step.searchsorted(steps).tolist()
        innovations = np.add(readings.value[start:stop], changes, out=np.empty((len(states), stop - start)))
        work, steps = self._room(lanes, states), (int(steps[0]), int(steps[1]))
        characteristics.advance(
            self.line, work, self.taps, readings, gains, lanes, states, steps, start, innovations, history
        )
        return innovations

    def linearised(
        self, lane: Floats, readings: Observations, sensors: Ints, ages: Floats
    ) -> tuple[SparseRows, SparseRows]:
        """The transition of the newest slot, and what `sensors` read `ages` steps ago, as sparse rows.

        They leave out what a Kalman filter cannot hold or need not: the leak's law, unsteady friction, creep.
        """
        lane = lane.copy()
        named = self.named(lane)
        named["unsteady"] = named["curvature"] = named["creep"] = named["leaks"]["flow"] = 0
        states = self.steady_states(self.size)
        np.fill_diagonal(states, 1.0)
        outputs, work = np.empty((self.size, len(sensors))), self._room(lane, states)
        characteristics.observe(self.line, work, self.taps, lane[None], states, sensors, ages, outputs)
        unread = readings._replace(step=readings.step[:0])
        self.advance(lane[None], states, (0, 1), unread, np.zeros((0, 0)))
        return sparse_rows(states[:, : self.line.width].T), sparse_rows(outputs.T)

    @property
    def pressure_known(self) -> bool:
        """Whether the line has a pressure above atmospheric for the orifice law to work from."""
        return bool(self._pressure_profile[1][0] != _UNKNOWN_HEAD)

    @cached_property
    def _pressure_profile(self) -> tuple[Floats, Floats]:
        first, last = self.reaches.junctions[[0, -1]]
        flanks = np.add.outer([e.position for e in self.elements[1:-1]], _HAIR * last * np.array([-1, 1]))
        positions = np.union1d(np.linspace(first, last, _TABLE_POINTS), flanks)
        heads = self.steady.pressure_head(positions)
        if heads is None or heads.max() <= _LOWEST_HEAD:
            return positions, np.full(len(positions), _UNKNOWN_HEAD)
        return positions, np.maximum(heads, _LOWEST_HEAD)

    def _room(self, lanes: Floats, states: Floats) -> Work:
        return Work.room(self.line, lanes.shape[-1], states.shape[-1])

    def _built(self, flow_span: float, zones: Sequence[float], unsteady: bool) -> GriddedLine:
        steady, chain, reaches = self.steady, self.steady.chain, self.reaches
        junctions, count = reaches.junctions, len(reaches.taps)
        inertia, storage = np.diff(chain.integral(np.array([chain.inertia, chain.storage]), junctions))
        # Slower waves keep the liquid's inertia if the impedance falls with them; but an impedance
        # below the friction would make the line settle far too slowly.
        damping = TimeScales.of(steady, (junctions[0], junctions[-1])).damping
        softening = max(1 / reaches.slowdown, min(1.0, damping))
        resistance = np.diff(steady.resistance(junctions))
        changes = np.linspace(-flow_span, flow_span, _TABLE_POINTS)
        losses = np.diff(steady.loss(junctions, changes)).T
        node = np.arange(count) + np.repeat(np.arange(len(reaches.legs) - 1), np.diff(reaches.legs))
        slots = [slot for index in range(len(reaches.sites)) for slot in _slots(reaches.sites[index])]
        shunts = np.cumsum(np.not_equal(slots, SERIES))
        by_zone = np.diff(np.clip(junctions[:, None], [-np.inf, *zones], [*zones, np.inf]), axis=0)
        lengths = self._node_lengths(node)
        memory = self._friction_memory(lengths) if unsteady else (np.zeros((0, TERMS)),) * 2
        return GriddedLine(
            reaches.legs,
            node,
            reaches.delays,
            reaches.taps,
            by_zone / by_zone.sum(axis=1, keepdims=True),
            softening * np.sqrt(inertia / storage),
            resistance,
            np.ascontiguousarray(losses - losses[:, [_TABLE_POINTS // 2]] - np.outer(resistance, changes)),
            flow_span,
            *memory,
            *self._creep(lengths),
            np.cumsum([0, *map(len, reaches.sites)]),
            np.array(slots),
            2 * count + self.leaks + shunts - 1,
            2 * count + self.leaks + int(shunts[-1]),
            int(reaches.taps.max()) + 3,
            self.leaks,
        )

    def _node_lengths(self, node: Ints) -> Floats:
        """Metres of each segment that belong to each node: half of each reach that ends there."""
        chain, junctions = self.steady.chain, self.reaches.junctions
        halves = np.interp(np.arange(2 * len(node) + 1) / 2, np.arange(len(junctions)), junctions)
        parts = np.diff(np.clip(halves[:, None], chain.joints[:-1], chain.joints[1:]), axis=0)
        lengths = np.zeros((node[-1] + 2, len(chain.lengths)))
        lengths[node] += parts[::2]
        lengths[node + 1] += parts[1::2]
        return lengths

    def _friction_memory(self, lengths: Floats) -> tuple[Floats, Floats]:
        """Gains and decays per step of the unsteady head loss, by node, each as at its main segment."""
        chain, main = self.steady.chain, lengths.argmax(axis=1)
        terms = {
            segment: fewer_terms(
                memory_coefficients(
                    chain.pipeline.sections[chain.sections[segment]],
                    chain.liquid.viscosity[segment],
                    self.steady.segment_flows[segment],
                    self.reaches.step,
                ),
                TERMS,
            )
            for segment in set(main.tolist())
        }
        decays, gains = np.array([terms[segment] for segment in main.tolist()]).transpose(1, 0, 2)
        return gains * (lengths @ chain.weights)[:, None], np.ascontiguousarray(decays)

    def _creep(self, lengths: Floats) -> tuple[Floats, Floats]:
        chain, step = self.steady.chain, self.reaches.step
        walls = np.array([compliances(section.material) for section in chain.pipeline.sections])
        rate = -np.expm1(-step / RETARDATION_TIMES)
        gains = lengths * chain.storage @ walls[chain.sections] * rate / step
        return gains if gains.any() else gains[:0], rate

    @cached_property
    def taps(self) -> Taps:
        """A site has no length, so a sensor among its elements is read as if at one side of it."""
        probes, reaches, line = self.probes, self.reaches, self.line
        places = reaches.place(probes.positions)
        shunts = np.zeros((len(places), line.width))
        at_site = np.repeat(line.legs, np.diff(line.members))
        for element, slot, site, channel in zip(self.elements, line.slot, at_site, line.channel, strict=True):
            past = probes.positions > element.position
            if slot == SERIES and 0 < site < line.legs[-1]:
                own = np.where(past, np.maximum(places, site), np.minimum(places, site - _HAIR))
                places = np.where(probes.is_head, own, places)
            elif slot != SERIES:
                modelled_past = (places >= site) & (site < line.legs[-1])
                shunts[:, channel] = probes.is_flow * (1.0 * modelled_past - past) + probes.on_branch(
                    element.name
                )
        return Taps(np.where(probes.is_branch, -1.0, places), probes.is_head, sparse_rows(shunts, 1))


def _slots(site: list[Element]) -> list[int]:
    """Where each element stands: shunts go on the side of the first series element that they are on."""
    series = [index for index, element in enumerate(site) if element.law is Law.SERIES]
    divide = (
        len(site) if not series else series[-1] if site[-1].kind == "end" and len(site) > 1 else series[0]
    )
    return [
        SERIES if index in series else SHUNT_BEFORE if index < divide else SHUNT_AFTER
        for index in range(len(site))
    ]
