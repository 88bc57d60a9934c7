import numpy as np
import pytest

import pfleak
from pfleak.datasets import field


def leaks_in(frame):
    return [event for event in pfleak.detect(frame, field.pipeline, positions=False) if event.kind == "leak"]


def test_garbage_cells_are_left_out_and_counted():
    record = field.simulate(4)
    frame = record.to_frame()
    frame.loc[[200, 201, 900], "FT_in"] = 1e9
    result = pfleak.locate(frame, field.pipeline)
    assert result.position == pytest.approx(record.leaks[0].position, abs=0.01 * field.pipeline.length)
    assert any(text.startswith("FT_in has readings") and text.endswith(": 3.") for text in result.warnings)


def test_rows_of_zeros_are_an_outage_and_no_leak():
    frame = field.simulate(4, leak=False).to_frame()
    frame.iloc[1500:1600, 1:] = 0.0
    result = pfleak.locate(frame, field.pipeline)
    assert not result.detected
    assert any("every tag reads zero" in text and text.endswith(": 100.") for text in result.warnings)


@pytest.mark.parametrize(("meter", "factor"), [("FT_in", 1.03), ("FT_out", 0.97)])
def test_a_new_meter_factor_is_no_leak(meter, factor):
    frame = field.simulate(4, leak=False).to_frame()
    frame.loc[len(frame) // 2 :, meter] *= factor
    events = pfleak.detect(frame, field.pipeline, positions=False)
    assert [(event.kind, event.sensor) for event in events] == [("sensor fault", meter)]


def test_a_leak_after_a_new_meter_factor_is_found():
    record = field.simulate(4)
    frame, truth = record.to_frame(), record.leaks[0]
    frame.loc[frame["time"] > truth.onset / 2, "FT_out"] *= 1.03
    (leak,) = leaks_in(frame)
    assert leak.onset == pytest.approx(truth.onset, abs=field.pipeline.transit_time)
    assert leak.leak_flow == pytest.approx(truth.leak_flow, rel=0.25)


@pytest.mark.parametrize("first", range(2400, 2404))
def test_a_gauge_valved_out_midway_through_a_tick_is_no_leak(first):
    """Samples this fast are averaged, so the ticks in which it goes and returns are half dead."""
    frame = field.simulate(4, leak=False, sample_rate=40, duration=120).to_frame()
    frame.loc[first : first + 802, "PT2"] = np.random.default_rng(0).normal(0, 1e-3, 803)
    events = pfleak.detect(frame, field.pipeline, positions=False)
    assert [(event.fault, event.sensor) for event in events] == [("frozen", "PT2")]


def test_meters_that_step_often_are_not_taken_for_a_leak():
    """One hunts between two levels, as measured ones do, and the gauges are too coarse to say so."""
    frame = field.simulate(4, leak=False, sample_rate=1, duration=12_000, noise=0.2, reaches=20).to_frame()
    frame["FT_in"] *= 1 + 0.004 * (frame["time"] // 1500 % 2)
    assert not leaks_in(frame)


def test_a_meter_that_sticks_at_zero_in_a_stop_makes_no_leak_when_it_recovers():
    valve = {"type": "valve", "opening": [[300, 1], [360, 0], [900, 0], [960, 1]]}
    frame = field.simulate(4, leak=False, sample_rate=1, duration=2400, reaches=40, outlet=valve).to_frame()
    frame.loc[frame["time"].between(800, 1700), "FT_in"] = 0.0
    assert not leaks_in(frame)
