"""From any rows to a sample of a given size or error. Building, reducing and streaming all come here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.groups import renumber
from equiclust.coresets.balancing import balanced_rows, cell_moments
from equiclust.coresets.distortion import Distortion, measurable, moving_costs, trackable, tracked_moves
from equiclust.coresets.error import probed_error
from equiclust.coresets.faithful import draws_per_cell, ring_sample
from equiclust.coresets.geometry import Geometry
from equiclust.coresets.partition import Located, Partition
from equiclust.coresets.rings import everything
from equiclust.coresets.sample import Sample, join_points
from equiclust.data.rows import ArrayRows, Rows, take_points
from equiclust.geometry.base import Space


@dataclass(frozen=True)
class SummarySizes(Parameters):
    """The default size of a summary, and how a size is raised until the error is small enough."""

    fewest_rows: int = 3000  # The default size is the largest of this and the next two.
    rows_per_cluster: int = 100  # Fewer give noisy means.
    rows_per_class: int = 20  # Fewer cannot follow a class's shape.
    first_share: float = fraction(0.1)  # The first size that is tried for an error, as a part of the default.
    margin: float = fraction(0.6)  # The probes may find this part of the error asked for. Other centres will find more.
    decay: float = 0.8  # The error falls about as the size to the power −decay, on tables of 5 to 20 features.
    least_step: float = 1.2  # Each size is at least this many times the last,
    most_step: float = 4.0  # and at most this many, since each measurement is noisy.


SIZES = SummarySizes()
# The distortion of rows that are the data themselves.
_UNMOVED = Distortion()


@dataclass(frozen=True, eq=False)
class Summary:
    """A sample and its distortion, in the units of its weights."""

    sample: Sample
    distortion: Distortion = _UNMOVED

    def __len__(self) -> int:
        return len(self.sample)

    def take(self, rows: np.ndarray) -> "Summary":
        return Summary(self.sample.take(rows), self.distortion.take(rows))

    @classmethod
    def joined(cls, parts: Sequence["Summary"]) -> "Summary":
        """Summaries of different rows, laid end to end."""
        samples = [part.sample for part in parts]
        columns = (
            np.concatenate([getattr(each, name) for each in samples]) for name in ("indices", "classes", "weights")
        )
        distortion = Distortion.joined([part.distortion for part in parts], [len(part) for part in parts])
        return cls(Sample(join_points([each.points for each in samples]), *columns), distortion)

    def changed(self, **changes: Any) -> "Summary":
        """With other fields in its sample."""
        return replace(self, sample=replace(self.sample, **changes))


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
        return self.size or max(
            SIZES.fewest_rows, SIZES.rows_per_cluster * self.n_clusters, SIZES.rows_per_class * n_classes
        )


def summarise(
    space: Space,
    rows: Rows,
    totals: np.ndarray,
    whole: bool,
    target: Target,
    seed: int,
    run: Run,
    n: float = 0,
    carried: Distortion = _UNMOVED,
) -> Summary:
    """Rows that keep the weight of each class, in the order of the data.

    Args:
        totals: each class's weight.
        whole: whether every weight is a whole number.
        n: the paper's n, where it is more than the number of rows here.
        carried: the distortion of the rows themselves, if they are a summary.
    """
    k, size = target.n_clusters, target.rows(int(np.count_nonzero(totals)))
    if target.error is not None:
        found = _within_error(space, rows, totals, k, size, target.error, seed, run)
    elif target.epsilon is None:
        found = _of_size(space, rows, totals, k, size, seed, run, carried)
    else:
        dimension = 0 if space.finite else next(rows.map(lambda block: block.points.shape[1], run))
        draws = draws_per_cell(k, max(n, len(rows)), target.epsilon, space.power, dimension)
        if len(rows) <= draws:
            return _of_size(space, rows, totals, k, draws, seed, run, carried)
        sample, moved = ring_sample(space, rows, len(totals), float(totals.sum()), whole, k, draws, seed, run)
        found = Summary(sample, carried.then(moved, space.power))
    return found.take(np.argsort(found.sample.indices))


def _of_size(
    space: Space, rows: Rows, totals: np.ndarray, k: int, size: int, seed: int, run: Run, carried: Distortion = _UNMOVED
) -> Summary:
    classes = np.arange(len(totals), dtype=np.int32)
    if len(rows) <= size:
        sample = everything(space, rows, classes, run)
        return Summary(sample, carried.take(sample.indices))
    partition = Partition.of(space, rows, classes, float(totals.sum()), k, size, seed, run)
    return one_row_a_cell(space, partition, run, carried)


def one_row_a_cell(space: Space, partition: Partition, run: Run, carried: Distortion = _UNMOVED) -> Summary:
    """A row of each cell that has any weight, which stands for all of the cell's rows."""
    cells = partition.cells
    if cells.tree is None:
        return Summary(cells.sample, carried.take(cells.sample.indices))
    if trackable(space, cells.unordered.points):
        found = _with_offsets(partition, carried, run)
    else:
        found = _with_moving_costs(space, partition, carried, run)
    return found.take(np.flatnonzero(found.sample.weights))


def _with_moving_costs(space: Space, partition: Partition, carried: Distortion, run: Run) -> Summary:
    """One pass chooses the rows, and another measures the moves to them."""
    cells, n_cells = partition.cells, len(partition)
    weights, moments = partition.total(lambda rows: cell_moments(rows, n_cells), run)
    sample = cells.unordered.take(cells.order[balanced_rows(cells, weights, moments)], weights)
    stand_ins = sample.points

    def moved(rows: Located) -> float:
        return float(rows.weights @ moving_costs(space, rows.points, stand_ins, rows.cells))

    return Summary(sample, carried.then(partition.total(moved, run) if measurable(space) else None, space.power))


def _with_offsets(partition: Partition, carried: Distortion, run: Run) -> Summary:
    """One pass is enough. It moves the rows to the first of each cell, and that one then moves to the chosen row."""
    cells, n_cells = partition.cells, len(partition)
    firsts = take_points(cells.unordered.points, cells.order[cells.starts]).astype(np.float64, order="C")

    def sums(rows: Located) -> tuple:
        moves = tracked_moves(rows.points, rows.weights, carried.take(rows.positions).offsets, firsts, rows.cells)
        return *cell_moments(rows, n_cells), *moves

    weights, moments, squares, crossed, offsets = partition.total(sums, run)
    sample = cells.unordered.take(cells.order[balanced_rows(cells, weights, moments)], weights)
    last_moves = tracked_moves(
        firsts, weights, offsets, sample.points.astype(np.float64, order="C"), np.arange(n_cells)
    )
    return Summary(sample, carried.then_tracked(squares, crossed, offsets).then_tracked(*last_moves))


def _within_error(
    space: Space, rows: Rows, totals: np.ndarray, k: int, default_size: int, error: float, seed: int, run: Run
) -> Summary:
    """The first of ever larger summaries whose measured error is small enough. At worst, it keeps every row."""
    size, allowed = int(SIZES.first_share * default_size), SIZES.margin * error
    while True:
        found = _of_size(space, rows, totals, k, size, seed, run)
        if size >= len(rows) or found.distortion.bound == 0:
            return found
        measured = probed_error(space, rows, found.sample, k, seed, run)
        if measured <= allowed:
            return found
        size = int(size * np.clip((measured / allowed) ** (1 / SIZES.decay), SIZES.least_step, SIZES.most_step))


def reduced(geometry: Geometry, summary: Summary, target: Target, seed: int, run: Run, n: float) -> Summary:
    """A summary of a summary, which stands for `n` rows. The result depends on the classes' order alone."""
    sample = summary.sample
    space, points = geometry.around(sample.points)
    classes, weights = renumber(sample.classes)[1], sample.weights.astype(np.float64)
    rows, whole = ArrayRows(points, classes, weights), not (weights % 1).any()
    found = summarise(space, rows, np.bincount(classes, weights), whole, target, seed, run, n, summary.distortion)
    kept = found.sample.indices
    points = geometry.kept(space, found.sample.points)
    return found.changed(points=points, indices=sample.indices[kept], classes=sample.classes[kept])
