"""For k-means under `WorstGroup`, the centres at which some labels have the least worst mean cost.

One pass sums each class's offsets from its centres. Its cost at any other centres follows from those sums, so finding
the multipliers takes no further pass (Ghadiri, Samadi and Vempala's Fair-Lloyd step).
"""

import numpy as np

from equiclust._run import Run
from equiclust.data.rows import Block, total
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.solve.multipliers import Ascent, ComparedGroups


def can_even_means(problem: Problem, groups: ComparedGroups, centers: Centers) -> bool:
    """Whether the centres are means that no radius holds back, and the table of sums would be small enough."""
    space, request = problem.space, problem.request
    radii = (links.radius < np.inf for links in (problem.links, *(rule.links for rule in problem.soft_links)))
    few = request.census.table.n_classes * centers.size <= groups.parameters.most_sums
    return not space.finite and space.power == 2 and not any(radii) and few


def even_means(
    problem: Problem, groups: ComparedGroups, found: Solution, costs: np.ndarray, multipliers: np.ndarray, run: Run
) -> Centers:
    """New centres for the labels of `found`, starting from the `multipliers`. `costs` has each class's cost there."""
    k, tiled = len(found.centers), np.tile(found.centers, (len(costs), 1))

    def of_block(block: Block, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = (block.classes * k + np.maximum(own, 0)).astype(np.int32)
        return Euclidean.pull(block.points, tiled, cells, block.full_weights * (own >= 0))

    offsets, weights = total(problem.rows.map_labelled(of_block, found.labels, run))
    offsets, weights = offsets.reshape(len(costs), k, -1), weights.reshape(-1, k)
    limits = groups.parameters
    ascent, best, lowest = Ascent(groups, multipliers, limits.first_rate), found.centers, np.inf
    for _ in range(limits.center_steps):
        factors = groups.factors(ascent.multipliers).by_class
        masses = factors @ weights
        moves = np.tensordot(factors, offsets, 1) / np.where(masses > 0, masses, np.inf)[:, None]
        moves[: len(problem.space.fixed)] = 0
        moved = costs - 2 * np.tensordot(offsets, moves, 2) + weights @ np.square(moves).sum(axis=1)
        means = groups.means(moved, weights.sum(axis=1))
        if means.max() < lowest:
            best, lowest = found.centers + moves, means.max()
        if groups.unfloored(ascent.multipliers) @ means >= (1 - limits.center_tolerance) * lowest:
            break
        ascent.step(means)
    return best
