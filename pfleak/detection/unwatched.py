"""The stretches of a record in which too few sensors were alive for a leak to show."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, median
from pfleak.checks.time_axis import brevity_warning
from pfleak.detection.runs import DetectorRun
from pfleak.detection.ticks import LONGEST_FILLED_GAP, LONGEST_STILLNESS
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import HOUR
from pfleak.records.record import Record
from pfleak.signals.traces import is_hydraulic
from pfleak.tracking.layout import Layout

MOSTLY = 0.5  # of the time: with more unwatched, finding no leak is no evidence
_NOTABLE = 0.1  # of the time; less is ordinary, and shows in the figures of coverage
_BLANK, _FROZEN, _CONSTANT = "had no readings", "froze", "never changed"
_UNSURE = "told too little for even a large leak to show"


class Gap(NamedTuple):
    """Seconds in which a sensor, or with no `column` the line as a whole, told nothing, and why."""

    first: float
    last: float
    reason: str
    column: str | None = None


class Blindness(NamedTuple):
    """What finding no leak is worth.

    Attributes:
        reason: Why it is no evidence at all, if so. The verdict is then "cannot tell".
        gaps: The warning, if the line went unwatched for long enough to say so.
    """

    reason: str | None
    gaps: list[str]

    @classmethod
    def of(
        cls,
        pipeline: Pipeline,
        samples: int,
        duration: float,
        gaps: Sequence[Gap],
        when: Callable[[float], str],
    ) -> "Blindness":
        share = share_of(gaps, duration) if gaps else 0.0
        said = [_unwatched_warning(gaps, duration, when)] if share > _NOTABLE else []
        return cls(said[0] if share > MOSTLY else brevity_warning(samples, duration, pipeline), said)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.reason, *self.gaps))))


def blindness_of(record: Record, pipeline: Pipeline, run: DetectorRun) -> Blindness:
    """Of a record, given the detector's run.

    A line with fewer sensors than the detector needs is left to its method, and watched while all are alive.
    """
    gaps = [*still_stretches(record, pipeline), *gaps_in(run)]
    gaps = gaps and unwatched(pipeline, gaps, record.duration, all_suffice=True)
    return Blindness.of(pipeline, len(record), record.duration, gaps, record.when)


def unwatched(pipeline: Pipeline, gaps: Iterable[Gap], end: float, all_suffice: bool = False) -> list[Gap]:
    """The stretches up to `end` in which the sensors' `gaps` left the detector too few of them."""
    layout, lasting = Layout(pipeline), Counter[tuple[str | None, str]]()
    turns: dict[float, list[tuple[Gap, int]]] = defaultdict(list, {0.0: [], end: []})
    for gap in gaps:
        turns[min(max(gap.first, 0.0), end)].append((gap, 1))
        turns[min(max(gap.last, 0.0), end)].append((gap, -1))
    found: list[Gap] = []
    for first, last in pairwise(sorted(turns)):
        for gap, sign in turns[first]:
            lasting[gap.column, gap.reason] += sign
        # The filter's own doubt is the reason only where no sensor has another.
        known = [key for key in +lasting if key[1] != _UNSURE]
        faults, is_unsure = dict(known or list(+lasting)), lasting[None, _UNSURE] > 0
        live = np.array([column not in faults and None not in faults for column in layout.columns])
        if (layout.can_watch(live) and not is_unsure) or (all_suffice and not known):
            continue
        gap = Gap(first, last, _reason(faults, layout))
        if found and found[-1].last == first:
            earlier = found.pop()
            gap = Gap(earlier.first, last, max(earlier, gap, key=_length).reason)
        found.append(gap)
    return found


def gaps_in(run: DetectorRun) -> list[Gap]:
    """The freezes and dropouts among the detector's events, and when its filter was too unsure."""
    reasons = {"frozen": _FROZEN, "dropout": _BLANK}
    return [
        Gap(event.onset, math.inf if event.end is None else event.end, reasons[event.fault], event.sensor)
        for event in run.events
        if event.fault in reasons
    ] + [Gap(first, last, _UNSURE) for first, last in run.blind]


def still_stretches(record: Record, pipeline: Pipeline) -> list[Gap]:
    """What the detector cannot call a fault, for want of live samples to compare it with.

    That is a sensor which never changes, and a long stretch in which none does.
    """
    time, gaps = record.time, []
    if len(time) < 2:
        return []
    moved, read = np.zeros(len(time), bool), np.zeros(len(time), bool)
    for column, values in _readings(record, pipeline).items():
        present = np.isfinite(values)
        moves = _moves(values, present)
        moved |= moves
        read |= present
        if not moves.any():
            gaps.append(Gap(time[0], time[-1], _CONSTANT if present.any() else _BLANK, column))
    moved[[0, -1]] = True
    rows, period = np.flatnonzero(moved), median(np.diff(time))
    longest = max(min(MOSTLY * record.duration, LONGEST_STILLNESS), LONGEST_FILLED_GAP * period)
    # The detector knows of an outage only between two samples, so not of one at either end.
    edges = np.zeros(len(rows) - 1, bool)
    edges[[0, -1]] = True
    spans = np.diff(time[rows])
    for index in np.flatnonzero((spans > longest) | (edges & (spans > LONGEST_FILLED_GAP * period))):
        first, last = rows[index : index + 2]
        blank = read[first + 1 : last].sum() * period < MOSTLY * spans[index]
        if blank or spans[index] > longest:
            gaps.append(Gap(time[first], time[last], _BLANK if blank else _CONSTANT))
    return gaps


def is_mostly_still(record: Record, pipeline: Pipeline) -> bool:
    """Whether for most of the time no sensor moves, so that their levels say nothing about the line."""
    whole = [gap for gap in still_stretches(record, pipeline) if gap.column is None]
    return share_of(whole, record.duration) > MOSTLY


def is_dead(record: Record, pipeline: Pipeline) -> bool:
    """Whether no pressure or flow ever changes."""
    readings = (values[np.isfinite(values)] for values in _readings(record, pipeline).values())
    return not any(len(values) and np.ptp(values) for values in readings)


def share_of(gaps: Iterable[Gap], duration: float) -> float:
    """The share of `duration` that gaps which do not overlap take up."""
    return sum(map(_length, gaps)) / duration if duration else 1.0


def _unwatched_warning(gaps: Sequence[Gap], duration: float, when: Callable[[float], str]) -> str:
    """How long the line went unwatched, and why it did for longest."""
    longest, seconds = max(gaps, key=_length), sum(map(_length, gaps))
    amount = f"{seconds / HOUR:,.1f} h" if seconds >= HOUR else f"{seconds:.4g} s"
    return (
        f"The line went unwatched for {amount}, {share_of(gaps, duration):.0%} of the time. "
        f"From {when(longest.first)} on, {longest.reason}. Check the sensors and the export."
    )


def _moves(values: Floats, present: Bools) -> Bools:
    """Which of the `present` readings differ from the one before."""
    if present.all():
        return np.append(False, values[1:] != values[:-1])
    moves, readings = np.zeros(len(values), bool), values[present]
    moves[present] = np.append(False, readings[1:] != readings[:-1])[: len(readings)]
    return moves


def _length(gap: Gap) -> float:
    return gap.last - gap.first


def _readings(record: Record, pipeline: Pipeline) -> dict[str, Floats]:
    columns = zip(pipeline.sensors, record.in_si(pipeline).values.T, strict=True)
    return {sensor.column: values for sensor, values in columns if is_hydraulic(sensor)}


def _reason(faults: dict[str | None, str], layout: Layout) -> str:
    if None in faults:
        return f"the sensors {faults[None]}"
    by_reason = {
        reason: [column for column in layout.columns if faults.get(column) == reason]
        for reason in faults.values()
    }
    causes = [f"{', '.join(columns)} {reason}" for reason, columns in by_reason.items()]
    return "; ".join(causes) or "the pipeline has too few sensors to show a leak"
