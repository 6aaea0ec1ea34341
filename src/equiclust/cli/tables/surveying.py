"""The first reading of a table: choose its columns, check every chunk, and learn a recipe from all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from equiclust._words import counted

from .categories import MISSING_GROUP, notices_of_exact_values
from .choosing import PrepareOptions, check_choice, choose
from .columns import ColumnValues, Extras, MissingCells, read_columns
from .learning import ChunkSums, learn
from .numbers import read_numbers
from .recipe import MISSING_POLICIES, Recipe
from .source import Chunk, TableSource
from .table import Table, TableError

_SAMPLED_CHUNKS = 4  # Columns are chosen from several chunks, since a sorted table can start with missing values.
_SAMPLED_ROWS = 10_000  # From the top of each of those chunks.
_DECIMAL_ROWS = 1_000  # The rows that settle the decimal sign for all chunks.
_MOST_NOTICES = 10  # Each chunk can add notices of its own.
_MOST_COLUMNS_NAMED = 5  # The columns with missing values that one message names.


@dataclass(frozen=True)
class SurveyedChunk:
    """A chunk, as the first reading found it. `checksum` covers the columns in use."""

    chunk: Chunk
    rows_before: int
    rows: int
    kept: int
    checksum: int


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first reading learned.

    Attributes:
        head: the table's columns and format. It has the rows too if the table is held in memory.
        used: the columns that the recipe and the extras read.
        held: for a table in memory, its values, which then need not be parsed again.
        weight: the total weight of the kept rows, or their number.
    """

    source: TableSource
    head: Table
    recipe: Recipe
    extras: Extras
    used: list[str]
    chunks: list[SurveyedChunk]
    notices: tuple[str, ...]
    held: ColumnValues | None
    weight: float

    @property
    def rows(self) -> int:
        return sum(chunk.rows for chunk in self.chunks)


@dataclass(frozen=True, eq=False)
class _Reading:
    rows: int
    checksum: int
    sums: ChunkSums
    absences: list[MissingCells]
    blanks: list[MissingCells]
    encoding: str
    notices: tuple[str, ...]
    held: ColumnValues | None


@dataclass(frozen=True)
class _Reader:
    """Reads any chunk of one table, in any process."""

    recipe: Recipe
    extras: Extras
    used: list[str]
    fitted: bool
    held: bool

    def read(self, chunk: Chunk, rows_before: int = 0) -> _Reading:
        table, checksum = chunk.read(self.used, whole=False)
        table = replace(table, rows_before=table.rows_before + rows_before)
        try:
            columns = read_columns(table, self.recipe, self.extras, choosing=not self.fitted)
            sums = ChunkSums.of(columns, self.recipe, fitted=self.fitted)
        except TableError as error:
            if self.held:
                raise
            rows = f"rows {rows_before + 1:,} to {rows_before + table.frame.height:,}"
            raise TableError(f"{error} (The table is read in chunks, and any count here covers {rows}.)") from None
        held = columns if self.held else None
        return _Reading(
            table.frame.height, checksum, sums, columns.absences, columns.blanks, table.encoding, table.notices, held
        )


def _attempt(reader: _Reader, chunk: Chunk) -> _Reading | None:
    try:
        return reader.read(chunk)
    except TableError:  # Its message needs the number of rows above, which only the caller comes to know.
        return None


def survey(source: TableSource, first: Table, plan: PrepareOptions | Recipe, extras: Extras) -> Survey:
    """Learn a recipe as the options say, or check the table against one that is fitted. `first` is the first chunk."""
    taken = extras.found_in(first)
    recipe, notices = (plan, []) if isinstance(plan, Recipe) else _choose(source, first, plan, taken)
    check_choice("--missing", recipe.missing, MISSING_POLICIES)
    reader = _Reader(recipe, extras, recipe.columns + taken, isinstance(plan, Recipe), source.scratch is None)
    chunks = source.chunks
    if len(chunks) > 1:
        sign = first.options.decimal or _decimal_sign(first, recipe, extras)
        chunks = [chunk.with_decimal(sign) for chunk in chunks]
    surveyed, readings, rows = [], [], 0
    for chunk, tried in zip(chunks, source.map(partial(_attempt, reader), chunks), strict=True):
        reading = tried or reader.read(chunk, rows)
        surveyed.append(SurveyedChunk(chunk, rows, reading.rows, reading.sums.rows, reading.checksum))
        readings.append(reading)
        rows += reading.rows

    later = dict.fromkeys(notice for each in readings for notice in each.notices if notice not in first.notices)
    notices += list(later)[:_MOST_NOTICES]
    kept = sum(chunk.kept for chunk in surveyed)
    absences = _merged_missing(surveyed, [each.absences for each in readings], first.rows_before)
    if blanks := _merged_missing(surveyed, [each.blanks for each in readings], first.rows_before):
        notices.append(f"Rows with a blank are left out of that column's mean: {_described(blanks)}.")
    labels = [first.resolve(*asked) for asked in extras.labels.items()]
    notices += _apply_policy(source.name, absences, recipe.missing, rows - kept, labels)
    if not kept and not reader.fitted:
        raise TableError(f"No row of {source.name} is left. {notices[-1]}")
    recipe, learned = learn(recipe, [each.sums for each in readings], fitted=reader.fitted)
    head = first if reader.held else _without_rows(first, source.name, readings)
    if (held := readings[0].held) is not None:
        exact = [held.labels, *(held.attributes[name] for name in extras.keys if name not in extras.amounts)]
        notices += [notice for text in exact if text is not None for notice in notices_of_exact_values(text)]
    notices = list(dict.fromkeys(notices + learned))
    weight = sum(each.sums.weight for each in readings)
    return Survey(source, head, recipe, extras, reader.used, surveyed, tuple(notices), held, weight)


def _without_rows(first: Table, name: str, readings: Sequence[_Reading]) -> Table:
    # A chunk of plain ASCII does not show a file's code page.
    encoding = next((each.encoding for each in readings if each.encoding != "utf-8"), "utf-8")
    return replace(first, name=name, frame=first.frame.clear(), positions=None, encoding=encoding)


def _choose(source: TableSource, first: Table, options: PrepareOptions, taken: list[str]) -> tuple[Recipe, list[str]]:
    spaced = np.unique(np.linspace(0, len(source.chunks) - 1, _SAMPLED_CHUNKS).astype(int))[1:]
    if not len(spaced):
        return choose(first, options, taken)
    try:
        tops = (source.chunks[number].read()[0].frame.head(_SAMPLED_ROWS) for number in spaced)
        frame = pl.concat([first.frame.head(_SAMPLED_ROWS), *tops], how="diagonal_relaxed")
        return choose(replace(first, frame=frame.select(first.frame.columns), positions=None), options, taken)
    except (TableError, pl.exceptions.PolarsError):  # Only a real chunk can say on which row a fault lies.
        return choose(first, options, taken)


def _decimal_sign(table: Table, recipe: Recipe, extras: Extras) -> str | None:
    """The sign that the first rows prove, so that no later chunk has to guess by itself."""
    columns = [each.column for each in recipe.features if each.categories is None]
    columns += [each.column for each in recipe.protected if each.edges] + [*filter(None, [recipe.weight])]
    columns += [table.resolve(*asked) for asked in extras.amounts.items()]

    def reads(sign: str) -> bool:
        top = Table(table.frame.head(_DECIMAL_ROWS), options=replace(table.options, decimal=sign))
        try:
            for column in columns:
                read_numbers(top, column)
        except TableError:
            return False
        return True

    signs = list(filter(reads, ".,"))
    return signs[0] if len(signs) == 1 else None


def _merged_missing(
    chunks: Sequence[SurveyedChunk], found: Sequence[list[MissingCells]], rows_before: int
) -> list[MissingCells]:
    merged: dict[str, MissingCells] = {}
    for chunk, absences in zip(chunks, found, strict=True):
        for absence in absences:
            known = merged.get(absence.column) or replace(
                absence, count=0, row=rows_before + chunk.rows_before + absence.row
            )
            merged[absence.column] = replace(known, count=known.count + absence.count)
    return list(merged.values())


def _described(absences: Sequence[MissingCells]) -> str:
    clauses = [
        f"column {each.column!r} has {counted(each.count, 'missing value')}, "
        f"the first on row {each.row + 1:,}{each.line}"
        for each in absences[:_MOST_COLUMNS_NAMED]
    ]
    if len(absences) > _MOST_COLUMNS_NAMED:
        clauses.append(f"and the like in {counted(len(absences) - _MOST_COLUMNS_NAMED, 'more column')}")
    return "; ".join(clauses)


def _apply_policy(name: str, absences: list[MissingCells], policy: str, dropped: int, labels: list[str]) -> list[str]:
    """The notices about missing values, or the error if the policy is to stop at them."""
    needed = [absence for absence in absences if not absence.only_protected]
    if policy == "drop":
        return [f"Left {counted(dropped, 'row')} without a cluster: {_described(absences)}."] if absences else []
    if policy == "group" and not needed:
        return [f"Missing values form the group {MISSING_GROUP}: {_described(absences)}."] if absences else []
    if not absences:
        return []
    other = "" if needed else ", or --missing group to make them a group"
    only = " --missing group covers only protected columns." if policy == "group" else ""
    if len(needed) > 1 and all(absence.row == 0 and absence.line for absence in needed):
        only += " If the row below the header holds units, delete it."
    if any(absence.column in labels for absence in needed):
        only += " If those rows were left out on purpose, give --leave-out."
    raise TableError(
        f"In {name}, {_described(needed if policy == 'group' else absences)}.{only} "
        f"Fill them in, or give --missing drop to leave those rows without a cluster{other}."
    )
