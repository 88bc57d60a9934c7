"""What is believed about a hypothesis before the fit: a normal prior within bounds."""

import math
from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.calibration import FRICTION_SHARE
from pfleak.methods.bank.model import Model
from pfleak.methods.bank.stretch import Alarm

_NEVER = 1e12  # seconds; the closing time of a leak that stays open
_SPEED_ERROR = 0.03
_BORE_ERROR = 0.02  # in cross-section
_FRICTION_LAW_ERROR = 0.01  # friction may grow with flow a little otherwise than Swamee–Jain says


@dataclass(frozen=True, eq=False)
class Prior:
    """By column of a hypothesis. A spread of zero fixes that column; `nudge` is for differences."""

    mean: Floats
    spread: Floats
    low: Floats
    high: Floats
    nudge: Floats

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.spread)

    def residuals(self, hypotheses: Floats) -> Floats:
        return (self.mean - hypotheses)[..., self.free] / self.spread[self.free]

    def clip(self, hypotheses: Floats) -> Floats:
        return np.clip(hypotheses, self.low, self.high)


def make_prior(model: Model, alarms: list[Alarm]) -> Prior:
    """The prior for the line and a leak per alarm."""
    stretch, calibration = model.stretch, model.stretch.calibration
    slowest, fastest = model.grid.speed_range
    # Friction far from the nominal hints at a wrong bore or unit, which would change the impedance too.
    bore_doubt = min(abs(math.log(calibration.friction)) / 2 - FRICTION_SHARE, 0.5)
    columns = {
        wg.SPEED: (1, _SPEED_ERROR, max(slowest, 0.7), min(fastest, 1.4), 1e-6),
        wg.IMPEDANCE: (1, max(_BORE_ERROR, bore_doubt), 0.3, 3, 1e-6),
        wg.FRICTION: (1, math.hypot(calibration.friction_error, _FRICTION_LAW_ERROR), 0.05, 5, 1e-6),
        wg.UNSTEADY: (0, 0, 0, 0, 0) if stretch.unseen else (1, 1, 0, 4, 1e-5),
        wg.INLET_REFLECTION: (0, 1, -1, 1, 1e-6),
        wg.OUTLET_REFLECTION: (0, 1, -1, 1, 1e-6),
        wg.METER_GAIN: (0, float(stretch.is_flow.sum() > 1), -3, 3, 1e-3),
    }
    rows = [columns[column] for column in range(wg.LINE_COLUMNS)]
    for alarm in alarms:
        rows += _leak_rows(model, alarm)
    return Prior(*np.array(rows, float).T)


def _leak_rows(model: Model, alarm: Alarm) -> list[tuple[float, ...]]:
    stretch, step = model.stretch, model.grid.step
    (low, high), (first, last) = stretch.span, stretch.times
    duration = last - first
    # The bounds keep a leak off the outermost sensors, where it could not be told from the ends.
    inset = 1e-4 * (high - low)
    length = (math.log(2 * max(stretch.period, step)), 2, math.log(step), math.log(duration), 1e-5)
    closes = alarm.end is not None
    columns = {
        wg.PLACE: ((low + high) / 2, 10 * (high - low), low + inset, high - inset, 1e-2 * inset),
        wg.FLOW: (alarm.flow, 10 * alarm.flow, 1e-3 * alarm.flow, 100 * alarm.flow, 1e-6 * alarm.flow),
        wg.HEAD: (0, 0, 0, 0, 0),
        wg.OPENS: (alarm.onset, duration, model.origin, last, 1e-4 * step),
        wg.OPENING: length,
        wg.CLOSES: (alarm.end, duration, alarm.onset - stretch.transit, last + duration, 1e-4 * step)
        if closes
        else (_NEVER, 0, _NEVER, _NEVER, 0),
        wg.CLOSING: length if closes else (0, 0, 0, 0, 0),
        wg.EASING: (0.5, 0.5, -0.5, 1, 1e-4),
    }
    if stretch.unseen:
        for column, value in ((wg.OPENS, alarm.onset), (wg.OPENING, math.log(step)), (wg.EASING, 0)):
            columns[column] = (value, 0, value, value, 0)
    return [columns[column] for column in range(wg.LEAK_COLUMNS)]
