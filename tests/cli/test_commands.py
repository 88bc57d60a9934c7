import json
import subprocess
import sys
from pathlib import Path

import pytest

import pfleak
from pfleak.cli.options import PRESETS, with_flags

LOCATE = "locate lab.csv --pipeline lab.toml --method gradient"


def test_the_module_runs_without_loading_the_library():
    command = [sys.executable, "-X", "importtime", "-m", "pfleak", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == f"pfleak {pfleak.__version__}\n" and "numpy" not in done.stderr


def test_demo_shows_the_truth_and_says_that_it_is_simulated(run):
    status, output, _ = run("demo lab --seed 2")
    truth = pfleak.datasets.lab.simulate(2).leaks[0].position
    assert status == 0 and "Simulated" in output and f"{truth:.1f} m" in output and "Leak at" in output


def test_the_usual_demo_has_a_pump_station_and_a_branch(run):
    status, output, _ = run("demo")
    assert status == 0 and "S1 (pump)" in output and "B1 at" in output and "Leak at" in output
    assert set(PRESETS.split(", ")) == set(pfleak.datasets.RIGS)
    assert "Did you mean 'booster'" in run("demo boster")[2]


def test_init_guesses_density_columns(run):
    Path("tags.csv").write_text("time,DT_in,Dichte,X7 [kg/m3]\n0,840,841,735\n1,840,842,736\n")
    _, output, _ = run("init tags.csv")
    assert output.count('\nmeasures = "density"') == 3 and "# [[station]]" in output


def test_json_is_all_that_is_printed_and_matches_the_files(run):
    Path("lab.toml").write_text("route = [[0, 0], [0.00667, 0]]\n" + Path("lab.toml").read_text())
    status, output, _ = run(
        f"{LOCATE} --json --output r.json --report r.html --geojson r.geojson --set variant=pairs"
    )
    fields = json.loads(output)
    assert status == 0 and fields == pfleak.Result.load("r.json").to_dict()
    assert fields["position"] == pytest.approx(300, abs=30) and fields["settings"]["variant"] == "pairs"
    assert "<h1>Leak at" in Path("r.html").read_text(encoding="utf-8")
    assert (
        json.loads(Path("r.geojson").read_text())["features"][1]["geometry"]["coordinates"]
        == fields["coordinates"]
    )


def test_the_route_of_a_utf16_pipeline_file_is_never_replaced(run):
    route = '{"type": "LineString", "coordinates": [[0, 0], [0.00667, 0]]}'
    Path("route.json").write_text(route)
    Path("lab.toml").write_text('route = "route.json"\n' + Path("lab.toml").read_text(), encoding="utf-16")
    assert "already reads or writes" in run(f"{LOCATE} --geojson route.json")[2]
    assert Path("route.json").read_text() == route


def test_a_tilde_is_the_home_folder_in_every_path(run, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path.cwd()))
    locate = LOCATE.replace("lab.", "~/lab.")
    assert run(f"{locate} --output ~/r.json")[0] == 0 and Path("r.json").exists()
    assert "already reads or writes" in run(f"{locate} --output lab.toml")[2]
    assert "exists" in run("init lab.csv --output ~/lab.toml")[2]
    assert "exists" in run("simulate field --output x.csv --save-pipeline ~/lab.toml")[2]


def test_advice_to_hold_a_column_names_the_flag():
    assert with_flags("give hold=['PT1'].") == "give --hold 'PT1'."
    assert with_flags("give hold=['PT1 [bar]'].") == "give --hold 'PT1 [bar]'."


def test_no_leak_is_an_answer_and_serves_as_a_baseline(run):
    run("simulate lab --output quiet.csv --set leak=false")
    status, output, _ = run("locate quiet.csv --pipeline lab.toml")
    assert status == 0 and output.startswith("No leak detected")
    run("simulate lab --output old.csv --set onset=0 --set position=300")
    _, output, _ = run("locate old.csv --pipeline lab.toml --baseline quiet.csv --json --jobs 1")
    assert json.loads(output)["position"] == pytest.approx(300, abs=40)


def test_reading_options_reach_the_reader(run):
    frame = pfleak.read("lab.csv").to_frame()
    frame.assign(time=frame["time"] * 1000).to_csv("ms.csv", index=False)
    plain = json.loads(run(f"{LOCATE} --json")[1])
    scaled = json.loads(run(f"{LOCATE.replace('lab.csv', 'ms.csv')} --json --time-unit ms --no-hold")[1])
    assert scaled["onset"] == pytest.approx(plain["onset"])


def test_a_scenario_file_is_simulated(run):
    Path("s.toml").write_text("duration = 10\nsample_rate = 2\n[[leak]]\nposition = 100\nonset = 5\n")
    assert run("simulate s.toml --pipeline lab.toml --output s.csv --set duration=20")[0] == 0
    assert len(pfleak.read("s.csv", "lab.toml")) == 40


def test_init_prints_or_writes_a_draft(run):
    _, draft, _ = run("init lab.csv")
    assert 'column = "FT_in"' in draft
    assert run("init lab.csv --output new.toml")[0] == 0
    assert Path("new.toml").read_text(encoding="utf-8") == draft


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("locate absent.csv --pipeline lab.toml", "absent.csv"),
        ("locate lab.csv --pipeline lab.csv", "not valid TOML"),
        ("locate lab.csv --pipeline lab.toml --method npv", "Did you mean 'npw'"),
        (f"{LOCATE} --set varient=pairs", "Did you mean 'variant'"),
        (f"{LOCATE} --set variant", "NAME=VALUE"),
        (f"{LOCATE} --set seed=1", "Use --seed"),
        (f"{LOCATE} --baseline lab.csv", "no setting 'baseline'"),
        (f"{LOCATE} --geojson r.geojson", "Add route"),
        (f"{LOCATE} --report absent/r.html", "no folder"),
        (f"{LOCATE} --report .", "is a folder"),
        (f"{LOCATE} --output ./lab.csv", "already reads or writes"),
        (f"{LOCATE} --report lab.toml", "already reads or writes"),
        (f"{LOCATE} --report r --output r", "already reads or writes"),
        ("locate *.csv --pipeline lab.toml --report lab.csv", "already reads or writes"),
        (f"{LOCATE} --timezone Mars", "--timezone 'Mars' is unknown"),
        ("detect absent.csv --pipeline lab.toml", "absent.csv"),
        ("detect lab.csv --pipeline lab.toml --false-alarms-per-year 0", "above zero"),
        ("detect lab.csv --pipeline lab.toml --time-unit ns", "time"),
        ("monitor lap.csv --pipeline lab.toml", "Did you mean 'lab.csv'"),
        ("monitor . --pipeline lab.toml", "only one file"),
        ("monitor lab.toml --pipeline lab.toml --no-follow", "lab.toml"),
        ("monitor lab.csv --pipeline lab.toml --state lab.csv", "already reads or writes"),
        ("monitor lab.csv --pipeline lab.toml --state absent/s.json", "no folder"),
        ("monitor lab.csv --pipeline lab.toml --hold PT9", "no column 'PT9'"),
        ("simulate lab --output x.xlsx", "written as CSV"),
        ("init lab.csv --output lab.toml", "exists"),
        ("simulate lap --output x.csv", "Did you mean 'lab'"),
        ("simulate lab --output x.csv --set positon=3", "Did you mean 'position'"),
        ("simulate field --output x.csv --save-pipeline lab.toml", "exists"),
        ("simulate s.toml --pipeline lab.toml --output lab.toml", "already reads or writes"),
    ],
)
def test_bad_input_is_explained_and_changes_no_file(run, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, output, errors = run(command)
    assert (status, output) == (2, "") and message in errors
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
