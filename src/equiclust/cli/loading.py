"""From the files that a command names to what the engine takes."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from equiclust._row_names import naming_rows
from equiclust.cli.binding import Binder, attributes_for, with_their_columns
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.messages import Messages
from equiclust.cli.method import Method
from equiclust.cli.row_ids import RowIds
from equiclust.cli.rules import Rule
from equiclust.cli.site_columns import SiteColumns
from equiclust.cli.sites import SiteFinder
from equiclust.cli.tables import (
    Distances,
    Extras,
    PrepareOptions,
    ReadOptions,
    Recipe,
    Table,
    TableError,
    TableSource,
    read_distances,
)
from equiclust.cli.tables.storing import StoredRows, store
from equiclust.cli.tables.surveying import survey


@dataclass(frozen=True, eq=False)
class Dataset:
    """A table that is ready to cluster.

    Attributes:
        sites: the candidates for centres. With a `matrix` of distances, they are its column numbers.
        fixed: the centres that stay, as the estimator takes them.
        listed: how many of the sites come from --candidates. Any others are rows, or come from --fixed.
        site_names: what those candidates are called, or else the rows. With a `matrix`, what its columns are called.
        to_sites: whether the matrix's columns are sites of their own, and not the rows.
    """

    rows: StoredRows
    binder: Binder
    matrix: np.ndarray | None = None
    sites: np.ndarray | None = None
    fixed: np.ndarray | None = None
    listed: int = 0
    site_names: pl.Series | None = None
    to_sites: bool = False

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
    def site_attributes(self) -> dict[str, Any]:
        """What `fit` and `audit` take about the sites, once the rules are bound."""
        return {"site_attributes": self.binder.sites.columns} if self.binder.sites.columns else {}

    @property
    def per_row(self) -> dict[str, Any]:
        """What `fit`, `assign` and `audit` take for each row, beside its point or label."""
        rows, columns = self.rows, {**self.rows.attributes, **self.binder.naming.pins}
        attributes = {"attributes": columns} if columns else {}
        return {"sensitive_features": rows.groups, "sample_weight": rows.weights, **attributes}

    def naming_rows(self) -> AbstractContextManager[None]:
        """The engine counts kept rows from 0. Have its errors name a row as the file does."""
        return naming_rows(self.binder.ids.name if self.binder.ids else self.rows.where)


def read(file: str, options: ReadOptions, say: Messages) -> Table:
    """Read a table and give its notices at once, since they may explain a later error."""
    table = read_table_or_map(file, options)
    say.notices(table.notices)
    return table


def load(
    file: str | TableSource | None,
    options: ReadOptions,
    plan: PrepareOptions | Recipe,
    rules: Sequence[Rule],
    say: Messages,
    method: Method | None = None,
    *,
    extras: Extras | None = None,
    id_column: str | None = None,
    check: Callable[[TableSource, Table], None] | None = None,
) -> Dataset:
    """Read and prepare a table, with its matrix of distances and its candidate sites if the method names any.

    `check` sees the first chunk, and can refuse it before the rest is read.
    """
    method = method or Method()
    if [file, method.distances, method.candidates].count("-") > 1:
        raise TableError("Only one file can come from standard input. Give the others by name.")
    say.stage("Reading")
    # The other files share the input's encoding and decimal sign, but have sheets and headers of their own.
    beside = ReadOptions(encoding=options.encoding, decimal=options.decimal)
    distances = None
    if method.distances is not None and isinstance(plan, PrepareOptions):
        distances = _distances(method.distances, options if file is None else beside, plan, say)
        plan = replace(plan, features=())
    source = _source(file, options, distances)
    first = source.chunks[0].read()[0]
    say.notices(first.notices)
    if check is not None:
        check(source, first)
    # A matrix that comes alone names its own rows.
    id_column = first.frame.columns[0] if file is None else id_column
    extras = replace(extras or Extras(), ids=() if id_column is None else (first.resolve(id_column, "--id"),))
    if method.candidates is None:  # The sites are then rows, whose capacities and costs are not features.
        on_sites = {column: rule.title for rule in rules for column in rule.site_columns if first.find(column)}
        extras = replace(extras, others={**extras.others, **on_sites})
    binder = _prepared(source, first, plan, rules, extras, say)
    rows = binder.rows
    cost_unit = method.cost_unit(rows.survey.recipe.coordinates)
    data = Dataset(rows, binder, None if distances is None else distances.among(first, rows.kept(0)))
    data = replace(data, binder=replace(binder, cost_unit=cost_unit))
    return _with_sites(data, method, rules, SiteFinder(rows, binder.ids, distances, beside, say))


def _distances(file: str, options: ReadOptions, columns: PrepareOptions, say: Messages) -> Distances:
    if columns.features or columns.categorical or columns.coordinates:
        raise TableError("--distances takes the place of features and coordinates. Give one or the other.")
    distances = read_distances(file, options)
    say.notices(distances.notices)
    return distances


def _prepared(
    source: TableSource,
    first: Table,
    plan: PrepareOptions | Recipe,
    rules: Sequence[Rule],
    extras: Extras,
    say: Messages,
) -> Binder:
    named_features = isinstance(plan, Recipe) or bool(plan.features)
    plan, rule_columns = with_their_columns(plan, rules, first)
    surveyed = survey(source, first, plan, attributes_for(rules, extras, first))
    say.notices(surveyed.notices)
    say.stage(f"Preparing {surveyed.rows:,} rows")
    rows = store(surveyed)
    ids = RowIds(first, extras.ids[0], rows.kept(0)) if extras.ids and source.scratch is None else None
    return Binder(rows, rule_columns, ids, say, named_features)


def _with_sites(data: Dataset, method: Method, rules: Sequence[Rule], finder: SiteFinder) -> Dataset:
    if not method.picks_sites(data.recipe.coordinates):
        return data if method.fixed is None else replace(data, fixed=finder.fixed_points(method.fixed))
    in_matrix = None if finder.distances is None else finder.distances.sites
    listed = in_matrix if method.candidates is None else finder.read(method.candidates)
    if listed is not None:
        sites = finder.sites_in(listed)
        data = replace(data, sites=sites, listed=len(sites), to_sites=in_matrix is not None)
    data = replace(data, site_names=finder.names(listed))
    if method.fixed is not None:
        fixed, extended = finder.fixed_sites(method.fixed, listed, data.sites)
        data = replace(data, fixed=fixed, sites=extended)
    if listed is None:
        columns = SiteColumns(data.rows.survey.head, np.flatnonzero(data.rows.kept(0)))
    else:
        # A first column that a rule reads holds capacities or costs, and not names.
        is_read = any(listed.frame.columns[0] in listed.find(name) for rule in rules for name in rule.site_columns)
        columns = SiteColumns(listed, finder.rows_of(listed), True, None if is_read else _own_names(data))
    unlisted = 0 if data.sites is None else len(data.sites) - (data.listed or len(data))
    return replace(data, binder=replace(data.binder, sites=replace(columns, unlisted=unlisted)))


def _own_names(data: Dataset) -> list[str] | None:
    """The names of the listed sites, if each has one of its own."""
    if data.site_names is None or data.sites is None:
        return None
    names = data.site_names if data.matrix is None else data.site_names.gather(data.sites[: data.listed])
    return None if names.has_nulls() or names.is_duplicated().any() else names.to_list()


def _source(file: str | TableSource | None, options: ReadOptions, distances: Distances | None) -> TableSource:
    if isinstance(file, TableSource):
        return file
    if file is not None:
        return TableSource.holding(read_table_or_map(file, options))
    if distances is None:
        raise TableError("Give the FILE to cluster, or a matrix with --distances.")
    return TableSource.holding(distances.table)
