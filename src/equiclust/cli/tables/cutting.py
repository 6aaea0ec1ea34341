"""Cutting a large CSV or Parquet file, or a folder of them, into chunks that can be read alone, anywhere.

The cuts depend on the files alone, never on memory or the number of workers.
"""

import codecs
import importlib
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from equiclust._run import Run
from equiclust.data.on_disk import Scratch

from .encodings import COMPRESSIONS, START_BYTES, encoding_of
from .formats import binary_format, is_kml
from .reading import parse_table
from .source import Chunk, TableSource
from .table import ReadOptions, Table, TableError, check_width, listing

CHUNK_CELLS = 2**22  # A chunk of so many cells, with its parsed and prepared copies, fits one thread's memory.
CHUNK_BYTES = 2**24  # About the same for a chunk of text.
_LEAST_COLUMNS = 4  # A row needs room for its label and class too, so a narrower table counts as this wide.
_MOST_UNCUT = 1.5  # A file of up to so many chunks stays whole, so that no tiny chunk is left over.
_LEAD_RECORDS = 220  # These are put above each chunk of text, so that all find the same header and columns.
_LONGEST_RECORD = 2**28  # A longer one has a quote that is never closed.
# These estimate the bytes that a table takes in memory, with its features and their copies.
_MEMORY_PER_TEXT_BYTE = 10  # Each short number becomes a string's view and then several floats.
_MEMORY_PER_PACKED_BYTE = 40  # Compressed text and workbooks are about a quarter of their plain size.
_MEMORY_PER_PARQUET_BYTE = 2  # The file's bytes are held beside what they decode to.
_MEMORY_PER_PARQUET_CELL = 40  # About five floats.

_NAMES = re.compile(r"\.(parquet|pq|parq|(csv|tsv|tab|txt)(\.(gz|bz2|xz|zst))?)$", re.IGNORECASE)
# A quote opens a value only at the start of a field. Elsewhere, as in 5'11", it is a character like any other.
_OPENS = rb"(?:(?<![^\r\n,;|\t%s])|(?<=[,;|\t] ))"
_RECORD = rb'(?:(?:[^"\r\n]++|@"[^"]*+(?:""[^"]*+)*+"|(?!@)")*+(?:\r\n|\n|\r(?=[^\n])))'


def changed(name: object) -> TableError:
    return TableError(f"{name} changed while it was being read. Run again once nothing is writing to it.")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def files_in(source: str | os.PathLike[str]) -> list[Path]:
    """The file itself, or a folder's tables at any depth, with part-2 before part-10."""
    root = Path(source)
    if not root.is_dir():
        return [root]
    found = [
        path
        for path in root.rglob("*")
        if _NAMES.search(path.name) and path.is_file() and not any(p[0] in "._" for p in path.relative_to(root).parts)
    ]
    if not found:
        raise TableError(f"The folder {root} holds no CSV or Parquet file.")
    return sorted(found, key=lambda path: (re.sub(r"\d+", lambda run: run[0].zfill(20), str(path)), path))


def _unpacker(path: Path) -> str | None:
    """The module that decompresses a file."""
    with open(path, "rb") as file:
        start = file.read(16)
    return next((module for mark, module, _ in COMPRESSIONS.values() if re.match(mark, start)), None)


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TableError(f"Cannot read {name}: {error.strerror or error}.") from error
    except (TableError, MemoryError, ImportError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:  # Each decoder has error classes of its own.
        raise TableError(f"{name} is damaged or cut short ({error}). Copy it again, or check --format.") from error


def _start(path: Path) -> bytes:
    module = _unpacker(path)
    with _reading(path), (importlib.import_module(module).open if module else open)(path, "rb") as file:
        return file.read(START_BYTES)


def kind_of(path: Path, options: ReadOptions) -> str | None:
    """Either "parquet" or "text"; None for a format that cannot be cut."""
    if options.format is not None:
        return {"parquet": "parquet", "csv": "text", "tsv": "text"}.get(options.format)
    start = _start(path)
    if start.startswith(b"PAR1\x15"):
        return None if _unpacker(path) else "parquet"
    is_json = re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"', start)
    return None if binary_format(start) or is_json or is_kml(start) else "text"


def is_geoparquet(source: str, options: ReadOptions) -> bool:
    """Whether a file, or the first file of a folder, is a map in Parquet."""
    path = files_in(source)[0]
    if not path.is_file() or kind_of(path, options) != "parquet":
        return False
    from .parquet import metadata_of

    with _reading(path):
        return b"geo" in metadata_of(path)


def _parquet_shape(path: Path) -> tuple[int, int]:
    from .parquet import shape_of

    with _reading(path):
        return shape_of(path)


def memory_to_hold(path: Path, options: ReadOptions) -> int:
    """About how many bytes a run takes that holds this file's table: its cells, its features and their copies."""
    size = path.stat().st_size
    if kind_of(path, options) == "parquet":
        rows, columns = _parquet_shape(path)
        return _MEMORY_PER_PARQUET_BYTE * size + _MEMORY_PER_PARQUET_CELL * rows * (columns + 2)
    packed = _unpacker(path) or _start(path).startswith(b"PK")
    return size * (_MEMORY_PER_PACKED_BYTE if packed else _MEMORY_PER_TEXT_BYTE)


def checksum(columns: Sequence[pl.Series]) -> int:
    """A CRC of the values themselves. Workers may have another version of Polars, whose own hashes then differ."""
    crc = 0
    for values in columns:
        if values.has_nulls():
            crc = zlib.crc32(values.is_null().to_numpy().tobytes(), crc)
            values = values.drop_nulls()
        if values.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Decimal, pl.Int128):
            crc = zlib.crc32(values.cast(pl.String).str.join("\x1f").item().encode(), crc)
        elif values.dtype.is_numeric() or values.dtype.is_temporal() or values.dtype == pl.Boolean:
            crc = zlib.crc32(values.to_physical().to_numpy().tobytes(), crc)
    return crc


@dataclass(frozen=True)
class FileChunk(Chunk):
    """Rows `start` to `stop` of a Parquet file, or those bytes of a text file.

    Attributes:
        stamp: the file's size and time, when it was cut.
        lead: for text, how many of the file's first bytes to read above the chunk, and how many rows they hold.
        lines: for text, the number of lines between the lead and the chunk.
        keys: columns that the names of folders give, as in `year=2020/`.
        encoding: the original's, if `path` is a copy in UTF-8.
    """

    path: Path
    name: str
    stamp: tuple[int, int] | None
    options: ReadOptions
    start: int
    stop: int
    keys: tuple[tuple[str, str | None], ...]
    lead: tuple[int, int] | None = None
    lines: int = 0
    encoding: str | None = None

    def read(self, used: Sequence[str] | None = None, *, whole: bool = True) -> tuple[Table, int]:
        try:
            with _reading(self.name):
                table, digest = self._parquet(used, whole) if self.lead is None else self._text(*self.lead)
        finally:
            if _stamp(self.path) != self.stamp:
                raise changed(self.name)
        keys = [pl.lit(value, pl.String).alias(key) for key, value in self.keys if key not in table.frame.columns]
        header = table.header and (*table.header, *(key.meta.output_name() for key in keys))
        return replace(table, frame=table.frame.with_columns(keys), header=header), digest

    def for_schema(self) -> Table:
        return (replace(self, stop=self.start) if self.lead is None else self).read()[0]

    def with_decimal(self, sign: str | None) -> "FileChunk":
        return replace(self, options=replace(self.options, decimal=sign))

    def may_change_types(self, typed: bool) -> bool:
        return self.start == 0 or (typed and self.lead is not None)

    def _parquet(self, used: Sequence[str] | None, whole: bool) -> tuple[Table, int]:
        from .parquet import read_rows

        empty = Table(pl.DataFrame(), self.name, self.options, path=self.path)
        table = read_rows(self.path, range(self.start, self.stop), None if whole else used, empty)
        return table, checksum([values for values in table.frame.iter_columns() if values.name in (used or ())])

    def _text(self, lead_bytes: int, lead_rows: int) -> tuple[Table, int]:
        with open(self.path, "rb") as file:
            data = file.read(lead_bytes)
            file.seek(self.start)
            data += file.read(self.stop - self.start)

        def in_file(message: str) -> str:
            pattern = r"(?i)\bline ([\d,]*\d)"
            return re.sub(pattern, lambda at: f"{at[0][:5]}{int(at[1].replace(',', '')) + self.lines:,}", message)

        try:
            table = parse_table(data, Table(pl.DataFrame(), self.name, self.options, path=self.path))
        except TableError as error:
            raise TableError(in_file(str(error))) from None
        assert table.positions is not None
        breaks = table.frame.head(lead_rows).select(pl.all().str.count_matches("\n", literal=True).sum()).row(0)
        return replace(
            table,
            frame=table.frame.slice(lead_rows),
            positions=table.positions.slice(lead_rows).cast(pl.Int64) + self.lines + sum(breaks),
            notices=tuple(map(in_file, table.notices)),
            encoding=self.encoding or table.encoding,
        ), zlib.crc32(data)


class FileSource(TableSource):
    """A file or a folder, in chunks. Text that cannot be entered midway is first copied to scratch as plain UTF-8."""

    scratch: Scratch

    def __init__(self, source: str | os.PathLike[str], options: ReadOptions, scratch: Scratch, run: Run) -> None:
        self.scratch, self.run, self._root = scratch, run, Path(source)
        self._stamps = self._listing()
        chunks: list[Chunk] = []
        for number, (path, stamp) in enumerate(self._stamps.items()):
            whole = FileChunk(path.absolute(), str(path), stamp, options, 0, 0, self._keys(path))
            with _reading(path):
                kind = kind_of(path, options)
                if kind is None or options.sheet is not None:
                    raise TableError(f"{path} is not CSV or Parquet, and only those can be read in chunks.")
                copy = scratch.folder / f"{number}.csv"
                chunks += _cut_parquet(whole) if kind == "parquet" else _cut_text(whole, copy)
        super().__init__(str(source), chunks, list(self._stamps))
        self.check_unchanged()
        if not chunks:
            raise TableError(f"{self.name} has no rows.")

    def _keys(self, path: Path) -> tuple[tuple[str, str | None], ...]:
        folders = path.relative_to(self._root).parts[:-1]
        pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:]]
        return tuple((key, None if value == "__HIVE_DEFAULT_PARTITION__" else value) for key, value in pairs)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return self.scratch.map(function, items, self.run)

    def _listing(self) -> dict[Path, tuple[int, int] | None]:
        return {path: _stamp(path) for path in files_in(self._root)}

    def check_unchanged(self) -> None:
        if (now := self._listing()) != self._stamps:
            raise changed(listing({path for path, _ in now.items() ^ self._stamps.items()}, 1))


def _cut_parquet(whole: FileChunk) -> list[FileChunk]:
    if whole.options.header_row is not None or whole.options.skip_footer:
        raise TableError(f"--header-row and --skip-footer are for CSV files, and {whole.name} is Parquet.")
    rows, columns = _parquet_shape(whole.path)
    check_width(columns, whole.name)
    most = min(
        CHUNK_CELLS // max(columns, _LEAST_COLUMNS),
        2 * CHUNK_BYTES * rows // whole.path.stat().st_size,
    )
    # Row groups usually hold a power of two.
    step = 2 ** (max(most, 64).bit_length() - 1)
    return [replace(whole, start=start, stop=min(start + step, rows)) for start in range(0, rows, step)]


def _plain(whole: FileChunk, copy: Path) -> FileChunk:
    """The same text in a file that is not compressed, and whose line ends are single bytes."""
    module, encoding = _unpacker(whole.path), encoding_of(_start(whole.path), whole.options.encoding)
    wide = encoding if encoding and re.match(r"(?i)utf.?(16|32)", encoding) else None
    if module is None and wide is None:
        return whole
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    with (importlib.import_module(module).open if module else open)(whole.path, "rb") as file, open(copy, "wb") as out:
        while data := file.read(CHUNK_BYTES):
            out.write(decoder.decode(data).encode() if decoder else data)
        if decoder:
            decoder.decode(b"", final=True)
    options = replace(whole.options, encoding="utf-8") if wide else whole.options
    return replace(whole, path=copy, stamp=_stamp(copy), options=options, encoding=wide)


def _cut_text(whole: FileChunk, copy: Path) -> list[FileChunk]:
    whole = _plain(whole, copy)
    size, inner = whole.path.stat().st_size, replace(whole.options, skip_footer=0)
    record = _RECORD.replace(b"@", _OPENS % (re.escape((whole.options.separator or ",").encode()) + rb"\xbf"))
    with open(whole.path, "rb") as file:

        def records(start: int, length: int, count: int | None = None) -> bytes:
            """The whole records in the next `length` bytes, or the first `count`. It reads on to finish one."""
            while length <= _LONGEST_RECORD:
                file.seek(start)
                data = file.read(length)
                end = data.rfind(b"\n") + 1 if count is None and b'"' not in data else 0
                found = None if end else re.match(record + (b"{1,%d}+" % count if count else b"++"), data)
                if end or found or start + length >= size:
                    return data[: found.end()] if found else data[: end or None]
                length *= 4
            raise TableError(f"{whole.name} has a quote that is never closed, after byte {start:,}. Close it.")

        if size <= _MOST_UNCUT * CHUNK_BYTES:
            return [replace(whole, stop=size, lead=(0, 0))] if size else []
        lead = records(0, CHUNK_BYTES, _LEAD_RECORDS + (whole.options.header_row or 0))
        lead_rows = replace(whole, options=inner, stop=len(lead), lead=(0, 0)).read()[0].frame.height
        chunks, start, lines = [], 0, -_lines(lead)
        while start < size:
            length = CHUNK_BYTES + len(lead) * (start == 0)
            data = records(start, length) if size - start > _MOST_UNCUT * length else None
            stop = size if data is None else start + len(data)
            options = whole.options if stop == size else inner
            above = (len(lead), lead_rows) if start else (0, 0)
            chunks.append(replace(whole, options=options, start=start, stop=stop, lead=above, lines=max(lines, 0)))
            start, lines = stop, lines + _lines(data or b"")
    return chunks


def _lines(data: bytes) -> int:
    return data.count(b"\n") or data.count(b"\r")
