"""The wavefront method: arrival times against position form a V whose vertex is the leak."""

from functools import partial

from pfleak.methods.classic.arrivals import PICKERS, plausible_vee, vee_panel, vouched_place
from pfleak.methods.classic.each_leak import Attempt, place_leaks
from pfleak.methods.classic.wave_speed import MEASURED_SPEED_ERROR, Slowness, mean_speed
from pfleak.methods.result import Result
from pfleak.preparation.screening import SoundRecord
from pfleak.settings import require_choice


def wavefront(sound: SoundRecord, *, picker: str = "gaussian") -> Result:
    """Locate leaks by robust regression of the wave's arrival at four or more pressure sensors.

    Args:
        picker: How edges are timed: "gaussian" or "threshold", as for `npw`.
    """
    require_choice("picker", picker, PICKERS)
    return place_leaks(sound, partial(_place, picker=picker), {"picker": picker})


def _place(attempt: Attempt, picker: str) -> None:
    vee, fronts = plausible_vee(attempt, picker, Slowness.of(attempt.chain))
    if vee.slowness_error < MEASURED_SPEED_ERROR:
        attempt.wave_speed = mean_speed(attempt.chain, vee.slowness)
    try:
        attempt.place = vouched_place(vee.place(), vee, attempt)
        attempt.onset = vee.onset
    finally:
        attempt.panels.append(vee_panel(vee, fronts, attempt.place))
