"""The spectral bound for k-means: k centres span k − 1 directions, so the scatter along all the others is left."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds.clock import Deadline
from equiclust.bounds.lagrangian.relaxation import summing_error
from equiclust.data.rows import Block, Points, Rows

# With more features, the scatter matrix and its eigenvalues take longer than a time limit allows for.
MOST_FEATURES = 1500
# Values that are made dense at a time (8 MB).
_AT_ONCE = 2**20


def centred(points: Points, mean: np.ndarray, deadline: Deadline) -> Iterator[tuple[slice, np.ndarray]]:
    """A few rows at a time, dense and less the mean."""
    step = max(_AT_ONCE // len(mean), 1)
    for start in range(0, points.shape[0], step):
        deadline.require_time()
        some = points[start : start + step]
        yield slice(start, start + step), (some.toarray() if sparse.issparse(some) else some) - mean


class Spectrum:
    """The rows' weighted mean, and their principal axes (columns) with the scatter along each, largest first.

    Attributes:
        error: more than rounding can have changed the scatter, over all axes.
    """

    def __init__(self, rows: Rows, run: Run) -> None:
        sums, self.weight = rows.total(lambda block: (block.full_weights @ block.points, block.full_weights.sum()), run)
        self.mean = mean = sums / self.weight
        deadline = Deadline.of(run)

        def moments(block: Block) -> tuple[np.ndarray, np.ndarray]:
            first, second, weights = np.zeros(len(mean)), np.zeros((len(mean), len(mean))), block.full_weights
            for some, offsets in centred(block.points, mean, deadline):
                first += weights[some] @ offsets
                second += offsets.T @ (offsets * weights[some, None])
            return first, second

        # The first moment is what rounding left of the mean.
        first, second = rows.total(moments, run)
        scatter, axes = np.linalg.eigh(second - np.outer(first, first) / self.weight)
        self.scatter, self.axes = scatter[::-1], axes[:, ::-1]
        self.error = summing_error(len(rows)) * len(mean) * float(np.trace(second))

    def beyond(self, directions: int) -> float:
        """At least this much scatter lies outside any flat of so many dimensions."""
        return max(float(self.scatter[directions:].sum()) - self.error, 0.0)

    def project(self, points: Points, n_axes: int) -> np.ndarray:
        """Coordinates on the leading axes, which are shortened a little since rounding leaves them not quite unit."""
        axes = self.axes[:, :n_axes] * (1 - 1e-9)
        return points @ axes - self.mean @ axes if sparse.issparse(points) else (points - self.mean) @ axes

    @property
    def projection_error(self) -> float:
        """More than rounding moves the rows in `project`, as a root mean square."""
        squared_norm = abs(self.scatter.sum()) / self.weight + self.mean @ self.mean
        return 1e-15 * len(self.mean) * float(squared_norm) ** 0.5
