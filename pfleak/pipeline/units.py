"""Units as engineers type them, converted to SI once, at the edge."""

import math
import re
from functools import cache
from numbers import Real
from typing import Any

GRAVITY = 9.80665
ATMOSPHERE = 101_325.0

# Spellings that pint lacks or reads otherwise (its barrel is not the oil barrel), by lower-case name.
_SPELLINGS = {
    "barg": "bar", "bara": "bar", "bar": "bar", "mbar": "mbar", "psi": "psi", "psig": "psi", "psia": "psi",
    "pa": "Pa", "kpa": "kPa", "kpag": "kPa", "kpaa": "kPa", "mpag": "MPa", "mpaa": "MPa", "gpa": "GPa",
    "mh2o": "meter_H2O", "mwc": "meter_H2O", "mmh2o": "millimeter_H2O", "fth2o": "foot_H2O",
    "bbl": "oil_barrel", "bpd": "(oil_barrel/day)", "bph": "(oil_barrel/hour)",
    "gpm": "(gallon/minute)", "usgpm": "(gallon/minute)", "mgd": "(1e6*gallon/day)",
    "cfs": "(foot**3/second)",
    "lps": "(liter/second)", "lpm": "(liter/minute)", "cst": "centistokes", "h": "hour", "hr": "hour",
    "degc": "degC", "degf": "degF",
}  # fmt: skip
_EXACT_SPELLINGS = {"C": "degC", "F": "degF", "Mpa": "MPa", "mpa": "MPa", "MPA": "MPa", "M": "m", "KM": "km"}
_ABSOLUTE_UNITS = {"bara", "psia", "kpaa", "mpaa"}
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_UNIT_GRAMMAR = re.compile(r"1?/?[A-Za-zµμ_]+(?:2O)?(?:\^?-?\d)?(?:\s*[/* ]\s*[A-Za-zµμ_]+(?:\^?-?\d)?)*")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _plain(unit: str) -> str:
    """Without typographic signs and without the brackets of bar(g) or psi(a)."""
    unit = unit.translate(str.maketrans({"³": "3", "²": "2", "₂": "2", "·": "*", "°": "deg", "℃": "degC"}))
    return re.sub(r"\s*\(([gaGA])\)$", r"\1", unit.strip()).replace("**", "^")


def _respell(word: re.Match[str]) -> str:
    name, power = word.groups()
    name = _EXACT_SPELLINGS.get(name) or _SPELLINGS.get(name.lower(), name)
    return f"{name}**{power}" if power else name


@cache
def conversion(unit: str, si_unit: str) -> tuple[float, float] | None:
    """(scale, shift) with SI = scale·value + shift, or None when `unit` measures something else.

    >>> conversion("m³/h", "m3/s") == (1 / 3600, 0.0)
    True
    """
    if unit == si_unit:
        return 1.0, 0.0
    if not _UNIT_GRAMMAR.fullmatch(_plain(unit)):
        raise ValueError(f"{unit!r} is not a unit")
    import pint

    source, target = (
        re.sub(r"([A-Za-zµμ_]+(?:2O)?)\^?(-?\d)?", _respell, _plain(text)) for text in (unit, si_unit)
    )
    registry = _registry()
    try:
        if source in ("degC", "degF"):
            zero, hundred = (registry.Quantity(value, source).to(target).magnitude for value in (0.0, 100.0))
            return (hundred - zero) / 100, zero
        return float(registry.parse_expression(source).to(target).magnitude), 0.0
    except pint.DimensionalityError:
        return None
    except pint.PintError:
        raise ValueError(f"{unit!r} is not a known unit") from None


def is_absolute(unit: str) -> bool:
    """Whether the unit's name says absolute pressure, as psia does."""
    return _plain(unit).lower() in _ABSOLUTE_UNITS


def split_quantity(text: str) -> tuple[float, str]:
    """The number and the unit of a string such as "38 mm"."""
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if match is None or (re.match(r"[,.\d]", match[2]) and not match[2].startswith("1/")):
        raise ValueError(
            f'{text!r} is not a number with a unit. Write it like "38.5 mm", with a decimal point'
        )
    return float(match[1]), match[2]


def to_si(value: object, si_unit: str) -> float:
    """A bare number as it is, or a string with its unit converted to `si_unit`. Raises ValueError.

    >>> to_si("38 mm", "m")
    0.038
    """
    if isinstance(value, str):
        number, unit = split_quantity(value)
        factors = conversion(unit or si_unit, si_unit)
        if factors is None:
            raise ValueError(f"{value!r} has the wrong kind of unit. Use one that converts to {si_unit}")
        return factors[0] * number + factors[1]
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a number. Give one in {si_unit}, or a string with its unit")
    return float(value)
