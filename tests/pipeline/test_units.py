import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.pipeline.fluids import Fluid, Product
from pfleak.pipeline.sensors import Sensor
from pfleak.pipeline.units import to_si

OIL = Fluid(density=850)
POUND_PER_SQUARE_INCH = 0.45359237 * 9.80665 / 0.0254**2
GALLON = 231 * 0.0254**3


def reading(value, measures, unit, **keys):
    scale, shift = Sensor(column="x", measures=measures, position=0, unit=unit, **keys).conversion(OIL)
    return scale * value + shift


@pytest.mark.parametrize(
    ("unit", "si"),
    [
        ("m3/h", 1 / 3600),
        ("m³/h", 1 / 3600),
        ("L/s", 1e-3),
        ("l/min", 1e-3 / 60),
        ("bbl/d", 42 * GALLON / 86400),
        ("gpm", GALLON / 60),
        ("kg/s", 1 / 850),
        ("t/h", 1000 / 3600 / 850),
    ],
)
def test_flow_units(unit, si):
    assert reading(1, "flow", unit) == pytest.approx(si)


@pytest.mark.parametrize(
    ("unit", "gauge"),
    [
        ("bar", 1e5),
        ("barg", 1e5),
        ("bar(a)", 1e5 - 101_325),
        ("psig", POUND_PER_SQUARE_INCH),
        ("psia", POUND_PER_SQUARE_INCH - 101_325),
        ("kPa", 1e3),
        ("MPa", 1e6),
        ("kgf/cm2", 98_066.5),
        ("mH2O", 9806.65),
        ("m", 850 * 9.80665),
    ],
)
def test_pressure_units(unit, gauge):
    assert reading(1, "pressure", unit) == pytest.approx(gauge)


def test_the_atmosphere_is_taken_off_once():
    assert reading(20, "pressure", "psia", absolute=True) == reading(20, "pressure", "psi", absolute=True)


def test_temperatures():
    assert reading(68, "temperature", "degF") == pytest.approx(293.15)
    assert reading(20, "temperature", "°C") == pytest.approx(293.15)


@pytest.mark.parametrize(
    ("text", "metres"), [("12 in", 0.3048), ("1ft", 0.3048), ("1 mi", 1609.344), ("2", 2)]
)
def test_lengths(text, metres):
    assert to_si(text, "m") == pytest.approx(metres)


@pytest.mark.parametrize(
    "value", ["38,5 mm", "1 000 m", "38 kg", "38 furlongz", "mm", True, float("nan"), "9 m**9**9"]
)
def test_doubtful_quantities_are_refused(value):
    with pytest.raises(ValueError, match=r"not a|wrong kind"):
        to_si(value, "m")


@pytest.mark.parametrize(
    ("unit", "noise", "pascals"), [("bar", 500, 500), ("bar", "0.01 bar", 1000), ("m", 0.2, 1667.13)]
)
def test_noise_is_si_unless_it_has_a_unit(unit, noise, pascals):
    sensor = Sensor(column="x", measures="pressure", position=0, unit=unit, noise=noise)
    assert sensor.noise_si(OIL) == pytest.approx(pascals)


BARREL, POUND, HOUR, DAY, WATER = 42 * GALLON, 0.45359237, 3600, 86_400, 9806.65
DEFINITIONS = {
    "pressure": {
        "bar|barg|bar g|bar(g)|BAR G|barü": 1e5, "bara|bar(a)|bar abs": 1e5 - 101_325, "mbar|mbarg": 100,
        "psi|psig|PSI (G)|lb/in2": POUND_PER_SQUARE_INCH, "psia": POUND_PER_SQUARE_INCH - 101_325,
        "kPa|KPA|kPa(g)": 1e3, "MPa|MPag|Mpa": 1e6, "kgf/cm2|kg/cm2|Kg/cm²g|KG/CM2 (G)": 98_066.5,
        "mH2O|m H2O|mWC": WATER, "inH2O": 0.0254 * WATER, "m": 850 * 9.80665, "ft": 0.3048 * 850 * 9.80665,
    },
    "flow": {
        "m3/h|m³/h|M3/HR|Sm3/h|Nm3/h": 1 / HOUR, "L/s|L/S|l/sec|LPS": 1e-3, "L/min|L/MIN": 1e-3 / 60,
        "ML/d|MLD": 1e3 / DAY, "gpm|GPM|gal/min": GALLON / 60, "MGD": 1e6 * GALLON / DAY,
        "cfs": 0.3048**3, "cfm": 0.3048**3 / 60, "bbl/h|bbls/hr|BPH|barrels per hour": BARREL / HOUR,
        "bbl/d|barrels/day|BBL/D|bpd|b/d": BARREL / DAY, "kbbl/d|Mbbl/d|MBPD|kb/d": 1e3 * BARREL / DAY,
        "MMbbl/d": 1e6 * BARREL / DAY, "kg/s|KG/S": 1 / 850, "t/h|mt/h|MT/H|tonnes/hr": 1e3 / HOUR / 850,
        "lb/h|lbs/hr": POUND / HOUR / 850, "klb/h|Mlb/h": 1e3 * POUND / HOUR / 850,
    },
    "head": {"mm": 1e-3, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344},
    "temperature": {"degC|°C|deg C": 274.15, "degF|°F": 273.15 - 31 / 1.8, "K": 1},
    "density": {"kg/m3": 1, "g/cm3": 1e3, "lb/ft3": POUND / 0.3048**3},
}  # fmt: skip


@pytest.mark.parametrize("measures", DEFINITIONS)
def test_spellings_mean_their_definitions(measures):
    defined = {unit: si for units, si in DEFINITIONS[measures].items() for unit in units.split("|")}
    assert {unit: reading(1, measures, unit) for unit in defined} == pytest.approx(defined, rel=1e-9)


def test_every_spelling_in_the_manual_has_a_definition():
    page = (Path(__file__).parents[2] / "docs/pipeline-file.md").read_text(encoding="utf-8")
    table = re.search(r"^\| Quantity \| Examples.*?\n\n", page, re.M | re.S)[0]
    defined = {unit for kind in DEFINITIONS.values() for units in kind for unit in units.split("|")}
    assert set(re.findall("`(.*?)`", table)) - defined == set()


@pytest.mark.parametrize("unit", ["ton/h", "Mt/h", "mb/d", "Mgal/d", "Mm3/d", "km3/h"])
def test_a_spelling_with_two_meanings_is_refused(unit):
    with pytest.raises(ValueError, match=r"ambiguous.*Write"):
        reading(1, "flow", unit)


def test_heavy_oil_and_the_jet_range_expand_as_oils_do():
    heavy = Fluid(density=995, kinematic_viscosity="900 cSt")
    assert heavy.expansion(303.15) == pytest.approx(Fluid(density=989).expansion(303.15), abs=1e-4)
    swelling = [Product(name="cut", density=density).expansion(303.15) for density in range(760, 800)]
    assert all(0 < lighter - heavier < 1.5e-4 for lighter, heavier in pairwise(swelling))


def test_a_meter_of_standard_volume_is_not_corrected_again(tmp_path):
    table = pfleak.datasets.heated.pipeline.to_dict()
    table["sensor"] = [s | {"unit": "Sm3/h"} if s["measures"] == "flow" else s for s in table["sensor"]]
    heat = {"inlet": "60 degC", "ground": "10 degC", "cooling_length": "20 km"}
    record = pfleak.simulate(table, duration=300, sample_rate=0.2, temperature=heat)
    np.testing.assert_allclose(record["FT_in"], record["FT_out"], rtol=1e-3)
    assert pfleak.scan(record, table, tmp_path, progress=False).empty
    assert abs(pd.read_csv(tmp_path / "inventory.csv").meter_error[0]) < 1e-3
