"""The trace that a line with given leaks would show after the measured closure."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.elements import Element
from pfleak.hydraulics.simulator.grid import make_grid
from pfleak.hydraulics.simulator.solver import Solver
from pfleak.hydraulics.simulator.stepping import PRESCRIBED_FLOW
from pfleak.methods.reflection.closure import Closure, find_fall
from pfleak.pipeline.pipeline import Pipeline
from pfleak.signals.traces import Trace

REACHES = 400
_UNTIMED_SPEED_ERROR = 0.05  # of the wave speed, until the far end's echo has timed it
_SPEED_RANGE = 0.15
_WEAKEST_RETURN = 0.15  # of a reservoir's echo
GRID_ERROR = 5e-4  # of the round trip
# Of the valve's flow, the steady friction and the unsteady friction, each over its nominal value.
PRIOR_WIDTHS = np.array([0.1, 0.15, 1.0])
NUISANCES = len(PRIOR_WIDTHS)
SOUND_PIPE = np.ones(NUISANCES)


def leak_positions(parameters: Floats) -> Floats:
    """A view of the positions among a model's parameters."""
    return parameters[NUISANCES::2]


def without(parameters: Floats, leak: int) -> Floats:
    """The parameters less one leak's."""
    return np.delete(parameters, NUISANCES + 2 * leak + np.arange(2))


def plain_span(pipeline: Pipeline, end: int, obstacle: Element | None) -> tuple[float, float]:
    """The pipe between the valve at `end` and the obstacle, or else the whole line."""
    if obstacle is None:
        return 0.0, pipeline.length
    return (obstacle.position, pipeline.length) if end else (0.0, obstacle.position)


class Echoes(NamedTuple):
    """What the model gives: the trace, and each leak's steady flow and orifice coefficient."""

    head: Floats
    leak_flows: Floats
    coefficients: Floats


@dataclass(frozen=True)
class ClosureModel:
    """The line between a reservoir and the closing valve at `end`, which is 0 for the inlet.

    Its parameters are the three of `PRIOR_WIDTHS`, then each leak's position and share of the flow.
    It holds only as far as `obstacle`, the first station or branch, and until that one's echo is back.
    `far_echo` is the depth of the record's echo from the far end over the model's, once that is timed.
    """

    pipeline: Pipeline
    trace: Trace
    closure: Closure
    end: int
    obstacle: Element | None = None
    wave_speed_scale: float = 1.0
    speed_error: float = _UNTIMED_SPEED_ERROR
    far_echo: float | None = None

    @property
    def span(self) -> tuple[float, float]:
        return plain_span(self.pipeline, self.end, self.obstacle)

    @property
    def round_trip(self) -> float:
        """Seconds from the sensor to the far end, or to the obstacle, and back."""
        return float(self.delay(self.span[1 - self.end]))

    @property
    def lag(self) -> float:
        """Seconds from the sensor to the valve and back."""
        return float(self.delay(self.pipeline.length * self.end))

    def delay(self, position: Floats | float) -> Floats:
        """Seconds from the sensor to `position` and back."""
        line = self.pipeline
        return (
            2
            * np.abs(line.travel_time(position) - line.travel_time(self.trace.position))
            / self.wave_speed_scale
        )

    def position(self, delay: Floats | float) -> Floats:
        """Where an echo that takes `delay` seconds comes from."""
        line, travel = self.pipeline, (0.5 - self.end) * self.wave_speed_scale * delay
        return line.position_after(line.travel_time(self.trace.position) + travel)

    def echoes(self, parameters: Floats, time: Floats) -> Echoes:
        """Simulate the closure, and read the sensor at `time`."""
        line, closure, valve = self.pipeline, self.closure, self.end
        reaches = round(REACHES * line.transit_time / np.ptp(line.travel_time(self.span)))
        grid = make_grid(line, reaches, wave_speed_scale=self.wave_speed_scale)
        positions, shares = parameters[NUISANCES:].reshape(-1, 2).T
        solver = Solver(line, grid, positions, friction_scale=parameters[1])
        flow = parameters[0] * closure.rise / solver.line.impedance[-valve]
        ends, draws = np.zeros((2, 2)), shares * flow
        ends[valve] = -flow, PRESCRIBED_FLOW
        steady = solver.steady(ends, 0 * draws, draws)
        ends[1 - valve, 0] = lift = closure.head - steady.heads[-valve]
        steady = steady._replace(heads=steady.heads + lift)
        coefficients = draws / np.maximum(solver.root_heads(steady.heads), 0.1)
        solver.start(steady, unsteady_friction=parameters[2])
        lead = self.lag / 2
        clock = np.arange(closure.time[0] - lead, time.max() + grid.time_step, grid.time_step)
        schedule = np.tile(ends, (len(clock), 1, 1))
        schedule[:, valve, 0] *= 1 - closure.front(clock + lead)
        response = solver.run(
            schedule, np.tile(coefficients, (len(clock), 1)), np.array([self.trace.position])
        )
        head = response.heads[:, 0]
        return Echoes(np.interp(time, clock, head - head[0] + closure.head), draws, coefficients)

    def timed(self, parameters: Floats) -> "ClosureModel":
        """With the wave speed at which the far end's echo returns when the record's does, if it has one."""
        if self.obstacle:  # Its echo has no known size or sign.
            return self
        trace, closure, timed = self.trace, self.closure, self
        # A sensor short of the valve sees the echo twice: on its way there, and back.
        width = closure.duration + self.lag
        span = closure.middle + self.round_trip * (1 + _SPEED_RANGE * np.array([-1, 1]))
        seen, depth = find_fall(trace.time, trace.values, span, width)
        time = trace.time[
            (trace.time >= closure.time[0]) & (trace.time < closure.time[-1] + 1.5 * self.round_trip)
        ]
        for _ in range(3):
            due, expected = find_fall(time, timed.echoes(parameters, time).head, span, width)
            if not depth > _WEAKEST_RETURN * expected > 0:
                return self
            ratio = (due - closure.middle) / (seen - closure.middle)
            timed = replace(timed, wave_speed_scale=timed.wave_speed_scale * ratio)
        # An echo weaker than a reservoir's, such as a pump's, may come from only a part of the front.
        doubt = closure.blur + width * (0.02 + 0.5 * abs(1 - depth / expected))
        return replace(timed, speed_error=GRID_ERROR + doubt / timed.round_trip, far_echo=depth / expected)
