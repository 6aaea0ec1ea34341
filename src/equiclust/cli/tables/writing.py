"""Writing a table with its clusters, or any frame, in the format that the file's extension names."""

import codecs
import io
import os
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from equiclust._files import replacing

from .encodings import COMPRESSIONS, compress
from .excel import check_fits, write_excel
from .numbers import as_text, holds_numbers, read_numbers
from .table import Table, TableError

Destination = str | os.PathLike[str]

_TEXT = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".txt": "txt", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_BINARY = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "excel"}
# Codes with a leading zero or plus, amounts with a sign, and digits that a float would lose.
_STAYS_TEXT = r"^[+]|^-?0[0-9]|[^0-9.,eE+-]|^-?[0-9]{16}|^[0-9]+[eE][0-9]+$"


def check_output(
    path: Destination,
    table: Table | None = None,
    *,
    column: str = "cluster",
    overwrite: bool = False,
    inputs: Iterable[Destination] = (),
) -> None:
    """Raise now, before the work, whatever would keep `table` and its clusters from being written to `path`.

    Without a table only the path is checked, which can be done before reading. `inputs` are further files that the run
    reads. `overwrite` (--overwrite) allows replacing an input file or an existing column named `column` (--column).
    """
    kind, _ = _format(path)
    if table is not None:
        if not column.strip():
            raise TableError("--column needs a name.")
        if (found := table.find(column)) and (not overwrite or len(found) > 1):
            raise TableError(
                f"{table.name} already has a column {found[0]!r}. "
                f"Name the new one with --column, or give --overwrite to replace it."
            )
        if kind == "excel":
            check_fits(table.frame, 0 if found else 1)
    if os.fspath(path) == "-":
        return
    if check_path(path, "-o", [*inputs, *([table.path] if table is not None and table.path else [])]):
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


def write_labelled(
    path: Destination,
    table: Table,
    labels: ArrayLike,
    kept: NDArray[np.bool_] | None = None,
    *,
    column: str = "cluster",
    overwrite: bool = False,
) -> None:
    """Write every row and column of `table`, and a last column with the `labels` of the `kept` rows.

    The path "-" is standard output, as CSV. The file is replaced in one step, or not at all.
    """
    check_output(path, table, column=column, overwrite=overwrite)
    rows = np.arange(table.frame.height) if kept is None else np.flatnonzero(kept)
    labels = np.asarray(labels)
    if labels.shape != rows.shape:
        raise ValueError(f"There are {labels.size:,} labels for {len(rows):,} rows.")
    column = next(iter(table.find(column)), column)
    clusters = pl.repeat(None, table.frame.height, dtype=pl.Int64, eager=True).scatter(rows, labels).alias(column)
    frame = table.frame
    if table.separator is not None and _format(path)[0] in ("parquet", "excel", "jsonl"):
        frame = pl.DataFrame([_typed(table, name) for name in frame.columns])
    frame = frame.with_columns(clusters)
    _write(path, replace(table, frame=frame, header=table.header and (*table.header, column)[: frame.width]))


def write_frame(path: Destination, frame: pl.DataFrame) -> None:
    """Write a frame as it is, such as a coreset's points and weights."""
    check_output(path)
    _write(path, Table(frame))


def _format(path: Destination) -> tuple[str, str | None]:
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


def _typed(table: Table, column: str) -> pl.Series:
    """A column of a text file as numbers if that loses nothing, for a format that tells numbers from text."""
    original, text = table.frame[column], as_text(table, column)
    if not holds_numbers(table, column) or text.str.contains(_STAYS_TEXT).any():
        return original
    try:
        numbers = pl.Series(column, read_numbers(table, column), nan_to_null=True)
    except TableError:
        return original
    if numbers.null_count() > original.str.strip_chars().replace("", None).null_count():
        return original
    return numbers.cast(pl.Int64) if text.str.contains(r"^-?[0-9]+$").all() else numbers


def _write(path: Destination, table: Table) -> None:
    kind, compression = _format(path)
    if os.fspath(path) == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(_text_bytes(replace(table, encoding="utf-8"), kind))
        sys.stdout.buffer.flush()
        return
    try:
        with replacing(path) as scratch:
            if kind == "excel":
                write_excel(scratch, replace(table, frame=_flat(table.frame)))
                return
            with open(scratch, "wb") as file:
                if kind == "parquet":
                    table.plain_frame().write_parquet(file)
                elif compression:
                    file.write(compress(_text_bytes(table, kind), compression))
                elif table.encoding != "utf-8":
                    file.write(_text_bytes(table, kind))
                else:
                    _write_text(file, table, kind)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise TableError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from error


def _text_bytes(table: Table, kind: str) -> bytes:
    """Delimited text keeps the input's encoding, so the program that saved it can open it. JSON is always UTF-8."""
    buffer = io.BytesIO()
    _write_text(buffer, table, kind)
    if kind == "jsonl" or codecs.lookup(table.encoding).name == "utf-8":
        return buffer.getvalue()
    try:
        return buffer.getvalue().decode().encode(table.encoding)
    except UnicodeEncodeError:
        return codecs.BOM_UTF8 + buffer.getvalue()


def _write_text(file: IO[bytes], table: Table, kind: str) -> None:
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
    for part in (names, frame):
        part.write_csv(file, separator=separator, include_header=False)


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Lists and records as JSON text, and bytes as hexadecimal, for formats that have only plain cells."""
    columns = []
    for cells in frame.iter_columns():
        if cells.dtype.is_nested():
            wrapped = cells.alias("v").to_frame().to_struct().struct.json_encode()
            cells = wrapped.str.strip_prefix('{"v":').str.strip_suffix("}").replace("null", None).alias(cells.name)
        columns.append(cells.bin.encode("hex") if cells.dtype == pl.Binary else cells)
    return pl.DataFrame(columns)
