"""Boxes for very many rows: prices are sought on a coreset and spread to all rows, on which alone they are proved."""

import numpy as np
from scipy.spatial import KDTree

from equiclust.bounds.clock import TimedRows, require_time
from equiclust.bounds.lagrangian.ascent import Pool
from equiclust.bounds.lagrangian.boxes import Boxes
from equiclust.bounds.lagrangian.relaxation import Relaxation, RowPrices
from equiclust.coresets.partition import CellPartition
from equiclust.coresets.summarise import one_row_a_cell
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean


class GuidedBoxes(Boxes):
    """A sample's boxes, whose proofs are those of all rows. `own_costs` are every row's in a good clustering."""

    def __init__(
        self, relaxation: Relaxation, points: np.ndarray, power: int, anchors: np.ndarray, own_costs: np.ndarray
    ) -> None:
        space, rows = Euclidean(power), TimedRows(ArrayRows(points, relaxation.classes, relaxation.weights))
        guiding, cells = relaxation.parameters.guiding, relaxation.parameters.cells
        classes, run = np.arange(len(relaxation.starts) - 1, dtype=np.int32), relaxation.run
        partition = CellPartition.of(
            space, rows, classes, relaxation.total, len(anchors), guiding.sample_rows, 0, run, cells
        )
        sample = one_row_a_cell(space, partition, run).sample
        sample = sample.take(np.argsort(sample.indices))
        self.rows = sample.indices
        super().__init__(relaxation.of_rows(self.rows, sample.weights), sample.points, power, anchors)
        self._all, self._own = Boxes(relaxation, points, power, anchors), own_costs
        self._neighbors = np.empty((len(points), guiding.neighbors), np.int32)
        for t in np.flatnonzero(np.diff(relaxation.starts)):
            first, last = self.relaxation.starts[t : t + 2]
            tree, ranks = KDTree(self._points[first:last]), np.arange(guiding.neighbors) % (last - first) + 1
            for start in range(relaxation.starts[t], relaxation.starts[t + 1], guiding.sample_rows):
                require_time(relaxation.run)
                block = slice(start, min(start + guiding.sample_rows, relaxation.starts[t + 1]))
                self._neighbors[block] = first + tree.query(points[block], ranks, eps=1)[1]

    def prove(self, pool: Pool, prices: RowPrices, wanted: float, rounds: float) -> float:
        # Price minus own cost varies slowly in space, so each row takes that difference from its sampled neighbours.
        beyond = (prices.values - self._own[self.rows])[self._neighbors].mean(axis=1)
        centers = pool.centers[: self._all.pool_size]
        few = Pool(centers, self._all.costs(centers), pool.multipliers[:, : len(centers)].copy())
        values = self._all.relaxation.pairs.averaged(self._own + beyond)
        return self._all.prove(few, RowPrices(values, prices.smoothing), wanted, rounds)
