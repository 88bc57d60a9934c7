"""A leak's position while its samples still arrive."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from pfleak.methods.live import tracker
from tests.truth import holds


@cache
def booster():
    return datasets.booster.simulate(2)


def reports(record, cuts, **options):
    """Every report of a leak, with the stream cut before each of the rows `cuts`."""
    monitor, frame, found = pfleak.Monitor(record.pipeline, **options), record.to_frame(), []
    for first, stop in pairwise([0, *cuts, len(frame)]):
        found += monitor.update(frame[first:stop])
        monitor = pickle.loads(pickle.dumps(monitor)) if len(cuts) < 9 else monitor
    return [event for event in found + monitor.finish() if event.kind == "leak"]


def test_the_alarm_comes_first_and_the_position_follows_and_is_revised():
    record = booster()
    alarm = int(np.searchsorted(record.time, record.leaks[0].onset))
    found = reports(record, range(alarm, alarm + 400, 2))
    assert found[0].position is None and found[0].position_interval is None
    placed = [event for event in found if event.position is not None]
    assert len({event.position for event in placed}) > 4 and len({event.number for event in found}) == 1
    assert all(holds(event, record.leaks[0], 0.2 * record.pipeline.length) for event in placed)
    assert holds(found[-1], record.leaks[0], 0.03 * record.pipeline.length)


def test_the_position_is_the_same_however_the_stream_is_cut_or_pickled():
    record = datasets.lab.simulate(3)
    last = [reports(record, cuts)[-1] for cuts in ([], range(1, len(record)), [7, 90, 130, 131, 160])]
    assert last[0].position is not None and last[0] == last[1] == last[2]
    assert [
        event for event in pfleak.detect(record.to_frame(), record.pipeline) if event.kind == "leak"
    ] == last[:1]


def test_a_leak_is_fitted_a_few_times_and_then_let_go(monkeypatch):
    ends, original = [], tracker.rough_estimate
    monkeypatch.setattr(
        tracker, "rough_estimate", lambda w, *rest: ends.append(w.times[1]) or original(w, *rest)
    )
    record = datasets.lab.simulate(3, duration=1000, onset=60)
    pfleak.detect(record, record.pipeline)
    assert 4 < len(ends) < 12 and ends == sorted(ends) and ends[-1] < 300


def test_a_theft_keeps_its_place_when_it_ends():
    record = datasets.field.simulate(5)
    last = reports(record, [])[-1]
    assert last.end is not None and holds(last, record.leaks[0], 400)


def test_each_of_two_leaks_gets_its_own_place():
    leaks = [{"position": place, "share": 0.06, "onset": onset} for place, onset in ((200, 60), (560, 200))]
    record = datasets.lab.simulate(1, duration=330, leaks=leaks)
    found = [event for event in pfleak.detect(record, record.pipeline) if event.kind == "leak"]
    assert all(holds(event, truth, 90) for event, truth in zip(found, record.leaks, strict=True))


def test_no_position_is_worked_out_unless_wanted():
    assert {event.position for event in reports(datasets.lab.simulate(3), [], positions=False)} == {None}


def test_a_failed_fit_loses_no_alarm(monkeypatch, caplog):
    def fail(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(tracker, "rough_estimate", fail)
    record = datasets.lab.simulate(3)
    last = reports(record, [])[-1]
    assert last.position is None and last.leak_flow == pytest.approx(record.leaks[0].leak_flow, rel=0.2)
    assert "could not be placed" in caplog.text


def test_a_candidate_whose_model_diverges_does_not_stop_the_others(caplog):
    record = datasets.lab.simulate(38)
    line = record.pipeline
    ends = [s.column for s in line.sensors if s.measures != "flow" and s.position in (0, line.length)]
    sparse = pfleak.compress(record, line, columns=ends, seed=38).with_noise()
    (leak,) = [event for event in pfleak.detect(sparse, line) if event.kind == "leak"]
    assert holds(leak, record.leaks[0], 0.2 * line.length) and not caplog.text
