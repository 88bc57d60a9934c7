"""How finely to model a stretch: as finely as its fronts need, within a fixed amount of work."""

import math

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.grid import ENOUGH_REACHES, MOST_STEPS_PER_SAMPLE
from pfleak.methods.bank.stretch import Stretch

# The fewest steps in which a wave crosses the line.
SEARCH_STEPS, FIT_STEPS = 4, 8
_STEPS_PER_FRONT = 6
_NOISES_PER_STEP = 4  # the clearer the wave, the finer the grid that its accuracy needs
_SEARCH_READINGS_PER_TRANSIT = 12
_RESOLUTION_RATIO = 3.5
_WORK = 1.1e9  # multiply-adds for one pass of the covariance at the finest resolution


def shortest_opening(hypothesis: Floats) -> float:
    return float(np.exp(hypothesis[wg.LINE_COLUMNS + wg.OPENING :: wg.LEAK_COLUMNS]).min())


def finest_steps(stretch: Stretch, period: float, hypothesis: Floats) -> float:
    """Steps for a wave to cross in the last fit: enough to draw a sharp front, as far as the work allows."""
    opening = shortest_opening(hypothesis)
    steps = fewest_steps(stretch, FIT_STEPS)
    wave = stretch.wave_of(hypothesis[wg.LINE_COLUMNS + wg.FLOW])
    clarity = wave / stretch.least_noise
    wanted = max(
        _STEPS_PER_FRONT * stretch.transit / max(opening, period / 2),
        min(clarity / _NOISES_PER_STEP, 2 * ENOUGH_REACHES),
    )
    while steps < wanted and not stretch.unseen and _work(stretch, period, 1.3 * steps) < _WORK / 2:
        steps *= 1.3
    return steps


def _work(stretch: Stretch, period: float, fewest_steps: float) -> float:
    per_reading = min(math.ceil(fewest_steps * period / stretch.transit), MOST_STEPS_PER_SAMPLE)
    steps = max(per_reading * stretch.transit / period, fewest_steps)
    reaches = min(steps / 2, ENOUGH_REACHES)
    size = 2 * steps + 6 * reaches + 30
    return np.ptp(stretch.times) / period * size * (len(stretch.traces) * size + 40 * reaches * per_reading)


def fewest_steps(stretch: Stretch, least: int) -> float:
    """Steps for a wave to cross: more where friction, which is lumped at junctions, is strong."""
    return float(np.clip(least * stretch.damping / 2, least, 4 * least))


def resolutions(stretch: Stretch) -> list[float]:
    """Resolutions in seconds, coarse to fine; the finest is the sampling period if the work allows."""
    finest = 1
    while _work(stretch, finest * stretch.period, fewest_steps(stretch, FIT_STEPS)) > _WORK:
        finest = max(finest + 1, int(1.2 * finest))
    coarsest = max(round(stretch.transit / _SEARCH_READINGS_PER_TRANSIT / stretch.period), finest)
    levels = math.ceil(math.log(coarsest / finest, _RESOLUTION_RATIO))
    return [stretch.period * round(block) for block in np.geomspace(coarsest, finest, levels + 1)]
