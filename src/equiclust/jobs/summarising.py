"""The jobs of `coreset`: building one from tables, merging several, and turning one back into a table."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from equiclust.cli.tables import PrepareOptions, ReadOptions, Recipe, TableError, apply_recipe, prepare
from equiclust.coresets.api import build_coreset
from equiclust.coresets.coreset import Coreset
from equiclust.coresets.stream import StreamingCoreset
from equiclust.estimators.storage import load
from equiclust.jobs.loading import Notify, groups_of, read
from equiclust.jobs.method import Method


@dataclass(frozen=True, eq=False)
class Summary:
    """A coreset, and the recipe that made its points from a table; None if it was built in Python."""

    coreset: Coreset
    recipe: Recipe | None

    def record(self) -> dict[str, Any]:
        coreset = self.coreset
        return {
            "rows": len(coreset),
            "source_rows": coreset.n_rows,
            "total_weight": coreset.weights.sum().item(),
            "classes": coreset._origin.table.n_classes,
            "n_clusters": coreset.n_clusters,
            "objective": coreset.objective,
            "metric": coreset.metric,
            "epsilon": coreset.epsilon,
        }


def check_files(sources: Sequence[str], output: str, overwrite: bool) -> None:
    """Raise now, before the work, what would keep the output from being written."""
    if list(sources).count("-") > 1:
        raise TableError("Only one file can come from standard input. Give the others by name.")
    if output == "-":
        return
    target = Path(os.path.realpath(output))
    if not target.parent.is_dir():
        raise TableError(f"Cannot write {output}: the folder {target.parent} does not exist. Create it first.")
    if not overwrite and target.exists() and any(os.path.exists(each) and target.samefile(each) for each in sources):
        raise TableError(f"{output} is an input file. Choose another name with -o, or give --overwrite.")


@contextmanager
def _on_disk(name: str) -> Iterator[str]:
    """The name itself, or a scratch file for "-": an archive is not read or written from front to back."""
    if name != "-":
        yield name
        return
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "coreset")
        try:
            yield path
        except ValueError as error:
            raise ValueError(str(error).replace(path, "standard input")) from None


def open_summary(source: str) -> Summary:
    with _on_disk(source) as path:
        if source == "-":
            Path(path).write_bytes(sys.stdin.buffer.read())
        found = load(path)
    coreset = found.coreset() if isinstance(found, StreamingCoreset) else found
    if not isinstance(coreset, Coreset):
        raise TableError(f"{source} is a model. Give a file from `equiclust coreset build`.")
    recipe = (found.metadata_ or {}).get("recipe")
    return Summary(coreset, None if recipe is None else Recipe.from_dict(recipe))


def save_summary(summary: Summary, output: str) -> None:
    with _on_disk(output) as path:
        summary.coreset.save(path, None if summary.recipe is None else {"recipe": summary.recipe.to_dict()})
        if output == "-":
            with open(path, "rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()


def build(
    sources: Sequence[str],
    options: ReadOptions,
    columns: PrepareOptions,
    like: str | None,
    method: Method,
    k: int,
    target: dict[str, Any],
    notify: Notify,
    stage: Callable[[str], None],
) -> Summary:
    """One table is held at a time. `target` has the size or the epsilon."""
    recipe, geometry = None, method.estimator(k, [], coordinates=bool(columns.coordinates))._geometry()
    if like is not None:
        if replace(columns, missing="stop") != PrepareOptions() or method.objective or method.metric:
            raise TableError(
                "--like takes the columns, scaling, objective and metric from its file. Leave those flags out."
            )
        model = open_summary(like)
        if model.recipe is None:
            raise TableError(f"{like} was not built from a table, so --like cannot tell how to prepare one.")
        recipe, geometry = replace(model.recipe, missing=columns.missing), model.coreset._origin.geometry
    elif len(sources) > 1:
        notify([f"The columns, categories and scaling are those of the first file, {sources[0]}."])
    stream, dropped, n_rows = None, [], 0
    for source in sources:
        stage(f"Reading {source}")
        table = read(source, options, notify)
        data = prepare(table, columns) if recipe is None else apply_recipe(recipe, table)
        notify(data.notices)
        recipe = data.recipe
        rows: dict[str, Any] = {"sensitive_features": groups_of(data.groups), "sample_weight": data.weights}
        dropped.append(n_rows + np.flatnonzero(~data.kept))
        n_rows += len(data.kept)
        if not data.kept.any():
            continue
        stage(f"Summarising {source}")
        if stream is None:
            geometry = geometry.settled(geometry.read(data.features)[0])
        settings = {"objective": geometry.objective, "metric": geometry.metric, "metric_params": geometry.options}
        settings |= target | {"random_state": method.seed}
        if len(sources) == 1:
            coreset = build_coreset(data.features, k, n_jobs=method.threads, **settings, **rows)
            return Summary(_numbered_as_in_files(coreset, dropped[0], n_rows), recipe)
        stream = (stream or StreamingCoreset(k, **settings)).partial_fit(data.features, **rows)
    if stream is None:
        raise TableError("Every row has a missing value, so none is left to summarise.")
    return Summary(_numbered_as_in_files(stream.coreset(), np.concatenate(dropped), n_rows), recipe)


def _numbered_as_in_files(coreset: Coreset, dropped: np.ndarray, n_rows: int) -> Coreset:
    """Rows that were left out for a missing value keep their numbers."""
    indices = coreset.indices + np.searchsorted(dropped - np.arange(len(dropped)), coreset.indices, "right")
    sample, origin = replace(coreset._sample, indices=indices), replace(coreset._origin, n_rows=n_rows)
    return Coreset(sample, origin, coreset.n_clusters, coreset.epsilon)


def merge(sources: Sequence[str], target: dict[str, Any], seed: int) -> Summary:
    def comparable(recipe: Recipe | None) -> Any:
        return recipe and (recipe.features, [(column.column, column.edges) for column in recipe.protected])

    first, *others = map(open_summary, sources)
    for source, other in zip(sources[1:], others, strict=True):
        if comparable(other.recipe) != comparable(first.recipe):
            raise TableError(
                f"{source} and {sources[0]} differ in their columns or their scaling, so their rows cannot be "
                f"compared. Build the others with --like {sources[0]}."
            )
    merged = first.coreset.merge(*(other.coreset for other in others))
    return Summary(merged.reduce(**target, random_state=seed) if any(target.values()) else merged, first.recipe)


def as_frame(summary: Summary, scaled: bool) -> pl.DataFrame:
    """A row's number from 0, its features, its groups and its weight. Names that clash get underscores."""
    coreset = summary.coreset
    columns = {series.name: series for series in _features(summary, scaled)}
    table, classes = coreset._origin.table, coreset.groups.classes
    added = [pl.Series("row", coreset.indices)]
    for slot, codes in enumerate(table.codes.T):
        if len(table.columns) == table.codes.shape[1] and (codes >= 0).all():
            name = list(table.columns)[slot]
            values = pl.Series([str(table.names[group][1]) for group in codes]).gather(classes)
            added.append(values.alias(name if isinstance(name, str) else f"group{slot + 1}"))
        else:
            added.append(pl.Series(str(table.names[slot][1]), codes[classes] >= 0))
    for series in [*added, pl.Series("weight", coreset.weights)]:
        name = series.name
        while name in columns:
            name += "_"
        columns[name] = series
    frame = pl.DataFrame(columns)
    first = frame.width - len(added) - 1
    return frame.select(pl.nth(first, *range(first), *range(first + 1, frame.width)))


def _features(summary: Summary, scaled: bool) -> Iterator[pl.Series]:
    coreset, recipe = summary.coreset, summary.recipe
    points = coreset.points.toarray() if sparse.issparse(coreset.points) else coreset.points
    if recipe is None or scaled:
        names = recipe.feature_names if recipe else coreset.feature_names
        for at, values in enumerate(points.T):
            yield pl.Series(names[at] if names else f"column{at + 1}", values)
        return
    restored, start = recipe.original_units(points), 0
    for feature in recipe.features:
        own, start = restored[:, start : start + len(feature.names)], start + len(feature.names)
        if feature.categories is not None:
            codes = np.where(own.any(axis=1), own.argmax(axis=1), len(feature.categories))
            yield pl.Series(feature.column, [*feature.categories, None]).gather(codes)
        elif (feature.offset, feature.unit) == (0, 1):
            yield pl.Series(feature.column, own[:, 0])
        else:
            yield pl.Series(feature.column, _without_noise(own[:, 0], feature.offset))


def _without_noise(values: np.ndarray, offset: float) -> np.ndarray:
    """Undoing the scaling leaves rounding errors, as in 38.99999999999999: keep only the digits above them."""
    sizes = np.maximum(np.maximum(np.abs(values), abs(offset)), 1e-290)
    digits = 13 - np.floor(np.log10(sizes)).astype(int)
    return np.array(list(map(round, values.tolist(), digits.tolist()))) + 0.0
