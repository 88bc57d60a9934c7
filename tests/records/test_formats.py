import gzip
import io
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from pfleak.errors import RecordError, SettingError
from pfleak.records.files import find_files
from pfleak.records.read import read
from pfleak.records.record import Record

START = datetime(2025, 3, 14, 9, 30)
TIME = np.array([0, 0.5, 1.0, 2.25])
VALUES = np.array([[1.125, 10], [2.5, np.nan], [3.5, 30], [4.5, 40]])
STAMPS = pd.Timestamp(START) + pd.to_timedelta(TIME, "s")
FRAME = pd.DataFrame(VALUES, columns=["PT1", "PT2"])
TEXT = FRAME.assign(time=TIME).to_csv(index=False)


def assert_is_the_record(record, start=None):
    assert (record.columns, record.start, record.units) == (("PT1", "PT2"), start, None)
    assert_array_equal(record.time, TIME)
    assert_array_equal(record.values, VALUES)


@pytest.mark.parametrize("name", ["aveva-long", "chinese-gbk", "opc-long", "pi-pairs", "pi-wide", "wincc"])
def test_every_export_reads_as_the_clean_file(shared, name):
    folder = shared / "formats"
    clean = np.genfromtxt(folder / "clean.csv", delimiter=",", skip_header=1)
    record = read(folder / f"{name}.csv")
    assert_array_equal(np.column_stack([record.time, record.values]), clean)
    assert record.start.replace(tzinfo=None) == START
    in_si = [read(folder / f"{file}.csv", folder / "pipeline.toml").values for file in (name, "clean")]
    assert_array_equal(*in_si)


@pytest.mark.parametrize(
    ("name", "column", "length", "last_time", "last_value"),
    [
        ("multi_time_column", "Acceleration", 3, 3.90625e-5, 0.467541),
        ("no_decimal_separator", "az", 4, 0.00075, -0.009433),
        ("short", "Response (Trigger)", 10, 9 * 3.90625e-5, 1.212775),
        ("with_comments", "Pressão ABS. (MPa)", 9, 9.723275, 1.717152),
        ("with_empty_fields", "Dev0/Ai0 1", 7, 0.006, -0.020074),
    ],
)
def test_labview_samples(shared, name, column, length, last_time, last_value):
    record = read(shared / "reference" / "labview" / f"{name}.lvm")
    assert (len(record), record[column][-1]) == (length, last_value)
    assert record.duration == pytest.approx(last_time, rel=1e-12)


@pytest.mark.parametrize("second_x0", [0, 1])
def test_labview_segments_follow_one_another(write, second_x0):
    def segment(second, x0, values):
        header = [
            "",
            "Channels\t1",
            "Date\t2025/03/14",
            f"Time\t09:30:0{second},0",
            f"X0\t{x0},0",
            "Delta_X\t0,5",
        ]
        return [*header, "***End_of_Header***", "X_Value\tPT1\tComment", *(f"\t{v},5" for v in values)]

    head = ["LabVIEW Measurement", "Separator\tTab", "X_Columns\tNo", "***End_of_Header***"]
    record = read(write(*head, *segment(0, 0, [1, 2]), *segment(1, second_x0, [3, 4]), name="log.lvm"))
    assert (record.start, record.time.tolist()) == (START, [0, 0.5, 1, 1.5])
    assert record["PT1"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_measured_records_read_unchanged(shared):
    folder = shared / "cases" / "measured-quiet"
    records = [read(folder / f"{run}bengzc.csv", folder / "pipeline.toml") for run in (1, 2, 3)]
    assert [len(record) for record in records] == [6548, 6140, 6383]
    assert_allclose([record.duration for record in records], [654.8, 613.901, 638.2])
    assert [len(record.warnings) for record in records] == [1, 0, 0]


@pytest.mark.parametrize(
    ("frame", "start"),
    [
        (FRAME.assign(time=TIME + 7), None),
        (FRAME.set_index(pd.Index(TIME)), None),
        (FRAME.set_index(pd.to_timedelta(TIME, "s")), None),
        (FRAME.set_index(STAMPS), START),
        (FRAME.assign(when=STAMPS).iloc[::-1], START),
        (FRAME.set_index(STAMPS.astype(str)), START),
        (FRAME.astype("Float64").assign(time=TIME), None),
        (FRAME.astype(object).fillna("I/O Timeout").assign(time=TIME), None),
        (FRAME.assign(time=STAMPS).melt("time").astype({"variable": "category"}), START),
        (FRAME.assign(date=STAMPS.date, time=STAMPS.time), START),
    ],
)
def test_frames(frame, start):
    assert_is_the_record(read(frame), start)


def test_a_frame_keeps_its_zone():
    record = read(FRAME.set_index(STAMPS.tz_localize("Asia/Kolkata")))
    assert record.start.isoformat() == "2025-03-14T09:30:00+05:30"


@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.reset_index(), FRAME.iloc[:0].assign(time=[]), pd.DataFrame()]
)
def test_row_numbers_are_not_times(frame, line_with):
    with pytest.raises(RecordError, match=r"no column of times|no samples"):
        read(frame, line_with("PT1", "PT2"))


def test_a_record_survives_its_own_frame_and_file(tmp_path, line_with):
    line = line_with("PT1", "PT2", unit="bar")
    record = read(FRAME.set_index(STAMPS), line)
    record.to_csv(tmp_path / "out.csv")
    for again in (read(record.to_frame(), line), read(tmp_path / "out.csv", line), read(record, line)):
        assert again.start == START
        assert_allclose(again.values, VALUES * 1e5)


def test_compressed_files_and_open_ones(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(TEXT.encode("utf-16")))
    header, *rows = TEXT.splitlines()
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("late.csv", "\n".join([header, *rows[2:]]))
        archive.writestr("more/early.csv", "\n".join([header, *rows[:3]]))
        archive.writestr("README.txt", "Exported by the night shift")
    for data in (tmp_path / "a.csv.gz", tmp_path / "b.zip", io.StringIO(TEXT), io.BytesIO(TEXT.encode())):
        assert_is_the_record(read(data))


def test_parquet(tmp_path):
    FRAME.set_index(STAMPS).to_parquet(tmp_path / "a.parquet")
    assert_is_the_record(read(tmp_path / "a.parquet"), START)


@pytest.mark.parametrize(
    "variables",
    [
        {"t": TIME, "PT1": VALUES[:, 0], "PT2": VALUES[:, 1:], "rate": 2.0, "note": "run 1"},
        {"log": {"time": TIME, "PT1": VALUES[:, 0], "PT2": VALUES[:, 1]}},
        {"time": TIME, "data": VALUES, "names": np.array(["PT1", "PT2"], object)},
    ],
)
def test_matlab(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    assert_is_the_record(read(tmp_path / "a.mat"))


def write_workbook(path, sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy hh:mm:ss.000"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 2, 1, ["Bad" if cell != cell else cell for cell in row])
    return path


def test_a_workbook_with_notes_titles_and_a_sheet_a_period(tmp_path):
    rows = [[START + timedelta(seconds=time), *values] for time, values in zip(TIME, VALUES, strict=True)]
    top = [["Pressure log"], ["Exported", START], ["Time", "PT1", "PT2"], ["", "bar", "bar"]]
    sheets = {
        "Notes": [["Site", "North"], ["Pumps", 2]],
        "Empty": [],
        "B": top + rows[2:],
        "A": top + rows[:2],
    }
    path = write_workbook(tmp_path / "a.xlsx", sheets)
    assert_is_the_record(read(path), START)
    assert read(path, sheet="a")["PT1"].tolist() == [1.125, 2.5]
    with pytest.raises(RecordError, match="Did you mean 'Notes'"):
        read(path, sheet="Note")


def test_sheets_of_separate_runs_are_not_blended(tmp_path):
    runs = {f"Run {run}": [["time", "PT1"], *([time, run + time] for time in TIME)] for run in (1, 2)}
    with pytest.raises(RecordError, match="sheet option"):
        read(write_workbook(tmp_path / "a.xlsx", runs))


def test_paths_globs_folders_and_lists(write, tmp_path):
    files = [write(TEXT, name=name) for name in ("a [1].csv", "b.CSV", "sub/c.csv")]
    for name in ("pipeline.toml", ".hidden.csv", "~$lock.xlsx"):
        write("x", name=name)
    assert find_files(tmp_path) == find_files([files[0], str(tmp_path)]) == files
    assert find_files(f"{tmp_path}/**/*.csv") == [files[0], files[2]]
    assert_is_the_record(read(tmp_path))
    with pytest.raises(RecordError, match=r"no such file\. Did you mean 'b\.CSV'"):
        find_files(tmp_path / "bb.csv")


def test_a_file_for_each_tag(write, tmp_path, line_with):
    write("time,value", "0,1", "1,2", name="PT1.csv")
    write("time,value", "0,3", "2,4", name="PT2.csv")
    assert_array_equal(read(tmp_path, line_with("PT1", "PT2")).values, [[1, 3], [2, np.nan], [np.nan, 4]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,PT1\n", "no rows of numbers"),
        (gzip.compress(TEXT.encode())[:-12], "damaged"),
        (b"PK\x03\x04 not really", "damaged"),
        (b"PAR1 not really", "damaged"),
        (bytes(range(256)), "neither text nor a known format"),
        (b"1," * 3_000_000, "a line is longer"),
        (b"time," + b"a," * 30_000 + b"\n0," + b"1," * 30_000, "limit of 20000"),
    ],
    ids=range(8),
)
def test_unusable_files_are_named_with_the_cause(tmp_path, content, message):
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(RecordError, match=rf"bad\.csv.*{message}"):
        read(tmp_path / "bad.csv")


def test_a_written_record_keeps_formulas_as_text_and_reads_back(tmp_path):
    names = ("=cmd", "+A", "-A", "'@x", "'t")
    record = Record(np.arange(3.0), np.arange(15.0).reshape(3, 5) / 2, names)
    record.to_csv(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().startswith("time,'=cmd,'+A,'-A,''@x,'t\n")
    assert read(tmp_path / "a.csv").to_frame().equals(record.to_frame())
    for name, message in (("absent/a.csv", "cannot be written"), ("a.xlsx", "written as CSV")):
        with pytest.raises(SettingError, match=message):
            record.to_csv(tmp_path / name)


def test_a_missing_sensor_is_not_read_from_one_with_a_like_name(write, line_with):
    path = write("time,P+ [Pa],other", "0,1,2", "1,3,4")
    for data in (path, read(path)):
        with pytest.raises(RecordError, match="no column 'P-'"):
            read(data, line_with("P+", "P-"))


def test_influxdb_annotations_are_not_the_header(write):
    stamps = "2025-03-14T00:00:00Z,2025-03-15T00:00:00Z,2025-03-14T09:30:0"
    path = write(
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string",
        ",result,table,_start,_stop,_time,_value,_field,_measurement",
        *(f",,{n},{stamps}{t}Z,{n}.{t},PT{n},line" for n in (1, 2) for t in (1, 2, 3)),
    )
    assert read(path).to_frame()[["PT1", "PT2"]].values.T.tolist() == [[1.1, 1.2, 1.3], [2.1, 2.2, 2.3]]


def test_a_level_of_units_in_a_frame_is_checked(line_with):
    header = pd.MultiIndex.from_tuples([("PT1", "bar"), ("PT2", "bar")])
    frame = pd.DataFrame([[1, 2], [3, 4]], index=[0.0, 0.5], columns=header)
    assert read(frame, line_with("PT2", unit="bar"))["PT2"].tolist() == [2e5, 4e5]
    assert read(frame, line_with("PT2"))["PT2"].tolist() == [2e5, 4e5]
    with pytest.raises(RecordError, match="is in bar"):
        read(frame, line_with("PT2", measures="flow"))


def test_paths_from_a_glob_and_a_parquet_index_without_a_name(tmp_path):
    pd.DataFrame({"PT1": [3, 1, 2]}, index=[0.0, 0.5, 1.0]).to_parquet(tmp_path / "a.parquet")
    record = read(tmp_path.glob("*.parquet"))
    assert record.time.tolist() == [0, 0.5, 1] and record["PT1"].tolist() == [3, 1, 2]


@pytest.mark.parametrize("lost", ["NaN", "n/a"])
def test_a_first_row_that_has_lost_its_time_is_counted(tmp_path, lost):
    rows = [f"{time},1.5,2" for time in (lost, *range(30))]
    (tmp_path / "log.csv").write_text("\n".join(["time,A,B", *rows, ""]))
    record = read(tmp_path / "log.csv")
    assert len(record) == 30 and "Rows dropped for having no time: 1" in record.warnings[0]
