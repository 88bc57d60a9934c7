"""`LineModel`: the public face of `TransientModel`, at an operating point that is stated or fitted."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats
from pfleak.checks.plausibility import check_plausibility
from pfleak.errors import RecordError, SettingError
from pfleak.estimation.kalman import SparseRows
from pfleak.hydraulics.boundary_conditions import BoundaryConditions
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.characteristics import Observations
from pfleak.hydraulics.elements import Law, between_ends
from pfleak.hydraulics.reaches import SHORTEST_REACH, Reaches, cut_reaches
from pfleak.hydraulics.steady import SteadyState
from pfleak.hydraulics.transient_model import NEVER, TransientModel
from pfleak.identification.steady_fit import fit_steady, steady_levels
from pfleak.memory import require_memory
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.preparation.screening import sensor_noise
from pfleak.records.read import read
from pfleak.settings import require_count, require_number
from pfleak.signals.traces import Probes, is_hydraulic, trace_of, traces

_FLOW_MARGIN = 1.0  # m/s: friction is tabulated for changes of this much, beyond a reversal of the flow
_BYTES_PER_REACH = 1e5  # mostly that table, with its working copies


class LineModel:
    """A pipeline as a state-space model: make a `state`, `step` it, and `observe` its sensors.

    It is the model that `pf`, `ekf` and `Monitor` place leaks with. All is SI, and heads are piezometric.

    Args:
        pipeline: A `Pipeline`, its dict, or the path of its file.
        time_step: Seconds. A wave crosses a reach in about two steps.
        heads: The steady head at the "inlet", and by name each station's gain, which is negative at a valve.
        flows: The steady flow at the "inlet", and by name what each branch takes out of the line.
        unsteady_friction: Whether to add the friction that depends on past accelerations.

    Attributes:
        time_step: As given.
        heads, flows: The operating point, with the "outlet" too.
        columns: The pressure, head and flow sensors, in the pipeline's order.

    To stop a flow of 1 m/s raises the head by a·v/g, and a leak ahead of the valve relieves that:

    >>> line = {
    ...     "pipe": {"length": 1000, "diameter": 0.2, "wave_speed": 1000, "friction_factor": 0},
    ...     "sensor": [{"column": "H", "measures": "head", "position": 1000}],
    ... }
    >>> model = LineModel(line, time_step=0.05, heads={"inlet": 50}, flows={"inlet": 0.0314})
    >>> states = model.state(particles=2)
    >>> model.step(states, steps=20, flows={"outlet": 0}, leak_position=800, leak_flow=[0, 0.003])
    >>> model.observe(states).round().tolist()
    [[152.0], [142.0]]
    """

    def __init__(
        self,
        pipeline: PipelineLike,
        *,
        time_step: float,
        heads: Mapping[str, float],
        flows: Mapping[str, float],
        unsteady_friction: bool = False,
    ) -> None:
        chain = Chain(as_pipeline(pipeline))
        stations, branches = ([e.name for e in chain.of_law(law)] for law in (Law.SERIES, Law.SHUNT))
        steady = SteadyState(chain, _stated("flows", flows, branches), _stated("heads", heads, stations))
        self._build(steady, {}, time_step, unsteady_friction)

    @classmethod
    def from_record(
        cls, data: Any, pipeline: PipelineLike, *, time_step: float, unsteady_friction: bool = False
    ) -> Self:
        """The model at the operating point of `data`, which is steady and leak-free.

        Flows, heads and friction are fitted as `locate` fits them. What is left of each sensor's median is
        taken for its offset, so the steady state reads as `data` does.
        """
        pipeline = as_pipeline(pipeline)
        record = read(data, pipeline)
        found = traces(record, pipeline)
        if not found:
            raise RecordError(f"{record.source}: no pressure or flow has two samples. Give a longer stretch.")
        check_plausibility(record, pipeline)
        noise = np.array([sensor_noise(trace) for trace in found])
        steady_fit = fit_steady(Chain(pipeline), Probes(found), steady_levels(found, -np.inf, np.inf), noise)
        offsets = dict(zip(steady_fit.probes.columns, steady_fit.misfits, strict=True))
        model = cls.__new__(cls)
        model._build(steady_fit.steady, offsets, time_step, unsteady_friction)
        return model

    def __repr__(self) -> str:
        reaches, columns = len(self._model.line.delay), ", ".join(self.columns)
        return f"LineModel({reaches} reaches, steps of {self.time_step:g} s: {columns})"

    @property
    def heads(self) -> Mapping[str, float]:
        return MappingProxyType(self._conditions.heads)

    @property
    def flows(self) -> Mapping[str, float]:
        return MappingProxyType(self._conditions.flows)

    def state(self, particles: int = 1) -> Floats:
        """The steady state, a row per particle. Rows may be copied and averaged; their layout is private."""
        require_count("particles", particles)
        require_memory(8.0 * particles * self._width, f"A state of {particles} particles", "Lower particles.")
        return self._model.steady_states(particles)

    def step(
        self,
        states: Floats,
        *,
        steps: int = 1,
        heads: Mapping[str, ArrayLike] | None = None,
        flows: Mapping[str, ArrayLike] | None = None,
        leak_position: ArrayLike | None = None,
        leak_flow: ArrayLike | None = None,
        orifice_coefficient: ArrayLike | None = None,
    ) -> None:
        """Move `states` on, in place. Each value below is one number, or one per particle.

        The values hold for this call alone. An end that is not named keeps its steady head, a station its
        steady gain, and a branch its steady flow.

        Args:
            states: From `state`.
            steps: How many time steps to take.
            heads: By name, the head at the "inlet" or "outlet", or a station's gain.
            flows: By name, the flow at the "inlet" or "outlet", or out of a branch.
            leak_position: Metres from the inlet. To close a leak, keep its position and give it no flow.
            leak_flow: m³/s, whatever the pressure.
            orifice_coefficient: In place of that, λ in q = λ√h, m^2.5/s; h is the pressure head.
        """
        self._require_states(states)
        if not (states.flags.c_contiguous and states.flags.writeable):
            raise SettingError("states cannot be stepped in place. Give states.copy().")
        require_count("steps", steps)
        model, count = self._model, len(states)
        coefficients, sources, unseen = self._conditions.imposed(
            _by_name("heads", heads, count), _by_name("flows", flows, count), count
        )
        position, flow, orifice = self._leak(leak_position, leak_flow, orifice_coefficient, count)

        parameters = np.tile(self._parameters, (count, 1))
        named = model.named(parameters)
        named["coefficients"], named["leaks"]["position"][:, 0] = coefficients, position
        lanes = model.encode(parameters)
        leak = model.named(lanes)["leaks"][:, 0]
        leak["flow"] = orifice * np.sqrt(leak["head"])
        # The leak's source follows the elements', and is a flow that ignores the pressure.
        states[:, model.ring : self._read.start] = np.column_stack([sources, flow])
        readings = self._readings._replace(step=np.full(len(self.columns), int(steps)))
        innovations = model.advance(lanes, states, (1, steps + 1), readings, readings.errors.weight)
        states[:, self._read] = unseen - innovations
        # With the newest slot first again, a row needs no clock.
        states[:, : model.ring] = np.roll(states[:, : model.ring], steps * model.line.width, axis=1)

    def observe(self, states: Floats) -> Floats:
        """What the sensors read, shape (particles, columns), as in a `Record`: gauge Pa, m or m³/s."""
        self._require_states(states)
        return self._levels + self._scales * states[:, self._read]

    def _build(
        self, steady: SteadyState, offsets: Mapping[str, float], time_step: float, unsteady: bool
    ) -> None:
        pipeline, reaches = steady.chain.pipeline, _reaches(steady.chain, time_step)
        sensors = list(filter(is_hydraulic, pipeline.sensors))
        # A trace is linear in the sensor's reading, so two readings give the way back.
        known = np.array([0.0, pipeline.fluid.specific_weight])
        samples = [trace_of(sensor, pipeline, known, known) for sensor in sensors]
        zero, raised = np.reshape([trace.values for trace in samples], (-1, 2)).T
        probes, count = Probes(samples), len(sensors)
        self.time_step, self.columns = float(time_step), tuple(probes.columns)
        self._scales = known[1] / (raised - zero)
        levels = steady.readings(probes) + [offsets.get(column, 0.0) for column in self.columns]
        self._levels = self._scales * (levels - zero)

        span = 2 * abs(steady.throughput) + _FLOW_MARGIN * steady.chain.areas.min()
        # The room for instruments' errors holds the last readings, which depend on where the leak was.
        self._model = model = TransientModel(
            steady, reaches, probes, flow_span=span, leaks=1, errors=count, unsteady=unsteady
        )
        self._read, self._width = slice(model.size - count, model.size), model.steady_states(1).size
        self._conditions, self._parameters = BoundaryConditions(model), model.usual_parameters()
        model.named(self._parameters)["leaks"]["opens"] = -NEVER
        no_errors = SparseRows(np.zeros((count, 0), np.int64), np.zeros((count, 0)))
        each, zeros = np.arange(count), np.zeros(count)
        self._readings = Observations(each, zeros, each, zeros, no_errors)

    def _require_states(self, states: object) -> None:
        if not isinstance(states, np.ndarray):
            found = f"a {type(states).__name__}"
        elif states.dtype != float or states.shape[1:] != (self._width,) or not len(states):
            found = f"{states.dtype} of shape {states.shape}"
        else:
            return
        raise SettingError(
            f"states is {found}. Give rows of this model's state(): float64 of shape (particles, "
            f"{self._width}). step() changes them in place, and returns nothing."
        )

    def _leak(
        self, position: ArrayLike | None, flow: ArrayLike | None, orifice: ArrayLike | None, count: int
    ) -> tuple[Floats, Floats, Floats]:
        """By particle: the position, the prescribed flow and the orifice coefficient."""
        if (flow is not None) + (orifice is not None) != (position is not None):
            raise SettingError("A leak needs leak_position, and one of leak_flow and orifice_coefficient.")
        if orifice is not None and not self._model.pressure_known:
            raise SettingError("The line has no known pressure to drive an orifice. Give leak_flow instead.")
        given = {"leak_position": position, "leak_flow": flow, "orifice_coefficient": orifice}
        places, flows, orifices = (
            _per_particle(setting, 0.0 if value is None else value, count) for setting, value in given.items()
        )
        length = self._model.steady.chain.pipeline.length
        if len(off := places[(places < 0) | (places > length)]):
            raise SettingError(f"leak_position={off[0]:g} is off the line. Keep it from 0 to {length:g} m.")
        if orifices.min() < 0:
            raise SettingError(f"orifice_coefficient={orifices.min():g} is negative. Keep it at 0 or more.")
        return places, flows, orifices


def _reaches(chain: Chain, time_step: float) -> Reaches:
    """The shortest that the time step allows."""
    require_number("time_step", time_step, 1e-9)
    length = chain.pipeline.length
    count = float(chain.travel_time(length)) / time_step / SHORTEST_REACH
    require_memory(_BYTES_PER_REACH * count, f"A model of {count:.0f} reaches", "Raise time_step.")
    elements = between_ends(chain.elements, (0.0, length))
    reaches = cut_reaches(chain, elements, step=float(time_step), reach_steps=SHORTEST_REACH)
    if reaches.stretch > 1e-9 * time_step:
        raise SettingError(
            f"time_step={time_step:g} is longer than the {reaches.delays.min() * time_step:.3g} s that a "
            "wave takes between two ends, stations or branches. Lower it, and take several steps per sample."
        )
    return reaches


def _stated(setting: str, values: Mapping[str, float], equipment: Sequence[str]) -> Floats:
    """The operating point's value for the inlet, and for each piece of `equipment`."""
    names, found = ["inlet", *equipment], _by_name(setting, values, 1)
    if set(found) != set(names):
        raise SettingError(f"{setting} names {list(found)}. Give a steady value for exactly these: {names}.")
    return np.concatenate([found[name] for name in names])


def _by_name(setting: str, values: Mapping[str, ArrayLike] | None, count: int) -> dict[str, Floats]:
    if not isinstance(values, Mapping | None):
        raise SettingError(f"{setting}={values!r} names nothing. Give a dict, such as {{'inlet': ...}}.")
    return {name: _per_particle(f"{setting}[{name!r}]", each, count) for name, each in (values or {}).items()}


def _per_particle(setting: str, value: ArrayLike, count: int) -> Floats:
    try:
        values = np.full(count, np.asarray(value, float))
    except (TypeError, ValueError):
        each = f", or {count}: one per particle" if count > 1 else ""
        raise SettingError(f"{setting} has the wrong shape or type. Give one number in SI{each}.") from None
    if not np.isfinite(values).all():
        raise SettingError(f"{setting} is not finite. Fill a record's gaps before they drive the model.")
    return values
