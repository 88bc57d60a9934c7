"""The keys of a working line: stations, branches, products, viscosity tables and wall materials."""

import pytest

import pfleak
from pfleak.pipeline.fluids import Fluid, Product

PIPE = {"length": "100 km", "diameter": 0.4, "roughness": 5e-5, "wave_speed": 1100, "material": "PE"}
DIESEL = {
    "name": "diesel",
    "density": 840,
    "kinematic_viscosity": [["20 degC", "4 cSt"], ["40 degC", "2.6 cSt"]],
}
PETROL = {"name": "petrol", "density": 740, "kinematic_viscosity": "0.6 cSt"}
SUCTION = {"column": "PT2", "measures": "pressure", "position": "31.07 mi", "side": "upstream", "unit": "bar"}
DELIVERY = {"column": "FT_B1", "measures": "flow", "branch": "B1"}
WORKING = {
    "pipe": PIPE,
    "product": [DIESEL, PETROL],
    "station": [{"name": "S1", "kind": "pump", "position": "50 km"}],
    "branch": [{"name": "B2", "position": "90 km"}, {"name": "B1", "position": "75 km"}],
    "sensor": [SUCTION, DELIVERY, {"column": "DT", "measures": "density", "position": 0, "unit": "g/cm3"}],
}


def test_a_working_line_survives_its_file(tmp_path):
    line = pfleak.Pipeline.from_dict(WORKING)
    line.save(tmp_path / "line.toml")
    assert pfleak.Pipeline.load(tmp_path / "line.toml") == line
    assert [sensor.position for sensor in line.sensors] == [50_000, 75_000, 0]
    assert line.chainage(line.sensors[0]) < line.stations[0].position
    assert [branch.name for branch in line.unmetered_branches] == ["B2"]
    assert line.sensors[2].conversion(line.fluid)[0] == pytest.approx(1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"sensor": [SUCTION | {"side": None, "position": "50 km"}]},
            r"\[\[sensor\]\] 1, side: 'PT2' is at 'S1'",
        ),
        ({"sensor": [{"column": "F", "measures": "flow", "position": "75 km"}]}, "side: 'F' is at 'B1'"),
        ({"sensor": [SUCTION | {"position": "52 km"}]}, "no station or branch stands at 52000 m.*'S1'"),
        ({"sensor": [DELIVERY | {"branch": "b1"}]}, "branch: 'b1' is not a branch.*'B1'"),
        ({"sensor": [DELIVERY | {"position": 10}]}, "'FT_B1' is on 'B1', at 75000 m"),
        ({"sensor": [DELIVERY | {"measures": "pressure"}]}, "only a flow meter"),
        ({"sensor": [{"column": "F", "measures": "flow"}]}, "position is required"),
        ({"sensor": [SUCTION | {"unit": "m"}]}, "another pressure for each product"),
        ({"station": [{"name": "S1", "kind": "pump", "position": "150 km"}]}, r"station\]\] 1.*off the line"),
        ({"branch": [{"name": "B1", "position": 1}] * 2}, r"branch\]\] 2, name: 'B1' is used twice"),
        ({"fluid": {"density": 800}}, r"either one \[fluid\]"),
        ({"product": [{"name": "jet"}]}, "density: this is required"),
        ({"product": [PETROL | {"kinematic_viscosity": [[20, 4e-6], [40, 3e-6]]}]}, "in kelvin"),
        ({"product": [PETROL | {"kinematic_viscosity": [[290, 3e-6], [310, 4e-6]]}]}, "fall as it rises"),
        ({"inlet": {"shut": "yes"}}, r"\[inlet\], shut: 'yes' is not accepted"),
        ({"outlet": {"shutt": True}}, r"\[outlet\]: unknown key 'shutt'.*'shut'"),
        ({"outlet": True}, r"\[outlet\]: True is not a table"),
    ],
)
def test_a_wrong_description_names_the_place(change, message):
    with pytest.raises(pfleak.PipelineError, match=message):
        pfleak.Pipeline.from_dict(WORKING | change)


def test_only_a_shut_end_is_written(tmp_path):
    line = pfleak.Pipeline.from_dict(WORKING | {"inlet": {"shut": True}, "outlet": {"shut": False}})
    line.save(tmp_path / "line.toml")
    loaded, plain = pfleak.Pipeline.load(tmp_path / "line.toml"), pfleak.Pipeline.from_dict(WORKING)
    assert loaded == line != plain
    assert (loaded.inlet.shut, loaded.outlet.shut) == (True, False)
    assert line.to_dict() == plain.to_dict() | {"inlet": {"shut": True}}
    assert not {"inlet", "outlet"} & set(plain.to_dict())


def test_expansion_against_published_figures():
    assert Fluid().expansion(333.15) == pytest.approx(998.21 / 983.20, abs=2e-4)  # steam tables
    # Rules of thumb, per kelvin: 0.12% for petrol and 0.084% for diesel.
    assert Product(**PETROL).expansion(294.15) == pytest.approx(1.0012, abs=5e-5)
    assert Product(**DIESEL).expansion(294.15) == pytest.approx(1.00084, abs=3e-5)
