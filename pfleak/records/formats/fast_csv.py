"""The quick way through a large block of CSV that holds only ISO timestamps and decimal numbers.

Archives are mostly such blocks, and one pass over the bytes takes under half the time of splitting and
converting. At the first cell of any other kind it gives up, and the block takes the general way.
"""

import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pfleak.arrays import Bools, Floats, inline_kernel, kernel

Bytes = NDArray[np.uint8]

_ZERO, _POINT, _COMMA, _MINUS, _COLON, _SPACE, _NEWLINE, _T, _E = b"0.,-: \nTe"
_STAMP_LENGTH = len("2025-03-14 09:30:00")
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# Up to 15 digits and these powers are exact, so their quotient is the correctly rounded number.
_MOST_DIGITS = 15
_POWERS = 10.0 ** np.arange(23)
# One more, and it could be a timestamp without its punctuation.
_MOST_WHOLE_DIGITS = 13
_REFUSED = -1


def plain_columns(block: str, width: int) -> list[pa.Array] | None:
    """The typed columns of a block, or None if it is not plain."""
    block = block if block.endswith("\n") else block + "\n"
    first_row = block[: block.find("\n")]
    if not re.fullmatch(r"[-\d.,: Te]+", first_row) or first_row.count(",") != width - 1:
        return None
    stamped = np.array([":" in cell for cell in first_row.split(",")])
    data = np.frombuffer(block.encode(), np.uint8)
    table = np.empty((width, 2 * len(data) // len(first_row)))
    rows = _parse(data, stamped, table)
    if rows == _REFUSED:
        return None
    return [
        pa.array(column.astype(np.int64), pa.timestamp("us")) if stamp else _with_nulls(column)
        for column, stamp in zip(table[:, :rows], stamped, strict=True)
    ]


def _with_nulls(column: Floats) -> pa.Array:
    return pa.array(column, from_pandas=bool(np.isnan(column).any()))


@inline_kernel
def _digit(data: Bytes, at: int) -> int:
    """Above 9 for any other character. An unsigned index spares the check for a negative one."""
    return int((data[np.uint64(at)] + np.int64(0x100 - _ZERO)) & 0xFF)


@inline_kernel
def _digits(data: Bytes, at: int, value: int) -> tuple[int, int]:
    """The place after a run of digits, and `value` with them appended."""
    while _digit(data, at) <= 9:
        value = 10 * value + _digit(data, at)
        at += 1
    return at, value


@inline_kernel
def _number(data: Bytes, start: int) -> tuple[int, float]:
    negative = data[start] == _MINUS
    first = start + 1 if negative else start
    at, mantissa = _digits(data, first, 0)
    whole, decimals = at - first, 0
    if data[at] == _POINT:
        at, mantissa = _digits(data, at + 1, mantissa)
        decimals = at - first - whole - 1
    if at == start:
        return at, np.nan
    if whole > _MOST_WHOLE_DIGITS or not 0 < whole + decimals <= _MOST_DIGITS:
        return _REFUSED, 0.0
    if data[at] == _E and data[at + 1] == _MINUS:
        first = at + 2
        at, exponent = _digits(data, first, 0)
        decimals += exponent
        if not 0 < at - first < 3 or decimals >= len(_POWERS):
            return _REFUSED, 0.0
    return at, (-mantissa if negative else mantissa) / _POWERS[decimals]


@inline_kernel
def _pair(data: Bytes, at: int) -> int:
    """Two digits, or a number too large for any field."""
    tens, ones = _digit(data, at), _digit(data, at + 1)
    return 10 * tens + ones if tens <= 9 and ones <= 9 else 10_000


@inline_kernel
def _stamp(data: Bytes, at: int) -> tuple[int, float]:
    """Microseconds since 1970, for the years until 2099."""
    if at + _STAMP_LENGTH >= len(data):
        return _REFUSED, 0.0
    year, month, day = 100 * _pair(data, at) + _pair(data, at + 2), _pair(data, at + 5), _pair(data, at + 8)
    hour, minute, second = _pair(data, at + 11), _pair(data, at + 14), _pair(data, at + 17)
    punctuated = data[at + 4] == data[at + 7] == _MINUS and data[at + 13] == data[at + 16] == _COLON
    in_range = 1970 <= year < 2100 and 1 <= month <= 12 and hour < 24 and minute < 60 and second < 60
    if not (punctuated and in_range and (data[at + 10] == _SPACE or data[at + 10] == _T)):
        return _REFUSED, 0.0
    leap = year % 4 == 0
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (leap and month == 2):
        return _REFUSED, 0.0
    days = 365 * (year - 1970) + (year - 1969) // 4 + _DAYS_BEFORE[month - 1] + (leap and month > 2) + day - 1
    at += _STAMP_LENGTH
    microseconds = 0.0
    if data[at] == _POINT:
        end, fraction = _digits(data, at + 1, 0)
        if not 1 < end - at <= 10:
            return _REFUSED, 0.0
        at, microseconds = end, (fraction * int(_POWERS[10 - (end - at)]) + 500) // 1000
    return at, (((days * 24 + hour) * 60 + minute) * 60 + second) * 1e6 + microseconds


@kernel
def _parse(data: Bytes, stamped: Bools, table: Floats) -> int:
    """Fill a row of `table` for each column, and count the lines. The data must end with a newline."""
    at, row, last = 0, 0, len(stamped) - 1
    while at < len(data):
        if row == table.shape[1]:
            return _REFUSED
        for column in range(last + 1):
            at, table[column, row] = _stamp(data, at) if stamped[column] else _number(data, at)
            if at == _REFUSED or data[at] != (_NEWLINE if column == last else _COMMA):
                return _REFUSED
            at += 1
        row += 1
    return row
