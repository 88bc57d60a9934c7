"""What is believed about a hypothesis before the fit."""

import math
from collections.abc import Sequence

import numpy as np

from pfleak.arrays import Floats
from pfleak.estimation.least_squares import Prior
from pfleak.hydraulics.elements import KINDS
from pfleak.hydraulics.transient_model import NEVER
from pfleak.identification.steady_fit import FRICTION_SHARE
from pfleak.methods.likelihood.line_filter import LineFilter
from pfleak.pipeline.pipeline import calibration_of
from pfleak.preparation.window import Alarm

_SPEED_ERROR = 0.03
_BORE_ERROR = 0.02  # in cross-section
_FRICTION_LAW_ERROR = 0.01  # friction may grow with flow a little otherwise than Swamee–Jain says

# A parameter's mean, spread, bounds and nudge, as in `Prior`.
_Belief = tuple[Floats | float, ...]


def make_prior(line: LineFilter, alarms: Sequence[Alarm]) -> Prior:
    """The prior for the line and a leak per alarm."""
    model, window, zones = line.model, line.window, line.zones
    slowest, fastest = model.reaches.speed_range
    # Friction far from the nominal hints at a wrong bore or unit, which would change the impedance too.
    bore_doubt = min(abs(math.log(window.steady.friction)) / 2 - FRICTION_SHARE, 0.5)
    several = len(zones.edges) > 0
    friction_error = math.hypot(
        window.steady_fit.friction_error, _FRICTION_LAW_ERROR, 0 if several else zones.friction_error[0]
    )
    if not any(section.elevation for section in window.pipeline.sections):
        # Whatever the levels made of friction may be a slope that the pipeline lacks.
        friction_error = math.hypot(friction_error, min(abs(1 - 1 / window.steady.friction), 1.0))
    kinds = np.array([KINDS[element.kind][1:] for element in model.elements])
    kinds[line.shut] = 0  # No share of a wave passes.
    waves, speed_error = not window.unseen, _SPEED_ERROR
    if known := calibration_of(window.pipeline):
        friction_error = window.steady_fit.friction_error if window.nominal else friction_error
        speed_error = float(np.median([each.error for span in known.spans for each in span.wave_speed]))
        for kind, element in zip(kinds, model.elements, strict=True):
            if element.name in known.answers and kind[1] and not window.at_rest:
                kind[:2] = known.answers[element.name]
    beliefs: dict[str, _Belief] = {
        "speed": (1, speed_error, max(slowest, 0.7), min(fastest, 1.4), 1e-6),
        "impedance": (1, max(_BORE_ERROR, bore_doubt), 0.3, 3, 1e-6),
        "friction": (1, friction_error, 0.05, 5, 1e-6),
        "curvature": (1, 1, -3, 5, 1e-4) if window.steady.transitional.any() else _fixed(1),
        "unsteady": (1, 1, 0, 4, 1e-5) if waves else _fixed(0),
        "creep": (1, 1, 0, 20, 1e-5) if waves and len(model.line.creep_gain) else _fixed(1),
        "zone_speed": (1, zones.speed_error * several, 0.8, 1.2, 1e-6),
        "zone_friction": (zones.friction, zones.friction_error, 0.2, 4, 1e-6) if several else _fixed(1),
        "coefficients": (*kinds.T, 1e-6),
    }
    table = np.zeros((5, model.names.itemsize // 8))
    named = model.named(table)
    for name, belief in beliefs.items():
        for row, value in enumerate(belief):
            named[name][row] = value
    for leak, alarm in enumerate(alarms):
        for name, belief in _leak_beliefs(line, alarm).items():
            named["leaks"][name][:, leak] = belief
    return Prior(*table)


def extended(line: LineFilter, prior: Prior, earlier: Floats, alarms: Sequence[Alarm]) -> Floats:
    """A hypothesis that keeps an earlier one of fewer leaks, and closes those that now close in view."""
    hypothesis = np.append(earlier, prior.mean[len(earlier) :])
    closing = line.leaks_of(prior.spread)["closes"] > 0
    for leak, alarm, closes in zip(line.leaks_of(hypothesis), alarms, closing, strict=False):
        if closes and alarm.end is not None and leak["closes"] == NEVER:
            leak["closes"], leak["log_closing"] = leak["opens"] + alarm.end - alarm.onset, leak["log_opening"]
    return hypothesis


def _leak_beliefs(line: LineFilter, alarm: Alarm) -> dict[str, _Belief]:
    window, step = line.window, line.step
    (low, high), (first, last) = window.span, window.times
    duration = last - first
    # The bounds keep a leak off the outermost sensors, where it could not be told from the ends.
    inset = 1e-4 * (high - low)
    length = (math.log(2 * max(window.period, step)), 2, math.log(step), math.log(duration), 1e-5)
    beliefs: dict[str, _Belief] = {
        "position": ((low + high) / 2, 10 * (high - low), low + inset, high - inset, 1e-2 * inset),
        "flow": (alarm.flow, 10 * alarm.flow, 1e-3 * alarm.flow, 100 * alarm.flow, 1e-6 * alarm.flow),
        "opens": (alarm.onset, duration, line.origin, last, 1e-4 * step),
        "log_opening": length,
        "closes": _fixed(NEVER),
        "easing": (0.5, 0.5, -0.5, 1, 1e-4),
    }
    if alarm.end is not None and alarm.end < last:
        middle = (alarm.onset + alarm.end) / 2
        beliefs["opens"] = (alarm.onset, duration, line.origin, middle, 1e-4 * step)
        beliefs["closes"] = (
            alarm.end,
            duration,
            middle - window.scales.transit,
            last + duration,
            1e-4 * step,
        )
        beliefs["log_closing"] = length
    if window.unseen:
        beliefs |= {"opens": _fixed(alarm.onset), "log_opening": _fixed(math.log(step)), "easing": _fixed(0)}
    return beliefs


def _fixed(value: float) -> _Belief:
    return value, 0, value, value, 0
