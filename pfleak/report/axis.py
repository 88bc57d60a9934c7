"""An axis: the range that it shows, and its ticks, as numbers or by the clock."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pfleak.pipeline.display_units import decimals
from pfleak.records.dates import DAY
from pfleak.records.record import timestamp_after

Tick = tuple[float, str]
# Seconds between ticks that fall on round clock times.
_CLOCK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, DAY)
_CLOCK_TICK_WIDTH, _NUMBER_TICK_WIDTH = 100, 80


def extent(values: Iterable[ArrayLike], margin: float = 0.0) -> tuple[float, float]:
    """The range of the finite values, wider by the share `margin` at each end, and never empty."""
    known = np.concatenate([[], *(np.ravel(each) for each in values)])
    known = known[np.isfinite(known)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    slack = margin * (high - low) if high - low > 1e-9 * max(abs(low), 1e-6) else max(0.1 * abs(low), 1.0)
    return low - slack, high + slack


def number_ticks(low: float, high: float, most: int, longest: float = math.inf) -> list[Tick]:
    """Round values. They get an exponent if any would be more than `longest` signs long.

    >>> number_ticks(-0.3, 0.3, 3), number_ticks(0, 3e-6, 2, longest=6)
    ([(-0.2, '−0.2'), (0.0, '0.0'), (0.2, '0.2')], [(0.0, '0'), (2e-06, '2e−6')])
    """
    values = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
    places = decimals(1.001 * (values[1] - values[0]), 1)
    shown = [value for value in (values.round(places) + 0.0).tolist() if low <= value <= high]
    texts = [f"{value:,.{places}f}" for value in shown]
    if max(map(len, texts), default=0) > longest:
        texts = [np.format_float_scientific(x, trim="-", exp_digits=1) if x else "0" for x in shown]
    return [(x, text.replace("-", "−").replace("+", "")) for x, text in zip(shown, texts, strict=True)]


def clock_at(start: datetime, seconds: float) -> datetime:
    """`start`, in the UTC offset that held `seconds` later. An axis keeps one offset throughout."""
    if start.tzinfo is None:
        return start
    offset = (timestamp_after(start, seconds) or start).utcoffset()
    return start.astimezone(timezone(offset or timedelta(0)))


def clock_ticks(low: float, high: float, most: int, start: datetime) -> list[Tick]:
    """For seconds after `start`. Midnight is named by its date.

    >>> clock_ticks(0, 7200, 2, datetime(2025, 3, 1, 22, 30))
    [(1800.0, '23:00'), (5400.0, '2025-03-02')]
    """
    least = (high - low) / most
    step: float = next((step for step in _CLOCK_STEPS if step >= least), DAY * math.ceil(least / DAY))
    if least < 0.5:
        step = max(float(np.diff(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))[0]), 1e-6)
    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    since = (start - midnight).total_seconds()
    ticks = []
    for count in range(math.ceil((low + since) / step), math.floor((high + since) / step) + 1):
        moment = midnight + timedelta(seconds=count * step)
        text = f"{moment:%H:%M:%S.%f}"[
            : 5 if step >= 60 else 8 if step >= 1 else 9 + decimals(1.001 * step, 1)
        ]
        ticks.append((count * step - since, f"{moment:%Y-%m-%d}" if count * step % DAY == 0 else text))
    return ticks


def clock_label(low: float, high: float, start: datetime) -> str:
    first, last = (start + timedelta(seconds=seconds) for seconds in (low, high))
    days = f"on {first:%Y-%m-%d}" if first.date() == last.date() else f"from {first:%Y-%m-%d}"
    return f"Time {days}" + (f" ({start:%Z})" if start.tzinfo else "")


class Axis:
    """Maps a range of values onto the drawing's coordinates `start` to `stop`."""

    def __init__(self, limits: tuple[float, float], start: float, stop: float) -> None:
        self.limits, self.start, self.stop = limits, start, stop

    def __call__(self, values: Any) -> Any:
        return np.interp(values, self.limits, (self.start, self.stop)).round(1).tolist()

    def value_at(self, coordinate: float) -> float:
        return float(np.interp(coordinate, (self.start, self.stop), self.limits))

    def ticks(self, clock: datetime | None = None) -> list[Tick]:
        """Coordinates with their texts, as many as fit side by side."""
        most = int(abs(self.stop - self.start) // (_CLOCK_TICK_WIDTH if clock else _NUMBER_TICK_WIDTH))
        ticks = clock_ticks(*self.limits, most, clock) if clock else number_ticks(*self.limits, most)
        return [(self(value), text) for value, text in ticks]

    def path(self, up: "Axis", x: ArrayLike, y: ArrayLike, dots: bool = False) -> str:
        """An SVG path through the points, broken at NaN. A dot is a stroke of no length with round caps."""
        known = np.isfinite(np.add(x, y))
        joined = np.zeros_like(known) if dots else np.append(False, known[:-1])
        points = zip(
            self(np.asarray(x)[known]), up(np.asarray(y)[known]), joined[: len(known)][known], strict=True
        )
        return "".join(f"L{x:g},{y:g}" if line else f"M{x:g},{y:g}h0" for x, y, line in points)
