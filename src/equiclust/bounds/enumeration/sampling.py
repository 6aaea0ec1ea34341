"""The paper's lists where they are too long to finish: entries drawn one at a time, and scored on a coreset.

This can find a better clustering. It proves nothing.
"""

from collections.abc import Iterator

import numpy as np

from equiclust.bounds.clock import require_time
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.parameters import SetSampling
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.coresets.sample import Sample, draw, spread_out
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.finite import SiteOracle
from equiclust.model.solution import Solution
from equiclust.phases.base import Settings
from equiclust.phases.sampled.descent import SampledProblem
from equiclust.phases.sampled.workload import sample_sizes


def _from_subsets(space: Space, sample: Sample, k: int, rng: np.random.Generator, parameters: SetSampling) -> Centers:
    """One path through the tree of Bhattacharya, Jaiswal and Kumar.

    Each centre is that of a small subset of D²-sampled rows and copies of the centres so far.
    """
    centers, nearest = np.empty((0, sample.points.shape[1])), np.ones(len(sample))
    for place in range(k):
        rows = draw(sample.weights * nearest, parameters.draws, rng)
        drawn = np.vstack(
            [space.centers_at(sample.points[rows], rows), np.repeat(centers, parameters.subset // 2, axis=0)]
        )
        subset = drawn[np.argsort(space.costs(drawn, drawn[:1])[0], kind="stable")[: parameters.subset]]
        center = _center_of(space, subset)
        costs = space.costs(sample.points, center)[0]
        centers, nearest = np.vstack([centers, center]), np.minimum(nearest, costs) if place else costs
    return centers


def _center_of(space: Space, points: np.ndarray) -> Centers:
    together = points, np.ones(len(points)), np.zeros(len(points), np.int32)
    return space.recenter(lambda function: iter([function(*together)]), points[:1].copy())


def _from_leaders(space: Space, oracle: SiteOracle, weights: np.ndarray, k: int, rng: np.random.Generator) -> Centers:
    """D²-sampled leaders, each with a site at a drawn radius: small radii, 0 included, are the likeliest."""
    leaders = spread_out(lambda rows: oracle.costs(oracle.centers_at(rows)), weights, k, 1, rng)
    ranks = (max(len(oracle.sites) / k, 1) ** rng.random(k)).astype(int) - 1
    return space.distinct(
        oracle.sites[np.argsort(oracle.table[:, leaders], axis=0, kind="stable")[ranks, np.arange(k)]]
    )


def _sampled_sets(sampled: SampledProblem, rng: np.random.Generator, parameters: SetSampling) -> Iterator[Centers]:
    space, oracle, k = sampled.space, sampled.oracle, sampled.rules.n_clusters
    while True:
        require_time(sampled.run)
        if isinstance(oracle, SiteOracle):
            yield _from_leaders(space, oracle, sampled.weights, k, rng)
        else:
            yield _from_subsets(space, sampled.sample, k, rng, parameters)


def try_samples(incumbent: Incumbent, settings: Settings, enough: float, parameters: SetSampling) -> None:
    """Descend from the best of every few sets. Stop after a fixed number, or at a cost of `enough`."""
    solver, rng = incumbent.solver, np.random.default_rng([settings.seed, 2**31])
    problem, run, rules, k = solver.problem, solver.run, solver.rules, solver.rules.n_clusters
    space, merged = problem.space, problem.request.merged
    if len(solver.feasible.clusters) < k:
        rules = rules.waived()
    if len(rules.totals) * k * k > parameters.most_prices or len(rules.totals) > parameters.most_classes:
        rules, merged = rules.sizes_only(), np.zeros_like(merged)
    require_time(run)
    size, larger = sample_sizes(space, rules, problem.rows.width, settings, 0, parameters.search.sizes)
    thinned = thin(space, problem.rows, merged, rules.total, k, larger, settings.seed, run, parameters.search.cells)
    sample = cut_into_cells(space, thinned, k, size, rng, parameters.search.cells).draw(rng)
    sampled = SampledProblem(space, sample, rules, run, parameters.search.descent)
    sets, to_beat = _sampled_sets(sampled, rng, parameters), np.inf

    def descended(centers: Centers) -> Solution:
        return sampled.descend(Solution(centers), parameters.search.trials.depth, to_beat)

    if incumbent.best is not None:
        to_beat = descended(incumbent.best.centers).objective
    for _ in range(parameters.descents):
        drawn = [next(sets) for _ in range(parameters.sets_per_descent)]
        found = descended(min(drawn, key=lambda centers: sampled.oracle.costs(centers).min(axis=0) @ sampled.weights))
        if found.objective < to_beat * (1 - parameters.least_gain):
            to_beat = found.objective
            incumbent.offer(solver.assign(found.centers, found.prices))
        if incumbent.cost <= enough:
            return
