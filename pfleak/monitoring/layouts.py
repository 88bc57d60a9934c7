"""How to read a feed that has changed its shape: in the way that best continues what came before."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import chain, zip_longest

import numpy as np

from pfleak.errors import RecordError
from pfleak.records.dates import DAY, AmbiguousDates
from pfleak.records.extract import Extractor
from pfleak.records.files import stream_parts
from pfleak.records.formats.delimited import separator_of
from pfleak.records.request import Request
from pfleak.records.samples import Samples
from pfleak.records.table import NoTable, Table


def table_of(lines: Sequence[bytes], source: str, request: Request) -> Table:
    tables = list(chain.from_iterable(stream_parts(io.BytesIO(b"".join(lines)), source, request)))
    if len(tables) != 1:
        raise NoTable(f"{source}: this is not one table. Give CSV or JSON Lines.")
    return tables[0]


def headers_for(lines: Sequence[bytes], names: Sequence[str], units: Sequence[str]) -> list[list[bytes]]:
    """The known names for rows that came without any, with each place that new columns may have."""
    texts = [line.decode(errors="replace").strip() for line in lines]
    separator = separator_of(texts)
    width = len(next(csv.reader(texts[-1:], delimiter=separator)))
    known = [f"{name} [{unit}]" if unit else name for name, unit in zip_longest(names, units[: len(names)])]
    added = [f"new {number + 1}" for number in range(len(names), width)]
    rows = dict.fromkeys((*known[:at], *added, *known[at:]) for at in range(len(names), -1, -1))
    quoted = (['"' + name.replace('"', '""') + '"' for name in row] for row in rows if len(row) == width)
    return [[separator.join(row).encode() + b"\n"] for row in quoted]


def best_layout(
    openings: Sequence[list[bytes]],
    source: str,
    request: Request,
    levels: Mapping[str, float],
    reached: float,
) -> tuple[list[bytes], Request]:
    """The opening, and a request with the order of day and month, that give samples nearest to the last."""
    trials, error = [], RecordError(f"{source}: they fit no layout. Send a header with them.")
    pending = [(lines, request.options.dayfirst) for lines in openings]
    for lines, order in pending:
        trial = request.afresh(dayfirst=order)
        try:
            pieces = Extractor(trial).samples(table_of(lines, source, trial))
        except AmbiguousDates:
            pending += [(lines, True), (lines, False)]
        except RecordError as refusal:
            error = refusal
        else:
            if (new := levels_of(pieces, 0)) and not dropped_rows(trial):
                pairs = ((new.get(column, 0.0), old) for column, old in levels.items())
                step = sum(abs(now - old) / (abs(now) + abs(old) or 1) for now, old in pairs)
                trials.append(((step, round(abs(reached_by(pieces) - reached) / DAY)), lines, order))
    if not trials:
        raise error
    _, lines, order = min(trials, key=lambda trial: trial[0])
    return lines, request.afresh(dayfirst=order)


def levels_of(pieces: Sequence[Samples], row: int) -> dict[str, float]:
    """Each sensor's first or last reading."""
    columns = (pair for piece in pieces for pair in zip(piece.columns, piece.values.T, strict=True))
    return {name: float(good[row]) for name, values in columns if len(good := values[np.isfinite(values)])}


def reached_by(pieces: Sequence[Samples]) -> float:
    """The time of the last row, in seconds since 1970 or as the stream counts them."""
    return max(float(piece.since(0.0)[-1]) for piece in pieces)


def dropped_rows(request: Request) -> str | None:
    """Why the reader has dropped rows, if it has."""
    return next(
        (what for what in request.tallied if what.startswith(("Rows dropped", "Lines dropped"))), None
    )
