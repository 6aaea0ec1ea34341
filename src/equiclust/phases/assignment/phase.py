"""The phase that labels rows for given centres, and what all of the engine's phases share."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.solver import GaveUp, Solver, packing_trial
from equiclust.phases.base import Budget, Outcome, Phase, Settings, Status
from equiclust.phases.presolve.refusal import without_counts


class EnginePhase(Phase):
    """A phase that prices the rules on sums, and does not see the rules on particular rows.

    Its bound holds under those too. Labels that break one of them come back unsolved, for the next phase to mend.
    """

    def supports(self, problem: Problem) -> bool:
        return not problem.featureless

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        settings, run = budget
        if failure := without_counts(problem.request, run, packing_trial(problem), settings.insist):
            return failure._replace(solution=solution)
        try:
            return Outcome.of(self._solve(Solver(problem, run), solution, settings))
        except GaveUp as failure:
            return Outcome(Status.UNSOLVED, failure.solution)
        except InfeasibleError as error:
            return Outcome(Status.INFEASIBLE, solution, str(error))
        except TimeLimitError as error:
            return Outcome(Status.UNSOLVED, solution, str(error))

    @abstractmethod
    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Solution: ...


def under_relations(problem: Problem, found: Solution) -> Solution:
    """The same solution, with the rules on particular rows in its score."""
    if problem.links and not problem.keeps_links(found.labels, found.centers):
        return replace(found, score=found.score._replace(broken=1))
    return found


def valid_labels(solution: Solution) -> Any:
    return solution.labels if solution.valid else None


class Assign(EnginePhase):
    """The best labels for a solution's centres, with a bound. Valid labels are never replaced by worse ones."""

    name = "assign"

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Solution:
        assert solution is not None, "Assign needs centres."
        solved = solver.solve(
            solution.centers,
            solver.prices_of(solution),
            incumbent=valid_labels(solution),
            thorough=True,
            exact=settings.exact,
            insist=settings.insist,
        )
        proof = {
            "bound": solved.bound,
            "multipliers": solved.multipliers(len(solution.centers)),
            "smoothing": solved.prices.smoothing,
        }
        found = replace(solution, labels=solved.labels, score=Score(objective=solved.cost), **proof)
        found = under_relations(solver.problem, found)
        return replace(solution, **proof) if solution.valid and not found.valid else found
