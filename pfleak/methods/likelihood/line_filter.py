"""One window bound to a `TransientModel`: runs hypotheses through the Kalman filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.estimation.kalman import LinearModel, first_covariance, kalman_gains, smooth
from pfleak.estimation.marginal import Marginal
from pfleak.hydraulics.characteristics import Observations
from pfleak.hydraulics.elements import Law, shut_ends
from pfleak.hydraulics.transient_model import NO_HISTORY, TransientModel
from pfleak.methods.likelihood.instruments import errors_of
from pfleak.methods.likelihood.readings import Readings, averaged
from pfleak.methods.likelihood.resolution import reaches_for
from pfleak.methods.likelihood.timing import Timing
from pfleak.preparation.window import Window

_AGES_PER_STEP = 8  # gains are computed with reading times rounded this finely
_MOVING = 30.0  # times the least drift


@dataclass(frozen=True, eq=False)
class Gains:
    """The Kalman filter for one set of noise and drift variances.

    Until the first wave, hypotheses do not differ. So all start from `state` at `step`, and share the
    standardised innovations `before` it. `marginal` integrates the sensors' delays out of them.
    """

    linear: LinearModel
    gains: Floats
    variances: Floats
    step: int
    state: Floats
    before: Floats
    marginal: Marginal | None = None

    @property
    def complexity(self) -> float:
        """What a fit's cost lacks to be compared across filters: the log-determinant."""
        return float(np.log(self.variances).sum()) + (self.marginal.complexity if self.marginal else 0.0)


class LineFilter:
    """A window at one resolution. A hypothesis is a row of the `model`'s parameters.

    Args:
        period: Seconds over which samples are averaged into readings.
        fewest_steps: In which a wave crosses the line.
        speed: About what the wave speed is, over the nominal.
        focus: About where the leaks are, if that is known.
        timing: How late the sensors may be, unless they keep time.
    """

    def __init__(
        self,
        window: Window,
        period: float,
        fewest_steps: float,
        speed: float,
        leaks: int,
        focus: Floats | tuple[()] = (),
        timing: Timing | None = None,
    ) -> None:
        self.window, self.period, self.leaks, self.timing = window, period, leaks, timing
        self.readings: Readings = averaged(window, period)
        self.zones, self.errors = window.zones, errors_of(window, self.readings)
        reaches = reaches_for(window, period, fewest_steps, speed, focus)
        self.step = reaches.step
        # The filter starts two crossings early, so that the line need not be still at the first sample.
        lead = 2 * int(reaches.taps.sum())
        if window.unseen:
            lead += max(math.ceil((self.readings.time[0] - window.unseen[0]) / self.step), 0)
        self.origin = self.readings.time[0] - self.step * lead
        wave_flow = window.largest_wave / window.steady.chain.impedances.min()
        self.model = TransientModel(
            window.steady,
            reaches,
            window.probes,
            flow_span=abs(window.steady.throughput) + wave_flow + 1e-9,
            zones=self.zones.edges.tolist(),
            leaks=leaks,
            errors=len(self.errors.start),
            origin=self.origin,
        )
        self._observe()

    @property
    def watched(self) -> Bools:
        """By element, whether its moves can be told from a leak beside it: all but unmetered branches."""
        probes = self.window.probes
        return np.array([e.law is Law.SERIES or probes.on_branch(e.name).any() for e in self.model.elements])

    @property
    def shut(self) -> Bools:
        """By element, whether it is an end that is closed throughout."""
        closed = shut_ends(self.window.pipeline)
        return np.array([e.kind == "end" and e.position in closed for e in self.model.elements])

    @property
    def places(self) -> list[int]:
        """The column of each leak's position in a hypothesis."""
        return self.model.columns["leaks"]["position"].astype(int).tolist()

    def step_at(self, time: float) -> int:
        return min(max(math.floor((time - self.origin) / self.step), 0), self.steps)

    def leaks_of(self, hypotheses: Floats) -> np.ndarray:
        """A view of the hypotheses' leaks, with the fields of `parameters.LEAK`."""
        return self.model.named(hypotheses)["leaks"]

    def advance(
        self,
        gains: Gains,
        lanes: Floats,
        states: Floats,
        first: int,
        last: int,
        history: Floats = NO_HISTORY,
    ) -> Floats:
        """Standardised innovations of encoded `lanes` over a range of steps; `states` move on."""
        innovations = self.model.advance(
            lanes, states, (first, last), self.observations, gains.gains, history
        )
        start = int(self.observations.step.searchsorted(first))
        innovations /= np.sqrt(gains.variances[start : start + innovations.shape[1]])
        return innovations

    def innovations(self, gains: Gains, hypotheses: Floats) -> Floats:
        """Standardised innovations over the whole window, a row per hypothesis."""
        lanes = self.model.encode(hypotheses)
        later = self.advance(gains, lanes, self.started(gains, lanes), gains.step, self.steps)
        whole = np.concatenate([gains.before[None].repeat(len(lanes), axis=0), later], axis=1)
        return gains.marginal.whitened(whole + gains.marginal.taken_out) if gains.marginal else whole

    def without_leaks(self, hypothesis: Floats) -> Floats:
        """The readings less what the leaks of `hypothesis` would make of them, with the ends held still."""
        lanes, no_gains = self.model.encode(hypothesis), np.zeros((len(self.readings.time), self.model.size))
        return self.model.advance(
            lanes, self.model.steady_states(1), (0, self.steps), self.observations, no_gains
        )[0]

    def marginal(self, gains: Gains, hypothesis: Floats, timing: Timing) -> Marginal:
        """What the sensors' delays would do to the standardised innovations."""
        return Marginal(self.effects(gains, hypothesis, timing.patterns(self.readings)), timing.offsets)

    def effects(self, gains: Gains, hypothesis: Floats, patterns: Floats) -> Floats:
        """The same for each row of `patterns`, added to the readings."""
        deviations = np.sqrt(gains.variances)
        sizes = np.abs(patterns / deviations).max(axis=1, keepdims=True)
        changes = np.vstack([0 * deviations, patterns / np.where(sizes, sizes, 1)])
        lane, states = self.model.encode(hypothesis), self.model.steady_states(len(changes))
        found = self.model.advance(
            lane, states, (0, self.steps), self.observations, gains.gains, changes=changes
        )
        return sizes * (found[1:] - found[0]) / deviations

    def started(self, gains: Gains, lanes: Floats) -> Floats:
        """Each lane's state at `gains.step`."""
        states = gains.state.repeat(len(lanes), axis=0)
        if self.window.nominal:
            # No level was measured, so another friction would have given other steady heads.
            probes, first = self.window.probes, self.model.ring + self.model.sources
            fall = (
                probes.is_head * self.window.steady.loss(probes.positions) / self.window.steady_fit.tolerances
            )
            states[:, first : first + len(fall)] -= np.outer(self.model.named(lanes)["friction"] - 1, fall)
        return states

    def leak_history(self, gains: Gains, hypothesis: Floats) -> Floats:
        """Flow and pressure head, with shape (steps, leaks, 2)."""
        history, lanes = np.zeros((self.steps, self.leaks, 2)), self.model.encode(hypothesis)
        self.advance(gains, lanes, self.started(gains, lanes), gains.step, self.steps, history)
        return history

    def gains(
        self,
        hypothesis: Floats,
        drift: Floats,
        noise: Floats,
        liquid_drift: float = 1.0,
        sensor_drift: float = 1.0,
    ) -> Gains:
        """The filter for the line of `hypothesis`.

        `drift` is by step and source, and `noise` by reading. `liquid_drift` scales the variance of what
        a changing liquid leaves in the readings, and `sensor_drift` that of the instruments' usual drift.
        """
        model, lanes, linear = self.model, self.model.encode(hypothesis), self.linearised(hypothesis)
        errors = self.errors
        wander = errors.stated_walk + sensor_drift * errors.sensor_walk + liquid_drift * errors.liquid_walk
        covariance = first_covariance(np.append(np.zeros(model.ring + model.sources), errors.start))
        drift = np.ascontiguousarray(drift)
        gains, variances = kalman_gains(linear, covariance, 0, drift, self.step * wander, noise)
        first = self._first_wave(lanes[0], drift)
        found = Gains(linear, gains, variances, first, model.steady_states(1), np.zeros(0))
        marginal = self.marginal(found, hypothesis, self.timing) if self.timing else None
        return replace(
            found, before=self.advance(found, lanes, found.state, 0, found.step)[0], marginal=marginal
        )

    def smoothed(self, gains: Gains, innovations: Floats) -> tuple[Floats, Floats]:
        """Smoothed residuals over their noise variance, and the sources' changes over their drift."""
        pulls, forces = innovations / np.sqrt(gains.variances), np.empty((self.steps, self.model.sources))
        smooth(gains.linear, gains.gains, pulls, forces)
        return pulls, forces

    def _first_wave(self, lane: Floats, drift: Floats) -> int:
        """A step safely before any leak opens or an element moves."""
        if self.window.unseen:
            return 0
        leaks, elements = self.leaks_of(lane), drift[:, : len(self.model.elements)].max(axis=1)
        moving = np.flatnonzero(elements > _MOVING * elements.min())
        first = np.min(leaks["opens"] - 2 * leaks["log_opening"], initial=moving.min(initial=self.steps))
        return max(int(first - (2 * self.window.scales.transit + 10 * self.period) / self.step), 0)

    def _observe(self) -> None:
        readings, seen = self.readings, self.errors.seen
        steps = (readings.time - self.origin) / self.step
        step = np.ceil(steps - 1e-3).astype(np.int64)
        value = readings.value - self.window.steady_fit.levels[readings.sensor] - self.errors.expected
        seen = seen._replace(column=seen.column + self.model.ring + self.model.sources)
        self.observations = Observations(step, np.maximum(step - steps, 0.0), readings.sensor, value, seen)
        self.steps = int(step[-1]) + 1
        self.times = self.origin + self.step * np.arange(self.steps)
        ages = np.rint(self.observations.age * _AGES_PER_STEP).astype(np.int64)
        self._kinds, self._kind_of = np.unique(
            readings.sensor * (_AGES_PER_STEP + 1) + ages, return_inverse=True
        )

    def linearised(self, hypothesis: Floats) -> LinearModel:
        observations, lane = self.observations, self.model.encode(hypothesis)[0]
        sensors, ages = np.divmod(self._kinds, _AGES_PER_STEP + 1)
        transition, outputs = self.model.linearised(lane, observations, sensors, ages / _AGES_PER_STEP)
        return LinearModel(
            transition, outputs, observations.errors, self._kind_of, observations.step, self.model.ring
        )
