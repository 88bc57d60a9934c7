"""What each day of an archive holds: samples, coverage and metered volumes."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from pfleak.archive.cache import Job
from pfleak.archive.stream import Stream
from pfleak.arrays import Floats, Ints, median
from pfleak.detection.unwatched import still_stretches
from pfleak.identification.meter_correction import MeterCorrection
from pfleak.methods.plain import jsonable
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.bad_readings import bad_counts, without_bad_readings
from pfleak.signals.traces import line_meters

# A reading stands until the next, unless that is more than this many of its usual periods away.
_LONGEST_HOLD = 10
PARTS = 144  # of a day: fine enough for a report to draw, and to tell which losses were metered


@dataclass(frozen=True)
class Day:
    """A day's tally. Times are seconds from the archive's first sample.

    Attributes:
        day: Its date, or its number.
        first, last: Its bounds, cut to the archive's.
        start: Its first sample.
        period: The usual time between samples.
        samples, covered: For each sensor, its count of samples and the seconds that they stand for.
        clashes: Samples dropped for contradicting another file's.
        metered: Seconds in which the end meters, and those of the branches between them, all read.
        inflow, outflow: Their volumes in that time, m³ at 20 °C; None without such a meter.
        delivered: What those branches took out, less what they put in.
        bad: Its `bad_counts`.
        still: The fields of a `Gap` for each stretch in which readings stood still.
        means: For each sensor, its mean in each of `PARTS` equal parts of the day; None without a sample.
        metered_parts: The seconds of `metered` in each of those parts.
    """

    day: date | int
    first: float
    last: float
    start: float
    period: float
    samples: list[int]
    covered: list[float]
    clashes: int
    metered: float
    inflow: float | None
    outflow: float | None
    delivered: float | None
    bad: list[int]
    still: list[list[Any]]
    means: list[list[float | None]]
    metered_parts: list[float]

    def metered_between(self, first: float, last: float) -> float:
        """The seconds of `metered` between two times, to within a part of the day."""
        edges = np.linspace(self.first, self.last, PARTS + 1)
        return float(np.ptp(np.interp([first, last], edges, np.cumsum([0.0, *self.metered_parts]))))

    @property
    def shortest_period(self) -> float:
        """The mean time between the fastest sensor's samples, which sets how much memory a window takes."""
        pairs = zip(self.covered, self.samples, strict=True)
        return min((seconds / count for seconds, count in pairs if seconds), default=self.period)

    @classmethod
    def of(cls, stream: Stream, tally: dict[str, Any]) -> "Day":
        return cls(stream.clock.day(stream.first)[0], stream.first, stream.last, **tally)


def day_streams(stream: Stream) -> list[Stream]:
    """The days that the archive's files reach into."""
    clock, bounds = stream.clock, set()
    for chunk, _ in stream.chunks:
        time = clock.seconds(chunk.first)
        while time <= clock.seconds(chunk.last):
            _, first, time = clock.day(time)
            bounds.add((first, time))
    return [stream.between(first, last) for first, last in sorted(bounds) if last > 0 and first < stream.last]


def tally_job(day: Stream) -> Job:
    return Job(day.key("tally by parts", PARTS), partial(_tally, day))


def has_unmetered_branch(pipeline: Pipeline) -> bool:
    """Whether a branch between the end meters has no meter of its own."""
    places = line_meters(pipeline)
    return bool(places) and any(min(places) < b.position < max(places) for b in pipeline.unmetered_branches)


def _counted_meters(pipeline: Pipeline) -> dict[int, str]:
    """The volume that each sensor adds to. A lone line meter serves for the end nearer to it."""
    places = line_meters(pipeline)
    if len(places) < 2:
        return {n: "inflow" if place < pipeline.length / 2 else "outflow" for place, n in places.items()}
    first, last, sensors = min(places), max(places), reversed(list(enumerate(pipeline.sensors)))
    branches = {s.branch: n for n, s in sensors if s.branch and first < s.position < last}
    return {places[first]: "inflow", places[last]: "outflow"} | dict.fromkeys(branches.values(), "delivered")


def _tally(day: Stream) -> dict[str, Any]:
    meters, sensors, correction = _counted_meters(day.pipeline), len(day.pipeline.sensors), None
    samples, covered = np.zeros(sensors, int), np.zeros(sensors)
    volumes, metered = np.zeros(len(meters)), np.zeros(PARTS)
    starts, periods, clashes, still = [], [], list[int](), []
    bad = np.zeros(sensors + 1, int)
    sums, counts = np.zeros((2, sensors, PARTS))
    edges = np.linspace(day.first, day.last, PARTS + 1)[:-1]
    for batch in day.batches(clashes):
        parts, rows = _parts(batch, edges)
        starts.append(batch.origin)
        usual, steps = _lasting(batch.time)
        for first, last, *why in still_stretches(batch, day.pipeline):
            # The last sample stands for a period, so that the stretch joins one in the next batch.
            still.append([batch.origin + first, batch.origin + last + usual * (last == batch.time[-1]), *why])
        bad += (found := bad_counts(batch, day.pipeline))
        # A batch of nothing but zeros is left to be named as readings that never change.
        batch = without_bad_readings(batch, day.pipeline) if any(found) and found[-1] < len(batch) else batch
        correction = correction or MeterCorrection(day.pipeline, batch.values, standard=True)
        flows, standard = {}, correction.volumes(batch.values)[0]
        for index, values in enumerate(batch.values.T):
            present = np.isfinite(values)
            whole = present.all()
            period, lasting = (usual, steps) if whole else _lasting(batch.time[present])
            samples[index] += np.count_nonzero(present)
            sums[index, parts] += np.add.reduceat(values if whole else np.where(present, values, 0.0), rows)
            counts[index, parts] += np.add.reduceat(present, rows, dtype=np.int32)
            covered[index] += lasting.sum()
            periods += [period] if period else []
            if index in meters:
                flow = standard[:, index]
                flows[index] = flow if whole else _held(batch.time, flow, lasting)
        if meters:
            ends = np.array([flows[index] for index in meters])
            weights = steps * np.isfinite(ends).all(axis=0)
            volumes += (np.where(weights > 0, ends, 0.0) * weights).sum(axis=1)
            metered[parts] += np.add.reduceat(weights, rows)
    totals: dict[str, float] = {}
    for name, volume in zip(meters.values(), volumes.tolist(), strict=True):
        totals[name] = totals.get(name, 0.0) + volume
    return {
        "start": starts[0] if starts else day.first,
        "period": float(np.median(periods)) if periods else 0.0,
        "samples": samples.tolist(),
        "covered": covered.tolist(),
        "clashes": sum(clashes),
        "metered": float(metered.sum()),
        "metered_parts": metered.tolist(),
        "bad": bad.tolist(),
        "still": still,
        "means": jsonable(sums / np.where(counts, counts, np.nan)),
        "inflow": None,
        "outflow": None,
        "delivered": None,
    } | (totals if metered.any() else {})


def _parts(batch: Record, edges: Floats) -> tuple[Ints, Ints]:
    """Of the parts that start at `edges`, those that hold rows of the batch, and the first row of each."""
    rows = np.searchsorted(batch.time, edges - batch.origin)
    parts = np.flatnonzero(np.diff(rows, append=len(batch)))
    return parts, rows[parts]


def _lasting(time: Floats) -> tuple[float, Floats]:
    """The usual period, and the seconds that each sample stands for."""
    if len(time) < 2:
        return 0.0, np.zeros(len(time))
    steps = np.diff(time)
    period = median(steps)
    return period, np.append(np.where(steps > _LONGEST_HOLD * period, period, steps), period)


def _held(time: Floats, values: Floats, lasting: Floats) -> Floats:
    """A sensor's standing reading at every row, and NaN in its gaps."""
    present = np.isfinite(values)
    if not present.any():
        return values
    latest = np.cumsum(present) - 1
    stands = (latest >= 0) & (time - time[present][latest] < lasting[latest])
    return np.where(stands, values[present][latest], np.nan)
