import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pfleak.records.read import read

TIME = np.arange(600.0)


def signal(seed, noise=0.1):
    return 50 - 3.0 * (TIME > 400) + noise * np.random.default_rng(seed).standard_normal(len(TIME))


def logged(values, deadband, longest_wait=np.inf):
    """The samples that a historian keeps, and NaN for the others."""
    kept, last = np.full(len(values), np.nan), 0
    for index, value in enumerate(values):
        if index == 0 or abs(value - values[last]) > deadband or index - last >= longest_wait:
            kept[index], last = value, index
    return kept


def long_frame(**tags):
    return pd.DataFrame({"time": TIME, **tags}).melt("time").dropna()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "deadband", "longest_wait"),
    [(0.1, 0.1, np.inf), (0.1, 0.25, 30), (0.1, 0.35, np.inf), (0.01, 0.5, np.inf), (0.01, 0.5, 60)],
)
def test_a_tag_logged_by_exception_is_held(seed, noise, deadband, longest_wait):
    kept = logged(signal(seed, noise), deadband, longest_wait)
    record = read(long_frame(PT1=kept, PT2=signal(9)))
    assert_array_equal(record["PT1"], pd.Series(kept).ffill())
    assert len(record.warnings) == 1


def test_scans_in_which_no_tag_moved_are_restored():
    tags = {name: logged(signal(seed), 0.2) for seed, name in enumerate(["PT1", "PT2"])}
    record = read(long_frame(**tags))
    assert_array_equal(record.time, TIME[: len(record)])
    assert_array_equal(record.values, pd.DataFrame(tags).ffill()[: len(record)])


def test_bad_quality_ends_a_held_value(write):
    path = write("time,PT1,PT2", "0,1,5", "1,,6", "2,Comm Fail,7", "3,,8", "4,2,9", "5,,")
    assert_array_equal(
        read(path, hold=["PT1"]).values.T, [[1, 1, np.nan, np.nan, 2, 2], [5, 6, 7, 8, 9, np.nan]]
    )


@pytest.mark.parametrize("values", [signal(0), signal(1).round(1), TIME / 7, np.sin(TIME / 20), 0 * TIME])
@pytest.mark.parametrize("share", [0.1, 0.7, 0.9])
def test_samples_merely_missing_stay_gaps(values, share):
    for seed in range(5):
        sparse = np.where(np.random.default_rng(seed).random(len(TIME)) < share, np.nan, values)
        tags = {"PT1": sparse, "PT2": signal(9)}
        for frame in (long_frame(**tags), pd.DataFrame({"time": TIME, **tags})):
            assert_array_equal(read(frame)["PT1"], sparse)


@pytest.mark.parametrize("absent", [TIME % 30 > 0, (TIME > 100) & (TIME < 300)], ids=["slower", "outage"])
@pytest.mark.parametrize("values", [signal(0), TIME / 7, 0 * TIME])
def test_a_slower_sensor_and_an_outage_are_not_held(absent, values):
    sparse = np.where(absent, np.nan, values)
    assert_array_equal(read(long_frame(PT1=sparse, PT2=signal(9)))["PT1"], sparse)
