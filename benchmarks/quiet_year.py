"""False alarms in a simulated leak-free year of a products line, and the leaks found in some more weeks.

The line has two pump stations, a reducing valve and a delivery, which all move. It carries batches, stops
every few days, and is read through a historian.

Run as `python benchmarks/quiet_year.py [WEEKS [FIRST_SEED]]`.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
from archives import DAY, HOUR, schedule
from fleet import score
from joblib import Parallel, delayed
from timing import finish

import pfleak
from pfleak import datasets
from pfleak.datasets.working_presets import DIESEL, PETROL, STEEL, branch_meter, end_sensors

WEEK = 7 * DAY
LEAKY_WEEKS = 4


def products_line():
    table = datasets.stations.pipeline.to_dict()
    branch, length = {"name": "B1", "position": 44_000}, table["pipe"]["length"]
    del table["fluid"], table["pipe"]["wave_speed"]
    table["pipe"] |= {"wall_thickness": 0.008, "youngs_modulus": STEEL}
    table["sensor"] += [branch_meter(branch, "m3/h"), *end_sensors("density", length)]
    line = pfleak.Pipeline.from_dict(
        table | {"name": "products", "product": [DIESEL, PETROL], "branch": [branch]}
    )
    return replace(datasets.stations, pipeline=line, duration=WEEK, sample_rate=1 / 4, reaches=32, head=70)


def week(seed, leaking=False):
    rig, rng = products_line(), np.random.default_rng(seed)
    stops = [
        (start, start + rng.uniform(1, 6) * HOUR) for start in (rng.uniform([1.1, 4.1], [1.6, 4.6])) * DAY
    ]
    changes = np.cumsum(rng.uniform(6, 16, 30) * HOUR)
    leaks = [
        {"position": rng.uniform(5000, 91_000), "share": rng.uniform(0.03, 0.06), "onset": onset * DAY}
        | {"duration": rng.uniform(3000, 5000), "opening_time": 10}
        for onset in rng.uniform([2.2, 3.3, 5.5], [2.8, 3.9, 6.1])
    ]
    doors = {
        kind: {
            "deadband": f"{noise} {unit}",
            "swinging_door": f"{rng.uniform(2, 2.8) * noise} {unit}",
            "damping": damping,
        }
        for kind, noise, unit, damping in (
            ("pressure", rig.head_noise, "m", 1),
            ("flow", rig.flow_noise, "m3/s", 4),
        )
    }
    return rig.simulate(
        seed,
        leaks=leaks if leaking else [],
        inlet={"type": "pump", "flow": rig.flow, "margin": rig.head, "wander": 3e-4}
        | {"speed": schedule(rng, WEEK, 8 * HOUR, 0.95, 1.04, stops)},
        outlet={"type": "valve", "opening": schedule(rng, WEEK, 8 * HOUR, 0.8, 1.1, stops, lead=30)},
        stations={name: {"speed": schedule(rng, WEEK, 8 * HOUR, 0.94, 1.04, stops)} for name in ("S1", "S2")}
        | {"S3": {"opening": schedule(rng, WEEK, 12 * HOUR, 0.8, 1.1, stops, lead=30)}},
        branches={"B1": {"share": 0.12, "opening": schedule(rng, WEEK, 12 * HOUR, 0, 1.3, stops, lead=60)}},
        batches={
            "fill": "diesel",
            "entering": [[t, ("petrol", "diesel")[k % 2]] for k, t in enumerate(changes)],
        },
        temperature={"inlet": "20 degC", "ground": "15 degC", "cooling_time": "2 d"},
        sensors=doors,
    )


def alarms(seed, leaking):
    """The delay of the alarm for each true leak, NaN if there was none; and the onsets of the false ones."""
    warnings.simplefilter("ignore")
    delays, false = score(week(seed, leaking), early=np.inf)
    return delays, [(seed, onset) for onset in false]


if __name__ == "__main__":
    weeks, first = (int(given) for given in [*sys.argv[1:], *["52", "2000"][len(sys.argv) - 1 :]])
    runs = Parallel(-1)(delayed(alarms)(first + k, k >= weeks) for k in range(weeks + LEAKY_WEEKS))
    delays, false = (np.concatenate([run[0] for run in runs]), [alarm for run in runs for alarm in run[1]])
    print(f"{weeks} leak-free weeks and {LEAKY_WEEKS} with leaks: {len(false)} false alarms {false}")
    print(
        f"Of {len(delays)} leaks of 3–6%, {np.isnan(delays).sum()} were missed; the alarm came after "
        f"{np.nanmedian(delays):.0f} s at the median and {np.nanmax(delays):.0f} s at worst"
    )
    finish([not false, not np.isnan(delays).any()])
