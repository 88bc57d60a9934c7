"""Readings that no instrument could have made: garbage cells, and rows in which every tag is zero."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record

# Beyond any liquid line, even one described with a wrong unit, which has its own message: m/s, and Pa.
_FASTEST, _HIGHEST = 1e5, 1e12


def reading_limits(pipeline: Pipeline) -> Floats:
    """By sensor, the SI reading beyond which it is garbage."""
    weight, area = pipeline.fluid.specific_weight, max(section.area for section in pipeline.sections)
    limits = {"flow": _FASTEST * area, "pressure": _HIGHEST, "head": _HIGHEST / weight}
    return np.array([limits.get(sensor.measures, np.inf) for sensor in pipeline.sensors])


def zero_rows(values: Floats, pipeline: Pipeline) -> Bools:
    """Of SI rows in the pipeline's sensor order, those in which two tags or more read, and all zero."""
    others, gauges = np.zeros((2, len(values)), bool)
    for own, sensor, (_, zero) in zip(values.T, pipeline.sensors, pipeline.conversions, strict=True):
        if sensor.measures in ("pressure", "head"):  # Meters alone may well all read zero.
            gauges |= own == zero
    if gauges.any():
        zeros = np.array(pipeline.conversions)[:, 1]
        hydraulic = np.isfinite(reading_limits(pipeline))
        rows = values[gauges][:, hydraulic]
        others[gauges] = (np.abs(rows - zeros[hydraulic]) > 0).any(axis=1) | (
            np.isfinite(rows).sum(axis=1) < 2
        )
    return gauges & ~others


def without_zero_rows(values: Floats, pipeline: Pipeline) -> Floats:
    zeros = zero_rows(values, pipeline)
    return np.where(zeros[:, None], np.nan, values) if zeros.any() else values


def bad_counts(record: Record, pipeline: Pipeline) -> list[int]:
    """Each sensor's garbage cells, and then the rows of zeros."""
    values = record.in_si(pipeline).values
    return [
        *(np.abs(values) > reading_limits(pipeline)).sum(axis=0).tolist(),
        int(zero_rows(values, pipeline).sum()),
    ]


def bad_reading_warnings(counts: Sequence[int], pipeline: Pipeline) -> list[str]:
    """What `bad_counts` found."""
    warnings = [
        f"{sensor.column} has readings far beyond any instrument's range, which were left out: {count:,}."
        for sensor, count in zip(pipeline.sensors, counts, strict=False)
        if count
    ]
    zeros = f"Rows in which every tag reads zero were taken for an outage, and left out: {counts[-1]:,}."
    return warnings + [zeros] * bool(counts[-1])


def without_bad_readings(record: Record, pipeline: Pipeline) -> Record:
    """The record with gaps in their place, and a warning of each kind."""
    if not any(counts := bad_counts(record, pipeline)):
        return record
    record = record.in_si(pipeline)
    values = without_zero_rows(record.values, pipeline)
    values = np.where(np.abs(values) > reading_limits(pipeline), np.nan, values)
    return replace(
        record, values=values, warnings=(*record.warnings, *bad_reading_warnings(counts, pipeline))
    )
