"""Reads a finished estimate: each leak's figures, and whether the fit can be believed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.estimate import Estimate
from pfleak.methods.bank.uncertainty import long_run_variance

_MEASURED_SPEED_ERROR = 0.01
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
        estimate = self.estimate
        changes = self._smoothed[1][:, 2 + leak] * estimate.uncertainty.drift(estimate.model)[:, 2 + leak]
        return float(np.ptp(np.cumsum(changes)) / 2 / max(self.flow(leak), 1e-300))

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
    def misfitting_sensors(self) -> list[str]:
        """The sensors that depart from the fit by more than noise and by a good part of the leak's effect."""
        model = self.estimate.model
        stretch, readings = model.stretch, model.readings
        flow = sum(self.flow(leak) for leak in range(model.leaks))
        wave = flow * stretch.calibration.pipeline.impedances.mean()
        lasting_head = _LASTING_HEAD_SHARE * wave * max(stretch.damping, 0.2) / 4
        onset = min(map(self.onset, range(model.leaks)))
        misfitting = []
        for sensor, own in enumerate(readings.by_sensor()):
            residuals, time = self.residuals[own], readings.time[own]
            noise = stretch.noise[sensor] / np.sqrt(readings.count[own].mean())
            quiet, leaking = residuals[time < onset], residuals[self._fully_open(model.leaks - 1, time)]
            if len(quiet) < 4:
                continue
            variance = noise**2 * long_run_variance((quiet - quiet.mean()) / noise)
            step = abs(np.median(leaking) - np.median(quiet))
            least = _LASTING_FLOW_SHARE * flow if stretch.is_flow[sensor] else lasting_head
            lasting = step > max(
                least, _CLEAR_MISFIT * math.sqrt(variance * (1 / len(quiet) + 1 / len(leaking)))
            )
            limit = max(_PASSING_SHARE * wave / stretch.wave_scale[sensor], 3 * math.sqrt(variance))
            during = (time >= onset) & (time < onset + 2 * stretch.transit)
            passing = (
                during.sum() >= 16 and np.mean(np.abs(residuals[during] - np.median(quiet)) > limit) > 0.15
            )
            if lasting or passing:
                misfitting.append(stretch.traces[sensor].column)
        return misfitting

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
