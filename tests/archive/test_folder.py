"""The output folder, and archives that are not as they should be."""

import gzip
import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import pfleak
from pfleak.archive import chunk_store, location, stages
from pfleak.archive.folder import Folder
from tests.archive.archives import LINE, OUTFLOW, export, findings, line_with, scan, table

FORMAT_1 = Path(__file__).parent / "format-1"


@pytest.fixture
def copied(scanned, tmp_path):
    return [shutil.copytree(folder, tmp_path / folder.name) for folder in scanned]


def test_a_moved_archive_is_scanned_again_without_any_work(copied, scanned, monkeypatch):
    monkeypatch.delattr(chunk_store, "read_chunks")
    monkeypatch.delattr(location, "locate_in")
    monkeypatch.delattr(stages, "run_over")
    assert len(scan(copied[0], output=copied[1])) == 1
    assert findings(copied[1]) == findings(scanned[1])


def test_new_files_leave_an_earlier_leak_located(hours, tmp_path, monkeypatch):
    files = sorted(export(hours, tmp_path / "data", [9000]).iterdir())
    first = scan(files[:1], output=tmp_path / "output")
    monkeypatch.delattr(location, "locate_in")
    assert len(first) == 1 and scan(files, output=tmp_path / "output").equals(first)


def test_a_damaged_cache_is_worked_out_again(copied, scanned):
    for path in copied[1].glob("cache/*.json"):
        path.write_bytes(path.read_bytes()[:30])
    scan(copied[0], output=copied[1])
    assert findings(copied[1]) == findings(scanned[1])


@pytest.mark.filterwarnings("ignore:Leaks may be missed", "ignore:The line went unwatched")
@pytest.mark.parametrize("earlier", [FORMAT_1.with_name(f"format-{n}") for n in "123"], ids=list("123"))
def test_a_folder_of_an_earlier_format_opens_and_is_extended(earlier, tmp_path):
    data = shutil.copytree(FORMAT_1 / "data", tmp_path / "data")
    output = shutil.copytree(earlier / "output", tmp_path / "output")
    saved = pfleak.Result.load(FORMAT_1 / "output/results/leak-0001.json")
    first = pd.read_csv(data / "first.csv.gz", parse_dates=["time"]).head(250)
    first.assign(time=first.time + pd.Timedelta("1 day")).to_csv(data / "second.csv", index=False)
    with pytest.raises(pfleak.SettingError, match="seed=0"):
        scan(data, saved.pipeline, output, seed=1)
    leaks = scan(data, saved.pipeline, output)
    assert leaks.position.tolist() == pytest.approx([saved.position], abs=280)
    assert table(output, "files").file.tolist() == ["first.csv.gz", "second.csv"]
    for path in (earlier / "output").glob("*.csv"):
        assert set(pd.read_csv(path)) <= set(table(output, path.stem))
    assert json.loads((output / "scan.json").read_text())["format_version"] == 4
    assert table(output, "unwatched").duration.sum() > 80_000
    assert {"station", "branch"} <= set(table(output, "events")) and "delivered" in table(output, "inventory")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"false_alarms_per_year": 5}, "false_alarms_per_year=0.1, which is now 5"),
        ({"timezone": "UTC"}, "timezone=None"),
        ({"pipeline": line_with(fluid={"density": 850})}, r"pipeline 'field' \(fluid\)"),
        ({"pipeline": line_with(name="other")}, "line 'field', which is not given"),
    ],
)
def test_changed_settings_are_refused(copied, scanned, change, message):
    with pytest.raises(pfleak.SettingError, match=message):
        scan(copied[0], output=copied[1], **change)
    assert findings(copied[1]) == findings(scanned[1])


def test_missing_files_are_refused_unless_the_scan_is_overwritten(copied):
    data, output = copied
    (output / "notes.txt").write_text("mine")
    with pytest.raises(pfleak.SettingError, match=r"0003600\.csv and 1 more"):
        scan(data / "0000000.csv", output=output)
    assert scan(data / "0000000.csv", output=output, overwrite=True).empty
    assert not any((output / "results").iterdir()) and (output / "notes.txt").read_text() == "mine"


def test_a_changed_file_is_noticed_and_read_again(quiet, tmp_path):
    scan(export(quiet, tmp_path / "data"), output=tmp_path / "output")
    with pytest.warns(UserWarning, match="has changed"):
        scan(export(quiet.head(1000), tmp_path / "data"), output=tmp_path / "output")
    assert table(tmp_path / "output", "quality").samples[0] == 1000


def test_other_samples_in_memory_are_noticed(quiet, tmp_path):
    scan(quiet.head(1000), output=tmp_path)
    with pytest.warns(UserWarning, match="has changed"):
        scan(quiet, output=tmp_path)


@pytest.mark.parametrize("name", ["leaks.csv", "scan.json"])
def test_a_folder_that_is_not_a_scans_is_left_alone(quiet, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(pfleak.SettingError, match="not a scan's"):
        scan(quiet, output=tmp_path, overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


def test_a_later_format_is_refused(quiet, tmp_path):
    (tmp_path / "scan.json").write_text(json.dumps({"format": "pfleak scan", "format_version": 5}))
    with pytest.raises(pfleak.SettingError, match="Upgrade"):
        scan(quiet, output=tmp_path)


def test_two_scans_cannot_share_a_folder(quiet, tmp_path):
    with Folder(tmp_path).claimed(), pytest.raises(pfleak.SettingError, match="another scan"):
        scan(quiet, output=tmp_path)


def test_an_output_folder_inside_the_archive_is_not_read(quiet, tmp_path):
    for _ in range(2):
        scan(export(quiet, tmp_path), output=tmp_path / "output")
    assert table(tmp_path / "output", "files").file.tolist() == ["0000000.csv"]


def test_a_corrupt_file_is_reported_and_the_rest_scanned(copied):
    data, output = copied
    (data / "broken.csv.gz").write_bytes(gzip.compress((data / "0000000.csv").read_bytes())[:500])
    with pytest.warns(UserWarning, match=r"Not read: broken\.csv\.gz"):
        assert len(scan(data, output=output)) == 1
    assert table(output, "files").status.tolist() == ["read"] * 3 + ["not read"]
    assert "broken.csv.gz" in (output / "report.html").read_text()
    with pytest.raises(pfleak.RecordError, match=r"broken\.csv\.gz"):
        scan(data / "broken.csv.gz")


def test_a_sensor_that_is_in_no_file_is_an_error(quiet, tmp_path):
    export(quiet.rename(columns={OUTFLOW: "Discharge"}), tmp_path, [900])
    with pytest.raises(pfleak.RecordError, match=f"no column '{OUTFLOW}'"):
        scan(tmp_path)


@pytest.mark.filterwarnings("ignore:Leaks may be missed")
def test_the_order_of_day_and_month_is_settled_by_another_file_or_asked_for(quiet, tmp_path):
    for name, day in (("a.csv", "2025-06-12"), ("b.csv", "2025-06-13")):
        stamps = pd.date_range(day, periods=len(quiet), freq="s").strftime("%d/%m/%Y %H:%M:%S")
        quiet.assign(time=stamps).to_csv(tmp_path / name, index=False)
    with pytest.raises(pfleak.RecordError, match="dayfirst"):
        scan(tmp_path / "a.csv")
    scan(tmp_path, output=tmp_path / "output")
    assert table(tmp_path / "output", "inventory").day.tolist() == ["2025-06-12", "2025-06-13"]


def test_files_that_are_not_one_archive_are_refused(quiet, hours, tmp_path):
    quiet.to_csv(tmp_path / "a.csv", index=False)
    hours.tail(1800).assign(time=quiet.time.to_numpy()).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(pfleak.RecordError, match="contradict"):
        scan(tmp_path)
    quiet.assign(time=range(1800)).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(pfleak.RecordError, match=r"b\.csv has plain seconds"):
        scan(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"njobs": 2}, "n_jobs"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"seed": -1}, "seed"),
        ({"false_alarms_per_year": 0}, "false_alarms_per_year"),
        ({"excel": True}, "output folder"),
        ({"pipeline": [LINE, LINE]}, "Two pipelines"),
        ({"n_jobs": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one"),
    ],
)
def test_bad_settings_are_refused(quiet, options, message):
    with pytest.raises(pfleak.PfleakError, match=message):
        scan(quiet, **options)


def test_a_scheduler_needs_the_cluster_extra(quiet, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pfleak.SettingError, match=r"pfleak\[cluster\]"):
        scan(quiet, scheduler="tcp://127.0.0.1:1")


def test_stray_dates_are_named_and_leave_the_scan_as_it_was(quiet, tmp_path):
    stray = quiet.iloc[:1].assign(time=pd.Timestamp("2099-01-01"))
    data = export(pd.concat([quiet[:900], stray, quiet[900:]]), tmp_path / "data")
    stray.assign(time=pd.Timestamp("2000-01-01 00:00:07")).to_csv(data / "reboot.csv", index=False)
    with pytest.warns(UserWarning, match="far from all the others"):
        first, second = scan(data, output=tmp_path / "strays").attrs["warnings"]
    assert "2099-01-01" in first and "2000-01-01 00:00:07 in reboot.csv" in second
    scan(dict(quiet.items()), output=tmp_path / "clean")
    assert findings(tmp_path / "strays") == findings(tmp_path / "clean")
