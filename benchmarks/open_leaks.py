"""Leaks that are open from the first sample, placed with a calibration from the day before.

Run as `python benchmarks/open_leaks.py [FIRST_SEED [DRAWS]]`. Each cut lasts half an hour, and starts twenty
minutes into a leak of 4% or 8%. The half hour before each leak is a cut that must show none.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from archives import DAY, KINDS, archive
from joblib import Parallel, delayed
from timing import finish

import pfleak


def cuts(drawn):
    warnings.simplefilter("ignore")
    record, line, rows = drawn.record, drawn.line, []
    for leak in (leak for leak, share in zip(drawn.leaks, drawn.shares, strict=True) if share >= 0.04):
        before = record.between(leak.onset - DAY - 3600, leak.onset - 3600)
        learnt = pfleak.calibrate(before, line, n_jobs=1, progress=False)
        found, quiet = (
            pfleak.locate(record.between(start, start + 1800), line, calibration=learnt)
            for start in (leak.onset + 1200, leak.onset - 1900)
        )
        low, high = found.position_interval or (np.nan, np.nan)
        rows.append(
            {
                "kind": line.name,
                "found": found.detected,
                "held": found.position is not None and low <= leak.position <= high,
                "error": 1.0 if found.position is None else abs(found.position - leak.position) / line.length,
                "width": (high - low) / line.length,
                "false": quiet.detected,
                "set aside": any("set aside" in text for text in (*found.warnings, *quiet.warnings)),
            }
        )
    return rows


def report(rows):
    table = pd.DataFrame(rows)
    figures = {
        "found": "mean",
        "held": "mean",
        "error": "median",
        "width": "median",
        "false": "sum",
        "set aside": "sum",
    }
    both = pd.concat([table, table.assign(kind="all")]).groupby("kind", sort=False)
    print(both.agg(figures).join(both.size().rename("cuts")).round(3).to_string())
    return [table.held.mean() >= 0.85, table.error.median() < 0.03]


def trial(kind, seed):
    return cuts(archive(kind, seed))


if __name__ == "__main__":
    first, draws = (int(given) for given in [*sys.argv[1:], *["7000", "1"][len(sys.argv) - 1 :]])
    cases = [(kind, first + k) for kind in KINDS if kind != "standstill" for k in range(draws)]
    finish(report([row for rows in Parallel(-1)(delayed(trial)(*case) for case in cases) for row in rows]))
