"""Reading any input file: as a map if it is one, and otherwise as a plain table."""

import os
from dataclasses import replace

from equiclust.cli.tables.encodings import decode
from equiclust.cli.tables.formats import format_in
from equiclust.cli.tables.reading import check_self_described, load, parse_table
from equiclust.cli.tables.table import ReadOptions, Table, TableError

from .geojson import read_geojson
from .kml import read_kml


def read_table_or_map(source: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read the file at a path, or standard input for "-". The content decides the format, not the name."""
    data, empty = load(source, options or ReadOptions())
    kind = format_in(data, empty.options)
    if kind == "geopackage":
        from .geopackage import read_geopackage

        return check_self_described(read_geopackage(data, empty))
    if kind == "shapefile":
        from .shapefile import read_shapefile

        return check_self_described(read_shapefile(data, empty))
    if kind in ("geojson", "kml"):
        if empty.options.sheet is not None:
            raise TableError(f"--sheet is for workbooks, and {empty.name} is not one.")
        if kind == "kml":
            return check_self_described(read_kml(data, empty))
        data, _, notices = decode(data, empty.options.encoding, empty.name)
        return check_self_described(read_geojson(data, replace(empty, notices=tuple(notices))))
    table = parse_table(data, empty)
    if kind == "parquet" and b"geo" in (table.native.metadata or ()):
        from .geoparquet import as_map

        return as_map(table)
    return table
