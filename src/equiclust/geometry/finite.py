"""A metric space whose centres are picked from a finite set of sites (the paper's F). A centre is a site's number."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from equiclust.data.chunks import Chunks
from equiclust.data.rows import Points, Sweep, total
from equiclust.geometry.base import Centers, CostOracle, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.metrics import Matrix, Metric

# Distances computed in one go, which bounds both memory and the wait after Ctrl-C.
_AT_ONCE = 2**20
# A centre moves only for this relative gain, which is above the rounding in float32.
_LEAST_GAIN = 1e-7
# A table of all distances may take this many of the metric's budgets, since it is read often.
_TABLE_BUDGETS = 4
# A centre that is moved tries at least this many sites.
_FEWEST_TRIED = 24
# They are drawn from its nearest sites, whose number is this share of all sites ÷ k.
_TRIED_SHARE = 0.25
# From this many sites on, those that have coordinates are kept in a k-d tree.
MANY_SITES = 5000
# In a step on a sample, this many sites take as long as pricing one cost.
_SITES_PER_COST = 40


def _cheapest_distinct(totals: np.ndarray, current: np.ndarray, n_fixed: int = 0) -> np.ndarray:
    """For clusters × sites of costs, a different site for each cluster at the least cost.

    Ties keep the current site, and so do the first `n_fixed` clusters.
    """
    if n_fixed:
        others = totals[n_fixed:].copy()
        others[:, current[:n_fixed]] = np.inf
        return np.concatenate([current[:n_fixed], _cheapest_distinct(others, current[n_fixed:])])
    clusters = np.arange(len(current))
    best = totals.argmin(axis=1)
    best = np.where(totals[clusters, best] < totals[clusters, current] * (1 - _LEAST_GAIN), best, current)
    if len(set(best.tolist())) == len(best):
        return best
    best = linear_sum_assignment(totals)[1]
    return best if totals[clusters, best].sum() < totals[clusters, current].sum() * (1 - _LEAST_GAIN) else current


class Finite(Space):
    """`on_rows` says that site i is the data's row i."""

    finite = True

    def __init__(self, metric: Metric, sites: Points, power: int, on_rows: bool) -> None:
        self.metric, self.sites, self.power, self.on_rows = metric, sites, power, on_rows
        self.n_sites = sites.shape[0]

    @property
    def largest_sample(self) -> int:
        return max(int(2 * self.metric.budget**0.5), self.metric.budget // self.n_sites)

    @cached_property
    def _tree(self) -> KDTree | None:
        """Many sites by their `Metric.coordinates`."""
        coordinates = self.metric.coordinates(self.sites) if self.n_sites >= MANY_SITES else None
        return None if coordinates is None else KDTree(coordinates, balanced_tree=False, copy_data=True)

    @property
    def coordinates(self) -> np.ndarray | None:
        """The sites' `Metric.coordinates`, if there are many sites and the metric has any."""
        return None if self._tree is None else self._tree.data

    def nearest_sites(self, places: np.ndarray) -> Centers:
        """A different site for each of some places in the sites' `coordinates`. Earlier places choose first."""
        assert self._tree is not None
        sites = self._tree.query(places)[1]
        for at in np.setdiff1d(np.arange(len(sites)), np.unique(sites, return_index=True)[1]):
            near = self._tree.query(places[at], len(places))[1]
            sites[at] = near[~np.isin(near, sites)][0]
        return sites

    def _own_costs_at(self, coordinates: np.ndarray, centers: Centers, labels: np.ndarray) -> np.ndarray:
        """`own_costs` in one go, for points with these `Metric.coordinates`."""
        assert self._tree is not None
        straight = Euclidean(1).own_costs(coordinates, self._tree.data[centers], labels)
        return self.metric.from_straight(straight) ** self.power

    def tabulated(self, points: Points) -> tuple["Finite", Points]:
        """For few rows and sites, the same space as a table, so that no distance is computed twice."""
        n = points.shape[0]
        if (
            isinstance(self.metric, Matrix)
            or isinstance(points, Chunks)
            or n * self.n_sites > min(_TABLE_BUDGETS * self.metric.budget, _AT_ONCE)
        ):
            return self, points
        table = Matrix(np.ascontiguousarray(self.metric.between(self.sites, points).T))
        space = copy(self)
        vars(space).pop("_tree", None)
        space.metric, space.sites = table, np.arange(self.n_sites)
        return space, np.arange(n)

    def costs(self, points: Points, centers: Centers, rows: np.ndarray | None = None) -> np.ndarray:
        points = points if rows is None else points[rows]
        step = max(min(_AT_ONCE, self.metric.budget) // max(points.shape[0], 1), 1)
        blocks = [
            self.metric.between(self.sites[centers[at : at + step]], points) for at in range(0, len(centers), step)
        ]
        costs = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return costs if self.power == 1 else np.square(costs, out=costs)

    @staticmethod
    def _members(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
        order = np.argsort(labels, kind="stable")
        clusters, starts = np.unique(labels[order], return_index=True)
        return list(zip(clusters, np.split(order, starts[1:]), strict=True))

    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        if self._tree is not None and (coordinates := self.metric.coordinates(points)) is not None:
            return self._own_costs_at(coordinates, centers, labels)
        costs = np.empty(len(labels))
        for cluster, rows in self._members(labels):
            costs[rows] = self.costs(points, centers[[cluster]], rows)[0]
        return costs

    def centers_at(self, points: Points, indices: np.ndarray) -> Centers:
        if self.on_rows:
            return np.array(indices, np.int64)
        everywhere, step = np.arange(self.n_sites), max(_AT_ONCE // self.n_sites, 1)
        blocks = (points[at : at + step] for at in range(0, len(indices), step))
        return np.concatenate([self.costs(block, everywhere).argmin(axis=0) for block in blocks])

    def distinct(self, centers: Centers) -> Centers:
        centers, repeated = super().distinct(centers), np.ones(len(centers), bool)
        repeated[np.unique(centers, return_index=True)[1]] = False
        if not repeated.any():
            return centers
        centers = centers.copy()
        centers[repeated] = np.setdiff1d(np.arange(min(self.n_sites, 2 * len(centers))), centers)[: repeated.sum()]
        return centers

    def _shortlists(self, centers: Centers, n_rows: int) -> np.ndarray:
        """The sites that each centre may move to: all if that is affordable, else its neighbours at all scales."""
        count = max(self.metric.budget // n_rows, _FEWEST_TRIED)
        if count >= self.n_sites or isinstance(self.metric, Matrix):
            return np.broadcast_to(np.arange(self.n_sites), (len(centers), self.n_sites))
        n_near = min(self.n_sites, max(count, int(_TRIED_SHARE * self.n_sites / len(centers))))
        ranks = np.arange(count) + np.floor(np.geomspace(1, n_near - count + 1, count) - 1 + 1e-9).astype(int)
        if self._tree is not None:
            return np.column_stack([centers, self._tree.query(self._tree.data[centers], ranks + 1)[1]])
        lists = np.empty((len(centers), count + 1), np.int64)
        for cluster, center in enumerate(centers):
            distances = self.metric.between(self.sites[[center]], self.sites)[0]
            nearest = np.argpartition(distances, n_near - 1)[:n_near]
            lists[cluster] = np.r_[center, nearest[np.argsort(distances[nearest], kind="stable")][ranks]]
        return lists

    def recenter(self, sweep: Sweep, centers: Centers) -> Centers:
        lists = self._shortlists(centers, total(sweep(lambda points, weights, labels: len(labels))))

        def of_block(points: Points, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
            sums, step = np.zeros(lists.shape), max(_AT_ONCE // lists.shape[1], 1)
            if self._tree is not None and (coordinates := self.metric.coordinates(points)) is not None:
                for place, sites in enumerate(lists.T):
                    costs = self._own_costs_at(coordinates, sites, labels)
                    sums[:, place] = np.bincount(labels, weights * costs, len(lists))
                return sums
            for cluster, rows in self._members(labels):
                for some in np.split(rows, range(step, len(rows), step)):
                    sums[cluster] += self.costs(points, lists[cluster], some) @ weights[some]
            return sums

        sites, positions = np.unique(lists, return_inverse=True)
        totals = np.full((len(centers), len(sites)), np.inf)
        np.put_along_axis(totals, positions.reshape(lists.shape), total(sweep(of_block)), axis=1)
        return sites[_cheapest_distinct(totals, np.searchsorted(sites, centers), len(self.fixed))]

    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        return SiteOracle(self, points, indices)


class SiteOracle(CostOracle):
    """The sample's costs at a shortlist of sites: `table` is `sites` × rows."""

    def __init__(self, space: Finite, points: Points, indices: np.ndarray) -> None:
        self._space, self._points = space, points
        most = max(space.metric.budget // len(indices), len(indices) // 2)
        if space.n_sites <= most:
            self.sites = np.arange(space.n_sites)
        else:
            near = np.unique(space.centers_at(points, indices))
            self.sites = near[np.linspace(0, len(near) - 1, min(most, len(near))).astype(int)]
        costs = space.costs(points, self.sites)
        self.unit = float(costs.max()) or 1.0
        self.table = np.divide(costs, self.unit, out=costs).astype(np.float32)
        self._nearest = self.sites[self.table.argmin(axis=0)]
        self.effort = 1 + len(self.sites) / _SITES_PER_COST

    def _positions(self, centers: Centers) -> tuple[np.ndarray, np.ndarray]:
        """Where centres are in the shortlist, and which are not."""
        positions = np.minimum(np.searchsorted(self.sites, centers), len(self.sites) - 1)
        return positions, self.sites[positions] != centers

    def costs(self, centers: Centers) -> np.ndarray:
        positions, absent = self._positions(centers)
        costs = self.table[positions]
        if absent.any():
            costs[absent] = self._space.costs(self._points, centers[absent]) / self.unit
        return costs

    def move(self, centers: Centers, shares: np.ndarray, over_relaxation: float) -> Centers:
        positions, absent = self._positions(centers)
        totals, sites = shares @ self.table.T, self.sites
        if absent.any():
            totals, sites = np.hstack([totals, shares @ self.costs(centers[absent]).T]), np.r_[sites, centers[absent]]
            positions[absent] = len(self.sites) + np.arange(absent.sum())
        return sites[_cheapest_distinct(totals, positions, len(self._space.fixed))]

    def centers_at(self, rows: np.ndarray) -> Centers:
        return self._nearest[rows]
