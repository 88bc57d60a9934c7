"""The filter, with enough of its past to take a jump into its state after the event."""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats, Ints, aligned_zeros
from pfleak.tracking import kernels
from pfleak.tracking.epochs import EPOCH, READING
from pfleak.tracking.grid import CoarseGrid
from pfleak.tracking.kernels import CHECKPOINT, Rings, Trail
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import model_of

MEMORY = 4 << kernels.OCTAVES  # epochs that can be gone back over: twice the longest trial leak
SUREST = 25.0  # standard errors: the model's own errors grow with a jump, so none is known better
_AGES = np.rint(np.geomspace(1, MEMORY, 160)).astype(np.int64)
_RING = MEMORY + 16 * CHECKPOINT


class Jumps(NamedTuple):
    """What the innovations say of a jump in the states, for each of some onsets.

    A jump of size s in the direction v has the log likelihood ratio s·v′score − s²·v′information·v/2.

    Attributes:
        onsets: The first epoch that each would have changed, latest first.
        seconds: How long a stretch each of them stands for.
        blur: The log Bayes factor of the passing errors that have been taken out of each, if any.
        spread: What both have been divided by, for the line's unruliness.
    """

    onsets: Ints
    seconds: Floats
    score: Floats
    information: Floats
    blur: Floats
    spread: float


class Estimator:
    """Follows the line and its instruments, an epoch at a time.

    Attributes:
        next: The number of the first epoch that has not been filtered.
        stop: The same of those that have not been given.
    """

    def __init__(
        self,
        layout: Layout,
        rows: int,
        tick: float,
        levels: Floats,
        noise: Floats,
        periods: Floats,
        is_thinned: bool,
    ) -> None:
        self.rows, epoch = rows, rows * tick
        self.grid = CoarseGrid(layout, epoch)
        self.model, mean, spread = model_of(layout, self.grid, epoch, levels, noise, periods, is_thinned)
        self.at, size, nodes = self.model.at, self.model.at.size, len(self.grid.nodes)
        width = size + 1 + kernels.TRIALS
        self._table = table = _new_table(size + kernels.EXTRA, width)
        table[:size, :size], table[:size, size] = np.diag(spread**2), mean
        table[size + kernels.SPREAD], table[size + kernels.SUNDRY, kernels.DRIVE] = kernels.OUTLIER**2, 1
        table[size + kernels.BORN] = kernels.OUTLIER**2
        table[size + kernels.LEVEL, :size] = table[size + kernels.BEFORE, :size] = mean
        table[size + kernels.LEVEL, self.at.slope : size] = mean[self.at.flow]
        self._rings = Rings(
            np.zeros(_RING, EPOCH),
            np.zeros((_RING, len(levels)), READING),
            np.zeros((_RING, size)),
            np.zeros((_RING, nodes)),
            np.zeros((_RING, size + kernels.TRACKED)),
            np.zeros((_RING // CHECKPOINT, *table.shape)),
        )
        self._notes, self._fresh = self._new_notes(1), table.copy()
        ways = nodes + np.r_[0, nodes : len(self.model.sources)]
        ways = ways[(self.model.sources[ways - nodes] > 0) & ~np.isin(ways, self.model.resting)]
        self._ways = self.model.reads[:, None] == ways  # by sensor, the open ways that it meters
        self.next = self.stop = 0

    @property
    def room(self) -> int:
        """How many more epochs it can be given."""
        return _RING - MEMORY - CHECKPOINT - (self.stop - self.next)

    @property
    def oldest(self) -> int:
        """The first epoch that can be gone back to."""
        return max(self.next - MEMORY, 0)

    def give(self, epochs: np.ndarray, readings: np.ndarray) -> None:
        first, rings = self.stop % _RING, self._rings
        slots = np.arange(first, first + len(epochs)) % _RING
        rings.kicks[slots] = rings.shifts[slots] = 0
        for ring, new in ((rings.epochs, epochs), (rings.readings, readings)):  # Records copy slowly.
            ring.view(np.uint8).reshape(_RING, -1)[slots] = new.view(np.uint8).reshape(-1, ring[0].nbytes)
        self.stop += len(epochs)

    def advance(self, stop: int, calm_until: int, limit: float) -> None:
        """Filter up to `stop`; or from `calm_until` on, until a trial leak scores over `limit`."""
        arrays = self.model, self._table, self._rings, self._notes
        self.next = kernels.advance(*arrays, self.next, stop, calm_until, limit)
        if not np.isfinite(self._table[: self.at.size, self.at.size]).all():
            # Readings that no line could give have driven it astray, so it starts afresh.
            self._table[:] = self._rings.tables[:] = self._fresh
            self._rings.track[:] = np.nan_to_num(self._rings.track, posinf=np.inf)

    def jumps(self, first: int, near: int) -> Jumps:
        """The evidence so far on jumps since the epoch `first`, over how unruly the balance was till then."""
        first, size = max(first, self.oldest), self.at.size
        ages = np.unique(np.clip(np.r_[_AGES, self.next - near + np.arange(-6, 7)], 1, self.next - first))
        # The spread starts high, and an event raises it again, so the least since then is the line's own.
        saved = np.arange(first // CHECKPOINT, (self.next - 1) // CHECKPOINT + 1) % len(self._rings.tables)
        usual = self._rings.tables[saved, size + kernels.SPREAD, : kernels.OCTAVES].min(axis=0)
        # From few trials, a spread that is plainly too large may be larger still.
        usual *= np.minimum(usual, kernels.OUTLIER) ** (
            8 / (8 + self._table[size + kernels.COUNT, : kernels.OCTAVES] / 4)
        )
        notes, found = self._new_notes(self.next - first), np.empty((len(ages), size, size + 1))
        self._again(first, notes)
        kernels.score_jumps(notes, self.next, self.next - ages, _new_table(size, size + 1), found)
        if not np.isfinite(found[-1]).all():  # What has overflowed stays so on the way back.
            np.nan_to_num(found, copy=False, posinf=0, neginf=0)
        # One spread for all, that of the strongest jump's age, or onsets could not be compared.
        states = np.arange(self.at.loss, self.at.lag)
        squares = (found[:, states, size] ** 2 / (np.abs(found[:, states, states]) + 1e-300)).max(axis=1)
        spread = float(np.interp(np.log2(ages[squares.argmax()] / 4), np.arange(kernels.OCTAVES), usual))
        spread *= 1 + min(self._table[size + kernels.SUNDRY, kernels.UNRULY], 1)
        found *= 1 / max(spread, squares.max() / SUREST**2)
        seconds = np.diff(ages, prepend=0) * self.model.epoch
        return Jumps(self.next - ages, seconds, found[..., size], found[..., :size], 0 * seconds, spread)

    def admit(
        self, onset: int, variances: Floats, losses: Floats | float = 0.0, is_odd: bool = False
    ) -> None:
        """Let the states jump by so much just before the epoch `onset`. A negative variance clears one."""
        at, kicks, slots = self.at, self._rings.kicks, np.arange(onset, self.next) % _RING
        # No trend lasts, so none is kept: what it would move may jump in every epoch instead.
        steps, variances = np.zeros(at.size), variances.copy()
        for moved, trends in (
            (slice(at.loss, at.growth), slice(at.growth, at.friction)),
            (at.gain + self.model.meters, slice(at.drift, at.lag)),
        ):
            steps[moved], variances[trends] = variances[trends] * self.model.epoch**2 * len(slots), 0
        if variances[at.loss] > 0:
            kicks[slots] = np.maximum(kicks[slots], 0)
        kicks[slots] += steps * (kicks[slots] >= 0)
        kicks[slots[0]] = np.where(variances < 0, variances, kicks[slots[0]] + variances)
        self._rings.epochs["is_odd"][slots[0]] |= is_odd
        self._rings.shifts[slots[0]] += losses
        self._again(onset, self._notes)

    def has_balance(self, number: int) -> bool:
        """Whether in that epoch every way into the line and out of it was metered or shut."""
        alive = self.readings(number)["alive"] > 0
        return not self.figure(kernels.TRACKED_VOID, number) and bool(self.is_closed(alive))

    def is_closed(self, alive: Bools) -> Bools:
        """The same for each row of sensors that are `alive`."""
        return np.asarray((alive @ self._ways).all(axis=-1))

    def epoch_at(self, time: float) -> int:
        """The first that ends at or after a time, of those that can be gone back to."""
        return self.oldest + int(
            self._rings.epochs["time"][np.arange(self.oldest, self.next) % _RING].searchsorted(time)
        )

    def epochs(self, numbers: Ints | int) -> np.ndarray:
        return self._rings.epochs.take(numbers % _RING)

    def readings(self, numbers: Ints | int) -> np.ndarray:
        return self._rings.readings.take(numbers % _RING, axis=0)

    def means(self, numbers: Ints | int) -> Floats:
        """The states after some epochs."""
        return self._rings.track.take(numbers % _RING, axis=0)[..., : self.at.size]

    def figure(self, name: int, numbers: Ints | int) -> Floats:
        """One of the figures that `kernels` tracks beside them."""
        return self._rings.track[numbers % _RING, self.at.size + name]

    @property
    def covariance(self) -> Floats:
        return self._table[: self.at.size, : self.at.size]

    @property
    def misfit(self) -> float:
        """Twice the negative log likelihood of the readings in stirred epochs, with outliers clipped."""
        return float(self._table[self.at.size + kernels.SUNDRY, kernels.MISFIT])

    def _again(self, first: int, notes: Trail) -> None:
        self._table[:] = self._rings.tables[first % _RING // CHECKPOINT]
        arrays = self.model, self._table, self._rings, notes
        kernels.advance(*arrays, first - first % CHECKPOINT, self.next, self.next, np.inf)

    def _new_notes(self, epochs: int) -> Trail:
        model, width = self.model, self._table.shape[1]
        operations = 32 * len(model.storage) + 4 * len(model.draws) + 2 * len(model.reads) + 16
        updates = len(model.reads) + model.legs[-1] + 3
        return Trail(
            np.empty((epochs, operations, 3)),
            np.empty((epochs, updates, 2, self.at.size + 2)),
            _new_table(5, width),
        )


def _new_table(rows: int, columns: int) -> Floats:
    """Its rows are whole bundles, and start on cache lines."""
    columns += -columns % 8
    return aligned_zeros(1, rows * columns)[0, : rows * columns].reshape(rows, columns)
