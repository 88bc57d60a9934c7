"""Steady levels against the pipeline: what is odd, what is impossible, and what would explain it."""

import math
from functools import cached_property
from itertools import combinations

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.elements import shut_ends
from pfleak.hydraulics.steady import AT_REST, flow_terms, meter_terms, stations_passed
from pfleak.identification.steady_fit import FRICTION_SHARE, SteadyFit, fit_steady
from pfleak.pipeline.units import ATMOSPHERE

_FASTEST = 15.0  # m/s; no liquid line runs faster
_METER_RATIO = 2.5
# In tolerances of a sound sensor, each about 0.5% of the largest reading.
ODD, _WRONG = 6.0, 30.0
# As factors on the nominal head loss.
_ODD_FRICTION, _WRONG_FRICTION = 1.4, 3.0
# Lengths in km or miles make the head loss 1,000 or 1,609 times the nominal, give or take a rough pipe.
_KILOMETRES = 400.0, 4000.0
# Of the nominal head loss: a little more than the friction of a pipe in fair order is off by.
_UNEXPLAINED_LOSS = 1.25 * FRICTION_SHARE
_FEWEST_BORES = 20  # in less, the flow has not even developed; a bench rig is over a hundred long
_FASTEST_USUAL = 6.0  # m/s; lines are designed for half this
_COMMON_UNITS = {
    "pressure": ("m", "bar", "kPa", "MPa", "psi", "Pa", "ft"),
    "flow": ("m3/h", "L/s", "m3/s", "L/min", "gpm", "bbl/d", "bbl/h"),
}


class LevelCheck:
    def __init__(self, steady_fit: SteadyFit, noise: Floats) -> None:
        self.steady_fit, self.noise, self.levels = steady_fit, noise, steady_fit.levels
        self.pipeline, self.probes = steady_fit.pipeline, steady_fit.probes
        self.chain: Chain = steady_fit.steady.chain
        self.ground = self.probes.is_head * self.pipeline.elevation(self.probes.positions)
        self.gauges = np.flatnonzero(self.probes.is_head)
        self._known_losses: dict[SteadyFit, Floats] = {}

    def findings(self) -> tuple[list[str], list[str]]:
        """Errors and warnings."""
        impossible = self._impossible(self.levels)
        stray, friction = self._stray(self.steady_fit), self._friction(self.steady_fit)
        if not impossible and stray < ODD and friction < _ODD_FRICTION:
            return [], self._kilometres() or self._missing_elevation()
        if swap := self._swap():
            return [swap], []
        causes = self._kilometres() or self._undeclared_station() + self._missing_elevation()
        if shut_ends(self.pipeline):
            causes.append("The pipeline says that an end is shut. Remove that if liquid passes it.")
        advice = " ".join([*self._unit(), *causes])
        cause = impossible or (self._stray_text() if stray >= ODD else self._friction_text())
        text = (
            f"{cause} {advice or 'Check the units, sensor positions, elevations and bore in the pipeline.'}"
        )
        if impossible or stray >= _WRONG or friction >= _WRONG_FRICTION:
            return [text], []
        return [], [text[0].upper() + text[1:]]

    def _impossible(self, levels: Floats) -> str | None:
        probes, area = self.probes, self.chain.areas.min()
        if self._is_stub():
            return f"the pipe is only {self.pipeline.length:g} m long."
        vacuum = -1.1 * ATMOSPHERE / self.pipeline.fluid.specific_weight
        for index, column in enumerate(probes.columns):
            if not probes.is_head[index] and abs(levels[index]) > _FASTEST * area:
                return f"{column} means {abs(levels[index]) / area:.3g} m/s in this bore."
            if probes.is_head[index] and levels[index] - self.ground[index] < vacuum - 3 * self.noise[index]:
                return f"{column} reads below a vacuum."
        if (speed := self._unmetered_speed()) > _FASTEST:
            return f"the fall in pressure means {speed:.3g} m/s in this bore."
        # Meters are compared as the inflow that each implies, with no unmetered branch between them.
        draws = meter_terms(self.chain, probes)[probes.is_branch, 1:]
        passed = -flow_terms(self.chain, probes.positions)[:, 1:]
        inflows = levels + passed @ np.linalg.pinv(draws) @ levels[probes.is_branch]
        unmetered = passed @ ~draws.any(axis=0)
        passing = probes.is_flow & ~self.steady_fit.idle
        for leg in sorted(set(unmetered[passing])):
            meters = [(abs(inflows[i]), inflows[i], i) for i in np.flatnonzero(passing & (unmetered == leg))]
            (_, least, one), (size, most, other) = min(meters), max(meters)
            drawn = np.abs(levels[probes.is_branch]).sum()
            if size > max(AT_REST * area, 10 * self.noise[other], drawn) and least / most < 1 / _METER_RATIO:
                first, second = probes.columns[one], probes.columns[other]
                how = "the other way from" if least / most < -0.1 else f"{100 * abs(least / most):.2g}% of"
                return f"{first} reads {how} {second}. Flow is positive from inlet to outlet on every meter."
        return None

    def _stray(self, steady_fit: SteadyFit) -> float:
        """In tolerances, how far the worst pressure is off the grade line, beyond a leak's bend."""
        if len(self._spans[0]) < 2:
            return 0.0
        imbalance = abs(steady_fit.imbalance) / (
            np.abs(steady_fit.levels[self.probes.is_flow]).max(initial=0) + 1e-300
        )
        bend = 0.5 * min(imbalance, 0.6) * abs(self._losses(steady_fit)[0].sum())
        return float(np.max(((np.abs(steady_fit.misfits) - bend) / steady_fit.tolerances)[self.gauges]))

    def _friction(self, steady_fit: SteadyFit) -> float:
        """By what factor the head loss differs from the nominal, beyond the sensors' tolerance."""
        if not len(self._spans[0]) or not self.probes.is_flow.any():
            return 1.0
        measured, nominal = self._losses(steady_fit).sum(axis=1)
        slack = ODD * steady_fit.tolerances[self.gauges[0]]
        measured = measured if nominal else abs(measured)  # A line at rest has no direction.
        if abs(measured - nominal) <= slack:
            return 1.0
        if measured > nominal:
            return float((measured - slack) / max(nominal, 0.5 * slack))
        return float(nominal / (measured + slack)) if measured > -slack else np.inf

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second sensor of each neighbouring pair of pressures with no station between."""
        plain = np.diff(stations_passed(self.chain, self.probes.positions[self.gauges])) == 0
        return self.gauges[:-1][plain], self.gauges[1:][plain]

    def _losses(self, steady_fit: SteadyFit) -> Floats:
        """The measured and the nominal head loss along the flow, by span."""
        if steady_fit not in self._known_losses:
            (first, second), steady, places = self._spans, steady_fit.steady, self.probes.positions
            measured = -steady_fit.levels - self.chain.integral(self.chain.excess_weight, places)
            falls = np.array([measured, steady.loss(places) / steady.friction])
            losses = (falls[:, second] - falls[:, first]) * self._directions(steady_fit)
            self._known_losses[steady_fit] = losses
        return self._known_losses[steady_fit]

    def _directions(self, steady_fit: SteadyFit) -> Floats:
        first, second = (self.probes.positions[sensors] for sensors in self._spans)
        return np.where(steady_fit.steady.loss(second) - steady_fit.steady.loss(first) < 0, -1.0, 1.0)

    def _stray_text(self) -> str:
        worst = int(np.argmax(np.abs(self.steady_fit.misfits) * self.probes.is_head))
        misfit = self.steady_fit.misfits[worst]
        side = "above" if misfit > 0 else "below"
        return (
            f"{self.probes.columns[worst]} reads {abs(misfit):.3g} m {side} the grade line of the pressures."
        )

    def _friction_text(self) -> str:
        measured, nominal = self._losses(self.steady_fit).sum(axis=1)
        text = f"the head loss is {measured:.3g} m, where the flow and bore give {nominal:.3g} m."
        if measured <= 0:
            return f"{text} The end sensors may be swapped, or the flow may have the wrong sign."
        if nominal > 0 and len(self.pipeline.sections) == 1:
            bore = self.pipeline.sections[0].diameter * (nominal / measured) ** 0.2
            text += f" A bore (diameter) of about {1000 * bore:.3g} mm would explain it."
        return text

    def _fitted(self, levels: Floats) -> SteadyFit:
        return fit_steady(self.chain, self.probes, levels, self.noise)

    def _fits(self, levels: Floats) -> bool:
        steady_fit = self._fitted(levels)
        sound = self._stray(steady_fit) < ODD / 2 and self._friction(steady_fit) < 1.15
        return sound and not self._impossible(levels)

    def _swap(self) -> str | None:
        # With only two pressures, a flow of the wrong sign looks the same.
        for pair in map(list, combinations(self.gauges.tolist(), 2) if len(self.gauges) > 2 else ()):
            readings = self.levels - self.ground
            readings[pair] = readings[pair[::-1]]
            if self._fits(readings + self.ground):
                first, second = (self.probes.columns[index] for index in pair)
                return (
                    f"{first} and {second} look swapped. Exchange their positions or sides in the pipeline."
                )
        return None

    def _is_stub(self) -> bool:
        return self.pipeline.length < _FEWEST_BORES * self.pipeline.sections[0].diameter

    def _unmetered_speed(self) -> float:
        """The speed that the grade line implies where no meter measures it, m/s."""
        if self.probes.is_flow.any() or not len(self._spans[0]):
            return 0.0
        return float(abs(self.steady_fit.steady.throughput) / self.chain.areas.min())

    def _kilometres(self) -> list[str]:
        """Advice, if the head loss is that of a line a thousand times as long."""
        measured, nominal = self._losses(self.steady_fit).sum(axis=1)
        metered = self.probes.is_flow.any() and self._friction(self.steady_fit) > _ODD_FRICTION
        if (
            self._is_stub()
            or self._unmetered_speed() > _FASTEST_USUAL
            or (metered and _KILOMETRES[0] * nominal < measured < _KILOMETRES[1] * nominal)
        ):
            span = np.ptp(self.probes.positions)
            return [
                f"The sensors span only {span:g} m. Are the length or the positions in km? A bare number is "
                f'metres: write "{span:g} km".'
            ]
        return []

    def _missing_elevation(self) -> list[str]:
        """Advice, if the pipe is taken to be level and the pressures say more than friction explains."""
        by_pressure = any(sensor.measures == "pressure" for sensor in self.pipeline.sensors)
        if not by_pressure or any(section.elevation for section in self.pipeline.sections):
            return []
        measured, nominal = self._losses(self.steady_fit).sum(axis=1)
        slack = ODD * self.steady_fit.tolerances[self.gauges].max(initial=0)
        if self.probes.is_flow.any():
            # Friction goes with the square of a flow that is known no better than the meters agree.
            flow = np.abs(self.levels[self.probes.is_flow]).max() + 1e-300
            slack = math.hypot(slack, 2 * nominal * self.steady_fit.imbalance / flow)
        unsure = self.steady_fit.steady.transitional.any() or not self.probes.is_flow.any()
        climbs = not unsure and abs(measured - nominal) > math.hypot(_UNEXPLAINED_LOSS * nominal, slack)
        if not climbs and self._stray(self.steady_fit) < ODD / 2:
            return []
        sign = (
            f"the head loss is {measured:.3g} m where friction gives {nominal:.3g} m"
            if climbs
            else "the pressures stray from its grade line"
        )
        return [
            f"The pipeline has no elevation, and {sign}. Unless the line is level, add its elevation: "
            "without it the interval is wider, and the orifice coefficient is rough."
        ]

    def _undeclared_station(self) -> list[str]:
        """Advice, if a step in head within one span would make the record fit."""
        (measured, nominal), columns, places = (
            self._losses(self.steady_fit),
            self.probes.columns,
            self.probes.positions,
        )
        advice = []
        for span, (first, second, direction) in enumerate(
            zip(*self._spans, self._directions(self.steady_fit), strict=True)
        ):
            others = nominal.sum() - nominal[span]
            friction = (measured.sum() - measured[span]) / others if others > nominal[span] / 10 else 1.0
            gain = friction * nominal[span] - measured[span]
            step = -direction * gain * (np.arange(len(columns)) >= second)
            if self._fits(self.levels + (step - step.min()) * self.probes.is_head):
                kind = f"a pump added {gain:.3g}" if gain > 0 else f"a valve took {-gain:.3g}"
                advice.append(
                    f"{kind} m between {columns[first]} and {columns[second]} "
                    f"({places[first]:,.0f} to {places[second]:,.0f} m)"
                )
        return [f"It would fit if {', or if '.join(advice[:2])}: if so, add a [[station]]."] if advice else []

    def _unit(self) -> list[str]:
        """Advice, if another unit for one sensor or for all of a kind would make the record fit."""
        sensors, is_head = {sensor.column: sensor for sensor in self.pipeline.sensors}, self.probes.is_head
        groups: list[list[int]] = [[index] for index in range(len(is_head))]
        groups += [np.flatnonzero(kind).tolist() for kind in (~is_head, is_head) if kind.sum() > 1]
        advice = []
        for group in groups:
            members = [sensors[self.probes.columns[index]] for index in group]
            for unit in _COMMON_UNITS.get(members[0].measures, ()):
                if any(sensor.measures != members[0].measures or sensor.unit == unit for sensor in members):
                    continue
                fluid, levels = self.pipeline.fluid, self.levels - self.ground
                levels[group] *= [
                    sensor.model_copy(update={"unit": unit}).conversion(fluid)[0]
                    / sensor.conversion(fluid)[0]
                    for sensor in members
                ]
                if self._fits(levels + self.ground):
                    advice.append(f"{', '.join(sensor.column for sensor in members)} were in {unit}")
        return (
            [f"It would fit if {', or if '.join(advice[:3])}: check the unit in the pipeline."]
            if advice
            else []
        )
