"""Values that text formats and sheets have no cell for, as text that loses nothing."""

import numpy as np
import polars as pl

# Polars cannot format a date much further from 1970 than this.
_MOST_DAYS = 90_000_000


def _leaves(values: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if isinstance(dtype, pl.List):
        return values.list.eval(_leaves(pl.element(), pl.Series(dtype=dtype.inner).dtype))
    if isinstance(dtype, pl.Struct):
        inner = pl.Schema(dtype.to_schema())
        fields = [_leaves(values.struct[at], kind).alias(name) for at, (name, kind) in enumerate(inner.items())]
        return pl.when(values.is_not_null()).then(pl.struct(fields))
    if dtype == pl.Binary:
        return values.bin.encode("hex")
    if dtype == pl.Duration:
        return values.dt.to_string("iso")
    return values.dt.to_string("%H:%M:%S%.f") if dtype == pl.Time else values


def _needs_leaves(dtype: object) -> bool:
    if isinstance(dtype, pl.List):
        return _needs_leaves(dtype.inner)
    if isinstance(dtype, pl.Struct):
        return any(_needs_leaves(field.dtype) for field in dtype.fields)
    return dtype in (pl.Binary, pl.Duration, pl.Time)


def _within_calendar(values: pl.Series) -> pl.Series:
    """Some databases write "infinity" as the last date that their type holds."""
    if values.dtype not in (pl.Date, pl.Datetime):
        return values
    unit = getattr(values.dtype, "time_unit", "D")
    ticks = values.to_physical().cast(pl.Int64)
    a_day = {"D": 1, "ms": 864e5, "us": 864e8, "ns": 864e11}[unit]
    if not (ticks.cast(pl.Float64).abs() > _MOST_DAYS * a_day).any():
        return values
    texts = pl.Series(values.name, np.datetime_as_string(ticks.fill_null(0).to_numpy().astype(f"datetime64[{unit}]")))
    return texts.set(values.is_null(), None)


def _plain_leaves(values: pl.Series) -> pl.Series:
    if not _needs_leaves(values.dtype):
        return _within_calendar(values)
    return values.to_frame("v").select(_leaves(pl.col("v"), values.dtype)).to_series().alias(values.name)


def with_plain_leaves(frame: pl.DataFrame) -> pl.DataFrame:
    """Bytes as hexadecimal, and durations and times as ISO 8601, at any depth."""
    return pl.DataFrame({values.name: _plain_leaves(values) for values in frame.iter_columns()})


def flattened(frame: pl.DataFrame, *, keep_times: bool = False) -> pl.DataFrame:
    """The same, with lists and records as JSON text. `keep_times` spares columns of durations and of times."""
    columns = {}
    for values in frame.iter_columns():
        plain = values if keep_times and values.dtype in (pl.Duration, pl.Time) else _plain_leaves(values)
        if plain.dtype.is_nested():
            # `struct.json_encode` would be more direct, but older Polars panics there on a list of zoned times.
            wrapped = pl.Series(plain.to_frame("v").write_ndjson().split("\n")[:-1], dtype=pl.String)
            plain = wrapped.str.strip_prefix('{"v":').str.strip_suffix("}").replace("null", None)
        columns[values.name] = plain
    return pl.DataFrame(columns)
