"""A scan's findings as tables, in SI units. docs/archives.md describes the columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from pfleak.archive.daily_totals import has_unmetered_branch
from pfleak.archive.stages import LineScan
from pfleak.events import Event
from pfleak.methods.result import Leak

Row = dict[str, Any]
_COLUMNS: dict[str, dict[str, Any]] = {
    "leaks": {
        "line": str, "leak": int, "onset_time": None, "alarm_time": None, "onset": float, "duration": float,
        "ongoing": bool, "position": float, "position_low": float, "position_high": float, "leak_flow": float,
        "volume": float, "orifice_coefficient": float, "longitude": float, "latitude": float, "warnings": str,
        "volume_low": float, "volume_high": float,
    },
    "events": {
        "line": str, "onset_time": None, "onset": float, "duration": float, "kind": str, "sensor": str,
        "fault": str, "flow": float, "reason": str, "station": str, "branch": str, "state": str,
        "volume": float, "note": str,
    },
    "inventory": {
        "line": str, "day": object, "metered": float, "inflow": float, "outflow": float, "imbalance": float,
        "lost_volume": float, "offtake_volume": float, "meter_error": float, "delivered": float,
        "unexplained": float,
    },
    "quality": {
        "line": str, "sensor": str, "samples": int, "coverage": float, "frozen": float, "dropouts": int,
        "spikes": int, "jumps": int,
    },
    "files": {
        "line": str, "file": str, "status": str, "rows": int, "first_time": None, "last_time": None,
        "notes": str,
    },
    "unwatched": {"line": str, "onset_time": None, "onset": float, "duration": float, "reason": str},
}  # fmt: skip
TABLES = tuple(_COLUMNS)


class _Loss(NamedTuple):
    first: float
    last: float
    flow: float


def tables(scans: Sequence[LineScan]) -> dict[str, pd.DataFrame]:
    """Every table, by name. Leaks are numbered line by line."""
    makers = (_leak_rows, _event_rows, _inventory_rows, _quality_rows, _file_rows, _unwatched_rows)
    found = {}
    for name, rows_of in zip(TABLES, makers, strict=True):
        rows = [{"line": scanned.line.name, **row} for scanned in scans for row in rows_of(scanned)]
        found[name] = _frame([{"leak": n, **row} for n, row in enumerate(rows, 1)], _COLUMNS[name])
    return found


def archive_leaks(scanned: LineScan) -> list[Leak]:
    """The leaks, with their onsets counted from the archive's first sample."""
    return [
        replace(result.leaks[0], onset=result.settings["window_start"] + (result.onset or 0.0))
        for result in scanned.results
    ]


def _frame(rows: list[Row], columns: dict[str, Any]) -> pd.DataFrame:
    def column(name: str, kind: Any) -> pd.Series:
        values = [row[name] for row in rows]
        if kind is not None:
            return pd.Series(values, dtype=kind)
        # Lines in different zones keep their own timestamps, as objects.
        return pd.Series(values) if any(values) else pd.Series(values, dtype="datetime64[us]")

    return pd.DataFrame({name: column(name, kind) for name, kind in columns.items()})


def _loss(scanned: LineScan, onset: float | None, duration: float | None, flow: float | None) -> _Loss:
    first = onset or 0.0
    return _Loss(first, scanned.stream.last if duration is None else first + duration, flow or 0.0)


def _leak_loss(scanned: LineScan, leak: Leak) -> _Loss:
    """With its volume spread evenly over its time."""
    loss = _loss(scanned, leak.onset, leak.duration, None)
    return loss._replace(flow=(leak.volume or 0.0) / max(loss.last - loss.first, 1e-9))


def _duration(event: Event) -> float | None:
    return None if event.end is None else event.end - event.onset


def _leak_rows(scanned: LineScan) -> Iterator[Row]:
    for leak, result, event in zip(archive_leaks(scanned), scanned.results, scanned.leaks, strict=True):
        first, last, _ = _leak_loss(scanned, leak)
        least, most = leak.volume_interval or (None, None)
        low, high = leak.position_interval or (None, None)
        longitude, latitude = leak.coordinates or (None, None)
        yield vars(leak) | {
            "alarm_time": scanned.stream.clock.timestamp(event.alarm),
            "duration": last - first,
            "ongoing": leak.duration is None,
            "position_low": low,
            "position_high": high,
            "volume": leak.volume or 0.0,
            "volume_low": least,
            "volume_high": most,
            "longitude": longitude,
            "latitude": latitude,
            "warnings": " ".join(result.warnings),
        }


def _event_rows(scanned: LineScan) -> Iterator[Row]:
    for event in scanned.listed:
        if event.kind != "leak":
            names = {
                name: getattr(event, name) or ""
                for name in ("sensor", "fault", "station", "branch", "state", "note")
            }
            yield vars(event) | names | {"duration": _duration(event), "flow": event.leak_flow}


def _inventory_rows(scanned: LineScan) -> Iterator[Row]:
    leaks = [_leak_loss(scanned, leak) for leak in archive_leaks(scanned)]
    offtakes = [
        _loss(scanned, event.onset, _duration(event), event.leak_flow)
        for event in scanned.listed
        if event.kind in ("station offtake", "known event", "minor loss")
    ]
    for day in scanned.days:
        lost, taken = (
            sum(flow * max(min(last, day.last) - max(first, day.first), 0.0) for first, last, flow in losses)
            for losses in (leaks, offtakes)
        )
        imbalance = unexplained = None
        if day.inflow is not None and day.outflow is not None:
            imbalance = day.inflow - day.outflow - (day.delivered or 0.0)
            if not has_unmetered_branch(scanned.line.pipeline):
                losses = (
                    loss for loss in leaks + offtakes if loss.first < day.last and loss.last > day.first
                )
                unexplained = imbalance - sum(flow * day.metered_between(*times) for *times, flow in losses)
        yield vars(day) | {
            "imbalance": imbalance,
            "lost_volume": lost,
            "offtake_volume": taken,
            "unexplained": unexplained,
            "meter_error": unexplained / day.inflow if unexplained is not None and day.inflow else None,
        }


def _quality_rows(scanned: LineScan) -> Iterator[Row]:
    span = scanned.stream.last
    for index, sensor in enumerate(scanned.line.pipeline.sensors):
        faults = [event.fault for event in scanned.events if event.sensor in (sensor.column, None)]
        blanks = [blank for blank in scanned.stream.blanks if blank.column == sensor.column]
        yield {
            "sensor": sensor.column,
            "samples": sum(day.samples[index] for day in scanned.days),
            "coverage": min(sum(day.covered[index] for day in scanned.days) / span, 1.0),
            "frozen": sum(min(blank.last, span) - blank.first for blank in blanks),
            "dropouts": faults.count("dropout"),
            "spikes": faults.count("spike"),
            "jumps": faults.count("jump") + faults.count("settling"),
        }


def _unwatched_rows(scanned: LineScan) -> Iterator[Row]:
    for gap in scanned.unwatched:
        yield {
            "onset_time": scanned.stream.clock.timestamp(gap.first),
            "onset": gap.first,
            "duration": gap.last - gap.first,
            "reason": gap.reason,
        }


def _file_rows(scanned: LineScan) -> Iterator[Row]:
    clock = scanned.stream.clock
    for source in scanned.line.sources:
        ends = [clock.seconds(end) for chunk in source.chunks for end in (chunk.first, chunk.last)]
        yield {
            "file": source.name,
            "status": "read" if not source.error else "read in part" if source.chunks else "not read",
            "rows": sum(chunk.rows for chunk in source.chunks),
            "first_time": clock.timestamp(min(ends)) if ends else None,
            "last_time": clock.timestamp(max(ends)) if ends else None,
            "notes": " ".join(filter(None, [source.error, *source.warnings])),
        }
