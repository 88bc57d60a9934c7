"""A line is learnt from its own operation, and what was learnt is used, aged or refused."""

import json
import pickle
from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pfleak
from pfleak.cli import main
from pfleak.datasets.rig import sensor_tables
from pfleak.pipeline.calibration import aged, bridge_error
from tests.studies.bounds import bounds_only
from tests.truth import holds

START, LENGTH, FLOW = datetime(2025, 5, 1), 20_000, 0.07
SENSORS = sensor_tables([0, 10_000, LENGTH], "kPa", [0, LENGTH], "L/s")
PIPE = {"length": LENGTH, "diameter": 0.3, "friction_factor": 0.018, "wave_speed": 1100}
LINE = pfleak.Pipeline(pipe=PIPE, sensors=SENSORS, name="main")
# As it really is: slower waves, more friction in the second half, and instruments that are out.
BUILT = pfleak.Pipeline(
    sections=[PIPE | {"length": 10_000, "wave_speed": 1050, "friction_factor": f} for f in (0.0189, 0.0207)],
    sensors=SENSORS,
)
ERRORS = {
    "pressure": {"noise": "1 kPa"},
    "flow": {"noise": "0.15 L/s"},
    "PT2": {"offset": "15 kPa"},
    "PT3": {"clock_offset": 1.5},
    "FT_out": {"gain": 0.98, "damping": 5, "clock_offset": 1.5},
}


def run(duration, seed, leaks=(), moving=False, start=START, **sensors):
    def moves(first, levels):
        times = enumerate(np.arange(first, duration * moving, 2000))
        return [[0, 1]] + [[time + 8 * step, levels[(k + step) % 2]] for k, time in times for step in (0, 1)]

    record = pfleak.simulate(
        BUILT,
        duration=duration,
        sample_rate=1,
        reaches=40,
        inlet={"type": "pump", "flow": FLOW, "head": 200, "speed": moves(600, (1, 0.92))},
        outlet={"type": "valve", "opening": moves(1600, (1, 0.8))},
        leaks=list(leaks),
        sensors=ERRORS | sensors,
        seed=seed,
    )
    return replace(record, start=start)


@cache
def history():
    return run(12_000, 1, [{"position": 5000, "share": 0.08, "onset": 5000, "duration": 400}], moving=True)


@cache
def learnt():
    return pfleak.calibrate(history(), LINE, progress=False)


@cache
def cut():
    """The next day, with a leak of 4% from the first sample."""
    return run(1800, 2, [{"position": 13_000, "share": 0.04}], start=START + timedelta(1))


def near(found, truth, most_error):
    return abs(found.value - truth) < 3 * found.error < 3 * most_error


def test_friction_and_wave_speed_are_learnt_by_span_though_the_data_hold_a_leak():
    for span, friction in zip(learnt().spans, (1.05, 1.15), strict=True):
        # Only the meters' mean is taken to be right, and here it reads 1% low.
        assert near(span.friction[0], friction / 0.99**2, 0.03)
        assert near(span.wave_speed[0], 1050 / 1100, 0.01)


def test_each_sensors_errors_are_learnt():
    sensors = learnt().sensors
    assert sensors["FT_out"].gain.value / sensors["FT_in"].gain.value == pytest.approx(0.98, abs=0.004)
    zeros = [sensors[name].zero.value for name in ("PT1", "PT2", "PT3")]
    assert zeros[1] - (zeros[0] + zeros[2]) / 2 == pytest.approx(15 / 9.79, abs=0.5)
    for name, late in {"PT2": 0, "PT3": 1.5, "FT_in": 0, "FT_out": 6.5}.items():
        assert near(sensors[name].delay, sensors["PT1"].delay.value + late, 0.6 if name == "FT_out" else 0.2)
    assert sensors["FT_out"].damping.value - sensors["FT_in"].damping.value == pytest.approx(5, abs=1.5)


def test_a_valve_answers_a_wave_as_its_law_says():
    # It loses its head as the square of the flow, so its impedance is twice that head over the flow.
    record = history()
    valve = 2 * np.median(record["PT3"]) / 9790 / np.median(record["FT_out"])
    pipe = 1050 / 9.81 / (np.pi * 0.15**2)
    assert near(learnt().answers["outlet"], 2 * pipe / (pipe + valve), 0.3)


def test_a_leak_that_is_open_from_the_first_sample_is_placed_against_it():
    quiet = run(1800, 3, start=START + timedelta(1))
    assert pfleak.locate(quiet, LINE, calibration=learnt()).verdict == "no leak"
    result = pfleak.locate(cut(), LINE, calibration=learnt())
    assert result.onset == 0 and holds(result, cut().leaks[0], 0.2 * LENGTH)
    assert result.leak_flow == pytest.approx(cut().leaks[0].leak_flow, rel=0.1)
    assert abs(result.position - 13_000) < 0.03 * LENGTH


def test_detect_scan_and_a_monitor_find_it_too():
    frame, monitor, live = cut().to_frame(), pfleak.Monitor(LINE, calibration=learnt()), []
    for first in range(0, len(frame), 70):
        live += monitor.update(frame[first : first + 70])
        monitor = pickle.loads(pickle.dumps(monitor))
    for (event,) in (live, pfleak.detect(cut(), LINE, calibration=learnt())):
        assert event.kind == "leak" and event.onset == 0 and holds(event, cut().leaks[0], 0.3 * LENGTH)
    (row,) = pfleak.scan(cut(), LINE, calibration=learnt(), progress=False).itertuples()
    assert row.position_low < 13_000 < row.position_high
    assert row.volume_low < cut().leaks[0].volume < row.volume_high


def test_a_record_that_starts_inside_a_leak_which_closes_is_no_swap_of_the_meters():
    leaks = [{"position": 6000, "share": 0.06, "duration": 1200}]
    leaks += [{"position": 15_000, "share": 0.03, "onset": 3000}]
    first, second = pfleak.scan(run(4000, 4, leaks), LINE, progress=False).itertuples()
    assert first.onset == 0 and first.duration == pytest.approx(1200, abs=30)
    assert second.onset == pytest.approx(3000, abs=15) and abs(second.position - 15_000) < 600


def test_it_widens_with_age():
    soon, late = (aged(learnt(), START + timedelta(days)) for days in (1, 100))
    assert late.sensors["PT2"].delay.error > soon.sensors["PT2"].delay.error
    records = (replace(cut(), start=START + timedelta(days)) for days in (1, 30))
    fresh, stale = (pfleak.locate(record, LINE, calibration=learnt(), onset=0) for record in records)
    assert np.ptp(stale.position_interval) > 2 * np.ptp(fresh.position_interval)


def test_uneven_friction_counts_most_midway_between_gauges():
    errors = [bridge_error(learnt(), place) for place in (0, 5000, 10_000)]
    assert errors == pytest.approx([0, learnt().unevenness * np.sqrt(2 * 2000 * 2500), 0])
    assert 0.03 < learnt().unevenness < 0.12


def test_one_that_the_data_contradict_is_set_aside():
    record = run(1800, 3, start=START + timedelta(1), PT2={"offset": "-45 kPa"})
    result = pfleak.locate(record, LINE, calibration=learnt())
    assert result.verdict == "no leak" and any("set aside" in w and "PT2" in w for w in result.warnings)
    with pytest.warns(UserWarning, match="set aside"):
        assert not pfleak.Monitor(LINE, calibration=learnt()).update(record)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"pipe": PIPE | {"length": 20_001}}, "pipe"),
        ({"sensor": [SENSORS[1] | {"position": 9000}]}, "of PT2"),
    ],
)
def test_one_of_another_line_is_refused(change, named):
    with pytest.raises(pfleak.SettingError, match=f"another line.*{named}"):
        pfleak.Monitor(LINE.to_dict() | change, calibration=learnt())
    pfleak.Monitor(LINE.to_dict() | {"name": "renamed", "sensor": SENSORS[1:]}, calibration=learnt())


def test_it_is_saved_whole_and_a_stored_one_still_opens(tmp_path):
    learnt().save(tmp_path / "line.json")
    assert pfleak.Calibration.load(tmp_path / "line.json") == learnt()
    stored = Path(__file__).with_name("calibration-format-1.json")
    assert holds(pfleak.locate(cut(), LINE, calibration=stored), cut().leaks[0], 0.2 * LENGTH)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 2}, "Upgrade"), ({"format": "x"}, "not a calibration"), ({"spans": []}, "damaged")],
)
def test_a_bad_file_is_named(tmp_path, change, cause):
    learnt().save(path := tmp_path / "bad.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(pfleak.SettingError, match=f"bad.json.*{cause}"):
        pfleak.locate(cut(), LINE, calibration=path)


def test_it_prints_and_plots_against_the_file():
    speeds = learnt().table.query("quantity == 'wave speed'")
    assert speeds.stated.tolist() == pytest.approx([1100, 1100]) and speeds.learnt.between(1030, 1070).all()
    assert "1,100" in str(learnt()) and "kPa" in str(learnt())
    assert len(learnt().plot().axes) == learnt().table.quantity.nunique()


def test_with_no_leak_free_data_nothing_is_learnt():
    with pytest.raises(pfleak.RecordError, match="open throughout"):
        pfleak.calibrate(run(900, 5, [{"position": 9000, "share": 0.2}]), LINE, progress=False)


def test_limits_counts_on_it():
    options = {"record": run(600, 3), "positions": [5000], "duration": 300}
    plain, known = (bounds_only(LINE, calibration=each, **options).table for each in (None, learnt()))
    assert known.position_bound[0] < plain.position_bound[0]


def test_the_command_and_a_scan_both_save_what_they_learn(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LINE.save("line.toml")
    history().between(0, 4500).to_csv("history.csv")
    cut().to_csv("cut.csv")
    assert main(["calibrate", "history.csv", "--pipeline", "line.toml", "--output", "a.json", "--quiet"]) == 0
    assert main(["scan", "history.csv", "--pipeline", "line.toml", "--output", "run", "--quiet"]) == 0
    assert "Wave speed" in capsys.readouterr().out
    for saved in ("a.json", "run/calibration.json"):
        assert main(["locate", "cut.csv", "--pipeline", "line.toml", "--calibration", saved, "--json"]) == 0
        low, high = json.loads(capsys.readouterr().out)["position_interval"]
        assert low < 13_000 < high
