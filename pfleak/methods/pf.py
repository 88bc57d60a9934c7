"""The default method: detect, calibrate, search with the filter bank, and refine to a continuous position."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.detection.detect import detect
from pfleak.detection.events import Event
from pfleak.detection.monitor import FALSE_ALARMS_PER_YEAR
from pfleak.errors import RecordError
from pfleak.memory import require_memory
from pfleak.methods.bank.inquiry import Inquiry
from pfleak.methods.bank.panels import reading_panels
from pfleak.methods.bank.search import BankSettings
from pfleak.methods.bank.selection import between, calibrated, leak_stretches, without_faults
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.methods.needs import require
from pfleak.methods.result import Result
from pfleak.pipeline.model import Pipeline
from pfleak.records.record import Record
from pfleak.records.traces import Trace, traces
from pfleak.settings import require_count, require_number
from pfleak.signals.spikes import without_spikes

_REACHES_BETWEEN_SENSORS = 18
_MOST_WINDOWS = 1000


def pf(
    record: Record,
    pipeline: Pipeline,
    *,
    baseline: Record | None = None,
    onset: float | None = None,
    reaches: int | None = None,
    particles: int = 16,
    windows: int = 8,
    elimination_share: float = 0.25,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Result:
    """Locate every leak in a record.

    Args:
        baseline: A leak-free record of the same sensors, for a leak that is open from the first sample.
        onset: Seconds into the record at which a leak is known to start, in place of the detector's
            alarms. Zero says that it is open from the first sample.
        reaches: The bank has a candidate at each inner node of this many equal reaches.
        particles: Per candidate.
        windows: How many times the worst candidates are dropped.
        elimination_share: The share dropped each time.
        false_alarms_per_year: The detector's setting; see `pfleak.detect`.
    """
    require_count("particles", particles, 2)
    require_count("windows", windows)
    require_number("windows", windows, 1, _MOST_WINDOWS)
    require_number("elimination_share", elimination_share, 0, 1)
    if reaches is not None:
        require_count("reaches", reaches, 2)
        require_memory(
            1e3 * reaches * max(particles, windows),
            f"A bank of {reaches} candidates",
            "Lower particles or reaches.",
        )
    if onset is not None:
        require_number("onset", onset, 0, record.duration)

    events, sound = _screened(record, pipeline, false_alarms_per_year)
    alarms = _alarms(sound, pipeline, events, onset)
    whole = calibrated(pipeline, sound, events, alarms[0].onset if alarms else math.inf)
    reaches = reaches or math.ceil(_REACHES_BETWEEN_SENSORS * pipeline.length / np.ptp(whole.span))
    inquiry = Inquiry(reaches, BankSettings(particles, windows, elimination_share, seed, n_jobs))
    inquiry.warnings += _event_warnings(events)

    before = between(sound, -math.inf, alarms[0].onset) if alarms else sound
    if len(before) == len(sound):
        start = replace(whole, traces=before)
        reference = None if baseline is None else _reference(baseline, start, false_alarms_per_year)
        inquiry.look_for_standing_leak(start, reference, known=onset == 0)
    for stretch, group, covered in leak_stretches(whole, alarms, events):
        inquiry.locate(stretch, group, covered)

    settings = {
        "reaches": reaches,
        "particles": particles,
        "windows": windows,
        "elimination_share": elimination_share,
    }
    return Result(
        detected=bool(inquiry.leaks),
        leaks=tuple(inquiry.leaks),
        wave_speed=inquiry.wave_speed,
        warnings=tuple(inquiry.warnings),
        settings=settings | {"false_alarms_per_year": false_alarms_per_year, "seed": seed} | inquiry.settings,
        evidence=tuple(inquiry.panels or reading_panels(whole)),
    )


def _screened(
    record: Record, pipeline: Pipeline, false_alarms_per_year: float
) -> tuple[list[Event], list[Trace]]:
    found = traces(record, pipeline)
    require("pf", found)
    events = detect(record, pipeline, false_alarms_per_year=false_alarms_per_year)
    sound = without_faults(without_spikes(found, pipeline), events)
    require("pf", sound)
    return events, sound


def _reference(baseline: Record, start: Stretch, false_alarms_per_year: float) -> Stretch:
    pipeline = start.calibration.pipeline
    events, sound = _screened(baseline, pipeline, false_alarms_per_year)
    leak = next((event for event in events if event.kind == "leak"), None)
    if leak is not None:
        raise RecordError(
            f"{baseline.source}: the baseline has a leak from {leak.onset:.0f} s on. Give a leak-free record."
        )
    by_column = {trace.column: trace for trace in sound}
    for trace in start.traces:
        if trace.column not in by_column:
            raise RecordError(
                f"{baseline.source}: the baseline has no sound samples of {trace.column!r}. Give one that has, or remove that sensor from the pipeline."
            )
    return calibrated(pipeline, [by_column[trace.column] for trace in start.traces], events, math.inf)


def _alarms(
    sound: Sequence[Trace], pipeline: Pipeline, events: Sequence[Event], onset: float | None
) -> list[Alarm]:
    leaks = [event for event in events if event.kind == "leak"]
    if onset is None:
        return [Alarm(e.onset, e.end, e.leak_flow or _flow_guess(sound, pipeline, e.onset)) for e in leaks]
    if onset == 0:
        return []
    nearest = min(leaks, key=lambda event: abs(event.onset - onset), default=None)
    end = nearest.end if nearest and nearest.end and nearest.end > onset else None
    return [Alarm(onset, end, (nearest and nearest.leak_flow) or _flow_guess(sound, pipeline, onset))]


def _flow_guess(sound: Sequence[Trace], pipeline: Pipeline, onset: float) -> float:
    """The leak whose wave would make the largest change of level at `onset`."""
    flows = [1e-4 * pipeline.sections[0].area]
    for trace in sound:
        split = np.searchsorted(trace.time, onset)
        if 0 < split < len(trace.time):
            change = abs(np.median(trace.values[split:]) - np.median(trace.values[:split]))
            flows.append(change if trace.kind == "flow" else change / pipeline.impedances.mean())
    return float(max(flows))


def _event_warnings(events: Sequence[Event]) -> list[str]:
    warnings = []
    for event in events:
        if event.fault in ("frozen", "settling", "jump"):
            warnings.append(
                f"Sensor {event.sensor} ({event.fault} at {event.onset:.0f} s): its faulty samples were left out."
            )
        elif event.kind == "station offtake":
            warnings.append(
                f"A loss of flow from {event.onset:.0f} s on was taken for an offtake at a station. If there was none, give onset={event.onset:.6g}."
            )
    return warnings
