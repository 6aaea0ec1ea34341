"""Maps are read as GIS programs save them, and reading one opens no other file."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equiclust.cli.maps.layers import shapes_of
from equiclust.cli.maps.reading import read_table_or_map as read
from equiclust.cli.tables import ReadOptions, TableError

shapely, pyogrio, pyproj = map(pytest.importorskip, ("shapely", "pyogrio", "pyproj"))


def point_in(crs):
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [10, 50]}}
    Path("in.json").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))
    return "in.json"


def geoparquet(values, **facts):
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB", **facts}}}
    columns = {"a": range(len(values)), "b": range(len(values)), "shape": values}
    pq.write_table(pa.table(columns, metadata={"geo": json.dumps(geo)}), "in.parquet")
    return "in.parquet"


def test_a_file_that_points_to_another_is_refused(save_map):
    with zipfile.ZipFile("in.zip", "w") as archive:
        source = f"<SrcDataSource>{Path('people.csv').resolve()}</SrcDataSource>"
        archive.writestr("in.shp", f"<OGRVRTDataSource><OGRVRTLayer name='people'>{source}</OGRVRTLayer>")
    save_map("in.gpkg")
    with closing(sqlite3.connect("in.gpkg")) as database, database:
        database.execute("pragma writable_schema = on")
        virtual = "CREATE VIRTUAL TABLE v USING VirtualOGR('people.csv')"
        database.execute("insert into sqlite_master values ('table', 'v', 'v', 0, ?)", [virtual])
    Path("in.kml").write_text('<!DOCTYPE kml [<!ENTITY e SYSTEM "people.csv">]><kml><name>&e;</name></kml>')
    save_map("in.shp")
    Path("in.prj").write_text('PROJCS["own",EXTENSION["PROJ4","+init=./own:1"]]')
    for name, words in {"zip": "not a shapefile", "gpkg": "elsewhere", "kml": "entities", "shp": "refers"}.items():
        with pytest.raises(TableError, match=words):
            read(f"in.{name}")


@pytest.mark.parametrize("name", ["own.wkt", "/vsizip/own.zip/a", "file:///own.wkt", "+proj=utm +init=./own:1"])
def test_a_coordinate_system_cannot_be_a_file(people, name):
    Path("own.wkt").write_text(pyproj.CRS(4326).to_wkt())
    for path in (point_in({"properties": {"name": name}}), geoparquet([shapely.Point(1, 2).wkb], crs=name)):
        with pytest.raises(TableError, match="never opened"):
            read(path)


@pytest.mark.parametrize(
    ("given", "crs", "degrees"),
    [
        ({"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}, "OGC:CRS84", True),
        ({"properties": {"name": "urn:ogc:def:crs:EPSG::4258"}}, "EPSG:4258", True),
        ({"properties": {"name": "epsg:25832"}}, "EPSG:25832", False),
        ({"type": "EPSG", "properties": {"code": 25832}}, "EPSG:25832", False),
        ({"type": "link", "properties": {"href": "ref/epsg/25832/proj4/"}}, "EPSG:25832", False),
        ({"type": "link", "properties": {"href": "own.wkt"}}, None, True),
    ],
)
def test_codes_of_coordinate_systems(people, given, crs, degrees):
    layer = read(point_in(given)).layer
    assert (layer.crs, layer.geographic) == (crs, degrees)


def test_edits_in_the_write_ahead_log_count(save_map):
    save_map("in.gpkg", layer="wards")
    with closing(sqlite3.connect("in.gpkg")) as editor:
        editor.executescript("pragma journal_mode=wal; delete from wards where fid > 3;")
        table = read("in.gpkg")
    assert table.frame["name"].to_list() == ["w0", "w1", "w2"] and not table.notices


@pytest.mark.parametrize(
    ("word", "encoding", "unmarked"),
    [("Kraków", "cp1252", "read as cp1252"), ("Москва", "cp1251", "is not UTF-8"), ("Łódź", "utf-8", None)],
)
def test_encodings_of_shapefiles(save_map, word, encoding, unmarked):
    save_map("in.shp", columns={word[:5]: [word, None, "a", word]}, encoding=encoding)
    assert read("in.shp").frame[word[:5]].to_list() == [word, None, "a", word]
    Path("in.cpg").unlink()
    assert read("in.shp", ReadOptions(encoding=encoding)).frame[word[:5]][0] == word
    if unmarked != "is not UTF-8":
        table = read("in.shp")
        assert table.frame[word[:5]][0] == word and (unmarked in table.notices[0] if unmarked else not table.notices)
        return
    with pytest.raises(TableError, match=f"{unmarked}.*--encoding"):
        read("in.shp")
    header = bytearray(Path("in.dbf").read_bytes())
    header[29] = 0xC9
    Path("in.dbf").write_bytes(header)
    assert read("in.shp").frame[word[:5]][0] == word
    Path("in.cpg").write_text("UTF-8")
    with pytest.raises(TableError, match="--encoding"):
        read("in.shp")


def test_a_zipped_folder_of_shapefiles(save_map, squares):
    Path("maps/deep").mkdir(parents=True)
    save_map("maps/deep/wards.shp")
    save_map("maps/towns.shp", squares(3))
    Path("maps/._wards.shp").write_text("from macOS")
    Path("maps/towns.dbf").rename("maps/towns.DBF")
    archive = shutil.make_archive("all", "zip", ".", "maps")
    assert [read(archive, ReadOptions(sheet=name)).frame["name"][-1] for name in ("wards", "towns")] == ["w3", "w8"]
    assert "--sheet" in read(archive).notices[0]


def test_kml_as_gdal_writes_it_and_zipped(save_map, squares):
    shapes = [squares()[0].difference(shapely.box(10.01, 50.01, 10.02, 50.02)), shapely.MultiPolygon(squares()[::3])]
    shapes += [shapely.Point(1, 2, 3), shapely.LineString([(0, 0), (1, 1)])]
    save_map("in.kml", shapes, {"people": [1.5, 2, 3, 4], "code": ["007", "é", "c", "d"]}, driver="KML")
    with zipfile.ZipFile("in.kmz", "w") as archive:
        archive.write("in.kml", "doc.kml")
        archive.writestr("images/icon.png", "")
    for table in map(read, ("in.kml", "in.kmz")):
        assert table.frame.select("name", "people", "code").rows()[:2] == [("w0", 1.5, "007"), ("w1", 2, "é")]
        assert shapely.equals(shapes_of(table), shapes).all() and shapes_of(table)[2].z == 3


def test_kml_folders_become_a_column_and_links_are_not_followed(people):
    mark = "<Placemark><Point><coordinates> 5, 50 </coordinates></Point></Placemark>"
    folders = "".join(f"<Folder><name>{name}</name>{mark}</Folder>" for name in "ab")
    Path("in.kml").write_text(
        f"<kml><Document>{folders}<NetworkLink><href>more.kml</href></NetworkLink></Document></kml>"
    )
    table = read("in.kml")
    assert table.frame.select("folder", *table.layer.places).rows() == [("a", 50, 5), ("b", 50, 5)]
    assert "NetworkLink" in table.notices[0]


def test_geoparquet_is_a_map_in_either_encoding(run, squares):
    shapes = squares(x=0, y=0, step=10)
    nested = [[[{"x": x, "y": y} for x, y in shape.exterior.coords]] for shape in shapes]
    system = pyproj.CRS(32632).to_json_dict()
    for values, encoding in ((shapely.to_wkb(shapes).tolist(), "WKB"), (nested, "polygon")):
        record = run(f"fit {geoparquet(values, crs=system, encoding=encoding)} -k 1 -o out.parquet --json").json
        assert record["clusters"][0]["center"] == {"geometry.x": 10, "geometry.y": 10}
        out = pq.read_table("out.parquet")
        assert json.loads(out.schema.metadata[b"geo"])["columns"]["shape"] == {"encoding": "WKB", "crs": system}
        assert shapely.equals(shapely.from_wkb(out["shape"]), shapes).all()
    assert "by its places" in run("fit in.parquet -k 1 --workers 1", 2).err


def test_parquets_own_geometry_type_is_a_map(people):
    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b'{"crs": "EPSG:32632"}'

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, _):
            return cls(storage, "geoarrow.wkb")

    values = Wkb(pa.binary(), "geoarrow.wkb").wrap_array(pa.array([shapely.Point(1, 2).wkb]))
    pq.write_table(pa.table({"shape": values}), "in.parquet", store_schema=False)
    if "Geometry" not in str(pq.ParquetFile("in.parquet").schema[0].logical_type):
        pytest.skip("This PyArrow has no geometry type.")
    table = read("in.parquet")
    assert table.layer.crs == "EPSG:32632" and table.frame.select(table.layer.places).row(0) == (1, 2)


def test_centroids_at_the_date_line(save_map):
    box = shapely.box
    shapes = [shapely.MultiPolygon([box(179, -17, 180, -16), box(-180, -17, -177, -16)])]
    shapes += [shapely.Polygon([(177, 0), (-179, 0), (-179, 2), (177, 2)]), box(-180, -90, 180, -60)]
    save_map("in.geojson", [*shapes, shapely.MultiPoint([(178, 5), (-176, 5)])])
    table = read("in.geojson")
    assert table.frame.select(table.layer.places).rows() == [(-16.5, -179), (1, 179), (-75, 0), (5, -179)]


def test_candidates_in_another_projection_are_refused(run, save_map):
    save_map("in.gpkg", crs="EPSG:32632")
    save_map("same.shp", crs="EPSG:32632")
    save_map("other.gpkg", crs="EPSG:32633")
    run("fit in.gpkg -k 1 --candidates same.shp")
    assert "different coordinate systems" in run("fit in.gpkg -k 1 --candidates other.gpkg", 2).err
