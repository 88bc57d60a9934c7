"""A study on two worker processes against one: python benchmarks/study.py"""

from functools import partial

import pandas as pd
from timing import finish, speed_up

from pfleak import compare

METHODS = ["pf", "sir", "ekf", "gradient"]
RECORDS = 100


def on_two_workers() -> bool:
    tables: list[pd.DataFrame] = []

    def study(n_jobs: int) -> None:
        found = compare(METHODS, "lab", repeats=RECORDS, n_jobs=n_jobs, progress=False)
        tables.append(found.results.drop(columns="seconds"))

    name = f"{len(METHODS)} methods × {RECORDS} lab records, two workers against one"
    fast = speed_up(name, partial(study, 2), partial(study, 1), target=1.7, repeats=1)
    same = all(table.equals(tables[0]) for table in tables)
    print("The numbers are", "identical" if same else "DIFFERENT")
    return fast and same


if __name__ == "__main__":
    finish([on_two_workers()])
