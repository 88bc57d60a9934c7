"""When a scan cannot tell, and for how long it could not watch."""

import json

import numpy as np
import pytest

import pfleak
from pfleak.archive import checks
from pfleak.cli import main
from pfleak.detection.swapped_meters import SwapEvidence, swap_evidence
from tests.archive.archives import INFLOW, LINE, OUTFLOW, export, leak, scan, simulated, table

SENSORS = [sensor.column for sensor in LINE.sensors]


def test_a_sound_archive_is_watched_throughout(quiet, scanned):
    assert scan(quiet).attrs == {"verdict": "no leak", "unwatched_hours": 0, "warnings": []}
    assert json.loads((scanned[1] / "scan.json").read_text())["verdict"] == "leak"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("value", "first"), [(0.0, 0), (np.nan, 300), ("held", 300)])
def test_dead_data_cannot_tell(quiet, value, first, tmp_path):
    frame = quiet.copy()
    frame.loc[first:, SENSORS] = frame.loc[first, SENSORS].to_numpy(float) if value == "held" else value
    leaks = scan(frame, output=tmp_path)
    assert leaks.empty and leaks.attrs["verdict"] == "cannot tell"
    assert leaks.attrs["unwatched_hours"] == pytest.approx((1800 - first) / 3600, abs=0.01)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Cannot tell" in page and "No leak" not in page


def test_an_outage_counts_but_a_lost_meter_does_not(quiet, tmp_path):
    frame = quiet.drop(range(600, 720))
    frame.loc[1000:1200, OUTFLOW] = np.nan
    assert scan(frame, output=tmp_path).attrs["verdict"] == "no leak"
    gaps = table(tmp_path, "unwatched")
    np.testing.assert_allclose(gaps[["onset", "duration"]], [[600, 120]], atol=2)


@pytest.mark.parametrize(
    "story", [{"leaks": [leak(5000, 900, 60)]}, {"leaks": [leak(5000, 900)]}, {"valve_moves": [600, 1200]}]
)
def test_swapped_meters_announce_no_leak(story):
    frame = simulated(1800, **story).rename(columns={INFLOW: OUTFLOW, OUTFLOW: INFLOW})
    with pytest.warns(UserWarning, match="look swapped"):
        leaks = scan(frame)
    assert leaks.empty and leaks.attrs["verdict"] == "cannot tell"


def test_one_odd_hour_does_not_void_an_archive(monkeypatch):
    def suspicious(parts, *rest):
        asked.append(sum(map(len, parts())))
        return SwapEvidence(100.0) if len(asked) == 1 else swap_evidence(parts, *rest)

    asked, frame = [], simulated(7200, leaks=[leak(5000, 900, 600)], valve_moves=[2000, 3000])
    frame.loc[5000:, OUTFLOW] *= 1.05
    monkeypatch.setattr(checks, "swap_evidence", suspicious)
    assert len(scan(frame)) == 1
    assert asked[0] < asked[-1] == len(frame)


def test_a_wrong_flow_unit_announces_no_leak(hours):
    with pytest.warns(UserWarning, match="were in m3/h"):
        leaks = scan(hours.assign(**{meter: 3.6 * hours[meter] for meter in (INFLOW, OUTFLOW)}))
    assert leaks.empty and leaks.attrs["verdict"] == "cannot tell"


def test_a_wrong_time_unit_is_refused(quiet):
    with pytest.raises(pfleak.RecordError, match="time_unit"):
        scan(quiet.assign(time=np.arange(len(quiet)) / 3600))


def test_the_command_says_so(quiet, tmp_path, capsys):
    LINE.save(tmp_path / "line.toml")
    data = export(quiet.assign(**dict.fromkeys(SENSORS, 0.0)), tmp_path / "data")
    command = ["scan", str(data), "--pipeline", str(tmp_path / "line.toml"), "--quiet"]
    assert main(command) == 0
    assert capsys.readouterr().out == "Cannot tell whether the line leaks\nTime unwatched: 0.500 h\n"
    assert main([*command, "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out) == [] and "Cannot tell" in printed.err
    assert main([*command, "--json-summary"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "cannot tell"
