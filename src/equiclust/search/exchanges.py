"""Moving single rows and exchanging pairs, for k-means with small clusters.

A row pulls its own mean towards itself, so in a small cluster it looks better placed than it is and Lloyd steps stall.
Here each change is judged by the cost after both means have moved (Hartigan's rule), and made only if the rules hold.
"""

import numpy as np

from equiclust._jit import inner_kernel, kernel, uint64
from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.problem.problem import Problem

# A row is offered to this many of the nearest other clusters.
_NEIGHBOURS = 4
# The most arithmetic that one sweep may take.
_WORK = 2e8
_MOST_SWEEPS = 30


@inner_kernel
def _squared(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    total = 0.0
    for f in range(uint64(a.shape[1])):
        total += (a[uint64(i), f] - b[uint64(j), f]) ** 2
    return total


@kernel
def _shift(rules: tuple, slack: np.ndarray, kind: int, weight: float, source: int, target: int) -> int:
    """Move weight of one class between clusters' slacks. Returns how many more rules are then broken."""
    starts, rows, factors = rules
    broken = 0
    for entry in range(starts[kind], starts[kind + 1]):
        r = rows[entry]
        broken -= (slack[r, source] < 0) + (slack[r, target] < 0)
        slack[r, source] += weight * factors[entry]
        slack[r, target] -= weight * factors[entry]
        broken += (slack[r, source] < 0) + (slack[r, target] < 0)
    return broken


@kernel
def _sweep(
    points: np.ndarray,
    weights: np.ndarray,
    classes: np.ndarray,
    labels: np.ndarray,
    rules: tuple,
    slack: np.ndarray,
    floor: float,
) -> int:
    """Give each row its best change, if that saves more than `floor`. Returns how many were made."""
    (n, d), k = points.shape, slack.shape[1]
    means, mass = np.zeros((k, d)), np.zeros(k)
    # Each cluster's rows as a ring of links; entry n + j heads cluster j's.
    after, before = np.empty(n + k, np.int64), np.empty(n + k, np.int64)
    for j in range(k):
        after[n + j] = before[n + j] = n + j
    for i in range(n):
        _join(points, weights, labels, means, mass, after, before, i, labels[i])
    near, distance, changes = np.empty(_NEIGHBOURS, np.int64), np.empty(_NEIGHBOURS), 0
    for i in range(n):
        a, w = labels[i], weights[i]
        for place in range(_NEIGHBOURS):
            near[place], distance[place] = -1, np.inf
        for b in range(k if w > 0 else 0):
            squared, place = _squared(points, i, means, b), _NEIGHBOURS - 1
            if b != a and mass[b] > 0 and squared < distance[place]:
                while place and squared < distance[place - 1]:
                    near[place], distance[place], place = near[place - 1], distance[place - 1], place - 1
                near[place], distance[place] = b, squared
        ia, best, target, partner = _squared(points, i, means, a), -floor, -1, -1
        for place in range(_NEIGHBOURS):
            b, ib = near[place], distance[place]
            if b < 0:
                break
            broken = _shift(rules, slack, classes[i], w, a, b)
            if not broken and mass[a] > w:
                change = w * (ib * mass[b] / (mass[b] + w) - ia * mass[a] / (mass[a] - w))
                if change < best:
                    best, target, partner = change, b, -1
            j = after[n + b]
            while j < n:
                v = weights[j]
                ja, jb, ij = (
                    _squared(points, j, means, a),
                    _squared(points, j, means, b),
                    _squared(points, i, points, j),
                )
                change = v * (ja - jb) + w * (ib - ia)
                change -= (v * v * ja + w * w * ia - v * w * (ia + ja - ij)) / (mass[a] - w + v)
                change -= (v * v * jb + w * w * ib - v * w * (ib + jb - ij)) / (mass[b] + w - v)
                if v > 0 and change < best:
                    if broken + _shift(rules, slack, classes[j], v, b, a) == 0:
                        best, target, partner = change, b, j
                    _shift(rules, slack, classes[j], v, a, b)
                j = after[j]
            _shift(rules, slack, classes[i], w, b, a)
        for row, cluster in ((i, target), (partner, a)):
            if row >= 0 and cluster >= 0:
                old = labels[row]
                _shift(rules, slack, classes[row], weights[row], old, cluster)
                after[before[row]], before[after[row]] = after[row], before[row]
                mass[old] -= weights[row]
                for f in range(d if mass[old] > 0 else 0):
                    means[old, f] -= (points[row, f] - means[old, f]) * weights[row] / mass[old]
                _join(points, weights, labels, means, mass, after, before, row, cluster)
                changes += 1
    return changes


@kernel
def _join(
    points: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    mass: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    row: int,
    cluster: int,
) -> None:
    head = len(labels) + cluster
    labels[row], after[row], before[row] = cluster, after[head], head
    before[after[head]] = row
    after[head] = row
    mass[cluster] += weights[row]
    for f in range(points.shape[1] if weights[row] > 0 else 0):
        means[cluster, f] += (points[row, f] - means[cluster, f]) * weights[row] / mass[cluster]


def suits_exchanges(problem: Problem, rules: Rules) -> bool:
    """Whether exchanges apply, are affordable, and can follow the rules exactly in floats."""
    rows, space, k = problem.rows, problem.space, rules.n_clusters
    if not (isinstance(space, Euclidean) and space.power == 2 and isinstance(rows, ArrayRows)) or rules.free:
        return False
    n, exact = len(rows), rules.whole and not (rules.terms.data % 1).any() and rules.norms.max() * rules.total < 2**52
    affordable = n <= 200 * k and n * (k + 12 * n / k) * rows.points.shape[1] <= _WORK
    return exact and affordable and isinstance(rows.points, np.ndarray) and not problem.request.divisible


def exchange(problem: Problem, rules: Rules, labels: np.ndarray, cost: float, run: Run) -> np.ndarray:
    """Labels that meet the same rules at no greater cost. An empty cluster stays empty."""
    rows = problem.rows
    assert isinstance(rows, ArrayRows)
    points = np.ascontiguousarray(rows.points - rows.points[0].astype(np.float64))
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    classes, labels = problem.request.merged[rows.classes], labels.astype(np.int64)
    counts = np.zeros((len(rules.totals), rules.n_clusters))
    np.add.at(counts, (classes, labels), weights)
    slack, by_class = -rules.excess(counts), rules.by_class
    packed = (by_class.indptr.astype(np.int64), by_class.indices.astype(np.int64), by_class.data)
    for _ in range(_MOST_SWEEPS):
        if run.expired() or not _sweep(points, weights, classes, labels, packed, slack, 1e-10 * cost + 1e-300):
            break
    return labels.astype(np.int32)
