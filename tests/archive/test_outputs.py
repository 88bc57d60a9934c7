"""The report, the spreadsheets, the map and the command."""

import json
import re
import zipfile
from dataclasses import replace

import pandas as pd
import pytest

import pfleak
from pfleak.cli import main
from pfleak.methods.pf import refinement
from pfleak.methods.pf.explanations import explanations
from pfleak.methods.pf.stages import climbed
from tests.archive.archives import LINE, export, line_with, scan, table

NAME, TAG = "=1+1 <script>alert(1)</script>", "@SUM(A1)<b>"


@pytest.fixture(scope="module")
def output(hours, quiet, tmp_path_factory):
    """Two lines; the second runs due east along the equator, and has names that are not plain text."""
    sensors = LINE.to_dict()["sensor"]
    frame = hours.rename(columns={sensors[0]["column"]: TAG})
    sensors[0]["column"] = TAG
    line = line_with(name=NAME, sensor=sensors, route=[[0, 0], [0.127, 0]])
    folder = tmp_path_factory.mktemp("outputs")
    scan({"field": hours, NAME: frame}, [LINE, line], folder, excel=True)
    return folder


def test_the_report_is_self_contained_and_starts_with_the_verdict(output):
    page = (output / "report.html").read_text()
    headings = re.findall("<h[12][^>]*>(.*?)<", page)
    assert re.fullmatch(r"2 leaks detected: 1\.[56]\d m³ lost", headings[0])
    assert headings[1:] == [
        "Leaks", "The lines", "Evidence", "The whole archive", "Balance", "Flow inventory", "Other events",
        "Data quality", "Sources", "For specialists",
    ]  # fmt: skip
    assert page.count('aria-label="Likelihood along the pipe"') == 2
    assert not re.search("src=|https?:", page)


def test_names_stay_text_in_html_csv_and_excel(output):
    page = (output / "report.html").read_text()
    assert "<script>" not in page and "<b>" not in page and "@SUM(A1)&lt;b&gt;" in page
    assert table(output, "quality").loc[4, ["line", "sensor"]].tolist() == [f"'{NAME}", f"'{TAG}"]
    sheets = pd.read_excel(output / "tables.xlsx", sheet_name=None, engine="calamine")
    assert sheets["quality"].loc[4, ["line", "sensor"]].tolist() == [NAME, TAG]
    assert sheets["leaks"].volume.tolist() == pytest.approx(table(output, "leaks").volume.tolist())
    with zipfile.ZipFile(output / "tables.xlsx") as book:
        assert not any(b"<f" in book.read(name) for name in book.namelist() if "worksheets/" in name)


def test_a_route_gives_coordinates_and_geojson(output):
    leaks = table(output, "leaks")
    assert leaks.longitude.isna().tolist() == [True, False]
    assert leaks.longitude[1] == pytest.approx(0.127 * leaks.position[1] / LINE.length)
    features = json.loads((output / "leaks.geojson").read_text())["features"]
    (point,) = (feature for feature in features if feature["geometry"]["type"] == "Point")
    assert point["properties"]["leak"] == 2
    assert point["geometry"]["coordinates"] == pytest.approx([leaks.longitude[1], 0])


def test_the_command_prints_json_alone_and_warns_on_standard_error(scanned, tmp_path, capsys):
    LINE.save(tmp_path / "line.toml")
    (tmp_path / "empty.csv").touch()
    records = [str(scanned[0]), str(tmp_path / "empty.csv")]
    assert main(["scan", *records, "--pipeline", str(tmp_path / "line.toml"), "--json"]) == 0
    printed = capsys.readouterr()
    (leak,) = json.loads(printed.out)
    assert leak["position"] == pytest.approx(5000, abs=140) and leak["onset_time"].startswith(
        "2025-06-01T01:56"
    )
    assert "Warning: Not read" in printed.err and "Locating" in printed.err


def test_the_command_takes_each_lines_own_records(quiet, tmp_path, capsys):
    arguments = ["scan"]
    for name, rows in (("north", 1800), ("south", 900)):
        arguments.insert(1, f"{name}={export(quiet.head(rows), tmp_path / name)}")
        line_with(name="").save(tmp_path / f"{name}.toml")
        arguments += ["--pipeline", str(tmp_path / f"{name}.toml")]
    assert main([*arguments, "--output", str(tmp_path / "output"), "--quiet"]) == 0
    assert capsys.readouterr().out.startswith("No leak detected")
    assert table(tmp_path / "output", "inventory").metered.tolist() == [1800, 900]
    assert main([*arguments, "--output", str(tmp_path)]) == 2


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fit_that_diverged_on_its_way_leaves_a_sound_report(hours, tmp_path, monkeypatch):
    def after_unstable_gains(rough, *inputs, **options):
        gains = replace(rough.gains, gains=100 * rough.gains.gains)
        fit = climbed(rough.line, gains, rough.prior, rough.fit.parameters)
        assert fit.diverged
        return explanations(rough._replace(gains=gains, fit=fit), *inputs, **options)

    monkeypatch.setattr(refinement, "explanations", after_unstable_gains)
    assert len(scan(hours, output=tmp_path)) == 1
    assert pfleak.Result.load(tmp_path / "results/leak-0001.json").error_budget["noise"] > 0


def test_a_saved_error_budget_that_is_no_number_is_dropped():
    assert pfleak.Leak(position=5, error_budget={"noise": "nan", "model": 1.0}).error_budget is None
