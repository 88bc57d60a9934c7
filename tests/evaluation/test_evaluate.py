"""`evaluate`, against leaks that the simulator opened itself."""

import json

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.cli import main
from pfleak.evaluation import replay
from pfleak.evaluation.injection import as_logged
from pfleak.hydraulics.simulator.historian import past_swinging_door
from pfleak.signals.traces import Trace
from tests.archive.archives import FLOW, LINE, START, export, leak, simulated
from tests.report.browser import CHROMIUM, Report, chromium

TEST, THEFT = leak(4000, 3000, 400, 0.04 * FLOW), leak(9000, 5000, 300)
NOTE = "<img src=x onerror=alert(1)>"
KNOWN = [{"onset_time": START + pd.Timedelta("3000 s"), "duration": 400, "position": 4000, "note": NOTE}]
SETTINGS = {"shares": [0.0002, 0.04], "repeats": 3, "duration": 400, "known_leaks": KNOWN, "progress": False}


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluated")
    data = export(simulated(7200, [TEST, THEFT], valve_moves=[6300]), folder / "data")
    return pfleak.evaluate(data, LINE, output=folder / "out", **SETTINGS), data, folder / "out"


def test_injected_leaks_fare_as_a_real_one_of_their_size(evaluated):
    trials, (test,) = evaluated[0].trials, evaluated[0].known_leaks.itertuples()
    large = trials[trials.share == 0.04]
    assert large.found.all() and not trials.found[trials.share < 0.04].any()
    assert test.found and abs(test.position_error) < 280 and test.note == NOTE
    assert test.delay / 2 < large.delay.median() < 2 * test.delay
    assert large.position_error.abs().median() < 280
    np.testing.assert_allclose(large.volume, large.leak_flow * 400, rtol=0.03)
    np.testing.assert_allclose(large.volume_at_alarm, large.leak_flow * large.delay, rtol=0.1)
    assert set(trials.state) == {"flowing", "manoeuvre"}


def test_no_leak_is_injected_into_another(evaluated):
    trials = evaluated[0].trials
    for real in (TEST, THEFT):
        assert not trials.onset.between(real["onset"] - 400, real["onset"] + real["duration"]).any()


def test_an_alarm_that_the_log_lacks_counts_as_false(evaluated):
    found = evaluated[0]
    np.testing.assert_allclose(found.false_alarms.onset, [5000], atol=20)
    (row,) = found.thresholds.query("in_use").itertuples()
    years = 6800 / (365.25 * 86_400)
    # The published limits of a Poisson count of one.
    np.testing.assert_allclose(
        [row.rate_low, row.rate, row.rate_high], np.array([0.0253, 1, 5.572]) / years, 0.02
    )
    assert found.thresholds.false_alarms_per_year.tolist() == [0.001, 0.1, 10]
    assert set(found.failures.sensor) == {sensor.column for sensor in LINE.sensors}


def test_it_resumes_and_gives_the_same_on_one_worker(evaluated, monkeypatch):
    found, data, output = evaluated
    pd.testing.assert_frame_equal(pfleak.evaluate(data, LINE, n_jobs=1, **SETTINGS).trials, found.trials)
    monkeypatch.setattr(replay, "_replayed", lambda *_: pytest.fail("replayed again"))
    pd.testing.assert_frame_equal(pfleak.evaluate(data, LINE, output=output, **SETTINGS).trials, found.trials)
    with pytest.raises(pfleak.SettingError, match="not an evaluation's"):
        pfleak.evaluate(data, LINE, output=output / "work")
    with pytest.raises(pfleak.SettingError, match="shares"):
        pfleak.evaluate(data, LINE, shares=[2])


def test_a_stricter_threshold_finds_a_faint_leak_later():
    faint = {"shares": [0.004], "repeats": 3, "duration": 300, "progress": False}
    strict, _, lax = pfleak.evaluate(simulated(2400), LINE, **faint).thresholds.itertuples()
    assert strict.found < lax.found or strict.delay > lax.delay


def test_the_command_prints_the_trials(tmp_path, capsys):
    LINE.save(tmp_path / "line.toml")
    data = export(simulated(1200), tmp_path / "data")
    options = [
        "--shares",
        "0.05",
        "--repeats",
        "1",
        "--json",
        "--quiet",
        "--report",
        str(tmp_path / "e.html"),
    ]
    assert main(["evaluate", str(data), "--pipeline", str(tmp_path / "line.toml"), *options]) == 0
    assert [row["found"] for row in json.loads(capsys.readouterr().out)] == [True]
    assert "no certification" in (tmp_path / "e.html").read_text(encoding="utf-8")


def test_a_historian_keeps_the_corners_of_an_injected_front():
    time = np.arange(3000.0)
    noise, front = (
        np.random.default_rng(0).normal(50, 0.01, len(time)),
        np.interp(time, [1500, 1503], [0, -1]),
    )
    kept = past_swinging_door(time, noise, 0.04)
    times, values = as_logged(Trace("PT", "head", 0, time[kept], noise[kept], scan=1.0), time, front)
    assert np.abs(np.interp(time, times, values) - 50 - front).max() < 0.06 and len(times) <= kept.sum() + 4
    steps = Trace("PT", "head", 0, time, 50 + 0.5 * (time > 100))
    np.testing.assert_array_equal(as_logged(steps, time, 0.2 * front)[1], steps.values)  # within its deadband


@pytest.mark.skipif(CHROMIUM is None, reason="neither chromium nor google-chrome is on PATH")
def test_the_report_in_a_browser(evaluated):
    pytest.importorskip("playwright")
    with chromium() as browser:
        report = Report.open(browser, evaluated[2] / "report.html")
        assert report.page.locator("h2").all_inner_texts()[:4] == [
            "Sensitivity",
            "Reliability",
            "Accuracy",
            "Robustness",
        ]
        assert NOTE in report.page.inner_text("main") and report.page.title().startswith("Evaluation")
        assert (report.errors, report.requests, report.misplaced_labels()) == ([], [], [])
