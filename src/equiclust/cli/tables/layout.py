"""Finding the table in a grid of cells, from a text file or a sheet: titles, the header, blank rows and totals."""

import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high

import numpy as np
import polars as pl

from equiclust._words import counted

from .numbers import MISSING_MARKS, holds_numbers, looks_like_number, read_numbers
from .table import ReadOptions, Table, TableError, listing, quoted, unique_names

HEAD_ROWS = 100  # Titles above a header are taken to be fewer than this.
_TOTAL_TOLERANCE = 1e-4  # A last row of totals may be off by this much, since its terms are rounded.

_TOTAL = re.compile(r"(grand |sub)?totals?|totale|totaal|sum|summe|gesamt(summe)?|итого|合计|合計", re.IGNORECASE)

Row = Sequence[str]


def find_header(head: Sequence[Row], options: ReadOptions, name: str) -> tuple[int | None, list[str]]:
    """The index of the row of names among a grid's first rows (None if there is none), and notices."""
    rows = {index: [cell.strip() for cell in row] for index, row in enumerate(head) if "".join(row).strip()}
    if not rows:
        raise TableError(f"{name} is empty.")
    if options.no_header:
        return None, []
    if options.header_row is not None:
        if options.header_row - 1 not in rows:
            raise TableError(f"--header-row {options.header_row}: that row of {name} is empty.")
        return options.header_row - 1, []

    body = list(rows.values())[len(rows) // 2 :]
    numeric = _numeric_columns(body)
    first = _first_row(rows, body, numeric)
    titles = [next(filter(None, row)) for index, row in rows.items() if index < first]
    named = _holds_names(rows[first], [row for index, row in rows.items() if index > first], numeric)
    if named is None or (titles and not named):
        above = f", below {listing(titles, 1)}," if titles else ""
        raise TableError(
            f"Row {first + 1} of {name} ({listing(rows[first], 4)}){above} could be column names or data. "
            f"Give --header-row with the number of the row of names, or --no-header if every row is data."
            + (" If the columns are cut in the wrong places, give --separator." if titles else "")
        )
    if not named:
        return None, [
            f"{name} has no header, so its columns are column1, column2 and so on. If it has, give --header-row."
        ]
    skipped = f"Skipped {counted(len(titles), 'row')} above the header of {name}: {listing(titles, 3)}."
    return first, [f"{skipped} If the header is elsewhere, give --header-row."] if titles else []


def _cell(row: Row, column: int) -> str:
    """A cell's text, empty if the row is too short or the cell stands for no value."""
    return row[column] if column < len(row) and row[column].lower() not in MISSING_MARKS else ""


def _numeric_columns(body: Sequence[Row]) -> list[int]:
    width = max(map(len, body))
    sample = body[: max(5, 20_000 // width)]
    columns = ([cell for row in sample if (cell := _cell(row, column))] for column in range(width))
    return [column for column, cells in enumerate(columns) if sum(map(looks_like_number, cells)) > len(cells) / 2]


def _first_row(rows: dict[int, list[str]], body: Sequence[Row], numeric: list[int]) -> int:
    """Where the table starts: titles and export details are narrower, and a row of group names has gaps or repeats."""
    usual = median_high(sum(map(bool, row)) for row in body)
    # A header may leave the corner above the row names empty.
    first = next(i for i, row in rows.items() if sum(map(bool, row)) > usual / 2 or (len(row) > 1 and all(row[1:])))
    # Without numbers nothing tells a later row of names from data, so a header may lack a name.
    if len(set(rows[first]) - {""}) >= usual or (not numeric and sum(map(bool, rows[first])) >= usual - 1):
        return first
    for index, row in rows.items():
        if index > first and sum(map(bool, row)) >= usual and (len(set(row) - {""}) >= usual or index > first + 3):
            cells = [_cell(row, column) for column in numeric]
            return index if all(cell and not looks_like_number(cell) for cell in cells) else first
    return first


def _holds_names(row: Row, below: Sequence[Row], numeric: list[int]) -> bool | None:
    """Whether a row is a header, or None if it could be either."""
    cells = [cell for column in numeric if (cell := _cell(row, column))]
    numbers = [cell for cell in cells if looks_like_number(cell)]
    if len(numbers) <= len(cells) / 2:
        return True
    years = len(set(numbers)) == len(numbers) > 1 and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers)
    if len(numbers) < len(cells):
        return years or None
    counting = len(numbers) > 1 and any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))
    texts = [(row[c], [_cell(other, c) for other in below]) for c in range(len(row)) if row[c] and c not in numeric]
    repeating = [(cell, values) for cell, values in texts if len(set(values)) < len(values) / 2]
    unlike_the_rest = repeating and all(cell not in values for cell, values in repeating)
    return None if years or counting or unlike_the_rest else False


def _blank(column: str, dtype: pl.DataType) -> pl.Expr:
    return pl.col(column).str.strip_chars().fill_null("") == "" if dtype == pl.String else pl.col(column).is_null()


def blank_rows(frame: pl.DataFrame) -> pl.Series:
    """Which rows hold nothing but spaces."""
    # Few rows pass the first column's test, which spares trimming all the others.
    blank = frame.select(_blank(frame.columns[0], frame.dtypes[0])).to_series()
    if not blank.any():
        return blank
    suspects = frame.filter(blank).select(pl.all_horizontal(_blank(*column) for column in frame.schema.items()))
    return blank.scatter(blank.arg_true(), suspects.to_series())


def tidy(grid: Table, header: Row | None, start: int) -> Table:
    """Name the columns of the cells below a header, and drop what is not data. `start` rows lay above them."""
    frame, notices = grid.frame, list(grid.notices)
    blank = blank_rows(frame) if frame.width else pl.Series([], dtype=pl.Boolean)
    if blank.all():
        raise TableError(f"{grid.name} has no rows below its header. If its only row is data, give --no-header.")
    frame = frame.filter(~blank) if blank.any() else frame
    spelled = [*(header or ()), *[""] * frame.width][: frame.width]
    used = [i for i, cells in enumerate(frame.iter_columns()) if spelled[i].strip() or not _is_empty(cells)]
    # A column with no name goes by its position, and gives way to one that has that name.
    bases = {index: spelled[index].strip() or f"column{position}" for position, index in enumerate(used, 1)}
    order = sorted(used, key=lambda index: not spelled[index].strip())
    names = dict(zip(order, unique_names([bases[index] for index in order]), strict=True))
    for position, index in enumerate(used, 1):
        if names[index] != bases[index]:
            repeated = f"{grid.name} has more than one column {bases[index]!r}"
            notices.append(f"{repeated}: column {position} goes by {names[index]!r}.")
    table = replace(
        grid,
        frame=pl.DataFrame([frame.to_series(index).alias(names[index]) for index in used]),
        native=grid.native and [grid.native[index] for index in used],
        header=None if header is None else tuple(spelled[index] for index in used),
        positions=(~blank).arg_true() + start + 1,
        notices=tuple(notices),
    )
    return _without_footer(table)


def _is_empty(cells: pl.Series) -> bool:
    return all(blank_rows(some.to_frame()).all() for some in (cells.head(1), cells))


def _without_footer(table: Table) -> Table:
    footer, height, notices = table.options.skip_footer, table.frame.height, table.notices
    if footer is None and height > 2:
        label = next((cell.strip() for cell in table.frame.row(-1) if isinstance(cell, str) and cell.strip()), "")
        if _TOTAL.fullmatch(label.rstrip(": ")) and not _is_category(table, label):
            if not any(_adds_up(table, column) for column in table.frame.columns):
                raise TableError(
                    f"{quoted(label)} on {table.where(height - 1)} looks like a row of totals. "
                    f"Give --skip-footer 1 to leave it out, or --skip-footer 0 if it is data."
                )
            footer = 1
            notices += (f"Left out the totals on {table.where(height - 1)}. To keep them, give --skip-footer 0.",)
    if not footer:
        return table
    if footer >= height:
        raise TableError(f"--skip-footer {footer} leaves nothing: {table.name} has {counted(height, 'row')}.")
    return replace(table, frame=table.frame.head(height - footer), notices=notices)


def _is_category(table: Table, label: str) -> bool:
    """Whether a label such as "Total" also occurs higher up, and so is an ordinary value of its column."""
    return any(table.frame.head(-1).select((pl.col(pl.String).str.strip_chars() == label).any()).row(0))


def _adds_up(table: Table, column: str) -> bool:
    try:
        values = read_numbers(table, column) if holds_numbers(table, column) else np.zeros(1)
    except TableError:
        return False
    return bool(values[-1] != 0 and np.isclose(np.nansum(values[:-1]), values[-1], rtol=_TOTAL_TOLERANCE, atol=0))
