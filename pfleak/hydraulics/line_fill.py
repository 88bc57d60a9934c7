"""What is in the line and how warm it is, at any time: products and heat travel with the pumped volume."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfleak.arrays import Floats, running_integral
from pfleak.estimation.least_squares import Prior, least_squares
from pfleak.hydraulics.chain import Chain, Liquid, segment_joints
from pfleak.hydraulics.elements import Law
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE, Fluid
from pfleak.pipeline.pipeline import Pipeline, product_shares

_CELLS = 200
NEARBY = 0.01  # of the line: a densitometer this near a meter sees the same product
_CREEPING = 1e-4  # m/s: the least that the liquid is taken to move, so that its times are defined
# Buried pipe lies in ground of about 12 ± 8 °C, and a thermometer is within a kelvin of the model.
_GROUND, _GROUND_ERROR, _THERMOMETER_ERROR = 285.0, 8.0, 1.0
_COOLING_CHECKS = 8  # times at which each further thermometer is compared with the model
# Standard errors: of a tracked product as a share of the way to the next, and of a temperature as a share
# of its excess over the ground's, with two thermometers and with one.
_TRACKING_ERROR, _COOLING_ERROR, _UNMEASURED_COOLING = 0.04, 0.05, 0.4


class Gauge(NamedTuple):
    """A densitometer's or a thermometer's readings."""

    position: float
    time: Floats
    values: Floats


def liquid_of(pipeline: Pipeline, density: Floats, temperature: ArrayLike) -> Liquid:
    """The liquid that has `density` at 20 °C: the blend of the two products nearest in density."""
    products: Sequence[Fluid] = pipeline.products or [pipeline.fluid]
    bulk_modulus, log_viscosity, expansion = np.zeros((3, *np.shape(density)))
    for product, share in zip(products, np.moveaxis(product_shares(pipeline, density), -1, 0), strict=True):
        bulk_modulus += share * product.bulk_modulus
        log_viscosity += share * np.log(product.viscosity_at(temperature))
        expansion += share * product.expansion(temperature)
    return Liquid(density, bulk_modulus, np.exp(log_viscosity), expansion)


def product_range(pipeline: Pipeline) -> tuple[float, float]:
    """The density midway between the lightest and the heaviest product, and half their difference."""
    densities = [fluid.density for fluid in pipeline.products or [pipeline.fluid]]
    return (max(densities) + min(densities)) / 2, (max(densities) - min(densities)) / 2


class LineFill:
    """Follows the liquid through one record. Where no gauge has seen it, it is the mean of the products.

    Args:
        time: Increasing seconds that span the record.
        flows: At each time, the flow before the first shunt and after each one, m³/s.
        densitometers: With densities at 20 °C.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        time: Floats,
        flows: Floats,
        densitometers: Sequence[Gauge] = (),
        thermometers: Sequence[Gauge] = (),
    ) -> None:
        self.pipeline, self._time, self._flows = pipeline, time, flows
        self._densitometers, self._thermometers = densitometers, thermometers
        self._pipe = Chain(pipeline)
        self._edges = np.array([0, *(e.position for e in self._pipe.of_law(Law.SHUNT)), pipeline.length])

    @property
    def varies(self) -> bool:
        """Whether the liquid may be anything but the pipeline's `fluid` at 20 °C."""
        return bool(len(self.pipeline.products) > 1 or self._densitometers or self._thermometers)

    @cached_property
    def joints(self) -> Floats:
        """The ends of the cells that the liquid is followed in."""
        gauges = [sensor.position for sensor in self.pipeline.sensors]
        fixed = segment_joints(self.pipeline, gauges)
        even = np.linspace(0, self.pipeline.length, _CELLS + 1)
        return np.union1d(fixed, even[np.abs(even[:, None] - fixed).min(axis=1) > even[1] / 4])

    @cached_property
    def residence(self) -> float:
        """Seconds that the liquid takes from end to end, at the record's usual flows."""
        volumes = np.diff(self._pipe.integral(self._pipe.areas, self._edges))
        least = _CREEPING * self._pipe.areas.min()
        return float(np.sum(volumes / np.maximum(np.median(np.abs(self._flows), axis=0), least)))

    def chain(self, time: ArrayLike) -> Chain:
        """The line at a time. For an array of times, the chain's liquid has a row for each."""
        if not self.varies:
            return self._pipe
        when = np.asarray(time, float)[..., None]
        (density, density_error), (temperature, cooling) = self._density(when), self.temperature(time)
        other = liquid_of(self.pipeline, density + density_error, temperature - cooling)
        alternative = Chain(self.pipeline, self.joints, other)
        return Chain(self.pipeline, self.joints, liquid_of(self.pipeline, density, temperature), alternative)

    def flows(self, time: ArrayLike) -> Floats:
        """The flow in each cell, with a row for each time."""
        by_leg = np.stack([np.interp(np.asarray(time), self._time, own) for own in self._flows.T], axis=-1)
        return by_leg[..., np.searchsorted(self._edges[1:-1], self.joints[:-1], side="right")]

    def densitometer_beside(self, position: float) -> Gauge | None:
        near = NEARBY * self.pipeline.length
        return next((gauge for gauge in self._densitometers if abs(gauge.position - position) < near), None)

    def steady_flows(self, time: float) -> Floats:
        """The inflow and each shunt's draw, as in `SteadyState`."""
        by_leg = np.array([np.interp(time, self._time, own) for own in self._flows.T])
        return np.append(by_leg[0], -np.diff(by_leg))

    def unseen(self, time: ArrayLike) -> Floats:
        """By cell, 1 where no densitometer has seen the product, and 0 where one has."""
        return 1.0 * np.isnan(self._tracked(np.asarray(time, float)[..., None]))

    def contraction(self, time: ArrayLike) -> Floats:
        """By cell, the volume that the liquid loses each second as it cools, per metre of pipe."""
        when = np.asarray(time, float)[..., None]
        density, temperature = self._density(when)[0], self.temperature(time)[0]
        ground, rate = self.cooling
        now, later = (liquid_of(self.pipeline, density, temperature - fall).expansion for fall in (0.0, 1.0))
        areas = self._pipe.areas[self._pipe.segment(self.joints[:-1])]
        return areas * (1 - later / now) * rate * (temperature - ground)

    def _density(self, when: Floats) -> tuple[Floats, Floats]:
        """By cell, the density at 20 °C, and a standard error that points towards the other products."""
        (middle, reach), tracked = product_range(self.pipeline), self._tracked(when)
        error = -np.copysign(2 * _TRACKING_ERROR * reach, tracked - middle)
        return np.where(np.isnan(tracked), middle, tracked), np.where(np.isnan(tracked), reach, error)

    def _tracked(self, when: Floats) -> Floats:
        """Each cell's density as read in passing, by the first densitometer along the flow that saw it."""
        density = np.full((*when.shape[:-1], len(self.joints) - 1), np.nan)
        for gauge in sorted(self._densitometers, key=self._along_the_flow):
            passed = self._passage(when, self.joints, gauge.position)
            middle = (passed[..., 1:] + passed[..., :-1]) / 2
            seen = np.isnan(density) & (middle >= gauge.time[0]) & (middle <= gauge.time[-1])
            density = np.where(seen, _means(gauge, passed), density)
            if not np.isnan(density).any():
                break
        return density

    def temperature(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """By cell, in K, with a standard error."""
        if not self._thermometers:
            return np.array(STANDARD_TEMPERATURE), np.array(0.0)
        (ground, rate), when = self.cooling, np.asarray(time, float)[..., None]
        passed = self._passage(when, self.joints, self._first_thermometer.position)
        age = np.maximum(when - (passed[..., 1:] + passed[..., :-1]) / 2, 0)
        excess = (_means(self._first_thermometer, passed) - ground) * np.exp(-rate * age)
        return ground + excess, excess * (_COOLING_ERROR if rate else _UNMEASURED_COOLING)

    @cached_property
    def _first_thermometer(self) -> Gauge:
        return min(self._thermometers, key=self._along_the_flow)

    def _along_the_flow(self, gauge: Gauge) -> float:
        return gauge.position if self._flows.mean() >= 0 else -gauge.position

    @cached_property
    def cooling(self) -> tuple[float, float]:
        """The ground's temperature, and the share of its excess over that which the liquid loses a second."""
        further = [g for g in self._thermometers if g.position != self._first_thermometer.position]
        if not further:
            return _GROUND, 0.0
        first, entered, ages, found = self._first_thermometer, [], [], []
        for gauge in further:
            time = np.linspace(gauge.time[0], gauge.time[-1], _COOLING_CHECKS)
            passed = self._passage(time, np.array(gauge.position), first.position)
            entered.append(np.interp(passed, first.time, first.values))
            ages.append(np.maximum(time - passed, 0) / self.residence)
            found.append(np.interp(time, gauge.time, gauge.values))
        start, age, seen = (np.concatenate(parts) for parts in (entered, ages, found))

        def misfits(trials: Floats) -> Floats:
            ground, rate = trials.T[..., None]
            return (seen - ground - (start - ground) * np.exp(-rate * age)) / _THERMOMETER_ERROR

        prior = Prior(*np.array([(_GROUND, _GROUND_ERROR, 200, 400, 1e-4), (0.5, 3, 1e-6, 30, 1e-6)]).T)
        ground, rate = least_squares(misfits, prior, prior.mean, iterations=30, tolerance=1e-3).parameters
        return float(ground), float(rate / self.residence)

    def _passage(self, when: Floats, position: Floats, target: float) -> Floats:
        """When the liquid that is at `position` at time `when` passes `target`, earlier or later."""
        time, place = np.broadcast_arrays(when, position)
        legs = list(zip(pairwise(self._edges), self._pumped, strict=True))
        for (low, high), (clock, pumped, forward) in (*legs, *reversed(legs)):
            goal = np.where((place >= low) & (place <= high), np.clip(target, low, high), place)
            if (goal != place).any():
                volume = self._pipe.integral(self._pipe.areas, goal) - self._pipe.integral(
                    self._pipe.areas, place
                )
                time, place = (
                    np.interp(np.interp(time, clock, pumped) + forward * volume, pumped, clock),
                    goal,
                )
        return time

    @cached_property
    def _pumped(self) -> list[tuple[Floats, Floats, float]]:
        """For each leg: times, the volume pumped by then, and its direction. Flows hold beyond the record."""
        least, beyond = _CREEPING * self._pipe.areas.min(), 2 * self.pipeline.length / _CREEPING
        clock = np.concatenate([self._time[:1] - beyond, self._time, self._time[-1:] + beyond])
        legs = []
        for flows in self._flows.T:
            forward = float(np.sign(flows.mean()) or 1.0)
            along = np.maximum(forward * np.pad(flows, 1, "edge"), least)
            legs.append((clock, running_integral(clock, along), forward))
        return legs


def _means(gauge: Gauge, edges: Floats) -> Floats:
    """The gauge's mean between each two times, so that a front moves smoothly through a cell."""
    inside = np.clip(edges, gauge.time[0], gauge.time[-1])
    totals = np.interp(inside, gauge.time, running_integral(gauge.time, gauge.values))
    totals += (edges - inside) * np.interp(inside, gauge.time, gauge.values)
    spans, middles = np.diff(edges), (edges[..., 1:] + edges[..., :-1]) / 2
    brief = np.abs(spans) < 1e-3
    return np.where(brief, np.interp(middles, gauge.time, gauge.values), np.diff(totals) / (spans + brief))
