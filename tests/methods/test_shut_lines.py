"""Draws from a line that is shut at both ends, warms, and still rings from the draw before."""

import numpy as np
import pytest

import pfleak
from pfleak.checks.plausibility import check_plausibility
from pfleak.detection.runs import DetectorRun, opening_leaks
from pfleak.hydraulics.simulator.schedules import correlated_noise
from pfleak.methods.locate import locate_in

LENGTH, SPEED = 13_000, 1100
PIPE = {"length": LENGTH, "diameter": 0.25, "roughness": 5e-5, "wave_speed": SPEED}
SENSORS = [
    {"column": "P1", "measures": "pressure", "position": 0},
    {"column": "P2", "measures": "pressure", "position": LENGTH},
    {"column": "F1", "measures": "flow", "position": 0},
    {"column": "F2", "measures": "flow", "position": LENGTH},
]
DRAWS = [
    {"position": share * LENGTH, "flow": flow, "onset": onset, "duration": duration, "opening_time": 3}
    for share, flow, onset, duration in [
        (0.3, 3e-4, 500, 130),
        (0.98, 1e-4, 1100, 60),
        (0.02, 2e-4, 1700, 170),
    ]
]


def line_with(columns, *ends):
    sensors = [sensor for sensor in SENSORS if sensor["column"] in columns]
    return pfleak.Pipeline(pipe=PIPE, sensors=sensors, **{end: {"shut": True} for end in ends})


def simulated(seed=0):
    """The gauges disagree by 4% of the pressure, and each meter has a zero of some centimetres a second."""
    warming = [[0, 0], [2200, 20_000]]
    sensors = {
        "P1": {"noise": 300, "offset": warming},
        "P2": {"noise": 300, "offset": [[time, rise + 40_000] for time, rise in warming]},
        "F1": {"noise": 2e-5, "offset": 2.5e-3},
        "F2": {"noise": 2e-5, "offset": -5e-4},
    }
    line = line_with(sensors, "inlet", "outlet")
    return pfleak.simulate(
        line, duration=2200, sample_rate=1, inlet={"head": 100}, leaks=DRAWS, sensors=sensors, seed=seed
    )


def roughly_detected(leak):
    onset = leak.onset + min(leak.position, LENGTH - leak.position) / SPEED + 1.5
    end, flow = onset + leak.duration - 2, 1.15 * leak.leak_flow
    return pfleak.Event(kind="leak", onset=onset, alarm=onset + 20, end=end, leak_flow=flow, state="shut in")


def test_each_draw_is_placed():
    lines = [
        line_with(["P1", "P2"], "inlet", "outlet"),
        line_with(["P1", "P2", "F2"], "inlet"),
        line_with(["P1", "P2", "F1"], "outlet"),
        line_with(["P1", "P2", "F1", "F2"], "inlet", "outlet"),
    ]
    errors, covered = [], []
    for seed, line in enumerate(lines):
        simulation = simulated(seed)
        run = DetectorRun([roughly_detected(leak) for leak in simulation.leaks])
        result = locate_in(pfleak.read(simulation.to_frame(), line), line, "pf", {}, run)
        for found, true in zip(result.leaks, simulation.leaks, strict=True):
            low, high = found.position_interval
            assert high - low < 0.12 * LENGTH and found.leak_flow == pytest.approx(true.leak_flow, rel=0.05)
            errors.append(abs(found.position - true.position) / LENGTH)
            covered.append(low <= true.position <= high)
    # Beside an end, the echo merges with the opening, so those draws are placed less well.
    assert np.mean(errors[::3]) < 0.005 and max(errors) < 0.03 and sum(covered) >= 11


@pytest.mark.parametrize("ends", [["inlet"], ["inlet", "outlet"]])
def test_a_meters_zero_is_no_flow(ends):
    simulation = simulated()
    line = line_with(simulation.columns, *ends)
    assert not any("F1" in warning for warning in check_plausibility(simulation, line))
    assert not opening_leaks(simulation, line, [])


def test_a_running_line_that_is_called_shut_is_refused():
    sensors = {"P1": {"noise": 300}, "P2": {"noise": 300}, "F2": {"noise": 2e-5}}
    running = pfleak.simulate(line_with(sensors), duration=100, sensors=sensors)
    with pytest.raises(pfleak.FitError, match="an end is shut"):
        pfleak.locate(running, line_with(sensors, "inlet"))


def test_draws_are_found_with_gauges_that_wander():
    line, frame = line_with(["P1", "P2", "F2"], "inlet"), simulated().to_frame()
    for seed, gauge in enumerate(["P1", "P2"]):
        frame[gauge] += 400 * correlated_noise(np.random.default_rng(seed), len(frame), 20)
    leaks = [event for event in pfleak.detect(frame, line, positions=False) if event.kind == "leak"]
    assert [leak.onset for leak in leaks] == pytest.approx([draw["onset"] for draw in DRAWS], abs=15)


def test_an_unmetered_end_of_a_resting_line_is_taken_as_shut():
    simulation = simulated()
    result = pfleak.locate(simulation.to_frame(), line_with(["P1", "P2", "F2"]))
    assert any("its inlet has no meter, so that end was taken as shut" in text for text in result.warnings)
    flows = [leak.leak_flow for leak in simulation.leaks]
    assert [leak.leak_flow for leak in result.leaks] == pytest.approx(flows, rel=0.1)
