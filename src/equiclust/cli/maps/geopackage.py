"""GeoPackages: SQLite databases of layers. Writing adds or replaces one layer, and leaves all else as it is."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain, count
from pathlib import Path

from equiclust._files import replacing
from equiclust.cli.tables.formats import binary_format
from equiclust.cli.tables.table import Table, TableError

from .crs import check_definition
from .gdal import Draft, as_table, choose_layer, private_folder, read_layer

# SQLite keeps recent commits in the first of these, and what undoes an unfinished one in the second.
_JOURNALS = ("-wal", "-journal")

_LOCK_SECONDS = 5.0  # Long enough for a GIS program to finish saving an edit.


@contextmanager
def _opened(path: Path, problem: str) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, timeout=_LOCK_SECONDS)) as database:
            yield database
    except sqlite3.Error as error:
        raise TableError(f"{problem} ({error}).") from error


def _layers(database: sqlite3.Connection, name: str) -> list[str]:
    """The layers with geometry. It refuses virtual tables that GDAL would fill from other files."""
    layers = [row[0] for row in database.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'features'")]
    for (table,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
        try:
            _columns(database, table)
        except sqlite3.OperationalError as error:
            # Spatial indexes are R-trees. SpatiaLite's VirtualText, VirtualShape and the like name files.
            if "no such module: rtree" not in str(error):
                raise TableError(
                    f"The table {table!r} of {name} takes its rows from elsewhere ({error}), and other files are "
                    "never opened. Save the layer in a GeoPackage of its own."
                ) from None
    return layers


def _columns(database: sqlite3.Connection, table: str) -> set[str]:
    return {row[0].lower() for row in database.execute("SELECT name FROM pragma_table_info(?)", [table])}


def read_geopackage(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet. Edits that a GIS program has saved in the write-ahead log count."""
    with private_folder() as folder:
        copy = folder / "copy.gpkg"
        copy.write_bytes(data)
        for ending in _JOURNALS if source.path else ():
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{os.path.realpath(source.path or '')}{ending}", f"{copy}{ending}")
        with _opened(copy, f"{source.name} cannot be read as a GeoPackage") as database:
            database.execute("PRAGMA journal_mode = DELETE")
            name, notices = choose_layer(_layers(database, source.name), source)
            systems = (
                "SELECT * FROM gpkg_spatial_ref_sys JOIN gpkg_geometry_columns USING (srs_id) WHERE table_name = ?"
            )
            for system in database.execute(systems, [name]).fetchall():
                check_definition(" ".join(map(str, system)), source.name)
        arrow, source = read_layer(copy, replace(source, notices=notices), layer=name, return_fids=True)
    return as_table(arrow, source, name)


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return binary_format(file.read(100)) == "geopackage"


def _layer_name(database: sqlite3.Connection, target: Path, table: Table, overwrite: bool) -> tuple[str, list[str]]:
    """The name to write under, and notices.

    A layer of that name is replaced if it has the new columns, as an earlier result does, or with `overwrite`.
    """
    assert table.layer is not None
    wanted = table.layer.details.get("name", target.stem)
    layers = _layers(database, str(target))
    taken = {name.lower(): (name, kind) for name, kind in database.execute("SELECT name, type FROM sqlite_master")}
    added = set(map(str.lower, table.added))
    for name in chain([wanted, f"{wanted}_clustered"], (f"{wanted}_clustered_{number}" for number in count(2))):
        if name.lower() not in taken:
            hint = "" if name == wanted else f" To replace its layer {wanted!r} instead, give --overwrite."
            return name, [f"{target} keeps its layers, and gets the new layer {name!r}.{hint}"]
        name, kind = taken[name.lower()]
        if kind == "table" and name in layers and (overwrite or added <= _columns(database, name)):
            break
    return name, [f"Only the layer {name!r} of {target} is replaced."] if len(layers) > 1 else []


def _draft_layer(draft: Path, target: Path, name: str, table: Table) -> list[str]:
    assert table.layer is not None
    key = table.layer.details.get("fid")
    if not key or key in table.added:
        key = next(each for length in count() if not table.find(each := "fid" + "_" * length))
    options = {"GEOMETRY_NAME": table.layer.column, "FID": key}
    return Draft(draft, str(target), "GPKG", name, options).write(table)


def write_geopackage(target: Path, table: Table, *, overwrite: bool, publish: bool) -> list[str]:
    """Write the layer in a private copy of the target, and if `publish`, put that in place. Returns notices."""
    assert table.layer is not None
    problem = f"Cannot add a layer to {target}"
    with private_folder() as folder:
        draft = folder / "draft.gpkg"
        if not _is_database(target):
            notices = _draft_layer(draft, target, table.layer.details.get("name", target.stem), table)
            if publish:
                with replacing(target) as scratch:
                    shutil.copyfile(draft, scratch)
                    for ending in _JOURNALS:
                        Path(f"{os.path.realpath(target)}{ending}").unlink(missing_ok=True)
            return notices
        with _opened(target, problem) as original:
            version = original.execute("PRAGMA data_version").fetchone()
            name, notices = _layer_name(original, target, table, overwrite)
            with _opened(draft, problem) as copy:
                original.backup(copy, progress=_stop_if_locked)
                copy.execute("PRAGMA journal_mode = DELETE")
                contents = _contents(copy)
            notices += _draft_layer(draft, target, name, table)
            with _opened(draft, problem) as copy:
                # pyogrio starts a new file if GDAL cannot open the old one.
                if not contents <= _contents(copy):
                    raise TableError(f"{problem} without losing its other layers. Choose another -o.")
                if original.execute("PRAGMA data_version").fetchone() != version:
                    raise TableError(f"{target} was edited while its new layer was written. Run again.")
                if publish:
                    # A backup is one transaction. Unlike a rename, it is safe while a GIS program has the file open.
                    copy.backup(original, progress=_stop_if_locked)
        return notices


def _contents(database: sqlite3.Connection) -> set[tuple[str]]:
    return set(database.execute("SELECT table_name FROM gpkg_contents"))


def _stop_if_locked(status: int, *_: int) -> None:
    """Python's backup would otherwise wait for ever."""
    if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        raise sqlite3.OperationalError("another program has locked it; save or close it there")
