"""Each item's cheapest clusters, at given centres and prices."""

from typing import NamedTuple

import numpy as np

from equiclust._run import Run
from equiclust.data.rows import even_slices
from equiclust.geometry.base import Centers
from equiclust.model.items import Items
from equiclust.phases.local_search.division import out_of_reach
from equiclust.phases.local_search.nearness import least_columns
from equiclust.phases.local_search.priced_tree import PricedTree

# Costs that are held at a time.
_BLOCK_CELLS = 2**19
# A k-d tree is as quick as a scan from so many clusters on, in at most so many dimensions.
_TREE_CLUSTERS, _TREE_FEATURES = 64, 12
# Rows that a thread looks up in it at a time.
_TREE_ROWS = 4096


class Options(NamedTuple):
    """Items × options, the cheapest first at the prices. `costs` leave the prices out, and are inf out of reach."""

    clusters: np.ndarray
    costs: np.ndarray


def suits_tree(items: Items) -> bool:
    """Whether items differ only in their place, so that each centre has one price for all of them."""
    space, points = items.problem.space, items.rows.points
    if space.finite or space.power != 2 or items.merged or not isinstance(points, np.ndarray):
        return False
    alike = (items.amounts == items.amounts[0]).all() and (items.weights == items.weights[0]).all()
    plain = items.links.radius == np.inf and 0 < points.shape[1] <= _TREE_FEATURES
    return bool(alike and plain and items.n_clusters >= _TREE_CLUSTERS)


def item_costs(items: Items, centers: Centers, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some items × centres: the costs, and where the centre is out of reach."""
    members = items.members[chosen] if items.merged else None
    rows = chosen if members is None else members.indices.astype(np.int64)
    costs = items.problem.space.costs(items.rows.points, centers, rows).T
    barred, costs = out_of_reach(items, costs), costs * items.row_weights[rows, None]
    if members is None:
        return costs, barred
    return np.add.reduceat(costs, members.indptr[:-1]), np.logical_or.reduceat(barred, members.indptr[:-1])


def cheapest_clusters(items: Items, centers: Centers, prices: np.ndarray | None, count: int, run: Run) -> Options:
    """`prices` are clusters × resources, or None."""
    prices = np.zeros(items.low.shape) if prices is None else prices
    n, count = len(items), min(count, items.n_clusters)
    if suits_tree(items):
        return _by_tree(items, centers, prices, count, run)

    def of_block(chosen: slice) -> Options:
        costs, barred = item_costs(items, centers, np.arange(chosen.start, chosen.stop))
        priced = costs + items.amounts[chosen] @ prices.T
        priced -= priced.min(axis=1, keepdims=True)
        clusters = least_columns(np.ascontiguousarray(np.where(barred, -1 - priced, priced)), count)
        return Options(clusters, np.take_along_axis(np.where(barred, np.inf, costs), clusters, axis=1))

    blocks = even_slices(n, min(len(items.rows) * len(centers) // _BLOCK_CELLS + 1, n))
    return Options(*map(np.concatenate, zip(*run.map(of_block, blocks), strict=True)))


def _by_tree(items: Items, centers: Centers, prices: np.ndarray, count: int, run: Run) -> Options:
    points, weight = items.rows.points, items.weights[0]
    tree = PricedTree.of(centers, prices @ items.amounts[0] / weight)

    def of_block(chosen: slice) -> Options:
        own = points[chosen].astype(np.float64)
        clusters = tree.cheapest(own, count)
        return Options(clusters, weight * ((own[:, None] - centers[clusters]) ** 2).sum(axis=2))

    blocks = even_slices(len(items), len(items) // _TREE_ROWS + 1)
    return Options(*map(np.concatenate, zip(*run.map(of_block, blocks), strict=True)))
