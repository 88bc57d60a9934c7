"""Periods that the user already knows about: planned draws, work on a sensor, tests, dismissed alarms."""

import math
import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import RecordError, SettingError, suggestion
from pfleak.files import decoded_or_windows
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.moments import seconds_from
from pfleak.records.names import folded

Row = dict[str, Any]
_COLUMNS = ("onset_time", "onset", "end_time", "duration", "note", "sensor", "line", "position", "leak_flow")


class KnownPeriod(NamedTuple):
    """In seconds from a record's first sample. `row` has all the table's cells."""

    first: float
    last: float
    note: str
    sensor: str | None
    row: Mapping[str, Any]


def known_rows(table: Any, name: str) -> list[Row]:
    """A table, its file or a list of rows, as checked rows of JSON values without their empty cells."""
    if table is None:
        return []
    import pandas as pd

    place = os.fspath(table) if isinstance(table, str | os.PathLike) else name
    try:
        frame = (
            _read(Path(table).expanduser()) if isinstance(table, str | os.PathLike) else pd.DataFrame(table)
        )
    except OSError as error:
        raise SettingError(
            f"{place}: {error.strerror}. Give {name} as a table, or the path of one."
        ) from None
    except (ValueError, TypeError, RecordError) as error:
        raise SettingError(f"{place}: not a table ({error}). Give a CSV file or a DataFrame.") from None
    rows = [
        {_column(key): _plain(cell) for key, cell in row.items() if not (pd.isna(cell) or cell == "")}
        for row in frame.to_dict("records")
    ]
    for number, row in enumerate(rows, 1):
        if row and not ({"onset_time", "onset"} & set(row) and {"duration", "end_time"} & set(row)):
            raise SettingError(
                f"{place}, row {number}: it has {', '.join(row)}. Give each row an onset_time, and a "
                "duration in seconds or an end_time."
            )
    return [row | {"": f"{place}, row {number}"} for number, row in enumerate(rows, 1) if row]


def known_periods(
    rows: Sequence[Mapping[str, Any]], start: datetime | None, columns: Sequence[str]
) -> list[KnownPeriod]:
    """On the clock of a record that starts at `start`, and has sensors in those `columns`."""
    periods = []
    for row in rows:
        place, sensor = row[""], None if "sensor" not in row else str(row["sensor"])
        if start and any(isinstance(row.get(name), int | float) for name in ("onset_time", "end_time")):
            raise SettingError(
                f"{place}: its time is a bare number, as a spreadsheet may save a date. Write it like "
                "2025-03-01 08:30, or give seconds as onset and duration."
            )
        key = "onset_time" if "onset_time" in row else "onset"
        first = seconds_from(start, row[key], f"{place}, {key}")
        if "end_time" in row:
            last = seconds_from(start, row["end_time"], f"{place}, end_time")
        else:
            last = first + seconds_from(None, row["duration"], f"{place}, duration")
        if not last >= first:
            raise SettingError(f"{place}: it ends before it begins. Check its times.")
        if sensor is not None and sensor not in columns:
            raise SettingError(f"{place}: there is no sensor {sensor!r}. {suggestion(sensor, columns)}")
        cells = {key: cell for key, cell in row.items() if key}
        periods.append(KnownPeriod(first, last, str(row.get("note", "")), sensor, cells))
    return sorted(periods, key=lambda period: period.first)


def without_known_work(
    time: Floats, values: Floats, periods: Sequence[KnownPeriod], line: Pipeline
) -> Floats:
    """Rows in the pipeline's sensor order, without a sensor's readings while it was being worked on."""
    columns = [sensor.column for sensor in line.sensors]
    for period in (period for period in periods if period.sensor in columns):
        if (rows := (time >= period.first) & (time <= period.last)).any():
            values = values.copy()
            values[rows, columns.index(str(period.sensor))] = np.nan
    return values


def _read(path: Path) -> Any:
    import io

    import pandas as pd

    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls"):
        return pd.read_excel(path)
    if path.suffix.lower() == ".parquet":
        return pd.read_parquet(path)
    text = decoded_or_windows(path.read_bytes())
    header = text.partition("\n")[0]
    separator, words = max(",;\t", key=header.count), dict.fromkeys(("note", "sensor"), str)
    options: dict[str, Any] = {"keep_default_na": False, "na_values": [""], "skipinitialspace": True}
    options["decimal"] = "," if separator == ";" else "."
    return pd.read_csv(io.StringIO(text), sep=separator, dtype=words, index_col=False, **options)


def _column(name: Any) -> str:
    """Ours in any letter case and spacing, and the user's own as they are."""
    ours = folded(str(name)).replace(" ", "_")
    return ours if ours in _COLUMNS else str(name).strip()


def _plain(cell: Any) -> Any:
    if isinstance(cell, datetime):
        return cell.isoformat()
    if hasattr(cell, "total_seconds"):
        return cell.total_seconds()
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return (
        cell
        if isinstance(cell, str | int) or (isinstance(cell, float) and math.isfinite(cell))
        else str(cell)
    )
