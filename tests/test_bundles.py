import math

import numpy as np
import pytest
from numba import njit

from pfleak.bundles import (
    WIDTH,
    at_least,
    at_most,
    bundled,
    first_lane,
    floor,
    gather,
    highest,
    lane_numbers,
    lowest,
    scatter,
    where,
)

RANDOM = np.random.default_rng(0)


def test_arithmetic_is_that_of_numpy_in_each_lane():
    @njit
    def mixed(table):
        rows = bundled(table)
        x, y = rows[0, 0], rows[1, 0]
        x -= 1
        rows[0, 0] = where(x > y, math.sqrt(abs(x)) / y, floor(2.5 * y + x))
        rows[1, 0] = at_most(at_least(x, -1), 0.5) + (x <= y)

    table = RANDOM.normal(0, 2, (2, WIDTH))
    table[0, -1] = np.nan
    x, y = table[0] - 1, table[1].copy()
    mixed(table)
    np.testing.assert_allclose(table[0], np.where(x > y, np.sqrt(np.abs(x)) / y, np.floor(2.5 * y + x)))
    np.testing.assert_allclose(table[1], np.fmin(np.fmax(x, -1), 0.5) + (x <= y))


@njit
def _picked(matrix, indices, found):
    columns = bundled(indices)[0]
    scatter(found, lane_numbers(), 1, gather(matrix, 2, columns))
    return lowest(columns), highest(columns), first_lane(columns)


@pytest.mark.parametrize("columns", [RANDOM.permutation(20)[:WIDTH], np.full(WIDTH, 7)])
def test_each_lane_has_its_own_entry(columns):
    matrix, found = RANDOM.random((3, 20)), np.zeros((WIDTH, 2))
    assert _picked(matrix, columns.astype(float), found) == (columns.min(), columns.max(), columns[0])
    np.testing.assert_array_equal(found.T, [np.zeros(WIDTH), matrix[2, columns]])
