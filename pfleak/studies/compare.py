"""`compare`: methods × scenarios × repeats."""

import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from pfleak.archive.spreadsheets import write_csv
from pfleak.errors import SettingError
from pfleak.files import write_text
from pfleak.parallel import run_all, workers
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.settings import require_count, worker_count
from pfleak.studies.plan import Plan
from pfleak.studies.store import Digests, Store
from pfleak.studies.study import Study
from pfleak.studies.trial import COLUMNS, MethodRun, Row, Trial


def compare(
    methods: Any,
    scenarios: Any,
    *,
    repeats: int | None = None,
    sweep: Mapping[str, Any] | None = None,
    leak_free: int = 0,
    pipeline: PipelineLike | None = None,
    bounds: bool = True,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Study:
    """Run every method on the same records, and score each against the truth. See docs/studies.md.

    `methods` and `scenarios` are each one item, a list, or a dict by label. An item may be a pair that adds
    its settings, like `("sir", {"particles": 100})` or `("lab", {"share": 0.03})`.

    Args:
        methods: Names, or your own functions, as for `pfleak.locate`. A method that raises gives a row too.
        scenarios: Presets, by name or from `pfleak.datasets`; scenario files, or dicts of the arguments of
            `pfleak.simulate`; folders with a truth.csv and a pipeline.toml; leak-free records, to which
            `pfleak.inject` adds leaks; or functions from a seed to a simulated record.
        repeats: Records to draw from each scenario, by default 20. A folder's records are each run this
            many times with other seeds, by default once.
        sweep: Values to try for settings of the scenarios or the methods, or for `compression` and its
            `measurement`. Every combination is run.
        leak_free: Further records with no leak from each simulated scenario, to count false alarms.
        pipeline: The line for scenario files and leak-free records, or in place of a folder's own.
        bounds: Whether to work out each record's Cramér–Rao bound, which takes about a dozen simulations.
        seed: Of the first record; the next have the seeds after it.
        output: A folder for the tables. A study that was stopped, extended or changed takes the rows that
            still hold from there, and works out the rest.
        n_jobs: Processes, counted as in joblib. Only the run times depend on it.
        scheduler: The address of a Dask scheduler, in place of `n_jobs`.
        progress: Whether to show a progress bar on standard error.

    >>> study = compare(["sir", "gradient"], "lab", repeats=2, bounds=False, progress=False)
    >>> study.results.method.tolist()
    ['sir', 'gradient', 'sir', 'gradient']
    """
    if repeats is not None:
        require_count("repeats", repeats)
    require_count("seed", seed, 0)
    require_count("leak_free", leak_free, 0)
    line = None if pipeline is None else as_pipeline(pipeline)
    plan = Plan.of(methods, scenarios, {} if sweep is None else sweep, line)
    trials = plan.trials(repeats, leak_free, seed, bounds)
    if scheduler is not None or worker_count(n_jobs) > 1:
        _require_portable(plan)
    with workers(n_jobs, scheduler):
        store = None if output is None else Store(output)
        rows, reused = _rows(trials, store, progress)
    labels = ["method", "scenario", *plan.swept, "record", "repeat"]
    study = Study(pd.DataFrame(rows, columns=[*labels, *COLUMNS]).astype(COLUMNS), tuple(plan.swept), reused)
    if store is not None:
        write_csv(study.results, store.folder / "results.csv")
        write_csv(study.summary(), store.folder / "summary.csv")
        write_text(store.folder / "summary.md", study.to_markdown())
        write_text(store.folder / "summary.tex", study.to_latex())
    return study


def _rows(trials: Sequence[Trial], store: Store | None, progress: bool) -> tuple[list[Row], int]:
    """Every row, and how many were in the store. A run that two rows have in common is done once."""
    digest, runs = Digests(), trials[0].runs
    # The labels keep apart two functions that differ only in what a digest leaves out.
    run_keys = [
        digest((run.cells["method"], run.method, _with_paths(run.options), run.compression, *_revision(run)))
        for run in runs
    ]
    keys = [digest((trial.cells["scenario"], trial.make, trial.seed, trial.bounds)) for trial in trials]
    done = {key: store.load(key) if store else {} for key in keys}
    reused = sum(run in done[key] for key in keys for run in run_keys)
    missing = {
        key: (trial, wanted)
        for key, trial in zip(keys, trials, strict=True)
        if (wanted := {name: run for name, run in zip(run_keys, runs, strict=True) if name not in done[key]})
    }
    tasks = [replace(trial, runs=tuple(wanted.values())) for trial, wanted in missing.values()]
    worked = run_all(partial(Trial.rows, task) for task in tasks)
    with tqdm(
        total=len(done), initial=len(done) - len(tasks), unit="record", leave=False, disable=not progress
    ) as bar:
        for (key, (_, wanted)), found in zip(missing.items(), worked, strict=True):
            done[key].update(zip(wanted, found, strict=True))
            if store:
                store.save(key, done[key])
            bar.update()
    return [
        trial.cells | run.cells | done[key][name]
        for key, trial in zip(keys, trials, strict=True)
        for name, run in zip(run_keys, runs, strict=True)
    ], reused


def _revision(run: MethodRun) -> tuple[int, ...]:
    """Stored rows that lack it have the delay of the default threshold, and are worked out again."""
    return (1,) if "false_alarms_per_year" in run.options else ()


def _with_paths(options: dict[str, Any]) -> dict[str, Any]:
    """A baseline is known by its file's content, as a `Path` is."""
    baseline = options.get("baseline")
    return options | {"baseline": Path(baseline)} if isinstance(baseline, str) else options


def _require_portable(plan: Plan) -> None:
    """joblib would wait for ever on a task that cannot be sent to a cluster."""
    from joblib import wrap_non_picklable_objects

    for entry in (*plan.methods, *plan.scenarios):
        try:
            pickle.dumps(wrap_non_picklable_objects(entry))
        except (pickle.PickleError, TypeError, ValueError) as error:
            raise SettingError(
                f"{entry.label!r} cannot be sent to a worker ({error}). Leave out n_jobs and scheduler."
            ) from None
