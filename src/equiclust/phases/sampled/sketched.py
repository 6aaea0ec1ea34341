"""k-means on a sketch of wide rows. The labels come from the sketch; centres, cost and gap from the rows themselves."""

from dataclasses import dataclass, field, replace

import numpy as np

from equiclust.coresets.sketch import sketch_width, sketched
from equiclust.data.rows import ArrayRows, Points
from equiclust.geometry.base import CostOracle
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import EnginePhase
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Outcome, Settings, Status
from equiclust.phases.sampled.phase import Refine
from equiclust.phases.sampled.pipeline import EngineParameters, cluster


class _SketchSpace(Euclidean):
    """The search plans its trials as it would for the full rows, so the sketch saves time instead of adding trials."""

    def __init__(self, effort: float) -> None:
        super().__init__(2)
        self._effort = effort

    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        oracle = super().oracle(points, indices)
        oracle.effort = self._effort
        return oracle


def _width(problem: Problem, settings: Settings) -> int | None:
    space, error = problem.space, settings.sketch_error
    plain_means = not space.finite and space.power == 2 and not len(space.fixed) and not settings.starts
    if error is None or error >= 1 or not plain_means or problem.request.census.loads or problem.request.divisible:
        return None
    if problem.rows.factors is not None:
        return None
    return sketch_width(problem.rows, problem.request.n_clusters, error)


@dataclass(frozen=True)
class Sketched(EnginePhase):
    """The engine on a sketch. It ends unsolved, and changes nothing, if the sketch turns out not to suit the rows.

    Attributes:
        good_gap: if the sketch's labels may be this much worse than the best for their centres, full steps follow.
        looseness: the factor on the tolerance. Steps that gain far less than the sketch's own error are not worth it.
    """

    name = "engine on a sketch"
    good_gap: float = 1e-3
    looseness: float = 20.0
    parameters: EngineParameters = field(default_factory=EngineParameters)

    @staticmethod
    def suits(problem: Problem, settings: Settings) -> bool:
        return _width(problem, settings) is not None

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        problem, run, width = solver.problem, solver.run, _width(solver.problem, settings)
        rows, k = problem.rows, problem.request.n_clusters
        assert isinstance(rows, ArrayRows) and width is not None
        if (narrow := sketched(rows, k, width, settings.seed, run)) is None:
            return Outcome(Status.UNSOLVED)
        run.say(f"sketch in {width:,} of {rows.width:,.0f} dimensions; costs are the sketch's for now")
        first = rows.points[:1], np.zeros(1, int)
        space = _SketchSpace(problem.space.oracle(*first).effort)
        rough = replace(settings, tolerance=self.looseness * settings.tolerance)
        outcome = cluster(
            Solver(replace(problem, space=space, rows=narrow), run, parameters=self.assignment), rough, self.parameters
        )
        if (found := outcome.solution) is None or not found.valid:
            return outcome._replace(solution=None)
        centers = problem.space.recenter(
            rows.sweep(found.labels, run), np.tile(problem.space.centers_at(*first), (k, 1))
        )
        found = replace(found, centers=centers, score=solver.score(found.labels, centers))
        run.say(f"centres restored: cost {found.objective * problem.objective_unit:.8g}")
        refine = Refine(good_gap=self.good_gap, parameters=self.parameters, assignment=self.assignment)
        return refine.run(problem, found, Budget(settings, run))
