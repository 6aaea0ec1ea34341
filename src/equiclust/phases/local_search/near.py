"""For each item, the items that the moves draw its partners from."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from equiclust._run import Run
from equiclust.data.rows import even_slices
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.phases.construct.positions import AXES
from equiclust.phases.dual.item_options import least_columns
from equiclust.phases.local_search.parameters import Neighborhoods

# Up to so many items, neighbours come from the true distances.
_EXACT_ITEMS = 4096
# A thread seeks the neighbours of so many items at a time.
_BLOCK_ITEMS = 512
# A k-d tree may return neighbours that are this fraction too far, which makes it several times as quick.
_SLOPPINESS = 0.5


def near_items(items: Items, positions: np.ndarray | None, sizes: Neighborhoods, run: Run) -> np.ndarray:
    """Items × others: the nearest first, and then some that a rule ties to the item.

    With no `positions`, the nearest are not sought, and any others stand for them. That is enough to mend a few faults.
    """
    n, rng = len(items), np.random.default_rng(0)
    if positions is None:
        near = rng.integers(n, size=(n, sizes.breadth))
    elif (connected := items.relations.connected) is not None and connected.price == np.inf:
        graph = items.relations.neighbors
        near = _drawn(graph, min(np.diff(graph.indptr).max(initial=1), sizes.near_items), np.arange(n)[:, None], rng)
    else:
        near = _nearest(items, positions, sizes.near_items, run)
    if not (wishes := _wishes(items)).nnz:
        return np.hstack([near, *_users_of_the_same(items, near, sizes, rng)])
    tied = [_drawn(wishes, sizes.tied_items, near, rng), *_users_of_the_same(items, near, sizes, rng)]
    return np.hstack(tied if items.problem.featureless else [near, *tied])


def _drawn(graph: sparse.csr_array, count: int, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`count` neighbours of each item in a graph, each as often as the others. An item with none takes `others`."""
    degrees = np.diff(graph.indptr)[:, None]
    turns = (rng.integers(2**31, size=degrees.shape) + np.arange(count)) % np.maximum(degrees, 1)
    found = np.r_[graph.indices, 0][graph.indptr[:-1, None] + turns]
    return np.where(degrees > 0, found, others[:, np.arange(count) % others.shape[1]]).astype(np.int64)


def _wishes(items: Items) -> sparse.csr_array:
    """The graph of the items that gain by sharing a cluster."""
    together, (clauses, partners) = items.relations.soft_together, items.relations.clauses
    first = np.r_[together.item, np.repeat(clauses.item, np.diff(partners.indptr))]
    second = np.r_[together.other, partners.indices]
    return sparse.csr_array(
        (np.ones(2 * len(first), bool), (np.r_[first, second], np.r_[second, first])), (len(items),) * 2
    )


def _users_of_the_same(
    items: Items, near: np.ndarray, sizes: Neighborhoods, rng: np.random.Generator
) -> list[np.ndarray]:
    """Other users of each item's rarest resource, if that is rare. Only a swap with one of them keeps its sums."""
    resources = items.resources
    indices, n_users = resources.amounts.indices, resources.n_users
    rare = np.flatnonzero(n_users[indices] <= sizes.rare * len(items))
    if not len(rare):
        return []
    rarest = np.full(len(items), -1)
    rare = rare[np.argsort(-n_users[indices[rare]], kind="stable")]
    rarest[resources.users[rare]] = indices[rare]
    by_resource = resources.amounts.tocsc()
    turns = rng.integers(2**31, size=(len(items), sizes.tied_items)) % n_users[rarest, None]
    found = by_resource.indices[by_resource.indptr[:-1][rarest, None] + turns]
    return [np.where(rarest[:, None] >= 0, found, near[:, np.arange(sizes.tied_items) % near.shape[1]])]


def _by_distances(items: Items, count: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """Exact neighbours, where the positions are only a sketch of the rows and all their distances can be had."""
    space, points, n = items.problem.space, items.rows.points, len(items)
    if isinstance(space, Finite):
        possible = space.on_rows and n * n <= 4 * space.metric.budget
    else:
        possible = not sparse.issparse(points) and points.shape[1] > AXES
    if not possible or items.merged or n > _EXACT_ITEMS or items.problem.featureless:
        return None
    return lambda rows: least_columns(space.costs(points, space.centers_at(points[rows], rows)), count)


def _by_tree(positions: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    # Among equal positions a tree would give every item the same few neighbours.
    jitter = np.random.default_rng(0).random(positions.shape) * (1e-9 * np.ptp(positions) or 1.0)
    tree, sloppiness = KDTree(positions + jitter, balanced_tree=False), _SLOPPINESS * (positions.shape[1] > 3)
    return lambda rows: tree.query(tree.data[rows], np.arange(count) + 1, eps=sloppiness)[1]


def _nearest(items: Items, positions: np.ndarray, count: int, run: Run) -> np.ndarray:
    """Items × the `count` nearest others, or as many as there are. Once time is up, any others will do."""
    n = len(items)
    count = min(count + 1, n)
    query = _by_distances(items, count) or _by_tree(positions, count)

    def of_block(block: slice) -> np.ndarray:
        rows = np.arange(block.start, block.stop)
        found = (rows[:, None] + np.arange(count)) % n if n > _EXACT_ITEMS and run.expired() else query(rows)
        # Each item is among its own nearest, as a rule first.
        others = np.argsort(found == rows[:, None], axis=1, kind="stable")[:, : max(count - 1, 1)]
        return np.take_along_axis(found, others, axis=1)

    return np.concatenate(list(run.map(of_block, even_slices(n, n // _BLOCK_ITEMS + 1))))
