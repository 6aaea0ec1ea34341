"""Writing a table in the format that the file's extension names."""

import codecs
import io
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

from equiclust._files import replacing

from .encodings import COMPRESSIONS, compress
from .excel import sheet_names, with_clock_durations, write_excel
from .json_records import write_json_lines
from .plain_values import flattened
from .table import Table, TableError, listing

Destination = str | os.PathLike[str]

_TEXT = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".txt": "txt", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_BINARY = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "excel"}
GEOGRAPHIC = {".geojson": "geojson", ".gpkg": "geopackage", ".shp": "shapefile"}


def check_output(path: Destination, *, overwrite: bool = False, inputs: Iterable[Destination] = ()) -> None:
    """Raise now, before the work, whatever would keep a table from being written to `path`.

    `inputs` are the files that the run reads. `overwrite` (--overwrite) allows replacing one.
    """
    kind, _ = format_of(path)
    if os.fspath(path) != "-" and check_path(path, "-o", inputs):
        if kind == "excel":
            raise TableError(f"{path} is the input, and would lose its formulas and other sheets. Choose another -o.")
        if not overwrite:
            raise TableError(f"{path} is the input file. Choose another name with -o, or give --overwrite.")
    if kind == "excel" and not overwrite and os.path.isfile(path) and len(sheets := sheet_names(os.fspath(path))) > 1:
        raise TableError(f"{path} would lose its sheets {listing(sheets)}. Choose another -o, or delete it first.")


def check_plain_output(path: Destination) -> None:
    """Refuse a geographic format for rows that have no places, such as the costs of a sweep."""
    if format_of(path)[0] in GEOGRAPHIC.values():
        raise _no_places(path)


def _no_places(path: Destination) -> TableError:
    return TableError(f"{path} is to be a geographic file, but these rows have no places. End -o in .csv.")


def check_path(path: Destination, flag: str, inputs: Iterable[Destination] = ()) -> bool:
    """Raise if no file can be written at the `path` that `flag` gave. Returns whether it is one of the `inputs`."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise TableError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise TableError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise TableError(f"Cannot write {path}: it or its folder is read-only. Choose another place with {flag}.")
    return target.exists() and any(os.path.exists(source) and target.samefile(source) for source in inputs)


def write_frame(path: Destination, frame: pl.DataFrame) -> None:
    """Write a frame as it is, such as a coreset's points and weights."""
    check_output(path, overwrite=True)
    write_tables(path, lambda: iter([Table(frame)]))


def format_of(path: Destination) -> tuple[str, str | None]:
    """The format and the compression that a name asks for."""
    if os.fspath(path) == "-":
        return "csv", None
    stem, extension = os.path.splitext(Path(path).name.lower())
    if extension in COMPRESSIONS and (kind := _TEXT.get(Path(stem).suffix)):
        return kind, extension
    if kind := (_TEXT | _BINARY | GEOGRAPHIC).get(extension):
        return kind, None
    raise TableError(
        f"The name {path} does not say which format to write. End it in .csv, .tsv, .jsonl, .parquet, .xlsx, "
        f".geojson, .gpkg or .shp; the first three may be followed by {', '.join(COMPRESSIONS)}."
    )


def write_tables(
    path: Destination, tables: Callable[[], Iterator[Table]], *, encoding: str = "utf-8", drafts: Path | None = None
) -> None:
    """Write tables that have the same columns, one below the other. Nothing appears until all is ready.

    The path "-" is standard output, as CSV. Delimited text keeps the input's `encoding`, so that the program that saved
    it can open it. A large output is drafted in the scratch folder `drafts`, which goes even if the process is killed.
    """
    kind, compression = format_of(path)
    if kind in GEOGRAPHIC.values():
        raise _no_places(path)
    with drafting(path, drafts) as file:
        if kind == "parquet":
            from .parquet import write_parquet

            write_parquet(file, tables())
        elif kind == "excel":
            (table,) = tables()
            write_excel(file, table)
        else:
            plain = kind == "jsonl" or os.fspath(path) == "-"
            try:
                _write_lines(file, tables(), kind, "utf-8" if plain else encoding, compression)
            except UnicodeEncodeError:
                file.seek(0)
                file.truncate()
                _write_lines(file, tables(), kind, "utf-8-sig", compression)


@contextmanager
def drafting(path: Destination, drafts: Path | None) -> Iterator[IO[bytes]]:
    """A file whose content goes to `path` if the block ends without an error."""
    if os.fspath(path) == "-":
        with io.BytesIO() if drafts is None else open(drafts / "output", "w+b") as draft:
            with blaming("standard output"):
                yield draft
            draft.seek(0)
            sys.stdout.flush()
            shutil.copyfileobj(draft, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        return
    with blaming(path), replacing(path) as target:
        drafted = target if drafts is None else drafts / "output"
        with open(drafted, "wb") as file:
            yield file
        shutil.move(drafted, target)


@contextmanager
def blaming(path: Destination) -> Iterator[None]:
    """Turn a failure to write into an error that names the file."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        raise TableError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from error


def _write_lines(file: IO[bytes], tables: Iterator[Table], kind: str, encoding: str, compression: str | None) -> None:
    encoder = codecs.getincrementalencoder(encoding)()
    recoded = codecs.lookup(encoding).name != "utf-8"
    for number, table in enumerate(tables):
        if not (recoded or compression):
            _write_text(file, table, kind, number == 0)
            continue
        buffer = io.BytesIO()
        _write_text(buffer, table, kind, number == 0)
        data = encoder.encode(buffer.getvalue().decode()) if recoded else buffer.getvalue()
        # Each of these formats reads streams that follow one another as one.
        file.write(compress(data, compression) if compression else data)


def _write_text(file: IO[bytes], table: Table, kind: str, with_header: bool) -> None:
    if kind == "jsonl":
        write_json_lines(file, table)
        return
    separator = table.separator or ","
    if kind == "tsv":
        separator = "\t"
    elif separator == " " or (kind == "csv" and separator == "\t"):
        separator = ","
    frame = flattened(with_clock_durations(table.frame) if table.is_sheet else table.frame)
    # The header goes out as a row, since a frame's names cannot be empty or repeated.
    names = pl.DataFrame([[name or None for name in table.header or table.plain_frame().columns]], orient="row")
    for rows in (names, frame) if with_header else (frame,):
        rows.write_csv(file, separator=separator, include_header=False)
