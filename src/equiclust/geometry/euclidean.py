"""Euclidean space, dense or sparse, with centres anywhere: means for power 2, geometric medians for power 1."""

import numpy as np
from scipy import sparse

from equiclust._run import OutOfTime
from equiclust.data.rows import Points, Sweep, even_slices, total
from equiclust.geometry import kernels
from equiclust.geometry.base import Centers, CostFunction, CostOracle, RoughCosts, Space

# From this many features on, a matrix product beats taking differences.
_WIDE = 48
# Rows are copied this many values at a time, so that the copies stay in the cache.
_GATHERED_VALUES = 2**16
# At least this many rows are copied at a time, since a product of fewer is slow.
_FEWEST_GATHERED_ROWS = 512
# The origin is the median of about this many points.
_ORIGIN_ROWS = 64
# Weiszfeld steps end after this many, or when one gains less than this share of the cost.
_MEDIAN_STEPS, _MEDIAN_GAIN = 100, 1e-9
# In a plain Weiszfeld step a distance counts as at least this share of its cluster's mean, so that a centre can leave
# the row that it started on.
NEAREST_DISTANCE = 0.1
# Float32 tells centres apart if the squared gap between them is this share of their squared spread.
_ROUGH_GAP = 1e-4
# That gap must be within this factor of 1, to leave room in float32 for outliers and for ε.
_ROUGH_RANGE = 1e15
# In a step on a sample, this many dense features take as long as pricing one cost.
_FEATURES_PER_COST = 24
# With sparse rows, a feature of a centre takes as long as this many stored values.
_SPARSE_CENTER_WORK = 4
_EVERY_ROW = np.empty(0, np.int64)


def _squared_norms(points: Points) -> np.ndarray:
    if sparse.issparse(points):
        return np.asarray(points.multiply(points).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", points, points)


def _by_product(points: Points, norms: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Centres × rows of ‖x‖² − 2x·c + ‖c‖². Dense input must be centred first."""
    squared = np.ascontiguousarray((-2 * centers) @ points.T)
    squared += norms
    squared += _squared_norms(centers)[:, None]
    return np.maximum(squared, 0, out=squared)


def _dense(points: Points) -> np.ndarray:
    return np.array(points.toarray() if sparse.issparse(points) else points, dtype=np.float64, order="C")


def _middle(points: Points) -> np.ndarray:
    """A point among the others, wherever a few outliers lie."""
    some = np.sort(_dense(points[:: points.shape[0] // _ORIGIN_ROWS + 1]), axis=0)
    return some[len(some) // 2]


class _Products:
    """The `CostFunction` for wide dense rows: a matrix product in `dtype`, of rows and centres moved to the origin."""

    def __init__(self, space: "Euclidean", centers: Centers, dtype: type) -> None:
        self._space, self._centers, self._origin = space, centers, _middle(centers)
        centred = centers - self._origin
        self._norms = _squared_norms(centred)
        self._scale = 1.0 if dtype is np.float64 else float(self._norms.max()) ** -0.5
        self._scaled: np.ndarray = (centred * self._scale).astype(dtype)
        # A row whose squared norm is larger than this could overflow, before or after it is scaled.
        self._largest_norm = float(np.finfo(dtype).max) / 8 / max(self._scale**2, 1.0)

    def with_errors(self) -> RoughCosts:
        """With u the unit roundoff, a dot product of d terms is off by at most d·u·‖x‖·‖c‖ in any order of summing.

        Rounding x, c and the result adds a few u. So a squared distance is off by at most γ(‖x‖² + ‖c‖²), where
        γ = (d + 8)u, and ‖x‖² ≤ 2‖x − c‖² + 2‖c‖². The factors are rounded up to cover the terms of second order.
        """
        gamma = (len(self._origin) + 8) * float(np.finfo(self._scaled.dtype).eps) / 2
        errors = np.array([3 * gamma, 4 * gamma * self._norms.max()])
        return RoughCosts(self, *self._space.from_squared(errors).tolist())

    def __call__(self, points: Points, rows: np.ndarray) -> np.ndarray:
        if sparse.issparse(points):
            return self._space.costs(points, self._centers, rows)
        squared, d = np.empty((len(self._norms), len(rows)), self._scaled.dtype), len(self._origin)
        step = max(_GATHERED_VALUES // d, _FEWEST_GATHERED_ROWS)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            centred, norms = np.empty((len(some), d), self._scaled.dtype), np.empty(len(some))
            kernels.gather_centred(points, some, self._origin, self._scale, centred, norms)
            if self._scaled.dtype == np.float32 and norms.max() > self._largest_norm:
                return self._space.costs(points, self._centers, rows)
            kernels.add_norms(self._scaled @ centred.T, -2 / self._scale**2, self._norms, norms, squared, start)
        return self._space.from_squared(squared)


class Euclidean(Space):
    def __init__(self, power: int) -> None:
        self.power = power

    def from_squared(self, squared: np.ndarray) -> np.ndarray:
        return squared if self.power == 2 else np.sqrt(squared, out=squared)

    def costs(self, points: Points, centers: Centers, rows: np.ndarray | None = None) -> np.ndarray:
        if sparse.issparse(points):
            chosen = (points if rows is None else points[rows]).astype(np.float64, copy=False)
            return self.from_squared(_by_product(chosen, _squared_norms(chosen), centers))
        rows = np.arange(len(points)) if rows is None else rows
        if points.shape[1] >= _WIDE:
            return _Products(self, centers, np.float64)(points, rows)
        squared = np.empty((len(centers), len(rows)))
        kernels.row_distances(points, rows, np.ascontiguousarray(centers), squared)
        return self.from_squared(squared)

    def uses_products(self, centers: Centers) -> bool:
        return centers.shape[1] >= _WIDE

    def cost_function(self, centers: Centers) -> CostFunction:
        return _Products(self, centers, np.float64) if self.uses_products(centers) else super().cost_function(centers)

    def rough_costs(self, points: Points, centers: Centers) -> RoughCosts | None:
        if sparse.issparse(points) or centers.shape[1] < _WIDE or len(centers) < 2:
            return None
        squared = Euclidean(2).costs(centers, centers[:: len(centers) // 8 + 1])
        gap = np.median(np.partition(squared, 1, axis=1)[:, 1])
        told_apart = gap > _ROUGH_GAP * squared.max() and 1 / _ROUGH_RANGE < gap < _ROUGH_RANGE
        return _Products(self, centers, np.float32).with_errors() if told_apart else None

    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        if not sparse.issparse(points):
            return self.listed_costs(points, centers, _EVERY_ROW, labels)
        row = np.repeat(np.arange(len(labels)), np.diff(points.indptr))
        values = points.data.astype(np.float64)
        stored = np.bincount(row, values * (values - 2 * centers[labels[row], points.indices]), len(labels))
        return self.from_squared(np.maximum(stored + _squared_norms(centers)[labels], 0))

    def listed_costs(self, points: Points, centers: Centers, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        if sparse.issparse(points):
            # No more rows are copied at a time than there are.
            spans = even_slices(len(rows), len(rows) // points.shape[0] + 1)
            return np.concatenate([self.own_costs(points[rows[span]], centers, labels[span]) for span in spans])
        squared = np.empty(len(labels))
        kernels.listed_distances(points, centers, rows, labels, squared)
        return self.from_squared(squared)

    def centers_at(self, points: Points, indices: np.ndarray) -> Centers:
        return _dense(points)

    @staticmethod
    def pull(
        points: Points, centers: Centers, labels: np.ndarray, weights: np.ndarray, rows: np.ndarray = _EVERY_ROW
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's weighted sum of offsets from its centre, and its weight. `rows` may list a row many times."""
        mass = np.bincount(labels, weights, len(centers))
        if sparse.issparse(points):
            listed = (labels, rows if len(rows) else np.arange(len(labels)))
            held = sparse.csr_array((weights, listed), shape=(len(centers), points.shape[0]))
            return (held @ points).toarray() - mass[:, None] * centers, mass
        offsets = np.zeros_like(centers)
        kernels.add_offsets(points, centers, rows, labels, weights, offsets)
        return offsets, mass

    def recenter(self, sweep: Sweep, centers: Centers) -> Centers:
        if self.power == 1:
            return self._medians(sweep, self.distinct(centers))
        offsets, mass = total(sweep(lambda points, weights, labels: self.pull(points, centers, labels, weights)))
        return self.distinct(centers + offsets / np.where(mass > 0, mass, 1)[:, None])

    def _medians(self, sweep: Sweep, centers: Centers) -> Centers:
        """Weiszfeld steps in which each cluster's nearest row is treated exactly.

        Weiszfeld bounds every distance by a quadratic, which stalls on a row and creeps towards one. Leaving the
        nearest row's distance as it is gives a closed-form step that lands on that row when it is the median, and
        leaves it when it is not. The steps end early if the sweep raises `OutOfTime`.
        """
        k = len(centers)

        def nearest(points: Points, weights: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distances = np.where(weights > 0, self.own_costs(points, centers, labels), np.inf)
            least, rows = np.full(k, np.inf), np.zeros(k, int)
            np.minimum.at(least, labels, distances)
            found = np.flatnonzero(distances == least[labels])
            rows[labels[found]] = found
            return least, _dense(points[rows])

        def forces(points: Points, weights: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
            distances = self.own_costs(points, centers, labels)
            on_pivot = (self.own_costs(points, pivots, labels) <= 1e-9 * distances) | (distances == 0)
            stiffness = np.divide(weights, distances, out=np.zeros(len(labels)), where=~on_pivot)
            offsets, mass = self.pull(points, pivots, labels, stiffness)
            return offsets, mass, np.bincount(labels, weights * on_pivot, k), weights @ distances

        previous = np.inf
        for _ in range(_MEDIAN_STEPS):
            closest, pivots = np.full(k, np.inf), centers.copy()
            try:
                for least, rows in sweep(nearest):
                    pivots[least < closest] = rows[least < closest]
                    closest = np.minimum(closest, least)
                offsets, mass, pivot_weight, cost = total(sweep(forces))
            except OutOfTime:
                break
            force = np.sqrt(_squared_norms(offsets))
            moving = force > pivot_weight
            stride = np.divide(force - pivot_weight, force * mass, out=np.zeros(k), where=moving)
            centers = self.distinct(pivots + stride[:, None] * offsets)
            if previous - cost <= _MEDIAN_GAIN * cost:
                break
            previous = cost
        return centers

    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        return _EuclideanOracle(points, self.power, len(self.fixed))

    def embed(self, points: Points, anchors: Centers) -> np.ndarray:
        if sparse.issparse(points) or points.shape[1] > max(len(anchors), _WIDE):
            return super().embed(points, anchors)
        return points - np.median(anchors, axis=0)


class _EuclideanOracle(CostOracle):
    """The sample, centred and scaled so that float32 is enough."""

    def __init__(self, points: Points, power: int, n_fixed: int) -> None:
        self._given, self._power, self._n_fixed = points, power, n_fixed
        rows, d = points.shape
        is_sparse = sparse.issparse(points)
        self._origin = np.zeros(d) if is_sparse else _middle(points)
        centred = points if is_sparse else points - self._origin
        self._scale = float(max(centred.max(), -centred.min())) or 1.0
        self._points = (centred * (1 / self._scale)).astype(np.float32)
        self._columns = None if is_sparse or d >= _WIDE else np.ascontiguousarray(self._points.T)
        self._norms = _squared_norms(self._points)
        self.unit = self._scale**power
        self.effort = 1 + ((points.nnz + _SPARSE_CENTER_WORK * d) / rows if is_sparse else d / _FEATURES_PER_COST)

    def _local(self, centers: Centers) -> np.ndarray:
        return ((centers - self._origin) / self._scale).astype(np.float32)

    def costs(self, centers: Centers) -> np.ndarray:
        if self._columns is None:
            squared = _by_product(self._points, self._norms, self._local(centers))
        else:
            squared = np.empty((len(centers), len(self._norms)), np.float32)
            kernels.column_distances(self._columns, self._local(centers), squared)
        return squared if self._power == 2 else np.sqrt(squared, out=squared)

    def move(self, centers: Centers, shares: np.ndarray, over_relaxation: float) -> Centers:
        if self._power == 1:
            # A Weiszfeld step.
            distances = self.costs(centers)
            typical = np.einsum("ji,ji->j", shares, distances) / (shares.sum(axis=1) + 1e-30)
            shares = shares / np.maximum(distances, (NEAREST_DISTANCE * typical + 1e-12)[:, None], out=distances)
        step = over_relaxation * self._scale
        if self._columns is None:
            mass = shares.sum(axis=1)[:, None]
            offsets = shares @ self._points - mass * self._local(centers)
            moved = centers + step * (offsets / (mass + 1e-30)).astype(np.float64)
        else:
            moved = np.empty_like(centers)
            kernels.move_to_means(self._columns, shares, self._local(centers), step, centers, moved)
        moved[: self._n_fixed] = centers[: self._n_fixed]
        return moved

    def centers_at(self, rows: np.ndarray) -> Centers:
        return _dense(self._given[rows])
