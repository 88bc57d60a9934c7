"""How often the 95% intervals of position and volume hold the truth, by size of leak and by kind of line.

Run as `python benchmarks/intervals.py [FIRST_SEED [ARCHIVES [RECORDS]]]`: so many archives of each kind are
scanned, and so many records of each working line located. `posterior` is whether the truth lies in the
central 95% of the particles' flows, and `half` whether it lies between the quartiles of their positions.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from archives import KINDS, archive, as_built
from joblib import Parallel, delayed
from timing import finish

import pfleak
from pfleak import datasets


def uneven(seed):
    """The trunk line, with friction that varies along it by 12%."""
    rig = datasets.trunk
    built = as_built(rig.pipeline, 20, 0.12, np.random.default_rng([seed, 9]))
    return replace(replace(rig, pipeline=built).simulate(seed), pipeline=rig.pipeline)


LINES = {
    name: datasets.RIGS[name].simulate for name in ("stations", "branches", "batches", "heated", "plastic")
}
LINES |= {"as built": uneven, "random": partial(datasets.random_line, working=True)}
SIZES = {"at rest": 0, "under 1.5%": 0.015, "1.5 to 3%": 0.03, "3 to 6%": 0.06, "over 6%": np.inf}


def judged(kind, share, leak, truth, length):
    def holds(interval, value):
        return np.nan if interval is None else float(interval[0] <= value <= interval[1])

    def quantiles(column, shares):
        if (table := leak.posterior) is None:
            return None
        table = table.sort_values(column)
        return np.interp(shares, table.weight.cumsum() - table.weight / 2, table[column])

    return {
        "kind": kind,
        "size": next(name for name, most in SIZES.items() if share <= most),
        "position": holds(leak.position_interval, truth.position),
        "volume": holds(leak.volume_interval, truth.volume),
        "posterior": holds(quantiles("leak_flow", [0.025, 0.975]), truth.leak_flow or np.nan),
        "half": holds(quantiles("position", [0.25, 0.75]), truth.position),
        "error %": 100 * abs((leak.position or np.nan) - truth.position) / length,
        "width %": 100 * np.ptp(leak.position_interval or np.nan) / length,
        "volume error %": 100 * abs((leak.volume or np.nan) / truth.volume - 1),
    }


def scanned(kind, seed):
    warnings.simplefilter("ignore")
    drawn, rows = archive(kind, seed), []
    with tempfile.TemporaryDirectory() as folder:
        found = pfleak.scan(drawn.record, drawn.line, folder, n_jobs=1, progress=False)
        for truth, share in zip(drawn.leaks, drawn.shares, strict=True):
            near = found[(found.onset - truth.onset).between(-min(900, truth.duration), truth.duration)]
            for number in near.leak[:1]:
                result = pfleak.Result.load(Path(folder, "results", f"leak-{number:04}.json"))
                rows.append(judged(f"{kind} archive", share, result, truth, drawn.line.length))
    return rows


def located(kind, seed):
    warnings.simplefilter("ignore")
    record = LINES[kind](seed)
    line, (truth,) = record.pipeline, record.leaks
    leaks = sorted(pfleak.locate(record, line).leaks, key=lambda leak: abs(leak.onset - truth.onset))
    meters = [np.nanmedian(record[s.column]) for s in line.sensors if s.measures == "flow" and not s.branch]
    share = truth.leak_flow / np.abs(meters or [line.sections[0].area]).max()
    return [judged(kind, share, leak, truth, line.length) for leak in leaks[:1]]


def report(rows):
    table, shares = pd.DataFrame(rows), ["position", "volume", "posterior"]
    figures = dict.fromkeys([*shares, "half"], "mean") | dict.fromkeys(table.columns[-3:], "median")
    outcomes = [table[shares].mean().between(0.92, 0.98).all()]
    for by in ("size", "kind", lambda _: "all"):
        summary = table.groupby(by).agg(figures).join(table.groupby(by).size().rename("leaks"))
        print(summary.round(3).to_string(), end="\n\n")
        outcomes.append((summary[shares].fillna(1) >= 0.88).all(axis=None))
    return outcomes


if __name__ == "__main__":
    first, archives, records = (int(x) for x in [*sys.argv[1:], *["8000", "3", "40"][len(sys.argv) - 1 :]])
    jobs = [delayed(scanned)(kind, first + k) for kind in KINDS for k in range(archives)]
    jobs += [delayed(located)(kind, first + k) for kind in LINES for k in range(records)]
    finish(report([row for rows in Parallel(-1, batch_size=1)(jobs) for row in rows]))
