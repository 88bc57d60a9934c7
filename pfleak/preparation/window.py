"""A window: the part of a record that a method fits in one piece, with the steady state of its start."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, median
from pfleak.events import OPERATIONS, RUPTURE, Event
from pfleak.hydraulics.elements import SITE_LENGTH
from pfleak.hydraulics.slack import while_full
from pfleak.hydraulics.steady import AT_REST, SteadyState
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.identification.frozen_liquid import Drifts, FrozenLiquid
from pfleak.identification.steady_fit import SteadyFit, fit_steady, steady_levels
from pfleak.identification.zones import Zones, unevenness, zones_of
from pfleak.pipeline.pipeline import Pipeline, calibration_of
from pfleak.pipeline.sensors import Sensor
from pfleak.preparation.screening import SoundRecord, between, sensor_noise
from pfleak.signals.traces import Probes, Trace

# Longer windows would add little but the drift of real instruments, or of a liquid that changes.
_SAMPLES_BEFORE, _SAMPLES_AFTER, _SAMPLES_AFTER_CLOSING, _SAMPLES_AT_LEAST = 1000, 2000, 300, 200
_RESIDENCE_SHARE = 0.12
_MODEL_ERROR = 2e-3  # of the largest wave: no sensor is taken to be more exact than the model
UPSET, _FEWEST_CALM = 0.4, 20  # of the flow; and samples that are enough for steady levels
_RUPTURE_TRANSITS = 0.8
_GROWTH = 8  # times what a leak took to raise its alarm
_SLOW = 8  # settling times
_SAMPLES_AT_REST = 250  # with no friction to read, only the front places a leak
_NEAR_AN_END = 0.3  # of the sensors' span
_ALL_TIME = -math.inf, math.inf


class Alarm(NamedTuple):
    """When a leak first showed at a sensor, when its end did, and about how much it loses.

    `metered` says that flow meters measured that loss. For a leak that opened while the line was upset,
    `calms` are when the line was last steady before that, and when it was steady again. `growth` is the
    seconds from its onset to its alarm. `lasted` is its true onset and end, if a window hides both.
    """

    onset: float
    end: float | None
    flow: float
    metered: bool = False
    calms: tuple[float, float] | None = None
    growth: float = 0.0
    lasted: tuple[float, float | None] = (0.0, None)


@dataclass(frozen=True, eq=False)
class Window:
    """Traces around one or more leaks, with what is known before any fit.

    Attributes:
        traces: In volumes at 20 °C, and as if the liquid in the line did not change.
        noise: Each trace's standard deviation from sample to sample.
        liquid: How a liquid that did change was taken out of the traces.
        unseen: The times between which a leak opened unrecorded, while the ends did anything.
        nominal: Whether no leak-free samples exist, so that the steady state is only the nominal line.
        least_unevenness: The share by which friction is taken to vary along the line, whatever it shows.
    """

    traces: Sequence[Trace]
    noise: Floats
    steady_fit: SteadyFit
    liquid: FrozenLiquid | None = None
    unseen: tuple[float, float] | None = None
    nominal: bool = False
    least_unevenness: float = 0.0

    @property
    def probes(self) -> Probes:
        return self.steady_fit.probes

    @property
    def steady(self) -> SteadyState:
        return self.steady_fit.steady

    @property
    def pipeline(self) -> Pipeline:
        return self.steady_fit.pipeline

    @property
    def sensors(self) -> list[Sensor]:
        """The pipeline's entry for each trace."""
        by_column = {sensor.column: sensor for sensor in self.pipeline.sensors}
        return [by_column[trace.column] for trace in self.traces]

    @property
    def drifts(self) -> Drifts | None:
        """What may be left of that liquid's changes."""
        return self.liquid.drifts if self.liquid else None

    @property
    def at_rest(self) -> bool:
        """Whether the line was stopped before the leak."""
        return bool(abs(self.steady.throughput) < AT_REST * self.steady.chain.areas.min())

    def is_rupture(self, flow: float) -> bool:
        """Whether a leak of `flow` is so large, and its fronts so well timed, that they alone place it."""
        timed = self.scales.transit > _FEWEST_CALM * self.period
        return timed and not self.at_rest and flow > RUPTURE * abs(self.steady.throughput)

    @cached_property
    def zones(self) -> Zones:
        shown = 0.0 if self.nominal else unevenness(self.steady_fit, self.noise)
        return zones_of(self.steady_fit, max(shown, self.least_unevenness))

    @cached_property
    def span(self) -> tuple[float, float]:
        """The outermost sensors' positions."""
        places = np.clip(self.probes.positions, 0, self.pipeline.length)
        return float(places.min()), float(places.max())

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Where a model stops: at the pipe's own ends, which reflect simply, if shut or near a sensor."""
        (low, high), length = self.span, self.pipeline.length
        places = np.array([element.position for element in self.steady.chain.elements])
        near, site = _NEAR_AN_END * (high - low), 2 * SITE_LENGTH * length
        # An end in place of an element would leave the sensors around that element unexplained.
        first, last = (
            end.shut or np.any(np.abs(places - place) < site)
            for end, place in ((self.pipeline.inlet, low), (self.pipeline.outlet, high))
        )
        return 0.0 if low < near or first else low, length if length - high < near or last else high

    @cached_property
    def scales(self) -> TimeScales:
        """Between the `ends`."""
        return TimeScales.of(self.steady, self.ends)

    @cached_property
    def period(self) -> float:
        """The fastest sensor's sampling period."""
        return min(trace.resolution for trace in self.traces)

    @cached_property
    def times(self) -> tuple[float, float]:
        return min(trace.time[0] for trace in self.traces), max(trace.time[-1] for trace in self.traces)

    @cached_property
    def wave_scale(self) -> Floats:
        """The change of an invariant H ± B·Q that moves each sensor by one unit."""
        chain, probes = self.steady.chain, self.probes
        impedances = chain.impedances[chain.segment(probes.positions)]
        return np.where(probes.is_head, 2.0, np.where(probes.is_flow, 2.0, 1.0) * impedances)

    @cached_property
    def least_noise(self) -> float:
        """The noise of the best sensor in the pipe, as the change of an invariant."""
        return float(np.min((self.noise * self.wave_scale)[~self.probes.is_branch]))

    def travel_to_sensor(self, position: float) -> float:
        """Seconds that a wave from `position` takes to reach the nearest sensor."""
        return float(np.abs(self.steady.chain.travel_time(position) - self._sensor_times).min())

    @cached_property
    def _sensor_times(self) -> Floats:
        return self.steady.chain.travel_time(self.probes.positions)

    def wave_of(self, flow: float) -> float:
        """The change of an invariant that a leak of `flow` sends out."""
        return float(flow * self.steady.chain.impedances.mean())

    @cached_property
    def largest_wave(self) -> float:
        """The largest departure from a steady level, as the change of an invariant."""
        levels = self.steady_fit.levels
        moves = [np.abs(trace.values - level).max() for trace, level in zip(self.traces, levels, strict=True)]
        return float(np.max(moves * self.wave_scale))

    def with_noise_floor(self) -> "Window":
        """For a fit by a transient model."""
        return replace(self, noise=np.maximum(self.noise, _MODEL_ERROR * self.largest_wave / self.wave_scale))


def window_of(
    sound: SoundRecord, first: float = -math.inf, last: float = math.inf, *, calm_until: float = math.inf
) -> Window:
    """The samples between two times, and their first levels: up to `calm_until`, or an earlier operation.

    The liquid is taken as it is at `calm_until`, or else at the start. If no trace has samples between the
    two times, the window is the whole record.
    """
    traces = between(sound.traces, first, last) or sound.traces
    first, last = min(trace.time[0] for trace in traces), max(trace.time[-1] for trace in traces)
    frozen = FrozenLiquid(sound.fill, traces, calm_until if calm_until <= last else first)
    traces, chain = frozen.traces, frozen.chain
    until = min([calm_until, *(e.onset for e in sound.events if e.kind in OPERATIONS and e.onset > first)])
    if sound.fill.varies:
        until = min(until, first + _RESIDENCE_SHARE / 4 * sound.fill.residence)
    noise = np.array([sensor_noise(trace) for trace in traces])
    return Window(
        traces,
        noise,
        fit_steady(chain, Probes(traces), steady_levels(traces, first, until), noise),
        frozen if sound.fill.varies else None,
    )


class Lengths(NamedTuple):
    """Seconds of record that are worth fitting before a leak opens, after that, and after it closes."""

    before: float
    after: float
    after_closing: float

    @classmethod
    def of(cls, scales: TimeScales, period: float, residence: float = math.inf) -> "Lengths":
        """`residence` is the liquid's time in the line, if the liquid changes."""
        most = max(_RESIDENCE_SHARE * residence, _SAMPLES_AT_LEAST * period)
        samples = np.minimum(
            period * np.array([_SAMPLES_BEFORE, _SAMPLES_AFTER, _SAMPLES_AFTER_CLOSING]), most
        )
        return cls(*np.maximum(samples, scales.settling * np.array([4, 8, 4])).tolist())


class LeakGroup(NamedTuple):
    """The alarms of all leaks that flow between two times. An earlier group has `covered` some of them."""

    alarms: list[Alarm]
    covered: int
    first: float
    last: float

    def window(self, sound: SoundRecord) -> Window:
        window = _telling_part(sound, self.first, self.last, self.alarms).with_noise_floor()
        if (known := calibration_of(sound.pipeline)) is None:
            return window
        # The model misses as much of a leak's waves as it did of the manoeuvres'.
        missed = known.wave_misfit * window.wave_of(max(alarm.flow for alarm in self.alarms))
        return replace(window, noise=np.hypot(window.noise, missed / window.wave_scale))


def leak_groups(sound: SoundRecord, whole: Window, alarms: Sequence[Alarm]) -> Iterator[LeakGroup]:
    """Groups that together cover every alarm."""
    scales = whole.scales
    lengths = Lengths.of(scales, whole.period, sound.fill.residence if whole.liquid else math.inf)
    group: list[Alarm] = []
    covered, clear = 0, -math.inf
    for alarm, following in zip(alarms, [*alarms[1:], None], strict=False):
        group.append(alarm)
        closed = max(math.inf if member.end is None else member.end for member in group)
        next_onset = math.inf if following is None else following.onset
        overlaps = next_onset < closed + 4 * scales.settling
        if overlaps and next_onset < alarm.onset + lengths.after:
            continue
        # A slow leak is in the readings long before its alarm, and goes on growing long after.
        slow = alarm.growth > _SLOW * scales.settling or not whole.liquid
        before, after = (max(length, slow * _GROWTH * alarm.growth) for length in lengths[:2])
        first = since_upset(whole, max(group[0].onset - before, clear), group[0].onset)
        last = min(alarm.onset + after, closed + lengths.after_closing, next_onset - scales.transit)
        if not slow and whole.steady.chain.elements:
            first, last = _between_operations(sound, first, last, group, scales.settling)
        last = until_upset(whole, alarm, last)
        yield LeakGroup(list(group), covered, first, last)
        covered = len(group)
        if not overlaps:
            group, covered, clear = [], 0, closed + 2 * scales.settling


def _between_operations(
    sound: SoundRecord, first: float, last: float, group: list[Alarm], settling: float
) -> tuple[float, float]:
    """The two times, drawn in to leave out operations that are well apart from the leaks.

    With stations or branches and a changing liquid, an operation adds more error than the samples beyond
    it take away.
    """
    moves = [event.onset for event in sound.events if event.kind in OPERATIONS]
    before = [move + 2 * settling for move in moves if move < group[0].onset - 4 * settling]
    after = [move - settling / 4 for move in moves if move > group[-1].onset + 1.5 * settling]
    return max([first, *before]), min([last, *after])


def _telling_part(sound: SoundRecord, first: float, last: float, group: list[Alarm]) -> Window:
    """The window between two times; less for a rupture or on a stopped line, where only fronts tell."""
    opens, alarm = group[0].onset, group[-1]
    window = window_of(sound, first, last, calm_until=opens)
    transit, period = window.scales.transit, window.period
    if window.at_rest:
        reach = max(_SAMPLES_AT_REST * period, 4 * transit)
        return window_of(sound, max(first, opens - reach), min(last, alarm.onset + reach), calm_until=opens)
    if window.is_rupture(alarm.flow):
        # What follows its first waves is beyond a model of a full pipe.
        window = window_of(
            sound, first, min(last, alarm.onset + _RUPTURE_TRANSITS * transit), calm_until=opens
        )
        return replace(window, traces=while_full(window.traces, window.pipeline, opens))
    return window


def since_upset(whole: Window, first: float, onset: float) -> float:
    """`first`, or later if the line ran at quite another flow since: one linear model would not fit both."""
    for meter in between([trace for trace in whole.traces if trace.kind == "flow"], first, onset)[:1]:
        recent = np.median(meter.values[-len(meter.values) // 4 :])
        upset = np.abs(meter.values - recent) > max(UPSET * abs(recent), 10 * sensor_noise(meter))
        calm = meter.time[upset].max(initial=-math.inf) + 4 * whole.scales.settling + 4 * whole.period
        if onset - calm > _FEWEST_CALM * whole.period:
            return max(first, float(calm))
    return first


def until_upset(whole: Window, alarm: Alarm, last: float) -> float:
    """When the line began to stop or start after a leak, or `last`. One linear model would not fit both."""
    transit, first = whole.scales.transit, alarm.onset - whole.scales.settling - _FEWEST_CALM * whole.period
    meters = between([trace for trace in whole.traces if trace.kind == "flow"], first, last)
    if not meters or meters[0].time[0] >= alarm.onset:
        return last
    # A leak never lowers the largest flow, and raises it by no more than its own.
    time, noise = meters[0].time, max(map(sensor_noise, meters))
    largest = np.max([np.abs(np.interp(time, meter.time, meter.values)) for meter in meters], axis=0)
    level = median(largest[time < alarm.onset])
    fall = level - largest - 2 * alarm.flow * (len(meters) < 2)
    moves = np.maximum(fall, largest - level - 2 * alarm.flow) * (time > alarm.onset)
    if not (upset := moves > max(UPSET * level, 10 * noise)).any():
        return last
    calm = time[: upset.argmax()][moves[: upset.argmax()] < 2 * noise].max(initial=alarm.onset)
    return min(max(float(calm) - 2 * transit, alarm.onset + 2 * transit + 4 * whole.period), last)


def alarm_of(event: Event, whole: Window) -> Alarm:
    """An event as an alarm. Without a flow from the balance, the largest change of level gives one."""
    evidence, flow = event.evidence, event.leak_flow or flow_guess(whole, event.onset)
    calms = (evidence["calm_until"], evidence["calm_from"]) if "calm_from" in evidence else None
    # One that a cavity hid, or that closed soon after its alarm, was only found late, and was not growing.
    delay = 0.0 if event.state == "slack" else event.alarm - event.onset
    growth = delay if event.end is None or event.end - event.onset > 2 * delay else 0.0
    return Alarm(event.onset, event.end, flow, whole.probes.is_flow.sum() > 1, calms, growth)


def flow_guess(window: Window, onset: float, span: tuple[float, float] = _ALL_TIME) -> float:
    """The leak whose wave would make the largest change of level at `onset`."""
    changes = [level_change(trace, onset, span) for trace in window.traces]
    wave = np.max(np.abs(changes) * window.wave_scale / 2)
    return float(max(1e-4 * window.pipeline.sections[0].area, wave / window.wave_of(1.0)))


def level_change(trace: Trace, time: float, span: tuple[float, float] = _ALL_TIME) -> float:
    """Within `span`, the median after `time` less that before it; zero if there is only one of them."""
    first, split, last = np.searchsorted(trace.time, [span[0], time, span[1]])
    before, after = trace.values[first:split], trace.values[split:last]
    return float(np.median(after) - np.median(before)) if len(before) and len(after) else 0.0
