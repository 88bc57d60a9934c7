"""A unit, a quality or a time that the data state is used, refused or warned of."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfleak

START = pd.Timestamp("2024-11-05 17:00:00")
KPA = {"inlet": 812.5 + np.arange(12) / 4, "outlet": 230.25 - np.arange(12) / 8}
PASCALS = 1000 * np.column_stack(list(KPA.values()))
# Each with how many of it make a kilopascal. The last two tell nothing of that.
UNITS = {"kPa": 1, "Kilopascal": 1, "MPa": 1e-3, "millibar": 10, "PSI": 0.1450377, "mV": 0.04, "counts": 7}
QUALITIES = [(192, 0), ("Good", "Bad"), (0, 0x8031_0000), ("Good", "UncertainLastUsableValue")]


@pytest.fixture(scope="module")
def line(line_with):
    return line_with(*KPA, unit="kPa")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    unit=st.sampled_from(list(UNITS)),
    codes=st.sampled_from(QUALITIES),
    bad=st.integers(1, 10),
    nesting=st.sampled_from(["flat", "wrapped", "under a message", "by tag", "named lists"]),
    arrival=st.sampled_from([None, "serverTimestamp", "received_at"]),
)
def test_a_feed_of_any_shape_is_right_or_warned_of(line, unit, codes, bad, nesting, arrival):
    def stamp(seconds):
        return (START + pd.Timedelta(seconds=seconds)).isoformat(timespec="milliseconds")

    def sample(tag, row):
        value, code = KPA[tag][row] * UNITS[unit], codes[(tag, row) == ("outlet", bad)]
        if nesting == "wrapped":
            value, code = {"type": "Double", "value": value}, {"value": code}
        late = {arrival: stamp(row + 0.4 + row / 100)} if arrival else {}
        return late | {"timestamp": stamp(row), "value": value, "unit": unit, "quality": code}

    lists = {tag: [sample(tag, row) for row in range(12)] for tag in KPA}
    rows = [{"tag": tag} | lists[tag][row] for row in range(12) for tag in KPA]
    documents = {
        "under a message": [
            {"timestamp": stamp(n / 2 + 0.7), "metrics": [row]} for n, row in enumerate(rows)
        ],
        "by tag": [{"series": lists}],
        "named lists": [{"tags": [{"name": tag, "samples": own} for tag, own in lists.items()]}],
    }
    record = pfleak.read(io.StringIO("\n".join(map(json.dumps, documents.get(nesting, rows)))), line)
    assert record.start == START and record.time.tolist() == list(range(12))
    assert np.argwhere(np.isnan(record.values)).tolist() == [[bad, 1]]
    right = np.allclose(record.values[0], PASCALS[0], rtol=1e-6)
    assert right != any(f"An unknown unit, {unit!r}" in text for text in record.warnings)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    unit=st.sampled_from(list(UNITS)),
    stated=st.sampled_from(["name", "row", "column", "cell"]),
    codes=st.sampled_from(QUALITIES),
    bad=st.integers(1, 10),
    other=st.sampled_from([None, "logged", "received_at", "outlet_time"]),
    spelling=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%Y%m%dT%H%M%S"]),
    form=st.sampled_from(["csv", "frame", "rows", "structs"]),
    order=st.randoms(use_true_random=False),
)
def test_a_table_of_any_shape_is_right_refused_or_warned_of(
    line, unit, stated, codes, bad, other, spelling, form, order
):
    times = pd.date_range(START, periods=12, freq="s")
    columns = {"time": times.strftime(spelling)}
    columns |= {other: (times + pd.Timedelta("7s")).strftime(spelling)} if other else {}
    for tag, values in KPA.items():
        readings = [f"{value} {unit}" if stated == "cell" else value for value in values * UNITS[unit]]
        fields = {"value": readings, "quality": [codes[(tag, row) == ("outlet", bad)] for row in range(12)]}
        if (
            stated == "column"
            or (stated != "cell" and form in ("rows", "structs"))
            or (stated, form) == ("row", "frame")
        ):
            fields["unit"] = unit
        if form in ("rows", "structs"):
            columns[tag] = pd.DataFrame(fields).to_dict("records")
        else:
            columns[f"{tag} [{unit}]" if stated == "name" else tag] = fields.pop("value")
            columns |= {f"{tag}_{field}": cells for field, cells in fields.items()}
    data = frame = pd.DataFrame(columns)[order.sample(list(columns), len(columns))]
    if form == "csv":
        header, *rows = frame.to_csv(index=False).splitlines()
        units = [",".join(unit * (name in KPA) for name in frame)] * (stated == "row")
        data = io.StringIO("\n".join([header, *units, *rows, ""]))
    record = pfleak.read(frame.to_dict("records") if form == "rows" else data, line)
    told = " ".join(record.warnings)
    for tag, delay in (("inlet", 0), ("outlet", 7 * (other == "outlet_time"))):
        kept = np.arange(12) != (bad if tag == "outlet" else -1)
        present = np.isfinite(record[tag])
        seconds = record.time[present] + (record.start - START).total_seconds()
        assert seconds.tolist() == (np.arange(12) + delay)[kept].tolist() or "time_column='time'" in told
        assert np.allclose(record[tag][present], 1000 * KPA[tag][kept], rtol=1e-6) != (
            f"unknown unit, {unit!r}" in told
        )


def long_rows(*extra):
    rows = pd.DataFrame(KPA).reset_index(names="time").melt("time", var_name="tag")
    return pd.concat([rows, *(change(rows) for change in extra)])


def test_two_sources_are_never_one_sensor(line):
    def twin(rows):
        return rows.assign(time=rows.time + 0.5, value=rows.value * 2)

    spelt = long_rows(lambda rows: twin(rows).assign(tag=rows.tag.str.upper())).replace("inlet", "Inlet")
    with pytest.raises(pfleak.RecordError, match="'Inlet' and 'INLET' both answer to 'inlet'"):
        pfleak.read(spelt, line)
    with pytest.raises(pfleak.RecordError, match="several 'site': north, south"):
        pfleak.read(long_rows(lambda rows: twin(rows).assign(site="south")).fillna({"site": "north"}), line)
    respelt = long_rows().assign(tag=lambda rows: rows.tag.where(rows.time < 6, rows.tag.str.upper() + "_"))
    np.testing.assert_allclose(
        pfleak.read(respelt.replace("inlet", "Inlet").replace("outlet", "Outlet"), line).values, PASCALS
    )


def test_garbled_tags_error_cells_and_unapplied_columns_are_named(line, tmp_path):
    import xlsxwriter

    rows = long_rows().assign(multiplier=10)
    rows.iloc[[3, 15, 20], 1] = ["in\x01et", None, "outlez"]
    told = " ".join(pfleak.read(rows, line).warnings)
    assert "garbled tag: 3" in told and "'multiplier' was not applied" in told
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([("time", "P"), (0, 1.5), (1, 0), (2, 2.5)]):
            sheet.write_row(number, 0, row)
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
    assert pfleak.read(tmp_path / "a.xlsx").warnings == ("Error cells, such as #DIV/0!, read as gaps: 1.",)


def test_attributes_of_xarray_pandas_and_arrow_are_used(line, tmp_path):
    import pyarrow as pa
    import pyarrow.parquet as pq

    xarray = pytest.importorskip("xarray")
    packed = {"units": "bar", "scale_factor": 0.0025, "valid_max": 4000, "ancillary_variables": "check"}
    flags = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    stored = np.where(np.arange(12) == 2, 4001, KPA["inlet"] * 4).astype("i2")
    data = xarray.Dataset(
        {
            "inlet": ("time", stored, packed),
            "outlet": ("time", KPA["outlet"]),
            "check": ("time", [1] * 11 + [4], flags),
        },
        {"time": np.arange(12.0)},
    )
    wanted = np.where(np.isin(np.arange(12), [2, 11]), np.nan, PASCALS[:, 0])
    for each in (data, xarray.decode_cf(data)):
        np.testing.assert_allclose(pfleak.read(each, line)["inlet"], wanted)
    frame = pd.DataFrame({"time": np.arange(12.0), "inlet": KPA["inlet"] / 100, "outlet": KPA["outlet"]})
    table = pa.table(frame).replace_schema_metadata()
    table = table.cast(table.schema.set(1, table.field(1).with_metadata({"unit": "bar"})))
    pq.write_table(table, tmp_path / "a.parquet")
    frame.attrs["units"] = {"inlet": "bar"}
    for each in (frame, table, tmp_path / "a.parquet"):
        np.testing.assert_allclose(pfleak.read(each, line).values, PASCALS)


def test_a_line_over_the_limit_is_refused_wherever_it_stands(write):
    assert len(pfleak.read(write("time,P,note", "0,1,a", "1,2," + "x" * 100_000, "2,3,a"))) == 3
    with pytest.raises(pfleak.RecordError, match="longer than 1,000,000"):
        pfleak.read(write("time,P,note", "0,1,a", "1,2," + "x" * 1_000_000, "2,3,a"))


def test_the_units_option_settles_an_unknown_unit(line_with, write):
    path, line = write("time,P [atue]", "0,2", "1,3"), line_with("P")
    assert "units={'atue': 'Pa'}" in pfleak.read(path, line).warnings[0]
    for units in ({"atue": "kgf/cm2"}, {"P": "kgf/cm2"}):
        assert pfleak.read(path, line, units=units)["P"][0] == pytest.approx(196_133)
    with pytest.raises(pfleak.SettingError, match="known units"):
        pfleak.read(path, line, units={"atue": "furlongs of jam"})


def test_the_types_of_pandas_numpy_and_pint_keep_their_meaning(line, tmp_path):
    import pint

    hours = pfleak.read(pd.DataFrame(KPA, index=pd.period_range(START, periods=12, freq="h")), line)
    assert (hours.start, hours.time[1]) == (START, 3600)
    arrays = {tag: pint.Quantity(values / 100, "bar") for tag, values in KPA.items()}
    quick = pfleak.read({"time": np.datetime64(START, "20ms") + np.arange(12)} | arrays, line)
    assert (quick.start, quick.time[1]) == (START, 0.02)
    np.testing.assert_allclose(quick.values, PASCALS)
    frame = pd.DataFrame(KPA, index=pd.RangeIndex(0, 60, 5, name="time"))
    frame.assign(outlet=[{"value": v, "quality": 192 * (v > 229)} for v in KPA["outlet"]]).to_parquet(
        tmp_path / "a.pq"
    )
    nested = pfleak.read(tmp_path / "a.pq", line)
    assert nested.time[1] == 5 and np.isnan(nested["outlet"]).sum() == 2


def test_a_waveform_that_pauses_keeps_its_times(tmp_path):
    nptdms = pytest.importorskip("nptdms")
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for pause in (0, 0, 30):
            start = START.to_datetime64() + np.timedelta64(pause, "s")
            wave = {"wf_start_time": start, "wf_increment": 500.0, "wf_xunit_string": "ms"}
            writer.write_segment([nptdms.ChannelObject("line", "P", np.ones(2), wave)])
    assert pfleak.read(tmp_path / "a.tdms").time.tolist() == [0, 0.5, 1, 1.5, 30, 30.5]


def test_values_outside_a_valid_range_are_gaps(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["P"] = [0.0, 1, 2], [500, 4096, 520]
        file["P"].attrs.update(valid_max=4095, scale_factor=0.01)
    np.testing.assert_allclose(pfleak.read(tmp_path / "a.h5")["P"], [5, np.nan, 5.2])


def test_an_earlier_scans_tables_are_no_data(write, tmp_path):
    write("time,P", "0,1", "1,2")
    write("onset_time,P", "5,9", "6,9", name="findings/leaks.csv")
    write("{}", name="findings/scan.json")
    assert pfleak.read(tmp_path)["P"].tolist() == [1, 2]
