"""The gradient method: the change of head along the line is two straight lines that meet at the leak."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from pfleak.methods.classic.calms import calms_around
from pfleak.methods.classic.each_leak import Attempt, place_leaks, positive_setting
from pfleak.methods.classic.increments import BLOCKS, Increment, increments
from pfleak.methods.classic.intervals import Place, Undetermined, candidates, is_poor, within_reach
from pfleak.methods.classic.kink import Kink
from pfleak.methods.classic.panels import pressure_panel
from pfleak.methods.evidence import DISTANCE_LABEL, HEAD_CHANGE_LABEL, Panel, Series
from pfleak.methods.result import Result
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import SoundRecord
from pfleak.settings import require_choice

VARIANTS = {"regression": Kink.by_regression, "pairs": Kink.by_pairs}
# A misfit this many times what noise explains is no single steady leak.
_HOPELESS = 4
_FLOW_MISMATCH = 3
_DRAWN_EVERY = 10  # candidates: still finer than a chart shows


def gradient(
    sound: SoundRecord,
    *,
    variant: str = "regression",
    settling_time: float | str | None = None,
) -> Result:
    """Locate leaks from steady heads before and after, so that sensor offsets and elevation cancel.

    Args:
        variant: "regression" fits both lines to every increment; "pairs" averages the slopes between all
            pairs of pressure sensors on each side.
        settling_time: How long the line takes to steady after a change; by default from its length,
            friction and storage.
    """
    require_choice("variant", variant, VARIANTS)
    settling = positive_setting("settling_time", settling_time, "s")
    place = partial(_place, variant=variant, settling=settling)
    return place_leaks(sound, place, {"variant": variant})


def _place(attempt: Attempt, variant: str, settling: float | None) -> None:
    event, window, line = attempt.event, attempt.window.with_noise_floor(), attempt.window.pipeline
    attempt.settings["settling_time"] = settling = settling or window.steady_fit.time_scales.settling
    before, after = calms_around(attempt.sound, window, event.onset, settling)
    for (since, until), when in ((before, "before it"), (after, "while it is open")):
        if until - since < BLOCKS * max(trace.period for trace in window.traces):
            raise Undetermined(
                f"the record has no steady stretch {when}, as the line takes {settling:.3g} s to settle. "
                "Give a longer record, or use method 'pf' or 'npw'"
            )
    attempt.settings |= {"before": before, "after": after}
    attempt.panels.append(pressure_panel(window.traces, [("onset", event.onset)], after))
    changes = increments(window, before, after)
    _require_enough(changes)
    kink = _robust_kink(changes, attempt)
    place, flow = VARIANTS[variant](kink), kink.leak_flow
    try:
        if is_poor(kink.misfit / _HOPELESS, kink.freedom):
            raise Undetermined(
                "the changes of head do not lie on two lines, as one steady leak would leave them"
            )
        if event.leak_flow and not 1 / _FLOW_MISMATCH < flow / event.leak_flow < _FLOW_MISMATCH:
            raise Undetermined("the gradients and the flow balance disagree about its size")
        attempt.place = within_reach(place, *_reach(kink.increments, line.length), line)
    finally:
        attempt.panels.append(_kink_panel(changes, kink, place, line))
    attempt.leak_flow = flow


def _require_enough(changes: Sequence[Increment]) -> None:
    sensors = {(each.trace.kind, each.trace.position) for each in changes if each.trace.kind != "branch"}
    if len(sensors) < 4 or sum(kind == "head" for kind, _ in sensors) < 2:
        raise Undetermined("too few sensors work both before and after it")


def _robust_kink(changes: Sequence[Increment], attempt: Attempt) -> Kink:
    """The fit to every sensor, or to all but one when that one alone spoils it."""
    kink = Kink(changes, attempt.chain)
    if kink.freedom < 2 or not is_poor(kink.misfit, kink.freedom):
        return kink
    trials = {}
    for suspect in changes:
        with suppress(Undetermined):
            trials[suspect.trace.column] = Kink(
                [each for each in changes if each is not suspect], attempt.chain
            )
    column, best = min(trials.items(), key=lambda trial: trial[1].misfit, default=("", kink))
    if best.misfit > kink.misfit / 2:
        return kink
    attempt.warnings.append(f"{column} disagrees with the other sensors, and is left out. Check it.")
    return best


def _reach(changes: Sequence[Increment], length: float) -> tuple[float, float]:
    """Between which positions each side has a level and a slope: two pressures, or one and a meter."""
    heads, flows = (
        sorted({each.trace.position for each in changes if each.trace.kind == kind})
        for kind in ("head", "flow")
    )
    first = max(heads[0], min(heads[1:] + flows, default=math.inf))
    last = min(heads[-1], max(heads[:-1] + flows, default=-math.inf))
    return min(first, length), max(last, 0.0)


def _kink_panel(changes: Sequence[Increment], kink: Kink, place: Place, line: Pipeline) -> Panel:
    along = candidates(line)[::_DRAWN_EVERY]
    series = [Series("fitted lines", along, kink.head_changes(along))]
    used = [each.trace for each in kink.increments]
    for label, wanted in (("sensors", True), ("left out", False)):
        heads = [each for each in changes if each.trace.kind == "head" and (each.trace in used) == wanted]
        if heads:
            places, moves = np.transpose([(each.trace.position, each.change) for each in heads])
            series.append(Series(label, places, moves, "markers"))
    title, marks = "The change of head bends at the leak", (("best fit", place.position),)
    return Panel(title, DISTANCE_LABEL, HEAD_CHANGE_LABEL, tuple(series), marks, (place.low, place.high))
