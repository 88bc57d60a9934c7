"""Sensors that run late, are damped, drift, or are read through a historian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pfleak
from pfleak.datasets import in_state
from pfleak.hydraulics.simulator.historian import past_deadband, past_swinging_door
from pfleak.pipeline.damping import damped
from pfleak.preparation.screening import screened
from tests.truth import holds

DOORS = {
    "pressure": {"deadband": "0.25 m", "swinging_door": "0.5 m"},
    "flow": {"deadband": 5e-4, "swinging_door": 1e-3},
}


def stating(pipeline, **keys):
    table = pipeline.to_dict()
    return table | {"sensor": [sensor | keys for sensor in table["sensor"]]}


def test_damping_lags_a_ramp_as_the_closed_form_says():
    time = np.cumsum(np.append(0, np.random.default_rng(0).uniform(0.1, 3, 40)))
    assert damped(time, 2 * time, 4.0) == pytest.approx(2 * (time - 4 * (1 - np.exp(-time / 4))))


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=60), st.floats(0.1, 5))
def test_a_historian_loses_no_more_than_its_widths_allow(readings, width):
    values = np.array(readings)
    time, rows = np.arange(float(len(values))), np.arange(len(values))
    held = values[np.maximum.accumulate(rows * past_deadband(values, width))]
    assert np.abs(held - values).max() <= width
    kept = past_swinging_door(time, values, width)
    assert np.abs(np.interp(time, time[kept], values[kept]) - values).max() <= 2 * width + 1e-9


def test_a_late_clock_is_measured_named_and_allowed_for():
    record = in_state("flowing", 1, share=0.08, sensors={"PT3": {"clock_offset": 2.5}})
    result = pfleak.locate(record, record.pipeline)
    assert holds(result, record.leaks[0], 700)
    late, error = result.settings["sensor_delays"]["PT3"]
    assert late == pytest.approx(2.5, abs=3 * error) and error < 0.8
    assert any("PT3" in warning and "clock" in warning for warning in result.warnings)


def test_sensors_that_keep_time_are_not_doubted():
    record = in_state("flowing", 1, share=0.08)
    result = pfleak.locate(record, record.pipeline)
    assert "sensor_delays" not in result.settings and not result.warnings


def test_the_metres_for_a_second_of_clock_error_are_those_that_a_wrong_clock_costs():
    record = pfleak.datasets.field.simulate(1)
    table = stating(record.pipeline, clock_uncertainty=0, damping=0)
    true = pfleak.locate(record.to_frame(), table)
    table["sensor"] = [s | {"clock_offset": 0.05 * (s["position"] > 0)} for s in table["sensor"]]
    moved = abs(pfleak.locate(record.to_frame(), table).position - true.position) / 0.05
    assert true.settings["metres_per_second_of_clock_error"] == pytest.approx(moved, rel=0.25)


def test_the_error_budget_names_what_limits_the_position():
    record = pfleak.datasets.field.simulate(1)
    sure, unsure = (
        pfleak.locate(record.to_frame(), stating(record.pipeline, clock_uncertainty=doubt, damping=0))
        for doubt in (0, 0.1)
    )
    assert sure.error_budget["clocks"] < 0.01 < 5 < unsure.error_budget["clocks"]
    total = np.linalg.norm(list(unsure.error_budget.values()))
    assert 3.92 * total == pytest.approx(np.ptp(unsure.position_interval))


@pytest.mark.parametrize(
    "keys", [{"clock_uncertainty": "5 s"}, {"gain_uncertainty": 0.2}, {"drift_per_day": 1e-2}], ids=str
)
def test_a_stated_doubt_widens_the_interval(keys):
    record = in_state("flowing", 2)
    table = record.pipeline.to_dict()
    if "drift_per_day" in keys:
        table["sensor"] = [
            s | {"drift_per_day": "1 bar" if s["unit"] == "bar" else "40 m3/h"} for s in table["sensor"]
        ]
    else:
        table = stating(record.pipeline, **keys)
    usual, doubted = (pfleak.locate(record.to_frame(), line) for line in (record.pipeline, table))
    assert np.ptp(doubted.position_interval) > 1.03 * np.ptp(usual.position_interval)
    assert holds(doubted, record.leaks[0], 2000)


def test_stated_damping_is_no_surprise():
    record = in_state("flowing", 2, share=0.08, sensors={"flow": {"damping": 12}})
    table = record.pipeline.to_dict()
    table["sensor"] = [s | {"damping": 12} if s["measures"] == "flow" else s for s in table["sensor"]]
    result = pfleak.locate(record.to_frame(), table)
    assert holds(result, record.leaks[0], 500) and not result.warnings
    assert result.settings["sensor_delays"]["FT_out"][0] == pytest.approx(12, abs=2.5)


@pytest.mark.parametrize(
    "keys", [{"damping": -1}, {"gain_uncertainty": 2}, {"drift_per_day": "-1 bar"}], ids=str
)
def test_a_wrong_key_is_named(keys):
    with pytest.raises(pfleak.PipelineError, match=next(iter(keys))):
        pfleak.Pipeline.from_dict(stating(pfleak.datasets.fibre.pipeline, **keys))


def test_swinging_door_tags_are_timed_to_the_scan_and_never_held():
    record = in_state("flowing", 1, share=0.08, sensors=DOORS)
    assert np.isnan(record.values).mean() > 0.9
    assert {trace.scan for trace in screened(record, record.pipeline, []).traces} == {1.0}
    result = pfleak.locate(record.to_frame(), record.pipeline)
    assert holds(result, record.leaks[0], 1500)
    assert not any("hold" in warning or "held" in warning for warning in result.warnings)


def test_a_missing_elevation_is_carried_in_the_interval():
    record = pfleak.datasets.lab.simulate(9)
    table = record.pipeline.to_dict()
    del table["pipe"]["elevation"]
    assert holds(pfleak.locate(record.to_frame(), table), record.leaks[0], 150)


def test_a_tag_that_falls_silent_after_a_ramp_is_held_at_the_ramps_end():
    from pfleak.detection.health import Screen
    from pfleak.detection.ticks import Ticker
    from pfleak.tracking.layout import Layout

    layout, time = Layout(pfleak.datasets.field.pipeline), np.arange(400.0)
    values = np.interp(time, [195, 204], [1, 0])[:, None] + np.random.default_rng(0).normal(0, 1e-3, (400, 4))
    values[205:, 1] = np.nan
    ticks, means, lasts = map(np.array, Ticker(0.0, 10.0, np.zeros(4), 16).push(time, values, final=True))
    screen = Screen(layout, means[:15], *np.full((2, 4), 10.0), 10.0, 0.0, 2, known=0.0)
    assert screen.push(ticks, means, lasts, final=True).values[-1, 1] == pytest.approx(0, abs=0.15)
