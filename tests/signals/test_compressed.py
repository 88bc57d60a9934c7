from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pfleak.errors import RecordError, SettingError
from pfleak.records.record import Record
from pfleak.signals import compressed
from pfleak.signals.compressed import CompressedRecord, compress
from pfleak.signals.operators import BASES, MEASUREMENTS

TIME = np.arange(1500) / 2
CLEAN = np.column_stack([50 - 3 * np.clip((TIME - 200) / 10, 0, 1), 1e-3 + 1e-4 * np.sin(TIME / 30)])
NOISE = np.array([0.2, 5e-6])


@pytest.fixture
def record():
    values = CLEAN + np.random.default_rng(0).normal(0, NOISE, CLEAN.shape)
    values[700:720, 0] = np.nan
    start = datetime(2025, 3, 30, 1, 55, tzinfo=ZoneInfo("Europe/Berlin"))
    return Record(TIME, values, ("PT1", "FT1"), start=start)


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_a_third_of_the_numbers_rebuild_the_signal(record, measurement, basis):
    small = compress(record, ratio=2 / 3, measurement=measurement)
    assert len(small.measured) == pytest.approx(2980 / 3, abs=2)
    rebuilt = small.rebuild(basis=basis)
    np.testing.assert_array_equal(np.isnan(rebuilt.values), np.isnan(record.values))
    assert (np.nanstd(rebuilt.values - CLEAN, axis=0) < 0.25 * CLEAN.std(axis=0)).all()


@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_the_record_for_locating_scatters_as_much_as_it_errs(record, measurement):
    values = compress(record, measurement=measurement).with_noise()["FT1"]
    kept = np.isfinite(values)
    error = (values - CLEAN[:, 1])[kept]
    assert np.diff(error).std() / np.sqrt(2) == pytest.approx(error.std(), rel=0.15)
    assert error.std() > 0.9 * NOISE[1]


def test_columns_not_chosen_stay_whole(record):
    rebuilt = compress(record, columns=["PT1"], measurement="gaussian").rebuild(sparsity=9)
    np.testing.assert_array_equal(rebuilt["FT1"], record["FT1"])


def test_the_seed_decides_the_measurements(record):
    first, again, other = (compress(record, seed=seed).measured for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()


def test_a_saved_record_rebuilds_the_same(record, tmp_path):
    small = compress(record, measurement="hadamard", seed=4)
    small.save(tmp_path / "a.npz")
    loaded = CompressedRecord.load(tmp_path / "a.npz").rebuild()
    np.testing.assert_array_equal(loaded.values, small.rebuild().values)
    assert loaded.columns == record.columns
    assert loaded.timestamp(600).isoformat() == "2025-03-30T03:05:00+02:00"


def test_files_that_cannot_be_read_are_named(record, tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    with pytest.raises(RecordError, match="No such file"):
        CompressedRecord.load(path)
    compress(record).save(path)
    monkeypatch.setattr(compressed, "FORMAT_VERSION", 0)
    with pytest.raises(RecordError, match="format_version 1"):
        CompressedRecord.load(path)
    for content in (b"", b"time,PT1", path.read_bytes()[:500]):
        path.write_bytes(content)
        with pytest.raises(RecordError, match="damaged"):
            CompressedRecord.load(path)


@pytest.mark.parametrize(
    "setting",
    [{"ratio": 65}, {"ratio": np.nan}, {"measurement": "gauss"}, {"seed": -1}, {"columns": ["PT9"]}],
)
def test_bad_settings_are_refused_by_name(record, setting):
    with pytest.raises(SettingError, match=next(iter(setting)).rstrip("s")):
        compress(record, **setting)


@pytest.mark.parametrize("setting", [{"basis": "haar"}, {"sparsity": 0}, {"sparsity": 900}])
def test_bad_rebuild_settings_are_refused_by_name(record, setting):
    with pytest.raises(SettingError, match=next(iter(setting))):
        compress(record).rebuild(**setting)
