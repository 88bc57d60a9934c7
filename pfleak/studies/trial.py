"""One record of a study: make it, run every method on it, and score each against the truth."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple

from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.errors import PfleakError, RecordError
from pfleak.hydraulics.simulator.simulate import Simulation
from pfleak.methods.live.monitor import detect
from pfleak.methods.locate import Method, locate
from pfleak.methods.result import Leak, Result
from pfleak.records.record import Record
from pfleak.signals.compressed import compress
from pfleak.signals.traces import traces
from pfleak.studies.information import information, position_bound, white_noise
from pfleak.studies.inject import INJECTED
from pfleak.studies.operating_point import OperatingPoint, samples_before
from pfleak.studies.scenarios import Case, Truth, from_file

Row = dict[str, Any]

# A flag is 1 or 0, and like any other number it is NaN where it does not apply.
COLUMNS = {
    "leak": bool,
    "true_position": float,
    "true_leak_flow": float,
    "true_onset": float,
    "position_bound": float,
    "detected": bool,
    "estimate": float,
    "interval_low": float,
    "interval_high": float,
    "error": float,
    "error_pct": float,
    "error_over_bound": float,
    "covered": float,
    "flow_error_pct": float,
    "orifice_error_pct": float,
    "onset_error": float,
    "delay": float,
    "seconds": float,
    "warnings": int,
    "failure": str,
}


class MethodRun(NamedTuple):
    """A method with its options, on the record as `compression` leaves it. `cells` name its row."""

    cells: Row
    method: str | Method
    options: dict[str, Any]
    compression: dict[str, Any]


@dataclass(frozen=True)
class Trial:
    """A record and the runs on it. It is what a worker is sent."""

    cells: Row
    make: Any  # a partial that returns the Case
    seed: int
    runs: tuple[MethodRun, ...]
    bounds: bool

    def rows(self) -> list[Row]:
        """A row for each run."""
        # Threads would add in another order than a worker does, and so change the last digits.
        with _thread_pools().limit(limits=1):
            try:
                case = self.make()
            except RecordError as error:
                if self.make.func is not from_file:
                    raise
                return [_truth(self.make.args[-1]) | _failure(error) for _ in self.runs]
            if self.bounds and math.isnan(case.truth.position_bound):
                case = case._replace(truth=case.truth._replace(position_bound=_or_nan(_bound, case)))
            delays: dict[str, float] = {}
            return [_truth(case.truth) | self._row(case, run, delays) for run in self.runs]

    def _row(self, case: Case, run: MethodRun, delays: dict[str, float]) -> Row:
        try:
            record = _without_truth(case.record)
            data: Any = self._compressed(record, run.compression) if run.compression else record
            start = time.perf_counter()
            result = locate(data, case.pipeline, method=run.method, seed=self.seed, **run.options)
            seconds = time.perf_counter() - start
        except Exception as error:  # A method under study may raise anything.
            return _failure(error)
        row = {
            "detected": result.detected,
            "seconds": seconds,
            "warnings": len(result.warnings),
            "failure": "",
        }
        if result.detected and case.truth.leak:
            rate = run.options.get("false_alarms_per_year", FALSE_ALARMS_PER_YEAR)
            if (key := repr((run.compression, rate))) not in delays:
                delays[key] = _or_nan(_delay, data.with_noise() if run.compression else data, case, rate)
            row["delay"] = delays[key]
        return row | _scores(_reported(result, case), case)

    def _compressed(self, record: Record, settings: Mapping[str, Any]) -> Any:
        options = {"ratio" if name == "compression" else name: value for name, value in settings.items()}
        return compress(record, seed=self.seed, **options)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  It has a pool of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _without_truth(record: Record) -> Record:
    """A simulation knows its leaks, and an injected one names them in a warning. No method may see either."""
    kept: dict[str, Any] = {each.name: getattr(record, each.name) for each in fields(Record)}
    kept["warnings"] = tuple(text for text in record.warnings if not text.startswith(INJECTED))
    return Record(**kept) if isinstance(record, Simulation) else record


def _truth(truth: Truth) -> Row:
    known = {f"true_{name}": getattr(truth, name) for name in ("position", "leak_flow", "onset")}
    return {"leak": truth.leak, **known, "position_bound": truth.position_bound}


def _failure(error: Exception) -> Row:
    return {"detected": False, "warnings": 0, "failure": f"{type(error).__name__}: {error}"}


def _reported(result: Result, case: Case) -> Leak:
    """The first leak, or the nearest when there truly are several."""
    placed = [leak for leak in result.leaks if leak.position is not None]
    if placed and len(getattr(case.record, "leaks", ())) > 1:
        return min(placed, key=lambda leak: abs((leak.position or 0) - case.truth.position))
    return result


def _scores(leak: Leak, case: Case) -> Row:
    def number(value: float | None) -> float:
        return math.nan if value is None else value

    def percent_off(value: float | None, true: float) -> float:
        return 100 * abs(number(value) / true - 1) if true else math.nan

    truth = case.truth
    low, high = leak.position_interval or (math.nan, math.nan)
    error = number(leak.position) - truth.position
    return {
        "estimate": number(leak.position),
        "interval_low": low,
        "interval_high": high,
        "error": error,
        "error_pct": 100 * abs(error) / case.pipeline.length,
        "error_over_bound": error / truth.position_bound if truth.position_bound else math.nan,
        "covered": math.nan if math.isnan(low + truth.position) else float(low <= truth.position <= high),
        "flow_error_pct": percent_off(leak.leak_flow, truth.leak_flow),
        "orifice_error_pct": percent_off(leak.orifice_coefficient, truth.orifice_coefficient),
        "onset_error": number(leak.onset) - truth.onset,
    }


def _or_nan(figure: Callable[..., float], *arguments: Any) -> float:
    """A figure that cannot be had for this record is left blank, and the method's own figures stand."""
    try:
        return figure(*arguments)
    except PfleakError:
        return math.nan


def _delay(record: Any, case: Case, rate: float) -> float:
    """Seconds from the leak's start to the first alarm of `detect`, which the methods share."""
    delays = [
        event.alarm - case.truth.onset
        for event in detect(record, case.pipeline, false_alarms_per_year=rate, positions=False)
        if event.kind == "leak"
    ]
    return min((delay for delay in delays if delay >= 0), default=math.nan)


def _bound(case: Case) -> float:
    if case.ends is None or not isinstance(case.record, Simulation):
        return math.nan
    truth, sensors = case.record.leaks[0], traces(case.record, case.pipeline)
    quiet = samples_before(sensors, truth.onset)
    if truth.opening_time is None or not quiet or not all(map(white_noise, sensors)):
        return math.nan
    leak = {name: getattr(truth, name) for name in ("position", "orifice_coefficient", "opening_time")}
    if truth.duration:
        leak["duration"] = truth.duration
    point = OperatingPoint.measured(case.pipeline, quiet, case.ends, record=case.record)
    found = information(point, leak, truth.onset, sensors)
    bound = position_bound(found.sum(axis=0), case.pipeline.length)
    return bound if math.isfinite(bound) else math.nan
