"""GeoParquet: a Parquet file whose metadata, under the key `geo`, describes its columns of geometry."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equiclust.cli.tables.parquet import ArrowColumns
from equiclust.cli.tables.table import Layer, Table, TableError

from . import crs
from .extra import geo_module
from .layers import geometry_types, shapes_of, with_geometry, with_places, with_wkb


def as_map(table: Table) -> Table:
    """A table that was read from GeoParquet, with its layer and places."""
    try:
        described = json.loads(table.native.metadata[b"geo"])
        column = described["primary_column"]
        facts = described["columns"][column]
        encoding, values = facts["encoding"].upper(), table.frame[column]
        # The standard reads a missing system as WGS 84, and null as unknown.
        system = facts.get("crs", "OGC:CRS84")
        layer = Layer(column, crs=None if system is None else crs.checked(system, table.name))
        table = replace(table, layer=layer)
        if encoding != "WKB":
            table = with_geometry(table, _from_geoarrow(values, encoding))
            facts["encoding"] = "WKB"
        elif values.dtype != pl.Binary:
            raise TypeError(f"the column {column!r} does not hold WKB")
    except TableError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, pl.exceptions.PolarsError) as error:
        raise TableError(f"The GeoParquet metadata of {table.name} is damaged ({error}). Save it again.") from None
    return with_places(replace(table, layer=replace(layer, details={"geoparquet": described})))


def _from_geoarrow(values: pl.Series, encoding: str) -> pl.Series:
    """WKB for shapes that are stored as nested lists of coordinates."""
    shapely = geo_module("shapely", "GeoParquet")
    nested, offsets = values.to_arrow(), []
    while not pa.types.is_struct(nested.type):
        offsets.append(nested.offsets.to_numpy())
        nested = nested.values
    axes = [nested.field(axis.name).to_numpy(zero_copy_only=False) for axis in nested.type]
    shapes = shapely.from_ragged_array(shapely.GeometryType[encoding], np.column_stack(axes), offsets[::-1] or None)
    shapes[values.is_null().to_numpy()] = None
    return pl.Series(shapely.to_wkb(shapes, flavor="iso").tolist(), dtype=pl.Binary)


def for_geoparquet(table: Table) -> Table:
    """The table with the geometry and the metadata that make its Parquet file a map."""
    layer = table.layer
    assert layer is not None
    table = with_wkb(table)
    described = layer.details.get("geoparquet")
    if described is None:
        facts: dict[str, Any] = {"encoding": "WKB", "geometry_types": geometry_types(shapes_of(table))}
        facts["crs"] = None if layer.crs is None else crs.as_projjson(layer.crs)
        described = {"version": "1.0.0", "primary_column": layer.column, "columns": {layer.column: facts}}
    native = table.native if isinstance(table.native, ArrowColumns) else ArrowColumns({}, None)
    metadata = (native.metadata or {}) | {b"geo": json.dumps(described).encode()}
    return replace(table, native=replace(native, metadata=metadata))
