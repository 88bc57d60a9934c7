import gzip
import io
import json
import sqlite3
import sys
from contextlib import closing
from datetime import UTC, datetime

import h5py
import nptdms
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import pfleak
from pfleak.archive.chunks import read_chunks
from pfleak.errors import RecordError
from pfleak.records import read as reading
from pfleak.records.formats import tdms, text
from pfleak.records.read import read

START = datetime(2025, 3, 14, 9, 30)
TIME, PT1, PT2 = np.array([[0, 0.5, 1], [1.5, 2.5, 3.5], [7.5, 8.5, 9.5]])
MATRIX = np.column_stack([PT1, PT2])
FRAME = pd.DataFrame({"time": pd.Timestamp(START) + pd.to_timedelta(TIME, "s"), "PT1": PT1, "PT2": PT2})
ROWS = [dict(zip(("time", "PT1", "PT2"), row, strict=True)) for row in zip(TIME, PT1, PT2, strict=True)]


@pytest.fixture
def check(line_with):
    def check(data, start=None, **options):
        record = read(data, line_with("PT1", "PT2"), **options)
        assert (record.start, record.time.tolist()) == (start, TIME.tolist())
        assert record.values.tolist() == MATRIX.tolist()
        return record

    return check


def cell(*items):
    return np.array(items, object)


TREES = [
    {"t": TIME, "data": MATRIX, "units": cell("Pa", "Pa"), "notes": cell("a", "b"), "ch": cell("PT1", "PT2")},
    {"data": np.column_stack([TIME, MATRIX]), "header": cell("time", "PT1", "PT2")},
    {"time": TIME, "data": MATRIX.T / 1000, "names": np.array(["PT1", "PT2"]), "units": cell("kPa", "kPa")},
    {"Scope": {"time": TIME, "signals": [{"values": PT1, "label": "PT1"}, {"values": PT2, "label": "PT2"}]}},
    {"Scope": {"time": TIME, "signals": {"values": MATRIX, "label": "PT1, PT2", "dimensions": 2}}},
    {"log": [{"Name": "PT1", "Time": TIME, "Data": PT1}, {"Name": "PT2", "Time": TIME, "Data": PT2}]},
    {"PT1": {"t": TIME, "value": PT1}, "PT2": {"t": TIME[::-1], "value": PT2[::-1]}},
    {"PT1": PT1, "PT1_time": TIME, "PT2": PT2[::-1], "PT2_time": TIME[::-1]},
    {"t": TIME, "P": MATRIX, "P_names": cell("PT1", "PT2"), "Q": -MATRIX, "Q_names": cell("Q1", "Q2")},
    {"PT1": np.column_stack([TIME, PT1]), "PT2": np.vstack([TIME, PT2])},
    {
        n: {"time": TIME, "signals": {"values": v}, "blockName": "m/Out"}
        for n, v in (("PT1", PT1), ("PT2", PT2))
    },
    {"tout": TIME, "run": {"PT1": PT1, "PT2": PT2, "calibration": np.ones(7)}},
    {"time": np.tile(TIME, 2), "tag": cell(*["PT1"] * 3, *["PT2"] * 3), "value": MATRIX.T.ravel()},
]


@pytest.mark.parametrize("tree", TREES)
def test_nested_arrays_as_a_dict_and_from_matlab(tmp_path, check, tree):
    savemat(tmp_path / "a.mat", tree)
    check(tree)
    check(tmp_path / "a.mat")


def test_a_dict_of_lists_or_series(check):
    check({"time": TIME.tolist(), "PT1": [1.5, "2.5", 3.5], "PT2": tuple(PT2)})
    check(dict(FRAME.items()), START)
    check(dict(FRAME.set_index("time").items()), START)
    check(FRAME.to_dict("records"), START)
    assert np.isnan(read({"t": TIME, "PT1": np.ma.masked_equal(PT1, 2.5)})["PT1"][1])
    check(FRAME.to_records(index=False), START)
    check(dict(FRAME.assign(time=FRAME.time.dt.tz_localize(UTC)).items()), START.replace(tzinfo=UTC))
    with pytest.raises(RecordError, match="PT2 has 2 values"):
        check({"time": TIME, "PT1": PT1, "PT2": PT2[:2]})


def test_matlab_v73(tmp_path, check):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def stored(name, array, kind):
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        stored("Scope/time", TIME[:, None], "double")
        labels = [stored(f"#refs#/{n}", np.array([*n.encode()], "u2"), "char") for n in ("PT1", "PT2")]
        values = [stored(f"#refs#/{n}", v[:, None], "double") for n, v in enumerate((PT1, PT2))]
        for field, references in (("label", labels), ("values", values)):
            file.create_dataset(f"Scope/signals/{field}", data=[references], dtype=h5py.ref_dtype)
        file["Scope/signals"].attrs["MATLAB_class"] = np.bytes_("struct")
    check(tmp_path / "a.mat")


def test_hdf5(tmp_path, check):
    with h5py.File(tmp_path / "packed.h5", "w") as file:
        file.create_dataset("time", data=TIME).attrs["units"] = "seconds since 2025-03-14 09:30:00"
        file.create_dataset("line/PT1", data=(2 * PT1).astype(">i2")).attrs["scale_factor"] = 0.5
        file.create_dataset("line/PT2", data=(PT2 / 1000).astype(">f8")).attrs["units"] = "kPa"
    check(tmp_path / "packed.h5", START.replace(tzinfo=UTC))
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        file["log"] = np.rec.fromarrays([TIME, PT1, PT2], names="time,PT1,PT2")
    check(tmp_path / "rows.h5")
    with h5py.File(tmp_path / "matrix.h5", "w") as file:
        file.create_dataset("log", data=np.column_stack([TIME, MATRIX])).attrs["columns"] = [
            "t",
            "PT1",
            "PT2",
        ]
    check(tmp_path / "matrix.h5")
    with h5py.File(tmp_path / "pandas.h5", "w") as file:
        frame = file.create_group("frame")
        frame.attrs["pandas_type"] = np.bytes_("frame")
        frame["axis1"] = FRAME.time.to_numpy("datetime64[ns]").view("i8")
        frame["axis1"].attrs["kind"] = np.bytes_("datetime64")
        frame["block0_items"], frame["block0_values"] = np.array([b"PT1", b"PT2"]), MATRIX
    check(tmp_path / "pandas.h5", START)


def write_tdms(path, *channels):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(*channel) for channel in channels])
    return path


def test_tdms(tmp_path, check, line_with, monkeypatch):
    clock = {"wf_increment": 0.5, "wf_start_time": np.datetime64(START)}
    waveforms = ("A", "PT1", PT1, clock), ("B", "PT2", PT2 / 1000, clock | {"unit_string": "kPa"})
    check(write_tdms(tmp_path / "a.tdms", *waveforms), START.replace(tzinfo=UTC))
    vectors = [("A", name, values, {"wf_increment": 1.0}) for name, values in (("PT1", PT1), ("PT2", PT2))]
    check(write_tdms(tmp_path / "b.tdms", ("A", "Time", TIME), *vectors))
    stamped = write_tdms(tmp_path / "c.tdms", ("A", "When", FRAME.time.to_numpy("datetime64[us]")), *vectors)
    check(stamped, START.replace(tzinfo=UTC))
    monkeypatch.setattr(tdms, "BLOCK_ROWS", 1)
    chunks = list(read_chunks(tmp_path / "a.tdms", line_with("PT1", "PT2")))
    assert sum(np.nansum(chunk.values) for chunk in chunks) == MATRIX.sum()
    assert not any("no column" in warning for chunk in chunks for warning in chunk.warnings)


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_sqlite(tmp_path, check, journal):
    path = tmp_path / "plant #1?.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA journal_mode = {journal}")
        database.execute('CREATE TABLE "log ""a""; --" (ts, tag, value)')
        rows = FRAME.astype({"time": str}).melt("time").values.tolist()
        database.executemany('INSERT INTO "log ""a""; --" VALUES (?, ?, ?)', rows)
        database.executescript(
            "CREATE TABLE users (name); INSERT INTO users VALUES ('x');"
            'CREATE VIEW doubled AS SELECT ts, tag, 2 * value AS value FROM "log ""a""; --"'
        )
    check(path, START)
    check(io.BytesIO(gzip.compress(path.read_bytes())), START, sheet='log "a"; --')
    assert read(path, sheet="doubled")["PT1"].tolist() == [3, 5, 7]
    assert list(tmp_path.iterdir()) == [path]


def test_sqlite_looks_tags_up_by_their_foreign_key(tmp_path, check):
    with closing(sqlite3.connect(tmp_path / "a.db")) as database, database:
        database.executescript(
            "CREATE TABLE tags (id INTEGER PRIMARY KEY, label TEXT);"
            "INSERT INTO tags VALUES (1, 'PT1'), (2, 'PT2');"
            "CREATE TABLE samples (time REAL, tag_id REFERENCES tags, value REAL)"
        )
        rows = zip(np.tile(TIME, 2), [1, 1, 1, 2, 2, 2], MATRIX.T.ravel(), strict=True)
        database.executemany("INSERT INTO samples VALUES (?, ?, ?)", rows)
    check(tmp_path / "a.db")


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
def test_json_as_pandas_writes_it(write, check, orient):
    check(write(FRAME.to_json(orient=orient, date_format="iso")), START)


def test_json_lines_that_list_their_readings(write, check):
    lines = ({"t": row["time"], "values": [{"id": n, "v": row[n]} for n in ("PT1", "PT2")]} for row in ROWS)
    check(write(*map(json.dumps, lines)))


@pytest.mark.parametrize(
    "records",
    [
        ROWS,
        [{"time": row["time"], name: row[name]} for name in ("PT1", "PT2") for row in ROWS],
        [{"ts": row["time"], "tag": name, "value": row[name]} for row in ROWS for name in ("PT1", "PT2")],
        [{"time": row["time"], "fields": {"PT1": row["PT1"], "PT2": str(row["PT2"])}} for row in ROWS],
        [
            {"t": row["time"], **{n: {"value": row[n], "quality": 192} for n in ("PT1", "PT2")}}
            for row in ROWS
        ],
    ],
)
def test_json(write, check, records, monkeypatch):
    check(write(json.dumps(records, indent=1)))
    check(write(json.dumps({"Items": records, "Links": {}})))
    check(write("# Line 4", *map(json.dumps, records)))
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 5)
    assert "line" in check(write(*map(json.dumps, records), '{"time": 2, "PT1": 4')).warnings[0]


@pytest.mark.parametrize("keys", [["tag"], ["date", "tag"], ["year", "month", "day"]])
def test_partitioned_parquet(tmp_path, check, keys):
    calendar = {"date": "2025-03-14", "year": 2025, "month": 3, "day": 14}
    frame = FRAME.melt("time", var_name="tag").assign(**{k: calendar[k] for k in keys if k in calendar})
    frame.to_parquet(tmp_path / "set", partition_cols=keys)
    (tmp_path / "set" / "_SUCCESS").touch()
    check(tmp_path / "set", START)


def test_standard_input(check, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(FRAME.to_parquet()))))
    assert check("-", START).source == "<standard input>"


@pytest.mark.parametrize(
    ("content", "name"),
    [(b"%PDF-1.7", "a PDF"), (b"\0\1\0\0Standard ACE DB", "an Access"), (b"<?xml version", "XML")],
)
def test_an_unsupported_format_is_named(content, name):
    with pytest.raises(RecordError, match=f"this is {name}.*does not read"):
        read(io.BytesIO(content))


@pytest.mark.parametrize(("library", "content"), [("nptdms", b"TDSm"), ("h5py", b"\x89HDF\r\n")])
def test_a_missing_library_is_named_with_its_install_command(monkeypatch, library, content):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(RecordError, match=rf"{library}.*pip install '\.\[all\]'"):
        read(io.BytesIO(content))


def test_an_oversized_gzip_is_refused_before_it_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "blocks", None)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,1\n" * 2_500_000) * 500)
    with pytest.raises(RecordError, match=r"about [45].* GB unpacked.*pfleak\.scan"):
        read(tmp_path / "a.csv.gz")


def test_the_units_of_xarray_variables_are_converted():
    xr, record = pytest.importorskip("xarray"), pfleak.datasets.field.simulate(1, duration=20, leak=False)
    data = xr.Dataset.from_dataframe(record.to_frame().set_index("time"))
    data["PT1"] = (1000 * data["PT1"]).assign_attrs(units="kPa")  # the sensor is in MPa
    assert pfleak.read(data, record.pipeline)["PT1"] == pytest.approx(record["PT1"])
