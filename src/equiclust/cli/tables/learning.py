"""Learning a recipe's scaling, categories and groups. Each chunk is summed up alone, and the sums are merged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from . import limits
from .categories import MISSING_GROUP, band, name_categories, spellings_of
from .columns import ColumnValues
from .recipe import Feature, Protected, Recipe
from .table import TableError, listing


@dataclass(frozen=True)
class Moments:
    """Some numbers' total weight, extremes, mean and deviation. A row of weight 2 counts as two rows."""

    weight: float
    low: float
    high: float
    mean: float
    deviation: float

    @classmethod
    def of(cls, column: str, values: np.ndarray, weights: np.ndarray | None) -> "Moments":
        present = values if weights is None else values[weights > 0]
        if not len(present):
            return cls(0.0, math.inf, -math.inf, 0.0, 0.0)
        return cls._pooled(column, float(present.min()), float(present.max()), values, 0.0, weights)

    @classmethod
    def merged(cls, column: str, parts: Sequence["Moments"]) -> "Moments":
        filled = [(each.weight, each.low, each.high, each.mean, each.deviation) for each in parts if each.weight]
        weights, lows, highs, means, deviations = np.array(filled).T
        return cls._pooled(column, float(lows.min()), float(highs.max()), means, deviations, weights)

    @classmethod
    def _pooled(
        cls,
        column: str,
        low: float,
        high: float,
        means: np.ndarray,
        deviations: np.ndarray | float,
        weights: np.ndarray | None,
    ) -> "Moments":
        weight, span = len(means) if weights is None else float(weights.sum()), high - low
        if not math.isfinite(span):
            raise TableError(f"The values of column {column!r} are too far apart to scale. Check its extremes.")
        if span == 0:
            return cls(weight, low, high, low, 0.0)
        # Working between 0 and 1 keeps the squares from overflowing or vanishing.
        fractions = np.clip(means, low, high)
        fractions -= low
        fractions /= span
        mean = float(np.average(fractions, weights=weights))
        fractions -= mean
        squares = np.square(fractions, out=fractions)
        squares += (deviations / span) ** 2
        variance = np.average(squares, weights=weights)
        return cls(weight, low, high, low + mean * span, math.sqrt(variance) * span)


@dataclass(frozen=True, eq=False)
class ChunkSums:
    """What a recipe has to know of one chunk. `moments` and the two kinds of spellings go by column."""

    rows: int
    weight: float
    moments: dict[str, Moments]
    categories: dict[str, pl.DataFrame]
    groups: dict[str, pl.DataFrame]

    @classmethod
    def of(cls, columns: ColumnValues, recipe: Recipe, *, fitted: bool) -> "ChunkSums":
        rows, moments, categories, groups = int(columns.kept.sum()), {}, {}, {}
        for feature, values in zip(recipe.features, columns.features, strict=True):
            if feature.categories is not None:
                categories[feature.column] = spellings = spellings_of(values)
                if not fitted and len(spellings) > limits.MOST_SPELLINGS_PER_CATEGORY * limits.MOST_CATEGORIES:
                    _check_category_count(feature.column, len(spellings), rows)
            elif not fitted and recipe.scale != "none":
                moments[feature.column] = Moments.of(feature.column, values.to_numpy(), columns.weights)
        for protected, values in zip(recipe.protected, columns.groups, strict=True):
            # Of a column that is cut into bands, all that matters is whether a value is missing.
            text = values.filter(values.is_null()).cast(pl.String) if protected.edges else values
            text = text.drop_nulls() if protected.column in recipe.colours else text.fill_null(MISSING_GROUP)
            groups[protected.column] = spellings_of(text)
        return cls(rows, rows if columns.weights is None else float(columns.weights.sum()), moments, categories, groups)


def learn(recipe: Recipe, sums: Sequence[ChunkSums], *, fitted: bool) -> tuple[Recipe, list[str]]:
    """The complete recipe, and notices. One that is already `fitted` learns only of new groups."""
    if not fitted and not any(each.weight for each in sums):
        raise TableError(f"Every weight in column {recipe.weight!r} is 0. Choose another column with --weight.")
    notices: list[str] = []
    protected = [_with_groups(each, sums, recipe.limit_groups, notices) for each in recipe.protected]
    features = []
    for feature in recipe.features:
        if feature.categories is not None:
            feature = _with_categories(feature, sums, fitted, notices)
        elif not fitted and recipe.scale != "none":
            feature = _with_scaling(feature, sums, recipe.scale)
        features.append(feature)
    recipe = replace(recipe, features=tuple(features), protected=tuple(protected))
    if (count := len(recipe.feature_names)) > limits.MOST_FEATURES:
        raise TableError(
            f"There are {count:,} features, and the limit is {limits.MOST_FEATURES:,}. List fewer in --features."
        )
    return recipe, notices


def _added_up(spellings: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(spellings).group_by("text").agg(pl.col("count").sum())


def _with_scaling(feature: Feature, sums: Sequence[ChunkSums], scale: str) -> Feature:
    merged = Moments.merged(feature.column, [each.moments[feature.column] for each in sums])
    if scale == "minmax" or not merged.deviation:
        return replace(feature, offset=merged.low, unit=merged.high - merged.low or 1.0)
    return replace(feature, offset=merged.mean, unit=merged.deviation)


def _with_categories(feature: Feature, sums: Sequence[ChunkSums], fitted: bool, notices: list[str]) -> Feature:
    column, known = feature.column, feature.categories or ()
    names, more = name_categories(column, _added_up([each.categories[column] for each in sums]), known)
    notices += more
    if not fitted:
        _check_category_count(column, len(names), max(each.rows for each in sums))
        notices.append(f"Column {column!r} is one-hot encoded: {listing(names, 5)}.")
        return replace(feature, categories=names)
    if new := names[len(known) :]:
        notices.append(f"Column {column!r} has values that match no category of the model: {listing(new)}.")
    return feature


def _check_category_count(column: str, count: int, rows: int) -> None:
    limit = min(limits.MOST_CATEGORIES, limits.MOST_ONE_HOT_CELLS // rows)
    if count > limit:
        raise TableError(
            f"Column {column!r} has {count:,} different values, and one-hot encoding takes at most {limit:,}. "
            f"Leave it out of --features, or merge its values into fewer."
        )


def _with_groups(protected: Protected, sums: Sequence[ChunkSums], limited: bool, notices: list[str]) -> Protected:
    column, known = protected.column, protected.groups
    spellings = _added_up([each.groups[column] for each in sums])
    if protected.edges:
        names = band(np.zeros(0), protected.edges)[1]
        if spellings.is_empty() and MISSING_GROUP not in known:
            names = names[:-1]
    else:
        names, more = name_categories(column, spellings, known)
        notices += more
    if limited and len(set(names) - {MISSING_GROUP}) > limits.MOST_GROUPS:
        raise TableError(
            f"Column {column!r} has {len(names):,} different values, and the limit is {limits.MOST_GROUPS:,} groups. "
            f"Merge them into fewer, or cut numbers into bands, as in {column}:18,30,65."
        )
    if known and (new := names[len(known) :]):
        notices.append(f"Column {column!r} has groups that the model has not seen: {listing(new)}.")
    return replace(protected, groups=names)
