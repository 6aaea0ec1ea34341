"""From any rows to a sample of a given size or error. Building, reducing and streaming all come here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._run import Run
from equiclust.constraints.groups import renumber
from equiclust.coresets.balancing import balanced_sample, cell_moments
from equiclust.coresets.distortion import Distortion, measurable, moving_costs, trackable, tracked_moves
from equiclust.coresets.error import probed_error
from equiclust.coresets.faithful import draws_per_cell, ring_sample
from equiclust.coresets.geometry import Geometry
from equiclust.coresets.parameters import CoresetParameters
from equiclust.coresets.partition import CellPartition, Located
from equiclust.coresets.rings import everything
from equiclust.coresets.sample import Sample, join_points
from equiclust.data.rows import ArrayRows, Rows, take_points
from equiclust.geometry.base import Space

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
        distortion = Distortion.joined([part.distortion for part in parts], [len(part) for part in parts])
        return cls(Sample.join(join_points, [part.sample for part in parts]), distortion)

    def changed(self, **changes: Any) -> "Summary":
        """With other fields in its sample."""
        return replace(self, sample=replace(self.sample, **changes))


@dataclass(frozen=True)
class Target:
    """How much to keep: `size` rows, enough for a measured `error`, what the paper asks for `epsilon`, or a default."""

    n_clusters: int
    parameters: CoresetParameters
    size: int | None = None
    epsilon: float | None = None
    error: float | None = None

    @classmethod
    def of(cls, n_clusters: Any, size: Any, epsilon: Any, error: Any = None) -> "Target":
        """From a user's arguments, which are checked here."""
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
        return cls(int(n_clusters), CoresetParameters(), size and int(size), *fractions)

    def rows(self, n_classes: int) -> int:
        """The cap on the rows."""
        if self.size is not None and self.size < n_classes:
            raise ValueError(
                f"size={self.size:,} is below the number of classes (combinations of groups), which is {n_classes:,}, "
                f"and each needs a row. Use size={n_classes} or more, or merge rare groups."
            )
        sizes = self.parameters.sizes
        return self.size or max(
            sizes.fewest_rows, sizes.rows_per_cluster * self.n_clusters, sizes.rows_per_class * n_classes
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
    k, size, parameters = target.n_clusters, target.rows(int(np.count_nonzero(totals))), target.parameters
    if target.error is not None:
        found = _within_error(space, rows, totals, k, size, target.error, seed, run, parameters)
    elif target.epsilon is None:
        found = _of_size(space, rows, totals, k, size, seed, run, parameters, carried)
    else:
        dimension = 0 if space.finite else next(rows.map(lambda block: block.points.shape[1], run))
        draws = draws_per_cell(k, max(n, len(rows)), target.epsilon, space.power, dimension, parameters.paper.constant)
        if len(rows) <= draws:
            return _of_size(space, rows, totals, k, draws, seed, run, parameters, carried)
        weight = float(totals.sum())
        sample, moved = ring_sample(space, rows, len(totals), weight, whole, k, draws, seed, run, parameters)
        found = Summary(sample, carried.then(moved, space.power))
    return found.take(np.argsort(found.sample.indices))


def _of_size(
    space: Space,
    rows: Rows,
    totals: np.ndarray,
    k: int,
    size: int,
    seed: int,
    run: Run,
    parameters: CoresetParameters,
    carried: Distortion,
) -> Summary:
    classes = np.arange(len(totals), dtype=np.int32)
    if len(rows) <= size:
        sample = everything(space, rows, classes, run)
        return Summary(sample, carried.take(sample.indices))
    partition = CellPartition.of(space, rows, classes, float(totals.sum()), k, size, seed, run, parameters.cells)
    return one_row_a_cell(space, partition, run, carried)


def one_row_a_cell(space: Space, partition: CellPartition, run: Run, carried: Distortion = _UNMOVED) -> Summary:
    """A row of each cell that has any weight, which stands for all of the cell's rows."""
    cells = partition.cells
    if cells.tree is None:
        return Summary(cells.sample, carried.take(cells.sample.indices))
    if trackable(space, cells.unordered.points):
        found = _with_offsets(partition, carried, run)
    else:
        found = _with_moving_costs(space, partition, carried, run)
    return found.take(np.flatnonzero(found.sample.weights))


def _with_moving_costs(space: Space, partition: CellPartition, carried: Distortion, run: Run) -> Summary:
    """One pass chooses the rows, and another measures the moves to them."""
    n_cells = len(partition)
    weights, moments = partition.total(lambda rows: cell_moments(rows, n_cells), run)
    sample = balanced_sample(partition, weights, moments)
    stand_ins = sample.points

    def moved(rows: Located) -> float:
        return float(rows.weights @ moving_costs(space, rows.points, stand_ins, rows.cells))

    return Summary(sample, carried.then(partition.total(moved, run) if measurable(space) else None, space.power))


def _with_offsets(partition: CellPartition, carried: Distortion, run: Run) -> Summary:
    """With offsets one pass is enough: rows move to the first of their cell, and from there to the chosen row."""
    cells, n_cells = partition.cells, len(partition)
    firsts = take_points(cells.unordered.points, cells.order[cells.starts]).astype(np.float64, order="C")

    def sums(rows: Located) -> tuple:
        moves = tracked_moves(rows.points, rows.weights, carried.take(rows.positions).offsets, firsts, rows.cells)
        return *cell_moments(rows, n_cells), *moves

    weights, moments, squares, crossed, offsets = partition.total(sums, run)
    sample = balanced_sample(partition, weights, moments)
    last_moves = tracked_moves(
        firsts, weights, offsets, sample.points.astype(np.float64, order="C"), np.arange(n_cells)
    )
    return Summary(sample, carried.then_tracked(squares, crossed, offsets).then_tracked(*last_moves))


def _within_error(
    space: Space,
    rows: Rows,
    totals: np.ndarray,
    k: int,
    default_size: int,
    error: float,
    seed: int,
    run: Run,
    parameters: CoresetParameters,
) -> Summary:
    """The first of ever larger summaries whose measured error is small enough. At worst, it keeps every row."""
    sizes = parameters.sizes
    size, allowed = int(sizes.first_share * default_size), sizes.margin * error
    while True:
        found = _of_size(space, rows, totals, k, size, seed, run, parameters, _UNMOVED)
        if size >= len(rows) or found.distortion.bound == 0:
            return found
        measured = probed_error(space, rows, found.sample, k, seed, run, parameters.probing)
        if measured <= allowed:
            return found
        size = int(size * np.clip((measured / allowed) ** (1 / sizes.decay), sizes.least_step, sizes.most_step))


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
