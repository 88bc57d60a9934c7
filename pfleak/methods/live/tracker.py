"""Follows the detector's leaks: starts a bank at each alarm, and feeds it window by window."""

import logging
import math
from dataclasses import replace

import numpy as np

from pfleak.detection.health import STALE
from pfleak.detection.history import DEPTH, NEVER, History
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import LineFill
from pfleak.methods.live.bank import LiveBank, LivePosition
from pfleak.methods.live.growing_filter import GrowingFilter
from pfleak.preparation.events import LASTING_FAULTS, OPERATIONS, Event, Log
from pfleak.preparation.frozen_liquid import FrozenLiquid
from pfleak.preparation.liquid import leg_flows
from pfleak.preparation.screening import FEWEST_SAMPLES, modelled, sensor_noise
from pfleak.preparation.steady_fit import fit_steady, steady_levels
from pfleak.preparation.window import Alarm, Window, since_upset
from pfleak.records.traces import Probes, Trace
from pfleak.tracking.layout import Layout

_LOG = logging.getLogger(__name__)
_READINGS_PER_TRANSIT = 32
_READINGS_BEFORE, _READINGS_AFTER, _SETTLINGS_AFTER = 200, 300, 4
_FEWEST_AFTER = 30  # readings, where a changing liquid soon outweighs what more would add
# Each window adds a share of the leak's age, and a few readings at least.
_GROWTH, _FEWEST_READINGS = 0.2, 4
_UNFOLLOWED_LIQUID = 0.15  # how far friction may vary along a line whose batches or heat are not followed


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
        self._bank: LiveBank | None = None
        self._places: list[tuple[float, LivePosition]] = []
        self._next = self._last = math.inf

    @property
    def due(self) -> int:
        leak = self._log.newest_leak
        if leak and not (self._leak and self._leak.number == leak.number):
            self._retire(leak.onset)
            self._leak, self._places = leak, []
            # The alarm goes out first, and does not wait for a bank to be built.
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
            self._bank = place = None
        if place:
            self._places.append((now, place))
            self._log.place(leak.number, *place)
        if self._bank is None or now >= self._last:
            self._bank, self._next = None, math.inf

    def _retire(self, since: float) -> None:
        """Stop, and take back what was made of samples from `since` on, when the line changed again."""
        sound = [place for time, place in self._places if time <= since]
        if self._leak and len(sound) < len(self._places):
            self._log.place(self._leak.number, *(sound[-1] if sound else (None, None)))
        self._bank, self._next = None, math.inf

    def _place(self, leak: Event, row: int) -> LivePosition | None:
        self._bank = self._bank or self._started(leak, row)
        if self._bank is None:
            return None
        window, until = self._bank.window, min(self._history.time(row), self._last)
        traces = self._traces(window.times[0], row)
        return self._bank.update([traces[column] for column in window.probes.columns], until)

    def _started(self, leak: Event, row: int) -> LiveBank | None:
        """None if no steady samples come before the leak, or the sensors span nothing."""
        history, period = self._history, self._period
        first = max(leak.onset - _READINGS_BEFORE * period, history.time(max(row - DEPTH // 2, 0)))
        if (
            leak.state in ("starting", "stopping")
            or not leak.leak_flow
            or not (window := self._window(leak, first, row))
        ):
            return None
        others = [e for e in self._log.recent if e.kind == "leak" and e.number != leak.number]
        changes = [time for other in others for time in (other.onset, other.end) if time is not None]
        calm = max(changes, default=-math.inf) + 2 * window.scales.settling
        if (later := max(since_upset(window, first, leak.onset), calm)) > first:
            window = self._window(leak, later, row)
        if window is None or np.ptp(window.span) == 0:
            return None
        length = max(_READINGS_AFTER * period, _SETTLINGS_AFTER * window.scales.settling)
        if self._layout.liquid_varies:
            length = _SETTLINGS_AFTER / 2 * window.scales.settling + _FEWEST_AFTER * period
        if window.is_rupture(leak.leak_flow):
            length = window.scales.transit
        self._last = min(
            leak.onset + length, history.time(row) + DEPTH // 3 * history.tick, leak.end or math.inf
        )
        alarm = Alarm(leak.onset, None, leak.leak_flow, growth=leak.alarm - leak.onset)
        return LiveBank(GrowingFilter(window, alarm, period))

    def _window(self, leak: Event, first: float, row: int) -> Window | None:
        faulty = {
            event.sensor
            for event in self._log.recent
            if event.fault in LASTING_FAULTS and (event.end or event.alarm) >= first
        }
        traces = [
            trace
            for trace in self._traces(first, row).values()
            if trace.column not in faulty and np.searchsorted(trace.time, leak.onset) >= FEWEST_SAMPLES
        ]
        if len(traces := modelled(traces, self._layout.pipeline)) < 2:
            return None
        until = min(
            [leak.onset, *(e.onset for e in self._log.recent if e.kind in OPERATIONS and e.onset > first)]
        )
        noise = np.array([sensor_noise(trace) for trace in traces])
        levels, pipeline = steady_levels(traces, first, until), self._layout.pipeline
        liquid = None
        if len(pipeline.products) > 1:
            # The past is too short to follow the liquid, so the line is taken as full of any mix of them.
            time = np.array([first, self._history.time(row)])
            fill = LineFill(pipeline, time, leg_flows(Chain(pipeline), traces, time))
            liquid = FrozenLiquid(fill, traces, leak.onset)
        steady_fit = fit_steady(liquid.chain if liquid else self._layout.chain, Probes(traces), levels, noise)
        uneven = _UNFOLLOWED_LIQUID * self._layout.liquid_varies
        return Window(traces, noise, steady_fit, liquid, least_unevenness=uneven).with_noise_floor()

    def _traces(self, first: float, row: int) -> dict[str, Trace]:
        """The sound readings from the time `first` to `row`, by column."""
        start = self._history.row_at(first)
        rows = self._history.since(start).part(0, row + 1 - start)
        sound = (rows.states <= STALE) & np.isfinite(rows.readings)
        return {
            trace.column: replace(trace, time=rows.time[own], values=values[own], scan=self._history.tick)
            for trace, values, own in zip(self._layout.traces, rows.readings.T, sound.T, strict=True)
        }
