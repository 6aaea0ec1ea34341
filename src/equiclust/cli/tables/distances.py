"""Reading a matrix of distances: a square one among the rows, or one from named rows to named sites."""

import io
import os
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equiclust._words import counted

from .numbers import as_text, looks_like_number, read_numbers
from .reading import load, parse_table
from .table import ReadOptions, Table, TableError, fold, quoted

_ZERO_DIAGONAL = 1e-6  # A distance this small beside the greatest is a rounding error of 0.


@dataclass(frozen=True, eq=False)
class Distances:
    """Distances from each row to each site. Unless the `sites` have names of their own, they are the rows."""

    matrix: NDArray[np.float64]
    table: Table
    """One column with the file's names or else the numbers from 1: what to label if no table is given."""
    notices: tuple[str, ...]
    sites: Table | None = None
    """One column with the names of the matrix's columns."""

    def among(self, table: Table, kept: NDArray[np.bool_]) -> NDArray[np.float64]:
        """The distances between the kept rows of a table that lists the same things in the same order."""
        if table.frame.height != len(self.matrix):
            raise TableError(
                f"{self.table.name} has distances for {len(self.matrix):,} rows, but {table.name} has "
                f"{table.frame.height:,}. They must list the same rows in the same order."
            )
        names = self.table.frame.to_series()
        for column in table.frame.select(pl.col(pl.String)).columns if names.dtype == pl.String else ():
            listed = as_text(table, column)
            if listed.sort().equals(names.sort()) and not listed.equals(names):
                raise TableError(
                    f"Column {column!r} of {table.name} lists the names of {self.table.name} in another order. "
                    f"Sort both the same way."
                )
        if kept.all():
            return self.matrix
        return self.matrix[np.ix_(kept, kept)] if self.sites is None else self.matrix[kept]


def read_distances(source: str | os.PathLike[str], options: ReadOptions | None = None) -> Distances:
    """Read a matrix from any table format or a NumPy .npy file. Its shape tells whether it has names."""
    options = options or ReadOptions()
    data, empty = load(
        source, replace(options, no_header=options.header_row is None, skip_footer=options.skip_footer or 0)
    )
    if data.startswith(b"\x93NUMPY"):
        try:
            matrix = np.load(io.BytesIO(data), allow_pickle=False).astype(np.float64, casting="same_kind")
        except (ValueError, TypeError, EOFError) as error:
            raise TableError(f"{empty.name} does not hold an array of numbers ({error}).") from error
        return _square(matrix, None, empty)
    table = parse_table(data, empty)
    try:
        return _square(*_from_table(table), replace(empty, notices=table.notices))
    except TableError:
        if (found := _to_sites(table, empty)) is None:
            raise
        return found


def _to_sites(table: Table, empty: Table) -> Distances | None:
    """The matrix of a table with the names of rows down its left, and those of other things along its top; or None."""
    frame, header = table.frame, list(table.header or table.frame.columns)
    if table.positions is not None and table.header is None:
        header = [as_text(replace(table, frame=frame.head(1)), column)[0] or "" for column in frame.columns]
        table = replace(table, frame=frame.slice(1), positions=table.positions.slice(1))
    (corner, *across), down = map(str.strip, header), as_text(table, frame.columns[0])
    if not across or down.is_empty() or looks_like_number(corner) or set(map(fold, across)) == _folded(down):
        return None
    # A square matrix with names along one edge only has numbers along the other.
    if corner and len(down) == len(across) + 1 and all(looks_like_number(name or "") for name in down):
        return None
    if corner and len(down) == len(across) - 1 and all(map(looks_like_number, across)):
        return None
    if "" in across or len(set(map(fold, across))) < len(across):
        raise TableError(f"Each column of {table.name} is a site, so give each a name of its own on the first row.")
    matrix = np.column_stack([read_numbers(table, column, infinite=True) for column in frame.columns[1:]])
    forbidden = np.isnan(matrix)
    if (matrix < 0).any():
        row, column = divmod(int((matrix < 0).argmax()), len(across))
        raise TableError(f"{table.name} has a negative distance on {table.where(row)}, under {quoted(across[column])}.")
    notice = (
        f"{table.name} is read as the distances from {counted(len(down), 'row')} to {counted(len(across), 'site')}."
    )
    if forbidden.any():
        notice += f" A row cannot go to a site where its cell is empty ({counted(int(forbidden.sum()), 'cell')})."
    rows, sites = (
        replace(empty, frame=names.to_frame(), options=ReadOptions())
        for names in (down.alias(corner or "name"), pl.Series("site", across))
    )
    return Distances(np.where(forbidden, np.inf, matrix), rows, (*table.notices, notice), sites)


def _folded(names: pl.Series) -> set[str]:
    return set(map(fold, names.drop_nulls()))


def _square(matrix: NDArray[np.float64], names: list[str] | None, empty: Table) -> Distances:
    name = empty.name
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise TableError(f"A distance matrix is square, but {name} is {' × '.join(map(str, matrix.shape))}.")
    noise = _ZERO_DIAGONAL * matrix.max(initial=0, where=np.isfinite(matrix))
    for wrong, rule in (
        (np.isnan(matrix), "every pair needs a distance, or inf if it cannot be travelled"),
        (matrix < 0, "a distance cannot be negative"),
        (np.diag(np.abs(matrix.diagonal()) > noise), "the distance from a row to itself must be 0"),
    ):
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), len(matrix))
            value = "no value" if np.isnan(matrix[row, column]) else f"{matrix[row, column]:g}"
            raise TableError(f"The matrix in {name} has {value} in row {row + 1:,}, column {column + 1:,}: {rule}.")
    asymmetry = (
        () if np.allclose(matrix, matrix.T, atol=0) else (f"The distances in {name} are not the same both ways.",)
    )
    labels = pl.Series("name", np.arange(1, len(matrix) + 1) if names is None else names)
    table = replace(empty, frame=labels.to_frame(), options=ReadOptions(), notices=())
    return Distances(matrix, table, (*empty.notices, *asymmetry))


def _from_table(table: Table) -> tuple[NDArray[np.float64], list[str] | None]:
    frame, across, down = table.frame, None, None
    if table.positions is not None and table.header is None:
        named_corner = not looks_like_number(str(frame[0, 0] if frame[0, 0] is not None else ""))
        if frame.height == frame.width + 1 or (frame.height == frame.width and named_corner):
            across = [as_text(replace(table, frame=frame.head(1)), column)[0] or "" for column in frame.columns]
            frame = frame.slice(1)
            table = replace(table, frame=frame, positions=table.positions.slice(1))
    if frame.width == frame.height + 1:
        down = as_text(table, frame.columns[0]).fill_null("").to_list()
        frame, across = frame.drop(frame.columns[0]), across and across[1:]
    if across and down and across != down and sorted(map(fold, across)) == sorted(map(fold, down)):
        for one, other in zip(down, across, strict=True):
            if fold(one) != fold(other):
                raise TableError(
                    f"{table.name} has {quoted(one)} in the row where its columns have {quoted(other)}. "
                    f"Put rows and columns in the same order."
                )
    if frame.width != frame.height:
        raise TableError(
            f"A distance matrix is square, but {table.name} has {frame.height:,} rows and {frame.width:,} columns. "
            f"If it has a title, give --header-row. If its columns are sites, name both them and the rows."
        )
    return np.column_stack([read_numbers(table, column, infinite=True) for column in frame.columns]), down or across
