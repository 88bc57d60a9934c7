"""Takes each leak that the detector reports to a method that places it, and gathers the result."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfleak.errors import SettingError
from pfleak.events import Event
from pfleak.hydraulics.chain import Chain
from pfleak.methods.classic.increments import samples_in
from pfleak.methods.classic.intervals import Place, Undetermined
from pfleak.methods.classic.legs import Leg
from pfleak.methods.classic.panels import record_panel
from pfleak.methods.evidence import Panel
from pfleak.methods.result import Leak, Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import to_si
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Lengths, Window, window_of

OPEN_FROM_THE_START = "it is open from the first sample, and this method needs to see it open"


@dataclass
class Attempt:
    """A method's work on one leak. It fills this as it goes, so a failure keeps its evidence."""

    sound: SoundRecord
    event: Event
    window: Window
    onset: float
    leak_flow: float | None
    place: Place | None = None
    wave_speed: float | None = None
    panels: list[Panel] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def chain(self) -> Chain:
        return self.window.steady.chain


def window_at(sound: SoundRecord, onset: float) -> Window:
    """The record with the liquid as it is at `onset`; only the part around then, if the liquid changes."""
    window = window_of(sound, calm_until=onset)
    if window.liquid is None:
        return window
    lengths = Lengths.of(window.scales, window.period, sound.fill.residence)
    return window_of(sound, onset - lengths.before, onset + lengths.after, calm_until=onset)


def place_leaks(sound: SoundRecord, place: Callable[[Attempt], None], settings: Mapping[str, Any]) -> Result:
    """Call `place` on each leak. It raises `Undetermined` where it cannot tell the position."""
    leaks, panels, warnings, speeds, used = [], [], list(sound.warnings), [], dict(settings)
    for event in sound.leaks:
        attempt = Attempt(sound, event, window_at(sound, event.onset), event.onset, event.leak_flow)
        try:
            if event.onset <= 0:
                raise Undetermined(f"{OPEN_FROM_THE_START}. Use method 'pf'")
            place(attempt)
        except Undetermined as reason:
            attempt.warnings.append(no_position(event.onset, reason))
        leaks.append(_leak(attempt))
        panels += attempt.panels
        warnings += attempt.warnings
        warnings += unmetered_branches(sound.pipeline, attempt.place) if attempt.place else []
        speeds += [attempt.wave_speed] if attempt.wave_speed else []
        used = used | attempt.settings if [event] == sound.steps[:1] else used
    return Result(
        detected=bool(leaks),
        leaks=tuple(leaks),
        wave_speed=float(np.mean(speeds)) if speeds else None,
        warnings=tuple(warnings),
        settings=used,
        evidence=tuple(panels or [record_panel(sound)]),
    )


def unplaced(event: Event) -> Leak:
    """A leak as the detector knows it."""
    duration = None if event.end is None else event.end - event.onset
    return Leak(leak_flow=event.leak_flow, onset=event.onset, duration=duration)


def no_position(onset: float, reason: object) -> str:
    return f"The leak at {onset:.4g} s has no position: {reason}."


def unmetered_branches(pipeline: Pipeline, place: Place) -> Iterator[str]:
    """A warning for each within the interval."""
    for branch in pipeline.unmetered_branches:
        if place.low <= branch.position <= place.high:
            yield f"Branch {branch.name!r} has no meter, so a leak there cannot be told from its own flow."


def positive_setting(name: str, value: float | str | None, si_unit: str) -> float | None:
    """An optional setting in SI units, from a bare number or a string with its unit."""
    try:
        number = None if value is None else to_si(value, si_unit)
    except ValueError as error:
        raise SettingError(f"{name}: {error}.") from None
    if number is not None and number <= 0:
        raise SettingError(f"{name}: {value!r} is out of range. Give a value above zero.")
    return number


def _leak(attempt: Attempt) -> Leak:
    place, flow = attempt.place, attempt.leak_flow
    head = _pressure_head(attempt, place.position) if place else 0.0
    return replace(
        unplaced(attempt.event),
        position=place.position if place else None,
        position_interval=(place.low, place.high) if place else None,
        leak_flow=flow,
        orifice_coefficient=flow / math.sqrt(head) if flow and head > 0 else None,
        onset=attempt.onset,
    )


def _pressure_head(attempt: Attempt, position: float) -> float:
    """In metres of the liquid at `position` while the leak is open, from its leg's sensors; else zero."""
    window, chain, event = attempt.window, attempt.chain, attempt.event
    departures = [
        (trace.position, float(np.median(values) - window.steady.head(trace.position)))
        for trace, own in zip(window.traces, Leg.at(chain, position).heads(window.probes), strict=True)
        if own and len(values := samples_in(trace, (event.onset, event.end or math.inf)))
    ]
    if not departures:
        return 0.0
    head = window.steady.head(position) + float(np.interp(position, *np.transpose(departures)))
    return float((head - window.pipeline.elevation(position)) / chain.weights[chain.segment(position)])
