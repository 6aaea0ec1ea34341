"""Deciding which column plays which role, from the user's flags and the table's content."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl

from .numbers import TOP_VALUES, as_text, has_leading_zeros, holds_numbers, read_numbers
from .recipe import MISSING_POLICIES, SCALES, Feature, Protected, Recipe
from .table import Table, TableError, fold, listing

_LEAST_IDS = 10  # Fewer whole numbers can all differ by chance.
_MOST_UNIT_CATEGORIES = 12  # Up to so many values with one unit, such as "36 months", pass as categories.
_MOST_NAME_PARTS = 10  # A column's name is looked for among at most so many parts between commas.

NUMBER_ADVICE = " If the column holds categories, give --categorical; to leave it out, list the others in --features."
_IDENTIFIER = re.compile(
    r"(^| )(id|uuid|guid|zip|zipcode|postcode|postal|ssn|fips|code|key)( \d+)?$"
    r"|^(id|unnamed)( |$)"
    r"|^(index|index level \d+|row|no|nr|phone|telephone|(nearest )?cluster( distance)?)$"
    r"|^(row|phone|account|customer|serial|case|record|order|invoice) (no|nr|num|number)$"
)
_LATITUDE = re.compile(r"\b(lat|latitude|latitud|y)\d*\b")
_LONGITUDE = re.compile(r"\b(lon|lng|long|longitude|longitud|x)\d*\b")
_DATE = r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d?[ -]\p{L}{3,9}[ -]\d{4})([ T]|$)"
_MEASURED = r"^[-+−]?\d(?:[\d.,' ]*\d)?\s*([\p{L}°℃℉][\p{L}°²³/.]{0,9})$"


@dataclass(frozen=True, kw_only=True)
class PrepareOptions:
    """Which columns to use, and how. Fields are the flags of the same names; lists may hold `a,b` as it was typed."""

    features: Sequence[str] | None = None
    """None chooses them. An empty list means no features, as for an audit or a distance matrix."""
    categorical: Sequence[str] = ()
    """Features to one-hot encode even if they look like numbers. They need not be listed in `features` too."""
    coordinates: Sequence[str] = ()
    """Latitude and longitude in degrees, in place of `features`. They become radians, and `scale` does not apply."""
    scale: str = "standard"
    protect: Sequence[str] = ()
    """Names, each with the edges of its bands if it has any: `sex,age:18,30,65`."""
    weight: str | None = None
    missing: str = "stop"
    also_protect: Sequence[Protected] = ()
    """Not a flag: columns that a constraint needs as groups."""
    limit_groups: bool = True
    """Not a flag. False lets a protected column have any number of values, as chromatic clustering needs."""
    colours: tuple[str, ...] = ()
    """Not a flag: see `Recipe.colours`."""


def choose(table: Table, options: PrepareOptions, taken: Iterable[str] = ()) -> tuple[Recipe, list[str]]:
    """A recipe that names its columns and has learned nothing yet, and notices. `taken` columns have other roles."""
    check_choice("--scale", options.scale, SCALES)
    check_choice("--missing", options.missing, MISSING_POLICIES)
    protected = (*choose_protected(table, options.protect), *options.also_protect)
    weight = None if options.weight is None else table.resolve(options.weight, "--weight")
    taken = {*taken, *(each.column for each in protected), *filter(None, [weight])}
    if table.layer is not None and options.features is None and not (options.coordinates or options.categorical):
        places = table.layer.places
        flat = replace(options, features=places, scale="none")
        options = replace(options, coordinates=places) if table.layer.geographic else flat
    features, notices = _choose_features(table, options, taken)
    coordinates = bool(options.coordinates)
    scale = "none" if coordinates else options.scale
    recipe = Recipe(tuple(features), protected, weight, scale, coordinates, options.missing, options.limit_groups)
    return replace(recipe, colours=options.colours), notices


def check_choice(flag: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise TableError(f"{flag} takes one of {', '.join(choices)}, not {value!r}.")


def _choose_features(table: Table, options: PrepareOptions, taken: set[str]) -> tuple[list[Feature], list[str]]:
    categorical = resolve_all(table, options.categorical, "--categorical")
    if options.coordinates:
        columns = resolve_all(table, options.coordinates, "--coordinates")
        if len(columns) != 2 or options.features or categorical:
            raise TableError("--coordinates takes two columns, latitude and longitude, in place of any other features.")
        return [Feature(column, unit=180 / math.pi) for column in columns], _notices_of_order(*columns)
    if options.features is not None and list(map(fold, options.features)) == ["none"] and not table.find("none"):
        return named_features(table, [], categorical)
    if options.features is not None:
        return named_features(table, resolve_all(table, options.features, "--features"), categorical)
    features, notices = automatic_features(table, {*taken, *categorical})
    features += [Feature(column, categories=()) for column in categorical]
    if not features:
        problem = f"{table.name} has no numeric column to cluster on. Name some with --features."
        raise TableError(" ".join([problem, *notices]))
    return features, notices


def _notices_of_order(first: str, second: str) -> list[str]:
    """Warn if the names of the columns of --coordinates suggest that the longitude was given first."""
    if not (_LONGITUDE.search(_words(first)) or _LATITUDE.search(_words(second))):
        return []
    return [
        f"--coordinates takes the latitude first, so {first!r} is read as the latitude and {second!r} as the "
        f"longitude. If that is wrong, give --coordinates {second},{first}."
    ]


def _words(column: str) -> str:
    """A name such as `customerId` or `customer_id` as "customer id"."""
    return re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column))).strip()


def split_names(table: Table, entries: Iterable[str]) -> list[str]:
    """The names in flag values such as `a,b`. A name that itself has commas stays whole."""
    names = []
    for entry in [entries] if isinstance(entries, str) else entries:
        parts = entry.split(",")
        while parts:
            whole = (
                n for n in range(min(len(parts), _MOST_NAME_PARTS), 1, -1) if _is_column(table, ",".join(parts[:n]))
            )
            length = next(whole, 1)
            names.append(",".join(parts[:length]))
            parts = parts[length:]
    return [name for name in names if name.strip()]


def _is_column(table: Table, name: str) -> bool:
    return bool(table.find(name) or (":" in name and table.find(name.rpartition(":")[0]) and "," in name.split(":")[0]))


def resolve_all(table: Table, entries: Iterable[str], flag: str) -> list[str]:
    """The columns that a flag names, each once."""
    return list(dict.fromkeys(table.resolve(name, flag) for name in split_names(table, entries)))


def choose_protected(table: Table, entries: Iterable[str], flag: str = "--protect") -> tuple[Protected, ...]:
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
        column = table.resolve(name, flag)
        if column in edges:
            raise TableError(f"{flag} names {column!r} twice. Give it once.")
        edges[column] = []
        if first is not None:
            banded = column
            try:
                edges[column] = [float(edge) for edge in first.split(",")]
            except ValueError:
                edges[column] = [math.nan]
    for column, cuts in edges.items():
        if not all(map(math.isfinite, cuts)) or any(low >= high for low, high in pairwise(cuts)):
            raise TableError(f"{flag}: the bands of {column!r} need rising numbers, as in {column}:18,30,65.")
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
        sample = as_text(table, column).drop_nulls().head(TOP_VALUES)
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
    return sample.n_unique() > _MOST_UNIT_CATEGORIES or bool(sample.str.contains(r"\d[.,]\d").any())


def automatic_features(table: Table, taken: set[str]) -> tuple[list[Feature], list[str]]:
    """The numeric columns that have no other role and are not identifiers, and notices that say which."""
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
    words = _words(column)
    if _IDENTIFIER.search(words) or has_leading_zeros(table, column):
        return True
    top = table.frame[column].head(TOP_VALUES).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
    if len(top) < _LEAST_IDS or top.has_nulls() or top.n_unique() < len(top) or (top != top.round()).any():
        return False
    # Distinct whole numbers are identifiers if they count up from 0 or 1, or if the name is like "geonameid".
    # Four letters must come before "id", so that "paid" and "grid" do not match.
    counts = (top.diff() == 1).all() and top[0] in (0, 1)
    if not counts and not (re.search(r"\w{4}id$", words) and not words.endswith(("paid", "acid", "fluid", "liquid"))):
        return False
    values = read_numbers(table, column, NUMBER_ADVICE)
    return len(np.unique(values)) == len(values)
