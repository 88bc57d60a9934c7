from dataclasses import replace

import pytest

from pfleak import MethodError, Pipeline, SettingError, datasets, locate, simulate
from pfleak.datasets import reflection as rig


def reflect(record, **options):
    return locate(record, record.pipeline, method="reflection", **options)


def with_pipe(sensor=1000, **keys):
    table = rig.pipeline.to_dict()
    table["pipe"] = {key: value for key, value in (table["pipe"] | keys).items() if value is not None}
    table["sensor"][0]["position"] = sensor
    return Pipeline.from_dict(table)


def assert_finds(record, size_tolerance=0.1):
    result = reflect(record)
    found = sorted(result.leaks, key=lambda leak: leak.position)
    assert len(found) == len(record.leaks)
    for leak, truth in zip(found, record.leaks, strict=True):
        assert leak.position == pytest.approx(truth.position, abs=0.01 * record.pipeline.length)
        assert leak.position_interval[0] <= truth.position <= leak.position_interval[1]
        assert leak.orifice_coefficient == pytest.approx(truth.orifice_coefficient, rel=size_tolerance)
    return result


@pytest.mark.parametrize("positions", [[640], [120, 870], [250, 500, 750]])
def test_places_up_to_three_leaks_with_friction_noise_and_a_wrong_wave_speed(positions):
    record = rig.simulate(len(positions), position=positions, share=[0.05, 0.2, 0.1][: len(positions)])
    result = assert_finds(record)
    assert result.wave_speed == pytest.approx(record.grid.wave_speeds[0], rel=0.002) != 1000
    assert result.leak_flow == max(leak.leak_flow for leak in result.leaks)
    assert result.leaks[-1].leak_flow == pytest.approx(0.05 * rig.flow, rel=0.12)
    assert result.warnings == () and len(result.evidence) == 2


def test_the_published_frictionless_pipe():
    line = with_pipe(100, length=100, roughness=None, friction_factor=0.0)
    published = replace(rig, pipeline=line, flow=0.02, duration=0.5, sample_rate=2000, opening_time=(0, 0))
    assert_finds(published.simulate(position=[25, 50, 75], share=0.05, noise=0, unsteady_friction=False))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("faults", [{}, {"correlated_noise": 0.2, "correlation_time": 0.05, "spikes": 0.003}])
def test_a_sound_pipe_has_no_leak(seed, faults):
    result = reflect(rig.simulate(seed, leak=False, duration=4, sensors={"PT1": faults}))
    assert not result.detected and result.position is None


def test_a_slow_closure_says_what_it_could_not_see():
    result = assert_finds(replace(rig, opening_time=(0.3, 0.3)).simulate(position=400))
    assert "was searched" in result.warnings[0]


def test_a_valve_that_seats_slowly():
    assert_finds(
        rig.simulate(position=400, outlet={"flow": 0.016, "opening": [[1, 1], [1.03, 0.1], [1.4, 0]]})
    )


def test_a_pump_at_the_far_end_and_a_sensor_short_of_the_valve():
    record = replace(rig, pipeline=with_pipe(985)).simulate(
        1, position=300, inlet={"type": "pump", "head": 60}
    )
    assert_finds(record)


def test_reverse_flow_with_the_valve_at_the_inlet():
    record = simulate(
        with_pipe(0),
        duration=3.5,
        sample_rate=300,
        inlet={"type": "flow", "flow": [[0.5, -0.015], [0.55, 0]]},
        outlet={"type": "reservoir", "head": 60},
        leaks=[{"position": 333, "share": 0.1}],
        sensors={"PT1": {"noise": 0.1}},
    )
    assert_finds(record)


def test_without_the_far_echo_the_interval_allows_for_the_nominal_wave_speed():
    record = rig.simulate(position=600)
    result = reflect(record.between(0, 2.3))
    assert result.wave_speed is None and any("nominal wave speed" in warning for warning in result.warnings)
    assert result.position_interval[0] < 600 < result.position_interval[1]


def test_more_leaks_than_allowed_is_said():
    result = reflect(rig.simulate(position=[300, 700], share=[0.2, 0.05]), max_leaks=1)
    assert result.position == pytest.approx(300, abs=10) and len(result.leaks) == 1
    assert any("max_leaks" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rig.simulate(outlet={"flow": 0.016}), "no valve closure"),
        (lambda: datasets.field.simulate(), "no valve closure"),
        (lambda: datasets.lab.simulate(), "Sample at"),
        (lambda: replace(rig, opening_time=(3, 3)).simulate(), "no fast valve closure"),
        (lambda: rig.simulate().between(0, 1.3), "too little of the first peak"),
        (lambda: replace(rig, pipeline=with_pipe(500)).simulate(), "within 50 m"),
    ],
)
def test_a_record_without_a_usable_closure_is_refused(make, message):
    with pytest.raises(MethodError, match=message):
        reflect(make())


def test_bad_options_are_refused():
    with pytest.raises(SettingError, match="max_leaks"):
        reflect(rig.simulate(), max_leaks=0)
