import base64
import io
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from markupsafe import escape

from pfleak import Leak, PipelineError, Result
from pfleak.report.drawings import line_map
from pfleak.report.page import result_page
from tests.report.examples import AWKWARD, full_result, line, panel


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    full_result().report(path)
    return path.read_text(encoding="utf-8")


def test_the_verdict_comes_first(page):
    headings = re.findall(r"<h[12][^>]*>([^<:]*)", page)
    assert headings == [
        "2 leaks detected",
        "Timeline",
        "Leaks",
        "Map",
        "Evidence",
        "Data quality",
        "Settings",
    ]


def test_the_report_needs_no_other_file(page):
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:", "#qual"}
    assert "url(" not in page and "<script" not in page


def test_names_stay_text(page):
    for html in (page, full_result()._repr_html_()):
        assert "<b>" not in html and str(escape(AWKWARD)) in html
    chart = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]*)', page)[1]))
    assert list(chart.itertext()).count(AWKWARD) == 4


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (Result(detected=False), "No leak detected"),
        (Result(detected=True, onset=0, pipeline=line(None)), "could not be determined"),
        (Result(detected=True, position=0, position_interval=(0, 0), pipeline=line()), "50.000000° N"),
    ],
)
def test_sparse_results_have_a_page_and_a_summary(result, words):
    assert words in result_page(result) and words in result._repr_html_()


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("count", [0, 1, 5])
def test_plot_draws_a_chart_per_panel(count):
    figure = replace(full_result(), evidence=[panel()] * count).plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert [axes.get_title("left") for axes in figure.axes] == [AWKWARD] * count
    plt.close(figure)


def test_the_map_has_north_up_and_one_scale():
    drawing = line_map([Leak(position=500)], line())
    inlet, corner, outlet = np.array(drawing["route"])
    north, east = inlet[1] - corner[1], outlet[0] - corner[0]
    assert north > 0 and east == pytest.approx(north, rel=0.01)
    assert drawing["leaks"][1] == pytest.approx((inlet + corner) / 2, abs=0.3)


def test_geojson_holds_the_route_and_every_leak(tmp_path):
    full_result().to_geojson(tmp_path / "leaks.geojson")
    features = json.loads((tmp_path / "leaks.geojson").read_text())["features"]
    assert [feature["properties"]["kind"] for feature in features] == ["route", "leak", "interval", "leak"]
    assert features[1]["geometry"]["coordinates"] == pytest.approx([10, 50.0045], abs=1e-5)
    assert features[3]["geometry"] is None


def test_geojson_needs_a_route(tmp_path):
    with pytest.raises(PipelineError, match="Add route"):
        Result(detected=False, pipeline=line(None)).to_geojson(tmp_path / "leaks.geojson")
