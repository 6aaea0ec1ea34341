"""Writing a large table with its clusters, one batch at a time."""

import codecs
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from equiclust._files import replacing

from .._run import Run
from ..parts.on_disk import DiskChunks, Scratch
from .encodings import compress
from .pieces import Piece, Source
from .spilling import Spilled, kept_rows, reread
from .surveying import Batch
from .table import Table, TableError, listing
from .writing import Destination, _format, _text_bytes, _typed, check_output


def check_large_output(path: Destination, source: Source, first: Table, column: str, overwrite: bool) -> None:
    """As `check_output`, for a table that is read in pieces, of which this is the `first`."""
    if _format(path)[0] == "excel":
        raise TableError("A table that is read in pieces cannot be written as a workbook. End -o in .csv or .parquet.")
    check_output(path, first, column=column, overwrite=overwrite, inputs=source.files)
    if os.fspath(path) != "-" and Path(source.name).resolve() in Path(path).resolve().parents:
        raise TableError(f"{path} lies in the folder that is read, and would become part of it. Choose another -o.")


def _alike(table: Table, names: list[str]) -> Table:
    """The table with the first file's columns, in their order."""
    if odd := set(table.frame.columns) ^ set(names):
        raise TableError(
            f"{table.name} does not have the same columns throughout, or as the first file: {listing(odd)}."
        )
    return replace(table, frame=table.frame.select(names))


def _form(piece: Piece, names: list[str], typed: bool) -> pl.DataFrame:
    """No rows, with the types that a piece's columns need."""
    table = _alike(piece.shell(), names)
    columns = [_typed(table, name) if typed and table.separator else table.frame[name] for name in names]
    vacant = [pl.Series(c.name, [], pl.Null) if table.separator and c.is_null().all() else c.clear() for c in columns]
    return pl.DataFrame(vacant)


def common_form(spilled: Spilled, path: Destination, scratch: Scratch, run: Run) -> Table:
    """The output with no rows and no clusters: types that hold every piece's values. It raises if pieces disagree."""
    head, typed = spilled.survey.head, _format(path)[0] in ("parquet", "jsonl")
    names, pieces = head.frame.columns, [batch.piece for batch in spilled.survey.batches]
    # Only the choice between numbers and text depends on every piece of a file.
    asked = [piece for piece in pieces if not piece.start or (typed and piece.lead is not None)]
    frames = list(scratch.map(lambda piece: _form(piece, names, typed), asked, run))
    try:
        frame = pl.concat(frames, how="vertical_relaxed")
    except pl.exceptions.PolarsError as error:
        raise TableError(f"The files of {head.name} hold different kinds of values in one column ({error}).") from None
    return replace(head, frame=frame.with_columns(pl.col(pl.Null).cast(pl.String)))


def _labelled(table: Table, form: Table, column: str, labels: np.ndarray, kept: np.ndarray) -> Table:
    table, columns = _alike(table, form.frame.columns), []
    for name, dtype in form.frame.schema.items():
        values = _typed(table, name) if table.separator and dtype != pl.String else table.frame[name]
        columns.append(values.cast(dtype))
    clusters = pl.Series(column, labels, pl.Int64)
    if len(labels) < len(kept):
        clusters = pl.repeat(None, len(kept), dtype=pl.Int64, eager=True).scatter(np.flatnonzero(kept), labels)
    return _with_clusters(replace(form, frame=pl.DataFrame(columns)), clusters.alias(column))


def _with_clusters(table: Table, clusters: pl.Series) -> Table:
    frame = table.frame.with_columns(clusters)
    return replace(table, frame=frame, header=table.header and (*table.header, clusters.name)[: frame.width])


def write_large(
    path: Destination, spilled: Spilled, form: Table, labels: DiskChunks, column: str, scratch: Scratch
) -> None:
    """Write every row and column, and the clusters. Nothing appears, in a file or a pipe, until all is ready."""
    survey, (kind, compression) = spilled.survey, _format(path)
    column = next(iter(form.find(column)), column)
    empty = _with_clusters(form, pl.Series(column, [], pl.Int64))

    def of_batch(batch: Batch, numbers: range) -> Table:
        own = np.concatenate(list(map(labels.files.read, numbers)))
        table = reread(batch, survey.recipe, whole=True)
        return _labelled(table, form, column, own, kept_rows(batch, numbers, spilled.kept))

    def tables() -> Iterator[Table]:
        return map(of_batch, survey.batches, spilled.numbers)

    # In the scratch folder, a draft is removed even if the process is killed.
    draft = scratch.folder / "output"
    try:
        if kind == "parquet":
            _write_parquet(draft, empty, tables())
        else:
            encoding = "utf-8" if kind == "jsonl" or os.fspath(path) == "-" else form.encoding
            _write_text(draft, empty, tables, kind, encoding, compression)
        survey.source.check_unchanged()
        if os.fspath(path) != "-":
            with replacing(path) as target:
                shutil.move(draft, target)
            return
    except (OSError, pl.exceptions.PolarsError) as error:
        raise TableError(f"Cannot write {path}: {getattr(error, 'strerror', None) or error}.") from error
    sys.stdout.flush()
    with open(draft, "rb") as file:
        shutil.copyfileobj(file, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _write_parquet(draft: Path, empty: Table, tables: Iterator[Table]) -> None:
    failures: list[BaseException] = []

    def frames(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            for table in tables:
                yield table.plain_frame()
        except BaseException as error:  # Polars would wrap it in an error of its own.
            failures.append(error)

    with open(draft, "wb") as file:
        register_io_source(frames, schema=empty.plain_frame().schema).sink_parquet(file)
    if failures:
        raise failures[0]


def _write_text(
    draft: Path, empty: Table, tables: Callable[[], Iterator[Table]], kind: str, encoding: str, compression: str | None
) -> None:
    header = _text_bytes(replace(empty, encoding="utf-8"), kind)
    encoder = codecs.getincrementalencoder(encoding)()
    try:
        with open(draft, "wb") as file:
            for number, table in enumerate(tables()):
                data = _text_bytes(replace(table, encoding="utf-8"), kind)[len(header) if number else 0 :]
                data = data if encoding == "utf-8" else encoder.encode(data.decode())
                # Each of these formats reads streams that follow one another as one.
                file.write(compress(data, compression) if compression else data)
    except UnicodeEncodeError:
        _write_text(draft, empty, tables, kind, "utf-8-sig", compression)
