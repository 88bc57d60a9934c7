"""Reads a finished estimate: each leak's figures, and whether the fit can be believed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfleak.arrays import Bools, Floats, Ints
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.estimate import Estimate
from pfleak.methods.bank.uncertainty import long_run_variance

_MEASURED_SPEED_ERROR = 0.01
_MASKING_SHARE = 0.05  # of the leak's wave
_FEWEST_QUIET, _FEWEST_PASSING = 4, 16  # readings
_PASSING_OUTLIERS = 0.15  # of the readings in the first two crossings
_CLEAR_MISFIT = 6.0  # standard errors
# Smaller misfits than these shares of the leak's own effect are the model's, and the interval covers them.
_LASTING_HEAD_SHARE, _LASTING_FLOW_SHARE, _PASSING_SHARE = 0.05, 0.3, 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    """Figures of an estimate. Leaks are numbered as in its hypothesis."""

    estimate: Estimate

    @cached_property
    def leaks(self) -> Floats:
        return self.estimate.fit.hypothesis[wg.LINE_COLUMNS :].reshape(-1, wg.LEAK_COLUMNS)

    @cached_property
    def history(self) -> Floats:
        """Flow and pressure head by step and leak."""
        return self.estimate.model.leak_history(self.estimate.gains, self.estimate.fit.hypothesis)

    @cached_property
    def residuals(self) -> Floats:
        """Each reading less the smoothed fit."""
        return self._smoothed[0] * self.estimate.uncertainty.noise(self.estimate.model)

    @property
    def wave_speed(self) -> float | None:
        """Over the whole line in m/s, if the record holds it."""
        model, prior, fit = self.estimate.model, self.estimate.prior, self.estimate.fit
        # With zones, the common factor alone is never well known.
        weights = np.zeros(len(fit.hypothesis))
        weights[wg.SPEED] = 1
        shares = (
            np.bincount(model.grid.line.zone, model.grid.line.delay, wg.ZONES) / model.grid.line.delay.sum()
        )
        zones = slice(wg.ZONE_SPEED, wg.ZONE_SPEED + wg.ZONES)
        weights[zones] = shares
        error = math.sqrt(weights[prior.free] @ fit.covariance @ weights[prior.free])
        if model.grid.slowdown > 1 or error > _MEASURED_SPEED_ERROR or self.misfitting_sensors:
            return None
        pipeline = model.stretch.calibration.pipeline
        factor = fit.hypothesis[wg.SPEED] / np.sum(shares / fit.hypothesis[zones])
        return float(factor * pipeline.length / pipeline.transit_time)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen from the data, and every approximation that the user did not ask for."""
        model = self.estimate.model
        first, last = model.stretch.times
        return {
            "stretch": (max(first, 0.0), last),
            "resolution": model.period,
            "time_step": model.grid.step,
            "waves_slowed_by": model.grid.slowdown,
            "friction_scale": model.stretch.calibration.friction * self.estimate.fit.hypothesis[wg.FRICTION],
        }

    def onset(self, leak: int) -> float:
        """When the leak began to open."""
        return float(self.leaks[leak, wg.OPENS] - math.exp(self.leaks[leak, wg.OPENING]) / 2)

    def duration(self, leak: int) -> float | None:
        """From half open to half shut, if it shut within the stretch."""
        opens, closes = self.leaks[leak, [wg.OPENS, wg.CLOSES]]
        return float(closes - opens) if closes < self.estimate.model.times[-1] else None

    def flow(self, leak: int) -> float:
        return float(self.history[self._fully_open(leak, self.estimate.model.times), leak, 0].mean())

    def flow_significance(self, leak: int) -> float:
        """The leak's flow in standard errors."""
        column = wg.LINE_COLUMNS + leak * wg.LEAK_COLUMNS + wg.FLOW
        return float(self.leaks[leak, wg.FLOW] / self.estimate.fit.error(self.estimate.prior, column))

    def irregularity(self, leak: int) -> float:
        """How far the flow leaves a single smooth opening, as a share of it."""
        return float(np.ptp(self._disturbances[:, 2 + leak]) / 2 / max(self.flow(leak), 1e-300))

    def masked_span(self, leak: int) -> tuple[float, float] | None:
        """The leak's span, if only one sensor lies between it and an end that moved as it opened.

        That sensor cannot say how much of the wave was the leak's, so any place in the span fits.
        """
        model, stretch = self.estimate.model, self.estimate.model.stretch
        reach = math.exp(self.leaks[leak, wg.OPENING]) + stretch.transit + model.grid.step
        moved = np.ptp(
            self._disturbances[np.abs(model.times - self.leaks[leak, wg.OPENS]) <= reach, :2], axis=0
        )
        wave = stretch.wave_of(self.flow(leak))
        least = max(_CLEAR_MISFIT * stretch.least_noise, _MASKING_SHARE * wave)
        for (low, high), movement in zip((stretch.positions[:2], stretch.positions[-2:]), moved, strict=True):
            if movement > least and not stretch.unseen and low < self.leaks[leak, wg.PLACE] < high:
                return float(low), float(high)
        return None

    def orifice_coefficients(self, leak: int) -> Floats:
        """λ by step."""
        flow, head = self.history[:, leak].T
        return flow / np.sqrt(np.maximum(head, 1e-3))

    def orifice_coefficient(self, leak: int) -> float | None:
        if not self.estimate.model.pressure_known or self.history[:, leak, 1].mean() < 1.0:
            return None
        return float(
            self.orifice_coefficients(leak)[self._fully_open(leak, self.estimate.model.times)].mean()
        )

    @cached_property
    def wander(self) -> Floats:
        """By sensor, the long-run over the white variance of the residuals before any leak."""
        readings, noise = self.estimate.model.readings, self.estimate.model.stretch.noise
        scores = self.residuals * np.sqrt(readings.count) / noise[readings.sensor]
        quiet = [scores[own][readings.time[own] < self._first_onset] for own in readings.by_sensor]
        return np.array([long_run_variance(own - own.mean()) if len(own) else 1.0 for own in quiet])

    @cached_property
    def misfitting_sensors(self) -> list[str]:
        """The sensors that depart from the fit by more than noise and by a good part of the leak's effect."""
        model = self.estimate.model
        return [
            trace.column
            for sensor, (trace, own) in enumerate(
                zip(model.stretch.traces, model.readings.by_sensor, strict=True)
            )
            if self._misfits(sensor, own)
        ]

    def _misfits(self, sensor: int, own: Ints) -> bool:
        model, onset = self.estimate.model, self._first_onset
        stretch, time, residuals = model.stretch, model.readings.time[own], self.residuals[own]
        quiet = time < onset
        if quiet.sum() < _FEWEST_QUIET:
            return False
        residuals = residuals - np.median(residuals[quiet])
        wander = max(self.wander[sensor], self.wander.mean())
        deviation = stretch.noise[sensor] * math.sqrt(wander / model.readings.count[own].mean())
        flow = sum(map(self.flow, range(model.leaks)))
        wave = stretch.wave_of(flow)

        leaking = residuals[self._fully_open(model.leaks - 1, time)]
        error = deviation * math.sqrt(1 / quiet.sum() + 1 / len(leaking))
        bend = wave * max(stretch.damping, 0.2) / 4
        least = _LASTING_FLOW_SHARE * flow if stretch.is_flow[sensor] else _LASTING_HEAD_SHARE * bend
        if abs(np.median(leaking)) > max(least, _CLEAR_MISFIT * error):
            return True
        passing = np.abs(residuals[~quiet & (time < onset + 2 * stretch.transit)])
        limit = max(_PASSING_SHARE * wave / stretch.wave_scale[sensor], 3 * deviation)
        return bool(len(passing) >= _FEWEST_PASSING and np.mean(passing > limit) > _PASSING_OUTLIERS)

    @property
    def _first_onset(self) -> float:
        return min(map(self.onset, range(len(self.leaks))))

    @cached_property
    def _disturbances(self) -> Floats:
        return np.cumsum(self._smoothed[1] * self.estimate.uncertainty.drift(self.estimate.model), axis=0)

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        return self.estimate.model.smoothed(self.estimate.gains, self.estimate.fit.innovations)

    def _fully_open(self, leak: int, times: Floats) -> Bools:
        opens, opening, closes, closing = self.leaks[leak, wg.OPENS : wg.CLOSING + 1]
        unseen = self.estimate.model.stretch.unseen
        first = opens + math.exp(opening) / 2 if unseen is None else (3 * unseen[1] + times[-1]) / 4
        chosen = (times >= first) & (times <= closes - math.exp(closing) / 2)
        chosen[np.abs(times - min(first, closes)).argmin()] |= not chosen.any()
        return chosen
