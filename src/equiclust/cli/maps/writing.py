"""Writing a map in any format. What the format cannot hold is refused, or named in a notice."""

import os
from dataclasses import replace
from pathlib import Path

from equiclust.cli.tables.excel import is_too_long
from equiclust.cli.tables.plain_values import flattened
from equiclust.cli.tables.table import Table
from equiclust.cli.tables.writing import Destination, blaming, drafting, format_of, write_tables

from . import crs
from .geojson import for_geojson, write_geojson


def write_map(path: Destination, table: Table, *, overwrite: bool = False, publish: bool = True) -> list[str]:
    """Write a table that has a layer, and return notices.

    Without `publish` it is a rehearsal, which gives the same errors and notices and changes no file. `overwrite`
    allows replacing a GeoPackage's layer that is not an earlier result.
    """
    kind = format_of(path)[0]
    if kind in ("geopackage", "shapefile"):
        with blaming(path):
            return _through_gdal(Path(path), kind, table, overwrite, publish)
    if kind == "geojson":
        table, notices = for_geojson(table, str(path))
        if publish:
            with drafting(path, None) as file:
                write_geojson(file, table)
        return notices
    if kind == "parquet":
        from .geoparquet import for_geoparquet

        table, notices = for_geoparquet(table), []
    else:
        table, notices = _for_plain_format(table, "standard output" if os.fspath(path) == "-" else str(path), kind)
    if publish:
        write_tables(path, lambda: iter([table]))
    return notices


def _through_gdal(target: Path, kind: str, table: Table, overwrite: bool, publish: bool) -> list[str]:
    from .gdal import private_folder
    from .geopackage import write_geopackage
    from .shapefile import draft_shapefile, publish_shapefile

    if kind == "geopackage":
        return write_geopackage(target, table, overwrite=overwrite, publish=publish)
    with private_folder() as folder:
        notices = draft_shapefile(folder, target, table)
        if publish:
            publish_shapefile(folder, target)
    return notices


def _for_plain_format(table: Table, name: str, kind: str) -> tuple[Table, list[str]]:
    """Geometry becomes a column of text, unless a shape is too long for a cell."""
    layer = table.layer
    assert layer is not None
    plain, advice = replace(table, layer=None, native=None), "To keep it, end -o in .gpkg, .geojson or .parquet."
    if kind != "jsonl" and is_too_long(flattened(table.frame.select(layer.column)).to_series()):
        notice = f"The geometry is left out of {name}, since some shapes are too long for a spreadsheet's cell."
        return replace(plain, frame=table.frame.drop(layer.column)), [f"{notice} {advice}"]
    if layer.crs is None or crs.is_wgs84(layer.crs):
        return plain, []
    return plain, [f"There is no place in {name} for the geometry's coordinate system. {advice}"]
