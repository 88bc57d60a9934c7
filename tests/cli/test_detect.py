import json
import re
from pathlib import Path

import pytest

import pfleak
from pfleak.methods.plain import jsonable

DETECT = "detect lab.csv --pipeline lab.toml"


def test_json_is_the_events_and_the_log_stays_off_standard_output(run):
    status, output, errors = run(f"{DETECT} --json -v")
    events = pfleak.detect("lab.csv", "lab.toml")
    assert [event.kind for event in events] == ["leak"]
    assert (status, json.loads(output)) == (0, jsonable(tuple(events)))
    assert "samples" in errors and run(f"{DETECT} --json")[2] == ""


def test_the_table_has_a_row_for_each_event(run):
    header, row = run(DETECT)[1].splitlines()
    assert header.startswith("Onset") and "Leak" in row and " m (" in row and "is leaving the line" in row


def test_the_table_is_in_the_units_of_the_line_and_json_in_si(run):
    with Path("lab.toml").open("a") as file:
        file.write('\n[units]\nlength = "ft"\nflow = "gpm"\n')
    (leak,) = json.loads(run(f"{DETECT} --json")[1])
    shown = re.search(r"(\S+) ft \((\S+) to (\S+)\) +(\S+) gpm ", run(DETECT)[1])
    *feet, gpm = (float(number.replace(",", "")) for number in shown.groups())
    assert leak["position"] == pytest.approx(300, abs=60)
    assert [0.3048 * foot for foot in feet] == pytest.approx(
        [leak["position"], *leak["position_interval"]], abs=0.2
    )
    assert gpm * 3.785e-3 / 60 == pytest.approx(leak["leak_flow"], rel=0.02)


def test_no_events_is_an_answer_and_dead_sensors_are_no_all_clear(run):
    run("simulate lab --output lab.csv --set leak=false")
    assert run(DETECT) == (0, "No events.\n", "")
    frame = pfleak.read("lab.csv").to_frame()
    frame.iloc[:, 1:] = frame.iloc[0, 1:].to_numpy()
    frame.to_csv("lab.csv", index=False)
    status, _, errors = run(DETECT)
    assert status == 0 and errors.startswith("Warning:") and "never changed" in errors
