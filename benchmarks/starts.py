"""What the filter bank gains: `pf` beside the same fit from three fixed starts, in error and time.

Run as `python benchmarks/starts.py [RECORDS [LINE ...]]`. A LINE may also be a folder of records with a
`pipeline.toml` and a `truth.csv`.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed
from records import simulated, stored

import pfleak
from pfleak import datasets
from pfleak.estimation import Elimination
from pfleak.methods.pf.search import Search, search

ASTRAY = 0.05  # an error over this share of the length is another peak's


def fixed_starts(line, gains, prior, known, alarm, positions, settings):
    """In place of the bank: the nodes nearest to a sixth, a half and five sixths of the span."""
    nodes = np.unique(
        np.abs(positions - np.quantile(line.window.span, [[1 / 6], [1 / 2], [5 / 6]])).argmin(axis=1)
    )
    hypotheses = np.tile(known, (len(nodes), 1))
    leaks = line.leaks_of(hypotheses)[:, -1]
    leaks["position"] = positions[nodes]
    delays = [line.window.travel_to_sensor(position) for position in positions[nodes]]
    leaks["opens"] -= delays
    leaks["closes"] -= delays
    return Search(positions, Elimination(np.zeros((1, len(positions))), nodes), prior.clip(hypotheses))


def two_leaks(seed):
    places = np.random.default_rng(seed).uniform(0.05, 0.95, 2) * datasets.booster.pipeline.length
    onsets = np.array([0.35, 0.5]) * datasets.booster.duration
    leaks = [
        {"position": x, "share": 0.05, "onset": t, "opening_time": 2}
        for x, t in zip(places, onsets, strict=True)
    ]
    return datasets.booster.simulate(seed, leaks=leaks)


LINES = {
    **{
        name: partial(simulated, datasets.RIGS[name].simulate)
        for name in ("lab", "field", "fibre", "trunk", "stations", "branches")
    },
    "stations, pressures only": partial(simulated, datasets.stations.simulate, measures=["pressure"]),
    "branches, pressures only": partial(simulated, datasets.branches.simulate, measures=["pressure"]),
    "booster, two leaks": partial(simulated, two_leaks),
    "random working lines": partial(simulated, partial(datasets.random_line, working=True)),
}


def trial(case, index):
    """With the bank and then without: the worst error as a share of the length, NaN if a leak has no
    position; and the seconds.
    """
    warnings.simplefilter("ignore")
    record, line, truths = case(index)
    outcomes = []
    for starts in (search, fixed_starts):
        with patch("pfleak.methods.pf.refinement.search", starts):
            start, leaks = time.process_time(), pfleak.locate(record, line).leaks
        found = np.array([leak.position for leak in leaks] or [None], float)
        error = max(
            (np.fmin.reduce(np.abs(found - truth)) for truth, _ in truths),
            key=lambda e: np.nan_to_num(e, nan=np.inf),
        )
        outcomes.append((error / line.length, time.process_time() - start))
    return outcomes


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    print("| Line | Median error: bank, starts | Unplaced or astray: bank, starts | The bank is faster by |")
    print("|---" * 4 + "|")
    for name in sys.argv[2:] or LINES:
        case = LINES.get(name) or partial(stored, Path(name))
        errors, seconds = np.transpose(Parallel(-1)(delayed(trial)(case, index) for index in range(count)))
        print(
            f"| {Path(name).name} | {', '.join(f'{100 * e:.2f}%' for e in np.nanmedian(errors, axis=1))} "
            f"| {', '.join(map(str, np.sum(~(errors < ASTRAY), axis=1)))} "
            f"| {np.median(seconds[1] / seconds[0]):.1f}× |",
            flush=True,
        )
