"""Python values as JSON and plain arrays, so that a file holds data and never code.

None, booleans, integers, finite floats, text and lists are stored as they are. Anything else becomes `{tag: content}`.
"""

import datetime as dt
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar
from uuid import UUID

import numpy as np
from scipy import sparse

# The classes that are `storable`, by name. Files tag them all as "constraint", though `ShadowPrice` is among them.
_STORABLE: dict[str, Any] = {}
_Kind = TypeVar("_Kind", bound=type)


def storable(kind: _Kind) -> _Kind:
    """Let files hold a dataclass, such as a constraint. Its name and its fields' names become part of the format."""
    _STORABLE[kind.__name__] = kind
    return kind


def _interval(items: list[Any]) -> Any:
    import pandas  # Only a file that was written from a pandas column of intervals needs it.

    return pandas.Interval(*items)


def _sparse(items: list[Any]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(items[:3]), shape=tuple(items[3]))
    matrix.check_format(full_check=True)
    return matrix


# For each tag: the type, a function that turns a value into simpler ones, and a function that rebuilds the value.
# The first match wins, so `datetime` must come before its base class `date`.
_KINDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "tuple": (tuple, list, tuple),
    "dict": (Mapping, lambda value: list(map(list, value.items())), dict),
    "frozenset": (frozenset, lambda value: sorted(value, key=repr), frozenset),
    "set": (set, lambda value: sorted(value, key=repr), set),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, repr, complex),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (dt.timedelta, lambda v: [v.days, v.seconds, v.microseconds], lambda items: dt.timedelta(*items)),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, lambda value: list(value.as_integer_ratio()), lambda items: Fraction(*items)),
    "uuid": (UUID, str, UUID),
    "sparse": (sparse.csr_array, lambda v: [v.data, v.indices, v.indptr, list(v.shape)], _sparse),
    "sparse_matrix": (sparse.spmatrix, sparse.csr_array, sparse.csr_matrix),
    "objects": (
        np.ndarray,
        lambda value: [list(value.ravel()), list(value.shape)],
        lambda items: np.fromiter(items[0], object, len(items[0])).reshape(items[1]),
    ),
    "constraint": (
        (),
        lambda value: [type(value).__name__, {field.name: getattr(value, field.name) for field in fields(value)}],
        lambda items: _STORABLE[items[0]](**items[1]),
    ),
    "interval": ((), lambda value: [value.left, value.right, value.closed], _interval),
}


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The value as JSON. Each numeric array is appended to `arrays`, and is replaced by its index in that list."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    is_interval = type(value).__name__ == "Interval" and type(value).__module__.startswith("pandas")
    recognised = {"interval": is_interval, "constraint": isinstance(value, tuple(_STORABLE.values()))}
    for tag, (kind, simplify, _) in _KINDS.items():
        if isinstance(value, kind) or recognised.get(tag):
            return {tag: encode(simplify(value), arrays)}
    raise ValueError(
        f"Cannot save the {type(value).__name__} {value!r:.60}: files hold only plain values (text, numbers, dates, "
        "and lists, tuples, sets and dicts of those). Convert it to one first."
    )


def decode(stored: Any, array: Callable[[int], np.ndarray]) -> Any:
    if isinstance(stored, list):
        return [decode(item, array) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    return array(content) if tag == "array" else _KINDS[tag][2](decode(content, array))
