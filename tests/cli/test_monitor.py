import errno
import gzip
import json
import os
import shutil
import signal
import sys
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.cli import main
from pfleak.cli import monitor as command
from pfleak.methods.plain import jsonable
from pfleak.monitoring import follow, recent, sources
from pfleak.monitoring.state import StateFile
from pfleak.records.request import Options

FOLLOW = "monitor log.csv --pipeline line.toml --no-positions"
ONCE = f"{FOLLOW} --no-follow"
RESUME = f"{ONCE} --state state.json"
LOG, STATE = Path("log.csv"), Path("state.json")
LINE = pfleak.datasets.field.pipeline


@cache
def frame(seconds=900, onset=300, duration=300):
    """At 1 Hz: a leak that opens and closes, and a spike before and after it."""
    record = pfleak.simulate(
        LINE,
        duration=seconds,
        sample_rate=1,
        reaches=26,
        inlet={"flow": 0.036},
        leaks=[{"position": 5000, "share": 0.05, "onset": onset, "duration": duration}],
        sensors={"pressure": {"noise": "0.0005 MPa"}, "flow": {"noise": "0.06 L/s"}},
        seed=1,
    )
    table = record.to_frame().round(5)
    table.loc[[150, seconds - 60], "FT_in"] *= 2
    return table


def csv(table):
    return table.to_csv(index=False).encode().splitlines(keepends=True)


def latest(output):
    return {report["number"]: report for report in map(json.loads, output.splitlines())}


def expected(table):
    monitor = pfleak.Monitor(LINE, positions=False)
    return {e.number: jsonable(e) for e in monitor.update(pfleak.read(table, LINE)) + monitor.finish()}


def append(*lines, path=LOG):
    with path.open("ab") as file:
        file.writelines(lines)


def taken():
    """The times of the samples in the state, in seconds from the first."""
    times = np.array(json.loads(STATE.read_text())["samples"]["taken"][0])
    return ((times - times[0]) / 1e6).tolist()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command. Whenever it waits for the file to grow it takes the next step, and at last a signal."""
    monkeypatch.chdir(tmp_path)
    LINE.save("line.toml")

    def run(command, *steps, stop=signal.SIGTERM):
        due = iter([*steps, lambda: signal.raise_signal(stop)])
        monkeypatch.setattr(sources, "time", SimpleNamespace(sleep=lambda seconds: seconds and next(due)()))
        return main(command.split()), *capsys.readouterr()

    return run


@pytest.fixture
def piped(run, monkeypatch):
    def piped(lines, options=""):
        Path("pipe").write_bytes(b"".join(lines))
        with open("pipe") as stream:
            monkeypatch.setattr(sys, "stdin", stream)
            return run(f"monitor --pipeline line.toml --no-positions {options}")

    return piped


def test_standard_input_gives_the_monitors_events_and_nothing_else(piped):
    status, output, errors = piped(csv(frame()), "-v")
    assert status == 0 and latest(output) == expected(frame())
    assert [report["fault"] or report["kind"] for report in latest(output).values()] == [
        "spike",
        "leak",
        "spike",
    ]
    assert "Stopped after 900 samples" in errors


@pytest.mark.parametrize("stop, status", [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_a_file_is_followed_through_half_written_lines_until_a_signal(run, stop, status):
    text = b"".join(csv(frame()))
    LOG.touch()
    steps = [lambda first=first: append(text[first : first + 1777]) for first in range(0, len(text), 1777)]
    done = run(FOLLOW, *steps, stop=stop)
    assert (done[0], latest(done[1]), done[2]) == (status, expected(frame()), "")


def test_restarts_change_no_line_and_take_no_sample_twice(run):
    text = b"".join(csv(frame()))
    cuts = [0, 500, *(len(text) * percent // 100 for percent in (17, 35, 36, 50, 68)), len(text)]
    steps = [lambda a=a, b=b: append(text[a:b]) for a, b in pairwise(cuts)]
    LOG.touch()
    unbroken = run(FOLLOW, *steps)[1]
    LOG.unlink()
    runs = [step() or run(RESUME) for step in steps]
    assert "".join(output for _, output, _ in runs) == unbroken and len(latest(unbroken)) == 3
    assert not any(errors for _, _, errors in runs) and run(RESUME) == (0, "", "")
    assert taken() == list(range(900))


def test_a_leak_is_placed_across_a_restart(run):
    lines, command = csv(frame()[:500]), RESUME.replace(" --no-positions", "")
    early, late = (latest(append(*part) or run(command)[1]) for part in (lines[:350], lines[350:]))
    assert late == {2: jsonable(pfleak.Monitor(LINE).update(pfleak.read(frame()[:500], LINE))[1])}
    low, high = late[2]["position_interval"]
    assert low < 5000 < high and late[2]["position"] != early[2]["position"]


def test_a_sender_may_repeat_itself_after_a_restart(piped):
    header, *rows = csv(frame())
    first = piped([header, *rows[:400], rows[400][:9]], "--state state.json")
    second = piped([header, *rows], "--state state.json")
    assert "no line end" in first[2] and "Rows skipped" in second[2]
    assert latest(first[1] + second[1]) == expected(frame()) and taken() == list(range(900))
    assert 1 not in latest(second[1])


def test_a_leak_older_than_the_kept_samples_still_ends_under_its_number(run, monkeypatch):
    monkeypatch.setattr(recent, "DEPTH", 600)
    table = frame(4000, 1000, 2500)
    header, *rows = csv(table)
    append(header)
    outputs = [append(*rows[a:b]) or run(RESUME)[1] for a, b in ((0, 900), (900, 2400), (2400, 3300))]
    assert len(taken()) == 1200
    outputs += [append(*rows[a:b]) or run(RESUME)[1] for a, b in ((3300, 3970), (3970, 4000))]
    # The third run reports the leak's volume, which has doubled.
    assert [list(latest(output)) for output in outputs] == [[1], [2], [2], [2, 3], []]
    found, truth = latest("".join(outputs)), expected(table)
    for name in ("onset", "alarm", "end", "leak_flow"):
        assert found[2][name] == pytest.approx(truth[2][name], rel=0.002)
    assert found[2]["volume"] == pytest.approx(truth[2]["volume"], rel=0.02)
    assert found[3]["onset"] == truth[3]["onset"]


def rename(header):
    LOG.rename("log.csv.1")
    append(header)


def copy_and_truncate(header):
    shutil.copy(LOG, "log.csv.1")
    LOG.write_bytes(b"")


def compress(header):
    Path(f"{LOG}.1.gz").write_bytes(gzip.compress(Path(LOG).read_bytes()))
    Path(LOG).write_bytes(header)


@pytest.mark.parametrize("rotate", [rename, copy_and_truncate, compress])
@pytest.mark.parametrize("running", [True, False])
def test_rotation_loses_no_row(run, rotate, running):
    header, *rows = csv(frame())
    append(header, *rows[:200])

    def meanwhile():
        append(*rows[200:250])
        rotate(header)
        append(*rows[250:])  # longer than the old file

    runs = (
        [run(f"{FOLLOW} --state state.json", meanwhile)]
        if running
        else [run(RESUME), meanwhile() or run(RESUME)]
    )
    assert taken() == list(range(900)) and not any(errors for _, _, errors in runs)
    assert latest("".join(output for _, output, _ in runs)) == expected(frame())


def test_rows_from_the_future_and_a_new_name_cost_no_alarm(run):
    header, *rows = csv(frame())
    append(header, *rows[:100], b"90000,1,1,1,1\n", b"90001,1,1,1,1\n")
    first = run(RESUME)[1]
    (line,) = Path().glob("*.toml")
    pfleak.Pipeline.from_dict(pfleak.Pipeline.load(line).to_dict() | {"name": "North"}).save(line)
    append(*rows[100:])
    assert latest(first + run(RESUME)[1]) == expected(frame())


def test_a_full_disk_costs_no_alarm(run, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    append(*csv(frame()))
    monkeypatch.setattr("os.fsync", full)
    status, output, errors = run(RESUME)
    assert (status, latest(output)) == (0, expected(frame())) and "disk is full" in errors


def test_events_wait_while_there_is_no_output(run, monkeypatch):
    append(*csv(frame()))
    with monkeypatch.context() as closed:
        closed.setattr("sys.stdout", None)
        run(RESUME)
    assert latest(run(RESUME)[1]) == expected(frame())


def test_a_new_header_may_change_the_order_of_the_columns(piped):
    swapped = frame().iloc[250:, [0, 4, 3, 2, 1]]
    assert latest(piped([*csv(frame()[:250]), *csv(swapped)])[1]) == expected(frame())


@pytest.mark.parametrize(
    "row",
    [b"link down\n", b"200,1\n", b"9e6,1,1,1,1\n", b"1,2,3,4,5,6,7\n", b"\xff\xfe,\x80,,,\n", b"5,1,1,1,1\n"],
)
def test_a_bad_row_is_dropped_with_a_warning(run, row):
    lines = csv(frame())
    append(*lines[:200])
    status, output, errors = run(FOLLOW, lambda: append(row), lambda: append(*lines[200:]))
    assert (status, latest(output)) == (0, expected(frame())) and errors.count("Warning:") == 1


def stamped(start):
    return frame().assign(time=pd.Timestamp(start) + pd.to_timedelta(frame()["time"], "s"))


def long_table():
    return csv(stamped("2025-03-14").melt("time", var_name="tag").sort_values("time", kind="stable"))


def german():
    text = stamped("2025-03-14").to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S")
    return f"Export der Leitung Süd\n\n{text}".replace("\n", "\r\n").encode().splitlines(keepends=True)


def json_lines():
    rows = frame().to_dict("records")
    return [json.dumps(row | ({"note": "ok"} if row["time"] == 500 else {})).encode() + b"\n" for row in rows]


def past_midnight():
    table = stamped("2025-03-14 23:58:00")
    return csv(table.assign(time=table["time"].dt.strftime("%H:%M:%S")))


def repeated_hour():
    table = stamped("2025-10-26 00:58:00+00:00")
    return csv(table.assign(time=table["time"].dt.tz_convert("Europe/Berlin").dt.tz_localize(None)))


@pytest.mark.parametrize("layout", [long_table, german, json_lines, past_midnight, repeated_hour])
def test_other_layouts_and_clocks_survive_restarts(run, layout):
    lines, output = layout(), ""
    for first in range(0, len(lines), size := len(lines) // 3 + 1):
        append(*lines[first : first + size])
        output += run(f"{RESUME} --timezone Europe/Berlin")[1]
    assert taken() == list(range(900))
    assert [report["onset"] for report in latest(output).values()] == [
        report["onset"] for report in expected(frame()).values()
    ]


def test_events_that_a_closed_pipe_refused_come_after_the_restart(run, monkeypatch):
    append(*csv(frame()))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", closed)
        assert main(RESUME.split()) == 141
    assert latest(run(RESUME)[1]) == expected(frame())


@pytest.mark.skipif(os.name != "posix", reason="needs poll")
def test_a_closed_pipe_ends_a_quiet_monitor(run, monkeypatch):
    append(*csv(frame()[:100]))
    reader, writer = os.pipe()
    with open(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run(FOLLOW, lambda: os.close(reader))[0] == 141


@pytest.mark.parametrize("restarted", [False, True])
def test_a_silence_is_one_unwatched_event_that_the_next_sample_ends(run, monkeypatch, restarted):
    lines, clock = csv(frame()), SimpleNamespace(time=lambda: 0.0)
    append(*lines[:101])
    monkeypatch.setattr(follow, "time", clock)
    steps = [lambda now=now: setattr(clock, "time", lambda: now) for now in (0, 40, 70, 200)]
    steps.append(lambda: append(*lines[131:]))
    if restarted:
        outputs = [step() or run(f"{RESUME} --silence 60")[1] for step in steps]
        assert [len(latest(output)) for output in outputs[:4]] == [0, 0, 1, 0]
    else:
        outputs = [run(f"{FOLLOW} --silence 60", *steps)[1]]
    assert spans(latest("".join(outputs)), "unwatched") == [(99, 130)]
    assert len(spans(latest("".join(outputs)), "leak")) == 1


def spans(reports, kind):
    return [(report["onset"], report["end"]) for report in reports.values() if report["kind"] == kind]


def test_unreadable_rows_are_unwatched_until_they_end(piped):
    lines = csv(frame())
    reports = latest(piped([*lines[:101], *(b"0x%x\n" % n for n in range(70)), *lines[171:]])[1])
    assert spans(reports, "unwatched") == [(99, 170)] and len(spans(reports, "leak")) == 1
    assert spans(latest(piped([*lines[:101], *[b"7 8 9\n"] * 40])[1]), "unwatched") == [(99, None)]


def written(table, header, **options):
    return table.to_csv(index=False, header=header, **options).encode().splitlines(keepends=True)


CHANGES = {
    "a last column": lambda late, header: written(late.assign(TT=21.5), header),
    "a column in between": lambda late, header: written(
        late.assign(TT=21.5).iloc[:, [0, 1, 5, 2, 3, 4]], header
    ),
    "semicolons": lambda late, header: written(late, header, sep=";", decimal=","),
    "tabs": lambda late, header: written(late, header, sep="\t"),
    "day first": lambda late, header: written(late, header, date_format="%d/%m/%Y %H:%M:%S"),
    "month first": lambda late, header: written(late, header, date_format="%m/%d/%Y %H:%M:%S"),
    "UTC": lambda late, header: written(
        late.assign(time=late.time - pd.Timedelta("2h")), header, date_format="%Y-%m-%dT%H:%M:%SZ"
    ),
    "Unix times": lambda late, header: written(
        late.assign(time=late.time.map(pd.Timestamp.timestamp)), header
    ),
    "JSON": lambda late, _: (
        late.to_json(orient="records", lines=True, date_format="iso").encode().splitlines(True)
    ),
}


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_a_feed_that_changes_its_shape_loses_no_row(run, change, header):
    table, output = stamped("2025-03-04 06:00"), ""
    lines = [*csv(table[:200]), *CHANGES[change](table[200:], header)]
    for part in (lines[:210], lines[210:400], lines[400:]):
        append(*part)
        output += run(RESUME)[1]
    assert taken() == list(range(900))
    assert [r | {"onset_time": None} for r in latest(output).values()] == list(expected(frame()).values())


def test_a_sensor_that_a_new_header_lacks_is_a_dropout(piped):
    status, output, errors = piped([*csv(frame()[:200]), *csv(frame()[200:].rename(columns={"FT_in": "F1"}))])
    faults = [(report["sensor"], report["fault"]) for report in latest(output).values()]
    assert status == 0 and "no sample of 'FT_in'" in errors and ("FT_in", "dropout") in faults


def test_tags_may_come_one_after_another(run):
    rows = frame().melt("time", var_name="tag")
    header, *lines = csv(rows.iloc[np.argsort(rows.time // 60, kind="stable")])
    append(header)
    _, output, errors = run(FOLLOW, *(lambda n=n: append(*lines[n : n + 60]) for n in range(0, 3600, 60)))
    assert latest(output) == expected(frame()) and "skipped" not in errors


def test_a_clock_that_was_a_day_ahead_for_a_while_costs_no_alarm(run):
    table = frame().copy()
    table.loc[100:119, "time"] += 86400
    lines = csv(table)
    append(*lines[:121])
    _, output, errors = run(FOLLOW, *(lambda n=n: append(*lines[n : n + 20]) for n in range(121, 901, 20)))
    ((onset, end),) = spans(latest(output), "leak")
    assert (onset, end) == pytest.approx((305, 605), abs=5) and "ahead of their time" in errors


def test_a_file_that_is_briefly_unreadable_costs_no_row(run, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    lines = csv(frame())
    append(*lines[:200])
    with monkeypatch.context() as patch:
        steps = [
            lambda: patch.setattr(sources.GrowingFile, "_continues", refuse),
            lambda: append(*lines[200:]),
            patch.undo,
        ]
        status, output, errors = run(FOLLOW, *steps)
    assert (status, latest(output)) == (0, expected(frame())) and "Permission denied" in errors


def test_swapped_meters_are_named(piped):
    swapped = frame().rename(columns={"FT_in": "FT_out", "FT_out": "FT_in"})
    assert "FT_in and FT_out look swapped" in piped(csv(swapped))[2]


def test_a_crash_while_printing_repeats_a_line_under_its_number(run, monkeypatch):
    append(*csv(frame()))
    with monkeypatch.context() as patch:
        patch.setattr(command, "print", lambda *_, **__: shutil.copy(STATE, "crashed.json"), raising=False)
        run(RESUME)
    shutil.copy("crashed.json", STATE)
    assert latest(run(RESUME)[1]) == expected(frame())


def test_a_state_of_format_1_carries_on(run):
    """It was saved 340 s into the stream, and holds the opening of the leak."""
    STATE.write_bytes(gzip.decompress(Path(__file__).with_name("monitor-format-1.json.gz").read_bytes()))
    append(*csv(frame()))
    status, output, _ = run(RESUME)
    leak, spike = latest(output).values()
    assert (status, leak["number"], spike["number"]) == (0, 2, 3) and taken() == list(range(900))
    assert (leak["onset"], leak["end"]) == pytest.approx((305, 605), abs=5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda state: state["pipeline"]["pipe"].update(diameter=0.3),
            "another pipeline, which differs in: pipe.",
        ),
        (lambda state: state["timing"].update(time_unit="ms"), "saved with --time-unit ms"),
        (lambda state: state.update(format_version=3), "Upgrade pfleak"),
        (lambda state: state.pop("format"), "not a monitor's state"),
        (lambda state: state["samples"]["taken"][1].pop(), "damaged"),
        (lambda state: state.update(position=[1]), "damaged"),
        (lambda state: state.update(unprinted=[{}]), "damaged"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_kept(run, change, message):
    append(*csv(frame()[:100]))
    run(RESUME)
    change(state := json.loads(STATE.read_text()))
    STATE.write_text(text := json.dumps(state))
    status, output, errors = run(RESUME)
    assert (
        (status, output, STATE.read_text()) == (2, "", text) and "state.json" in errors and message in errors
    )


def test_two_monitors_cannot_share_a_state(run):
    append(*csv(frame()[:100]))
    with StateFile(STATE, LINE, Options()).lock():
        status, _, errors = run(RESUME)
    assert status == 2 and "another monitor is using it" in errors


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (lambda: [], "no samples came"),
        (lambda: [gzip.compress(b"".join(csv(frame())), mtime=0)], "cannot be read line by line"),
        (lambda: csv(frame().rename(columns={"FT_in": "FT_inn"})), "Did you mean 'FT_inn'"),
    ],
)
def test_a_stream_that_cannot_be_read_is_bad_input(piped, lines, message):
    status, output, errors = piped(lines())
    assert (status, output) == (2, "") and message in errors
