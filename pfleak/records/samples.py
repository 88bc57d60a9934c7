"""Samples on their own time axes, and their merging onto one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import RecordError
from pfleak.memory import require_memory
from pfleak.records.dates import MICROSECONDS
from pfleak.records.numbers import BAD
from pfleak.records.request import Request

# Above this share of clashing samples, the data is not one record with a few faults.
MOST_CLASHES = 0.2
SAME_VALUE = 1e-6
_COPIES_IN_MEMORY = 3


@dataclass(frozen=True)
class Samples:
    """Rows of values in any order.

    Attributes:
        time: Seconds after `origin`, or as the file had them.
        origin: Microseconds since 1970; UTC if there is a `zone`, and local otherwise. None without dates.
        tagged: Whether each column came with its own times, as in the long and paired layouts.
    """

    time: Floats
    values: Floats
    columns: tuple[str, ...]
    source: str
    origin: float | None = None
    zone: tzinfo | None = None
    tagged: bool = False

    def rows(self, which: slice | np.ndarray) -> "Samples":
        return replace(self, time=self.time[which], values=self.values[which])

    def since(self, origin: float | None) -> Floats:
        """The times as seconds after another origin."""
        if origin is None or self.origin is None or origin == self.origin:
            return self.time
        return np.round(self.time + (self.origin - origin) / MICROSECONDS, 6)


def require_room(values: float, source: str) -> None:
    remedy = "Use pfleak.scan, which streams, or read fewer files."
    require_memory(8 * _COPIES_IN_MEMORY * values, f"{source}: reading this at once", remedy)


def check_same_clock(first: Samples, other: Samples) -> None:
    if (first.origin is None) != (other.origin is None):
        raise RecordError(
            f"Of {first.source} and {other.source}, one has timestamps and the other plain seconds. "
            "Read them apart."
        )
    if (first.zone is None) != (other.zone is None):
        raise RecordError(
            f"Of {first.source} and {other.source}, only one says its time zone. "
            "Give the other's with the timezone option."
        )


def merge(pieces: Sequence[Samples], request: Request) -> Samples:
    """One row per distinct time, in order. Where pieces overlap, the first good value stands."""
    first = pieces[0]
    for piece in pieces:
        check_same_clock(first, piece)
    origin = min((piece.origin for piece in pieces if piece.origin is not None), default=None)
    times = [piece.since(origin) for piece in pieces]
    time = np.concatenate(times)
    columns = tuple(dict.fromkeys(column for piece in pieces for column in piece.columns))
    merged = replace(first, columns=columns, origin=origin, tagged=any(piece.tagged for piece in pieces))
    if all(piece.columns == columns for piece in pieces) and (time[1:] > time[:-1]).all():
        return replace(merged, time=time, values=np.concatenate([piece.values for piece in pieces]))
    time = np.unique(time)
    require_room(len(time) * len(columns), first.source)
    values = np.full((len(time), len(columns)), np.nan)
    places = {column: index for index, column in enumerate(columns)}
    given, clashes, example = 0, 0, ""
    for piece, own_time in zip(pieces, times, strict=True):
        all_rows = np.searchsorted(time, own_time)
        for column, own in zip(piece.columns, piece.values.T, strict=True):
            target, good = values[:, places[column]], np.isfinite(own)
            target[all_rows[(own == BAD) & np.isnan(target[all_rows])]] = BAD
            rows, own = all_rows[good], own[good]
            vacant = ~np.isfinite(target[rows])
            target[rows[vacant][::-1]] = own[vacant][::-1]
            clash = np.abs(target[rows] - own) > SAME_VALUE * np.abs(own)
            given, clashes = given + len(own), clashes + int(clash.sum())
            if clash.any() and not example:
                example = f"{column} at {time[rows[clash][0]] - time[0]:g} s in {piece.source}"
    if clashes > MOST_CLASHES * given:
        raise RecordError(
            f"{clashes} of {given} samples contradict others of the same time, such as {example}. Read "
            "separate runs apart (the sheet option picks a sheet), or name a finer time with time_column."
        )
    request.tally("Repeated samples dropped", given - clashes - np.isfinite(values).sum())
    request.tally("Samples dropped for contradicting an earlier one of the same time", clashes, example)
    return replace(merged, time=time, values=values)


def spread_shared_times(samples: Samples, request: Request) -> Samples:
    """Space rows evenly where the timestamps were written more coarsely than they were taken."""
    steps = np.diff(samples.time)
    shared = steps == 0
    if np.count_nonzero(shared) <= MOST_CLASHES * len(steps) or (steps < 0).any():
        return samples
    above, below = samples.values[:-1][shared], samples.values[1:][shared]
    differing = ((above != below) & np.isfinite(above) & np.isfinite(below)).any(axis=1)
    firsts = np.flatnonzero(np.concatenate([[True], ~shared]))
    if differing.sum() <= MOST_CLASHES * len(steps) or len(firsts) < 3:
        return samples
    counts = np.diff(firsts, append=len(samples.time))
    # The first and the last tick may be cut short.
    slots = counts.astype(float)
    slots[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts[1:-1]))
    place = np.arange(len(samples.time)) - np.repeat(firsts, counts).astype(float)
    place[: counts[0]] += slots[0] - counts[0]
    tick = steps[~shared].min()
    request.warn(
        f"Several rows share each time, which is written only to {tick:g} s. They were spaced evenly, "
        "so wave timing is less sure."
    )
    return replace(samples, time=samples.time + tick * place / np.repeat(slots, counts))


def without_summary(samples: Samples, request: Request) -> Samples:
    """Drop a last row that holds the means or totals of those above it, under a time that is out of step."""
    time, values = samples.time, samples.values
    if len(time) < 10 or 0 < time[-1] - time[-2] < 10 * (time[-2] - time[0]) / len(time):
        return samples
    body = np.where(np.isfinite(values[:-1]), values[:-1], 0.0)
    totals, counts = body.sum(axis=0), np.maximum(np.isfinite(values[:-1]).sum(axis=0), 1)
    is_reading = (values[:-1] == values[-1]).any(axis=0).all()
    if is_reading or not any(
        np.allclose(values[-1], row, rtol=1e-4, atol=0) for row in (totals, totals / counts)
    ):
        return samples
    request.warn(f"The last row of {samples.source} holds means or totals, and was dropped.")
    return samples.rows(slice(-1))
