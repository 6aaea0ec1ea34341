"""Reading and writing JSON Lines. Records that go back to JSON keep their own text, or their own values."""

import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import polars as pl

from . import limits
from .plain_values import with_plain_leaves
from .table import Table, TableError, check_width

_STRING = re.compile(rb'"(?:[^"\\\n]++|\\.)*+"?')
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
# A float has 15 digits for certain, and Polars makes floats of whole numbers that stand among fractions.
_LONG_WHOLE = re.compile(rb":\s*-?[0-9]{16}")


@dataclass(frozen=True, eq=False)
class JsonRecords:
    """A table's `native`: each row's JSON object, as text."""

    texts: pl.Series


def check_depth(data: bytes, name: str) -> int:
    """How deeply arrays and objects nest. Parsers call themselves for each level, so too many would crash them."""
    brackets = np.frombuffer(_STRING.sub(b"", data).translate(None, _NOT_BRACKETS), np.uint8)
    depth = int(np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0))
    if depth > limits.MOST_JSON_DEPTH:
        raise TableError(
            f"{name} has arrays or objects nested {depth:,} deep, and the limit is {limits.MOST_JSON_DEPTH}. "
            "Flatten them, or close any bracket that was left open."
        )
    return depth


def as_json(value: Any) -> str:
    """Compact JSON. Half of a surrogate pair is not valid in UTF-8, so it stays an escape."""
    return _encodable(json.dumps(value, ensure_ascii=False, separators=(",", ":")))


def _encodable(text: str) -> str:
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()


def frame_of(records: Sequence[dict[str, Any]], name: str) -> pl.DataFrame:
    """A column for each key. One whose values no single type holds is text."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    check_width(len(keys), name)
    return pl.DataFrame({_encodable(key): _column([record.get(key) for record in records]) for key in keys})


def _column(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {int, float} or (len(kinds) <= 1 and _is_uniform(values)):
        with suppress(TypeError, ValueError, OverflowError, RuntimeError, pl.exceptions.PolarsError):
            series = pl.Series(values, dtype=pl.Float64 if float in kinds else None)
            if kinds == {float} or series.to_list() == values:
                return series
    texts = [_encodable(each) if isinstance(each, str) else None if each is None else as_json(each) for each in values]
    return pl.Series(texts, dtype=pl.String)


def _is_uniform(values: list[Any]) -> bool:
    """Whether values have one shape and type all the way down."""
    present = [each for each in values if each is not None]
    kinds = set(map(type, present))
    if kinds == {list}:
        return _is_uniform([item for each in present for item in each])
    if kinds == {dict}:
        keys = list(present[0])
        alike = bool(keys) and all(list(each) == keys for each in present)
        return alike and all(_is_uniform([each[key] for each in present]) for key in keys)
    return len(kinds) <= 1 and (kinds != {int} or all(abs(each) < 2**63 for each in present))


def read_json(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from one object a line or one array of objects, in UTF-8."""
    name = source.name
    if re.match(rb"\s*\[", data):
        check_depth(data, name)
        records = _parsed(data, f"{name} cannot be read as JSON")
        if not all(isinstance(record, dict) for record in records):
            raise TableError(f"{name} is a JSON array, but not of objects. Give one object for each row.")
        texts = pl.Series(list(map(as_json, records)), dtype=pl.String)
        return replace(source, frame=frame_of(records, name), native=JsonRecords(texts))
    texts = pl.Series([data.decode()]).str.split("\n").explode().str.strip_chars(" \t\r")
    texts = texts.filter(texts != "")
    frame = _read_flat(data, texts)
    if frame is None:
        check_depth(data, name)
        frame = frame_of(list(_objects(data, name)), name)
    return replace(source, frame=frame, native=JsonRecords(texts))


def _read_flat(data: bytes, texts: pl.Series) -> pl.DataFrame | None:
    """The quick way, for records that hold nothing nested."""
    whole = (texts.str.starts_with("{") & texts.str.ends_with("}")).all()
    if not whole or b"[" in data or data.count(b"{") != len(texts) or _LONG_WHOLE.search(data) or b"\\ud" in data:
        return None
    try:
        frame = pl.read_ndjson(io.BytesIO(data), infer_schema_length=None)
    except (pl.exceptions.PolarsError, RuntimeError):
        return None
    # Among numbers, Polars would make true and false 1 and 0.
    truths = sum(values.count() for values in frame.select(pl.col(pl.Boolean)).iter_columns())
    whole = frame.height == len(texts) and truths == texts.str.count_matches(r'"\s*:\s*(true|false)').sum()
    return frame if whole else None


def _parsed(text: bytes, problem: str) -> Any:
    try:
        return json.loads(text.decode())
    except ValueError as error:
        raise TableError(f"{problem} ({error}). Correct it, or check --format.") from None


def _objects(data: bytes, name: str) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(data.split(b"\n"), 1):
        if line.strip(b" \t\r"):
            problem = f"{name} cannot be read as JSON Lines: line {number:,} is not a JSON object"
            if not isinstance(record := _parsed(line, problem), dict):
                raise TableError(f"{problem}. Correct it, or check --format.")
            yield record


def _encoded(table: Table, names: Sequence[str]) -> pl.Series:
    frame = replace(table, frame=with_plain_leaves(table.frame.select(names))).plain_frame()
    return pl.Series([frame.write_ndjson()]).str.strip_suffix("\n").str.split("\n").explode()


def objects_of(table: Table, without: Sequence[str] = ()) -> pl.Series:
    """Each row as the text of a JSON object."""
    if not isinstance(table.native, JsonRecords) or not table.added:
        return _encoded(table, [name for name in table.frame.columns if name not in without])
    old, new = table.native.texts, _encoded(table, table.added)
    # A key that is replaced must not stand twice, and only parsing tells it from the same text inside a value.
    if any(old.str.contains(as_json(name), literal=True).any() or not name.isascii() for name in table.added):
        return pl.Series([as_json(json.loads(one) | json.loads(other)) for one, other in zip(old, new, strict=True)])
    opened = old.str.strip_suffix("}").str.strip_chars_end().str.replace(r"([^{])$", "${1},")
    return opened + new.str.strip_prefix("{")


def write_json_lines(file: IO[bytes], table: Table) -> None:
    if table.frame.height:
        objects_of(table).to_frame().write_csv(file, include_header=False, quote_style="never")
