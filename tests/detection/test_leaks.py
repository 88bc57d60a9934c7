import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak import datasets
from pfleak.datasets.rig import sensor_tables
from tests.detection.scenes import FIELD, edited, field, hole, leaks_in, on_line, with_sensors


def arrival(record, leak):
    line = record.pipeline
    places = line.travel_time([sensor.position for sensor in line.sensors])
    return leak.onset + np.abs(places - line.travel_time(leak.position)).min()


def spans(events):
    return [time for event in events for time in (event.onset, event.end)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("rig", "sharpness", "delay"),
    [("lab", 2.5, 10), ("fibre", 0.006, 0.1), ("field", 1, 10), ("trunk", 30, 300)],
)
def test_a_leak_on_each_rig(rig, sharpness, delay, seed):
    record = datasets.RIGS[rig].simulate(seed, reaches=120)
    (event,), (truth,) = leaks_in(record), record.leaks
    assert event.onset == pytest.approx(arrival(record, truth), abs=sharpness)
    assert event.onset < event.alarm < arrival(record, truth) + delay
    assert event.leak_flow == pytest.approx(truth.leak_flow, rel=0.15)
    assert (event.end is not None) == (rig == "field")


def test_fifty_kilometres_alarm_within_a_minute():
    pipe = FIELD.to_dict()["pipe"] | {"length": 50_000}
    sensors = sensor_tables([0, 50_000], "MPa", [0, 50_000], "L/s")
    rig = on_line(datasets.field, pfleak.Pipeline(pipe=pipe, fluid=FIELD.fluid, sensors=sensors))
    record = rig.simulate(0, duration=700, sample_rate=1, reaches=100, leaks=[hole(25_000, 400, 0.03)])
    (event,) = leaks_in(record)
    assert event.alarm < 460


@pytest.mark.parametrize("seed", range(12))
def test_random_lines(seed):
    quiet = datasets.random_line(seed, leak=False, manoeuvre=("pump", "valve")[seed % 2], reaches=60)
    assert not leaks_in(quiet)
    record = datasets.random_line(seed, reaches=60)
    found = leaks_in(record)
    assert len(found) == 1 or (not found and len(record.pipeline.sensors) == 2)


@pytest.mark.parametrize(
    ("holes", "expected"),
    [
        ([hole(3000, 400), hole(11000, 800, 0.03)], [403, None, 803, None]),
        ([hole(3000, 300, duration=700), hole(11000, 600, 0.1)], [303, 1003, 603, None]),
        ([hole(3000, 300, duration=900), hole(11000, 600, 0.1, duration=300)], [303, 1203, 603, 903]),
        ([hole(3000, 300, duration=30), hole(3000, 400, duration=30)], [303, 333, 403, 433]),
    ],
    ids=["second", "first closes", "second closes", "twice"],
)
def test_several_leaks(holes, expected):
    assert spans(leaks_in(field(*holes))) == pytest.approx(expected, abs=3)


def test_a_slow_opening_is_one_leak():
    (event,) = leaks_in(field(hole(3000, 400, opening_time=300)))
    assert event.onset == pytest.approx(400, abs=40)


def test_a_leak_stays_one_event_through_hours_of_drift_and_manoeuvres():
    valve = {"type": "valve", "opening": [[9000, 1], [9005, 0.8], [20_000, 0.8], [20_009, 1.15]]}
    sensors = {"FT_in": {"gain": 1.02}, "FT_out": {"drift": "0.5 L/s"}}
    record = field(
        hole(7000, 600, duration=36_000), duration=40_000, reaches=26, outlet=valve, sensors=sensors
    )
    assert spans(leaks_in(record)) == pytest.approx([606, 36_606], abs=4)


@pytest.mark.parametrize("seed", range(4))
def test_a_leak_during_a_manoeuvre(seed):
    record = datasets.lab.simulate(seed, manoeuvre=("pump", "valve")[seed % 2], share=0.04, reaches=30)
    (event,) = leaks_in(record)
    assert event.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.15)


@pytest.mark.parametrize("share", [0.02, 0.98])
def test_a_leak_near_an_end_is_neither_an_offtake_nor_a_meter(share):
    assert len(leaks_in(field(hole(share * FIELD.length, 400)))) == 1


def test_shutting_down_and_starting_up_is_no_leak():
    valve = {"type": "valve", "opening": [[400, 1], [410, 0], [900, 0], [910, 1]]}
    assert not leaks_in(field(outlet=valve, sensors={"FT_in": {"gain": 1.02}}))


def test_a_shut_in_line():
    ends = {"inlet": {"type": "reservoir", "head": 50}, "outlet": {"type": "flow", "flow": 0}}
    (event,) = leaks_in(field({"position": 7000, "flow": 0.002, "onset": 500}, **ends))
    assert event.leak_flow == pytest.approx(0.002, rel=0.1)


@pytest.mark.parametrize("dropped", ["FT", "PT", "FT_in", "FT_out", "PT1", "PT2 PT3"])
def test_fewer_sensors(dropped):
    line = with_sensors(datasets.lab.pipeline, lambda s: not s["column"].startswith(tuple(dropped.split())))
    (event,) = leaks_in(datasets.lab.simulate(0, position=400, share=0.06, onset=45, reaches=30), line)
    assert event.onset == pytest.approx(45, abs=2.5)
    assert not leaks_in(datasets.lab.simulate(0, leak=False, manoeuvre="valve", reaches=30), line)


def test_two_pressure_sensors_go_by_timing():
    line = with_sensors(FIELD, lambda sensor: sensor["measures"] == "pressure")
    record = datasets.field.simulate(0, leaks=[hole(5000, 60, 0.1, duration=100)], reaches=128)
    assert spans(leaks_in(record, line)) == pytest.approx([64.6, 164.6], abs=1)
    assert not leaks_in(datasets.field.simulate(0, leak=False, manoeuvre="pump", reaches=128), line)


def test_a_dip_that_ends_in_a_rise_closes_no_leak():
    places, time, rng = [0, 2000, 4000, 6000], np.arange(0, 200, 0.1), np.random.default_rng(3)
    pipe = {"length": 6000, "diameter": 0.3, "wave_speed": 1000, "roughness": 5e-5}
    sensors, frame = sensor_tables(places, "m"), pd.DataFrame({"time": time})
    for sensor, at in zip(sensors, places, strict=True):
        wave = np.interp(time - 120 - abs(at - 2700) / 1000, [0, 0.6, 0.7], [0, -1, 3])
        frame[sensor["column"]] = 100 - at / 200 + wave + rng.normal(0, 0.05, len(time))
    events = pfleak.detect(frame, {"pipe": pipe, "sensor": sensors}, positions=False)
    assert [event.kind for event in events] == ["pump change"]


def test_sensors_away_from_the_ends():
    moved = {"PT1": 1000, "FT_in": 2000, "FT_out": 12_000, "PT2": 13_000}
    line = with_sensors(FIELD, **{column: {"position": place} for column, place in moved.items()})
    record = on_line(datasets.field, line).simulate(0, position=6000, share=0.05, reaches=128)
    (event,) = leaks_in(record)
    assert event.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.15)


def test_a_rate_for_each_sensor_and_uneven_spacing():
    record = field(hole(7000, 700), sample_rate=4, sensors={"flow": {"sample_rate": 0.2}})
    rows = np.flatnonzero(np.random.default_rng(0).random(len(record)) < 0.6)
    (event,) = leaks_in(edited(record, rows=rows), FIELD)
    assert event.onset + record.time[rows[0]] == pytest.approx(706.4, abs=3)


def test_a_clock_offset_is_subtracted():
    line = with_sensors(FIELD, PT1={"clock_offset": 40}, FT_in={"clock_offset": 40})
    rig, settings = on_line(datasets.field, line), {"duration": 900, "sample_rate": 1, "reaches": 52}
    record = rig.simulate(0, leaks=[hole(2000, 400)], **settings)
    assert leaks_in(record)[0].onset == pytest.approx(402, abs=1.5)
    assert leaks_in(record, FIELD)[0].onset > 408


def test_a_leak_that_opens_or_closes_in_an_outage_shows_when_data_return():
    rows = np.r_[:450, 900:1500]
    assert spans(leaks_in(edited(field(hole(7000, 700)), rows=rows), FIELD)) == pytest.approx(
        [900, None], abs=1
    )
    closing = edited(field(hole(7000, 300, duration=400)), rows=rows)
    assert spans(leaks_in(closing, FIELD)) == pytest.approx([306, 900], abs=2)


@pytest.mark.parametrize("column", ["FT_in", "FT_out", "PT1"])
def test_a_leak_while_a_sensor_is_frozen(column):
    record = field(hole(7000, 700, 0.08), sensors={column: {"frozen": [400, 1000]}})
    assert spans(leaks_in(record)) == pytest.approx([706, None], abs=3)


def test_flows_are_corrected_for_temperature():
    """Warm oil reaches the inlet meter, and swells by 2.3% there."""
    thermometers = [
        {"column": name, "measures": "temperature", "position": place, "unit": "degC"}
        for name, place in (("TT_in", 0), ("TT_out", FIELD.length))
    ]
    frame = field().to_frame()
    frame["TT_in"], frame["TT_out"] = np.where(frame.time < 700, 15.0, 45.0), 15.0
    frame["FT_in"] *= 1 + 7.6e-4 * (frame.TT_in - 20)
    frame["FT_out"] *= 1 + 7.6e-4 * (frame.TT_out - 20)
    assert pfleak.detect(frame, FIELD)
    assert not pfleak.detect(frame, with_sensors(FIELD, extra=thermometers))


def test_units_do_not_matter():
    record = field(hole(5000, 600))
    frame = record.to_frame()
    frame[["PT1", "PT2"]] *= 1e6 / 6894.757293168
    frame[["FT_in", "FT_out"]] *= 3.6
    units = {name: {"unit": "psig" if name[0] == "P" else "m3/h"} for name in record.columns}
    (ours,), (theirs,) = leaks_in(record), leaks_in(frame, with_sensors(FIELD, **units))
    assert (theirs.onset, theirs.alarm) == (ours.onset, ours.alarm)
    assert theirs.leak_flow == pytest.approx(ours.leak_flow, rel=1e-6)


def test_allowing_more_false_alarms_brings_the_alarm_sooner():
    record = field(hole(5000, 600, 0.012))
    strict, lax = (leaks_in(record, false_alarms_per_year=rate)[0].alarm for rate in (1e-9, 1000))
    assert lax < strict


def test_sparse_end_gauges_do_not_hide_what_the_others_confirm():
    from pfleak.studies.reproductions.bank import leak_conditions

    record = leak_conditions(6)
    thinned = pfleak.compress(record, ratio=0.75, columns=("PT1", "PT4"), seed=6).with_noise()
    assert len(leaks_in(thinned, record.pipeline)) == 1


@pytest.mark.parametrize("seed", [5013, 5042])
def test_a_leak_whose_first_wave_looks_like_a_gain(seed):
    record = pfleak.datasets.random_line(seed)
    (leak,) = leaks_in(record)
    assert leak.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.25)
    assert leak.onset == pytest.approx(record.leaks[0].onset, abs=record.pipeline.transit_time)


def test_a_start_up_is_no_wander_that_could_hide_a_leak():
    assert len(leaks_in(pfleak.datasets.bench.simulate(5019))) == 1


def test_a_leak_that_shrinks_to_a_quarter_is_still_open():
    large, small = hole(5000, 400, 0.06, duration=400), hole(5000, 400, 0.02)
    (event,) = leaks_in(field(large, small))
    assert event.end is None


@pytest.mark.parametrize("step", [-12, 12])
def test_a_step_in_the_inlet_temperature_neither_makes_nor_hides_a_leak(step):
    heat = {"inlet": [[0, 330], [9000, 330], [9060, 330 + step]], "ground": 285, "cooling_length": 30_000}
    settings = {"duration": 16_000, "temperature": heat}
    assert not leaks_in(datasets.heated.simulate(1, leak=False, **settings))
    (event,) = leaks_in(datasets.heated.simulate(1, leaks=[hole(9000, 11_000, 0.01)], **settings))
    assert event.onset == pytest.approx(11_000, abs=120)


@pytest.mark.parametrize("position", np.linspace(15e3, 21e3, 7))
def test_a_rupture_is_measured_though_its_alarm_came_before_the_pressure_fell(position):
    places = [("pressure", 0), ("pressure", 12e3), ("pressure", 24e3), ("flow", 0), ("flow", 24e3)]
    sensors = [
        {"column": f"{kind} {x:g}", "measures": kind, "position": x, "unit": "m" if kind != "flow" else "L/s"}
        for kind, x in places
    ]
    line = {
        "pipe": {"length": 24e3, "diameter": 0.3, "roughness": 5e-5, "wave_speed": 1100},
        "sensor": sensors,
    }
    record = pfleak.simulate(
        line,
        duration=900,
        sample_rate=1,
        inlet={"type": "pump", "flow": 0.07, "head": 200},
        outlet={"type": "valve"},
        sensors={"pressure": {"noise": "0.1 m"}, "flow": {"noise": "0.15 L/s"}},
        leaks=[{"position": position, "flow": 0.07, "onset": 602, "opening_time": 3}],
    )
    (event,) = leaks_in(record)
    assert event.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.1)


@pytest.mark.parametrize("seed", [82, 5098])
def test_a_pump_that_lifts_the_gauges_does_not_turn_a_leak_beside_the_meter_into_its_fault(seed):
    record = datasets.lab.simulate(seed, manoeuvre="pump")
    assert record.leaks[0].position < 0.2 * record.pipeline.length
    assert len(leaks_in(record)) == 1
