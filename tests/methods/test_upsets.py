"""The methods other than the default, when a pump, a valve or the logger upsets the record."""

from dataclasses import replace

import numpy as np
import pytest

from pfleak import MethodError, Pipeline, datasets, locate, simulate
from pfleak.datasets.rig import sensor_tables

PIPE = {"length": 5000, "diameter": 0.15, "roughness": 1e-4, "wave_speed": 1100}
METERED = Pipeline(pipe=PIPE, sensors=sensor_tables([0, 1200, 2500, 3800, 5000], "bar", [0, 5000]))
WAVES = pytest.mark.parametrize("method", ["npw", "wavefront"])


def leaking(position, line=METERED, **ends):
    noise = {"pressure": "0.05 m", "flow": "0.03 L/s"}
    return simulate(
        line,
        duration=300,
        sample_rate=10,
        leaks=[{"position": position, "flow": "1 L/s", "onset": 120, "opening_time": 0.5}],
        sensors={sensor.measures: {"noise": noise[sensor.measures]} for sensor in line.sensors},
        unsteady_friction=True,
        wave_speed_scale=1.02,
        friction_scale=1.05,
        seed=3,
        **ends,
    )


def pump(start, speed):
    return {"type": "pump", "speed": [[start, 1], [start + 2, speed]]}


def run(record, method, **options):
    return locate(record, record.pipeline, method=method, **options)


@WAVES
def test_a_valve_s_front_just_before_the_leak_s_widens_the_interval(method):
    record = leaking(4300, outlet={"opening": [[120, 1], [122, 1.1]]})
    low, high = run(record, method).position_interval
    assert low < 4300 < high


def test_two_pressures_do_not_pair_a_pump_s_front_with_the_leak_s():
    line = Pipeline(pipe=PIPE, sensors=sensor_tables([0, 5000], "bar"))
    assert run(leaking(4300, line), "npw").position == pytest.approx(4300, abs=60)
    result = run(leaking(4300, line, inlet=pump(120, 0.97)), "npw")
    assert result.position is None and result.warnings


@WAVES
def test_fronts_are_not_timed_across_an_outage(method):
    record = leaking(4300)
    lost = (record.time > 120.5) & (record.time < 123)
    result = run(replace(record, values=np.where(lost[:, None], np.nan, record.values)), method)
    assert result.detected and result.position is None


@pytest.mark.parametrize("start", [95, 119, 170])
def test_ekf_bears_a_pump_move_before_with_or_after_the_leak(start):
    low, high = run(leaking(600, inlet=pump(start, 0.9)), "ekf").position_interval
    assert low < 600 < high < low + 200


def test_ekf_gives_no_position_on_a_shut_in_line():
    record = leaking(4300, inlet={"type": "reservoir", "head": 60}, outlet={"type": "flow", "flow": 0})
    result = run(record, "ekf")
    assert result.position is None and result.leak_flow == pytest.approx(1e-3, rel=0.05)


def test_a_meter_that_never_moves_is_not_believed():
    record = datasets.lab.simulate(1, sensors={"FT_in": {"frozen": [0, 100]}})
    with pytest.raises(MethodError, match="needs"):
        run(record, "ekf")


def test_a_baseline_with_a_leak_is_refused():
    record = datasets.lab.simulate(1)
    with pytest.raises(MethodError, match="baseline: a leak opens"):
        run(record, "sir", baseline=record)


def test_reflection_warns_of_a_valve_that_did_not_shut():
    outlet = {"flow": 0.016, "opening": [[1, 1], [1.03, 0.4]]}
    result = run(datasets.reflection.simulate(position=400, outlet=outlet), "reflection")
    assert result.position == pytest.approx(400, abs=10)
    assert any("did not shut fully" in warning for warning in result.warnings)


def test_reflection_takes_no_echo_from_a_frozen_sensor():
    record = datasets.reflection.simulate(position=550, sensors={"PT1": {"frozen": [1.6, 2.0]}})
    result = run(record, "reflection")
    assert len(result.leaks) == 1 and result.position_interval[0] < 550 < result.position_interval[1]
    assert any("frozen or missing" in warning for warning in result.warnings)
