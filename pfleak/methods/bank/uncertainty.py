"""How much the ends of the line move, and how far each reading can be trusted; both learnt from the fit."""

from dataclasses import dataclass, replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.model import Gains, Model
from pfleak.signals.gaps import fill_gaps

_WANDER_SAMPLES = 15  # a quiet end may drift by one noise level in about this many samples
_SCALES = (1, 3, 9, 27)  # in samples: how long a movement is looked for
_FIRST_SHARE = 0.5  # of any visible change, put down to the ends before a leak is fitted
_CLEAR_CHANGE = 4.0  # standard errors
_KEPT_SHARE = 0.5  # of a movement's square; under 1, so that mere noise dies out in few rounds
# As shares of a leak's flow: how far it may leave its opening law over a stretch, and while it opens.
_LEAK_DRIFT, _OPENING_FREEDOM = 0.01, 0.04
_UNSEEN_WAVES = 3.0  # how far the ends may move between two records, in largest waves
_CLEAR_CORRELATION = 3.0  # standard errors
_ABSORBED_CORRELATION, _SHARED_CORRELATION = 3.0, 1 / 3
_MISFIT_SAMPLES = 5
_MISFIT_RATIO = 5.0  # a mean square this high over five samples has odds of 1 in 7,000
_STILL = 3.0  # times the wander that is always allowed
_CHANCE_MISFITS = 0.005  # of all readings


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
        drift[:, :2] += stretch.least_noise**2 * stretch.period * model.grid.step / settling**2
        if stretch.unseen:
            first, last = (model.step_at(time) for time in stretch.unseen)
            drift[first:last, :2] += (_UNSEEN_WAVES * stretch.largest_wave) ** 2 / max(last - first, 1)
        return drift

    def noise(self, model: Model) -> Floats:
        """Variance of each reading."""
        readings = model.readings
        own = (model.stretch.noise**2 * self.inflation)[readings.sensor] / readings.count
        return own + readings.sharpness + self.excess

    def is_like(self, other: "Uncertainty", model: Model) -> bool:
        """Whether a fit under `other` would be much the same."""
        noise = other.noise(model) / self.noise(model)
        same_noise = noise.max() < _MISFIT_RATIO**2 and np.mean(np.abs(noise - 1) > 0.1) < _CHANCE_MISFITS
        drifts = self.drift(model), other.drift(model)
        still = all(drift[:, :2].mean() < _STILL * drift[:, :2].min() for drift in drifts)
        return bool(same_noise and still and np.all(drifts[1].sum(axis=0)[2:] < drifts[0].sum(axis=0)[2:]))

    def gains(self, model: Model, hypothesis: Floats) -> Gains:
        return model.gains(hypothesis, self.drift(model), self.noise(model))


def first_guess(model: Model) -> Uncertainty:
    """Lets the ends move wherever any sensor does."""
    stretch, period = model.stretch, model.period
    signals, times = _even_signals(model)
    waves = signals * stretch.wave_scale
    periods = np.array([np.ptp(trace.time) / (len(trace.time) - 1) for trace in stretch.traces])
    noise = (stretch.noise * stretch.wave_scale) ** 2 * periods / period
    rate, totals = np.zeros(len(times)), np.cumsum(np.vstack([np.zeros(waves.shape[1]), waves]), axis=0)
    for width in (width for width in _SCALES if 2 * width < len(times)):
        change = (totals[2 * width :] - 2 * totals[width:-width] + totals[: -2 * width]) / width
        clear = np.maximum(change**2 - _CLEAR_CHANGE**2 * 2 * noise / width, 0).max(axis=1)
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
        movement = _LEAK_DRIFT**2 * np.clip((edges - leak[wg.OPENS]) / np.ptp(edges), 0, None)
        for moment, length in (
            () if model.stretch.unseen else ((wg.OPENS, wg.OPENING), (wg.CLOSES, wg.CLOSING))
        ):
            span = 1.5 * np.exp(leak[length]) + 2 * model.period
            movement += _OPENING_FREEDOM**2 * np.clip((edges - leak[moment]) / span + 0.5, 0, 1)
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
    needed = _KEPT_SHARE * moving_sum(squares * coherence, near) / near
    movement = np.vstack([np.zeros(changes.shape[1]), np.cumsum(needed, axis=0)])

    scores, power, expected = _misfits(uncertainty, model, gains, innovations)
    excess = np.where(power > 1, np.maximum(power, scores**2) * expected, 0)
    return replace(uncertainty, times=_edges(model), movement=movement, excess=excess)


def wander(uncertainty: Uncertainty, model: Model, gains: Gains, innovations: Floats) -> Floats:
    """Each sensor's inflation, from the innovations of a fit that took the noise for white."""
    scores, power, _ = _misfits(uncertainty, model, gains, innovations)
    scores /= np.sqrt(power)
    return _shared(np.array([long_run_variance(scores[own]) for own in model.readings.by_sensor]))


def _misfits(
    uncertainty: Uncertainty, model: Model, gains: Gains, innovations: Floats
) -> tuple[Floats, Floats, Floats]:
    """By reading: the innovation in deviations without any excess, the mean square of that where it is too
    high for chance and else 1, and the variance that was expected.
    """
    expected = gains.variances - uncertainty.excess
    scores, power = innovations * np.sqrt(gains.variances / expected), np.ones(len(innovations))
    for own in model.readings.by_sensor:
        local = moving_sum(scores[own] ** 2, _MISFIT_SAMPLES) / _MISFIT_SAMPLES
        power[own] = np.where(local > _MISFIT_RATIO * max(float(np.median(local)), 1.0), local, 1.0)
    return scores, power, expected


def _shared(inflation: Floats) -> Floats:
    """Each sensor's inflation in the light of the others'."""
    correlated = inflation > 2
    if not correlated.any():
        return inflation
    # The more sensors wander, the more of it the fit has taken for real, and the less the rest are trusted.
    share = correlated.mean()
    inflation = np.where(correlated, inflation * (1 + _ABSORBED_CORRELATION * share), inflation)
    return np.maximum(inflation, np.median(inflation[correlated]) ** max(share, _SHARED_CORRELATION))


def long_run_variance(scores: Floats) -> float:
    """The variance per sample in long means of `scores`; 1 unless it is clearly more."""
    totals = np.cumsum(np.append(0.0, scores))
    widths = 2 ** np.arange(max(len(scores) // 6, 1).bit_length())
    ratios = np.array([np.mean((totals[width:] - totals[:-width]) ** 2) / width for width in widths])
    # The χ² limit of Wilson and Hilferty, for overlapping blocks.
    spread = (2 + 4 * widths**2) / (27 * widths * len(scores))
    clear = ratios > (1 - spread + _CLEAR_CORRELATION * np.sqrt(spread)) ** 3
    if not clear[2:].any():
        return float(ratios[clear].max(initial=1.0))
    # Variance that still grows with the block will go on growing up to the means that place a leak.
    growth = np.clip(np.sqrt(ratios[-1] / ratios[-3]), 1, 2) ** np.log2(len(scores) / 2 / widths[-1])
    return float(1 + growth * (ratios[clear].max() - 1))


def _even_signals(model: Model) -> tuple[Floats, Floats]:
    """Every sensor at even times, with missing samples rebuilt by compressed sensing."""
    readings = model.readings
    times = np.arange(readings.time[0], readings.time[-1] + model.period / 2, model.period)
    signals = [
        fill_gaps(replace(trace, time=readings.time[own], values=readings.value[own]), times)
        for trace, own in zip(model.stretch.traces, readings.by_sensor, strict=True)
    ]
    return np.column_stack(signals), times


def _edges(model: Model) -> Floats:
    return model.origin + model.grid.step * (np.arange(model.steps + 1) - 0.5)


def moving_sum(values: Floats, width: int) -> Floats:
    """The sum over `width` neighbours along the first axis, centred, with zeros beyond the ends."""
    totals = np.zeros((len(values) + width, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[width // 2 + 1 :][: len(values)])
    totals[width // 2 + 1 + len(values) :] = totals[width // 2 + len(values)]
    return totals[width:] - totals[: len(values)]
