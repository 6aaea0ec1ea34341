"""The table `attributes=`: columns that constraints name, and that never enter the cost."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from equiclust.constraints.groups import as_array, is_missing, suggestion
from equiclust.data.chunks import Chunks, is_dask

# Whole numbers beyond this are not all floats. Sums of squares of values beyond the second could overflow.
_LARGEST_WHOLE, _LARGEST = 2**53, 1e140


class Attributes:
    """A frame, a dict of columns, one named series, or an array whose columns go by position."""

    def __init__(self, table: Any, n_rows: int) -> None:
        self._columns, self._n_rows = _columns_of(table), n_rows

    def column(self, name: Hashable, asker: object) -> Any:
        """A column as it was given, which may be lazy. `asker` is the constraint that names it."""
        if not self._columns:
            raise ValueError(
                f"{asker!r} needs the column {name!r}. Pass attributes=, a data frame or dict of columns that has it."
            )
        if name not in self._columns:
            raise ValueError(f"attributes has no column {name!r}. {suggestion(name, self._columns)}")
        column = self._columns[name]
        if is_dask(column) or isinstance(column, Chunks):
            return column
        values = as_array(column)
        if values.shape != (self._n_rows,):
            found = f"{len(values):,} rows" if values.ndim == 1 else f"the shape {values.shape}"
            raise ValueError(
                f"Column {name!r} of attributes has {found}, but the data has {self._n_rows:,} rows. "
                "Give one value for each row of data."
            )
        return values


def _columns_of(table: Any) -> dict[Hashable, Any]:
    if table is None or isinstance(table, Mapping):
        return dict(table or {})
    if is_dask(table) and hasattr(table, "columns"):
        return {name: table[name] for name in table.columns}
    if is_dask(table) and table.ndim == 1:
        return {getattr(table, "name", 0) if hasattr(table, "index") else 0: table}
    native = nw.from_native(table, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(native, nw.DataFrame):
        return {series.name: series for series in native.iter_columns()}
    if isinstance(native, nw.Series):
        return {native.name or 0: native}
    array = table if is_dask(table) else as_array(table)
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim not in (1, 2) or (array.ndim == 1 and len(array) and isinstance(array[0], str)):
        raise ValueError(
            f"attributes must be a data frame or a dict of columns; got {table!r:.60}. "
            "Pass the values, such as frame[['kg', 'minutes']], and not the columns' names."
        )
    return {0: array} if array.ndim == 1 else {position: array[:, position] for position in range(array.shape[1])}


def as_numbers(column: Any) -> tuple[np.ndarray, tuple[int, str] | None]:
    """A column in float64; and the first row that holds no usable number, with what is wrong there."""
    given = as_array(column)
    if given.dtype.kind in "mMc":
        return np.zeros(len(given)), (0, f"values of type {given.dtype}") if len(given) else None
    if given.dtype.kind not in "biuf":
        return _from_objects(given.astype(object))
    values = _as_printed(given) if given.dtype.itemsize < 8 and given.dtype.kind == "f" else given.astype(np.float64)
    unusable = ~(np.abs(values) < (_LARGEST if given.dtype.kind == "f" else _LARGEST_WHOLE))
    if not unusable.any():
        return values, None
    row = int(unusable.argmax())
    return values, (row, "a missing value" if np.isnan(values[row]) else f"{given[row]}, which is too large,")


def _from_objects(items: np.ndarray) -> tuple[np.ndarray, tuple[int, str] | None]:
    if not any(issubclass(kind, str | bytes) for kind in set(map(type, items))):
        try:
            return as_numbers(items.astype(np.float64))
        except (TypeError, ValueError, OverflowError):
            pass
    faults = ((row, fault) for row, item in enumerate(items) if (fault := _fault_of(item)))
    return np.zeros(len(items)), next(faults)


def _fault_of(item: Any) -> str | None:
    if isinstance(item, str | bytes):
        return f"the text {item!r:.40}"
    try:
        return "a missing value" if is_missing(item) or np.isnan(float(item)) else None
    except (TypeError, ValueError, OverflowError):
        return f"the value {item!r:.40}"


def _as_printed(values: np.ndarray) -> np.ndarray:
    """Short floats as the shortest decimals that they stand for, so that a float32 0.1 becomes 0.1."""
    wide = values.astype(np.float64)
    found = wide.copy()
    with np.errstate(all="ignore"):
        leading = np.floor(np.log10(np.abs(wide)))
        for digits in range(np.finfo(values.dtype).precision + 2, np.finfo(values.dtype).precision - 1, -1):
            scale = 10.0 ** np.maximum(digits - 1 - leading, 0)
            decimal = np.rint(wide * scale) / scale
            found = np.where(decimal.astype(values.dtype) == values, decimal, found)
    return found
