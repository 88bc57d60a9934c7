"""The figures that someone digs on, against the simulation's truth."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import pfleak
from pfleak import Leak, Pipeline, PipelineError, Result
from pfleak.datasets import booster, lab
from pfleak.methods.context import Context, Levels
from pfleak.report.charts import result_charts
from pfleak.report.grade_line import grade_lines
from pfleak.report.leak_facts import crew_facts
from pfleak.report.line_facts import clock_text
from pfleak.report.page import result_page
from tests.archive.archives import LINE, OUTFLOW, leak, scan, simulated, table
from tests.report.examples import BARRELS_AN_HOUR, MILE, PSI, line


def numbers(pattern, text):
    """The figures that stand for each # of the pattern."""
    found = re.search(pattern.replace("#", r"([\d,.]+)"), text)
    assert found, text
    return [float(number.replace(",", "")) for number in found.groups()]


def test_the_crews_figures_are_true_and_in_the_lines_units(located, truth):
    facts, true = crew_facts(located, located), truth.leaks[0]
    assert numbers("# mi", facts["Position"]) == pytest.approx([6500 / MILE], abs=0.05)
    landmarks = "# ft downstream of pump station S1; # mi upstream of branch B1"
    assert numbers(landmarks, facts["Landmarks"]) == pytest.approx([1500 / 0.3048, 2000 / MILE], rel=0.05)
    share = 100 * true.leak_flow / truth["FT_in"][:400].mean()
    flow = 1000 * true.leak_flow / BARRELS_AN_HOUR
    assert numbers("# bbl/h, #% of the flow", facts["Leak flow"]) == pytest.approx([flow, share], rel=0.05)
    volume = flow * (truth.duration - true.onset) / 3600
    lost, least, most = numbers(r"# bbl \(# to #\) in .* still open", facts["Volume lost"])
    assert lost == pytest.approx(volume, rel=0.05) and least < volume < most
    (inches,) = numbers("# in across", facts["Equivalent hole"])
    orifice = 0.61 * math.pi * (0.0254 * inches / 2) ** 2 * math.sqrt(2 * 9.81)
    assert orifice == pytest.approx(true.orifice_coefficient, rel=0.06)


def test_the_charts_are_in_the_lines_units_and_by_the_clock(located, truth):
    pressures = result_charts(located)[0]
    assert (pressures.panel.x_label, pressures.panel.y_label) == (
        "Time on 2025-06-01 (UTC+02:00)",
        "Change of pressure (psi)",
    )
    fit = next(s for s in pressures.panel.series if s.label == "PT2" and s.style == "line")
    fall = (truth["PT2"][-200:].mean() - truth["PT2"][:400].mean()) / 1e5 / PSI
    assert fit.y[-200:].mean() == pytest.approx(fall, rel=0.05)


def test_the_report_names_its_sources_and_shows_no_metric_figure(located, scan_report):
    page = result_page(located, zoom=False)
    assert all(name in page for name in ("first.csv", "second.csv", "line.toml", pfleak.__version__))
    for text in (page, scan_report.read_text(encoding="utf-8")):
        shown = re.sub("<script.*?</script>", "", text.split("<h2>For specialists")[0], flags=re.DOTALL)
        assert "Distance from the inlet (mi)" in shown and " bbl" in shown
        assert re.findall(r"(?:\d |\()(?:m|km|mm|m³|L/s|bar)\b", shown) == []


def test_the_grade_line_meets_a_sensor_that_it_was_not_given(located):
    levels = [
        replace(each, readings={name: value for name, value in each.readings.items() if name != "PT2"})
        for each in located.context.levels
    ]
    places, *grades = grade_lines(replace(located, context=Context(levels=tuple(levels))), located)
    read = [each.readings["PT2"] for each in located.context.levels]
    drawn = [np.interp(8500, places, grade.heads) for grade in grades]
    assert drawn == pytest.approx(read, abs=1.0)  # the sensors have offsets
    assert np.diff(drawn) == pytest.approx(np.diff(read), rel=0.06)
    change = grades[1].heads - grades[0].heads
    assert places[change.argmin()] == pytest.approx(located.position)


def test_the_largest_cause_of_the_interval_comes_first_with_its_remedy():
    result = Result(detected=True, position=9, error_budget={"noise": 30, "friction": 1, "clocks": 40})
    facts = crew_facts(result, result)
    assert facts["Interval limited by"] == "the sensors' clocks (±78 m) and sensor noise (±59 m)"
    assert re.fullmatch("Synchronised clocks.*leaves ±59 m.", facts["To narrow it"])


def test_clocks_are_told_in_words():
    delays = {"A": (0.0, 0.0), "B": (-1.5, 0.1), "C": (0.1, 0.1)}
    text = clock_text({"metres_per_second_of_clock_error": 480.0, "sensor_delays": delays}, line())
    assert "up to 480 m" in text and "Against A, the waves show B 1.5 s early (±0.2 s), by" in text


def test_a_stopped_line_has_no_share_and_an_old_leak_no_known_volume():
    context = Context(levels=(Levels(10, 20, {"FT_in": 1e-6}),))
    found = Leak(leak_flow=1e-4, onset=0, duration=50)
    facts = crew_facts(found, Result(detected=True, pipeline=lab.pipeline, context=context))
    assert facts["Leak flow"].endswith("with the line stopped") and facts["Volume lost"] == "at least 5.00 L"


@pytest.mark.parametrize("method", ["pf", "npw"])
def test_no_leak_gives_the_smallest_and_marks_each_operation(method):
    record = booster.simulate(2, leak=False, manoeuvre="valve")
    result = pfleak.locate(record, record.pipeline, method=method)
    (event,) = pfleak.detect(record, record.pipeline)
    assert {chart.operations for chart in result_charts(result)} == {(("valve change", event.onset),)}
    header = result_page(result, zoom=False).split("</header>")[0]
    assert numbers("found: <strong># L/s", header) == pytest.approx([1000 * result.smallest_leak], rel=0.01)
    assert "1 valve change" in header


def test_cannot_tell_draws_the_dead_samples_too():
    frame = lab.simulate(1, leak=False).to_frame()
    frame.iloc[60:, 1:] = frame.iloc[60, 1:].to_numpy()
    result = pfleak.locate(frame, lab.pipeline)
    assert result.verdict == "cannot tell"
    assert [chart.x_limits[1] > frame["time"].max() for chart in result_charts(result)] == [True, True]


def test_a_scan_with_no_leak_gives_the_smallest_as_locate_does(tmp_path):
    frame = simulated(1200)
    scan(frame, output=tmp_path)
    header = (tmp_path / "report.html").read_text(encoding="utf-8").split("</header>")[0]
    smallest = 1000 * pfleak.locate(frame, LINE).smallest_leak
    assert numbers("end: <strong># L/s", header) == pytest.approx([smallest], rel=0.01)


@pytest.mark.parametrize(("gain", "on_top"), [(1.0, False), (0.97, True)])
def test_unexplained_volume_heads_a_scan_when_it_exceeds_the_leaks(gain, on_top, tmp_path):
    frame = simulated(3000, [leak(5000, 1500, 300)], valve_moves=[500])
    frame[OUTFLOW] *= gain
    frame.loc[2400:, OUTFLOW] = np.nan  # All of the leak was metered, though not all of the time.
    scan(frame, output=tmp_path)
    header, rest = (tmp_path / "report.html").read_text(encoding="utf-8").split("</header>")
    missing = (1 / gain - 1) * frame[OUTFLOW].sum() / 1000
    assert table(tmp_path, "inventory").unexplained[0] == pytest.approx(missing, abs=0.05)
    assert ("is missing" in header) == on_top and "Meter error" not in rest
    assert ">valve change</text>" in rest and ">leak 1</text>" in rest
    if on_top:
        assert numbers("# m³, #% of the inflow", header) == pytest.approx([missing, 3], rel=0.05)


@pytest.mark.parametrize(
    ("pipe", "sensor_units", "chosen", "expected"),
    [
        ((742, 0.038), ("m", "m3/s"), {}, "m m mm m L/s L"),
        ((14_117, 0.3), ("barg", "m3/h"), {}, "km m mm bar m³/h m³"),
        (("2 km", "12 in"), ("kPa", "t/h"), {}, "km m in kPa t/h t"),
        (("3000 feet", 0.3), ("psia", "gpm"), {}, "ft ft in psi gpm gal"),
        (("90000 ft", "300 mm"), ("psig", "kbpd"), {}, "mi ft mm psi kbpd bbl"),
        (
            (900, 0.3),
            ("Pa", "L/s"),
            {"length": "ft", "pressure": "psi", "volume": "bbl"},
            "ft ft in psi L/s bbl",
        ),
    ],
)
def test_units_follow_the_file_and_outlive_saving(pipe, sensor_units, chosen, expected, tmp_path):
    described = Pipeline(
        pipe={"length": pipe[0], "diameter": pipe[1], "roughness": 0, "wave_speed": 1000},
        sensors=[
            {"column": measures, "measures": measures, "position": 0, "unit": unit}
            for measures, unit in zip(("pressure", "flow"), sensor_units, strict=True)
        ],
        units=chosen,
    )
    assert " ".join(unit.name for unit in described.display_units) == expected
    described.save(tmp_path / "line.toml")
    assert Pipeline.load(tmp_path / "line.toml").display_units == described.display_units
    # A scan or a study that was begun before the units were changed goes on.
    assert "units" not in described.to_dict()


def test_a_unit_of_the_wrong_kind_is_refused():
    with pytest.raises(PipelineError, match=r"\[units\]: 'psi' is not a unit of flow"):
        Pipeline.from_dict(lab.pipeline.to_dict() | {"units": {"flow": "psi"}})
