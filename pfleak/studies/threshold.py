"""The smallest leak that noise allows to be seen, and the smallest that the detector finds."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from pfleak.detection.detector import Detector
from pfleak.detection.runs import run_through_copy
from pfleak.detection.sensitivity import alarm_sigmas
from pfleak.errors import SettingError
from pfleak.methods.live.monitor import detect
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.record import Record
from pfleak.signals.traces import Probes, Trace
from pfleak.studies.information import white_noise
from pfleak.studies.inject import ONSETS
from pfleak.studies.operating_point import OperatingPoint
from pfleak.studies.signature import Signature, probe_tables, reaches_for, signature

_TRIALS, _MISSES = 10, 1
_PROBE_SHARE, _LARGEST_SHARE = 0.01, 0.5
_RESOLUTION = 1.08
_MARGIN = 1.15  # Ten onsets in one record do not show its worst wander.


class Backdrop:
    """A leak-free record, with the detector as it stands at each of some onsets in it.

    After each, a leak has `lasting` seconds to be found.
    """

    def __init__(self, record: Record, line: Pipeline, false_alarms_per_year: float, lasting: float) -> None:
        record, detector, reached = record.in_si(line), Detector(line, false_alarms_per_year), 0.0
        self._line, self._forks = line, []
        plain = replace(record, start=None, origin=0.0)
        for onset in np.linspace(*ONSETS, _TRIALS) * record.duration:
            if len(before := plain.between(reached, np.nextafter(onset, 0))):
                detector.update(before)
            self._forks.append(
                (float(reached := onset), deepcopy(detector), plain.between(onset, onset + lasting))
            )

    def shows(self, effect: Signature, sensors: Sequence[Trace]) -> bool:
        """Whether that leak is found at every onset."""
        changes = effect.damped(sensors, self._line).departures.T
        for onset, detector, part in self._forks:
            values = part.values.copy()
            for trace, change in zip(sensors, changes, strict=True):
                sensor = self._line.sensors[index := part.columns.index(trace.column)]
                scale = self._line.fluid.specific_weight if sensor.measures == "pressure" else 1.0
                time = part.origin + part.time - sensor.clock_offset - onset
                values[:, index] += scale * np.interp(time, effect.simulation.time, change)
            events = run_through_copy(detector, replace(part, values=values)) if len(part) else []
            if not any(event.kind == "leak" and event.alarm >= onset for event in events):
                return False
        return True


@dataclass(frozen=True)
class Threshold:
    """Leaks of one place and opening law, but of any size. Sizes are flows in m³/s.

    They are tried on the `backdrop`, or else on white noise.
    """

    point: OperatingPoint
    leak: Mapping[str, Any]
    onset: float
    sensors: Sequence[Trace]
    false_alarms_per_year: float
    seed: int
    backdrop: Backdrop | None = None

    def smallest_possible(self) -> float:
        """What a matched filter, told the place and time, finds nine times in ten on a steady line.

        Its signal-to-noise ratio, √Σ(change/σ)² about each sensor's mean, grows in step with a small leak.
        """
        probe = _PROBE_SHARE * self.point.throughput
        pairs = zip(self.sensors, self._effect(probe).changes(self.sensors, self.onset), strict=True)
        ratio = math.sqrt(sum(len(change) * change.var() / white_noise(t) ** 2 for t, change in pairs))
        needed = alarm_sigmas(self.false_alarms_per_year, self.sensors[0].period) + NormalDist().inv_cdf(
            1 - _MISSES / _TRIALS
        )
        return probe * needed / ratio if ratio else math.inf

    def smallest_detected(self, least: float) -> float:
        """The smallest from `least` up that `detect` finds nine times in ten; infinite if there is none."""
        missed, found = least, 2 * least
        while not self._mostly_found(found):
            missed, found = found, 2 * found
            if missed > _LARGEST_SHARE * self.point.throughput + self.leak["flow"]:
                return math.inf
        while found > _RESOLUTION * missed:
            middle = math.sqrt(missed * found)
            missed, found = (missed, middle) if self._mostly_found(middle) else (middle, found)
        return found * (_MARGIN if self.backdrop else 1.0)

    def _mostly_found(self, flow: float) -> bool:
        try:
            effect = self._effect(flow)
        except SettingError:  # The line cannot feed so large a leak.
            return False
        if self.backdrop:
            return self.backdrop.shows(effect, self.sensors)
        changes = np.column_stack(effect.changes(self.sensors, self.onset))
        line, places = self.point.pipeline, Probes(self.sensors)
        probes = Pipeline.from_dict(line.to_dict() | {"sensor": probe_tables(line, self.sensors)})
        levels = self.point.steady.readings(places) - places.is_head * line.elevation(places.positions)
        to_si = np.where(places.is_head, line.fluid.specific_weight, 1.0)
        exact, noise = to_si * (levels + changes), to_si * [white_noise(trace) for trace in self.sensors]
        record = Record(self.sensors[0].time, exact, tuple(sensor.column for sensor in probes.sensors))
        rng = np.random.default_rng(self.seed)
        found = missed = 0
        while found < _TRIALS - _MISSES and missed <= _MISSES:
            is_found = self._is_found(replace(record, values=rng.normal(exact, noise)), probes)
            found, missed = found + is_found, missed + (not is_found)
        return missed <= _MISSES

    def _is_found(self, record: Record, line: Pipeline) -> bool:
        events = detect(record, line, false_alarms_per_year=self.false_alarms_per_year, positions=False)
        return any(event.kind == "leak" and event.alarm >= self.onset for event in events)

    def _effect(self, flow: float) -> Signature:
        # A front sharper than the sampling looks no different to the detector.
        reaches = reaches_for(self.point.pipeline, max(self.leak["opening_time"], self.sensors[0].period))
        leak, duration = {**self.leak, "flow": flow}, self.sensors[0].time[-1] - self.onset
        return signature(self.point, leak, self.sensors, duration, reaches)
