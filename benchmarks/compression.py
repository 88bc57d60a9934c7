"""OMP against straight lines through the same real samples: python benchmarks/compression.py"""

from collections.abc import Sequence
from unittest.mock import patch

import numpy as np
from timing import finish

import pfleak
from pfleak.arrays import Floats
from pfleak.datasets.rig import Rig
from pfleak.methods.sir import grid
from pfleak.records.record import Record
from pfleak.signals.traces import Trace

RATIOS = (0.65, 0.75, 0.85)
FIRST_SEED = 5000
MOST_ERROR = 0.7  # of that of straight lines


def ends(rig: Rig) -> list[str]:
    pressures = [sensor.column for sensor in rig.pipeline.sensors if sensor.measures == "pressure"]
    return [pressures[0], pressures[-1]]


def by_lines(record: Record, column: str) -> Floats:
    kept = np.isfinite(record[column])
    return np.interp(record.time, record.time[kept], record[column][kept])


def fill_by_lines(traces: Sequence[Trace], times: Floats, **_: object) -> Floats:
    return np.array([np.interp(times, trace.time, trace.values) for trace in traces])


def head_errors(rig: Rig, records: int, busy: bool) -> bool:
    """Every column is compressed. The truth is the simulated head plus the sensor's offset."""
    squares = np.zeros((len(RATIOS), 2))
    for seed in range(FIRST_SEED, FIRST_SEED + records):
        manoeuvre = ("pump", "valve")[seed % 2] if busy else None
        noisy, exact = (rig.simulate(seed, manoeuvre=manoeuvre, noise=noise) for noise in (1, 0))
        for row, ratio in zip(squares, RATIOS, strict=True):
            small = pfleak.compress(noisy, ratio=ratio, seed=seed)
            rebuilt, gappy = small.rebuild(), small.with_noise()
            for end in ends(rig):
                truth = exact[end] + np.mean(noisy[end] - exact[end])
                row += [np.sum((own - truth) ** 2) for own in (rebuilt[end], by_lines(gappy, end))]
    shares = np.sqrt(squares[:, 0] / squares[:, 1])
    met = bool(shares.max() <= MOST_ERROR)
    print(
        f"{rig.pipeline.name}{', with a manoeuvre' * busy}, {records} records, OMP's rms error over lines':",
        ", ".join(f"{share:.2f} at {ratio:.0%}" for share, ratio in zip(shares, RATIOS, strict=True)),
        f"(target {MOST_ERROR}){'' if met else ' SHORT'}",
        flush=True,
    )
    return met


def position_errors(rig: Rig, records: int) -> bool:
    """The end pressures are compressed, and only their filling differs. Half the records have a manoeuvre."""
    errors = np.zeros((len(RATIOS), 2, records))
    for index, seed in enumerate(range(FIRST_SEED, FIRST_SEED + records)):
        record = rig.simulate(seed, manoeuvre=(None, "pump", None, "valve")[seed % 4])
        for row, ratio in zip(errors, RATIOS, strict=True):
            small = pfleak.compress(record, ratio=ratio, columns=ends(rig), seed=seed)
            found = [pfleak.locate(small, rig.pipeline, method="sir").position]
            with patch.object(grid, "fill_together", fill_by_lines):
                found.append(pfleak.locate(small, rig.pipeline, method="sir").position)
            row[:, index] = np.abs(np.array(found, float) - record.leaks[0].position)
    met = []
    for own, ratio in zip(100 * errors / rig.pipeline.length, RATIOS, strict=True):
        placed = np.isfinite(own)
        ours, lines = own[:, placed.all(axis=0)]
        scatter = np.std(ours - lines) / np.sqrt(len(ours))
        met.append(bool(ours.mean() <= lines.mean() + 2 * scatter and placed[0].sum() >= placed[1].sum()))
        print(
            f"sir on {rig.pipeline.name} at {ratio:.0%}: mean error {ours.mean():.2f}% with OMP, "
            f"{lines.mean():.2f}% with lines (standard error of the difference {scatter:.2f}); "
            f"{placed[0].sum()} and {placed[1].sum()} of {records} placed{'' if met[-1] else ' SHORT'}",
            flush=True,
        )
    return all(met)


if __name__ == "__main__":
    lab, field, trunk = pfleak.datasets.lab, pfleak.datasets.field, pfleak.datasets.trunk
    sizes = (lab, 60), (field, 12), (trunk, 12)
    heads = [head_errors(rig, records, busy) for rig, records in sizes for busy in (False, True)]
    finish([*heads, position_errors(lab, 200), position_errors(trunk, 24)])
