"""From a table to what the engine takes: a feature matrix, groups, weights and labels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .categories import MISSING_GROUP, band, encode
from .choosing import NUMBER_ADVICE, automatic_features, choose_protected, named_features, resolve_all
from .numbers import as_text, holds_numbers, read_numbers
from .recipe import MISSING_POLICIES, SCALES, Feature, Protected, Recipe
from .table import Table, TableError, counted, listing

MAX_FEATURES = 10_000
MAX_CATEGORIES = 1_000
MAX_GROUPS = 1_000
MAX_ONE_HOT_CELLS = 500_000_000


@dataclass(frozen=True, kw_only=True)
class PrepareOptions:
    """Which columns to use, and how. Fields are the flags of the same names; lists may hold `a,b` as it was typed."""

    features: Sequence[str] | None = None
    """None chooses them. An empty list means no features, as for an audit or a distance matrix."""
    categorical: Sequence[str] = ()
    """Features to one-hot encode even if they look like numbers. They need not be listed in `features` too."""
    coordinates: Sequence[str] = ()
    """Latitude and longitude in degrees, in place of `features`. They become radians, and `scale` does not apply."""
    scale: str = "standard"
    protect: Sequence[str] = ()
    """Names, each with the edges of its bands if it has any: `sex,age:18,30,65`."""
    weight: str | None = None
    label: str | None = None
    """A column of cluster labels to audit."""
    missing: str = "stop"
    limit_groups: bool = True
    """Not a flag. False lets a protected column have any number of values, as chromatic clustering needs."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table's kept rows, ready for the engine."""

    features: NDArray[np.float64]
    """C-ordered, with the columns of `recipe.feature_names`."""
    groups: pl.DataFrame | None
    """One Enum column for each protected column, or None if there are none."""
    weights: NDArray[np.float64] | None
    labels: NDArray[np.int64] | None
    """Indices into `label_names`."""
    label_names: tuple[str, ...]
    kept: NDArray[np.bool_]
    """For each row of the table, whether it is among these."""
    recipe: Recipe
    notices: tuple[str, ...]


def prepare(table: Table, options: PrepareOptions | None = None) -> Prepared:
    """Choose a table's columns, learn their scaling, categories and groups, and apply that recipe to it."""
    options = options or PrepareOptions()
    _check_choice("--scale", options.scale, SCALES)
    protected = choose_protected(table, options.protect)
    weight = None if options.weight is None else table.resolve(options.weight, "--weight")
    label = None if options.label is None else table.resolve(options.label, "--label")
    categorical = resolve_all(table, options.categorical, "--categorical")
    notices: list[str] = []
    if options.coordinates:
        columns = resolve_all(table, options.coordinates, "--coordinates")
        if len(columns) != 2 or options.features or categorical:
            raise TableError("--coordinates takes two columns, latitude and longitude, in place of any other features.")
        features = [Feature(column, unit=180 / math.pi) for column in columns]
    elif options.features is None:
        taken = {*(column.column for column in protected), *categorical, *filter(None, (weight, label))}
        features, notices = automatic_features(table, taken)
        features += [Feature(column, categories=()) for column in categorical]
        if not features:
            raise TableError(
                " ".join([f"{table.name} has no numeric column to cluster on. Name some with --features.", *notices])
            )
    else:
        features, notices = named_features(table, resolve_all(table, options.features, "--features"), categorical)
    _check_feature_count(len(features))
    coordinates = bool(options.coordinates)
    scale = "none" if coordinates else options.scale
    draft = Recipe(tuple(features), protected, weight, scale, coordinates, options.missing, options.limit_groups)
    return _run(draft, table, label, notices, learn=True)


def apply_recipe(
    recipe: Recipe, table: Table, *, missing: str | None = None, features_only: bool = False, label: str | None = None
) -> Prepared:
    """Prepare another table, or one batch of it, with the scaling, categories and spellings of an earlier one.

    `missing` overrides the recipe's policy. `features_only` needs no groups or weights, as for candidate sites. New
    groups follow the known ones in the result's recipe: pass that to the next batch to keep their codes and spellings.
    With `missing="drop"` a batch may keep no rows.
    """
    recipe = replace(recipe, missing=missing or recipe.missing)
    if features_only:
        recipe = replace(recipe, protected=(), weight=None)
    return _run(recipe, table, label and table.resolve(label, "--label"), [], learn=False)


def _check_choice(flag: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise TableError(f"{flag} takes one of {', '.join(choices)}, not {value!r}.")


def _check_feature_count(count: int) -> None:
    if count > MAX_FEATURES:
        raise TableError(f"There are {count:,} features, and the limit is {MAX_FEATURES:,}. List fewer in --features.")


def _run(recipe: Recipe, table: Table, label: str | None, notices: list[str], *, learn: bool) -> Prepared:
    """The one path for a first table and for later ones, so that a row is prepared the same way in both."""
    _check_choice("--missing", recipe.missing, MISSING_POLICIES)

    def read(name: str, numeric: bool, advice: str = "") -> pl.Series:
        column = table.resolve(name, "The model needs a column")
        values = pl.Series(read_numbers(table, column, advice), nan_to_null=True) if numeric else as_text(table, column)
        return values.alias(column)

    groups = [read(protected.column, bool(protected.edges)) for protected in recipe.protected]
    if recipe.limit_groups:
        for protected, values in zip(recipe.protected, groups, strict=True):
            _check_group_count(table, protected, values)
    advice = NUMBER_ADVICE if learn and not recipe.coordinates else ""
    features = [read(feature.column, feature.categories is None, advice) for feature in recipe.features]
    weights = None if recipe.weight is None else read(recipe.weight, True)
    labels = None if label is None else read(label, False)
    if recipe.coordinates:
        _check_range(table, features[0], -90, 90, "a latitude lies between -90 and 90 degrees, and comes first")
        _check_range(table, features[1], -180, 360, "a longitude lies between -180 and 360 degrees")
    if weights is not None:
        _check_range(table, weights, 0, math.inf, "a weight cannot be negative")

    needed = [*features, *(values for values in (weights, labels) if values is not None)]
    kept = _kept_rows(table, needed, groups, recipe.missing, notices)
    if learn and not kept.any():
        raise TableError(f"No row of {table.name} is left. {notices[-1]}")
    mask = pl.Series(kept)
    weight_values = None if weights is None else weights.filter(mask).to_numpy(writable=True)
    if learn and weight_values is not None and not weight_values.any():
        raise TableError(f"Every weight in column {recipe.weight!r} is 0. Choose another column with --weight.")

    group_columns = [_groups(p, v.filter(mask), notices, learn) for p, v in zip(recipe.protected, groups, strict=True)]
    recipe = replace(recipe, protected=tuple(protected for protected, _ in group_columns))
    recipe, matrix = _matrix(recipe, [v.filter(mask) for v in features], int(kept.sum()), weight_values, notices, learn)
    codes, label_names = (None, ()) if labels is None else encode(labels.filter(mask), exact=True)[:2]
    frame = pl.DataFrame([values for _, values in group_columns]) if groups else None
    return Prepared(matrix, frame, weight_values, codes, label_names, kept, recipe, tuple(dict.fromkeys(notices)))


def _check_group_count(table: Table, protected: Protected, values: pl.Series) -> None:
    count = len(protected.edges) + 1 if protected.edges else values.drop_nulls().n_unique()
    if count <= MAX_GROUPS:
        return
    fix = "Protect a column with broader groups."
    if not protected.edges and holds_numbers(table, values.name):
        quartiles = np.nanquantile(read_numbers(table, values.name), [0.25, 0.5, 0.75])
        edges = dict.fromkeys(np.format_float_positional(q, 3, fractional=False, trim="-") for q in quartiles)
        fix = f"Cut it into bands, for example --protect {values.name}:{','.join(edges)}."
    elif not protected.edges:
        fix += f" A column of numbers can be cut into bands, as in {values.name}:18,30,65."
    raise TableError(
        f"Column {values.name!r} has {count:,} different values, and the limit is {MAX_GROUPS:,} groups. {fix}"
    )


def _check_range(table: Table, values: pl.Series, low: float, high: float, rule: str) -> None:
    outside = (~values.is_between(low, high)).arg_true()
    if len(outside):
        raise TableError(f"Column {values.name!r} has {values[outside[0]]:g} on {table.where(outside[0])}, but {rule}.")


def _kept_rows(
    table: Table, needed: list[pl.Series], groups: list[pl.Series], policy: str, notices: list[str]
) -> NDArray[np.bool_]:
    """Apply the policy for missing values."""

    def describe(columns: list[pl.Series]) -> str:
        distinct = list({values.name: values for values in columns}.values())
        gaps = [
            f"column {values.name!r} has {counted(values.null_count(), 'missing value')}, "
            f"the first on {table.where(values.is_null().arg_true()[0])}"
            for values in distinct[:5]
        ]
        return "; ".join(gaps) + (
            f"; and the like in {counted(len(distinct) - 5, 'more column')}" if len(distinct) > 5 else ""
        )

    kept = np.ones(table.frame.height, dtype=bool)
    gaps, group_gaps = ([values for values in columns if values.has_nulls()] for columns in (needed, groups))
    if policy == "group" and group_gaps:
        notices.append(f"Missing values form the group {MISSING_GROUP}: {describe(group_gaps)}.")
        group_gaps = []
    if not gaps and not group_gaps:
        return kept
    if policy != "drop":
        other = "" if gaps else ", or --missing group to make them a group"
        only = " --missing group covers only protected columns." if policy == "group" else ""
        if len(gaps) > 1 and table.positions is not None and all(values[0] is None for values in gaps):
            only += " If the row below the header holds units, delete it."
        raise TableError(
            f"In {table.name}, {describe(gaps + group_gaps)}.{only} "
            f"Fill them in, or give --missing drop to leave those rows without a cluster{other}."
        )
    for values in gaps + group_gaps:
        kept &= values.is_not_null().to_numpy()
    notices.append(f"Left {counted(int((~kept).sum()), 'row')} without a cluster: {describe(gaps + group_gaps)}.")
    return kept


def _groups(protected: Protected, values: pl.Series, notices: list[str], learn: bool) -> tuple[Protected, pl.Series]:
    if protected.edges:
        codes, names = band(values.to_numpy(), protected.edges)
        if not values.has_nulls() and MISSING_GROUP not in protected.groups:
            names = names[:-1]
    else:
        codes, names, more = encode(values.fill_null(MISSING_GROUP), protected.groups)
        notices += more
    if not learn and (new := names[len(protected.groups) :]):
        notices.append(f"Column {values.name!r} has groups that the model has not seen: {listing(new)}.")
    column = pl.Series(protected.column, names, dtype=pl.Enum(names)).gather(codes)
    return replace(protected, groups=names), column


def _matrix(
    recipe: Recipe,
    columns: list[pl.Series],
    rows: int,
    weights: NDArray[np.float64] | None,
    notices: list[str],
    learn: bool,
) -> tuple[Recipe, NDArray[np.float64]]:
    features, arrays = [], []
    for feature, values in zip(recipe.features, columns, strict=True):
        if feature.categories is None:
            array = values.to_numpy()
            if learn and recipe.scale != "none":
                feature = _scaled(feature, array, weights, recipe.scale)
        else:
            array, names, more = encode(values, feature.categories)
            notices += more
            if learn:
                _check_category_count(feature.column, len(names), rows)
                feature = replace(feature, categories=names)
                notices.append(f"Column {feature.column!r} is one-hot encoded: {listing(names, 5)}.")
            elif new := names[len(feature.names) :]:
                notices.append(
                    f"Column {values.name!r} has values that match no category of the model: {listing(new)}."
                )
        features.append(feature)
        arrays.append(array)
    widths = [len(feature.names) for feature in features]
    _check_feature_count(sum(widths))
    matrix, start = np.zeros((rows, sum(widths))), 0
    for feature, array, width in zip(features, arrays, widths, strict=True):
        if feature.categories is None:
            matrix[:, start] = (array - feature.offset) / feature.unit
        else:
            known = np.flatnonzero(array < width)
            matrix[known, start + array[known]] = 1
        start += width
    return replace(recipe, features=tuple(features)), matrix


def _check_category_count(column: str, count: int, rows: int) -> None:
    limit = min(MAX_CATEGORIES, MAX_ONE_HOT_CELLS // rows)
    if count > limit:
        raise TableError(
            f"Column {column!r} has {count:,} different values, and one-hot encoding takes at most {limit:,}. "
            f"Leave it out of --features, or merge its values into fewer."
        )


def _scaled(feature: Feature, values: NDArray[np.float64], weights: NDArray[np.float64] | None, scale: str) -> Feature:
    """Learn a column's scaling, in which a row of weight 2 counts as two rows."""
    present = values if weights is None else values[weights > 0]
    low, span = float(present.min()), float(present.max()) - float(present.min())
    if not math.isfinite(span):
        raise TableError(f"The values of column {feature.column!r} are too far apart to scale. Check its extremes.")
    if span == 0 or scale == "minmax":
        return replace(feature, offset=low, unit=span or 1.0)
    # Working between 0 and 1 keeps the squares from overflowing or vanishing.
    fractions = (values - low) / span
    mean = float(np.average(fractions, weights=weights))
    deviation = math.sqrt(np.average((fractions - mean) ** 2, weights=weights))
    return replace(feature, offset=low + mean * span, unit=deviation * span)
