"""The line's balance over time, as the filter has it: for people to look at, and not for any test."""

import numpy as np

from pfleak.arrays import Floats, held
from pfleak.detection.sensitivity import smallest_leak
from pfleak.tracking import kernels
from pfleak.tracking.estimator import MEMORY, Estimator
from pfleak.tracking.layout import Layout

COLUMNS = ("time", "imbalance", "corrected", "line_pack", "threshold", "smallest_leak")
_ROWS, _FEWEST_EPOCHS = 1500, 16
_BLOCK = MEMORY // 4  # epochs: each is entered so late that what the test made of it is in the filter's track


class Ledger:
    """Means over equal times, in a row each, for a stream that lasts about `duration` seconds."""

    def __init__(self, duration: float) -> None:
        self._duration, self._next = duration, 0
        self._sums = np.zeros((2, len(COLUMNS), _ROWS + 2))
        self._readings: Floats | None = None
        self._pack, self._brief = 0.0, np.nan

    @property
    def rows(self) -> list[list[float]]:
        totals, counts = self._sums[..., : np.flatnonzero(self._sums[1, 0]).max(initial=-1) + 1]
        means = totals / np.where(counts, counts, np.nan)
        # An outage keeps its rows, so that a plot breaks there.
        known = np.flatnonzero(counts[0])
        means[0] = np.interp(np.arange(len(means[0])), known, means[0, known]) if len(known) else means[0]
        return means.T.tolist()

    def note(self, layout: Layout, estimator: Estimator, sigmas: float, final: bool = False) -> None:
        while (stop := min(self._next + _BLOCK, estimator.next)) > self._next and (
            final or stop <= estimator.next - _BLOCK
        ):
            self._enter(layout, estimator, sigmas, np.arange(self._next, stop))
            self._next = stop

    def _enter(self, layout: Layout, estimator: Estimator, sigmas: float, numbers: np.ndarray) -> None:
        model, at, epochs = estimator.model, estimator.at, estimator.epochs(numbers)
        means, readings = (
            estimator.means(np.maximum(np.append(numbers[0] - 1, numbers), 0)),
            estimator.readings(numbers),
        )
        packed = np.diff(means[:, : at.flow] @ model.storage) * (means := means[1:])[:, at.storage]
        pack = self._pack + np.cumsum(packed)
        # What enters counts up, and what leaves by the outlet or a branch counts down.
        ways = np.zeros(at.size)
        ways[at.flow], ways[2 * at.flow : at.loss] = 1, -1
        corrected = means @ ways - packed / epochs["elapsed"] + means[:, at.swelling] / model.per_volume

        last = np.full(len(layout.columns), np.nan) if self._readings is None else self._readings
        values = np.vstack([last, readings["value"]])
        values = np.transpose(list(map(held, values.T)))[1:] if np.isnan(values).any() else values[1:]
        first_of = np.unique(model.reads, return_index=True)[1]
        meters = [sensor for sensor in first_of if model.reads[sensor] >= 0 and ways[model.reads[sensor]]]
        raw = np.where(readings["alive"], values, np.nan)[:, meters] @ ways[model.reads[meters]]
        if not estimator.is_closed(model.reads >= 0):
            raw[:] = np.nan

        brief = estimator.figure(kernels.BRIEF_SENSITIVITY, numbers)
        brief = held(np.append(self._brief, np.where(np.isinf(brief), np.nan, brief)))[1:]
        with np.errstate(divide="ignore"):
            smallest = smallest_leak(
                sigmas, estimator.figure(kernels.SENSITIVITY, numbers), means[:, at.flow]
            )
            table = np.array([epochs["time"], raw, corrected, pack, sigmas / np.sqrt(brief), smallest])
        table[5, np.isnan(brief)] = np.nan  # Nothing has been tried yet.
        width = max(self._duration / _ROWS, _FEWEST_EPOCHS * model.epoch)
        rows, known = np.clip(epochs["time"] / width, 0, _ROWS + 1).astype(int), np.isfinite(table)
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        self._sums[..., rows[firsts]] += np.add.reduceat([np.where(known, table, 0), known], firsts, axis=2)
        self._readings, self._pack, self._brief = values[-1], float(pack[-1]), float(brief[-1])
