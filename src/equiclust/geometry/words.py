"""Tables that hold words or dates beside, or in place of, numbers. Only a metric that counts differences takes them."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from itertools import repeat
from numbers import Number
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from equiclust.data.chunks import Chunks, is_dask

# The metrics that only ask whether two values are equal.
BY_EQUALITY = ("hamming", "matching")

_ADVICE = (
    "Leave the column out, or turn it into numbers (pandas.get_dummies does). To count the columns in which two rows "
    "differ, use FairKMedoids(metric='hamming') on rows in memory."
)


def _objects(X: Any) -> np.ndarray | None:
    """Rows × columns with each value in its own type, or None if X is plainly numbers or no such table."""
    if is_dask(X) or isinstance(X, Chunks) or sparse.issparse(X):
        return None
    if isinstance(X, np.ndarray) and X.dtype.kind in "biufc":
        return None
    if hasattr(X, "iloc") and X.ndim == 2:  # pandas, whose columns may share a name
        return None if all(dtype.kind in "biuf" for dtype in X.dtypes) else X.to_numpy(object)
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        if all(dtype.is_numeric() for dtype in frame.schema.values()):
            return None
        return np.column_stack([np.fromiter(each.to_list(), object, len(frame)) for each in frame.iter_columns()])
    with suppress(ValueError):  # rows of different lengths
        if (table := np.array(X, object)).ndim == 2:
            return table
    return None


def _place(X: Any, row: int, column: int) -> str:
    return f"in row {row}, column {list(X.columns)[column] if hasattr(X, 'columns') else column!r}"


def _is_word(kind: type) -> bool:
    """Text, dates, intervals and whatever else can be compared but is neither a number nor a mark for a missing one."""
    missing = kind.__name__ in ("NoneType", "NAType")
    return issubclass(kind, Hashable) and not issubclass(kind, Number | np.bool_) and not missing


def _is_number_or_missing(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return not _is_word(type(value))
    return True


@contextmanager
def explaining_words(X: Any, name: str, advice: str = _ADVICE) -> Iterator[None]:
    """If turning X into numbers fails because of a word, say where that is and what to do."""
    try:
        yield
    except (TypeError, ValueError):
        table = _objects(X)
        for column, values in enumerate(() if table is None else table.T):
            for row in np.flatnonzero(~np.fromiter(map(_is_number_or_missing, values), bool))[:1]:
                raise ValueError(
                    f"{name} must hold numbers, but has {values[row]!r:.60} {_place(X, row, column)}. {advice}"
                ) from None
        raise


def _fault_of(value: Any) -> str | None:
    if not isinstance(value, Hashable):
        return f"a {type(value).__name__}"
    try:
        return "a missing value" if value is None or value != value else None
    except TypeError:  # pandas' NA is neither equal nor unequal
        return "a missing value"


def as_words(X: Any, name: str) -> np.ndarray | None:
    """A checked rows × columns array of objects, or None if X holds no words."""
    table = _objects(X)
    if table is None or not any(map(_is_word, set(map(type, table.flat)))):
        return None
    for column, values in enumerate(table.T):
        with suppress(TypeError):  # a value that cannot be hashed
            if not any(map(_fault_of, set(values))):
                continue
        row = next(row for row, value in enumerate(values) if _fault_of(value))
        raise ValueError(
            f"{name} has {_fault_of(values[row])} {_place(X, row, column)}. "
            "Drop such rows, or put a word of its own there, such as 'unknown'."
        )
    return table


def coded(sites: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both as numbers, such that a site and a point have the same number where they have the same value."""
    site_codes, point_codes = np.empty(sites.shape), np.empty(points.shape)
    for column in range(sites.shape[1]):
        codes = dict(zip(sites[:, column].tolist(), range(len(sites)), strict=True))
        for values, found in ((sites, site_codes), (points, point_codes)):
            found[:, column] = np.fromiter(map(codes.get, values[:, column].tolist(), repeat(-1)), np.float64)
    return site_codes, point_codes
