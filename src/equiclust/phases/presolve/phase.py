"""The phase that refuses rules on particular rows which no labels can keep."""

from dataclasses import dataclass, field
from itertools import chain

from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.items import items_of
from equiclust.phases.presolve.parameters import PresolveParameters
from equiclust.phases.presolve.reach import too_many_remote, unreached
from equiclust.phases.presolve.relations import broken_pins, contradictions, wrong_number


@dataclass(frozen=True)
class CheckRelations(Phase):
    """Refuses pairs, pins, radii and neighbours that cannot hold. It finds no labels, and passes the solution on."""

    name = "relations"
    parameters: PresolveParameters = field(default_factory=PresolveParameters)

    def supports(self, problem: Problem) -> bool:
        return Items.fit_in_memory(problem) and bool(problem.links)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        items, run = items_of(problem), budget.run
        causes = chain(
            contradictions(items, run),
            broken_pins(items, run),
            wrong_number(items, self.parameters),
            unreached(items, problem.space.fixed, run),
            too_many_remote(items, run),
        )
        cause = next(causes, None)
        return Outcome(Status.UNSOLVED, solution) if cause is None else Outcome(Status.INFEASIBLE, None, cause)
