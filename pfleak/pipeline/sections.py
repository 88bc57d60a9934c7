"""A length of pipe."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from pfleak.arrays import Floats
from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.tables import Metres, Pascals, TomlTable, quantity

Material = Literal["PE", "PVC"]


class Section(TomlTable):
    """A length of pipe with one bore, wall and roughness. A wall with a `material` creeps."""

    length: Annotated[Metres, Field(gt=0)]
    diameter: Annotated[Metres, Field(gt=0, le=15)]
    roughness: Annotated[Metres, Field(ge=0)] | None = None
    friction_factor: Annotated[float, Field(ge=0, le=10, strict=True)] | None = None
    wave_speed: Annotated[float, quantity("m/s"), Field(ge=10, le=3000)] | None = None
    wall_thickness: Annotated[Metres, Field(gt=0)] | None = None
    youngs_modulus: Annotated[Pascals, Field(ge=1e6)] | None = None
    material: Material | None = None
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
        return float(self.wave_speed_in(fluid.density, fluid.bulk_modulus))

    def wave_speed_in(self, density: ArrayLike, bulk_modulus: ArrayLike) -> Floats:
        """`celerity` for many liquids at once."""
        if self.wave_speed is not None:
            return np.full(np.shape(density), self.wave_speed)
        assert self.wall_thickness is not None and self.youngs_modulus is not None
        stretch = np.multiply(bulk_modulus, self.diameter) / (self.youngs_modulus * self.wall_thickness)
        return np.sqrt(np.divide(bulk_modulus, density) / (1 + stretch))
