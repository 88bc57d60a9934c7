"""What uneven friction within a calibrated span does to a position.

A calibration knows the span's whole friction, but not how much of it lies before the leak. So the grade
line bends as if the leak were elsewhere, by a Brownian bridge, while the waves' timing stays true.
"""

import math

import numpy as np

from pfleak.methods.likelihood.diagnostics import Estimate
from pfleak.pipeline.calibration import bridge_error
from pfleak.pipeline.pipeline import calibration_of


def uneven_pipe(estimate: Estimate, leak: int) -> tuple[float, float]:
    """How far the leak's position moves once that is allowed for, and the standard error that it gains."""
    line, gains, prior, _, fit = estimate
    window, readings, hole = line.window, line.readings, line.leaks_of(fit.parameters)[leak]
    if (known := calibration_of(window.pipeline)) is None:
        return 0.0, 0.0
    position, chain = float(hole["position"]), window.steady.chain
    places = window.probes.positions[readings.sensor]
    felt = readings.time - np.abs(chain.travel_time(places) - chain.travel_time(position))
    flows = np.interp(felt, line.times, line.leak_history(gains, fit.parameters)[:, leak, 0])
    bend = np.ptp(window.steady.resistance([position, position + bridge_error(known, position)]))
    pattern = bend * flows * (places > position) * window.probes.is_head[readings.sensor]
    effect = line.effects(gains, fit.parameters, pattern[None])[0]
    effect = np.pad(gains.marginal.whitened(effect) if gains.marginal else effect, (0, len(prior.free)))
    taken = fit.covariance @ (fit.jacobian @ effect)
    left = effect - taken @ fit.jacobian
    precision, pull = 1 + left @ left, taken[np.searchsorted(prior.free, line.places[leak])]
    return float(pull * (left @ fit.residuals) / precision), abs(pull) / math.sqrt(precision)
