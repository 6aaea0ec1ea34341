"""Reading and writing Parquet.

Polars lacks some of Arrow's types, such as ordered categories and time zones like +05:30. So a column is read as the
nearest plain type, and its original is kept to be written back.
"""

import json
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from polars.io.plugins import register_io_source

from .table import Table, TableError, check_width, unique_names

_ROWS_AT_ONCE = 2**14  # Rows before a chunk's start are read and dropped in batches of this size.
_BUFFER_BYTES = 2**20  # Without a buffer, Arrow reads a row group's whole column at once.

# A thread's place in the row group that it read last.
_place = threading.local()


@dataclass(frozen=True, eq=False)
class ArrowColumns:
    """A table's `native`: its columns as the file held them, by their names in the frame, and the file's metadata."""

    columns: dict[str, tuple[pa.Field, pa.ChunkedArray, pl.DataType]]
    metadata: dict[bytes, bytes] | None


def _is_named_zone(zone: str | None) -> bool:
    try:
        pl.Series([0], dtype=pl.Datetime("ms")).dt.replace_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return not (zone or "").startswith(("+", "-"))


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """The nearest type that every version of Polars reads."""
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if pa.types.is_map(kind):
        return pa.list_(pa.struct([("key", _plain_type(kind.key_type)), ("value", _plain_type(kind.item_type))]))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_plain_type(field.type)) for field in kind])
    if pa.types.is_nested(kind):
        return pa.large_list(_plain_type(kind.value_type))
    if pa.types.is_timestamp(kind) and not _is_named_zone(kind.tz):
        return pa.timestamp(kind.unit, "UTC")
    if pa.types.is_decimal256(kind):
        return pa.large_string()
    return pa.float32() if pa.types.is_float16(kind) else kind


def _survives_polars(kind: pa.DataType) -> bool:
    narrowed = (pa.types.is_nested, pa.types.is_time32, pa.types.is_fixed_size_binary)
    return _plain_type(kind) == kind and not any(test(kind) for test in narrowed)


def _series(values: pa.ChunkedArray) -> pl.Series:
    if str(values.type) == "extension<arrow.uuid>":
        digits = pl.Series(values.cast(values.type.storage_type)).bin.encode("hex")
        return digits.str.replace("^(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")
    try:
        series = pl.Series(values.cast(_plain_type(values.type)))
    except (pa.ArrowException, pl.exceptions.PolarsError):
        return pl.Series([None if each is None else json.dumps(each, default=str) for each in values.to_pylist()])
    if offset := re.fullmatch(r"([-+])(\d\d):?(\d\d)", getattr(values.type, "tz", None) or ""):
        sign, hours, minutes = offset.groups()
        local = series.dt.replace_time_zone(None).dt.offset_by(f"{sign.strip('+')}{hours}h{minutes}m")
        return local.dt.to_string("%Y-%m-%dT%H:%M:%S%.f") + f"{sign}{hours}:{minutes}"
    return series


def from_arrow(arrow: pa.Table, source: Table) -> Table:
    """Fill `source`, which has no rows yet."""
    check_width(arrow.num_columns, source.name)
    names = unique_names(arrow.column_names)
    table = replace(source, frame=pl.DataFrame(dict(zip(names, map(_series, arrow.columns), strict=True))))
    originals = zip(arrow.schema, arrow.columns, table.frame.dtypes, strict=True)
    columns = dict(zip(table.frame.columns, originals, strict=True))
    return replace(table, native=ArrowColumns(columns, arrow.schema.metadata))


def _opened(source: Any) -> pq.ParquetFile:
    """Spark's old timestamps reach the year 9999, which would overflow in nanoseconds."""
    return pq.ParquetFile(source, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us")


def read_parquet(data: bytes, source: Table) -> Table:
    try:
        file = _opened(pa.BufferReader(data))
        arrow = file.read().replace_schema_metadata(_file_metadata(file) or None)
        arrow.validate(full=True)
        return from_arrow(arrow, source)
    except TableError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        cause = str(error).strip().splitlines()[0]
        raise TableError(
            f"{source.name} cannot be read as Parquet ({cause}). Copy it again, or check --format."
        ) from error


def shape_of(path: Path) -> tuple[int, int]:
    with _opened(path) as file:
        return file.metadata.num_rows, len(file.schema_arrow)


def metadata_of(path: Path) -> dict[bytes, bytes]:
    with _opened(path) as file:
        return _file_metadata(file)


def _file_metadata(file: pq.ParquetFile) -> dict[bytes, bytes]:
    """A file's metadata. Columns of Parquet's own geometry types are described in it as GeoParquet would."""
    metadata = file.schema_arrow.metadata or {}
    shapes = [each for each in file.schema if str(each.logical_type).startswith(("Geometry", "Geography"))]
    if b"geo" in metadata or not shapes:
        return metadata
    columns = {}
    for column in shapes:
        columns[column.name] = {"encoding": "WKB", "geometry_types": []}
        if system := json.loads(column.logical_type.to_json()).get("crs"):
            # The system is PROJJSON, a key of the metadata that holds PROJJSON, or a code.
            if isinstance(system, str) and system.startswith("projjson:"):
                system = metadata[system.removeprefix("projjson:").encode()].decode()
            if isinstance(system, str):
                system = json.loads(system) if system.startswith("{") else system.replace("srid:", "EPSG:")
            columns[column.name]["crs"] = system
    described = {"version": "1.0.0", "primary_column": shapes[0].name, "columns": columns}
    return metadata | {b"geo": json.dumps(described).encode()}


def read_rows(path: Path, rows: range, wanted: Sequence[str] | None, source: Table) -> Table:
    """Fill `source` with some rows of a file: the `wanted` columns, or all."""
    with _opened(path) as file:
        schema, old_timestamps = file.schema_arrow, any(column.physical_type == "INT96" for column in file.schema)
    names = Table(pl.DataFrame(schema=unique_names(schema.names))).frame.columns
    chosen = [at for at, name in enumerate(names) if name in (wanted or ())] or list(range(len(names)))
    distinct = len(set(schema.names)) == len(names)
    if distinct and not old_timestamps and all(map(_survives_polars, schema.types)):
        scan = pl.scan_parquet(path, glob=False, hive_partitioning=False).slice(rows.start, len(rows))
        return replace(source, frame=(scan if len(chosen) == len(names) else scan.select(pl.nth(chosen))).collect())
    columns = [schema.names[at] for at in chosen] if distinct and len(chosen) < len(names) else None
    batches = list(_batches(path, rows, columns))
    return from_arrow(pa.Table.from_batches(batches) if batches else schema.empty_table(), source)


def _batches(path: Path, rows: range, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
    """The batches of some rows. Arrow cannot seek within a row group, so each thread resumes its last reader."""
    file, start = _opened(path), 0
    for group in range(file.num_row_groups):
        stop = start + file.metadata.row_group(group).num_rows
        if max(start, rows.start) < min(stop, rows.stop):
            key = (path, path.stat().st_mtime_ns, group, columns)
            known, at, batches = vars(_place).pop("last", (None, 0, None))
            if known != key or at > rows.start:
                at, batches = start, file.iter_batches(_ROWS_AT_ONCE, [group], columns, use_threads=False)
            for batch in batches:
                if at + len(batch) > rows.start:
                    yield batch[max(rows.start - at, 0) : rows.stop - at]
                if at + len(batch) >= rows.stop:
                    if rows.stop < stop:
                        _place.last = key, at, chain([batch], batches)
                    break
                at += len(batch)
        start = stop


def to_arrow(table: Table) -> pa.Table:
    """The table, in which each column that is still as it was read has its original type."""
    native = table.native if isinstance(table.native, ArrowColumns) else ArrowColumns({}, None)
    fields, arrays = [], []
    for name, values in zip(table.frame.columns, table.plain_frame().iter_columns(), strict=True):
        field, array, dtype = native.columns.get(name, (None, None, None))
        if field is None or name in table.added or dtype != values.dtype:
            array = values.to_arrow(compat_level=pl.CompatLevel.oldest())
            field = pa.field(values.name, array.type)
        fields.append(field)
        arrays.append(array)
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields, _metadata(native, table.added)))


def _metadata(native: ArrowColumns, added: Sequence[str]) -> dict[bytes, bytes] | None:
    """The file's metadata. If a column is replaced, pandas' record of the column types is dropped as outdated."""
    if native.metadata and set(added) & set(native.columns):
        return {key: value for key, value in native.metadata.items() if key != b"pandas"}
    return native.metadata


def write_parquet(file: IO[bytes], tables: Iterator[Table]) -> None:
    ahead = list(islice(tables, 2))
    # Popping lets each table go once it is written.
    everything = chain((ahead.pop(0) for _ in range(len(ahead))), tables)
    if not isinstance(ahead[0].native, ArrowColumns):
        _write_with_polars(file, ahead[0].plain_frame().schema, everything)
        return
    schema = to_arrow(ahead[0]).schema
    if len(ahead) > 1:
        schema = pa.schema(map(_widened, schema), schema.metadata)
    try:
        with pq.ParquetWriter(file, schema, compression="zstd") as writer:
            for arrow in map(to_arrow, everything):
                writer.write_table(arrow if arrow.schema == schema else arrow.cast(schema))
    except pa.ArrowException as error:
        raise OSError(str(error)) from error


def _widened(field: pa.Field) -> pa.Field:
    """A later file can have more categories than the first, or missing values."""
    if pa.types.is_dictionary(field.type):
        field = field.with_type(pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered))
    return field.with_nullable(True)


def _write_with_polars(file: IO[bytes], schema: pl.Schema, tables: Iterator[Table]) -> None:
    """Polars writes on all cores."""
    failures: list[BaseException] = []

    def frames(*_: Any) -> Iterator[pl.DataFrame]:
        try:
            for table in tables:
                yield table.plain_frame()
        except BaseException as error:  # Polars would wrap it in an error of its own.
            failures.append(error)

    register_io_source(frames, schema=schema).sink_parquet(file)
    if failures:
        raise failures[0]
