"""What one reading was asked for, and what it has to tell."""

import codecs
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import tzinfo
from functools import cached_property
from numbers import Integral
from typing import Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pfleak.errors import RecordError, SettingError, suggestion
from pfleak.pipeline.sensors import Sensor
from pfleak.records.names import is_time_name, matching
from pfleak.records.stated_units import measured_by

SECONDS_PER = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
IDLE_OPTION = "The {} option had no effect on this data."
QualityOption = Literal[False] | int | str | Sequence[int | str] | None


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`. None leaves the matter to the data."""

    dayfirst: bool | None = None
    decimal: str | None = None
    timezone: str | tzinfo | None = None
    encoding: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    sheet: str | None = None
    hold: bool | Sequence[str] | None = None
    quality: QualityOption = None
    units: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        choices: dict[str, list[Any]] = {
            "dayfirst": [True, False],
            "decimal": [".", ","],
            "time_unit": list(SECONDS_PER),
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise SettingError(f"{name}={getattr(self, name)!r} is unknown. Choose from {allowed}.")
        for name in ("encoding", "time_column", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise SettingError(f"{name}={getattr(self, name)!r} is not a name. Give it as text.")
        if not isinstance(self.hold, bool | str | list | tuple | None):
            raise SettingError(f"hold={self.hold!r} is unknown. Give True, False or a list of columns.")
        if self.units is not None and not (
            isinstance(self.units, Mapping)
            and all(isinstance(unit, str) and measured_by(unit) for unit in self.units.values())
        ):
            raise SettingError(
                f"units={self.units!r} is unknown. Give known units, by column or by what the data call "
                f"them, as in {{'kgcm': 'kgf/cm2'}}."
            )
        codes = self.good_codes
        if self.quality is True or codes == [] or not all(isinstance(c, Integral | str) for c in codes or ()):
            raise SettingError(
                f"quality={self.quality!r} is unknown. Give the codes that mean good, as in [192, 216], "
                "or False to ignore all codes."
            )
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise SettingError(f"encoding={self.encoding!r} is unknown. Try 'cp1252' or 'gbk'.") from None
        _ = self.zone

    @property
    def given(self) -> list[str]:
        return [name for name in READ_OPTIONS if getattr(self, name) is not None]

    @property
    def good_codes(self) -> list[Any] | None:
        if self.quality is None or self.quality is False:
            return None
        return list(self.quality) if isinstance(self.quality, list | tuple) else [self.quality]

    @cached_property
    def zone(self) -> tzinfo | None:
        if self.timezone is None or isinstance(self.timezone, tzinfo):
            return self.timezone
        try:
            return ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            example = "Give a name such as 'Europe/Berlin' or 'UTC'."
            advice = suggestion(str(self.timezone), available_timezones(), otherwise=example)
            raise SettingError(f"timezone={self.timezone!r} is unknown. {advice}") from None


READ_OPTIONS = tuple(option.name for option in fields(Options))


@dataclass
class Request:
    """One reading under way.

    Attributes:
        sensors: The columns wanted; None for every numeric one.
        seen: Each column or tag met so far, wanted or not, with the unit that the data states.
        applied: The options that the data gave something to decide.
    """

    options: Options
    sensors: tuple[Sensor, ...] | None = None
    seen: dict[str, str] = field(default_factory=dict)
    applied: set[str] = field(default_factory=set)
    _counts: Counter[str] = field(default_factory=Counter)
    _examples: dict[str, str] = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[str]:
        """The sensors' names."""
        return [sensor.column for sensor in self.sensors or ()]

    def afresh(self, **options: Any) -> "Request":
        """The same request with nothing learnt or told yet, for a trial reading."""
        return Request(replace(self.options, **options) if options else self.options, self.sensors)

    def is_sensor(self, name: str) -> bool:
        """Whether a wanted column answers to the name."""
        return any(matching(column, [name]) for column in self.columns)

    def count_sensors(self, names: Sequence[str]) -> int:
        """How many of the wanted columns are among the names."""
        return sum(bool(matching(column, names)) for column in self.columns)

    def sensor_places(self, names: Sequence[str]) -> set[int]:
        """Where the wanted columns stand among the names."""
        return {index for column in self.columns for index in matching(column, names)}

    def is_time(self, name: str) -> bool:
        """Whether the name is the chosen `time_column`, or without one a name of time."""
        wanted = self.options.time_column
        return is_time_name(name) if wanted is None else bool(matching(wanted, [name]))

    def sheets(self, names: Sequence[str], source: str) -> Sequence[str]:
        """The chosen one of a file's sheets, tables or groups, or else all."""
        self.applied.add("sheet")
        if (wanted := self.options.sheet) is None:
            return names
        if not (found := matching(wanted, names)):
            raise RecordError(f"{source}: no sheet {wanted!r}. {suggestion(wanted, names)}")
        return [names[found[0]]]

    def warn(self, sentence: str) -> None:
        self._examples.setdefault(sentence, "")

    def warn_of_idle_options(self) -> None:
        for name in self.options.given:
            if name not in self.applied:
                self.warn(IDLE_OPTION.format(name))

    def tally(self, what: str, count: Any, example: str = "") -> None:
        """Add to the count that ends a warning, so that a fault met in many blocks is told once."""
        if count:
            self._counts[what] += int(count)
            self._examples.setdefault(what, example and f", such as {example}")

    @property
    def tallied(self) -> Counter[str]:
        return self._counts

    def take_warnings(self) -> tuple[str, ...]:
        """The warnings since the last call."""
        warnings = tuple(
            f"{what}: {self._counts[what]}{example}." if what in self._counts else what
            for what, example in self._examples.items()
        )
        self._counts.clear()
        self._examples.clear()
        return warnings
