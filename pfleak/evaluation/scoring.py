"""Alarms and positions against the truth."""

import math
from collections.abc import Sequence
from typing import Any

from pfleak.archive.extent import end_of
from pfleak.archive.stages import LineScan
from pfleak.detection.triage import triaged
from pfleak.events import Event
from pfleak.methods.result import Leak
from pfleak.signals.traces import Period

Row = dict[str, Any]
_LOGGED_TO = 0.25  # of a known leak's duration: how far the detector's times and the log's may differ


def alarms(scanned: LineScan, events: Sequence[Event], now: float) -> list[Event]:
    """Those that the user's tuning and known events leave."""
    line = scanned.line
    judged = triaged(events, now, line.tuning, scanned.periods, line.pipeline.transit_time)
    return [event for event in judged if event.kind == "leak"]


def alarm_of(period: Period, leaks: Sequence[Event], near: float) -> Event | None:
    """The alarm that a known leak raised. One that was there before it is not its own."""
    first, last = period
    slack = max(near, _LOGGED_TO * (last - first))
    own = [
        leak for leak in leaks if leak.alarm >= first - slack and leak.onset <= last and end_of(leak) >= first
    ]
    return min(own, key=lambda leak: abs(leak.onset - first), default=None)


def false_alarms(leaks: Sequence[Event], known: Sequence[Period], near: float) -> list[Event]:
    """All but one for each known leak."""
    own = [alarm_of(period, leaks, near) for period in known]
    return [leak for leak in leaks if leak not in own]


def placing(leak: Leak | None, position: float, volume: float) -> Row:
    """Errors are the estimate less the truth. A flag is 1 or 0, and NaN where there is nothing to judge."""

    def holds(interval: tuple[float, float] | None, truth: float) -> float:
        return (
            math.nan if interval is None or math.isnan(truth) else float(interval[0] <= truth <= interval[1])
        )

    leak = leak or Leak()
    estimate = math.nan if leak.position is None else leak.position
    return {
        "estimate": estimate,
        "position_error": estimate - position,
        "position_held": holds(leak.position_interval, math.nan if leak.position is None else position),
        "volume_error": (math.nan if leak.volume is None else leak.volume) - volume,
        "volume_held": holds(leak.volume_interval, volume),
    }


def rate_interval(count: int, years: float) -> tuple[float, float]:
    """The exact 95% interval of a Poisson rate (Garwood, 1936).

    >>> [round(end, 2) for end in rate_interval(3, 1.0)]
    [0.62, 8.77]
    """
    from scipy.special import gammaincinv

    return float(gammaincinv(count, 0.025) / years) if count else 0.0, float(
        gammaincinv(count + 1, 0.975) / years
    )
