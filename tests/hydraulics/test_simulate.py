import pickle

import numpy as np
import pytest

import pfleak
from pfleak import Pipeline, SettingError, simulate
from pfleak.hydraulics.simulator import simulate as simulate_module
from pfleak.hydraulics.simulator.scenario import load_scenario
from pfleak.signals.traces import traces
from tests.hydraulics.lines import AREA, FLOW, HEAD, RESERVOIR, SHUT_AT_ONCE, G, at, pipe, series

LINE = pipe(roughness=1e-4)
LEAK = {"position": 400, "share": 0.1, "onset": 5}


def test_defaults_pump_one_metre_a_second():
    record = simulate(LINE, duration=10)
    assert record["Q1"] == pytest.approx(AREA)
    assert record["H1"] == pytest.approx(20, abs=0.02)
    assert (record.grid.reaches, record.grid.time_step, record.warnings) == (100, 0.01, ())


def test_pump_follows_the_affinity_laws_and_does_not_run_backwards():
    pump = {
        "type": "pump",
        "flow": FLOW,
        "head": 40,
        "shutoff_head": 50,
        "speed": [[5, 1], [6, 0.9], [200, 0.9], [201, 0]],
    }
    record = simulate(LINE, duration=260, inlet=pump, outlet={"type": "reservoir", "head": 35})
    assert at(record, "H0", 195) == pytest.approx(50 * 0.81 - 10 * (at(record, "Q0", 195) / FLOW) ** 2)
    assert record["Q0"].min() == pytest.approx(0, abs=1e-15)


def test_pump_wander_has_the_size_asked_for():
    record = simulate(LINE, duration=5000, reaches=10, inlet={"wander": 0.01, "wander_time": 30})
    assert record["Q0"].std() / AREA == pytest.approx(0.01, rel=0.25)


def test_valve_follows_the_orifice_law():
    record = simulate(
        pipe(), duration=60, inlet=RESERVOIR, outlet={"flow": FLOW, "head": 10, "opening": [[1, 1], [2, 0.4]]}
    )
    opening = np.interp(record.time, [1, 2], [1, 0.4])
    assert record["Q1"] == pytest.approx(FLOW * opening * np.sqrt((record["H1"] - 10) / (HEAD - 10)))


def test_a_leak_opens_and_closes_by_its_law():
    leak = {
        "position": 400,
        "diameter": "10 mm",
        "onset": 5,
        "opening_time": 2,
        "duration": 30,
        "law": "smooth",
    }
    record = simulate(pipe(at=[399.9, 400, 400.1]), duration=50, leaks=[leak])
    truth, flow = record.leaks[0], record["Q0"] - record["Q2"]
    opening = flow / (truth.orifice_coefficient * np.sqrt(record["H1"]))
    assert np.interp([4, 5.5, 20, 36, 40], record.time, opening) == pytest.approx(
        [0, 0.15625, 1, 0.5, 0], abs=0.01
    )
    assert truth.orifice_coefficient == pytest.approx(0.61 * np.pi * 0.005**2 * np.sqrt(2 * G))
    assert truth.leak_flow == pytest.approx(flow[(record.time > 7) & (record.time < 35)].mean(), rel=1e-3)
    assert (truth.onset, truth.duration, record.between(2, 40).leaks[0].onset) == (5, 30, 3)


def test_an_opening_schedule_equals_the_same_law_by_onset():
    listed = simulate(LINE, duration=20, leaks=[{"position": 400, "opening": [[5, 0], [7, 1]]}])
    named = simulate(LINE, duration=20, leaks=[{"position": 400, "onset": 5, "opening_time": 2}])
    assert listed.leaks == named.leaks
    assert np.array_equal(listed.values, named.values)


def test_a_leak_under_suction_takes_nothing_and_vapour_pressure_is_flagged():
    leaks = [{"position": 950, "share": 0.01}]
    record = simulate(pipe(at=[949.9, 950.1]), duration=4, inlet=RESERVOIR, outlet=SHUT_AT_ONCE, leaks=leaks)
    assert at(record, "H0", 3) < -10
    assert at(record, "Q0", 3) == pytest.approx(at(record, "Q1", 3), abs=1e-9)
    assert np.isfinite(record.values).all()
    assert "below vapour pressure at 2.0" in record.warnings[0]


def test_a_summit_above_the_grade_line_is_flagged():
    line = pipe(roughness=1e-4, elevation=[[0, 0], [600, 62], [1000, 0]])
    (warning,) = simulate(line, duration=1, inlet=RESERVOIR).warnings
    assert "vapour pressure at 0 s, 6" in warning


def test_the_grid_reports_how_far_it_bent_the_wave_speed():
    coarse = simulate(series(), duration=1, reaches=4)
    times = np.array([410 / 1100, 590 / 950])
    assert coarse.grid.wave_speed_error == pytest.approx(
        np.abs(times / (times.sum() / 4 * 2) - 1).max(), abs=1e-3
    )
    assert "wave speed" in coarse.warnings[0]
    assert simulate(series(), duration=1).grid.wave_speed_error <= 1e-3


def test_true_wave_speed_and_friction_can_differ_from_the_description():
    settings = {"duration": 3, "inlet": RESERVOIR, "outlet": SHUT_AT_ONCE, "sample_rate": 100}
    scaled = simulate(
        pipe(friction_factor=0.02), wave_speed_scale=1.1, friction_scale=0.9, reaches=200, **settings
    )
    described = simulate(pipe(friction_factor=0.018, wave_speed=1100), reaches=200, **settings)
    assert scaled.values == pytest.approx(described.values, abs=1e-6)


def test_results_do_not_depend_on_units():
    def run(length, bore, unit, head, flow, onset):
        line = Pipeline(
            pipe={"length": length, "diameter": bore, "roughness": 0, "wave_speed": 1000},
            sensors=[{"column": "P", "measures": "pressure", "position": length, "unit": unit}],
        )
        ends = {"inlet": {"type": "reservoir", "head": head}, "outlet": {"flow": flow}}
        return simulate(
            line, duration="1 min", leaks=[LEAK | {"onset": onset}], sensors={"P": {"noise": "1 kPa"}}, **ends
        )

    metric, customary = (
        run(1609.344, 0.2032, "Pa", 30.48, 0.02, 30),
        run("1 mi", "8 in", "psia", "100 ft", "72 m3/h", "0.5 min"),
    )
    assert customary["P"] == pytest.approx(metric["P"], rel=1e-9)
    assert customary.to_frame()["P"][0] == pytest.approx((metric["P"][0] + 101_325) / 6894.757)


def test_results_do_not_depend_on_the_chunks(monkeypatch):
    settings = {"duration": 10, "leaks": [LEAK], "unsteady_friction": True, "sample_rate": 37}
    whole = simulate(LINE, **settings)
    monkeypatch.setattr(simulate_module, "_CHUNK_VALUES", 7 * 33)
    assert np.array_equal(simulate(LINE, **settings).values, whole.values)


def test_seeds_repeat_and_sensors_do_not_share_noise():
    first, again, other = (
        simulate(LINE, duration=100, sensors={"head": {"noise": 1}}, seed=seed) for seed in (0, 0, 1)
    )
    assert np.array_equal(first.values, again.values)
    assert abs(np.corrcoef([first["H0"], first["H1"], other["H0"]]) - np.eye(3)).max() < 0.1


def errors(**faults):
    """A faulty head sensor's readings less the truth, for 1000 s at 10 Hz."""
    record = simulate(pipe(), duration=1000, reaches=5, inlet=RESERVOIR, sensors={"H0": faults})
    return record["H0"] - HEAD


def test_noises():
    assert errors(noise="20 cm").std() == pytest.approx(0.2, rel=0.03)
    slow = errors(correlated_noise=0.5, correlation_time=1)
    assert slow.std() == pytest.approx(0.5, rel=0.1)
    assert np.corrcoef(slow[10:], slow[:-10])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    spikes = np.abs(errors(spikes=0.02, spike_size=4))
    assert (spikes > 1.99).mean() == pytest.approx(0.02, rel=0.2) == (spikes > 1e-9).mean()


def test_offset_gain_and_drift():
    assert errors(offset=-0.3, gain=1.02) == pytest.approx(0.7)
    assert errors(drift=2)[[0, 5000, -1]] == pytest.approx([0, 1, 2], abs=1e-3)
    assert errors(offset=[[100, 0], [100, "1 ft"]])[[999, 1001]] == pytest.approx([0, 0.3048], abs=1e-9)


def test_missing_and_frozen_samples():
    assert np.isnan(errors(missing=0.7)).mean() == pytest.approx(0.7, abs=0.02)
    assert np.flatnonzero(np.isnan(errors(dropout=[10, 20]))).tolist() == list(range(100, 201))
    noisy, frozen = errors(noise=1), errors(noise=1, frozen=[10, 20])
    assert np.array_equal(frozen, np.r_[noisy[:100], [noisy[100]] * 101, noisy[201:]])


@pytest.mark.parametrize("clock_offset", [0.7, -0.7])
def test_own_rate_and_clock_are_undone_on_reading(clock_offset):
    table = LINE.to_dict()
    table["sensor"][1]["clock_offset"] = clock_offset
    line = Pipeline.from_dict(table)
    exact = simulate(LINE, duration=30, leaks=[LEAK], sample_rate=100, reaches=100)
    record = simulate(line, duration=20, leaks=[LEAK], sensors={"H1": {"sample_rate": "3 Hz"}}, reaches=100)
    trace = next(trace for trace in traces(record, line) if trace.column == "H1")
    assert (len(trace.time), np.isfinite(record["H0"]).sum()) == (60, 200)
    assert trace.values == pytest.approx(at(exact, "H1", trace.time))


def test_a_simulation_is_read_as_it_is_and_pickles():
    record = simulate(LINE, duration=10, leaks=[LEAK])
    assert np.array_equal(pfleak.read(record, LINE).values, record.values)
    assert pickle.loads(pickle.dumps(record)).leaks == record.leaks


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duration": -1}, "duration"),
        ({"duration": "3 m"}, "duration.*wrong kind of unit"),
        ({"duration": 1e9, "sample_rate": 1e4}, "memory.*sample_rate"),
        ({"duration": 1e5, "sample_rate": 1, "reaches": 10**5}, "Lower duration or reaches"),
        ({"sensors": {"H0": {"clock_offset": -1e12}}}, "Lower duration or reaches"),
        ({"scheme": "upwind"}, "godunov2"),
        ({"courant": 0.5}, "courant"),
        ({"seed": -1}, "seed"),
        ({"inlet": {"type": "resevoir"}}, "Did you mean 'reservoir'"),
        ({"inlet": 50}, "inlet: 50 is not a table"),
        ({"inlet": {"type": "reservoir"}}, "head and pressure"),
        ({"inlet": {"speed": [[2, 1], [1, 0]]}}, "increasing time"),
        ({"inlet": {"head": 50, "shutoff_head": 40}}, "rising order"),
        ({"outlet": {"openning": 1}}, "Did you mean 'opening'"),
        ({"outlet": {"opening": -1}}, "not a ratio"),
        ({"inlet": RESERVOIR, "outlet": {"flow": 1}}, "cannot pass"),
        ({"inlet": SHUT_AT_ONCE, "outlet": SHUT_AT_ONCE}, "no single steady state"),
        ({"inlet": {"type": "valve"}}, "head_loss"),
        ({"leaks": LEAK}, "list of tables"),
        ({"leaks": [{"position": 1001}]}, "leak 1, position.*off the line"),
        ({"leaks": [LEAK | {"onset": 11}]}, "after the record"),
        ({"leaks": [LEAK | {"flow": 1e-3}]}, "only one of"),
        ({"leaks": [LEAK | {"opening": 1}]}, "opening replaces"),
        ({"leaks": [{"position": 500, "flow": 5}]}, "no pressure"),
        ({"leaks": [LEAK], "inlet": RESERVOIR, "outlet": {"opening": 0}}, "no flow"),
        ({"sensors": {"h1": {}}}, "Did you mean 'H1'"),
        ({"sensors": {"H1": {"noise": "1 L/s"}}}, "H1, noise"),
        ({"sensors": {"H1": {"frozen": [5, 1]}}}, "start first"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(SettingError, match=message):
        simulate(LINE, **{"duration": 10} | settings)


def test_a_scenario_file_gives_the_same_record(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(
        'duration = "10 s"\n[[leak]]\nposition = "0.4 km"\nshare = 0.1\nonset = 5\n[sensors.head]\nnoise = 1'
    )
    expected = simulate(LINE, duration=10, leaks=[LEAK], sensors={"head": {"noise": 1}})
    assert np.array_equal(simulate(LINE, **load_scenario(path)).values, expected.values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("duraton = 1", "Did you mean"),
        ("seed = 1", "required"),
        ("duration = 1 s", "TOML"),
        ("format_version = 9", "Upgrade"),
    ],
)
def test_a_bad_scenario_file_is_named(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(SettingError, match=f"bad.toml.*{message}"):
        load_scenario(tmp_path / "bad.toml")
