"""Whether the end meters are swapped, which steady readings cannot show.

Swapped meters make a leak look like a gain, its closing like a leak, and a change in line pack like either.
So the detector is run again with the two exchanged, to see which way round asks for less that is unheard of.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pfleak.detection.leaks import Change
from pfleak.detection.survey import DetectorRun, monitored
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.liquid import unaided_mass_meters
from pfleak.records.record import Record
from pfleak.records.traces import line_meters

# One oddity has innocent causes: a leak that was open at the start closes, or one opens as a pump speeds up.
_MARGIN = 2
# Times the threshold: a real step of this size raises an alarm whichever way round the meters are.
_UNMISSABLE = 3.0
_OVERSHOOT = 0.2  # of a fall: about how well its size is known while the line rings


class SwapEvidence(NamedTuple):
    """Oddities with the meters as described and exchanged, and the leaks that show once they are."""

    described: int = 0
    exchanged: int = 0
    leaks: int = 0


def swap_evidence(record: Record, pipeline: Pipeline, false_alarms_per_year: float) -> SwapEvidence:
    """What one record says. It says nothing unless the loss falls at some time."""
    run, ends = monitored(record, pipeline, false_alarms_per_year), _end_meters(pipeline)
    if not ends or not telling_falls(run.changes) or unaided_mass_meters(pipeline):
        return SwapEvidence()
    record = record.in_si(pipeline)
    values = record.values.copy()
    values[:, ends] = values[:, ends[::-1]]
    other = monitored(replace(record, values=values), pipeline, false_alarms_per_year)
    # An open leak follows the pressure down and up again, so backward steps alone prove nothing.
    described = _oddities(run, other) if _gains(run) or _needless(run, other) else 0
    leaks = sum(event.kind == "leak" for event in other.events)
    return SwapEvidence(described, _oddities(other, run), leaks)


def swap_warning(
    pipeline: Pipeline, evidence: Sequence[SwapEvidence], *, lenient: bool = False
) -> str | None:
    """What to tell the user, if the evidence together is clear.

    When `lenient`, a single gain is enough if it becomes a faultless leak. A long archive may have one by
    chance, and has more to show if its meters are swapped.
    """
    described, exchanged, leaks = np.sum([SwapEvidence(), *evidence], axis=0)
    clear = described >= max(exchanged + _MARGIN, 2 * exchanged)
    if not (clear or (lenient and described and leaks and not exchanged)):
        return None
    first, last = (pipeline.sensors[index].column for index in _end_meters(pipeline))
    return (
        f"{first} and {last} look swapped: the flows agree with the pressures only with the two exchanged"
        f"{', and then show a leak' if leaks else ''}. Exchange their positions in the pipeline."
    )


def telling_falls(changes: Iterable[Change]) -> list[Change]:
    """The falls in the loss that are no mere jump of a meter, the oddest first."""
    falls = [change for change in changes if change.size < 0 and (change.on_line or change.backward)]
    return sorted(falls, key=lambda fall: (not fall.backward, fall.before + fall.size))


def _gains(run: DetectorRun) -> int:
    """How many falls go below both zero and every earlier level, as if liquid entered the line."""
    count, lowest, falls = 0, 0.0, telling_falls(run.changes)
    for change in run.changes:
        lowest = min(lowest, change.before)
        count += change in falls and change.before + (1 - _OVERSHOOT) * change.size < lowest
    return count


def _needless(run: DetectorRun, other: DetectorRun) -> int:
    """The clear steps, if the `other` way round there is none at all."""
    least = np.inf if other.changes else _UNMISSABLE * (other.smallest_leak or np.inf)
    return sum(change.on_line and abs(change.size) > least for change in run.changes)


def _oddities(run: DetectorRun, other: DetectorRun) -> int:
    return _gains(run) + _needless(run, other) + sum(change.backward for change in run.changes)


def _end_meters(pipeline: Pipeline) -> list[int]:
    """The first and the last line meter among the sensors; empty without two."""
    meters = line_meters(pipeline)
    return [meters[min(meters)], meters[max(meters)]] if len(meters) > 1 else []
