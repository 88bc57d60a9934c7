"""Speed and memory of the default method: python benchmarks/default.py [--working]"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from timing import SHARED, finish, seconds_of, side_by_side, speed_up, vectorised

import pfleak
from pfleak.estimation.kalman import propagate
from pfleak.hydraulics.characteristics import advance

RECORDS = 6
EXAMPLE = Path(__file__).resolve().parents[1] / "datasets/lab"


def suite(name: str) -> list[tuple[Path, Path]]:
    folder = SHARED / "cases" / name
    return [(record, folder / "pipeline.toml") for record in sorted(folder.glob("[0-9]*.csv"))[:RECORDS]]


def against_yardstick() -> list[bool]:
    """Whole calls, from the files to the result, against the published bank in NumPy on `lab`."""
    if not SHARED.is_dir():
        print("The yardstick: skipped, since ../shared is absent")
        return []
    sys.path.append(str(SHARED))
    from yardsticks import paper

    def locate_all(name: str) -> None:
        for files in suite(name):
            pfleak.locate(*files)

    def yardstick() -> None:
        for files in suite("lab"):
            paper(*files, 0)

    targets = {"lab": 10, "field": 1 / 3, "trunk": 1 / 3, "fibre": 1 / 3}
    outcomes = [
        speed_up(f"{RECORDS} {name} records", partial(locate_all, name), yardstick, target=target, repeats=3)
        for name, target in targets.items()
    ]
    return outcomes + [peak_memory(name) < 500 for name in targets]


def on_working_lines() -> list[bool]:
    """In yardsticks: each suite's median and slowest record, and each week of the archive."""
    if not SHARED.is_dir():
        return []
    from yardsticks import paper

    outcomes, yardstick = [], partial(paper, *suite("lab")[0], 0)
    for truth in sorted(SHARED.glob("working/*/truth.csv")):
        records = sorted(truth.parent.glob("[0-9]*"))
        works = [partial(pfleak.locate, record, truth.with_name("pipeline.toml")) for record in records]
        unit, *times = (seconds_of(work) for work in (yardstick, *works))
        times = np.array(times) / min(unit, seconds_of(yardstick))
        print(
            f"{truth.parent.name}: {np.median(times):.1f} yardsticks (limit 2.5), "
            f"{times.max():.1f} at worst (limit 8)",
            flush=True,
        )
        outcomes.append(np.median(times) <= 2.5 and times.max() <= 8)
    system = SHARED / "working/system"
    scan = partial(pfleak.scan, system / "data", system / "pipeline.toml", progress=False)
    ours, unit = side_by_side(scan, yardstick, repeats=1)
    print(f"scan of two weeks: {ours / unit / 2:.1f} yardsticks a week (limit 25)")
    return [*outcomes, ours / unit / 2 <= 25]


def peak_memory(name: str) -> float:
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    code = f"import sys, pfleak; pfleak.locate(*sys.argv[1:]); {report}"
    megabytes = int(subprocess.check_output([sys.executable, "-c", code, *suite(name)[0]])) / 1024
    print(f"Peak memory on {name}: {megabytes:.0f} MB (limit 500)")
    return megabytes


def ten_times_longer() -> bool:
    records = [pfleak.datasets.lab.simulate(1, duration=duration) for duration in (100, 1000)]
    short, long = side_by_side(*(partial(pfleak.locate, record, record.pipeline) for record in records))
    print(f"Ten times the record: {long / short:.1f}× the time (limit 12)")
    return long <= 12 * short


def on_two_threads() -> bool:
    record = pfleak.datasets.lab.simulate(1)
    locate = partial(pfleak.locate, record, record.pipeline, reaches=101, particles=500)
    threads = partial(locate, n_jobs=2), partial(locate, n_jobs=1)
    fast = speed_up(
        "100 candidates × 500 particles, two threads against one", *threads, target=1.7, repeats=2
    )
    return fast and threads[0]() == threads[1]()


def as_a_process() -> bool:
    """With an empty numba cache, and then again."""
    command = [sys.executable, "-m", "pfleak", "locate", next(EXAMPLE.glob("[!t]*.csv"))]
    command += ["--pipeline", EXAMPLE / "pipeline.toml"]
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(
                command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True
            )
            seconds.append(time.perf_counter() - start)
    print(f"pfleak locate: {seconds[0]:.1f} s the first time (limit 15), then {seconds[1]:.1f} s (limit 3)")
    return seconds[0] < 15 and seconds[1] < 3


if __name__ == "__main__":
    outcomes = [*against_yardstick(), ten_times_longer(), on_two_threads(), as_a_process()]
    outcomes += on_working_lines() if "--working" in sys.argv else []
    finish([*outcomes, vectorised(advance), vectorised(propagate)])
