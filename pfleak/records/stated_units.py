"""The units that data states, in its header, a row or column of units, or its cells."""

import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pfleak.errors import RecordError
from pfleak.pipeline.fluids import Fluid
from pfleak.pipeline.sensors import SI_UNITS, Sensor
from pfleak.pipeline.units import ATMOSPHERE, conversion, is_absolute, is_gauge

SAME = (1.0, 0.0)
UNKNOWN_UNIT = "An unknown unit"
_KINDS = ("Pa", "m", "m3/s", "kg/s", "K", "kg/m3")
# Metres of liquid and of water are one unit to most people, and g differs in the third digit.
_SAME_UNIT = 0.01
_LABEL = r"(?i)in(let)?|out(let)?|\d+|(?!v)[a-z]|avg|smp|mean|float\d*|double|real|value|pv"
_CELL = (
    r"^\s*(?P<number>[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?|(?i:nan) )[ \xa0]?"
    r"(?P<unit>(?:[^\PLeE]|[°℃℉%])[\pL\pN/()^ ]*?)\s*$"
)


def rescaling(sensor: Sensor, stated: str, source: str) -> tuple[float, float]:
    """(scale, shift) from a unit in the data to the sensor's. Text that is no unit changes nothing.

    Raises:
        RecordError: The unit is of another kind.
    """
    own = sensor.reading_unit
    # A single letter is as often a label, and "in" as often the inlet.
    letters = ("C", "F", "K") if sensor.measures == "temperature" else ("m",)
    if stated in (own, "", "in") or (len(stated) == 1 and stated not in letters) or not _kind(stated):
        return SAME
    if factors := unit_change(stated, own, sensor.absolute):
        return factors
    theirs = _conversion(sensor, unit=stated)
    if theirs and math.isclose(theirs[0], sensor.conversion(Fluid())[0], rel_tol=_SAME_UNIT):
        return SAME
    raise RecordError(
        f"{source}: {sensor.column!r} is in {stated}, but the pipeline says {sensor.measures} in {own}. "
        f'If the record is right, give that sensor unit = "{stated}".'
    )


def unit_doubt(sensor: Sensor, stated: str) -> str | None:
    """A warning if `rescaling` passes over text that may be a unit. The sensor's own name may have it."""
    if (
        stated in (sensor.reading_unit, "-")
        or stated in sensor.column
        or _kind(stated)
        or re.fullmatch(_LABEL, stated)
    ):
        return None
    return (
        f"{UNKNOWN_UNIT}, {stated!r}, is given for {sensor.column}, which was read as {sensor.reading_unit}. "
        f"Say what it is, as in units={{{stated!r}: {sensor.reading_unit!r}}}."
    )


def unit_change(stated: str, own: str, absolute: bool = False) -> tuple[float, float] | None:
    """(scale, shift) from one unit to another of its kind. A pressure that says no datum has the other's.

    >>> unit_change("mbar", "bara"), unit_change("barg", "bara"), unit_change("bar", "m3/h")
    ((0.001, 0.0), (1.0, 1.01325), None)
    """
    kind = _kind(stated)
    if kind is None or kind != _kind(own):
        return None
    (scale, shift), (own_scale, own_shift) = (conversion(unit, kind) or SAME for unit in (stated, own))
    if is_absolute(stated) or is_gauge(stated):
        shift += ATMOSPHERE * ((absolute or is_absolute(own)) - is_absolute(stated))
    factors = scale / own_scale, (shift - own_shift) / own_scale
    return SAME if np.allclose(factors, SAME, rtol=1e-12, atol=1e-12) else factors


def conversion_warning(name: str, stated: str, own: str) -> str:
    return f"{name} is given in {stated}, and was converted to {own}."


def split_cells(column: pa.Array) -> tuple[pa.Array, pa.Array] | None:
    """The cells without a unit that follows the number, as in "3.2 bar", and those units, if any."""
    number, unit = pc.extract_regex(column, _CELL).flatten()
    counts = unit.drop_null().value_counts().to_pylist()
    # Other words are status text, unless most cells have them.
    present = len(column) - column.null_count
    units = [c["values"] for c in counts if 2 * c["counts"] > present or is_unit(c["values"])]
    if not units:
        return None
    has_unit = pc.is_in(unit, pa.array(units))
    return pc.if_else(has_unit, number, column), pc.if_else(has_unit, unit, "")


def is_unit(text: str) -> bool:
    """Whether a sensor could read in it. After a number, a lone K is as often a thousand."""
    return bool((len(text) > 1 or not re.match("[A-Z]", text)) and _kind(text))


def measured_by(unit: str) -> str | None:
    """What a sensor that reads in `unit` most likely measures."""
    probe = Sensor(column="probe", measures="head", position=0)
    return next((kind for kind in SI_UNITS if unit and _conversion(probe, measures=kind, unit=unit)), None)


def _kind(unit: str) -> str | None:
    try:
        return next((kind for kind in _KINDS if conversion(unit, kind)), None)
    except ValueError:
        return None


def _conversion(sensor: Sensor, **changes: object) -> tuple[float, float] | None:
    try:
        return sensor.model_copy(update=changes).conversion(Fluid())
    except ValueError:
        return None
