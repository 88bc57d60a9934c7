"""Each row of the pattern table, and each sensor fault."""

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from tests.detection.scenes import FIELD, edited, field, hole, jump, kinds_in


def only_event(record, pipeline=FIELD):
    (event,) = pfleak.detect(record, pipeline)
    return event


def directions(event):
    return [np.sign(event.evidence[f"change in {name}"]) for name in ("PT1", "PT2", "FT_in", "FT_out")]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_valve_at_the_inlet_changes_throughput(sign):
    opening = [[500, 1], [560, 1 + 0.3 * sign]]
    inlet = {"type": "valve", "flow": 0.036, "head": 70, "head_loss": 20, "opening": opening}
    event = only_event(field(inlet=inlet, outlet={"type": "valve", "flow": 0.036}))
    assert (event.kind, directions(event)) == ("valve change", [sign] * 4)
    assert "inlet" in event.reason


def test_a_valve_at_the_outlet_closes():
    event = only_event(field(outlet={"type": "valve", "opening": [[500, 1], [503, 0.8]]}))
    assert (event.kind, directions(event)) == ("valve change", [1, 1, -1, -1])
    assert event.onset == pytest.approx(500, abs=1.5) and "outlet" in event.reason


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pump_starts_or_stops(sign):
    event = only_event(
        field(inlet={"type": "pump", "flow": 0.036, "speed": [[500, 1], [502, 1 + 0.2 * sign]]})
    )
    assert (event.kind, directions(event)) == ("pump change", [sign] * 4)


@pytest.mark.parametrize(("position", "end"), [(0, "inlet"), (FIELD.length, "outlet")])
def test_loading_at_a_station(position, end):
    record = field(hole(position, 500, 0.1))
    event = only_event(record)
    assert event.kind == "station offtake" and end in event.reason
    assert event.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.05)


def test_a_theft_on_the_line():
    event = only_event(field(hole(5880, 500, duration=30)))
    assert event.kind == "leak" and event.end - event.onset == pytest.approx(30, abs=2)
    assert event.evidence["step"] > event.evidence["threshold"] > 0


def test_a_spike():
    record = field()
    values = record.values.copy()
    values[600:602, 3] *= [4, 2]
    event = only_event(edited(record, values))
    assert (event.fault, event.sensor, event.onset, event.end) == ("spike", "FT_out", 600, 602)


@pytest.mark.parametrize("fault", ["frozen", "dropout"])
@pytest.mark.parametrize("column", ["PT2", "FT_in"])
def test_a_sensor_stops(fault, column):
    event = only_event(field(sensors={column: {fault: [400, 900]}}))
    assert (event.kind, event.fault, event.sensor) == ("sensor fault", fault, column)
    assert (event.onset, event.end) == pytest.approx((400, 900), abs=1.5)


@pytest.mark.parametrize("column", range(4))
def test_a_transmitter_fails_to_zero(column):
    record = field()
    values = record.values.copy()
    values[600:700, column] = 0
    assert kinds_in(edited(record, values), FIELD) == ["frozen"]


def test_an_outage():
    event = only_event(edited(field(), rows=np.r_[:500, 800:1500]))
    assert (event.fault, event.sensor, event.onset, event.end) == ("dropout", None, 499, 800)


@pytest.mark.parametrize(("column", "size"), [("FT_in", 0.002), ("FT_out", -0.002), ("PT1", -3e4)])
def test_a_sensor_jumps(column, size):
    event = only_event(field(sensors=jump(column, 500, size)))
    assert (event.fault, event.sensor) == ("jump", column)
    assert event.onset == pytest.approx(500, abs=1.5)


def test_a_meter_settles():
    warming = {"FT_out": {"offset": [[0, 0.002], [150, -0.002], [400, 0]]}}
    assert set(kinds_in(field(sensors=warming))) == {"settling"}


def test_a_meter_that_cuts_off_at_rest_is_not_frozen():
    record = field(outlet={"type": "valve", "opening": [[400, 1], [410, 0]]})
    values = record.values.copy()
    values[:, 2:] *= np.abs(values[:, 2:]) > 0.001
    assert set(kinds_in(edited(record, values), FIELD)) == {"valve change"}


def test_exact_sensors_raise_nothing_but_the_leak():
    assert kinds_in(datasets.lab.simulate(0, noise=0, reaches=30)) == ["leak"]
