"""A few coordinates for each item, in which items that belong in one cluster are near each other."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from equiclust.coresets.sample import Sample, anchors_of
from equiclust.data.rows import even_slices, take_points
from equiclust.model.items import Items

# A k-d tree is no quicker than a scan in more dimensions. Other spaces are embedded by their distances to anchors.
AXES = 10
# Rows from which anchors and principal axes are taken.
_PILOT = 2048
# Features are taken for coordinates if two neighbours are as a rule at most this many times as far apart as they would
# be among evenly spread points in a plane.
_STRETCH = 3.0
# A map is placed by each item's number of steps from so many far-apart items.
_LANDMARKS = 6


def positions_of(items: Items, rng: np.random.Generator) -> np.ndarray:
    """From the features; or from the graph of neighbours, if there is one and the features are not its coordinates."""
    positions = rng.random((len(items), 2)) if items.problem.featureless else _by_features(items, rng)
    if items.relations.connected is None or _are_coordinates(positions, items.relations.neighbors, rng):
        return positions
    return _by_graph(items.relations.neighbors, rng)


def _by_features(items: Items, rng: np.random.Generator) -> np.ndarray:
    space, points, n = items.problem.space, items.rows.points, len(items.rows)
    pilot = np.arange(0, n, n // _PILOT + 1)
    if space.finite or sparse.issparse(points):
        sample = Sample(take_points(points, pilot), pilot, np.zeros(len(pilot), np.int32), np.ones(len(pilot)))
        return items.averaged(space.costs(points, anchors_of(space, sample, AXES, rng)).T ** (1 / space.power))
    origin = points[pilot].mean(axis=0, dtype=np.float64)
    axes = np.linalg.svd(points[pilot] - origin, full_matrices=False)[2][:AXES].T
    return items.averaged(np.concatenate([(points[rows] - origin) @ axes for rows in even_slices(n, n // 2**15 + 1)]))


def _are_coordinates(positions: np.ndarray, graph: sparse.csr_array, rng: np.random.Generator) -> bool:
    if not graph.nnz:
        return True
    first, second = graph.nonzero()
    between = (second, rng.permutation(second))
    neighbors, any_two = (np.median(np.linalg.norm(positions[first] - positions[other], axis=1)) for other in between)
    # Any two points of a square are about half its side apart.
    return bool(neighbors <= min(_STRETCH * 2 / len(positions) ** 0.5, 0.5) * any_two)


def _by_graph(graph: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Every island gets its own landmarks, each as far as can be from those before it."""
    n, island = graph.shape[0], connected_components(graph, directed=False)[1]
    lasts, nearest, steps = np.cumsum(np.bincount(island)) - 1, rng.random(n), []
    for number in range(_LANDMARKS + 1):
        landmarks = np.lexsort((nearest, island))[lasts]
        steps.append(dijkstra(graph, indices=landmarks, unweighted=True, min_only=True))
        # The first search only finds the rim.
        nearest = steps[-1] if number <= 1 else np.minimum(nearest, steps[-1])
    return np.column_stack(steps[1:]) + rng.random((n, _LANDMARKS))
