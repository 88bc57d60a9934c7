"""A record written in a random dialect reads back the same."""

import csv
import gzip
import io
from datetime import UTC, datetime, timedelta

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pfleak.records.read import read

TAGS = ("PT1", "Druck_Süd", "FT-101.PV")
TIME_SPELLINGS = {
    "iso": lambda time, mark: time.isoformat(timespec="milliseconds"),
    "zulu": lambda time, mark: f"{time.isoformat()}Z",
    "german": lambda time, mark: f"{time:%d.%m.%Y %H:%M:%S}{mark}{time:%f}",
    "british": lambda time, mark: f"{time:%d/%m/%Y %H:%M:%S.%f}",
    "american": lambda time, mark: f"{time.month}/{time.day}/{time:%Y %I:%M:%S.%f %p}",
    "pi": lambda time, mark: f"{time:%d-%b-%y %H:%M:%S.%f}",
    "epoch": lambda time, mark: f"{time.replace(tzinfo=UTC).timestamp():.3f}".replace(".", mark),
    "epoch ms": lambda time, mark: f"{time.replace(tzinfo=UTC).timestamp() * 1000:.0f}",
    "spreadsheet": lambda time, mark: f"{(time - datetime(1899, 12, 30)) / timedelta(1):.10f}".replace(
        ".", mark
    ),
}
DIALECTS = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["wide", "long", "pairs"]),
        "time": st.sampled_from(list(TIME_SPELLINGS)),
        "separator": st.sampled_from(",;\t|"),
        "mark": st.sampled_from(".,"),
        "number": st.sampled_from(["{:.4f}", "{:.9E}", " {:.4f} "]),
        "gap": st.sampled_from(["", "NaN", "I/O Timeout", "-9999", "#N/A"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "case": st.sampled_from([str, str.upper, str.lower]),
        "order": st.sampled_from(["oldest first", "newest first", "shuffled", "repeated"]),
        "titles": st.sampled_from([[], [["Line 4"], []], [["Exported", "2025-01-02 03:04"], ["Rows", "90"]]]),
        "footers": st.sampled_from([[], [[]], [["Total", "1", "2", "3"]]]),
        "trailing": st.sampled_from([[], [""]]),
        "gzip": st.booleans(),
    }
)


def export(times, values, dialect, random):
    mark, tags = dialect["mark"], [dialect["case"](tag) for tag in TAGS]
    stamps = [TIME_SPELLINGS[dialect["time"]](time, mark) for time in times]
    cells = [
        [
            dialect["gap"] if np.isnan(value) else dialect["number"].format(value).replace(".", mark)
            for value in row
        ]
        for row in values
    ]
    timed = list(zip(stamps, cells, strict=True))
    header, rows = {
        "wide": (["Timestamp", *tags], [[stamp, *row] for stamp, row in timed]),
        "long": (
            ["Tag", "Time", "Value", "Quality"],
            [[tag, stamp, row[index], "192"] for stamp, row in timed for index, tag in enumerate(tags)],
        ),
        "pairs": (
            [name for tag in tags for name in ("Time", tag)],
            [[field for cell in row for field in (stamp, cell)] for stamp, row in timed],
        ),
    }[dialect["layout"]]
    rows = {
        "oldest first": rows,
        "newest first": rows[::-1],
        "shuffled": [rows[index] for index in random.permutation(len(rows))],
        "repeated": rows + rows[3:9],
    }[dialect["order"]]
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=dialect["separator"], lineterminator=dialect["line_end"], quoting=dialect["quoting"]
    )
    table = [row + dialect["trailing"] for row in [list(map(dialect["case"], header)), *rows]]
    writer.writerows(dialect["titles"] + table + dialect["footers"])
    content = text.getvalue().encode(dialect["encoding"])
    return io.BytesIO(gzip.compress(content) if dialect["gzip"] else content)


@settings(max_examples=150)
@given(
    dialect=DIALECTS,
    seed=st.integers(0, 2**32),
    start=st.datetimes(datetime(2001, 1, 1), datetime(2040, 1, 1)),
    rows=st.integers(12, 60),
)
def test_a_record_reads_back_from_any_dialect(line_with, dialect, seed, start, rows):
    random = np.random.default_rng(seed)
    start = start.replace(day=13 + start.day % 15, microsecond=0)
    seconds = np.cumsum([0, *random.choice([0.25, 0.5, 0.5, 2], rows - 1)])
    values = random.normal([0.5, -40, 3e5], [0.1, 5, 100], (rows, 3)).round(4)
    values[random.random(values.shape) < 0.1] = np.nan
    file = export([start + timedelta(seconds=time) for time in seconds], values, dialect, random)
    record = read(file, line_with(*TAGS))
    assert record.start.replace(tzinfo=None) == start
    assert_array_equal(record.time, seconds)
    assert_allclose(record.values, values, rtol=1e-12)
