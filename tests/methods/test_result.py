import json
import pickle
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pytest

from pfleak import Leak, Record, RecordError, Result, SettingError
from pfleak.methods.evidence import Coverage, Series, coverage
from pfleak.methods.plain import jsonable
from tests.report.examples import AWKWARD, full_result, line


def assert_same(copy, result):
    assert copy == result
    assert (copy.settings, copy.pipeline, copy.coverage) == (
        result.settings,
        result.pipeline,
        result.coverage,
    )
    assert jsonable(copy.evidence) == jsonable(result.evidence)


def test_fields_are_plain_python():
    result = full_result()
    numbers = [result.position, *result.position_interval, result.leak_flow, result.onset, result.wave_speed]
    assert {type(number) for number in numbers} == {float}
    assert type(result.node) is int and result.detected is True
    assert result.leaks[1].position is None


@pytest.mark.parametrize("result", [full_result(), pickle.loads(pickle.dumps(full_result()))])
def test_nothing_can_be_changed_even_after_pickling(result):
    assert_same(result, full_result())
    assert hash(result) == hash(full_result())
    with pytest.raises(FrozenInstanceError):
        result.position = 1
    with pytest.raises(TypeError):
        result.settings["noise"][AWKWARD] = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        result.evidence[0].series[0].x.flags.writeable = True


@pytest.mark.parametrize("result", [full_result(), Result(detected=False)])
def test_a_saved_result_is_strict_json_and_loads_whole(result, tmp_path):
    result.save(tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert_same(Result.load(tmp_path / "result.json"), result)


def test_format_1_still_opens():
    assert_same(Result.load(Path(__file__).with_name("result-format-1.json")), full_result())


def test_format_2_still_opens():
    result = Result.load(Path(__file__).with_name("result-format-2.json"))
    assert result.verdict == "leak" and result.context.levels and "Volume lost" in str(result)
    assert result.volume is None and result.posterior is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{", "not valid JSON"),
        ("[1]", "not a saved result"),
        ('{"format": "pfleak result", "format_version": 4}', "Upgrade"),
        ('{"format": "pfleak result", "format_version": 1}', "damaged"),
    ],
)
def test_a_bad_file_is_named(content, cause, tmp_path):
    (tmp_path / "bad.json").write_text(content)
    with pytest.raises(RecordError, match=f"bad.json.*{cause}"):
        Result.load(tmp_path / "bad.json")


def test_an_unwritable_path_is_refused_and_leaves_nothing(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "result.json"):
        with pytest.raises(SettingError, match="cannot be written"):
            full_result().save(path)
    assert not list(tmp_path.iterdir())


def test_no_leak_has_no_leak_fields():
    result = replace(full_result(), detected=False)
    assert (result.position, result.onset, result.leaks) == (None, None, ())
    assert str(result).startswith("No leak detected")


def test_the_verdict_follows_detected_and_is_saved(tmp_path):
    clear = Result(detected=False, smallest_leak=1e-4)
    assert (clear.verdict, replace(clear, detected=True).verdict) == ("no leak", "leak")
    assert replace(clear, detected=True).smallest_leak is None and "0.100 L/s" in str(clear)
    for result in (clear, replace(clear, verdict="cannot tell")):
        result.save(tmp_path / "result.json")
        assert Result.load(tmp_path / "result.json") == result
    assert Result.load(Path(__file__).with_name("result-format-1.json")).verdict == "leak"
    with pytest.raises(SettingError, match="verdict"):
        Result(detected=False, verdict="maybe")


def test_the_summary_is_clear_in_every_case():
    one = Result(detected=True, position=212.64, position_interval=(209.01, 216.3), leak_flow=1e-4)
    assert str(one).startswith("Leak at 212.6 m from the inlet")
    assert "209.0 to 216.3 m" in str(one) and "0.100 L/s (0.360 m³/h)" in str(one)
    assert "position could not be determined" in repr(Result(detected=True, onset=3))
    assert str(full_result()).startswith("2 leaks detected: at 500 m and one of unknown position")


def test_a_route_gives_coordinates_and_one_warning_when_its_length_is_off():
    result = Result(detected=True, leaks=[Leak(position=1000)], pipeline=line(((0, 0), (0, 0.1))))
    assert result.coordinates == pytest.approx((0, 0.05))
    assert len(replace(result, method="again").warnings) == 1


def test_coverage_counts_samples_and_gaps():
    values = np.full((10, 2), np.nan)
    values[[0, 1, 2, 3, 7], 0] = 1
    record = Record(np.arange(10.0), values, ("a", "b"))
    assert coverage(record) == (Coverage("a", 5, 7, 1, 4), Coverage("b", 0))


def test_a_series_needs_one_y_per_x():
    with pytest.raises(SettingError, match="one y per x"):
        Series("fit", [1, 2], [1])
