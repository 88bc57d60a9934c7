import numpy as np
import pytest

from pfleak.signals.edges import denoised, gaussian_edge, slopes, threshold_edge
from pfleak.signals.fronts import Pick, timed_fronts
from pfleak.signals.traces import Trace

TIME = np.arange(1000.0)


def fall(start, rise=6.0):
    return -np.clip((TIME - start) / rise, 0, 1)


def noisy(values, seed=0, noise=0.03):
    return Trace(
        "PT", "head", 0.0, TIME, 30 + values + np.random.default_rng(seed).normal(0, noise, len(TIME))
    )


def first_edge(trace):
    return gaussian_edge(slopes(trace, 16, quiet_until=400), 400, 900)


def test_denoising_removes_noise_and_keeps_the_step():
    truth = fall(500.5, rise=0.1)
    error = denoised(noisy(truth, noise=0.1).values) - 30 - truth
    assert error.std() < 0.035 and np.abs(error).max() < 0.3


@pytest.mark.parametrize("seed", range(5))
def test_noise_alone_has_no_edge(seed):
    trace = noisy(0, seed)
    assert first_edge(trace) is None and threshold_edge(trace, 400, 900) is None


def test_the_first_fall_is_picked_and_not_the_largest():
    trace = noisy(fall(500) + 5 * fall(600))
    assert first_edge(trace).time == pytest.approx(503, abs=2)
    assert threshold_edge(trace, 400, 900).time == pytest.approx(500, abs=3)


def test_a_fall_after_a_rise_is_an_echo():
    assert first_edge(noisy(fall(600) - fall(500))) is None


def test_lags_are_finer_than_a_sample_and_within_their_errors():
    misses, errors = [], []
    for seed, lag in enumerate(np.linspace(20, 21, 20)):
        pair = noisy(fall(500), seed), noisy(0.7 * fall(500 + lag), seed + 100)
        first, second = timed_fronts([Pick(trace, first_edge(trace)) for trace in pair])
        misses.append(second.time - first.time - lag)
        errors.append(np.hypot(first.error, second.error))
    assert np.sqrt(np.mean(np.square(misses))) < 0.3
    assert np.mean(np.abs(misses) < 2 * np.array(errors)) >= 0.9


def test_an_echo_that_cuts_a_front_short_does_not_move_its_arrival():
    whole, cut = noisy(fall(500, 20), noise=0.01), noisy(fall(550, 20) - 0.9 * fall(558, 20), 1, 0.01)
    first, second = timed_fronts([Pick(whole, first_edge(whole)), Pick(cut, first_edge(cut), echo=8)])
    assert second.time - first.time == pytest.approx(50, abs=0.6)
    assert second.height == pytest.approx(1, abs=0.1)
