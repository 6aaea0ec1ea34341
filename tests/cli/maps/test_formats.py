"""Geographic files come back as they were, read by other libraries; and neighbours are those of the geometry."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial import Delaunay

from equiclust.cli.maps.neighbors import delaunay_pairs
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import TableError

shapely, pyogrio = pytest.importorskip("shapely"), pytest.importorskip("pyogrio")


def collection(geometries, **members):
    features = [
        {
            "type": "Feature",
            "id": f"f{row}",
            "geometry": shape,
            "properties": {"n": row, "odd": [1, "a"] if row else 2.0},
        }
        for row, shape in enumerate(geometries)
    ]
    return {"type": "FeatureCollection", **members, "features": features}


def points(n=12):
    return [{"type": "Point", "coordinates": [5 + row / 7, 50 + row % 3 / 9, 12]} for row in range(n)]


def test_geojson_points_need_no_extra_and_come_back_unchanged(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    document = collection([*points(), None], name="towns", bbox=[5, 50, 7, 51])
    Path("in.json").write_text(json.dumps(document, indent=1))
    record = run("fit in.json -k 2 --missing drop -o out.geojson --json").json
    out = json.loads(Path("out.geojson").read_text())
    labels = [feature["properties"].pop("cluster") for feature in out["features"]]
    assert out == document and set(labels[:-1]) == {0, 1} and labels[-1] is None and record["cost_unit"] == "km"
    assert 50 <= record["clusters"][0]["center"]["geometry.latitude"] < 51
    Path("in.json").write_text(json.dumps(collection([{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}])))
    assert "pip install 'equiclust[geo]'" in run("fit in.json -k 1", 2).err


def test_coordinates_become_points(run):
    Path("in.csv").write_text("code,lat,lon\n007,50.5,5\n010,51,6.25\n")
    for name in ("out.geojson", "out.gpkg"):
        run(f"fit in.csv -k 1 --coordinates lat,lon -o {name}")
        _, _, shapes, fields = pyogrio.raw.read(name)
        assert shapely.get_coordinates(shapely.from_wkb(shapes)).tolist() == [[5, 50.5], [6.25, 51]]
        assert fields[0].tolist() == ["007", "010"]
    assert "--coordinates" in run("fit in.csv -k 1 -o out.geojson", 2).err


@pytest.mark.parametrize("extension", ["gpkg", "shp"])
def test_polygons_keep_their_own_coordinate_system(run, extension):
    squares = [shapely.box(x, y, x + 100, y + 100) for x in range(400_000, 400_400, 100) for y in (5e6, 5e6 + 100)]
    columns = {"people": [2**40, None, *range(6)], "name": list("äbcdefgh"), "shape": shapely.to_wkb(squares).tolist()}
    source, out = f"in.{extension}", f"out.{extension}"
    pyogrio.write_arrow(pa.table(columns), source, geometry_name="shape", geometry_type="Polygon", crs="EPSG:25832")
    record = run(f"fit {source} -k 2 --equal-size -o {out} --json --report out.html").json
    (_, before), (found, after) = (pyogrio.read_arrow(name, return_fids=True) for name in (source, out))
    assert after.drop_columns("cluster").equals(before) and found["crs"] == "EPSG:25832"
    assert sorted(cluster["center"]["geometry.x"] for cluster in record["clusters"]) == [400_100, 400_300]
    assert "Thin lines are the areas" in Path("out.html").read_text("utf-8")
    run(f"fit {source} -k 2 -o out.geojson")
    assert shapely.equals(shapely.from_wkb(pyogrio.raw.read("out.geojson")[2]), squares).all()
    assert "End -o in .gpkg" in run(f"fit {source} -k 2 --explain -o other.shp", 2).err
    if extension == "shp":
        Path("zipped").mkdir()
        for name in Path().glob("in.*"):
            shutil.copy(name, "zipped")
        assert read_table_or_map(shutil.make_archive("in", "zip", "zipped")).frame["name"][0] == "ä"


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        ({"type": "Point", "coordinates": ["5", 50]}, "two numbers"),
        ({"type": "Polygon", "coordinates": 3}, "not valid"),
    ],
)
def test_bad_geometry_is_placed(people, geometry, words):
    Path("in.json").write_text(json.dumps(collection([*points(2), geometry])))
    with pytest.raises(TableError, match=f"row 3 .* {words}"):
        read_table_or_map("in.json")


def test_delaunay_neighbours():
    places = np.random.default_rng(0).random((30, 2))
    sides = {
        tuple(sorted(pair))
        for corners in Delaunay(places).simplices
        for pair in zip(corners, np.roll(corners, 1), strict=True)
    }
    assert set(map(tuple, delaunay_pairs(places))) == sides
    on_a_line = np.array([[2.0, 2], [0, 0], [1, 1], [1, 1]])
    assert delaunay_pairs(on_a_line).tolist() == [[0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]
    assert delaunay_pairs(np.zeros((1, 2))).shape == (0, 2)
