"""Times as users give them, in seconds or by the clock."""

import math
from contextlib import suppress
from datetime import date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np

from pfleak.errors import SettingError
from pfleak.pipeline.display_units import figure
from pfleak.pipeline.units import to_si

Moment = float | str | datetime | date | timedelta | np.datetime64 | np.timedelta64


def seconds_from(start: datetime | None, moment: Any, name: str) -> float:
    """Seconds from a first sample at `start`, to a `moment` that was given for the setting `name`.

    A clock time without a zone is read in the record's own.

    >>> start = datetime(2025, 3, 1, 8)
    >>> [seconds_from(start, each, "onset") for each in (90, "5 min", "2025-03-01 08:30")]
    [90.0, 300.0, 1800.0]
    """
    if isinstance(moment, timedelta | np.timedelta64):
        return float(np.timedelta64(moment, "us") / np.timedelta64(1, "s"))
    if isinstance(moment, Real) and not isinstance(moment, bool) and not math.isnan(moment):
        return float(moment)
    if isinstance(moment, str):
        with suppress(ValueError):
            return to_si(moment, "s")
    stamp = _timestamp(moment, name)
    if start is None:
        raise SettingError(
            f"{name}: {moment} is a clock time, but the record has no timestamps. Give seconds."
        )
    if start.tzinfo is None and stamp.tzinfo is not None:
        raise SettingError(
            f"{name}: {moment} has a time zone, but the record's times have none. Leave the zone out, or "
            "read the record with the timezone option."
        )
    if start.tzinfo is None:
        return (stamp - start).total_seconds()
    return stamp.replace(tzinfo=stamp.tzinfo or start.tzinfo).timestamp() - start.timestamp()


def period_from(start: datetime | None, period: Any, name: str) -> tuple[float, float]:
    """The same for two moments, of which either may be None for no limit."""
    if not isinstance(period, tuple | list | np.ndarray) or len(period) != 2:
        raise SettingError(
            f"{name} is {period!r}. Give two times, in seconds or by the clock, such as (600, 900)."
        )
    first, last = (
        side * math.inf if moment is None else seconds_from(start, moment, name)
        for side, moment in zip((-1, 1), period, strict=True)
    )
    return first, last


def moment_text(timestamp: datetime | None, seconds: float) -> str:
    """By the clock if there is one, or else in seconds."""
    return f"{figure(seconds)} s" if timestamp is None else timestamp.isoformat(" ", "seconds")


def _timestamp(moment: Any, name: str) -> datetime:
    with suppress(ValueError, TypeError):
        if isinstance(moment, np.datetime64):
            moment = moment.astype("datetime64[us]").item()
        # Only ISO 8601 is read, since 03/04 is two different days.
        if isinstance(moment, str | date) and moment == moment:
            return moment if isinstance(moment, datetime) else datetime.fromisoformat(str(moment).strip())
    raise SettingError(
        f"{name}: {moment!r} is no time. Give seconds, or a clock time like '2025-03-01 08:30'."
    )
