"""Reads a finished estimate: each leak's figures, and whether the fit can be believed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, median
from pfleak.estimation.least_squares import Fit, Prior
from pfleak.hydraulics.steady import stations_passed
from pfleak.identification.leak_patterns import LeakPatterns
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.methods.likelihood.variances import Variances
from pfleak.signals.noise import long_run_variance

# The share of the sensors' span beyond which no position is given; knowing nothing gives 0.95.
WIDEST_INTERVAL = 0.65
_MEASURED_SPEED_ERROR = 0.01
_PLACES = 21
_MASKING_SHARE = 0.05  # of the leak's wave
_FEWEST_QUIET, _FEWEST_PASSING = 4, 16  # readings
_PASSING_OUTLIERS = 0.15  # of the readings in the first two crossings
_CLEAR_MISFIT = 6.0  # standard errors
# Smaller misfits than these shares of the leak's own effect are the model's, and the interval covers them.
_LASTING_HEAD_SHARE, _LASTING_FLOW_SHARE, _PASSING_SHARE = 0.05, 0.3, 0.1


class Estimate(NamedTuple):
    """A finished fit, with all that it was made under."""

    line: LineFilter
    gains: Gains
    prior: Prior
    variances: Variances
    fit: Fit

    @property
    def cost(self) -> float:
        """−2·log-likelihood at the fit, comparable between variances."""
        return self.fit.cost + self.gains.complexity

    @property
    def evidence(self) -> float:
        """The same with the parameters integrated out, comparable between models too."""
        volume = (
            np.linalg.slogdet(self.fit.covariance)[1] - 2 * np.log(self.prior.spread[self.prior.free]).sum()
        )
        return self.cost - float(volume)


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Figures of an estimate. Leaks are numbered as in its hypothesis."""

    estimate: Estimate

    @cached_property
    def leaks(self) -> np.ndarray:
        return self.estimate.line.leaks_of(self.estimate.fit.parameters)

    @cached_property
    def history(self) -> Floats:
        """Flow and pressure head by step and leak."""
        return self.estimate.line.leak_history(self.estimate.gains, self.estimate.fit.parameters)

    @cached_property
    def residuals(self) -> Floats:
        """Each reading less the smoothed fit."""
        return self._smoothed[0] * self.estimate.variances.noise(self.estimate.line)

    @property
    def wave_speed(self) -> float | None:
        """Over the whole line in m/s, if the record holds it."""
        line, prior, fit = self.estimate.line, self.estimate.prior, self.estimate.fit
        model, named = line.model, line.model.named(fit.parameters)
        # With zones, the common factor alone is never well known.
        weights, shares = (
            np.zeros(len(fit.parameters)),
            model.line.delay @ model.line.zones / model.line.delay.sum(),
        )
        model.named(weights)["speed"], model.named(weights)["zone_speed"] = 1, shares
        error = math.sqrt(weights[prior.free] @ fit.covariance @ weights[prior.free])
        if model.reaches.slowdown > 1 or error > _MEASURED_SPEED_ERROR or self.misfitting_sensors:
            return None
        length = line.window.pipeline.length
        factor = named["speed"] / np.sum(shares / named["zone_speed"])
        return float(factor * length / model.steady.chain.travel_time(length))

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen from the data, and every approximation that the user did not ask for."""
        line = self.estimate.line
        first, last = line.window.times
        return {
            "stretch": (max(first, 0.0), last),
            "resolution": line.period,
            "time_step": line.step,
            "waves_slowed_by": line.model.reaches.slowdown,
            "friction_scale": line.window.steady.friction
            * float(line.model.named(self.estimate.fit.parameters)["friction"]),
        }

    def onset(self, leak: int) -> float:
        """When the leak began to open."""
        return float(self.leaks["opens"][leak] - math.exp(self.leaks["log_opening"][leak]) / 2)

    def duration(self, leak: int) -> float | None:
        """From half open to half shut, if it shut within the window."""
        opens, closes = self.leaks[["opens", "closes"]][leak]
        return float(closes - opens) if closes < self.estimate.line.times[-1] else None

    def flow(self, leak: int) -> float:
        return self._flows[leak]

    def flow_significance(self, leak: int) -> float:
        """The leak's flow in standard errors."""
        column = int(self.estimate.line.model.columns["leaks"]["flow"][leak])
        return float(self.leaks["flow"][leak] / self.estimate.fit.error(self.estimate.prior, column))

    def irregularity(self, leak: int) -> float:
        """How far the flow leaves a single smooth opening, as a share of it."""
        return float(np.ptp(self._sources[:, leak - len(self.leaks)]) / 2 / max(self.flow(leak), 1e-300))

    def is_locatable(self, leak: int) -> bool:
        """False if the sampling is too slow for the waves, and the levels say nothing of the position."""
        line, window = self.estimate.line, self.estimate.line.window
        if line.model.reaches.slowdown == 1:
            return True
        errors = window.noise / np.sqrt([len(trace.time) for trace in window.traces])
        places = np.linspace(*window.span, _PLACES)[1:-1]
        patterns = LeakPatterns.of(window.steady, window.probes, places, 0 * errors, errors).patterns
        return bool(self.flow(leak) * np.linalg.norm(np.ptp(patterns, axis=0)) > 1)

    def masked_span(self, leak: int) -> tuple[float, float] | None:
        """The leak's span, if only one sensor lies between it and an end that moved as it opened.

        That sensor cannot say how much of the wave was the leak's, so any place in the span fits.
        """
        line, window = self.estimate.line, self.estimate.line.window
        reach = math.exp(self.leaks["log_opening"][leak]) + window.scales.transit + line.step
        moved = np.ptp(self._sources[np.abs(line.times - self.leaks["opens"][leak]) <= reach], axis=0)[
            [0, len(line.model.elements) - 1]
        ]
        wave, places = window.wave_of(self.flow(leak)), window.probes.positions[~window.probes.is_branch]
        least = max(_CLEAR_MISFIT * window.least_noise, _MASKING_SHARE * wave)
        for (low, high), movement in zip((places[:2], places[-2:]), moved, strict=True):
            if movement > least and not window.unseen and low < self.leaks["position"][leak] < high:
                return float(low), float(high)
        return None

    def orifice_coefficients(self, leak: int) -> Floats:
        """λ by step."""
        flow, head = self.history[:, leak].T
        chain = self.estimate.line.window.steady.chain
        weight = chain.weights[chain.segment(self.leaks["position"][leak])]
        return flow / np.sqrt(np.maximum(head / weight, 1e-3))

    def orifice_coefficient(self, leak: int) -> float | None:
        line = self.estimate.line
        known = line.model.pressure_known and line.window.steady_fit.gauged(self.leaks["position"][leak])
        if not known or self.history[:, leak, 1].mean() < 1.0:
            return None
        return float(self.orifice_coefficients(leak)[self.fully_open(leak, self.estimate.line.times)].mean())

    @cached_property
    def wander(self) -> Floats:
        """By sensor, the long-run over the white variance of the residuals before any leak."""
        readings, noise = self.estimate.line.readings, self.estimate.line.window.noise
        scores = self.residuals * np.sqrt(readings.count) / noise[readings.sensor]
        quiet = [scores[own][readings.time[own] < self._first_onset] for own in readings.by_sensor]
        return np.array([long_run_variance(own - own.mean()) if len(own) else 1.0 for own in quiet])

    @cached_property
    def misfitting_sensors(self) -> list[str]:
        """The sensors that depart from the fit by more than noise and by a good part of the leak's effect."""
        return self.misfitting(while_waves_pass=True)

    def misfitting(self, *, while_waves_pass: bool) -> list[str]:
        """The same, judged on the settled levels and, if asked, on the leak's first waves too."""
        line = self.estimate.line
        found = [
            column
            for sensor, (column, own) in enumerate(
                zip(line.window.probes.columns, line.readings.by_sensor, strict=True)
            )
            if not self._is_apart(sensor) and self._misfits(sensor, own, while_waves_pass)
        ]
        # A rupture takes the nearer end beyond its law, so only most of the sensors can refute the fit.
        excused = self.is_rupture and 2 * len(found) < len(line.window.traces)
        return [] if excused else found

    @property
    def is_rupture(self) -> bool:
        window = self.estimate.line.window
        return window.is_rupture(max(map(self.flow, range(len(self.leaks)))))

    def _is_apart(self, sensor: int) -> bool:
        """Whether a gauge is beyond a station from every leak, where a changing liquid may explain it.

        A leak that was put in the wrong leg would fit that leg's own gauges badly too.
        """
        window = self.estimate.line.window
        if not window.liquid:
            return False
        chain, probes = window.steady.chain, window.probes
        legs = stations_passed(chain, probes.positions)
        leaking = stations_passed(chain, self.leaks["position"])
        watched = all(np.sum(probes.is_head & (legs == leg)) > 1 for leg in leaking)
        return bool(watched and probes.is_head[sensor] and legs[sensor] not in leaking)

    def _misfits(self, sensor: int, own: Ints, while_waves_pass: bool) -> bool:
        line, onset = self.estimate.line, self._first_onset
        window, time, residuals = line.window, line.readings.time[own], self.residuals[own]
        quiet = time < onset
        if quiet.sum() < _FEWEST_QUIET:
            return False
        residuals = residuals - median(residuals[quiet])
        wander = max(self.wander[sensor], self.wander.mean())
        deviation = window.noise[sensor] * math.sqrt(wander / line.readings.count[own].mean())
        flow = sum(map(self.flow, range(line.leaks)))
        wave = window.wave_of(flow)

        leaking = residuals[self.fully_open(line.leaks - 1, time)]
        error = deviation * math.sqrt(1 / quiet.sum() + 1 / len(leaking))
        bend = wave * max(window.scales.damping, 0.2) / 4
        least = _LASTING_HEAD_SHARE * bend if window.probes.is_head[sensor] else _LASTING_FLOW_SHARE * flow
        if abs(median(leaking)) > max(least, _CLEAR_MISFIT * error):
            return True
        passing = np.abs(residuals[~quiet & (time < onset + 2 * window.scales.transit)])
        limit = max(_PASSING_SHARE * wave / window.wave_scale[sensor], 3 * deviation)
        return bool(
            while_waves_pass
            and len(passing) >= _FEWEST_PASSING
            and np.mean(passing > limit) > _PASSING_OUTLIERS
        )

    @cached_property
    def _flows(self) -> list[float]:
        times, leaks = self.estimate.line.times, range(len(self.leaks))
        return [float(self.history[self.fully_open(leak, times), leak, 0].mean()) for leak in leaks]

    @cached_property
    def _first_onset(self) -> float:
        return min(map(self.onset, range(len(self.leaks))))

    @cached_property
    def _sources(self) -> Floats:
        return np.cumsum(self._smoothed[1] * self.estimate.variances.drift(self.estimate.line), axis=0)

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        return self.estimate.line.smoothed(self.estimate.gains, self.estimate.fit.misfits)

    def fully_open(self, leak: int, times: Floats) -> Bools:
        opens, opening, closes, closing = (
            self.leaks[name][leak] for name in ("opens", "log_opening", "closes", "log_closing")
        )
        unseen = self.estimate.line.window.unseen
        first = opens + math.exp(opening) / 2 if unseen is None else (3 * unseen[1] + times[-1]) / 4
        chosen = (times >= first) & (times <= closes - math.exp(closing) / 2)
        chosen[np.abs(times - min(first, closes)).argmin()] |= not chosen.any()
        return chosen
