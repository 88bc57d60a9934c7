"""Whether the end meters are swapped, which steady readings cannot show.

Swapped meters make a leak look like a gain, its closing like a leak, and a change in line pack like either.
So where the filter has met something odd, it is run again with the two exchanged, to see which fits better.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from pfleak.detection.detector import Detector
from pfleak.detection.referee import FAULT_MARGIN
from pfleak.detection.runs import DetectorRun, run_over
from pfleak.identification.liquid import unaided_mass_meters
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.traces import line_meters

_MOST_ODDITIES = 4
_SAMPLES, _TRANSITS = 500, 200


class SwapEvidence(NamedTuple):
    """The log odds that the meters are swapped, and the leaks that show once they are exchanged."""

    odds: float = 0.0
    leaks: int = 0


def checked_period(pipeline: Pipeline, period: float, onset: float) -> tuple[float, float]:
    """Around an oddity: long enough before it to learn levels and noise, and after it for it to settle."""
    before = max(_SAMPLES * period, _TRANSITS * pipeline.transit_time)
    return onset - before, onset + before / 2


def is_settled(evidence: Sequence[SwapEvidence]) -> bool:
    """Whether further oddities would only take time: swapped meters show at each."""
    return len(evidence) >= _MOST_ODDITIES or sum(each.odds for each in evidence) < -2 * FAULT_MARGIN


def swap_evidence(
    parts: Callable[[], Iterable[Record]],
    pipeline: Pipeline,
    false_alarms_per_year: float,
    run: DetectorRun | None = None,
) -> SwapEvidence:
    """What the `parts` of one stream say. `run` is the detector's on them, if there is one already."""
    if not (ends := _end_meters(pipeline)) or unaided_mass_meters(pipeline):
        return SwapEvidence()
    run = run or run_over(Detector(pipeline, false_alarms_per_year), pipeline, parts())
    if not run.oddities:
        return SwapEvidence()
    exchanged = (_exchanged(part.in_si(pipeline), ends) for part in parts())
    other = run_over(Detector(pipeline, false_alarms_per_year), pipeline, exchanged)
    odds, leaks = run.surprise - other.surprise, sum(event.kind == "leak" for event in other.events)
    # A fault of one meter is as odd either way round, and its misfit would decide by chance. So is a passing
    # batch, whose misfit may be of any size.
    by_chance = odds < 2 * FAULT_MARGIN or len(pipeline.products) > 1
    if len(other.oddities) - leaks >= len(run.oddities) and by_chance:
        odds = min(odds, 0.0)
    return SwapEvidence(odds, leaks)


def swap_warning(pipeline: Pipeline, evidence: Sequence[SwapEvidence]) -> str | None:
    """What to tell the user, if the evidence together is clear."""
    if sum(each.odds for each in evidence) < FAULT_MARGIN * 0.75:
        return None
    first, last = (pipeline.sensors[index].column for index in _end_meters(pipeline))
    return (
        f"{first} and {last} look swapped: the flows agree with the pressures only with the two exchanged"
        f"{', and then show a leak' if any(each.leaks for each in evidence) else ''}. "
        "Exchange their positions in the pipeline."
    )


def _exchanged(record: Record, ends: list[int]) -> Record:
    values = record.values.copy()
    values[:, ends] = values[:, ends[::-1]]
    return replace(record, values=values)


def _end_meters(pipeline: Pipeline) -> list[int]:
    """The first and the last line meter among the sensors; empty without two."""
    meters = line_meters(pipeline)
    return [meters[min(meters)], meters[max(meters)]] if len(meters) > 1 else []
