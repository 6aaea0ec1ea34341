"""Coresets as the command line keeps them: in a file or a pipe, with their recipe, or turned back into a table."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from equiclust.cli.tables import Recipe, TableError, check_path
from equiclust.coresets.coreset import Coreset
from equiclust.coresets.stream import StreamingCoreset
from equiclust.estimators.storage import load


@dataclass(frozen=True, eq=False)
class CoresetFile:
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
            "distortion": coreset.distortion,
        }


def check_files(sources: Sequence[str], output: str, overwrite: bool) -> None:
    """Raise now, before the work, what would keep the output from being written."""
    if list(sources).count("-") > 1:
        raise TableError("Only one file can come from standard input. Give the others by name.")
    if output != "-" and check_path(output, "-o", sources) and not overwrite:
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


def open_coreset(source: str) -> CoresetFile:
    with _on_disk(source) as path:
        if source == "-":
            Path(path).write_bytes(sys.stdin.buffer.read())
        found = load(path)
    coreset = found.coreset() if isinstance(found, StreamingCoreset) else found
    if not isinstance(coreset, Coreset):
        raise TableError(f"{source} is a model. Give a file from `equiclust coreset build`.")
    recipe = (found.metadata_ or {}).get("recipe")
    return CoresetFile(coreset, None if recipe is None else Recipe.from_dict(recipe))


def save_coreset(saved: CoresetFile, output: str) -> None:
    with _on_disk(output) as path:
        saved.coreset.save(path, None if saved.recipe is None else {"recipe": saved.recipe.to_dict()})
        if output == "-":
            with open(path, "rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
            sys.stdout.buffer.flush()


def numbered_as_in_files(coreset: Coreset, dropped: np.ndarray, n_rows: int) -> Coreset:
    """Rows that were left out for a missing value keep their numbers."""
    indices = coreset.indices + np.searchsorted(dropped - np.arange(len(dropped)), coreset.indices, "right")
    summary, origin = coreset._summary.changed(indices=indices), replace(coreset._origin, n_rows=n_rows)
    return Coreset(summary.sample, origin, coreset.n_clusters, coreset.epsilon, summary.distortion)


def as_frame(saved: CoresetFile, scaled: bool) -> pl.DataFrame:
    """A row's number from 0, its features, its groups and its weight. Names that clash get underscores."""
    coreset = saved.coreset
    columns = {series.name: series for series in _features(saved, scaled)}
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


def _features(saved: CoresetFile, scaled: bool) -> Iterator[pl.Series]:
    coreset, recipe = saved.coreset, saved.recipe
    points = coreset.points.toarray() if sparse.issparse(coreset.points) else coreset.points
    if recipe is None or scaled:
        names = recipe.feature_names if recipe else coreset.feature_names
        for at, values in enumerate(points.T):
            yield pl.Series(names[at] if names else f"column{at + 1}", values)
        return
    restored, start = recipe.units().restored(points), 0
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
