"""Falls in pressure that raised no alarm, on a line whose balance cannot be relied on."""

import math
from collections.abc import Sequence

import numpy as np

from pfleak.events import OPERATIONS, Event
from pfleak.preparation.window import Alarm, Window, flow_guess, level_change

_MOST_SUSPECTS = 3
_FEWEST_SAMPLES = 4
_CLEAR_FALL = 10.0  # standard errors


def suspects(whole: Window, events: Sequence[Event]) -> list[Alarm]:
    """The few that are worth fitting a leak to.

    They are what passed for operations. A changing liquid passes for those too, and hides others in its
    trends, so there they are the sudden falls.
    """
    if whole.liquid:
        near = 4 * max(whole.scales.settling, _FEWEST_SAMPLES * whole.period)
        spans = [(onset, (onset - near, onset + near)) for onset in _sudden_falls(whole)]
    else:
        onsets = sorted({event.onset for event in events if event.kind in OPERATIONS})
        bounds, heads = [-math.inf, *onsets, math.inf], [t for t in whole.traces if t.kind == "head"]
        spans = [
            (onset, (previous, following))
            for previous, onset, following in zip(bounds, onsets, bounds[2:], strict=False)
            if sum(level_change(trace, onset, (previous, following)) for trace in heads) < 0
        ]
    return [Alarm(onset, None, flow_guess(whole, onset, span)) for onset, span in spans[:_MOST_SUSPECTS]]


def _sudden_falls(whole: Window) -> list[float]:
    """When the gauges fell together, beyond their trend; the largest first."""
    from scipy.signal import find_peaks

    time = np.arange(*whole.times, whole.period)
    gauges = [
        (trace, noise) for trace, noise in zip(whole.traces, whole.noise, strict=True) if trace.kind == "head"
    ]
    width = max(math.ceil(whole.scales.transit / whole.period), _FEWEST_SAMPLES)
    if not gauges or len(time) <= 4 * width:
        return []
    scores = np.sum([np.interp(time, trace.time, trace.values) / noise for trace, noise in gauges], axis=0)
    # A third difference of four means in a row: it sees a step, and neither a trend nor a bend.
    stencil = np.repeat([1, -3, 3, -1], width)
    falls = np.convolve(scores, stencil, "valid") / np.linalg.norm(stencil) / math.sqrt(len(gauges))
    peaks, found = find_peaks(np.abs(falls), _CLEAR_FALL, distance=4 * width)
    peaks = peaks[np.argsort(-found["peak_heights"])]
    return time[peaks[falls[peaks] > 0] + 2 * width - width // 4].tolist()
