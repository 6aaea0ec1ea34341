"""Writing every row and column of a table back, with new columns such as the clusters, one chunk at a time."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from equiclust.cli.maps.layers import with_points
from equiclust.cli.maps.writing import write_map
from equiclust.cli.tables.excel import check_fits
from equiclust.cli.tables.numbers import as_text, holds_numbers, read_numbers
from equiclust.cli.tables.source import Chunk, TableSource
from equiclust.cli.tables.storing import StoredRows, reread
from equiclust.cli.tables.surveying import Survey
from equiclust.cli.tables.table import Table, TableError, fold, listing
from equiclust.cli.tables.writing import GEOGRAPHIC, Destination, check_output, format_of, write_tables
from equiclust.constraints.aims import LEFT_OUT

# Codes with a leading zero or plus, amounts with a sign, and digits that a float would lose.
_STAYS_TEXT = r"^[+]|^-?0[0-9]|[^0-9.,eE+-]|^-?[0-9]{16}|^[0-9]+[eE][0-9]+$"


def check_labelling(
    path: Destination, source: TableSource, first: Table, added: Sequence[str], overwrite: bool
) -> None:
    """Raise now whatever would keep a table, whose `first` chunk this is, from being written with `added` columns.

    `overwrite` allows replacing an input file, or a column that has the name of a new one.
    """
    check_output(path, overwrite=overwrite, inputs=source.files)
    if not all(map(str.strip, added)):
        raise TableError("--column needs a name.")
    if len(set(map(fold, added))) < len(added):
        raise TableError(f"The new columns, {listing(added)}, need different names. Change --column.")
    if first.layer and (taken := set(map(fold, added)) & set(map(fold, [first.layer.column, *first.layer.places]))):
        raise TableError(f"The column {taken.pop()!r} holds the geometry. Name the new one with --column.")
    for name in added:
        if (found := first.find(name)) and (not overwrite or len(found) > 1):
            raise TableError(
                f"{first.name} already has a column {found[0]!r}. "
                f"Name the new one with --column, or give --overwrite to replace it."
            )
    if format_of(path)[0] == "excel":
        if source.scratch is not None:
            raise TableError("A table that is read in chunks cannot be a workbook. End -o in .csv or .parquet.")
        # Geometry is left out if it does not fit.
        cells = first.frame.drop([first.layer.column, *first.layer.places] if first.layer else [])
        check_fits(cells, sum(not first.find(name) for name in added))
    if os.fspath(path) != "-" and Path(source.name).resolve() in Path(path).resolve().parents:
        raise TableError(f"{path} lies in the folder that is read, and would become part of it. Choose another -o.")


@dataclass(frozen=True, eq=False)
class LabelledOutput:
    """A file that is to get a table back.

    Attributes:
        typed: whether its format tells numbers from text.
        schema: the types that hold the values of all chunks; None if there is only one.
        overwrite: the flag --overwrite.
        names: what to write for each cluster, if not its position.
        summary: the rows of a workbook's second sheet.
    """

    path: Destination
    rows: StoredRows
    typed: bool
    schema: pl.Schema | None
    overwrite: bool
    names: Sequence[str | int] | None = None
    summary: Sequence[Sequence[Any]] = ()

    @classmethod
    def planned(cls, path: Destination, rows: StoredRows, overwrite: bool = False) -> "LabelledOutput":
        """It raises, before any clustering, if the chunks' columns disagree."""
        kind = format_of(path)[0]
        if kind in GEOGRAPHIC.values() and rows.survey.head.layer is None and not rows.survey.recipe.coordinates:
            raise TableError(f"{path} is to be a geographic file. Name each row's place with --coordinates LAT,LON.")
        typed = kind not in ("csv", "tsv", "txt")
        schema = _common_schema(rows.survey, typed) if len(rows.survey.chunks) > 1 else None
        return cls(path, rows, typed, schema, overwrite)

    @property
    def is_workbook(self) -> bool:
        return format_of(self.path)[0] == "excel"

    @property
    def _is_map(self) -> bool:
        return self.rows.survey.head.layer is not None or format_of(self.path)[0] in GEOGRAPHIC.values()

    def rehearse(self, added: Sequence[str]) -> list[str]:
        """Raise now if a map cannot be written with the `added` columns, and give notices of what it would lose."""
        if not self._is_map:
            return []
        table = self._labelled(0, dict.fromkeys(added, np.zeros(len(self.rows.features), np.int64)))
        return write_map(self.path, table, overwrite=self.overwrite, publish=False)

    def write(self, added: Mapping[str, Any]) -> list[str]:
        """Each new column has a value for each kept row: a cluster's position, or a float. Returns notices.

        The other rows get an empty cell, and so do those with the label -1.
        """
        survey = self.rows.survey
        if self._is_map:
            return write_map(self.path, self._labelled(0, added), overwrite=self.overwrite)

        def tables() -> Iterator[Table]:
            for number in range(len(survey.chunks)):
                yield self._labelled(number, added)
            survey.source.check_unchanged()

        scratch = survey.source.scratch
        write_tables(self.path, tables, encoding=survey.head.encoding, drafts=scratch.folder if scratch else None)
        return []

    def _labelled(self, number: int, added: Mapping[str, Any]) -> Table:
        survey, kept = self.rows.survey, self.rows.kept(number)
        table = reread(survey.chunks[number], survey.used, whole=True)
        frame = self._columns(table).drop(table.layer.places if table.layer else ())
        header, names = survey.head.header, []
        for name, values in added.items():
            found = survey.head.find(name)
            if header and not found:
                header = (*header, name)
            cells = _cells_for_all_rows(self.rows.of_chunk(values, number), kept, self.names)
            column = Table(cells.to_frame(found[0] if found else name))
            frame = frame.with_columns(column.frame)
            names += column.frame.columns
        labelled = replace(table, frame=frame, header=header, separator=survey.head.separator, added=tuple(names))
        labelled = replace(labelled, summary=self.summary)
        if table.layer is None and format_of(self.path)[0] in GEOGRAPHIC.values():
            return with_points(labelled, *(read_numbers(table, each.column) for each in survey.recipe.features))
        return labelled

    def _columns(self, table: Table) -> pl.DataFrame:
        if self.schema is None:
            return _with_types(table, self.typed)
        table = _with_columns(table, self.schema.names())
        return pl.DataFrame(
            (_typed(table, name) if table.separator and dtype != pl.String else table.frame[name]).cast(dtype)
            for name, dtype in self.schema.items()
        )


def _cells_for_all_rows(values: np.ndarray, kept: np.ndarray, names: Sequence[str | int] | None) -> pl.Series:
    is_cluster = values.dtype.kind != "f"
    column = (
        pl.Series(values, dtype=pl.Int64).replace(LEFT_OUT, None) if is_cluster else pl.Series(values).fill_nan(None)
    )
    if not kept.all():
        column = pl.repeat(None, len(kept), dtype=column.dtype, eager=True).scatter(np.flatnonzero(kept), column)
    if not is_cluster:
        return column.cast(pl.Float64)
    return column if names is None else pl.Series(names).gather(column)


def _with_columns(table: Table, names: list[str]) -> Table:
    """The table with the first file's columns, in their order."""
    if odd := set(table.frame.columns) ^ set(names):
        raise TableError(
            f"{table.name} does not have the same columns throughout, or as the first file: {listing(odd)}."
        )
    return replace(table, frame=table.frame.select(names))


def _with_types(table: Table, typed: bool) -> pl.DataFrame:
    if not (typed and table.separator):
        return table.frame
    return pl.DataFrame([_typed(table, name) for name in table.frame.columns])


def _empty_frame(chunk: Chunk, names: list[str], typed: bool) -> pl.DataFrame:
    """No rows, with the types that a chunk's columns need. An empty column of a text file needs none."""
    table = _with_columns(chunk.for_schema(), names)
    frame = _with_types(table, typed)
    vacant = [name for name in names if table.separator and frame[name].is_null().all()]
    return frame.clear().with_columns(pl.Series(name, [], pl.Null) for name in vacant)


def _common_schema(survey: Survey, typed: bool) -> pl.Schema:
    names = survey.head.frame.columns
    asked = [each.chunk for each in survey.chunks if each.chunk.may_change_types(typed)]
    frames = list(survey.source.map(lambda chunk: _empty_frame(chunk, names, typed), asked))
    try:
        frame = pl.concat(frames, how="vertical_relaxed")
    except pl.exceptions.PolarsError as error:
        name = survey.source.name
        raise TableError(f"The files of {name} hold different kinds of values in one column ({error}).") from None
    return (frame.with_columns(pl.col(pl.Null).cast(pl.String)) if survey.head.separator else frame).schema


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
