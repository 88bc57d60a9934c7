"""How much the ends of the line move, and how far each reading can be trusted; both learnt from the fit."""

import os
from dataclasses import dataclass, replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.model import Gains, Model
from pfleak.methods.bank.readings import moving_sum

_WANDER_SAMPLES = float(
    os.environ.get("WS", 15)
)  # a quiet end may drift by one noise level in about this many samples
_SCALES = (1, 3, 9, 27)  # in samples: how long a movement is looked for
_FIRST_SHARE = float(
    os.environ.get("FS", 0.5)
)  # of any visible change, put down to the ends before a leak is fitted
_UNSEEN_WAVES = 3.0  # how far the ends may move between two records, in largest waves
_MISFIT_SAMPLES = 5
_MISFIT_RATIO = 5.0  # a mean square this high over five samples has odds of 1 in 7,000


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Variances in a form that carries over from one resolution to the next.

    Attributes:
        times: Where `movement` is given.
        movement: Accumulated variance of each disturbance, beyond the wander that is always allowed.
        inflation: By sensor, the factor on its white-noise variance that covers correlation and misfit.
        excess: By reading of the present model, variance added where the fit is locally poor.
    """

    times: Floats
    movement: Floats
    inflation: Floats
    excess: Floats | float = 0.0

    def drift(self, model: Model) -> Floats:
        """Variance of each disturbance's change, by step."""
        edges = np.append(model.times, model.times[-1] + model.grid.step) - model.grid.step / 2
        drift = np.zeros((model.steps, 2 + model.leaks))
        for column, movement in enumerate(self.movement.T):
            drift[:, column] = np.diff(np.interp(edges, self.times, movement))
        stretch = model.stretch
        settling = max(_WANDER_SAMPLES * stretch.period, stretch.transit)
        quietest = np.min(stretch.noise * stretch.wave_scale)
        drift[:, :2] += quietest**2 * stretch.period * model.grid.step / settling**2
        if stretch.unseen:
            first, last = (model.step_at(time) for time in stretch.unseen)
            drift[first:last, :2] += (_UNSEEN_WAVES * stretch.largest_wave) ** 2 / max(last - first, 1)
        return drift

    def noise(self, model: Model) -> Floats:
        """Variance of each reading."""
        readings = model.readings
        return (model.stretch.noise**2 * self.inflation)[readings.sensor] / readings.count + self.excess

    def gains(self, model: Model, hypothesis: Floats) -> Gains:
        return model.gains(hypothesis, self.drift(model), self.noise(model))


def first_guess(model: Model, signals: Floats, times: Floats) -> Uncertainty:
    """Lets the ends move wherever any sensor does. `signals` has a column per sensor, at even `times`."""
    stretch, period = model.stretch, times[1] - times[0]
    waves = signals * stretch.wave_scale
    periods = np.array([np.ptp(trace.time) / (len(trace.time) - 1) for trace in stretch.traces])
    noise = (stretch.noise * stretch.wave_scale) ** 2 * periods / period
    rate = np.zeros(len(times))
    for width in (width for width in _SCALES if 2 * width < len(times)):
        totals = np.cumsum(np.vstack([np.zeros(waves.shape[1]), waves]), axis=0)
        change = (totals[2 * width :] - 2 * totals[width:-width] + totals[: -2 * width]) / width
        clear = np.maximum(change**2 - 4**2 * 2 * noise / width, 0).max(axis=1)
        inner = slice(width, len(times) - width + 1)
        rate[inner] = np.maximum(rate[inner], clear / width**2 * min(width, 3))
    reach = 2 * int(np.ceil(stretch.transit / period)) + 3
    rate = _FIRST_SHARE**2 * np.maximum(rate, moving_sum(rate, reach) / reach)
    # Whatever moves at the start may have been moving before it.
    lead = max(times[0] - model.origin, period)
    movement = np.cumsum(np.concatenate([[0, rate[:reach].max() * lead / period], rate]))
    edges = np.concatenate([[times[0] - lead - period, times[0] - period / 2], times + period / 2])
    return Uncertainty(edges, np.column_stack([movement, movement]), np.ones(len(stretch.traces)))


def with_free_openings(uncertainty: Uncertainty, model: Model, hypothesis: Floats) -> Uncertainty:
    """Lets each leak's flow leave its opening law, most of all while it opens and closes."""
    edges = _edges(model)
    columns = [np.interp(edges, uncertainty.times, movement) for movement in uncertainty.movement.T[:2]]
    for leak in hypothesis[wg.LINE_COLUMNS :].reshape(-1, wg.LEAK_COLUMNS):
        movement = 0.01**2 * np.clip((edges - leak[wg.OPENS]) / np.ptp(edges), 0, None)
        for moment, length in (
            () if model.stretch.unseen else ((wg.OPENS, wg.OPENING), (wg.CLOSES, wg.CLOSING))
        ):
            span = 1.5 * np.exp(leak[length]) + 2 * model.period
            movement += float(os.environ.get("LO", 0.1)) ** 2 * np.clip(
                (edges - leak[moment]) / span + 0.5, 0, 1
            )
        columns.append(leak[wg.FLOW] ** 2 * movement)
    return replace(uncertainty, times=edges, movement=np.column_stack(columns))


def learnt(uncertainty: Uncertainty, model: Model, gains: Gains, innovations: Floats) -> Uncertainty:
    """One round of re-estimation from a fit's standardised `innovations`.

    A disturbance keeps the variance that its smoothed movement needs at the scale where that is
    largest. Repeated, this shrinks to nothing where the data show no movement.
    """
    changes = model.smoothed(gains, innovations)[1] * uncertainty.drift(model)
    per_sample = max(round(model.period / model.grid.step), 1)
    squares, coherence = changes**2, np.ones_like(changes)
    for width in (per_sample * scale | 1 for scale in _SCALES):
        together = moving_sum(changes, width) ** 2 / (
            moving_sum(squares, width) + 1e-9 * squares.sum(axis=0) + 1e-300
        )
        coherence = np.maximum(coherence, together)
    near = 2 * per_sample + 1
    needed = moving_sum(squares * coherence, near) / near
    needed *= float(os.environ.get("ND", 0.5))
    movement = np.vstack([np.zeros(changes.shape[1]), np.cumsum(needed, axis=0)])

    inflation, excess = uncertainty.inflation.copy(), np.zeros(len(innovations))
    expected = gains.variances - uncertainty.excess
    scores = innovations * np.sqrt(gains.variances / expected)
    for sensor, own in enumerate(model.readings.by_sensor()):
        power = moving_sum(scores[own] ** 2, _MISFIT_SAMPLES) / _MISFIT_SAMPLES
        usual = max(float(np.median(power)), 1.0)
        poor = power > _MISFIT_RATIO * usual
        excess[own] = np.where(poor, np.maximum(power, scores[own] ** 2) * expected[own], 0)
        ratio = long_run_variance(np.where(poor, scores[own] / np.sqrt(power + 1e-300), scores[own]))
        inflation[sensor] = max(inflation[sensor] * ratio, 0.8) if ratio > 1 else inflation[sensor]
    return Uncertainty(_edges(model), movement, inflation, excess)


def long_run_variance(scores: Floats) -> float:
    """The largest variance per sample that block means of `scores` clearly show; 1 if they look white."""
    largest, width = 1.0, 1
    totals = np.cumsum(np.append(0.0, scores))
    while width <= len(scores) // 8:
        ratio = float(np.mean((totals[width:] - totals[:-width]) ** 2)) / width
        if ratio > 1 + 3 * np.sqrt((2 + 4 * width**2) / (3 * width * len(scores))):
            largest = max(largest, ratio)
        width *= 2
    return largest


def _edges(model: Model) -> Floats:
    return model.origin + model.grid.step * (np.arange(model.steps + 1) - 0.5)
