"""Refuse a request that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from pfleak.errors import SettingError

_USABLE_SHARE = 0.5
_ASSUMED_BYTES = 16 * 10**9  # Where the system does not say.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise a SettingError when `what` needs `size` bytes, and that is over half the machine's memory.

    >>> require_memory(8e15, "A bank of 100 candidates", "Lower particles.")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    pfleak.errors.SettingError: A bank of 100 candidates needs 8e+06 GB of memory, ... Lower particles.
    """
    limit = _USABLE_SHARE * _installed()
    if size > limit:
        raise SettingError(
            f"{what} needs {size / 1e9:.3g} GB of memory, and this machine can spare {limit / 1e9:.3g} GB. "
            f"{remedy}"
        )


@cache
def _installed() -> int:
    size = _ASSUMED_BYTES
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            size = min(size, int(Path(path).read_text()))
    return size
