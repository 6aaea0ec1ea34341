"""From any rows to a sample of a given size or error. Building, reducing and streaming all come here."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._run import Run
from equiclust.constraints.groups import renumber
from equiclust.coresets.balancing import balanced_rows
from equiclust.coresets.distortion import in_turn, measurable, moving_costs
from equiclust.coresets.error import probed_error
from equiclust.coresets.faithful import draws_per_cell, ring_sample
from equiclust.coresets.geometry import Geometry
from equiclust.coresets.partition import Located, Partition
from equiclust.coresets.rings import everything
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows, Rows
from equiclust.geometry.base import Space

# By default a summary has the largest of: a number of rows, so many for each cluster, and so many for each class.
_DEFAULT_ROWS, _ROWS_PER_CLUSTER, _ROWS_PER_CLASS = 3000, 100, 20


@dataclass(frozen=True)
class Growth:
    """How a summary's size is raised until its error is small enough.

    Attributes:
        first_share: the first size, as a part of the default one.
        margin: the part of the error asked for that the probes may find. Other centres and counts will find more.
        decay: the error falls about as the size to the power −decay, on tables of 5 to 20 features.
        least_step, most_step: limits on the factor from one size to the next, since each measurement is noisy.
    """

    first_share: float = 0.1
    margin: float = 0.6
    decay: float = 0.8
    least_step: float = 1.2
    most_step: float = 4.0


@dataclass(frozen=True, eq=False)
class Summary:
    """A sample and its distortion, in the units of its weights; None where that is not known."""

    sample: Sample
    distortion: float | None


@dataclass(frozen=True)
class Target:
    """How much to keep: `size` rows, enough for a measured `error`, what the paper asks for `epsilon`, or a default."""

    n_clusters: int
    size: int | None = None
    epsilon: float | None = None
    error: float | None = None

    @classmethod
    def of(cls, n_clusters: Any, size: Any, epsilon: Any, error: Any = None) -> "Target":
        require_count("n_clusters", n_clusters)
        require_count("size", size, None)
        if size is not None and epsilon is not None:
            raise ValueError("Give size (a cap on the rows) or epsilon (the paper's error), but not both.")
        if epsilon is not None and not (isinstance(epsilon, Real) and 0 < float(epsilon) <= 1):
            raise ValueError(f"epsilon must be above 0 and at most 1, such as 0.1 for 10%; got {epsilon!r}.")
        if error is not None and (size is not None or epsilon is not None):
            raise ValueError("error picks the size by itself. Leave out size and epsilon.")
        if error is not None and not (isinstance(error, Real) and 0 < float(error) < 1):
            raise ValueError(f"error must be above 0 and below 1, such as 0.01 for 1%; got {error!r}.")
        fractions = (None if given is None else float(given) for given in (epsilon, error))
        return cls(int(n_clusters), size and int(size), *fractions)

    def rows(self, n_classes: int) -> int:
        """The cap on the rows."""
        if self.size is not None and self.size < n_classes:
            raise ValueError(
                f"size={self.size:,} is below the number of classes (combinations of groups), which is {n_classes:,}, "
                f"and each needs a row. Use size={n_classes} or more, or merge rare groups."
            )
        return self.size or max(_DEFAULT_ROWS, _ROWS_PER_CLUSTER * self.n_clusters, _ROWS_PER_CLASS * n_classes)


def summarise(
    space: Space, rows: Rows, totals: np.ndarray, whole: bool, target: Target, seed: int, run: Run, n: float = 0
) -> Summary:
    """Rows that keep the weight of each class, in the order of the data.

    Args:
        totals: each class's weight.
        whole: whether every weight is a whole number.
        n: the paper's n, where it is more than the number of rows here.
    """
    k, size = target.n_clusters, target.rows(int(np.count_nonzero(totals)))
    if target.error is not None:
        found = _within_error(space, rows, totals, k, size, target.error, seed, run)
    elif target.epsilon is None:
        found = _of_size(space, rows, totals, k, size, seed, run)
    else:
        dimension = 0 if space.finite else next(rows.map(lambda block: block.points.shape[1], run))
        draws = draws_per_cell(k, max(n, len(rows)), target.epsilon, space.power, dimension)
        if len(rows) <= draws:
            return _of_size(space, rows, totals, k, draws, seed, run)
        found = Summary(*ring_sample(space, rows, len(totals), float(totals.sum()), whole, k, draws, seed, run))
    return replace(found, sample=found.sample.take(np.argsort(found.sample.indices)))


def _of_size(space: Space, rows: Rows, totals: np.ndarray, k: int, size: int, seed: int, run: Run) -> Summary:
    classes = np.arange(len(totals), dtype=np.int32)
    if len(rows) <= size:
        return Summary(everything(space, rows, classes, run), 0.0)
    return one_row_a_cell(space, Partition.of(space, rows, classes, float(totals.sum()), k, size, seed, run), run)


def one_row_a_cell(space: Space, partition: Partition, run: Run) -> Summary:
    """A row of each cell that has any weight, which stands for all of the cell's rows."""
    if partition.cells.tree is None:
        return Summary(partition.cells.sample, 0.0)
    sample = partition.cells.sample.take(*balanced_rows(partition, run))
    stand_ins = sample.points

    def moved(rows: Located) -> float:
        return float(rows.weights @ moving_costs(space, rows.points, stand_ins, rows.cells))

    distortion = partition.total(moved, run) if measurable(space) else np.inf
    return Summary(sample.take(np.flatnonzero(sample.weights)), distortion if np.isfinite(distortion) else None)


def _within_error(
    space: Space, rows: Rows, totals: np.ndarray, k: int, default_size: int, error: float, seed: int, run: Run
) -> Summary:
    """The first of ever larger summaries whose measured error is small enough. At worst, it keeps every row."""
    growth = Growth()
    size, allowed = int(growth.first_share * default_size), growth.margin * error
    while True:
        found = _of_size(space, rows, totals, k, size, seed, run)
        if size >= len(rows) or found.distortion == 0:
            return found
        measured = probed_error(space, rows, found.sample, k, seed, run)
        if measured <= allowed:
            return found
        size = int(size * np.clip((measured / allowed) ** (1 / growth.decay), growth.least_step, growth.most_step))


def reduced(geometry: Geometry, summary: Summary, target: Target, seed: int, run: Run, n: float) -> Summary:
    """A summary of a summary, which stands for `n` rows. The result depends on the classes' order alone."""
    sample = summary.sample
    space, points = geometry.around(sample.points)
    classes, weights = renumber(sample.classes)[1], sample.weights.astype(np.float64)
    rows, whole = ArrayRows(points, classes, weights), not (weights % 1).any()
    found = summarise(space, rows, np.bincount(classes, weights), whole, target, seed, run, n)
    kept = found.sample.indices
    smaller = Sample(
        geometry.kept(space, found.sample.points), sample.indices[kept], sample.classes[kept], found.sample.weights
    )
    return Summary(smaller, in_turn(summary.distortion, found.distortion, space.power))
