"""Reading the columns that a run uses out of one chunk, as checked numbers or text."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from . import limits
from .choosing import NUMBER_ADVICE
from .numbers import as_text, holds_numbers, read_numbers
from .recipe import Protected, Recipe
from .table import Table, TableError


@dataclass(frozen=True)
class Extras:
    """The columns that one run needs beside those of its recipe. Each maps a name, as typed, to who asks for it.

    Attributes:
        labels: clusters to audit.
        amounts: numbers that constraints add up.
        keys: text that says which rows belong together. It may be missing.
        ids: columns that name the rows, and so are not features.
        others: columns that the caller reads from the table itself, and that are not features either.
        optional: the amounts in which a blank only leaves its row out of a mean.
        unplaced: the labels and amounts that are blank for a row that was left out on purpose.
    """

    labels: Mapping[str, str] = field(default_factory=dict)
    amounts: Mapping[str, str] = field(default_factory=dict)
    keys: Mapping[str, str] = field(default_factory=dict)
    ids: tuple[str, ...] = ()
    others: Mapping[str, str] = field(default_factory=dict)
    optional: frozenset[str] = frozenset()
    unplaced: frozenset[str] = frozenset()

    def found_in(self, table: Table) -> list[str]:
        asked = [entry for each in (self.labels, self.amounts, self.keys, self.others) for entry in each.items()]
        return [*(table.resolve(*entry) for entry in asked), *self.ids]


@dataclass(frozen=True)
class MissingCells:
    """A column's missing values. The first is at the index `row`, and `line` is its `Table.line_of`."""

    column: str
    count: int
    row: int
    line: str
    only_protected: bool


@dataclass(frozen=True, eq=False)
class ColumnValues:
    """The values of a chunk's kept rows. A row is kept unless it lacks a value that it needs."""

    features: list[pl.Series]
    groups: list[pl.Series]
    weights: NDArray[np.float64] | None
    labels: pl.Series | None
    attributes: dict[str, pl.Series]
    kept: NDArray[np.bool_]
    absences: list[MissingCells]
    blanks: list[MissingCells]  # Those of optional amounts.


def read_columns(table: Table, recipe: Recipe, extras: Extras, *, choosing: bool = False) -> ColumnValues:
    """`choosing` says that the user could still pick other features, so that errors may advise it."""

    asker = "The first file has a column" if choosing else "The model needs a column"

    def read(name: str, numeric: bool, role: str = asker, advice: str = "") -> pl.Series:
        column = table.resolve(name, role)
        values = pl.Series(read_numbers(table, column, advice), nan_to_null=True) if numeric else as_text(table, column)
        return values.alias(column)

    groups = [read(protected.column, bool(protected.edges)) for protected in recipe.protected]
    if recipe.limit_groups:
        for protected, values in zip(recipe.protected, groups, strict=True):
            _check_group_count(table, protected, values)
    advice = NUMBER_ADVICE if choosing and not recipe.coordinates else ""
    features = [read(feature.column, feature.categories is None, advice=advice) for feature in recipe.features]
    if recipe.coordinates:
        _check_range(table, features[0], -90, 90, "a latitude lies between -90 and 90 degrees, and comes first")
        _check_range(table, features[1], -180, 360, "a longitude lies between -180 and 360 degrees")
    weights = [read(name, True) for name in filter(None, [recipe.weight])]
    if weights:
        _check_range(table, weights[0], 0, math.inf, "a weight cannot be negative")
    labels = {name: read(name, False, role) for name, role in extras.labels.items()}
    amounts = {name: read(name, True, role) for name, role in extras.amounts.items()}
    keys = {name: read(name, False, role) for name, role in extras.keys.items()}

    # --missing drop is an order to leave out every row that lacks an amount.
    optional = frozenset() if recipe.missing == "drop" else extras.optional
    asked = [*labels.items(), *amounts.items()]
    needed = [*features, *weights, *(values for name, values in asked if name not in optional | extras.unplaced)]
    grouped = [
        values for each, values in zip(recipe.protected, groups, strict=True) if each.column not in recipe.colours
    ]
    kept = np.ones(table.frame.height, dtype=bool)
    for values in needed if recipe.missing == "group" else needed + grouped:
        if values.has_nulls():
            kept &= values.is_not_null().to_numpy()
    mask = pl.Series(kept)
    return ColumnValues(
        [values.filter(mask) for values in features],
        [values.filter(mask) for values in groups],
        weights[0].filter(mask).to_numpy(writable=True) if weights else None,
        next((values.filter(mask) for values in labels.values()), None),
        {name: values.filter(mask) for name, values in (keys | amounts).items()},
        kept,
        _missing_cells(table, needed, grouped),
        _missing_cells(table, [values for name, values in amounts.items() if name in optional], []),
    )


def _missing_cells(table: Table, needed: list[pl.Series], groups: list[pl.Series]) -> list[MissingCells]:
    absences: dict[str, MissingCells] = {}
    for only_protected, columns in ((False, needed), (True, groups)):
        for values in columns:
            if values.has_nulls() and values.name not in absences:
                first = values.is_null().arg_true()[0]
                absences[values.name] = MissingCells(
                    values.name, values.null_count(), first, table.line_of(first), only_protected
                )
    return list(absences.values())


def _check_group_count(table: Table, protected: Protected, values: pl.Series) -> None:
    count = len(protected.edges) + 1 if protected.edges else values.drop_nulls().n_unique()
    if count <= limits.MOST_GROUPS:
        return
    fix = "Protect a column with broader groups."
    if not protected.edges and holds_numbers(table, values.name):
        quartiles = np.nanquantile(read_numbers(table, values.name), [0.25, 0.5, 0.75])
        edges = dict.fromkeys(np.format_float_positional(q, 3, fractional=False, trim="-") for q in quartiles)
        fix = f"Cut it into bands, for example --protect {values.name}:{','.join(edges)}."
    elif not protected.edges:
        fix += f" A column of numbers can be cut into bands, as in {values.name}:18,30,65."
    raise TableError(
        f"Column {values.name!r} has {count:,} different values, and the limit is {limits.MOST_GROUPS:,} groups. {fix}"
    )


def _check_range(table: Table, values: pl.Series, low: float, high: float, rule: str) -> None:
    outside = (~values.is_between(low, high)).arg_true()
    if len(outside):
        raise TableError(f"Column {values.name!r} has {values[outside[0]]:g} on {table.where(outside[0])}, but {rule}.")
