"""The spectral bound for k-means: k centres span k − 1 directions, so the scatter along all the others is left."""

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.data.rows import Block, Rows, total

MOST_FEATURES = 1500


class Spectrum:
    """The rows' weighted mean, and their principal axes (columns) with the scatter along each, largest first."""

    def __init__(self, rows: Rows, run: Run) -> None:
        sums, weight = total(rows.map(lambda block: (block.full_weights @ block.points, block.full_weights.sum()), run))
        self.mean = sums / weight

        def moments(block: Block) -> tuple[np.ndarray, np.ndarray]:
            first, second = np.zeros(len(sums)), np.zeros((len(sums), len(sums)))
            step = max(2**20 // len(sums), 1)
            for start in range(0, len(block), step):
                require_time(run)
                points, weights = block.points[start : start + step], block.full_weights[start : start + step]
                centred = (points.toarray() if sparse.issparse(points) else points) - self.mean
                first += weights @ centred
                second += centred.T @ (centred * weights[:, None])
            return first, second

        # The first moment is what rounding left of the mean.
        first, second = total(rows.map(moments, run))
        scatter, axes = np.linalg.eigh(second - np.outer(first, first) / weight)
        self.scatter, self.axes = scatter[::-1], axes[:, ::-1]
        self._error = float(4 * np.finfo(float).eps * (len(rows) + 1000) * len(sums) * np.trace(second))

    def beyond(self, directions: int) -> float:
        """At least this much scatter lies outside any flat of so many dimensions."""
        return max(float(self.scatter[directions:].sum()) - self._error, 0.0)
