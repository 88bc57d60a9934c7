"""The `npw`, `wavefront` and `gradient` methods."""

import csv
import math

import numpy as np
import pytest

from pfleak import MethodError, Pipeline, Record, SettingError, locate
from pfleak.datasets import fibre, field, lab, trunk
from pfleak.datasets.rig import Rig, sensor_tables
from pfleak.hydraulics.chain import Chain
from pfleak.methods.classic.increments import Increment
from pfleak.methods.classic.kink import Kink
from pfleak.methods.npw import position_in_span, span_speed
from pfleak.signals.traces import Trace

WAVES = ["npw", "wavefront"]


def run(record, method, only=None, **options):
    description = record.pipeline.to_dict()
    description["sensor"] = [
        table for table in description["sensor"] if only is None or table["column"] in only
    ]
    return locate(record, description, method=method, **options)


def assert_found(result, record, within):
    truth = record.leaks[0].position
    assert result.position == pytest.approx(truth, abs=within * record.pipeline.length)
    assert result.position_interval[0] <= truth <= result.position_interval[1]


def assert_unplaced(result, reason):
    assert result.detected and result.position is None
    assert any(reason in warning for warning in result.warnings), result.warnings


def ideal_waves(places, arrivals, heights):
    line = Pipeline(
        pipe={"length": 102.8, "diameter": 0.1, "roughness": 5e-5, "wave_speed": 1200},
        sensors=sensor_tables(places, "m"),
    )
    time = np.arange(2000) / 1000
    heads = 30 - np.multiply(heights, np.clip((time[:, None] - 1 - arrivals) / 0.004, 0, 1))
    heads += np.random.default_rng(0).normal(0, 0.01, heads.shape)
    return Record(time, heads, tuple(sensor.column for sensor in line.sensors)), line


def test_the_published_worked_example():
    assert position_in_span(102.8, 1200, 0.076) == pytest.approx(97.0, abs=0.05)
    speed = span_speed(26.7, 0.023)
    assert speed == pytest.approx(1161, abs=0.5)
    assert 79.2 + position_in_span(23.6, speed, 0.009) == pytest.approx(96.2, abs=0.05)


def test_the_worked_example_from_signals():
    two = locate(*ideal_waves([0, 102.8], [0.076, 0], 1), method="npw")
    assert two.position == pytest.approx(97.0, abs=0.15) and two.wave_speed is None
    many = locate(*ideal_waves([52.5, 79.2, 102.8], [0.032, 0.009, 0], 1), method="npw")
    assert many.position == pytest.approx(96.2, abs=0.15)
    assert many.wave_speed == pytest.approx(1161, rel=0.01)


def test_attenuation_is_fitted():
    places = np.array([10, 30, 50, 70, 90])
    distances = np.abs(places - 42)
    result = locate(*ideal_waves(places.tolist(), distances / 1200, np.exp(-0.01 * distances)), method="npw")
    assert result.settings["attenuation_per_metre"] == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("method", WAVES)
@pytest.mark.parametrize(("picker", "within"), [("gaussian", 0.004), ("threshold", 0.016)])
def test_waves_place_the_leak(method, picker, within):
    record = fibre.simulate(3, position=70)
    result = run(record, method, picker=picker)
    assert_found(result, record, within)
    assert result.onset == pytest.approx(record.leaks[0].onset, abs=0.005)


@pytest.mark.parametrize("method", WAVES)
def test_the_wave_speed_is_measured(method):
    assert run(fibre.simulate(2, wave_speed_scale=1.035), method).wave_speed == pytest.approx(1242, rel=0.01)


def test_a_given_wave_speed_narrows_the_interval():
    record = field.simulate(0, position=2000, share=0.1, wave_speed_scale=0.96)
    nominal, given = run(record, "npw"), run(record, "npw", wave_speed="1.056 km/s")
    assert_found(given, record, 0.0083)  # the published mean error on this line
    assert np.ptp(given.position_interval) < 0.7 * np.ptp(nominal.position_interval)


def test_two_pressure_sensors_are_enough_for_npw():
    record = field.simulate(1, position=5880, share=0.08)
    assert_found(run(record, "npw", only=["PT1", "PT2"]), record, 0.01)


@pytest.mark.parametrize("manoeuvre", [None, "pump", "valve"])
def test_a_sound_line_has_no_leak(manoeuvre):
    for rig, method, only in [
        (field, "npw", ["PT1", "PT2"]),
        (fibre, "npw", None),
        (trunk, "wavefront", None),
        (lab, "gradient", None),
    ]:
        result = run(rig.simulate(4, leak=False, manoeuvre=manoeuvre), method, only)
        assert not result.detected and result.evidence


@pytest.mark.parametrize("method", WAVES)
@pytest.mark.parametrize("fault", [{"frozen": [0, 9]}, {"clock_offset": 0.012}])
def test_waves_bear_one_failed_sensor(method, fault):
    record = fibre.simulate(1, position=70, sensors={"PT2": fault})
    result = run(record, method)
    assert_found(result, record, 0.005)
    assert any("PT2" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", WAVES)
def test_waves_do_not_guess(method):
    assert_unplaced(run(lab.simulate(0), method), "has no position")
    late = fibre.simulate(0, position=12, sensors={"PT2": {"clock_offset": 0.015}})
    assert_unplaced(run(late, method), "depends on which")


def test_a_pump_s_wave_is_not_taken_for_the_leak_s():
    for seed in range(2, 8):
        record = field.simulate(seed, manoeuvre="pump")
        position = run(record, "npw").position
        assert position is None or position == pytest.approx(record.leaks[0].position, abs=0.06 * 14_117)


@pytest.mark.parametrize("flow", [0.03, -0.03])
@pytest.mark.parametrize(("method", "within"), [("npw", 0.01), ("wavefront", 0.01), ("gradient", 0.02)])
def test_sections_in_series_and_either_direction(method, within, flow):
    sections = [
        {"length": 1500, "diameter": 0.2, "roughness": 1e-4, "wave_speed": 1200},
        {"length": 1500, "diameter": 0.16, "roughness": 1e-4, "wave_speed": 800},
    ]
    line = Pipeline(sections=sections, sensors=sensor_tables([0, 600, 1200, 2300, 3000], "bar", [0, 3000]))
    rig = Rig(
        pipeline=line,
        flow=flow,
        head=30,
        duration=200,
        sample_rate=20,
        head_noise=0.05,
        flow_noise=5e-5,
        opening_time=(0.1, 0.2),
    )
    record = rig.simulate(0, position=1900, share=0.06)
    assert_found(run(record, method), record, within)


@pytest.mark.parametrize("variant", ["regression", "pairs"])
@pytest.mark.parametrize("position", [4000, 60_000, 120_000])
def test_gradient_places_and_sizes_leaks_in_any_span(variant, position):
    record = trunk.simulate(0, position=position, share=0.04)
    result = run(record, "gradient", variant=variant)
    assert_found(result, record, 0.01)
    assert result.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.15)
    assert result.orifice_coefficient == pytest.approx(record.leaks[0].orifice_coefficient, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_gradients_alone_give_the_leak_flow_within_15_percent(seed):
    record = trunk.simulate(seed, position=50_000, share=0.04)
    result = run(record, "gradient", only=[f"PT{number}" for number in range(1, 15)])
    assert result.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.15)


def test_leak_flow_is_the_published_formula_at_a_fixed_friction_factor():
    line = Pipeline(pipe={"length": 1000, "diameter": 0.2, "friction_factor": 0.02, "wave_speed": 1000})
    changes = [
        Increment(
            Trace(f"PT{x}", "head", x, *np.zeros((2, 2))),
            50 - 0.01 * x,
            0.001 * max(x - 500, 0),
            1e-4,
            np.zeros(1),
            np.zeros(0),
        )
        for x in range(0, 1001, 200)
    ]
    flow = line.sections[0].area * math.sqrt(0.01 * 2 * 9.80665 * 0.2 / 0.02)
    assert Kink(changes, Chain(line)).leak_flow == pytest.approx(flow * (1 - math.sqrt(0.9)), rel=1e-3)


@pytest.mark.parametrize("fault", [{"frozen": [500, 9000]}, {"drift": "3 m"}])
def test_gradient_bears_one_failed_sensor(fault):
    record = trunk.simulate(1, position=60_000, share=0.03, sensors={"PT7": fault})
    result = run(record, "gradient")
    assert_found(result, record, 0.006)
    assert any("PT7" in warning for warning in result.warnings)


def test_gradient_does_not_guess():
    assert_unplaced(run(field.simulate(0), "gradient"), "no steady stretch")
    assert_unplaced(run(lab.simulate(0), "gradient", settling_time="5 min"), "300 s to settle")
    in_end_span = trunk.simulate(0, position=5000, share=0.04, sensors={"FT_in": {"dropout": [1500, 9000]}})
    result = run(in_end_span, "gradient", settling_time=600)
    assert_unplaced(result, "last usable sensor")


def test_each_leak_of_a_record_is_placed():
    leaks = [{"position": at, "share": 0.04, "onset": onset} for at, onset in ((30_000, 800), (90_000, 2400))]
    record = trunk.simulate(0, duration=4000, leaks=leaks)
    for method in ("gradient", "wavefront"):
        assert [leak.position for leak in run(record, method).leaks] == pytest.approx(
            [30_000, 90_000], abs=2500
        )


def test_bad_requests_say_what_to_do():
    record = field.simulate(0, duration=20, leak=False)
    with pytest.raises(MethodError, match=r"four pressure sensors.*npw"):
        run(record, "wavefront")
    with pytest.raises(SettingError, match="Did you mean 'pairs'"):
        run(record, "gradient", variant="pair")
    with pytest.raises(SettingError, match="above zero"):
        run(record, "npw", wave_speed=0)


@pytest.mark.parametrize(
    ("method", "suite", "reduce", "limit"),
    [("npw", "fibre", max, 0.016), ("npw", "field", np.mean, 0.0083), ("gradient", "trunk", np.mean, 0.005)],
)
def test_reference_suites(shared, method, suite, reduce, limit):
    folder = shared / "cases" / suite
    line = Pipeline.load(folder / "pipeline.toml")
    cases = csv.DictReader((folder / "truth.csv").read_text().splitlines())
    errors = [
        locate(folder / c["record"], line, method=method).position - float(c["position"]) for c in cases
    ]
    assert reduce(np.abs(errors)) / line.length < limit
