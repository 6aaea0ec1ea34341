"""The tree of cuts behind a sample's cells, which finds a cell for any other row of the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel, uint64
from equiclust.coresets.rings import N_RINGS, nearest_anchor, ring_of
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space

# Rows that go down the tree side by side, so that the processor need not wait for one row's next node.
_STRIP = 256


@dataclass(frozen=True, eq=False)
class Rings:
    """The paper's cells: one for each class, anchor and ring. `mean_cost` is the cost at which ring 0 ends."""

    space: Space
    anchors: Centers
    mean_cost: float

    def keys(self, classes: np.ndarray, anchor: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """Numbers that sort rows by class, then by nearest anchor, and then by ring."""
        ring = ring_of(cost, self.mean_cost, self.space.power)
        return (classes.astype(np.int64) * len(self.anchors) + anchor) * N_RINGS + ring

    @property
    def keys_per_class(self) -> int:
        return len(self.anchors) * N_RINGS


class _Nodes(NamedTuple):
    """A binary tree in arrays. The leaves come first, and each cut is one more node.

    Attributes:
        axes, thresholds: for each cut.
        children: cuts × 2, the nodes for the rows below and above the threshold.
        tops: the first node of each root cell.
    """

    axes: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    tops: np.ndarray


@kernel
def _descend(coordinates: np.ndarray, nodes: _Nodes, n_leaves: int, at: np.ndarray) -> None:
    """Move each row from its node in `at` down to a leaf. No branch depends on a row, as it could not be predicted."""
    axes, thresholds, children = nodes.axes, nodes.thresholds, nodes.children
    moving = np.empty(_STRIP + 1, np.uint64)
    for start in range(0, len(at), _STRIP):
        count = uint64(0)
        for i in range(start, min(start + _STRIP, len(at))):
            moving[count] = i
            count += uint64(at[i] >= n_leaves)
        while count:
            left = uint64(0)
            for place in range(count):
                row = moving[place]
                cut = uint64(at[row] - n_leaves)
                # The cuts were made in float32.
                above = np.float32(coordinates[row, uint64(axes[cut])]) > thresholds[cut]
                at[row] = node = children[cut, uint64(above)]
                moving[left] = row
                left += uint64(node >= n_leaves)
            count = left


@dataclass(frozen=True, eq=False)
class CutTree:
    """Root cells, which are runs of the rings' keys, and the cuts that divided them.

    Attributes:
        scale: what the space's embedding was multiplied by, so that float32 holds it.
        roots: the first key of each root cell, ascending.
        cuts: for each cut in turn, its cell, its axis and its threshold. The rows above that form the next new cell.
        starts: where each cell starts among the sample's ordered rows. Leaves are numbered in that order.
    """

    rings: Rings
    scale: float
    roots: np.ndarray
    cuts: np.ndarray
    starts: np.ndarray

    def coordinates(self, points: Points) -> np.ndarray:
        """Rows × the axes that the tree cuts."""
        embedded = np.ascontiguousarray(self.rings.space.embed(points, self.rings.anchors), np.float64)
        embedded *= self.scale
        return embedded

    def locate(self, points: Points, classes: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Each row's leaf. It is of the row's class, if the sample had that class."""
        rings, nodes = self.rings, self._nodes
        keys = rings.keys(classes, *nearest_anchor(rings.space, points, rings.anchors))
        n_keys = int(keys.max(initial=0)) + 1
        # Looking every key up once is quicker than a search for each row, unless there are very many classes.
        at = self._top_nodes(np.arange(n_keys)).take(keys) if n_keys < len(keys) else self._top_nodes(keys)
        _descend(coordinates, nodes, len(self.starts), at)
        return at

    def _top_nodes(self, keys: np.ndarray) -> np.ndarray:
        first_of_class = np.searchsorted(self.roots, keys - keys % self.rings.keys_per_class)
        roots = np.maximum(np.searchsorted(self.roots, keys, "right") - 1, first_of_class)
        return self._nodes.tops.take(roots, mode="clip")

    @cached_property
    def _nodes(self) -> _Nodes:
        """Rows below a cut meet the next cut of the same cell, and rows above it the first cut of the new cell."""
        n_leaves, parents = len(self.starts), self.cuts[:, 0].astype(np.int64)
        leaves = np.argsort(np.argsort(self.starts))
        first_node, below = leaves.copy(), leaves[parents]
        divided, first_cut = np.unique(parents, return_index=True)
        first_node[divided] = n_leaves + first_cut
        order = np.argsort(parents, kind="stable")
        followed = parents[order[:-1]] == parents[order[1:]]
        below[order[:-1][followed]] = n_leaves + order[1:][followed]
        children = np.column_stack([below, first_node[len(self.roots) :]])
        return _Nodes(self.cuts[:, 1].astype(np.int64), self.cuts[:, 2].copy(), children, first_node[: len(self.roots)])
