"""Times, places and amounts in words, in a line's own units."""

import unicodedata
from collections import Counter
from collections.abc import Iterable

from pfleak.methods.result import Leak
from pfleak.pipeline.display_units import DisplayUnits, Unit, decimals, figure
from pfleak.pipeline.pipeline import Pipeline

SECONDS = Unit("s", 1.0)
_TIME_UNITS = (Unit("days", 86_400.0), Unit("h", 3600.0), Unit("min", 60.0), SECONDS)


def units_of(pipeline: Pipeline | None) -> DisplayUnits:
    return DisplayUnits() if pipeline is None else pipeline.display_units


def time_unit(seconds: float, least: float = 2) -> Unit:
    """The largest unit of which that time has at least `least`."""
    return next((unit for unit in _TIME_UNITS if seconds >= least * unit.size), SECONDS)


def duration_text(seconds: float) -> str:
    """
    >>> duration_text(90), duration_text(10_800)
    ('90.0 s', '3.00 h')
    """
    return time_unit(seconds).text(seconds)


def flow_text(flow: float, units: DisplayUnits) -> str:
    """L/s also stands in where the meters give no handy unit, so it comes with the other usual one."""
    return units.flow.text(flow) + (f" ({figure(flow * 3600)} m³/h)" if units.flow.name == "L/s" else "")


def distance_number(distance: float, leak: Leak, unit: Unit) -> str:
    """With as many decimals as the leak's interval warrants, and without the unit's name."""
    low, high = leak.position_interval or (0, 0)
    places = min(4, decimals((high - low) / unit.size, 2)) if high > low else 1 if unit.size <= 1 else 3
    return f"{distance / unit.size:,.{places}f}"


def span_unit(distance: float, units: DisplayUnits) -> Unit:
    """Less than a kilometre or a mile is paced out in metres or feet."""
    return units.distance if distance >= units.distance.size else units.length


def counted(kinds: Iterable[str]) -> str:
    """
    >>> counted(["pump change", "spike", "spike"])
    '2 spikes and 1 pump change'
    """
    return listed([f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in Counter(kinds).most_common()])


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def isolated(name: str) -> str:
    """A name to set in a sentence. One that runs from right to left would carry off the figures after it."""
    backward = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in name)
    return f"\u2068{name}\u2069" if backward else name


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
