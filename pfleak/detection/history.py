"""The recent past, in constant memory, addressed by the number of rows since the start."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.balance import COLUMNS
from pfleak.detection.health import Rows

DEPTH = 8192
_CAPACITY = 3 * DEPTH
_FIRST_SIZE = 256


class History:
    """Holds at least the last DEPTH rows of the sensors and of the balance.

    Attributes:
        first: The number of the oldest row held.
        stop: The number of the next row to come.
        balance: The balance from row `first` on.
    """

    def __init__(self, sensors: int) -> None:
        self.first = self.stop = 0
        self.balance = np.empty((0, COLUMNS))
        self._clocks = np.empty((0, 2))
        self._values, self._noise = np.empty((0, sensors)), np.empty((0, sensors))

    def make_room(self) -> int:
        """Forget old rows if need be, and say how many can be added."""
        if self.stop - self.first == _CAPACITY:
            for table in (self.balance, self._clocks, self._values, self._noise):
                table[:DEPTH] = table[-DEPTH:]
            self.first = self.stop - DEPTH
        return _CAPACITY - (self.stop - self.first)

    def append(self, rows: Rows, balance: Floats) -> None:
        """Add rows, no more than there is room for."""
        new = slice(self.stop - self.first, self.stop - self.first + len(balance))
        if new.stop > len(self.balance):
            size = min(max(new.stop, 2 * len(self.balance), _FIRST_SIZE), _CAPACITY)
            self.balance, self._clocks, self._values, self._noise = (
                grown(table, size) for table in (self.balance, self._clocks, self._values, self._noise)
            )
        self.balance[new], self._values[new], self._noise[new] = balance, rows.values, rows.noise
        self._clocks[new, 0], self._clocks[new, 1] = rows.time, rows.known
        self.stop += len(balance)

    def time(self, row: float) -> float:
        """Seconds at a row, or part of the way to the next."""
        index, share = divmod(max(row - self.first, 0), 1)
        time = self._clocks[int(index), 0]
        return float(time + share * (self._clocks[int(index) + 1, 0] - time) if share else time)

    def known(self, row: int) -> float:
        """Seconds at which a row could be judged."""
        return float(self._clocks[row - self.first, 1])

    def series(self, column: int, first: int, stop: int) -> Floats:
        """One column of the balance."""
        return self.balance[self._rows(first, stop), column]

    def values(self, first: int, stop: int) -> Floats:
        """Every sensor's readings."""
        return self._values[self._rows(first, stop)]

    def noise(self, row: int) -> Floats:
        """Every sensor's noise."""
        return self._noise[max(row - self.first, 0)]

    def _rows(self, first: int, stop: int) -> slice:
        return slice(max(first - self.first, 0), max(stop - self.first, 0))


def grown(table: Floats, rows: int) -> Floats:
    """`table` with zeros added to make `rows` rows."""
    larger = np.zeros((rows, table.shape[1]))
    larger[: len(table)] = table
    return larger
