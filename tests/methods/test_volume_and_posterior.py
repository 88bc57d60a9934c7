"""What a leak has lost, through stops and trips; two leaks close in time; and the posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak import datasets
from pfleak.datasets.rig import sensor_tables
from pfleak.methods.particles import particles_of

LINE = pfleak.Pipeline(
    pipe={"length": 16_000, "diameter": 0.25, "roughness": 5e-5, "wave_speed": 1150},
    sensors=sensor_tables([0, 9000, 16_000], "kPa", [0, 16_000], "L/s"),
)
LEAK = {"position": 5500, "flow": 0.003, "onset": 900, "opening_time": 2}


def run(leaks, stop=None, duration=2600):
    speed, opening = ([[stop + lag, 1], [stop + lag + 25, 0]] if stop else 1 for lag in (0, 20))
    return pfleak.simulate(
        LINE,
        duration=duration,
        sample_rate=1,
        inlet={"type": "pump", "flow": 0.055, "head": 220, "speed": speed},
        outlet={"type": "valve", "opening": opening},
        leaks=leaks,
        sensors={"pressure": {"noise": "1 kPa"}, "flow": {"noise": "0.12 L/s"}},
        cavities=True,
        seed=3,
    )


def within(interval, value, width):
    return interval[0] <= value <= interval[1] and interval[1] - interval[0] < width


@pytest.mark.parametrize(
    ("flow", "stop", "width"), [(0.003, None, 0.08), (0.003, 1100, 0.3), (0.05, 1100, 0.4)]
)
def test_the_volume_follows_the_pressure_and_a_stop_costs_no_position(flow, stop, width):
    record = run([LEAK | {"flow": flow}], stop)
    truth, (leak,) = record.leaks[0].volume, pfleak.locate(record, LINE).leaks
    assert within(leak.volume_interval, truth, width * truth) and within(leak.position_interval, 5500, 500)
    (row,) = pfleak.scan(record, LINE, progress=False).itertuples()
    assert within((row.volume_low, row.volume_high), truth, 1.5 * width * truth)
    (event,) = [event for event in pfleak.detect(record, LINE, positions=False) if event.kind == "leak"]
    assert event.volume == pytest.approx(truth, rel=0.25) and within(event.volume_interval, truth, 2 * truth)


def test_a_scan_follows_a_leak_far_beyond_its_window(tmp_path):
    record = run([LEAK], stop=9000, duration=20_000)
    (row,) = pfleak.scan(record, LINE, tmp_path, progress=False).itertuples()
    assert row.volume == pytest.approx(record.leaks[0].volume, rel=0.03)
    assert row.leak_flow * row.duration > 2 * row.volume
    assert pd.read_csv(tmp_path / "inventory.csv").lost_volume.sum() == pytest.approx(row.volume)


@pytest.mark.parametrize("method", ["gradient", "sir"])
def test_every_method_gives_a_volume(method):
    record = datasets.lab.simulate(2, share=0.08)
    result = pfleak.locate(record, record.pipeline, method=method)
    assert within(result.volume_interval, record.leaks[0].volume, 0.4 * record.leaks[0].volume)


def test_two_leaks_seconds_apart_each_get_their_place():
    record = run([LEAK | {"position": 2500}, LEAK | {"position": 7000, "onset": 908}], duration=1500)
    for leak, truth in zip(pfleak.locate(record, LINE).leaks, record.leaks, strict=True):
        assert within(leak.position_interval, truth.position, 1000)


@pytest.mark.parametrize("method", ["pf", "sir"])
def test_the_posterior_is_about_the_answer_and_is_saved(method, tmp_path):
    record = datasets.lab.simulate(2, share=0.08)
    result = pfleak.locate(record, record.pipeline, method=method)
    table = result.posterior
    assert list(table) == ["position", "leak_flow", "orifice_coefficient", "weight"]
    assert table.weight.sum() == pytest.approx(1) and table.position.nunique() > 20
    for name in table.columns[:3]:
        assert table[name] @ table.weight == pytest.approx(getattr(result, name), rel=0.06)
    if interval := result.position_interval:
        assert table.position.quantile([0.025, 0.975]).tolist() == pytest.approx(interval, rel=0.005)
    result.save(tmp_path / "result.json")
    assert pfleak.Result.load(tmp_path / "result.json").posterior.equals(table)
    assert "Likeliest stretches" not in str(result)


def test_several_peaks_are_listed_with_the_likeliest_first(tmp_path):
    places = np.r_[np.linspace(2000, 2200, 50), np.linspace(9000, 9400, 150)]
    leak = pfleak.Leak(position=7400, particles=particles_of(places, 0 * places + 0.003, None, np.ones(200)))
    result = pfleak.Result(detected=True, leaks=(leak,), pipeline=LINE)
    result.report(tmp_path / "report.html")
    for text in (" ".join(str(result).split()), (tmp_path / "report.html").read_text()):
        assert text.index("km (75%); 2.0") < text.index("km (25%)")
    assert replace(result, leaks=(replace(leak, particles=None),)).posterior is None
