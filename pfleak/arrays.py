"""Array types and helpers, and the numba options that every kernel shares."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pfleak.compiling import listen

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Gaps are NaN, so `nnan` and `ninf` are left out.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_CACHE_LINE, _BLOCK = 64, 16  # bytes, and the single-precision numbers that fill them


def median(values: Floats) -> float:
    """As `np.median` of one row, which on a short one spends most of its time on checks; NaN if it is empty.

    >>> median(np.array([4.0, 1.0, 9.0, 2.0]))
    3.0
    """
    ordered, count = np.sort(values), len(values)
    if not count or math.isnan(ordered[-1]):
        return math.nan
    return (float(ordered[(count - 1) // 2]) + float(ordered[count // 2])) / 2


def running_integral(x: Floats, y: Floats) -> Floats:
    """From the first `x` to each, by trapezoids.

    >>> running_integral(np.array([0.0, 1, 3]), np.array([0.0, 2, 2])).tolist()
    [0.0, 1.0, 5.0]
    """
    return np.append(0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2))


def held(readings: Floats) -> Floats:
    """With each gap filled by the reading before it.

    >>> held(np.array([np.nan, 1, np.nan, 3])).tolist()
    [nan, 1.0, 1.0, 3.0]
    """
    return readings[np.maximum.accumulate(np.arange(len(readings)) * ~np.isnan(readings))]


def float_fields(names: str) -> list[tuple[str, type]]:
    """The fields of a structured type, from their names with spaces between."""
    return [(name, float) for name in names.split()]


def aligned_zeros(rows: int, columns: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Zeros with columns added so that each row is whole blocks of 16, and starts on a cache line.

    Vector loops along such rows have no scalar tail, and no load that straddles two lines.

    >>> aligned_zeros(2, 30).shape
    (2, 32)
    """
    columns += -columns % _BLOCK
    room = np.zeros(rows * columns + _BLOCK, dtype)
    first = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[first : first + rows * columns].reshape(rows, columns)


def kernel(function: _Function) -> _Function:
    """Compile with numba: cached, without the GIL, and with IEEE division so that loops vectorise.

    The cache misses edits to a callee in another file, so kernels that call each other share a file.
    Where no folder can hold the cache, each process compiles afresh.
    """
    return _cached(function)


def in_place_kernel(function: _Function) -> _Function:
    """A `kernel` that makes no array of its own. It counts no references, so it compiles and runs sooner."""
    return _cached(function, _nrt=False)


def inline_kernel(function: _Function) -> _Function:
    """A small helper that kernels of the same file call in their inner loops. It cannot allocate.

    Called from Python it runs uncompiled, since the code that unpacks arguments is the slowest to compile.
    """
    from numba import typeof

    compiled = _compiled(function, forceinline=True, _nrt=False, no_cpython_wrapper=True)
    if compiled is not function:  # It is, with NUMBA_DISABLE_JIT.
        # Kernels take the function for the compiled one, to which the type refers only weakly.
        vars(function).update(_numba_type_=typeof(compiled), compiled=compiled)
    return function


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    from numba import njit
    from numba.core.types import unliteral

    listen()
    options |= {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled: Any = njit(**options)(function)
    # numba would compile a function anew for each constant that a kernel calls it with.
    if typed := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda types, keywords: typed(tuple(map(unliteral, types)), keywords)
    return compiled


def _cached(function: _Function, **options: Any) -> _Function:
    compiled = _compiled(function, nogil=True, **options)
    # numba refuses a read-only installation and home; with NUMBA_DISABLE_JIT there is nothing to cache.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        compiled._cache.load_overload = partial(_loaded, compiled._cache.load_overload, compiled._cache.flush)
    return cast(_Function, compiled)


def _loaded(load: Callable[..., Any], flush: Callable[[], None], *key: Any) -> Any:
    """None for a cache that is damaged, or names a type that has since moved. It is then built anew."""
    try:
        return load(*key)
    except Exception:  # Unpickling fails in ways that share no base class.
        with suppress(OSError):
            flush()
        return None
