"""A line in steady operation: the state about which a study simulates a leak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.simulator.simulate import simulate
from pfleak.hydraulics.steady import SteadyState, head_terms, stations_passed
from pfleak.identification.frozen_liquid import FrozenLiquid
from pfleak.identification.liquid import follow_liquid
from pfleak.identification.steady_fit import fit_steady, steady_levels
from pfleak.pipeline.calibration import Calibration
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import sensor_noise
from pfleak.records.record import Record
from pfleak.settings import require_choice
from pfleak.signals.traces import Probes, Trace, traces
from pfleak.studies.liquid_settings import liquid_settings

# The head that each kind of end loses at the line's flow, over the pressure head there.
STIFFNESS = {"pump": 0.25, "valve": 1.0, "reservoir": 1e-4, "flow": 1e3}
_USUAL_MARGIN = 20.0  # the least pressure head on a line whose pressure is not known, m
_SLOWEST = 0.01  # m/s: below what a meter resolves
_FRICTION_RANGE = 0.1, 9.9  # what `simulate` takes, with room for a finite difference
_RECENT_SHARE = 0.02  # of the liquid's time in the line: a batch changes the flow little within it


@dataclass(frozen=True)
class OperatingPoint:
    """A steady state, and how the line's equipment answers when it is disturbed.

    Attributes:
        steady: The flows, the heads and the friction, with the liquid that is in the line.
        ends: The kinds of the inlet and the outlet.
        stiffness: Of each, as in `STIFFNESS`.
        droops: By station: how much more a pump lifts at no flow, as a share of its gain.
        yields: By branch: a further share of its flow that follows the pressure, as an orifice's does.
        scales: The arguments of `simulate` that set the true wave speed and creep.
        liquid: Its arguments `batches` and `temperature`, where the liquid changes.
    """

    steady: SteadyState
    ends: tuple[str, ...]
    stiffness: tuple[float, float]
    droops: tuple[float, ...]
    yields: tuple[float, ...]
    scales: Mapping[str, float] = field(default_factory=dict)
    liquid: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, line: Pipeline, flow: float, ends: Sequence[str | None], margin: float = _USUAL_MARGIN
    ) -> "OperatingPoint":
        """With `margin` metres of pressure head left where it is least.

        Stations and branches run as they do by default in `simulate`.
        """
        return cls._with_ends(_with_margin(_usual_state(line, flow), margin), ends)

    @classmethod
    def measured(
        cls,
        line: Pipeline,
        sensors: Sequence[Trace],
        ends: Sequence[str | None],
        flow: float | None = None,
        record: Record | None = None,
    ) -> "OperatingPoint":
        """From the levels of leak-free samples. A given `flow` takes the place of the meters'.

        With the `record` that they are from, the line holds the liquid that it held at their end.
        """
        chain, liquid, first = Chain(line), {}, -np.inf
        last = max(trace.time[-1] for trace in sensors)
        if record is not None and (fill := follow_liquid(record, line, traces(record, line))).varies:
            frozen = FrozenLiquid(fill, sensors, last)
            sensors, chain = frozen.traces, frozen.chain
            liquid = liquid_settings(fill, last, record.duration)
            first = last - _RECENT_SHARE * fill.residence
        probes, levels = Probes(sensors), steady_levels(sensors, first, np.inf)
        places = np.unique(probes.positions[probes.is_head])
        legs = stations_passed(chain, places)
        if flow is None and not probes.is_flow.any() and len(set(legs)) == len(legs):
            raise SettingError("The record has no flow meter, nor a fall in pressure to go by. Give flow.")
        steady = fit_steady(chain, probes, levels, np.array([sensor_noise(t) for t in sensors])).steady
        steady = replace(steady, friction=float(np.clip(steady.friction, *_FRICTION_RANGE)))
        if flow is not None:
            flows = steady.flows + (flow - _fed(steady)) * np.eye(len(steady.flows))[0]
            steady = replace(steady, flows=flows, friction=1.0)
        if steady.heads is None:
            usual = _usual_state(line, _fed(steady))
            steady = _with_margin(replace(steady, heads=usual.heads), _USUAL_MARGIN)
        else:
            errors = (levels - steady.readings(probes))[probes.is_head]
            terms = head_terms(chain, probes.positions[probes.is_head])
            steady = replace(steady, heads=steady.heads + np.linalg.lstsq(terms, errors)[0])
        return replace(cls._with_ends(steady, ends), liquid=liquid)

    @classmethod
    def _with_ends(cls, steady: SteadyState, ends: Sequence[str | None]) -> "OperatingPoint":
        """By default a pump feeds a valve, and a line at rest is open to a reservoir at its inlet alone."""
        line = steady.chain.pipeline
        usual = ("valve", "pump") if _fed(steady) < 0 else ("pump", "valve")
        if abs(steady.throughput) < least_flow(line):
            usual = ("reservoir", "flow")
        kinds = [usual[end] if kind is None else kind for end, kind in enumerate(ends)]
        for place, kind in zip(("inlet", "outlet"), kinds, strict=True):
            require_choice(place, kind, STIFFNESS)
        if kinds == ["flow", "flow"]:
            raise SettingError("With a fixed flow at both ends a leak drains the line. Change one of them.")
        stiffness = STIFFNESS[kinds[0]], STIFFNESS[kinds[1]]
        droops = (STIFFNESS["pump"],) * len(line.stations)
        return cls(steady, tuple(kinds), stiffness, droops, (0.0,) * len(line.branches))

    @property
    def pipeline(self) -> Pipeline:
        return self.steady.chain.pipeline

    @property
    def flow(self) -> float:
        """What is fed into the line, m³/s, positive from inlet to outlet."""
        return _fed(self.steady)

    @property
    def throughput(self) -> float:
        """The size of the flow, m³/s, or that of a slow creep on a line at rest."""
        return max(abs(self.flow), least_flow(self.pipeline))

    @property
    def heads(self) -> Floats:
        """The head at the inlet, then each station's gain, m."""
        assert self.steady.heads is not None
        return self.steady.heads

    def calibrated(self, calibration: Calibration, has_levels: bool) -> "OperatingPoint":
        """With the mean wave speed that was learnt; and the friction, unless levels have shown that."""
        lengths = [span.end - span.start for span in calibration.spans]
        speed, friction = (
            float(np.average([getattr(span, name)[0].value for span in calibration.spans], weights=lengths))
            for name in ("wave_speed", "friction")
        )
        point = replace(self, scales={**self.scales, "wave_speed_scale": speed})
        if has_levels:
            return point
        # The pumps lift whatever more is lost, so that the line keeps its pressure.
        more = max(friction - 1, 0) * abs(float(self.steady.loss(self.pipeline.length)))
        return point.changed(friction=friction, heads=self.heads + more * np.eye(len(self.heads))[0])

    def changed(self, **changes: Any) -> "OperatingPoint":
        """With other `flows`, `heads` or `friction`."""
        return replace(self, steady=replace(self.steady, **changes))

    def pressure_heads(self, positions: ArrayLike) -> Floats:
        """Head above the pipe at `positions`, m."""
        return self.steady.head(positions) - self.pipeline.elevation(positions)

    def reading(self, sensor: Trace) -> float:
        """The size of the flow or the pressure head that `sensor` is made for."""
        return abs(float(self.pressure_heads(sensor.position))) if sensor.kind == "head" else self.throughput


def least_flow(line: Pipeline) -> float:
    """Below this many m³/s the line is at rest."""
    return _SLOWEST * line.sections[0].area


def samples_before(sensors: Sequence[Trace], onset: float) -> list[Trace]:
    """Each sensor's samples before `onset`, without the sensors that then have under two."""
    parts = [trace.between(-np.inf, onset) for trace in sensors]
    return [part for part in parts if len(part.time) > 1]


def _fed(steady: SteadyState) -> float:
    return float(steady.flow_at(np.inf) if steady.throughput < 0 else steady.flows[0])


def _usual_state(line: Pipeline, flow: float) -> SteadyState:
    """With the gains and draws that `simulate` chooses for this flow, and no head at the inlet."""
    gains, draws = np.zeros(len(line.stations)), np.zeros(len(line.branches))
    if (line.stations or line.branches) and abs(flow) >= least_flow(line):
        tables: list[dict[str, Any]] = [
            {"measures": "flow", "branch": branch.name} for branch in line.branches
        ]
        tables += [
            {"measures": "pressure", "position": station.position, "side": side}
            for station in line.stations
            for side in ("upstream", "downstream")
        ]
        sensors = [{"column": str(number), **table} for number, table in enumerate(tables)]
        pump, valve = {"type": "pump", "flow": abs(flow)}, {"type": "valve"}
        start = simulate(
            line.to_dict() | {"sensor": sensors},
            duration=line.transit_time,
            inlet=pump if flow > 0 else valve,
            outlet=valve if flow > 0 else pump,
        ).values[0]
        draws, pressures = np.split(start, [len(draws)])
        gains = (pressures[1::2] - pressures[::2]) / line.fluid.specific_weight
    return SteadyState(Chain(line), np.append(flow + draws.sum() * (flow < 0), draws), np.append(0.0, gains))


def _with_margin(steady: SteadyState, margin: float) -> SteadyState:
    """Raised until the least pressure head is `margin`, on a hill or at either side of a station."""
    assert steady.heads is not None
    line, joints = steady.chain.pipeline, steady.chain.joints
    places = np.concatenate([np.linspace(0, line.length, 501), joints, np.nextafter(joints, np.inf)])
    lack = margin + np.max(line.elevation(places) - steady.head(places))
    return replace(steady, heads=steady.heads + lack * np.eye(len(steady.heads))[0])
