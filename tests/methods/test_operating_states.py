"""Leaks in each operating state of a simulated line."""

import pytest

import pfleak
from pfleak.datasets import in_state


def leaks_in(record):
    return [
        event for event in pfleak.detect(record, record.pipeline, positions=False) if event.kind == "leak"
    ]


@pytest.mark.parametrize(
    ("state", "share", "named"),
    [
        ("shut in", 0.005, "shut in"),
        ("starting", 0.04, "starting"),
        ("rupture", 2, "flowing"),
        ("seep", 0.02, "flowing"),
    ],
)
def test_one_leak_is_found_and_placed(state, share, named):
    record = in_state(state, 4, share=share)
    (event,), result, truth = leaks_in(record), pfleak.locate(record, record.pipeline), record.leaks[0]
    assert event.state == named and event.end is None and len(result.leaks) == 1
    low, high = result.position_interval
    assert high - low < 1600 and abs(result.position - truth.position) < 0.75 * (high - low)


def test_a_rupture_alarms_within_45_seconds():
    for seed in range(3):
        record = in_state("rupture", seed, share=1)
        (event,) = leaks_in(record)
        assert event.alarm - record.leaks[0].onset < 45


def test_a_leak_that_opens_as_the_line_stops_is_found_as_it_drains():
    record = in_state("stopping", 1, share=0.04)
    result = pfleak.locate(record, record.pipeline)
    assert len(result.leaks) == 1 and result.position is None
    assert result.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.7)


@pytest.mark.parametrize(
    ("state", "states"),
    [("stopping", ["stopping"]), ("shut in", ["stopping"]), ("starting", ["stopping", "starting"])],
)
def test_a_sound_line_only_stops_and_starts(state, states):
    record = in_state(state, 1, share=0)
    assert [event.state for event in pfleak.detect(record, record.pipeline, positions=False)] == states
    assert pfleak.locate(record, record.pipeline).verdict == "no leak"


def test_a_meter_that_drifts_is_no_seep():
    assert not leaks_in(in_state("seep", 1, share=0, sensors={"FT_in": {"drift": "3 L/s"}}))


def test_a_leak_that_closes_under_a_pump_change_is_ended():
    hole = {"position": 20_000, "share": 0.02, "onset": 600, "duration": 900, "opening_time": 3}
    pump = {"type": "pump", "flow": 0.17, "margin": 90, "speed": [[1480, 1], [1500, 0.85]]}
    (event,) = leaks_in(in_state("flowing", 1, leaks=[hole], inlet=pump, duration=3500))
    assert event.end == pytest.approx(1500, abs=250)


def test_a_leak_between_two_tanks_at_one_level_is_placed():
    sensors = [
        {"column": f"H{x}", "measures": "head", "position": x, "noise": 0.02} for x in (0, 700, 1400, 2000)
    ]
    sensors += [{"column": f"Q{x}", "measures": "flow", "position": x, "noise": 2e-5} for x in (0, 2000)]
    line = {
        "pipe": {"length": 2000, "diameter": 0.2, "roughness": 1e-4, "wave_speed": 1000},
        "sensor": sensors,
    }
    tank, hole = (
        {"type": "reservoir", "head": 30},
        {"position": 500, "flow": 0.004, "onset": 150, "opening_time": 1},
    )
    record = pfleak.simulate(line, duration=400, sample_rate=1, inlet=tank, outlet=tank, leaks=[hole])
    assert pfleak.locate(record, line).position == pytest.approx(500, abs=30)


def test_an_unknown_state_is_refused():
    with pytest.raises(pfleak.SettingError, match="shut in"):
        in_state("shut-in")


@pytest.mark.parametrize("seed", range(3))
def test_a_cavity_that_fills_after_a_pump_trip_is_no_leak(seed):
    record = in_state("rupture", seed, share=0)
    assert "vapour pressure" in record.warnings[0]
    assert not [e for e in pfleak.detect(record, record.pipeline, positions=False) if e.kind == "leak"]


def test_a_leak_on_a_slack_line_outlasts_the_cavity_and_is_found():
    hole = {"position": 3000, "orifice_coefficient": 0.01, "onset": 1500, "opening_time": 2}
    record = in_state("rupture", 1, duration=3000, leaks=[hole])
    assert len(pfleak.locate(record, record.pipeline).leaks) == 1
