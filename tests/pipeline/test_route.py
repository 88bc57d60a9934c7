import json

import pytest

from pfleak import PipelineError
from pfleak.pipeline.route import distances_along, length_warnings, load_route, point_at, stretch

POINTS = [[10.0, 50.0], [10.0, 50.01], [10.02, 50.01]]
LINE = {"type": "LineString", "coordinates": POINTS}
FEATURE = {"type": "Feature", "geometry": LINE, "properties": None}
STATION = {"type": "Feature", "geometry": {"type": "Point", "coordinates": POINTS[0]}}


@pytest.mark.parametrize(
    "geojson",
    [
        LINE,
        FEATURE,
        {"type": "FeatureCollection", "features": [STATION, FEATURE]},
        {"type": "MultiLineString", "coordinates": [POINTS[:2], POINTS[1:]]},
        {"type": "LineString", "coordinates": [[*point, 120] for point in POINTS]},
    ],
)
def test_every_form_gives_the_same_route(geojson, tmp_path):
    path = tmp_path / "line.geojson"
    path.write_text(json.dumps(geojson), encoding="utf-8-sig")
    assert load_route(path) == load_route(geojson) == tuple(map(tuple, POINTS))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{", "not valid JSON"),
        (json.dumps(STATION), "no LineString"),
        (json.dumps({"features": [FEATURE, FEATURE]}), "does not continue"),
        ("[[500000, 4649776], [500100, 4649776]]", "point 1.*off the globe"),
        ("[[1, 2], [NaN, 2]]", "point 2.*off the globe"),
        ('[[1, 2], ["3", 4]]', "point 2.*is not"),
        ("[[1, 2], [1, 2]]", "two different points"),
        ("7", "not a list"),
    ],
)
def test_a_bad_route_names_the_file_and_the_cause(content, cause, tmp_path):
    (tmp_path / "line.geojson").write_text(content)
    with pytest.raises(PipelineError, match=f"line.geojson.*{cause}"):
        load_route(tmp_path / "line.geojson")


def test_chainage_follows_the_globe():
    assert distances_along(((0, 0), (0, 90)))[-1] == pytest.approx(10_002e3, rel=1e-3)
    assert distances_along(((0, 60), (1, 60)))[-1] == pytest.approx(55_800, rel=5e-3)


def test_points_are_placed_by_distance_and_not_by_vertex():
    route = ((0.0, 0.0), (0.0, 0.01), (0.03, 0.01))
    assert point_at(route, 0.5) == pytest.approx((0.01, 0.01))
    assert stretch(route, 0.125, 0.5) == ((0, 0.005), (0, 0.01), (0.01, 0.01))


def test_a_route_may_cross_the_antimeridian():
    assert point_at(((179.9, 0), (-179.9, 0)), 0.75) == pytest.approx((-179.95, 0))


def test_only_a_length_that_disagrees_warns():
    route = ((0, 0), (0.01, 0))
    assert not length_warnings(route, 1120)
    assert "1,112 m long but the pipe is 1,500 m" in length_warnings(route, 1500)[0]


def test_names_in_a_route_file_may_be_in_any_code_page(tmp_path):
    text = '{"type": "LineString", "name": "Süd", "coordinates": [[0, 0], [1, 0]]}'
    (tmp_path / "a.geojson").write_text(text, encoding="cp1252")
    assert load_route(tmp_path / "a.geojson") == ((0, 0), (1, 0))
