"""A k-d tree that finds the centres of least squared distance + price: the nearest in a power diagram.

Each node knows its box and its least price. Lifting the centres by the roots of their prices would let a plain tree do
this, but one low price in a long tail lifts all others so high that it then prunes nothing.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import inlined_kernel, kernel, uint64

# A leaf has at most so many centres, and more than half as many.
_LEAF = 16
# A search keeps at most one node waiting for each level, and no tree has this many.
_DEEPEST = 64


class PricedTree(NamedTuple):
    """A full binary tree, in which node i has the children 2i and 2i + 1, and the root is node 1.

    Attributes:
        low, high, least: each node's box, and its least price.
        names, centers, prices: leaves × places. A spare place has an infinite price.
    """

    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    names: np.ndarray
    centers: np.ndarray
    prices: np.ndarray

    @classmethod
    def of(cls, centers: np.ndarray, prices: np.ndarray) -> "PricedTree":
        k, levels = len(centers), ((len(centers) - 1) // _LEAF).bit_length()
        places = np.arange(-(-k // 2**levels) * 2**levels)[None]
        for _ in range(levels):
            own = centers[places % k]
            along = np.take_along_axis(own, own.var(axis=1).argmax(axis=1)[:, None, None], axis=2)[:, :, 0]
            places = np.take_along_axis(places, along.argsort(axis=1, kind="stable"), axis=1)
            places = places.reshape(2 * len(places), -1)
        names = places % k
        own, paid = centers[names].astype(np.float64), np.where(places < k, prices[names], np.inf)
        return cls(_folded(np.minimum, own), _folded(np.maximum, own), _folded(np.minimum, paid), names, own, paid)

    def cheapest(self, points: np.ndarray, count: int) -> np.ndarray:
        """Points × `count` centres, the cheapest first. There must be so many."""
        found = np.empty((len(points), count), np.int64)
        _search(self, np.array(points, np.float64, order="C"), found)
        return found


def _folded(extreme: np.ufunc, by_place: np.ndarray) -> np.ndarray:
    """For each node, the extreme of the places below it. Entry 0 belongs to no node."""
    levels = [extreme.reduce(by_place, axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, extreme(levels[0][::2], levels[0][1::2]))
    return np.concatenate([levels[0], *levels])


@inlined_kernel
def insert_sorted(keys: np.ndarray, found: np.ndarray, row: int, key: float, name: int) -> None:
    """Put a key that is below the last of the sorted `keys` in its place, and its name likewise in `found[row]`."""
    place = len(keys) - 1
    while place and key < keys[place - 1]:
        keys[place], found[row, place] = keys[place - 1], found[row, place - 1]
        place -= 1
    keys[place], found[row, place] = key, name


@inlined_kernel
def _floor(tree: PricedTree, node: int, points: np.ndarray, row: int) -> float:
    """No centre below this node costs the row less."""
    squared = 0.0
    for f in range(uint64(points.shape[1])):
        gap = max(max(tree.low[node, f] - points[row, f], points[row, f] - tree.high[node, f]), 0.0)
        squared += gap * gap
    return squared + tree.least[node]


@inlined_kernel
def _scan(tree: PricedTree, leaf: int, points: np.ndarray, row: int, values: np.ndarray, found: np.ndarray) -> None:
    """Merge a leaf's centres into the row's sorted list."""
    for place in range(uint64(tree.names.shape[1])):
        squared = 0.0
        for f in range(uint64(points.shape[1])):
            gap = tree.centers[leaf, place, f] - points[row, f]
            squared += gap * gap
        value = squared + tree.prices[leaf, place]
        if value < values[len(values) - 1]:
            insert_sorted(values, found, row, value, tree.names[leaf, place])


@kernel
def _search(tree: PricedTree, points: np.ndarray, found: np.ndarray) -> None:
    """Depth first, with the more promising child first."""
    n_leaves, values = len(tree.names), np.empty(found.shape[1])
    nodes, floors = np.empty(_DEEPEST, np.int64), np.empty(_DEEPEST)
    for row in range(uint64(len(points))):
        for at in range(len(values)):
            values[at], found[row, at] = np.inf, at
        nodes[0], floors[0], waiting = 1, -np.inf, 1
        while waiting:
            waiting -= 1
            node = nodes[waiting]
            if floors[waiting] >= values[-1]:
                continue
            if node >= n_leaves:
                _scan(tree, uint64(node - n_leaves), points, row, values, found)
                continue
            left, right = _floor(tree, uint64(2 * node), points, row), _floor(tree, uint64(2 * node + 1), points, row)
            nodes[waiting], floors[waiting] = 2 * node + (left <= right), max(left, right)
            nodes[waiting + 1], floors[waiting + 1] = 2 * node + (left > right), min(left, right)
            waiting += 2
