"""Very many rows as a few thousand cells, on which a bound is cheap. Their distortion carries it back to the rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds.clock import Deadline
from equiclust.bounds.parameters import BoundParameters
from equiclust.bounds.semidefinite.spectral import centred
from equiclust.coresets.distortion import moving_costs
from equiclust.coresets.parameters import CellParameters
from equiclust.coresets.partition import CellPartition, Located
from equiclust.coresets.summarise import one_row_a_cell
from equiclust.data.rows import ArrayRows
from equiclust.model.problem import Problem


def partition_of(problem: Problem, size: int, by_class: bool, run: Run, parameters: CellParameters) -> CellPartition:
    request = problem.request
    classes = request.merged if by_class else np.zeros_like(request.merged)
    return CellPartition.of(
        problem.space, problem.rows, classes, request.rules.total, request.n_clusters, size, 0, run, parameters
    )


def cell_means(partition: CellPartition, origin: np.ndarray, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's weight, and its mean less `origin`; 0 for a cell that has no weight."""
    n_cells, deadline = len(partition), Deadline.of(run)

    def sums(rows: Located) -> tuple[np.ndarray, np.ndarray]:
        held = sparse.csc_array((rows.weights, rows.cells, np.arange(len(rows.cells) + 1)), (n_cells, len(rows.cells)))
        found = np.zeros((n_cells, len(origin)))
        for some, offsets in centred(rows.points, origin, deadline):
            found += held[:, some] @ offsets
        return np.bincount(rows.cells, rows.weights, n_cells), found

    weights, offsets = partition.total(sums, run)
    return weights, offsets / np.where(weights > 0, weights, 1)[:, None]


def summarised(
    problem: Problem, size: int, origin: np.ndarray | None, run: Run, parameters: BoundParameters
) -> tuple[Problem, float] | None:
    """The problem on a stand-in for each cell, whose weight may be divided, and the distortion, if that is known.

    Given an `origin` near the rows, the stand-ins are the cells' means. Otherwise they are rows.
    """
    request, space = problem.request, problem.space
    by_class = request.rules.n_classes * parameters.limits.cells_per_class <= size
    partition = partition_of(problem, size, by_class, run, parameters.cells)
    if origin is None or partition.cells.tree is None:
        summary = one_row_a_cell(space, partition, run)
        sample, distortion = summary.sample, summary.distortion.bound
    else:
        weights, offsets = cell_means(partition, origin, run)
        means = origin + offsets
        distortion = partition.total(
            lambda rows: rows.weights @ moving_costs(space, rows.points, means, rows.cells), run
        )
        sample = replace(partition.cells.sample.take(partition.cells.starts, weights), points=means)
    if distortion is None:
        return None
    if not by_class:
        request = request.changed(constraints=())
    # The cells have the rules' merged classes. Each is mapped back to the first class of the data that it holds.
    classes = np.unique(request.merged, return_index=True)[1][sample.classes].astype(np.int32)
    return replace(problem, rows=ArrayRows(sample.points, classes, sample.weights), request=request), float(distortion)
