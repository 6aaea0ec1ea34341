"""Rows by the values of the --id column: in files of pairs, in flags and in messages."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from equiclust._words import counted
from equiclust.cli.tables import ReadOptions, Table, TableError, read_table
from equiclust.cli.tables.categories import without_zero_decimals
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.table import quoted
from equiclust.constraints.groups import suggestion

_DROPPED = -1
_MOST_SUGGESTED = 10_000


def _ids(text: pl.Series) -> pl.Series:
    return text.to_frame("id").select(without_zero_decimals(pl.col("id"))).to_series()


class RowIds:
    """The ids of a table in memory, of which some rows are `kept`."""

    def __init__(self, table: Table, column: str, kept: np.ndarray) -> None:
        self.table, self.column, self._kept = table, column, kept
        self._ids = _ids(as_text(table, column))

    def name(self, position: int) -> str:
        """What a message calls a kept row."""
        row = int(np.flatnonzero(self._kept)[position])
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
        positions = np.where(self._kept, np.cumsum(self._kept) - 1, _DROPPED)
        return pl.DataFrame({"id": self._ids, "position": positions}).drop_nulls()

    def find(self, wanted: pl.Series) -> pl.Series:
        """Each id's position among the kept rows: negative for a row that was left out, and null for no row."""
        return _ids(wanted).to_frame().join(self._positions, on="id", how="left", maintain_order="left")["position"]

    def unknown(self, value: str | None, place: str) -> TableError:
        if value is None:
            return TableError(f"{place} lacks one row of its pair. Fill it in, or delete the line.")
        hint = suggestion(value, self._positions["id"].head(_MOST_SUGGESTED))
        return TableError(
            f"{place} has {quoted(value)}, which is not in column {self.column!r} of {self.table.name}. {hint}"
        )

    def pairs(self, listed: Table) -> tuple[np.ndarray, list[str]]:
        """The pairs in a table's first two columns, and notices. A first line that has no id is a header."""
        if listed.frame.width < 2:
            raise TableError(f"{listed.name} has one column, but a pair takes two. Put one pair of ids on each line.")
        texts = [as_text(listed, column) for column in listed.frame.columns[:2]]
        found = pl.DataFrame({"first": self.find(texts[0]), "second": self.find(texts[1])})
        start = 1 if listed.positions is not None and found.row(0) == (None, None) else 0
        for text, positions in zip(texts, found.iter_columns(), strict=True):
            if len(unknown := positions[start:].is_null().arg_true() + start):
                raise self.unknown(text[unknown[0]], f"In {listed.name}, {listed.where(unknown[0])}")
        pairs = found[start:].to_numpy().astype(np.int64)
        whole = (pairs != _DROPPED).all(axis=1)
        notices = []
        if not len(pairs):
            notices.append(f"{listed.name} has no pair: its only line names no row, so it was read as a header.")
        if listed.frame.width > 2:
            notices.append(f"Only the first two columns of {listed.name} are read.")
        if not whole.all():
            notices.append(
                f"Left out {counted(int((~whole).sum()), 'pair')} of {listed.name} with a row that has no cluster."
            )
        return pairs[whole], notices


def read_pairs(file: str, encoding: str | None) -> Table:
    return read_table(file, ReadOptions(encoding=encoding, no_header=True, skip_footer=0))


def listed_pairs(pairs: object, name: str) -> Table:
    """Pairs that a TOML file lists."""
    if (
        not isinstance(pairs, Sequence)
        or not pairs
        or not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs)
    ):
        raise TableError(f'{name} takes the name of a file, or pairs of ids such as [["a", "b"], ["a", "c"]].')
    return Table(pl.DataFrame([list(map(str, pair)) for pair in pairs], orient="row"), name)
