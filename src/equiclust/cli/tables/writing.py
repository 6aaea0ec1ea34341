"""Writing a table in the format that the file's extension names."""

import codecs
import io
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import polars as pl
from polars.io.plugins import register_io_source

from equiclust._files import replacing

from .encodings import COMPRESSIONS, compress
from .excel import write_excel
from .table import Table, TableError

Destination = str | os.PathLike[str]

_TEXT = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".txt": "txt", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_BINARY = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "excel"}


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
    check_output(path)
    write_tables(path, lambda: iter([Table(frame)]))


def format_of(path: Destination) -> tuple[str, str | None]:
    """The format and the compression that a name asks for."""
    if os.fspath(path) == "-":
        return "csv", None
    stem, extension = os.path.splitext(Path(path).name.lower())
    if extension in COMPRESSIONS and (kind := _TEXT.get(Path(stem).suffix)):
        return kind, extension
    if kind := (_TEXT | _BINARY).get(extension):
        return kind, None
    raise TableError(
        f"The name {path} does not say which format to write. End it in .csv, .tsv, .jsonl, .parquet or .xlsx; "
        f"the first three may be followed by {', '.join(COMPRESSIONS)}."
    )


def write_tables(
    path: Destination, tables: Callable[[], Iterator[Table]], *, encoding: str = "utf-8", drafts: Path | None = None
) -> None:
    """Write tables that have the same columns, one below the other. Nothing appears until all is ready.

    The path "-" is standard output, as CSV. Delimited text keeps the input's `encoding`, so that the program that saved
    it can open it. A large output is drafted in the scratch folder `drafts`, which goes even if the process is killed.
    """
    kind, compression = format_of(path)
    with _drafting(path, drafts) as file:
        if kind == "parquet":
            _write_parquet(file, tables())
        elif kind == "excel":
            (table,) = tables()
            write_excel(file, replace(table, frame=_flat(table.frame)))
        else:
            plain = kind == "jsonl" or os.fspath(path) == "-"
            try:
                _write_lines(file, tables(), kind, "utf-8" if plain else encoding, compression)
            except UnicodeEncodeError:
                file.seek(0)
                file.truncate()
                _write_lines(file, tables(), kind, "utf-8-sig", compression)


@contextmanager
def _drafting(path: Destination, drafts: Path | None) -> Iterator[IO[bytes]]:
    """A file whose content goes to `path` if the block ends without an error."""
    if os.fspath(path) == "-":
        with io.BytesIO() if drafts is None else open(drafts / "output", "w+b") as draft:
            with _blaming("standard output"):
                yield draft
            draft.seek(0)
            sys.stdout.flush()
            shutil.copyfileobj(draft, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        return
    with _blaming(path), replacing(path) as target:
        drafted = target if drafts is None else drafts / "output"
        with open(drafted, "wb") as file:
            yield file
        shutil.move(drafted, target)


@contextmanager
def _blaming(path: Destination) -> Iterator[None]:
    try:
        yield
    except (OSError, pl.exceptions.PolarsError) as error:
        raise TableError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from error


def _write_parquet(file: IO[bytes], tables: Iterator[Table]) -> None:
    first = next(tables).plain_frame()
    failures: list[BaseException] = []

    def frames(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            yield first
            for table in tables:
                yield table.plain_frame()
        except BaseException as error:  # Polars would wrap it in an error of its own.
            failures.append(error)

    register_io_source(frames, schema=first.schema).sink_parquet(file)
    if failures:
        raise failures[0]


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
        frame = table.frame.with_columns(pl.col(pl.Binary).bin.encode("hex"))
        replace(table, frame=frame).plain_frame().write_ndjson(file)
        return
    separator = table.separator or ","
    if kind == "tsv":
        separator = "\t"
    elif separator == " " or (kind == "csv" and separator == "\t"):
        separator = ","
    frame = _flat(table.frame).with_columns(pl.col(pl.Duration).dt.to_string("iso"))
    # The header goes out as a row, since a frame's names cannot be empty or repeated.
    names = pl.DataFrame([[name or None for name in table.header or table.plain_frame().columns]], orient="row")
    for rows in (names, frame) if with_header else (frame,):
        rows.write_csv(file, separator=separator, include_header=False)


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists and records as JSON text, and bytes as hexadecimal, for formats that have only plain cells."""
    columns = []
    for cells in frame.iter_columns():
        if cells.dtype.is_nested():
            wrapped = cells.alias("v").to_frame().to_struct().struct.json_encode()
            cells = wrapped.str.strip_prefix('{"v":').str.strip_suffix("}").replace("null", None).alias(cells.name)
        columns.append(cells.bin.encode("hex") if cells.dtype == pl.Binary else cells)
    return pl.DataFrame(columns)
