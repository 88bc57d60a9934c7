"""What `locate` does around every method."""

from datetime import datetime, timedelta

import pandas as pd
import pytest

import pfleak
from pfleak.datasets import lab
from tests.methods.lines import edited, with_only

LAB = lab.pipeline


@pytest.fixture(scope="module")
def frame():
    return lab.simulate(1, position=300, share=0.06).to_frame()


def midpoint(record, pipeline, *, share=0.5, seed):
    return pfleak.Result(detected=True, position=share * pipeline.length + seed, onset=float(record.time[10]))


def test_a_method_is_one_function(frame):
    start = datetime(2025, 3, 14)
    stamped = frame.assign(time=start + pd.to_timedelta(frame.time, "s"))
    result = pfleak.locate(stamped, LAB, method=midpoint, share=0.25, seed=2)
    assert (result.method, result.position, result.pipeline) == ("midpoint", 187.5, LAB)
    assert result.onset_time == start + timedelta(seconds=5)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"method": "gradiant"}, pfleak.SettingError, "Did you mean 'gradient'"),
        ({"particle": 5}, pfleak.SettingError, "Did you mean 'particles'"),
        ({"method": "npw", "particles": 5}, pfleak.SettingError, "'npw' has no setting 'particles'"),
        ({"seed": -1}, pfleak.SettingError, "seed"),
        ({"n_jobs": 0}, pfleak.SettingError, "n_jobs"),
        ({"method": lambda record, pipeline: 3.0}, pfleak.MethodError, "Return a pfleak.Result"),
    ],
)
def test_bad_arguments(frame, arguments, error, message):
    with pytest.raises(error, match=message):
        pfleak.locate(frame, LAB, **arguments)


def test_a_method_without_its_sensors_names_those_that_work(frame):
    with pytest.raises(pfleak.MethodError, match=r"'sir' needs .* work with these: pf, ekf"):
        pfleak.locate(frame, with_only(LAB, "PT1", "PT4", "FT_in", "FT_out"), method="sir")


def test_a_compressed_file(frame, tmp_path):
    pfleak.compress(frame, LAB, ratio=0.5).save(tmp_path / "small.npz")
    assert pfleak.locate(tmp_path / "small.npz", LAB).position == pytest.approx(300, abs=40)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pressure": {"unit": "bar"}}, "PT1, PT2, PT3, PT4 were in m"),
        ({"pressure": {"unit": "kPa"}}, "PT1, PT2, PT3, PT4 were in m"),
        ({"flow": {"unit": "L/s"}}, "FT_in, FT_out were in m3/s"),
        ({"FT_out": {"unit": "m3/h"}}, "if FT_out were in m3/s"),
        ({"pipe": {"diameter": 0.05}}, "bore .* of about 38"),
        ({"PT2": {"position": 460}, "PT3": {"position": 368.5}}, "PT3 and PT2 look swapped"),
        ({"PT1": {"position": 742}, "PT4": {"position": 0}}, "PT4 and PT1 look swapped"),
    ],
)
def test_a_wrong_description_names_its_cause(frame, changes, message):
    with pytest.raises(pfleak.FitError, match=message):
        pfleak.locate(frame, edited(LAB, **changes))


def test_a_bore_that_is_a_little_off_is_a_warning(frame):
    result = pfleak.locate(frame, edited(LAB, {"diameter": 0.043}))
    assert "bore" in result.warnings[0]
    assert result.position == pytest.approx(300, abs=15)


def test_a_sensor_that_the_fit_cannot_follow_gives_no_position(frame):
    result = pfleak.locate(frame, edited(LAB, PT2={"unit": "psi"}))
    assert result.detected and result.position is None
    assert "PT2 were in m" in result.warnings[0]


def test_swapped_meters_do_not_pass_in_silence(frame):
    result = pfleak.locate(frame.rename(columns={"FT_in": "FT_out", "FT_out": "FT_in"}), LAB)
    assert result.position is None
    assert any("swapped" in warning for warning in result.warnings)


def test_a_record_too_short_to_tell(frame):
    assert "only 8 samples" in pfleak.locate(frame[:8], LAB).warnings[0]
