"""Preparing a large table once, into scratch files that every later pass reads."""

import shutil
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .._run import Run
from ..blocks.census import ChunkedGroups, classify
from ..blocks.partitioned import narrowed
from ..blocks.rows import even_slices
from ..constraints.groups import ClassTable
from ..parts.on_disk import DiskChunks, Files, Scratch
from . import pieces
from .preparing import _check_feature_count, apply_recipe
from .recipe import Recipe
from .surveying import Batch, Survey, used_columns
from .table import Table, TableError


def reread(batch: Batch, recipe: Recipe, *, whole: bool) -> Table:
    """A batch's table, which must be as it was."""
    table, checksum = batch.piece.read(used_columns(recipe), whole=whole)
    if checksum != batch.checksum or table.frame.height != batch.rows:
        raise pieces.changed(batch.piece.name)
    return replace(table, rows_before=batch.rows_before)


@dataclass(frozen=True, eq=False)
class Spilled:
    """The kept rows of a surveyed table.

    Attributes:
        numbers: for each batch, its parts. One-hot columns can make a batch too large for one.
        kept: the mask of each part whose batch has rows that were left out.
    """

    survey: Survey
    features: DiskChunks
    groups: ChunkedGroups | None
    weights: DiskChunks | None
    numbers: list[range]
    kept: Files

    def where(self, row: int) -> str:
        """Name a kept row as the table counts it."""
        number = int(np.searchsorted(self.features.starts, row, "right")) - 1
        batch, numbers = next(pair for pair in zip(self.survey.batches, self.numbers, strict=True) if number in pair[1])
        within = row - self.features.starts[numbers[0]]
        return f"row {batch.rows_before + np.flatnonzero(kept_rows(batch, numbers, self.kept))[within] + 1:,}"


def kept_rows(batch: Batch, numbers: range, kept: Files) -> np.ndarray:
    return np.ones(batch.rows, bool) if batch.kept == batch.rows else np.concatenate(list(map(kept.read, numbers)))


def spill(survey: Survey, scratch: Scratch, run: Run) -> Spilled:
    recipe = survey.recipe
    width = len(recipe.feature_names)
    _check_feature_count(width)
    needed = sum(batch.kept for batch in survey.batches) * (8 * width + 24 * bool(recipe.weight) + 8)
    if needed > (free := shutil.disk_usage(scratch.folder).free):
        raise TableError(
            f"The prepared rows need {needed / 1e9:,.1f} GB of scratch space in {scratch.folder.parent}, which has "
            f"{free / 1e9:,.1f} GB free. Put -o on a larger disk, or list fewer --features."
        )
    counts = [max(batch.rows * width // pieces.PIECE_CELLS, 1) for batch in survey.batches]
    numbers = [range(stop - count, stop) for count, stop in zip(counts, np.cumsum(counts).tolist(), strict=True)]
    features, groups, weights, kept = (scratch.new() for _ in range(4))

    def of_batch(task: tuple[Batch, range]) -> list[int]:
        (batch, own), lengths = task, []
        table = replace(reread(batch, recipe, whole=False), positions=None)
        for number, rows in zip(own, even_slices(batch.rows, len(own)), strict=True):
            data = apply_recipe(recipe, replace(table, frame=table.frame[rows]))
            features.write(number, data.features)
            if data.groups is not None:
                groups.write(number, narrowed(data.groups.select(pl.all().to_physical()).to_numpy()))
            if data.weights is not None:
                weights.write(number, data.weights)
            if batch.kept < batch.rows:
                kept.write(number, data.kept)
            lengths.append(len(data.features))
        return lengths

    tasks = list(zip(survey.batches, numbers, strict=True))
    lengths = [length for some in scratch.map(of_batch, tasks, run) for length in some]

    def parts(files: Files, *tail: int) -> DiskChunks:
        return DiskChunks(scratch, files, [(length, *tail) for length in lengths])

    found = _named(classify(parts(groups, len(recipe.protected)), run), recipe) if recipe.protected else None
    return Spilled(survey, parts(features, width), found, parts(weights) if recipe.weight else None, numbers, kept)


def _named(groups: ChunkedGroups, recipe: Recipe) -> ChunkedGroups:
    """Groups that were read as positions and codes, under their own names."""
    columns: dict[object, tuple[str, tuple[str, ...]]] = {
        position: (each.column, each.groups) for position, each in enumerate(recipe.protected)
    }
    names = tuple((columns[at][0], columns[at][1][int(str(code))]) for at, code in groups.table.names)
    return ChunkedGroups(groups.classes, ClassTable(names, groups.table.codes))
