import ast
import math
import re
import sys
import tomllib

import pytest

from pfleak import Pipeline, PipelineError
from pfleak.cli import main

NETWORK = """\
[TITLE]
Förderleitung
[JUNCTIONS]
A 10
B 20
C 20
D 25 3
E 30
F 5
X 0 1
Y 0
[RESERVOIRS]
R 60
[PIPES]
feed R A 50 {bore} {rough}
1 A B 1000 {bore} {rough} 0 Open ; a comment
2 D C 400 {bore} {rough}
3 D E 600 {bore} {rough} CV
4 E F 500 {narrow} {rough}
side E X 100 {narrow} {rough}
spare A F 900 {narrow} {rough} 0 {spare}
[PUMPS]
P1 B C POWER 5
P2 B C POWER 5
[LEAKAGE]
[OPTIONS]
{options}
Backflow Allowed Yes
[END]
"""


@pytest.fixture
def network(tmp_path):
    def network(options="Units LPS\nHeadloss D-W", bore=300, narrow=200, rough=0.1, spare="Closed"):
        text = NETWORK.format(options=options, bore=bore, narrow=narrow, rough=rough, spare=spare)
        (tmp_path / "net.inp").write_text(text, encoding="cp1252")
        return tmp_path / "net.inp"

    return network


def line_of(path, start="A", end="F", **options):
    return Pipeline.from_epanet(path, start, end, wave_speed=1000, **options)


def test_a_run_becomes_sections_stations_and_branches(network):
    sensors = [
        {"column": "PT1", "measures": "pressure", "node": "C", "side": "downstream"},
        {"column": "FT1", "measures": "flow", "branch": "E"},
    ]
    line = line_of(network(), sensors=sensors)
    sections = [(each.length, each.diameter, each.roughness) for each in line.sections]
    assert sections == [(1000, 0.3, 1e-4), (1000, 0.3, 1e-4), (500, 0.2, 1e-4)]
    assert line.elevation([0, 1000, 1400, 2000, 2500]).tolist() == [10, 20, 25, 30, 5]
    assert [(each.kind, each.position) for each in line.stations] == [("pump", 1000)]
    assert [(each.name, each.position) for each in line.branches] == [("B1", 1400), ("B2", 2000)]
    assert [sensor.position for sensor in line.sensors] == [1000, 2000]
    assert line_of(network(), "R").elevation(0) == 10


@pytest.mark.parametrize("units", ["CFS", "GPM", "MGD", "IMGD", "AFD", "", "LPM", "MLD", "CMH", "CMD", "CMS"])
def test_every_system_of_units(network, units):
    metric = units.startswith(("L", "ML", "CM"))
    options = f"{units and 'Units'} {units}\nHeadloss D-W\nSpecific Gravity 0.85\nViscosity 4"
    line = line_of(network(options, bore=254 if metric else 10, narrow=8))
    first, metres = line.sections[0], 1 if metric else 0.3048
    assert (first.length, first.diameter, first.roughness) == pytest.approx(
        (1e3 * metres, 0.254, 1e-4 * metres)
    )
    assert line.elevation(0) == pytest.approx(10 * metres)
    assert (line.fluid.density, line.fluid.kinematic_viscosity) == pytest.approx((0.85 * 998, 4e-6))


@pytest.mark.parametrize(
    ("law", "coefficient", "slope"),
    [
        ("H-W", 120, (1 / (0.849 * 120 * 0.075**0.63)) ** (1 / 0.54)),
        ("H-W", 165, (1 / (0.849 * 165 * 0.075**0.63)) ** (1 / 0.54)),
        ("C-M", 0.011, 0.011**2 / 0.075 ** (4 / 3)),
    ],
)
def test_other_friction_laws_keep_their_loss_at_a_metre_a_second(network, law, coefficient, slope):
    first = line_of(network(f"Units LPS\nHeadloss {law}", rough=coefficient)).sections[0]
    factor = first.friction_factor or 0.25 / math.log10(first.roughness / 1.11 + 5.74 / 3e5**0.9) ** 2
    assert factor / 0.3 / (2 * 9.80665) == pytest.approx(slope, rel=0.003)


def test_several_routes_are_refused_until_one_is_chosen(network):
    path = network(spare="Open")
    with pytest.raises(PipelineError, match=r"several routes.*via=\['spare'\] or via=\['1'\]"):
        line_of(path)
    assert [line_of(path, via=via).length for via in (["spare"], ["1"], ["C", "4"])] == [900, 2500, 2500]
    assert [branch.position for branch in line_of(path, "R", via=["1"]).branches] == [50, 1450, 2050]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("A", "Y", "no open route"),
        ("A", "FF", "Did you mean 'F'"),
        ("F", "A", "against"),
        ("B", "C", "no pipe"),
    ],
)
def test_a_run_that_cannot_be_is_explained(network, start, end, message):
    with pytest.raises(PipelineError, match=rf"net\.inp: .*{message}"):
        line_of(network(), start, end)


def test_a_faulty_file_and_a_missing_library_are_named(network, monkeypatch):
    with pytest.raises(PipelineError, match=r"net\.inp: not a valid network.*line 15"):
        line_of(network(bore="wide"))
    monkeypatch.setitem(sys.modules, "epanet.toolkit", None)
    with pytest.raises(PipelineError, match=r"pip install '\.\[all\]'"):
        line_of(network())


def edited(path, *changes):
    text = path.read_text(encoding="cp1252")
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, encoding="cp1252")
    return path


@pytest.mark.parametrize(
    ("changes", "branches"),
    [
        ([("[PIPES]", "[PIPES];mains"), ("Y 0", "Y"), ("Headloss", "Headl")], [1400, 2000]),
        ([("X 0 1", "X 0")], [1400]),
        ([("X 100 200 0.1", "X 100 200 0.1 0 Closed")], [1400]),
        (
            [
                ("X 100 200 0.1", "X 100 200 0.1 0 Closed"),
                ("[LEAKAGE]", "[CONTROLS]\nLINK side OPEN AT TIME 6"),
            ],
            [1400, 2000],
        ),
        (
            [
                ("Y 0", "Y 20\nZ 20"),
                ("P2 B C", "P2 Y Z"),
                ("[PUMPS]", "in B Y 4 200 0.1\nout Z C 4 200 0.1\n[PUMPS]"),
            ],
            [1400, 2000],
        ),
        ([("D C 400 300", "D C 400 99999")], [1400, 2000]),
    ],
    ids=["terse", "dead stub", "closed side", "side that a control opens", "manifold", "dummy pipe"],
)
def test_what_is_no_part_of_the_line_is_left_out(network, changes, branches):
    line = line_of(edited(network(), *changes))
    assert (line.length, line.sections[1].diameter) == (2500, 0.3) and len(line.stations) == 1
    assert [branch.position for branch in line.branches] == branches


def test_on_a_looped_network_each_hint_is_a_route(network):
    loops = "a D X 300 200 0.1\nb X F 700 200 0.1\nc A X 2000 200 0.1\n[PUMPS]"
    path = edited(network(), ("[PUMPS]", loops))
    with pytest.raises(PipelineError) as refusal:
        line_of(path)
    hints = list(map(ast.literal_eval, re.findall(r"via=(\[.*?\])", str(refusal.value))))
    assert len({line_of(path, via=via).length for via in hints}) == 2
    assert line_of(path, via=["B", "C", "D", "E"]).length == 2500


def test_init_drafts_the_same_line(network, capsys):
    command = ["init", "--epanet", str(network(spare="Open")), "--from", "A", "--to", "F"]
    assert main(command) == main(command[:3]) == main(["init"]) == 2
    assert "--via 'spare' or --via '1'" in capsys.readouterr().err
    assert main([*command, "--via", "1"]) == 0
    draft = tomllib.loads(capsys.readouterr().out.replace('= "?"', "= 1000"))
    assert Pipeline.from_dict(draft) == line_of(command[2], via=["1"])


def test_the_reference_network_gives_the_geometry_beside_it(shared):
    folder = shared / "working" / "tsnet-network"
    theirs = Pipeline.load(folder / "pipeline.toml")
    ours = line_of(folder / "network.inp", "N0", "N6000", sensors=theirs.sensors)
    assert ours.to_dict() | {"name": theirs.name} == theirs.to_dict()
