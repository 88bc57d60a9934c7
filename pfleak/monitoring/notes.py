"""Warnings about a stream, which may repeat a fault for months."""

import logging
import re
import time

_QUIET_SECONDS = 60
_MOST_KINDS = 1000

_log = logging.getLogger(__name__)


class Notes:
    """Logs a sentence once, and others of its kind at most once a minute. The rest are detail, for -vv."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[str, float]] = {}

    def warn(self, sentence: str) -> None:
        kind, now = re.sub(r"'.*'|\".*\"|\d+", "", sentence), time.monotonic()
        said, when = self._latest.get(kind, ("", now - _QUIET_SECONDS))
        if sentence == said or now < when + _QUIET_SECONDS:
            _log.debug("%s", sentence)
            return
        if len(self._latest) >= _MOST_KINDS:
            self._latest.clear()
        self._latest[kind] = sentence, now
        _log.warning("%s", sentence)
