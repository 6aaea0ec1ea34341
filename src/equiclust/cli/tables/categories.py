"""Turning a column into categories: one for all spellings of a value, or one for each band of numbers."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from equiclust._words import counted
from equiclust.constraints.groups import suggestion

from .numbers import MISSING_MARKS
from .table import TableError, listing

MISSING_GROUP = "(missing)"


def without_zero_decimals(text: pl.Expr) -> pl.Expr:
    """Tools that have no missing whole number write 1 as 1.0."""
    return text.str.replace(r"^(-?[0-9]+)[.,]0{1,2}$", "${1}")


def loosely(text: pl.Expr) -> pl.Expr:
    """Text without its case, spacing or Unicode form."""
    # Going through capitals makes ß and ss, or σ and ς, the same letter.
    text = text.str.normalize("NFKC").str.to_uppercase().str.to_lowercase().str.replace_all(r"[\x00\u200b\ufeff]", "")
    return without_zero_decimals(
        text.str.replace_all(r"\s+", " ").str.replace_all(r" ?([^\w ]) ?", "${1}").str.strip_chars()
    )


def _key(exact: bool) -> pl.Expr:
    return (without_zero_decimals if exact else loosely)(pl.col("text")).alias("key")


def _keyed(names: Sequence[str], exact: bool) -> pl.DataFrame:
    return pl.DataFrame({"text": list(names)}, schema={"text": pl.String}).with_columns(_key(exact))


def spellings_of(text: pl.Series) -> pl.DataFrame:
    """Each different `text`, and its `count`."""
    return text.rename("text").value_counts().cast({"count": pl.Int64})


def name_categories(
    column: str, spellings: pl.DataFrame, known: Sequence[str] = (), *, exact: bool = False
) -> tuple[tuple[str, ...], list[str]]:
    """The categories' names, and notices.

    The `known` categories come first. Others follow in natural order, each under its commonest spelling. Unless
    `exact`, values that differ only in case, spacing or Unicode form are one category.
    """
    spellings = spellings.with_columns(_key(exact)).sort("count", "text", descending=[True, False])
    new = (
        spellings.unique("key", keep="first", maintain_order=True)
        .join(_keyed(known, exact), on="key", how="anti")
        .sort(pl.col("key") == MISSING_GROUP, pl.col("key").cast(pl.Float64, strict=False), "key", nulls_last=True)
        .select(without_zero_decimals(pl.col("text")))
    )
    return (*known, *new["text"].to_list()), [] if exact else _notices(column, spellings)


def encode(text: pl.Series, names: Sequence[str], *, exact: bool = False) -> NDArray[np.int64]:
    """Each row's position among the categories' `names`, or their number if it is none of them."""
    categories = _keyed(names, exact).with_row_index("code").select("key", "code")
    spellings = text.unique().to_frame("text").with_columns(_key(exact)).join(categories, on="key", how="left")
    codes = spellings["code"].fill_null(len(names))
    return text.replace_strict(spellings["text"], codes, return_dtype=pl.Int64).cast(pl.Int64).to_numpy()


def positions_among(wanted: Sequence[str], names: Sequence[str]) -> NDArray[np.int64]:
    """Each wanted text's position among the names, whatever its case and spacing unless two differ only so; or -1."""
    exact = {name: position for position, name in enumerate(names)}
    loose = {key: position for position, key in enumerate(_keyed(names, False)["key"])}
    keys = _keyed(wanted, False)["key"]
    return np.array([exact.get(text, loose.get(key, -1)) for text, key in zip(wanted, keys, strict=True)], np.int64)


def known_positions(wanted: Sequence[str], names: Sequence[str], problem: Callable[[str], str]) -> NDArray[np.int64]:
    """The same, but an unknown text is an error. `problem` words it, and a suggestion of a name follows."""
    positions = positions_among(wanted, names)
    if (positions < 0).any():
        unknown = wanted[int(positions.argmin())]
        raise TableError(f"{problem(unknown)} {suggestion(unknown, names)}")
    return positions


def _notices(column: str, spellings: pl.DataFrame) -> list[str]:
    notices = []
    merged = spellings.filter(pl.col("key").is_duplicated()).group_by("key", maintain_order=True).agg("text")["text"]
    if len(merged):
        examples = "; ".join(listing(texts, 4) for texts in merged.head(3))
        notices.append(
            f"Column {column!r} spells {counted(len(merged), 'value')} in several ways, which count as one: {examples}."
        )
    distinct = spellings.unique("key", keep="first", maintain_order=True)
    near = distinct.filter(pl.col("key").str.strip_chars(".,;:!'\"").is_duplicated()).sort("key")["text"]
    if len(near):
        notices.append(f"Column {column!r} has values that differ only in punctuation, kept apart: {listing(near, 4)}.")
    return notices + _notices_of_marks(column, distinct)


def _notices_of_marks(column: str, spellings: pl.DataFrame) -> list[str]:
    marks = spellings.filter(pl.col("key").is_in(MISSING_MARKS))["text"]
    if not len(marks):
        return []
    return [
        f"Column {column!r} has {listing(marks)}, read as a value like any other. "
        f"If it means that there is no value, give --missing-values."
    ]


def notices_of_exact_values(text: pl.Series) -> list[str]:
    """For a column whose values must match exactly: those that look alike, and those that look missing."""
    spellings = text.drop_nulls().unique(maintain_order=True).to_frame("text").with_columns(_key(exact=False))
    alike = spellings.filter(pl.col("key").is_duplicated()).group_by("key", maintain_order=True).agg("text")["text"]
    notices = _notices_of_marks(text.name, spellings)
    if len(alike):
        examples = "; ".join(listing(texts, 4) for texts in alike.head(3))
        notices.append(
            f"Column {text.name!r} spells {counted(len(alike), 'value')} in several ways, which count as different: "
            f"{examples}. If they mean the same, spell them alike."
        )
    return notices


def band(values: NDArray[np.float64], edges: Sequence[float]) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """Each value's band and the bands' names. An edge opens the band above it, and missing values come last."""
    shown = [np.format_float_positional(edge, trim="-") for edge in edges]
    between = [f"{low} to under {high}" for low, high in pairwise(shown)]
    names = (f"under {shown[0]}", *between, f"{shown[-1]} and over", MISSING_GROUP)
    return np.where(np.isnan(values), len(names) - 1, np.searchsorted(edges, values, side="right")), names
