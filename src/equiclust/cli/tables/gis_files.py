"""Reading and writing GeoPackage and shapefiles, through GDAL. They keep their own coordinate system."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from equiclust._files import replacing

from .geography import Layer, geo_module, shapes_of, with_places
from .parquet import from_arrow, to_arrow
from .plain_values import flattened
from .table import Table, TableError, fold, listing

_DRIVERS = {"geopackage": "GPKG", "shapefile": "ESRI Shapefile", "geojson": "GeoJSON"}
# dBASE, which holds a shapefile's columns, would cut longer names and texts short.
_NAME_BYTES, _TEXT_BYTES = 10, 254


@contextmanager
def _gdal(problem: str) -> Iterator[Any]:
    pyogrio = geo_module("pyogrio", "A GeoPackage or shapefile")
    try:
        yield pyogrio
    except TableError:
        raise
    except (RuntimeError, ValueError, OSError) as error:  # pyogrio's own errors are among these
        raise TableError(f"{problem} ({str(error).strip()}).") from error


def read_gis_file(data: bytes, kind: str, source: Table) -> Table:
    """Fill `source`, which has no rows yet. A shapefile is several files, so it is opened by its name."""
    opened: bytes | Path | None = data if kind == "geopackage" or data.startswith(b"PK") else source.path
    if opened is None:
        raise TableError("A shapefile is several files, so it cannot come through a pipe. Give its name, or zip it.")
    with _gdal(f"{source.name} cannot be read as a {kind}") as pyogrio:
        name, notices = _choose_layer([name for name, shape in pyogrio.list_layers(opened) if shape], source)
        numbered = kind == "geopackage"
        found, arrow = pyogrio.read_arrow(opened, layer=name, encoding=source.options.encoding, return_fids=numbered)
    if not arrow.num_rows:
        raise TableError(f"{source.name} has no rows.")
    column = found["geometry_name"] or "wkb_geometry"
    details = {"name": name, "geometry_type": found["geometry_type"], "fid": found["fid_column"] if numbered else None}
    table = from_arrow(arrow, replace(source, notices=notices))
    return with_places(replace(table, layer=Layer(column, crs=found["crs"], details=details)))


def _choose_layer(names: list[str], source: Table) -> tuple[str, tuple[str, ...]]:
    wanted = source.options.sheet
    if not names:
        raise TableError(f"{source.name} has no layer with geometry.")
    if wanted is None:
        notice = f"Read layer {names[0]!r} of {source.name}. For {listing(names[1:])}, give --sheet."
        return names[0], (notice,) if names[1:] else ()
    for position, name in enumerate(names, 1):
        if fold(wanted) in (fold(name), str(position)):
            return name, ()
    raise TableError(f"--sheet: {source.name} has no layer {wanted!r}. Its layers are {listing(names, 30)}.")


def check_gis_output(kind: str, table: Table, added: list[str]) -> None:
    """Refuse a table that the format would change."""
    for module in ("pyogrio", "shapely"):
        geo_module(module, f"Writing a {kind}")
    frame = table.frame.drop([table.layer.column, *table.layer.places] if table.layer else [])
    if kind != "shapefile":
        return
    texts = flattened(frame).select(pl.col(pl.String)).iter_columns()
    long = [name for name in (*frame.columns, *added) if len(name.encode()) > _NAME_BYTES]
    long += [values.name for values in texts if (values.str.len_bytes() > _TEXT_BYTES).any()]
    if long:
        raise TableError(
            f"A shapefile holds names of {_NAME_BYTES} bytes and texts of {_TEXT_BYTES}, which is too little for "
            f"{listing(long)}. End -o in .gpkg."
        )


def write_gis_file(path: str | os.PathLike[str], kind: str, table: Table) -> None:
    """All of a shapefile's files are drafted before any is replaced."""
    layer, target = table.layer, Path(path)
    assert layer is not None
    if table.frame[layer.column].dtype != pl.Binary:
        binary = geo_module("shapely", f"Writing a {kind}").to_wkb(shapes_of(table))
        table = replace(table, frame=table.frame.with_columns(pl.Series(layer.column, binary.tolist(), pl.Binary)))
    unstorable = table.frame.select(name for name, dtype in table.frame.schema.items() if dtype.is_nested())
    frame = table.frame.with_columns(flattened(unstorable)).with_columns(pl.col(pl.Null).cast(pl.String))
    options: dict[str, Any] = {"SIGNIFICANT_FIGURES": 17} if kind == "geojson" else {}
    if kind == "geopackage":
        options = {"GEOMETRY_NAME": layer.column, "FID": layer.details.get("fid") or _free_name("fid", table)}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        with _gdal(f"Cannot write {path}") as pyogrio:
            pyogrio.write_arrow(
                to_arrow(replace(table, frame=frame)),
                Path(folder, f"draft{target.suffix.lower()}"),
                layer=layer.details.get("name", target.stem),
                driver=_DRIVERS[kind],
                geometry_name=layer.column,
                geometry_type=layer.details.get("geometry_type") or _geometry_type(table),
                crs=layer.crs,
                layer_options=options,
            )
        for draft in Path(folder).iterdir():
            name = target if draft.suffix == target.suffix.lower() else target.with_suffix(draft.suffix)
            shutil.copyfile(draft, stack.enter_context(replacing(name)))


def _free_name(name: str, table: Table) -> str:
    return _free_name(f"{name}_", table) if table.find(name) else name


def _geometry_type(table: Table) -> str:
    kinds = {shape.geom_type for shape in shapes_of(table) if shape is not None}
    return kinds.pop() if len(kinds) == 1 else "Unknown"
