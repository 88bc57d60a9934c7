"""Find the valve closure in a pressure trace, and the return of its wave from the far end."""

from dataclasses import dataclass

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import MethodError
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.steady import SteadyState
from pfleak.pipeline.pipeline import Pipeline
from pfleak.pipeline.units import GRAVITY
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Trace

_LEAST_STOPPED_VELOCITY = 0.1  # m/s
_LEAST_RISE_OVER_NOISE = 15
_LEAST_STEADY_SAMPLES = 5
_LEAST_SAMPLES_PER_TRIP = 40
_FLAT = 0.03  # of the steepest rise
_FINE_POINTS = 4000
_LONGEST_CLOSURE = 0.6  # of the round trip
_PACKING_MARGIN = 1.3


@dataclass(frozen=True, eq=False)
class Closure:
    """The front that a closing valve sent along the line, as its sensor saw it.

    Attributes:
        time: The samples from the last steady one to the first with the valve shut, s.
        shape: The share of the rise at each of them.
        head: The steady head before, m.
        rise: Metres of head.
        noise: The sensor's standard deviation, m.
    """

    time: Floats
    shape: Floats
    head: float
    rise: float
    noise: float

    @property
    def duration(self) -> float:
        """Seconds from the last steady sample to the first with the valve shut."""
        return float(self.time[-1] - self.time[0])

    @property
    def blur(self) -> float:
        """Seconds by which sampling may misplace the front: a whole period when it falls between samples."""
        return float(np.diff(self.time).min() * max(np.diff(self.shape).max(), 0.5))

    @property
    def middle(self) -> float:
        """When half the flow had stopped, s."""
        return float(np.interp(0.5, np.maximum.accumulate(self.shape), self.time))

    def front(self, time: Floats) -> Floats:
        """The share of the flow that has been stopped by `time`."""
        return np.interp(time, self.time, self.shape)


def find_closure(trace: Trace, pipeline: Pipeline, span: tuple[float, float]) -> Closure:
    """The first large rise from a steady head, or a MethodError that says why it is no usable closure.

    `span` is the plain pipe between the valve and whatever sends the wave back.
    """
    time, head, round_trip = trace.time, trace.values, 2 * float(np.ptp(pipeline.travel_time(span)))
    if trace.period * _LEAST_SAMPLES_PER_TRIP > round_trip:
        raise _refusal(
            trace,
            f"has a sample every {trace.period:.3g} s, and a wave is back in {round_trip:.3g} s",
            f"Sample at {_LEAST_SAMPLES_PER_TRIP / round_trip:.3g} Hz or more",
        )
    start = np.median(head[:_LEAST_STEADY_SAMPLES])
    speed = float(pipeline.wave_speeds[pipeline.section_index(trace.position)])
    least = max(speed * _LEAST_STOPPED_VELOCITY / GRAVITY, _LEAST_RISE_OVER_NOISE * noise_level(head))
    if head.max() - start < least:
        raise _refusal(
            trace, f"shows no valve closure: it never rises by {least:.3g} m", "Shut the valve fully"
        )
    risen = int(np.argmax(head > start + least / 2))
    top = head[risen : np.searchsorted(time, time[risen] + round_trip / 2) + 1].max()
    middle = int(np.argmax(head > (start + top) / 2))
    recent = head[np.searchsorted(time, time[risen] - 2 * round_trip) : max(risen, 1)]
    level, noise = float(np.median(recent[: len(recent) // 2 + 1])), noise_level(recent)
    calm = np.flatnonzero(head[:middle] <= level + 1e-4 * (top - start))
    if len(calm) == 0 or calm[-1] < _LEAST_STEADY_SAMPLES - 1 or level - recent.min() > least / 2:
        raise _refusal(trace, "is not steady before it rises", "Start the record before the valve moves")
    first, last = calm[-1], _end_of_rise(head, middle, (start + top) / 2 - level)
    if last is not None:
        last = _end_of_tail(trace, pipeline, span, last, head[last] - level, noise)
    if last is None or time[last] - time[first] > _LONGEST_CLOSURE * round_trip or head[last] - level < least:
        raise _refusal(
            trace,
            "shows no fast valve closure",
            f"Shut the valve within {round_trip / 4:.3g} s, and record on",
        )
    rise = float(head[last] - level)
    shape = np.clip((head[first : last + 1] - level) / rise, 0, 1)
    return Closure(time[first : last + 1], np.r_[0.0, shape[1:]], level, rise, noise)


def find_fall(time: Floats, head: Floats, expected: Floats, width: float) -> tuple[float, float]:
    """The centroid and depth of the deepest fall in `width` s, between the two `expected` times."""
    first, last = expected[0], min(expected[1], time[-1] - width / 2)
    if last <= first:
        return np.nan, 0.0
    centres = np.linspace(first, last, _FINE_POINTS)
    falls = np.interp(centres - width / 2, time, head) - np.interp(centres + width / 2, time, head)
    if falls.max() <= 0:
        return np.nan, 0.0
    window = centres[falls.argmax()] + width * np.linspace(-0.5, 0.5, _FINE_POINTS)
    during = np.interp(window, time, head)
    return float(window[0] + width * (during.mean() - during[-1]) / falls.max()), float(falls.max())


def _end_of_rise(head: Floats, middle: int, half_rise: float) -> int | None:
    """The first sample after `middle` from which the head stays level, or None if it never does."""
    span = max(int(np.argmax(head[middle::-1] < head[middle] - half_rise / 2)) // 2, 1)
    rises = head[middle:][span:] - head[middle:-span]
    steepest = np.maximum.accumulate(np.maximum(rises, head[middle] - head[max(middle - span, 0)]))
    level = np.flatnonzero(rises < _FLAT * steepest)
    return middle + int(level[0]) + span // 2 if len(level) else None


def _end_of_tail(
    trace: Trace, pipeline: Pipeline, span: tuple[float, float], last: int, rise: float, noise: float
) -> int:
    """Later than `last` if the head rises on by more than line pack explains: the valve was still moving."""
    flow = rise / float(pipeline.impedances[pipeline.section_index(trace.position)])
    age = (trace.time[last:] - trace.time[last]) / (2 * np.ptp(pipeline.travel_time(span)))
    age = age[age < _LONGEST_CLOSURE]
    steady = SteadyState(Chain(pipeline), np.append(flow, np.zeros(len(pipeline.branches))))
    packing = _PACKING_MARGIN * np.ptp(steady.loss(span)) * np.sqrt(age)
    excess = trace.values[last : last + len(age)] - trace.values[last] - packing
    if excess.max() < _FLAT * rise + 6 * noise:
        return last
    return last + int((excess - excess.max() * age).argmax())  # the knee


def _refusal(trace: Trace, cause: str, remedy: str) -> MethodError:
    return MethodError(f"Method 'reflection': {trace.column} {cause}. {remedy}, or use another method.")
