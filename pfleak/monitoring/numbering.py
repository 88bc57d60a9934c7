"""One number for each event of a stream, however often the monitor is restarted.

A restarted monitor is fed the recent samples again, and finds their events again, though not to the last
digit. Each is matched with the report that was printed, and only what it learns after that is passed on.
"""

import logging
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pfleak.events import Event

Report = dict[str, Any]  # an `Event` as JSON values

_log = logging.getLogger(__name__)


def as_event(report: Report) -> Event:
    pairs = {name: tuple(value) for name, value in report.items() if isinstance(value, list)}
    stamp = report["onset_time"] and datetime.fromisoformat(report["onset_time"])
    fields: dict[str, Any] = report | pairs | {"onset_time": stamp}
    return Event(**fields)


class Numbering:
    """Turns a monitor's reports into the stream's.

    Args:
        slack: Seconds by which two monitors may differ on when one event began.
    """

    def __init__(self, slack: float, saved: dict[str, Any]) -> None:
        self._slack, self._count = slack, int(saved.get("count", 0))
        self._printed: dict[int, Report] = {report["number"]: report for report in saved.get("recent", ())}
        self._unmatched = set(self._printed)
        # By the monitor's own number: the stream's number, and the monitor's latest report.
        self._known: dict[int, tuple[int, Report]] = {}
        self._seen = 0

    def saved(self) -> dict[str, Any]:
        return {"count": self._count, "recent": list(self._printed.values())}

    def replayed(self, reports: Sequence[Report], settled: float) -> list[Report]:
        """The news in a replay. Up to `settled` seconds the earlier monitor knew better, having seen more."""
        matches = {report["number"]: self._match(report) for report in reports}
        news = self.news([r for r in reports if matches[r["number"]] or r["alarm"] >= settled], settled)
        self._seen = max(matches, default=0)
        followed = {number for number, report in self._known.values() if report["end"] is None}
        for number, report in self._printed.items():
            if (
                report["end"] is None
                and _lasts(report)
                and number not in followed
                and report["onset"] < settled
            ):
                _log.warning("The saved samples do not show event %d, so its end may go unreported.", number)
        return news

    def news(self, reports: Sequence[Report], settled: float = -math.inf) -> list[Report]:
        """The reports to print, under the stream's numbers."""
        news = []
        for report in reports:
            own = report["number"]
            if own not in self._known and own > self._seen and not self._match(report):
                self._count += 1
                self._known[own] = self._count, {}
            self._seen = max(self._seen, own)
            if own in self._known and (revised := self._revised(report, settled)):
                news.append(revised)
        return news

    def forget(self, start: float) -> list[float]:
        """Drop the events that were over by `start`. Returns the onsets that a replay needs besides."""
        self._printed = {n: report for n, report in self._printed.items() if _last_seen(report) >= start}
        self._known = {own: pair for own, pair in self._known.items() if pair[0] in self._printed}
        self._unmatched &= self._printed.keys()
        needed = [r for n, r in self._printed.items() if _lasts(r) and n not in self._unmatched]
        # Leaks come first, since only a few onsets are kept.
        return [report["onset"] for report in sorted(needed, key=lambda report: bool(report["fault"]))]

    def _revised(self, report: Report, settled: float) -> Report | None:
        number, previous = self._known[report["number"]]
        self._known[report["number"]] = number, report
        changes = {
            name: value for name, value in report.items() if name not in previous or previous[name] != value
        }
        printed = self._printed.get(number, {})
        if report["end"] is not None and report["end"] >= settled and printed.get("end") is None:
            changes["end"] = report["end"]
        self._printed[number] = printed | changes | {"number": number}
        return None if self._printed[number] == printed else self._printed[number]

    def _match(self, report: Report) -> bool:
        """Give a report the number of the nearest like event from before the restart, if there is one."""
        alike = [number for number in sorted(self._unmatched) if self._is_same(self._printed[number], report)]
        if alike:
            number = min(alike, key=lambda number: abs(self._printed[number]["onset"] - report["onset"]))
            self._unmatched.remove(number)
            self._known[report["number"]] = number, report
        return bool(alike)

    def _is_same(self, printed: Report, report: Report) -> bool:
        # A fault may be found anywhere in its course. A loss that begins later is another leak.
        until = _last_seen(printed) if printed["fault"] else printed["alarm"]
        slack = 0.0 if printed["fault"] in ("spike", "dropout") else self._slack
        overlap = printed["onset"] - slack <= report["alarm"] and report["onset"] <= until + slack
        return overlap and _family(printed) == _family(report)


def _family(report: Report) -> tuple[Any, ...]:
    """What stays the same when an event is revised, or judged by another monitor."""
    fault = "jump" if report["fault"] == "settling" else report["fault"]
    return report["sensor"], fault, report["leak_flow"] is None, report["kind"] == "unwatched"


def _lasts(report: Report) -> bool:
    """Whether events of this kind have an end to wait for."""
    kinds = ("leak", "station offtake", "known event", "minor loss", "unwatched", "frozen", "dropout")
    return (report["fault"] or report["kind"]) in kinds


def _last_seen(report: Report) -> float:
    if report["end"] is None:
        return math.inf if _lasts(report) else float(report["alarm"])
    return float(max(report["end"], report["alarm"]))
