"""Kalman gains and disturbance smoothing for a delay-line state.

A leak is an input to the line, so one sequence of gains serves every candidate and particle.
The state starts with a ring of time slots. Each step rewrites one slot as a sparse function of the
rest, so the covariance is never multiplied by a full transition matrix.
"""

from typing import NamedTuple

import numpy as np

from pfleak.arrays import Floats, Ints, inline_kernel, kernel


class Rows(NamedTuple):
    """Sparse rows over the state, padded with zero weights. Ring indices count from the newest slot."""

    column: Ints
    weight: Floats


class LinearModel(NamedTuple):
    """Random-walk disturbances sit right after the ring; each reading sees one row of `outputs`."""

    transition: Rows
    outputs: Rows
    output_of: Ints
    step_of: Ints
    ring: int


@inline_kernel
def _rotated(index: int, now: int, ring: int) -> int:
    if index >= ring:
        return index
    return index + now - ring if index + now >= ring else index + now


@inline_kernel
def _combine(rows: Rows, row: int, matrix: Floats, now: int, ring: int, into: Floats) -> None:
    """into = rows[row] · matrix"""
    for column in range(len(into)):
        into[column] = 0.0
    for entry in range(rows.column.shape[1]):
        weight = rows.weight[row, entry]
        if weight != 0:
            source = _rotated(rows.column[row, entry], now, ring)
            for column in range(len(into)):
                into[column] += weight * matrix[source, column]


@inline_kernel
def _dot(rows: Rows, row: int, vector: Floats, now: int, ring: int) -> float:
    total = 0.0
    for entry in range(rows.column.shape[1]):
        total += rows.weight[row, entry] * vector[_rotated(rows.column[row, entry], now, ring)]
    return total


@kernel
def fill_gains(
    model: LinearModel, covariance: Floats, drift: Floats, noise: Floats, gains: Floats, variances: Floats
) -> None:
    """Fill each reading's gain and innovation variance, consuming the initial `covariance`.

    `drift[step, disturbance]` is the variance of that step's change; `noise` is each reading's.
    """
    transition, outputs, output_of, step_of, ring = model
    size, width = len(covariance), len(transition.column)
    fresh, shared = np.zeros((width, size)), np.zeros(size)
    reading = 0
    for step in range(len(drift)):
        now = (-step * width) % ring
        for disturbance in range(drift.shape[1]):
            covariance[ring + disturbance, ring + disturbance] += drift[step, disturbance]
        for row in range(width):
            _combine(transition, row, covariance, now, ring, fresh[row])
        for other in range(size):
            for row in range(width):
                covariance[other, now + row] = fresh[row, other]
        for row in range(width):
            for other in range(size):
                covariance[now + row, other] = fresh[row, other]
        for row in range(width):
            for other in range(row + 1):
                joint = _dot(transition, other, fresh[row], now, ring)
                covariance[now + row, now + other] = covariance[now + other, now + row] = joint

        while reading < len(step_of) and step_of[reading] == step:
            _combine(outputs, output_of[reading], covariance, now, ring, shared)
            variance = max(_dot(outputs, output_of[reading], shared, now, ring), 0.0) + noise[reading]
            variances[reading] = variance
            for row in range(size):
                gains[reading, row] = shared[row] / variance
                shared[row] /= np.sqrt(variance)
            for row in range(size):
                factor = shared[row]
                for column in range(size):
                    covariance[row, column] -= factor * shared[column]
            reading += 1


@kernel
def smooth(model: LinearModel, gains: Floats, pulls: Floats, forces: Floats) -> None:
    """The backward pass of de Jong's disturbance smoother.

    `pulls` enters as innovation / variance and leaves as smoothed residual / noise. `forces` leaves
    as each step's smoothed disturbance change / drift.
    """
    transition, outputs, output_of, step_of, ring = model
    width = len(transition.column)
    adjoint, newest = np.zeros(gains.shape[1]), np.zeros(width)
    reading = len(step_of) - 1
    for step in range(len(forces) - 1, -1, -1):
        now = (-step * width) % ring
        while reading >= 0 and step_of[reading] == step:
            pull, row = pulls[reading], output_of[reading]
            for index in range(len(adjoint)):
                pull -= gains[reading, index] * adjoint[index]
            for entry in range(outputs.column.shape[1]):
                adjoint[_rotated(outputs.column[row, entry], now, ring)] += pull * outputs.weight[row, entry]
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
