"""From the files that a command names to what the engine takes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from equiclust._row_names import naming_rows
from equiclust.cli.binding import Binder, with_their_columns
from equiclust.cli.messages import Messages
from equiclust.cli.method import Method
from equiclust.cli.rules import Rule
from equiclust.cli.tables import (
    Distances,
    Extras,
    PrepareOptions,
    ReadOptions,
    Recipe,
    Source,
    Table,
    TableError,
    prepare,
    read_distances,
    read_table,
)
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.storing import StoredRows, store
from equiclust.cli.tables.surveying import survey
from equiclust.constraints.groups import suggestion


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table that is ready to cluster. With a `matrix` of distances, `sites` are its column numbers."""

    rows: StoredRows
    binder: Binder
    matrix: np.ndarray | None = None
    sites: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows.features)

    @property
    def name(self) -> str:
        return self.rows.survey.source.name

    @property
    def recipe(self) -> Recipe:
        return self.rows.survey.recipe

    @property
    def points(self) -> Any:
        return self.rows.features if self.matrix is None else self.matrix

    @property
    def candidates(self) -> dict[str, np.ndarray]:
        return {} if self.sites is None else {"candidates": self.sites}

    @property
    def per_row(self) -> dict[str, Any]:
        """What `fit`, `assign` and `audit` take for each row, beside its point or label."""
        return {"sensitive_features": self.rows.groups, "sample_weight": self.rows.weights}

    def naming_rows(self) -> AbstractContextManager[None]:
        """The engine counts kept rows from 0. Have its errors name a row as the file does."""
        return naming_rows(self.rows.where)


def read(file: str, options: ReadOptions, say: Messages) -> Table:
    """A table, whose notices are heard before anything else can go wrong."""
    table = read_table(file, options)
    say.notices(table.notices)
    return table


def load(
    file: str | Source | None,
    options: ReadOptions,
    plan: PrepareOptions | Recipe,
    rules: Sequence[Rule],
    say: Messages,
    method: Method | None = None,
    *,
    extras: Extras | None = None,
    check: Callable[[Source, Table], None] | None = None,
) -> Dataset:
    """Read and prepare a table, with its matrix of distances and its candidate sites if the method names any.

    `check` sees the first chunk, and can refuse it before the rest is read.
    """
    method = method or Method()
    if [file, method.distances, method.candidates].count("-") > 1:
        raise TableError("Only one file can come from standard input. Give the others by name.")
    say.stage("Reading")
    # The other files come from the same hands, but have sheets and headers of their own.
    beside = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    distances = None
    if method.distances is not None and isinstance(plan, PrepareOptions):
        if plan.features or plan.categorical or plan.coordinates:
            raise TableError("--distances takes the place of features and coordinates. Give one or the other.")
        distances = read_distances(method.distances, options if file is None else beside)
        say.notices(distances.notices)
        plan = replace(plan, features=())
    source = _source(file, options, distances)
    first = source.chunks[0].read()[0]
    say.notices(first.notices)
    if check is not None:
        check(source, first)
    plan, brought = with_their_columns(plan, rules, first)
    surveyed = survey(source, first, plan, extras or Extras())
    del first
    say.notices(surveyed.notices)
    say.stage(f"Preparing {surveyed.rows:,} rows")
    rows = store(surveyed)
    matrix = None if distances is None else distances.among(surveyed.head, rows.kept(0))
    sites = None if method.candidates is None else _sites(read(method.candidates, beside, say), rows, distances, say)
    return Dataset(rows, Binder(rows, brought), matrix, sites)


def _source(file: str | Source | None, options: ReadOptions, distances: Distances | None) -> Source:
    if isinstance(file, Source):
        return file
    if file is not None:
        return Source.holding(read_table(file, options))
    if distances is None:
        raise TableError("Give the FILE to cluster, or a matrix with --distances.")
    return Source.holding(distances.table)


def _sites(listed: Table, rows: StoredRows, distances: Distances | None, say: Messages) -> np.ndarray:
    if distances is not None:
        return _named_sites(listed, distances, rows.kept(0))
    sites = prepare(listed, replace(rows.survey.recipe.features_only(), missing="stop"))
    say.notices(sites.notices)
    return sites.features


def _named_sites(listed: Table, distances: Distances, kept: np.ndarray) -> np.ndarray:
    """The columns of the matrix that a table names in its first column."""
    names = as_text(distances.table, "name").filter(pl.Series(kept))
    position = {name: column for column, name in enumerate(names)}
    wanted = as_text(listed, listed.frame.columns[0]).drop_nulls().unique(maintain_order=True)
    if unknown := [name for name in wanted if name not in position]:
        raise TableError(
            f"The first column of {listed.name} has {unknown[0]!r}, which is not among the rows of "
            f"{distances.table.name} that are clustered. {suggestion(unknown[0], position)}"
        )
    return np.array([position[name] for name in wanted], np.int64)
