"""Writing a map loses nothing unsaid, and what cannot be written is refused before the search."""

import datetime
import json
import sqlite3
from contextlib import closing
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equiclust.cli.commands import fit
from equiclust.cli.maps import geopackage

shapely, pyogrio, pyproj = map(pytest.importorskip, ("shapely", "pyogrio", "pyproj"))

ALBERS = "+proj=aea +lat_1=40 +lat_2=50 +lat_0=45 +lon_0=11 +ellps=GRS80 +units=m"
ONE = "-k 1 --features none --min-size 1"


def layers(path):
    return {name: pyogrio.read_arrow(path, layer=name)[1] for name, _ in pyogrio.list_layers(path)}


def test_a_geopackage_keeps_its_other_layers_and_tables(run, save_map):
    save_map("wards.shp")
    for name in ("roads", "Wards"):
        save_map("project.gpkg", layer=name)
    before = layers("project.gpkg")
    with closing(sqlite3.connect("project.gpkg")) as editor:
        editor.executescript(
            "pragma journal_mode=wal; create table notes(note text); insert into notes values ('kept');"
        )
        assert "new layer 'wards_clustered'" in run(f"fit wards.shp {ONE} -o project.gpkg").err
        assert "Only the layer 'wards_clustered'" in run("fit wards.shp -k 2 -o project.gpkg").err
        assert editor.execute("select count(distinct cluster) from wards_clustered").fetchall() == [(2,)]
        assert editor.execute("select * from notes").fetchall() == [("kept",)]
        assert editor.execute("pragma integrity_check").fetchall() == [("ok",)]
    assert all(layers("project.gpkg")[name].equals(table) for name, table in before.items())
    run(f"fit project.gpkg --sheet wards {ONE} -o project.gpkg", 2)
    run(f"fit project.gpkg --sheet wards {ONE} -o project.gpkg --overwrite")
    after = layers("project.gpkg")
    assert after["Wards"].drop_columns("cluster").equals(before["Wards"]) and after["roads"].equals(before["roads"])


def test_a_locked_geopackage_or_another_database_is_left_alone(run, save_map, monkeypatch):
    monkeypatch.setattr(geopackage, "_LOCK_SECONDS", 0.01)
    save_map("wards.shp")
    save_map("project.gpkg", layer="roads")
    with closing(sqlite3.connect("project.gpkg")) as editor, closing(sqlite3.connect("other.gpkg")) as other:
        editor.execute("begin immediate")
        other.execute("create table notes(note text)")
        assert "locked" in run(f"fit wards.shp {ONE} -o project.gpkg", 2).err
        run(f"fit wards.shp {ONE} -o other.gpkg", 2)
        assert other.execute("select name from sqlite_master").fetchall() == [("notes",)]
    assert list(layers("project.gpkg")) == ["roads"]


def test_a_workbook_of_several_sheets_is_not_replaced_unasked(run):
    import xlsxwriter

    with xlsxwriter.Workbook("book.xlsx") as book:
        book.add_worksheet("Plan"), book.add_worksheet("Budget")
    assert "'Budget'" in run(f"fit people.csv {ONE} -o book.xlsx", 2).err
    run(f"fit people.csv {ONE} -o book.xlsx --overwrite")


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_nothing_of_an_older_shapefile_stays(run, save_map, squares):
    save_map("out.shp", squares(x=0, y=0), crs="EPSG:32632", SPATIAL_INDEX="YES")
    Path("out.SBN").write_text("old")
    save_map("in.shp", crs=None)
    run(f"fit in.shp {ONE} -o out.shp")
    assert sorted(path.suffix for path in Path().glob("out.*")) == [".cpg", ".dbf", ".shp", ".shx"]
    found, window = pyogrio.read_arrow("out.shp", bbox=(10, 50, 10.1, 50.1))
    assert window["name"].to_pylist() == ["w0"] and found["crs"] is None


@pytest.mark.parametrize("extension", ["geojson", "parquet", "gpkg", "shp"])
def test_heights_and_a_projection_with_no_code_are_kept(run, save_map, squares, extension):
    shapes = shapely.force_3d(squares(x=1 / 3, y=3, step=10), 12.5)
    save_map("in.gpkg", shapes, crs=ALBERS)
    run(f"fit in.gpkg {ONE} -o out.{extension}")
    record = run(f"fit out.{extension} -k 1 --overwrite -o back.gpkg --json").json
    found, back = pyogrio.read_arrow("back.gpkg")
    after = shapely.from_wkb(back[found["geometry_name"]])
    assert shapely.equals_identical(shapely.normalize(after), shapely.normalize(shapes)).all()
    to_degrees = [pyproj.Transformer.from_crs(crs, 4326).transform(5e4, 1e5) for crs in (found["crs"], ALBERS)]
    assert to_degrees[0] == pytest.approx(to_degrees[1]) and record["features"] == ["geometry.x", "geometry.y"]


def test_a_second_column_of_geometry_is_kept_as_bytes(run, squares):
    marked = {"ARROW:extension:name": "geoarrow.wkb", "ARROW:extension:metadata": '{"crs": "own.wkt"}'}
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"}}}
    schema = pa.schema([pa.field(name, pa.binary(), metadata=marked) for name in ("shape", "other")])
    values = shapely.to_wkb(squares()).tolist()
    pq.write_table(pa.table([values, values], schema=schema.with_metadata({"geo": json.dumps(geo)})), "in.parquet")
    run(f"fit in.parquet {ONE} -o out.gpkg")
    assert layers("out.gpkg")["out"]["other"].to_pylist() == values


@pytest.mark.filterwarnings("ignore:Measured")
@pytest.mark.parametrize("extension", ["geojson", "gpkg", "shp"])
def test_measures_are_kept_or_said_to_be_lost(run, save_map, extension):
    save_map("in.gpkg", shapely.from_wkt(["LINESTRING M (1 2 7, 3 4 8)"]))
    said = run(f"fit in.gpkg {ONE} -o out.{extension}").err
    shape = shapely.from_wkb(pyogrio.read_arrow(f"out.{extension}")[1].columns[-1][0].as_py())
    assert not shape.has_z and shape.has_m != ("measures (M)" in said)


@pytest.mark.parametrize("extension", ["shp", "gpkg"])
def test_values_that_a_format_would_change_become_text(run, squares, extension):
    moment = datetime.datetime(2020, 1, 2, 3, 4, 5, 678901)
    columns = {
        "plain": [1234567.891, None],
        "tiny": [1e-20, 1.0],
        "huge": [1e30, 1.0],
        "long_id": [2**63 - 1, 1],
        "unsigned": pa.array([2**64 - 1, 1], pa.uint64()),
        "money": [Decimal("12345678901234567890.12"), None],
        "price": pa.array([Decimal("0.10"), None], pa.decimal128(38, 2)),
        "moment": [moment, None],
        "day": [moment.date(), None],
        "flag": [True, None],
        "kind": pa.array(["a", "b"]).dictionary_encode(),
        "nothing": [None, None],
        "geometry": shapely.to_wkb(squares()[:2]).tolist(),
    }
    geo = {"primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
    pq.write_table(pa.table(columns, metadata={"geo": json.dumps(geo)}), "in.parquet")
    said = run(f"fit in.parquet {ONE} -o out.{extension}").err
    back = pyogrio.read_arrow(f"out.{extension}")[1].to_pylist()[0]
    assert (back["plain"], back["day"], back["flag"], back["kind"]) == (1234567.891, moment.date(), True, "a")
    assert back["price"] == 0.1
    parsers = {"tiny": float, "huge": float, "long_id": int, "unsigned": int, "money": Decimal}
    for name, parse in (parsers | {"moment": datetime.datetime.fromisoformat}).items():
        assert (repr(name) in said) == isinstance(back[name], str), name
        assert (parse(back[name]) if repr(name) in said else back[name]) == pa.array(columns[name])[0].as_py()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit mixed.geojson -k 1 -o out.shp", "one kind of shape"),
        ("fit cased.csv -k 1 --coordinates lat,lon -o out.gpkg", "'a', 'A' apart"),
        ("fit cased.csv -k 1 --features none --min-size 1 --explain -o out.csv", "no features"),
        ("sweep absent.csv -k 1,2 -o out.gpkg", "no places"),
        ("coreset export absent.eqc -o out.shp", "no places"),
    ],
)
def test_refusals_come_before_the_search(run, save_map, squares, monkeypatch, line, words):
    monkeypatch.setattr(fit, "_fitted", None)
    save_map("mixed.geojson", [squares()[0], shapely.Point(10, 50)])
    Path("cased.csv").write_text("a,A,lat,lon\nx,y,50,10\n")
    assert words in run(line, 2).err and not list(Path().glob("out.*"))


@pytest.mark.parametrize(
    ("extension", "read"), [("csv", partial(pl.read_csv, infer_schema=False)), ("xlsx", pl.read_excel)]
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_geometry_is_left_out_of_cells_that_are_too_small(run, save_map, squares, extension, read):
    save_map("detailed.shp", shapely.segmentize(squares(), 4e-4))
    assert "geometry is left out" in run(f"fit detailed.shp {ONE} -o out.{extension}").err
    assert read(f"out.{extension}").columns == ["name", "cluster"]
    save_map("simple.shp", crs="EPSG:32632")
    assert "coordinate system" in run(f"fit simple.shp {ONE} -o out.{extension}").err
    assert np.all(shapely.equals(shapely.from_wkb(read(f"out.{extension}")["wkb_geometry"].to_list()), squares()))
