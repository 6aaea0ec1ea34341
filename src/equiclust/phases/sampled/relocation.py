"""Swaps of one centre for k-means under no constraint, each mended only in the clusters that it disturbs.

Among many centres a swap changes a few clusters, so a descent over the whole sample wastes most of its work. Here a
cluster is dissolved and started again at a drawn row, as in Fränti's random swap. Hartigan's moves of single rows then
spread from the changed clusters until none pays. The outcome is accepted as in simulated annealing, or undone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equiclust._jit import inlined_kernel, kernel, record_kernel, uint64
from equiclust._parameters import Parameters, fraction
from equiclust.coresets.sample import draw
from equiclust.model.solution import Solution
from equiclust.phases.sampled.descent import SampledProblem, estimated


@dataclass(frozen=True)
class RelocationParameters(Parameters):
    """When this search runs, and for how long. Work is counted in distances."""

    fewest_centers: int = 20  # With fewer, a swap disturbs most clusters, and vectorised descents are quicker.
    most_features: int = 16  # With more, most clusters are neighbours, to the same effect.
    swaps_per_center: int = 100  # The most swaps in one chain, at an effort of 1.
    work: float = 1e8  # The most work in one chain, at an effort of 1 and with two features.
    features_per_work: int = 8  # This many more features double the time of a distance.
    stages: int = 20  # The temperature falls to 0 in this many steps, between which the clock is read.
    temperature: float = 0.02  # The first temperature, as a share of a cluster's mean cost.
    nearby: float = fraction(0.5)  # The chance that a cluster starts again next to where it was.


# A row pays to move only to a centre within twice its distance from its own. Centres follow their rows, which widens
# that a little. This is the square of the factor.
_NEIGHBOR = 4.4
# A move must gain this share of the row's cost, which is above rounding.
_LEAST_GAIN = 1e-9
_END = -1


class _Clusters(NamedTuple):
    """Weighted rows in clusters.

    Attributes:
        first, after, before: each cluster's rows as a doubly linked list.
        radii: for each cluster, about the greatest squared distance of one of its rows.
        changed: whether a cluster's rows and neighbours are still to be looked at.
        origins, moved: each row's cluster before the swap, or -1 if it has not moved; and the rows that have.
        tally: one `_TALLY`.
    """

    points: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    centers: np.ndarray
    masses: np.ndarray
    first: np.ndarray
    after: np.ndarray
    before: np.ndarray
    radii: np.ndarray
    changed: np.ndarray
    origins: np.ndarray
    moved: np.ndarray
    tally: np.ndarray


class _Draws(NamedTuple):
    """For each swap: the cluster to dissolve, the row to start it at, and the rise in cost that is accepted.

    Where `nearby` is true, a row that is next to the cluster is used in place of the drawn one.
    """

    clusters: np.ndarray
    rows: np.ndarray
    nearby: np.ndarray
    allowances: np.ndarray


_TALLY = np.dtype([("cost", "f8"), ("work", "i8"), ("n_moved", "i8")], align=True)


@inlined_kernel
def _distance(these: np.ndarray, i: int, those: np.ndarray, j: int) -> float:
    squared = 0.0
    for f in range(uint64(these.shape[1])):
        squared += (these[uint64(i), f] - those[uint64(j), f]) ** 2
    return squared


@inlined_kernel
def _joining(state: _Clusters, row: int, cluster: int) -> float:
    """What the cost rises by, for a unit of the row's weight, if it joins a cluster."""
    mass = state.masses[uint64(cluster)]
    return _distance(state.points, row, state.centers, cluster) * mass / (mass + state.weights[uint64(row)])


@inlined_kernel
def _leaving(state: _Clusters, row: int, distance: float) -> float:
    """What the cost falls by, for a unit of its weight, if the row leaves a centre at this squared distance."""
    mass, weight = state.masses[state.labels[row]], state.weights[row]
    alone = state.after[row] == _END and state.before[row] == _END
    return 0.0 if alone or mass <= weight else distance * mass / (mass - weight)


@record_kernel
def _move(state: _Clusters, row: int, target: int) -> None:
    source, weight, tally = state.labels[row], state.weights[row], state.tally[0]
    leaving = _leaving(state, row, _distance(state.points, row, state.centers, source))
    tally.cost += weight * (_joining(state, row, target) - leaving)
    if state.origins[row] < 0:
        state.origins[row], state.moved[tally.n_moved] = source, row
        tally.n_moved += 1
    previous, following = state.before[row], state.after[row]
    if following != _END:
        state.before[following] = previous
    if previous != _END:
        state.after[previous] = following
    else:
        state.first[source] = following
    if state.first[target] != _END:
        state.before[state.first[target]] = row
    state.before[row], state.after[row], state.first[target] = _END, state.first[target], row
    left = 0.0 if state.first[source] == _END else max(state.masses[source] - weight, 0.0)
    state.labels[row], state.masses[source] = target, left
    state.masses[target] += weight
    pushed, pulled = weight / left if left else 0.0, weight / state.masses[target]
    for f in range(state.points.shape[1]):
        state.centers[source, f] -= pushed * (state.points[row, f] - state.centers[source, f])
        state.centers[target, f] += pulled * (state.points[row, f] - state.centers[target, f])
    state.radii[target] = max(state.radii[target], _distance(state.points, row, state.centers, target))
    state.changed[source] = state.changed[target] = True


@record_kernel
def _exchange(state: _Clusters, cluster: int, neighbors: np.ndarray, gaps: np.ndarray) -> None:
    """Make the moves that pay between a cluster and its neighbours, in both directions."""
    count, work = 0, len(state.centers)
    for other in range(len(state.centers)):
        gap = _distance(state.centers, cluster, state.centers, other)
        if other != cluster and gap <= _NEIGHBOR * max(state.radii[cluster], state.radii[other]):
            neighbors[count], gaps[count] = other, gap
            count += 1
    row, radius = state.first[cluster], 0.0
    while row != _END:
        following, distance = state.after[row], _distance(state.points, row, state.centers, cluster)
        target, least = cluster, (1 - _LEAST_GAIN) * _leaving(state, row, distance)
        for at in range(count):
            joining = _joining(state, row, neighbors[at])
            if joining < least:
                target, least = neighbors[at], joining
        if target != cluster:
            _move(state, row, target)
        else:
            radius = max(radius, distance)
        row, work = following, work + 1 + count
    state.radii[cluster] = radius
    for at in range(count):
        # A neighbour that has changed will look at its own rows.
        if not state.changed[neighbors[at]] and gaps[at] <= _NEIGHBOR * state.radii[neighbors[at]]:
            row = state.first[neighbors[at]]
            while row != _END:
                following, distance = state.after[row], _distance(state.points, row, state.centers, neighbors[at])
                if _joining(state, row, cluster) < (1 - _LEAST_GAIN) * _leaving(state, row, distance):
                    _move(state, row, cluster)
                row, work = following, work + 2
    state.tally[0].work += work


@record_kernel
def _settle(state: _Clusters, neighbors: np.ndarray, gaps: np.ndarray, most_work: int) -> None:
    busy = True
    while busy and state.tally[0].work < most_work:
        busy = False
        for cluster in range(len(state.centers)):
            if state.changed[cluster]:
                state.changed[cluster], busy = False, True
                _exchange(state, cluster, neighbors, gaps)


@record_kernel
def _dissolve(state: _Clusters, cluster: int, pick: int) -> int:
    """Give each row of a cluster to its best other one. Returns a row of one of those, chosen by the random `pick`."""
    receiver, count = cluster, 0
    while state.first[cluster] != _END:
        row, target, least = state.first[cluster], cluster, np.inf
        for other in range(len(state.centers)):
            joining = _joining(state, row, other)
            if other != cluster and joining < least:
                target, least = other, joining
        _move(state, row, target)
        count += 1
        receiver = target if pick % count == 0 else receiver
    state.tally[0].work += count * len(state.centers)
    row, chosen, count = state.first[receiver], pick, 0
    while row != _END:
        count += 1
        chosen, row = row if pick % count == 0 else chosen, state.after[row]
    return chosen


@record_kernel
def _end_swap(state: _Clusters, undo: bool) -> None:
    for at in range(state.tally[0].n_moved):
        row = state.moved[at]
        if undo and state.labels[row] != state.origins[row]:
            _move(state, row, state.origins[row])
        state.origins[row] = -1
    state.tally[0].n_moved = 0
    for cluster in range(len(state.changed)):
        state.changed[cluster] = False


@kernel
def _anneal(state: _Clusters, draws: _Draws, most_work: int) -> None:
    """Link the rows by their labels, and make the drawn swaps until the work is spent."""
    neighbors, gaps = np.empty(len(state.centers), np.int64), np.empty(len(state.centers))
    for row in range(len(state.labels)):
        cluster = state.labels[row]
        if state.first[cluster] != _END:
            state.before[state.first[cluster]] = row
        state.after[row], state.first[cluster] = state.first[cluster], row
        state.radii[cluster] = max(state.radii[cluster], _distance(state.points, row, state.centers, cluster))
    _settle(state, neighbors, gaps, most_work)
    _end_swap(state, False)
    for swap in range(len(draws.rows)):
        if state.tally[0].work >= most_work:
            break
        cluster, cost = draws.clusters[swap], state.tally[0].cost
        beside = _dissolve(state, cluster, draws.rows[swap])
        state.radii[cluster] = 0
        _move(state, beside if draws.nearby[swap] else draws.rows[swap], cluster)
        _settle(state, neighbors, gaps, 2 * most_work)
        _end_swap(state, state.tally[0].cost > cost + draws.allowances[swap])


def _clusters_of(points: np.ndarray, weights: np.ndarray, labels: np.ndarray, centers: np.ndarray) -> _Clusters:
    """The state for some labels, with no rows linked yet. An empty cluster keeps its centre."""
    m, k = len(points), len(centers)
    masses = np.bincount(labels, weights, k)
    sums = np.column_stack([np.bincount(labels, weights * column, k) for column in points.T])
    centers = np.divide(sums, masses[:, None], out=centers.copy(), where=masses[:, None] > 0)
    return _Clusters(
        points,
        weights,
        labels.copy(),
        centers,
        masses,
        first=np.full(k, _END),
        after=np.full(m, _END),
        before=np.full(m, _END),
        radii=np.zeros(k),
        changed=np.ones(k, bool),
        origins=np.full(m, -1),
        moved=np.empty(m, np.int64),
        tally=np.zeros(1, _TALLY),
    )


def can_relocate(sampled: SampledProblem, parameters: RelocationParameters) -> bool:
    space, points = sampled.space, sampled.sample.points
    plain = sampled.rules.free and not space.finite and space.power == 2 and not len(space.fixed)
    narrow = plain and isinstance(points, np.ndarray) and points.shape[1] <= parameters.most_features
    return narrow and sampled.rules.n_clusters >= parameters.fewest_centers


def relocate(
    sampled: SampledProblem,
    start: Solution,
    effort: float,
    rng: np.random.Generator,
    time_share: float,
    parameters: RelocationParameters,
) -> Solution:
    """The best centres of one chain of swaps, with their cost on the sample. It ends at this share of a time limit."""
    origin, k = np.median(start.centers, axis=0), len(start.centers)
    points, weights = np.ascontiguousarray(sampled.sample.points - origin), sampled.sample.weights.astype(np.float64)
    labels, centers = sampled.oracle.costs(start.centers).argmin(axis=0), start.centers - origin
    n_swaps = int(effort * parameters.swaps_per_center * k / parameters.stages) + 1
    work = effort * parameters.work / parameters.stages / (1 + (points.shape[1] - 2) / parameters.features_per_work)
    best = start
    for stage in range(parameters.stages + 1):
        # Means and costs are computed afresh, so that rounding cannot build up.
        state = _clusters_of(points, weights, labels, centers)
        costs = weights * np.square(points - state.centers[labels]).sum(axis=1)
        if costs.sum() < best.objective:
            best = estimated(state.centers + origin, start.prices, float(costs.sum()))
        if stage == parameters.stages or not costs.any() or sampled.run.expired(time_share):
            break
        temperature = parameters.temperature * costs.sum() / k * (1 - (stage + 1) / parameters.stages)
        nearby, allowances = rng.random(n_swaps) < parameters.nearby, rng.exponential(temperature, n_swaps)
        rows = rng.permutation(draw(costs, n_swaps, rng))
        _anneal(state, _Draws(rng.integers(k, size=n_swaps), rows, nearby, allowances), int(work))
        labels, centers = state.labels, state.centers
        sampled.run.progress(f"swapping centres: stage {stage + 1} of {parameters.stages}")
    return best
