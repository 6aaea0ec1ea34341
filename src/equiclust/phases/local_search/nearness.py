"""Which items are near each other: a few coordinates for each, neighbour lists, and cuts into compact cells."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from equiclust._jit import inlined_kernel, kernel
from equiclust._run import Run
from equiclust.coresets.sample import Sample, anchors_of, take_points
from equiclust.data.rows import even_slices
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items

# A k-d tree is no quicker than a scan in more dimensions. Other spaces are embedded by their distances to anchors.
_AXES = 10
# Rows from which anchors and principal axes are taken.
_PILOT = 2048
# Up to so many items, neighbours come from the true distances. They are sought for so many items at a time.
_EXACT_ITEMS, _BLOCK_ITEMS = 4096, 512
# A k-d tree may return neighbours that are this fraction too far, which makes it several times as quick.
_SLOPPINESS = 0.5


@inlined_kernel
def insert_sorted(keys: np.ndarray, found: np.ndarray, row: int, key: float, name: int) -> None:
    """Put a key that is below the last of the sorted `keys` in its place, and its name likewise in `found[row]`."""
    place = len(keys) - 1
    while place and key < keys[place - 1]:
        keys[place], found[row, place] = keys[place - 1], found[row, place - 1]
        place -= 1
    keys[place], found[row, place] = key, name


@kernel
def least_columns(table: np.ndarray, count: int) -> np.ndarray:
    """Each row's `count` least entries, in order. A negative entry comes after all the others, by its size."""
    found, keys = np.zeros((len(table), count), np.int64), np.empty(count)
    for row in range(len(table)):
        for place in range(count):
            keys[place] = np.inf
        for column in range(table.shape[1]):
            key = table[row, column] if table[row, column] >= 0 else 1e100 * (1 - table[row, column])
            if key < keys[count - 1]:
                insert_sorted(keys, found, row, key, column)
    return found


def positions_of(items: Items, rng: np.random.Generator) -> np.ndarray:
    """Items × a few coordinates, in which near items stay near. With no features they are drawn at random."""
    space, points, n = items.problem.space, items.rows.points, len(items.rows)
    if items.problem.featureless:
        return rng.random((len(items), 2))
    pilot = np.arange(0, n, n // _PILOT + 1)
    if space.finite or sparse.issparse(points):
        sample = Sample(take_points(points, pilot), pilot, np.zeros(len(pilot), np.int32), np.ones(len(pilot)))
        return items.averaged(space.costs(points, anchors_of(space, sample, _AXES, rng)).T ** (1 / space.power))
    origin = points[pilot].mean(axis=0, dtype=np.float64)
    axes = np.linalg.svd(points[pilot] - origin, full_matrices=False)[2][:_AXES].T
    return items.averaged(np.concatenate([(points[rows] - origin) @ axes for rows in even_slices(n, n // 2**15 + 1)]))


def _by_distances(items: Items, count: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """Exact neighbours, where the positions are only a sketch of the rows and all their distances can be had."""
    space, points, n = items.problem.space, items.rows.points, len(items)
    if isinstance(space, Finite):
        possible = space.on_rows and n * n <= 4 * space.metric.budget
    else:
        possible = not sparse.issparse(points) and points.shape[1] > _AXES
    if not possible or items.merged or n > _EXACT_ITEMS or items.problem.featureless:
        return None
    return lambda rows: least_columns(space.costs(points, space.centers_at(points[rows], rows)), count)


def _by_tree(positions: np.ndarray, count: int) -> Callable[[np.ndarray], np.ndarray]:
    # Among equal positions a tree would give every item the same few neighbours.
    jitter = np.random.default_rng(0).random(positions.shape) * (1e-9 * np.ptp(positions) or 1.0)
    tree, sloppiness = KDTree(positions + jitter, balanced_tree=False), _SLOPPINESS * (positions.shape[1] > 3)
    return lambda rows: tree.query(tree.data[rows], np.arange(count) + 1, eps=sloppiness)[1]


def nearest_items(items: Items, positions: np.ndarray, count: int, run: Run) -> np.ndarray:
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


@kernel
def _cut_direction(positions: np.ndarray, members: np.ndarray, direction: np.ndarray, steps: int) -> None:
    """Turn a direction towards the principal axis of some points, by steps of the power method."""
    d = positions.shape[1]
    mean, turned = np.zeros(d), np.zeros(d)
    for i in members:
        for f in range(d):
            mean[f] += positions[i, f] / len(members)
    for _ in range(steps):
        for i in members:
            along = 0.0
            for f in range(d):
                along += (positions[i, f] - mean[f]) * direction[f]
            for f in range(d):
                turned[f] += along * (positions[i, f] - mean[f])
        largest = 1e-300
        for f in range(d):
            largest = max(largest, abs(turned[f]))
        for f in range(d):
            direction[f], turned[f] = turned[f] / largest, 0.0


@kernel
def _project(
    positions: np.ndarray, order: np.ndarray, edges: np.ndarray, directions: np.ndarray, steps: int
) -> np.ndarray:
    """Each point's place along its cell's direction. Cell c is `order[edges[c]:edges[c + 1]]`."""
    along = np.zeros(len(order))
    for cell in range(len(edges) - 1):
        _cut_direction(positions, order[edges[cell] : edges[cell + 1]], directions[cell], steps)
        for at in range(edges[cell], edges[cell + 1]):
            for f in range(positions.shape[1]):
                along[at] += positions[order[at], f] * directions[cell, f]
    return along


def bisect(
    positions: np.ndarray, sizes: np.ndarray, quotas: np.ndarray, rng: np.random.Generator, steps: int
) -> np.ndarray:
    """Each point's cell, by recursive bisection. Cell c gets about `quotas[c]` of the sizes, and a point if it can.

    Cuts are across random directions, turned by `steps` steps towards the widest. Cells 2c and 2c + 1 are as a rule
    neighbours.
    """
    n, order = len(positions), np.arange(len(positions))
    edges, cells, wanted = np.array([0, n]), np.array([0, len(quotas)]), np.r_[0, np.cumsum(quotas)]
    while (counts := np.diff(cells)).max() > 1:
        along = _project(positions, order, edges, rng.normal(size=(len(counts), positions.shape[1])), np.int64(steps))
        ranked = np.argsort(along, kind="stable")
        order = order[ranked[np.argsort(np.repeat(np.arange(len(counts)), np.diff(edges))[ranked], kind="stable")]]
        split = np.flatnonzero(counts > 1)
        first, last, start, stop = cells[split], cells[split + 1], edges[split], edges[split + 1]
        middle = first + np.where(last - first > 2, (last - first + 2) // 4 * 2, 1)
        running = np.r_[0, np.cumsum(sizes[order])]
        fraction = (wanted[middle] - wanted[first]) / (wanted[last] - wanted[first])
        goal = running[start] + fraction * (running[stop] - running[start])
        cut = np.searchsorted((running[:-1] + running[1:]) / 2, goal)
        cut = np.clip(np.clip(cut, start + middle - first, stop - (last - middle)), start, stop)
        edges, cells = np.insert(edges, split + 1, cut), np.insert(cells, split + 1, middle)
    labels = np.empty(n, np.int64)
    labels[order] = np.repeat(np.arange(len(quotas)), np.diff(edges))
    return labels
