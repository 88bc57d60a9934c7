"""A leak as a round hole with a sharp edge: q = λ√h, with λ = Cd·(πd²/4)·√(2g)."""

import math

from pfleak.pipeline.units import GRAVITY

DISCHARGE_COEFFICIENT = 0.61


def hole_coefficient(diameter: float) -> float:
    """λ in m^2.5/s of a hole that is `diameter` metres across."""
    return DISCHARGE_COEFFICIENT * math.pi * diameter**2 / 4 * math.sqrt(2 * GRAVITY)


def hole_diameter(orifice_coefficient: float) -> float:
    """Metres across the hole that leaks as much.

    >>> round(hole_diameter(2.122e-4), 4)
    0.01
    """
    return math.sqrt(orifice_coefficient / hole_coefficient(1.0))
