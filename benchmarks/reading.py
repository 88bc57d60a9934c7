"""Reading 30 days of 1 Hz CSV, against pandas: python benchmarks/reading.py"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import finish, speed_up

from pfleak.records.read import read

ROWS = 30 * 86_400


def main() -> None:
    values = np.random.default_rng(0).normal([0.43, 0.15, 36, 36], [0.001, 0.001, 0.1, 0.1], (ROWS, 4))
    frame = pd.DataFrame(values, columns=["PT1", "PT2", "FT_in", "FT_out"])
    frame.insert(0, "time", pd.date_range("2025-06-01", periods=ROWS, freq="s"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "month.csv"
        frame.round({"PT1": 5, "PT2": 5, "FT_in": 3, "FT_out": 3}).to_csv(path, index=False)
        works = (lambda: read(path), lambda: pd.read_csv(path, parse_dates=["time"]))
        finish([speed_up("read, 30 days at 1 Hz", *works, target=1, repeats=3)])


if __name__ == "__main__":
    main()
