"""Report by exception: a tag that is logged only when it moves keeps its value in between."""

from dataclasses import replace
from typing import TypedDict

import numpy as np

from pfleak.arrays import Floats, held
from pfleak.errors import SettingError, suggestion
from pfleak.records.dates import MICROSECONDS
from pfleak.records.names import matching
from pfleak.records.request import Request
from pfleak.records.samples import Samples, require_room

# Noise makes steps below any size at least half as common as steps just above it. So chance alone gives
# this many steps within twice the smallest, and none below it, about once in 25,000 times.
HEARTBEAT = 900.0  # s: a historian writes even a steady tag within this
_STEPS_AT_DEADBAND = 25
# A tag with times of its own needs fewer, if it also falls silent for this many of the record's rows.
_LONG_SILENCE = 20
# Or it comes this often at its longest wait, and sooner only with steps so many times larger.
_HEARTBEATS = 4
_CLEAR_STEP = 2
_SELDOM = 0.1
_SMALL_STEP = 0.4  # of the median step
# When every tag is silent for more scans than this, the logger was down.
_LONGEST_FILL = 10_000


class Standing(TypedDict, total=False):
    """What one block or file leaves to the next, as JSON values."""

    values: dict[str, float | None]  # Each held tag's latest reading; None where it has none, or went bad.
    time: float  # Of the last row: in seconds since 1970, or as the file had it.


def is_by_exception(time: Floats, values: Floats, long_silence: float) -> bool:
    """Whether a tag's samples come at uneven times, and only after a change of at least some deadband.

    `time` counts from the start of the record. A wait of `long_silence` lets a few samples suffice.
    """
    waits, steps = np.diff(time), np.abs(np.diff(values))
    if len(waits) < 2:
        return len(time) > 0 and time[0] == 0 and long_silence < np.inf and bool((waits > long_silence).all())
    # Historians also write a value after a longest wait, and at the end of an export.
    overdue = waits > 0.99 * waits.max()
    early = ~overdue
    early[-1] = False
    if (
        overdue.sum() >= _HEARTBEATS
        and early.any()
        and steps[early].min() > _CLEAR_STEP * steps[overdue].max()
    ):
        return True
    moved = early | (steps >= np.median(steps))
    slow = waits[moved] > 1.5 * waits.min()
    close = steps[moved] < 1.99 * steps[moved].min()
    # Samples missing from a ramp leave steps that grow with the wait.
    if not slow.any() or close[slow].mean() < 0.25:
        return False
    if close.sum() >= _STEPS_AT_DEADBAND:
        return bool(slow.mean() > 0.05)
    return bool(close.mean() >= 0.5 and waits.max() > long_silence)


def is_uneven(time: Floats) -> bool:
    waits = np.diff(time)
    return len(waits) > 1 and bool(np.quantile(waits, 0.75) > 2 * np.quantile(waits, 0.25))


def _has_small_steps(values: Floats) -> bool:
    """A deadband lets no small step through. A swinging door does, and its tags must not be held."""
    steps = np.abs(np.diff(values))
    return bool(np.any((steps[:-1] > 0) & (steps[:-1] < _SMALL_STEP * np.median(steps))))


def _origin(samples: Samples) -> float:
    return (samples.origin or 0.0) / MICROSECONDS


class Holder:
    """Holds the values of such tags, from one block into the next."""

    def __init__(self, request: Request, standing: Standing | None = None) -> None:
        self.request = request
        self._values = dict((standing or {}).get("values", {}))
        self.standing: Standing = {**(standing or {}), "values": self._values}

    def fill(self, samples: Samples) -> Samples:
        """The merged samples, with NaN for every gap that is left."""
        for column in sorted(self._chosen(samples)):
            self._values.setdefault(column, None)
        if samples.tagged:
            samples = self._with_unmoved_tags(samples)
        indices = [index for index, column in enumerate(samples.columns) if column in self._values]
        if indices:
            if np.isnan(np.delete(samples.values, indices, axis=1)).all():
                samples = self._with_silent_scans(samples)
            for index in indices:
                self._hold(samples.columns[index], samples.values[:, index])
            self.standing["time"] = float(samples.time[-1] + _origin(samples))
        samples.values[np.isinf(samples.values)] = np.nan
        return samples

    def _chosen(self, samples: Samples) -> set[str]:
        hold, columns = self.request.options.hold, samples.columns
        self.request.applied.add("hold")
        if isinstance(hold, bool):
            return set(columns) if hold else set()
        if hold is not None:
            names = [hold] if isinstance(hold, str) else list(map(str, hold))
            known = [*self.request.seen, *self.request.columns]
            if unknown := next((name for name in names if not matching(name, known)), None):
                raise SettingError(f"hold: no column {unknown!r}. {suggestion(unknown, known)}")
            return {columns[index] for name in names for index in matching(name, columns)}
        if len(samples.time) < 3 or not (samples.tagged or np.isnan(samples.values).any()):
            return set()
        time = samples.time - samples.time[0]
        silence = _LONG_SILENCE * np.quantile(np.diff(time), 0.25) if samples.tagged else np.inf
        found = set()
        for column, values in zip(columns, samples.values.T, strict=True):
            good = np.isfinite(values)
            if is_by_exception(time[good], values[good], silence if silence < time[-1] else np.inf):
                found.add(column)
                self.request.warn(
                    f"{column} is logged only when it changes, so each value was held until the next. "
                    "Give hold=False to keep the gaps."
                )
            elif good.mean() < _SELDOM and is_uneven(time[good]) and not _has_small_steps(values[good]):
                self.request.warn(
                    f"{column} has few samples, at uneven times. If it is logged only when it changes, "
                    f"give hold=[{column!r}]."
                )
        return found

    def _hold(self, column: str, values: Floats) -> None:
        series = np.concatenate([np.array([self._values[column]], float), values])
        values[:] = held(series)[1:]
        self._values[column] = float(values[-1]) if np.isfinite(values[-1]) else None

    def _with_unmoved_tags(self, samples: Samples) -> Samples:
        """A long table has no row at all for a tag that did not move."""
        absent = [c for c, value in self._values.items() if value is not None and c not in samples.columns]
        if not absent:
            return samples
        values = np.pad(samples.values, ((0, 0), (0, len(absent))), constant_values=np.nan)
        return replace(samples, values=values, columns=(*samples.columns, *absent))

    def _with_silent_scans(self, samples: Samples) -> Samples:
        """Add the rows that no tag wrote, at the shortest usual interval of any."""
        waits = [np.diff(samples.time[~np.isnan(values)]) for values in samples.values.T]
        scans = [np.quantile(wait, 0.1, method="lower") for wait in waits if len(wait)]
        if not scans:
            return samples
        scan = round(float(min(scans)), 9)
        before = [round(self.standing["time"] - _origin(samples), 6)] if "time" in self.standing else []
        known = np.concatenate([before, samples.time])
        missed = np.maximum(np.round(np.diff(known) / scan) - 1, 0).astype(int)
        missed[missed > _LONGEST_FILL] = 0
        require_room((len(known) + missed.sum()) * len(samples.columns), samples.source)
        counts = np.arange(missed.sum()) - np.repeat(np.cumsum(missed) - missed, missed) + 1
        time = np.union1d(samples.time, np.round(np.repeat(known[:-1], missed) + scan * counts, 9))
        values = np.full((len(time), len(samples.columns)), np.nan)
        values[np.searchsorted(time, samples.time)] = samples.values
        return replace(samples, time=time, values=values)
