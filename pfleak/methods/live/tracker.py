"""Follows the detector's leaks: places the newest as `pf` would, on the samples so far, again and again."""

import logging
import math
from dataclasses import replace

import numpy as np

from pfleak.detection.health import STALE
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.events import LASTING_FAULTS, Event, Log
from pfleak.methods.likelihood.diagnostics import WIDEST_INTERVAL
from pfleak.methods.pf.refinement import rough_estimate
from pfleak.methods.pf.search import BankSettings, candidates_in, usual_reaches
from pfleak.preparation.screening import FEWEST_SAMPLES, SoundRecord, modelled
from pfleak.preparation.window import Alarm, leak_groups, window_of
from pfleak.records.record import Record, sensor_fields
from pfleak.tracking.layout import Layout

LivePosition = tuple[float, tuple[float, float]]

_LOG = logging.getLogger(__name__)
_READINGS_PER_TRANSIT = 32
_READINGS_BEFORE, _READINGS_AFTER, _SETTLINGS_AFTER = 200, 300, 4
# Each revision adds a share of the leak's age, and a few readings at least. So all cost thrice the last.
_GROWTH, _FEWEST_READINGS = 0.5, 4
_UNFOLLOWED_LIQUID = 0.15  # how far friction may vary along a line whose batches or heat are not followed
# No seed is taken, since the same stream must always give the same events.
_BANK = BankSettings(particles=8, windows=4, elimination_share=0.5, seed=0, n_jobs=None)


class Tracker:
    """Places the newest leak. The detector calls `look` once it has judged the row that is `due`."""

    def __init__(self, layout: Layout, history: History, log: Log) -> None:
        self._layout, self._history, self._log = layout, history, log
        transit = layout.pipeline.transit_time
        self._period = history.tick * max(round(transit / _READINGS_PER_TRANSIT / history.tick), 1)
        # Until its waves have reached a sensor on each side, a leak could be almost anywhere.
        spans = np.diff(layout.pipeline.travel_time(layout.positions[~layout.is_branch]))
        self._first_window = spans.max(initial=0.0) + _FEWEST_READINGS * self._period
        self._leak: Event | None = None
        self._places: list[tuple[float, LivePosition]] = []
        self._next = self._last = math.inf

    @property
    def due(self) -> int:
        leak = self._log.newest_leak
        if leak and leak.onset > 0 and not (self._leak and self._leak.number == leak.number):
            self._retire(leak.onset)
            self._leak, self._places, self._last = leak, [], math.inf
            # The alarm goes out first, and does not wait for a fit.
            self._next = max(leak.alarm + _FEWEST_READINGS * self._period, leak.onset + self._first_window)
        return NEVER if self._next == math.inf else self._history.row_at(self._next)

    def look(self, row: int) -> None:
        """Take in the rows up to `row`, and revise the leak's position."""
        leak, now = self._log.newest_leak, self._history.time(row)
        if leak is None or self._next == math.inf:
            return
        if leak.kind != "leak" or (leak.end is not None and self._places):
            self._retire(-math.inf if leak.end is None else leak.end)
            return
        self._next = now + max(_GROWTH * (now - leak.onset), _FEWEST_READINGS * self._period)
        try:
            with np.errstate(all="ignore"):  # a candidate that diverges gets no weight
                place = self._place(leak, row)
        except Exception as error:
            # An alarm must never be lost for want of a position.
            _LOG.warning("The leak at %.0f s could not be placed: %r", leak.onset, error)
            place, self._last = None, now
        if place:
            self._places.append((now, place))
            self._log.place(leak.number, *place)
        if now >= self._last:
            self._next = math.inf

    def _retire(self, since: float) -> None:
        """Stop, and take back what was made of samples from `since` on, when the line changed again."""
        sound = [place for time, place in self._places if time <= since]
        if self._leak and len(sound) < len(self._places):
            self._log.place(self._leak.number, *(sound[-1] if sound else (None, None)))
        self._next = math.inf

    def _place(self, leak: Event, row: int) -> LivePosition | None:
        """None if no steady samples come before the leak, or the fit cannot be believed."""
        self._last, sound = -math.inf, self._sound(leak, row)
        if leak.state in ("starting", "stopping") or not leak.leak_flow or len(sound.traces) < 2:
            return None
        whole = window_of(sound, calm_until=leak.onset)
        alarm = Alarm(leak.onset, leak.end, leak.leak_flow, growth=leak.alarm - leak.onset)
        others = [e for e in self._log.recent if e.kind == "leak" and e.number != leak.number]
        changes = [time for other in others for time in (other.onset, other.end) if time is not None]
        group = next(leak_groups(sound, whole, [alarm]))
        first = max(group.first, max(changes, default=-math.inf) + 2 * whole.scales.settling)
        if first > leak.onset - FEWEST_SAMPLES * whole.period or not np.ptp(whole.span):
            return None
        window = group._replace(first=first).window(sound)
        length = max(_READINGS_AFTER * self._period, _SETTLINGS_AFTER * whole.scales.settling)
        # A window that ends early, as a rupture's does, will not grow.
        is_whole = window.times[1] < whole.times[1] - whole.scales.transit
        self._last = -math.inf if is_whole else min(leak.onset + length, group.last)
        window = replace(window, least_unevenness=_UNFOLLOWED_LIQUID * self._layout.liquid_varies)
        located = rough_estimate(window, alarm, candidates_in(window, usual_reaches(window)), _BANK)
        posterior = located.posteriors[0]
        if located.misfitting(while_waves_pass=False) or located.masked_span(0):
            return None
        is_narrow = np.ptp(posterior.interval) < WIDEST_INTERVAL * np.ptp(window.span)
        return (posterior.mean, posterior.interval) if is_narrow else None

    def _sound(self, leak: Event, row: int) -> SoundRecord:
        """The samples up to `row` of the sensors that have worked since before the leak."""
        history, line = self._history, self._layout.pipeline
        first = max(leak.onset - _READINGS_BEFORE * self._period, history.time(max(row - DEPTH + 1, 0)))
        start, events = history.row_at(first), self._log.recent
        rows = history.since(start).part(0, row + 1 - start)
        faulty = {e.sensor for e in events if e.fault in LASTING_FAULTS and (e.end or e.alarm) >= first}
        sound = (rows.states <= STALE) & np.isfinite(rows.readings)
        traces = [
            replace(trace, time=rows.time[own], values=values[own], scan=history.tick)
            for trace, values, own in zip(self._layout.traces, rows.readings.T, sound.T, strict=True)
            if trace.column not in faulty and np.count_nonzero(rows.time[own] < leak.onset) >= FEWEST_SAMPLES
        ]
        # The past is too short to follow the liquid, so no densitometer or thermometer is given.
        columns, units, conversions = sensor_fields(line)
        blank = np.full((2, len(columns)), np.nan)
        record = Record(rows.time[[0, -1]], blank, columns, units=units, conversions=conversions)
        return SoundRecord(record, line, modelled(traces, line), events, [])
