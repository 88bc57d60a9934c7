"""The pumped liquids, and how their volume and viscosity follow the temperature."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator

from pfleak.arrays import Floats
from pfleak.pipeline.tables import Pascals, TomlTable, quantity
from pfleak.pipeline.units import GRAVITY, to_si

STANDARD_TEMPERATURE = 293.15
LIGHTEST_WATER = 990.0
_WATER_EXPANSION = 2.07e-4, 4.4e-6  # per K and K² from 20 °C; within 0.1% of the steam tables up to 80 °C
# API MPMS 11.1: α = K0/ρ² + K1/ρ + K2 per °F. Refined products are classed by their greatest density.
_CRUDE = 341.0957, 0.0, 0.0
_REFINED = (
    (770.352, (192.4571, 0.2438, 0.0)),
    (787.5195, (1489.067, 0.0, -0.0018684)),
    (838.3127, (330.301, 0.0, 0.0)),
    (np.inf, (103.872, 0.2701, 0.0)),
)
_THICKEST_WATER = 5e-6  # m²/s: what is as dense as water, but thicker, is a heavy oil
LIQUID_TEMPERATURES = 150.0, 700.0  # K; outside these the number was meant as °C or °F
_THICKEST = 0.1  # m²/s

Density = Annotated[float, quantity("kg/m3"), Field(ge=50, le=20_000)]


class Fluid(TomlTable):
    """The pumped liquid, at 20 °C. The defaults are water; the vapour pressure is absolute.

    `kinematic_viscosity` is one value, or (temperature, viscosity) pairs.
    """

    density: Density = 998.0
    kinematic_viscosity: float | tuple[tuple[float, float], ...] = 1e-6
    bulk_modulus: Annotated[Pascals, Field(ge=1e7)] = 2.19e9
    vapour_pressure: Annotated[Pascals, Field(ge=0)] = 2340.0
    thermal_expansion: Annotated[float, quantity("1/K"), Field(ge=0, le=0.01)] | None = None

    @field_validator("kinematic_viscosity", mode="before")
    @classmethod
    def _parse_viscosity(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple):
            return _viscosity(given)
        if len(given) < 2 or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in given):
            raise ValueError('give one value, or two or more pairs such as ["20 degC", "70 cSt"]')
        points = sorted((_temperature(temperature), _viscosity(value)) for temperature, value in given)
        warming, thinning = np.diff(points, axis=0).T
        if (warming == 0).any() or (thinning > 0).any():
            raise ValueError("give each temperature once, with viscosities that fall as it rises")
        return tuple(points)

    @property
    def specific_weight(self) -> float:
        """Pascals per metre of head, ρg."""
        return self.density * GRAVITY

    @property
    def viscosity(self) -> float:
        """Kinematic viscosity at 20 °C, m²/s."""
        stated = self.kinematic_viscosity
        return stated if isinstance(stated, float) else float(self.viscosity_at(STANDARD_TEMPERATURE))

    def si_factors(self, measure: str) -> dict[str, float]:
        """The SI units in which a `measure` of this liquid may be given, each with its factor to it."""
        return {
            "pressure": {"m": self.specific_weight, "Pa": 1.0},
            "head": {"m": 1.0, "Pa": 1 / self.specific_weight},
            "flow": {"m3/s": 1.0, "kg/s": 1 / self.density},
            "volume": {"m3": 1.0, "kg": 1 / self.density},
            "temperature": {"K": 1.0},
            "density": {"kg/m3": 1.0},
        }[measure]

    def viscosity_at(self, temperature: ArrayLike) -> Floats:
        """m²/s at `temperature` K. Between and beyond the stated points, ln ν is linear in 1/T (Andrade).

        >>> crude = Fluid(kinematic_viscosity=[["20 degC", "70 cSt"], ["60 degC", "14 cSt"]])
        >>> (1e6 * crude.viscosity_at([293.15, 313.15, 333.15])).round(1).tolist()
        [70.0, 29.7, 14.0]
        """
        if isinstance(self.kinematic_viscosity, float):
            return np.full(np.shape(temperature), self.kinematic_viscosity)
        temperatures, values = np.transpose(self.kinematic_viscosity)
        known, logs, wanted = -1 / temperatures, np.log(values), -1 / np.asarray(temperature, float)
        cell = np.clip(np.searchsorted(known, wanted) - 1, 0, len(known) - 2)
        return np.exp(logs[cell] + (np.diff(logs) / np.diff(known))[cell] * (wanted - known[cell]))

    def expansion(self, temperature: ArrayLike) -> Floats:
        """Volume at `temperature` K over volume at 20 °C: exp(αΔT·(1 + 0.8αΔT)), as in API MPMS 11.1.

        α is `thermal_expansion`, or else follows from the density. Water has its own curve.

        >>> round(float(Fluid(density=850).expansion(303.15)), 4)
        1.0086
        """
        warming = np.asarray(temperature, float) - STANDARD_TEMPERATURE
        alpha = self.thermal_expansion
        if alpha is None and self.density >= LIGHTEST_WATER and self.viscosity < _THICKEST_WATER:
            return 1 + warming * (_WATER_EXPANSION[0] + _WATER_EXPANSION[1] * warming)
        if alpha is None:
            k0, k1, k2 = self._expansion_constants()
            alpha = 1.8 * (k0 / self.density**2 + k1 / self.density + k2)
        return np.exp(alpha * warming * (1 + 0.8 * alpha * warming))

    def _expansion_constants(self) -> tuple[float, float, float]:
        return _CRUDE


class Product(Fluid):
    """One of the liquids of a batched line. A densitometer tells them apart."""

    name: Annotated[str, Field(min_length=1)]
    density: Density

    def _expansion_constants(self) -> tuple[float, float, float]:
        return next(constants for heaviest, constants in _REFINED if self.density < heaviest)


def _viscosity(given: Any) -> float:
    value = to_si(given, "m2/s")
    if not 0 < value <= _THICKEST:
        raise ValueError(
            f'{given!r} is out of range. A bare number is in m²/s: write "4 cSt" for centistokes'
        )
    return value


def _temperature(given: Any) -> float:
    value = to_si(given, "K")
    if not LIQUID_TEMPERATURES[0] < value < LIQUID_TEMPERATURES[1]:
        raise ValueError(f'{given!r} is out of range. A bare temperature is in kelvin: write "20 degC"')
    return value
