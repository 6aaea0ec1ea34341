"""What the summary and the report say of a single row of a table in memory: its name, and its values."""

import polars as pl

from equiclust.cli.tables.numbers import as_text, holds_numbers
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import fold

# These recognise a column of names where there is no --id.
_SAMPLED_ROWS = 2_000  # The top of a column shows well enough whether its values repeat.
_LEAST_DISTINCT = 0.5  # A column headed "name" may repeat some values, as the names of counties do.


def names(rows: StoredRows) -> pl.Series | None:
    """Each kept row's name, from --id or else from a column that looks like names. None if there is neither."""
    column = next(iter(rows.survey.extras.ids), None) or _name_column(rows)
    return None if column is None else as_text(rows.survey.head, column).filter(rows.kept(0))


def _name_column(rows: StoredRows) -> str | None:
    """An unused column of text: one with "name" in its heading, or else the first whose values all differ."""
    table, unique = rows.survey.head, None
    taken = {*rows.survey.used, table.layer and table.layer.column}
    for column, dtype in table.frame.schema.items():
        if dtype != pl.String or column in taken:
            continue
        top = table.frame[column].head(_SAMPLED_ROWS)
        distinct = top.drop_nulls().n_unique()
        if "name" in fold(column) and distinct > _LEAST_DISTINCT * len(top):
            return column
        if unique is None and distinct == len(top) and not holds_numbers(table, column):
            unique = column
    return unique


def values(rows: StoredRows) -> dict[str, pl.Series]:
    """The kept rows' values in the columns that the run reads, those that rules add up first. Places are left out."""
    survey, table = rows.survey, rows.survey.head
    found = {table.resolve(*asked): pl.Series(rows.attributes[asked[0]]) for asked in survey.extras.amounts.items()}
    if survey.recipe.weight is not None:
        found[survey.recipe.weight] = pl.Series(rows.weights)
    hidden = {*survey.extras.ids, *(table.resolve(*asked) for asked in survey.extras.labels.items())}
    hidden.update(table.layer.places if table.layer else ())
    hidden.update(each.column for each in survey.recipe.features if survey.recipe.coordinates)
    beside_id = [_name_column(rows)] if survey.extras.ids else []
    for column in (*beside_id, *survey.used):
        if column is not None and column not in hidden and column not in found:
            numbers = table.frame[column].dtype.is_float()
            found[column] = (table.frame[column] if numbers else as_text(table, column)).filter(rows.kept(0))
    return found
