"""Leaks found, minutes to the alarm and false leaks, in a simulated archive of each kind of line.

Run as `python benchmarks/fleet.py [FIRST_SEED [DRAWS]]`.
"""

import sys
import warnings

import numpy as np
from archives import KINDS, archive
from joblib import Parallel, delayed
from timing import finish

import pfleak

FALSE_PER_ARCHIVE = 0.25
# The share to be found, by a leak's share of the flow. A draw at a standstill has a share of 0.
TARGETS = {0: 1, 0.005: 0.45, 0.01: 0.85, 0.02: 1, 0.04: 1, 0.08: 1}


def score(record, early=900):
    """The delay of the alarm for each true leak, NaN if there was none; and the onsets of the false ones.

    A report counts if its onset is before the leak closes, and early by less than both `early` seconds
    and the leak's duration.
    """
    found = [e for e in pfleak.detect(record, record.pipeline, positions=False) if e.kind == "leak"]
    delays = []
    for leak in record.leaks:
        near = [e for e in found if -min(early, leak.duration) < e.onset - leak.onset < leak.duration]
        delays.append(near[0].alarm - leak.onset if near else np.nan)
        if near:
            found.remove(near[0])
    return delays, [round(event.onset) for event in found]


def trial(kind, seed):
    warnings.simplefilter("ignore")
    drawn = archive(kind, seed)
    return drawn.shares, *score(drawn.record)


if __name__ == "__main__":
    first, draws = (int(given) for given in [*sys.argv[1:], *["1000", "3"][len(sys.argv) - 1 :]])
    cases = [(kind, first + k) for kind in KINDS for k in range(draws)]
    runs = Parallel(-1)(delayed(trial)(*case) for case in cases)
    for (kind, seed), (_, delays, false) in zip(cases, runs, strict=True):
        print(
            f"{kind} {seed}: {np.isfinite(delays).sum()} of {len(delays)} found, {len(false)} false {false}"
        )
    shares, delays, false = (np.concatenate(part) for part in zip(*runs, strict=True))
    outcomes = []
    for share, target in TARGETS.items():
        minutes = delays[shares == share] / 60
        found = minutes[np.isfinite(minutes)]
        median, slow = np.percentile(found, [50, 90]) if len(found) else (np.nan, np.nan)
        outcomes.append(len(found) >= target * len(minutes))
        print(
            f"{f'{100 * share:g}%' if share else 'At rest'}: {len(found) / len(minutes):.0%} of "
            f"{len(minutes)} found (target {target:.0%}), after {median:.1f} min at the median and "
            f"{slow:.1f} min at the 90th percentile{'' if outcomes[-1] else ' SHORT'}"
        )
    rate = len(false) / len(cases)
    outcomes.append(rate <= FALSE_PER_ARCHIVE)
    print(
        f"{rate:.2f} false leaks per archive (target {FALSE_PER_ARCHIVE}){'' if outcomes[-1] else ' SHORT'}"
    )
    finish(outcomes)
