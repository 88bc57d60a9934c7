"""What a line's own data have taught of it, as corrections to its pipeline file."""

import json
import math
import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from pfleak.arrays import Floats
from pfleak.errors import SettingError
from pfleak.files import read_manifest, write_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_FORMAT = "pfleak calibration"
# What is forgotten in a day, as random walks: shares of an instrument's reading, of the friction and of the
# wave speed; and seconds by which a clock slips.
DRIFT, FOULING, _SPEED_DRIFT, _CLOCK_DRIFT = 0.001, 0.003, 0.002, 0.05
CORRELATED = 0.1  # of the line: how far friction stays on one side of its mean
_HYDRAULIC_KEYS = ("pipe", "section", "fluid", "product", "station", "branch")
_SENSOR_KEYS = ("measures", "position", "side", "branch", "clock_offset")

_Size = Annotated[float, Field(ge=0)]


class Learnt(NamedTuple):
    """A value with its standard error."""

    value: float
    error: _Size

    def widened(self, error: float) -> "Learnt":
        return Learnt(self.value, math.hypot(self.error, error))


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Span(_Frozen):
    """The pipe from one gauge to the next. Both are factors on the file's values, for each product."""

    start: _Size
    end: _Size
    friction: tuple[Learnt, ...]
    wave_speed: tuple[Learnt, ...]


class Instrument(_Frozen):
    """A sensor reads `zero` + `gain` × the truth, `delay` seconds late, of which `damping` is its own lag.

    The zero is in metres of head or m³/s. The last two are None if no manoeuvre was timed.
    """

    zero: Learnt
    gain: Learnt
    delay: Learnt | None = None
    damping: Learnt | None = None


class Calibration(_Frozen):
    """What `pfleak.calibrate` has learnt of a line. Print it, or see `table`, `plot` and `save`.

    Attributes:
        line: The keys of the pipeline file that it corrects.
        time: When its data ended, if they had timestamps.
        spans: Friction and wave speed between each two gauges.
        sensors: By column: zero, gain, delay and damping.
        answers: By name, the share of a wave that passes an end or a station, or that a branch takes.
        unevenness: The share by which friction varies along the line.
        level_misfit: What the steady levels left unexplained, as a share of the loss of head.
        wave_misfit: The same of the manoeuvres, as a share of their waves.
        calms, manoeuvres: How many of each it was learnt from.
    """

    line: Mapping[str, Any]
    time: datetime | None
    spans: Annotated[tuple[Span, ...], Field(min_length=1)]
    sensors: Mapping[str, Instrument]
    answers: Mapping[str, Learnt]
    unevenness: _Size
    level_misfit: _Size
    wave_misfit: _Size
    calms: int
    manoeuvres: int

    def __repr__(self) -> str:
        from pfleak.report.calibration import calibration_text

        return calibration_text(self)

    __str__ = __repr__

    @property
    def table(self) -> "pd.DataFrame":
        """By `quantity` and `part`: the file's `stated` value, the `learnt` one and its `error`, in SI."""
        from pfleak.report.calibration import calibration_table

        return calibration_table(self)

    def plot(self) -> "Figure":
        """Draw each quantity with its 95% interval, against the pipeline file's value."""
        from pfleak.report.calibration import plot_calibration

        return plot_calibration(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to `path` as JSON, for `calibration=` or `Calibration.load`."""
        content = {"format": _FORMAT, "format_version": FORMAT_VERSION, **self.model_dump(mode="json")}
        write_text(path, json.dumps(content, indent=1) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read what `save` wrote to `path`."""
        advice = "Give a file written by Calibration.save, `pfleak calibrate` or a scan."
        try:
            (file := Path(path).expanduser()).stat()
            content = read_manifest(file, _FORMAT, FORMAT_VERSION, f"{path}: not a calibration. {advice}")
            return cls(**{key: value for key, value in content.items() if not key.startswith("format")})
        except OSError as error:
            raise SettingError(f"{path}: {error.strerror}. {advice}") from None
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise SettingError(f"{path}, {place}: it is damaged ({first['msg']}). {advice}") from None


CalibrationLike = Calibration | str | os.PathLike[str]


def as_calibration(given: CalibrationLike | None, line: Mapping[str, Any]) -> Calibration | None:
    """From whatever a public function was given. It is refused unless it is of the `line` with these keys."""
    if given is None:
        return None
    if not isinstance(given, Calibration | str | os.PathLike):
        raise SettingError(
            f"A {type(given).__name__} is no calibration. Give what pfleak.calibrate returns, or its file."
        )
    found = given if isinstance(given, Calibration) else Calibration.load(given)
    if differences := _differences(found, line):
        place = "The calibration" if found is given else f"{given}: it"
        raise SettingError(
            f"{place} belongs to another line, or to this one before its file was changed: they differ in "
            f"{', '.join(differences)}. Calibrate this pipeline, or leave the calibration out."
        )
    return found


def _differences(calibration: Calibration, line: Mapping[str, Any]) -> list[str]:
    """Names, units and further sensors may differ, since no correction depends on them."""
    ours, theirs = json.loads(json.dumps(line)), json.loads(json.dumps(calibration.line))
    found = [key for key in _HYDRAULIC_KEYS if ours.get(key) != theirs.get(key)]
    known = {sensor["column"]: sensor for sensor in theirs.get("sensor", ())}
    shared = [sensor for sensor in ours["sensor"] if sensor["column"] in known]
    found += [
        f"the {key} of {sensor['column']}"
        for sensor in shared
        for key in _SENSOR_KEYS
        if sensor.get(key) != known[sensor["column"]].get(key)
    ]
    liquids = len(ours.get("product", ())) or 1
    if any({len(span.friction), len(span.wave_speed)} != {liquids} for span in calibration.spans):
        found.append("the number of products")
    return found + ["every sensor"] * (not shared)


def aged(calibration: Calibration, now: datetime | None) -> Calibration:
    """As it stands at another time. Without both timestamps, it is taken to be a day old."""
    days = 1.0
    if now and (then := calibration.time):
        age = now.replace(tzinfo=now.tzinfo or UTC) - then.replace(tzinfo=then.tzinfo or UTC)
        days = abs(age) / timedelta(days=1)
    root = math.sqrt(days)
    spans = tuple(
        span.model_copy(update={"wave_speed": tuple(s.widened(_SPEED_DRIFT * root) for s in span.wave_speed)})
        for span in calibration.spans
    )
    sensors = {
        column: own.model_copy(update={"delay": own.delay and own.delay.widened(_CLOCK_DRIFT * root)})
        for column, own in calibration.sensors.items()
    }
    misfit = math.hypot(calibration.level_misfit, FOULING * root)
    return calibration.model_copy(update={"spans": spans, "sensors": sensors, "level_misfit": misfit})


def bridge_error(calibration: Calibration, position: float) -> float:
    """How far uneven friction may shift the bend that a leak makes in the grade line: σ·√(2ℓx(S − x)/S)."""
    span = next((span for span in calibration.spans if position < span.end), calibration.spans[-1])
    within = max((position - span.start) * (span.end - position), 0) / (span.end - span.start)
    return calibration.unevenness * math.sqrt(2 * CORRELATED * calibration.spans[-1].end * within)


def span_factors(calibration: Calibration, name: str, places: Floats, shares: Floats) -> Floats:
    """The factor on "friction" or "wave_speed" at some places, which hold those `shares` of the products."""
    table = np.array([[each.value for each in getattr(span, name)] for span in calibration.spans])
    spans = np.searchsorted([span.start for span in calibration.spans[1:]], places, side="right")
    return np.vecdot(shares, table[spans])
