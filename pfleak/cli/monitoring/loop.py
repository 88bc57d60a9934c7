"""Read, detect, save, print; until the input ends or a signal comes."""

import json
import logging
import math
import select
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pfleak.archive.clock import delayed
from pfleak.cli.monitoring.notes import Notes
from pfleak.cli.monitoring.numbering import Numbering, Report
from pfleak.cli.monitoring.recent import RecentSamples
from pfleak.cli.monitoring.rows import RowReader
from pfleak.cli.monitoring.sources import Bookmark, Source, open_source
from pfleak.cli.monitoring.state import StateFile
from pfleak.detection.history import DEPTH
from pfleak.errors import PfleakError, SettingError
from pfleak.methods.live.monitor import Monitor
from pfleak.methods.plain import jsonable
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.events import Event
from pfleak.records.record import Record
from pfleak.records.request import Options

_SAVE_SECONDS = 60
_REVIEWED = 0.25  # of the kept samples: an event that began earlier is settled
# The detector tells of an outage only once samples come again.
_SILENT_SECONDS = 600
_STOPS = (signal.SIGINT, signal.SIGTERM)

_log = logging.getLogger(__name__)


def watch(
    record: str,
    pipeline: Pipeline,
    options: Options,
    settings: dict[str, Any],
    state: Path | None,
    follow: bool,
) -> None:
    """Run the command. At the end the stream is paused if there is a `state`, and finished if not."""
    monitor = Monitor(pipeline, **settings)
    file = None if state is None else StateFile(state, pipeline, options)
    with ExitStack() as stack:
        stack.enter_context(file.lock() if file else nullcontext())
        saved = file.load() if file else {}
        source = stack.enter_context(closing(open_source(record, follow, saved.get("position", Bookmark()))))
        stops = stack.enter_context(_stop_signals())
        with file.blamed() if file and saved else nullcontext():
            loop = _Loop(source, monitor, pipeline, options, file, saved)
        _log.info("Watching %s.", source.name)
        loop.run(stops)
    if signal.SIGINT in stops:
        raise KeyboardInterrupt


class _Loop:
    def __init__(
        self,
        source: Source,
        monitor: Monitor,
        pipeline: Pipeline,
        options: Options,
        file: StateFile | None,
        saved: dict[str, Any],
    ) -> None:
        self._source, self._monitor, self._file, notes = source, monitor, file, Notes()
        self._notes = notes
        self._reader = RowReader(source.name, pipeline, options, notes, saved.get("reader", {}))
        self._samples = RecentSamples(pipeline, notes, saved.get("samples", {}))
        self._numbering = Numbering(pipeline.transit_time, saved.get("events", {}))
        self._unprinted: list[Report] = list(saved.get("unprinted", ()))
        self._origin, self._taken = math.nan, 0
        self._saved_at, self._unsaved = time.monotonic(), False
        self._heard_at = time.monotonic()
        if kept := self._samples.kept():
            settled = self._samples.start(_REVIEWED)
            self._unprinted += self._numbering.replayed(self._reports(kept), settled)
            _log.info("Carrying on from %g s into the stream.", kept.origin + kept.duration)

    def run(self, stops: list[int]) -> None:
        self._print()
        while not (stops or self._source.ended):
            if lines := self._source.lines():
                self._unsaved = True
                self._take(self._reader.records(lines))
                self._print()
            elif _is_output_closed():
                self._save()
                raise BrokenPipeError
            if time.monotonic() > self._heard_at + _SILENT_SECONDS:
                _log.warning("No new sample for %d minutes, so the line is unwatched.", _SILENT_SECONDS // 60)
                self._heard_at = math.inf
            if time.monotonic() > self._saved_at + _SAVE_SECONDS:
                self._save()
        if self._file is None:
            self._finish(stopped=bool(stops))
        self._save()
        _log.info("Stopped after %d samples.", self._taken)

    def _finish(self, stopped: bool) -> None:
        with suppress(*([PfleakError] if stopped else [])):  # A stream that was cut short is no bad input.
            self._take(self._reader.finish())
        if last := self._samples.finish():
            self._unprinted += self._numbering.news(self._reports(last))
        self._unprinted += self._numbering.news(self._placed(self._monitor.finish()))
        self._print()

    def _take(self, records: Iterable[Record]) -> None:
        for record in records:
            if new := self._samples.take(record):
                self._unprinted += self._numbering.news(self._reports(new))
                self._taken, self._heard_at = self._taken + len(new), time.monotonic()
                _log.debug("Took %d samples, up to %g s.", len(new), new.origin + new.duration)
                if self._taken % (DEPTH // 8) < len(new):  # Now and then is enough to bound the memory.
                    self._forget()
                if self._file is None:
                    self._print()

    def _forget(self) -> None:
        self._samples.forget(self._numbering.forget(self._samples.start()))

    def _reports(self, samples: Record) -> list[Report]:
        self._origin = samples.origin if math.isnan(self._origin) else self._origin
        return self._placed(self._monitor.update(samples))

    def _placed(self, events: Iterable[Event]) -> list[Report]:
        """With times from the stream's first sample, which a restarted monitor has not seen."""
        clock, placed = self._samples.clock, (delayed(event, self._origin) for event in events)
        return [jsonable(replace(e, onset_time=clock.timestamp(e.onset) if clock else None)) for e in placed]

    def _print(self) -> None:
        """A report is saved first: a crash may then repeat its line, but cannot lose or renumber it."""
        if not self._unprinted:
            return
        self._unsaved = True
        self._save()
        if sys.stdout is None:  # `print` would say nothing of it.
            raise BrokenPipeError
        try:
            while self._unprinted:
                report, self._unsaved = self._unprinted[0], True
                print(json.dumps(report), flush=True)
                del self._unprinted[0]
                _log.info("Event %d, %s: %s", report["number"], report["kind"], report["reason"])
        finally:
            self._save()

    def _save(self) -> None:
        if self._file is not None and self._unsaved:
            self._forget()
            try:
                self._file.save(
                    position=self._source.bookmark()._asdict(),
                    reader=self._reader.saved(),
                    samples=self._samples.saved(),
                    events=self._numbering.saved(),
                    unprinted=self._unprinted,
                )
                _log.debug("Saved %s.", self._file.path)
            except SettingError as error:  # An alarm matters more than its record.
                self._notes.warn(f"{error} Watching goes on, but a restart will repeat events.")
        self._saved_at, self._unsaved = time.monotonic(), False


@contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Notes a signal, so that the batch in hand is completed. A second one acts at once."""
    received: list[int] = []
    usual = {number: signal.getsignal(number) for number in _STOPS}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in _STOPS:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


def _is_output_closed() -> bool:
    """Whether the reader of standard output has gone. The next event may be months away."""
    with suppress(AttributeError, OSError, ValueError):  # No `poll` on Windows, or no file behind it.
        poll = select.poll()
        poll.register(sys.stdout, select.POLLERR)
        return any(flags & select.POLLERR for _, flags in poll.poll(0))
    return False
