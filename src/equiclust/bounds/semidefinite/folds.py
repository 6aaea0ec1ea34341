"""The semidefinite bound for more rows than one matrix holds: the sum of the bounds of folds.

Any clustering also clusters each fold, so it costs at least the sum of the folds' unconstrained optima. That sum is
near the true optimum if every fold mirrors the data, since no fold then has better centres of its own.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.bounds.clock import TimedRows, require_time
from equiclust.bounds.parameters import BoundParameters
from equiclust.bounds.semidefinite.admm import SemidefiniteProgram
from equiclust.bounds.semidefinite.of_rows import unconstrained_program
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.sample import Sample, anchors_of
from equiclust.data.rows import ArrayRows, Points
from equiclust.geometry.euclidean import Euclidean


class Folds:
    """Weighted rows, ready to be dealt into folds. `own_costs` are theirs in a good clustering."""

    def __init__(
        self,
        points: Points,
        weights: np.ndarray,
        own_costs: np.ndarray,
        power: int,
        k: int,
        run: Run,
        parameters: BoundParameters,
    ) -> None:
        folding = self._folding = parameters.folding
        self._admm = parameters.admm
        self._points, self._weights, self._power, self._k, self._run = points, weights, power, k, run
        self._mean_cost = float(weights @ own_costs / weights.sum())
        n, space, rng = len(weights), Euclidean(power), np.random.default_rng(0)
        sample = Sample(points, np.arange(n), np.zeros(n, np.int32), weights)
        anchors = anchors_of(space, sample.take(sample.indices[:: n // folding.pilot_rows + 1]), folding.anchors, rng)
        rows = TimedRows(ArrayRows(points, sample.classes, weights))
        mean = rows.total(lambda block: block.full_weights @ block.points, run)[None] / weights.sum()
        from_mean = np.concatenate(list(rows.map(lambda block: space.costs(block.points, mean)[0], run)))
        self._remotest_first = np.argsort(-weights * from_mean, kind="stable")
        # Wide rows are narrowed here, in a pass that watches the clock.
        narrow = np.vstack(list(rows.map(lambda block: space.embed(block.points, anchors), run)))
        n_cells = max(n // folding.rows_per_cell, 1)
        self._order = cut_into_cells(space, replace(sample, points=narrow), k, n_cells, rng, parameters.cells).order

    def _count(self, size: int) -> int:
        n_shared = int(self._folding.shared * size)
        return max(math.ceil((len(self._weights) - n_shared) / (size - n_shared)), 1)

    def deal(self, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each fold's rows and their weights. The remotest rows are divided among all folds, to keep them alike."""
        count, shared = self._count(size), self._remotest_first[: int(self._folding.shared * size)]
        others, weights = self._order[~np.isin(self._order, shared)], self._weights.copy()
        weights[shared] /= count
        folds = (np.r_[shared, others[number::count]] for number in range(count))
        return [(rows, weights[rows]) for rows in folds]

    def _program(self, rows: np.ndarray, weights: np.ndarray) -> SemidefiniteProgram:
        require_time(self._run)
        cost = self._mean_cost * float(weights.sum())
        return unconstrained_program(self._points[rows], weights, self._power, self._k, cost, self._run, self._admm)

    def _seconds_each(self, n_folds: int) -> float:
        """The time that each of so many folds can iterate for, if they are to end with the run."""
        return (1 - self._folding.proof_share) * self._run.remaining / math.ceil(n_folds / self._run.threads)

    def _affordable_steps(self, size: int) -> float:
        program = self._program(*self.deal(size)[0])
        for _ in range(self._folding.trial_steps):
            require_time(self._run)
            began = self._run.elapsed
            program.step()
        return self._seconds_each(self._count(size)) / max(self._run.elapsed - began, 1e-6)

    def _largest_in_time(self, sizes: list[int]) -> int | None:
        if self._run.remaining == np.inf:
            return max(sizes, default=None)
        best, most_steps = None, 0.0
        for size in sizes:
            steps = self._affordable_steps(size)
            most_steps = max(most_steps, steps)
            if steps < min(self._folding.steps, self._folding.steps_given_up * most_steps):
                break
            if steps >= self._folding.fewest_steps:
                best = size
        return best

    def sizes(self, wanted: float) -> Iterator[int]:
        """The sizes to try in turn, to prove this part of the cost: the largest that there is time for, if any.

        Where little is wanted, and the smallest folds take a small part of the time, those come first.
        """
        sizes = [size for size in self._folding.sizes if size >= self._folding.rows_per_cluster * self._k]
        largest = self._largest_in_time(sizes)
        modest = wanted <= self._folding.modest_aim and largest and largest > sizes[0]
        if modest and self._affordable_steps(sizes[0]) >= self._folding.modest_steps:
            yield sizes[0]
            largest = self._largest_in_time(sizes[1:])
        if largest:
            yield largest

    def bound(self, size: int) -> float:
        """The sum over folds of this size. One that there was no time for counts as 0."""
        folds, run = self.deal(size), self._run

        def of_fold(number: int) -> float:
            with suppress(OutOfTime):
                program = self._program(*folds[number])
                return program.solve(self._folding.tolerance, self._seconds_each(len(folds) - number), run)
            return 0.0

        return math.fsum(run.map(of_fold, range(len(folds))))
