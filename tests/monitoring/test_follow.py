"""`follow` on what programs hand it, the manual's recipes, and a monitor's word that it is blind."""

import re
import socket
import sqlite3
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import pfleak
from tests.cli.test_monitor import LINE, frame

START = datetime(2025, 3, 14, tzinfo=UTC)
TAGS = list(frame().columns[1:])


def final(events):
    return list({event.number: event for event in events}.values())


def watched(table, size=10_000):
    monitor = pfleak.Monitor(LINE, positions=False)
    parts = [monitor.update(table[first : first + size]) for first in range(0, len(table), size)]
    return sorted(
        final([*(event for part in parts for event in part), *monitor.finish()]), key=lambda e: e.number
    )


def recipe(name):
    page = (Path(__file__).parents[2] / "docs/monitoring.md").read_text(encoding="utf-8")
    exec(
        next(
            code for code in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S) if f"def {name}" in code
        ),
        names := {},
    )
    return names[name]


FEEDS = {
    "one frame": lambda table: table,
    "frames": lambda table: (table[n : n + 70].set_index("time") for n in range(0, 420, 70)),
    "mappings": lambda table: (row for _, own in table.iterrows() for row in (dict(own), None)),
    "a list of mappings": lambda table: table.to_dict("records"),
    "lines": lambda table: iter(table.to_csv(index=False).splitlines()),
}


@pytest.mark.parametrize("feed", FEEDS)
def test_any_iterable_of_rows_gives_the_monitors_events(feed):
    table = frame()[:420]
    assert final(pfleak.follow(FEEDS[feed](table), LINE, positions=False)) == watched(table)


def test_an_event_that_was_not_dealt_with_comes_again(tmp_path):
    options = {"state": tmp_path / "state.json", "positions": False}
    events = pfleak.follow([frame()[:400]], LINE, **options)
    spike, leak = next(events), next(events)
    events.close()
    assert list(pfleak.follow([], LINE, **options)) == [leak] and spike.fault == "spike"


def test_bad_arguments_are_refused_at_the_call():
    with pytest.raises(pfleak.SettingError, match="Did you mean 'silence'"):
        pfleak.follow([], LINE, silense=5)
    with pytest.raises(pfleak.RecordError, match="type tuple"):
        list(pfleak.follow([(0, 1.0)], LINE))


def blank(table):
    table.loc[100:199, TAGS] = np.nan


def frozen(table):
    table.loc[100:199, TAGS] = table.loc[99, TAGS].to_numpy()


def one_end_dead(table):
    table.loc[100:199, ["PT2", "FT_out"]] = np.nan


@pytest.mark.parametrize("spoil", [blank, frozen, one_end_dead])
def test_a_blind_stretch_is_one_event_however_the_stream_is_cut(spoil):
    spoil(table := frame().copy())
    events = watched(table)
    (blind,) = [event for event in events if event.kind == "unwatched"]
    assert (blind.onset, blind.end) == pytest.approx((99, 200), abs=1.5)
    assert blind.alarm < 140
    assert [event.kind for event in events].count("leak") == 1 and watched(table, 7) == events


@pytest.mark.parametrize("level", [np.nan, 1.0])
def test_a_feed_that_is_dead_from_the_start_is_unwatched_until_it_lives(level):
    table = frame(4000, 1000, 2500)[:1500].copy()
    table.loc[:399, TAGS] = level * table.loc[400, TAGS].to_numpy()
    blind, leak = (next(e for e in watched(table) if e.kind == kind) for kind in ("unwatched", "leak"))
    assert (blind.onset, blind.end, leak.onset) == pytest.approx((0, 400, 1005), abs=5)


def test_a_leap_in_time_that_is_longer_than_the_silence_is_unwatched():
    table = frame().drop(range(100, 200))
    spans = [
        [
            (e.onset, e.end)
            for e in pfleak.follow(table, LINE, silence=silence, positions=False)
            if e.kind == "unwatched"
        ]
        for silence in (60, 600)
    ]
    assert spans == [[(99, 200)], []]


def test_one_dead_sensor_leaves_the_line_watched():
    table = frame().copy()
    table.loc[100:, "PT1"] = np.nan
    assert "unwatched" not in [event.kind for event in watched(table)]


def test_the_sql_recipe_carries_on_in_a_later_run(tmp_path):
    table = frame().assign(time=[str(START + timedelta(seconds=n)) for n in range(900)])
    database, events = sqlite3.connect(":memory:"), []
    for part in (table[:350], table[350:]):
        part.melt("time", var_name="tag").to_sql("history", database, index=False, if_exists="append")
        chunks = recipe("queried")(database, since=part.time.iloc[0], rows=500)
        events += pfleak.follow(chunks, LINE, state=tmp_path / "state.json", positions=False)
    database.close()
    assert [(e.number, e.kind, e.onset, e.end) for e in final(events)] == [
        (e.number, e.kind, e.onset, e.end) for e in watched(frame())
    ]


def test_the_opc_ua_recipe_against_a_server_on_the_loopback():
    sync = pytest.importorskip("asyncua.sync")
    from asyncua import ua

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        url = f"opc.tcp://127.0.0.1:{free.getsockname()[1]}"
    table, server = frame()[:400], sync.Server()
    server.set_endpoint(url)
    nodes = {tag: server.nodes.objects.add_variable(f"ns=1;s={tag}", tag, 0.0) for tag in TAGS}

    def publish(rows):
        for row in rows.itertuples():
            for tag, node in nodes.items():
                code = ua.StatusCodes.BadSensorFailure if (tag, row.time) == ("FT_in", 150) else 0
                stamp = START + timedelta(seconds=row.time)
                node.write_value(
                    ua.DataValue(ua.Variant(getattr(row, tag)), ua.StatusCode(code), SourceTimestamp=stamp)
                )

    def until_the_last(batches):
        yield next(batches)
        # A minute at a time: the server sends tag after tag, and one may trail the others by only two.
        for first in range(1, len(table), 60):
            publish(part := table[first : first + 60])
            end, heard = START + timedelta(seconds=float(part.time.iloc[-1])), set()
            while len(heard) < len(TAGS):
                yield (batch := next(batches))
                heard |= {row["tag"] for row in batch if row["time"] == end}
        batches.close()

    with server:
        publish(table[:1])
        batches = recipe("subscribed")(url, {tag: f"ns=1;s={tag}" for tag in TAGS})
        (leak,) = final(pfleak.follow(until_the_last(batches), LINE, positions=False))
    assert (leak.kind, leak.onset_time) == ("leak", START + timedelta(seconds=watched(table)[1].onset))
