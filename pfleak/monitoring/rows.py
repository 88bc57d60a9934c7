"""Lines of text to records, by the readers of `pfleak.read`.

Each batch is parsed below the stream's opening lines, which show the header, the separator and the encoding.
One `Extractor` takes all the rows, so what it has learnt about times and quality codes holds for the stream.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pfleak.detection.ticks import OPENING_SAMPLES
from pfleak.errors import RecordError
from pfleak.monitoring.layouts import best_layout, dropped_rows, headers_for, levels_of, reached_by, table_of
from pfleak.monitoring.notes import Notes
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.dates import HOUR
from pfleak.records.extract import Extractor
from pfleak.records.gather import missing_column, to_record
from pfleak.records.header import HEAD_ROWS
from pfleak.records.hold import Holder
from pfleak.records.names import is_time_name
from pfleak.records.record import Record
from pfleak.records.request import Options, Request
from pfleak.records.samples import Samples, merge
from pfleak.records.table import NoTable, Table, is_value

_BLANK = b' \t\r\n,;|"'
_KEPT_LINES = ("opening", "waiting", "heading", "latest")


class RowReader:
    """Reads one stream. A bad row is dropped with a warning; only an unreadable opening is an error.

    Attributes:
        is_by_tag: Whether a line may hold only some of the sensors.
    """

    def __init__(
        self, source: str, pipeline: Pipeline, options: Options, notes: Notes, saved: dict[str, Any]
    ) -> None:
        self._source, self._pipeline, self._notes = source, pipeline, notes
        # Which tags are logged on change cannot be told from a few rows at a time.
        self._asked = Request(replace(options, hold=options.hold or False), pipeline.sensors)
        self._request = self._asked.afresh(dayfirst=saved.get("dayfirst", options.dayfirst))
        self._holder = Holder(self._request, saved.get("held"))
        opening, waiting, heading, latest = (
            [line.encode("latin-1") for line in saved.get(name, ())] for name in _KEPT_LINES
        )
        self._opening: list[bytes] = []
        self._waiting, self._heading, self._latest = waiting, heading, latest
        self._reached: float = saved.get("reached", 0.0)
        self._levels: dict[str, float] = dict(saved.get("levels", {}))
        self._shift, self.is_by_tag, self._is_lost = 0.0, False, False
        if opening:
            self._open(opening, self._request, complete=False)
            self._set_clock()
            self._request.take_warnings()

    def saved(self) -> dict[str, Any]:
        kept = self._opening, self._waiting, self._heading, self._latest
        texts = ([line.decode("latin-1") for line in lines] for lines in kept)
        facts = {"reached": self._reached, "levels": self._levels, "dayfirst": self._request.options.dayfirst}
        return dict(zip(_KEPT_LINES, texts, strict=True), held=self._holder.standing, **facts)

    def records(self, lines: Sequence[bytes]) -> Iterator[Record]:
        """The samples in these lines, and in those that were waiting for them."""
        rows: list[bytes] = []
        for line in (line for line in lines if line.strip(_BLANK)):
            if not self._opening:
                self._waiting.append(line)
                yield from self._try_opening(final=False)
            elif _is_worded(line):
                self._heading = [*self._heading[-HEAD_ROWS:], line]
            elif self._heading and self._is_new_header():
                yield from self._read(rows)
                if self._waiting:
                    yield from self._reopened()
                rows, self._waiting, self._heading = [], [*self._heading, line], []
            elif self._has_new_header:
                yield from self._unread(line)
            else:
                rows.append(line)
        yield from self._read(rows)

    def finish(self) -> Iterator[Record]:
        """The samples of a stream that ended within its opening, or soon after it changed."""
        if not (self._opening or self._waiting):
            raise RecordError(f"{self._source}: no samples came. Give rows with a time and a value.")
        if self._waiting:
            yield from self._reopened() if self._opening else self._try_opening(final=True)

    def take_loss(self) -> bool:
        """Whether a run of lines has fitted no layout, since this was last asked."""
        lost, self._is_lost = self._is_lost, False
        return lost

    @property
    def _has_new_header(self) -> bool:
        return bool(self._waiting) and _is_worded(self._waiting[0])

    def _try_opening(self, final: bool) -> Iterator[Record]:
        lines = self._waiting
        final = final or len(lines) >= HEAD_ROWS
        if not final and (
            len(lines) < OPENING_SAMPLES or any(map(_is_worded, lines[-OPENING_SAMPLES // 2 :]))
        ):
            return
        with suppress(*([] if final else [NoTable])):  # So far, these may be the export's details.
            if final or len(table_of(lines, self._source, self._request.afresh())) >= OPENING_SAMPLES:
                pieces, self._waiting = self._open(lines, self._request, complete=True), []
                yield from self._record(pieces, lines[-OPENING_SAMPLES // 2 :])

    def _unread(self, line: bytes) -> Iterator[Record]:
        """Keep a line that does not fit the opening. A run of them shows that the feed has changed."""
        self._waiting.append(line)
        if sum(not _is_worded(line) for line in self._waiting) >= OPENING_SAMPLES:
            yield from self._reopened()

    def _reopened(self) -> Iterator[Record]:
        """Settle the layout anew on the waiting lines. If none fits, only their header is kept."""
        lines = self._waiting
        rows, own = (
            [line for line in lines if not _is_worded(line)],
            self._has_new_header or _is_json(lines[-1]),
        )
        headers = [[]] if own else headers_for(lines, self._names, self._units)
        try:
            opening, request = best_layout(
                [header + lines for header in headers], self._source, self._asked, self._levels, self._reached
            )
        except RecordError as error:
            self._waiting, self._is_lost = (
                [line for line in lines if _is_worded(line)],
                len(rows) >= OPENING_SAMPLES,
            )
            self._notes.warn(f"{len(rows)} rows were dropped. {error}")
            return
        self._waiting, self._latest, self._shift = [], [], 0.0
        pieces = self._open(opening, request, complete=False)
        if not _is_worded(lines[0]):
            self._notes.warn(
                f"{self._source}: its rows have changed, and are now read as {', '.join(self._names)}."
            )
        yield from self._record(pieces, rows[-OPENING_SAMPLES // 2 :])

    def _open(self, lines: list[bytes], request: Request, complete: bool) -> list[Samples]:
        """Take these lines for the opening. If it must be `complete`, a missing column is an error."""
        self._request = self._holder.request = request
        table = table_of(lines, self._source, scratch := self._request.afresh())
        self._extractor = Extractor(request)
        pieces = self._extractor.samples(table)
        self._extractor.finish()
        found = {column for piece in pieces for column in piece.columns}
        # Where a row holds one tag, or in JSON, a slow sensor may be still to come.
        self.is_by_tag = any(piece.tagged for piece in pieces) or _is_json(lines[-1])
        for column in (column for column in request.columns if column not in found):
            if complete and not self.is_by_tag:
                raise RecordError(missing_column(column, self._source, request))
            request.warn(f"{self._source}: the first rows have no sample of {column!r}.")
        self._opening, self._names, self._opening_rows = lines, list(table.names), len(table)
        self._opening_drops = sum(scratch.tallied.values())
        self._units, self._opening_warnings = table.units, scratch.take_warnings()
        for warning in self._opening_warnings:
            request.warn(warning)
        return pieces

    def _set_clock(self) -> None:
        """Bring the reader's clock to where it stood, by reading the latest lines again."""
        # If they are of the hour that clocks repeat, a second reading puts them in its second pass.
        for _ in range(2):
            with suppress(RecordError):
                pieces = self._pieces(self._latest)
                hours = round((self._reached - reached_by(pieces)) / HOUR) if pieces else 0
                if hours and pieces[0].origin is not None:
                    continue
                self._shift = hours * HOUR  # the days that a clock without a date has counted
                return

    def _is_new_header(self) -> bool:
        """Whether the worded lines just passed name other columns or units than the opening does."""
        strange = [line for line in self._heading if line.strip() not in map(bytes.strip, self._opening)]
        names = {*self._names, *self._request.columns} - {""}
        texts = [line.decode(errors="replace") for line in self._heading]
        if strange and any(sum(name in text for name in names) > 1 for text in texts):
            return True
        for line in strange:
            self._dropped(line, "it holds no number.")
        self._heading = []
        return False

    def _read(self, lines: list[bytes]) -> Iterator[Record]:
        """Halves a batch that is refused, until the line at fault is alone."""
        if not lines:
            return
        try:
            pieces = self._pieces(lines)
            if cause := dropped_rows(self._request):
                raise RecordError(f"{cause}.")
            records = list(self._record(pieces, lines))
        except RecordError as error:
            self._request.take_warnings()
            if len(lines) == 1:
                self._dropped(lines[0], str(error).removeprefix(f"{self._source}: "))
                yield from self._unread(lines[0])
            else:
                yield from self._read(lines[: len(lines) // 2])
                yield from self._read(lines[len(lines) // 2 :])
        else:
            self._waiting = []
            yield from records

    def _pieces(self, lines: list[bytes]) -> list[Samples]:
        if any(_is_json(line) != _is_json(self._opening[-1]) for line in lines):
            raise RecordError("it is of another format.")
        table = table_of([*self._opening, *lines], self._source, scratch := self._request.afresh())
        damaged = sum(scratch.tallied.values()) > self._opening_drops
        if damaged or list(table.names[: len(self._names)]) != self._names:
            raise RecordError("it does not fit the columns.")
        if len(table.names) > len(self._names):
            # JSON has brought a new field. Its line joins the opening, so that the column stays.
            if len(lines) > 1 or len(self._opening) > 2 * HEAD_ROWS:
                raise RecordError("it has fields that the first rows lack.")
            self._open([*self._opening, *lines], self._request, complete=False)
            return self._extractor.samples(_rows_from(table, len(table) - 1))
        for warning in scratch.take_warnings():
            if warning not in self._opening_warnings:
                self._request.warn(warning)
        return self._extractor.samples(_rows_from(table, self._opening_rows))

    def _record(self, pieces: list[Samples], lines: list[bytes]) -> Iterator[Record]:
        if pieces:
            pieces = [replace(piece, time=piece.time + self._shift) for piece in pieces]
            samples = self._holder.fill(merge(pieces, self._request))
            self._latest, self._reached = [*self._latest, *lines][-OPENING_SAMPLES:], reached_by(pieces)
            self._levels |= levels_of(pieces, -1)
        for warning in self._request.take_warnings():
            self._notes.warn(warning)
        if pieces:
            yield to_record(samples, self._source, self._pipeline, self._request)

    def _dropped(self, line: bytes, cause: str) -> None:
        shown = line.strip()[:60].decode(errors="replace")
        self._notes.warn(f"{self._source}: the line {shown!r} was dropped: {cause}")


def _is_json(line: bytes) -> bool:
    return line.lstrip().startswith(b"{")


def _is_worded(line: bytes) -> bool:
    """Whether a line is a header, a title or a remark rather than a row of samples."""
    if line[:1].isdigit() or line.lstrip()[:1] in b"{[":
        return False
    cells = re.split(r'[\s,;|"]+', line.decode(errors="replace"))
    return is_time_name(next(filter(None, cells), "")) or not any(map(is_value, cells))


def _rows_from(table: Table, first: int) -> Table:
    return replace(table, columns=[column.slice(min(first, len(table))) for column in table.columns])
