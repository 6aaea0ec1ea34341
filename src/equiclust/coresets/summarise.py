"""From any rows to a sample of a given size or error. Building, reducing and streaming all come here."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._run import Run
from equiclust.constraints.groups import renumber
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.faithful import draws_per_cell, ring_sample
from equiclust.coresets.geometry import Geometry
from equiclust.coresets.rings import everything, thin
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows, Rows
from equiclust.geometry.base import Space


@dataclass(frozen=True)
class Target:
    """How much to keep: at most `size` rows, or what the paper asks for `epsilon`, or by default a few thousand."""

    n_clusters: int
    size: int | None = None
    epsilon: float | None = None

    @classmethod
    def of(cls, n_clusters: Any, size: Any, epsilon: Any) -> "Target":
        require_count("n_clusters", n_clusters)
        require_count("size", size, None)
        if size is not None and epsilon is not None:
            raise ValueError("Give size (a cap on the rows) or epsilon (the paper's error), but not both.")
        if epsilon is not None and not (isinstance(epsilon, Real) and 0 < float(epsilon) <= 1):
            raise ValueError(f"epsilon must be above 0 and at most 1, such as 0.1 for 10%; got {epsilon!r}.")
        return cls(int(n_clusters), size and int(size), None if epsilon is None else float(epsilon))

    def rows(self, n_classes: int) -> int:
        """The cap on the rows."""
        if self.size is not None and self.size < n_classes:
            raise ValueError(
                f"size={self.size:,} is below the number of classes (combinations of groups), which is {n_classes:,}, "
                f"and each needs a row. Use size={n_classes} or more, or merge rare groups."
            )
        return self.size or max(3000, 100 * self.n_clusters, 20 * n_classes)


def cut_at_once(size: int, width: float) -> int:
    """How many rows are cut into `size` cells in one go. More are thinned first, which is cheaper and a bit worse."""
    return max(int(min(2**16, 2**20 // width)), 4 * size)


def summarise(
    space: Space, rows: Rows, totals: np.ndarray, whole: bool, target: Target, seed: int, run: Run, n: float = 0
) -> Sample:
    """Rows that keep the weight of each class, in the order of the data.

    Args:
        totals: each class's weight.
        whole: whether every weight is a whole number.
        n: the paper's n, where it is more than the number of rows here.
    """
    k, classes, weight = target.n_clusters, np.arange(len(totals), dtype=np.int32), float(totals.sum())
    size = target.rows(int(np.count_nonzero(totals)))
    if target.epsilon is not None:
        dimension = 0 if space.finite else next(rows.map(lambda block: block.points.shape[1], run))
        size = draws_per_cell(k, max(n, len(rows)), target.epsilon, space.power, dimension)
    if len(rows) <= size:
        return everything(space, rows, classes, run)
    if target.epsilon is not None:
        sample = ring_sample(space, rows, len(totals), weight, whole, k, size, seed, run)
    else:
        rng = np.random.default_rng(seed)
        sample = thin(space, rows, classes, weight, k, 2 * cut_at_once(size, rows.width), seed, run)
        sample = cut_into_cells(space, sample, k, size, rng).draw(rng)
    return sample.take(np.argsort(sample.indices))


def reduced(geometry: Geometry, sample: Sample, target: Target, seed: int, run: Run, n: float) -> Sample:
    """A sample of a sample, which stands for `n` rows. The result depends on the classes' order alone."""
    space, points = geometry.around(sample.points)
    classes, weights = renumber(sample.classes)[1], sample.weights.astype(np.float64)
    rows, whole = ArrayRows(points, classes, weights), not (weights % 1).any()
    found = summarise(space, rows, np.bincount(classes, weights), whole, target, seed, run, n)
    kept = found.indices
    return replace(
        found, points=geometry.kept(space, found.points), indices=sample.indices[kept], classes=sample.classes[kept]
    )
