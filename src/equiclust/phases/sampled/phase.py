"""The engine's phases that move centres: from nothing to centres, from nothing to labels, and from either onwards."""

from dataclasses import dataclass, replace

import numpy as np

from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.phase import EnginePhase, under_relations, valid_labels
from equiclust.phases.assignment.solver import Solver, spread
from equiclust.phases.base import Settings
from equiclust.phases.dual.prices import Prices
from equiclust.phases.sampled.descent import Candidate
from equiclust.phases.sampled.finalists import finalists, finishing, usable_clusters
from equiclust.phases.sampled.finish import Clustering, finish
from equiclust.phases.sampled.pipeline import cluster, polished


def _solution(solver: Solver, found: Clustering) -> Solution:
    n_rows, last = len(solver.problem.rows), found.solution
    solution = Solution(
        found.centers,
        found.labels,
        Score(objective=found.cost),
        found.bound(solver),
        last.multipliers(len(found.centers)),
        found.steps,
        tuple((float(n_rows * step), cost) for step, cost in enumerate(found.history or [found.cost], 1)),
        last.prices.smoothing,
    )
    return under_relations(solver.problem, solution)


class Engine(EnginePhase):
    """Searches for centres on a summary of the rows, and lifts the best to labels for all of them."""

    name = "engine"

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Solution:
        return _solution(solver, cluster(solver, settings))


class SampledCenters(EnginePhase):
    """The best centres of the search on a summary, with their prices and an estimate of the objective. No labels."""

    name = "sampled centres"

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Solution:
        best = finalists(solver, settings, 1)[0]
        found = Solution(best.centers, score=Score(objective=best.cost), steps=0)
        if best.prices is None:
            return found
        multipliers = spread(best.prices.multipliers, usable_clusters(solver, settings), len(best.centers))
        return replace(found, multipliers=multipliers, smoothing=best.prices.smoothing)


@dataclass(frozen=True)
class Refine(EnginePhase):
    """Assigns and recentres while that pays. Valid labels never get worse, and fixed centres stay.

    Attributes:
        good_gap: valid labels take no step if their own multipliers prove them within this gap. That takes one pass,
            and suits labels whose centres are already the best for them.
    """

    name = "refine"
    good_gap: float = 0.0

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Solution:
        assert solution is not None, "Refine needs centres."
        prices, problem = solver.prices_of(solution), solver.problem
        if self.good_gap and solution.valid and prices is not None:
            bound = solver.bound(solution.centers, prices, solution.objective)
            solution = replace(solution, bound=max(bound, solution.bound))
            if solution.gap <= self.good_gap or solver.run.expired():
                return solution
        among = None
        if solution.valid and problem.request.closable and not problem.request.divisible:
            among = np.flatnonzero(problem.count(solution.labels, solver.run)[1].any(axis=0))
        plan = finishing(solver, solver.feasible.clusters, settings)
        start, incumbent = Candidate(solution.centers, prices), valid_labels(solution)
        best = finish(
            solver, start, plan.tolerance, plan.steps, among=among, insist=settings.insist, incumbent=incumbent
        )
        found = _solution(solver, polished(solver, best, plan.steps) if plan.polished else best)
        if solution.valid and not found.valid:
            prices = Prices.of(solver.rules, found.multipliers, found.smoothing)
            return replace(solution, bound=max(solution.bound, solver.bound(solution.centers, prices)))
        return _continued(solution, found)


def _continued(before: Solution, found: Solution) -> Solution:
    """`found`, with the steps and the progress that led up to its start."""
    if not before.valid:
        return found
    done = before.progress[-1][0] if before.progress else 0.0
    gains = tuple((done + work, cost) for work, cost in found.progress if cost < before.objective * (1 - 1e-9))
    return replace(found, steps=before.steps + len(gains), progress=(*before.progress, *gains))
