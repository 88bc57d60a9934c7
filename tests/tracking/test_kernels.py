"""The pass back over the innovations, against signatures that are carried forwards."""

import numpy as np
import pytest

from pfleak.tracking.kernels import Trail, score_jumps

SIZE, EPOCHS = 11, 12


def filtered(rng):
    """The notes of a plain Kalman filter on a random model, and each epoch's matrices and innovation."""
    operations, updates = np.full((EPOCHS, 9, 3), -1.0), np.zeros((EPOCHS, 1, 2, SIZE + 2))
    covariance, steps = np.eye(SIZE), []
    for own, (note,) in zip(operations, updates, strict=True):
        own[:8] = np.c_[rng.integers(SIZE, size=(8, 2)), rng.normal(0, 0.3, 8)]
        transition = np.eye(SIZE)
        for target, source, factor in own[:8]:
            transition[int(target)] += factor * transition[int(source)]
        covariance, row = transition @ covariance @ transition.T + 0.1 * np.eye(SIZE), rng.normal(size=SIZE)
        variance, innovation = row @ covariance @ row + 1, rng.normal()
        gain = covariance @ row / variance
        covariance = covariance - np.outer(gain, gain) * variance
        note[0], note[1, :SIZE] = [*row, innovation / variance, 1 / variance], gain
        steps.append((transition, row, gain, variance, innovation))
    return Trail(operations, updates, np.zeros((5, 16))), steps


@pytest.mark.parametrize("seed", range(3))
def test_each_jump_scores_as_its_signature_in_the_innovations(seed):
    notes, steps = filtered(np.random.default_rng(seed))
    onsets, found = np.array([11, 7, 0]), np.empty((3, SIZE, SIZE + 1))
    score_jumps(notes, EPOCHS, onsets, np.zeros((SIZE, 16)), found)
    for onset, own in zip(onsets, found, strict=True):
        errors, expected = np.eye(SIZE), np.zeros((SIZE, SIZE + 1))
        for transition, row, gain, variance, innovation in steps[onset:]:
            errors = transition @ errors
            signature = row @ errors
            expected += np.outer(signature, [*signature, innovation]) / variance
            errors -= np.outer(gain, signature)
        np.testing.assert_allclose(own, expected, atol=1e-10)
