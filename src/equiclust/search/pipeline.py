"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import replace
from functools import partial

import numpy as np

from equiclust.assignment.solver import GOOD_GAP, GaveUp, Solver
from equiclust.constraints.rules import LEAST, Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.search.descent import Candidate, SampledProblem
from equiclust.search.explore import best_distinct, explore, seeded
from equiclust.search.finish import Clustering, finish, resume
from equiclust.search.plan import Finishing, Settings, effort_for, finishing_for, sample_sizes

_FEWER_CLUSTERS = 4


def cluster(solver: Solver, settings: Settings) -> Clustering:
    """The best clustering found. Where clusters may be empty, fewer are tried while a least size is what binds."""
    clusters = np.arange(solver.rules.n_clusters) if settings.starts else solver.feasible.clusters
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
    if len(clusters) > len(solver.feasible.clusters):
        rules = rules.waived()
    # A divisible row is as many items as it has units.
    n_items = int(rules.total) if problem.request.divisible else len(problem.rows)
    plan = finishing_for(rules, n_items, problem.request.countable, settings)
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
        try:
            return finish(
                solver, padded(finalists[number]), plan.tolerance, plan.steps, among=clusters, insist=not number
            )
        except GaveUp:
            return None

    def polished(found: Clustering) -> Clustering:
        if found.cost - found.solution.bound <= GOOD_GAP * found.cost:
            return found
        found = resume(solver, replace(found, current=False), 0.0, min(found.steps + 2, plan.steps), True)
        return resume(solver, found, 0.0, plan.steps, False)

    # Results of equal cost are as a rule the same clustering.
    by_cost = {found.cost: found for found in reversed(list(run.map(finished, list(range(len(finalists)))))) if found}
    ranked = [by_cost[cost] for cost in sorted(by_cost)]
    return min([*run.map(polished, ranked[: plan.polished]), ranked[0]], key=lambda found: found.cost)


def _search(solver: Solver, rules: Rules, merged: np.ndarray, settings: Settings, plan: Finishing) -> list[Candidate]:
    """The finalists: good and different sets of centres."""
    problem, run, k, count = solver.problem, solver.run, rules.n_clusters, plan.finalists
    space, rng = problem.space, np.random.default_rng(settings.seed)
    unit = float(problem.request.census.unit)
    small_size, large_size = sample_sizes(space, rules, problem.rows.width, settings, len(problem.rows))
    sample = thin(space, problem.rows, merged, rules.total, k, large_size, settings.seed, run)
    cells = cut_into_cells(space, sample, k, small_size, rng)
    small = SampledProblem(space, cells.draw(rng), rules, run)
    run.say(f"coreset of {len(small.weights):,} rows in {len(rules.totals):,} classes, for {len(problem.rows):,} rows")
    effort = effort_for(rules, len(problem.rows), len(small.weights), small.oracle.effort, space.finite, settings)
    found = explore(small, effort, list(settings.starts), settings.seed, unit)
    if len(small.weights) == len(sample) or space.finite or run.expired(0.7):
        finalists = best_distinct(small, found, count)
        if plan.raw_starts:
            # With so few rows the fractional problem is a poor guide, so raw starts get a chance too.
            finalists += [seeded(small, rng) for _ in range(count - len(finalists))]
        return finalists

    # The small sample cannot rank near-equal optima, so a larger one does, unless it only repeats the same rows.
    large = (
        small
        if len(small.weights) < small_size and cells.only_repeat()
        else SampledProblem(space, cells.sample, rules, run)
    )
    finalists = best_distinct(small, found, max(6 if effort.starts > 4 else 2, count))
    most_steps = effort.steps if large.listed else min(effort.steps, max(10**8 // (len(sample) * k), 5))
    for keep, doubt, softness, tolerance, steps in (
        (count if large.listed else max(count, 2), 0.012, 0.02, 2e-4, 5),
        (count, 0.002, 0.01, 3e-5 if large.listed else 1e-5, 40),
    ):
        # `doubt` is how far the last stage may have misjudged a cost.
        finalists = finalists[:count] + [
            each for each in finalists[count:] if each.cost <= (1 + doubt) * finalists[0].cost
        ]
        descend = partial(large.descend, softness=softness, tolerance=tolerance, steps=min(steps, most_steps))
        finalists = sorted(run.map(descend, finalists), key=lambda candidate: candidate.cost)[:keep]
    run.say(f"finalists judged on {len(sample):,} rows: estimated cost {unit * finalists[0].cost:.6g}")
    return finalists
