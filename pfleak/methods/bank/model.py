"""One stretch of a record bound to a grid: runs hypotheses through the Kalman filter."""

import inspect
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.calibration import loss_from_inlet
from pfleak.methods.bank.grid import Grid, make_grid
from pfleak.methods.bank.kalman import TERMS_AT_ONCE, LinearModel, Rows, fill_gains, smooth
from pfleak.methods.bank.readings import Readings, averaged
from pfleak.methods.bank.stretch import Stretch

_UNKNOWN_HEAD = 1e6  # so high that the leak's flow ignores the pressure
_LOWEST_HEAD = 0.5
_OFFSET_IN_NOISES = 30.0  # offsets are as good as unknown
_AGES_PER_STEP = 8  # gains are computed with reading times rounded this finely
_MOVING = 30.0  # times the least drift
_NO_HISTORY = np.zeros((0, 0, 2))


@dataclass(frozen=True, eq=False)
class Gains:
    """The Kalman filter for one set of noise and drift variances.

    Until the first wave, hypotheses do not differ. So all start from `state` at `step`, and share the
    standardised innovations `before` it.
    """

    linear: LinearModel
    gains: Floats
    variances: Floats
    step: int
    state: Floats
    before: Floats

    @property
    def complexity(self) -> float:
        """What a fit's cost lacks to be compared across filters: the log-determinant."""
        return float(np.log(self.variances).sum())


class Model:
    """A stretch at one resolution. A hypothesis is a row of `waveguide` columns in metres and seconds,
    with the logarithms of its opening and closing times.
    """

    def __init__(
        self, stretch: Stretch, period: float, fewest_steps: float, speed: float, leaks: int
    ) -> None:
        self.stretch, self.period, self.leaks = stretch, period, leaks
        calibration = stretch.calibration
        wave_flow = stretch.largest_wave / calibration.pipeline.impedances.min()
        self.grid: Grid = make_grid(
            calibration,
            stretch.ends,
            period=period,
            fewest_steps=fewest_steps,
            speed=speed,
            flow_span=abs(calibration.flow) + wave_flow + 1e-9,
            leaks=leaks,
            sensors=len(stretch.traces),
        )
        line = self.grid.line
        self.readings: Readings = averaged(stretch, period)
        # The filter starts two crossings early, so that the line need not be still at the first sample.
        lead = 2 * int(line.tap.sum())
        if stretch.unseen:
            lead += max(math.ceil((self.readings.time[0] - stretch.unseen[0]) / self.grid.step), 0)
        self.origin = self.readings.time[0] - self.grid.step * lead
        self.observations = self._observations()
        self.steps = int(self.observations.step[-1]) + 1
        self.times = self.origin + self.grid.step * np.arange(self.steps)
        self.width = 2 * len(line.delay) + leaks
        self.ring = self.width * line.depth
        self.size = self.ring + 2 + leaks + line.sensors

    def fresh_states(self, lanes: int) -> Floats:
        """`lanes` copies of the steady state."""
        return np.zeros((lanes, self.size + len(self.grid.junctions) * (1 + wg.MEMORY_TERMS)))

    def step_at(self, time: float) -> int:
        return int(np.clip(math.floor((time - self.origin) / self.grid.step), 0, self.steps))

    def encode(self, hypotheses: Floats) -> Floats:
        """Hypotheses in the kernel's units: reaches and steps."""
        lanes = np.array(hypotheses, ndmin=2)
        leaks = lanes[:, wg.LINE_COLUMNS :].reshape(len(lanes), self.leaks, wg.LEAK_COLUMNS)
        leaks[..., wg.HEAD] = np.interp(leaks[..., wg.PLACE], *self._pressure_profile)
        leaks[..., wg.PLACE] = self.grid.place(leaks[..., wg.PLACE])
        for moment, length in ((wg.OPENS, wg.OPENING), (wg.CLOSES, wg.CLOSING)):
            leaks[..., moment] = (leaks[..., moment] - self.origin) / self.grid.step
            leaks[..., length] = np.maximum(np.exp(leaks[..., length]) / self.grid.step, 1.0)
        return lanes

    def advance(
        self,
        gains: Gains,
        lanes: Floats,
        states: Floats,
        first: int,
        last: int,
        history: Floats = _NO_HISTORY,
    ) -> Floats:
        """Standardised innovations of encoded `lanes` over a range of steps; `states` move on."""
        start, stop = np.searchsorted(self.observations.step, (first, last))
        innovations = np.empty((len(lanes), stop - start))
        wg.advance(
            self.grid.line,
            self.observations,
            gains.gains,
            lanes,
            states,
            first,
            last,
            start,
            innovations,
            history,
        )
        innovations /= np.sqrt(gains.variances[start:stop])
        return innovations

    def innovations(self, gains: Gains, hypotheses: Floats) -> Floats:
        """Standardised innovations over the whole stretch, a row per hypothesis."""
        lanes = self.encode(hypotheses)
        later = self.advance(gains, lanes, np.tile(gains.state, (len(lanes), 1)), gains.step, self.steps)
        return np.hstack([np.broadcast_to(gains.before, (len(lanes), len(gains.before))), later])

    def leak_history(self, gains: Gains, hypothesis: Floats) -> Floats:
        """Flow and pressure head, with shape (steps, leaks, 2)."""
        history = np.zeros((self.steps, self.leaks, 2))
        self.advance(gains, self.encode(hypothesis), gains.state.copy(), gains.step, self.steps, history)
        return history

    def gains(self, hypothesis: Floats, drift: Floats, noise: Floats) -> Gains:
        """The filter for the line of `hypothesis`; `drift` is by step and disturbance, `noise` by reading."""
        lanes = self.encode(hypothesis)
        linear = self._linearised(lanes[0])
        spread = np.zeros(self.size)
        stretch = self.stretch
        offsets = stretch.calibration.tolerances if stretch.nominal else _OFFSET_IN_NOISES * stretch.noise
        spread[-len(offsets) :] = offsets
        gains, variances = np.empty((len(noise), self.size)), np.empty(len(noise))
        fill_gains(linear, spread, np.ascontiguousarray(drift), noise, gains, variances)
        found = Gains(
            linear, gains, variances, self._first_wave(lanes[0], drift), self.fresh_states(1), np.zeros(0)
        )
        return replace(found, before=self.advance(found, lanes, found.state, 0, found.step)[0])

    def smoothed(self, gains: Gains, innovations: Floats) -> tuple[Floats, Floats]:
        """Smoothed residuals over their noise variance, and disturbance changes over their drift."""
        pulls, forces = innovations / np.sqrt(gains.variances), np.empty((self.steps, 2 + self.leaks))
        smooth(gains.linear, gains.gains, pulls, forces)
        return pulls, forces

    @property
    def pressure_known(self) -> bool:
        """Whether the line has a pressure above atmospheric for the orifice law to work from."""
        return bool(self._pressure_profile[1][0] != _UNKNOWN_HEAD)

    @cached_property
    def _pressure_profile(self) -> tuple[Floats, Floats]:
        positions = np.linspace(*self.stretch.span, 1025)
        heads = self.stretch.calibration.pressure_head(positions)
        if heads is None or heads.max() <= _LOWEST_HEAD:
            return positions, np.full(len(positions), _UNKNOWN_HEAD)
        return positions, np.maximum(heads, _LOWEST_HEAD)

    def _first_wave(self, lane: Floats, drift: Floats) -> int:
        """A step safely before any leak opens or an end moves."""
        if self.stretch.unseen:
            return 0
        leaks = lane[wg.LINE_COLUMNS :].reshape(-1, wg.LEAK_COLUMNS)
        ends = drift[:, :2].max(axis=1)
        moving = np.flatnonzero(ends > _MOVING * ends.min())
        first = min(np.min(leaks[:, wg.OPENS] - 2 * leaks[:, wg.OPENING]), moving.min(initial=self.steps))
        return max(int(first - (2 * self.stretch.transit + 10 * self.period) / self.grid.step), 0)

    def _observations(self) -> wg.Observations:
        stretch, sensor = self.stretch, self.readings.sensor
        steps = (self.readings.time - self.origin) / self.grid.step
        step = np.ceil(steps - 1e-3).astype(np.int64)
        value = self.readings.value - stretch.calibration.levels[sensor]
        # Meters that disagree may differ in gain, in proportion to their disagreement.
        flow = stretch.calibration.flow
        disagreement = np.where(stretch.is_flow, stretch.calibration.misfits / flow if flow else 0.0, 0.0)
        losses = loss_from_inlet(stretch.calibration.pipeline, flow, stretch.positions)
        return wg.Observations(
            step,
            np.maximum(step - steps, 0.0),
            sensor,
            self.grid.place(stretch.positions)[sensor],
            stretch.is_flow[sensor],
            value,
            np.clip(disagreement, -0.1, 0.1)[sensor],
            np.where(stretch.is_flow | (not stretch.nominal), 0.0, -losses)[sensor],
        )

    def _linearised(self, lane: Floats) -> LinearModel:
        """The kernel's response to each unit state, without leak or unsteady friction, and the sensors."""
        lane = lane.copy()
        lane[wg.UNSTEADY] = 0
        lane[wg.LINE_COLUMNS + wg.FLOW :: wg.LEAK_COLUMNS] = 0
        states = self.fresh_states(self.size)
        np.fill_diagonal(states, 1.0)
        unread = self.observations._replace(step=self.observations.step[:0])
        nothing = np.zeros((0, 0))
        lanes = np.tile(lane, (self.size, 1))
        wg.advance(self.grid.line, unread, nothing, lanes, states, 0, 1, 0, nothing, _NO_HISTORY)

        ages = np.rint(self.observations.age * _AGES_PER_STEP).astype(np.int64)
        kinds, output_of = np.unique(
            self.observations.sensor * (_AGES_PER_STEP + 1) + ages, return_inverse=True
        )
        sensors, ages = np.divmod(kinds, _AGES_PER_STEP + 1)
        outputs = [self._output(lane, s, age / _AGES_PER_STEP) for s, age in zip(sensors, ages, strict=True)]
        transition = _sparse(states[:, : self.width].T)
        return LinearModel(
            transition, _sparse(np.array(outputs)), output_of, self.observations.step, self.ring
        )

    def _output(self, lane: Floats, sensor: int, age: float) -> Floats:
        """What one reading sees of the state: the linear part of the sensor in `waveguide.advance`."""
        line, reaches = self.grid.line, len(self.grid.line.delay)
        place = float(self.grid.place(self.stretch.positions[sensor]))
        reach = min(int(place), reaches - 1)
        speed = lane[wg.SPEED] * lane[wg.ZONE_SPEED + line.zone[reach]]
        share, transit, b = (
            place - reach,
            line.delay[reach] / speed,
            line.impedance[reach] * speed * lane[wg.IMPEDANCE],
        )
        resistance = line.resistance[reach] * lane[wg.FRICTION] * lane[wg.ZONE_FRICTION + line.zone[reach]]

        def past(channel: int, delay: float) -> Floats:
            first, *weights = inspect.unwrap(wg.stencil)(age + delay * transit, 0, line.depth)
            row = np.zeros(self.size)
            row[channel + self.width * (first + np.arange(4))] = weights
            return row

        f, g = past(2 * reach, share), past(2 * reach + 1, 1 - share)
        for leak, source in enumerate(lane[wg.LINE_COLUMNS + wg.PLACE :: wg.LEAK_COLUMNS]):
            if min(int(source), reaches - 1) == reach:
                lost, skew = (
                    past(2 * reaches + leak, abs(place - source)),
                    (source - reach - 0.5) * resistance,
                )
                f, g = (f - (b + skew) * lost, g) if place > source else (f, g - (b - skew) * lost)
        row = 0.5 * (f - g) / b
        if not self.stretch.is_flow[sensor]:
            row = 0.5 * (f + g) + (0.5 - share) * resistance * row
        row[self.size - line.sensors + sensor] = 1.0
        return row


def _sparse(matrix: Floats) -> Rows:
    used = matrix != 0
    terms = TERMS_AT_ONCE * math.ceil(used.sum(axis=1).max() / TERMS_AT_ONCE)
    columns = np.ascontiguousarray(np.argsort(~used, axis=1, kind="stable")[:, :terms])
    return Rows(columns, np.take_along_axis(matrix, columns, axis=1))
