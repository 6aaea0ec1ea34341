"""Reading a table from a file or standard input, in whichever format it is."""

import io
import json
import os
import re
import sys
from dataclasses import replace
from pathlib import Path

import polars as pl

from .delimited import read_delimited
from .encodings import decode, decompress
from .excel import read_excel
from .table import ReadOptions, Table, TableError, check_width

_FORMATS = ("csv", "tsv", "parquet", "excel", "jsonl")
_STARTS = {b"PAR1": "parquet", b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel"}


def read_table(source: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Read the file at a path, or standard input for "-". The content decides the format, not the name."""
    return parse_table(*load(source, options or ReadOptions()))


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
    kind = options.format or _STARTS.get(data[:4])
    if kind == "parquet" and options.format is None and data[4:5] != b"\x15" and not data.endswith(b"PAR1"):
        kind = None  # A text file may start with these four letters too.
    if kind == "excel":
        return read_excel(data, source)
    if options.sheet is not None:
        raise TableError(f"--sheet is for workbooks, and {name} is not one.")
    if kind == "parquet":
        try:
            frame = pl.read_parquet(io.BytesIO(data))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise TableError(
                f"{name} cannot be read as Parquet ({error}). Copy it again, or check --format."
            ) from error
        return _typed(frame, source)
    data, encoding, notices = decode(data, options.encoding, name)
    source = replace(source, notices=tuple(notices))
    if kind == "jsonl" or (kind is None and re.match(rb'\s*(\[\s*)?\{\s*"', data)):
        return _typed(_read_json(data, name), source)
    if kind is None and re.match(rb"\s*<(\?xml|!doctype|html|table)", data, re.IGNORECASE):
        raise TableError(f"{name} is a web page or XML, not a table. Save it as CSV or .xlsx.")
    if kind == "tsv" and options.separator is None:
        source = replace(source, options=replace(options, separator="\t"))
    return read_delimited(data, replace(source, encoding=encoding))


def _typed(frame: pl.DataFrame, source: Table) -> Table:
    """A table from a format that names its own columns."""
    if frame.is_empty():
        raise TableError(f"{source.name} has no rows.")
    if source.options.header_row is not None or source.options.skip_footer:
        raise TableError(
            f"--header-row and --skip-footer are for CSV files and workbooks, and {source.name} is neither."
        )
    check_width(frame.width, source.name)
    return replace(source, frame=frame)


def _read_json(data: bytes, name: str) -> pl.DataFrame:
    try:
        if re.match(rb"\s*\[", data):
            return pl.read_json(io.BytesIO(data), infer_schema_length=None)
        return pl.read_ndjson(io.BytesIO(data), infer_schema_length=None)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, RuntimeError) as error:
        # Polars does not say which line is at fault.
        lines = enumerate(data.splitlines(), 1)
        number = next((number for number, line in lines if line.strip() and not _is_object(line)), None)
        cause = f"line {number:,} is not a JSON object" if number else str(error).splitlines()[0]
        raise TableError(f"{name} cannot be read as JSON Lines: {cause}. Correct it, or check --format.") from error


def _is_object(line: bytes) -> bool:
    def refuse(constant: str) -> None:
        raise ValueError(constant)

    try:
        return isinstance(json.loads(line, parse_constant=refuse), dict)
    except ValueError:
        return False
