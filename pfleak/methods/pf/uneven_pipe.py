"""What uneven friction within a span does to a position.

A calibration knows the span's whole friction, but not how much of it lies before the leak. So the grade
line bends as if the leak were elsewhere, by a Brownian bridge, while the waves' timing stays true.
"""

import math

import numpy as np

from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.pipeline.calibration import bridge_error
from pfleak.pipeline.pipeline import calibration_of
from pfleak.preparation.window import Window

# Shares of the way that the liquid travels while the leak is fitted: within which a front counts, and how far
# it moves the bend for each share by which the products' densities differ. Both are from simulation.
_NEAR, _FRONT_ERROR = 0.6, 0.8


def uneven_pipe(estimate: Estimate, leak: int) -> tuple[float, float]:
    """How far the leak's position moves once that is allowed for, and the standard error that it gains."""
    line, gains, prior, _, fit = estimate
    window, readings, hole = line.window, line.readings, line.leaks_of(fit.parameters)[leak]
    position, chain = float(hole["position"]), window.steady.chain
    if not (error := _bend_error(window, position, float(hole["opens"]))):
        return 0.0, 0.0
    places = window.probes.positions[readings.sensor]
    felt = readings.time - np.abs(chain.travel_time(places) - chain.travel_time(position))
    flows = np.interp(felt, line.times, line.leak_history(gains, fit.parameters)[:, leak, 0])
    bend = np.ptp(window.steady.resistance([position, position + error]))
    pattern = bend * flows * (places > position) * window.probes.is_head[readings.sensor]
    effect = line.effects(gains, fit.parameters, pattern[None])[0]
    effect = np.pad(gains.marginal.whitened(effect) if gains.marginal else effect, (0, len(prior.free)))
    taken = fit.covariance @ (fit.jacobian @ effect)
    left = effect - taken @ fit.jacobian
    precision, pull = 1 + left @ left, taken[np.searchsorted(prior.free, line.places[leak])]
    # A passing front errs by about as much, but not in just that pattern, so it moves nothing.
    shift = float(pull * (left @ fit.residuals) / precision) * bool(calibration_of(window.pipeline))
    return shift, abs(pull) / math.sqrt(precision)


def _bend_error(window: Window, position: float, onset: float) -> float:
    known, steady = calibration_of(window.pipeline), window.steady
    uneven = bridge_error(known, position) if known else 0.0
    if not window.liquid or window.at_rest:
        return uneven
    # The liquid is followed as if one flow passed the leak, which shows when a front does.
    chain = steady.chain
    travel = abs(steady.throughput) / chain.areas.mean() * min(window.times[1] - onset, np.ptp(window.times))
    near = np.abs(chain.middles - position) < _NEAR * travel + chain.lengths
    densities = chain.liquid.density[near]
    return math.hypot(uneven, _FRONT_ERROR * travel * np.ptp(densities) / densities.mean())
