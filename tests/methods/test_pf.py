"""The default method on simulated records with known truth."""

import numpy as np
import pytest

import pfleak
from pfleak.datasets import fibre, field, lab, random_line, trunk
from pfleak.datasets.rig import sensor_tables
from tests.methods.lines import edited, with_only
from tests.truth import holds

LAB = lab.pipeline


@pytest.fixture(scope="module")
def record():
    return lab.simulate(1, position=300, share=0.06)


def test_errors_match_the_intervals_on_the_lab_rig():
    records = [lab.simulate(seed) for seed in range(100, 140)]
    results = [pfleak.locate(record, LAB) for record in records]
    errors = np.array(
        [result.position - record.leaks[0].position for result, record in zip(results, records, strict=True)]
    )
    widths = np.array([np.ptp(result.position_interval) for result in results])
    assert 0.7 < np.sqrt(np.mean((3.92 * errors / widths) ** 2)) < 1.3
    assert widths.mean() < 0.045 * LAB.length
    for name in ("leak_flow", "orifice_coefficient"):
        ratios = [getattr(a, name) / getattr(b.leaks[0], name) for a, b in zip(results, records, strict=True)]
        assert np.mean(np.abs(np.array(ratios) - 1)) < 0.02


@pytest.mark.parametrize(("rig", "widest"), [(field, 0.01), (fibre, 0.005), (trunk, 0.015)], ids=repr)
def test_other_rigs_during_a_manoeuvre(rig, widest):
    record = rig.simulate(2, position=0.3 * rig.pipeline.length, share=0.05, manoeuvre="pump")
    result, (truth,) = pfleak.locate(record, rig.pipeline), record.leaks
    assert holds(result, truth, widest * rig.pipeline.length)
    assert result.leak_flow == pytest.approx(truth.leak_flow, rel=0.03)
    assert result.onset == pytest.approx(truth.onset, abs=0.1 * rig.pipeline.transit_time)
    assert result.duration == pytest.approx(truth.duration, abs=1)


def test_random_lines():
    records = [random_line(seed) for seed in (*range(1, 6), *range(7, 20), 31, 53)]  # 6 has too few sensors
    found = [(pfleak.locate(r, r.pipeline), r.leaks[0], r.pipeline.length) for r in records]
    assert all(abs(result.position - truth.position) < 0.02 * length for result, truth, length in found)
    # Of twenty true 95% intervals, four miss once in sixty tries.
    assert sum(holds(result, truth, 0.1 * length) for result, truth, length in found) >= 17


@pytest.mark.parametrize("manoeuvre", [None, "pump", "valve"])
def test_no_leak(manoeuvre):
    result = pfleak.locate(lab.simulate(3, leak=False, manoeuvre=manoeuvre), LAB)
    assert (result.detected, result.position, result.leaks, result.warnings) == (False, None, (), ())
    assert result.evidence


def test_the_bank_finds_the_node_and_drops_the_rest(record):
    result = pfleak.locate(record, LAB, reaches=36)
    assert result.node * LAB.length / 36 == pytest.approx(300, abs=LAB.length / 36)
    dropped, survived = next(panel for panel in result.evidence if "Candidates" in panel.title).series
    assert len(dropped.x) > 3 * len(survived.x)


def test_threads_do_not_change_the_result(record):
    assert pfleak.locate(record, LAB, seed=5, n_jobs=2) == pfleak.locate(record, LAB, seed=5)


def test_units_do_not_change_the_result(record):
    other = edited(LAB, pressure={"unit": "psia"}, flow={"unit": "bbl/d"})
    first, second = (
        pfleak.locate(record.to_frame(), LAB),
        pfleak.locate(record.in_si(other).to_frame(), other),
    )
    assert second.position_interval == pytest.approx(first.position_interval, abs=0.01)
    assert second.orifice_coefficient == pytest.approx(first.orifice_coefficient, rel=1e-4)


def test_wave_speed_is_measured_only_where_the_record_holds_it(record):
    theft = field.simulate(1, position=4000, wave_speed_scale=0.9, unsteady_friction=False)
    assert pfleak.locate(theft, field.pipeline).wave_speed == pytest.approx(0.9 * 1100, rel=0.005)
    assert pfleak.locate(lab.simulate(1, duration=2000, sample_rate=0.1), LAB).wave_speed is None


def test_clock_offsets_are_applied():
    ahead = {"clock_offset": 0.7}
    record = field.simulate(1, position=4000, sensors={"PT2": ahead, "FT_out": ahead})
    assert holds(pfleak.locate(record, edited(field.pipeline, PT2=ahead, FT_out=ahead)), record.leaks[0], 140)


@pytest.mark.parametrize(
    "columns", [("PT1", "PT4", "FT_in", "FT_out"), ("PT1", "PT2", "PT3", "PT4", "FT_in")]
)
def test_fewer_sensors(record, columns):
    assert holds(pfleak.locate(record, with_only(LAB, *columns)), record.leaks[0], 40)


@pytest.mark.parametrize("reading", [np.nan, 0.0])
def test_a_dead_sensor(record, reading):
    result = pfleak.locate(record.to_frame().assign(PT2=reading), LAB)
    assert holds(result, record.leaks[0], 30)
    assert any("PT2" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "imperfections",
    [
        {"sensors": {"PT1": {"missing": 0.7}, "PT4": {"missing": 0.7}}},
        {"sample_rate": 10, "sensors": {"flow": {"sample_rate": 1}}},
        {"noise": 0},
        {"share": 0.4},
    ],
    ids=["sparse", "two rates", "exact", "burst"],
)
def test_unusual_records(imperfections):
    record = lab.simulate(2, **{"position": 300, "share": 0.06, **imperfections})
    assert holds(pfleak.locate(record, LAB), record.leaks[0], 50)


def test_correlated_noise_widens_the_interval(record):
    frame = record.to_frame()
    slow = np.convolve(
        np.random.default_rng(0).standard_normal(len(frame) + 19), np.ones(20) / 20**0.5, "valid"
    )
    plain, noisy = (pfleak.locate(frame.assign(FT_in=frame.FT_in + size * slow), LAB) for size in (0, 5e-6))
    assert np.ptp(noisy.position_interval) > 1.3 * np.ptp(plain.position_interval)


def test_wandering_sensors_raise_no_leak():
    for seed in range(12):
        wander = {"correlated_noise": "0.015 L/s", "correlation_time": 10}
        record = lab.simulate(
            seed, leak=False, sensors={"flow": wander, "pressure": wander | {"correlated_noise": 0.6}}
        )
        assert not any(event.kind == "leak" for event in pfleak.detect(record, LAB))
        assert not pfleak.locate(record, LAB).detected


def test_a_position_that_the_sensors_cannot_give():
    record = lab.simulate(1, position=300, share=0.06, duration=2000, sample_rate=0.1)
    result = pfleak.locate(record, with_only(LAB, "FT_in", "FT_out"))
    assert result.detected and result.position is None
    assert result.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.05)
    assert "cannot determine" in result.warnings[0]


def test_two_pressures_tell_a_slow_leak_from_a_valve():
    leaking, sound = random_line(186), random_line(186, leak=False, manoeuvre="pump")
    assert len(leaking.pipeline.sensors) == 2
    assert holds(pfleak.locate(leaking, leaking.pipeline), leaking.leaks[0], 0.1 * leaking.pipeline.length)
    assert not pfleak.locate(sound, sound.pipeline).detected


def test_a_leak_that_takes_many_crossings_to_open():
    record = random_line(0, leaks=[{"position": 68, "share": 0.05, "onset": 3.8, "opening_time": 2}])
    result = pfleak.locate(record, record.pipeline)
    assert holds(result, record.leaks[0], 0.05 * record.pipeline.length)
    assert result.onset == pytest.approx(3.8, abs=0.2)


@pytest.mark.parametrize(("position", "placed"), [(600, False), (2000, True)])
def test_a_pump_that_slows_as_the_leak_opens_on_a_line_without_meters(position, placed):
    pipe = {"length": 5000, "diameter": 0.15, "roughness": 1e-4, "wave_speed": 1100}
    line = pfleak.Pipeline(pipe=pipe, sensors=sensor_tables([0, 1200, 2500, 3800, 5000], "bar"))
    record = pfleak.simulate(
        line,
        duration=120,
        sample_rate=5,
        inlet={"speed": [[60, 1], [62, 0.97]]},
        leaks=[{"position": position, "flow": 1e-3, "onset": 60, "opening_time": 0.5}],
        sensors={"pressure": {"noise": "0.05 m"}},
    )
    result = pfleak.locate(record, line)
    assert holds(result, record.leaks[0], 50) if placed else result.position_interval == (0, 1200)


def test_a_valve_that_closes_as_the_leak_opens_does_not_hide_it():
    record = lab.simulate(535, manoeuvre="valve")
    assert holds(pfleak.locate(record, LAB), record.leaks[0], 30)


def test_a_second_leak():
    leaks = [
        {"position": at, "share": 0.05, "onset": onset, "opening_time": 2}
        for at, onset in ((200, 40), (600, 95))
    ]
    record = lab.simulate(1, duration=150, leaks=leaks)
    result = pfleak.locate(record, LAB)
    assert all(holds(found, truth, 40) for found, truth in zip(result.leaks, record.leaks, strict=True))


def test_a_theft_that_closes_after_a_second_has_opened():
    leaks = [
        {"position": 7000, "share": 0.06, "onset": 1000, "duration": 400, "opening_time": 1},
        {"position": 12_000, "share": 0.08, "onset": 1100, "opening_time": 1},
    ]
    record = field.simulate(1, duration=1550, sample_rate=1, reaches=50, leaks=leaks)
    line = field.pipeline.to_dict()
    line["sensor"] = [sensor | {"drift_per_day": 0} for sensor in line["sensor"]]  # as the bound has them
    line["pipe"]["elevation"] = [[0, 0], [field.pipeline.length, 0]]
    for found, truth in zip(pfleak.locate(record, line).leaks, record.leaks, strict=True):
        # At 1 Hz the Cramér–Rao bound alone makes the second interval 184 m wide.
        assert holds(found, truth, 1.5 * 184)
        assert (found.onset, found.duration) == pytest.approx((truth.onset, truth.duration), abs=2)


def test_two_leaks_at_once_are_not_taken_for_one_between():
    record = lab.simulate(1, position=[150, 620], share=0.05)
    result = pfleak.locate(record, LAB)
    found = sorted(result.leaks, key=lambda leak: leak.position)
    assert all(holds(leak, truth, 130) for leak, truth in zip(found, record.leaks, strict=True))
    assert "One leak cannot explain" in result.warnings[0]


def test_two_like_leaks_seen_from_the_ends_are_both_in_the_interval():
    result = pfleak.locate(field.simulate(1, position=[3000, 10_000], share=0.06), field.pipeline)
    assert result.position_interval == pytest.approx((3000, 10_000), abs=100)


class TestOpenFromTheStart:
    def test_with_a_baseline(self):
        record = lab.simulate(1, position=650, share=0.06, onset=0)
        result = pfleak.locate(record, LAB, baseline=lab.simulate(1, leak=False).to_frame())
        assert holds(result, record.leaks[0], 30) and result.onset == 0

    def test_on_the_nominal_model(self):
        record = lab.simulate(1, position=300, share=0.06, onset=0)
        result = pfleak.locate(record, LAB)
        low, high = result.position_interval
        assert low < 300 < high and high - low > 100
        assert "nominal model" in result.warnings[-1]

    def test_a_wrong_meter_is_not_a_leak(self):
        frame = lab.simulate(1, leak=False).to_frame()
        result = pfleak.locate(frame.assign(FT_out=0.95 * frame.FT_out), LAB)
        assert not result.detected and "baseline=" in result.warnings[0]

    def test_a_leak_free_record_against_a_baseline(self):
        quiet = lab.simulate(1, leak=False, duration=200)
        assert not pfleak.locate(quiet.between(100, 200), LAB, baseline=quiet.between(0, 100)).detected

    def test_a_baseline_that_leaks(self, record):
        with pytest.raises(pfleak.RecordError, match="the baseline leaks"):
            pfleak.locate(record.between(60, 100), LAB, baseline=record)


def test_a_given_onset_does_not_invent_a_leak(record):
    assert holds(pfleak.locate(record, LAB, onset=record.leaks[0].onset), record.leaks[0], 30)
    assert not pfleak.locate(lab.simulate(1, leak=False), LAB, onset=50).detected


@pytest.mark.parametrize(
    "setting", [{"particles": 10**10}, {"reaches": 10**10}, {"particles": 0}, {"onset": -1}]
)
def test_bad_settings_are_named(record, setting):
    with pytest.raises(pfleak.SettingError, match=next(iter(setting))):
        pfleak.locate(record, LAB, **setting)


def test_only_the_leaks_between_two_times_are_placed():
    leaks = [
        {"position": x, "share": 0.06, "onset": onset, "duration": 60} for x, onset in ((200, 60), (560, 260))
    ]
    record = pfleak.datasets.lab.simulate(1, duration=400, leaks=leaks)
    first, second = pfleak.locate(record, record.pipeline, between=(200, 300)).leaks
    assert first.position is None and first.onset == pytest.approx(60, abs=4)
    assert holds(second, record.leaks[1], 60)
    with pytest.raises(pfleak.SettingError, match="two times"):
        pfleak.locate(record, record.pipeline, between=200)
