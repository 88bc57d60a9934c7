"""A filter's fit to a leg: whether it is good, what it says of the leak, and its charts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.evidence import HEAD_CHANGE_LABEL, LITRES, TIME_LABEL, Panel, Series
from pfleak.methods.result import Leak
from pfleak.methods.sir.leg import INFLOW, INTERIOR, MeteredLeg
from pfleak.methods.slow_response import SIGNIFICANT, poor_fit
from pfleak.signals.traces import Trace

_MOST_POINTS = 600
_TOLERATED_SHARE = 0.15  # Of the leak's largest effect: a grid errs that much.


@dataclass(frozen=True, eq=False)
class Track:
    """A filter's estimates at each of `time`. `sensors` has a column per flow meter and interior sensor."""

    leg: MeteredLeg
    position: float
    time: Floats
    sensors: Floats
    leak_head: Floats
    leak_flow: Floats

    @cached_property
    def pressure_head(self) -> Floats:
        """Head above the pipe at the leak; NaN where there is none to drive a leak."""
        chain = self.leg.chain
        head = (self.leak_head - chain.pipeline.elevation(self.position)) / chain.weights[
            chain.segment(self.position)
        ]
        return np.where(head > 0, head, np.nan)

    def leak(self) -> Leak:
        """The position, and the leak's flow and orifice coefficient once it has settled."""
        settled = self.time >= min(self.leg.settled, self.time[-1])
        flow, root = float(self.leak_flow[settled].mean()), float(np.sqrt(self.pressure_head[settled]).mean())
        coefficient = flow / root if root > 0 else None
        return Leak(
            position=self.position, leak_flow=flow, orifice_coefficient=coefficient, onset=self.leg.onset
        )

    def doubts(self) -> list[str]:
        """A warning that names the sensors whose settled readings the fit misses, if there are any."""
        leg, missed = self.leg, []
        flows = leg.flow + np.array([0, leg.first_guess])
        head_effect = float(np.ptp(np.diff(leg.loss(flows, leg.span), axis=0))) / 4
        for index, (trace, fit) in enumerate(zip(leg.traces[INFLOW:], self.sensors.T, strict=True), INFLOW):
            settled = (trace.time >= leg.settled) & (trace.time <= leg.stop)
            if count := np.count_nonzero(settled):
                bias = (trace.values[settled] - np.interp(trace.time[settled], self.time, fit)).sum() / count
                error = leg.noise[index] * np.sqrt(1 / count + 1 / leg.calibrated[index])
                effect = leg.first_guess if trace.kind == "flow" else head_effect
                if abs(bias) > SIGNIFICANT * error + _TOLERATED_SHARE * effect:
                    missed.append(trace.column)
        return [poor_fit(missed)] if missed else []

    def signal_panels(self) -> tuple[Panel, ...]:
        """The readings with the fit: flows, then any interior heads as changes since before the leak."""
        leg = self.leg
        shifts = np.r_[0, 0, leg.levels(leg.onset)[INTERIOR:]]
        series = [
            part
            for trace, fit, shift in zip(leg.traces[INFLOW:], self.sensors.T, shifts, strict=True)
            for part in self._compared(trace, fit, shift)
        ]
        marks = (("onset", leg.onset),)
        panels = (
            Panel("End flows and the fit", TIME_LABEL, "Flow (L/s)", tuple(series[:4]), marks),
            Panel("Interior heads and the fit", TIME_LABEL, HEAD_CHANGE_LABEL, tuple(series[4:]), marks),
        )
        return tuple(panel for panel in panels if panel.series)

    def leak_panels(self) -> tuple[Panel, ...]:
        """The leak's flow, orifice coefficient and pressure head over time."""
        charts = (
            ("Leak flow", "L/s", LITRES * self.leak_flow),
            ("Orifice coefficient λ", "m^2.5/s", self.leak_flow / np.sqrt(self.pressure_head)),
            ("Pressure head at the leak", "m", self.pressure_head),
        )
        return tuple(
            Panel(name, TIME_LABEL, f"{name} ({unit})", (self._line(name, y),)) for name, unit, y in charts
        )

    def _line(self, label: str, values: Floats) -> Series:
        stride = 1 + len(values) // _MOST_POINTS
        return Series(label, self.time[::stride], values[::stride])

    def _compared(self, trace: Trace, fit: Floats, shift: float) -> tuple[Series, Series]:
        onset, stop = self.leg.onset, self.leg.stop
        first, last = np.searchsorted(trace.time, [onset - (stop - onset) / 2, stop])
        shown = slice(first, last + 1, 1 + (last - first) // _MOST_POINTS)
        scale = LITRES if trace.kind == "flow" else 1
        readings = Series(trace.column, trace.time[shown], scale * (trace.values[shown] - shift), "samples")
        return readings, self._line(trace.column, scale * (fit - shift))
