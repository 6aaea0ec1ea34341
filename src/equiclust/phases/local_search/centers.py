"""How a region's kernels see costs and move centres: as means, or as sites in a table."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.data.rows import take_points
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.item_costs import costs_at_sites
from equiclust.model.items import Items

# The most values in a dense copy of the items.
_DENSE_VALUES = 2**27
# The most costs in one region's table.
_TABLE_CELLS = 2**23
# The most costs that are worked out to find the row nearest to each site. Beyond that, only some rows are tried.
_HOME_CELLS = 2**24
# The least cost of a site that is out of reach, since its sign must show.
_TINY = 1e-30


class RegionCosts(NamedTuple):
    """A region's items and centres, in multiples of the `unit`. Arrays over items end with the blank.

    Attributes:
        sites: the centre that each column of the table stands for. The first are those of the region's clusters.
        homes: for each of those the item that is nearest, or -1 if that is not known.
    """

    points: np.ndarray
    means: np.ndarray
    table: np.ndarray
    sites: Centers
    homes: np.ndarray


class CenterKind(ABC):
    """`fixed` are the centres that the first clusters keep. The kernels' costs are multiples of `unit`."""

    unit: float
    # Whether a region is so quickly laid out that this can be done thousands of times.
    quick = True
    # Whether the kernels find the best centres themselves. Otherwise they must be moved between rounds.
    complete = True
    # The values in a row that one cost takes to work out.
    width = 0

    def __init__(self, items: Items, run: Run) -> None:
        self.items, self.space, self.fixed, self.run = items, items.problem.space, items.problem.space.fixed, run
        self.all_fixed = len(self.fixed) == items.n_clusters
        # The kernels have one weight for an item, which pulls a mean and is paid for in the outside cluster.
        self.weights = items.weights

    @abstractmethod
    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        """The costs of some items, which are all those of some clusters. `labels` and `centers` are everyone's."""


class Means(CenterKind):
    """k-means on dense rows. An item costs what its weight would at its own mean, but for a constant."""

    def __init__(self, items: Items, run: Run) -> None:
        super().__init__(items, run)
        points = items.rows.points
        points = np.asarray(points.toarray() if sparse.issparse(points) else points)
        self._origin = np.median(points[:: len(points) // 1024 + 1], axis=0).astype(np.float64)
        if self.space.alike:  # its costs are measured from its own origin
            self._origin[:] = 0
        self._points = items.averaged(points - self._origin)
        self.unit, self.width, self.weights = 1.0, self._points.shape[1], items.masses

    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        points = np.vstack([self._points[members], np.zeros(self._points.shape[1])])
        means = centers[clusters] - self._origin
        return RegionCosts(points, means, np.zeros((0, 0), np.float32), centers[:0], np.zeros(0, np.int64))


class Sites(CenterKind):
    """Centres from a list: the space's sites; or where centres may lie anywhere, the rows and the centres so far."""

    def __init__(self, items: Items, run: Run) -> None:
        super().__init__(items, run)
        space, some = self.space, np.arange(0, len(items.rows), len(items.rows) // 256 + 1)
        self._cells = min(_TABLE_CELLS, 4 * space.metric.budget) if isinstance(space, Finite) else _TABLE_CELLS
        self.quick = self._cells > _TABLE_CELLS // 8
        self.complete = space.finite or self.all_fixed
        points = take_points(items.rows.points, some)
        largest = space.costs(points, space.centers_at(points[:1], some[:1])).max()
        self.unit = float(largest * items.masses.mean()) or 1.0

    @cached_property
    def _home_rows(self) -> np.ndarray:
        """For each site, a row that is near it."""
        space, points, n_rows = self.space, self.items.rows.points, len(self.items.rows)
        if not isinstance(space, Finite) or space.on_rows:
            return np.arange(n_rows)
        rows = np.arange(0, n_rows, n_rows * space.n_sites // _HOME_CELLS + 1)
        sites, step = np.arange(space.n_sites), max(self._cells // 4 // len(rows), 1)
        blocks = [sites[start : start + step] for start in range(0, len(sites), step)]
        nearest = self.run.map(lambda block: space.costs(points, block, rows).argmin(axis=1), blocks)
        return rows[np.concatenate(list(nearest))]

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
        own = np.minimum(labels[self.items.of_row[homes]], len(centers) - 1)
        costs = self.space.own_costs(take_points(self.items.rows.points, homes), centers, own.astype(np.int32))
        order = np.lexsort((costs, own))
        rank = np.arange(len(order)) - np.searchsorted(own[order], own[order])
        near = order[np.argsort(rank, kind="stable")[: room - room // 5]]
        return sites[np.union1d(near, np.linspace(0, len(sites) - 1, room // 5).astype(int))]

    def of_region(self, members: np.ndarray, clusters: np.ndarray, labels: np.ndarray, centers: Centers) -> RegionCosts:
        items, points = self.items, self.items.rows.points
        offered, own = self._offered(members, labels, centers), centers[clusters]
        if self.space.finite:
            sites, homes = np.r_[own, offered], self._home_rows[offered]
        else:
            sites, homes = np.vstack([own, self.space.centers_at(take_points(points, offered), offered)]), offered
        costs, breaches, barred = costs_at_sites(items, sites, members)
        table = np.zeros((len(members) + 1, len(sites)), np.float32)
        np.divide(items.paid(costs, breaches), self.unit, out=table[:-1], casting="same_kind")
        if barred.any():
            table[:-1][barred] = -np.maximum(table[:-1][barred], _TINY)
        homes = np.r_[np.full(len(own), -1), np.searchsorted(members, items.of_row[homes])]
        return RegionCosts(np.zeros((0, 0)), np.zeros((0, 0)), table, sites, homes)


def center_kind(items: Items, run: Run, with_radius: bool = True) -> CenterKind:
    """Means where the kernels can follow them. They cannot keep a radius around a moving mean."""
    space, points = items.problem.space, items.rows.points
    as_means = not space.finite and space.power == 2 and not (with_radius and items.relations.radii)
    as_means &= items.rows.factors is None or not items.outside_price
    if space.alike or (as_means and len(space.fixed) < items.n_clusters and np.prod(points.shape) <= _DENSE_VALUES):
        return Means(items, run)
    return Sites(items, run)
