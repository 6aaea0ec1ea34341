"""Reading and writing GeoJSON. Points need no extra; other shapes need Shapely for their centroids."""

import json
import re
from dataclasses import replace
from typing import IO, Any

import numpy as np
import polars as pl

from equiclust.cli.tables.json_records import JsonRecords, as_json, check_depth, frame_of, objects_of
from equiclust.cli.tables.table import Layer, Table, TableError, unique_names

from . import crs
from .extra import geo_module
from .layers import shapes_of, with_geometry, with_places


def read_geojson(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from a FeatureCollection in UTF-8."""
    check_depth(data, source.name)
    try:
        document = json.loads(data.decode())
    except ValueError as error:
        raise TableError(f"{source.name} cannot be read as GeoJSON ({error}). Correct it, or check --format.") from None
    return from_collection(document, source)


def from_collection(document: Any, source: Table) -> Table:
    """Fill `source` from a FeatureCollection that has been parsed."""
    features = _features(document, source.name)
    properties = [feature.get("properties") or {} for feature in features]
    frame = frame_of(properties, source.name)
    names = unique_names([*frame.columns, "id", "geometry"])
    if any("id" in feature for feature in features):
        ids = frame_of([{names[-2]: feature.get("id")} for feature in features], source.name)
        frame = pl.DataFrame([*frame.iter_columns(), ids.to_series()])
    shapes = [feature.get("geometry") for feature in features]
    geometry = pl.Series(names[-1], [None if shape is None else as_json(shape) for shape in shapes], pl.String)
    # What is written back: the document, with each feature's properties and geometry left to the table.
    emptied = [feature | {"properties": None, "geometry": None} for feature in features]
    layer = Layer(
        geometry.name, crs=_crs(document, source.name), details={"document": document | {"features": emptied}}
    )
    native = JsonRecords(pl.Series(list(map(as_json, properties)), dtype=pl.String))
    table = replace(source, frame=pl.DataFrame([*frame.iter_columns(), geometry]), native=native, layer=layer)
    if all(shape is None or (isinstance(shape, dict) and shape.get("type") == "Point") for shape in shapes):
        return with_places(table, np.array([_point(table, row, shape) for row, shape in enumerate(shapes)]))
    return with_places(table)


def _features(document: Any, name: str) -> list[dict[str, Any]]:
    features = document.get("features") if isinstance(document, dict) else None
    if not isinstance(features, list):
        raise TableError(f"{name} is not a GeoJSON FeatureCollection: it has no list of features. Check --format.")
    if not features:
        raise TableError(f"{name} has no rows.")
    for number, feature in enumerate(features, 1):
        if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
            raise TableError(f"Feature {number:,} of {name} is not an object with properties. Correct it.")
    return features


def _crs(document: dict[str, Any], name: str) -> str | None:
    """The standard has only WGS 84, but its first version let a file name another system, or link to one."""
    match document.get("crs"):
        case None:
            return crs.WGS84
        case {"properties": {"name": given}} | (str() as given):
            return crs.checked(given, name)
        case {"type": "EPSG", "properties": {"code": code}}:
            return crs.checked(f"EPSG:{code}", name)
        case {"properties": {"href": address}}:
            # The link is not followed, but the usual ones spell out a code.
            found = re.search(r"(?i)/epsg/(?:0/)?(\d+)", str(address))
            return f"EPSG:{found[1]}" if found else None
    return None


def _point(table: Table, row: int, shape: dict[str, Any] | None) -> tuple[float, float]:
    if shape is None or shape.get("coordinates") == []:
        return np.nan, np.nan
    match shape.get("coordinates"):
        case [int() | float() as x, int() | float() as y, *_] if max(abs(x), abs(y)) < 1e300:
            return float(x), float(y)
    raise TableError(f"The point on {table.where(row)} of {table.name} needs two numbers as coordinates. Correct it.")


def for_geojson(table: Table, name: str) -> tuple[Table, list[str]]:
    """The table with its geometry as GeoJSON text and its coordinate system in the document; and notices."""
    layer = table.layer
    assert layer is not None
    if table.frame[layer.column].dtype == pl.String:
        return table, []
    shapely, shapes, notices = geo_module("shapely", f"Writing {name}"), shapes_of(table), []
    document: dict[str, Any] = {"type": "FeatureCollection"}
    if layer.crs is None:
        notices.append(f"The coordinate system is unknown, and programs will read {name} as degrees in WGS 84.")
    elif not crs.is_wgs84(layer.crs) and not (system := crs.as_name(layer.crs)).endswith("CRS84"):
        document["crs"] = {"type": "name", "properties": {"name": system}}
        notices.append(f"{name} keeps its own coordinate system. GIS programs read that, but web maps expect WGS 84.")
    if shapely.geos_version >= (3, 12) and (measured := shapely.has_m(shapes)).any():
        notices.append(f"{name} does not keep the measures (M) of the shapes.")
        for rows, dimensions in ((measured & shapely.has_z(shapes), 3), (measured & ~shapely.has_z(shapes), 2)):
            shapes[rows] = shapely.from_wkb(shapely.to_wkb(shapes[rows], output_dimension=dimensions))
    texts = pl.Series(shapely.to_geojson(shapes).tolist(), dtype=pl.String)
    return with_geometry(replace(table, layer=replace(layer, details={"document": document})), texts), notices


def write_geojson(file: IO[bytes], table: Table) -> None:
    """One feature a line. The table's geometry is GeoJSON text."""
    layer = table.layer
    assert layer is not None
    document = layer.details.get("document", {"type": "FeatureCollection"})
    features = document.get("features") or [{"type": "Feature"}] * table.frame.height
    properties, shapes = objects_of(table, [layer.column]), table.frame[layer.column].fill_null("null")
    lines = (_joined(*each) for each in zip(features, properties, shapes, strict=True))
    members = {key: as_json(value) for key, value in document.items() if key != "features"}
    file.write(_object(members | {"features": "[\n" + ",\n".join(lines) + "\n]"}).encode() + b"\n")


def _joined(feature: dict[str, Any], properties: str, geometry: str) -> str:
    members = {key: as_json(value) for key, value in feature.items()}
    return _object(members | {"properties": properties, "geometry": geometry})


def _object(members: dict[str, str]) -> str:
    return "{" + ",".join(f"{as_json(key)}:{text}" for key, text in members.items()) + "}"
