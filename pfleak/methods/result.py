"""The one result type that every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pfleak.methods.evidence import Panel
from pfleak.pipeline.model import Pipeline


@dataclass(frozen=True, kw_only=True)
class Leak:
    """One leak, in SI units. A field that the method cannot estimate is None.

    Attributes:
        position: Metres from the inlet.
        position_interval: 95% interval (low, high).
        node: The surviving grid node, for the bank methods.
        leak_flow: m³/s, mean while fully open.
        orifice_coefficient: λ in q = λ√h, m^2.5/s, where h is the pressure head at the leak.
        onset: Seconds from the first sample.
        onset_time: The onset by the record's clock, when it has timestamps.
        duration: Seconds until the leak closed; None while it is open at the record's end.
    """

    position: float | None = None
    position_interval: tuple[float, float] | None = None
    node: int | None = None
    leak_flow: float | None = None
    orifice_coefficient: float | None = None
    onset: float | None = None
    onset_time: datetime | None = None
    duration: float | None = None


@dataclass(frozen=True, kw_only=True)
class Result(Leak):
    """What a method found. The fields of `Leak` describe the first leak; `leaks` lists them all.

    Attributes:
        detected: False when the record shows no leak; the leak fields are then None.
        leaks: Every leak found, the first included.
        wave_speed: m/s over the whole line, when the method measured it.
        warnings: What was dropped, assumed or looks wrong, in plain sentences.
        method: The method's name.
        settings: The settings used, whether given or chosen from the data.
        pipeline: The line that was searched.
        evidence: The charts that `plot` draws.
    """

    detected: bool
    leaks: tuple[Leak, ...] = ()
    wave_speed: float | None = None
    warnings: tuple[str, ...] = ()
    method: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict, compare=False)
    pipeline: Pipeline | None = field(default=None, compare=False)
    evidence: tuple[Panel, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        if self.leaks:
            vars(self).update(vars(self.leaks[0]))
        elif self.detected:
            vars(self)["leaks"] = (Leak(**{name: getattr(self, name) for name in Leak.__dataclass_fields__}),)
