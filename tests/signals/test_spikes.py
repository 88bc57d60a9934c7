from dataclasses import replace

import numpy as np

from pfleak import datasets
from pfleak.signals.spikes import spike_mask, without_spikes
from pfleak.signals.traces import traces

NOISE = np.random.default_rng(0).normal(0, 1, 3000)


def test_spikes_are_marked_and_fronts_are_not():
    values = NOISE + 50 * (np.arange(3000) >= 1000)
    spikes = [0, 300, 301, 1500, 2200]
    values[spikes] += [40, 90, 60, -30, 15]
    values[1800] = np.nan
    assert np.flatnonzero(spike_mask(values)).tolist() == spikes


def test_a_damped_meter_loses_the_tail_of_its_spike_too():
    values = NOISE.copy()
    values[500:520] += 1000 * 0.55 ** np.arange(20)
    mask = spike_mask(values, longest=30)
    assert mask[500:509].all() and mask.sum() < 16
    assert np.abs(values[~mask]).max() < 5


def test_a_transmitter_that_fails_to_zero():
    values = NOISE + 100
    values[700:900] = 0
    assert np.flatnonzero(spike_mask(values)).tolist() == list(range(700, 900))


def test_a_short_real_pulse_is_kept_because_other_sensors_see_it():
    pulse = {"position": 40, "share": 0.1, "opening": [[0.5, 0], [0.5002, 1], [0.502, 1], [0.5022, 0]]}
    record = datasets.fibre.simulate(0, duration=0.8, leaks=[pulse])
    found = traces(record, record.pipeline)
    assert spike_mask(found[1].values)[500:520].any()
    assert [len(trace.time) for trace in without_spikes(found, record.pipeline)] == [800] * 5


def test_sensors_on_their_own_clocks_lose_only_their_spikes():
    record = datasets.lab.simulate(1, sensors={"pressure": {"missing": 0.5}})
    found = traces(record, record.pipeline)
    values = found[-1].values.copy()
    values[[30, 31, 150]] *= 3
    cleaned = without_spikes([*found[:-1], replace(found[-1], values=values)], record.pipeline)
    assert [len(a.time) - len(b.time) for a, b in zip(found, cleaned, strict=True)] == [0, 0, 0, 0, 0, 3]
