import numpy as np
import pytest

from pfleak.signals.gaps import fill_gaps, fill_together
from pfleak.signals.traces import Trace

TIMES = np.arange(2000) / 2


def thinned(values, times=TIMES, share=0.3):
    kept = np.random.default_rng(0).random(len(times)) < share
    return Trace("PT1", "head", 0.0, times[kept], values[kept]), kept


@pytest.mark.parametrize("basis", [None, "cosine", "fourier"])
def test_an_oscillation_that_lines_cannot_follow_is_rebuilt(basis):
    wave = 50 + np.sin(2.1 * TIMES) + 0.5 * np.cos(0.4 * TIMES)
    trace, kept = thinned(wave)
    filled = fill_gaps(trace, TIMES, basis=basis)
    np.testing.assert_array_equal(filled[kept], wave[kept])
    assert np.std(filled - wave) < 0.3 * np.std(np.interp(TIMES, trace.time, trace.values) - wave)


def test_noise_is_not_copied_into_the_gaps():
    head = 50 - np.clip((TIMES - 400) / 8, 0, 1)
    trace, kept = thinned(head + np.random.default_rng(1).normal(0, 0.2, len(TIMES)))
    assert np.std((fill_gaps(trace, TIMES) - head)[~kept]) < 0.1


def test_a_clean_step_does_not_ring():
    filled = fill_gaps(thinned(np.where(TIMES < 333, 50.0, 40.0))[0], TIMES)
    assert (np.diff(filled) <= 1e-9).all()


def test_a_long_outage_is_bridged_by_a_line():
    present = (TIMES < 100) | (TIMES > 700)
    trace = Trace("PT1", "head", 0.0, TIMES[present], np.sin(TIMES[present]))
    np.testing.assert_allclose(fill_gaps(trace, TIMES), np.interp(TIMES, trace.time, trace.values))


def test_samples_may_fall_between_the_times():
    uneven = TIMES + np.random.default_rng(1).uniform(-0.2, 0.2, len(TIMES))
    trace, _ = thinned(np.sin(uneven / 20), uneven)
    assert np.abs(fill_gaps(trace, TIMES) - np.sin(TIMES / 20))[20:-20].max() < 0.05


def test_smoothing_replaces_the_samples_too():
    trace = Trace("PT1", "head", 0.0, TIMES, np.random.default_rng(0).normal(50, 1, len(TIMES)))
    assert np.std(fill_gaps(trace, TIMES, sparsity=3, smooth=True)) < 0.4


def test_a_whole_trace_times_the_step_in_another_ones_gap():
    step = np.where(TIMES < 301, 0.0, 1.0)
    head = Trace("PT1", "head", 0.0, TIMES[::10], 50 - 8 * step[::10])
    [helped] = fill_together([head], TIMES, beside=[Trace("FT1", "flow", 0.0, TIMES, step)])
    errors = [np.std(filled - (50 - 8 * step)) for filled in (helped, fill_gaps(head, TIMES))]
    assert errors[0] < 0.6 * errors[1]


def test_lines_are_taken_where_no_few_atoms_follow_the_signal():
    walk = np.random.default_rng(0).normal(size=len(TIMES)).cumsum()
    trace, _ = thinned(walk)
    lines = np.interp(TIMES, trace.time, trace.values)
    assert np.std(fill_gaps(trace, TIMES) - walk) < 1.05 * np.std(lines - walk)
