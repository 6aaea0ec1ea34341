"""Reading a plain table from a file or standard input, in whichever format it is. Maps are read in `cli.maps`."""

import os
import re
import sys
from dataclasses import replace
from pathlib import Path

import polars as pl

from .delimited import read_delimited
from .encodings import decode, decompress
from .excel import read_excel
from .formats import MAP_FORMATS, format_in
from .json_records import read_json
from .table import ReadOptions, Table, TableError, check_width

_FORMATS = ("csv", "tsv", "parquet", "excel", "jsonl", "geojson", "kml")


def load(source: str | os.PathLike[str], options: ReadOptions) -> tuple[bytes, Table]:
    """A source's bytes, decompressed, and a table that has its name and no rows yet."""
    if options.format not in (None, *_FORMATS):
        raise TableError(f"--format takes one of {', '.join(_FORMATS)}, not {options.format!r}.")
    path = None if os.fspath(source) == "-" else Path(source)
    name = "standard input" if path is None else str(path)
    if path is not None and path.is_dir():
        raise TableError(f"{name} is a folder. Give the name of a file.")
    try:
        data = sys.stdin.buffer.read() if path is None else path.read_bytes()
    except OSError as error:
        raise TableError(f"Cannot read {name}: {error.strerror or error}.") from error
    data = decompress(data, name)
    if not data:
        raise TableError(f"{name} is empty.")
    return data, Table(pl.DataFrame(), name, options, path=path and path.absolute())


def parse_table(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from a file's bytes."""
    options, name = source.options, source.name
    kind = format_in(data, options)
    if kind == "excel":
        return read_excel(data, source)
    if kind in MAP_FORMATS:
        raise TableError(f"{name} is a map, and a plain table is needed here. Save it as CSV.")
    if options.sheet is not None:
        raise TableError(f"--sheet is for workbooks, and {name} is not one.")
    if kind == "parquet":
        from .parquet import read_parquet

        return check_self_described(read_parquet(data, source))
    data, encoding, notices = decode(data, options.encoding, name)
    source = replace(source, notices=tuple(notices))
    if kind == "jsonl" or (kind is None and re.match(rb'\s*(\[\s*)?\{\s*"', data)):
        return check_self_described(read_json(data, source))
    if kind is None and re.match(rb"\s*<(\?xml|!doctype|html|table)", data, re.IGNORECASE):
        raise TableError(f"{name} is a web page or XML, not a table. Save it as CSV or .xlsx.")
    if kind == "tsv" and options.separator is None:
        source = replace(source, options=replace(options, separator="\t"))
    return read_delimited(data, replace(source, encoding=encoding))


def check_self_described(table: Table) -> Table:
    """Check a table from a format that names its own columns."""
    if table.frame.is_empty() or not table.frame.width:
        raise TableError(f"{table.name} has no rows.")
    if table.options.header_row is not None or table.options.skip_footer:
        raise TableError(
            f"--header-row and --skip-footer are for CSV files and workbooks, and {table.name} is neither."
        )
    check_width(table.frame.width, table.name)
    return table
