"""A controller that moves the pump or valve at an end, to hold a pressure or a flow there."""

from functools import partial
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from pfleak.hydraulics.simulator.schedules import Points, to_points
from pfleak.pipeline.tables import Seconds, TomlTable
from pfleak.pipeline.units import to_si

_USUAL_TRANSITS = 2.0  # in an integral time: an echo of each move is back before the next has built up
HIGHEST_SPEED = 1.2  # of a pump, over its set speed: what a variable-speed drive has in hand
WIDEST_OPENING = 3.0  # of a control valve, which is sized to run about a third open


class Control(TomlTable):
    """Proportional and integral control. With no `set_point` it holds what the end has at the start.

    `gain` is the share of an error that the first move undoes, at most; 1 or more would ring.
    """

    holds: Literal["pressure", "flow"]
    set_point: Points | None = None
    gain: Annotated[float, Field(gt=0, lt=1)] = 0.5
    integral_time: Annotated[Seconds, Field(gt=0)] | None = None

    @field_validator("set_point", mode="before")
    @classmethod
    def _parse_set_point(cls, given: Any, info: ValidationInfo) -> Points | None:
        unit = "m3/s" if info.data.get("holds") == "flow" else "Pa"
        return None if given is None else to_points(given, partial(to_si, si_unit=unit))

    def tuning(
        self, head_answer: float, flow_answer: float, transit_time: float, time_step: float
    ) -> tuple[float, float, float]:
        """Gain on head, gain on inflow, and the time step over the integral time.

        The answers are the most that head and inflow change for a unit change of speed or opening.
        """
        integral_time = self.integral_time or _USUAL_TRANSITS * transit_time
        # The sampled loop is stable while gain·(1 + step/2) < 1; the cap keeps half of that in hand.
        step = min(time_step / integral_time, 1 / self.gain - 1)
        if self.holds == "flow":
            return 0.0, self.gain / flow_answer, step
        return self.gain / head_answer, 0.0, step
