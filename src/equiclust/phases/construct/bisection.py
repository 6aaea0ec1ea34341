"""Cutting points into compact cells of given sizes, by recursive bisection."""

import numpy as np

from equiclust._jit import kernel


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
