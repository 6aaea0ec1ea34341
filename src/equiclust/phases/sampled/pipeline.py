"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import replace

import numpy as np

from equiclust.constraints.rules import LEAST
from equiclust.phases.assignment.solver import GOOD_GAP, GaveUp, Solver
from equiclust.phases.base import Settings
from equiclust.phases.sampled.finalists import finalists, finishing, usable_clusters
from equiclust.phases.sampled.finish import Clustering, finish, resume

# Fewer clusters are tried so many times, and always where a cluster has fewer than so many rows.
_FEWER_CLUSTERS, _FEW_ROWS_A_CLUSTER = 4, 20
# The shares of a time limit after which fewer clusters, and further finalists, are not begun.
_TIME_FOR_FEWER, _TIME_FOR_FINALISTS = 0.4, 0.7
# The steps that a polish takes with branch and bound.
_THOROUGH_STEPS = 2


def cluster(solver: Solver, settings: Settings) -> Clustering:
    """The best clustering found. Where clusters may be empty, fewer are tried while a least size is what binds."""
    clusters = usable_clusters(solver, settings)
    best = _using(solver, clusters, settings)
    if not solver.problem.request.closable or not solver.rules.symmetric or settings.starts:
        return best
    for _ in range(_FEWER_CLUSTERS):
        few_rows = len(solver.problem.rows) < _FEW_ROWS_A_CLUSTER * len(clusters)
        pinched = few_rows or best.solution.prices.multipliers[LEAST].any()
        clusters = clusters[:-1]
        if not pinched or solver.run.expired(_TIME_FOR_FEWER) or not solver.roomy(clusters):
            break
        try:
            fewer = _using(solver, clusters, settings)
        except GaveUp:
            break
        if fewer.cost >= best.cost:
            break
        best = fewer
    return best


def _using(solver: Solver, clusters: np.ndarray, settings: Settings) -> Clustering:
    run, plan = solver.run, finishing(solver, clusters, settings)
    starts = finalists(solver, settings, plan.finalists, clusters)

    def finished(number: int) -> Clustering | GaveUp | None:
        if number and run.expired(_TIME_FOR_FINALISTS):
            return None
        try:
            insist = settings.insist and not number
            return finish(solver, starts[number], plan.tolerance, plan.steps, among=clusters, insist=insist)
        except GaveUp as failure:
            return failure

    outcomes = list(run.map(finished, list(range(len(starts)))))
    # Results of equal cost are as a rule the same clustering.
    by_cost = {found.cost: found for found in reversed(outcomes) if isinstance(found, Clustering)}
    if not by_cost:
        raise next(failure for failure in outcomes if isinstance(failure, GaveUp))
    ranked = [by_cost[cost] for cost in sorted(by_cost)]
    better = run.map(lambda found: polished(solver, found, plan.steps), ranked[: plan.polished])
    return min([*better, ranked[0]], key=lambda found: found.cost)


def polished(solver: Solver, found: Clustering, most_steps: int) -> Clustering:
    """Where the gap is wide, a few steps with branch and bound, and then plain ones until nothing changes."""
    if found.cost - found.solution.first_bound <= GOOD_GAP * found.cost:
        return found
    steps = min(found.steps + _THOROUGH_STEPS, most_steps)
    found = resume(solver, replace(found, current=False), 0.0, steps, True)
    return resume(solver, found, 0.0, most_steps, False)
