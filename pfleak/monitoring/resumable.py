"""A `Monitor` that can be saved as plain data, since it is rebuilt by replaying its recent samples."""

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pfleak.archive.clock import delayed
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR, referee_of
from pfleak.detection.history import DEPTH
from pfleak.detection.swapped_meters import (
    SwapEvidence,
    checked_period,
    is_settled,
    swap_evidence,
    swap_warning,
)
from pfleak.events import Event
from pfleak.methods.live.monitor import Monitor, lookout_of
from pfleak.methods.plain import jsonable
from pfleak.monitoring.notes import Notes
from pfleak.monitoring.numbering import Numbering, Report
from pfleak.monitoring.recent import RecentSamples
from pfleak.pipeline.pipeline import Pipeline, without_sensors
from pfleak.records.record import Record

_REVIEWED = 0.25  # of the kept samples: an event that began earlier is settled

_log = logging.getLogger(__name__)


class ResumableMonitor:
    """Each method returns the reports that are news, under the stream's numbers and on its clock.

    Attributes:
        count: How many new samples it has been given.
    """

    def __init__(
        self, line: Pipeline, settings: dict[str, Any], silence: float, notes: Notes, saved: dict[str, Any]
    ) -> None:
        self._longest_leap = silence
        self._line, self._settings, self._notes, self.count = line, settings, notes, 0
        self._samples = RecentSamples(line, notes, saved.get("samples", {}))
        self._numbering = Numbering(line.transit_time, saved.get("events", {}))
        self._silence: list[Any] = list(saved.get("silence", ()))
        self._swaps: list[SwapEvidence] = []
        self._checked = -math.inf

    def saved(self) -> dict[str, Any]:
        self._forget()
        return {"samples": self._samples.saved(), "events": self._numbering.saved(), "silence": self._silence}

    def replayed(self) -> list[Report]:
        """Start a new monitor on the kept samples."""
        self._monitor, self._origin = Monitor(self._line, **self._settings), math.nan
        lookout_of(self._monitor).longest_leap = self._longest_leap
        self._numbering = Numbering(self._line.transit_time, self._numbering.saved())
        reports = self._reports(kept := self._samples.kept())
        if self._silence:
            reports += self._placed(self._monitor.silence(*self._silence))
        if kept:
            _log.info("Carrying on from %g s into the stream.", kept.origin + kept.duration)
        return self._numbering.replayed(reports, self._samples.start(_REVIEWED))

    def take(self, record: Record, by_tag: bool) -> list[Report]:
        news = self.replayed() if self._samples.goes_back(record) else []
        if new := self._samples.take(record, by_tag):
            self.count, self._silence = self.count + len(new), []
            news += self._numbering.news(self._reports(new))
            _log.debug("Took %d samples, up to %g s.", len(new), new.origin + new.duration)
            self.check_meters(now=False)
            if self.count % (DEPTH // 8) < len(new):  # Now and then is enough to bound the memory.
                self._forget()
        return news

    def blinded(self, reason: str, seconds: float) -> list[Report]:
        """No sample has come for so long, so none is waited for."""
        if self._silence:
            return []
        reports, self._silence = self._reports(self._samples.release()), [seconds, reason]
        return self._numbering.news(reports + self._placed(self._monitor.silence(seconds, reason)))

    def finish(self) -> list[Report]:
        reports = self._reports(self._samples.release())
        return self._numbering.news(reports + self._placed(self._monitor.finish()))

    def check_meters(self, now: bool) -> None:
        """Warn if the filter's first oddities show swapped meters. Unless `now`, wait for more samples."""
        referee = referee_of(self._monitor)
        odd = [self._origin + time for time in (referee.oddities if referee else ())]
        onset = next((time for time in odd if time > self._checked), None)
        if onset is None or is_settled(self._swaps) or not (kept := self._samples.kept()):
            return
        line = without_sensors(self._line, self._settings.get("exclude", ()))
        onset -= kept.origin
        first, last = checked_period(line, self._samples.period, onset)
        if now or kept.duration > onset + (last - onset) / 4:
            self._checked = kept.origin + min(last, kept.duration)
            rate = self._settings.get("false_alarms_per_year", FALSE_ALARMS_PER_YEAR)
            if len(around := kept.between(first, last)):
                self._swaps.append(swap_evidence(lambda: [around], line, rate))
            if warning := swap_warning(line, self._swaps):
                self._notes.warn(warning)
            self.check_meters(now)

    def _forget(self) -> None:
        self._samples.forget(self._numbering.forget(self._samples.start()))

    def _reports(self, samples: Record | None) -> list[Report]:
        if not samples:
            return []
        self._origin = samples.origin if math.isnan(self._origin) else self._origin
        return self._placed(self._monitor.update(samples))

    def _placed(self, events: Iterable[Event]) -> list[Report]:
        """With times from the stream's first sample, which a restarted monitor has not seen."""
        clock, origin = self._samples.clock, 0.0 if math.isnan(self._origin) else self._origin
        placed = (delayed(event, origin) for event in events)
        return [jsonable(replace(e, onset_time=clock.timestamp(e.onset) if clock else None)) for e in placed]
