"""What a published comparison, or a stated limit, must be able to rely on."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pfleak
from pfleak import datasets

QUICK = {"bounds": False, "progress": False}


def test_a_method_is_not_handed_the_truth():
    def peeking(record, pipeline):
        told = hasattr(record, "leaks") or any("simulated leak" in text for text in record.warnings)
        return pfleak.Result(detected=told)

    quiet = datasets.lab.simulate(leak=False)
    results = pfleak.compare(peeking, ["lab", quiet], pipeline=quiet.pipeline, repeats=1, **QUICK).results
    assert results.failure.tolist() == ["", ""] and not results.detected.any()


def test_a_swept_threshold_moves_the_delays_and_the_plots_save(tmp_path):
    sweep = {"false_alarms_per_year": [1e-9, 1e3]}
    study = pfleak.compare("pf", ("lab", {"share": 0.02}), repeats=4, leak_free=1, sweep=sweep, **QUICK)
    strict, lax = study.summary().delay
    assert strict > lax
    figure, cells = plt.subplots(1, 3)
    for plot, axes in zip((study.plot_error, study.plot_detection, study.plot_coverage), cells, strict=True):
        assert plot(ax=axes) is axes and axes.lines
    figure.savefig(tmp_path / "all.pdf")
    study.plot_error().figure.savefig(tmp_path / "error.svg")
    assert "Leak flow" in (tmp_path / "error.svg").read_text(encoding="utf-8")
    plt.close("all")


@pytest.mark.parametrize("wander", [0, 0.004])
def test_the_leak_that_limits_names_is_found_in_the_same_record(wander):
    quiet = datasets.field.simulate(leak=False, duration=1500, sample_rate=1, seed=3)
    line, rng = quiet.pipeline, np.random.default_rng(3)
    slow = np.transpose(
        [np.interp(quiet.time, np.arange(0, 1600, 40), rng.normal(size=40)) for _ in line.sensors]
    )
    quiet = replace(
        quiet, values=quiet.values * (1 + wander * slow * [s.measures == "flow" for s in line.sensors])
    )
    (named,) = pfleak.limits(line, record=quiet, positions=[6000]).table.smallest_detected

    def found(flow):
        records = [pfleak.inject(quiet, line, position=6000, leak_flow=flow, seed=seed) for seed in range(10)]
        return sum(any(e.kind == "leak" for e in pfleak.detect(r, line, positions=False)) for r in records)

    assert found(named) >= 8 > found(named / 5)
