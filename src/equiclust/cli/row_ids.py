"""Rows by the values of the --id column: in files of pairs, in flags and in messages."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from equiclust._words import counted
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import ReadOptions, Table, TableError
from equiclust.cli.tables.categories import loosely, without_zero_decimals
from equiclust.cli.tables.layout import HEAD_ROWS
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.table import listing, quoted
from equiclust.constraints.groups import suggestion

_DROPPED = -1
MOST_IDS_COMPARED = 10_000  # Comparing spellings is slow, and an error should come at once.


def _ids(text: pl.Series) -> pl.Series:
    return text.to_frame("id").select(without_zero_decimals(pl.col("id"))).to_series()


class RowIds:
    """The ids of a table in memory, of which some rows are `kept`."""

    def __init__(self, table: Table, column: str, kept: np.ndarray) -> None:
        self.table, self.column, self.kept = table, column, kept
        self._ids = _ids(as_text(table, column))

    def name(self, position: int) -> str:
        """What a message calls a kept row."""
        row = int(np.flatnonzero(self.kept)[position])
        return (
            self.table.where(row)
            if self._ids[row] is None
            else f"row {row + 1:,} ({self.column} {quoted(self._ids[row])})"
        )

    @cached_property
    def _positions(self) -> pl.DataFrame:
        repeated = (~self._ids.is_first_distinct() & self._ids.is_not_null()).arg_true()
        if len(repeated):
            row = repeated[0]
            raise TableError(
                f"Column {self.column!r} has {quoted(self._ids[row])} again on {self.table.where(row)}. "
                "Give --id a column in which every row has a value of its own."
            )
        positions = np.where(self.kept, np.cumsum(self.kept) - 1, _DROPPED)
        return pl.DataFrame({"id": self._ids, "position": positions}).drop_nulls()

    def find(self, wanted: pl.Series) -> pl.Series:
        """Each id's position among the kept rows: negative for a row that was left out, and null for no row."""
        return _ids(wanted).to_frame().join(self._positions, on="id", how="left", maintain_order="left")["position"]

    def _spelled_like(self, value: str) -> pl.Series:
        """The ids that differ from a value only in case, spacing or Unicode form."""
        return self._positions.filter(loosely(pl.col("id")) == pl.select(loosely(pl.lit(value))).item())["id"]

    def _lines_above(self, listed: Table, texts: list[pl.Series]) -> int:
        """How many lines come before the pairs: any titles, and then at most one header.

        None of them names a row, even in another case. A title has one cell, or a blank line below it.
        """
        if listed.positions is None:
            return 0
        for line, cells in enumerate(zip(*texts, strict=True)):
            if any(len(self._spelled_like(cell)) for cell in cells if cell is not None):
                return line
            spaced = line + 1 < len(listed.positions) and listed.positions[line + 1] > listed.positions[line] + 1
            if None not in cells and not spaced:
                return line + 1
            if line >= HEAD_ROWS:
                return 0
        return 0

    def unknown(self, value: str | None, place: str) -> TableError:
        if value is None:
            return TableError(f"{place} lacks one row of its pair. Fill it in, or delete the line.")
        alike = self._spelled_like(value)
        hint = f"Did you mean {alike[0]!r}?" if len(alike) else None
        hint = hint or suggestion(value, self._positions["id"].head(MOST_IDS_COMPARED))
        return TableError(
            f"{place} has {quoted(value)}, which is not in column {self.column!r} of {self.table.name}. {hint}"
        )

    def pairs(self, listed: Table) -> tuple[np.ndarray, list[str]]:
        """The pairs in a table's first two columns, and notices."""
        if listed.frame.width < 2:
            raise TableError(f"{listed.name} has one column, but a pair takes two. Put one pair of ids on each line.")
        texts = [as_text(listed, column) for column in listed.frame.columns[:2]]
        found = pl.DataFrame({"first": self.find(texts[0]), "second": self.find(texts[1])})
        start = self._lines_above(listed, texts)
        for text, positions in zip(texts, found.iter_columns(), strict=True):
            if len(unknown := positions[start:].is_null().arg_true() + start):
                raise self.unknown(text[unknown[0]], f"In {listed.name}, {listed.where(unknown[0])}")
        pairs = found[start:].to_numpy().astype(np.int64)
        whole = (pairs != _DROPPED).all(axis=1)
        notices = []
        if start:
            skipped = listing(",".join(filter(None, cells)) for cells in pl.DataFrame(texts).head(start).rows())
            notices.append(f"Skipped as a title or header of {listed.name}, since no row has such an id: {skipped}.")
        if not len(pairs):
            notices.append(f"{listed.name} has no pair.")
        if listed.frame.width > 2:
            notices.append(f"Only the first two columns of {listed.name} are read.")
        if not whole.all():
            notices.append(
                f"Left out {counted(int((~whole).sum()), 'pair')} of {listed.name} with a row that has no cluster."
            )
        return pairs[whole], notices


def read_pairs(file: str, encoding: str | None) -> Table:
    return read_table_or_map(file, ReadOptions(encoding=encoding, no_header=True, skip_footer=0, ragged=True))


def listed_pairs(pairs: object, name: str) -> Table:
    """Pairs that a TOML file lists."""
    if (
        not isinstance(pairs, Sequence)
        or not pairs
        or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs)
    ):
        raise TableError(f'{name} takes the name of a file, or pairs of ids such as [["a", "b"], ["a", "c"]].')
    return Table(pl.DataFrame([list(map(str, pair)) for pair in pairs], orient="row"), name)
