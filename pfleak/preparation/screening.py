"""Which samples of a record can be trusted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pfleak.arrays import median
from pfleak.events import LASTING_FAULTS, Event
from pfleak.hydraulics.elements import between_ends, equipment, unseen_by_model
from pfleak.hydraulics.line_fill import LineFill
from pfleak.identification.liquid import follow_liquid
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.noise import noise_level
from pfleak.signals.spikes import without_spikes
from pfleak.signals.thinned_tags import with_scan_periods
from pfleak.signals.traces import Trace, traces

FEWEST_SAMPLES = 4
_FLICKER_SAMPLES = 30
_HELD_SHARE, _LONGEST_HOLD = 0.3, 12


@dataclass(frozen=True, eq=False)
class SoundRecord:
    """A record without its bad samples, with what happened in it. Every method starts from one.

    Attributes:
        traces: From inlet to outlet, as the sensors read them. A `Window` corrects them for the liquid.
        events: The detector's, by onset.
        warnings: What was left out.
    """

    record: Record
    pipeline: Pipeline
    traces: Sequence[Trace]
    events: Sequence[Event]
    warnings: Sequence[str]

    @cached_property
    def fill(self) -> LineFill:
        return follow_liquid(self.record, self.pipeline, self.traces)

    @property
    def leaks(self) -> list[Event]:
        return [event for event in self.events if event.kind == "leak"]

    @property
    def steps(self) -> list[Event]:
        """The leaks that opened within the record."""
        return [leak for leak in self.leaks if leak.onset > 0]


def screened(record: Record, pipeline: Pipeline, events: Sequence[Event]) -> SoundRecord:
    """The record less its spikes, its dead sensors, and the samples that `events` call faulty."""
    found = traces(record, pipeline)
    usable = modelled(found, pipeline)
    sound = _without_faults(without_spikes(usable, pipeline), events)
    sound = with_scan_periods(sound)
    used = [trace.column for trace in sound]
    warnings = [
        f"{trace.column} has no pipe between it and a station at each side, and was left out."
        if trace not in usable
        else f"{trace.column} is dead or stuck, and was left out."
        for trace in found
        if trace.column not in used
    ]
    warnings += [
        f"{event.sensor} has a fault ({event.fault}) from {record.when(event.onset)} on. "
        "That part was left out."
        for event in events
        if event.fault in LASTING_FAULTS and event.sensor in used
    ]
    return SoundRecord(record, pipeline, sound, events, warnings)


def modelled(traces: Sequence[Trace], pipeline: Pipeline) -> list[Trace]:
    """All but the pressures that have no pipe between them and a station at each side."""
    line = between_ends(equipment(pipeline), (0.0, pipeline.length))
    return [trace for trace in traces if trace.kind != "head" or not unseen_by_model(line, trace.position)]


def between(traces: Sequence[Trace], first: float, last: float) -> list[Trace]:
    """The samples between two times, of the traces that have a few there."""
    parts = [trace.between(first, last) for trace in traces]
    return [part for part in parts if len(part.time) >= FEWEST_SAMPLES]


def sensor_noise(trace: Trace) -> float:
    """As stated in the pipeline, or else from the samples; never zero."""
    if trace.stated_noise:
        return trace.stated_noise
    noise = max(noise_level(trace.values), 1e-9 * np.abs(trace.values).max(), 1e-15)
    steps = np.abs(trace.values[1:] - trace.values[:-1])
    moves = steps[steps > 0]
    # A tag that is coarse, or logged only on change, errs by up to a step for as long as it holds its value.
    if 0 < len(moves) < _HELD_SHARE * len(steps):
        noise = max(noise, median(moves) * math.sqrt(min(len(steps) / len(moves), _LONGEST_HOLD) / 12))
    return float(noise)


def _without_faults(traces: Sequence[Trace], events: Sequence[Event]) -> list[Trace]:
    """The traces less what a dead, frozen, settling or jumped sensor gave."""
    # Among noisy sensors, one that never moves is dead, unless it meters a shut branch. In a noise-free
    # simulation it may be a reservoir.
    starts = [trace.values[:_FLICKER_SAMPLES] for trace in traces]
    if any(noise_level(start) > 1e-7 * np.abs(start).max() for start in starts):
        traces = [t for t in traces if np.ptp(t.values) > 0 or (t.kind == "branch" and t.values[0] == 0)]
    leaks = [event.onset for event in events if event.kind == "leak" and event.onset > 0]
    sound = []
    for trace in traces:
        for event in events:
            if event.sensor != trace.column or event.fault not in LASTING_FAULTS:
                continue
            first, last = event.onset, math.inf if event.end is None else event.end
            if event.fault == "jump" and event.end is None and leaks and event.alarm < leaks[0]:
                first, last = -math.inf, event.alarm  # the new level is only another offset
            trace = trace.part((trace.time < first) | (trace.time > last))
        sound.append(trace)
    return between(sound, -math.inf, math.inf)
