"""The tree of cuts behind a sample's cells, which finds a cell for any other row of the data."""

from dataclasses import dataclass

import numpy as np

from equiclust._jit import kernel
from equiclust.coresets.rings import N_RINGS, nearest_anchor, ring_of
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space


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


@kernel
def _descend(
    columns: np.ndarray, cuts: np.ndarray, first_cut: np.ndarray, next_cut: np.ndarray, cells: np.ndarray
) -> None:
    """Move each row from its root cell down to a leaf. A cell's cuts are chained by `next_cut`, and end in -1."""
    n_roots = len(first_cut) - len(cuts)
    for i in range(len(cells)):
        cut = first_cut[cells[i]]
        while cut >= 0:
            if columns[int(cuts[cut, 1]), i] > cuts[cut, 2]:
                cells[i] = n_roots + cut
                cut = first_cut[n_roots + cut]
            else:
                cut = next_cut[cut]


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

    def locate(self, points: Points, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's leaf, and its coordinates (axes × rows). The leaf is of the row's class, if the sample had it."""
        rings = self.rings
        keys = rings.keys(classes, *nearest_anchor(rings.space, points, rings.anchors))
        first_of_class = np.searchsorted(self.roots, keys - keys % rings.keys_per_class)
        cells = np.maximum(np.searchsorted(self.roots, keys, "right") - 1, first_of_class)
        np.minimum(cells, len(self.roots) - 1, out=cells)
        columns = np.ascontiguousarray(rings.space.embed(points, rings.anchors).T * self.scale, np.float32)
        _descend(columns, self.cuts, *self._chains(), cells)
        return np.argsort(np.argsort(self.starts))[cells], columns

    def _chains(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's first cut, and for each cut the next one of the same cell."""
        parents = self.cuts[:, 0].astype(np.int64)
        order = np.argsort(parents, kind="stable")
        first_cut, next_cut = np.full(len(self.starts), -1), np.full(len(parents), -1)
        divided, first = np.unique(parents, return_index=True)
        first_cut[divided] = first
        followed = parents[order[:-1]] == parents[order[1:]]
        next_cut[order[:-1][followed]] = order[1:][followed]
        return first_cut, next_cut
