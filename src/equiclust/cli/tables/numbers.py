"""Reading numbers as people write them, and refusing those that could be read two ways."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equiclust._words import counted

from .table import Table, TableError, quoted

TOP_VALUES = 100  # The top of a column usually shows whether it holds numbers, dates or ids.
_SAMPLED_VALUES = 1_000  # Where it does not, so many more values decide.

# What stands for "no value" among numbers. Among texts these are values like any other: NA is Namibia.
MISSING_MARKS = (
    *("", "na", "n/a", "n.a.", "nan", "null", "none", "?", "-", "--", "–", "—", ".", "..", "<na>", "\\n"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
_SYMBOL = "[$€£¥₹%]"
_SPACE = "[ '’\u00a0\u202f\u2009]"
_LOOKALIKES = dict(zip("０１２３４５６７８９．，－−–\0", [*"0123456789.,---", ""], strict=True))
_TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _pattern(decimal: str) -> str:
    group = "," if decimal == "." else r"\."
    # The second form is India's, 12,34,567.
    whole = rf"[1-9][0-9]{{0,2}}(?:(?:{group}|{_SPACE})[0-9]{{3}})+|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    return rf"^[+-]?(?:(?:{whole}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


_POINT, _COMMA = _pattern("."), _pattern(",")
_EITHER = re.compile(f"{_POINT}|{_COMMA}")
_DECORATION = re.compile(rf"{_SYMBOL}|^\(|[)-]$")
_TRANSLATION = str.maketrans(_LOOKALIKES)


def looks_like_number(cell: str) -> bool:
    """Whether one cell is a number in any convention."""
    return _EITHER.match(_DECORATION.sub("", cell.translate(_TRANSLATION)).strip()) is not None


def as_text(table: Table, column: str) -> pl.Series:
    """A column as trimmed text, null where it is empty or holds one of `--missing-values`."""
    values = table.frame[column]
    if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Object, pl.Duration):
        raise TableError(f"Column {column!r} holds {values.dtype} values. Turn it into columns of numbers or text.")
    if values.dtype.is_float():
        values = values.fill_nan(None)
    text = values.cast(pl.String)
    text = text.str.strip_suffix(".0") if values.dtype.is_numeric() else text.str.strip_chars()
    absent = text.is_in(["", *table.options.missing_values])
    return text.set(absent.fill_null(False), None) if absent.any() else text


def holds_numbers(table: Table, column: str) -> bool:
    """Whether a column is meant as numbers: most values are, at its top or throughout."""
    values = table.frame[column]
    if values.dtype != pl.String:
        return values.dtype.is_numeric() and values.null_count() < len(values)
    values = values.drop_nulls()
    for sample in (
        values.head(TOP_VALUES),
        values.gather_every(max(len(values) // _SAMPLED_VALUES, 1)),
    ):
        if sample.cast(pl.Float64, strict=False).is_finite().sum() > len(sample) / 2:
            return True
        cells = [cell.strip() for cell in sample]
        cells = [c for c in cells if c.lower() not in MISSING_MARKS and c not in table.options.missing_values]
        if sum(map(looks_like_number, cells)) > len(cells) / 2:
            return True
    return False


def has_leading_zeros(table: Table, column: str) -> bool:
    """Whether a column has values like 01234, which mark a code rather than an amount."""
    values = table.frame[column]
    if values.dtype != pl.String:
        return False
    # Comparing texts is far quicker than matching them. These start with 0 and a digit, or with a space of any kind.
    suspects = ((values >= "00") & (values < "0:")) | (values < "!") | (values > "~")
    return values.filter(suspects).str.contains(r"^\s*0[0-9]+\s*$").any()


def read_numbers(table: Table, column: str, advice: str = "", *, infinite: bool = False) -> NDArray[np.float64]:
    """A column as floats, NaN where a value is missing. `advice` ends the error about a value that is text."""
    values = table.frame[column]
    if values.dtype.is_numeric() and not table.options.missing_values:
        numbers = values.cast(pl.Float64)
    elif values.dtype.is_numeric():
        numbers = as_text(table, column).cast(pl.Float64)
    else:
        numbers = _parse(table, column, advice)
    array = numbers.to_numpy()
    if not infinite and np.isinf(array).any():
        row = int(np.isinf(array).argmax())
        raise TableError(
            f"Column {column!r} has the infinite value {quoted(values[row])} on {table.where(row)}. "
            f"Correct it, or give --missing-values {quoted(values[row])}."
        )
    return array


def _parse(table: Table, column: str, advice: str) -> pl.Series:
    text = table.frame[column]
    # Most columns hold nothing but bare numbers, and trimming them would take as long as parsing them.
    is_bare = text.dtype == pl.String and not table.options.missing_values
    numbers = text.cast(pl.Float64, strict=False) if is_bare else None
    if numbers is None or numbers.null_count() > text.null_count():
        text = as_text(table, column)
        numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count() and _decimal(table, column, text) == ".":
        return numbers
    text = text.set(text.str.to_lowercase().is_in(MISSING_MARKS).fill_null(False), None)
    text = _undecorated(text)
    decimal = _decimal(table, column, text)
    valid = text.str.contains((_POINT if decimal == "." else _COMMA) + "|^[+-]?(?i:inf|infinity)$")
    if not valid.all():
        wrong = (~valid).arg_true()
        value = table.frame[column][wrong[0]]
        fix = f"Correct it, or give --missing-values {quoted(value)} if it means that there is no value.{advice}"
        if _EITHER.match(text[wrong[0]]):
            fix = f"The column is read with a decimal {'point' if decimal == '.' else 'comma'}: see --decimal."
        elif wrong[0] == 0 and len(wrong) == 1 and table.positions is not None:
            fix += " If that row holds units, delete it; if it holds the column names, give --header-row."
        elif wrong[0] >= len(text) - 3 and table.positions is not None:
            fix += " If the table ends with notes, give --skip-footer."
        raise TableError(
            f"Column {column!r} should hold numbers, but {table.where(wrong[0])} has {quoted(value)} "
            f"({counted(len(wrong), 'such value')} in all). {fix}"
        )
    # A cell that is a true number arrives with a point, whatever sign the text cells around it have.
    if decimal == "," and table.is_sheet and len(unsure := text.str.contains(r"^-?[0-9]+\.[0-9]{3}$").arg_true()):
        raise TableError(
            f"Column {column!r} has numbers stored as text, so {quoted(text[unsure[0]])} on {table.where(unsure[0])} "
            f"could have thousands or decimals. Convert the column to numbers in the workbook."
        )
    grouping = f"{_SPACE}|," if decimal == "." else rf"{_SPACE}|\."
    return text.str.replace_all(grouping, "").str.replace(",", ".", literal=True).cast(pl.Float64)


def _undecorated(text: pl.Series) -> pl.Series:
    """Plain digits and signs, without a currency or percent sign if it is the same on every value."""
    if not text.str.contains(r"[^0-9.,eE+-]|-$").any():
        return text
    text = text.str.replace_many(list(_LOOKALIKES), list(_LOOKALIKES.values()))
    if text.drop_nulls().str.extract(f"({_SYMBOL})").n_unique() == 1:
        text = text.str.replace(rf"^([(+-]?){_SYMBOL}\s*|\s*{_SYMBOL}(\)?)$", "${1}${2}")
    return text.str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}")


def _votes(text: pl.Series) -> tuple[int, int]:
    """How many values are numbers only with a decimal point, and how many only with a decimal comma."""
    point, comma = text.str.contains(_POINT), text.str.contains(_COMMA)
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def _decimal(table: Table, column: str, text: pl.Series) -> str:
    """A column's decimal sign: the one given, or the one that its values or else the other columns prove."""
    if table.options.decimal:
        return table.options.decimal
    point, comma = _votes(text.head(TOP_VALUES))
    if not (point or comma):
        if not text.str.contains("[.,]").any():
            return "."
        point, comma = _votes(text)
    if point or comma:
        return "." if point >= comma else ","
    doubtful = text.str.contains(_TWO_WAYS)
    if not doubtful.any():
        return "."
    row = doubtful.arg_true()[0]
    proved = set()
    for other in table.frame.head(_SAMPLED_VALUES).select(pl.col(pl.String)).iter_columns():
        point, comma = _votes(_undecorated(other.str.strip_chars()))
        if (point or comma) and holds_numbers(table, other.name):
            proved.add("." if point >= comma else ",")
    if len(proved) == 1:
        return proved.pop()
    # Semicolons are the sign of a country where 1.234 may be a thousand and more; elsewhere it is taken at face value.
    if not proved and table.separator != ";" and not text.str.contains(",", literal=True).any():
        return "."
    value = text[row]
    raise TableError(
        f"Column {column!r} has {quoted(value)} on {table.where(row)}, which could be {re.sub('[.,]', '', value)} "
        f"or a number with three decimals. Give --decimal point or --decimal comma."
    )
