"""The detector, `pf` and `ekf` on simulated working lines."""

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from pfleak.datasets import bench, booster, random_line, stations
from pfleak.methods.likelihood.line_filter import LineFilter
from tests.truth import holds


def without(pipeline, *columns):
    table = pipeline.to_dict()
    return table | {"sensor": [sensor for sensor in table["sensor"] if sensor["column"] not in columns]}


def test_each_kind_of_line():
    kinds, held = {"stations": "S2", "branches": "B1", "batches": None, "heated": "pump", "plastic": None}, []
    for name, manoeuvre in kinds.items():
        rig = datasets.RIGS[name]
        record, length = rig.simulate(3, share=0.05, manoeuvre=manoeuvre), rig.pipeline.length
        (leak,), (truth,) = pfleak.locate(record, rig.pipeline).leaks, record.leaks
        assert abs(leak.position - truth.position) < 0.01 * length, name
        assert leak.leak_flow == pytest.approx(truth.leak_flow, rel=0.04), name
        assert leak.orifice_coefficient == pytest.approx(truth.orifice_coefficient, rel=0.04), name
        assert not pfleak.locate(rig.simulate(3, leak=False, manoeuvre=manoeuvre), rig.pipeline).detected
        held.append(holds(leak, truth, 0.04 * length))
    # Of five true 95% intervals, one misses a fifth of the time.
    assert sum(held) >= 4


@pytest.mark.parametrize("dropped", [("PT_S1_up",), ("PT_S1_up", "PT_S1_down")])
@pytest.mark.parametrize("method", ["pf", "ekf"])
def test_a_station_with_pressure_on_one_side_or_neither(dropped, method):
    line, record = without(booster.pipeline, *dropped), booster.simulate(2, position=10_000, share=0.06)
    assert holds(pfleak.locate(record.to_frame(), line, method=method), record.leaks[0], 900)
    assert not pfleak.locate(booster.simulate(2, leak=False, manoeuvre="S1").to_frame(), line).detected


@pytest.mark.parametrize(
    ("rig", "name", "kind"),
    [(stations, "S1", "pump change"), (stations, "S3", "valve change"), (booster, "B1", "branch change")],
)
def test_a_move_names_its_station_or_branch(rig, name, kind):
    events = pfleak.detect(rig.simulate(4, leak=False, manoeuvre=name), rig.pipeline)
    assert [(event.kind, event.station or event.branch) for event in events] == [(kind, name)]


def test_a_closed_valve_parts_the_line():
    shut = {"S3": {"opening": [[300, 1], [500, 0]]}}
    assert "leak" not in [
        e.kind for e in pfleak.detect(stations.simulate(1, leak=False, stations=shut), stations.pipeline)
    ]
    hole = {"position": 30_000, "orifice_coefficient": 2e-4, "onset": 1800, "opening_time": 3}
    record = stations.simulate(1, duration=2600, stations=shut, leaks=[hole])
    assert holds(pfleak.locate(record, stations.pipeline), record.leaks[0], 1500)


def test_a_closed_valve_opens_again_at_a_restart():
    def stop(lead):
        return [[600 - lead, 1], [700 - lead, 0], [3000 + lead, 0], [3100 + lead, 1]]

    record = stations.simulate(
        1,
        leak=False,
        duration=5000,
        inlet={"type": "pump", "flow": stations.flow, "margin": stations.head, "speed": stop(0)},
        outlet={"type": "valve", "opening": stop(30)},
        stations={"S1": {"speed": stop(0)}, "S2": {"speed": stop(0)}, "S3": {"opening": stop(30)}},
    )
    kinds = {event.kind for event in pfleak.detect(record, record.pipeline, positions=False)}
    assert kinds <= {"pump change", "valve change"}


class TestUnmeteredBranch:
    line = without(booster.pipeline, "FT_B1")

    def test_its_move_is_no_leak_but_is_mentioned(self):
        frame = booster.simulate(
            1, leak=False, branches={"B1": {"opening": [[100, 1], [105, 1.4]]}}
        ).to_frame()
        assert [(event.kind, event.branch) for event in pfleak.detect(frame, self.line, positions=False)] == [
            ("branch change", "B1")
        ]
        result = pfleak.locate(frame, self.line)
        assert not result.detected and any(
            "B1" in text and "cannot be told" in text for text in result.warnings
        )

    @pytest.mark.parametrize(("seed", "branch"), [(13019, "B2"), (13508, "B3"), (13590, "B1")])
    def test_its_taking_less_is_no_swap_of_the_meters(self, seed, branch):
        record = random_line(seed, working=True, leak=False, manoeuvre=branch)
        assert record.pipeline.unmetered_branches[0].name == branch
        assert pfleak.locate(record, record.pipeline).verdict == "no leak"

    def test_a_loss_that_passed_for_its_move_is_a_leak_if_the_fit_clears_it(self):
        record = random_line(13104, working=True)
        assert holds(pfleak.locate(record, record.pipeline), record.leaks[0], 0.15 * record.pipeline.length)

    def test_a_leak_elsewhere_is_placed(self):
        record = booster.simulate(1, position=2500, share=0.06)
        assert holds(pfleak.locate(record.to_frame(), self.line), record.leaks[0], 300)


def test_on_a_bench_the_step_is_the_leak_and_the_meters_difference_is_not():
    for seed in range(3):
        record = bench.simulate(seed)
        result, (truth,) = pfleak.locate(record, bench.pipeline), record.leaks
        assert len(result.leaks) == 1
        assert result.position is None or holds(result, truth, bench.pipeline.length)
        assert result.leak_flow == pytest.approx(truth.leak_flow, rel=0.15)
        assert (result.onset, result.duration) == pytest.approx((truth.onset, truth.duration), abs=2.5)
        assert not pfleak.locate(bench.simulate(seed, leak=False), bench.pipeline).detected


def test_a_poor_fit_keeps_the_leak_as_the_balance_has_it():
    record = booster.simulate(1, position=2500, share=0.06)
    frame = record.to_frame()
    frame["PT_S1_up"] = 2 * frame.PT_S1_up[:50].mean() - frame.PT_S1_up
    (event,) = (
        event for event in pfleak.detect(frame, booster.pipeline, positions=False) if event.kind == "leak"
    )
    result = pfleak.locate(frame, booster.pipeline)
    assert (result.position, result.onset, result.leak_flow) == (None, event.onset, event.leak_flow)
    assert event.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.05)


def test_a_fit_that_diverges_keeps_the_leak_and_gives_no_position(monkeypatch):
    innovations, record = LineFilter.innovations, booster.simulate(1, position=2500, share=0.06)
    monkeypatch.setattr(LineFilter, "innovations", lambda *arguments: innovations(*arguments) * np.nan)
    result = pfleak.locate(record, booster.pipeline)
    assert result.position is None and any("could not follow" in text for text in result.warnings)
    assert result.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.05)


def test_a_monitor_gives_the_same_events_however_a_heated_stream_is_cut():
    record = datasets.heated.simulate(1)
    frame, monitor, events = record.to_frame(), pfleak.Monitor(record.pipeline), {}
    for rows in np.array_split(np.arange(len(frame)), 37):
        events |= {event.number: event for event in monitor.update(frame.iloc[rows])}
    events |= {event.number: event for event in monitor.finish()}
    whole = pfleak.Monitor(record.pipeline)
    assert events == {event.number: event for event in whole.update(frame) + whole.finish()}
    assert "leak" in [event.kind for event in events.values()]


@pytest.mark.parametrize("seed", range(5))
def test_random_working_lines(seed):
    record = random_line(seed, working=True)
    result = pfleak.locate(record, record.pipeline)
    assert len(result.leaks) == 1 and holds(result, record.leaks[0], 0.15 * record.pipeline.length)


@pytest.mark.parametrize("seed", [3027, 3114, 3119])
def test_a_sudden_leak_is_not_lost_in_a_changing_liquid(seed):
    """With one end meter; with a branch that has none; and near an end, where it passed for an offtake."""
    record = pfleak.datasets.random_line(seed, working=True)
    (leak,) = pfleak.locate(record, record.pipeline).leaks
    assert holds(leak, record.leaks[0], 0.2 * record.pipeline.length)
