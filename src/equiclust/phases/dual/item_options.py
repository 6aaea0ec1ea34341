"""Each item's cheapest clusters, at given centres and prices."""

from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel
from equiclust._run import Run
from equiclust.data.rows import even_slices
from equiclust.geometry.base import Centers
from equiclust.model.item_costs import costs_in_clusters
from equiclust.model.items import Items
from equiclust.phases.dual.priced_tree import PricedTree, insert_sorted

# Costs that are held at a time.
_BLOCK_CELLS = 2**19
# A k-d tree is as quick as a scan from so many clusters on.
_TREE_CLUSTERS = 64
# It is so only in at most so many dimensions.
_TREE_FEATURES = 12
# Rows that a thread looks up in it at a time.
_TREE_ROWS = 4096


class Options(NamedTuple):
    """Items × options, the cheapest first at the prices. `costs` leave the prices out, and are inf where barred."""

    clusters: np.ndarray
    costs: np.ndarray


@kernel
def least_columns(table: np.ndarray, count: int) -> np.ndarray:
    """Each row's `count` least entries, in order. A negative entry comes after all the others, by its size."""
    found, keys = np.zeros((len(table), count), np.int64), np.empty(count)
    for row in range(len(table)):
        for place in range(count):
            keys[place] = np.inf
        for column in range(table.shape[1]):
            key = table[row, column] if table[row, column] >= 0 else 1e100 * (1 - table[row, column])
            if key < keys[count - 1]:
                insert_sorted(keys, found, row, key, column)
    return found


def suits_tree(items: Items) -> bool:
    """Whether items differ only in their place, so that each centre has one price for all of them."""
    space, points, amounts = items.problem.space, items.rows.points, items.resources.amounts
    if space.finite or space.power != 2 or items.merged or not isinstance(points, np.ndarray):
        return False
    if items.n_clusters < _TREE_CLUSTERS or not 0 < points.shape[1] <= _TREE_FEATURES:
        return False
    if items.relations.radii or len(items.relations.pins.item) or items.outside or amounts.nnz < np.prod(amounts.shape):
        return False
    dense = amounts.data.reshape(amounts.shape)
    return bool((dense == dense[0]).all() and (items.masses == items.masses[0]).all())


def cheapest_clusters(items: Items, centers: Centers, prices: np.ndarray | None, count: int, run: Run) -> Options:
    """`prices` are labels × resources, or None. Breaches with no price are not counted."""
    n, count, amounts = len(items), min(count, items.n_labels), items.resources.amounts
    if suits_tree(items):
        paid = np.zeros(len(centers)) if prices is None else prices @ amounts.data[: amounts.shape[1]]
        return _by_tree(items, centers, paid, count, run)
    by_resource = None if prices is None else np.ascontiguousarray(prices.T)

    def of_block(chosen: slice) -> Options:
        costs, _, barred = costs_in_clusters(items, centers, chosen)
        priced = costs if by_resource is None else costs + amounts[chosen] @ by_resource
        priced = priced - priced.min(axis=1, keepdims=True)
        clusters = least_columns(np.ascontiguousarray(np.where(barred, -1 - priced, priced)), count)
        return Options(clusters, np.take_along_axis(np.where(barred, np.inf, costs), clusters, axis=1))

    blocks = even_slices(n, min(len(items.rows) * len(centers) // _BLOCK_CELLS + 1, n))
    return Options(*map(np.concatenate, zip(*run.map(of_block, blocks), strict=True)))


def _by_tree(items: Items, centers: Centers, paid: np.ndarray, count: int, run: Run) -> Options:
    """`paid` is what any one item pays in each cluster."""
    points, weight = items.rows.points, items.masses[0]
    tree = PricedTree.of(centers, paid / weight)

    def of_block(chosen: slice) -> Options:
        own = points[chosen].astype(np.float64)
        clusters = tree.cheapest(own, count)
        return Options(clusters, weight * ((own[:, None] - centers[clusters]) ** 2).sum(axis=2))

    blocks = even_slices(len(items), len(items) // _TREE_ROWS + 1)
    return Options(*map(np.concatenate, zip(*run.map(of_block, blocks), strict=True)))
