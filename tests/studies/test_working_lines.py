"""`inject`, `limits` and `compare` on lines with stations, branches, batches, heat and creep."""

import numpy as np
import pytest

from pfleak import compare, datasets, inject, limits, locate
from tests.studies.bounds import bounds_only

BOOSTER = datasets.booster


@pytest.mark.parametrize(
    ("name", "duration"),
    [("booster", 200), ("stations", 900), ("branches", 200), ("batches", None), ("heated", None)],
)
def test_an_injected_leak_is_the_simulated_one(name, duration):
    rig = datasets.RIGS[name]
    line, flow = rig.pipeline, 0.04 * rig.flow
    exact = {"noise": 0, "wave_speed_scale": 1, "duration": duration}
    sound = rig.simulate(1, leak=False, **exact)
    leak = {"position": 0.55 * line.length, "onset": 0.7 * sound.duration, "opening_time": 10}
    true = rig.simulate(1, leaks=[leak | {"flow": flow}], **exact)
    added = inject(sound, line, leak_flow=flow, **leak)
    errors, changes = (np.abs(true.values - other.values).mean(axis=0) for other in (added, sound))
    for kind in ("pressure", "flow"):
        own = [sensor.measures == kind for sensor in line.sensors]
        assert errors[own].max() < 0.15 * changes[own].max()


def test_a_leak_injected_beyond_a_pump_is_located():
    added = inject(BOOSTER.simulate(leak=False), BOOSTER.pipeline, position=7000, share=0.05)
    assert locate(added, added.pipeline).position == pytest.approx(7000, abs=120)


def test_the_file_alone_gives_about_the_bound_of_the_running_line():
    settings = {"positions": [5000], "duration": 200, "opening_time": 3}
    noise = {"pressure": "0.1 m", "flow": BOOSTER.flow_noise}
    planned = bounds_only(BOOSTER.pipeline, flow=BOOSTER.flow, sample_rate=2, noise=noise, **settings).table
    running = limits(BOOSTER, **settings).table
    assert planned.position_bound[0] == pytest.approx(running.position_bound[0], rel=0.3)
    assert running.smallest_possible[0] < running.smallest_detected[0] < 0.02 * BOOSTER.flow


def test_a_scenario_with_stations_and_branches_has_a_bound():
    scenario = {
        "duration": 200,
        "sample_rate": 2,
        "stations": {"S1": {"head": 50}},
        "branches": {"B1": {"share": -0.2}},
        "leaks": [{"position": 3000, "onset": 90, "opening_time": 3}],
        "sensors": {"pressure": {"noise": "1 kPa"}, "flow": {"noise": "0.1 L/s"}},
    }
    study = compare("pf", scenario, pipeline=BOOSTER.pipeline, repeats=1, progress=False)
    assert abs(study.results.error_over_bound[0]) < 5
