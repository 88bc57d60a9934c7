"""The alarm for a line with nothing but two pressure sensors, where there is no balance to watch.

A wave from an end takes the whole span's travel time between the sensors. Only a wave from the
span itself makes both fall with a shorter lag.
"""

import math
from dataclasses import replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.events import Event
from pfleak.methods.classic.arrivals import leak_fronts
from pfleak.methods.classic.each_leak import window_at
from pfleak.methods.classic.legs import named
from pfleak.methods.classic.wave_speed import Slowness
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Window, window_of
from pfleak.signals.edges import EDGE_THRESHOLD, slopes
from pfleak.signals.fronts import Front

# The whole record is searched, which gives chance more tries than a search around an alarm does.
_ALARM_THRESHOLD = EDGE_THRESHOLD + 1
_CERTAINTY = 4.0
_CALM_TRANSITS, _CALM_SAMPLES = 3, 20  # a shorter lull is within one disturbance


def with_edge_alarms(sound: SoundRecord) -> SoundRecord:
    """With a leak for each disturbance that starts between the two sensors, in place of the operations."""
    if len(sound.traces) < 2:
        return replace(sound, warnings=[*sound.warnings, "With under two usable sensors, no leak can show."])
    whole, leaks, warnings = window_of(sound), [], list(sound.warnings)
    transit = whole.steady_fit.time_scales.transit
    calm = max(_CALM_TRANSITS * transit, _CALM_SAMPLES * whole.traces[0].period)
    for onset in _movement_onsets(whole, calm):
        window = window_at(sound, onset) if whole.liquid else whole
        if not (fronts := leak_fronts(window, onset, "gaussian")):
            continue
        if not (doubt := _other_origin(window, fronts)):
            leaks.append(Event(kind="leak", onset=onset, alarm=onset + transit))
        elif all(abs(leak.onset - onset) > calm for leak in sound.leaks):
            warnings.append(f"The pressure falls at {onset:.4g} s, but {doubt} would look the same.")
    leaks += [leak for leak in sound.leaks if all(abs(leak.onset - own.onset) > calm for own in leaks)]
    return replace(sound, events=sorted(leaks, key=lambda leak: leak.onset), warnings=warnings)


def _other_origin(window: Window, fronts: list[Front]) -> str | None:
    """What else than a leak may have sent these fronts."""
    outside = (
        "the wave cannot be shown to start between the two sensors. It is taken for a pump or valve move; "
        "a leak close to a sensor"
    )
    if len(fronts) < 2:
        return outside
    chain, (first, second) = window.steady.chain, fronts
    slowness, lag = Slowness.of(chain), first.time - second.time
    start, end = slowness.usual * chain.travel_time(window.span)
    doubt = _CERTAINTY * math.hypot(first.error, second.error, slowness.error * (end - start) / 2)
    if abs(lag) >= end - start - doubt:
        return outside
    for element in chain.elements:
        if abs(2 * slowness.usual * chain.travel_time(element.position) - start - end - lag) < doubt:
            return f"the wave starts at or near {named(element)}. It is taken for its move; a leak there"
    return None


def _movement_onsets(window: Window, calm: float) -> Floats:
    """When either pressure starts to move after `calm` seconds of rest."""
    moving = []
    for trace in window.traces:
        transform = slopes(trace, window.steady_fit.time_scales.transit / 4)
        moving.append(transform.time[(np.abs(transform.scores) > _ALARM_THRESHOLD).any(axis=0)])
    times = np.sort(np.concatenate(moving))
    return times[np.diff(times, prepend=-np.inf) > calm]
