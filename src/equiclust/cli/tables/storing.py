"""The prepared rows of a whole table, which every later pass reads: in memory, or in scratch files."""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import polars as pl

from equiclust.constraints.chunked import ChunkedGroups, classify
from equiclust.constraints.groups import ClassTable, GroupName, Groups, renumber
from equiclust.data.chunked_rows import narrowed
from equiclust.data.on_disk import DiskChunks, Files
from equiclust.data.rows import even_slices

from . import cutting
from .columns import read_columns
from .cutting import FileSource
from .preparing import Prepared
from .recipe import Recipe
from .surveying import Survey, SurveyedChunk
from .table import Table, TableError


def reread(chunk: SurveyedChunk, used: list[str], *, whole: bool) -> Table:
    """A chunk's table, which must be as it was."""
    table, checksum = chunk.chunk.read(used, whole=whole)
    if checksum != chunk.checksum or table.frame.height != chunk.rows:
        raise cutting.changed(table.name)
    return replace(table, rows_before=chunk.rows_before)


@dataclass(frozen=True, eq=False)
class StoredRows(ABC):
    """The kept rows of a surveyed table, in forms that the engine takes."""

    survey: Survey
    features: Any
    groups: Any
    weights: Any
    attributes: dict[str, Any]

    @property
    @abstractmethod
    def classes(self) -> ClassTable | None:
        """The groups and their combinations, if any column is protected."""

    @abstractmethod
    def kept(self, number: int) -> np.ndarray:
        """For each row of one of the survey's chunks, whether it is kept."""

    @abstractmethod
    def of_chunk(self, values: Any, number: int) -> np.ndarray:
        """Of a result that has an entry for each kept row, those of one of the survey's chunks."""

    @abstractmethod
    def transformed(self, function: Callable[..., np.ndarray], *values: Any) -> Any:
        """A function of such results that works row by row."""

    @cached_property
    def _kept_before(self) -> np.ndarray:
        return np.cumsum([0, *(chunk.kept for chunk in self.survey.chunks)])

    def where(self, position: int) -> str:
        """Name a kept row so that the user can find it."""
        number = int(np.searchsorted(self._kept_before, position, "right")) - 1
        row = np.flatnonzero(self.kept(number))[position - self._kept_before[number]]
        return reread(self.survey.chunks[number], self.survey.used, whole=False).where(int(row))


@dataclass(frozen=True, eq=False)
class _InMemory(StoredRows):
    mask: np.ndarray

    @property
    def classes(self) -> ClassTable | None:
        return None if self.groups is None else self.groups._table

    def kept(self, number: int) -> np.ndarray:
        return self.mask

    def of_chunk(self, values: Any, number: int) -> np.ndarray:
        return np.asarray(values)

    def transformed(self, function: Callable[..., np.ndarray], *values: Any) -> Any:
        return function(*values)


@dataclass(frozen=True, eq=False)
class _OnDisk(StoredRows):
    """One-hot columns can make a chunk too large for one scratch file, so each has a range of `numbers`."""

    numbers: list[range]
    masks: Files

    @property
    def classes(self) -> ClassTable | None:
        return None if self.groups is None else self.groups.table

    def kept(self, number: int) -> np.ndarray:
        chunk = self.survey.chunks[number]
        if chunk.kept == chunk.rows:
            return np.ones(chunk.rows, bool)
        return np.concatenate(list(map(self.masks.read, self.numbers[number])))

    def of_chunk(self, values: Any, number: int) -> np.ndarray:
        return np.concatenate(list(map(self.features.alike(values).files.read, self.numbers[number])))

    def transformed(self, function: Callable[..., np.ndarray], *values: Any) -> Any:
        run = cast(FileSource, self.survey.source).run
        first, *others = map(self.features.alike, values)
        return first.derive(lambda _, *own: (function(*own), None), run, *others)[0]


def store(survey: Survey) -> StoredRows:
    """Prepare every kept row with the survey's recipe."""
    if survey.held is None:
        return _spill(survey, cast(FileSource, survey.source))
    data = Prepared.of(survey.held, survey.recipe)
    attributes = {name: values.to_numpy() for name, values in data.attributes.items()}
    return _InMemory(survey, data.features, groups_of(data.groups), data.weights, attributes, data.kept)


def groups_of(frame: pl.DataFrame | None) -> Groups | None:
    """The engine's groups for prepared columns, in the columns' own order, which puts bands from low to high."""
    if frame is None:
        return None
    names: list[GroupName] = []
    slots = []
    for column in frame.iter_columns():
        categories = cast(pl.Enum, column.dtype).categories
        # A blank colour gets the last code, which stands for the engine's "no group", -1.
        present, codes = renumber(column.to_physical().cast(pl.Int64).fill_null(len(categories)).to_numpy())
        named = present < len(categories)
        if named.any() or column.is_empty():
            slots.append((codes, np.where(named, len(names) + np.arange(len(present)), -1)))
            names += [(column.name, value) for value in categories.gather(present[named])]
    return Groups._from_slots(slots, names) if slots else None


def _check_room(survey: Survey, source: FileSource) -> None:
    # The engine keeps two more copies of each weight and amount, and a few bytes for classes and labels.
    copied = len(survey.extras.amounts) + (survey.recipe.weight is not None)
    needed = sum(chunk.kept for chunk in survey.chunks) * 8 * (len(survey.recipe.feature_names) + 3 * copied + 1)
    folder = source.scratch.folder
    if needed > (free := shutil.disk_usage(folder).free):
        raise TableError(
            f"The prepared rows need {needed / 1e9:,.1f} GB of scratch space in {folder.parent}, which has "
            f"{free / 1e9:,.1f} GB free. Put -o on a larger disk, or list fewer --features."
        )


def _spill(survey: Survey, source: FileSource) -> StoredRows:
    _check_room(survey, source)
    recipe, extras, used, scratch = survey.recipe, survey.extras, survey.used, source.scratch
    width = len(recipe.feature_names)
    counts = [max(chunk.rows * width // cutting.CHUNK_CELLS, 1) for chunk in survey.chunks]
    numbers = [range(stop - count, stop) for count, stop in zip(counts, np.cumsum(counts).tolist(), strict=True)]
    features, groups, weights, masks = (scratch.new() for _ in range(4))
    amounts = {name: scratch.new() for name in extras.amounts}

    def write_chunk(task: tuple[SurveyedChunk, range]) -> list[int]:
        chunk, own = task
        table, lengths = replace(reread(chunk, used, whole=False), positions=None), []
        for number, rows in zip(own, even_slices(chunk.rows, len(own)), strict=True):
            data = Prepared.of(read_columns(replace(table, frame=table.frame[rows]), recipe, extras), recipe)
            features.write(number, data.features)
            if data.groups is not None:
                groups.write(number, narrowed(data.groups.select(pl.all().to_physical()).to_numpy()))
            if data.weights is not None:
                weights.write(number, data.weights)
            for name, files in amounts.items():
                files.write(number, data.attributes[name].to_numpy())
            if chunk.kept < chunk.rows:
                masks.write(number, data.kept)
            lengths.append(len(data.features))
        return lengths

    tasks = list(zip(survey.chunks, numbers, strict=True))
    lengths = [length for some in source.map(write_chunk, tasks) for length in some]

    def stored(files: Files, *tail: int) -> DiskChunks:
        return DiskChunks(scratch, files, [(length, *tail) for length in lengths])

    return _OnDisk(
        survey,
        stored(features, width),
        _named(classify(stored(groups, len(recipe.protected)), source.run), recipe) if recipe.protected else None,
        stored(weights) if recipe.weight else None,
        {name: stored(files) for name, files in amounts.items()},
        numbers,
        masks,
    )


def _named(groups: ChunkedGroups, recipe: Recipe) -> ChunkedGroups:
    """Groups that were read as positions and codes, under their own names."""
    columns: dict[object, tuple[str, tuple[str, ...]]] = {
        position: (each.column, each.groups) for position, each in enumerate(recipe.protected)
    }
    names = tuple((columns[at][0], columns[at][1][int(str(code))]) for at, code in groups.table.names)
    return ChunkedGroups(groups.classes, ClassTable(names, groups.table.codes))
