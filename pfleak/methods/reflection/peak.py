"""Fit the first pressure peak after a closure with a model of the line, one leak at a time."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import MethodError
from pfleak.estimation.least_squares import Prior, least_squares
from pfleak.methods.reflection.closure_model import (
    NUISANCES,
    PRIOR_WIDTHS,
    REACHES,
    SOUND_PIPE,
    ClosureModel,
    leak_positions,
    without,
)

_BINS = 400
_LEAST_BLOCKS = 8
_LEAST_PEAK = 0.25  # of the round trip
_LEAST_NOISE = 2e-4  # of the rise: what the model's own grid is good for
_INTERVAL_DEPTH = 7.35  # chi-square at 95% for a change point (Siegmund)
_ITERATIONS, _TOLERANCE = 20, 0.3  # a smaller gain in chi-square moves nothing by its standard error
_LARGEST_SHARE = 10  # of the valve's flow
_CANDIDATES = 2000
_LEAST_STEP = 0.0025  # of the rise; a smaller step may be the model's own error
LEAST_SEPARATION = 0.01  # of the round trip


class Step(NamedTuple):
    """The best place for one more leak: its echo's delay in s, and its depth in m and in standard errors."""

    delay: float
    depth: float
    score: float


class Peak:
    """The samples from the valve's shutting to the far end's echo, averaged in bins, and fits to them.

    A free smooth background takes up what the model gets wrong about friction, so only steps count.
    """

    def __init__(self, model: ClosureModel) -> None:
        self.model = model
        closure, trace = model.closure, model.trace
        first = closure.time[-1] + model.lag
        first += model.round_trip / REACHES  # the model's front is two steps less sharp
        last = closure.time[0] + model.round_trip * (1 - model.speed_error - 2 / REACHES) - trace.period
        if min(last, trace.time[-1]) < first + _LEAST_PEAK * model.round_trip:
            raise MethodError(
                f"Method 'reflection': {trace.column} holds too little of the first peak. Shut the valve "
                f"faster, and record for {1.2 * model.round_trip:.3g} s after it."
            )
        inside = (trace.time >= first) & (trace.time <= last)
        self.time, self.head = trace.time[inside], trace.values[inside]
        self._starts = np.arange(0, len(self.time), max(len(self.time) // _BINS, 1))
        self._counts = np.diff(self._starts, append=len(self.time))
        self._noise = max(closure.noise, _LEAST_NOISE * closure.rise)
        age = (self.time - closure.middle) / model.round_trip
        self._trends = np.column_stack([np.sqrt(age), age, age**2])
        self._background = np.linalg.qr(self._whitened(self._trends))[0]
        margin = 2 * trace.period
        self.delays = np.linspace(self.time[0] + margin, self.time[-1] - margin, _CANDIDATES) - closure.middle

    def fit(self, parameters: Floats) -> Floats:
        """The least-squares parameters, starting from these."""
        (low, high), leaks = self.model.span, len(leak_positions(parameters))
        # A leak's own prior is too wide to pull it. A position is nudged by half a reach.
        prior = Prior(
            mean=np.r_[SOUND_PIPE, parameters[NUISANCES:]],
            spread=np.r_[PRIOR_WIDTHS, [high - low, _LARGEST_SHARE] * leaks],
            low=np.r_[0.5, 0.5, 0, [low, 0] * leaks],
            high=np.r_[2, 1.5, 2, [high, _LARGEST_SHARE] * leaks],
            nudge=np.r_[[1e-3] * NUISANCES, [(high - low) / (2 * REACHES), 1e-3] * leaks],
        )

        def misfits(rows: Floats) -> Floats:
            return np.array([self._residual(row) for row in rows])

        return least_squares(
            misfits, prior, parameters, iterations=_ITERATIONS, tolerance=_TOLERANCE
        ).parameters

    def residual_colour(self, parameters: Floats) -> float:
        """How many times larger than white noise the residual is, over any of several time scales."""
        return _colour(self._residual(parameters), 1)

    def noise_colour(self) -> float:
        """The same measure of the steady samples before the closure."""
        trace, closure = self.model.trace, self.model.closure
        steady = trace.values[trace.time <= closure.time[0]][-len(self.time) :]
        return _colour((steady - steady.mean()) / self._noise, int(self._counts[0]))

    def fitted(self, parameters: Floats) -> Floats:
        """The model's head with its background, at each sample."""
        head = self.model.echoes(parameters, self.time).head
        return head + self._trends @ np.linalg.lstsq(self._trends, self.head - head)[0]

    def unexplained(self, parameters: Floats) -> float:
        """The root mean square of the residual beyond the noise, m."""
        return max(float(np.mean((self.head - self.fitted(parameters)) ** 2)) - self._noise**2, 0) ** 0.5

    def chi_square(self, parameters: Floats) -> float:
        """The sum of the squared residuals, each over the noise, and of the departures from the priors."""
        departures = (parameters[:NUISANCES] - SOUND_PIPE) / PRIOR_WIDTHS
        return float(np.sum(np.r_[self._residual(parameters), departures] ** 2))

    def depths(self, parameters: Floats) -> Floats:
        """How far each leak lowers the head as its echo arrives, m."""
        model = self.model
        arrivals = (
            model.closure.time[-1]
            + model.delay(leak_positions(parameters))
            + model.lag
            + 2 * model.round_trip / REACHES
        )
        arrivals = np.minimum(arrivals, self.time[-1])
        heads = model.echoes(parameters, arrivals).head if len(arrivals) else arrivals
        plugged = [model.echoes(without(parameters, k), arrivals).head[k] for k in range(len(arrivals))]
        return plugged - heads

    def next_step(self, parameters: Floats, apart: float) -> Step:
        """Matched filter for a falling copy of the front, at least `apart` seconds from the known echoes."""
        known = self.model.delay(leak_positions(parameters))
        scores, depths = self._scan(self._residual(parameters), known)
        scores[(np.abs(self.delays[:, None] - known) < apart).any(axis=1)] = 0
        best = int(scores.argmax())
        return Step(self.delays[best], depths[best], scores[best])

    def delay_interval(self, parameters: Floats, leak: int) -> Floats:
        """The delays that explain one leak's echo almost as well as the fitted one does."""
        known = self.model.delay(leak_positions(parameters))
        step = self.depths(parameters)[leak] * self._templates(known[[leak]])[:, 0]
        scores = self._scan(self._residual(parameters) - step, np.delete(known, leak))[0]
        likely = self.delays[
            scores**2 >= scores.max() ** 2 - _INTERVAL_DEPTH * self.residual_colour(parameters) ** 2
        ]
        return np.array([min(likely[0], known[leak]), max(likely[-1], known[leak])])

    def _scan(self, residual: Floats, known: Floats) -> tuple[Floats, Floats]:
        """By delay: a further step's depth in standard errors and in metres, with the known steps free."""
        free = np.column_stack(
            [self._background, self._whitened(np.ones(len(self.time))), self._templates(known)]
        )
        free = np.linalg.qr(free)[0]
        templates = self._templates(self.delays)
        templates -= free @ (free.T @ templates)
        norms = np.maximum(np.linalg.norm(templates, axis=0), 1e-6)
        scores = np.maximum(-residual @ templates / norms, 0)
        return scores, scores / norms

    def _templates(self, delays: Floats) -> Floats:
        centres = np.add.reduceat(self.time, self._starts) / self._counts
        return (
            self.model.closure.front(centres[:, None] - delays) * np.sqrt(self._counts)[:, None] / self._noise
        )

    def _whitened(self, values: Floats) -> Floats:
        return (np.add.reduceat(values, self._starts).T / (np.sqrt(self._counts) * self._noise)).T

    def _residual(self, parameters: Floats) -> Floats:
        residual = self._whitened(self.head - self.model.echoes(parameters, self.time).head)
        return residual - self._background @ (self._background.T @ residual)


def search(model: ClosureModel, most: int, threshold: float) -> tuple[Peak, Floats, bool]:
    """The peak, the parameters with up to `most` leaks, and whether it holds more leaks than that."""
    peak = Peak(model.timed(SOUND_PIPE))
    parameters = _grown(peak, most + 1, threshold)
    # Leaks change the shape of the far end's echo, so it is timed again with them.
    delays = peak.model.delay(leak_positions(parameters))
    peak = Peak(peak.model.timed(parameters))
    leak_positions(parameters)[:] = peak.model.position(delays)
    parameters = _pruned(peak, peak.fit(parameters), threshold)
    if len(leak_positions(parameters)) <= most:
        return peak, parameters, False
    return peak, peak.fit(without(parameters, int(peak.depths(parameters).argmin()))), True


def _colour(residual: Floats, unit: int) -> float:
    """The largest root mean square, at least 1, of sums over 1, 4 and 16 `unit`s, each over √length."""
    sizes = [size for size in (unit, 4 * unit, 16 * unit) if len(residual) >= _LEAST_BLOCKS * size]
    sums = (np.add.reduceat(residual, np.arange(0, len(residual), size)) / size**0.5 for size in sizes)
    return max([1.0, *(float(np.sqrt(np.mean(block**2))) for block in sums)])


def _grown(peak: Peak, most: int, threshold: float) -> Floats:
    """Add whatever stands out of the noise before the closure, which unfitted steps cannot inflate."""
    model, closure = peak.model, peak.model.closure
    apart = max(LEAST_SEPARATION * model.round_trip, closure.duration / 2)
    parameters, least_score = peak.fit(SOUND_PIPE), threshold * peak.noise_colour()
    for _ in range(most):
        step = peak.next_step(parameters, apart)
        if step.score < least_score or step.depth < _LEAST_STEP * closure.rise / 2:
            break
        parameters = peak.fit(np.r_[parameters, model.position(step.delay), 2 * step.depth / closure.rise])
    return parameters


def _pruned(peak: Peak, parameters: Floats, threshold: float) -> Floats:
    """Drop the shallowest step for as long as it is too shallow, or the fit is nearly as good without it."""
    while len(depths := peak.depths(parameters)):
        simpler = peak.fit(without(parameters, int(depths.argmin())))
        gain = peak.chi_square(simpler) - peak.chi_square(parameters)
        deep = depths.min() > _LEAST_STEP * peak.model.closure.rise
        if deep and gain > (threshold * peak.residual_colour(parameters)) ** 2:
            break
        parameters = simpler
    return parameters
