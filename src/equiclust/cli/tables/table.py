"""A table as its file holds it, the options for reading one, and finding its columns by name."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from . import limits

_PATTERN = re.compile(r"\*|\^.*\$", re.DOTALL)


class TableError(ValueError):
    """A fault in a file or an option that the user can put right."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Each field is the flag of that name, and None means "work it out"."""

    format: str | None = None
    """csv, tsv, parquet, excel, jsonl, geojson or kml."""
    sheet: str | None = None
    """A sheet's name, or its position from 1."""
    separator: str | None = None
    """One character, or comma, semicolon, tab, pipe or space."""
    encoding: str | None = None
    decimal: str | None = None
    """point or comma, or the character itself."""
    no_header: bool = False
    header_row: int | None = None
    """The line or sheet row, from 1, that holds the column names."""
    skip_footer: int | None = None
    """How many rows at the end are not data."""
    missing_values: Iterable[str] = ()
    """Texts that mean "missing" in every column."""
    ragged: bool = False
    """Not a flag. Lines of delimited text may have any number of fields, as when a title stands above pairs."""

    def __post_init__(self) -> None:
        separator = _SIGNS.get(self.separator or "", self.separator)
        decimal = _SIGNS.get(self.decimal or "", self.decimal)
        if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
            raise TableError(f"--separator takes one ASCII character, or tab or space, not {separator!r}.")
        if decimal not in (None, ".", ","):
            raise TableError(f"--decimal takes point or comma, not {self.decimal!r}.")
        if self.header_row is not None and self.no_header:
            raise TableError("--header-row and --no-header contradict each other. Give one of them.")
        if self.header_row is not None and self.header_row < 1:
            raise TableError(f"--header-row counts from 1, so it cannot be {self.header_row}.")
        if self.skip_footer is not None and self.skip_footer < 0:
            raise TableError(f"--skip-footer takes a number of rows, so it cannot be {self.skip_footer}.")
        object.__setattr__(self, "separator", separator)
        object.__setattr__(self, "decimal", decimal)
        object.__setattr__(self, "missing_values", tuple(text.strip() for text in self.missing_values))


_SIGNS = {"comma": ",", "point": ".", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


@dataclass(frozen=True, eq=False)
class Layer:
    """Where the frame of a geographic table holds its geometry. `cli.maps` fills it in.

    Attributes:
        column: the geometry, as GeoJSON text or as WKB.
        places: two more columns, which are never written: latitude and longitude if `geographic`, or else x and y.
        areas: whether any row is a line or a polygon.
        crs: the coordinate system, as a code or a definition; None if it is unknown.
        details: what else the writer of the same format needs.
    """

    column: str
    places: tuple[str, ...] = ()
    geographic: bool = True
    areas: bool = False
    crs: str | None = "EPSG:4326"
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Table:
    """Rows and columns with their values untouched: every column of a CSV file is text, padding included.

    `Table(frame)` wraps any Polars frame, such as one chunk of a larger file.
    """

    frame: pl.DataFrame
    name: str = "the table"
    """What messages call it."""
    options: ReadOptions = field(default_factory=ReadOptions)
    notices: tuple[str, ...] = ()
    path: Path | None = None
    rows_before: int = 0
    """For a chunk, how many rows came before it, so that messages count from the top of the file."""
    header: tuple[str, ...] | None = None
    """The column names as the file spells them, which may be padded, empty or repeated."""
    positions: pl.Series | None = None
    """Each row's number in its file or sheet, blank rows and titles counted."""
    separator: str | None = None
    """None unless the file is delimited text."""
    encoding: str = "utf-8"
    native: Any = None
    """What the file held that the frame cannot, kept by its reader for the writer of the same format."""
    layer: Layer | None = None
    """For a geographic file, which columns hold its geometry."""
    added: tuple[str, ...] = ()
    """The columns that a run has added or replaced."""
    summary: Sequence[Sequence[Any]] = ()
    """The rows of a second sheet, if it is written as a workbook."""

    def __post_init__(self) -> None:
        # Polars would read `*` and `^…$` as patterns. A trailing space prevents that, and `find` ignores spacing.
        if any(map(_PATTERN.fullmatch, self.frame.columns)):
            object.__setattr__(
                self, "frame", self.frame.rename(lambda name: name + " " * bool(_PATTERN.fullmatch(name)))
            )

    def plain_frame(self) -> pl.DataFrame:
        """The frame under the names that it came with, for writing."""
        return self.frame.rename(lambda name: name[:-1] if name[-1:] == " " and _PATTERN.fullmatch(name[:-1]) else name)

    @property
    def is_sheet(self) -> bool:
        """Whether the table came from a workbook."""
        return self.positions is not None and self.separator is None

    def where(self, row: int) -> str:
        """Name the row at an index so that the user can find it."""
        return f"row {self.rows_before + row + 1:,}{self.line_of(row)}"

    def line_of(self, row: int) -> str:
        """A row's place in its file or sheet, in brackets; nothing for a format that has no lines."""
        if self.positions is None:
            return ""
        if self.is_sheet:
            return f" (row {self.positions[row]:,} of the sheet)"
        breaks = self.frame.head(row).select(pl.all().str.count_matches("\n", literal=True).sum())
        return f" (line {self.positions[row] + sum(breaks.row(0)):,} of the file)"

    def find(self, name: str) -> list[str]:
        """The columns that a typed name could mean: the exact match, or else all that differ in case or spacing."""
        alike = self._by_folded_name.get(fold(name), [])
        return [name] if name in alike else alike

    def resolve(self, name: str, role: str) -> str:
        """The column that a typed name means. `role` says in an error who asked for it."""
        found = self.find(name)
        if len(found) == 1:
            return found[0]
        if found:
            raise TableError(f"{role}: {name!r} could be {listing(found)}. Type it exactly as {self.name} does.")
        close = difflib.get_close_matches(fold(name), self._by_folded_name, n=1)
        hint = f" Did you mean {self._by_folded_name[close[0]][0]!r}?" if close else ""
        if not close and self.separator is not None and self.frame.width == 1:
            hint = " It was read as a single column: if it has more, give --separator."
        elif not close and self.positions is not None:
            hint = " If the names are on another row, give --header-row."
        columns = listing(self.frame.columns, 30)
        raise TableError(f"{role}: {self.name} has no column {name!r}.{hint} Its columns are {columns}.")

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for column in self.frame.columns:
            names.setdefault(fold(column), []).append(column)
        return names


def unique_names(names: Sequence[str]) -> list[str]:
    """The same names, with a number after each that repeats an earlier one: age, age_2."""
    found: dict[str, None] = {}
    taken = set(names)
    for base in names:
        name, copy = base, 1
        while name in found or (copy > 1 and name in taken):
            copy += 1
            name = f"{base}_{copy}"
        found[name] = None
    return list(found)


def fold(name: str) -> str:
    """A name without its case, spacing or Unicode form."""
    return re.sub(r"\s+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters spelled out."""
    text = str(value).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first few of some values, for a message."""
    values = list(values)
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quoted, values[:most])) + more


def check_width(width: int, name: str) -> None:
    """Refuse a table with too many columns, before any work is done for each."""
    if width > limits.MOST_COLUMNS:
        raise TableError(
            f"{name} has {width:,} columns, and the limit is {limits.MOST_COLUMNS:,}. Keep only those you need."
        )
