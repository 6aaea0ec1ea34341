"""The engine on the rules that it can see, as a start for the phases that know the others."""

from dataclasses import dataclass, field, replace

import numpy as np

from equiclust.constraints.aims import LeaveOut
from equiclust.constraints.site_rules import CenterCounts, OpeningCost
from equiclust.model.items import Items
from equiclust.model.merged import merged_problem
from equiclust.model.partition import Partition, recentred
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.items import items_of
from equiclust.phases.sampled.phase import Engine, SampledCenters
from equiclust.phases.sampled.pipeline import EngineParameters


def on_sums(problem: Problem) -> Problem:
    """The problem under its rules on sums alone. Bounds that follow the sites are the loosest of any site."""
    problem = problem.on_sums()
    kept = tuple(
        rule for rule in problem.request.constraints if not isinstance(rule, LeaveOut | OpeningCost | CenterCounts)
    )
    return problem if len(kept) == len(problem.request.constraints) else problem.changed(constraints=kept)


@dataclass(frozen=True)
class Relaxation(Phase):
    """Its labels may break the rules that it drops. Where they do not, they come with the engine's bound.

    Attributes:
        share: its part of the effort.
        time_share: its part of the time that is left.
        labels: whether to label the rows. Otherwise it gives centres alone.
        merged_share: if `Together` merges more than this part of the rows, the engine works on the merged items.
            With fewer, mending afterwards is quicker, since merged items must be packed and rows need not.
        merged_resources: the most resources for that, since each is a load.
    """

    name = "engine on the sums"
    share: float = 1.0
    time_share: float = 0.7
    labels: bool = True
    merged_share: float = 0.01
    merged_resources: int = 24
    engine: EngineParameters = field(default_factory=EngineParameters)
    assignment: AssignmentParameters = field(default_factory=AssignmentParameters)

    def supports(self, problem: Problem) -> bool:
        return Items.fit_in_memory(problem) and not problem.featureless

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        items, fixed, run = items_of(problem), problem.space.fixed, budget.run
        many_merged = len(items) < (1 - self.merged_share) * len(items.rows)
        merging = many_merged and len(items.resources) <= self.merged_resources and not items.soft
        merging &= problem.rows.factors is None
        relaxed = merged_problem(items) if merging else on_sums(problem)
        own = budget.changed(insist=False, exact=False, effort=max(self.share * budget.settings.effort, 0.1))
        with run.within(self.time_share):
            if len(fixed) < items.n_clusters:
                kind = Engine if self.labels else SampledCenters
                found = kind(self.engine, assignment=self.assignment).run(relaxed, None, own).solution
            else:
                assign = Assign(assignment=self.assignment)
                found = assign.run(relaxed.at(fixed), Solution(fixed), own).solution if self.labels else None
        if found is None or not found.valid:
            return Outcome(Status.UNSOLVED, found and Solution(found.centers))
        labels = np.asarray(found.labels, np.int64)
        if merging:
            return Outcome.of(Partition.of(items, labels, recentred(items, labels, found.centers, run)).solution())
        score = Partition.of(items, items.item_labels(labels), found.centers).score
        if (labels != labels[items.first_rows][items.of_row]).any():
            score = score._replace(broken=score.broken + 1, objective=found.objective)
        # Leaving rows out, or trading one breach for another, can cost less than the engine has allowed for.
        bound = found.bound if items.outside is None and not (score.breach and problem.soft_links) else 0.0
        return Outcome.of(replace(found, score=score, bound=bound, progress=found.progress if problem.plain else ()))
