"""A geographic table's shapes, and the one place that stands for each of them."""

import json
from dataclasses import replace

import numpy as np
import polars as pl

from equiclust.cli.tables.table import Layer, Table, TableError, unique_names

from .crs import in_degrees
from .extra import geo_module


def shapes_of(table: Table) -> np.ndarray:
    """Each row's Shapely geometry, or None."""
    assert table.layer is not None
    shapely, values = geo_module("shapely", f"The geometry of {table.name}"), table.frame[table.layer.column]
    read = shapely.from_wkb if values.dtype == pl.Binary else shapely.from_geojson
    try:
        shapes = read(values.to_numpy(), on_invalid="ignore")
    except NotImplementedError:
        raise TableError(f"{table.name} has curved shapes. Convert them to straight segments first.") from None
    if len(broken := np.flatnonzero(shapely.is_missing(shapes) & values.is_not_null().to_numpy())):
        raise TableError(f"The geometry on {table.where(int(broken[0]))} of {table.name} is not valid. Correct it.")
    return shapes


def with_geometry(table: Table, values: pl.Series) -> Table:
    """The table with its shapes in another encoding."""
    assert table.layer is not None
    return replace(table, frame=table.frame.with_columns(values.alias(table.layer.column)))


def with_wkb(table: Table) -> Table:
    """The table with its geometry as WKB."""
    assert table.layer is not None
    if table.frame[table.layer.column].dtype == pl.Binary:
        return table
    binary = geo_module("shapely", "Converting geometry").to_wkb(shapes_of(table), flavor="iso")
    return with_geometry(table, pl.Series(binary.tolist(), dtype=pl.Binary))


def geometry_types(shapes: np.ndarray) -> list[str]:
    """The types that occur, as GDAL and GeoParquet name them: "Polygon", "Point Z"."""
    shapely = geo_module("shapely", "Converting geometry")
    present = shapes[~shapely.is_missing(shapes)]
    firsts = np.unique(2 * shapely.get_type_id(present) + shapely.has_z(present), return_index=True)[1]
    return [shape.geom_type + " Z" * shape.has_z for shape in present[firsts]]


def with_places(table: Table, points: np.ndarray | None = None) -> Table:
    """The table with two columns for each row's place: these x and y `points`, or else the shapes' centroids."""
    layer = table.layer
    assert layer is not None
    if points is not None:
        areas, geographic = False, in_degrees(layer.crs, points)
    else:
        shapely, shapes = geo_module("shapely", f"The geometry of {table.name}"), shapes_of(table)
        areas = bool((shapely.get_dimensions(shapes) > 0).any())
        points = shapely.bounds(shapely.centroid(shapes))[:, :2]
        if geographic := in_degrees(layer.crs, points):
            _mend_date_line(points, shapes)
    axes = (
        {"latitude": points[:, 1], "longitude": points[:, 0]} if geographic else dict(zip("xy", points.T, strict=True))
    )
    names = unique_names([*table.frame.columns, *(f"geometry.{axis}" for axis in axes)])[-2:]
    frame = table.frame.with_columns(
        pl.Series(*each, nan_to_null=True) for each in zip(names, axes.values(), strict=True)
    )
    notices = table.notices
    if layer.crs is None:
        reading = "degrees" if geographic else "lengths on a plane"
        notices += (f"{table.name} names no coordinate system, so its coordinates are read as {reading}.",)
    layer = replace(layer, places=tuple(names), geographic=geographic, areas=areas)
    return replace(table, frame=frame, layer=layer, notices=notices)


def _mend_date_line(centroids: np.ndarray, shapes: np.ndarray) -> None:
    """Correct, in place, the centroid of each shape that crosses the date line or is cut there.

    Such a shape seems to span most of the Earth, but leaves out more than half of all longitudes in its middle.
    """
    shapely = geo_module("shapely", "Finding centroids")
    west, _, east, _ = shapely.bounds(shapes).T
    for row in np.flatnonzero(east - west > 180):
        coordinates = shapely.get_coordinates(shapes[row])
        longitudes = np.unique(coordinates[:, 0])
        before_gap = longitudes[np.diff(longitudes).argmax()]
        coordinates[coordinates[:, 0] <= before_gap, 0] += 360
        if 0 < np.ptp(coordinates[:, 0]) < 180:
            joined = shapely.centroid(shapely.set_coordinates(shapely.force_2d(shapes[row]), coordinates))
            centroids[row] = (joined.x + 180) % 360 - 180, joined.y


def with_points(table: Table, latitudes: np.ndarray, longitudes: np.ndarray) -> Table:
    """A plain table as a layer of points."""
    column = unique_names([*table.frame.columns, "geometry"])[-1]
    points = [
        None if np.isnan(x + y) else json.dumps({"type": "Point", "coordinates": [x, y]})
        for x, y in zip(longitudes.tolist(), latitudes.tolist(), strict=True)
    ]
    return replace(table, frame=table.frame.with_columns(pl.Series(column, points, pl.String)), layer=Layer(column))
