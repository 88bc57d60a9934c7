"""What a scan finds, against the simulation's truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.archive import location, stages
from pfleak.detection.detector import Detector
from tests.archive.archives import (
    FLOW,
    INFLOW,
    LINE,
    OUTFLOW,
    PRESSURE,
    START,
    export,
    findings,
    leak,
    line_with,
    scan,
    simulated,
    table,
)


def test_the_reference_day_gives_exactly_its_six_leaks(shared):
    truth = pd.read_csv(shared / "archive/events.csv", parse_dates=["onset_time"])
    leaks = scan(shared / "archive/data", shared / "archive/pipeline.toml")
    assert len(leaks) == 6
    assert (leaks.onset_time - truth.onset_time).abs().max() < pd.Timedelta("15 s")
    assert (leaks.position - truth.position).abs().max() < 0.02 * 14_117
    np.testing.assert_allclose(leaks.leak_flow, truth.leak_flow, rtol=0.05)
    np.testing.assert_allclose(leaks.volume, truth.leak_flow * truth.duration, rtol=0.05)


def test_a_theft_across_two_files_is_one_leak_with_a_saved_result(scanned):
    (row,) = table(scanned[1], "leaks").itertuples()
    assert abs(pd.Timestamp(row.onset_time) - START - pd.Timedelta("7000 s")) < pd.Timedelta("5 s")
    assert (row.onset, row.duration) == pytest.approx((7000, 400), abs=5)
    assert row.position == pytest.approx(5000, abs=140)
    assert row.volume == pytest.approx(0.8, rel=0.05)
    result = pfleak.Result.load(scanned[1] / "results/leak-0001.json")
    assert result.position == pytest.approx(row.position) and result.evidence
    assert table(scanned[1], "events").kind.tolist() == ["valve change"]


def test_overlapping_disordered_and_per_tag_files_give_the_same_findings(hours, scanned, tmp_path):
    data = export(hours.drop(columns=OUTFLOW), tmp_path / "data", [1, 5000, 7003], overlap=900)
    (data / "0000001.csv").rename(data / "z.csv")
    hours[["time", OUTFLOW]].iloc[::-1].to_parquet(data / "outlet.parquet")
    scan(data, output=tmp_path / "output")
    assert findings(tmp_path / "output") == findings(scanned[1])


def test_the_inventory_separates_meter_error_from_loss(hours, tmp_path):
    frame = hours.assign(time=hours.time + pd.Timedelta("22.5 h"))
    frame[OUTFLOW] *= 0.985
    frame.loc[9000:9599, OUTFLOW] = frame.loc[9000, OUTFLOW]
    frame = frame.drop(range(600, 900))
    assert len(scan(frame, output=tmp_path)) == 1

    days = table(tmp_path, "inventory")
    assert days.day.tolist() == ["2025-06-01", "2025-06-02"]
    np.testing.assert_allclose(days.metered, [5100, 4800], atol=3)
    assert days.inflow[0] == pytest.approx(frame.loc[:5399, INFLOW].sum() / 1000)
    assert days.imbalance[0] == pytest.approx((frame[INFLOW] - frame[OUTFLOW]).loc[:5399].sum() / 1000)
    np.testing.assert_allclose(days.lost_volume, [0, 0.8], rtol=0.05)
    np.testing.assert_allclose(days.meter_error, 0.015, atol=0.001)
    quality = table(tmp_path, "quality").set_index("sensor")
    assert quality.frozen[OUTFLOW] == pytest.approx(600, abs=3)
    assert quality.coverage[PRESSURE] == pytest.approx(10_500 / 10_800, abs=1e-3)
    assert quality.dropouts.tolist() == [1] * 4


def test_a_slow_meter_is_summed_over_the_time_that_its_readings_stand(quiet, tmp_path):
    frame = quiet.copy()
    frame.loc[frame.index % 5 != 0, OUTFLOW] = np.nan
    scan(frame, output=tmp_path, hold=False)
    assert table(tmp_path, "inventory").outflow[0] == pytest.approx(1800 * FLOW, rel=2e-3)


def test_days_follow_the_local_clock(quiet, tmp_path):
    frame = quiet.assign(time=(quiet.time + pd.Timedelta("21.75 h")).dt.tz_localize("UTC"))
    scan(frame, output=tmp_path, timezone="Europe/Berlin")
    days = table(tmp_path, "inventory")
    assert days[["day", "metered"]].to_numpy().tolist() == [["2025-06-01", 900], ["2025-06-02", 900]]


def test_leaks_that_follow_closely_are_each_located_and_the_last_stays_open():
    frame = simulated(3000, [leak(3000, 1000, 200), leak(11_000, 1500)])
    leaks = scan(frame.assign(time=np.arange(3000) + 50))
    np.testing.assert_allclose(leaks.position, [3000, 11_000], atol=280)
    np.testing.assert_allclose(leaks[["onset", "duration"]], [[1000, 200], [1500, 1500]], atol=5)
    assert leaks.ongoing.tolist() == [False, True] and leaks.onset_time.isna().all()


def test_a_leak_that_opens_in_an_outage_is_located_against_the_time_before():
    (row,) = scan(simulated(5000, [leak(9000, 2500)]).drop(range(2000, 3000))).itertuples()
    assert row.position_low < 9000 < row.position_high < row.position_low + 2000
    assert row.onset == pytest.approx(3000, abs=15) and "outage" in row.warnings


def test_a_leak_that_cannot_be_located_is_still_listed(hours, monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise pfleak.FitError("The bore is wrong.")

    monkeypatch.setattr(location, "locate_in", refuse)
    (row,) = scan(hours, output=tmp_path).itertuples()
    assert np.isnan(row.position) and "The bore is wrong." in row.warnings
    assert row.volume == pytest.approx(0.8, rel=0.1)
    assert "not determined" in (tmp_path / "report.html").read_text()


def test_the_detector_runs_once_and_alarms_as_in_detect(monkeypatch, tmp_path):
    frame = simulated(6000, [leak(3000, 1000, 300), leak(7000, 3000, 300), leak(11_000, 5000)])
    alarms = [event.alarm for event in pfleak.detect(frame, LINE, positions=False) if event.kind == "leak"]
    monkeypatch.setattr(stages, "swapped_meters", lambda *_: None)
    finish, runs = Detector.finish, []
    monkeypatch.setattr(Detector, "finish", lambda self: runs.append(self) or finish(self))
    leaks = scan(frame, output=tmp_path)
    assert len(runs) == 1 and leaks.position.tolist() == pytest.approx([3000, 7000, 11_000], abs=280)
    assert (leaks.alarm_time - START).dt.total_seconds().tolist() == pytest.approx(alarms)
    assert list(table(tmp_path, "leaks"))[2:4] == ["onset_time", "alarm_time"]
    assert leaks.alarm_time[0].isoformat(" ", "seconds") in (tmp_path / "report.html").read_text()


def test_a_fit_that_wanders_off_leaves_the_detectors_times(hours, monkeypatch):
    def early(*inputs):
        result = locate_in(*inputs)
        return replace(result, leaks=(replace(result.leaks[0], onset=3.0, duration=2000.0),))

    locate_in = location.locate_in
    monkeypatch.setattr(location, "locate_in", early)
    (row,) = scan(hours).itertuples()
    assert (row.onset, row.duration) == pytest.approx((7000, 400), abs=15) and "doubt it" in row.warnings
    assert row.onset_time == START + pd.Timedelta(seconds=row.onset).round("us")


def test_no_leak_gives_an_empty_table_with_its_columns(quiet):
    leaks = scan(quiet)
    assert leaks.empty and {"onset_time", "alarm_time", "duration", "position", "leak_flow", "volume"} <= set(
        leaks
    )


def test_a_wrong_unit_is_warned_of_though_there_is_no_leak(quiet):
    with pytest.warns(UserWarning, match="contradict the pipeline file"):
        scan(quiet.assign(**{OUTFLOW: 3.6 * quiet[OUTFLOW]}))


def test_several_lines_share_one_table_and_one_folder(scanned, quiet, tmp_path):
    leaks = scan({"field": scanned[0], "spur": quiet}, [line_with(name="spur"), LINE], tmp_path)
    assert leaks.line.tolist() == ["field"]
    assert leaks.position[0] == pytest.approx(table(scanned[1], "leaks").position[0])
    assert table(tmp_path, "inventory").line.tolist() == ["spur", "field"]


def by_exception(frame, folder, seconds):
    """Long files that hold a tag only when it moves. The outlet's pressure is logged once."""
    logged = frame.set_index("time").apply(lambda tag: (tag / tag.std() / 4).round() * tag.std() * 4)
    moved = logged.where(logged.diff() != 0)
    moved.iloc[1:, 1] = None
    rows = moved.reset_index().melt("time", var_name="tag").dropna()
    for number, part in rows.groupby((rows.time - rows.time.min()).dt.total_seconds() // seconds):
        part.to_csv(folder / f"{number:.0f}.csv", index=False)


def test_tags_logged_on_change_are_held_into_the_next_file_but_not_over_a_missing_one(quiet, tmp_path):
    by_exception(quiet, tmp_path, 450)
    scan(tmp_path.glob("?.csv"), output=tmp_path / "all", hold=True)
    assert table(tmp_path / "all", "quality").coverage.min() > 0.99
    (tmp_path / "1.csv").unlink()
    with pytest.warns(UserWarning, match="part of the time: PT2 25%"):
        scan(tmp_path.glob("?.csv"), hold=True)


def test_a_skipped_hour_between_files_and_an_outage_within_a_leak_are_warned_of(hours, tmp_path):
    frame = hours.iloc[6000:8000].copy()
    frame["time"] += pd.Timestamp("2025-03-30") - frame.time.iloc[0].normalize()
    frame.loc[7200:, "time"] += pd.Timedelta(hours=1)
    with pytest.warns(UserWarning, match="Did the clocks go forward|part of the time") as caught:
        leaks = scan(export(frame, tmp_path, [1200]))
    assert "Did the clocks go forward" in str(caught[-1].message)
    assert "3,601 s without samples" in leaks.warnings.item()
    assert scan(tmp_path, timezone="Europe/Berlin").duration.item() == pytest.approx(400, abs=10)


def test_a_scan_with_doubts_gives_no_plain_all_clear(quiet, tmp_path):
    with pytest.warns(UserWarning, match="The sheet option had no effect"):
        scan(export(quiet, tmp_path / "data"), output=tmp_path / "output", sheet="June")
    assert "No leak detected, but read" in (tmp_path / "output/report.html").read_text(encoding="utf-8")
