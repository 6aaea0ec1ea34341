"""Learning a recipe from all the pieces of a large table: each is summed up alone, and the sums are merged."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .._run import Run
from ..parts.on_disk import Scratch
from .categories import MISSING_GROUP, band, encode
from .numbers import as_text, read_numbers
from .pieces import Piece, Source
from .preparing import MAX_CATEGORIES, MAX_GROUPS, Prepared, PrepareOptions, _scaled, apply_recipe, prepare
from .recipe import Feature, Recipe
from .table import Table, TableError, counted, listing

_SAMPLED_PIECES, _SAMPLED_ROWS = 4, 10_000


@dataclass(frozen=True)
class Batch:
    """A piece, as the first reading found it. `checksum` covers the columns that the recipe uses."""

    piece: Piece
    rows_before: int
    rows: int
    kept: int
    checksum: int


@dataclass(frozen=True, eq=False)
class Survey:
    """A large table's recipe and batches. `head` has its columns and its format, and no rows."""

    source: Source
    head: Table
    recipe: Recipe
    batches: list[Batch]
    notices: tuple[str, ...]

    @property
    def rows(self) -> int:
        return sum(batch.rows for batch in self.batches)


def used_columns(recipe: Recipe) -> list[str]:
    groups, weight = [each.column for each in recipe.protected], [recipe.weight] if recipe.weight else []
    return [each.column for each in recipe.features] + groups + weight


@dataclass(frozen=True, eq=False)
class _Sums:
    """One piece's share. `spreads` has the least, the greatest, the mean and the deviation of each numeric feature."""

    rows: int
    kept: int
    checksum: int
    weight: float
    spreads: np.ndarray
    spellings: dict[str, dict[str, int]]
    first_dropped: int | None
    encoding: str
    notices: tuple[str, ...]


def _spread(feature: Feature, values: np.ndarray, weights: np.ndarray | None) -> tuple[float, ...]:
    present = values if weights is None else values[weights > 0]
    if not len(present):
        return math.inf, -math.inf, 0.0, 0.0
    low, high, scaled = present.min(), present.max(), _scaled(feature, values, weights, "standard")
    return low, high, scaled.offset, scaled.unit * (high > low)


def _spellings(table: Table, probe: Recipe, data: Prepared) -> dict[str, dict[str, int]]:
    """How often each text occurs in the kept rows, for the columns that become groups or categories."""
    found: dict[str, dict[str, int]] = {}
    textual = [each.column for each in probe.protected if not each.edges]
    for column in textual + [each.column for each in probe.features if each.categories is not None]:
        name = table.resolve(column, "The first file has a column")
        counts = table.frame[name].filter(data.kept).rename("value").value_counts()
        texts = as_text(replace(table, frame=counts), "value").fill_null(MISSING_GROUP)
        if len(texts) > 10 * MAX_GROUPS:
            raise _too_many(column, len(texts))
        found[column] = dict(counts.group_by(texts).agg(pl.col("count").sum()).iter_rows())
    return found


def _too_many(column: str, count: int) -> TableError:
    return TableError(
        f"Column {column!r} has at least {count:,} different values, and the limit is {MAX_GROUPS:,} groups or "
        f"{MAX_CATEGORIES:,} categories. Merge them into fewer, or cut numbers into bands, as in {column}:18,30,65."
    )


def _sum_up(piece: Piece, probe: Recipe, rows_before: int = 0) -> _Sums:
    table, checksum = piece.read(used_columns(probe), whole=False)
    table = replace(table, rows_before=rows_before)
    try:
        data = apply_recipe(probe, table)
    except TableError as error:
        rows = f"rows {rows_before + 1:,} to {rows_before + table.frame.height:,}"
        raise TableError(f"{error} (The table is read in pieces, and any count here covers {rows}.)") from None
    spreads = []
    for feature in probe.features:
        if feature.categories is None:
            values = read_numbers(table, table.resolve(feature.column, "The first file has a column"))
            spreads.append(_spread(feature, values if data.kept.all() else values[data.kept], data.weights))
    spellings = _spellings(table, probe, data)
    for protected in data.recipe.protected:
        if protected.edges and MISSING_GROUP in protected.groups:
            spellings[protected.column] = {MISSING_GROUP: 1}
    kept = len(data.features)
    weight = kept if data.weights is None else float(data.weights.sum())
    dropped = None if data.kept.all() else int(data.kept.argmin())
    return _Sums(
        len(data.kept), kept, checksum, weight, np.array(spreads), spellings, dropped, table.encoding, table.notices
    )


def _try_sum_up(piece: Piece, probe: Recipe) -> _Sums | None:
    try:
        return _sum_up(piece, probe)
    except TableError:  # Its message needs the number of rows above, which only the caller comes to know.
        return None


def _decimal_sign(table: Table, recipe: Recipe) -> str | None:
    """The sign that the first rows prove, so that no later piece has to guess by itself."""
    columns = [each.column for each in recipe.features if each.categories is None]
    columns += [each.column for each in recipe.protected if each.edges] + [*filter(None, [recipe.weight])]

    def reads(sign: str) -> bool:
        top = Table(table.frame.head(1000), options=replace(table.options, decimal=sign))
        try:
            for column in columns:
                read_numbers(top, column)
        except TableError:
            return False
        return True

    signs = list(filter(reads, ".,"))
    return signs[0] if len(signs) == 1 else None


def _choose(source: Source, first: Table, options: PrepareOptions) -> tuple[Recipe, list[str]]:
    """The columns and their kinds, and notices of that choice. The top of a sorted table can be all gaps."""
    options = options if options.missing != "stop" else replace(options, missing="drop")
    spaced = np.unique(np.linspace(0, len(source.pieces) - 1, _SAMPLED_PIECES).astype(int))[1:]
    try:
        tops = (source.pieces[number].read()[0].frame.head(_SAMPLED_ROWS) for number in spaced)
        frame = pl.concat([first.frame.head(_SAMPLED_ROWS), *tops], how="diagonal_relaxed")
        table = replace(first, frame=frame.select(first.frame.columns), positions=None)
        chosen = prepare(table, options)
    except (TableError, pl.exceptions.PolarsError):  # Only a real piece can say on which row a fault lies.
        table, chosen = first, prepare(first, options)
    counting = apply_recipe(chosen.recipe, table).notices
    return chosen.recipe, [notice for notice in chosen.notices if notice not in counting and "one-hot" not in notice]


def survey(source: Source, first: Table, options: PrepareOptions, scratch: Scratch, run: Run) -> Survey:
    """Choose the columns from a few pieces, and learn everything else from all. `first` is the first one's table."""
    chosen, notices = _choose(source, first, options)
    probe = replace(
        chosen,
        features=tuple(Feature(f.column, categories=f.categories and f.categories[:1]) for f in chosen.features),
        protected=tuple(replace(each, groups=()) for each in chosen.protected),
        missing=options.missing,
    )
    sign = first.options.decimal or _decimal_sign(first, probe)
    pieces = [replace(piece, options=replace(piece.options, decimal=sign)) for piece in source.pieces]
    batches, parts, rows = [], [], 0
    for piece, tried in zip(pieces, scratch.map(lambda each: _try_sum_up(each, probe), pieces, run), strict=True):
        part = tried or _sum_up(piece, probe, rows)
        batches.append(Batch(piece, rows, part.rows, part.kept, part.checksum))
        parts.append(part)
        rows += part.rows
    notices += list(dict.fromkeys(notice for part in parts for notice in part.notices))[:10]
    if dropped := rows - sum(part.kept for part in parts):
        batch, row = next((b, p.first_dropped) for b, p in zip(batches, parts, strict=True) if p.kept < p.rows)
        notices.append(
            f"Left {counted(dropped, 'row')} without a cluster for a missing value, the first on row "
            f"{batch.rows_before + (row or 0) + 1:,}."
        )
    recipe = _merged(probe, parts, notices)
    # A piece of plain ASCII does not show a file's code page.
    encoding = next((part.encoding for part in parts if part.encoding != "utf-8"), "utf-8")
    head = replace(first, name=source.name, frame=first.frame.clear(), positions=None, encoding=encoding)
    return Survey(source, head, recipe, batches, tuple(dict.fromkeys(notices)))


def _names(column: str, parts: Sequence[_Sums], notices: list[str]) -> tuple[str, ...]:
    """A column's categories, as `encode` would name them in the whole table."""
    counts: Counter[str] = Counter()
    for part in parts:
        counts.update(part.spellings.get(column, {}))
    if len(counts) > 10 * MAX_GROUPS:
        raise _too_many(column, len(counts))
    # Only the order of the counts decides which spelling is kept.
    ranks = np.unique(list(counts.values()), return_inverse=True)[1] + 1
    _, names, more = encode(pl.Series(column, list(counts), pl.String).gather(np.repeat(np.arange(len(ranks)), ranks)))
    if len(names) > min(MAX_GROUPS, MAX_CATEGORIES):
        raise _too_many(column, len(names))
    notices += more
    return names


def _scaling(feature: Feature, spreads: np.ndarray, weights: np.ndarray, scale: str) -> Feature:
    lows, highs, means, deviations = spreads[weights > 0].T
    extremes = _scaled(feature, np.array([lows.min(), highs.max()]), None, "minmax")
    if scale == "minmax" or lows.min() == highs.max():
        return extremes
    low, span, weights = extremes.offset, extremes.unit, weights[weights > 0]
    fractions = (means - low) / span
    mean = float(np.average(fractions, weights=weights))
    variance = np.average((deviations / span) ** 2 + (fractions - mean) ** 2, weights=weights)
    return replace(feature, offset=low + mean * span, unit=math.sqrt(variance) * span)


def _merged(probe: Recipe, parts: Sequence[_Sums], notices: list[str]) -> Recipe:
    weights = np.array([part.weight for part in parts], float)
    spreads = iter(np.stack([part.spreads for part in parts], axis=1))
    features, protected = [], []
    for feature in probe.features:
        if feature.categories is not None:
            feature = replace(feature, categories=_names(feature.column, parts, notices))
            notices.append(f"Column {feature.column!r} is one-hot encoded: {listing(feature.categories or (), 5)}.")
        elif probe.scale != "none":
            feature = _scaling(feature, next(spreads), weights, probe.scale)
        features.append(feature)
    for each in probe.protected:
        absent = any(MISSING_GROUP in part.spellings.get(each.column, ()) for part in parts)
        if absent:
            notices.append(f"Missing values in column {each.column!r} form the group {MISSING_GROUP}.")
        if each.edges:
            protected.append(replace(each, groups=band(np.zeros(0), each.edges)[1][: None if absent else -1]))
        else:
            protected.append(replace(each, groups=_names(each.column, parts, notices)))
    return replace(probe, features=tuple(features), protected=tuple(protected))
