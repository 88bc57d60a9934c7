"""Sensors that run late or are damped.

A reading that is late by δ is out by −δ times the signal's slope. That is linear in δ, so the delays are
integrated out of the likelihood, and every wave in the window measures them.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.likelihood.readings import Readings
from pfleak.pipeline.damping import damped
from pfleak.preparation.window import Window
from pfleak.signals.traces import instrument_of

# Seconds: the usual skew between stations' clocks, and the usual damping of a transmitter and of a meter.
_CLOCK, _PRESSURE_DAMPING, _METER_DAMPING = 0.7, 0.7, 4.0
_POLLING = 0.3  # of a period: a sample may be from any time in it
_MOST_OF_A_TRANSIT = 0.25
_STATED_DAMPING_ERROR = 0.1
_MOST_SMEAR = 1.5
_EXACT = 1e-7  # seconds


class Allowance(NamedTuple):
    """By sensor: how late it is expected to be and the deviation of that, and its damping, all in seconds.

    `smear` and `smear_spread` say the same of how much of that damping's rounding it shows.
    """

    delay: Floats
    spread: Floats
    damping: Floats
    smear: Floats
    smear_spread: Floats

    @classmethod
    def of(cls, window: Window, *, usual: bool) -> "Allowance":
        """What is calibrated or stated. The rest is as on a `usual` SCADA system, or else exact."""
        rows, most = [], _MOST_OF_A_TRANSIT * window.scales.transit
        for trace, sensor in zip(window.traces, window.sensors, strict=True):
            clock, damping = sensor.clock_uncertainty, sensor.damping
            if (own := instrument_of(window.pipeline, sensor.column)) and own.delay and own.damping:
                # A clock may have been set since.
                lag, error = own.damping
                late = own.delay.widened(usual * _CLOCK)
                rows.append((*late, lag, 1.0, min(2 * error / (lag + _EXACT), _MOST_SMEAR) + _EXACT))
                continue
            if clock is None:
                clock = usual * math.hypot(_POLLING * trace.resolution, min(_CLOCK, most))
            clock = max(clock, _EXACT)
            if damping is None:
                damping = usual * min(_PRESSURE_DAMPING if trace.kind == "head" else _METER_DAMPING, most)
                rows.append((0.0, math.hypot(clock, damping), damping, 0.0, 1.0))
            else:
                spread = math.hypot(clock, _STATED_DAMPING_ERROR * damping)
                rows.append((damping, spread, damping, 1.0, 3 * _STATED_DAMPING_ERROR))
        return cls(*np.transpose(rows))

    @property
    def is_exact(self) -> bool:
        return bool(self.spread.max() <= _EXACT)


@dataclass(frozen=True, eq=False)
class Timing:
    """An allowance, with the `applied` seconds by which each trace has been moved earlier.

    `signals` are each sensor's times and values as a fit has them, without their noise.
    """

    allowance: Allowance
    applied: Floats
    signals: list[tuple[Floats, Floats]]

    def patterns(self, readings: Readings) -> Floats:
        """What one deviation of each delay, and then of each smear, adds to the readings."""
        allowance, patterns = self.allowance, np.zeros((2, len(self.signals), len(readings.time)))
        for sensor, ((time, values), own) in enumerate(zip(self.signals, readings.by_sensor, strict=True)):
            if len(time) > 1:
                at, damping = readings.time[own], allowance.damping[sensor]
                slope = np.interp(at, time, np.gradient(values, time))
                smear = np.interp(at + damping, time, damped(time, values, damping)) - np.interp(
                    at, time, values
                )
                patterns[0, sensor, own] = -allowance.spread[sensor] * slope
                patterns[1, sensor, own] = allowance.smear_spread[sensor] * smear
        return patterns.reshape(-1, len(readings.time))

    @property
    def offsets(self) -> Floats:
        """How many deviations the traces as they stand are from what is expected of them, by pattern."""
        allowance = self.allowance
        delays = (self.applied - allowance.delay) / allowance.spread
        return np.append(delays, -allowance.smear / allowance.smear_spread)


def moved_earlier(window: Window, seconds: Floats) -> Window:
    """The window with each trace's samples so much earlier."""
    traces = [replace(t, time=t.time - late) for t, late in zip(window.traces, seconds, strict=True)]
    return replace(window, traces=traces)
