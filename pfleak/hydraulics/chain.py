"""The line at one moment, as a chain: segments of uniform pipe and liquid, with elements between them.

Heads are pressures in metres of the pipeline's `fluid` at 20 °C, plus the elevation. Flows are volumes at
20 °C. Both are continuous where the liquid changes.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, Ints
from pfleak.hydraulics.elements import Element, Law, equipment
from pfleak.hydraulics.friction import friction_slope
from pfleak.pipeline.calibration import span_factors
from pfleak.pipeline.pipeline import Pipeline, calibration_of, product_shares
from pfleak.pipeline.sections import Section
from pfleak.pipeline.units import GRAVITY


class Liquid(NamedTuple):
    """The liquid in each of some lengths of pipe: density and bulk modulus at 20 °C, and as it is there,
    its kinematic viscosity and its volume over that at 20 °C.
    """

    density: Floats
    bulk_modulus: Floats
    viscosity: Floats
    expansion: Floats


def segment_joints(pipeline: Pipeline, cuts: ArrayLike = ()) -> Floats:
    """Where sections meet, where elements stand, where calibrated spans meet, and any further `cuts`."""
    places = [element.position for element in equipment(pipeline)]
    places += [span.start for span in known.spans] if (known := calibration_of(pipeline)) else []
    return np.array(sorted({*pipeline.joints.tolist(), *places, *np.asarray(cuts, float).tolist()}))


class Chain:
    """A pipeline full of known liquid. Arrays are by segment, along their last axis.

    Args:
        joints: The segments' ends; by default the fewest that the pipe and its elements need.
        liquid: In each segment; by default the pipeline's `fluid` at 20 °C.
        alternative: The line with the liquid one standard error away from that, if it is in doubt.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        joints: Floats | None = None,
        liquid: Liquid | None = None,
        alternative: "Chain | None" = None,
    ) -> None:
        self.pipeline, self.alternative = pipeline, alternative
        self.joints = segment_joints(pipeline) if joints is None else joints
        self.lengths, self.middles = np.diff(self.joints), (self.joints[1:] + self.joints[:-1]) / 2
        self.sections = pipeline.section_index(self.middles)
        self.areas = np.array([section.area for section in pipeline.sections])[self.sections]
        fluid = pipeline.fluid
        uniform = np.outer(
            [fluid.density, fluid.bulk_modulus, fluid.viscosity, 1], np.ones(len(self.lengths))
        )
        self.liquid = liquid or Liquid(*uniform)
        self.elements = equipment(pipeline)

    def of_law(self, law: Law) -> list[Element]:
        """The elements with that law, from inlet to outlet."""
        return [element for element in self.elements if element.law is law]

    @cached_property
    def weights(self) -> Floats:
        """The liquid's density as it is, over that which heads are measured in."""
        return self.liquid.density / self.liquid.expansion / self.pipeline.fluid.density

    @cached_property
    def wave_speeds(self) -> Floats:
        speeds = np.empty_like(self.lengths)
        for section, own in self._by_section:
            speeds[own] = section.wave_speed_in(self.liquid.density[own], self.liquid.bulk_modulus[own])
        return speeds * self._corrections[1]

    @cached_property
    def inertia(self) -> Floats:
        """Per metre: the head that speeds the flow up by 1 m³/s each second, 1/gA for the usual liquid."""
        return self.liquid.density / self.pipeline.fluid.density / (GRAVITY * self.areas)

    @cached_property
    def storage(self) -> Floats:
        """Per metre: the volume stored for each metre of head, gA/a² for the usual liquid."""
        return 1 / (self.inertia * self.wave_speeds**2)

    @cached_property
    def impedances(self) -> Floats:
        """B: metres of head in a wave per m³/s of flow."""
        return self.inertia * self.wave_speeds

    @cached_property
    def excess_weight(self) -> Floats:
        """Per metre: the head lost in lifting liquid that is heavier than heads are measured in."""
        return (self.weights - 1) * np.diff(self.pipeline.elevation(self.joints)) / self.lengths

    def friction(self, flows: ArrayLike) -> Floats:
        """Per metre: the nominal head lost at `flows`, which broadcast against the segments."""
        actual, viscosity = np.multiply(flows, self.liquid.expansion), self.liquid.viscosity
        slopes = np.empty(actual.shape)
        for section, own in self._by_section:
            slopes[..., own] = friction_slope(actual[..., own], section, viscosity[..., own])
        return self.weights * slopes * self._corrections[0]

    def integral(self, per_metre: Floats, position: ArrayLike) -> Floats:
        """From the inlet to `position`, with shape per_metre.shape[:-1] + position.shape."""
        position = np.asarray(position, float)
        segment, through = self.segment(position), (per_metre * self.lengths).cumsum(axis=-1)
        beyond = self.joints[1:][segment] - position
        return through.take(segment, axis=-1) - per_metre.take(segment, axis=-1) * beyond

    def segment(self, position: ArrayLike) -> Ints:
        """Which segment holds `position`; a joint belongs to the one after it."""
        return self.joints[1:-1].searchsorted(np.asarray(position, float), side="right")

    def travel_time(self, position: ArrayLike) -> Floats:
        """Seconds that a wave takes from the inlet to `position`."""
        return np.interp(np.asarray(position, float), self.joints, self._joint_times)

    def position_after(self, travel_time: ArrayLike) -> Floats:
        """Where a wave is, `travel_time` seconds after it left the inlet."""
        return np.interp(np.asarray(travel_time, float), self._joint_times, self.joints)

    @cached_property
    def _corrections(self) -> list[Floats] | list[float]:
        """A calibration's factors on friction and on wave speed."""
        if (known := calibration_of(self.pipeline)) is None:
            return [1.0, 1.0]
        shares = product_shares(self.pipeline, self.liquid.density)
        return [span_factors(known, name, self.middles, shares) for name in ("friction", "wave_speed")]

    @cached_property
    def _by_section(self) -> list[tuple[Section, slice]]:
        """Each section of the pipeline, with its segments."""
        sections = self.pipeline.sections
        firsts = self.sections.searchsorted(np.arange(len(sections) + 1)).tolist()
        return list(zip(sections, map(slice, firsts, firsts[1:]), strict=True))

    @cached_property
    def _joint_times(self) -> Floats:
        return np.append(0.0, np.cumsum(self.lengths / self.wave_speeds))
