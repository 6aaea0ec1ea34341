"""Reading CSV and its relatives as text. Polars parses regular files, and the standard library the rest."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice

import polars as pl

from equiclust._words import counted

from .layout import HEAD_ROWS, blank_rows, find_header, tidy
from .numbers import looks_like_number
from .table import Table, TableError, check_width

_ROWS_AT_ONCE = 50_000  # The slow reader holds so many rows as Python lists.

# On a tie the comma loses, since it also occurs inside numbers.
_SEPARATORS = "\t;|,"


def read_delimited(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from UTF-8 text."""
    options = source.options
    declared = re.match(rb'"?sep=([ -~\t])"?[,;]*(?=[\r\n])', data, re.IGNORECASE)
    if declared:
        data = data[declared.end() :]
    # The line ends stay, so that line numbers still match the file.
    if fence := re.match(rb"\s*```\w*(?=[\r\n])", data):
        data = fence[0].split(b"`")[0] + data[fence.end() :].rstrip().removesuffix(b"```")
    data = data.removesuffix(b"\x1a")
    with _long_fields():
        count = HEAD_ROWS + (options.header_row or 0)
        separator = options.separator or (
            declared[1].decode() if declared else _find_separator(data, count, options.ragged)
        )
        head, ends = _head(data, separator, count)
        check_width(max(map(len, head), default=0), source.name)
        if options.header_row is not None:
            # The flag counts lines, as an editor does, and a quoted title may take several.
            options = replace(options, header_row=sum(end < options.header_row for end in ends) + 1)
        index, notices = find_header(head, options, source.name)
        header = None if index is None else head[index]
        start = 0 if index is None else ends[index]
        width = len(header or next(row for row in head if "".join(row).strip()))
        if options.ragged:
            width = max(map(len, head))
        body = _after_lines(data, start)
        frame = _parse_regular(body, separator, width)
        if frame is None:
            frame, more = _parse_irregular(bytes(body), separator, width, start, source.name)
            notices += [] if options.ragged else more
    grid = replace(source, frame=frame, separator=separator, notices=(*source.notices, *notices))
    return tidy(grid, header, start)


@contextmanager
def _long_fields() -> Iterator[None]:
    previous = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _lines(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")


def _after_lines(data: bytes, count: int) -> memoryview:
    return memoryview(data)[sum(len(line.encode()) for line in islice(_lines(data), count)) :]


def _head(data: bytes, separator: str, count: int) -> tuple[list[list[str]], list[int]]:
    """The rows up to the `count`th that is not blank, and the line on which each ends."""
    reader = csv.reader(_lines(data), delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    for row in reader:
        rows.append(row)
        ends.append(reader.line_num)
        count -= bool("".join(row).strip())
        if not count:
            break
    return rows, ends


def _find_separator(data: bytes, count: int, ragged: bool) -> str:
    """The separator that cuts the most rows into one and the same number of fields."""

    def agreement(separator: str) -> int:
        rows = [row for row in _head(data, separator, count)[0] if "".join(row).strip()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if separator == " " and not all(len(row) > 2 and looks_like_number(row[1]) for row in rows[1:]):
            return 0
        return max(widths.values()) if widths.total() > (0 if ragged else len(rows) / 2) else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else " " if agreement(" ") else ","


def _schema(width: int) -> dict[str, type[pl.String]]:
    return {str(column): pl.String for column in range(width)}


def _padded(body: bytes, separator: str) -> bool:
    """Whether spaces before a field must be skipped to read it: they separate the fields, or hide an opening quote."""
    # One byte is found far more quickly than two.
    if separator == " " or b'"' not in body or b' "' not in body:
        return separator == " "
    field_start = rb"(?<![^\r\n%s])" % re.escape(separator.encode())
    outside_quotes = re.sub(field_start + rb'"[^"]*+(?:""[^"]*+)*+"', b"x", body)
    return re.search(field_start + rb' +"', outside_quotes) is not None


def _parse_regular(rows: memoryview, separator: str, width: int) -> pl.DataFrame | None:
    """The rows, or None for text that Polars would refuse or read differently from a spreadsheet."""
    sign = separator.encode()
    # A first row of our own fixes the width, and keeps Polars from taking the text for a compressed stream.
    body = sign.join([b"x"] * width) + b"\n" + rows
    if _padded(body, separator) or (b"\r" in body and body.count(b"\r") != body.count(b"\r\n")):
        return None
    try:
        frame = pl.read_csv(body, separator=separator, has_header=False, schema=_schema(width))
    except pl.exceptions.PolarsError:
        return None
    # Polars fills out a short row without a word, and only a count of the separators shows that it did.
    if frame.to_series(-1).has_nulls():
        filled = ~blank_rows(frame)
        inside = sum(frame.select(pl.all().str.count_matches(separator, literal=True).sum()).row(0))
        if frame.to_series(-1).filter(filled).has_nulls() and body.count(sign) - inside != filled.sum() * (width - 1):
            return None
    return frame.slice(1)


def _parse_irregular(body: bytes, separator: str, width: int, start: int, name: str) -> tuple[pl.DataFrame, list[str]]:
    with suppress(TableError):
        return _parse_strictly(body, separator, width, start, name)
    # Spaces after a closing quote are harmless, but a lenient parser would also let an open quote swallow rows.
    body = re.sub(rb'" +(?=%s|[\r\n]|\Z)' % re.escape(separator.encode()), b'"', body)
    return _parse_strictly(body, separator, width, start, name)


def _parse_strictly(body: bytes, separator: str, width: int, start: int, name: str) -> tuple[pl.DataFrame, list[str]]:
    reader = csv.reader(_lines(body), delimiter=separator, skipinitialspace=_padded(body, separator), strict=True)
    line, short = start + 1, []

    def rows() -> Iterator[list[str]]:
        nonlocal line
        for row in reader:
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise TableError(
                        f"Line {line:,} of {name} has {len(row)} fields, but the table has {counted(width, 'column')}. "
                        f"Put quotes around values that hold {separator!r}, or check --separator and --header-row."
                    )
                if len(row) < width and "".join(row).strip():
                    short.append(line)
                row = (row + [""] * width)[:width]
            line = start + reader.line_num + 1
            yield row

    frames, stream = [pl.DataFrame(schema=_schema(width))], rows()
    try:
        while some := list(islice(stream, _ROWS_AT_ONCE)):
            frames.append(pl.DataFrame(some, schema=_schema(width), orient="row"))
    except csv.Error as error:
        raise TableError(
            f"Line {line:,} of {name} has a quote that is not closed where its field ends ({error}). "
            f'Close it, or write a quote inside a quoted value as "".'
        ) from None
    frame = pl.concat(frames).select(pl.all().replace("", None))
    if not short:
        return frame, []
    return frame, [
        f"{name} has {counted(len(short), 'row')} with fewer than {width} fields, the first on line {short[0]:,}. "
        f"The fields at the end count as empty."
    ]
