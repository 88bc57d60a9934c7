"""A `LineFilter` whose readings go on arriving, and whose Kalman gains are carried on with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.methods.likelihood.prior import make_prior
from pfleak.methods.likelihood.resolution import FIT_STEPS, fewest_steps
from pfleak.methods.likelihood.variances import first_guess
from pfleak.preparation.window import Alarm, Window
from pfleak.records.traces import Trace

# Nothing can be learnt ahead of the samples, so these allow for it from the start, as shares of the leak's
# wave: how far an element may move while the line settles, and what the model misses in a reading.
_ANSWER, _MISFIT = 0.3, 0.02
_LIQUID_DRIFT = 100.0  # times an instrument's, in variance, where batches or heat are not followed


class GrowingFilter:
    """The filter that every candidate shares.

    Attributes:
        line: Holds all the readings so far.
        steps: How many steps have their gains.
    """

    def __init__(self, window: Window, alarm: Alarm, period: float) -> None:
        self.alarm, self.steps = alarm, 0
        self.line = self._first = LineFilter(window, period, fewest_steps(window, FIT_STEPS), 1.0, 1)
        self.prior = make_prior(self.line, [alarm])
        self._covariance = self.line.first_covariance()
        model, nothing = self.line.model, np.zeros(0)
        linear = self.line.linearised(self.prior.mean)
        self.gains = Gains(linear, np.zeros((0, model.size)), nothing, 0, model.steady_states(1), nothing)

    def extend(self, traces: Sequence[Trace], until: float) -> None:
        """Take the same traces, grown, and find the gains of the readings that are complete at `until`."""
        line = self.line = self._first.with_traces(traces)
        window, first, last = line.window, self.steps, max(line.step_at(until - line.period), self.steps)
        wave, elements = window.wave_of(self.alarm.flow), len(line.model.elements)
        misfit = (_MISFIT * wave / window.wave_scale)[line.readings.sensor]
        variances = replace(first_guess(line, [self.alarm]), excess=misfit**2)
        drift = variances.drift(line)
        answering = line.times > self.alarm.onset - window.scales.transit
        drift[answering, :elements] += (
            line.watched * (_ANSWER * wave) ** 2 * line.step / window.scales.settling
        )
        rows = slice(*np.searchsorted(line.observations.step, [first, last]))
        linear = line.linearised(self.prior.mean)
        gains, spreads = line.carried_on(
            linear,
            self._covariance,
            first,
            drift[first:last],
            variances.noise(line)[rows],
            sensor_drift=_LIQUID_DRIFT if window.least_unevenness else 1.0,
        )
        gains, spreads = np.vstack([self.gains.gains, gains]), np.append(self.gains.variances, spreads)
        self.gains = replace(self.gains, linear=linear, gains=gains, variances=spreads)
        self.steps = last

    def innovations(self, lanes: Floats, states: Floats, first: int) -> Floats:
        """Standardised, from step `first` to the newest; `states` move on."""
        return self.line.advance(self.gains, lanes, states, first, self.steps)

    def sensors(self, first: int) -> np.ndarray:
        """The sensor of each of those readings."""
        observations = self.line.observations
        return observations.sensor[slice(*np.searchsorted(observations.step, [first, self.steps]))]
