"""Cells to numbers. NaN stands for no sample, and `BAD` for one that the logger itself disowned."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.arrays import Bools, Floats
from pfleak.errors import RecordError
from pfleak.records.request import Request
from pfleak.records.table import Table

# Kept apart from NaN until the end, because it ends a held value and a mere silence does not.
BAD = np.inf
BLANKS = ("", "nan", "null", "none", "\\n")  # The last is MySQL's \N.

_SENTINELS = np.array([
    -999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768,
    -6999, 6999, -7999, 7999, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 65535,
])  # fmt: skip
_LEAST_SENTINEL = np.abs(_SENTINELS).min()
_OVERFLOW = 1e30
# A value is no sentinel in a column whose other readings come this close to it.
_NEAR = 0.02
_SAMPLED_CELLS = 2000
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_WITH_MARK = re.compile(r"[-+−(]?[\d.,' \xa0\u202f]*([.,])\d+([eE][-+]?\d+)?[-)]?( ?[^\W\d].*)?")


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type))


def first_cells(column: pa.Array, count: int) -> list[str]:
    """The first cells that are not blank, as text."""
    column = column.drop_null() if column.null_count else column
    cells = column.slice(0, count).to_pylist()
    texts = (str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip() for cell in cells)
    return [text for text in texts if text]


def read_numbers(table: Table, column: pa.Array, request: Request) -> Floats:
    """`to_floats` for a column of the table, with the decimal mark that it uses."""
    return to_floats(column, _decimal_mark(table, column, request))


def _decimal_mark(table: Table, column: pa.Array, request: Request) -> str:
    """The mark that a column's cells prove, or else the one that the other columns prove."""
    if not is_text(column):
        return "."
    request.applied.add("decimal")
    if request.options.decimal:
        return request.options.decimal
    if table.decimal == "." and not _has(column, ","):
        return "."
    if mark := _proven_mark([column], 20) or _proven_mark([column], _SAMPLED_CELLS):
        return mark
    if not (_has(column, ",") or _has(column, ".")):
        return "."
    if mark := _proven_mark(filter(is_text, table.columns), 50):
        return mark
    doubtful = next(filter(_THOUSANDS[","].fullmatch, first_cells(column, _SAMPLED_CELLS)), None)
    if doubtful and table.decimal != ",":
        raise RecordError(
            f"{table.source}: the comma in {doubtful!r} may mark decimals or thousands. "
            "Give decimal=',' or decimal='.'."
        )
    return "," if doubtful else "."


def _has(column: pa.Array, mark: str) -> bool:
    """Whether any cell holds the mark. One search of the whole buffer is far quicker than one a cell."""
    if len(column) == 0:
        return False
    _, offsets, characters = column.buffers()
    ends = np.frombuffer(offsets, np.int32)[column.offset :]
    return mark.encode() in characters[ends[0] : ends[len(column)]].to_pybytes()


def _proven_mark(columns: Iterable[pa.Array], count: int) -> str | None:
    """The mark most used in numbers that cannot be whole thousands."""
    votes = {".": 0, ",": 0}
    for column in columns:
        for cell in first_cells(column, count):
            match = _WITH_MARK.fullmatch(cell)
            if (
                match
                and cell.count(match[1]) == 1
                and not _THOUSANDS[match[1]].fullmatch(cell[: match.end(1) + 4].strip("-−( "))
            ):
                votes[match[1]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def starts_plain(column: pa.Array) -> bool:
    """Whether the first cell is a bare number."""
    return not is_text(column) or bool(re.match(_PLAIN, (column[0].as_py() or "").replace(",", ".")))


def to_floats(column: pa.Array, mark: str) -> Floats:
    """NaN for blank cells, and `BAD` for text that is no number."""
    if not is_text(column):
        return _array(column.cast(pa.float64(), safe=False))
    grouped = mark == "," and _has(column, ".")
    pointed = pc.replace_substring(column, ",", ".") if mark == "," else column
    if not grouped:
        try:
            if len(column) > _SAMPLED_CELLS:  # A cast that fails on every cell is slow to do so.
                pointed.slice(0, 20).cast(pa.float64())
            return _array(pointed.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    pointed = pc.utf8_trim_whitespace(pointed)
    plain = pc.match_substring_regex(pointed, _PLAIN)
    if grouped:
        plain = pc.and_not(plain, pc.match_substring(column, "."))
    values = _array(pc.if_else(plain, pointed, None).cast(pa.float64()))
    odd = pc.invert(plain).fill_null(False)
    spellings = column.filter(odd).dictionary_encode()
    meanings = np.array([_number(cell, mark) for cell in spellings.dictionary.to_pylist()])
    values[odd.to_numpy(zero_copy_only=False)] = meanings[spellings.indices.to_numpy()]
    return values


def _array(column: pa.Array) -> Floats:
    return column.to_numpy(zero_copy_only=False, writable=True)


def _number(cell: str, mark: str) -> float:
    """A number as people and spreadsheets write it.

    >>> [_number(cell, ",") for cell in ("1.234,5", "1 234,5", "−2,5", "(2,5)", "2,5-", "I/O Timeout")]
    [1234.5, 1234.5, -2.5, -2.5, -2.5, inf]
    """
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip(" \t\"'")
    if text.casefold() in BLANKS:
        return math.nan
    text = re.sub(r"^([-+]) +", r"\1", text)
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)
    whole, point, fraction = text.partition(mark)
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([ '’{_OTHER_MARK[mark]}]\d{{3}})+", whole):
        whole = re.sub(r"[^-\d]", "", whole)
    text = whole + "." + fraction if point else whole.replace(",", ".")
    return float(text) if re.match(_PLAIN, text) else BAD


def mark_unreadable(values: Floats, column: pa.Array, name: str, request: Request) -> bool:
    """Make sentinels `BAD`, and count them and status text. False for words that no sensor names."""
    if not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= _LEAST_SENTINEL:
        return True
    unreadable = np.isinf(values)
    if request.sensors is None and not np.isfinite(values).any():
        return False
    for what, bad in (("Status text", unreadable), ("Sentinel values", _sentinels(values) & ~unreadable)):
        if bad.any():
            example = repr(column[int(bad.argmax())].as_py())[:40]
            request.tally(f"{what} in {name} read as gaps", bad.sum(), example)
            values[bad] = BAD
    return True


def _sentinels(values: Floats) -> Bools:
    bad = np.abs(values) >= _OVERFLOW
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for sentinel in _SENTINELS[(low - 0.01 <= _SENTINELS) & (high + 0.01 >= _SENTINELS)]:
        exact = (values == sentinel) | (values == float(np.float32(sentinel)))
        if exact.any() and not (np.abs(values[~exact] - sentinel) < _NEAR * abs(sentinel)).any():
            bad |= exact
    return bad
