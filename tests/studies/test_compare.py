import json
import math
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pfleak import RecordError, Result, SettingError, datasets, locate
from pfleak.studies.compare import compare as _compare
from pfleak.studies.study import Study, bootstrap

compare = partial(_compare, bounds=False, progress=False)
LINE = datasets.lab.pipeline
SCENARIO = {
    "duration": 60,
    "sample_rate": 2,
    "leaks": [{"position": 300, "flow": "0.1 L/s", "onset": 30, "opening_time": 2}],
    "sensors": {"pressure": {"noise": "0.2 m"}, "flow": {"noise": 5e-6}},
}


def guess(record, pipeline, *, at=310.0):
    return Result(
        detected=True, position=at, position_interval=(at - 20, at + 20), leak_flow=1.1e-4, onset=31
    )


def fussy(record, pipeline, *, seed):
    if seed % 2:
        raise ZeroDivisionError("odd seed")
    return Result(detected=False)


def spy(seen):
    def method(record, pipeline, *, level=0):
        seen.append(record)
        return Result(detected=False)

    return method


def numbers(study):
    return study.results.drop(columns="seconds")


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "cases"
    folder.mkdir()
    LINE.save(folder / "pipeline.toml")
    datasets.lab.simulate(0, position=300).to_csv(folder / "a.csv")
    datasets.lab.simulate(1, leak=False).to_csv(folder / "b.csv")
    (folder / "truth.csv").write_text("record,leak,position,position_bound\na.csv,1,300,5\nb.csv,0,,\n")
    return folder


def test_a_row_is_what_locate_gives_on_that_seed():
    row = compare("sir", datasets.lab, repeats=2, seed=5).results.iloc[1]
    record = datasets.lab.simulate(6)
    assert (row.record, row.true_position) == ("seed 6", record.leaks[0].position)
    assert row.estimate == locate(record, LINE, method="sir", seed=6).position
    assert 0 < row.delay < 10


def test_scores_and_summary_against_figures_worked_by_hand():
    study = compare(guess, SCENARIO, pipeline=LINE, repeats=3, leak_free=2, sweep={"at": [310, 250]})
    near, far = study.summary().itertuples()
    assert (near.runs, near.located, near.failed) == (5, 3, 0)
    assert (near.error_pct, far.error_pct) == pytest.approx((1000 / 742, 5000 / 742))
    assert (near.coverage_pct, far.coverage_pct, near.detection_pct, near.false_alarm_pct) == (
        100,
        0,
        100,
        100,
    )
    assert near.flow_error_pct == pytest.approx(10, abs=0.5)
    assert study.results.error[:2].tolist() == [10, -50] and study.results.onset_error[0] == 1


def test_every_method_sees_the_same_records():
    first, second = [], []
    study = compare([spy(first), (spy(second), {"level": 1})], "lab", repeats=2)
    assert study.results.method.tolist()[:2] == ["method", "method (level=1)"]
    assert all(np.array_equal(a.values, b.values) for a, b in zip(first, second, strict=True))
    assert not np.array_equal(first[0].values, first[1].values)


def test_methods_of_one_name_are_kept_apart():
    def using(options):
        return lambda record, pipeline: guess(record, pipeline, **options)

    summary = compare([using({"at": 1}), using({"at": 2})], "lab", repeats=1).summary()
    assert summary.method.tolist() == ["<lambda> #1", "<lambda> #2"] and summary.error_pct.nunique() == 2


def test_a_failure_is_a_row():
    study = compare(fussy, "lab", repeats=2, leak_free=2)
    assert study.results.failure.tolist() == ["", "ZeroDivisionError: odd seed"] * 2
    (row,) = study.summary().itertuples()
    assert (row.failed, row.detection_pct, row.false_alarm_pct) == (2, 0, 0)
    assert row.false_alarm_pct_high == pytest.approx(97.5)  # from one answer, not two
    assert "odd seed" in repr(study)


def test_sweeps_reach_the_scenario_and_the_compression():
    seen = []
    sweep = {"sample_rate": [2, "4 Hz"], "compression": [0, 0.75], "position": 100}
    results = compare(spy(seen), "lab", repeats=1, sweep=sweep).results
    assert [np.isfinite(record["PT1"]).sum() for record in seen] == [200, 50, 400, 100]
    assert results.compression.tolist() == [0, 0.75] * 2 and set(results.true_position) == {100}


def test_sweeps_of_a_scenario_file(tmp_path):
    (tmp_path / "burst.toml").write_text(
        'duration = 60\nsample_rate = 2\n[[leak]]\nposition = 300\nflow = "1 L/min"\nonset = 30\n'
        '[sensors.pressure]\nnoise = "0.2 m"\n'
    )
    seen = []
    sweep = {"noise": [1, 3], "share": [0.02, 0.04]}
    results = compare(spy(seen), tmp_path / "burst.toml", pipeline=LINE, repeats=1, sweep=sweep).results
    assert set(results.scenario) == {"burst"}
    assert results.true_leak_flow[1] / results.true_leak_flow[0] == pytest.approx(2, rel=0.02)
    assert seen[2]["PT1"][:50].std() / seen[0]["PT1"][:50].std() == pytest.approx(3)


def test_a_method_without_the_swept_setting_runs_once_a_record():
    seen = []
    results = compare([guess, spy(seen)], "lab", repeats=2, sweep={"at": np.arange(3)}).results
    assert (len(results), len(seen)) == (12, 2)


def test_a_leak_free_record_gets_leaks_and_a_function_is_a_scenario():
    scenarios = {"mine": datasets.lab.simulate(leak=False), "any": datasets.random_line}
    results = compare(guess, scenarios, repeats=2, sweep={"share": [0.05]}).results
    assert results.leak.all() and results.true_position.nunique() == 4
    assert results.true_leak_flow[0] == pytest.approx(0.05 * datasets.lab.flow, rel=0.08)


def test_a_folder_with_an_unreadable_record(folder):
    with open(folder / "truth.csv", "a") as file:
        file.write("gone.csv,1,10,\n")
    results = compare(guess, folder).results
    assert results.record.tolist() == ["a.csv", "b.csv", "gone.csv"]
    assert results.error_over_bound[0] == 2 and results.leak.tolist() == [True, False, True]
    assert "gone.csv" in results.failure[2]
    (folder / "truth.csv").write_text("record,leak,position\na.csv,1,far\n")
    with pytest.raises(RecordError, match="line 2"):
        compare(guess, folder)


@pytest.mark.parametrize("truth", ["leak,record\n1\n", "record,leak\n,1\n"])
def test_a_row_of_truth_that_names_no_record_is_refused(tmp_path, truth):
    (tmp_path / "truth.csv").write_text(truth)
    with pytest.raises(RecordError, match="line 2: it names no record"):
        compare(guess, tmp_path, pipeline=LINE)


def test_an_interrupted_study_resumes_to_the_same_numbers(tmp_path):
    seeds = []

    def stopped_once(record, pipeline, *, seed):
        seeds.append(seed)
        if seeds == [0, 1, 2]:
            raise KeyboardInterrupt
        return guess(record, pipeline, at=seed / 3)

    run = partial(compare, stopped_once, "lab", repeats=4)
    with pytest.raises(KeyboardInterrupt):
        run(output=tmp_path)
    resumed = run(output=tmp_path)
    assert (seeds, resumed.reused) == ([0, 1, 2, 2, 3], 2)
    assert numbers(resumed).equals(numbers(run()))
    assert pd.read_csv(tmp_path / "results.csv").error.tolist() == pytest.approx(
        resumed.results.error.tolist()
    )


def test_whatever_changed_is_worked_out_again(folder, tmp_path):
    def reused(method, scenario=folder, **options):
        return compare(method, scenario, output=tmp_path / "out", **options).reused

    def at(position):
        return lambda record, pipeline: guess(record, pipeline, at=position)

    assert [reused(guess), reused([guess, fussy]), reused((guess, {"at": 5})), reused(guess, seed=1)] == [
        0,
        2,
        0,
        0,
    ]
    assert [reused(at(1)), reused(at(1)), reused(at(2))] == [0, 2, 0]
    assert [reused(lambda r, p: guess(r, p, at=1)), reused(lambda r, p: guess(r, p, at=2))] == [0, 0]
    datasets.lab.simulate(9).to_csv(folder / "a.csv")
    assert reused(guess) == 1
    rigs = [datasets.lab, replace(datasets.lab), replace(datasets.lab, head_noise=1)]
    assert [reused(guess, rig, repeats=1) for rig in rigs] == [0, 1, 0]
    for path in (tmp_path / "out/rows").iterdir():
        path.write_text("{")
    assert reused(guess) == 0


def test_another_folder_or_a_later_format_is_refused(folder, tmp_path):
    with pytest.raises(SettingError, match="not a study's"):
        compare(guess, folder, output=folder)
    (folder / "study.json").write_text(json.dumps({"format": "pfleak study", "format_version": 2}))
    with pytest.raises(SettingError, match="Upgrade"):
        compare(guess, folder, output=folder)


def test_workers_and_a_cluster_give_the_same_numbers():
    def own(record, pipeline, *, seed):
        return Result(detected=True, position=float(record["PT1"].mean() % 700) + seed)

    run = partial(compare, ["sir", own], "lab", repeats=4, bounds=True)
    alone = numbers(run())
    assert (alone.failure == "").all() and alone.position_bound.notna().all()
    assert numbers(run(n_jobs=2)).equals(alone)
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        assert numbers(run(scheduler=cluster.scheduler_address)).equals(alone)
        assert cluster.scheduler.n_tasks >= 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["pff"]}, "Did you mean 'pf'"),
        ({"methods": []}, "empty"),
        ({"methods": ("sir", {"particle": 3})}, "Did you mean 'particles'"),
        ({"scenarios": "labb"}, "Did you mean 'lab'"),
        ({"scenarios": SCENARIO}, "Give pipeline"),
        ({"scenarios": 3}, "no scenario"),
        ({"scenarios": lambda seed: None}, "returned a NoneType"),
        ({"pipeline": LINE}, "own line"),
        ({"sweep": {"shar": [0.1]}}, "Did you mean 'share'"),
        ({"sweep": {"reaches": [20]}}, "method.reaches"),
        ({"sweep": {"share": []}}, "at least one"),
        ({"sweep": {"position": [9999]}}, "off the line"),
        ({"sweep": {"compression": [1]}}, "out of range"),
        ({"sweep": {"measurement": ["gaussian"]}}, "compression too"),
        ({"methods": partial(guess, at=threading.Lock()), "n_jobs": 2}, "cannot be sent"),
        ({"repeats": 0}, "repeats"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(SettingError, match=message):
        compare(**{"methods": "sir", "scenarios": "lab"} | arguments)


def test_the_bootstrap_matches_the_standard_error_and_is_not_fooled_by_reruns():
    values = np.random.default_rng(1).normal(5, 2, 400)
    _, low, high = found = bootstrap(values, np.arange(400), np.mean)
    assert (high - low) / 2 == pytest.approx(1.96 * values.std() / math.sqrt(400), rel=0.06)
    assert bootstrap(np.tile(values, 5), np.tile(np.arange(400), 5), np.mean) == pytest.approx(found)


def test_names_stay_text_in_every_table_and_plot(tmp_path):
    name = "=a|b_1 <i>$\\frac{$ 5% & #"
    study = compare({name: guess}, {"[x]": "lab"}, repeats=2, output=tmp_path)
    assert r"| \[x\] | =a\|b\_1 \<i\>\$\\frac{\$ 5% \& # |" in study.to_markdown()
    assert (
        r"{[}x{]} & =a\textbar{}b\_1 \textless{}i\textgreater{}\$\textbackslash{}frac\{\$ 5\% \& \# &"
        in study.to_latex()
    )
    assert "<i>" not in study._repr_html_()
    assert pd.read_csv(tmp_path / "results.csv").method[0] == f"'{name}"
    figure = study.plot()
    figure.savefig(tmp_path / "plot.png", dpi=30)
    assert figure.axes[0].get_xticklabels()[0].get_text() == name
    assert Study(study.results[:1]).summary().runs.tolist() == [1]


def test_a_preset_s_bound_takes_each_record_s_own_opening_time():
    ranges = [(1, 6), (datasets.lab.simulate().leaks[0].opening_time,) * 2, (3.5, 3.5)]
    rigs = [replace(datasets.lab, opening_time=times) for times in ranges]
    drawn, same, middle = compare(guess, rigs, repeats=1, bounds=True).results.position_bound
    assert drawn == pytest.approx(same) != pytest.approx(middle)


def test_a_frame_is_a_leak_free_record():
    frame = datasets.lab.simulate(leak=False).to_frame()
    assert compare(np.array(["gradient"]), frame, pipeline=LINE, repeats=1).results.leak.tolist() == [True]


def test_reruns_of_one_record_count_as_one_record():
    assert compare(guess, datasets.lab.simulate(), repeats=3).results.record.nunique() == 1


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (SCENARIO, {"output": 5}),
        (lambda: None, {}),
        (SCENARIO | {"leaks": 3}, {"sweep": {"share": [0.1]}}),
        (SCENARIO | {"sensors": 3}, {"sweep": {"noise": [2]}}),
    ],
)
def test_arguments_of_the_wrong_type_are_refused(scenario, options):
    with pytest.raises(SettingError, match=r"no path|no argument|leaks: give|sensors: give"):
        compare(guess, scenario, pipeline=LINE, repeats=1, **options)
