"""A geographic table: its column of geometry, each row's place, and which rows are neighbours."""

import importlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from .table import Table, TableError, unique_names


@dataclass(frozen=True, eq=False)
class Layer:
    """Where a table's frame holds its geometry.

    Attributes:
        column: the geometry, as GeoJSON text or as WKB.
        places: two more columns, which are never written: latitude and longitude if `geographic`, or else x and y.
        areas: whether any row is more than a point.
        crs: the coordinate system, as GDAL takes it.
        details: what else the writer of the same format needs.
    """

    column: str
    places: tuple[str, ...] = ()
    geographic: bool = True
    areas: bool = False
    crs: str | None = "EPSG:4326"
    details: dict[str, Any] = field(default_factory=dict)


def geo_module(name: str, purpose: str) -> Any:
    """One of the modules of the extra `geo`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise TableError(f"{purpose} needs {name}. Install it with: pip install 'equiclust[geo]'") from None


def shapes_of(table: Table) -> np.ndarray:
    """Each row's Shapely geometry, or None."""
    assert table.layer is not None
    shapely, values = geo_module("shapely", f"The geometry of {table.name}"), table.frame[table.layer.column]
    read = shapely.from_wkb if values.dtype == pl.Binary else shapely.from_geojson
    shapes = read(values.to_numpy(), on_invalid="ignore")
    if len(broken := np.flatnonzero(shapely.is_missing(shapes) & values.is_not_null().to_numpy())):
        raise TableError(f"The geometry on {table.where(int(broken[0]))} of {table.name} is not valid. Correct it.")
    return shapes


def with_places(table: Table, points: np.ndarray | None = None) -> Table:
    """The table with the columns of its layer's places: these x and y `points`, or else the shapes' centroids."""
    layer = table.layer
    assert layer is not None
    areas = False
    if points is None:
        shapely, shapes = geo_module("shapely", f"The geometry of {table.name}"), shapes_of(table)
        points = shapely.bounds(shapely.centroid(shapes))[:, :2]
        areas = bool((shapely.get_type_id(shapes) > 0).any())
    geographic = _in_degrees(layer.crs, points)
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


def _in_degrees(crs: str | None, points: np.ndarray) -> bool:
    """A bare code does not say what its units are, but projected places never all lie within metres of the origin."""
    if crs is not None and crs.startswith(("PROJ", "LOCAL", "ENG")):
        return False
    if crs is not None and (crs.startswith("GEOG") or crs.endswith((":4326", "CRS84"))):
        return True
    return not (np.abs(points) > (360, 90)).any()


def with_points(table: Table, latitudes: np.ndarray, longitudes: np.ndarray) -> Table:
    """A plain table as a layer of points."""
    column = unique_names([*table.frame.columns, "geometry"])[-1]
    points = [
        None if np.isnan(x + y) else json.dumps({"type": "Point", "coordinates": [x, y]})
        for x, y in zip(longitudes.tolist(), latitudes.tolist(), strict=True)
    ]
    return replace(table, frame=table.frame.with_columns(pl.Series(column, points, pl.String)), layer=Layer(column))


def touching(shapes: np.ndarray) -> np.ndarray:
    """The pairs of shapes that share an edge or a corner, or overlap."""
    pairs = geo_module("shapely", "Finding neighbours").STRtree(shapes).query(shapes, predicate="intersects").T
    return pairs[pairs[:, 0] < pairs[:, 1]]


def delaunay_pairs(points: np.ndarray) -> np.ndarray:
    """The edges of the Delaunay triangulation. Rows at one place are neighbours, and share their other neighbours."""
    from scipy import sparse

    places, firsts, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    edges, place_of = _edges(places), place_of.ravel()
    graph = sparse.coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(len(places),) * 2).tocsr()
    rows, others = (graph + graph.T)[place_of].nonzero()
    order = np.argsort(place_of, kind="stable")
    alike = np.column_stack([order[:-1], order[1:]])[np.diff(place_of[order]) == 0]
    return np.unique(np.sort(np.vstack([np.column_stack([rows, firsts[others]]), alike]), axis=1), axis=0)


def _edges(places: np.ndarray) -> np.ndarray:
    """The places are distinct and sorted, so those on one line are neighbours in that order."""
    from scipy.spatial import Delaunay, QhullError

    try:
        found = Delaunay(places - places.mean(axis=0))
    except QhullError:
        return np.column_stack([np.arange(len(places) - 1), np.arange(1, len(places))])
    sides = np.column_stack([found.simplices.ravel(), np.roll(found.simplices, 1, axis=1).ravel()])
    # A place that is too near another to be a corner comes with its nearest corner.
    return np.vstack([sides, found.coplanar[:, [0, 2]]])
