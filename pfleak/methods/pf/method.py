"""The default method: detect, search with the filter bank, and refine to a continuous position."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.detection.standing_leak import bend_in, standing_flow
from pfleak.events import OPERATIONS, Event
from pfleak.memory import require_memory
from pfleak.methods.likelihood.panels import reading_panels
from pfleak.methods.likelihood.standing_window import baseline_window, standing_window
from pfleak.methods.needs import require
from pfleak.methods.pf.locator import Locator
from pfleak.methods.pf.search import BankSettings, usual_reaches
from pfleak.methods.pf.suspects import suspects
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import calibration_of
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import (
    Alarm,
    Lengths,
    Window,
    alarm_of,
    flow_guess,
    leak_groups,
    window_of,
)
from pfleak.records.moments import period_from
from pfleak.settings import require_count, require_number

_MOST_WINDOWS = 1000
_STILL_SETTLING = 0.4
_LIKELY_SHARE = 0.03  # of the line's flow: where the search starts when nothing shows a leak's size


@np.errstate(over="ignore", invalid="ignore")  # A hypothesis that diverges only loses to the others.
def pf(
    sound: SoundRecord,
    *,
    baseline: SoundRecord | None = None,
    onset: float | None = None,
    between: tuple[float, float] = (-math.inf, math.inf),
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
        onset: The time at which a leak is known to start, in place of the detector's
            alarms. Zero says that it is open from the first sample.
        between: Two times. Leaks that open outside them are listed, but not placed.
        reaches: The bank has a candidate at each inner node of this many equal reaches.
        particles: Per candidate.
        windows: How many times the worst candidates are dropped.
        elimination_share: The share dropped each time.
        false_alarms_per_year: The detector's setting; see `pfleak.detect`.
    """
    require_count("particles", particles, 2)
    require_number("windows", windows, 1, _MOST_WINDOWS)
    require_count("windows", windows)
    require_number("elimination_share", elimination_share, 0, 1)
    if reaches is not None:
        require_count("reaches", reaches, 2)
        require_memory(
            1e3 * reaches * max(particles, windows),
            f"A bank of {reaches} candidates",
            "Lower particles or reaches.",
        )
    pipeline, between = sound.pipeline, period_from(sound.record.start, between, "between")
    require("pf", sound.traces)
    steps = sound.steps
    calm_until = onset or (steps[0].onset if steps and onset is None else math.inf)
    whole = window_of(sound, calm_until=calm_until)
    reaches = reaches or usual_reaches(whole)
    bank = BankSettings(particles, windows, elimination_share, seed, n_jobs)
    locator = Locator(sound, reaches, bank, warnings=list(sound.warnings))

    if between[0] > 0 and baseline is None and onset != 0:
        locator.list_only([alarm_of(leak, whole) for leak in sound.leaks if leak.onset == 0])
    elif baseline is not None or onset == 0 or len(steps) < len(sound.leaks):
        end = next((leak.end for leak in sound.leaks if leak.onset == 0), None)
        start = window_of(sound, last=min(calm_until, (end or math.inf) - whole.scales.transit))
        _locate_standing_leak(locator, sound, start, baseline, known=onset == 0, end=end)
    for group in leak_groups(sound, whole, _alarms(whole, steps, onset)):
        new = group.alarms[group.covered :]
        if not any(between[0] <= alarm.onset <= between[1] for alarm in new):
            locator.list_only(new)
        elif len(group.alarms) == 1 and new[0].calms:
            _locate_across_upset(locator, sound, new[0])
        else:
            unproven = onset is not None and not steps
            locator.locate(group.window(sound), group.alarms, group.covered, unproven=unproven)
    if (
        not locator.leaks
        and onset is None
        and (whole.probes.is_flow.sum() < 2 or pipeline.unmetered_branches)
    ):
        _reconsider_operations(locator, sound, whole)
    locator.warnings += _offtakes(sound) if onset is None else []
    if not locator.leaks:
        locator.warnings += _blind_spots(whole, sound)

    settings = {
        "reaches": reaches,
        "particles": particles,
        "windows": windows,
        "elimination_share": elimination_share,
    }
    return Result(
        detected=bool(locator.leaks),
        leaks=tuple(locator.leaks),
        wave_speed=locator.wave_speed,
        warnings=tuple(locator.warnings),
        settings=settings | {"false_alarms_per_year": false_alarms_per_year, "seed": seed} | locator.settings,
        evidence=tuple(locator.panels or reading_panels(whole)),
    )


def _locate_standing_leak(
    locator: Locator,
    sound: SoundRecord,
    start: Window,
    reference: SoundRecord | None,
    known: bool,
    end: float | None,
) -> None:
    baseline = baseline_window(reference, start) if reference else None
    if baseline:
        flow = standing_flow(sound, start, baseline)
    else:
        flow = next((leak.leak_flow for leak in sound.leaks if leak.onset == 0), None)
    if flow is None and not known:
        locator.warnings.append("The record starts as leak-free as the baseline, which had no other use.")
        return
    flow = flow or _LIKELY_SHARE * abs(start.steady.throughput) + 1e-9
    window, alarm = standing_window(start, baseline, flow)
    locator.locate(window, [alarm._replace(lasted=(0.0, end))])
    leak = locator.leaks[-1] = replace(locator.leaks[-1], duration=end)
    if not baseline and start.liquid and leak.position_interval and (bend := bend_in(start)):
        # The fit takes a liquid that nothing has seen for better known than it is. The bare levels do not.
        ends = *leak.position_interval, *bend.interval
        locator.widen((min(ends), max(ends)), start)
    locator.warnings.append(
        "The leak was open from the first sample, so it was located against the baseline record. "
        "The interval holds if no sensor drifted between the two."
        if baseline
        else "The leak was open from the first sample, so it was located against the calibration. The "
        "interval holds if no instrument has been adjusted since."
        if calibration_of(sound.pipeline)
        else "The leak was open from the first sample, so it was located on the nominal model, with a wider "
        "interval. A wrong flow meter could look the same: give a leak-free record as baseline= to settle it."
    )


def _locate_across_upset(locator: Locator, sound: SoundRecord, alarm: Alarm) -> None:
    """The steady line before a stop is the baseline for a leak that opened during it."""
    assert alarm.calms is not None
    until, since = alarm.calms[0], max(alarm.calms[1], alarm.onset)
    later = [leak.onset for leak in sound.steps if leak.onset > since]
    last = min([alarm.end or sound.record.time[-1], *later])
    # The flow is steady before the pressures have quite settled.
    after = window_of(sound, since + _STILL_SETTLING * (last - since), last)
    earlier = [
        event.alarm
        for event in sound.events
        if event.kind != "sensor fault" and event.alarm < until - after.scales.settling
    ]
    before = window_of(sound, max([until - Lengths.of(after.scales, after.period).before, *earlier]), until)
    count = len(locator.leaks)
    if after.at_rest:
        locator.give_up([alarm], "The line has stood still since, so nothing shows where it leaks.")
    elif before.probes.columns == after.probes.columns:
        window, standing = standing_window(after, before, alarm.flow)
        locator.locate(window, [standing._replace(lasted=(alarm.onset, alarm.end), growth=since - until)])
    else:
        locator.give_up([alarm], "The same sensors were not working before and after the leak opened.")
    duration = None if alarm.end is None else alarm.end - alarm.onset
    locator.leaks[count:] = [
        replace(leak, onset=alarm.onset, duration=duration) for leak in locator.leaks[count:]
    ]
    locator.warnings.append(
        f"The leak opened while the line was upset, at some time from {sound.record.when(until)} to "
        f"{sound.record.when(since)}."
    )


def _reconsider_operations(locator: Locator, sound: SoundRecord, whole: Window) -> None:
    """With no whole balance, the detector may take a leak for a pump or valve. The model can tell."""
    for alarm in suspects(whole, sound.events):
        window = next(leak_groups(sound, whole, [alarm])).window(sound)
        if np.ptp(window.span) and not locator.leaks:
            locator.reconsider(window, alarm)


def _alarms(whole: Window, leaks: Sequence[Event], onset: float | None) -> list[Alarm]:
    if onset is None:
        return [alarm_of(leak, whole) for leak in leaks]
    if onset == 0:
        return []
    nearest = min(leaks, key=lambda event: abs(event.onset - onset), default=None)
    end = nearest.end if nearest and nearest.end and nearest.end > onset else None
    return [Alarm(onset, end, (nearest and nearest.leak_flow) or flow_guess(whole, onset))]


def _offtakes(sound: SoundRecord) -> list[str]:
    """Warnings for losses that were not taken for leaks."""
    return [
        f"A loss of flow from {sound.record.when(event.onset)} on was taken for an offtake at "
        f"{f'the branch {event.branch}' if event.branch else 'a station'}. "
        f"If there was none, give onset={event.onset:.6g} to locate it."
        for event in sound.events
        if event.kind in OPERATIONS and (event.leak_flow or 0) > 0
    ]


def _blind_spots(whole: Window, sound: SoundRecord) -> list[str]:
    """Warnings for operations that a leak could have passed for."""
    (first, last), length = whole.span, whole.pipeline.length
    warnings = []
    if len(whole.traces) == 2 and not whole.probes.is_flow.all():
        warnings.append("With only these two sensors, a leak that opens slowly can go unseen.")
    for event in sound.events:
        if (
            event.kind in OPERATIONS
            and not (event.leak_flow or event.station or event.branch)
            and last - first < 0.99 * length
        ):
            warnings.append(
                f"A change at {sound.record.when(event.onset)} came from outside the sensors, which span "
                f"{whole.pipeline.display_units.span(first, last)}. It was taken for a {event.kind}, but a "
                "leak out there would look the same."
            )
    return warnings
