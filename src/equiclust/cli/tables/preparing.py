"""From a chunk's values to what the engine takes: a feature matrix, groups, weights and attributes."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .categories import MISSING_GROUP, band, encode
from .choosing import PrepareOptions
from .columns import ColumnValues, Extras
from .recipe import Protected, Recipe
from .source import TableSource
from .surveying import survey
from .table import Table

# The matrix is filled a column at a time. So many of its rows stay in the processor's cache meanwhile.
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Prepared:
    """A chunk's kept rows, ready for the engine.

    Attributes:
        features: C-ordered, with the columns of `recipe.feature_names`.
        groups: one Enum column for each protected column, or None if there are none. Null is no group.
        kept: for each row of the chunk, whether it is among these.
    """

    features: NDArray[np.float64]
    groups: pl.DataFrame | None
    weights: NDArray[np.float64] | None
    attributes: dict[str, pl.Series]
    kept: NDArray[np.bool_]
    recipe: Recipe
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, columns: ColumnValues, recipe: Recipe) -> "Prepared":
        coded = [
            _groups(protected, values, is_colour=protected.column in recipe.colours)
            for protected, values in zip(recipe.protected, columns.groups, strict=True)
        ]
        groups = pl.DataFrame(coded) if coded else None
        return cls(_matrix(columns, recipe), groups, columns.weights, columns.attributes, columns.kept, recipe)


def prepare(table: Table, plan: PrepareOptions | Recipe | None = None) -> Prepared:
    """Survey and prepare a table that is in memory: by options, or with the recipe of an earlier table.

    New groups follow a recipe's known ones in the result's recipe: pass that on to keep their codes and spellings.
    With a recipe that drops missing values, a table may keep no rows.
    """
    surveyed = survey(TableSource.holding(table), table, plan or PrepareOptions(), Extras())
    assert surveyed.held is not None
    return replace(Prepared.of(surveyed.held, surveyed.recipe), notices=surveyed.notices)


def _groups(protected: Protected, values: pl.Series, *, is_colour: bool) -> pl.Series:
    if protected.edges:
        codes = band(values.to_numpy(), protected.edges)[0]
    else:
        codes = encode(values.fill_null(MISSING_GROUP), protected.groups)
    positions = pl.Series(codes).set(values.is_null(), None) if is_colour else pl.Series(codes)
    return pl.Series(protected.column, protected.groups, dtype=pl.Enum(protected.groups)).gather(positions)


def _matrix(columns: ColumnValues, recipe: Recipe) -> NDArray[np.float64]:
    matrix, start = np.zeros((int(columns.kept.sum()), len(recipe.feature_names))), 0
    numeric = []
    for feature, values in zip(recipe.features, columns.features, strict=True):
        if feature.categories is None:
            numeric.append((start, feature, values.to_numpy()))
        else:
            codes = encode(values, feature.categories)
            known = np.flatnonzero(codes < len(feature.categories))
            matrix[known, start + codes[known]] = 1
        start += len(feature.names)
    for first in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for position, feature, numbers in numeric:
            matrix[rows, position] = (numbers[rows] - feature.offset) / feature.unit
    return matrix
