"""Kalman gains and disturbance smoothing for a state of delay lines.

The gains do not depend on the inputs, so one sequence of them serves every hypothesis about those. The
state starts with a ring of time slots. Each step rewrites one slot as a sparse function of the rest, so the
covariance is never multiplied by a full transition matrix. What follows the ring walks at random.
"""

import math
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints, aligned_zeros, in_place_kernel, inline_kernel
from pfleak.bundles import WIDTH, Bundles, bundle, bundled

TERMS_AT_ONCE = 3
_READINGS_AT_ONCE = 4


class SparseRows(NamedTuple):
    """Sparse rows over the state, padded with zeros to a multiple of `TERMS_AT_ONCE`.

    Ring indices count from the newest slot."""

    column: Ints
    weight: Floats


def sparse_rows(matrix: Floats, multiple: int = TERMS_AT_ONCE) -> SparseRows:
    """The rows of a dense matrix, padded to a `multiple` of entries."""
    count, width = matrix.shape
    terms = multiple * math.ceil((matrix != 0).sum(axis=1).max(initial=0) / multiple)
    padded = np.zeros((count, max(terms, width)))
    padded[:, :width] = matrix
    columns = (padded == 0).argsort(axis=1, kind="stable")[:, :terms]
    return SparseRows(np.minimum(columns, width - 1), padded[np.arange(count)[:, None], columns])


class LinearModel(NamedTuple):
    """Each reading sees one of the shared `outputs`, plus its own row of `extras`."""

    transition: SparseRows
    outputs: SparseRows
    extras: SparseRows
    output_of: Ints
    step_of: Ints
    ring: int


@inline_kernel
def _rotated(index: int, now: int, ring: int) -> np.uint64:
    moved = index + now - ring if index + now >= ring else index + now
    return np.uint64(moved if index < ring else index)


@inline_kernel
def _combine(
    rows: SparseRows,
    row: int,
    matrix: Bundles,
    now: int,
    ring: int,
    into: Bundles,
    span: tuple[int, int],
    fresh: bool,
) -> None:
    """Add rows[row] · matrix to `into`, or to nothing if `fresh`, over a `span` of its bundles."""
    for entry in range(0, rows.column.shape[1], TERMS_AT_ONCE):
        u, v, w = rows.weight[row, entry], rows.weight[row, entry + 1], rows.weight[row, entry + 2]
        if u == 0 and v == 0 and w == 0 and not fresh:
            continue
        first = matrix[_rotated(rows.column[row, entry], now, ring)]
        second = matrix[_rotated(rows.column[row, entry + 1], now, ring)]
        third = matrix[_rotated(rows.column[row, entry + 2], now, ring)]
        for signed in range(span[0], span[1]):
            index = np.uint64(signed)
            so_far = bundle(0.0) if fresh else into[index]
            into[index] = so_far + u * first[index] + v * second[index] + w * third[index]
        fresh = False


@inline_kernel
def _dot(rows: SparseRows, row: int, vector: Floats, now: int, ring: int) -> float:
    total = 0.0
    for entry in range(rows.column.shape[1]):
        total += rows.weight[row, entry] * vector[_rotated(rows.column[row, entry], now, ring)]
    return total


@inline_kernel
def _predict(transition: SparseRows, covariance: Floats, now: int, ring: int) -> None:
    """Rewrite the newest slot's rows of the covariance, then its columns, then where the two cross."""
    width, matrix = len(transition.column), bundled(covariance)
    for row in range(width):
        _combine(transition, row, matrix, now, ring, matrix[now + row], (0, matrix.shape[1]), True)
    for other in range(len(covariance)):
        if not now <= other < now + width:
            for row in range(width):
                newest = np.uint64(now + row)
                covariance[other, newest] = covariance[newest, other]
    crossing = now // WIDTH, (now + width - 1) // WIDTH + 1
    for row in range(width):
        _combine(transition, row, matrix, now, ring, matrix[now + row], crossing, True)


@inline_kernel
def _downdate(covariance: Floats, pending: Floats) -> None:
    """covariance −= pendingᵀ · pending, and clear `pending`. One pass serves all its readings."""
    matrix, waiting = bundled(covariance), bundled(pending)
    for row in range(len(matrix)):
        t, u, v, w = pending[0, row], pending[1, row], pending[2, row], pending[3, row]
        for index in range(matrix.shape[1]):
            matrix[row, index] -= (
                t * waiting[0, index] + u * waiting[1, index] + v * waiting[2, index] + w * waiting[3, index]
            )
    for reading in range(_READINGS_AT_ONCE):
        for index in range(matrix.shape[1]):
            waiting[reading, index] = 0.0


def first_covariance(spread: Floats) -> Floats:
    """Of a state with these standard deviations, with its rows padded as `kalman_gains` wants them."""
    covariance = aligned_zeros(len(spread), len(spread))
    np.fill_diagonal(covariance, spread**2)
    return covariance


def kalman_gains(
    model: LinearModel, covariance: Floats, first_step: int, drift: Floats, wander: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Each reading's gain and innovation variance.

    `covariance` moves on from `first_step`, by a step for each row of `drift`. `noise` is the variance of
    each reading in those steps. The first entries after the ring are disturbances, whose change has the
    variance `drift[step, disturbance]`. The rest change by the variance `wander` each step.
    """
    gains, variances = np.empty((len(noise), len(covariance))), np.empty(len(noise))
    pending = aligned_zeros(_READINGS_AT_ONCE, len(covariance))
    propagate(model, covariance, first_step, drift, wander, noise, gains, variances, pending)
    return gains, variances


@in_place_kernel
def propagate(
    model: LinearModel,
    covariance: Floats,
    first_step: int,
    drift: Floats,
    wander: Floats,
    noise: Floats,
    gains: Floats,
    variances: Floats,
    pending: Floats,
) -> None:
    """The kernel of `kalman_gains`. `pending` is room for the readings that await a downdate."""
    transition, outputs, extras, output_of, step_of, ring = model
    size, width, matrix, rows = len(covariance), len(transition.column), bundled(covariance), bundled(pending)
    whole = 0, matrix.shape[1]
    reading = waiting = 0
    for step in range(first_step, first_step + len(drift)):
        now = (-step * width) % ring
        for disturbance in range(drift.shape[1]):
            covariance[ring + disturbance, ring + disturbance] += drift[step - first_step, disturbance]
        for index in range(len(wander)):
            covariance[size - len(wander) + index, size - len(wander) + index] += wander[index]
        _predict(transition, covariance, now, ring)

        while reading < len(step_of) and step_of[reading] == step:
            output, shared = output_of[reading], rows[waiting]
            _combine(outputs, output, matrix, now, ring, shared, whole, True)
            _combine(extras, reading, matrix, now, ring, shared, whole, False)
            for earlier in range(waiting + 1):
                overlap = _dot(outputs, output, pending[earlier], now, ring)
                overlap += _dot(extras, reading, pending[earlier], now, ring)
                if earlier == waiting:  # with itself: the variance that the state leaves in the reading
                    variances[reading] = (overlap if overlap > 0 else 0.0) + noise[reading]
                else:
                    for index in range(len(shared)):
                        shared[index] -= overlap * rows[earlier, index]
            scale = 1 / math.sqrt(variances[reading])
            for index in range(size):
                pending[waiting, index] *= scale
                gains[reading, index] = pending[waiting, index] * scale
            reading, waiting = reading + 1, waiting + 1
            if waiting == _READINGS_AT_ONCE or reading == len(step_of) or step_of[reading] != step:
                _downdate(covariance, pending)
                waiting = 0


def smooth(model: LinearModel, gains: Floats, pulls: Floats, forces: Floats) -> None:
    """The backward pass of de Jong's disturbance smoother.

    `pulls` enters as innovation / variance and leaves as smoothed residual / noise. `forces` leaves
    as each step's smoothed disturbance change / drift.
    """
    _smooth(model, gains, pulls, forces, np.zeros(gains.shape[1]), np.zeros(len(model.transition.column)))


@in_place_kernel
def _smooth(
    model: LinearModel, gains: Floats, pulls: Floats, forces: Floats, adjoint: Floats, newest: Floats
) -> None:
    transition, outputs, extras, output_of, step_of, ring = model
    width, reading = len(transition.column), len(step_of) - 1
    for step in range(len(forces) - 1, -1, -1):
        now = (-step * width) % ring
        while reading >= 0 and step_of[reading] == step:
            pull, row = pulls[reading], output_of[reading]
            for index in range(len(adjoint)):
                pull -= gains[reading, index] * adjoint[index]
            for entry in range(outputs.column.shape[1]):
                adjoint[_rotated(outputs.column[row, entry], now, ring)] += pull * outputs.weight[row, entry]
            for entry in range(extras.column.shape[1]):
                adjoint[extras.column[reading, entry]] += pull * extras.weight[reading, entry]
            pulls[reading] = pull
            reading -= 1
        for row in range(width):
            newest[row], adjoint[now + row] = adjoint[now + row], 0.0
        for row in range(width):
            for entry in range(transition.column.shape[1]):
                source = _rotated(transition.column[row, entry], now, ring)
                adjoint[source] += newest[row] * transition.weight[row, entry]
        for disturbance in range(forces.shape[1]):
            forces[step, disturbance] = adjoint[ring + disturbance]
