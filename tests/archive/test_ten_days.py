"""Days in daily files: the same findings on any workers, and after a kill."""

import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.archive.chunk_store import ChunkStore
from tests.archive.archives import DAY, LINE, OUTFLOW, export, findings, leak, scan, simulated, table

LEAKS = [leak(3000, 4.5 * DAY, 2.7 * DAY), leak(10_000, 9 * DAY - 100, 300)]


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """A valve moves at midnight, one leak lasts for days, and another spans two files."""
    frame = simulated(10 * DAY, LEAKS, valve_moves=[DAY, 3 * DAY - 5, 3 * DAY + 900, 8 * DAY])
    frame[OUTFLOW] = (frame[OUTFLOW] * np.linspace(0.99, 0.98, len(frame))).round(4)
    folder = tmp_path_factory.mktemp("days")
    data = export(frame, folder / "data", range(DAY, 10 * DAY, DAY))
    scan(data, output=folder / "output", n_jobs=1)
    return frame, data, folder / "output"


@pytest.fixture(scope="module")
def two_days(tmp_path_factory):
    """With a valve move, a leak that spans two files, and a second leak."""
    leaks = [leak(10_000, DAY - 100, 300), leak(3000, 1.7 * DAY, 9000)]
    frame, folder = simulated(2 * DAY, leaks, valve_moves=[DAY / 2]), tmp_path_factory.mktemp("two days")
    data = export(frame, folder / "data", range(DAY // 4, 2 * DAY, DAY // 4))
    assert len(scan(data, output=folder / "output", n_jobs=1)) == 2
    return frame, data, folder / "output"


def test_a_scan_finds_what_detect_finds(days):
    frame, _, output = days
    leaks, events = table(output, "leaks"), table(output, "events")
    for column in ("onset", "duration"):
        np.testing.assert_allclose(leaks[column], [each[column] for each in LEAKS], atol=15)
    np.testing.assert_allclose(leaks.position, [3000, 10_000], atol=280)
    others = [event for event in pfleak.detect(frame, LINE, positions=False) if event.kind != "leak"]
    assert events.kind.tolist() == [event.kind for event in others] and len(others) >= 4
    np.testing.assert_allclose(events.onset, [event.onset for event in others], atol=2)


def test_the_inventory_follows_drift_through_a_leak_that_lasts_for_days(days):
    inventory = table(days[2], "inventory")
    np.testing.assert_allclose(inventory.meter_error, np.linspace(0.0105, 0.0195, 10), atol=0.002)
    assert inventory.lost_volume[5] == pytest.approx(0.002 * DAY, rel=0.05)


def test_one_file_on_two_processes_gives_the_same_findings(two_days, tmp_path):
    scan(export(two_days[0], tmp_path / "data"), output=tmp_path / "output", n_jobs=2)
    assert findings(tmp_path / "output") == findings(two_days[2])


def test_new_files_extend_a_scan_in_the_middle_of_a_leak(two_days, tmp_path, monkeypatch):
    files = sorted(two_days[1].iterdir())
    assert scan(files[:7], output=tmp_path).ongoing.tolist() == [False, True]
    add_file, read = ChunkStore.add_file, []
    monkeypatch.setattr(ChunkStore, "add_file", lambda self, s: read.append(s.name) or add_file(self, s))
    scan(files, output=tmp_path, n_jobs=1)
    assert findings(tmp_path) == findings(two_days[2])
    assert sorted(read) == [file.name for file in files]  # once each, for the one pass


def test_a_killed_scan_resumes_to_the_same_findings(two_days, tmp_path):
    LINE.save(tmp_path / "line.toml")
    output = tmp_path / "output"
    command = ["scan", two_days[1], "--pipeline", tmp_path / "line.toml", "--output", output, "--quiet"]
    with subprocess.Popen([sys.executable, "-m", "pfleak", *command]) as process:
        while process.poll() is None and len(list(output.glob("cache/*.json"))) < 10:
            time.sleep(0.002)
        process.kill()
    assert (output / "cache").is_dir() and not (output / "leaks.csv").exists()
    scan(two_days[1], output=output)
    assert findings(output) == findings(two_days[2])
    assert not (output / "cache/chunks").exists()


def test_a_cluster_that_loses_a_worker_gives_the_same_findings(two_days, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        processes, killed, done = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not done.wait(0.005):
                busy = [worker for worker, tasks in client.processing().items() if tasks]
                if busy and len(list(tmp_path.glob("cache/*.json"))) >= 3:
                    os.kill(processes[busy[0]], 9)
                    killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            scan(two_days[1], output=tmp_path, scheduler=cluster.scheduler_address)
        finally:
            done.set()
            killer.join()
        assert killed and killed[0] not in client.nthreads()
    assert findings(tmp_path) == findings(two_days[2])


def test_a_meter_that_is_frozen_for_a_day_is_one_fault(days, tmp_path):
    frame = days[0].iloc[: 4 * DAY].copy()
    frame.loc[2.5 * DAY : 3.5 * DAY, OUTFLOW] = frame.loc[2.5 * DAY, OUTFLOW]
    assert scan(frame, output=tmp_path, hold=False).empty
    faults = table(tmp_path, "events").query("kind == 'sensor fault'")
    assert faults.fault.tolist() == ["frozen"] and faults.duration.item() == pytest.approx(DAY, abs=5)


def test_an_outage_of_whole_files_is_one_event(days, tmp_path):
    for name in sorted(os.listdir(days[1]))[:4:3]:
        shutil.copy(days[1] / name, tmp_path)
    assert scan(tmp_path, output=tmp_path / "output").empty
    outages = table(tmp_path / "output", "events").query("fault == 'dropout'")
    assert pd.Timestamp(outages.onset_time.item()) == pd.Timestamp("2025-06-01 23:59:59")
    assert outages.duration.item() == pytest.approx(2 * DAY, abs=2)
