"""Costs and rules worked out from labels alone, so that no method is taken at its word."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

# What a float sum may exceed a bound by without being a violation.
ROUNDING = 1e-9


def require(valid: bool) -> None:
    """Labels of ours that break a rule stop the benchmark, so that their figures are never published."""
    if not valid:
        raise AssertionError("equiclust's labels break a rule.")


def members(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each cluster that has any."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def count_clusters(labels: np.ndarray) -> int:
    return len(np.unique(labels))


def totals(labels: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The sum of the values, or else the size, of each cluster that has rows."""
    return np.bincount(labels, values)[np.unique(labels)]


def imbalance(labels: np.ndarray, values: np.ndarray) -> float:
    """How far the worst cluster's total lies from an equal share, as a fraction of that share."""
    sums = totals(labels, values)
    return np.abs(sums - sums.mean()).max() / sums.mean()


def means_cost(X: np.ndarray, labels: np.ndarray) -> float:
    """The sum of squared distances to the clusters' means."""
    clusters = np.unique(labels, return_inverse=True)[1]
    means = np.column_stack([totals(labels, column) for column in X.T]) / totals(labels)[:, None]
    return np.square(X - means[clusters]).sum()


def distances(places: np.ndarray, rounded_down: bool = False) -> np.ndarray:
    exact = cdist(places, places)
    return np.floor(exact) if rounded_down else exact


def medians_cost(places: np.ndarray, labels: np.ndarray, rounded_down: bool) -> float:
    """The sum of distances when each cluster is served from the best of its own places."""
    return sum(distances(places[rows], rounded_down).sum(axis=0).min() for rows in members(labels))


def moment_of_inertia(places: np.ndarray, people: np.ndarray, labels: np.ndarray) -> float:
    """The sum of people × squared distance when each cluster is served from the best of its own places."""
    return sum((people[rows] @ cdist(places[rows], places[rows], "sqeuclidean")).min() for rows in members(labels))


def count_joined(labels: np.ndarray, pairs: np.ndarray) -> int:
    """How many of the pairs have both rows in one cluster."""
    return np.count_nonzero(labels[pairs[:, 0]] == labels[pairs[:, 1]])


def count_split(labels: np.ndarray, neighbors: np.ndarray) -> int:
    """How many clusters are in more than one piece of the graph with these pairs as edges."""
    inside = neighbors[labels[neighbors[:, 0]] == labels[neighbors[:, 1]]]
    graph = sparse.coo_array((np.ones(len(inside)), tuple(inside.T)), shape=(len(labels), len(labels)))
    pieces = connected_components(graph, directed=False)[1]
    return sum(count_clusters(pieces[rows]) > 1 for rows in members(labels))


def count_unfair(counts: np.ndarray, percent: int) -> int:
    """How many entries of a groups × clusters matrix break `Proportional(percent / 100)`. An empty cluster counts."""
    counts = counts.astype(object)  # Python's integers cannot overflow.
    held, due = counts * counts.sum(), np.outer(counts.sum(axis=1), counts.sum(axis=0))
    return np.count_nonzero((100 * np.minimum(held, due) < (100 - percent) * np.maximum(held, due)) | (due == 0))
