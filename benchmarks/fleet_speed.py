"""`detect` and `scan` on the twelve-day reference archives: python benchmarks/fleet_speed.py [NAME ...]

`detect` is set against what pandas needs to load the same files, and `scan` against the published bank in
NumPy on a `lab` record: a yardstick.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import SHARED, finish, seconds_of, side_by_side

import pfleak

MOST_READS, MOST_YARDSTICKS, WORST_YARDSTICKS = 5, 12, 25


def ratios(folder: Path) -> tuple[float, float]:
    from yardsticks import paper

    def load() -> None:
        pd.concat(map(pd.read_csv, sorted((folder / "data").iterdir())))

    lab, inputs = SHARED / "cases/lab", (folder / "data", folder / "pipeline.toml")
    yardstick = partial(paper, min(lab.glob("[0-9]*.csv")), lab / "pipeline.toml", 0)
    loading, unit = side_by_side(load, yardstick, repeats=1)
    detecting = seconds_of(partial(pfleak.detect, *inputs, positions=False)) / loading
    scanning = seconds_of(partial(pfleak.scan, *inputs, progress=False)) / unit
    print(f"{folder.name}: detect {detecting:.1f}× read_csv, scan {scanning:.0f} yardsticks", flush=True)
    return detecting, scanning


def main(names: list[str]) -> None:
    sys.path.append(str(SHARED))
    warnings.simplefilter("ignore", UserWarning)
    record = pfleak.datasets.lab.simulate(1)
    pfleak.locate(record, record.pipeline)  # loads the kernels
    folders = [SHARED / "fleet" / name for name in names] or sorted(SHARED.glob("fleet/*/"))
    detecting, scanning = np.transpose([ratios(folder) for folder in folders])
    print(
        f"Median: detect {np.median(detecting):.1f}× read_csv (limit {MOST_READS}), "
        f"scan {np.median(scanning):.0f} yardsticks (limit {MOST_YARDSTICKS}), "
        f"{scanning.max():.0f} at worst (limit {WORST_YARDSTICKS})"
    )
    finish(
        [
            np.median(detecting) <= MOST_READS,
            np.median(scanning) <= MOST_YARDSTICKS,
            scanning.max() <= WORST_YARDSTICKS,
        ]
    )


if __name__ == "__main__":
    if SHARED.is_dir():
        main(sys.argv[1:])
    else:
        print("Skipped, since ../shared is absent")
