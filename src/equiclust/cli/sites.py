"""The sites that --candidates offers as centres, and the centres that --fixed keeps."""

import os
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from equiclust.cli.maps import crs
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.messages import Messages
from equiclust.cli.row_ids import RowIds
from equiclust.cli.tables import Distances, ReadOptions, Table, TableError, prepare
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import fold, quoted
from equiclust.constraints.groups import suggestion


@dataclass(frozen=True, eq=False)
class SiteFinder:
    """Sites for one table's rows: points that are prepared as its features are, or columns of its `distances`."""

    rows: StoredRows
    ids: RowIds | None
    distances: Distances | None
    options: ReadOptions
    say: Messages

    def read(self, file: str) -> Table:
        table = read_table_or_map(file, self.options)
        self.say.notices(table.notices)
        return table

    def sites_in(self, listed: Table) -> np.ndarray:
        if self.distances is not None:
            return _named_sites(listed, self.distances, self.rows.kept(0))
        head, columns = self.rows.survey.head, self.rows.survey.recipe.columns
        projected = head.layer is not None and not head.layer.geographic and head.layer.places[0] in columns
        if projected and head.layer and listed.layer and not crs.are_alike(head.layer.crs, listed.layer.crs):
            raise TableError(f"{listed.name} and {head.name} have different coordinate systems. Reproject one of them.")
        sites = prepare(listed, replace(self.rows.survey.recipe.features_only(), missing="stop"))
        self.say.notices(sites.notices)
        return sites.features

    def rows_of(self, listed: Table) -> np.ndarray:
        """The row of a table of candidates that stands for each of its `sites_in`."""
        if self.distances is None:
            return np.arange(listed.frame.height)
        names = as_text(listed, listed.frame.columns[0])
        return (names.is_first_distinct() & names.is_not_null()).arg_true().to_numpy().astype(np.int64)

    def names(self, listed: Table | None) -> pl.Series | None:
        """What a matrix's columns are called, or the `listed` candidates, or else the kept rows; or None."""
        if self.distances is not None and self.distances.sites is not None:
            return self.distances.sites.frame.to_series()
        if listed is None or self.distances is not None:
            return None if self.ids is None else as_text(self.ids.table, self.ids.column).filter(self.rows.kept(0))
        column = self._name_column(listed)
        plain = listed.frame[column].dtype == pl.String or listed.frame[column].dtype.is_integer()
        return (
            as_text(listed, column)
            if plain and fold(column) not in map(fold, self.rows.survey.recipe.columns)
            else None
        )

    def _name_column(self, listed: Table) -> str:
        return ((listed.find(self.ids.column) if self.ids else []) or listed.frame.columns)[0]

    def fixed_points(self, given: str) -> np.ndarray:
        """The coordinates of the centres that --fixed gives, where centres may lie anywhere."""
        if os.path.isfile(given):
            return self.sites_in(self.read(given))
        return self.rows.features[self._positions(given, None)]

    def fixed_sites(
        self, given: str, listed: Table | None, sites: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Their positions among the `sites`, or among the rows if there are none; and the sites.

        A file can give sites that are not among these. They are added at the end.
        """
        if not os.path.isfile(given):
            return self._positions(given, listed), sites
        known = sites
        if known is None:
            known = self.rows.features if self.distances is None else np.arange(len(self.rows.features))
        positions: list[int] = []
        extended = known
        for site in self.sites_in(self.read(given)):
            same = np.flatnonzero((extended == site).reshape(len(extended), -1).all(axis=1))
            free = np.setdiff1d(same, positions)
            positions.append(int(free[0]) if len(free) else len(extended))
            if not len(free):
                extended = np.concatenate([extended, site[None]])
        return np.array(positions), sites if extended is known else extended

    def _positions(self, given: str, listed: Table | None) -> np.ndarray:
        """Ids, or else row numbers from 1, as positions among the `listed` candidates or the kept rows."""
        entries = pl.Series([entry.strip() for entry in given.split(",")], dtype=pl.String)
        ids, count = self.ids, self.rows.survey.rows
        if listed is not None:
            count = listed.frame.height
            named = self.ids is not None or entries.cast(pl.Int64, strict=False).has_nulls()
            ids = RowIds(listed, self._name_column(listed), np.ones(count, bool)) if named else None
        positions = self._numbered(entries, count, listed is None) if ids is None else _by_id(entries, ids)
        if (positions < 0).any():
            raise TableError(f"--fixed names {quoted(entries[int(positions.argmin())])}, which has a missing value.")
        if len(np.unique(positions)) < len(positions):
            raise TableError("--fixed names one centre twice. Give each once.")
        return positions

    def _numbered(self, entries: pl.Series, count: int, among_rows: bool) -> np.ndarray:
        numbers = entries.cast(pl.Int64, strict=False)
        if numbers.has_nulls() or not numbers.is_between(1, count).all():
            raise TableError(
                f"--fixed takes a file of centres, values of --id, or row numbers from 1 to {count:,}. "
                f"{quoted(','.join(entries))} is none of these."
            )
        rows = numbers.to_numpy() - 1
        if not among_rows or len(self.rows.features) == count:
            return rows
        kept = np.concatenate([self.rows.kept(number) for number in range(len(self.rows.survey.chunks))])
        return np.where(kept[rows], np.searchsorted(np.flatnonzero(kept), rows), -1)


def _by_id(entries: pl.Series, ids: RowIds) -> np.ndarray:
    found = ids.find(entries)
    if found.has_nulls():
        raise ids.unknown(entries.filter(found.is_null())[0], "--fixed is no file, and")
    return found.to_numpy()


def _named_sites(listed: Table, distances: Distances, kept: np.ndarray) -> np.ndarray:
    """The columns of the matrix that a table names in its first column."""
    table = distances.sites or distances.table
    names, what = as_text(table, table.frame.columns[0]), f"columns of {table.name}"
    if distances.sites is None:
        names, what = names.filter(pl.Series(kept)), f"rows of {table.name} that are clustered"
    position = {name: column for column, name in enumerate(names)}
    wanted = as_text(listed, listed.frame.columns[0]).drop_nulls().unique(maintain_order=True)
    if unknown := [name for name in wanted if name not in position]:
        raise TableError(
            f"The first column of {listed.name} has {unknown[0]!r}, which is not among the {what}. "
            f"{suggestion(unknown[0], position)}"
        )
    return np.array([position[name] for name in wanted], np.int64)
