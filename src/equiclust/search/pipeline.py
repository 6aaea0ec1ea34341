"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import replace

import numpy as np

from equiclust.assignment.solver import GaveUp, Solver
from equiclust.assignment.ties import CROWD
from equiclust.constraints.rules import LEAST, Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.search.descent import Candidate, Terrain
from equiclust.search.explore import best_distinct, explore, seeded
from equiclust.search.finish import Clustering, finish, resume
from equiclust.search.plan import Settings, effort_for, sample_sizes

# Up to this many costs, the finalists are compared by their whole-row results; up to the second there are
# more of them, and up to a quarter of that every assignment is nearly optimal.
_SMALL, _TINY = 30_000, 400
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
    # With thousands of colours no sample can hold them all. The search then sees sizes only, and the finish does more.
    n_classes = len(rules.totals)
    blind = (n_classes * k * k > 200_000 and len(problem.rows) <= 2 * n_classes * k) or n_classes > 4000
    if blind:
        rules, merged = rules.sizes_only(), np.zeros_like(merged)
    cells = len(problem.rows) * k
    # A flow is cheap, and a linear program is not.
    by_flow = problem.request.countable and rules.box is not None
    count = (
        3
        if rules.free
        else (12 if cells <= _TINY / 4 else 8)
        if by_flow or cells <= _TINY
        else 3
        if cells <= _SMALL / 6
        else 1
    )
    count = count if cells <= _SMALL else 2 if blind else 1
    finalists = _search(solver, rules, merged, settings, count)

    def padded(candidate: Candidate) -> Candidate:
        """Closed clusters need centres too."""
        centers = np.resize(candidate.centers, (k, *candidate.centers.shape[1:]))
        centers[clusters] = candidate.centers
        if problem.space.finite and len(clusters) < k:
            order = np.r_[clusters, np.setdiff1d(np.arange(k), clusters)]
            centers[order] = problem.space.distinct(centers[order])
        return Candidate(centers, None if blind else candidate.prices)

    tolerance = 0.0 if cells <= _SMALL else settings.tolerance * (10 if blind else 1)
    # Each further step is a dozen passes, which must gain more where a pass is long.
    tolerance *= float(np.clip(len(problem.rows) / CROWD, 1, 4))
    most_steps = settings.most_steps or (100 if cells <= _SMALL else 12 if blind else 30)

    def finished(number: int) -> Clustering | None:
        if number and run.expired(0.7):
            return None
        start, thorough = padded(finalists[number]), cells <= _TINY / 4
        try:
            return finish(solver, start, tolerance, most_steps, among=clusters, thorough=thorough, insist=not number)
        except GaveUp:
            return None

    best = min(filter(None, run.map(finished, list(range(len(finalists))))), key=lambda found: found.cost)
    if _TINY / 4 < cells <= _SMALL and best.cost - best.solution.bound > 1e-3 * best.cost:
        best = resume(solver, replace(best, current=False), 0.0, min(best.steps + 2, most_steps), True)
        best = resume(solver, best, 0.0, most_steps, False)
    return best


def _search(solver: Solver, rules: Rules, merged: np.ndarray, settings: Settings, count: int) -> list[Candidate]:
    """Up to `count` good and different sets of centres."""
    problem, run, k = solver.problem, solver.run, rules.n_clusters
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
        if len(problem.rows) * k <= _TINY and not rules.free and not settings.starts:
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
