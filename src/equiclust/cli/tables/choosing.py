"""Deciding which column plays which part, from the user's flags and the table's content."""

import math
import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import polars as pl

from .numbers import as_text, has_leading_zeros, holds_numbers, read_numbers
from .recipe import Feature, Protected
from .table import Table, TableError, fold, listing

NUMBER_ADVICE = " If the column holds categories, give --categorical; to leave it out, list the others in --features."
_IDENTIFIER = re.compile(
    r"(^| )(id|uuid|guid|zip|zipcode|postcode|postal|ssn|fips|code|key)( \d+)?$"
    r"|^(id|unnamed)( |$)"
    r"|^(index|index level \d+|row|no|nr|phone|telephone|cluster)$"
    r"|^(row|phone|account|customer|serial|case|record|order|invoice) (no|nr|num|number)$"
)
_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d?[ -]\p{L}{3,9}[ -]\d{4})([ T]|$)"
_MEASURED = r"^[-+−]?\d(?:[\d.,' ]*\d)?\s*([\p{L}°℃℉][\p{L}°²³/.]{0,9})$"


def split_names(table: Table, entries: Iterable[str]) -> list[str]:
    """The names in flag values such as `a,b`. A name that itself has commas stays whole."""
    names = []
    for entry in [entries] if isinstance(entries, str) else entries:
        parts = entry.split(",")
        while parts:
            whole = (n for n in range(min(len(parts), 10), 1, -1) if _is_column(table, ",".join(parts[:n])))
            length = next(whole, 1)
            names.append(",".join(parts[:length]))
            parts = parts[length:]
    return [name for name in names if name.strip()]


def _is_column(table: Table, name: str) -> bool:
    return bool(table.find(name) or (":" in name and table.find(name.rpartition(":")[0]) and "," in name.split(":")[0]))


def resolve_all(table: Table, entries: Iterable[str], flag: str) -> list[str]:
    """The columns that a flag names, each once."""
    return list(dict.fromkeys(table.resolve(name, flag) for name in split_names(table, entries)))


def choose_protected(table: Table, entries: Iterable[str]) -> tuple[Protected, ...]:
    """The columns of `--protect sex,age:18,30,65,race`, where the numbers after a colon are the edges of bands."""
    edges: dict[str, list[float]] = {}
    banded = None
    for name in split_names(table, entries):
        if banded is not None and re.fullmatch(r"\s*[-+]?[0-9]*\.?[0-9]+\s*", name):
            edges[banded].append(float(name))
            continue
        banded, first = None, None
        if ":" in name and not table.find(name):
            name, _, first = name.rpartition(":")
        column = table.resolve(name, "--protect")
        if column in edges:
            raise TableError(f"--protect names {column!r} twice. Give it once.")
        edges[column] = []
        if first is not None:
            banded = column
            try:
                edges[column] = [float(edge) for edge in first.split(",")]
            except ValueError:
                edges[column] = [math.nan]
    for column, cuts in edges.items():
        if not all(map(math.isfinite, cuts)) or any(low >= high for low, high in pairwise(cuts)):
            raise TableError(f"--protect: the bands of {column!r} need rising numbers, as in {column}:18,30,65.")
    return tuple(Protected(column, edges=tuple(cuts)) for column, cuts in edges.items())


def named_features(table: Table, columns: list[str], categorical: list[str]) -> tuple[list[Feature], list[str]]:
    """The features that the user listed, each as numbers or as categories, and notices."""
    features, notices = [], []
    for column in dict.fromkeys([*columns, *categorical]):
        if column not in categorical and holds_numbers(table, column):
            features.append(Feature(column))
            if has_leading_zeros(table, column):
                notices.append(
                    f"Column {column!r} is read as numbers. If its leading zeros matter, give --categorical."
                )
            continue
        sample = as_text(table, column).drop_nulls().head(100)
        if column not in categorical and len(sample) and sample.str.contains(_DATE).sum() > len(sample) / 2:
            raise TableError(
                f"Column {column!r} holds dates, such as {listing(sample[:1])}. Turn them into numbers, such as days "
                f"since a start, or give --categorical to treat each date as a category."
            )
        if column not in categorical and _are_measurements(sample):
            raise TableError(
                f"Column {column!r} holds numbers with a unit, such as {listing(sample[:1])}. Remove the unit to use "
                f"them as numbers, or give --categorical to treat each value as a category."
            )
        features.append(Feature(column, categories=()))
    return features, notices


def _are_measurements(sample: pl.Series) -> bool:
    """Whether most values are a number and one unit. A few whole ones, such as 36 and 60 months, pass as categories."""
    units = sample.str.extract(_MEASURED).drop_nulls()
    if units.is_empty() or max(units.unique_counts()) <= len(sample) / 2:
        return False
    return sample.n_unique() > 12 or bool(sample.str.contains(r"\d[.,]\d").any())


def automatic_features(table: Table, taken: set[str]) -> tuple[list[Feature], list[str]]:
    """The numeric columns that have no other part and are not identifiers, and notices that say which."""
    chosen, identifiers, others = [], [], []
    for column in table.frame.columns:
        if column in taken:
            continue
        if not holds_numbers(table, column):
            others.append(column)
        elif _is_identifier(table, column):
            identifiers.append(column)
        else:
            chosen.append(column)
    notices = [f"Features, as no --features were given: {listing(chosen, 50)}."] if chosen else []
    if identifiers:
        notices.append(f"Left out as identifiers or codes: {listing(identifiers, 50)}.")
    if others:
        notices.append(f"Left out as not numeric: {listing(others, 50)}.")
    return [Feature(column) for column in chosen], notices


def _is_identifier(table: Table, column: str) -> bool:
    words = re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column))).strip()
    if _IDENTIFIER.search(words) or has_leading_zeros(table, column):
        return True
    top = table.frame[column].head(100).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    if len(top) < 10 or top.has_nulls() or top.n_unique() < len(top) or (top != top.round()).any():
        return False
    # Whole numbers, all different: a counter, or a name like geonameid. The length spares "paid" and "grid".
    counts = (top.diff() == 1).all() and top[0] in (0, 1)
    if not counts and not (re.search(r"\w{4}id$", words) and not words.endswith(("paid", "acid", "fluid", "liquid"))):
        return False
    values = read_numbers(table, column, NUMBER_ADVICE)
    return len(np.unique(values)) == len(values)
