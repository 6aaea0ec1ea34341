"""Centres in Euclidean space that keep every row of their cluster within a radius."""

import numpy as np
from scipy import sparse

from equiclust._jit import kernel
from equiclust._run import Run
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean

# Steps of the dual ascent for one cluster, and the error in the squared radius at which it has arrived.
_MOST_STEPS, _ARRIVED = 400, 1e-13


@kernel
def _nearest_in_all(offsets: np.ndarray, stiffness: float) -> tuple[np.ndarray, float]:
    """The point nearest to the origin that is within 1 of every row, and its largest squared distance to one.

    That point is Σ μ × row ÷ (stiffness + Σ μ) for multipliers μ ≥ 0. Each step moves multiplier from the nearest row
    that has some to the farthest row, or from or to the origin. With no stiffness, this is the centre of the smallest
    ball around the rows, by pairwise Frank-Wolfe steps.
    """
    n, d = offsets.shape
    # The origin is one more row, whose squared distance counts as 1 while it has any share.
    shares, center, largest = np.zeros(n + 1), np.zeros(d), 0.0
    shares[n if stiffness else 0] = 1.0
    for f in range(0 if stiffness else d):
        center[f] = offsets[0, f]
    for _ in range(_MOST_STEPS):
        far, near, largest, least = 0, n, -1.0, np.inf
        for i in range(n):
            squared = 0.0
            for f in range(d):
                squared += (offsets[i, f] - center[f]) ** 2
            if squared > largest:
                far, largest = i, squared
            if shares[i] > 0 and squared < least:
                near, least = i, squared
        if not stiffness:
            if largest - least <= _ARRIVED:
                break
            length = 0.0
            for f in range(d):
                length += (offsets[far, f] - offsets[near, f]) ** 2
            step = min((largest - least) / (2 * length), shares[near])
            shares[far], shares[near] = shares[far] + step, shares[near] - step
            for f in range(d):
                center[f] += step * (offsets[far, f] - offsets[near, f])
            continue
        # Scaling one row's share against all the others puts the centre on that row's sphere.
        row, squared = (far, largest) if largest - 1 >= 1 - least else (near, least)
        if abs(squared - 1) <= _ARRIVED or (row == far and largest <= 1):
            break
        keep = 1 / np.sqrt(squared) if squared else np.inf
        keep = min(keep, 1 / (1 - shares[row]))
        for i in range(n + 1):
            shares[i] *= keep
        shares[row] = max(shares[row] + 1 - keep, 0.0)
        for f in range(d):
            center[f] = offsets[row, f] + keep * (center[f] - offsets[row, f])
    return center, largest


def _towards(offsets: np.ndarray, inside: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """The point nearest to `goal` on the way there from `inside` that is still within 1 of every row."""
    way, gaps = goal - inside, inside - offsets
    a, b, c = way @ way, gaps @ way, np.minimum(np.einsum("ij,ij->i", gaps, gaps) - 1, 0)
    return inside + way * (min(((np.sqrt(b * b - a * c) - b) / a).min(), 1.0) if a else 0.0)


def within_radius(
    points: Points, labels: np.ndarray, centers: Centers, best: Centers, radius: float, n_fixed: int, run: Run
) -> Centers:
    """Each of the `best` centres, moved as little as brings its rows within the radius.

    Where no point does that, it is the centre of the smallest ball around them. `centers` are the ones so far.
    """
    distances = Euclidean(1).own_costs(points, best, labels)
    placed, order = best.copy(), np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(len(best) + 1))
    for cluster in np.unique(labels[(distances > radius) & (labels >= n_fixed)]):
        rows = points[order[starts[cluster] : starts[cluster + 1]]]
        rows = np.asarray(rows.toarray() if sparse.issparse(rows) else rows, np.float64)
        placed[cluster] = _placed(rows, centers[cluster], best[cluster], radius, hurried=run.expired())
    return placed


def _placed(rows: np.ndarray, old: np.ndarray, best: np.ndarray, radius: float, hurried: bool) -> np.ndarray:
    def farthest(center: np.ndarray) -> float:
        return float(np.linalg.norm(rows - center, axis=1).max())

    old_serves = farthest(old) <= radius * (1 + _ARRIVED)
    if not radius or (hurried and old_serves):
        return old if old_serves else rows[0]
    offsets = np.ascontiguousarray((rows - best) / radius)
    inside = _nearest_in_all(offsets, 0.0)[0]
    found = [best + radius * _towards(offsets, inside, _nearest_in_all(offsets, 1.0)[0]), best + radius * inside]
    # Rounding can leave a point on the edge just outside, where the rows lie far from the origin.
    found.insert(1, found[0] + 1e-6 * (found[1] - found[0]))
    serving = [center for center in found if farthest(center) <= radius * (1 + _ARRIVED)] + [old] * old_serves
    return min(serving, key=lambda center: float(np.linalg.norm(center - best))) if serving else found[-1]
