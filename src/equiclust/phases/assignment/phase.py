"""The phase that labels rows for given centres, and what all of the engine's phases share."""

from abc import abstractmethod
from dataclasses import replace

from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.solver import Solver, packing_trial
from equiclust.phases.base import Budget, Outcome, Phase, Settings
from equiclust.phases.presolve.refusal import without_counts


class EnginePhase(Phase):
    """A phase that prices the rules on sums, and does not see the rules on particular rows.

    Its bound holds under those too. Labels that break one of them come back unsolved, for the next phase to mend, and
    never take the place of valid ones.
    """

    def supports(self, problem: Problem) -> bool:
        return not problem.featureless

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        settings, run = budget
        if failure := without_counts(problem.request, run, packing_trial(problem), settings.insist):
            return failure._replace(solution=solution)
        solver = Solver(problem, run)
        outcome = self._solve(solver, solution, settings)
        found = outcome.solution
        if found is None or found.labels is None or not problem.links:
            return outcome
        if problem.keeps_links(found.labels, found.centers):
            return outcome
        if solution is None or not solution.valid:
            return Outcome.of(replace(found, score=found.score._replace(broken=1)))
        kept = solver.bounded(replace(solution, bound=0.0, multipliers=found.multipliers, smoothing=found.smoothing))
        return Outcome.of(replace(kept, bound=max(kept.bound, solution.bound)))

    @abstractmethod
    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome: ...


def start_from(solver: Solver, solution: Solution | None) -> Solution:
    """Another phase's solution as the solver takes it: with its own score for valid labels, and without any others."""
    assert solution is not None, "This phase needs centres."
    if not solution.valid:
        return replace(solution, labels=None, score=Score())
    return replace(solution, score=solver.score(solution.labels, solution.centers))


def proved(solver: Solver, outcome: Outcome) -> Outcome:
    """The outcome with the best bound for its labels, if it has any."""
    found = outcome.solution
    return outcome if found is None or not found.valid else outcome._replace(solution=solver.proved(found))


class Assign(EnginePhase):
    """The best labels for a solution's centres, with a bound. Valid labels are never replaced by worse ones."""

    name = "assign"

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        start = start_from(solver, solution)
        outcome = solver.solve(start, prove=True, thorough=True, exact=settings.exact, insist=settings.insist)
        return proved(solver, outcome)
