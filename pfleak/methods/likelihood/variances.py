"""How much the line's elements move, and how far each reading can be trusted; both learnt from the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pfleak.arrays import Floats, median
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.preparation.window import Alarm
from pfleak.signals.gaps import fill_gaps
from pfleak.signals.noise import long_run_variance, moving_sum

_WANDER_SAMPLES = 15  # a quiet end may drift by one noise level in about this many samples
_SCALES = (1, 3, 9, 27)  # in samples: how long a movement is looked for
_FIRST_SHARE = 0.5  # of any visible change, put down to the ends before a leak is fitted
_CLEAR_CHANGE = 4.0  # standard errors
_KEPT_SHARE = 0.5  # of a movement's square; under 1, so that mere noise dies out in few rounds
# As shares of a leak's flow: how far it may leave its opening law over a window, and while it opens.
_LEAK_DRIFT, _OPENING_FREEDOM = 0.01, 0.04
# Of a leak's wave: how far a station or a branch may leave its straight law while that wave passes.
_LAW_ERROR = 0.02
_LIQUID_AT_LEAK = 0.04  # of a leak's flow over a window: another liquid has another weight and pressure there
_UNSEEN_WAVES = 3.0  # how far the ends may move between two records, in largest waves
_ABSORBED_CORRELATION, _SHARED_CORRELATION = 3.0, 1 / 3
_PARTS = 7
_MISFIT_SAMPLES = 5
_MISFIT_RATIO = 5.0  # a mean square this high over five samples has odds of 1 in 7,000
_STILL = 3.0  # times the wander that is always allowed
_CHANCE_MISFITS = 0.005  # of all readings


@dataclass(frozen=True, eq=False)
class Variances:
    """Variances in a form that carries over from one resolution to the next.

    Attributes:
        times: Where `movement` is given.
        movement: Accumulated variance of each source, beyond the wander that is always allowed.
        inflation: By sensor, the factor on its white-noise variance that covers correlation and misfit.
        excess: By reading of the present filter, variance added where the fit is locally poor.
        liquid_drift: The factor on the variance of what a changing liquid leaves in the readings.
        sensor_drift: The factor on the variance of the instruments' usual drift.
        waves: When each leak opens or closes, and the height of its wave.
    """

    times: Floats
    movement: Floats
    inflation: Floats
    excess: Floats | float = 0.0
    liquid_drift: float = 1.0
    sensor_drift: float = 1.0
    waves: tuple[tuple[float, float], ...] = ()

    def drift(self, line: LineFilter) -> Floats:
        """Variance of each source's change, by step."""
        edges, elements = _edges(line), len(line.model.elements)
        drift = np.zeros((line.steps, line.model.sources))
        for column, movement in enumerate(self.movement.T):
            drift[:, column] = np.diff(np.interp(edges, self.times, movement))
        window = line.window
        settling = max(_WANDER_SAMPLES * window.period, window.scales.transit)
        drift[:, :elements] += window.least_noise**2 * window.period * line.step / settling**2
        for moment, wave in self.waves:
            passing = np.diff(np.clip((edges - moment) / (window.scales.settling + 4 * line.period), 0, 1))
            drift[:, 1 : elements - 1] += (_LAW_ERROR * wave) ** 2 * passing[:, None]
            if window.liquid:
                since = np.diff(np.maximum(edges - moment, 0)) / np.ptp(edges)
                drift[:, elements:] += (_LIQUID_AT_LEAK * wave / window.wave_of(1.0)) ** 2 * since[:, None]
        if window.unseen:
            first, last = (line.step_at(time) for time in window.unseen)
            drift[first:last, :elements] += (
                line.watched * (_UNSEEN_WAVES * window.largest_wave) ** 2 / max(last - first, 1)
            )
        # A shut end is no source. Before the first reading it stands for whatever left the line ringing.
        shut, lead = np.flatnonzero(line.shut), max(line.step_at(window.times[0]), 1)
        drift[:, shut] = 0
        drift[:lead, shut] = max((wave for _, wave in self.waves), default=window.largest_wave) ** 2 / lead
        return drift

    def noise(self, line: LineFilter) -> Floats:
        """Variance of each reading."""
        readings = line.readings
        own = (line.window.noise**2 * self.inflation)[readings.sensor] / readings.count
        return own + readings.sharpness + self.excess

    def is_like(self, other: "Variances", line: LineFilter) -> bool:
        """Whether a fit under `other` would be much the same."""
        noise = other.noise(line) / self.noise(line)
        same_noise = noise.max() < _MISFIT_RATIO**2 and np.mean(np.abs(noise - 1) > 0.1) < _CHANCE_MISFITS
        drifts, count = (self.drift(line), other.drift(line)), len(line.model.elements)
        still = all(drift[:, :count].mean() < _STILL * drift[:, :count].min() for drift in drifts)
        return bool(
            same_noise and still and np.all(drifts[1].sum(axis=0)[count:] < drifts[0].sum(axis=0)[count:])
        )

    def gains(self, line: LineFilter, hypothesis: Floats) -> Gains:
        return line.gains(
            hypothesis, self.drift(line), self.noise(line), self.liquid_drift, self.sensor_drift
        )


def first_guess(line: LineFilter, alarms: Sequence[Alarm]) -> Variances:
    """Lets the elements move wherever any sensor does; but no unmetered branch may stand in for a leak."""
    window, period = line.window, line.period
    signals, times = _even_signals(line)
    heights = signals * window.wave_scale
    periods = np.array([np.ptp(trace.time) / (len(trace.time) - 1) for trace in window.traces])
    noise = (window.noise * window.wave_scale) ** 2 * periods / period
    rate, totals = np.zeros(len(times)), np.cumsum(np.vstack([np.zeros(heights.shape[1]), heights]), axis=0)
    for width in (width for width in _SCALES if 2 * width < len(times)):
        change = (totals[2 * width :] - 2 * totals[width:-width] + totals[: -2 * width]) / width
        clear = np.maximum(change**2 - _CLEAR_CHANGE**2 * 2 * noise / width, 0).max(axis=1)
        inner = slice(width, len(times) - width + 1)
        rate[inner] = np.maximum(rate[inner], clear / width**2 * min(width, 3))
    reach = 2 * int(np.ceil(window.scales.transit / period)) + 3
    rate = _FIRST_SHARE**2 * np.maximum(rate, moving_sum(rate, reach) / reach)
    # Whatever moves at the start may have been moving before it.
    lead = max(times[0] - line.origin, period)
    rates = np.outer(
        np.concatenate([[0, rate[:reach].max() * lead / period], rate]), np.ones(len(line.model.elements))
    )
    waves = tuple((at, window.wave_of(alarm.flow)) for alarm in alarms for at in alarm[:2] if at is not None)
    for moment, _ in waves:
        rates[2:][
            np.abs(times - moment - window.scales.settling) < 2 * window.scales.settling + reach * period
        ] *= line.watched
    edges = np.concatenate([[times[0] - lead - period, times[0] - period / 2], times + period / 2])
    return Variances(edges, np.cumsum(rates, axis=0), np.ones(len(window.traces)), waves=waves)


def with_free_openings(variances: Variances, line: LineFilter, hypothesis: Floats) -> Variances:
    """Lets each leak's flow leave its opening law, most of all while it opens and closes."""
    edges = _edges(line)
    columns = [
        np.interp(edges, variances.times, movement)
        for movement in variances.movement.T[: len(line.model.elements)]
    ]
    for leak in line.leaks_of(hypothesis):
        movement = _LEAK_DRIFT**2 * np.clip((edges - leak["opens"]) / np.ptp(edges), 0, None)
        for moment, length in (
            () if line.window.unseen else (("opens", "log_opening"), ("closes", "log_closing"))
        ):
            span = 1.5 * np.exp(leak[length]) + 2 * line.period
            movement += _OPENING_FREEDOM**2 * np.clip((edges - leak[moment]) / span + 0.5, 0, 1)
        columns.append(leak["flow"] ** 2 * movement)
    return replace(variances, times=edges, movement=np.column_stack(columns))


def learnt(variances: Variances, line: LineFilter, gains: Gains, innovations: Floats) -> Variances:
    """One round of re-estimation from a fit's standardised `innovations`.

    A source keeps the variance that its smoothed movement needs at the scale where that is
    largest. Repeated, this shrinks to nothing where the data show no movement.
    """
    changes = line.smoothed(gains, innovations)[1] * variances.drift(line)
    per_sample = max(round(line.period / line.step), 1)
    squares, coherence = changes**2, np.ones_like(changes)
    for width in (per_sample * scale | 1 for scale in _SCALES):
        together = moving_sum(changes, width) ** 2 / (
            moving_sum(squares, width) + 1e-9 * squares.sum(axis=0) + 1e-300
        )
        coherence = np.maximum(coherence, together)
    near = 2 * per_sample + 1
    needed = _KEPT_SHARE * moving_sum(squares * coherence, near) / near
    # A manoeuvre fills one part of the window. What most parts need is wander, and goes on throughout.
    elements = slice(len(line.model.elements))
    usual = np.median([part.mean(axis=0) for part in np.array_split(needed[:, elements], _PARTS)], axis=0)
    needed[:, elements] = np.maximum(needed[:, elements], usual)
    movement = np.vstack([np.zeros(changes.shape[1]), np.cumsum(needed, axis=0)])

    scores, power, expected = _misfits(variances, line, gains, innovations)
    excess = np.where(power > 1, np.maximum(power, scores**2) * expected, 0)
    return replace(variances, times=_edges(line), movement=movement, excess=excess)


def wander(variances: Variances, line: LineFilter, gains: Gains, innovations: Floats) -> Floats:
    """Each sensor's inflation, from the innovations of a fit that took the noise for white."""
    scores, power, _ = _misfits(variances, line, gains, innovations)
    scores /= np.sqrt(power)
    return _shared(np.array([long_run_variance(scores[own]) for own in line.readings.by_sensor]))


def _misfits(
    variances: Variances, line: LineFilter, gains: Gains, innovations: Floats
) -> tuple[Floats, Floats, Floats]:
    """By reading: the innovation in deviations without any excess, the mean square of that where it is too
    high for chance and else 1, and the variance that was expected.
    """
    expected = gains.variances - variances.excess
    scores, power = innovations * np.sqrt(gains.variances / expected), np.ones(len(innovations))
    for own in line.readings.by_sensor:
        local = moving_sum(scores[own] ** 2, _MISFIT_SAMPLES) / _MISFIT_SAMPLES
        power[own] = np.where(local > _MISFIT_RATIO * max(median(local), 1.0), local, 1.0)
    return scores, power, expected


def _shared(inflation: Floats) -> Floats:
    """Each sensor's inflation in the light of the others'."""
    correlated = inflation > 2
    if not correlated.any():
        return inflation
    # The more sensors wander, the more of it the fit has taken for real, and the less the rest are trusted.
    share = correlated.mean()
    inflation = np.where(correlated, inflation * (1 + _ABSORBED_CORRELATION * share), inflation)
    return np.maximum(inflation, median(inflation[correlated]) ** max(share, _SHARED_CORRELATION))


def _even_signals(line: LineFilter) -> tuple[Floats, Floats]:
    """Every sensor at even times, with missing samples rebuilt by compressed sensing.

    Between the samples that a swinging door has kept, the signal is known to be straight.
    """
    readings = line.readings
    times = np.arange(readings.time[0], readings.time[-1] + line.period / 2, line.period)
    signals = [
        np.interp(times, readings.time[own], readings.value[own])
        if trace.scan
        else fill_gaps(replace(trace, time=readings.time[own], values=readings.value[own]), times)
        for trace, own in zip(line.window.traces, readings.by_sensor, strict=True)
    ]
    return np.column_stack(signals), times


def _edges(line: LineFilter) -> Floats:
    return line.origin + line.step * (np.arange(line.steps + 1) - 0.5)
