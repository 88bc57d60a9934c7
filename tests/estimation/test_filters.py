"""The SIR filter against filterpy, and least squares and its profile against closed forms."""

import subprocess
import sys

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from filterpy.monte_carlo import systematic_resample as peer_resample

from pfleak import SettingError
from pfleak.estimation import ParticleFilter, Prior, least_squares, systematic_resample
from pfleak.estimation.particle_filter import systematic_parents
from pfleak.estimation.profile import profile_posterior


def test_resampling_matches_filterpy(monkeypatch):
    weights = np.random.default_rng(0).random(50) ** 3
    monkeypatch.setattr("filterpy.monte_carlo.resampling.random", lambda: 0.37)
    assert systematic_resample(weights, 0.37).tolist() == peer_resample(weights / weights.sum()).tolist()


def multinomial(weights, random):
    return random.choice(len(weights), len(weights), p=weights)


@pytest.mark.parametrize("resample", [systematic_resample, multinomial])
def test_the_sir_filter_matches_the_kalman_filter_on_a_random_walk(resample):
    random = np.random.default_rng(1)
    readings = np.cumsum(0.5 * random.standard_normal(30)) + random.standard_normal(30)

    def walk(particles, reading):
        particles[0][:] += 0.5 * random.standard_normal(len(particles[0]))
        return (reading - particles[0]) ** 2 + np.log(2 * np.pi)

    ours = ParticleFilter((random.standard_normal(20_000),), walk, resample)
    peer, cost = KalmanFilter(1, 1), 0.0
    peer.H, peer.Q = np.ones((1, 1)), np.full((1, 1), 0.25)
    for reading in readings:
        ours.step(reading, random)
        peer.predict()
        peer.update(reading)
        cost -= 2 * peer.log_likelihood
    assert (ours.particles[0].mean(), ours.particles[0].var()) == pytest.approx(
        (peer.x.item(), peer.P.item()), abs=0.03
    )
    assert ours.cost == pytest.approx(cost, abs=0.3)


def test_a_resampler_gets_the_weights_and_chooses_the_parents():
    seen = []

    def backwards(weights, random):
        seen.append((weights.tolist(), random))
        return [3, 1, 1, 0]

    costs = np.array([0, 2 * np.log(3), np.nan, -np.inf])
    sir = ParticleFilter((np.arange(4), np.eye(4)), lambda particles, data: costs, backwards)
    sir.step(None, 0.3)
    assert seen == [(pytest.approx([0.75, 0.25, 0, 0]), 0.3)]
    assert sir.particles[0].tolist() == sir.particles[1].argmax(axis=1).tolist() == [3, 1, 1, 0]


def shifted(particles, data):
    particles[0][:] += 1
    return np.zeros(len(particles[0]))


def test_filters_that_start_from_one_array_do_not_share_it():
    start = np.zeros(3)
    ParticleFilter((start,), shifted).step(None, 0.5)
    assert start.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"particles": np.zeros(3)}, r"write \(array,\)"),
        ({"particles": (np.zeros(3), np.zeros((2, 3)))}, "one row per particle"),
        ({"particles": (np.zeros(0),)}, "at least one"),
        ({"model": lambda particles, data: None}, "model returned nothing"),
        ({"model": lambda particles, data: np.zeros((3, 2))}, r"shape \(3, 2\).*shape \(3,\)"),
        ({"resample": lambda weights, random: weights}, "float64.*3 integers from 0 to 2"),
        ({"resample": lambda weights, random: [0, 1]}, r"shape \(2,\)"),
        ({"resample": lambda weights, random: [0, 1, 3]}, "from 0 to 3"),
        ({"resample": lambda weights, random: [-1, 1, 2]}, "from -1 to 2"),
    ],
)
def test_a_filter_that_is_put_together_wrongly_says_how(changes, message):
    with pytest.raises(SettingError, match=message):
        ParticleFilter(**{"particles": (np.zeros(3),), "model": shifted} | changes).step(None, 0.5)


@pytest.mark.parametrize(
    ("weights", "random", "message"),
    [
        ([1, 1], 0, "default_rng"),
        ([1, 1], 1.0, "default_rng"),
        ([0, 0], 0.5, "zero"),
        ([-1, 2], 0.5, "negative"),
    ],
)
def test_resampling_refuses_a_seed_and_improper_weights(weights, random, message):
    with pytest.raises(SettingError, match=message):
        systematic_resample(np.array(weights, float), random)


def test_a_straight_line_has_the_textbook_fit_and_interval():
    x = np.linspace(0, 1, 20)
    y = 2 + 3 * x + np.random.default_rng(2).standard_normal(20)
    prior = Prior.of([0, 0], 1e4, low=-100, high=100)

    def misfits(rows):
        return y - rows[:, :1] * x - rows[:, 1:]

    fit = least_squares(misfits, prior, prior.mean, iterations=10, tolerance=1e-9)
    expected, covariance = np.polyfit(x, y, 1, cov="unscaled")
    assert fit.parameters == pytest.approx(expected, abs=1e-4)
    interval = expected[0] + 1.96 * np.sqrt(covariance[0, 0]) * np.array([-1, 1])
    assert profile_posterior(misfits, prior, fit, 0).interval == pytest.approx(interval, abs=0.01)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-9), (0, 1e6), (1.7e9, 1)])
def test_the_default_nudge_suits_a_parameter_of_any_size(origin, unit):
    def misfits(rows):
        return 100 * (np.tanh((rows - origin) / unit) - 0.5)

    fit = least_squares(misfits, Prior.of(origin, 10 * unit))
    assert (fit.parameters[0] - origin) / unit == pytest.approx(np.arctanh(0.5), abs=1e-4)
    assert np.sqrt(fit.covariance[0, 0]) / unit == pytest.approx(1 / 75, rel=0.01)


def test_a_fit_keeps_to_its_bounds_and_leaves_a_fixed_parameter():
    fit = least_squares(lambda rows: rows - 5, Prior.of([1, 2, 3], [1e3, 0, 1e3], high=[4, 9, 9]))
    assert fit.parameters == pytest.approx([4, 2, 5], abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Prior.of([1, 2], [1, 2, 3]), "one number per parameter"),
        (lambda: Prior.of(1, np.inf), "finite"),
        (lambda: Prior.of([1, 2], [1, -1]), "below zero"),
        (lambda: Prior.of(1, 0), "at least one above"),
        (lambda: Prior.of(1, 1, low=2), "not between"),
        (lambda: Prior.of(1, 1, nudge=0), "nudge"),
        (lambda: least_squares(lambda rows: rows, Prior.of(1, 1), [1, 2]), "one value per parameter"),
        (lambda: least_squares(lambda rows: rows, Prior.of(1, 1), iterations=0), "iterations"),
        (lambda: least_squares(lambda rows: rows[0], Prior.of(1, 1)), "for each row"),
        (lambda: least_squares(lambda rows: rows[:1], Prior.of([1, 2], 1)), "for each row"),
    ],
)
def test_a_fit_that_is_set_up_wrongly_says_how(call, message):
    with pytest.raises(SettingError, match=message):
        call()


def test_the_public_names_work_after_a_bare_import_and_need_no_hydraulics():
    code = (
        "import sys, pfleak; blocks = pfleak.estimation\n"
        "assert all(callable(getattr(blocks, name)) for name in blocks.__all__)\n"
        "assert not {'numba', 'pfleak.hydraulics', 'pfleak.pipeline'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_rows_of_weights_are_resampled_as_each_would_be_alone():
    weights = np.random.default_rng(0).random((5, 12)) ** 4
    alone = [12 * row + systematic_resample(own, 0.3) for row, own in enumerate(weights)]
    np.testing.assert_array_equal(systematic_parents(weights, 0.3), np.concatenate(alone))
