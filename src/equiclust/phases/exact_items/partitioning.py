"""Recombining valid clusters: the cheapest choice of them that holds each item once (set partitioning)."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.geometry.finite import Finite
from equiclust.model.item_costs import costs_at_sites
from equiclust.model.items import Items
from equiclust.model.partition import Partition, recentred
from equiclust.phases.exact.highs import BranchLimits, Highs, LinearProgram


@dataclass(frozen=True)
class PartitioningParameters(Parameters):
    """The effort on a choice among the clusters that were seen."""

    steps: int = 300  # The subgradient method, which prices the items so as to rank the clusters, takes this many.
    first_pace: float = 0.3  # Its first step is this fraction of the one that would close the gap.
    most_pace: float = 2.0  # Longer steps would not converge.
    faster: float = 1.2  # The factor on the pace after a step that raised the bound.
    slower: float = fraction(0.93)  # The factor after any other.
    momentum: float = fraction(0.85)  # The part of a direction that the next one keeps.
    entries: int = 10_000  # The integer program gets the best clusters with so many items between them.
    nodes: int = 10  # Its branch and bound ends after so many nodes. As a rule the root settles it.
    most_sites: int = 2000  # With more, trying every site for every cluster takes too long.


_DEFAULT = PartitioningParameters()


def _costs(items: Items, clusters: sparse.csr_array, most_sites: int) -> tuple[np.ndarray, np.ndarray | None] | None:
    """Each cluster's cost at its best centre, and that centre if it is a site. None if that would be slow."""
    space, points, resources = items.problem.space, items.rows.points, items.resources
    if isinstance(space, Finite) and space.n_sites <= most_sites:
        sites = np.arange(space.n_sites)
        costs, _, barred = costs_at_sites(items, sites, np.arange(len(items)))
        totals = clusters @ np.where(barred, np.inf, costs) + items.openings(sites)
        for resource in range(resources.site_low.shape[1]):
            used = (clusters @ resources.column(resource))[:, None]
            totals[(used < resources.site_low[:, resource]) | (used > resources.site_high[:, resource])] = np.inf
        return totals.min(axis=1), totals.argmin(axis=1)
    if space.finite or space.power != 2 or items.relations.radii or sparse.issparse(points):
        return None
    centred = np.asarray(points, np.float64) - np.mean(points, axis=0)
    sums = clusters @ items.summed(centred * items.row_masses[:, None])
    squares = clusters @ items.summed((centred**2).sum(axis=1) * items.row_masses)
    mass = np.maximum(clusters @ items.masses, 1e-300)
    return squares - (sums**2).sum(axis=1) / mass + items.openings(np.zeros(1))[0], None


def _reduced_costs(
    matrix: sparse.csr_array, costs: np.ndarray, k: int, exactly: bool, upper: float, parameters: PartitioningParameters
) -> np.ndarray:
    """The clusters' costs less their items' prices, which the volume algorithm finds. `upper` is a known total."""
    by_item, sizes = sparse.csr_array(matrix.T), np.diff(matrix.indptr)
    each = (costs / sizes)[by_item.indices]
    prices = np.minimum.reduceat(np.r_[each, 0.0], by_item.indptr[:-1]) * (np.diff(by_item.indptr) > 0)
    best, bound, direction, pace = prices, -np.inf, np.zeros(len(prices)), parameters.first_pace
    for _ in range(parameters.steps):
        reduced = costs - matrix @ prices
        chosen = np.argpartition(reduced, min(k, len(costs)) - 1)[:k]
        chosen = chosen if exactly else chosen[reduced[chosen] < 0]
        value = prices.sum() + reduced[chosen].sum()
        if value > bound:
            best, bound, pace = prices, value, min(pace * parameters.faster, parameters.most_pace)
        else:
            pace *= parameters.slower
        taken = np.zeros(len(costs))
        taken[chosen] = 1
        direction = parameters.momentum * direction + (1 - parameters.momentum) * (1 - by_item @ taken)
        if bound >= upper or not direction.any():
            break
        prices = best + pace * (upper - bound) / (direction @ direction) * direction
    return costs - matrix @ best


def recombined(
    best: Partition, seen: sparse.csr_array, run: Run, parameters: PartitioningParameters = _DEFAULT
) -> Partition | None:
    """A partition into clusters that were `seen` (clusters × items) or are in `best`, if one may be better."""
    items, k, n = best.items, best.items.n_clusters, len(best.items)
    own = sparse.csr_array((np.ones(n), (best.labels, np.arange(n))), (k, n))
    own = own[np.flatnonzero((best.faults == 0) & (np.diff(own.indptr) > 0))]
    clusters = sparse.vstack([own, seen], format="csr")
    if not clusters.nnz or (priced := _costs(items, clusters, parameters.most_sites)) is None:
        return None
    usable, exactly = np.flatnonzero(np.isfinite(priced[0])), not items.problem.request.allow_empty
    if not len(usable):
        return None
    costs, upper = priced[0][usable], best.score.objective * (1 if best.valid else 2)
    reduced = _reduced_costs(clusters[usable], costs, k, exactly, upper, parameters)
    order = np.argsort(np.where(usable < own.shape[0], -np.inf, reduced), kind="stable")
    order = order[np.cumsum(np.diff(clusters.indptr)[usable[order]]) <= parameters.entries]
    # HiGHS's tolerances are absolute, so the costs are scaled to lie well above them.
    columns, unit = usable[order], (upper or 1.0) / 1e4
    sites = None if priced[1] is None else priced[1][columns]

    # Each item is in one chosen cluster, there are k of those or at most k, and no site serves two.
    ones = np.ones(len(columns))
    blocks, lows, highs = [clusters[columns].T, ones[None]], np.r_[np.ones(n), k * exactly], np.r_[np.ones(n), k]
    if sites is not None:
        blocks.append(sparse.csr_array((ones, (sites, np.arange(len(sites))))))
        lows, highs = np.r_[lows, np.zeros(sites.max() + 1)], np.r_[highs, np.ones(sites.max() + 1)]
    matrix = sparse.csc_array(sparse.vstack(blocks))
    program = LinearProgram(matrix, costs[order] / unit, 0.0, 0 * ones, ones, lows, highs, 0 * lows)
    cutoff, values = upper * (1 - 1e-7) / unit if best.valid else np.inf, None
    with suppress(OutOfTime):
        limits = BranchLimits(run.remaining, nodes=parameters.nodes)
        values = Highs(program, run).solve_whole(np.arange(len(columns)), limits, cutoff).values
    if values is None:
        return None
    chosen = np.flatnonzero(values > 0.5)
    labels, centers = np.arange(len(chosen)) @ clusters[columns[chosen]], best.centers.copy()
    if sites is not None:
        centers[: len(chosen)] = sites[chosen]
    labels = np.rint(labels).astype(np.int64)
    return Partition.of(items, labels, recentred(items, labels, items.problem.space.distinct(centers), run))
