"""The recent past, in constant memory, addressed by the number of rows since the start."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.health import CheckedTicks

DEPTH = 8192
NEVER = 2**62  # the row at which nothing is due
_CAPACITY = 3 * DEPTH
_FIRST_SIZE = 256


class History:
    """Holds at least the last DEPTH rows of the sensors.

    Attributes:
        first: The number of the oldest row held.
        stop: The number of the next row to come.
        tick: Seconds per row.
    """

    def __init__(self, sensors: int, tick: float) -> None:
        self.first = self.stop = 0
        table = np.empty((0, sensors))
        self._rows = CheckedTicks(np.empty(0), np.empty(0), table, table, table, table.astype(np.int8))
        self.tick = tick

    def make_room(self) -> int:
        """Forget old rows if need be, and say how many can be added."""
        if self.stop - self.first == _CAPACITY:
            for table in self._rows:
                table[:DEPTH] = table[-DEPTH:]
            self.first = self.stop - DEPTH
        return _CAPACITY - (self.stop - self.first)

    def append(self, rows: CheckedTicks) -> None:
        """Add rows, no more than there is room for."""
        new = self._slice(self.stop, self.stop + len(rows.time))
        if new.stop > len(self._rows.time):
            size = min(max(new.stop, 2 * len(self._rows.time), _FIRST_SIZE), _CAPACITY)
            self._rows = CheckedTicks._make(grown(table, size) for table in self._rows)
        for field in range(len(rows)):
            self._rows[field][new] = rows[field]
        self.stop += len(rows.time)

    def since(self, first: int) -> CheckedTicks:
        """The rows from `first` on."""
        return self._rows.part(first - self.first, self.stop - self.first)

    def time(self, row: float) -> float:
        """Seconds at a row, which may have a fraction. What lies in an outage is put at its end."""
        index = max(int(np.ceil(row)) - self.first, 0)
        return float(self._rows.time[index] - (-row % 1) * self.tick)

    def row_at(self, time: float) -> int:
        """The first row at or after a time, of those held."""
        return self.first + int(np.searchsorted(self._rows.time[: self.stop - self.first], time))

    def known(self, row: int) -> float:
        """Seconds at which a row could be judged."""
        return float(self._rows.known[row - self.first])

    def values(self, first: int, stop: int) -> Floats:
        """Every sensor's readings, with gaps and spikes filled."""
        return self._rows.values[self._slice(first, stop)]

    def noise(self, row: int) -> Floats:
        """Every sensor's noise."""
        return self._rows.noise[max(row - self.first, 0)]

    def _slice(self, first: int, stop: int) -> slice:
        return slice(max(first - self.first, 0), max(stop - self.first, 0))


def grown(table: np.ndarray, rows: int) -> np.ndarray:
    """`table` with zeros added to make `rows` rows."""
    larger = np.zeros_like(table, shape=(rows, *table.shape[1:]))
    larger[: len(table)] = table
    return larger
