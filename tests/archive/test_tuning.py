"""What an engineer can tell a scan, and the balance that it shows."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pfleak
from pfleak.cli import main
from tests.archive.archives import LINE, OUTFLOW, PRESSURE, START, export, leak, scan, simulated, table

DRAW, FURTHER, SMALL = leak(3000, 1500, 1800), leak(10_000, 2400, 400), leak(7000, 4500, 200, 0.001)


def clock(seconds):
    return START + pd.Timedelta(seconds=seconds)


PLANNED = [{"onset_time": clock(1470), "end_time": clock(3330), "note": "=tanker, bay 2"}]


@pytest.fixture(scope="module")
def frame():
    return simulated(5400, [DRAW, FURTHER, SMALL])


def losses(events):
    return [(event.kind, round(event.onset, -2)) for event in events if event.leak_flow]


def test_a_known_draw_is_listed_with_its_note_and_a_further_leak_is_still_found(frame, tmp_path):
    pd.DataFrame(PLANNED).to_csv(tmp_path / "log.csv", index=False)
    for given in ({"known_events": tmp_path / "log.csv"}, {}):  # The rescan remembers them.
        leaks = scan(frame, output=tmp_path / "out", **given)
        np.testing.assert_allclose(leaks.onset, [2400, 4500], atol=20)
        np.testing.assert_allclose(leaks.position, [10_000, 7000], atol=700)
        (known,) = table(tmp_path / "out", "events").query("kind == 'known event'").itertuples()
        assert known.note == "'=tanker, bay 2" and known.flow == pytest.approx(0.002, rel=0.1)
    assert "=tanker, bay 2" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert len(scan(frame, output=tmp_path / "out", known_events=[])) == 3


def test_a_draw_that_outlasts_its_period_is_a_leak(frame):
    events = pfleak.detect(frame, LINE, positions=False, known_events=[{"onset": 1500, "duration": 300}])
    assert ("leak", 1500) in losses(events)


@pytest.mark.parametrize(
    ("tuning", "kinds"),
    [
        ({"least_flow": "1.5 L/s"}, ["leak", "leak", "minor loss"]),
        ({"least_volume": "1.5 m3"}, ["leak", "minor loss", "minor loss"]),
        ({"least_duration": "5 min"}, ["leak", "leak", "minor loss"]),
        ({"known_events": PLANNED}, ["known event", "leak", "leak"]),
    ],
)
def test_detect_and_a_monitor_keep_what_is_not_worth_an_alarm(frame, tuning, kinds):
    expected = list(zip(kinds, [1500, 2400, 4500], strict=True))
    assert losses(pfleak.detect(frame, LINE, positions=False, **tuning)) == expected
    monitor = pfleak.Monitor(LINE, positions=False, **tuning)
    reports = [event for row in range(0, len(frame), 300) for event in monitor.update(frame[row : row + 300])]
    assert losses({event.number: event for event in [*reports, *monitor.finish()]}.values()) == expected
    assert {event.number for event in reports if event.kind == "leak"} == {
        event.number
        for event in reports
        if (("leak", round(event.onset, -2)) in expected and event.leak_flow)
    }


def test_a_least_volume_delays_the_alarm_until_it_is_lost(frame):
    first = next(e for e in pfleak.detect(frame, LINE, positions=False, least_volume=1.5) if e.kind == "leak")
    assert first.alarm == pytest.approx(1500 + 1.5 / 0.002, abs=60)


def test_an_excluded_sensor_is_as_good_as_absent(frame):
    without = pfleak.Pipeline.from_dict(
        LINE.to_dict() | {"sensor": [s for s in LINE.to_dict()["sensor"] if s["column"] != PRESSURE]}
    )
    part, broken = frame[1000:2000], frame[1000:2000].assign(**{PRESSURE: 1e9})
    assert pfleak.locate(broken, LINE, exclude=PRESSURE).position == pfleak.locate(part, without).position
    with pytest.raises(pfleak.SettingError, match="PT9"):
        pfleak.detect(part, LINE, exclude=["PT9"])


def test_clock_times_mean_what_seconds_do(frame, tmp_path, capsys):
    record = pfleak.read(frame, LINE)
    part = record.between("2025-06-01 00:20", clock(2000))
    np.testing.assert_array_equal(part.values, record.values[1200:2001])
    by_clock, by_seconds = (pfleak.locate(part, LINE, onset=onset) for onset in (clock(1500), 300))
    assert by_clock.position == by_seconds.position
    with pytest.raises(pfleak.SettingError, match="no time"):
        record.between("01/06/2025", None)
    leaks = scan(frame, between=(clock(3800), None), method="gradient")
    assert abs(leaks.onset_time[0] - clock(4500)).seconds < 30 and len(leaks) == 1
    LINE.save(tmp_path / "line.toml")
    files = [str(export(frame, tmp_path / "data")), "--pipeline", str(tmp_path / "line.toml")]
    assert main(["detect", *files, "--from", "2025-06-01 01:03", "--least-flow", "2 L/s"]) == 0
    assert "Minor loss" in (printed := capsys.readouterr().out) and "Leak" not in printed
    assert main(["locate", *files, "--from", "2026-01-01"]) == 2


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([{"onset_time": "2025-06-01"}], "row 1.*duration"),
        ([{"Onset Time": 45809.5, "DURATION": 60}], "bare number"),
        ([{"onset": 50, "end_time": "2025-05-01"}], "ends before it begins"),
        ([{"onset": 5, "duration": 5, "sensor": "PT9"}], "no sensor 'PT9'"),
    ],
)
def test_a_faulty_table_of_known_events_is_refused(frame, rows, said):
    with pytest.raises(pfleak.SettingError, match=said):
        pfleak.detect(frame[:100], LINE, known_events=rows)


def test_the_balance_takes_a_meters_error_out_and_leaves_the_leak(frame):
    biased = frame.assign(**{OUTFLOW: 0.99 * frame[OUTFLOW]})
    found = pfleak.balance(biased, LINE)
    quiet, leaking = found[found.time.between(600, 1400)], found[found.time.between(1800, 2300)]
    assert quiet.imbalance.mean() == pytest.approx(0.01 * 0.036, rel=0.15)
    assert abs(quiet.corrected.mean()) < 5e-5 and (quiet.corrected < quiet.threshold).all()
    assert leaking.corrected.mean() == pytest.approx(0.002, rel=0.08)
    assert leaking.line_pack.mean() < quiet.line_pack.mean()
    assert (found.event == "leak").sum() == 3 and found.index[0].date() == START.date()
    assert len(found.plot().axes) == 4 and len(pfleak.read(frame, LINE).plot().axes) == 2
    plt.close("all")
