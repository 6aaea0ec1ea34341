"""The table `attributes=`: columns that constraints name, and that never enter the cost."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from equiclust.constraints.groups import as_array, distinct_values, is_missing, suggestion
from equiclust.data.chunks import Chunks, is_dask

# A float cannot hold every whole number beyond this.
_LARGEST_WHOLE = 2**53
# Sums of squares of larger values could overflow.
_LARGEST = 1e140


class Attributes:
    """A frame, a dict of columns, one named series, or an array whose columns go by position.

    With `of_sites` it is the table `site_attributes=`, which has a row for each site. `n_rows` may then be None, for
    as many as its first column has.
    """

    def __init__(self, table: Any, n_rows: int | None, *, of_sites: bool = False) -> None:
        self._name = "site_attributes" if of_sites else "attributes"
        self._columns, self._of_sites = _columns_of(table, self._name), of_sites
        self.n_rows = len(next(iter(self._columns.values()), ())) if n_rows is None else n_rows

    @property
    def names(self) -> list[Hashable]:
        return list(self._columns)

    def column(self, name: Hashable, asker: object) -> Any:
        """A column as it was given, which may be lazy. `asker` is the constraint that names it."""
        if not self._columns:
            raise ValueError(
                f"{asker!r} needs the column {name!r}. Pass {self._name}=, a data frame or dict of columns that has it."
            )
        if name not in self._columns:
            raise ValueError(f"{self._name} has no column {name!r}. {suggestion(name, self._columns)}")
        column = self._columns[name]
        if is_dask(column) or isinstance(column, Chunks):
            return column
        values = as_array(column)
        self._require_length(name, values)
        return values

    def distinct(self, name: Hashable, asker: object) -> tuple[list[Any], np.ndarray]:
        """A column's distinct values, and each row's position among them."""
        column = self.column(name, asker)
        values = as_array(column.compute() if is_dask(column) else column)
        self._require_length(name, values)
        return distinct_values(values)

    def _require_length(self, name: Hashable, values: np.ndarray) -> None:
        if values.shape == (self.n_rows,):
            return
        found = f"{len(values):,} rows" if values.ndim == 1 else f"the shape {values.shape}"
        wanted = f"the data has {self.n_rows:,} rows. Give one value for each row of data."
        if self._of_sites:
            wanted = f"there are {self.n_rows:,} sites. Give one value for each site, in their order."
        raise ValueError(f"Column {name!r} of {self._name} has {found}, but {wanted}")


def _columns_of(table: Any, argument: str) -> dict[Hashable, Any]:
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
            f"{argument} must be a data frame or a dict of columns; got {table!r:.60}. "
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


def as_numbers_or_nan(column: Any) -> tuple[np.ndarray, tuple[int, str] | None]:
    """`as_numbers` for a column that may have missing values, which become NaN."""
    given = as_array(column)
    if given.dtype.kind not in "fO":
        return as_numbers(given)
    missing = np.isnan(given) if given.dtype.kind == "f" else np.frompyfunc(is_missing, 1, 1)(given).astype(bool)
    values, fault = as_numbers(np.where(missing, 0, given))
    return np.where(missing, np.nan, values), fault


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
