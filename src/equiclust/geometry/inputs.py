"""Checking users' rows, and finding the space that an objective and a metric ask for."""

from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from equiclust._run import Run
from equiclust.data.chunks import Chunks, is_dask
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Function, Matrix, Metric, Named
from equiclust.geometry.words import BY_EQUALITY, as_words, explaining_words

# Squares of larger values, summed over rows and features, could overflow.
_LARGEST = 1e140


def power_of(objective: Any) -> int:
    if objective not in ("means", "median", "center"):
        raise ValueError(
            "objective must be 'means' (squared distances), 'median' (distances) or, where rows are whole, 'center' "
            f"(the greatest distance); got {objective!r}."
        )
    return 2 if objective == "means" else 1


def _first_where(points: Points, test: Any) -> tuple[int, int, float] | None:
    """The row, column and value of the first entry that passes a test, with no mask as large as the data."""
    if isinstance(points, Chunks):
        hits = zip(points.starts, points.map(lambda _, chunk: _first_where(chunk, test), Run()), strict=False)
        return next(((start + hit[0], *hit[1:]) for start, hit in hits if hit), None)
    if sparse.issparse(points):
        found = np.flatnonzero(test(points.data))[:1]
        return next(
            (
                (int(np.searchsorted(points.indptr, at, "right")) - 1, points.indices[at], points.data[at])
                for at in found
            ),
            None,
        )
    step = max(2**18 // points.shape[1], 1)
    for start in range(0, len(points), step):
        for row, column in np.argwhere(test(points[start : start + step]))[:1]:
            return start + row, column, points[start + row, column]
    return None


class _Converted:
    """A memory-mapped array of another type, whose rows become floats only as they are read."""

    def __init__(self, mapped: np.ndarray) -> None:
        self._mapped, self.shape, self.size, self.ndim = mapped, mapped.shape, mapped.size, mapped.ndim

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        return np.array(self._mapped[rows], np.float64, order="C")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._mapped, dtype or np.float64)


def _floats(X: Any, name: str, least_rows: int = 1) -> Points:
    with explaining_words(X, name):
        points = check_array(
            X,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            ensure_min_samples=least_rows,
            input_name=name,
        )
    if sparse.issparse(points):
        points = sparse.csr_array(points if points.has_canonical_format else points.copy())
        points.sum_duplicates()
    return points


def _first_unusable(points: Points, allow_nan: bool) -> tuple[int, int, float] | None:
    values = points.data if sparse.issparse(points) else points
    with np.errstate(all="ignore"):
        # One quick pass clears nearly all input. It avoids BLAS, whose threads would go on spinning beside ours.
        flat = values.ravel("K") if isinstance(values, np.ndarray) and values.flags.forc else None
        if flat is not None and np.isfinite(norm := np.einsum("i,i->", flat, flat)) and float(norm) < _LARGEST**2:
            return None
        return _first_where(
            points, lambda some: ~(np.abs(some, dtype=np.float64) <= _LARGEST) & ~(allow_nan & np.isnan(some))
        )


def _from_dask(X: Any, name: str, allow_nan: bool) -> tuple[Chunks, tuple[int, int, float] | None]:
    """One pass finds the partitions' lengths, their digests and any unusable value."""
    from equiclust.data.on_dask import DaskChunks

    if X.ndim != 2:
        raise ValueError(f"{name} must be rows × features, but this Dask collection has {X.ndim} dimension(s).")

    def of_chunk(_: int, chunk: Any) -> tuple[Points, tuple[int, int, float] | None]:
        points = _floats(chunk, name, 0) if chunk.shape[0] or sparse.issparse(chunk) else np.zeros(chunk.shape)
        return points if sparse.issparse(points) else np.ascontiguousarray(points), _first_unusable(points, allow_nan)

    chunks, faults = DaskChunks.read([X], of_chunk, keep=False)
    if not len(chunks):
        raise ValueError(f"{name} has no rows.")
    for start, fault in zip(chunks.starts, faults, strict=False):
        if fault is not None:
            return chunks, (start + fault[0], *fault[1:])
    return chunks.kept_if_room(), None


def as_vectors(X: Any, name: str = "X", *, allow_nan: bool = False, load: bool = False) -> Points:
    """Rows × features of finite floats, dense or CSR. Input in float32 or float64 is not copied.

    Unless `load` is set, X itself stays where it lies if it is memory-mapped or a Dask collection. The latter comes
    back as `Chunks`.
    """
    points: Points
    if isinstance(X, Chunks):
        return X
    if not load and not is_dask(X) and getattr(X, "shape", ())[1:] == (0,) and X.shape[0]:
        return np.empty(X.shape)
    stays = name == "X" and not load
    if is_dask(X) and stays:
        points, wrong = _from_dask(X, name, allow_nan)
    else:
        X = X.compute() if is_dask(X) else X
        mapped = isinstance(X, np.memmap) and stays and X.ndim == 2 and X.size and X.dtype.kind in "biuf"
        points = _Converted(X) if mapped and X.dtype not in (np.float32, np.float64) else _floats(X, name)
        wrong = _first_unusable(points, allow_nan)
    if wrong is not None:
        row, column, value = wrong
        where = f"in row {row}, column {X.columns[int(column)] if hasattr(X, 'columns') else int(column)!r}"
        if np.isfinite(value):
            raise ValueError(
                f"{name} has the value {value:g} {where}, which is too large to square. Rescale the features."
            )
        raise ValueError(
            f"{name} contains {'NaN' if np.isnan(value) else 'infinity'}, first {where}. Drop or fill such rows."
        )
    return points


def as_objects(X: Any) -> Points:
    """Rows for a metric function: a numeric table if they are one, and otherwise an array of objects."""
    native = nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)
    items = native.to_numpy() if isinstance(native, nw.DataFrame | nw.Series) else X
    if sparse.issparse(items):
        return sparse.csr_matrix(items)
    if isinstance(items, str) or not hasattr(items, "__len__") or not len(items):
        raise ValueError("X must be a list or an array with at least one row.")
    if isinstance(items, np.ndarray):
        return items.astype(object) if items.dtype.kind in "US" else items
    if all(isinstance(item, list | np.ndarray) for item in items[:1]):
        try:
            if (table := np.array(items)).dtype.kind in "biuf":
                return table
        except ValueError:  # rows of different lengths
            pass
    return np.fromiter(items, object, len(items))


def _require_in_memory(X: Any, what: str, other: str = "") -> None:
    if is_dask(X) or isinstance(X, Chunks):
        raise ValueError(f"{what} needs X in memory, and not in Dask partitions. Pass X.compute(){other}.")


def as_distances(X: Any) -> np.ndarray:
    _require_in_memory(X, "metric='precomputed'")
    if sparse.issparse(X):
        raise ValueError("A precomputed matrix must be dense: in a sparse one, a missing distance would be read as 0.")
    with explaining_words(X, "The precomputed matrix", "Give distances alone, without the rows' names."):
        matrix = check_array(X, dtype=[np.float64, np.float32], ensure_all_finite=False)
    if wrong := _first_where(matrix, lambda some: ~(some >= 0)):
        row, column, value = wrong
        fault = "Negative values in data" if value < 0 else "NaN (missing) values in data"
        raise ValueError(
            f"{fault}: the precomputed matrix has {value} in row {row}, column {column}. "
            "Give a distance of 0 or more for every pair, or inf where the row cannot go to that centre."
        )
    return matrix


def as_points(X: Any, metric: Any, name: str = "X") -> Points:
    """Rows as a metric other than "precomputed" takes them."""
    if callable(metric):
        _require_in_memory(X, "A metric function", ", or use a metric that has a name")
        return as_objects(X)
    if metric in BY_EQUALITY and (words := as_words(X, name)) is not None:
        return words
    points = as_vectors(X, name, allow_nan=metric == "nan_euclidean")
    points = np.asarray(points) if isinstance(points, _Converted) else points
    if metric == "haversine":
        if sparse.issparse(points) or points.shape[1] != 2:
            raise ValueError(f"haversine needs {name} to have two dense columns: latitude, then longitude, in radians.")
        limits = np.array([np.pi / 2, 2 * np.pi]) + 1e-6
        if wrong := _first_where(points, lambda some: np.abs(some) > limits):
            row, column, value = wrong
            raise ValueError(
                f"Row {row} of {name} has the {('latitude', 'longitude')[column]} {value:g}, which is out of range for "
                "radians. Convert degrees with np.radians, and put latitude first."
            )
    return points


def as_metric(metric: Any, points: Points, options: dict[str, Any] | None = None) -> Metric:
    if callable(metric):
        return Function(metric, options)
    if not isinstance(metric, str):
        raise ValueError(f"metric must be a name, 'precomputed' or a function of two rows; got {metric!r}.")
    if (option := {"seuclidean": "V", "mahalanobis": "VI"}.get(metric)) and option not in (options or {}):
        _require_in_memory(points, f"Estimating {option} for {metric!r}", f", or give {option} in metric_params")
    return Named(metric, points, options)


def as_columns(numbers: Any, n_columns: int, name: str) -> np.ndarray:
    columns = np.asarray(numbers)
    if (
        columns.ndim != 1
        or columns.dtype.kind not in "iu"
        or not len(columns)
        or not 0 <= columns.min() <= columns.max() < n_columns
    ):
        raise ValueError(
            f"With metric='precomputed', {name} must be a list of column numbers of X, from 0 to {n_columns - 1}."
        )
    return columns.astype(np.int64)


def _require_alike(points: Points, others: Points, name: str) -> None:
    if points.ndim == others.ndim == 2 and points.shape[1] != others.shape[1]:
        raise ValueError(
            f"X has {points.shape[1]} features, but {name} has {others.shape[1]}. Give both the same columns."
        )


def finite_space(
    X: Any,
    objective: str,
    metric: Any,
    sites: Any = None,
    options: dict[str, Any] | None = None,
    name: str = "candidates",
) -> tuple[Finite, Points]:
    """The space whose centres are the given sites, or the rows themselves; and the rows as it takes them."""
    power = power_of(objective)
    if metric == "precomputed":
        matrix = as_distances(X)
        rows, n_columns = np.arange(len(matrix)), matrix.shape[1]
        if sites is None and n_columns != len(rows):
            raise ValueError(
                f"A precomputed matrix must be square, but this one is {len(rows):,} × {n_columns:,}. "
                f"If its columns are sites, pass candidates=range({n_columns})."
            )
        columns, reach = rows if sites is None else as_columns(sites, n_columns, name), np.inf
        if matrix.max() == np.inf:
            # Prices need finite costs, so a forbidden pair becomes one beyond the longest distance that is allowed.
            reach = float(matrix.max(where=matrix < np.inf, initial=0.0))
            matrix = np.minimum(matrix, 2 * reach or 1.0)
        space = Finite(Matrix(matrix), columns, power, sites is None)
        space.reach, space.minimax = reach, objective == "center"
        return space, rows
    if sites is None:
        _require_in_memory(X, "Using rows as centres", ", or give FairKMedoids.fit some candidates")
    points = as_points(X, metric)
    placed = points if sites is None else as_points(sites, metric, name)
    _require_alike(points, placed, name)
    space = Finite(as_metric(metric, points, options), placed, power, sites is None)
    space.minimax = objective == "center"
    return space, points


def with_centers(
    X: Any, centers: Any, objective: str, metric: Any, options: dict[str, Any] | None = None
) -> tuple[Space, Points, Centers]:
    """The space, the rows and the centres, for centres that the user gives."""
    if metric not in ("euclidean", "l2"):
        space, points = finite_space(X, objective, metric, centers, options, "centers")
        return space, points, np.arange(space.n_sites)
    points, placed = as_vectors(X), as_vectors(centers, "centers")
    _require_alike(points, placed, "centers")
    euclidean = Euclidean(power_of(objective))
    euclidean.minimax = objective == "center"
    return euclidean, points, euclidean.centers_at(placed, np.arange(placed.shape[0]))
