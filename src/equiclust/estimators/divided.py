"""Fitting rows whose weight may be divided among clusters, as a coreset's may.

The search is the usual one. Only its labels differ: they are sparse rows × clusters matrices of weight.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.data.rows import ArrayRows, Sweep
from equiclust.estimators.fitting import Fit
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.result import audited_flows
from equiclust.phases.assignment.solver import Solved, Solver
from equiclust.phases.base import Settings
from equiclust.phases.sampled.pipeline import cluster


class _DividedRows(ArrayRows):
    def sweep(self, labels: Any, run: Run) -> Sweep:
        """Each part of a row, as a row of its own."""
        points = self.points[np.repeat(np.arange(len(self)), np.diff(labels.indptr))]
        return lambda function: iter([function(points, labels.data, labels.indices.astype(np.int32))])


class _DividedSolver(Solver):
    def solve(self, centers: Centers, *warm: Any, **options: Any) -> Solved:
        class Divided(Solved):
            @cached_property
            def labels(self) -> Any:
                return self.divided(len(centers))

        found = super().solve(centers, *warm, **options)
        return Divided(**{name: getattr(found, name) for name in found.__dataclass_fields__})


def fit_divided(problem: Problem, settings: Settings, run: Run) -> Fit:
    rows = problem.rows
    assert isinstance(rows, ArrayRows)
    solver = _DividedSolver(replace(problem, rows=_DividedRows(rows.points, rows.classes, rows.weights)), run)
    found = cluster(solver, settings)
    return Fit(found.centers, audited_flows(problem, found.labels, found.cost, found.bound(solver), run), found.steps)
