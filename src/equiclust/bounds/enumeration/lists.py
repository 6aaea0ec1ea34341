"""Complete lists of centres: some k from each list are sure to serve the best clustering nearly as well as its own."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.parameters import TABLE_COSTS
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.phases.assignment.solver import Solver

# Distances may break the triangle inequality by this fraction, as those stored in float32 do.
_LEEWAY = 1e-6


@dataclass(frozen=True, eq=False)
class CenterList:
    """Centres, the best k of which have cost^(1/power) ≤ stretch × optimum^(1/power) + shift."""

    name: str
    centers: Centers
    power: int
    stretch: float = 1.0
    shift: float = 0.0

    def proves(self, floor: float) -> float:
        """A bound on the optimum, when no k of the centres cost less than `floor`."""
        return (max(floor ** (1 / self.power) - self.shift, 0.0) / self.stretch) ** self.power

    def needs(self, bound: float) -> float:
        """The floor that proves a bound."""
        return (self.stretch * bound ** (1 / self.power) + self.shift) ** self.power


def obeys_triangles(distances: np.ndarray, run: Run) -> bool:
    """For sites × rows: whether d(x, c) ≤ d(x, c′) + d(l, c′) + d(l, c) for all rows x, l and sites c, c′."""

    def holds(site: int) -> bool:
        require_time(run)
        to_sites = (distances + distances[site]).min(axis=1)
        return bool((distances[site] <= (1 + _LEEWAY) * (distances + to_sites[:, None]).min(axis=0)).all())

    return all(run.map(holds, range(len(distances))))


def farthest_points(distances: np.ndarray, k: int) -> np.ndarray:
    """k different sites, each the nearest to the row that those before it serve worst."""
    chosen, nearest = np.empty(k, np.int64), np.full(distances.shape[1], np.inf)
    for place in range(k):
        to_worst = distances[:, nearest.argmax()].copy()
        to_worst[chosen[:place]] = np.inf
        chosen[place] = to_worst.argmin()
        nearest = np.minimum(nearest, distances[chosen[place]])
    return chosen


def by_leaders(solver: Solver, relaxation: Relaxation, space: Finite, factor: float, known: float) -> CenterList | None:
    """The sites that the paper's leaders and radii pick, for a factor above 3 (or 9). `known` is any valid cost.

    A cluster's leader is its row nearest to its centre, and any site about as far from the leader will do. Leaders and
    radii are guessed for each cluster apart, so the sets to try are just the sets of k picked sites, each once.
    """
    n, k, power, name = len(relaxation), relaxation.n_clusters, space.power, "leaders and radii"
    if space.n_sites * n > TABLE_COSTS // 2:
        return None
    costs = np.empty((space.n_sites, n))
    for block in relaxation.blocks(space.n_sites, space.metric.budget):
        require_time(solver.run)
        costs[block] = space.costs(relaxation.points, np.arange(space.n_sites)[block])
    distances = costs ** (1 / power)
    if not obeys_triangles(distances, solver.run):
        return None
    spread = farthest_points(distances, k)
    estimate = min(solver.assign(spread).objective, known)
    if estimate <= 0:
        return None
    # The aspect ratio: no leader pays more than the estimate, and all radii up to `least`, 0 included, count as one.
    growth = (factor ** (1 / power) - 3) / 2
    least = growth * (estimate / relaxation.total) ** (1 / power) / (n + 3) ** 2
    usable = costs * relaxation.weights <= estimate * (1 + 1e-9)
    rings = np.where(usable, np.ceil(np.log(np.maximum(distances / least, 1)) / np.log1p(growth)), -1)
    # Each ring gives k sites, so that k clusters whose leaders share a ring can still have one each.
    order = np.argsort(rings, axis=0, kind="stable")
    rings = np.take_along_axis(rings, order, axis=0)
    early = rings >= 0
    early[k:] &= rings[k:] != rings[:-k]
    picked = np.union1d(order[early], spread)
    if np.isin(np.flatnonzero(usable.any(axis=1)), picked).all():
        return CenterList(name, picked, power)
    leeway = 1 + 2 * _LEEWAY
    return CenterList(name, picked, power, (3 + growth) * leeway, least * relaxation.total ** (1 / power) * leeway)


def by_subsets(relaxation: Relaxation, factor: float) -> CenterList | None:
    """For k-means: the means of all small multisets of rows, or of all subsets if those are fewer.

    The mean of m rows drawn from a cluster costs 1 + 1/m times what its own mean does, on average.
    """
    n, size = len(relaxation), math.floor(min(1.001 / (factor - 1), 1e6)) + 1
    most = TABLE_COSTS // max(n, relaxation.points.shape[1])
    subsets = 2 ** min(n, 64) - 1
    multisets = math.comb(n + size - 1, size) if min(n - 1, size) < 64 else math.inf
    if min(subsets, multisets * max(size / n, 1)) > most:
        return None
    points = Euclidean(2).centers_at(relaxation.points, np.arange(n))
    if subsets <= multisets * max(size / n, 1):
        held, stretch = (np.arange(1, 2**n)[:, None] >> np.arange(n) & 1) * relaxation.weights, 1.0
    else:
        drawn = np.array(list(itertools.combinations_with_replacement(range(n), size)))
        held, stretch = np.zeros((len(drawn), n)), math.sqrt(1 + 1 / size)
        np.add.at(held, (np.arange(len(drawn))[:, None], drawn), 1)
    means = points[0] + (held / held.sum(axis=1)[:, None]) @ (points - points[0])
    return CenterList("means of subsets", np.unique(means, axis=0), 2, stretch, _blur(points) * relaxation.total**0.5)


def _blur(points: np.ndarray) -> float:
    """More than rounding can move a listed centre."""
    return 1e-14 * float(np.linalg.norm(np.abs(points).max(axis=0)))


def by_grid(relaxation: Relaxation, anchors: Centers, factor: float) -> CenterList | None:
    """For k-median: the paper's exponential grid, whose cells grow with their distance from the `anchors`."""
    space, most = Euclidean(1), TABLE_COSTS // max(len(relaxation), anchors.shape[1], len(anchors))
    if len(relaxation) * anchors.shape[1] > TABLE_COSTS:
        return None
    points = space.centers_at(relaxation.points, np.arange(len(relaxation)))
    nearest = float(relaxation.weights @ space.costs(points, anchors).min(axis=0))
    if nearest <= 0:
        return None
    fineness = 0.99 * (factor - 1) / (1 + 2 * factor)
    low, high = points.min(axis=0), points.max(axis=0)
    middles, half, done = ((low + high) / 2)[None], (high - low) / 2, []
    while len(middles):
        require_time(relaxation.run)
        radius = np.linalg.norm(half)
        away = space.costs(middles, anchors).min(axis=0) - radius
        fine = radius <= fineness * np.maximum(away, nearest / relaxation.total)
        done.append(middles[fine])
        step = np.where(np.arange(len(half)) == half.argmax(), half / 2, 0)
        middles, half = np.vstack([middles[~fine] - step, middles[~fine] + step]), half - step
        if len(middles) + sum(map(len, done)) > most:
            return None
    shift = 2 * fineness * nearest + _blur(points) * relaxation.total
    return CenterList("exponential grid", np.vstack(done), 1, 1 + fineness, shift)
