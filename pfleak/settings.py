"""Checks on the arguments of public functions. Each raises a SettingError that names the setting."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from pfleak.errors import SettingError, suggestion


def require_choice(setting: str, name: object, known: Collection[str]) -> None:
    """`name` must be one of `known`."""
    if not isinstance(name, str) or name not in known:
        raise SettingError(f"Unknown {setting} {name!r}. {suggestion(str(name), known)}")


def require_count(setting: str, value: object, least: int = 1) -> None:
    """`value` must be a whole number, `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingError(f"{setting}={value!r} is out of range. Give a whole number, {least} or more.")


def require_number(setting: str, value: object, low: float, high: float = math.inf) -> None:
    """`value` must be a number from `low` up to, but not including, `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        limit = f" and below {high:g}" if high < math.inf else ""
        raise SettingError(f"{setting}={value!r} is out of range. Give a number of at least {low:g}{limit}.")


def worker_count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for: None is one, and -1 is one per core."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise SettingError(f"n_jobs={n_jobs!r} is no worker count. Give 1 or more, or -1 for every core.")
    if n_jobs > 0:
        return int(n_jobs)
    from joblib import cpu_count

    return max(cpu_count() + 1 + int(n_jobs), 1)
