"""The one door through which data enters."""

import os
from typing import Any

import numpy as np

from pfleak.pipeline.model import PipelineLike, as_pipeline
from pfleak.records.record import Record

READ_OPTIONS: tuple[str, ...] = ()


def read(data: Any, pipeline: PipelineLike | None = None) -> Record:
    """A `Record` from a CSV file or a DataFrame with time first; in SI units given a pipeline."""
    record = data if isinstance(data, Record) else _parsed(data)
    return record if pipeline is None else record.in_si(as_pipeline(pipeline))


def _parsed(data: Any) -> Record:
    import pandas as pd

    frame = pd.read_csv(data) if isinstance(data, str | os.PathLike) else data
    if frame.index.name or frame.index.dtype.kind != "i":
        frame = frame.reset_index()
    frame = frame.dropna(how="all")
    time, start = frame.iloc[:, 0], None
    if time.dtype.kind not in "fi":
        clock = time.astype(str).str.extract(r"^(\d+):(\d+\.\d+)$").astype(float)
        if clock[0].notna().any():
            time = 60 * clock[0] + clock[1]
        else:
            stamps = pd.to_datetime(time, format="mixed")
            time, start = (stamps - stamps.min()).dt.total_seconds(), stamps.min().to_pydatetime()
    timed = time.notna().to_numpy()
    warnings = () if timed.all() else (f"Dropped {(~timed).sum()} rows without a time.",)
    seconds, rows = np.unique(time.to_numpy(float)[timed], return_index=True)
    values = frame.iloc[:, 1:].to_numpy(float)[timed][rows]
    return Record(seconds - seconds[0], values, tuple(frame.columns[1:]), start, warnings=warnings)
