"""Units as engineers type them, converted to SI once, at the edge."""

import math
import re
from functools import cache, lru_cache
from numbers import Real
from typing import Any

GRAVITY = 9.80665
ATMOSPHERE = 101_325.0

# Spellings that pint lacks or reads otherwise, in lower case. Its barrel is not the oil barrel, and in the
# oil industry M is a thousand and MM a million.
_MEANINGS = {
    "bar": "bar", "mbar": "mbar", "psi": "psi", "Pa": "pa", "hPa": "hpa", "kPa": "kpa", "GPa": "gpa",
    "(100*cmH2O)": "mh2o mwc mwg mws mce mca", "(0.1*cmH2O)": "mmh2o mmwc mmwg mmws",
    "(30.48*cmH2O)": "fth2o ftwc", "(2.54*cmH2O)": "inh2o inwc inwg", "mmHg": "mmhg", "inHg": "inhg",
    "oil_barrel": "b bbl bbls barrel barrels stb", "(1e3*oil_barrel)": "kb kbbl kbbls mbbl mbbls mstb",
    "(1e6*oil_barrel)": "mmbbl mmbbls", "(oil_barrel/day)": "bpd bopd bwpd blpd",
    "(1e3*oil_barrel/day)": "kbd kbpd kbopd mbpd mbopd", "(oil_barrel/hour)": "bph",
    "(oil_barrel/minute)": "bpm", "gallon": "gal gals usgal", "(gallon/minute)": "gpm usgpm",
    "(gallon/hour)": "gph", "(gallon/day)": "gpd", "(1e6*gallon/day)": "mgd",
    "(imperial_gallon/minute)": "igpm", "(1e6*imperial_gallon/day)": "imgd",
    "(foot**3/second)": "cfs", "(foot**3/minute)": "cfm", "(meter**3/hour)": "cmh",
    "(meter**3/day)": "cmd", "(meter**3/second)": "cms cumec cumecs", "(acre_foot/day)": "afd",
    "(liter/second)": "lps", "(liter/minute)": "lpm", "(liter/hour)": "lph", "(1e6*liter/day)": "mld",
    "liter": "ltr", "kiloliter": "kl", "kg": "kg", "kgf": "kgf", "tonne": "t mt te", "(tonne/hour)": "tph",
    "(tonne/day)": "tpd", "pound": "lb lbs lbm", "(1e3*pound)": "klb klbs mlb mlbs", "(1e6*pound)": "mmlb",
    "second": "s sec", "minute": "min", "hour": "h hr hrs hour", "day": "d day",
    "cm": "cm", "km": "km", "foot": "ft", "inch": "in", "centistokes": "cst",
    "degC": "degc celsius centigrade degree_celsius", "degF": "degf fahrenheit degree_fahrenheit",
}  # fmt: skip
_SPELLINGS = {spelling: meaning for meaning, words in _MEANINGS.items() for spelling in words.split()}
_EXACT_SPELLINGS = {"C": "degC", "F": "degF", "Mpa": "MPa", "mpa": "MPa", "MPA": "MPa", "M": "m", "MM": "mm"}
_STANDARD = r"(?i)^(s|n|std ?)(?=m(\^?3|³))"
_RESPELLINGS = {
    r"(?i) per ": "/",
    r"(?i)^deg(rees?)?[ _]?(?=celsius|centigrade|fahrenheit)": "",
    r"(?i)^degrees?[ _]?(?=[cf]$)": "deg",
    r"(?i) (?=(h2o|w[cgs]|hg)$)|(?<=^deg) ": "",
    _STANDARD: "",  # See `is_standard`.
    r"(?i)^(kg|lb)s?(?= ?/ ?(cm|in)\^?2$)": r"\1f",  # A gauge's dial leaves the force unsaid.
}
_AMBIGUOUS = {
    r"(?i:tons?)": "a metric, a short or a long ton. Write t, short_ton or long_ton",
    r"Mt": "a tonne or a million. Write t",
    r"(?i:mbd?)": "a thousand or a million barrels. Write kbbl or MMbbl",
    r"(?i:mgals?)": "a thousand or a million gallons. Write kgal, or MGD for millions a day",
    r"(Mm|MMm|[kK][mM])\^?3": "a thousand cubic metres, or far more. Write ML for a thousand",
}
_TOTALS = {
    "barrel": "bbl", "imperial": None, "gallon": "gal", "foot": "ft3", "pound": "lb", "ton": "t", "kg": "kg",
}  # fmt: skip
_DATUM = re.compile(
    r"(?i)(.*(?:bar|psi|pa|(?:cm|in)\^?2|h2o|hg))[ _,-]*[(\[]?(?:(g|gauge|ü|rel)|(a|abs|absolute))\.?[)\]]?"
)
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_UNIT_GRAMMAR = re.compile(r"1?/?[A-Za-zµμ_]+(?:2O)?(?:\^?-?\d)?(?:\s*[/* ]\s*[A-Za-zµμ_]+(?:\^?-?\d)?)*")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=256)
def _plain(unit: str) -> tuple[str, bool | None]:
    """Without typographic signs and without the ending of barg or psi(a); and whether that says absolute."""
    signs = {"³": "3", "²": "2", "₂": "2", "·": "*", "°": "deg", "º": "deg", "℃": "degC", "℉": "degF"}
    unit = " ".join(unit.translate(str.maketrans(signs)).replace("**", "^").split())
    datum = _DATUM.fullmatch(unit)
    unit = datum[1] if datum else unit
    for pattern, spelling in _RESPELLINGS.items():
        unit = re.sub(pattern, spelling, unit)
    return unit, bool(datum[3]) if datum else None


def _respell(word: re.Match[str]) -> str:
    name, power = word.groups()
    # Letter case matters in a symbol, but not in a word such as Pascal.
    name = _EXACT_SPELLINGS.get(name) or _SPELLINGS.get(name.lower(), name.lower() if len(name) > 4 else name)
    return f"{name}**{power}" if power else name


def _spelt_for_pint(unit: str) -> str:
    return re.sub(r"([A-Za-zµμ_]+(?:2O)?)\^?(-?\d)?", _respell, unit)


@cache
def conversion(unit: str, si_unit: str) -> tuple[float, float] | None:
    """(scale, shift) with SI = scale·value + shift, or None when `unit` measures something else.

    >>> conversion("m³/h", "m3/s") == (1 / 3600, 0.0)
    True
    """
    if unit == si_unit:
        return 1.0, 0.0
    plain = _plain(unit)[0]
    if not _UNIT_GRAMMAR.fullmatch(plain):
        raise ValueError(f"{unit!r} is not a unit")
    for pattern, meanings in _AMBIGUOUS.items():
        if doubtful := re.match(rf"(?:{pattern})\b", plain):
            raise ValueError(f"{unit!r} is ambiguous: {doubtful[0]} may be {meanings}")
    import pint

    source, target = map(_spelt_for_pint, (plain, si_unit))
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
    return _plain(unit)[1] is True


def is_standard(unit: str) -> bool:
    """Whether a flow is already corrected to a standard temperature, as one in Sm3/h is."""
    return bool(re.match(_STANDARD, unit) or re.match(r"(?i)m?stb\b", unit))


def is_gauge(unit: str) -> bool:
    """Whether the unit's name says gauge pressure, as barg does and bar does not."""
    return _plain(unit)[1] is False


def without_datum(unit: str) -> str:
    """The unit of a change of pressure.

    >>> without_datum("psig"), without_datum("bar(a)")
    ('psi', 'bar')
    """
    return _plain(unit)[0]


def volume_of(flow_unit: str) -> str | None:
    """The unit in which such a flow is totalled, unless that is litres or cubic metres.

    >>> volume_of("kbpd"), volume_of("t/h"), volume_of("m3/h")
    ('bbl', 't', None)
    """
    spelt = _spelt_for_pint(_plain(flow_unit)[0])
    return next((total for word, total in _TOTALS.items() if word in spelt), None)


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
