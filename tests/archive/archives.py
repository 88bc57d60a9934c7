"""Simulated archives of a 14 km line, and ways to export them."""

import itertools

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv

import pfleak

DAY = 86_400
START = pd.Timestamp("2025-06-01")
LINE = pfleak.datasets.field.pipeline
PRESSURE, _, INFLOW, OUTFLOW = (sensor.column for sensor in LINE.sensors)
FLOW = 0.036


def scan(data, pipeline=LINE, output=None, **options):
    return pfleak.scan(data, pipeline, output, progress=False, **options)


def line_with(**changes):
    return pfleak.Pipeline.from_dict(LINE.to_dict() | changes)


def leak(position, onset, duration=None, flow=0.002):
    return {"position": position, "onset": onset, "duration": duration, "flow": flow, "opening_time": 2}


def simulated(seconds, leaks=(), valve_moves=(), seed=0):
    """A frame at 1 Hz. The outlet valve moves between 100% and 90% at each of `valve_moves`."""
    opening = [(0, 1.0)]
    for time in valve_moves:
        opening += [(time, opening[-1][1]), (time + 20, 1.9 - opening[-1][1])]
    frame = pfleak.simulate(
        LINE,
        duration=seconds,
        sample_rate=1,
        reaches=39,
        inlet={"flow": FLOW},
        outlet={"opening": opening},
        leaks=list(leaks),
        sensors={"pressure": {"noise": "0.0005 MPa"}, "flow": {"noise": "0.06 L/s"}},
        seed=seed,
    ).to_frame()
    stamps = START.to_datetime64().astype("datetime64[s]") + np.arange(len(frame))
    return frame.drop(columns="time").round(5).assign(time=stamps)


def export(frame, folder, cuts=(), overlap=0):
    """Write CSV files that start at the rows `cuts`, each running `overlap` rows into the next."""
    folder.mkdir(exist_ok=True)
    for first, stop in itertools.pairwise([0, *cuts, len(frame)]):
        table = pyarrow.Table.from_pandas(frame.iloc[first : stop + overlap], preserve_index=False)
        pyarrow.csv.write_csv(table, folder / f"{first:07}.csv")
    return folder


def table(output, name):
    return pd.read_csv(output / f"{name}.csv")


def findings(output):
    """The bytes of every output that does not name the files."""
    paths = [output / f"{name}.csv" for name in ("leaks", "events", "inventory", "quality")]
    return {path.name: path.read_bytes() for path in [*paths, *output.glob("results/*")]}
