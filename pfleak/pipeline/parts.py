"""The tables of a pipeline file: a section of pipe, the fluid and a sensor."""

import math
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from pfleak.errors import suggestion
from pfleak.pipeline.units import ATMOSPHERE, GRAVITY, conversion, is_absolute, split_quantity, to_si


def quantity(si_unit: str) -> BeforeValidator:
    """Lets a field take a bare SI number or a string with a unit."""
    return BeforeValidator(partial(to_si, si_unit=si_unit))


Metres = Annotated[float, quantity("m")]
Pascals = Annotated[float, quantity("Pa")]
Seconds = Annotated[float, quantity("s")]

SI_UNITS = {"pressure": "Pa", "head": "m", "flow": "m3/s", "temperature": "K"}
_UNIT_EXAMPLES = {
    "pressure": "bar, kPa, MPa, psig or m",
    "head": "m or ft",
    "flow": "m3/h, L/s, bbl/d or kg/s",
    "temperature": "degC, degF or K",
}


class Table(BaseModel):
    """An immutable table whose unknown keys are errors that suggest the nearest known key."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return table


class Fluid(Table):
    """The pumped liquid. The defaults are water at 20 °C; the vapour pressure is absolute."""

    density: Annotated[float, quantity("kg/m3"), Field(ge=50, le=20_000)] = 998.0
    kinematic_viscosity: Annotated[float, quantity("m2/s"), Field(gt=0, le=0.1)] = 1e-6
    bulk_modulus: Annotated[Pascals, Field(ge=1e7)] = 2.19e9
    vapour_pressure: Annotated[Pascals, Field(ge=0)] = 2340.0
    thermal_expansion: Annotated[float, quantity("1/K"), Field(ge=0, le=0.01)] | None = None

    @property
    def specific_weight(self) -> float:
        """Pascals per metre of head, ρg."""
        return self.density * GRAVITY


class Section(Table):
    """A length of pipe with one bore, wall and roughness."""

    length: Annotated[Metres, Field(gt=0)]
    diameter: Annotated[Metres, Field(gt=0, le=15)]
    roughness: Annotated[Metres, Field(ge=0)] | None = None
    friction_factor: Annotated[float, Field(ge=0, le=10, strict=True)] | None = None
    wave_speed: Annotated[float, quantity("m/s"), Field(ge=10, le=3000)] | None = None
    wall_thickness: Annotated[Metres, Field(gt=0)] | None = None
    youngs_modulus: Annotated[Pascals, Field(ge=1e6)] | None = None
    elevation: tuple[tuple[Metres, Metres], ...] = ()

    @model_validator(mode="after")
    def _check_choices(self) -> Self:
        if (self.roughness is None) == (self.friction_factor is None):
            raise ValueError("give exactly one of roughness and friction_factor")
        if self.roughness is not None and self.roughness > 0.1 * self.diameter:
            raise ValueError(
                f"a roughness of {self.roughness:g} m is over a tenth of the bore. "
                f'A bare number is in metres: write "{self.roughness:g} mm" for millimetres'
            )
        if self.wave_speed is None and None in (self.wall_thickness, self.youngs_modulus):
            raise ValueError("give wave_speed, or both wall_thickness and youngs_modulus")
        if self.wave_speed is not None and (self.wall_thickness or self.youngs_modulus):
            raise ValueError("give wave_speed or wall_thickness with youngs_modulus, not both")
        distances = [distance for distance, _ in self.elevation]
        if distances != sorted(set(distances)):
            raise ValueError("list the elevation points as [distance, height], by increasing distance")
        return self

    @property
    def area(self) -> float:
        """Cross-section in m²."""
        return math.pi * self.diameter**2 / 4

    def celerity(self, fluid: Fluid) -> float:
        """Wave speed in m/s: as given, or a = √(K/ρ / (1 + K·D/(E·e))) for a thin elastic wall (Korteweg).

        >>> steel = Section(length=1, diameter=0.5, roughness=0, wall_thickness=0.01, youngs_modulus=2.19e11)
        >>> round(steel.celerity(Fluid()))
        1210
        """
        if self.wave_speed is not None:
            return self.wave_speed
        assert self.wall_thickness is not None and self.youngs_modulus is not None
        stretch = fluid.bulk_modulus * self.diameter / (self.youngs_modulus * self.wall_thickness)
        return math.sqrt(fluid.bulk_modulus / fluid.density / (1 + stretch))


class Sensor(Table):
    """An instrument: its column in the record, what it measures, where, and in which unit.

    `clock_offset` is how far its clock runs ahead, and is subtracted from its timestamps.
    """

    column: Annotated[str, Field(min_length=1)]
    measures: Literal["pressure", "head", "flow", "temperature"]
    position: Metres
    unit: str | None = None
    noise: Annotated[float, Field(gt=0, strict=True)] | str | None = None
    clock_offset: Seconds = 0.0
    absolute: bool = False

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        if self.unit is None and self.measures == "temperature":
            raise ValueError(f"give the unit of this temperature: {_UNIT_EXAMPLES['temperature']}")
        if self.absolute and self.measures != "pressure":
            raise ValueError("absolute applies only to a pressure. Remove it")
        self.conversion(Fluid())
        noise = self.noise_si(Fluid())
        if noise is not None and noise <= 0:
            raise ValueError("noise is a standard deviation. Give one above zero")
        return self

    def conversion(self, fluid: Fluid) -> tuple[float, float]:
        """(scale, shift) that turn a reading into gauge Pa, m of head, m³/s or K."""
        unit = self.unit or SI_UNITS[self.measures]
        scale, shift = self._factors(unit, fluid)
        return scale, shift - (ATMOSPHERE if self.absolute or is_absolute(unit) else 0.0)

    def noise_si(self, fluid: Fluid) -> float | None:
        """The stated noise in Pa, m, m³/s or K. A bare number is in the SI unit of the reading's own kind."""
        if self.noise is None:
            return None
        number, unit = split_quantity(self.noise) if isinstance(self.noise, str) else (self.noise, "")
        kinds = self._kinds(fluid)
        own = self.unit or SI_UNITS[self.measures]
        return number * self._factors(unit or next(k for k in kinds if conversion(own, k)), fluid)[0]

    def _kinds(self, fluid: Fluid) -> dict[str, float]:
        """The SI units that a reading may be given in, each with its factor to the measured quantity."""
        return {
            "pressure": {"m": fluid.specific_weight, "Pa": 1.0},
            "head": {"m": 1.0, "Pa": 1 / fluid.specific_weight},
            "flow": {"m3/s": 1.0, "kg/s": 1 / fluid.density},
            "temperature": {"K": 1.0},
        }[self.measures]

    def _factors(self, unit: str, fluid: Fluid) -> tuple[float, float]:
        advice = f"Use for example {_UNIT_EXAMPLES[self.measures]}"
        for si_unit, factor in self._kinds(fluid).items():
            try:
                factors = conversion(unit, si_unit)
            except ValueError as error:
                raise ValueError(f"{error}. {advice}") from None
            if factors is not None:
                return factors[0] * factor, factors[1]
        raise ValueError(f"{unit!r} is not a unit of {self.measures}. {advice}")
