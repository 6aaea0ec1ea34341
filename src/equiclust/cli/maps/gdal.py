"""Reading and writing one layer through GDAL, for GeoPackages and shapefiles. GDAL sees only private copies.

GDAL changes values that a format cannot hold, often without a word. So a draft is read back and compared.
"""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from equiclust.cli.tables.parquet import from_arrow, to_arrow
from equiclust.cli.tables.plain_values import flattened
from equiclust.cli.tables.table import Layer, Table, TableError, fold, listing

from .extra import geo_module
from .layers import geometry_types, shapes_of, with_places, with_wkb

# A value that is read back counts as the one that was written if it is within this.
_RELATIVE_ERROR = 1e-9  # A shapefile has 15 decimals, which keep nine digits of a number above a millionth.


@contextmanager
def private_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@contextmanager
def _calling(path: Path, name: str, problem: str) -> Iterator[tuple[Any, list[str]]]:
    """Yield pyogrio, and a list that gets GDAL's warnings at the end. Messages call the copy at `path` by `name`."""
    pyogrio = geo_module("pyogrio", "A GeoPackage or shapefile")

    def worded(message: object) -> str:
        return str(message).replace(str(path), name).replace(f"{path.parent}{os.sep}", "").strip().rstrip(".")

    heard: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield pyogrio, heard
    except (RuntimeError, ValueError, OSError, pa.ArrowException) as error:  # pyogrio's own errors are among these.
        raise TableError(f"{problem} ({worded(error)}).") from error
    heard += dict.fromkeys(worded(each.message) for each in caught if each.category in (RuntimeWarning, UserWarning))


def choose_layer(names: list[str], source: Table) -> tuple[str, tuple[str, ...]]:
    """The layer that --sheet names, or else the first; and notices."""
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


def read_layer(path: Path, source: Table, **settings: Any) -> tuple[pa.Table, Table]:
    """A layer's columns, and `source` with its `Layer` and notices. `settings` are those of `pyogrio.read_arrow`."""
    with _calling(path, source.name, f"{source.name} cannot be read") as (pyogrio, heard):
        found, arrow = pyogrio.read_arrow(path, **settings)
        arrow.validate(full=True)
    details = {"fid": settings.get("return_fids") and found["fid_column"]}
    layer = Layer(found["geometry_name"] or "wkb_geometry", crs=found["crs"], details=details)
    notices = (*source.notices, *(f"In {source.name}: {warning}." for warning in heard))
    return arrow, replace(source, layer=layer, notices=notices)


def as_table(arrow: pa.Table, source: Table, name: str) -> Table:
    """Fill the `source` that `read_layer` gave. `name` is the layer's."""
    assert source.layer is not None
    if not arrow.num_rows:
        raise TableError(f"{source.name} has no rows.")
    if source.layer.column not in arrow.column_names:
        raise TableError(f"{source.name} has no layer with geometry.")
    layer = replace(source.layer, details=source.layer.details | {"name": name})
    return with_places(from_arrow(arrow, replace(source, layer=layer)))


@dataclass(frozen=True)
class Draft:
    """A layer to be written at a private `path`. Messages speak of `target`, and `options` are GDAL's for a layer."""

    path: Path
    target: str
    driver: str
    layer: str
    options: dict[str, str]

    def write(self, table: Table) -> list[str]:
        """Write the table, with text in place of any column that the format would change. Returns notices."""
        table = with_wkb(table)
        table = replace(table, frame=table.frame.with_columns(map(_as_floats, table.frame.select(pl.col(pl.Decimal)))))
        assert table.layer is not None
        geometry = table.layer.column
        if len(set(map(str.lower, table.frame.columns))) < table.frame.width:
            lowered = [name.lower() for name in table.frame.columns]
            alike = [name for name in table.frame.columns if lowered.count(name.lower()) > 1]
            raise TableError(f"{self.target} cannot tell the columns {listing(alike)} apart. End -o in .geojson.")
        as_text = [name for name, dtype in table.frame.schema.items() if name != geometry and not self._holds(dtype)]
        back = self._round_trip(_with_text(table, as_text))
        columns = table.frame.drop(geometry, *as_text)
        changed = [each.name for each in columns if not self._is_same(each, back.frame[each.name])]
        trimmed = [name for name in changed if columns[name].dtype == pl.String]
        as_text += (retyped := [name for name in changed if name not in trimmed])
        if retyped:
            back = self._round_trip(_with_text(table, as_text))
        notices = self._lost_from_shapes(table, back)
        if named := [name for name in as_text if table.frame[name].dtype != pl.Null]:
            notices.append(f"{self.target} cannot hold the values of {listing(named)}, so they are written as text.")
        if trimmed:
            notices.append(f"{self.target} does not keep padding or control characters in {listing(trimmed)}.")
        return notices

    def _holds(self, dtype: pl.DataType) -> bool:
        """Whether GDAL accepts columns of a type for this format."""
        if dtype == pl.Binary:
            return self.driver == "GPKG"
        return not (dtype.is_nested() or dtype in (pl.Null, pl.Duration, pl.Time, pl.Int128, pl.Decimal))

    def _round_trip(self, table: Table) -> Table:
        layer = table.layer
        assert layer is not None
        with _calling(self.path, self.target, f"Cannot write {self.target}") as (pyogrio, _):
            pyogrio.write_arrow(
                _without_geoarrow(to_arrow(table)),
                self.path,
                layer=self.layer,
                driver=self.driver,
                geometry_name=layer.column,
                geometry_type=self._geometry_type(table),
                crs=layer.crs,
                layer_options=self.options,
            )
        settings = {"layer": self.layer, "return_fids": True} if self.driver == "GPKG" else {}
        back = from_arrow(*read_layer(self.path, Table(pl.DataFrame(), self.target), **settings))
        if renamed := [name for name in table.frame.columns if name not in (layer.column, *back.frame.columns)]:
            raise TableError(f"{self.target} cannot have columns named {listing(renamed)}. End -o in .geojson.")
        return back

    def _geometry_type(self, table: Table) -> str:
        """The layer's type. It must say so if any shape has heights, or a shapefile drops them."""
        types = geometry_types(shapes_of(table))
        heights = " Z" * any(each.endswith(" Z") for each in types)
        flat = sorted({each.removesuffix(" Z") for each in types}, key=len)
        if self.driver == "GPKG":
            return flat[0] + heights if len(flat) == 1 else "Unknown"
        if "GeometryCollection" in flat or len({each.removeprefix("Multi") for each in flat}) > 1:
            raise TableError(f"A shapefile holds one kind of shape, and these are {listing(flat)}. End -o in .gpkg.")
        return flat[-1] + heights if flat else "Unknown"

    def _is_same(self, written: pl.Series, read: pl.Series) -> bool:
        if written.dtype.is_float() and read.dtype.is_numeric():
            before, after = (each.cast(pl.Float64).to_numpy() for each in (written, read))
            return bool(np.allclose(after, before, rtol=_RELATIVE_ERROR, atol=0, equal_nan=True))
        if written.dtype in (pl.String, pl.Categorical, pl.Enum):
            return written.cast(pl.String).fill_null("").equals(read.cast(pl.String).fill_null(""))
        if written.dtype == read.dtype:
            return written.equals(read)
        # Python compares whole numbers with floats exactly, and moments whatever their unit or zone.
        return _values(written) == _values(read)

    def _lost_from_shapes(self, table: Table, back: Table) -> list[str]:
        assert table.layer is not None and back.layer is not None
        shapely = geo_module("shapely", f"Writing {self.target}")
        before, after = shapes_of(table), shapes_of(back)
        kinds = {"the heights (Z)": shapely.has_z}
        if shapely.geos_version >= (3, 12):
            kinds["the measures (M)"] = shapely.has_m
        lost = [what for what, has in kinds.items() if (has(before) & ~has(after)).any()]
        if table.layer.crs is not None and back.layer.crs is None:
            lost.append("the coordinate system")
        return [f"{self.target} does not keep {what} of the shapes." for what in lost]


def _without_geoarrow(arrow: pa.Table) -> pa.Table:
    """A GeoArrow column carries a coordinate system of its own, which nothing has checked and GDAL would use."""
    marked = (b"geoarrow.wkb", b"ogc.wkb")
    fields = [
        each.remove_metadata() if (each.metadata or {}).get(b"ARROW:extension:name") in marked else each
        for each in arrow.schema
    ]
    return pa.Table.from_arrays(arrow.columns, schema=pa.schema(fields))


def _as_floats(decimals: pl.Series) -> pl.Series:
    """A column of exact decimals as floats, if each of those prints as the same number."""
    floats = decimals.cast(pl.String).cast(pl.Float64)
    return floats if floats.cast(pl.String).cast(decimals.dtype, strict=False).equals(decimals) else decimals


def _values(column: pl.Series) -> list[Any]:
    """Dates beyond Python's calendar come as text."""
    return flattened(column.to_frame()).to_series().to_list()


def _with_text(table: Table, names: list[str]) -> Table:
    return replace(table, frame=table.frame.with_columns(flattened(table.frame.select(names)).cast(pl.String)))
