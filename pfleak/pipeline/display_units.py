"""The units in which a line's figures are shown: those of its pipeline file."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import mode
from typing import Any, Literal, NamedTuple, Self

from pydantic import model_validator

from pfleak.pipeline.fluids import LIGHTEST_WATER, Fluid
from pfleak.pipeline.sections import Section
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.tables import TomlTable
from pfleak.pipeline.units import conversion, split_quantity, volume_of, without_datum

_LENGTHS = {"mm": 1e-3, "in": 0.0254, "m": 1.0, "ft": 0.3048, "km": 1e3, "mi": 1609.344}
_LONG_LINE = 1e4  # m: from here on, metres and feet take five digits
_SMALL_BORE = 0.1  # m: below this, a leak loses litres and not cubic metres


class Unit(NamedTuple):
    """A unit's name, and its size in SI units."""

    name: str
    size: float

    def text(self, value: float, digits: int = 3) -> str:
        """An SI value in this unit.

        >>> Unit("km", 1e3).text(7210)
        '7.21 km'
        """
        return f"{figure(value / self.size, digits)} {self.name}"


_LITRES_A_SECOND = Unit("L/s", 1e-3)


class UnitChoices(TomlTable):
    """The [units] table. What it leaves out follows from the rest of the file."""

    length: Literal["m", "km", "ft", "mi"] | None = None
    diameter: Literal["mm", "in"] | None = None
    pressure: str | None = None
    flow: str | None = None
    volume: str | None = None

    @model_validator(mode="after")
    def _check_kinds(self) -> Self:
        for quantity in ("pressure", "flow", "volume"):
            if name := getattr(self, quantity):
                _unit(name, quantity, Fluid())
        return self

    def with_typed(self, pipes: Iterable[Any]) -> "UnitChoices":
        """With the units in which the pipes' sizes were typed, which validation turns into metres."""
        tables = [pipe for pipe in pipes if isinstance(pipe, Mapping)]
        lengths, bores = ({_typed(table[key]) for table in tables} for key in ("length", "diameter"))
        length = next((name for name in ("mi", "km", "ft") if name in lengths), None)
        bore = next((name for name in ("in", "mm") if name in bores), None)
        usual_bore = "in" if (self.length or length) in ("ft", "mi") else "mm"
        typed = {"length": length, "diameter": None if bore == usual_bore else bore}
        return self.model_copy(update=typed | self.model_dump(exclude_none=True))


class DisplayUnits(NamedTuple):
    """A unit for each quantity. The defaults serve where no line is known.

    Attributes:
        distance: Along the line.
        length: For heights and short distances.
        pressure: For changes of pressure. Its size is in metres of head.
    """

    distance: Unit = Unit("m", 1.0)
    length: Unit = Unit("m", 1.0)
    diameter: Unit = Unit("mm", 1e-3)
    pressure: Unit = Unit("m", 1.0)
    flow: Unit = _LITRES_A_SECOND
    volume: Unit = Unit("m³", 1.0)

    @classmethod
    def of(
        cls, chosen: UnitChoices, sections: Sequence[Section], sensors: Sequence[Sensor], fluid: Fluid
    ) -> "DisplayUnits":
        """Pressures and flows are shown as most of the sensors read them."""
        customary = chosen.length in ("ft", "mi")
        short, long = ("ft", "mi") if customary else ("m", "km")
        is_long = chosen.length == long or sum(section.length for section in sections) >= _LONG_LINE
        gauges = [s.unit for s in sensors if s.unit and s.measures in ("pressure", "head")]
        # In m³/s, most leaks would be a row of zeros.
        meters = [s for s in sensors if s.unit and s.measures == "flow" and s.conversion(fluid)[0] != 1]
        usual_flow = "L/s" if not customary else "gpm" if fluid.density >= LIGHTEST_WATER else "bbl/h"
        on_line = [str(s.unit) for s in meters if not s.branch]
        flow = chosen.flow or mode(on_line or [usual_flow])
        small = max(section.diameter for section in sections) < _SMALL_BORE
        distance, bore = long if is_long else short, chosen.diameter or ("in" if customary else "mm")
        return cls(
            Unit(distance, _LENGTHS[distance]),
            Unit(short, _LENGTHS[short]),
            Unit(bore, _LENGTHS[bore]),
            _unit(without_datum(chosen.pressure or mode(gauges or [short])), "pressure", fluid),
            _unit(flow, "flow", fluid),
            _unit(chosen.volume or volume_of(flow) or ("L" if small else "m3"), "volume", fluid),
        )

    def place(self, position: float) -> str:
        """A distance along the line, to the metre or the foot, and without idle zeros.

        >>> DisplayUnits(Unit("km", 1e3)).place(8500), DisplayUnits().place(368.5)
        ('8.5 km', '368.5 m')
        """
        places = 1 if self.distance == self.length else 3
        return (
            f"{position / self.distance.size:,.{places}f}".rstrip("0").rstrip(".") + f" {self.distance.name}"
        )

    def span(self, low: float, high: float) -> str:
        """Two estimated places.

        >>> DisplayUnits(Unit("km", 1e3)).span(8500.2, 12_000)
        '8.5 to 12 km'
        """
        return f"{self.place(round(low)).rpartition(' ')[0]} to {self.place(round(high))}"


def figure(value: float, digits: int = 3) -> str:
    """At least `digits` significant digits, and no exponent.

    >>> figure(0.012345), figure(12345.6)
    ('0.0123', '12,346')
    """
    return f"{value:,.{decimals(value, digits)}f}"


def decimals(value: float, digits: int) -> int:
    """How many decimals show `digits` significant digits of `value`."""
    return max(0, digits - 1 - math.floor(math.log10(abs(value)))) if value else 0


def _typed(given: Any) -> str | None:
    """Which of `_LENGTHS` a valid length was typed in, however it was spelt."""
    if not isinstance(given, str):
        return None
    size = (conversion(split_quantity(given)[1] or "m", "m") or (1.0,))[0]
    return next((name for name, known in _LENGTHS.items() if math.isclose(size, known, rel_tol=1e-5)), None)


def _unit(name: str, quantity: str, fluid: Fluid) -> Unit:
    """A mass stands for its volume of `fluid`, and a pressure for its head."""
    if quantity == "flow" and name == _LITRES_A_SECOND.name:
        return _LITRES_A_SECOND
    for si_unit, factor in fluid.si_factors("head" if quantity == "pressure" else quantity).items():
        if factors := conversion(name, si_unit):
            return Unit(name.replace("^", "").replace("3", "³").replace("m2", "m²"), factors[0] * factor)
    raise ValueError(f"{name!r} is not a unit of {quantity}")
