"""The default method on simulated presets and random lines: python benchmarks/accuracy.py [FIRST_SEED]"""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from timing import finish

import pfleak
from pfleak import datasets

RANDOM_LINES = 200
CASES = {
    "lab": (datasets.lab.simulate, 200),
    "lab, pump moving": (partial(datasets.lab.simulate, manoeuvre="pump"), 100),
    "field": (datasets.field.simulate, 60),
    "fibre": (datasets.fibre.simulate, 60),
    "trunk": (datasets.trunk.simulate, 60),
    "random lines": (datasets.random_line, RANDOM_LINES),
}


def outcome(simulate: Callable, seed: int) -> tuple[str, float, float, float]:
    """What became of one leak; its error and interval as % of length; and its flow error in %."""
    record = simulate(seed)
    result, truth, length = pfleak.locate(record, record.pipeline), record.leaks[0], record.pipeline.length
    if result.position_interval is None:
        return "unplaced" if result.detected else "missed", np.nan, np.nan, np.nan
    low, high = result.position_interval
    error = np.nan if result.position is None else abs(result.position - truth.position)
    return (
        "inside" if low <= truth.position <= high else "outside",
        100 * error / length,
        100 * (high - low) / length,
        100 * abs(result.leak_flow / truth.leak_flow - 1),
    )


def measure(name: str, first_seed: int) -> float:
    """Print a row of the table, and return the share of intervals that hold the truth."""
    simulate, count = CASES[name]
    rows = Parallel(-1)(delayed(outcome)(simulate, first_seed + index) for index in range(count))
    counts = Counter(row[0] for row in rows)
    error, width, flow = np.nanmedian([row[1:] for row in rows], axis=0)
    coverage = counts["inside"] / (counts["inside"] + counts["outside"])
    print(
        f"| {name} | {count} | {counts['missed']} | {counts['unplaced']} | {error:.2f}% | {width:.2f}% "
        f"| {coverage:.1%} | {flow:.1f}% |",
        flush=True,
    )
    return coverage


if __name__ == "__main__":
    print(
        "| Line | Leaks | Missed | Unplaced | Error | Interval | Coverage | Flow error |\n" + "|---" * 8 + "|"
    )
    coverages = {name: measure(name, int(sys.argv[1]) if sys.argv[1:] else 1000) for name in CASES}
    finish([0.9 <= coverages["random lines"] <= 0.99])
