"""The one door through which data enters."""

import os
from typing import Any

from pfleak.pipeline.model import PipelineLike, as_pipeline
from pfleak.records.record import Record


def read(data: Any, pipeline: PipelineLike | None = None) -> Record:
    """A `Record` from a CSV file or a DataFrame with time in seconds first; in SI units given a pipeline."""
    if not isinstance(data, Record):
        import pandas as pd

        frame = pd.read_csv(data) if isinstance(data, str | os.PathLike) else data
        table = frame.to_numpy(float)
        data = Record(table[:, 0] - table[0, 0], table[:, 1:], tuple(frame.columns[1:]))
    return data if pipeline is None else data.in_si(as_pipeline(pipeline))
