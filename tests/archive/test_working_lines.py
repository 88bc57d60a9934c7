"""Scans of lines with stations, branches, batches and heat."""

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from pfleak.archive import location
from tests.archive.archives import scan, table

BOOSTER = datasets.booster


def test_events_name_their_place_and_the_inventory_counts_the_branch(tmp_path):
    station, branch = "=S1 <b>", "@B1 <i>"
    described = BOOSTER.pipeline.to_dict()
    described["station"][0]["name"] = station
    described["branch"][0]["name"] = described["sensor"][-1]["branch"] = branch
    record = BOOSTER.simulate(
        duration=2400,
        position=7000,
        onset=1900,
        stations={"S1": {"speed": [[500, 1], [510, 0.95]]}},
        branches={"B1": {"opening": [[1100, 1], [1110, 0.5]]}},
    )
    leaks = scan(record.to_frame(), described, tmp_path)
    assert leaks.position.tolist() == pytest.approx([7000], abs=120)
    events = table(tmp_path, "events").set_index("kind")
    assert events.station["pump change"] == f"'{station}" and events.branch["branch change"] == f"'{branch}"
    (day,) = table(tmp_path, "inventory").itertuples()
    assert day.delivered == pytest.approx(record["FT_B1"].sum() / 2) and abs(day.meter_error) < 0.015
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "=S1 &lt;b&gt;" in page and "<b>" not in page and "<i>" not in page


def test_the_inventory_of_a_heated_line_is_at_20_degrees(tmp_path):
    steady = {"inlet": "55 degC", "ground": "10 degC"}
    record = datasets.heated.simulate(leak=False, noise=0.01, duration=2000, temperature=steady)
    scan(record, record.pipeline, tmp_path)
    assert record["FT_out"].mean() < 0.985 * record["FT_in"].mean()
    assert abs(table(tmp_path, "inventory").meter_error[0]) < 0.001


def test_a_leak_on_a_batched_line_is_located_with_its_line_fill():
    record = datasets.batches.simulate(1, duration=30_000, position=9000, share=0.05, onset=20_000)
    (row,) = scan(record, record.pipeline).itertuples()
    # The scan has learnt the line from the hours before the leak.
    learnt = pfleak.calibrate(record.between(0, 19_900), record.pipeline, progress=False)
    whole = pfleak.locate(record, record.pipeline, calibration=learnt)
    width = np.ptp(whole.position_interval)
    assert (row.position_low, row.position_high) == pytest.approx(whole.position_interval, abs=0.15 * width)


def test_a_leak_that_is_open_from_the_first_sample_is_counted_as_by_detect_and_locate():
    record = BOOSTER.simulate(position=7000, share=0.12, onset=0)
    (row,) = scan(record, record.pipeline).itertuples()
    assert [e.onset for e in pfleak.detect(record, record.pipeline) if e.kind == "leak"] == [row.onset] == [0]
    assert row.position == pytest.approx(pfleak.locate(record, record.pipeline).position, abs=60)


def test_a_leak_without_a_position_keeps_the_figures_of_the_balance(hours, monkeypatch):
    lost = pfleak.Result(detected=True, onset=3, duration=9, leak_flow=1e-6)
    monkeypatch.setattr(location, "locate_in", lambda *_, **__: lost)
    (row,) = scan(hours).itertuples()
    assert (row.onset, row.duration) == pytest.approx((7000, 400), abs=15) and np.isnan(row.position)
    assert row.leak_flow == pytest.approx(0.002, rel=0.1)
