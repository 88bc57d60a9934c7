"""A first pipeline file, drafted from a record's columns."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.pipeline.epanet import NetworkRoute
from pfleak.pipeline.sensors import UNIT_EXAMPLES
from pfleak.records.names import bare, split_unit
from pfleak.records.read import read_with_request
from pfleak.records.request import Options
from pfleak.records.stated_units import measured_by

_NAME_HINTS = {
    "density": r"\b(dt|dit|rho)(\d|\b)|densi|dichte|密度|плотн",
    "temperature": r"\b(tt|ti|te|t)(\d|\b)|temp|温度",
    "flow": r"\b(ft|fit|fi|fe|q)(\d|\b)|\bq(in|out)|flow|durchfluss|débit|caudal|流量|расход",
    "pressure": r"\b(pt|pit|pi|p|pre)(\d|\b)|\bp(in|out)|press|druck|presi|压力|давлен",
    "head": r"\bh\d|head",
}
_UNIT_HINTS = UNIT_EXAMPLES | {"pressure": "bar, kPa, MPa, psig, or m of the liquid"}
_UNKNOWN = '"?"'
_ANY_SENSOR = """\
# [[sensor]]  # one for each column of the record
# column = "PT1"
# measures = "pressure"
# position = 0
# unit = "bar"
"""
_PREAMBLE = """\
# Replace every "?". A bare number is SI; a string carries its unit, as in "38 mm".
format_version = 1
name = {name}
"""
_LINE = """\
[pipe]  # or a [[section]] table for each of several pipes in series
length = "?"  # such as "14.1 km"
diameter = "?"  # the bore, such as "200 mm"
roughness = "?"  # about "0.05 mm" for steel; or a Darcy friction_factor
wave_speed = "?"  # about 1200 m/s for water in steel; or wall_thickness and youngs_modulus
# elevation = [[0, 0], ["14.1 km", 12]]  # [distance, height] points; level if left out
# material = "PE"  # or "PVC", for a wall that creeps

[fluid]
density = "?"  # 998 for water, in kg/m3
kinematic_viscosity = "?"  # "1 cSt" for water; or [temperature, viscosity] pairs

# [[product]]  # one for each liquid of a batched line, in place of [fluid], with the same keys
# name = "diesel"
# density = 840
# kinematic_viscosity = "4 cSt"

# [[station]]  # one for each pump or valve along the line
# name = "S1"
# kind = "pump"  # or "valve"
# position = "5 km"  # a pressure sensor here needs side = "upstream" or "downstream"

# [[branch]]  # one for each delivery or injection
# name = "B1"
# position = "8 km"  # its meter has branch = "B1" in place of a position
"""


def draft_pipeline(data: Any, run: NetworkRoute | None = None, **options: Any) -> str:
    """The text of a commented pipeline file, which does not load until every "?" is filled in.

    `data` and `options` are those of `read`. With the `run` of an EPANET network, `data` may be None.
    """
    summary, name, sensors = "", "", [_ANY_SENSOR]
    if data is not None:
        record, request = read_with_request(data, None, Options(**options))
        sensors = [_sensor(column, request.seen.get(column, ""), record[column]) for column in record.columns]
        summary = f"# Drafted from {len(record)} samples over {record.duration:g} s.\n"
        name = PurePath(record.source).stem
    preamble = _PREAMBLE.format(name=_quoted(run.tables["name"] if run else name))
    return summary + "\n".join([preamble, *(_run_tables(run) if run else [_LINE]), *sensors])


def _run_tables(run: NetworkRoute) -> Iterator[str]:
    def keys(table: Mapping[str, Any]) -> str:
        return "".join(f"{key} = {_quoted(value)}\n" for key, value in table.items())

    yield "".join(f"# Node {node} is at {position:.10g} m.\n" for node, position in run.positions.items())
    for section in run.tables["section"]:
        yield f"[[section]]\n{keys({'wave_speed': '?'} | section)}"
    yield f"[fluid]\n{keys(run.tables['fluid'])}"
    if "units" in run.tables:
        yield f"[units]  # of the reports\n{keys(run.tables['units'])}"
    for kind in ("station", "branch"):
        yield from (f"[[{kind}]]\n{keys(table)}" for table in run.tables[kind])


def _sensor(column: str, unit: str, values: Floats) -> str:
    """A sensor's table; commented out when nothing says that it is of use."""
    hinted = next((kind for kind, hint in _NAME_HINTS.items() if re.search(hint, bare(column))), None)
    # A length alone may be a level or a vibration, and a single letter a label.
    by_unit = measured_by(unit) if unit != "in" else None
    if by_unit == "pressure" and hinted == "head":
        by_unit = hinted
    kind = by_unit if by_unit and (hinted or len(unit) > 2 or unit.startswith("°")) else hinted
    present = values[np.isfinite(values)]
    found = f"reads {present.min():.5g} to {present.max():.5g}" if len(present) else "has no samples"
    name = split_unit(column)[0] if by_unit and not re.search(r"\(column \d+\)$", column) else column
    lines = [
        "[[sensor]]",
        f"column = {_quoted(name)}  # {found}",
        f"measures = {_quoted(kind or '?')}  # check this: pressure, head, flow, temperature or density",
        f"position = {_UNKNOWN}  # distance from the inlet",
        f"unit = {_quoted(unit)}  # as the record says"
        if by_unit
        else f"unit = {_UNKNOWN}  # such as {_UNIT_HINTS[kind or 'pressure']}",
    ]
    prefix = "" if kind and len(present) else "# "
    return "".join(f"{prefix}{line}\n" for line in lines)


def _quoted(value: Any) -> str:
    """JSON's escapes are also TOML's, which forbids a bare DEL as well."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
