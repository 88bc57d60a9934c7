"""The law of `friction.py` as a ratio of polynomials, for loops that cannot afford log10 and pow."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyvander

from pfleak.arrays import Floats
from pfleak.hydraulics.friction import LAMINAR_LIMIT, TURBULENT_LIMIT
from pfleak.pipeline.parts import Fluid, Section
from pfleak.pipeline.units import GRAVITY

DEGREE = 5
_HIGHEST_REYNOLDS = 1e8
_REWEIGHTINGS = 4


def friction_coefficients(section: Section, fluid: Fluid) -> Floats:
    """The 15 numbers c from which `stepping.resistance` gives the head lost per metre and per m³/s.

    With x = c[0]·|Q| and s the smooth step of (x − 1)·c[1], the loss per metre is
    Q·((1 − s)·c[2] + s·x·N(x)/D(x)), where N has coefficients c[3:9] and D has c[9:15], lowest
    first. Scale c[2:9] to scale the loss. It is within 0.2% of `friction_slope` up to Re 10⁸.

    >>> pipe = Section(length=1, diameter=0.1, roughness=1e-4, wave_speed=1000)
    >>> friction_coefficients(pipe, Fluid()).shape
    (15,)
    """
    unit_flow = LAMINAR_LIMIT * fluid.kinematic_viscosity * section.area / section.diameter
    per_factor = unit_flow / (2 * GRAVITY * section.diameter * section.area**2)
    if section.roughness is None:
        # A fixed factor holds at every flow, so the step is moved to a flow too small to matter.
        shrink = 1e-12
        constant = np.eye(DEGREE + 1)[0]
        factor = shrink * per_factor * (section.friction_factor or 0.0)
        return np.r_[1 / (shrink * unit_flow), 1.0, factor, factor * constant, constant]
    numerator, denominator = _swamee_jain_ratio(section.roughness / section.diameter)
    steepness = LAMINAR_LIMIT / (TURBULENT_LIMIT - LAMINAR_LIMIT)
    return np.r_[
        1 / unit_flow, steepness, per_factor * 64 / LAMINAR_LIMIT, per_factor * numerator, denominator
    ]


@lru_cache(maxsize=256)
def _swamee_jain_ratio(relative_roughness: float) -> tuple[Floats, Floats]:
    """Least relative error by Sanathanan–Koerner iteration. The coefficients come out positive: no pole."""
    reynolds = np.geomspace(LAMINAR_LIMIT, _HIGHEST_REYNOLDS, 120)
    factor = 0.25 / np.log10(relative_roughness / 3.7 + 5.74 / reynolds**0.9) ** 2
    powers = polyvander(reynolds / LAMINAR_LIMIT, DEGREE)
    denominator = np.poly(-np.geomspace(1, 1e4, DEGREE))[::-1].astype(float)
    for _ in range(_REWEIGHTINGS):
        weighted = powers / (powers @ denominator)[:, None]
        design = np.hstack([weighted / factor[:, None], -weighted[:, 1:]])
        norms = np.linalg.norm(design, axis=0)
        fitted = np.linalg.lstsq(design / norms, weighted[:, 0])[0] / norms
        denominator = np.r_[1.0, fitted[DEGREE + 1 :]]
    return fitted[: DEGREE + 1], denominator
