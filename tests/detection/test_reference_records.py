import numpy as np
import pandas as pd
import pytest

import pfleak
from tests.detection.scenes import edited, leaks_in

SUITES = ["lab-busy", "lab-sparse", "lab-noisy", "fibre", "field", "trunk", "tsnet"]
QUIET = ["lab-quiet", "field-quiet", "trunk-quiet", "measured-quiet"]


@pytest.mark.parametrize("suite", SUITES + QUIET)
def test_no_missed_leak_and_no_false_alarm(shared, suite):
    folder = shared / "cases" / suite
    line, truth = pfleak.Pipeline.load(folder / "pipeline.toml"), pd.read_csv(folder / "truth.csv")
    assert [len(leaks_in(folder / name, line)) for name in truth.record] == truth.leak.tolist()


@pytest.mark.parametrize("run", [1, 2, 3])
def test_three_percent_in_measured_noise(shared, run):
    folder = shared / "cases" / "measured-quiet"
    line = pfleak.Pipeline.load(folder / "pipeline.toml")
    record = pfleak.read(folder / f"{run}bengzc.csv", line)
    flow = np.nanmedian(record["flow1"])
    ends = {"inlet": {"type": "pump", "flow": flow, "head": np.nanmedian(record["pre1"]) / 9787}}
    leak = {"position": 90, "share": 0.03, "onset": 1}
    model = pfleak.simulate(line, duration=10, sample_rate=10, reaches=10, leaks=[leak], **ends).values
    values = record.values.copy()
    values[3000:] += (model - model[0])[np.minimum(np.arange(len(record) - 3000), len(model) - 1)]
    (event,) = leaks_in(edited(record, values), line)
    assert event.onset == pytest.approx(record.time[3010], abs=1)
    assert event.leak_flow == pytest.approx(0.03 * flow, rel=0.25)


def test_a_day_of_archive(shared):
    truth = pd.read_csv(shared / "archive" / "events.csv", parse_dates=["onset_time"])
    events = pfleak.detect(shared / "archive" / "data", shared / "archive" / "pipeline.toml")
    leaks = [event for event in events if event.leak_flow]
    assert [event.kind for event in leaks] == ["leak"] * 6
    for event, true in zip(leaks, truth.itertuples(), strict=True):
        assert abs((event.onset_time - true.onset_time).total_seconds()) < 15
        assert event.end - event.onset == pytest.approx(true.duration, abs=5)
        assert event.leak_flow == pytest.approx(true.leak_flow, rel=0.05)
    assert [event.fault for event in events if event.fault] == ["frozen", "dropout"]
