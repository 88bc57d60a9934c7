import math

import numpy as np
import pandas as pd
import pytest

from pfleak import Pipeline, SettingError, datasets, detect, read
from pfleak.datasets.rig import sensor_tables
from pfleak.signals.traces import traces
from pfleak.studies.compare import compare
from pfleak.studies.information import information, position_bound
from pfleak.studies.limits import limits
from pfleak.studies.operating_point import OperatingPoint, samples_before
from tests.studies.bounds import bounds_only

LAB = datasets.lab
OPERATION = {"flow": "150 m3/h", "sample_rate": "2 Hz", "noise": {"pressure": "1 kPa", "flow": "0.3 m3/h"}}


def line(pressures=(0, 5000), flows=(0, 5000)):
    pipe = {"length": "5 km", "diameter": "200 mm", "roughness": "0.1 mm", "wave_speed": 1000}
    return Pipeline(pipe=pipe, sensors=sensor_tables(pressures, "bar", flows, "m3/h"))


def bound(pipeline, position=2000, **changes):
    return bounds_only(pipeline, positions=[position], **OPERATION | changes).table.position_bound[0]


def test_the_bound_matches_the_reference_on_the_lab_suite(shared):
    folder = shared / "cases/lab"
    pipeline, ratios = Pipeline.load(folder / "pipeline.toml"), []
    for case in pd.read_csv(folder / "truth.csv")[::3].itertuples():
        sensors = traces(read(folder / case.record, pipeline), pipeline)
        point = OperatingPoint.measured(pipeline, samples_before(sensors, case.onset), (None, None))
        leak = {"position": case.position, "flow": case.leak_flow, "opening_time": 3}
        found = information(point, leak, case.onset, sensors).sum(axis=0)
        ratios.append(position_bound(found, pipeline.length) / case.position_bound)
    assert np.median(np.abs(np.array(ratios) - 1)) < 0.25


def test_the_bound_and_the_scatter_of_the_default_method_agree():
    leak = {"share": 0.05, "onset": 45}
    errors = compare(
        "pf", (LAB, {"position": 250} | leak), repeats=50, bounds=False, progress=False
    ).results.error
    # The rms of 50 errors is itself uncertain by 10%.
    expected = bounds_only(LAB, positions=[250], **leak).table.position_bound[0]
    assert math.sqrt(np.mean(errors.to_numpy() ** 2)) == pytest.approx(expected, rel=0.25)


def test_detect_finds_leaks_a_little_above_the_smallest_and_misses_those_below():
    (row,) = limits(LAB, positions=[250]).table.itertuples()

    def found(flow):
        records = (LAB.simulate(seed, position=250, share=flow / LAB.flow, onset=45) for seed in range(12))
        return sum(any(event.kind == "leak" for event in detect(r, r.pipeline)) for r in records)

    assert row.smallest_possible < row.smallest_detected
    assert found(1.3 * row.smallest_detected) >= 11 and found(0.5 * row.smallest_detected) <= 4


def test_the_noise_limit_of_one_meter_has_a_closed_form():
    # With a fixed outflow the inlet meter steps by the whole leak, halfway through 1,000 samples.
    pipe = {"length": 100, "diameter": 0.05, "roughness": 1e-4, "wave_speed": 1000}
    short = Pipeline(pipe=pipe, sensors=sensor_tables([], "m", [0]))
    options = {"flow": 0.004, "sample_rate": 1, "duration": 1000, "onset": 500, "outlet": "flow"}
    found = limits(short, noise={"flow": 2e-5}, positions=[50], **options)
    assert found.table.smallest_possible[0] == pytest.approx((5.93 + 1.28) * 2e-5 / math.sqrt(250), rel=0.02)
    assert found.table.position_bound[0] == math.inf and found.best_sensor is None
    assert "cannot place" in repr(found)


def test_the_bound_scales_with_noise_and_leak_and_not_with_direction():
    usual = bound(line(), share=0.02)
    assert bound(line(), share=0.04) == pytest.approx(usual / 2, rel=0.05)
    assert bound(line(), share=0.02, noise={"pressure": 3000, "flow": "0.9 m3/h"}) == pytest.approx(
        3 * usual, rel=0.05
    )
    assert bound(line(), 3000, share=0.02, flow="-150 m3/h") == pytest.approx(usual, rel=0.05)


def test_the_best_sensor_gives_what_it_promises():
    places = [500, 2100, 4500]
    found = bounds_only(line(), positions=places, **OPERATION)
    assert (
        1000 < found.best_sensor < 4000 and (found.table.bound_with_sensor < found.table.position_bound).all()
    )
    assert bound(line((0, found.best_sensor, 5000)), 2100) == pytest.approx(found.table.bound_with_sensor[1])
    assert len(found.plot().axes) == 3


def test_text_and_plot_are_in_the_lines_units_and_fields_in_si():
    table = line().to_dict() | {"units": {"length": "mi", "pressure": "psi", "flow": "bbl/h"}}
    found = limits(table, positions=["1 mi"], pressure="100 psi", leak_flow="30 bbl/h", **OPERATION)
    text, (row,) = repr(found), found.table.itertuples()
    assert "30.0 bbl/h" in text and "100 psi" in text and "Bound, ft" in text
    place, unit, feet, *_ = text.splitlines()[4].split()
    assert (place, unit) == ("1", "mi") and float(feet) == pytest.approx(
        row.position_bound / 0.3048, rel=0.01
    )
    drawn = found.plot().axes[0].lines[0].get_xydata()[0]
    assert drawn == pytest.approx([1, row.position_bound / 0.3048])
    assert row.position == pytest.approx(1609.344)


def test_a_leak_free_record_gives_the_operating_point():
    quiet = LAB.simulate(leak=False, duration=400)
    found = limits(LAB.pipeline, record=quiet, positions=[250], opening_time=3.5, duration=100)
    assert found.settings["flow"] == pytest.approx(quiet["FT_in"].mean(), rel=0.01)
    assert found.settings["pressure"] == pytest.approx(quiet["PT1"].mean(), rel=0.02)
    preset = limits(LAB, positions=[250])
    assert found.table.position_bound[0] == pytest.approx(preset.table.position_bound[0], rel=0.15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow": None}, "needs the line's flow"),
        ({"flow": 0}, "Give leak_flow"),
        ({"sample_rate": None}, "needs the sampling"),
        ({"noise": {"pressure": "1 kPa"}}, "noise of FT_in"),
        ({"noise": {"PT9": 1}}, "no sensor 'PT9'"),
        ({"noise": 0.1}, "by column or kind"),
        ({"pressure": "0.5 bar"}, "nothing would leak"),
        ({"pressure": "5 kg"}, "no pressure"),
        ({"position": "6 km"}, "off the line"),
        ({"inlet": "pmup"}, "Did you mean 'pump'"),
        ({"share": 0.1, "leak_flow": 0.1}, "only one"),
        ({"onset": "1 h"}, "onset"),
        ({"duration": "10 year"}, "memory"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(SettingError, match=message):
        bound(line(), **changes)


def test_a_line_at_rest_has_a_bound():
    assert 0 < bound(line(), flow=0, leak_flow="2 L/s") < 500


def test_a_line_with_no_source_is_refused():
    with pytest.raises(SettingError, match="both ends"):
        bound(line(), inlet="flow", outlet="flow")
