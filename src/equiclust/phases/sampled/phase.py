"""The engine's phases that move centres: a whole fit, the search alone, and the steps on all rows alone."""

from dataclasses import dataclass, field, replace

import numpy as np

from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import EnginePhase, proved, start_from
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Outcome, Settings
from equiclust.phases.sampled.finalists import finalists, finish_plan, usable_clusters
from equiclust.phases.sampled.finish import finish, polished
from equiclust.phases.sampled.pipeline import EngineParameters, cluster


@dataclass(frozen=True)
class Engine(EnginePhase):
    """Searches for centres on a summary of the rows, and lifts the best to labels for all of them."""

    name = "engine"
    parameters: EngineParameters = field(default_factory=EngineParameters)

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        return proved(solver, cluster(solver, settings, self.parameters))

    def _may_pay_too_much(self, solver: Solver, found: Solution) -> bool:
        if super()._may_pay_too_much(solver, found):
            return True
        if len(found.centers) < self.assignment.hard_start.many_centers:
            return False
        return (
            solver.problem.cost(found.centers, found.labels, solver.run)
            < (1 - self.assignment.hard_start.much_paid) * found.objective
        )

    def _go_on(self, solver: Solver, solution: Solution, settings: Settings) -> Outcome:
        return Refine(parameters=self.parameters, assignment=self.assignment)._solve(solver, solution, settings)


@dataclass(frozen=True)
class SampledCenters(EnginePhase):
    """The best centres of the search on a summary, with their prices and an estimate of the objective. No labels."""

    name = "sampled centres"
    parameters: EngineParameters = field(default_factory=EngineParameters)

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        clusters = usable_clusters(solver, settings)
        best = finalists(solver, settings, 1, clusters, self.parameters.search)[0]
        found = Solution(best.centers, score=solver.penalties.estimate(best.objective), steps=0)
        if best.prices is not None:
            found = solver.with_prices(found, best.prices, clusters)
        return Outcome.of(found)


@dataclass(frozen=True)
class Refine(EnginePhase):
    """Assigns and recentres while that pays. Valid labels never get worse, and fixed centres stay.

    Attributes:
        good_gap: valid labels take no step if their own multipliers prove them within this gap. That takes one pass,
            and suits labels whose centres are already the best for them.
        bounded: whether to find the bound, which takes a pass or more.
    """

    name = "refine"
    good_gap: float = 0.0
    bounded: bool = True
    parameters: EngineParameters = field(default_factory=EngineParameters)

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        if self.good_gap and solution is not None and solution.valid and solver.prices_of(solution):
            solution = solver.bounded(replace(solution, bound=0.0))
            if solution.gap <= self.good_gap or solver.run.expired():
                return Outcome.of(solution)
        start, request = start_from(solver, solution), solver.problem.request
        if not start.valid:
            start = replace(start, steps=0, progress=())
        elif request.closable and not request.divisible:
            start = replace(start, used=np.any(solver.problem.count(start.labels, solver.run)[1], axis=0))
        plan = finish_plan(solver, solver.feasible.clusters, settings, self.parameters.search.finalists)
        outcome = finish(
            solver, start, plan.tolerance, plan.steps, insist=settings.insist, parameters=self.parameters.steps
        )
        if plan.polished and outcome.solution is not None and outcome.solution.valid:
            steps_left = start.steps + plan.steps - outcome.solution.steps
            outcome = Outcome.of(polished(solver, outcome.solution, steps_left, self.parameters.steps))
        return proved(solver, outcome) if self.bounded else outcome
