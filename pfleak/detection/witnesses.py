"""Who saw a step in the loss, and from where: the line, a station, or a single sensor."""

import math
from typing import Literal, NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.balance import Meter
from pfleak.detection.history import History
from pfleak.detection.layout import Layout
from pfleak.hydraulics.friction import friction_slope

_WITNESS_SIGMAS = 4.0
# Shares of the largest sensor's change: the least that counts as an echo of a leak, the least that
# shows the line astir whichever way it points, and the error within which silence is telling.
_FAINTEST_ECHO, _ASTIR, _TELLING = 0.02, 0.15, 0.04
# A loss within this share of the length from an end is in the station.
_STATION = 0.01


class Comparison(NamedTuple):
    """Every sensor's readings before a change and after it, and its noise."""

    before: Floats
    after: Floats
    noise: Floats

    @classmethod
    def of(cls, history: History, quiet: int, first: int, settled: int, stop: int) -> "Comparison":
        """Rows `quiet` to `first` against rows `settled` to `stop`. A sensor with no readings shows no change."""
        before, after = history.values(quiet, first), history.values(settled, stop)
        present = np.isfinite(before[0])
        return cls(np.where(present, before, 0.0), np.where(present, after, 0.0), history.noise(first))

    def change(self) -> Floats:
        """Each sensor's change in mean."""
        return self.after.mean(axis=0) - self.before.mean(axis=0)

    def white_error(self, weights: Floats) -> Floats:
        """The standard error, from white noise, of the change in each combination of sensors."""
        return np.sqrt(self.noise**2 @ weights**2 * (1 / len(self.before) + 1 / len(self.after)))

    def error(self, weights: Floats) -> Floats:
        """The same with slow wander, which does not average out."""
        quarter = len(self.before) // 4
        if not quarter:
            return self.white_error(weights)
        quarters = (self.before[-4 * quarter :] @ weights).reshape(4, quarter, -1).mean(axis=1)
        return np.maximum(self.white_error(weights), quarters.std(axis=0))


Verdict = Literal["line", "sensor", "unsure"]


def second_opinion(layout: Layout, middle: float, sign: float, seen: Comparison) -> tuple[Verdict, int]:
    """Whether others bear out the sensor that moved most, and that sensor's column.

    A leak lowers every pressure, raises the flow upstream of it and lowers it downstream of it. A meter
    that jumps moves nothing else.
    """
    change = seen.change()
    suspect = int(np.argmax(np.abs(change) * layout.to_head))
    expected = sign * np.where(layout.is_flow & (layout.positions < middle), 1.0, -1.0) * layout.to_head
    others = seen.before.any(axis=0) | seen.after.any(axis=0)
    others[suspect] = False
    groups = [group for group in (others & layout.is_flow, others & ~layout.is_flow) if group.any()]
    if not groups:
        return "unsure", suspect
    weights = np.array([expected * group / group.sum() for group in groups]).T
    scale = abs(change[suspect]) * layout.to_head[suspect] + 1e-30
    shares, errors = change @ weights / scale, seen.error(weights) / scale
    scores = shares / errors * (np.abs(shares) > _FAINTEST_ECHO)
    together = max(scores.max(), scores.sum() / math.sqrt(len(groups)))
    astir = (np.abs(scores) > 1.5 * _WITNESS_SIGMAS) & (np.abs(shares) > _ASTIR)
    if together > _WITNESS_SIGMAS or astir.any():
        return "line", suspect
    return ("sensor" if errors.min() < _TELLING else "unsure"), suspect


def station(layout: Layout, meters: tuple[Meter, Meter], seen: Comparison) -> str | None:
    """The end, "inlet" or "outlet", at which a settled loss surely lies; else None.

    With a loss at the inlet the whole pipe carries the outflow, and at the outlet the inflow. The head
    lost along the line tells where between the two the truth is.
    """
    pipeline, gauges = layout.pipeline, np.flatnonzero(~layout.is_flow)
    if len(gauges) < 2 or not all(meter.is_real for meter in meters):
        return None
    columns = [gauges[0], gauges[-1], meters[0].first, meters[1].first]
    if np.abs(layout.positions[columns] / pipeline.length - [0, 1, 0, 1]).max() > _STATION:
        return None
    head_in, head_out, inflow, outflow = seen.before.mean(axis=0)[columns]
    rise_in, rise_out, more_in, more_out = seen.change()[columns]
    flows = (inflow + outflow) / 2 + np.array([0.0, more_out, more_in])
    nominal = sum(s.length * friction_slope(flows, s, pipeline.fluid) for s in pipeline.sections)
    fall = head_in - head_out
    if nominal[0] * fall <= 0 or more_in <= more_out:
        return None
    _, at_inlet, at_outlet = (nominal / nominal[0] - 1) * fall
    share = (rise_in - rise_out - at_inlet) / (at_outlet - at_inlet)
    end = int(share > 0.5)
    weights = np.zeros(len(layout.columns))
    weights[columns[:2]], weights[columns[3 - end]] = 1 / (at_outlet - at_inlet), 1 / (more_in - more_out)
    # Friction is calibrated on the fall in head, which the sensors' offsets blur.
    blur = 0.005 + seen.noise[columns[0]] / abs(fall)
    error = math.hypot(
        seen.white_error(weights), blur * (more_in if end else more_out) / (more_in - more_out)
    )
    return ("inlet", "outlet")[end] if abs(share - end) + 2 * error < _STATION else None
