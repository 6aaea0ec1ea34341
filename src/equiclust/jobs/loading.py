"""From the files that a command names to what the engine takes."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import polars as pl

from equiclust.cli.tables import (
    Distances,
    Prepared,
    PrepareOptions,
    ReadOptions,
    Table,
    TableError,
    apply_recipe,
    prepare,
    read_distances,
    read_table,
)
from equiclust.cli.tables.numbers import as_text
from equiclust.constraints.groups import GroupName, Groups, renumber, suggestion
from equiclust.jobs.method import Method
from equiclust.jobs.rules import Rule, with_colours

Notify = Callable[[Iterable[str]], None]


def groups_of(frame: pl.DataFrame | None) -> Groups | None:
    """The engine's groups for prepared columns, in the columns' own order, which puts bands from low to high."""
    if frame is None:
        return None
    names: list[GroupName] = []
    slots = []
    for column in frame.iter_columns():
        present, codes = renumber(column.to_physical().to_numpy())
        slots.append((codes, np.arange(len(names), len(names) + len(present))))
        names += [(column.name, value) for value in cast(pl.Enum, column.dtype).categories.gather(present)]
    return Groups._from_slots(slots, names)


@dataclass(frozen=True, eq=False)
class Data:
    """A table that is ready to cluster. With a `matrix` of distances, `sites` are its column numbers."""

    table: Table
    prepared: Prepared
    matrix: np.ndarray | None = None
    sites: np.ndarray | None = None

    @property
    def points(self) -> np.ndarray:
        return self.prepared.features if self.matrix is None else self.matrix

    @cached_property
    def groups(self) -> Groups | None:
        return groups_of(self.prepared.groups)

    @property
    def group_names(self) -> tuple[GroupName, ...]:
        return () if self.groups is None else self.groups.names

    @property
    def candidates(self) -> dict[str, np.ndarray]:
        return {} if self.sites is None else {"candidates": self.sites}

    @property
    def arguments(self) -> dict[str, Any]:
        """What `fit` takes beside the points."""
        return {"sensitive_features": self.groups, "sample_weight": self.prepared.weights, **self.candidates}

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """The engine counts kept rows from 0. Have its errors name a row as the file does."""
        try:
            yield
        except ValueError as error:
            if found := re.match(r"Row (\d+) (?=weighs|has weight)", str(error)):
                place = self.table.where(int(np.flatnonzero(self.prepared.kept)[int(found[1])]))
                error.args = (f"R{place[1:]} {str(error)[found.end() :]}",)
            raise


def read(source: str, options: ReadOptions, notify: Notify) -> Table:
    """A table, whose notices are heard before anything else can go wrong."""
    table = read_table(source, options)
    notify(table.notices)
    return table


def load(
    source: str | None,
    options: ReadOptions,
    columns: PrepareOptions,
    rules: Sequence[Rule],
    method: Method,
    notify: Notify,
) -> Data:
    """Read and prepare a table, with its matrix of distances and its candidate sites if the method names any."""
    if [source, method.distances, method.candidates].count("-") > 1:
        raise TableError("Only one file can come from standard input. Give the others by name.")
    # The other files come from the same hands, but have sheets and headers of their own.
    beside = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    distances = None
    if method.distances is not None:
        if columns.features or columns.categorical or columns.coordinates:
            raise TableError("--distances takes the place of features and coordinates. Give one or the other.")
        distances = read_distances(method.distances, options if source is None else beside)
        notify(distances.notices)
        columns = replace(columns, features=())
    if source is not None:
        table = read(source, options, notify)
    elif distances is not None:
        table = distances.table
    else:
        raise TableError("Give the FILE to cluster, or a matrix with --distances.")
    prepared = prepare(table, with_colours(columns, rules, table))
    notify(prepared.notices)
    if distances is None and not prepared.features.shape[1] and columns.label is None:
        raise TableError("--features names no column. List some, or leave it out to use the numeric ones.")
    data = Data(table, prepared, None if distances is None else distances.among(table, prepared.kept))
    if method.candidates is None:
        return data
    listed = read(method.candidates, beside, notify)
    if distances is not None:
        return replace(data, sites=_named_sites(listed, distances, prepared.kept))
    sites = apply_recipe(prepared.recipe, listed, missing="stop", features_only=True)
    notify(sites.notices)
    return replace(data, sites=sites.features)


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
