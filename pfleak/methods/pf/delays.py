"""Learns each sensor's delay from a fit, where the data or the pipeline say that there are any."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.least_squares import Fit, Prior
from pfleak.estimation.marginal import Marginal
from pfleak.methods.likelihood.diagnostics import Diagnostics, Estimate
from pfleak.methods.likelihood.timing import Allowance, Timing
from pfleak.preparation.window import Window
from pfleak.signals.noise import moving_sum
from pfleak.signals.traces import instrument_of

_FEWEST_SAMPLES_PER_TRANSIT = 3  # with fewer, timing places nothing
_PLAIN_MOVE, _MOVE_READINGS = 3.0, 5  # so many noises within so many readings


@dataclass(frozen=True, eq=False)
class Delays:
    """What a `fit`, with the `timing` integrated out of it by `marginal`, says of the sensors' delays.

    All is to first order about that fit.
    """

    timing: Timing
    marginal: Marginal
    prior: Prior
    fit: Fit

    @classmethod
    def of(cls, estimate: Estimate) -> "Delays":
        """For an estimate that allowed for delays."""
        assert estimate.line.timing and estimate.gains.marginal
        return cls(estimate.line.timing, estimate.gains.marginal, estimate.prior, estimate.fit)

    @classmethod
    def tried(cls, estimate: Estimate, timing: Timing) -> "Delays":
        """For an estimate that took the sensors to keep time."""
        line, gains, prior, _, fit = estimate
        marginal, count = line.marginal(gains, fit.parameters, timing), len(fit.misfits)
        residuals, jacobian = fit.residuals.copy(), fit.jacobian.copy()
        residuals[:count] = marginal.whitened(fit.misfits + marginal.taken_out)
        jacobian[:, :count] = marginal.whitened(jacobian[:, :count])
        return cls(timing, marginal, prior, Fit(fit.parameters, residuals, jacobian))

    @property
    def cost(self) -> float:
        """−2·log of the evidence, with the fit's parameters integrated out too."""
        left = self._residuals @ self._residuals
        return float(left + self.marginal.complexity - np.linalg.slogdet(self.fit.covariance)[1])

    @property
    def parameters(self) -> Floats:
        """The hypothesis that goes with the likeliest delays."""
        parameters = self.fit.parameters.copy()
        parameters[self.prior.free] += self._step
        return self.prior.clip(parameters)

    @cached_property
    def seconds(self) -> Floats:
        """How late each sensor is."""
        allowance = self.timing.allowance
        return allowance.delay + allowance.spread * self.joint[0][: len(allowance.spread)]

    @cached_property
    def joint(self) -> tuple[Floats, Floats]:
        """The delays and smears, in deviations; and the covariance of the free parameters and them."""
        both = np.hstack([np.eye(len(self._slopes)), self.marginal.amounts(self._slopes)])
        covariance = both.T @ self.fit.covariance @ both
        covariance[len(both) :, len(both) :] += self.marginal.covariance
        return self.marginal.amounts(self._residuals[: len(self.fit.misfits)]), covariance

    def against(self, reference: int) -> tuple[Floats, Floats]:
        """Each delay less that of one sensor, and its standard error. A delay of all cannot be known."""
        spread = self.timing.allowance.spread
        own = slice(-2 * len(spread), -len(spread))
        covariance = self.joint[1][own, own] * np.outer(spread, spread)
        variances = np.diag(covariance) + covariance[reference, reference] - 2 * covariance[reference]
        return self.seconds - self.seconds[reference], np.sqrt(np.maximum(variances, 0))

    def pulls(self, column: int) -> Floats:
        """By sensor, how far one second more of delay would move a parameter."""
        spread = self.timing.allowance.spread
        effects = self.marginal.whitened(self.marginal.effects[: len(spread)]) / spread[:, None]
        return -effects @ self._slopes.T @ self.fit.covariance[np.searchsorted(self.prior.free, column)]

    @property
    def _slopes(self) -> Floats:
        return self.fit.jacobian[:, : len(self.fit.misfits)]

    @cached_property
    def _step(self) -> Floats:
        return -self.fit.covariance @ (self.fit.jacobian @ self.fit.residuals)

    @cached_property
    def _residuals(self) -> Floats:
        return self.fit.residuals + self._step @ self.fit.jacobian


def has_learnt_delays(window: Window) -> bool:
    return any(
        (own := instrument_of(window.pipeline, column)) and own.delay for column in window.probes.columns
    )


def tried_delays(estimate: Estimate) -> tuple[Delays, Delays] | None:
    """For sensors as the pipeline states them, and as on a usual SCADA system. None if no wave is timed."""
    window = estimate.line.window
    is_coarse = window.scales.transit < _FEWEST_SAMPLES_PER_TRANSIT * window.period
    if window.unseen or (is_coarse and not has_learnt_delays(window)):
        return None
    if estimate.fit.diverged:  # Later variances may steady the filter, but these slopes mean nothing.
        return None
    timing = Timing(Allowance.of(window, usual=True), np.zeros(len(window.traces)), signals_of(estimate))
    usual = Delays.tried(estimate, timing)
    stated = Delays.tried(estimate, replace(timing, allowance=Allowance.of(window, usual=False)))
    return stated, usual


def signals_of(estimate: Estimate) -> list[tuple[Floats, Floats]]:
    """Each sensor's times and values as the fit has them: the leaks' waves, and plain operations.

    The ends' small wander is left out. It follows the noise, which would then pass for a delay.
    """
    line, readings = estimate.line, estimate.line.readings
    unfitted = line.without_leaks(estimate.fit.parameters)
    leaks, moves = readings.value - unfitted, unfitted - Diagnostics(estimate).residuals
    signals = []
    for own, noise in zip(readings.by_sensor, line.window.noise, strict=True):
        steps = np.diff(moves[own], prepend=moves[own[0]])
        plain = np.abs(moving_sum(steps, _MOVE_READINGS)) > _PLAIN_MOVE * noise
        signals.append((readings.time[own], leaks[own] + np.cumsum(steps * plain)))
    return signals
