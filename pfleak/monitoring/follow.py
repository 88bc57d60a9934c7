"""`follow`: read, detect, save and report, until the feed ends."""

import logging
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, nullcontext, suppress
from pathlib import Path
from typing import Any

from pfleak.errors import PfleakError, SettingError
from pfleak.events import Event
from pfleak.methods.live.monitor import Monitor
from pfleak.monitoring.notes import Notes
from pfleak.monitoring.numbering import Report, as_event
from pfleak.monitoring.resumable import ResumableMonitor
from pfleak.monitoring.rows import RowReader
from pfleak.monitoring.sources import Bookmark, Source, open_source
from pfleak.monitoring.state import StateFile
from pfleak.pipeline.pipeline import Pipeline, PipelineLike, as_pipeline
from pfleak.records.request import READ_OPTIONS, Options
from pfleak.settings import require_choice, require_number

SILENCE = 600.0
_SAVE_SECONDS = 60

_log = logging.getLogger(__name__)


def follow(
    rows: str | os.PathLike[str] | Iterable[Any],
    pipeline: PipelineLike,
    *,
    state: str | os.PathLike[str] | None = None,
    silence: float = SILENCE,
    wait: bool = True,
    until: Callable[[], object] | None = None,
    **options: Any,
) -> Generator[Event, None, None]:
    """Watch a live feed, and yield each event as it is raised or revised. See docs/monitoring.md.

    A fault in the feed is logged as a warning, and watching goes on. An event counts as delivered once the
    next is asked for.

    Args:
        rows: The path of a growing CSV or JSON Lines file, or "-" for standard input. Or any iterable, each
            of whose items is a line of text, a mapping for one row, a list of these, a DataFrame, or None to
            say that nothing has come.
        pipeline: A `Pipeline`, or the path of its file.
        state: A file in which to keep the state, and from which to carry on. With one, the end of `rows`
            only pauses the stream.
        silence: Seconds without a new sample after which the line is "unwatched".
        wait: Whether to wait for a file to grow. Otherwise its end is that of `rows`.
        until: Is asked between batches of rows, and ends the feed by returning something true.
        **options: Those of `Monitor`, and those of `pfleak.read`.

    Raises:
        RecordError: The first rows cannot be read.
        SettingError: The state is damaged, in use, or of another line.
    """
    for name in options:
        require_choice(
            "setting",
            name,
            [*READ_OPTIONS, *(Monitor.__init__.__kwdefaults__ or ()), *(follow.__kwdefaults__ or ())],
        )
    if silence != math.inf:
        require_number("silence", silence, 1e-3)
    line = as_pipeline(pipeline)
    reading = Options(**{name: options.pop(name) for name in READ_OPTIONS if name in options})
    Monitor(line, **options)  # Refuse now, and not at the first event.
    file = None if state is None else StateFile(Path(state).expanduser(), line, reading)

    def events() -> Generator[Event, None, None]:
        with ExitStack() as stack:
            stack.enter_context(file.lock() if file else nullcontext())
            saved, notes = file.load() if file else {}, Notes()
            source = open_source(rows, wait, saved.get("position", Bookmark()), notes)
            stack.enter_context(closing(source))
            with file.blamed() if file and saved else nullcontext():
                feed = _Feed(source, line, reading, options, silence, notes, file, saved)
            _log.info("Watching %s.", source.name)
            yield from feed.events(until or bool)

    return events()


class _Feed:
    def __init__(
        self,
        source: Source,
        line: Pipeline,
        reading: Options,
        settings: dict[str, Any],
        silence: float,
        notes: Notes,
        file: StateFile | None,
        saved: dict[str, Any],
    ) -> None:
        self._source, self._file, self._notes, self._silence = source, file, notes, silence
        self._reader = RowReader(source.name, line, reading, notes, saved.get("reader", {}))
        self._monitor = ResumableMonitor(line, settings, silence, notes, saved)
        self._unprinted: list[Report] = [*saved.get("unprinted", ()), *self._monitor.replayed()]
        self._heard = float(saved.get("heard", time.time()))
        self._saved_at, self._unsaved = time.time(), "heard" not in saved

    def events(self, until: Callable[[], object]) -> Iterator[Event]:
        try:
            yield from self._delivered()
            while not ((stopped := until()) or self._source.ended):
                lines = self._source.lines()
                self._unsaved |= bool(lines)
                yield from self._take(self._reader.records(lines))
                waited = time.time() - self._heard
                if self._reader.take_loss():
                    self._unprinted += self._monitor.blinded("the rows cannot be read", waited)
                elif waited > self._silence:
                    self._unprinted += self._monitor.blinded(f"no sample came for {waited:,.0f} s", waited)
                yield from self._delivered()
                if time.time() > self._saved_at + _SAVE_SECONDS:
                    self._save()
            if self._file is None:
                with suppress(*([PfleakError] if stopped else [])):  # What was cut short is no bad input.
                    yield from self._take(self._reader.finish())
                self._unprinted += self._monitor.finish()
                yield from self._delivered()
            self._monitor.check_meters(now=True)
            self._save()
        except (GeneratorExit, BrokenPipeError):
            self._save()
            raise
        _log.info("Stopped after %d samples.", self._monitor.count)

    def _take(self, records: Iterable[Any]) -> Iterator[Event]:
        for record in records:
            count = self._monitor.count
            if self._reader.take_loss():
                self._unprinted += self._monitor.blinded("the rows cannot be read", 0.0)
            self._unprinted += self._monitor.take(record, self._reader.is_by_tag)
            self._heard = time.time() if self._monitor.count > count else self._heard
            if self._file is None:  # A state may be saved only between batches.
                yield from self._delivered()

    def _delivered(self) -> Iterator[Event]:
        """A report is saved first: a crash may then repeat it, but cannot lose or renumber it."""
        if not self._unprinted:
            return
        self._unsaved = True
        self._save()
        while self._unprinted:
            event, self._unsaved = as_event(self._unprinted[0]), True
            yield event
            del self._unprinted[0]
            _log.info("Event %d, %s: %s", event.number, event.kind, event.reason)
        self._save()

    def _save(self) -> None:
        if self._file is not None and self._unsaved:
            try:
                self._file.save(
                    position=self._source.bookmark()._asdict(),
                    reader=self._reader.saved(),
                    unprinted=self._unprinted,
                    heard=self._heard,
                    **self._monitor.saved(),
                )
                _log.debug("Saved %s.", self._file.path)
            except SettingError as error:  # An alarm matters more than its record.
                self._notes.warn(f"{error} Watching goes on, but a restart will repeat events.")
        self._saved_at, self._unsaved = time.time(), False
