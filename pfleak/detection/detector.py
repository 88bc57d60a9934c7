"""The detector, fed as samples come."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.checks.calibrated_line import OPENING_ROWS, calibrated
from pfleak.detection.ledger import Ledger
from pfleak.detection.lookout import Lookout
from pfleak.detection.referee import Referee
from pfleak.detection.standing_leak import opening_leaks
from pfleak.detection.stream_parser import StreamParser
from pfleak.detection.watch import FollowerMaker, Watch, opening_length
from pfleak.errors import SettingError
from pfleak.events import Event, Log
from pfleak.pipeline.calibration import CalibrationLike, as_calibration
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.records.record import Record, sensor_fields
from pfleak.signals.bad_readings import without_zero_rows
from pfleak.tracking.layout import Layout

FALSE_ALARMS_PER_YEAR = 0.1
# Long chunks are worked in pieces that stay in the processor's cache.
_PIECE = 8192
_CHECKED_TRANSITS, _CHECKED_ROWS = 8, 100  # enough for steady levels


class Detector:
    """Raises and revises events from a stream of samples. `Monitor` is the public form of it.

    Args:
        follower: Makes something that is shown the line's past at rows of its choosing.
        ledger: Is given the balance as it goes.
    """

    def __init__(
        self,
        pipeline: PipelineLike,
        false_alarms_per_year: float,
        follower: FollowerMaker | None = None,
        calibration: CalibrationLike | None = None,
        ledger: Ledger | None = None,
    ) -> None:
        if not (
            isinstance(false_alarms_per_year, int | float | np.number)
            and 0 < false_alarms_per_year < math.inf
        ):
            raise SettingError(
                f"false_alarms_per_year is {false_alarms_per_year!r}. Give a number above zero, such as 0.1."
            )
        self._layout = Layout(as_pipeline(pipeline))
        self._rate, self._follower = float(false_alarms_per_year), follower
        self._parser = StreamParser(self._layout.pipeline)
        self._unchecked = as_calibration(calibration, self._layout.pipeline.to_dict())
        self._log = Log()
        self._opening = np.empty(0), np.empty((0, len(self._layout.pipeline.sensors)))
        self._watch: Watch | None = None
        self._lookout: Lookout | None = None
        self._finished, self._ledger = False, ledger

    def update(self, samples: Any) -> list[Event]:
        """Take the next samples, and return the events that they raise or revise.

        An event is reported again, under the same `number`, when it ends or is better measured.

        Args:
            samples: A `Record`; or a DataFrame or mapping with a `time`, in seconds or timestamps, and
                readings by column in the sensors' own units. A mapping holds one sample or arrays of them,
                and may leave out sensors that have nothing new.
        """
        if self._finished:
            raise SettingError("This Monitor has finished. Make a new one for further samples.")
        time, values = self._parsed(samples)
        values = without_zero_rows(values, self._layout.pipeline)
        for rows in self._lookout.parts(time, values) if self._lookout else [slice(None)]:
            self._take(time[rows], values[rows], final=False)
        return self._reports()

    def finish(self) -> list[Event]:
        """End the stream, and return the events that were waiting for more samples."""
        if not self._finished:
            self._finished = True
            self._take(self._opening[0][:0], self._opening[1][:0], final=True)
        return self._reports()

    def _parsed(self, samples: Any) -> tuple[Floats, Floats]:
        return self._parser.parse(samples)

    def _take(self, time: Floats, values: Floats, final: bool) -> None:
        if self._watch is None:
            time, values = (np.concatenate(pair) for pair in zip(self._opening, (time, values), strict=True))
            # Blank rows before the first reading would pass for a slow rate of sampling.
            first = int(np.append(np.isfinite(values).any(axis=1), True).argmax())
            time, values = time[first:], values[first:]
            length = opening_length(self._layout, values) or (len(time) if final else 0)
            checked = self._checked_rows(time, final)
            if length < 2 or checked is None:
                self._opening = time, values
                return
            self._opening = time[:0].copy(), values[:0].copy()
            if checked:
                self._check(time[:checked], values[:checked])
            self._watch = Watch(
                self._layout,
                time[:length],
                values[:length],
                self._log,
                self._rate,
                self._follower,
                self._ledger,
                self._lookout,
            )
        for first in range(0, len(time), _PIECE):
            self._watch.push(time[first : first + _PIECE], values[first : first + _PIECE])
        if final:
            self._watch.finish()

    def _checked_rows(self, time: Floats, final: bool) -> int | None:
        """How many of the first rows a calibration is checked on; None while more are needed."""
        if self._unchecked is None or len(time) < 2:
            return 0
        long = time.searchsorted(time[0] + _CHECKED_TRANSITS * self._layout.pipeline.transit_time)
        rows = min(max(int(long) + 1, _CHECKED_ROWS), OPENING_ROWS)
        return rows if rows <= len(time) else len(time) if final else None

    def _check(self, time: Floats, values: Floats) -> None:
        """Take up the calibration unless these rows contradict it, and report a leak open in them."""
        line, (columns, units, conversions) = self._layout.pipeline, sensor_fields(self._layout.pipeline)
        own = np.append(True, np.diff(time) > 0)
        start = self._parser.timestamp(0.0)
        record = Record(time[own], values[own], columns, start, units=units, conversions=conversions)
        line, doubts = calibrated(line, self._unchecked, record)
        self._layout, self._unchecked = Layout(line), None
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=4)
        for event in [] if doubts else opening_leaks(record, line, []):
            self._log.add(**{name: value for name, value in vars(event).items() if name != "number"})

    def _reports(self) -> list[Event]:
        return [replace(e, onset_time=self._parser.timestamp(e.onset)) for e in self._log.collect()]


def referee_of(detector: Detector) -> Referee | None:
    """What else a detector has learnt; None if it had too few samples to start."""
    return detector._watch.referee if detector._watch else None
