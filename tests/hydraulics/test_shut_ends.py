"""Simulated lines with an end that is closed throughout."""

import numpy as np
import pytest

import pfleak

PIPE = {"length": 5000, "diameter": 0.25, "roughness": 5e-5, "wave_speed": 1000}
SENSORS = [
    {"column": "H", "measures": "head", "position": 2500},
    {"column": "inlet", "measures": "flow", "position": 0},
    {"column": "outlet", "measures": "flow", "position": 5000},
]
DRAW = {"position": 1000, "flow": 1e-4, "onset": 20, "duration": 60}


def shut_at(*ends):
    return pfleak.Pipeline(pipe=PIPE, sensors=SENSORS, **{end: {"shut": True} for end in ends})


@pytest.mark.parametrize("ends", [("inlet",), ("outlet",), ("inlet", "outlet")])
def test_nothing_passes_a_shut_end(ends):
    record = pfleak.simulate(shut_at(*ends), duration=100, leaks=[DRAW])
    assert all(np.abs(record[end]).max() < 1e-12 for end in ends)
    assert np.ptp(record["H"][record.time < 19]) < 1e-6
    assert record.leaks[0].leak_flow == pytest.approx(1e-4, rel=0.1)


def test_a_draw_from_a_shut_line_comes_out_of_its_pack():
    line = shut_at("inlet", "outlet")
    record = pfleak.simulate(line, duration=200, outlet={"head": 150}, leaks=[DRAW])
    fall = record.leaks[0].volume * line.impedances[0] / line.transit_time
    assert record["H"][0] == pytest.approx(150)
    assert 150 - record["H"][record.time >= 100].mean() == pytest.approx(fall, rel=0.01)


def test_a_starting_head_needs_two_shut_ends():
    with pytest.raises(pfleak.SettingError, match="shut at both ends"):
        pfleak.simulate(shut_at("inlet"), duration=10, inlet={"head": 50})
