"""An instrument on the line."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.tables import Metres, Seconds, TomlTable
from pfleak.pipeline.units import ATMOSPHERE, conversion, is_absolute, is_standard, split_quantity

SI_UNITS = {"pressure": "Pa", "head": "m", "flow": "m3/s", "temperature": "K", "density": "kg/m3"}
UNIT_EXAMPLES = {
    "pressure": "bar, kPa, MPa, psig or m",
    "head": "m or ft",
    "flow": "m3/h, L/s, bbl/d or kg/s",
    "temperature": "degC, degF or K",
    "density": "kg/m3, g/cm3 or lb/ft3",
}


class Sensor(TomlTable):
    """An instrument: its column in the record, what it measures, where, and in which unit.

    `clock_offset` is how far its clock runs ahead, and is subtracted from its timestamps. A flow meter
    on a `branch` reads positive out of the line, and the pipeline gives it that branch's position.
    The last four keys replace the usual allowances for its errors: `damping` is its time constant, and
    `clock_uncertainty`, `gain_uncertainty` (a share) and `drift_per_day` are standard deviations.
    """

    column: Annotated[str, Field(min_length=1)]
    measures: Literal["pressure", "head", "flow", "temperature", "density"]
    position: Metres = math.nan
    side: Literal["upstream", "downstream"] | None = None
    branch: str | None = None
    unit: str | None = None
    noise: Annotated[float, Field(gt=0, strict=True)] | str | None = None
    clock_offset: Seconds = 0.0
    absolute: bool = False
    clock_uncertainty: Annotated[Seconds, Field(ge=0)] | None = None
    damping: Annotated[Seconds, Field(ge=0)] | None = None
    gain_uncertainty: Annotated[float, Field(ge=0, le=0.5)] | None = None
    drift_per_day: Annotated[float, Field(ge=0, strict=True)] | str | None = None

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if self.branch is None and math.isnan(self.position):
            raise ValueError("position is required. Add it, or for a branch's meter give branch")
        if self.branch is not None and self.measures != "flow":
            raise ValueError(f"only a flow meter stands on a branch. Give this {self.measures} a position")
        if self.branch is not None and self.side:
            raise ValueError("a branch's meter has no side. Remove side, or for a line meter remove branch")
        return self

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        if self.unit is None and self.measures == "temperature":
            raise ValueError(f"give the unit of this temperature: {UNIT_EXAMPLES['temperature']}")
        if self.absolute and self.measures != "pressure":
            raise ValueError("absolute applies only to a pressure. Remove it")
        self.conversion(Fluid())
        noise = self.noise_si(Fluid())
        if noise is not None and noise <= 0:
            raise ValueError("noise is a standard deviation. Give one above zero")
        if (self.amount_si(self.drift_per_day, Fluid()) or 0) < 0:
            raise ValueError("drift_per_day is a standard deviation. Give zero or more")
        return self

    @property
    def reading_unit(self) -> str:
        """Its `unit`, or without one the SI unit of what it measures."""
        return self.unit or SI_UNITS[self.measures]

    def reads_in(self, si_unit: str) -> bool:
        """Whether its unit is of that kind, as a mass meter's is of kg/s."""
        return conversion(self.reading_unit, si_unit) is not None

    @property
    def reads_standard_volume(self) -> bool:
        """Whether it is a meter that has already allowed for the temperature."""
        return is_standard(self.reading_unit)

    def conversion(self, fluid: Fluid) -> tuple[float, float]:
        """(scale, shift) that turn a reading into gauge Pa, m of head, m³/s, K or kg/m³."""
        scale, shift = self._factors(self.reading_unit, fluid)
        return scale, shift - (ATMOSPHERE if self.absolute or is_absolute(self.reading_unit) else 0.0)

    def noise_si(self, fluid: Fluid) -> float | None:
        """The stated noise, as `amount_si` converts it."""
        return self.amount_si(self.noise, fluid)

    def amount_si(self, amount: float | str | None, fluid: Fluid) -> float | None:
        """A change of reading, converted as a reading is. A bare number is in the SI unit of its own kind."""
        if amount is None:
            return None
        number, unit = split_quantity(amount) if isinstance(amount, str) else (amount, "")
        unit = unit or next(filter(self.reads_in, fluid.si_factors(self.measures)))
        return number * self._factors(unit, fluid)[0]

    def _factors(self, unit: str, fluid: Fluid) -> tuple[float, float]:
        advice = f"Use for example {UNIT_EXAMPLES[self.measures]}"
        for si_unit, factor in fluid.si_factors(self.measures).items():
            try:
                factors = conversion(unit, si_unit)
            except ValueError as error:
                raise ValueError(f"{error}. {advice}") from None
            if factors is not None:
                return factors[0] * factor, factors[1]
        raise ValueError(f"{unit!r} is not a unit of {self.measures}. {advice}")
