import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pfleak.archive import chunks
from pfleak.archive.chunks import read_chunks, settle_dayfirst
from pfleak.errors import RecordError
from pfleak.records.dates import AmbiguousDates
from pfleak.records.formats import delimited, text
from pfleak.records.read import read

# Across the end of summer time.
STAMPS = pd.date_range("2025-10-26 01:00", periods=1500, freq="10s", tz="Europe/Berlin")
VALUES = np.random.default_rng(0).normal(50, 1, (len(STAMPS), 2)).round(3)
WIDE = pd.DataFrame({"time": STAMPS, "PT1": VALUES[:, 0], "PT2": VALUES[:, 1]})
LONG = WIDE.melt("time")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 7000)
    monkeypatch.setattr(delimited, "_SMALL_BLOCK", 0)
    monkeypatch.setattr(chunks, "_ROWS_PER_MARK", 1)


@pytest.mark.parametrize(
    ("frame", "zone"),
    [
        (WIDE, ""),
        (WIDE.loc[WIDE.index.repeat(2)], ""),
        (WIDE[::-1], "%z"),
        (WIDE.sample(frac=1, random_state=0), "%z"),
        (LONG, ""),
        (LONG.sort_values("time", kind="stable"), ""),
    ],
    ids=["wide", "repeated", "newest first", "shuffled", "by tag", "by time"],
)
def test_chunks_join_up_to_the_whole_record(tmp_path, line_with, frame, zone):
    frame.to_csv(tmp_path / "a.csv", index=False, date_format=f"%d/%m/%Y %H:%M:%S{zone}")
    parts = list(read_chunks(tmp_path / "a.csv", line_with("PT1", "PT2"), timezone="Europe/Berlin"))
    assert len(parts) > 3
    assert_array_equal(np.concatenate([part.values for part in parts]), VALUES)
    seconds = np.concatenate([part.start.timestamp() + part.time for part in parts])
    assert_array_equal(seconds, [stamp.timestamp() for stamp in STAMPS])


def test_plain_seconds_keep_their_origin_and_held_values_cross_the_cuts(write, line_with):
    path = write("time,PT1,PT2", *(f"{100 + row},{'' if row % 900 else row},{row}" for row in range(3000)))
    parts = list(read_chunks(path, line_with("PT1", "PT2"), hold=["PT1"]))
    assert len(parts) > 3
    assert_array_equal(np.concatenate([part.origin + part.time for part in parts]), 100 + np.arange(3000))
    assert_array_equal(np.concatenate([part["PT1"] for part in parts]), np.arange(3000) // 900 * 900)


def test_dates_that_turn_ambiguous_part_way_are_settled(write, line_with):
    stamps = pd.date_range("2025-01-01", periods=3000, freq="min")
    path = write("time,PT1", *(f"{stamp:%m/%d/%Y %H:%M},1" for stamp in stamps))
    parts = list(read_chunks(path, line_with("PT1")))
    assert [part.timestamp(time) for part in parts for time in part.time] == list(stamps)
    assert read(path).duration == 2999 * 60


def test_other_files_settle_an_ambiguous_one(write, line_with):
    files = [write("time,PT1", f"{day}/04/2025 09:30,1", name=f"{day}.csv") for day in (2, 3)]
    with pytest.raises(AmbiguousDates):
        next(read_chunks(files[0], line_with("PT1")))
    assert settle_dayfirst([*files, write("", name="empty.csv")], line_with("PT1")) is True


def test_a_file_may_lack_some_sensors_but_not_all(write, line_with):
    path = write("time,PT1", "0,1")
    (part,) = read_chunks(path, line_with("PT1", "PT2"))
    assert_array_equal(part.values, [[1, np.nan]])
    assert "no column 'PT2'" in part.warnings[0]
    with pytest.raises(RecordError, match="no column 'PT2'"):
        next(read_chunks(path, line_with("PT2")))
