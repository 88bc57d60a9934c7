import numpy as np
import pytest

from pfleak.signals.noise import noise_level

NOISE = np.random.default_rng(0).normal(0, 0.3, 5000)


def test_fronts_spikes_and_gaps_do_not_count():
    values = NOISE + 40 * (np.arange(5000) // 700)
    values[::97] += 100
    values[::5] = np.nan
    assert noise_level(values) == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("digit", [0.1, 0.5, 1.2])
def test_a_quantised_signal_has_the_noise_of_its_digits(digit):
    rounded = np.round(NOISE / digit) * digit
    assert noise_level(rounded) == pytest.approx(rounded.std(), rel=0.12)


@pytest.mark.parametrize("values", [[], [1.0], [np.nan, np.nan], [2.0] * 9, [0.0] * 9 + [5.0] * 9])
def test_no_noise(values):
    assert noise_level(values) == 0
