"""Cells that name other rows, as a teacher lists each pupil's friends. Case and spaces do not matter."""

import numpy as np
import polars as pl

from equiclust._words import counted
from equiclust.cli import row_details
from equiclust.cli.row_ids import MOST_IDS_COMPARED, RowIds
from equiclust.cli.tables import TableError
from equiclust.cli.tables.categories import loosely
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import listing, quoted
from equiclust.constraints.groups import suggestion

# A column of keys is taken to hold other rows' ids if this fraction of its names match one.
_LEAST_MATCHING = 0.8  # A few names may be misspelt, and a few keys may equal an id by chance.


def _key(text: pl.Expr) -> pl.Expr:
    """A name without its case and spaces. The lists "3,0" and "3 5" must not become the names 3 and 35."""
    apart = text.str.replace_all(",", ";").str.replace_all(r"(\d)\s+(\d)", "${1}_${2}")
    return loosely(apart).str.replace_all(" ", "").alias("key")


def _keyed(names: pl.Series) -> pl.DataFrame:
    """The `id` and `key` of each row that has a name, with its index as `other`."""
    return names.to_frame("id").with_row_index("other").drop_nulls().with_columns(_key(pl.col("id")))


def _names_in(cells: pl.Series, known: pl.Series) -> pl.DataFrame:
    """The `row`, `name` and `key` of each name in the cells.

    A cell is cut at semicolons and line breaks, and then at commas. A text that is among the `known` keys is not cut,
    so that "Lee, Ann" can be one name.
    """
    name, found = pl.col("name"), cells.to_frame("name").with_row_index("row").drop_nulls()
    for separators in (r"[;|\r\n]", ","):
        is_known = _key(name).is_in(known.to_list())
        marked = pl.when(is_known).then(name).otherwise(name.str.replace_all(separators, "\x1f"))
        found = found.with_columns(marked.str.split("\x1f")).explode("name").with_columns(name.str.strip_chars())
    return found.filter(name != "").with_columns(_key(name))


def pairs_in(ids: RowIds, columns: list[str], asker: str) -> tuple[np.ndarray, list[str]]:
    """Each kept row paired with each row that its cells name, as positions among the kept rows; and notices."""
    if not columns:
        raise TableError(f"{asker} takes the columns whose cells name other rows.")
    known = _keyed(as_text(ids.table, ids.column))
    found = pl.concat([_matched(ids, column, known, asker) for column in columns]).unique(maintain_order=True)
    pairs, notices = found.to_numpy().astype(np.int64), []
    whole = ids.kept[pairs].all(axis=1)
    if not len(pairs):
        notices.append(f"{asker} binds nothing, since no cell of {listing(columns)} names a row.")
    if not whole.all():
        notices.append(f"{asker} skips {counted(int((~whole).sum()), 'pair')} with a row that has a missing value.")
    return (np.cumsum(ids.kept) - 1)[pairs[whole]], notices


def _matched(ids: RowIds, column: str, known: pl.DataFrame, asker: str) -> pl.DataFrame:
    table = ids.table
    names = _names_in(as_text(table, column), known["key"])
    by_key = known.group_by("key", maintain_order=True).agg("other")
    found = names.join(by_key, on="key", how="left", maintain_order="left")
    matches, first = pl.col("other").list.len().fill_null(0), pl.col("other").list.first()
    for row, name, _, others in found.filter((matches != 1) | (first == pl.col("row"))).head(1).iter_rows():
        place = f"{asker}: column {column!r} has {quoted(name)} on {table.where(row)}"
        if not others:
            hint = suggestion(name, known["id"].head(MOST_IDS_COMPARED))
            raise TableError(f"{place}, which is not in column {ids.column!r}. {hint}")
        if len(others) == 1:
            raise TableError(f"{place}, which is that row itself. Remove it.")
        raise TableError(
            f"{place}, which could be {table.where(others[0])} or {table.where(others[1])}. "
            f"Give those rows different values of {ids.column!r}, for example by adding an initial."
        )
    return found.select("row", first)


def notices_of_ids(rows: StoredRows, typed: str, asker: str) -> list[str]:
    """Warn if a column whose equal values join rows seems to name other rows instead."""
    names, table = row_details.names(rows), rows.survey.head
    # Numbers of households or teams are often those of some rows too.
    if names is None or not names.cast(pl.Float64, strict=False).is_null().any():
        return []
    column, known = table.resolve(typed, asker), _keyed(names)
    found = _names_in(as_text(table, column).filter(rows.kept(0)), known["key"])
    others = found.join(known.unique("key"), on="key").filter(pl.col("row") != pl.col("other"))
    if found.is_empty() or len(others) < _LEAST_MATCHING * len(found):
        return []
    return [
        f"Column {column!r} seems to name other rows, but {asker} only joins rows whose cells are the same. "
        f"To keep each row with those that it names, give --together-with {column} --id {names.name}."
    ]
