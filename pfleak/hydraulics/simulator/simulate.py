"""`simulate`: the record that a line's sensors would give."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.errors import SettingError
from pfleak.hydraulics.simulator.boundaries import parse_boundaries
from pfleak.hydraulics.simulator.equipment import Equipment
from pfleak.hydraulics.simulator.grid import Grid, best_reaches, make_grid
from pfleak.hydraulics.simulator.instruments import parse_imperfections
from pfleak.hydraulics.simulator.leaks import LeakSetting, TrueLeak
from pfleak.hydraulics.simulator.liquids import Temperature, parse_batches
from pfleak.hydraulics.simulator.run import SolverRun
from pfleak.hydraulics.simulator.scenario import Settings
from pfleak.hydraulics.simulator.solver import Solver
from pfleak.memory import require_memory
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline
from pfleak.pipeline.sensors import SI_UNITS
from pfleak.pipeline.validation import validated
from pfleak.records.moments import Moment, period_from
from pfleak.records.record import Record

_USUAL_REACHES = (100, 2000)
_BYTES_PER_VALUE = 32  # with the working copies
_MOST_NODE_STEPS = 3e11  # some minutes
_STEP_OVERHEAD = 100  # the fixed cost of a step, in nodes
_CHUNK_VALUES = 100_000  # steps × channels in memory at once


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Record):
    """A simulated `Record`, with the truth behind it.

    Attributes:
        pipeline: The line as described, which is what `locate` should be given.
        leaks: The true leaks.
        grid: The reaches, the time step, and how far the grid bent the wave speed.
    """

    pipeline: Pipeline = field(kw_only=True)
    leaks: tuple[TrueLeak, ...] = field(kw_only=True)
    grid: Grid = field(kw_only=True)

    def __repr__(self) -> str:
        lines = [f"Simulated {super().__repr__()}", self.grid, *self.leaks, *self.warnings]
        return "\n  ".join(map(str, lines))

    def between(self, first: Moment | None, last: Moment | None) -> "Simulation":
        """As `Record.between`, with the leaks' onsets counted from the new first sample."""
        first, last = period_from(self.start, (first, last), "between")
        part = super().between(first, last)
        assert isinstance(part, Simulation)
        origin = float(self.time[np.searchsorted(self.time, first)]) if len(part) else 0.0
        return replace(part, leaks=tuple(replace(leak, onset=leak.onset - origin) for leak in self.leaks))


def simulate(
    pipeline: PipelineLike,
    *,
    duration: float | str,
    inlet: Mapping[str, Any] | None = None,
    outlet: Mapping[str, Any] | None = None,
    stations: Mapping[str, Mapping[str, Any]] | None = None,
    branches: Mapping[str, Mapping[str, Any]] | None = None,
    batches: Mapping[str, Any] | None = None,
    temperature: Mapping[str, Any] | None = None,
    leaks: Sequence[Mapping[str, Any]] = (),
    sensors: Mapping[str, Mapping[str, Any]] | None = None,
    sample_rate: float | str | None = None,
    scheme: str = "moc",
    reaches: int | None = None,
    courant: float = 1.0,
    unsteady_friction: bool = False,
    wave_speed_scale: float = 1.0,
    friction_scale: float = 1.0,
    creep_scale: float = 1.0,
    retardation_scale: float = 1.0,
    cavities: bool | None = None,
    seed: int = 0,
) -> Simulation:
    """Simulate the pipeline's sensors, starting from a steady state. See docs/simulation.md for every key.

    A bare number is SI, and a string carries its unit.

    Args:
        pipeline: A `Pipeline`, or the path of its file.
        duration: The length of the record.
        inlet: A table whose `type` is "pump" (the default), "reservoir", "flow", "valve" or "shut".
            An end that the pipeline calls shut is "shut" by default.
        outlet: The same, with "valve" the default. With neither, the liquid moves at 1 m/s.
        stations: A table by name: a pump's `head` and `speed`, or a valve's `head_loss` and `opening`.
        branches: A table by name: `flow` or `share`, negative for an injection, and `opening`.
        batches: The products that `fill` the line, and those `entering` it later.
        temperature: At the `inlet` and of the `ground`, with a `cooling_length` or `cooling_time`.
        leaks: A table for each: `position`, a size such as `share`, and `onset`.
        sensors: Imperfections such as `noise`, by column or by what is measured ("pressure", "flow").
        sample_rate: Samples a second; by default 10 to 100 in the time a wave takes along the line.
        scheme: "moc" (characteristics), "godunov1" or "godunov2" (MUSCL–Hancock).
        reaches: How many to cut the line into; by default two per sample of travel, from 100 to 2,000.
        courant: The Courant number of a Godunov scheme, up to 1.
        unsteady_friction: Whether to add the friction that depends on past accelerations.
        wave_speed_scale: The true wave speed over the pipeline's.
        friction_scale: The true steady friction over the pipeline's.
        creep_scale: The true creep of a plastic wall over its material's usual one.
        retardation_scale: The same for the times over which it creeps.
        cavities: Whether vapour cavities hold the pressure up. By default they do on a working line,
            and a bare pipe gives the classical water hammer, with a warning if it falls that low.
        seed: Seeds the pumps' wander and the sensors' faults.

    Returns:
        A `Record` that also holds `leaks`, `grid` and `pipeline`.

    >>> pipe = {"length": "2 km", "diameter": "200 mm", "roughness": "0.1 mm", "wave_speed": 1000}
    >>> line = Pipeline(pipe=pipe, sensors=[{"column": "FT", "measures": "flow", "position": 0}])
    >>> record = simulate(line, duration=60, leaks=[{"position": 700, "flow": "2 L/s", "onset": 20}])
    >>> len(record), round(record.leaks[0].leak_flow, 4)
    (600, 0.002)
    """
    given = {name: value for name, value in locals().items() if name in Settings.model_fields}
    settings = validated(Settings, given, "simulate", SettingError)
    line = as_pipeline(pipeline)
    if not line.sensors:
        raise SettingError("simulate: the pipeline has no sensor to record. Add a [[sensor]] table.")
    boundaries = parse_boundaries(inlet, outlet, line)
    products = parse_batches(batches, line)
    heat = None if temperature is None else validated(Temperature, temperature, "temperature", SettingError)
    elements = _working_elements(line, heat, settings)
    holes = _parse_leaks(leaks, line, settings.duration)
    instruments = parse_imperfections({} if sensors is None else sensors, line)
    usual_rate = settings.sample_rate or 10.0 ** math.ceil(math.log10(10 / line.transit_time))
    rates = [each.sample_rate or usual_rate for each in instruments]
    horizon = settings.duration - min(0.0, *(each.clock_offset for each in instruments))
    grid = _affordable_grid(line, settings, rates, horizon)

    solver = Solver(
        line,
        grid,
        [hole.position for hole in holes],
        friction_scale=settings.friction_scale,
        creep_scale=settings.creep_scale,
        retardation_scale=settings.retardation_scale,
        cavities=bool(elements) if settings.cavities is None else settings.cavities,
    )
    pump_rng, *sensor_rngs = np.random.default_rng(settings.seed).spawn(1 + len(instruments))
    equipment = Equipment(
        solver,
        boundaries,
        stations=stations,
        branches=branches,
        batches=products,
        temperature=heat,
        duration=horizon,
        rng=pump_rng,
    )
    run = SolverRun(solver, equipment, holes, settings)
    clocks = {rate: np.arange(max(math.ceil(settings.duration * rate - 1e-6), 1)) / rate for rate in rates}
    truths = run.sample(
        [clocks[rate] - each.clock_offset for rate, each in zip(rates, instruments, strict=True)],
        _CHUNK_VALUES,
    )

    time, rows = _shared_axis(clocks)
    values = np.full((len(time), len(instruments)), np.nan)
    for column, (each, rate, truth, rng) in enumerate(
        zip(instruments, rates, truths, sensor_rngs, strict=True)
    ):
        values[rows[rate], column] = each.applied(clocks[rate], truth, rng)
    return Simulation(
        time,
        values,
        tuple(sensor.column for sensor in line.sensors),
        units=tuple(SI_UNITS[sensor.measures] for sensor in line.sensors),
        conversions=tuple(sensor.conversion(line.fluid) for sensor in line.sensors),
        warnings=run.warnings(),
        source="simulation",
        pipeline=line,
        leaks=run.true_leaks(),
        grid=grid,
    )


def _working_elements(line: Pipeline, heat: Temperature | None, settings: Settings) -> list[str]:
    """What there is beyond a bare pipe. Only characteristics take any of it."""
    present = {
        "stations": line.stations,
        "branches": line.branches,
        "batches": len(line.products) > 1,
        "temperature": heat,
        "a creeping wall": settings.creep_scale and any(section.material for section in line.sections),
        "cavities": settings.cavities,
    }
    elements = [name for name, there in present.items() if there]
    if elements and settings.scheme != "moc":
        raise SettingError(
            f'scheme: "{settings.scheme}" takes only a bare pipe, not {" or ".join(elements)}. Use "moc".'
        )
    return elements


def _shared_axis(clocks: dict[float, Floats]) -> tuple[Floats, dict[float, Ints | slice]]:
    """Every sample time, and which of them belong to each rate."""
    if len(clocks) == 1:
        return next(iter(clocks.values())), dict.fromkeys(clocks, slice(None))
    time = np.unique(np.concatenate(list(clocks.values())).round(9))
    return time, {rate: np.searchsorted(time, clock.round(9)) for rate, clock in clocks.items()}


def _parse_leaks(tables: Any, line: Pipeline, duration: float) -> list[LeakSetting]:
    if not isinstance(tables, list | tuple):
        raise SettingError(
            'leaks: give a list of tables, like [{"position": 300, "share": 0.05, "onset": 20}].'
        )
    leaks = [validated(LeakSetting, table, f"leak {n}", SettingError) for n, table in enumerate(tables, 1)]
    for number, leak in enumerate(leaks, 1):
        if leak.position > line.length * (1 + 1e-9):
            raise SettingError(
                f"leak {number}, position: {leak.position:g} m is off the line. Give 0 to {line.length:g} m."
            )
        if leak.span[0] >= duration:
            raise SettingError(
                f"leak {number}: it opens at {leak.span[0]:g} s, after the record. Lower its onset."
            )
    return leaks


def _affordable_grid(line: Pipeline, settings: Settings, rates: list[float], horizon: float) -> Grid:
    values = settings.duration * sum(set(rates)) * (len(rates) + 1)
    require_memory(_BYTES_PER_VALUE * values, "The simulated record", "Lower duration or sample_rate.")
    fewest = int(np.clip(math.ceil(2 * line.transit_time * max(rates)), *_USUAL_REACHES))
    reaches = settings.reaches or best_reaches(line, fewest)
    grid = make_grid(line, reaches, settings.scheme, settings.courant, settings.wave_speed_scale)
    work = horizon / grid.time_step * (grid.reaches + _STEP_OVERHEAD)
    if work > _MOST_NODE_STEPS:
        raise SettingError(
            f"simulate: {horizon:g} s on {grid.reaches} reaches is {work / _MOST_NODE_STEPS:.3g} times the "
            "most work allowed. Lower duration or reaches."
        )
    return grid
