"""The leaks of a simulation: what is asked for, and what came of it."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.hydraulics.orifice import hole_coefficient
from pfleak.hydraulics.simulator.equipment import Equipment
from pfleak.hydraulics.simulator.schedules import Points, Ratios, smooth_step, value_at
from pfleak.hydraulics.simulator.solver import Solver
from pfleak.pipeline.tables import Metres, Seconds, TomlTable, quantity

_USUAL_SHARE = 0.05
_AT_REST = 1e-4  # of the duty flow: above what a shut station seeps, and below any flow that is meant
SIZES = ("share", "flow", "diameter", "orifice_coefficient")


class LeakSetting(TomlTable):
    """A leak's place, size and opening law. With `onset` 0 it is open from the start."""

    position: Annotated[Metres, Field(ge=0)]
    share: Annotated[float, Field(gt=0, le=1)] | None = None
    flow: Annotated[float, quantity("m3/s"), Field(gt=0)] | None = None
    diameter: Annotated[Metres, Field(gt=0, le=15)] | None = None
    orifice_coefficient: Annotated[float, Field(gt=0, le=1000)] | None = None
    onset: Annotated[Seconds, Field(ge=0)] = 0.0
    opening_time: Annotated[Seconds, Field(ge=0)] = 0.0
    duration: Annotated[Seconds, Field(gt=0)] | None = None
    opening: Ratios | None = None
    law: Literal["linear", "smooth"] = "linear"

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if sum(getattr(self, size) is not None for size in SIZES) > 1:
            raise ValueError(f"give only one of {', '.join(SIZES)}")
        if self.opening and self.model_fields_set & {"onset", "opening_time", "duration"}:
            raise ValueError("opening replaces onset, opening_time and duration. Give one or the others")
        if self.opening and not 0 < max(value for _, value in self.opening) <= 1:
            raise ValueError("opening runs from 0 (shut) to 1 (fully open). Give values that open the leak")
        if self.duration is not None and self.duration < self.opening_time:
            raise ValueError("it would close before it has opened. Give a duration of at least opening_time")
        return self

    @property
    def points(self) -> Points:
        """The opening against time, from 0 (shut) to 1."""
        if self.opening:
            return self.opening
        opened = self.onset + self.opening_time
        points: Points = ((self.onset, 0.0), (opened, 1.0)) if opened else ((0.0, 1.0),)
        if self.duration is None:
            return points
        return (*points, (self.onset + self.duration, 1.0), (opened + self.duration, 0.0))

    @property
    def span(self) -> tuple[float, float]:
        """When it starts to open, and when it starts to close for good (infinity if it stays open)."""
        times, values = np.transpose(self.points)
        first, last = np.flatnonzero(values)[[0, -1]]
        return (float(times[first - 1]) if first else 0.0, math.inf if values[-1] else float(times[last]))

    @property
    def ramp_time(self) -> float | None:
        """Seconds from shut to fully open, if it opens once and in one move."""
        times, values = np.transpose(self.points)
        first, last = np.flatnonzero(values)[[0, -1]]
        return float(times[first]) - self.span[0] if first and values[first : last + 1].min() == 1 else None

    def opening_at(self, time: Floats) -> Floats:
        """The share of the full orifice coefficient."""
        opening = value_at(self.points, time)
        return smooth_step(opening) if self.law == "smooth" else opening


@dataclass(frozen=True)
class TrueLeak:
    """A simulated leak, in SI units and under the names that `locate` reports.

    Attributes:
        position: Metres from the inlet.
        onset: Seconds from the first sample; 0 when it was open from the start.
        opening_time: Seconds that it took to open; None when it opened in stages, or was open from the start.
        duration: Seconds until it began to close; None when it is open at the end.
        leak_flow: m³/s at 20 °C, mean while fully open; None when it never was within the record.
        orifice_coefficient: λ in q = λ√h when fully open, m^2.5/s; h is in metres of the liquid there.
        volume: m³ lost, at 20 °C.
    """

    position: float
    onset: float
    opening_time: float | None
    duration: float | None
    leak_flow: float | None
    orifice_coefficient: float
    volume: float


def orifice_coefficients(leaks: list[LeakSetting], solver: Solver, equipment: Equipment) -> Floats:
    """Each leak's λ. One sized by flow or share takes that flow in the steady state with every leak open.

    That is the state of the start or, for a line that starts at rest, of the last onset.
    """
    given = np.array([leak.orifice_coefficient or hole_coefficient(leak.diameter or 0.0) for leak in leaks])
    if given.all():
        return given
    for time in (0.0, max(leak.span[0] for leak in leaks)):
        flows, end = equipment.steady(time, 0 * given).flows, equipment.feed
        throughput = abs(flows[-end]) / solver.contents.expansion[-end]
        if throughput > _AT_REST * equipment.duty_flow:
            break
    else:
        time, throughput = 0.0, 0.0
    draws = np.array([leak.flow or (leak.share or _USUAL_SHARE) * throughput for leak in leaks]) * (
        given == 0
    )
    roots = solver.root_heads(equipment.steady(time, given, draws).heads)
    for index in np.flatnonzero((given == 0) & ((roots == 0) | (draws < 1e-12))):
        cause = (
            "the line has no flow to take a share of" if roots[index] else "no pressure is left to drive it"
        )
        raise SettingError(f"leak {index + 1}: {cause}. Give its diameter or orifice_coefficient instead.")
    return given + np.divide(draws, roots, out=np.zeros_like(draws), where=draws > 0)
