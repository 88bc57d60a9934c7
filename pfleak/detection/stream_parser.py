"""What a `Monitor` is fed, as SI rows on one clock."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import RecordError
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record

# Timestamps hold microseconds. Rounding to them makes a time the same whichever chunk it came in.
_DECIMALS = 6


class StreamParser:
    """Parses the chunks of one stream. Times come out as seconds from its first sample."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._columns = [sensor.column for sensor in pipeline.sensors]
        self._origin: datetime | float | None = None
        self._latest = -np.inf

    def parse(self, samples: Any) -> tuple[Floats, Floats]:
        """Times, and values in the pipeline's sensor order."""
        start: datetime | None
        if isinstance(samples, Record):
            start, values = samples.start, samples.in_si(self._pipeline).values
            time = samples.time if start else samples.origin + samples.time
        elif isinstance(samples, Mapping) or hasattr(samples, "keys"):
            start, time = _clock(self._times(samples))
            values = self._readings(samples, len(time))
        else:
            raise RecordError(
                f"Monitor.update cannot take a {type(samples).__name__}. Give a DataFrame, a mapping such as "
                "{'time': 0.5, 'PT1': 3.2}, or a Record from pfleak.read."
            )
        if not len(time):
            return time, values
        if not np.isfinite(time).all():
            raise RecordError("Monitor.update: a sample's time is missing. Drop such rows.")
        time = self._since_origin(start, time)
        if not (time[0] >= self._latest and (time[1:] >= time[:-1]).all()):
            raise RecordError("Monitor.update: a time is earlier than the one before. Feed samples in order.")
        self._latest = time[-1]
        return time, values

    def timestamp(self, seconds: float) -> datetime | None:
        """The clock time `seconds` into the stream, when it has timestamps."""
        if not isinstance(self._origin, datetime):
            return None
        return Record(np.empty(0), np.empty((0, 0)), (), self._origin).timestamp(seconds)

    def _since_origin(self, start: datetime | None, time: Floats) -> Floats:
        if self._origin is None:
            self._origin = float(time[0]) if start is None else start + timedelta(seconds=time[0])
        origin = self._origin
        if start is None and not isinstance(origin, datetime):
            return np.round(time - (origin or 0.0), _DECIMALS)
        if (
            start is None
            or not isinstance(origin, datetime)
            or (start.tzinfo is None) != (origin.tzinfo is None)
        ):
            raise RecordError(
                "Monitor.update: the stream mixes seconds, plain timestamps or timestamps with a time zone. "
                "Keep to one of them."
            )
        elapsed = start.timestamp() - origin.timestamp() if start.tzinfo else (start - origin).total_seconds()
        return np.round(time + round(elapsed, _DECIMALS), _DECIMALS)

    def _times(self, samples: Any) -> Any:
        others = [key for key in samples.keys() if key not in self._columns]  # noqa: SIM118
        named = [key for key in others if str(key).casefold() in ("time", "timestamp")]
        if named:
            return samples[named[0]]
        if getattr(getattr(samples, "index", None), "inferred_type", "") in ("datetime64", "floating"):
            return samples.index
        raise RecordError("Monitor.update: the samples have no times. Add a 'time' column or key.")

    def _readings(self, samples: Any, rows: int) -> Floats:
        values = np.full((rows, len(self._columns)), np.nan)
        present = [column for column in self._columns if column in samples]
        if not present:
            raise RecordError(
                "Monitor.update: the samples hold none of the pipeline's sensors. "
                f"Name them as it does: {', '.join(self._columns)}."
            )
        for column in present:
            try:
                values[:, self._columns.index(column)] = np.asarray(samples[column], float).reshape(rows)
            except (TypeError, ValueError):
                raise RecordError(
                    f"Monitor.update: {column!r} is not one number for each of the {rows} times. "
                    "Use NaN for a gap, or clean the samples with pfleak.read."
                ) from None
        scales, shifts = np.transpose(self._pipeline.conversions)
        return values * scales + shifts


def _clock(times: Any) -> tuple[datetime | None, Floats]:
    """The first timestamp, if these are timestamps, and the seconds."""
    if np.asarray(times).dtype.kind in "iuf" or not np.size(times):
        return None, np.atleast_1d(np.asarray(times, float))
    import pandas as pd

    try:
        stamps = pd.DatetimeIndex(pd.to_datetime(times if np.ndim(times) else [times], format="ISO8601"))
    except (TypeError, ValueError):
        raise RecordError(
            "Monitor.update: the times are not seconds, timestamps or ISO 8601 text. "
            "Read other spellings with pfleak.read."
        ) from None
    if stamps.hasnans:
        return None, np.full(len(stamps), np.nan)
    start = stamps[0] - pd.Timedelta(stamps[0].nanosecond)
    return start.to_pydatetime(), np.asarray((stamps - start).total_seconds())
