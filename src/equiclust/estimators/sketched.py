"""k-means on a sketch of wide rows. The labels come from the sketch; centres, cost and gap from the rows themselves."""

from dataclasses import replace

import numpy as np

from equiclust._run import Run
from equiclust.coresets.sketch import sketch_width, sketched
from equiclust.data.rows import ArrayRows, Points
from equiclust.estimators.fitting import Fit
from equiclust.geometry.base import CostOracle
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.result import audited
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.phase import Refine
from equiclust.phases.sampled.pipeline import cluster

# If the sketch's labels may be this much worse than the best for their centres, steps on the full rows follow.
_GOOD_GAP = 1e-3
# Steps that gain far less than the sketch's own error are not worth their passes: this factor on the tolerance.
_IMPATIENCE = 20


class _SketchSpace(Euclidean):
    """The search plans its trials as it would for the full rows, so the sketch saves time instead of adding trials."""

    def __init__(self, effort: float) -> None:
        super().__init__(2)
        self._effort = effort

    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        oracle = super().oracle(points, indices)
        oracle.effort = self._effort
        return oracle


def fit_sketched(problem: Problem, settings: Settings, epsilon: float, run: Run) -> Fit | None:
    """None where a sketch does not pay, or does not suit the rows."""
    rows, k = problem.rows, problem.request.n_clusters
    width = None if settings.starts or len(problem.space.fixed) else sketch_width(rows, k, epsilon)
    if width is None:
        return None
    assert isinstance(rows, ArrayRows)
    solver, narrow = Solver(problem, run), sketched(rows, k, width, settings.seed, run)
    if narrow is None:
        return None
    run.say(
        f"sketch in {width:,} of {rows.width:,.0f} dimensions; costs are the sketch's until the centres are restored"
    )
    first = rows.points[:1], np.zeros(1, int)
    space = _SketchSpace(problem.space.oracle(*first).effort)
    rough = replace(settings, tolerance=_IMPATIENCE * settings.tolerance)
    found = required(cluster(Solver(replace(problem, space=space, rows=narrow), run), rough))
    start = np.tile(problem.space.centers_at(*first), (k, 1))
    centers = problem.space.recenter(rows.sweep(found.labels, run), start)
    found = replace(found, centers=centers, score=solver.score(found.labels, centers))
    found = required(Refine(good_gap=_GOOD_GAP).run(problem, found, Budget(settings, run)))
    assignment = audited(problem, found, run)
    run.say(f"centres restored: cost {assignment.cost:.8g}, within {assignment.gap:.4%} of the best assignment to them")
    return Fit(found.centers, assignment, found.steps)
