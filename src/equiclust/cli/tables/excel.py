"""Reading one sheet of a workbook, and writing a table as a workbook. The libraries load only when needed."""

from dataclasses import replace
from functools import cache
from typing import IO, Any

import polars as pl

from .layout import HEAD_ROWS, find_header, tidy
from .table import Table, TableError, check_width, fold, listing

_MAX_ROWS, _MAX_COLUMNS, _MAX_TEXT = 1_048_575, 16_384, 32_767
# Excel keeps 15 digits, so a longer whole number survives only as text.
_LONGEST_WHOLE = 10**15 - 1
_TIME_FORMATS: dict[object, str] = {
    pl.Date: "yyyy-mm-dd",
    pl.Datetime: "yyyy-mm-dd hh:mm:ss",
    pl.Time: "hh:mm:ss",
    pl.Duration: "[h]:mm:ss",
}


def read_excel(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from a workbook."""
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        sheet, head, notices = _choose_sheet(book, source)
        check_width(head.width, source.name)
        rows = head.fill_null("").rows()
        index, more = find_header(rows, source.options, source.name)
        start = 0 if index is None else index + 1
        frame = _cells(book, sheet, start) if start < head.height else pl.DataFrame()
    except fastexcel.FastExcelError as error:
        cause = str(error).splitlines()[0]
        raise TableError(
            f"{source.name} cannot be read as a workbook ({cause}). Save it without a password, or check --format."
        ) from error
    grid = replace(source, frame=frame, notices=(*notices, *more))
    return tidy(grid, None if index is None else rows[index], start)


def _load(book: Any, sheet: str, start: int, **settings: Any) -> pl.DataFrame:
    return book.load_sheet(sheet, header_row=None, skip_rows=start, schema_sample_rows=None, **settings).to_polars()


def _choose_sheet(book: Any, source: Table) -> tuple[str, pl.DataFrame, list[str]]:
    """The sheet asked for, or else the first visible one with a table on it; its first rows as text; and notices."""
    wanted, names = source.options.sheet, book.sheet_names
    top = {"n_rows": HEAD_ROWS + (source.options.header_row or 0), "dtypes": "string"}
    if wanted is not None:
        found = [name for name in names if fold(name) == fold(wanted)]
        if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            found = [names[int(wanted) - 1]]
        if not found:
            raise TableError(f"--sheet: {source.name} has no sheet {wanted!r}. Its sheets are {listing(names, 30)}.")
        return found[0], _load(book, found[0], 0, **top), []
    heads = {}
    for name in names:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, **top)
        if sheet.visible == "visible" and sheet.width:
            heads[name] = sheet.to_polars()
            if sheet.width > 1 and sheet.height > 2:
                break
    if not heads:
        raise TableError(f"{source.name} is empty.")
    name = max(heads, key=lambda name: (heads[name].width > 1 and heads[name].height > 2, heads[name].height))
    others = listing(other for other in names if other != name)
    return name, heads[name], [f"Read sheet {name!r} of {source.name}. For {others}, give --sheet."] if others else []


def _cells(book: Any, sheet: str, start: int) -> pl.DataFrame:
    frame = _load(book, sheet, start)
    cells_as = cache(lambda dtype: _load(book, sheet, start, dtypes=dtype))
    columns = []
    for cells in frame.iter_columns():
        # In choosing a column's type, fastexcel takes texts such as NA and None for empty cells.
        if cells.dtype != pl.String and cells.has_nulls():
            text = cells_as("string")[cells.name]
            if text.filter(cells.is_null()).str.len_bytes().sum():
                cells = text
        if cells.dtype == pl.String and (shown := cells.cast(pl.Float64, strict=False)).is_not_null().any():
            # Numbers in a column that also holds text arrive rounded, so fetch them again in full.
            exact = cells_as("float")[cells.name]
            cells = exact.cast(pl.String).zip_with((exact != shown).fill_null(False), cells)
        elif cells.dtype.is_float() and ((cells == cells.round()) & (cells.abs() <= _LONGEST_WHOLE)).all():
            cells = cells.cast(pl.Int64)
        elif cells.dtype == pl.Datetime and (cells.dt.truncate("1d") == cells).all():
            cells = cells.cast(pl.Date)
        elif cells.dtype == pl.Datetime and (cells.dt.year() == 1899).all():
            cells = cells.dt.time()
        columns.append(cells)
    return pl.DataFrame(columns)


def check_fits(frame: pl.DataFrame, added: int) -> None:
    """Refuse a table that a sheet would cut short, once `added` columns have joined it."""
    longest = (cells.str.len_chars().gt(_MAX_TEXT).any() for cells in frame.select(pl.col(pl.String)).iter_columns())
    if frame.height > _MAX_ROWS or frame.width + added > _MAX_COLUMNS or any(longest):
        raise TableError(
            f"A sheet holds {_MAX_ROWS:,} rows, {_MAX_COLUMNS:,} columns and {_MAX_TEXT:,} characters in a cell, "
            f"which is too little for this table of {frame.height:,} × {frame.width + added:,}. Write .csv or .parquet."
        )


def write_excel(file: IO[bytes], table: Table) -> None:
    """Write one sheet in which text is always text, never a formula or a link."""
    import xlsxwriter

    frame = pl.DataFrame([_storable(cells) for cells in table.frame.iter_columns()])
    check_fits(frame, 0)
    columns = [_unmixed(cells) if table.is_sheet else cells.to_list() for cells in frame.iter_columns()]
    book = xlsxwriter.Workbook(file, {"constant_memory": True, "nan_inf_to_errors": True, "use_zip64": True})
    sheet = book.add_worksheet()
    # The general `write` takes "{=...}" for a formula whatever the workbook's settings say.
    sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
    formats = {}
    for column, dtype in enumerate(frame.dtypes):
        if shape := _TIME_FORMATS.get(dtype.base_type()):
            formats[column] = book.add_format({"num_format": shape})
            sheet.set_column(column, column, len(shape) + 2)
    sheet.write_row(0, 0, table.header or table.plain_frame().columns, book.add_format({"bold": True}))
    sheet.freeze_panes(1, 0)
    for row, values in enumerate(zip(*columns, strict=True), 1):
        for column, value in enumerate(values):
            sheet.write(row, column, value, formats.get(column))
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from error


def _unmixed(cells: pl.Series) -> list[object]:
    """A sheet's column of numbers with a few words among them was read as text: make its numbers numbers again."""
    if cells.dtype == pl.String:
        numbers = cells.cast(pl.Float64, strict=False)
        plain = numbers.is_finite() & (numbers.cast(pl.String).str.strip_suffix(".0") == cells.str.strip_suffix(".0"))
        plain &= numbers.abs() <= _LONGEST_WHOLE
        if cells.count() / 2 < plain.sum() == numbers.is_finite().sum() < cells.count():
            return [number if use else text for use, number, text in zip(plain, numbers, cells, strict=True)]
    return cells.to_list()


def _storable(cells: pl.Series) -> pl.Series:
    """A column in a type that a sheet holds without loss."""
    dtype = cells.dtype
    if dtype.is_float():
        return cells.fill_nan(None)
    too_long = dtype.is_numeric() and (cells.cast(pl.Float64).abs() > _LONGEST_WHOLE).any()
    too_old = dtype in (pl.Date, pl.Datetime) and (cells.dt.year() < 1900).any()
    zoned = getattr(dtype, "time_zone", None) is not None
    return cells.cast(pl.String) if too_long or too_old or zoned else cells
