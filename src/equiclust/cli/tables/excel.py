"""Reading one sheet of a workbook, and writing a table as a workbook. The libraries load only when needed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import cache, partial
from typing import IO, Any

import polars as pl

from .layout import HEAD_ROWS, find_header, tidy
from .plain_values import flattened
from .table import Table, TableError, check_width, fold, listing

# The name of the sheet that a run adds. No user's own sheet is likely to have it.
SUMMARY_SHEET = "equiclust summary"
# Excel's own limits.
_MAX_ROWS = 1_048_575
_MAX_COLUMNS = 16_384
_MAX_TEXT = 32_767
# Excel keeps 15 digits, so a longer whole number survives only as text.
_LONGEST_WHOLE = 10**15 - 1
_TIME_FORMATS: dict[type, str] = {
    date: "yyyy-mm-dd",
    datetime: "yyyy-mm-dd hh:mm:ss",
    time: "hh:mm:ss",
    timedelta: "[h]:mm:ss",
}
# In a column with durations, a cell of more days than this is taken for a date: it is one after 1927.
_DAY, _LONGEST_DURATION = timedelta(days=1), timedelta(days=10_000)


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
        frame, mixed = _Sheet(book, sheet, start).read() if start < head.height else (pl.DataFrame(), [])
    except BaseException as error:
        # Each compiled library has a class of its own for a panic, which cannot be imported.
        panic = type(error).__name__ == "PanicException"
        if not (panic or isinstance(error, fastexcel.FastExcelError | pl.exceptions.PolarsError | OverflowError)):
            raise
        cause = str(error).splitlines()[0]
        fix = "Save it again, without any password, or check --format."
        raise TableError(f"{source.name} cannot be read as a workbook ({cause}). {fix}") from error
    grid = replace(source, frame=frame, native=mixed, notices=(*notices, *more))
    return tidy(grid, None if index is None else rows[index], start)


def sheet_names(path: str) -> list[str]:
    """The sheets of the workbook at a path, but for a run's summary; none if there is no workbook."""
    import fastexcel

    try:
        return [name for name in fastexcel.read_excel(path).sheet_names if name != SUMMARY_SHEET]
    except fastexcel.FastExcelError:
        return []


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
    heads, names = {}, [name for name in names if name != SUMMARY_SHEET] or names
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


class _Sheet:
    """The cells below a sheet's header. fastexcel gives a column one type, so a mixed one is read as several."""

    def __init__(self, book: Any, name: str, start: int) -> None:
        self._load = partial(_load, book, name, start)
        self._start = start
        self._as = cache(lambda dtype: self._load(dtypes=dtype))

    def _typed(self, coercion: str, **settings: Any) -> pl.DataFrame | None:
        """None if a column's cells do not go together."""
        import fastexcel

        try:
            return self._load(dtype_coercion=coercion, **settings)
        except fastexcel.UnsupportedColumnTypeCombinationError:
            return None

    def read(self) -> tuple[pl.DataFrame, list[list[Any] | None]]:
        """The columns; and for each that had to become text, its values by their row in the sheet, from 0."""
        typed = self._typed("strict")
        columns, originals = [], []
        for index, cells in enumerate((self._as("string") if typed is None else typed).iter_columns()):
            own = None if typed is None or self._hides_text(cells, index) else cells
            own = self._of_one_kind(index) if own is None else own
            values = self._values(index) if own is None else None
            column = _narrowed(own) if own is not None else pl.Series(list(map(_shown, values or ())), dtype=pl.String)
            columns.append(column.alias(str(index)))
            originals.append(values and [None] * self._start + values)
        return pl.DataFrame(columns), originals

    def _column(self, dtype: str, index: int) -> pl.Series:
        return self._as(dtype).to_series(index)

    def _numbers(self, index: int) -> pl.Series:
        """Truth values are 0 and 1. Texts such as 007 would be parsed too, but they alone have no truth value."""
        return self._column("float", index).set(self._column("boolean", index).is_null(), None)

    def _hides_text(self, cells: pl.Series, index: int) -> bool:
        """In choosing a column's type, fastexcel takes texts such as NA and None for empty cells."""
        if cells.dtype == pl.String or not cells.has_nulls():
            return False
        return bool(self._column("string", index).filter(cells.is_null()).str.len_bytes().sum())

    def _of_one_kind(self, index: int) -> pl.Series | None:
        text, numbers = self._column("string", index), self._numbers(index)
        timed, filled = self._column("duration", index).count(), (text.str.len_bytes() > 0).sum()
        truths = (numbers.is_not_null() & text.is_in(["true", "false"])).sum()
        if not timed and not numbers.count():
            return text
        if numbers.count() == filled and truths in (0, filled):
            return numbers.cast(pl.Boolean) if truths else numbers
        typed = self._typed("strict", use_columns=[index]) if timed == filled else None
        return None if typed is None else typed.to_series()

    def _values(self, index: int) -> list[Any]:
        text, numbers, spans = self._column("string", index), self._numbers(index), self._column("duration", index)
        # A sheet stores dates and durations alike as days, and only a whole column tells which it has.
        durations = False
        if spans.is_between(_DAY, _LONGEST_DURATION).any() or (spans < timedelta(0)).any():
            typed = self._typed("coerce", use_columns=[index])
            durations = typed is None or typed.dtypes[0] == pl.Duration
        return [_value(*cell, durations) for cell in zip(text, numbers, spans, strict=True)]


def _value(text: str | None, number: float | None, span: timedelta | None, durations: bool) -> Any:
    if text is None or (number is None and span is None):
        return text
    if number is not None:
        return text == "true" if text in ("true", "false") else number
    assert span is not None
    if span < (_LONGEST_DURATION if durations else _DAY):
        return span
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return text
    return moment.date() if moment.time() == time() else moment


def _shown(value: Any) -> str | None:
    """A cell's value as text."""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value), timedelta(minutes=1))
        sign, fraction = "-" if value < timedelta(0) else "", f".{seconds.microseconds:06}".rstrip("0").rstrip(".")
        return f"{sign}{minutes // 60}:{minutes % 60:02}:{seconds.seconds:02}{fraction}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return None if value is None else str(value)


def _narrowed(cells: pl.Series) -> pl.Series:
    """A sheet has only floats and moments, so whole numbers, dates and times of day are told by their values."""
    if cells.dtype.is_float() and ((cells == cells.round()) & (cells.abs() <= _LONGEST_WHOLE)).all():
        return cells.cast(pl.Int64)
    if cells.dtype == pl.Datetime and (cells.dt.year() == 1899).all():
        return cells.dt.time()
    if cells.dtype == pl.Datetime and (cells.dt.truncate("1d") == cells).all():
        return cells.cast(pl.Date)
    return cells


def with_clock_durations(frame: pl.DataFrame) -> pl.DataFrame:
    """Durations as a sheet shows them: 36:00:00."""
    spans = frame.select(pl.col(pl.Duration)).iter_columns()
    return frame.with_columns(pl.Series(cells.name, list(map(_shown, cells)), pl.String) for cells in spans)


def is_too_long(cells: pl.Series) -> bool:
    """Excel counts in UTF-16 units, of which a character beyond U+FFFF takes two."""
    long = cells.filter(cells.str.len_bytes() > _MAX_TEXT)
    return bool((long.str.len_chars() + long.str.count_matches(r"[\x{10000}-\x{10FFFF}]") > _MAX_TEXT).any())


def check_fits(frame: pl.DataFrame, added: int) -> None:
    """Refuse a table that a sheet would cut short, once `added` columns have joined it."""
    texts = [pl.Series(frame.columns, dtype=pl.String), *flattened(frame).select(pl.col(pl.String)).iter_columns()]
    if frame.height > _MAX_ROWS or frame.width + added > _MAX_COLUMNS or any(map(is_too_long, texts)):
        raise TableError(
            f"A sheet holds {_MAX_ROWS:,} rows, {_MAX_COLUMNS:,} columns and {_MAX_TEXT:,} characters in a cell, "
            f"which is too little for this table of {frame.height:,} × {frame.width + added:,}. Write .csv or .parquet."
        )


def write_excel(file: IO[bytes], table: Table) -> None:
    """Write a table, and its summary on a second sheet. Text is always text, never a formula or a link."""
    import xlsxwriter

    check_fits(table.frame, 0)
    frame = flattened(table.frame, keep_times=True)
    columns = [_cells_of(table, index, cells) for index, cells in enumerate(frame.iter_columns())]
    book = xlsxwriter.Workbook(file, {"constant_memory": True, "use_zip64": True})
    sheet = _new_sheet(book)
    formats = {kind: book.add_format({"num_format": shape}) for kind, shape in _TIME_FORMATS.items()}
    for column, values in enumerate(columns):
        if shapes := [_TIME_FORMATS[kind] for kind in set(map(type, values)) if kind in _TIME_FORMATS]:
            sheet.set_column(column, column, max(map(len, shapes)) + 2)
    sheet.write_row(0, 0, table.header or table.plain_frame().columns, book.add_format({"bold": True}))
    sheet.freeze_panes(1, 0)
    for row, cells in enumerate(zip(*columns, strict=True), 1):
        for column, value in enumerate(cells):
            sheet.write(row, column, value, formats.get(type(value)))
    if table.summary:
        _write_summary(book, table.summary)
    try:
        book.close()
    except xlsxwriter.exceptions.FileCreateError as error:
        raise OSError(str(error)) from error


def _new_sheet(book: Any, name: str | None = None) -> Any:
    sheet = book.add_worksheet(name)
    # The general `write` takes "{=...}" for a formula whatever the workbook's settings say.
    sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
    sheet.add_write_handler(float, _write_float)
    return sheet


def _write_summary(book: Any, rows: Sequence[Sequence[Any]]) -> None:
    """The first row has the headings of a table. Below a heading that starts with "share", numbers are percentages."""
    sheet, percent = _new_sheet(book, SUMMARY_SHEET), book.add_format({"num_format": "0.0%"})
    for column, heading in enumerate(rows[0]):
        sheet.set_column(column, column, max(len(heading), 10) + 2, percent if heading.startswith("share") else None)
    sheet.write_row(0, 0, rows[0], book.add_format({"bold": True}))
    for number, cells in enumerate(rows[1:], 1):
        sheet.write_row(number, 0, cells)


def _write_float(sheet: Any, row: int, column: int, value: float, *style: Any) -> Any:
    """A sheet has no infinity."""
    if math.isfinite(value):
        return sheet.write_number(row, column, value, *style)
    return sheet.write_string(row, column, str(value), *style)


def _cells_of(table: Table, index: int, cells: pl.Series) -> list[Any]:
    """A mixed column of a sheet gets its numbers, dates and durations back."""
    if table.positions is not None and table.is_sheet and cells.name not in table.added and table.native[index]:
        return [table.native[index][position - 1] for position in table.positions.head(len(cells))]
    return _storable(cells).to_list()


def _storable(cells: pl.Series) -> pl.Series:
    """A column in a type that a sheet holds without loss."""
    dtype = cells.dtype
    if dtype.is_float():
        return cells.fill_nan(None)
    if dtype == pl.Duration and (cells.dt.total_days().abs() > _LONGEST_DURATION.days).any():
        return cells.dt.to_string("iso")
    digits = (
        cells.cast(pl.String).str.replace_all(r"[-.]", "").str.strip_chars_start("0") if dtype.is_numeric() else None
    )
    too_long = digits is not None and (digits.str.len_bytes() > len(str(_LONGEST_WHOLE))).any()
    too_old = dtype in (pl.Date, pl.Datetime) and not cells.dt.year().is_between(1900, 9999).all()
    zoned = getattr(dtype, "time_zone", None) is not None
    return cells.cast(pl.String) if too_long or too_old or zoned else cells
