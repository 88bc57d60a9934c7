import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pfleak
from tests.detection.scenes import FIELD, edited, field, hole, with_sensors


def streamed(chunks, pipeline=FIELD, pickled=False):
    monitor, latest = pfleak.Monitor(pipeline), {}
    for chunk in chunks:
        latest |= {event.number: event for event in monitor.update(chunk)}
        monitor = pickle.loads(pickle.dumps(monitor)) if pickled else monitor
    latest |= {event.number: event for event in monitor.finish()}
    return sorted(latest.values(), key=lambda event: event.onset)


@pytest.fixture(scope="module")
def eventful():
    """Longer than the history, with everything that can happen."""
    valve = {"type": "valve", "opening": [[3000, 1], [3005, 0.8], [24_560, 0.8], [24_570, 1]]}
    sensors = {
        "FT_in": {"spikes": 3e-4, "frozen": [7000, 7500]},
        "PT2": {"missing": 0.3, "dropout": [900, 990]},
    }
    leaks = hole(4000, 600, duration=200), hole(9000, 24_400, duration=2000)
    record = field(*leaks, duration=30_000, reaches=26, outlet=valve, sensors=sensors)
    return edited(record, rows=np.r_[:12_000, 12_100:30_000])


@pytest.mark.parametrize("seed", range(3))
def test_any_cut_gives_the_same_events(eventful, seed):
    line = with_sensors(FIELD, PT1={"clock_offset": 0.7 * seed})
    whole = pfleak.detect(eventful, line)
    assert {event.fault or event.kind for event in whole} == {
        "leak",
        "valve change",
        "spike",
        "frozen",
        "dropout",
    }
    cuts = [0, *np.sort(np.random.default_rng(seed).integers(0, len(eventful), 40)), len(eventful)]
    chunks = [edited(eventful, rows=slice(*ends)) for ends in pairwise(cuts)]
    assert streamed(chunks, line, pickled=seed == 0) == whole


def test_one_sample_at_a_time_and_the_alarm_is_when_it_was_raised():
    frame = field(hole(5000, 200), duration=300).to_frame()
    samples = frame.to_dict("records")
    (event,) = streamed(samples)
    assert [event] == streamed([frame])
    monitor = pfleak.Monitor(FIELD)
    raised = next(sample["time"] for sample in samples if monitor.update(sample))
    assert raised - 1 == event.alarm  # a tick is complete when the next begins


def test_timestamps_across_a_clock_change():
    frame = field(hole(5000, 600)).to_frame()
    start = pd.Timestamp("2025-03-30 01:55", tz="Europe/Berlin")
    frame.index = start + pd.to_timedelta(frame.pop("time"), "s")
    (event,) = streamed([frame[:400], frame[400:]])
    assert event.onset == pytest.approx(604.5, abs=1.5)
    assert event.onset_time.strftime("%H:%M") == "03:05"


def test_records_of_a_stream_keep_their_own_start(eventful):
    pieces = [eventful.between(0, 699.5), eventful.between(699.5, 1000)]
    assert streamed(pieces) == streamed([eventful.between(0, 1000)])


def test_memory_does_not_grow():
    values, monitor, sizes = field(duration=30_000, reaches=26).values, pfleak.Monitor(FIELD), []
    for day in range(4):
        time = np.arange(30_000.0) + 30_000 * day
        monitor.update(pfleak.Record(time, values, ("PT1", "PT2", "FT_in", "FT_out"), units=field().units))
        sizes.append(len(pickle.dumps(monitor)))
    assert sizes[-1] < 1.01 * sizes[0]


@pytest.mark.parametrize("rows", [0, 1, 2, 5, 40])
def test_very_short_streams(rows):
    assert streamed([field(duration=50).to_frame()[:rows]]) == []


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([[1, 2]], "cannot take a list"),
        ([{"PT1": 1.0}], "no times"),
        ([{"time": 0, "P1": 1.0}], "none of the pipeline's sensors"),
        ([{"time": 0, "PT1": "I/O Timeout"}], "'PT1' is not one number"),
        ([{"time": [0, 1], "PT1": [1, 2, 3]}], "'PT1' is not one number"),
        ([{"time": 5, "PT1": 1}, {"time": 4, "PT1": 1}], "earlier than"),
        ([{"time": np.nan, "PT1": 1}], "missing"),
        ([{"time": [None, "2025-01-01"], "PT1": [1, 1]}], "missing"),
        ([{"time": "1/2/25", "PT1": 1}], "ISO 8601"),
        ([{"time": 5, "PT1": 1}, {"time": "2025-01-01", "PT1": 1}], "mixes"),
    ],
)
def test_bad_samples(samples, message):
    with pytest.raises(pfleak.RecordError, match=message):
        streamed(samples)


@pytest.mark.parametrize("rate", [0, -1, np.nan, np.inf, "1"])
def test_bad_setting(rate):
    with pytest.raises(pfleak.SettingError, match="false_alarms_per_year"):
        pfleak.Monitor(FIELD, false_alarms_per_year=rate)


def test_nothing_follows_the_finish():
    monitor = pfleak.Monitor(FIELD)
    monitor.finish()
    with pytest.raises(pfleak.SettingError, match="finished"):
        monitor.update({"time": 0, "PT1": 1})


def test_a_line_without_sensors():
    with pytest.raises(pfleak.MethodError, match="no pressure or flow sensor"):
        pfleak.Monitor(with_sensors(FIELD, lambda sensor: False))
