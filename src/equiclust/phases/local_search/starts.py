"""Divisions for the search to start from. They need not be valid, but each tries to be."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import dijkstra

from equiclust.constraints.links import components
from equiclust.coresets.sample import take_points
from equiclust.geometry.base import Centers
from equiclust.model.items import Items
from equiclust.phases.local_search.colouring import colour
from equiclust.phases.local_search.covering import cover
from equiclust.phases.local_search.division import Division
from equiclust.phases.local_search.nearness import bisect
from equiclust.phases.local_search.options import cheapest_clusters, item_costs
from equiclust.phases.local_search.search import Search
from equiclust.phases.presolve.relations import Islands

# Steps of the power method that turn each cut across its cell's longest axis.
_AXIS_STEPS = 3
# The most rows × clusters whose costs a colouring holds at once.
_COLOURED_CELLS = 10**7


def from_labels(search: Search, labels: np.ndarray, centers: Centers) -> Division:
    """Given labels for the items, mended where clusters must be connected."""
    if search.items.links.neighbors is not None:
        labels = _connected(search, labels)
    return Division.of(search.items, labels.astype(np.int64), search.model.settled(labels, centers))


def from_centers(search: Search, centers: Centers) -> Division:
    """Each item at its cheapest centre in reach."""
    labels = cheapest_clusters(search.items, centers, None, 1, search.run).clusters[:, 0]
    return from_labels(search, labels, centers)


def by_colouring(search: Search, start: Division) -> Division:
    """A start with its rivals parted, if that breaks fewer rules. Small steps cannot untangle dense pairs."""
    items = search.items
    if len(items.rows) * items.n_clusters > _COLOURED_CELLS:
        return start
    labels = colour(items.apart, item_costs(items, start.centers, np.arange(len(items)))[0])
    return min(start, from_labels(search, labels, start.centers), key=lambda division: division.rank)


def by_cover(search: Search, others: Centers, effort: float) -> Division | None:
    """Centres that reach every item, made up to the full number from `others`. None if that takes too many."""
    items, k = search.items, search.items.n_clusters
    found = cover(items, search.model.fixed, k, effort, search.seed, search.run)
    if len(found) > k:
        return None
    return from_centers(search, items.problem.space.distinct(np.concatenate([found, others[len(found) :]])))


def by_dealing(search: Search, counts: np.ndarray, clusters: np.ndarray) -> Division:
    """Rows of weight 1 dealt out at random, so that some clusters get these counts (classes × clusters)."""
    items = search.items
    classes = items.problem.request.merged[items.rows.classes]
    order = np.lexsort((np.random.default_rng(search.seed).random(len(classes)), classes, items.weights == 0))
    labels = np.full(len(classes), clusters[0], np.int64)
    dealt = np.repeat(np.tile(clusters, len(counts)), counts.astype(np.int64).ravel())
    labels[order[: len(dealt)]] = dealt
    return Division.of(items, labels, _middles(search, labels))


def has_islands(items: Items) -> bool:
    return len(Islands.of(items).most) > 1


def by_bisection(search: Search, in_use: np.ndarray) -> Division:
    """Compact cells for the clusters `in_use`, each as full as its bounds suggest. No cell spans two islands."""
    items, rng = search.items, np.random.default_rng(search.seed)
    sizes, quotas = _sizes_and_quotas(search, in_use)
    islands = Islands.of(items)
    cells, first = np.empty(len(items), np.int64), 0
    for members, count in zip(islands.members(), islands.shares_of(len(in_use), sizes), strict=True):
        own = quotas[first : first + count]
        cells[members] = first + bisect(search.positions[members], sizes[members], own, rng, _AXIS_STEPS)
        first += count
    labels = in_use[cells]
    centers = _middles(search, labels)
    if len(fixed := search.model.fixed):
        labels, centers = _matched(search, labels, centers, fixed)
    return from_labels(search, labels, centers)


def _sizes_and_quotas(search: Search, in_use: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each item's amount of the resource that leaves least room, and how much of it each cluster should get."""
    items = search.items
    usable = np.flatnonzero((items.amounts >= 0).all(axis=0) & items.amounts.any(axis=0))
    if not len(usable):
        return np.ones(len(items)), np.ones(len(in_use))
    totals = items.amounts[:, usable].sum(axis=0)
    low, high = (np.clip(bounds[np.ix_(in_use, usable)], 0, totals) for bounds in (items.low, items.high))
    tightest = (np.minimum(high.sum(axis=0) - totals, totals - low.sum(axis=0)) / totals).argmin()
    low, high, total = low[:, tightest], high[:, tightest], totals[tightest]
    quotas = low + (high - low) * np.clip((total - low.sum()) / ((high - low).sum() or 1.0), 0, 1)
    # A little for everyone keeps items and clusters of no size from crowding at a cut.
    sizes = items.amounts[:, usable[tightest]]
    return sizes + 1e-6 * sizes.mean(), quotas + 1e-6 * total / len(quotas)


def _middles(search: Search, labels: np.ndarray) -> Centers:
    """For each cluster, a centre at its item that is nearest to the middle of them all."""
    items, k = search.items, search.items.n_clusters
    counts = np.bincount(labels, minlength=k)
    means = (
        np.column_stack([np.bincount(labels, axis, k) for axis in search.positions.T]) / np.maximum(counts, 1)[:, None]
    )
    order = np.lexsort((((search.positions - means[labels]) ** 2).sum(axis=1), labels))
    rows = items.first_rows[order[np.minimum(np.cumsum(counts) - counts, len(order) - 1)]]
    space = items.problem.space
    centers = space.centers_at(take_points(items.rows.points, rows), rows)
    space = space.with_fixed(centers[:0])
    # Clusters in use have the first claim on their sites.
    order = np.argsort(counts == 0, kind="stable")
    centers[order] = space.distinct(centers[order])
    return centers


def _matched(search: Search, labels: np.ndarray, centers: Centers, fixed: Centers) -> tuple[np.ndarray, Centers]:
    """The same cells, renumbered so that each fixed centre gets one that lies near it."""
    items, k = search.items, search.items.n_clusters
    space, some = items.problem.space, np.unique(labels, return_index=True)
    costs = np.zeros((len(fixed), k))
    costs[:, some[0]] = space.costs(items.rows.points, fixed, items.first_rows[some[1]])
    taken = linear_sum_assignment(costs)[1]
    order = np.r_[taken, np.setdiff1d(np.arange(k), taken)]
    return np.argsort(order)[labels], space.distinct(np.concatenate([fixed, centers[order[len(fixed) :]]]))


def _connected(search: Search, labels: np.ndarray) -> np.ndarray:
    """Each cluster keeps its largest piece, and every other item joins the nearest of those along the graph."""
    item, graph = search.items.nodes
    own, edges = labels[item], np.column_stack(graph.nonzero())
    piece = components(edges[own[edges[:, 0]] == own[edges[:, 1]]], len(item))
    by_size = np.lexsort((piece, -np.bincount(piece)[piece], own))
    largest = piece[by_size[np.unique(own[by_size], return_index=True)[1]]]
    sources = dijkstra(
        graph, indices=np.flatnonzero(np.isin(piece, largest)), unweighted=True, min_only=True, return_predecessors=True
    )[2]
    mended = labels.copy()
    mended[item] = np.where(sources >= 0, own[np.maximum(sources, 0)], own)
    return mended
