"""Euclidean space, dense or sparse, with centres anywhere: means for power 2, geometric medians for power 1."""

import numpy as np
from scipy import sparse

from equiclust.data.rows import Points, Sweep, total
from equiclust.geometry import kernels
from equiclust.geometry.base import Centers, CostOracle, Space

# From this many features on, a matrix product beats taking differences.
_WIDE = 48
# Values gathered at a time, which keeps the copies small however wide the rows are.
_GATHER = 2**16
_MEDIAN_STEPS = 100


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


class Euclidean(Space):
    def __init__(self, power: int) -> None:
        self.power = power

    def _from_squared(self, squared: np.ndarray) -> np.ndarray:
        return squared if self.power == 2 else np.sqrt(squared, out=squared)

    def costs(self, points: Points, centers: Centers, rows: np.ndarray | None = None) -> np.ndarray:
        if sparse.issparse(points):
            chosen = (points if rows is None else points[rows]).astype(np.float64, copy=False)
            return self._from_squared(_by_product(chosen, _squared_norms(chosen), centers))
        rows = np.arange(len(points)) if rows is None else rows
        d = points.shape[1]
        squared = np.empty((len(centers), len(rows)))
        if d < _WIDE:
            kernels.row_distances(points, rows, np.ascontiguousarray(centers), squared)
            return self._from_squared(squared)
        step, origin = max(_GATHER // d, 256), np.median(centers, axis=0)
        for start in range(0, len(rows), step):
            centred = points[rows[start : start + step]] - origin
            squared[:, start : start + step] = _by_product(centred, _squared_norms(centred), centers - origin)
        return self._from_squared(squared)

    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        squared = np.empty(len(labels))
        if sparse.issparse(points):
            row = np.repeat(np.arange(len(labels)), np.diff(points.indptr))
            values = points.data.astype(np.float64)
            stored = np.bincount(row, values * (values - 2 * centers[labels[row], points.indices]), len(labels))
            np.maximum(stored + _squared_norms(centers)[labels], 0, out=squared)
        else:
            kernels.own_squared_distances(points, centers, labels, squared)
        return self._from_squared(squared)

    def centers_at(self, points: Points, indices: np.ndarray) -> Centers:
        return _dense(points)

    @staticmethod
    def _pull(
        points: Points, centers: Centers, labels: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's weighted sum of offsets from its centre, and its weight."""
        mass = np.bincount(labels, weights, len(centers))
        if sparse.issparse(points):
            held = sparse.csr_array((weights, (labels, np.arange(len(labels)))), shape=(len(centers), len(labels)))
            return (held @ points).toarray() - mass[:, None] * centers, mass
        offsets = np.zeros_like(centers)
        kernels.add_offsets(points, centers, labels, weights, offsets)
        return offsets, mass

    def recenter(self, sweep: Sweep, centers: Centers) -> Centers:
        if self.power == 1:
            return self._medians(sweep, self.distinct(centers))
        offsets, mass = total(sweep(lambda points, weights, labels: self._pull(points, centers, labels, weights)))
        return self.distinct(centers + offsets / np.where(mass > 0, mass, 1)[:, None])

    def _medians(self, sweep: Sweep, centers: Centers) -> Centers:
        """Weiszfeld steps in which each cluster's nearest row is treated exactly.

        Weiszfeld bounds every distance by a quadratic, which stalls on a row and creeps towards one. Leaving the
        nearest row's distance as it is gives a closed-form step that lands on that row when it is the median, and
        leaves it when it is not.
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
            offsets, mass = self._pull(points, pivots, labels, stiffness)
            return offsets, mass, np.bincount(labels, weights * on_pivot, k), weights @ distances

        previous = np.inf
        for _ in range(_MEDIAN_STEPS):
            closest, pivots = np.full(k, np.inf), centers.copy()
            for least, rows in sweep(nearest):
                pivots[least < closest] = rows[least < closest]
                closest = np.minimum(closest, least)
            offsets, mass, pivot_weight, cost = total(sweep(forces))
            force = np.sqrt(_squared_norms(offsets))
            moving = force > pivot_weight
            reach = np.divide(force - pivot_weight, force * mass, out=np.zeros(k), where=moving)
            centers = self.distinct(pivots + reach[:, None] * offsets)
            if previous - cost <= 1e-9 * cost:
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
        self._origin = np.zeros(d) if is_sparse else np.median(_dense(points[:: rows // 256 + 1]), axis=0)
        centred = points if is_sparse else points - self._origin
        self._scale = float(max(centred.max(), -centred.min())) or 1.0
        self._points = (centred * (1 / self._scale)).astype(np.float32)
        self._columns = None if is_sparse or d >= _WIDE else np.ascontiguousarray(self._points.T)
        self._norms = _squared_norms(self._points)
        self.unit = self._scale**power
        self.effort = 1 + (points.nnz / rows + 4 * d / rows if is_sparse else d / 24)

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
            # A Weiszfeld step. The floor on distances lets a centre leave the row that it started on.
            distances = self.costs(centers)
            typical = np.einsum("ji,ji->j", shares, distances) / (shares.sum(axis=1) + 1e-30)
            shares = shares / np.maximum(distances, (0.1 * typical + 1e-12)[:, None], out=distances)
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
