"""`inject`: a modelled leak, added to a real leak-free record."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from pfleak.errors import RecordError, SettingError
from pfleak.hydraulics.simulator.boundaries import Flow
from pfleak.hydraulics.simulator.simulate import Simulation
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.pipeline.tables import Metres, Seconds, TomlTable
from pfleak.pipeline.validation import validated
from pfleak.records.moments import Moment, seconds_from
from pfleak.records.read import read
from pfleak.records.record import Record
from pfleak.signals.traces import Trace, traces
from pfleak.studies.operating_point import OperatingPoint, samples_before
from pfleak.studies.signature import reaches_for, signature

OPENING_TIME = 2.0
INJECTED = "A simulated leak was added"
_USUAL_SHARE = 0.03
_PLACES, ONSETS = (0.05, 0.95), (0.35, 0.6)  # shares of the length, and of the record
_STRETCHES, _UNSTEADY = 8, 0.15


class LeakChoices(TomlTable):
    """The arguments that `inject` and `limits` have in common."""

    share: Annotated[float, Field(gt=0, le=1)] | None
    leak_flow: Annotated[Flow, Field(gt=0)] | None
    onset: Annotated[Seconds, Field(gt=0)] | None
    opening_time: Annotated[Seconds, Field(gt=0)]
    flow: Flow | None

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.share and self.leak_flow:
            raise ValueError("give only one of share and leak_flow")
        return self

    def size(self, point: OperatingPoint) -> float:
        """The leak's flow, m³/s."""
        if not self.leak_flow and abs(point.flow) < point.throughput:
            raise SettingError("The line has no flow to take a share of. Give leak_flow, such as '2 L/s'.")
        return self.leak_flow or (self.share or _USUAL_SHARE) * point.throughput


class _Choices(LeakChoices):
    position: Annotated[Metres, Field(ge=0)] | None
    duration: Annotated[Seconds, Field(gt=0)] | None
    seed: Annotated[int, Field(ge=0)]


def inject(
    data: Any,
    pipeline: PipelineLike,
    *,
    position: float | str | None = None,
    share: float | None = None,
    leak_flow: float | str | None = None,
    onset: Moment | None = None,
    opening_time: float | str = OPENING_TIME,
    duration: float | str | None = None,
    flow: float | str | None = None,
    inlet: str | None = None,
    outlet: str | None = None,
    seed: int = 0,
) -> Simulation:
    """Add a simulated leak to a leak-free record, whose own noise, spikes, drift and gaps all stay.

    The leak is simulated about the record's steady state before the onset, and the change at each sensor
    is added to its samples. Stations, branches and the liquid are as the record shows them. A bare
    number is SI, and a string carries its unit.

    Args:
        data: Anything that `pfleak.read` takes.
        pipeline: A `Pipeline`, or the path of its file.
        position: From the inlet; by default drawn from the middle 90% of the line.
        share: Leak flow over line flow; by default 0.03.
        leak_flow: In place of `share`.
        onset: When it starts to open, in seconds or by the clock; by default drawn from 35–60% of the record.
        opening_time: How long it takes to open.
        duration: From the onset until it starts to close; by default it stays open.
        flow: The line's flow; by default the meters', or else from the fall in pressure.
        inlet: "pump", "valve", "reservoir" (a fixed head) or "flow" (a fixed flow).
        outlet: The same. By default there is a pump upstream and a valve downstream.
        seed: Draws the position and the onset.

    Returns:
        A `Record` that also holds the truth in `leaks`, as those of `pfleak.simulate` do.

    >>> from pfleak import datasets
    >>> quiet = datasets.lab.simulate(leak=False)
    >>> round(1000 * inject(quiet, quiet.pipeline, position=300, leak_flow="0.1 L/s").leaks[0].leak_flow, 2)
    0.1
    """
    given = {name: value for name, value in locals().items() if name in _Choices.model_fields}
    line = as_pipeline(pipeline)
    record = read(data, line)
    given["onset"] = None if onset is None else seconds_from(record.start, onset, "inject, onset")
    choices = validated(_Choices, given, "inject", SettingError)
    place, moment = np.random.default_rng([choices.seed, 3]).uniform(*np.transpose([_PLACES, ONSETS]))
    start = choices.onset or moment * record.duration
    if start >= record.duration > 0:
        raise SettingError(
            f"inject, onset: {start:g} s is after the record's {record.duration:g} s. Lower it."
        )
    sensors = traces(record, line)
    if not (quiet := samples_before(sensors, start)):
        raise RecordError(
            f"{record.source}: it has no pressure or flow samples before the onset at {start:g} s. "
            "Give a later onset or a longer record."
        )
    point = OperatingPoint.measured(line, quiet, (inlet, outlet), choices.flow, record)
    leak = {
        "position": place * line.length if choices.position is None else choices.position,
        "flow": choices.size(point),
        "opening_time": choices.opening_time,
        "duration": choices.duration,
    }
    require_pressure(point, [leak["position"]])
    reaches = reaches_for(line, choices.opening_time)
    effect = signature(point, leak, sensors, record.duration - start, reaches)
    simulation, values = effect.simulation, record.values.copy()
    for trace, change in zip(sensors, effect.changes(sensors, start), strict=True):
        index = record.columns.index(trace.column)
        scale = line.fluid.specific_weight if line.sensors[index].measures == "pressure" else 1.0
        values[np.isfinite(values[:, index]), index] += scale * change
    for column, change in effect.liquid_departures.items():
        index = record.columns.index(column)
        if np.isfinite(readings := values[:, index]).any():
            moved = readings + np.interp(
                record.time - line.sensors[index].clock_offset - start, simulation.time, change
            )
            # A simulated front that is a little out of step with the real one must not overshoot.
            values[:, index] = np.clip(moved, np.nanmin(readings), np.nanmax(readings))
    truth = replace(simulation.leaks[0], onset=float(start))
    note = f"{INJECTED} at {truth.position:.6g} m, from {start:.6g} s on."
    # Their remedy is a setting of `simulate` alone.
    own = [
        f"Simulating from that onset: {text.partition(' Raise reaches')[0]}" for text in simulation.warnings
    ]
    warnings = (*record.warnings, note, *_unsteadiness(sensors, point), *own)
    kept: dict[str, Any] = {each.name: getattr(record, each.name) for each in fields(Record)}
    kept.update(values=values, warnings=warnings)
    return Simulation(
        **kept,
        pipeline=line,
        leaks=(*getattr(record, "leaks", ()), truth),
        grid=simulation.grid,
    )


def require_pressure(point: OperatingPoint, positions: Sequence[Any]) -> None:
    """Refuse a leak that is off the line, or that has no pressure to drive it."""
    length = point.pipeline.length
    for position, head in zip(positions, point.pressure_heads(positions), strict=True):
        if not 0 <= position <= length:
            raise SettingError(f"position: {position:g} m is off the line. Give 0 to {length:g} m.")
        if head <= 0:
            raise SettingError(
                f"At {position:.6g} m the pressure head comes to {head:.3g} m, so nothing would leak out. "
                "Check the flow, the pressure and their units, and the pipeline's elevation."
            )


def _unsteadiness(sensors: Sequence[Trace], point: OperatingPoint) -> list[str]:
    for trace in sensors:
        stretches = np.array_split(trace.values, min(_STRETCHES, len(trace.values)))
        if np.ptp([np.median(stretch) for stretch in stretches]) > _UNSTEADY * point.reading(trace):
            return [
                f"{trace.column} moves by over {_UNSTEADY:.0%} in this record, but the added leak does not "
                "follow it. A steadier stretch gives a truer test."
            ]
    return []
