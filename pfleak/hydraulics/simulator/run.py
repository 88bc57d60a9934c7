"""One run of the solver, and what the sensors and the leaks saw of it."""

import math

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.line_fill import liquid_of
from pfleak.hydraulics.simulator.equipment import Equipment
from pfleak.hydraulics.simulator.leaks import LeakSetting, TrueLeak, orifice_coefficients
from pfleak.hydraulics.simulator.scenario import Settings
from pfleak.hydraulics.simulator.solver import Response, Solver
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.units import ATMOSPHERE

_NOTABLE_BEND = 0.01
_NOTABLE_DAMPING = 0.1


class SolverRun:
    """Steps the solver in chunks, keeping only the samples and each leak's totals."""

    def __init__(
        self, solver: Solver, equipment: Equipment, leaks: list[LeakSetting], settings: Settings
    ) -> None:
        self._solver, self._equipment, self._leaks = solver, equipment, leaks
        self._duration = settings.duration
        self._coefficients = orifice_coefficients(leaks, solver, equipment)
        orifices = self._coefficients * self._openings(np.zeros(1))[0]
        equipment.start(orifices, unsteady_friction=settings.unsteady_friction)
        self._volumes, self._open_flows, self._open_steps = np.zeros((3, len(leaks)))
        self._boiling: tuple[float, float] | None = None

    def sample(self, times: list[Floats], chunk_values: int) -> list[Floats]:
        """Each sensor's true values, in SI units, at its own times. A chunk holds about `chunk_values`."""
        line, time_step = self._solver.pipeline, self._solver.grid.time_step
        probes = np.array([line.chainage(sensor) for sensor in line.sensors])
        is_flow = np.array([sensor.measures == "flow" for sensor in line.sensors])
        names = [branch.name for branch in line.branches]
        meters = {k: names.index(sensor.branch) for k, sensor in enumerate(line.sensors) if sensor.branch}
        steps = math.ceil(max(self._duration, *(time[-1] for time in times)) / time_step) + 1
        chunk = max(chunk_values // (len(probes) + len(self._leaks) + 2), 2)
        samples = [np.empty(len(time)) for time in times]
        last_row = np.empty((0, len(probes)))
        for first in range(0, steps, chunk):
            response = self._step(np.arange(first, min(first + chunk, steps)) * time_step, probes)
            rows = np.where(is_flow, response.flows, response.heads)
            rows[:, list(meters)] = response.branch_flows[:, list(meters.values())]
            rows = np.vstack([last_row, rows])
            clock = (first - len(last_row) + np.arange(len(rows))) * time_step
            bounds = (clock[0] if first else -np.inf, clock[-1] if first + chunk < steps else np.inf)
            for time, values, channel in zip(times, samples, rows.T, strict=True):
                due = slice(*np.searchsorted(time, bounds))
                values[due] = np.interp(time[due], clock, channel)
            last_row = rows[-1:]
        return [self._measured(k, times[k], values) for k, values in enumerate(samples)]

    def true_leaks(self) -> tuple[TrueLeak, ...]:
        """What each leak did."""
        return tuple(
            TrueLeak(
                position=leak.position,
                onset=leak.span[0],
                opening_time=leak.ramp_time,
                duration=leak.span[1] - leak.span[0] if leak.span[1] < self._duration else None,
                leak_flow=float(self._open_flows[k] / self._open_steps[k]) if self._open_steps[k] else None,
                orifice_coefficient=float(self._coefficients[k]),
                volume=float(self._volumes[k]),
            )
            for k, leak in enumerate(self._leaks)
        )

    def warnings(self) -> tuple[str, ...]:
        """Where the simulation departs from the real line."""
        warnings = []
        if self._boiling:
            time, position = self._boiling
            place = f"below vapour pressure at {time:.4g} s, {position:.0f} m from the inlet"
            warnings.append(
                f"The line would fall {place}, so a cavity forms there."
                if self._solver.line.cavities
                else f"The line falls {place}. Cavities are not modelled, so the record is not physical "
                'from then on. Set cavities=True, with scheme "moc".'
            )
        if (bend := self._solver.grid.wave_speed_error) > _NOTABLE_BEND:
            warnings.append(
                f"The grid changed a section's wave speed by {bend:.1%}. Raise reaches to lessen it."
            )
        if self._solver.damping() > _NOTABLE_DAMPING:
            warnings.append("The reaches are too long for this much friction, so waves ring. Raise reaches.")
        return tuple(warnings)

    def _measured(self, index: int, time: Floats, values: Floats) -> Floats:
        """What a sensor measures, given the head or the actual flow at its place."""
        line, transport = self._solver.pipeline, self._solver.transport
        sensor, fluid = line.sensors[index], line.fluid
        if sensor.measures in ("head", "pressure"):
            height = line.elevation(sensor.position)
            if self._solver.line.cavities:
                # Cavities stand at nodes, and a summit between two is higher than the line that joins them.
                least = min(liquid.vapour_pressure for liquid in (fluid, *line.products)) - ATMOSPHERE
                values = np.maximum(values, height + least / fluid.specific_weight)
            return values if sensor.measures == "head" else (values - height) * fluid.specific_weight
        if sensor.measures == "flow" and not (
            transport and (sensor.reads_in("kg/s") or sensor.reads_standard_volume)
        ):
            return values
        temperature, density = (
            transport.readings(index, time)
            if transport
            else (np.full(len(time), STANDARD_TEMPERATURE), np.full(len(time), fluid.density))
        )
        if sensor.reads_standard_volume:
            return values / liquid_of(line, density * fluid.expansion(temperature), temperature).expansion
        if sensor.measures == "flow":
            return values * density / fluid.density  # a record keeps mass as volume of the pipeline's fluid
        return temperature if sensor.measures == "temperature" else density

    def _openings(self, time: Floats) -> Floats:
        return np.reshape([leak.opening_at(time) for leak in self._leaks], (-1, len(time))).T

    def _step(self, time: Floats, probes: Floats) -> Response:
        openings = self._openings(time)
        ends, moves = self._equipment.ends.at(time), self._equipment.moves(time)
        response = self._solver.run(ends, openings * self._coefficients, probes, moves)
        recorded = (time < self._duration)[:, None]
        fully_open = (openings > 1 - 1e-9) & recorded
        self._volumes += (response.leak_flows * recorded).sum(0) * self._solver.grid.time_step
        self._open_flows += (response.leak_flows * fully_open).sum(0)
        self._open_steps += fully_open.sum(0)
        if response.boiling and not self._boiling:
            self._boiling = float(time[response.boiling[0]]), response.boiling[1]
        return response
