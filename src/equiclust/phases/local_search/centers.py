"""How a region's kernels see costs and move centres: as means, or as sites in a table."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.coresets.sample import take_points
from equiclust.geometry.balls import within_radius
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.phases.local_search.options import item_costs

# Values that are held for a dense copy of the items, and for one region's table.
_DENSE_VALUES, _TABLE_CELLS = 2**27, 2**23
# The least cost of a site that is out of reach, since its sign must show.
_TINY = 1e-30


class RegionCosts(NamedTuple):
    """A region's items and centres, in multiples of the model's `unit`. Arrays over items end with the blank.

    Attributes:
        sites: the centre that each column of the table stands for.
        homes: for each of those the item that is nearest, or -1 if that is not known.
        current: each cluster's column.
    """

    points: np.ndarray
    means: np.ndarray
    table: np.ndarray
    sites: Centers
    homes: np.ndarray
    current: np.ndarray


class CenterModel(ABC):
    """`fixed` are the centres that the first clusters keep. The kernels' costs are multiples of `unit`."""

    unit: float
    # Whether a region is so quickly laid out that this can be done thousands of times.
    quick = True
    # Whether the kernels find the best centres themselves. Otherwise `settled` must be called now and then.
    complete = True
    # The values in a row that one cost takes to work out.
    width = 0

    def __init__(self, items: Items, fixed: Centers, run: Run) -> None:
        self.items, self.space, self.fixed, self.run = items, items.problem.space, fixed, run
        self.all_fixed = len(fixed) == items.n_clusters

    @abstractmethod
    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        """The costs of some items, which are all those of some clusters. `labels` and `centers` are everyone's."""

    def settled(self, labels: np.ndarray, centers: Centers) -> Centers:
        """The best centres for the items' labels, as far as the rules allow."""
        if self.all_fixed:
            return centers
        rows, by_row = self.items.rows, labels[self.items.of_row].astype(np.int32)
        best = self.space.recenter(rows.sweep(by_row, self.run), centers)
        if len(self.fixed):
            best[: len(self.fixed)] = self.fixed
        if self.items.links.radius == np.inf:
            return best
        return within_radius(rows.points, by_row, centers, best, self.items.links.radius, len(self.fixed), self.run)


class Means(CenterModel):
    """k-means on dense rows. An item costs what its weight would at its own mean, but for a constant."""

    def __init__(self, items: Items, fixed: Centers, run: Run) -> None:
        super().__init__(items, fixed, run)
        points = items.rows.points
        points = np.asarray(points.toarray() if sparse.issparse(points) else points)
        self._origin = np.median(points[:: len(points) // 1024 + 1], axis=0).astype(np.float64)
        self._points = items.averaged(points - self._origin)
        self.unit, self.width = 1.0, self._points.shape[1]

    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        points = np.vstack([self._points[members], np.zeros(self._points.shape[1])])
        no_sites, means = np.zeros(0, np.int64), centers[clusters] - self._origin
        return RegionCosts(points, means, np.zeros((0, 0), np.float32), centers[:0], no_sites, np.zeros_like(clusters))


class Sites(CenterModel):
    """Centres from a list: the space's sites; or where centres may lie anywhere, the rows and the centres so far."""

    def __init__(self, items: Items, fixed: Centers, run: Run) -> None:
        super().__init__(items, fixed, run)
        space, some = self.space, np.arange(0, len(items.rows), len(items.rows) // 256 + 1)
        self._cells = min(_TABLE_CELLS, 4 * space.metric.budget) if isinstance(space, Finite) else _TABLE_CELLS
        self.quick = self._cells > _TABLE_CELLS // 8
        self.complete = space.finite or self.all_fixed
        points = take_points(items.rows.points, some)
        largest = space.costs(points, space.centers_at(points[:1], some[:1])).max()
        self.unit = float(largest * items.weights.mean()) or 1.0

    @cached_property
    def _home_rows(self) -> np.ndarray:
        """For each site, the row that is nearest to it."""
        space, points = self.space, self.items.rows.points
        if not isinstance(space, Finite) or space.on_rows:
            return np.arange(len(self.items.rows))
        sites, step = np.arange(space.n_sites), max(self._cells // len(self.items.rows), 1)
        blocks = [sites[start : start + step] for start in range(0, len(sites), step)]
        return np.concatenate(list(self.run.map(lambda block: space.costs(points, block).argmin(axis=1), blocks)))

    def _offered(self, members: np.ndarray, labels: np.ndarray, centers: Centers) -> np.ndarray:
        """The sites that a region may use beside its centres: those of its own items, so that no two regions clash."""
        if self.all_fixed or (sparse.issparse(self.items.rows.points) and not self.space.finite):
            return np.zeros(0, np.int64)
        inside = np.zeros(len(self.items), bool)
        inside[members] = True
        offered = inside[self.items.of_row[self._home_rows]]
        if self.space.finite:
            offered[centers] = False
        sites, room = np.flatnonzero(offered), max(self._cells // int(inside[self.items.of_row].sum()), 1)
        if len(sites) <= room:
            return sites
        # Each cluster's sites nearest to its centre, and a quarter as many from anywhere.
        homes = self._home_rows[sites]
        own = labels[self.items.of_row[homes]]
        costs = self.space.own_costs(take_points(self.items.rows.points, homes), centers, own.astype(np.int32))
        order = np.lexsort((costs, own))
        rank = np.arange(len(order)) - np.searchsorted(own[order], own[order])
        near = order[np.argsort(rank, kind="stable")[: room - room // 5]]
        return sites[np.union1d(near, np.linspace(0, len(sites) - 1, room // 5).astype(int))]

    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        items, points = self.items, self.items.rows.points
        offered = self._offered(members, labels, centers)
        if self.space.finite:
            sites = np.r_[centers[clusters], offered]
            homes = np.r_[np.full(len(clusters), -1), self._home_rows[offered]]
        else:
            sites = np.vstack([centers[clusters], self.space.centers_at(take_points(points, offered), offered)])
            homes = np.r_[np.full(len(clusters), -1), offered]
        costs, barred = item_costs(items, sites, members)
        table = np.zeros((len(members) + 1, len(sites)), np.float32)
        np.divide(costs, self.unit, out=table[:-1], casting="same_kind")
        if barred.any():
            table[:-1][barred] = -np.maximum(table[:-1][barred], _TINY)
        homes = np.where(homes < 0, -1, np.searchsorted(members, items.of_row[homes]))
        return RegionCosts(np.zeros((0, 0)), np.zeros((0, 0)), table, sites, homes, np.arange(len(clusters)))

    def settled(self, labels: np.ndarray, centers: Centers) -> Centers:
        # The kernels have given each cluster its best site, and only they know which are in reach.
        return centers if self.space.finite else super().settled(labels, centers)


def center_model(items: Items, fixed: Centers, run: Run) -> CenterModel:
    space, points = items.problem.space, items.rows.points
    as_means = not space.finite and space.power == 2 and items.links.radius == np.inf
    if as_means and len(fixed) < items.n_clusters and np.prod(points.shape) <= _DENSE_VALUES:
        return Means(items, fixed, run)
    return Sites(items, fixed, run)
