from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pfleak.records.formats import delimited, text
from pfleak.records.formats.fast_csv import plain_columns
from pfleak.records.read import read

NUMBERS = st.from_regex(r"(-?[0-9]{1,7}(\.[0-9]{0,8})?(e-0[0-9])?)?", fullmatch=True)
STAMPS = st.datetimes(datetime(1970, 1, 1), datetime(2099, 12, 31))


@given(st.lists(st.tuples(STAMPS, NUMBERS), min_size=1, max_size=30), st.sampled_from(" T"))
def test_cells_read_exactly_as_python_reads_them(rows, separator):
    stamps, numbers = plain_columns("\n".join(f"{a.isoformat(separator)},{b}" for a, b in rows), 2)
    assert stamps.to_pylist() == [stamp for stamp, _ in rows]
    assert numbers.to_pylist() == [float(number) if number else None for _, number in rows]


def test_a_large_sample_of_numbers_is_correctly_rounded():
    cells = [f"{index * 7919 / 10 ** (index % 9):.{index % 9}f}" for index in range(20_000)]
    assert plain_columns("\n".join(["1", *cells]), 1)[0].to_pylist()[1:] == list(map(float, cells))


@pytest.mark.parametrize(
    "row",
    [
        *(
            f"2025-03-14 09:30:01,{cell}"
            for cell in ("Bad", "-", ".", "1.2.3", "1e-", "1,2", "0.1234567890123456")
        ),
        *(
            f"{day} 09:30:01,1"
            for day in ("2025-02-29", "2025-13-01", "2025-04-00", "14-03-2025", "20x5-03-14")
        ),
        *(f"2025-03-14 {clock},1" for clock in ("24:00:01", "09:30", "09:30:01+01:00", "09:30:01.")),
        "2025-03-14 09:30:01",
        "2025",
        ",1",
    ],
)
def test_anything_else_is_left_to_the_general_way(row):
    assert plain_columns(f"2025-03-14 09:30:00,1\n{row}", 2) is None


def test_plain_and_other_blocks_make_one_record(write, monkeypatch):
    cells = {100: "I/O Timeout", 300: "", 500: "-9999"}
    path = write(
        "time,PT1", *(f"2024-02-29 00:{n // 60:02}:{n % 60:02},{cells.get(n, n / 8)}" for n in range(600))
    )
    expected = read(path)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 2000)
    monkeypatch.setattr(delimited, "_SMALL_BLOCK", 0)
    record = read(path)
    assert (record.start, len(record.warnings)) == (expected.start, 2)
    assert_array_equal([record.time, record["PT1"]], [expected.time, expected["PT1"]])
