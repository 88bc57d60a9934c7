"""What the filter leaves out by taking the ends as inputs: whether the line moved as a leak would move it."""

from typing import Any

import numpy as np

from pfleak.arrays import Floats, held, median
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import EPOCHS_PER_TRANSIT, WAIT
from pfleak.tracking.layout import Layout

COINCIDENCE = 0.001  # the chance that an operation moves a sensor so, just then
UNMOVED = 0.03  # the chance that a leak moves no sensor but one, as beside a tank


def towards(layout: Layout, position: float) -> Floats:
    """By sensor, the sign of its change when a leak opens at `position`."""
    return np.where(layout.is_flow & (layout.positions <= position), 1.0, -1.0)


def testimony(layout: Layout, estimator: Estimator, onset: int, position: float, flow: float) -> Floats:
    """By sensor, how much likelier its change at `onset` is with that leak than without; NaN if unknown.

    Without one, its changes are as they were before: Student's t with seven degrees of freedom.
    """
    width = min(estimator.next - onset, 2 * WAIT)
    first = max(onset - EPOCHS_PER_TRANSIT * max(width, EPOCHS_PER_TRANSIT), estimator.oldest)
    before = min(width, (onset - first) // 3)
    ratios, larger = np.full(len(layout.columns), np.nan), 0
    readings = estimator.readings(np.arange(first, onset + width))
    for sensor, own in enumerate(readings.T if before else ()):
        values, split = held(own["value"]), onset - first
        if np.isnan(values[split - 3 * before]) or np.isnan(own["value"][split:]).all():
            continue
        past, late = values[:split][np.isfinite(values[:split])], min(width // 2, EPOCHS_PER_TRANSIT)
        means = np.convolve(past, np.ones(before) / before, "valid")
        # An earlier operation does not count, unless the line is still settling from it.
        squares = (means[before:] - means[:-before]) ** 2
        usual = max(2 * median(squares), squares[-1], 2 * own["variance"].max() / before)
        change = (
            (values[split + late :].mean() - means[-1]) * towards(layout, position)[sensor] * np.sign(flow)
        )
        # The ends may take away most of its wave, or double it.
        waves = flow * estimator.model.impedance / layout.to_head[sensor] / 4.0 ** np.arange(3)
        larger += change**2 > 16 * (usual + waves[0] ** 2)
        # A wave skews the change by its share of the spread, so hardly at all during a manoeuvre.
        skews = 1 + np.tanh(change * np.abs(waves) / np.sqrt(usual * (usual + waves**2)))
        unmoved, moved = _student(change, usual), _student(change, usual + waves**2)
        # An operation moves it either way, leak or none, so a plain move the wrong way says nothing.
        operated = 2 * COINCIDENCE * moved.mean()
        with_leak = UNMOVED * unmoved + (1 - UNMOVED) * (skews * moved).mean()
        ratios[sensor] = (with_leak + operated) / (unmoved + operated)
    # What moves two sensors by more than the leak could is an operation, which hides all this.
    return ratios if larger < 2 else ratios * np.nan


def credit(ratios: Floats) -> float:
    """The log odds that some sensors' `testimony` gives together. They err together, so two count at most."""
    known = np.sort(ratios[np.isfinite(ratios)])
    return (
        float(np.log((known.mean() + known[-1]) / 2 * np.sqrt(known[:-1].max(initial=1))))
        if len(known)
        else 0.0
    )


def _student(change: float, variance: Any) -> Any:
    return (1 + change**2 / (7 * variance)) ** -4 / np.sqrt(variance)
