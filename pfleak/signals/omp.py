"""Orthogonal matching pursuit: the few atoms of a dictionary that explain some measurements."""

import math

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.signals.operators import Operator

# A pass over a dense matrix, or a short transform, costs about the same for several vectors as for one.
_ATOMS_FETCHED_TOGETHER, _SHORT = 8, 2048
_ROUND_OFF = 1e-13
_DEPENDENT = 1e-9
# With the sparsity left to the data, give up this many atoms after the last that paid its way.
_PATIENCE = 6


def omp(dictionary: Operator, measured: Floats, sparsity: int | None = None) -> Floats:
    """Coefficients c, few of them non-zero, such that `dictionary.apply(c)` is near `measured`.

    Each round adds the atom most correlated with the residual. The chosen atoms are kept
    orthogonal through their Gram columns, so neither the dictionary nor a residual is ever formed.
    Without `sparsity`, the count k minimises m·ln(residual energy) + 2·ln C(n, k) + k·ln m, for m
    measurements and n atoms (the extended BIC): an atom must beat the best of n by chance.

    >>> from pfleak.signals.operators import cosine, selection
    >>> dictionary = selection(64, np.arange(0, 64, 3)) @ cosine(64)
    >>> np.flatnonzero(omp(dictionary, dictionary.apply(np.eye(64)[5]))).tolist()
    [5]
    """
    count, atoms = len(measured), dictionary.columns
    most = min(max(count // 2, 1) if sparsity is None else sparsity, count, atoms)
    correlation = dictionary.transpose(measured)
    energy = total = float(measured @ measured)
    # Row k holds every atom's product with the k-th orthonormal direction.
    directions, weights = np.empty((most, atoms)), np.empty(most)
    chosen: list[int] = []
    gram: dict[int, Floats] = {}
    score = best_score = 0.0
    size, together = 0, dictionary.dense or atoms <= _SHORT
    while (k := len(chosen)) < most and energy > _ROUND_OFF * total and k - size < _PATIENCE:
        strength = np.abs(correlation)
        atom = int(strength.argmax())
        if atom not in gram:
            wanted = _likely_next(strength, atom, list(gram), most - k) if together else np.array([atom])
            gram |= _gram_columns(dictionary, wanted)
        row = gram[atom] - directions[:k, atom] @ directions[:k]
        if row[atom] <= _DEPENDENT * gram[atom][atom]:
            break
        length = math.sqrt(row[atom])
        np.multiply(row, 1 / length, out=directions[k])
        weights[k] = correlation[atom] / length
        correlation -= weights[k] * directions[k]
        chosen.append(atom)
        before, energy = energy, max(energy - weights[k] ** 2, _ROUND_OFF * total)
        score += count * math.log(energy / before) + 2 * math.log((atoms - k) / (k + 1)) + math.log(count)
        if sparsity is not None or score < best_score:
            size, best_score = k + 1, score
    coefficients = np.zeros(atoms)
    coefficients[chosen[:size]] = np.linalg.solve(np.triu(directions[:size, chosen[:size]]), weights[:size])
    return coefficients


def recover(
    measurement: Operator, basis: Operator, measured: Floats, sparsity: int | None
) -> tuple[Floats, int]:
    """The signal behind `measured`, as a constant level plus a few atoms of `basis`; and how many atoms."""
    constant = measurement.apply(np.ones(measurement.columns))
    level = np.linalg.lstsq(constant[:, None], measured)[0][0]
    coefficients = omp(measurement @ basis, measured - level * constant, sparsity)
    return level + basis.apply(coefficients), int(np.count_nonzero(coefficients))


def _likely_next(strength: Floats, atom: int, fetched: list[int], wanted: int) -> Ints:
    strength[fetched], strength[atom] = -1, np.inf
    count = min(_ATOMS_FETCHED_TOGETHER, wanted)
    return np.argpartition(strength, -count)[-count:]


def _gram_columns(dictionary: Operator, atoms: Ints) -> dict[int, Floats]:
    units = np.zeros((len(atoms), dictionary.columns))
    units[np.arange(len(atoms)), atoms] = 1
    return dict(zip(atoms.tolist(), dictionary.transpose(dictionary.apply(units)), strict=True))
