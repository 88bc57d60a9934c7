"""OMP against scikit-learn's, which is handed its dense dictionary ready-made: python benchmarks/omp.py"""

import numpy as np
from sklearn.linear_model import orthogonal_mp
from timing import finish, speed_up

from pfleak.signals.omp import omp
from pfleak.signals.operators import MEASUREMENTS, fourier

SAMPLES, MEASURED, ATOMS = 10_000, 3_000, 45


def compare(name: str, target: float) -> bool:
    random = np.random.RandomState(0)
    time = np.linspace(0, 100, SAMPLES)
    head = -2 * np.clip((time - 40) / 5, 0, 1) + 0.5 * np.sin(time / 7) + random.normal(0, 0.2, SAMPLES)
    measurement = MEASUREMENTS[name](SAMPLES, MEASURED, random)
    measured = measurement.apply(head)
    dense = np.asfortranarray((measurement @ fourier(SAMPLES)).transpose(np.eye(MEASURED)))

    def ours() -> np.ndarray:
        return omp(measurement @ fourier(SAMPLES), measured, ATOMS)

    def peer() -> np.ndarray:
        return orthogonal_mp(dense, measured, n_nonzero_coefs=ATOMS)

    np.testing.assert_allclose(ours(), peer(), atol=1e-8)
    return speed_up(f"OMP, {name}, against scikit-learn", ours, peer, target=target)


if __name__ == "__main__":
    finish([compare("subsample", 20), compare("gaussian", 1)])
