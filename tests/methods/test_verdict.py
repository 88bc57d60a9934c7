"""An honest "no", ordinary mistakes, and records that would take for ever."""

import json

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from pfleak.cli import main
from pfleak.datasets import field, lab
from pfleak.methods import locate
from tests.methods.lines import edited, with_only

SWAP = {"FT_in": "FT_out", "FT_out": "FT_in"}


def nothing(record, pipeline):
    return pfleak.Result(detected=False)


@pytest.fixture(scope="module")
def frame():
    return lab.simulate(1, position=300, share=0.06).to_frame()


def dead(frame, value, first=0, columns=slice(1, None)):
    frame = frame.copy()
    frame.iloc[first:, columns] = frame.iloc[first, columns].to_numpy() if value == "held" else value
    return frame


@pytest.mark.parametrize("rig", [lab, field, datasets.fibre, datasets.booster], ids=repr)
def test_the_smallest_leak_is_about_the_least_that_is_found(rig):
    for seed in range(2):
        result = pfleak.locate(rig.simulate(seed, leak=False), rig.pipeline)
        assert (result.verdict, result.warnings) == ("no leak", ())
        for factor in (0.5, 1.5):
            record = rig.simulate(seed, share=factor * result.smallest_leak / rig.flow)
            assert any(event.kind == "leak" for event in pfleak.detect(record, rig.pipeline)) == (factor > 1)


def test_the_smallest_leak_follows_the_noise_the_setting_and_the_sensors_alive():
    quiet = lab.simulate(0, leak=False).to_frame()
    usual = pfleak.locate(quiet, lab.pipeline).smallest_leak
    assert pfleak.locate(quiet, lab.pipeline, method=nothing).smallest_leak == usual
    assert pfleak.locate(lab.simulate(0, leak=False, noise=3), lab.pipeline).smallest_leak > 2 * usual
    assert pfleak.locate(quiet, lab.pipeline, false_alarms_per_year=1e4).smallest_leak < usual
    assert pfleak.locate(quiet.assign(FT_out=np.nan), lab.pipeline).smallest_leak > 1.5 * usual
    assert pfleak.locate(quiet, with_only(lab.pipeline, "PT1", "PT4")).smallest_leak is None


@pytest.mark.parametrize("method", [*locate.METHODS, nothing])
@pytest.mark.parametrize(
    ("value", "first"), [(0.0, 0), ("held", 0), (np.nan, 0), (0.0, 50), ("held", 5), (np.nan, 50)]
)
def test_dead_data_cannot_tell(frame, method, value, first):
    result = pfleak.locate(dead(frame, value, first), lab.pipeline, method=method)
    assert (result.verdict, result.detected, result.smallest_leak) == ("cannot tell", False, None)
    assert ("no readings" if value is np.nan else "never changed") in result.warnings[0]


def test_one_live_sensor_is_no_watch_and_a_late_freeze_only_a_warning(frame):
    result = pfleak.locate(dead(frame, "held", 40, slice(2, None)), lab.pipeline)
    assert result.verdict == "cannot tell" and "FT_out froze" in result.warnings[0]
    result = pfleak.locate(dead(lab.simulate(1, leak=False).to_frame(), "held", 150), lab.pipeline)
    assert result.verdict == "no leak" and result.smallest_leak
    assert any("unwatched" in warning for warning in result.warnings)


def test_the_command_and_the_report_say_so(frame, tmp_path, capsys):
    dead(frame, 0.0).to_csv(tmp_path / "dead.csv", index=False)
    lab.pipeline.save(tmp_path / "line.toml")
    command = ["locate", str(tmp_path / "dead.csv"), "--pipeline", str(tmp_path / "line.toml")]
    assert main([*command, "--report", str(tmp_path / "report.html")]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "Cannot tell" in text and "unwatched" in text and "No leak" not in text
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "cannot tell"


@pytest.mark.parametrize(
    ("rig", "options"),
    [(field, {}), (datasets.trunk, {}), (datasets.booster, {"leak": False}), (datasets.bench, {})],
    ids=["theft", "long line", "branch", "bench"],
)
def test_swapped_meters_are_named_and_place_nothing(rig, options):
    frame = rig.simulate(0, **options).to_frame()
    result = pfleak.locate(frame.rename(columns=SWAP), rig.pipeline)
    assert result.verdict == "cannot tell" and "swapped" in result.warnings[0]
    assert not any("swap" in text for text in pfleak.locate(frame, rig.pipeline, method=nothing).warnings)


def test_a_passing_batch_is_no_swap_of_the_meters():
    record = datasets.random_line(13355, working=True)
    assert record.pipeline.products and pfleak.locate(record, record.pipeline).verdict == "leak"


def test_a_missing_elevation_is_named(frame):
    result = pfleak.locate(frame, edited(lab.pipeline, {"elevation": []}), method=nothing)
    assert "no elevation" in result.warnings[0]


@pytest.mark.parametrize("columns", [("PT1", "PT2", "FT_in", "FT_out"), ("PT1", "PT2")])
def test_kilometres_as_metres_are_refused(columns):
    far = {"position": 14.117}
    line = with_only(edited(field.pipeline, {"length": 14.117}, PT2=far, FT_out=far), *columns)
    with pytest.raises(pfleak.FitError, match=r"14\.117 km"):
        pfleak.locate(field.simulate(0).to_frame(), line)


@pytest.mark.parametrize(("factor", "cause"), [(1e-5, "span only"), (1e9, "days apart")])
def test_impossible_times_are_refused(frame, factor, cause):
    with pytest.raises(pfleak.RecordError, match=f"{cause}.*time_unit"):
        pfleak.locate(frame.assign(time=factor * frame.time), lab.pipeline)


def test_alarms_beyond_a_limit_are_listed_but_not_placed(monkeypatch):
    monkeypatch.setattr(locate, "_MOST_PLACED", 2)
    leaks = [{"position": 300, "onset": 100 * n, "duration": 40, "flow": 1e-4} for n in range(1, 5)]
    result = pfleak.locate(lab.simulate(0, duration=500, leaks=leaks), lab.pipeline)
    assert [leak.position is None for leak in result.leaks] == [False, False, True, True]
    assert "4 alarms" in result.warnings[0]


def test_three_rows_are_too_few_samples_whatever_the_time_unit(frame):
    result = pfleak.locate(frame.head(3), lab.pipeline)
    assert result.verdict == "cannot tell" and "too few samples" in result.warnings[0]
    with pytest.raises(pfleak.RecordError, match=r"too few samples\. It has 3,") as refusal:
        pfleak.locate(field.simulate(0).to_frame().head(3), field.pipeline)
    assert "unit" not in f"{refusal.value} {pfleak.locate(frame.head(2), lab.pipeline).warnings}"
