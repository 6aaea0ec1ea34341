"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import replace

import numpy as np

from equiclust.assignment.solver import GOOD_GAP, GaveUp, Solver
from equiclust.constraints.rules import LEAST, Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.search.descent import Candidate, Terrain
from equiclust.search.explore import best_distinct, explore, seeded
from equiclust.search.finish import Clustering, finish, resume
from equiclust.search.plan import Finishing, Settings, effort_for, finishing_for, sample_sizes

_FEWER_CLUSTERS = 4


def cluster(solver: Solver, settings: Settings) -> Clustering:
    """The best clustering found. Where clusters may be empty, fewer are tried while a least size is what binds."""
    clusters = np.arange(solver.rules.n_clusters) if settings.starts else solver.witness.clusters
    best = _using(solver, clusters, settings)
    if solver.problem.request.closable and solver.rules.symmetric and not settings.starts:
        for _ in range(_FEWER_CLUSTERS):
            pinched = best.solution.prices.multipliers[LEAST].any() or len(solver.problem.rows) < 20 * len(clusters)
            clusters = clusters[:-1]
            if not pinched or solver.run.expired(0.4) or not solver.roomy(clusters):
                break
            fewer = _using(solver, clusters, settings)
            if fewer.cost >= best.cost:
                break
            best = fewer
    return best


def _using(solver: Solver, clusters: np.ndarray, settings: Settings) -> Clustering:
    problem, run, k = solver.problem, solver.run, solver.rules.n_clusters
    rules, merged = solver.rules.of_clusters(clusters), problem.request.merged
    if len(clusters) > len(solver.witness.clusters):
        rules = rules.waived()
    plan = finishing_for(rules, len(problem.rows), problem.request.countable, settings)
    if plan.blind:
        rules, merged = rules.sizes_only(), np.zeros_like(merged)
    finalists = _search(solver, rules, merged, settings, plan)

    def padded(candidate: Candidate) -> Candidate:
        """Closed clusters need centres too."""
        centers = np.resize(candidate.centers, (k, *candidate.centers.shape[1:]))
        centers[clusters] = candidate.centers
        if problem.space.finite and len(clusters) < k:
            order = np.r_[clusters, np.setdiff1d(np.arange(k), clusters)]
            centers[order] = problem.space.distinct(centers[order])
        return Candidate(centers, None if plan.blind else candidate.prices)

    def finished(number: int) -> Clustering | None:
        if number and run.expired(0.7):
            return None
        start, limits = padded(finalists[number]), (plan.tolerance, plan.steps)
        try:
            return finish(solver, start, *limits, among=clusters, thorough=plan.thorough, insist=not number)
        except GaveUp:
            return None

    best = min(filter(None, run.map(finished, list(range(len(finalists))))), key=lambda found: found.cost)
    if plan.tolerance == 0 and not plan.thorough and best.cost - best.solution.bound > GOOD_GAP * best.cost:
        # Branch and bound is too slow for every finalist, but the winner can have two steps of it.
        best = resume(solver, replace(best, current=False), 0.0, min(best.steps + 2, plan.steps), True)
        best = resume(solver, best, 0.0, plan.steps, False)
    return best


def _search(solver: Solver, rules: Rules, merged: np.ndarray, settings: Settings, plan: Finishing) -> list[Candidate]:
    """The finalists: good and different sets of centres."""
    problem, run, k, count = solver.problem, solver.run, rules.n_clusters, plan.finalists
    space, rng = problem.space, np.random.default_rng(settings.seed)
    unit = float(problem.request.census.unit)
    small_size, large_size = sample_sizes(space, rules, problem.rows.width, settings, len(problem.rows))
    sample = thin(space, problem.rows, merged, rules.total, k, large_size, settings.seed, run)
    cells = cut_into_cells(space, sample, k, small_size, rng)
    small = Terrain(space, cells.draw(rng), rules, run)
    run.say(f"coreset of {len(small.weights):,} rows in {len(rules.totals):,} classes, for {len(problem.rows):,} rows")
    effort = effort_for(rules, len(problem.rows), len(small.weights), small.arena.effort, space.finite, settings)
    found = explore(small, effort, list(settings.starts), settings.seed, unit)
    if len(small.weights) == len(sample) or space.finite or run.expired(0.7):
        finalists = best_distinct(small, found, count)
        if plan.raw_starts:
            # With so few rows the fractional problem is a poor guide, so raw starts get a chance too.
            finalists += [seeded(small, rng) for _ in range(count - len(finalists))]
        return finalists

    # The small sample cannot rank near-equal optima, so a larger one does.
    large = Terrain(space, cells.sample, rules, run)
    finalists = best_distinct(small, found, max(6 if effort.starts > 4 else 2, count))
    for keep, softness, tolerance, steps in ((max(count, 2), 0.02, 1e-4, 6), (count, 0.01, 4e-6, 40)):
        descents = run.map(lambda start: large.descend(start, softness, tolerance, min(steps, effort.steps)), finalists)  # noqa: B023
        finalists = sorted(descents, key=lambda candidate: candidate.cost)[:keep]
    run.say(f"finalists judged on {len(sample):,} rows: estimated cost {unit * finalists[0].cost:.6g}")
    return finalists
