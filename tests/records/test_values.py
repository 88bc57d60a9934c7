import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pfleak.cli.draft import draft_pipeline
from pfleak.errors import PipelineError, RecordError
from pfleak.pipeline.pipeline import Pipeline
from pfleak.records.read import read

GAP = np.nan


def test_status_text_and_sentinels_are_counted_gaps(write):
    record = read(write("time,PT1", "0,1.5", "1,I/O Timeout", "2,-9999", "3,", "4,3.4e38", "5,2.5"))
    assert_array_equal(record["PT1"], [1.5, GAP, GAP, GAP, GAP, 2.5])
    assert record.warnings == (
        "Status text in PT1 read as gaps: 1, such as 'I/O Timeout'.",
        "Sentinel values in PT1 read as gaps: 2, such as '-9999'.",
    )


def test_a_reading_among_its_like_is_no_sentinel(write):
    assert read(write("time,PT1", "0,9998", "1,9999", "2,10003"))["PT1"].tolist() == [9998, 9999, 10003]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", 0, 1), ("Quality", 1, 0), ("Quality", 192, 0), ("Quality", 216, 64), ("Validity", 1, 0),
        ("Status", "Good", "Bad_CommFailure"), ("Quality", "Good", "Uncertain"),
        ("StatusCode", 0, "0x80000000"),
    ],
)  # fmt: skip
def test_quality_codes_in_every_layout(write, name, good, bad):
    cells = list(zip(range(3), [1.5, 0, 3.5], [good, bad, good], strict=True))
    long = write(f"time,tag,value,{name}", *(f"{t},PT1,{v},{q}" for t, v, q in cells), name="long.csv")
    wide = write(f"time,PT1,PT1_{name}", *(f"{t},{v},{q}" for t, v, q in cells))
    for record in (read(long), read(wide)):
        assert_array_equal(record.values, [[1.5], [GAP], [3.5]])
        assert "bad quality in PT1" in record.warnings[0]


@pytest.mark.parametrize(("good", "bad"), [(192, 0), (0, 1)])
def test_a_sensor_that_is_bad_throughout(write, good, bad):
    rows = (f"{time},0,{bad},1.5,{good},2.5,{good}" for time in range(2))
    record = read(write("time,PT1,Quality,PT2,Quality,PT3,Quality", *rows))
    assert_array_equal(record.values, [[GAP, 1.5, 2.5]] * 2)


def test_each_pair_keeps_its_own_times(write):
    record = read(write("Date,Time,PT1,Date,Time,PT2", "2025-03-14,23:59:59,1,2025-03-15,00:00:01,2"))
    assert_array_equal(np.column_stack([record.time, record.values]), [[0, 1, GAP], [2, GAP, 2]])


def test_the_status_of_a_pump_is_no_quality_code(write):
    record = read(write("time,PT1,status", "0,1.5,1", "1,2.5,1", "2,3.5,0"))
    assert record.values.tolist() == [[1.5, 1], [2.5, 1], [3.5, 0]]


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["time;PT1", "0;1,234", "1;1,5"], [1.234, 1.5]),
        (["time;PT1", "0,0;1.234", "0,5;12.345"], [1234, 12345]),
        (["time;PT1", "0.0;1,25", "0.5;1.234,5"], [1.25, 1234.5]),
        (["time,PT1", '0,"1,234.5"', '1,"1,234"'], [1234.5, 1234]),
        (["time,PT1", '0,"1,25"', '1,"−2,5"'], [1.25, -2.5]),
        (["time,PT1", "0,1.5 bar", "1,2.5 bar"], [1.5, 2.5]),
        (["# time  PT1", "  0.0   1.5", "  0.5  12.5"], [1.5, 12.5]),
        (["time PT1", "2025-03-14 09:30:00 1.5", "2025-03-14 09:30:01 2.5"], [1.5, 2.5]),
        (["time,PT1,note", '0,1.5,"6 inch', "1,2.5,", "2,3.5,x"], [1.5, 2.5, 3.5]),
        ([",PT1,,PT2", "Time,Value,Time,Value", "0,1.5,0,7", "1,2.5,,"], [1.5, 2.5]),
        ([",PT1,PT2", "Timestamp,bar,bar", "0,1.5,7", "1,2.5,8"], [1.5, 2.5]),
        (["PT1 Time;PT1 ValueY;PT2 Time;PT2 ValueY", "0;1,5;0;7", "1;2,5;1;8"], [1.5, 2.5]),
        (["Rate,10,10", "Gain,1,1", "time,101,PT1", "0,7,1.5", "1,8,2.5"], [1.5, 2.5]),
        (["time,what,level", "0,PT1,1.5", "0,PT2,7", "1,PT1,2.5", "1,PT2,8"], [1.5, 2.5]),
    ],
)
def test_numbers_and_headers(write, lines, values):
    assert read(write(*lines))["PT1"].tolist() == values


def test_a_comma_that_could_be_either_must_be_told(write):
    path = write("time\tPT1", "0\t1,234", "1\t1,236")
    with pytest.raises(RecordError, match="decimal=','"):
        read(path)
    assert [read(path, decimal=mark)["PT1"][0] for mark in ",."] == [1.234, 1234]


def test_decimal_commas_between_commas_are_refused(write):
    with pytest.raises(RecordError, match="3 fields, but the header has 2"):
        read(write("time,PT1", "0,1,5", "1,2,5"))


def test_a_row_cut_short_is_dropped(write):
    record = read(write("time,PT1,PT2", "0,61.5,7", "1,61.6,8", "2,6"))
    assert record["PT1"].tolist() == [61.5, 61.6]
    assert "'2,6'" in record.warnings[0]


def test_a_row_of_means_is_dropped(write):
    record = read(write("time,PT1", *(f"{index + 1},{index}" for index in range(12)), "0,5.5"))
    assert record["PT1"].tolist() == list(range(12))


def test_unsorted_and_repeated_rows(write):
    record = read(write("time,PT1", "2,3", "0,1", "1,2", "0,1", "time,PT1", "3,4", "4,5", "2,9"))
    assert record["PT1"].tolist() == [1, 2, 3, 4, 5]
    assert "Repeated samples dropped: 1." in record.warnings
    assert "PT1 at 2 s" in record.warnings[-1]
    with pytest.raises(RecordError, match="second header"):
        read(write("time,PT1,PT2", "0,1,2", "1,1,2", "time,PT2,PT1", "2,2,1"))


@pytest.mark.parametrize("header", ["ft_in", "FT In ", "FT_in [Pa]", "ＦＴ_in"])
def test_a_sensor_is_found_in_any_case_and_spacing(write, line_with, header):
    path, line = write(f"time,{header}", "0,1.5"), line_with("FT_in")
    assert read(path, line)["FT_in"].tolist() == read(read(path), line)["FT_in"].tolist() == [1.5]


@pytest.mark.parametrize(
    ("name", "encoding"), [("入口压力", "gbk"), ("Давление", "cp1251"), ("Pressão", "cp1252")]
)
def test_the_pipeline_tells_the_code_page(write, line_with, name, encoding):
    assert read(write(f"time,{name}", "0,1.5", encoding=encoding), line_with(name)).warnings == ()


def test_missing_doubled_and_empty_sensors(write, line_with):
    path = write("time,PT1,PT_22,PT3,PT4,pt4", "0,1,2,,4,5", "1,1,2,,4,5")
    with pytest.raises(RecordError, match=r"no column 'PT_2'\. Did you mean 'PT_22'"):
        read(path, line_with("PT1", "PT_2"))
    with pytest.raises(RecordError, match="two columns answer to 'Pt4'"):
        read(path, line_with("Pt4"))
    assert read(path, line_with("PT1", "PT3")).warnings == ("PT3 has no samples.",)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,PT1 [{}]", "0,1"],
        ["time,PT1", "s,{}", "0,1"],
        ["time,PT1", "0,1 {}"],
        ["time,tag,value,unit", "0,PT1,1,{}"],
    ],
)
def test_a_stated_unit_is_converted_if_of_the_same_kind(write, line_with, lines):
    def read_as(unit):
        return read(write(*(line.format(unit) for line in lines)), line_with("PT1", unit="barg"))

    assert (read_as("bar")["PT1"][0], read_as("bar").warnings) == (1e5, ())
    for unit, pascals in (("kPa", 1e3), ("bara", 1e5 - 101_325)):
        assert read_as(unit)["PT1"][0] == pytest.approx(pascals)
        assert read_as(unit).warnings == (f"PT1 is given in {unit}, and was converted to barg.",)
    for unit in ("m3/h", "m"):
        with pytest.raises(RecordError, match=f"'PT1' is in {unit}, but the pipeline says pressure in barg"):
            read_as(unit)


@pytest.mark.parametrize(
    "lines",
    [
        ["time,PT1", "0,1.5 bar", "1,980 mbar", "2,nan mbar", "3,2 bar"],
        ["time,PT1 [bar]", "0,1.5", "1,98kPa", "2,12 Bad", "3,2"],
        ["time;PT1", "0;1,5 bar", "1;980,0 mbar", "2;", "3;0,2 MPa"],
        ["time,tag,value,uom", "0,PT1,1.5,bar", "1,PT1,980,mbar", "2,PT1,,", "3,PT1,2,bar"],
    ],
)
def test_each_cell_may_have_its_own_unit(write, line_with, lines):
    path = write(*lines)
    assert_allclose(read(path, line_with("PT1", unit="bar"))["PT1"], [1.5e5, 0.98e5, GAP, 2e5])
    assert_allclose(read(path).values[:, 0], [1.5, 0.98, GAP, 2])


def test_a_record_read_without_a_pipeline_is_converted_later(write, line_with):
    record = read(read(write("time,TT1 [°F]", "0,68")), line_with("TT1", measures="temperature", unit="degC"))
    assert record["TT1"][0] == pytest.approx(293.15)
    assert "converted to degC" in record.warnings[0]


def test_a_bracketed_label_is_no_unit(write, line_with):
    record = read(write("time,P1 (in),P2 (A),P3 (north)", "0,1,2,3"), line_with("P1", "P2", "P3"))
    assert record.values.tolist() == [[1, 2, 3]]


def test_a_draft_loads_only_once_it_is_filled_in(write):
    path = write('time,PT1 [bar],"Flow ""A""\\",TT1 (°C),vib1,note', "0,3.5,40,20,1,ok", "1,3.6,41,20,2,ok")
    draft = draft_pipeline(path)
    table = tomllib.loads(draft)
    assert [(sensor["column"], sensor["measures"], sensor["unit"]) for sensor in table["sensor"]] == [
        ("PT1", "pressure", "bar"),
        ('Flow "A"\\', "flow", "?"),
        ("TT1", "temperature", "°C"),
    ]
    assert '# column = "vib1"' in draft
    with pytest.raises(PipelineError) as refusal:
        Pipeline.from_dict(table)
    assert str(refusal.value).endswith(
        ": [pipe] length, diameter, roughness, wave_speed; [fluid] density, kinematic_viscosity; "
        '[[sensor]] 1 (PT1) position; [[sensor]] 2 (Flow "A"\\) position, unit; [[sensor]] 3 (TT1) position.'
    )
    answers = {"length": 900, "diameter": 0.1, "roughness": 0, "wave_speed": 1000, "density": 998}
    for key, answer in (answers | {"kinematic_viscosity": 1e-6, "position": 0, "unit": '"m3/h"'}).items():
        draft = draft.replace(f'{key} = "?"', f"{key} = {answer}")
    assert read(path, tomllib.loads(draft))["PT1"].tolist() == [3.5e5, 3.6e5]
