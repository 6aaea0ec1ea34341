"""The local search as phases: one that only mends what is broken, and one that searches."""

from dataclasses import dataclass, field, replace

from equiclust.model.items import Items
from equiclust.model.partition import Partition
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase
from equiclust.phases.construct.starts import Constructor
from equiclust.phases.local_search.parameters import SearchParameters
from equiclust.phases.local_search.search import Search
from equiclust.phases.presolve.items import items_of


@dataclass(frozen=True)
class LocalSearch(Phase):
    """Anneals from the solution so far, and from labels of its own making where those may do better.

    Attributes:
        share: its part of the effort.
        other_starts: whether to construct starts even if there is a solution with labels.
    """

    name = "local search"
    share: float = 1.0
    other_starts: bool = True
    parameters: SearchParameters = field(default_factory=SearchParameters)

    def supports(self, problem: Problem) -> bool:
        return Items.fit_in_memory(problem)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        search = self._searched(items_of(problem), solution, budget)
        found = replace(search.best.solution(), progress=search.progress)
        if found.valid and not _passes_audit(search.best, budget):
            # Sums in floats have hidden a fault, so the search goes on within narrower bounds.
            search = self._searched(items_of(problem, strict=True), found, budget)
            found = replace(search.best.solution(), progress=search.progress)
            if found.valid and not _passes_audit(search.best, budget):
                found = replace(found, score=found.score._replace(broken=1))
        return Outcome.of(found.after(solution))

    def _searched(self, items: Items, solution: Solution | None, budget: Budget) -> Search:
        constructor = Constructor(items, budget, self.parameters.starts)
        search = Search(constructor, constructor.starts(solution, self.other_starts), budget, self.parameters)
        search.improve(self.share * budget.settings.effort)
        return search


@dataclass(frozen=True)
class Mend(LocalSearch):
    """Makes a solution's labels valid by moving only the rows at fault and a few around them."""

    name = "mend"
    # Beyond so many items, finding each one's neighbours would take longer than the mending.
    many_items: int = 20_000

    def _searched(self, items: Items, solution: Solution | None, budget: Budget) -> Search:
        constructor = Constructor(items, budget, self.parameters.starts)
        quick = len(items) > self.many_items and items.relations.connected is None
        search = Search(constructor, constructor.starts(solution, others=False), budget, self.parameters, quick)
        if not search.best.valid:
            search.mend(None if solution is None else solution.multipliers)
        return search


def _passes_audit(partition: Partition, budget: Budget) -> bool:
    """Whether the rules on sums hold in exact arithmetic."""
    items = partition.items
    if items.resources.exact:
        return True
    problem = items.problem.at(partition.centers)
    return problem.request.audit(*problem.count(items.row_labels(partition.labels), budget.run)).ok
