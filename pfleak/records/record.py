"""A record: every sensor's samples on one time axis."""

import os
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import RecordError, SettingError, suggestion
from pfleak.files import replacing
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.sensors import SI_UNITS, Sensor
from pfleak.records.moments import Moment, moment_text, period_from
from pfleak.records.names import escaped, sensor_matching, split_unit
from pfleak.records.stated_units import SAME, conversion_warning, rescaling, unit_doubt

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Conversions = tuple[tuple[float, float], ...]
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".parquet", ".mat", ".zip", ".tar", ".zst")


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Samples by column, with NaN wherever a sensor has none.

    With `units` the values are SI: gauge Pa, m of piezometric head, m³/s and K. Without, they are
    as the file had them, and a pipeline's sensors say what they mean.

    Attributes:
        time: Seconds from the first sample, strictly increasing; shape (samples,).
        values: Shape (samples, columns).
        columns: The column or tag names.
        start: The first sample's timestamp, when the record has timestamps.
        units: The SI unit of each column.
        conversions: For each column, the (scale, shift) that made the sensor's reading SI.
        warnings: What reading dropped or assumed.
        source: Where the record came from, for messages.
        origin: Without timestamps, the first sample's time as the file had it, in seconds.
        files: The files that it was read from.
    """

    time: Floats
    values: Floats
    columns: tuple[str, ...]
    start: datetime | None = None
    units: tuple[str, ...] | None = None
    conversions: Conversions | None = None
    warnings: tuple[str, ...] = ()
    source: str = "record"
    origin: float = 0.0
    files: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        time, values = (np.asarray(array, float).view() for array in (self.time, self.values))
        if time.ndim != 1 or values.shape != (len(time), len(self.columns)):
            raise RecordError(
                f"{self.source}: values have shape {values.shape}. "
                f"Give a row per time and a column per name: ({time.size}, {len(self.columns)})."
            )
        if not (np.isfinite(time).all() and (time[1:] > time[:-1]).all()):
            raise RecordError(f"{self.source}: times do not increase. Use pfleak.read, which sorts them.")
        time.flags.writeable = values.flags.writeable = False
        vars(self).update(time=time, values=values, columns=tuple(self.columns))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, self._index(column)]

    def __repr__(self) -> str:
        return f"Record({len(self)} samples over {self.duration:g} s: {', '.join(self.columns)})"

    @property
    def duration(self) -> float:
        """Seconds from the first sample to the last."""
        return float(self.time[-1] - self.time[0]) if len(self) else 0.0

    def timestamp(self, seconds: float) -> datetime | None:
        """The clock time `seconds` into the record, or None when it has no timestamps."""
        return timestamp_after(self.start, seconds)

    def when(self, seconds: float) -> str:
        """That time in words: by the clock, or else in the seconds that its source had."""
        return moment_text(self.timestamp(seconds), self.origin + seconds)

    def between(self, first: Moment | None, last: Moment | None) -> "Record":
        """The samples from `first` to `last`, as a record whose time starts at zero.

        Each is seconds from the first sample, a clock time such as "2025-03-01 08:30", or None for no limit.
        """
        first, last = period_from(self.start, (first, last), "between")
        rows = slice(np.searchsorted(self.time, first), np.searchsorted(self.time, last, side="right"))
        time = self.time[rows]
        skipped = float(time[0]) if len(time) else 0.0
        start, origin = self.timestamp(skipped), self.origin + skipped if self.start is None else 0.0
        return replace(self, time=time - skipped, values=self.values[rows], start=start, origin=origin)

    def in_si(self, pipeline: Pipeline) -> "Record":
        """The pipeline's sensors, in its order and in SI units."""
        columns, units, conversions = sensor_fields(pipeline)
        if (columns, units, conversions) == (self.columns, self.units, self.conversions):
            return self
        indices = [self._index(column, pipeline.sensors) for column in columns]
        values, notes = self.values[:, indices], list(self.warnings)
        if self.units is None:
            for sensor, index, column in zip(pipeline.sensors, indices, values.T, strict=True):
                stated = split_unit(self.columns[index])[1]
                notes += filter(None, [unit_doubt(sensor, stated)])
                if (factors := rescaling(sensor, stated, self.source)) != SAME:
                    column[:] = factors[0] * column + factors[1]
                    notes.append(conversion_warning(sensor.column, stated, sensor.reading_unit))
            convert_in_place(values, conversions)
        elif units != tuple(self.units[index] for index in indices):
            raise RecordError(
                f"{self.source}: it was read with sensors that measure other quantities than this "
                "pipeline's. Read it again with this pipeline."
            )
        return replace(
            self, values=values, columns=columns, units=units, conversions=conversions, warnings=tuple(notes)
        )

    def to_frame(self, *, si: bool = False) -> "pd.DataFrame":
        """A `time` column, then the sensors in their own units, so that the frame reads back the same."""
        import pandas as pd

        values = self.values
        if self.conversions is not None and not si:
            scale, shift = np.reshape(self.conversions, (-1, 2)).T
            values = (values - shift) / scale
        frame = pd.DataFrame(values, columns=list(self.columns), copy=True)
        stamps = self.time if self.start is None else self.start + pd.to_timedelta(self.time, "s").round("us")
        frame.insert(0, "time", stamps, allow_duplicates=True)
        return frame

    def plot(self) -> "Figure":
        """Draw the readings: a chart for each kind of sensor, or for each column if it has no units."""
        from pfleak.report.readings import plot_record

        return plot_record(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as CSV, whole or not at all; compressed if `path` ends in .gz, .bz2 or .xz."""
        if Path(path).suffix.lower() in _OTHER_FORMATS:
            raise SettingError(
                f"{path}: a record is written as CSV. Give a name that ends in .csv or .csv.gz."
            )
        with replacing(path) as draft:
            self.to_frame().rename(columns=escaped).to_csv(draft, index=False, float_format="%.12g")

    def _index(self, column: str, sensors: tuple[Sensor, ...] = ()) -> int:
        found = sensor_matching(column, self.columns, sensors)
        if not found:
            raise RecordError(f"{self.source}: no column {column!r}. {suggestion(column, self.columns)}")
        if len(found) > 1:
            raise RecordError(f"{self.source}: two columns answer to {column!r}. Rename one of them.")
        return found[0]


def timestamp_after(start: datetime | None, seconds: float) -> datetime | None:
    """The clock time `seconds` after `start`, if there is one."""
    if start is None:
        return None
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    # Adding to a zoned time would count wall-clock hours across a clock change.
    return datetime.fromtimestamp(start.timestamp() + seconds, start.tzinfo)


def sensor_fields(pipeline: Pipeline) -> tuple[tuple[str, ...], tuple[str, ...], Conversions]:
    """The `columns`, `units` and `conversions` of a record of this pipeline."""
    return (
        tuple(sensor.column for sensor in pipeline.sensors),
        tuple(SI_UNITS[sensor.measures] for sensor in pipeline.sensors),
        pipeline.conversions,
    )


def convert_in_place(values: Floats, conversions: Conversions) -> None:
    for column, (scale, shift) in zip(values.T, conversions, strict=True):
        column *= scale
        if shift:
            column += shift
