"""A space with one more centre, at which every row has the same cost. It stands for the rows that are left out.

That centre is the first fixed one. It lies at infinity, or is the site -1.
"""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from equiclust.data.rows import Points, Sweep
from equiclust.geometry.base import Centers, CostFunction, CostOracle, RoughCosts, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite, SiteOracle


def _real(centers: Centers) -> np.ndarray:
    """Which of some centres are places."""
    return centers >= 0 if centers.ndim == 1 else np.isfinite(centers[:, 0])


def _filled(costs: np.ndarray, real: np.ndarray, price: float) -> np.ndarray:
    """From the costs at the real centres to those at all."""
    if real.all():
        return costs
    filled = np.empty((len(real), costs.shape[1]), costs.dtype)
    filled[real], filled[~real] = costs, min(price, float(np.finfo(costs.dtype).max) ** 0.5)
    return filled


class WithOutside(Space):
    """`inner` is the space without the outside centre, and `price` is the cost at that centre."""

    def __init__(self, inner: Space, price: float, nowhere: Centers) -> None:
        vars(self).update(vars(inner))
        self.inner, self.price, self._nowhere = inner, price, nowhere
        self.fixed = self.extended(inner.fixed)

    @staticmethod
    def of(inner: Space, price: float, points: Points) -> "WithOutside":
        """`points` are any of the data's rows."""
        if inner.finite:
            return _FiniteWithOutside(inner, price, np.array([-1]))
        return _EuclideanWithOutside(inner, price, np.full((1, points.shape[1]), np.inf))

    def at_price(self, price: float) -> Self:
        return type(self)(self.inner, price, self._nowhere)

    def extended(self, centers: Centers) -> Centers:
        """Centres of the inner space, after the outside one."""
        return np.concatenate([self._nowhere, centers]) if len(centers) else self._nowhere

    def with_fixed(self, centers: Centers) -> Self:
        return type(self)(self.inner.with_fixed(centers[_real(centers)]), self.price, self._nowhere)

    def costs(self, points: Points, centers: Centers, rows: np.ndarray | None = None) -> np.ndarray:
        real = _real(centers)
        if not real.any():
            return np.full((len(centers), points.shape[0] if rows is None else len(rows)), self.price)
        return _filled(self.inner.costs(points, centers[real], rows), real, self.price)

    def cost_function(self, centers: Centers) -> CostFunction:
        real, price = _real(centers), self.price
        if not real.any():
            return Space.cost_function(self, centers)
        inner = self.inner.cost_function(centers[real])
        return lambda points, rows: _filled(inner(points, rows=rows), real, price)

    def weighed(self, costs: np.ndarray, centers: Centers, factors: np.ndarray | float) -> np.ndarray:
        """The price is no distance, so it stays."""
        return np.multiply(costs, factors, out=costs, where=_real(centers)[:, None])

    def rough_costs(self, points: Points, centers: Centers) -> RoughCosts | None:
        return None

    def listed_costs(self, points: Points, centers: Centers, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        costs, placed = np.full(len(labels), self.price), _real(centers)[labels]
        if placed.any():
            costs[placed] = self.inner.listed_costs(points, self._placed(centers), rows[placed], labels[placed])
        return costs

    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        return np.where(_real(centers)[labels], self.inner.own_costs(points, self._placed(centers), labels), self.price)

    @staticmethod
    def _placed(centers: Centers) -> Centers:
        """The same centres, with any place for the outside one."""
        placed = centers.copy()
        placed[~_real(centers)] = 0
        return placed

    def centers_at(self, points: Points, indices: np.ndarray) -> Centers:
        return self.inner.centers_at(points, indices)

    def distinct(self, centers: Centers) -> Centers:
        """Only the first centre may be the outside one."""
        return self.extended(self.inner.distinct(self._placed(centers[1:])))

    def recenter(self, sweep: Sweep, centers: Centers) -> Centers:
        def of_placed(function: Callable[..., Any]) -> Iterator[Any]:
            return sweep(lambda points, weights, own: function(points, weights * (own > 0), np.maximum(own - 1, 0)))

        return self.extended(self.inner.recenter(of_placed, centers[1:]))


class _EuclideanWithOutside(WithOutside, Euclidean):
    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        return _OracleWithOutside(self.inner.oracle(points, indices), self.price, len(indices))

    @staticmethod
    def pull(points: Points, centers: Centers, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        return Euclidean.pull(points, WithOutside._placed(centers), *arguments)


class _FiniteWithOutside(WithOutside, Finite):
    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        return _SiteOracleWithOutside(self, points, indices)


class _OracleWithOutside(CostOracle):
    def __init__(self, inner: CostOracle, price: float, n_rows: int) -> None:
        self._inner, self._price, self._n_rows = inner, price / inner.unit, n_rows
        self.unit, self.effort = inner.unit, inner.effort

    def costs(self, centers: Centers) -> np.ndarray:
        real = _real(centers)
        costs = self._inner.costs(centers[real]) if real.any() else np.empty((0, self._n_rows), np.float32)
        return _filled(costs, real, self._price)

    def move(self, centers: Centers, shares: np.ndarray, over_relaxation: float) -> Centers:
        return np.concatenate([centers[:1], self._inner.move(centers[1:], shares[1:], over_relaxation)])

    def centers_at(self, rows: np.ndarray) -> Centers:
        return self._inner.centers_at(rows)


class _SiteOracleWithOutside(SiteOracle):
    """The outside centre is one more line of the table."""

    def __init__(self, space: _FiniteWithOutside, points: Points, indices: np.ndarray) -> None:
        super().__init__(space, points, indices)
        self.sites = np.r_[-1, self.sites]
        self.table = _filled(self.table, _real(self.sites), space.price / self.unit)
