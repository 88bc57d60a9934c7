"""`Monitor` and `detect`: the detector, with a bank of filters behind each alarm and the user's tuning."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pfleak.arrays import Floats
from pfleak.checks.calibrated_line import calibrated
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR, Detector
from pfleak.detection.known_events import KnownPeriod, known_periods, known_rows, without_known_work
from pfleak.detection.lookout import Lookout
from pfleak.detection.runs import DetectorRun, run_over
from pfleak.detection.triage import Amount, Tuning, listed, triaged
from pfleak.events import Event
from pfleak.methods.live.tracker import Tracker
from pfleak.pipeline.calibration import CalibrationLike, as_calibration
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline, without_sensors
from pfleak.records.read import read
from pfleak.records.record import Record


class Monitor(Detector):
    """Watches a line as its samples come, in constant memory, and places each leak as it goes.

    The events do not depend on how the stream is cut into calls. A monitor can be pickled between calls,
    and resumed with the same version of pfleak. While its samples are blank or frozen, it is "unwatched".

    Args:
        pipeline: A `Pipeline`, or the path of its file.
        false_alarms_per_year: How often sensor noise alone may raise a leak alarm. A larger figure finds
            smaller leaks, and finds them sooner.
        positions: Whether a leak's event gets a `position` and a `position_interval`. It is reported again
            each time that they are revised.
        calibration: What `pfleak.calibrate` has learnt of this line, or its file. The first samples are
            checked against it, and a leak that is already open in them is reported.
        known_events: A table of periods, or its file. A loss that comes and goes with one is a "known event".
        least_flow: A loss is a "minor loss" until it has reached this flow or the least volume. Like the
            next two, it is a number in SI units, or text such as "5 m3/h".
        least_volume: The volume at which a slower loss is a leak all the same.
        least_duration: How long a loss must have lasted besides.
        exclude: The columns of sensors to leave out.
    """

    def __init__(
        self,
        pipeline: PipelineLike,
        *,
        false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
        positions: bool = True,
        calibration: CalibrationLike | None = None,
        known_events: Any = None,
        least_flow: Amount = None,
        least_volume: Amount = None,
        least_duration: Amount = None,
        exclude: str | Sequence[str] = (),
    ) -> None:
        whole = as_pipeline(pipeline)
        self._line, self._columns = without_sensors(whole, exclude), [s.column for s in whole.sensors]
        super().__init__(self._line, false_alarms_per_year, Tracker if positions else None, calibration)
        self._lookout: Lookout = Lookout(self._layout, self._log)
        self._tuning = Tuning.of(self._line, least_flow, least_volume, least_duration)
        self._known, self._now = known_rows(known_events, "known_events"), -math.inf
        self._periods: list[KnownPeriod] = []
        # The detector's leaks that time alone may still change, and what was last said of each.
        self._leaks: dict[int, Event] = {}
        self._said: dict[int, Event] = {}

    def silence(self, seconds: float, reason: str = "no sample came") -> list[Event]:
        """Say that nothing has come for so long. The "unwatched" event lasts until the next reading."""
        self._lookout.silence(reason, seconds)
        return self._reports()

    def _parsed(self, samples: Any) -> tuple[Floats, Floats]:
        time, values = super()._parsed(samples)
        if len(time):
            if self._now == -math.inf:
                self._periods = known_periods(self._known, self._parser.timestamp(0.0), self._columns)
            self._now = float(time[-1])
        return time, without_known_work(time, values, self._periods, self._line)

    def _reports(self) -> list[Event]:
        news = super()._reports()
        if not self._periods and self._tuning == Tuning():
            return news
        events = self._leaks | {event.number: event for event in news}
        judged = triaged(
            list(events.values()), self._now, self._tuning, self._periods, self._line.transit_time
        )
        news = [event for event in judged if event != self._said.get(event.number)]
        # A leak that has ended still holds its period against the next.
        since = min(
            (p.first - (p.last - p.first) for p in self._periods if p.last > self._now), default=math.inf
        )
        self._leaks = {
            n: e for n, e in events.items() if e.kind == "leak" and (e.end is None or e.end > since)
        }
        self._said = {event.number: event for event in judged if event.number in self._leaks}
        return sorted(news, key=lambda event: event.number)


def lookout_of(monitor: Monitor) -> Lookout:
    return monitor._lookout


def detect(
    data: Any,
    pipeline: PipelineLike,
    *,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    positions: bool = True,
    calibration: CalibrationLike | None = None,
    known_events: Any = None,
    least_flow: Amount = None,
    least_volume: Amount = None,
    least_duration: Amount = None,
    exclude: str | Sequence[str] = (),
    **read_options: Any,
) -> list[Event]:
    """Everything that happened in a record, by onset: leaks, operations and sensor faults.

    A leak that is open from the first sample has an onset of zero. It is found only if the meters disagree
    by more than meters do, or than the `calibration` has them, or the pressures bear them out.
    The arguments that are not listed here are those of `Monitor`.

    Args:
        data: Anything that `pfleak.read` takes.
        pipeline: A `Pipeline`, or the path of its file.
        false_alarms_per_year: How often sensor noise alone may raise a leak alarm. A larger figure finds
            smaller leaks, and finds them sooner.
        positions: Whether to place each leak as a `Monitor` would. `pfleak.locate` does that better.
        **read_options: Passed to `pfleak.read`.
    """
    whole = as_pipeline(pipeline)
    line, rows = without_sensors(whole, exclude), known_rows(known_events, "known_events")
    tuning, record = (
        Tuning.of(line, least_flow, least_volume, least_duration),
        read(data, line, **read_options),
    )
    periods = known_periods(rows, record.start, [sensor.column for sensor in whole.sensors])
    run, doubts = detected(record, line, false_alarms_per_year, positions, calibration, tuning, periods)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return run.events


def detected(
    record: Record,
    line: Pipeline,
    false_alarms_per_year: float,
    positions: bool,
    calibration: CalibrationLike | None,
    tuning: Tuning,
    periods: Sequence[KnownPeriod],
) -> tuple[DetectorRun, list[str]]:
    """`detect` on inputs that are already read: the whole run, and any doubts about the calibration."""
    record = replace(record, values=without_known_work(record.time, record.values, periods, line))
    line, doubts = calibrated(line, as_calibration(calibration, line.to_dict()), record)
    run = run_over(Detector(line, false_alarms_per_year, Tracker if positions else None), line, [record])
    events = listed(run.events, record.duration, tuning, periods, line.transit_time, record.timestamp)
    return run._replace(events=events), doubts
