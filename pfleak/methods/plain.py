"""Plain immutable values for results to hold, and their JSON form."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from datetime import datetime
from typing import Any

import numpy as np


class FrozenMapping(Mapping[str, Any]):
    """A read-only mapping that, unlike `MappingProxyType`, can be pickled."""

    def __init__(self, items: Mapping[Any, Any]) -> None:
        self._items = {str(key): frozen(value) for key, value in items.items()}

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def frozen(value: Any) -> Any:
    """`value` as mappings, tuples and scalars that JSON can hold. Anything else becomes its text.

    >>> frozen({"nodes": np.arange(2), "limit": math.inf})
    {'nodes': (0, 1), 'limit': 'inf'}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return FrozenMapping(value)
    if isinstance(value, list | tuple):
        return tuple(map(frozen, value))
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)


def finite(number: Any) -> float | None:
    """A Python float, or None in place of NaN and infinity."""
    return float(number) if number is not None and math.isfinite(number) else None


def finite_pair(pair: Any) -> tuple[float, float] | None:
    """Two Python floats, or None unless both are finite."""
    if pair is None:
        return None
    first, second = map(finite, pair)
    return None if first is None or second is None else (first, second)


def jsonable(value: Any) -> Any:
    """Dataclasses and mappings as dicts, sequences as lists, times in ISO 8601, and NaN as None."""
    if is_dataclass(value):
        return {field.name: jsonable(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value.astype(float), np.array(None)).tolist()
    if isinstance(value, tuple):
        return [jsonable(item) for item in value]
    return value.isoformat() if isinstance(value, datetime) else value
