"""Dealing items out like cards, so that the clusters get the same means.

The items of each class go in batches, those farthest from the mean first. Each batch has a seat for each of its items,
and is matched to the seats by swapping pairs while that brings the clusters' sums nearer to their targets. This follows
the assignment-based anticlustering of Baumann et al., with swaps in place of an exact matching. Further rounds do the
same in random batches. No swap changes how many items of a class a cluster has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from equiclust._jit import uint64, vector_kernel
from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.phases.presolve.counts import FeasibleCounts
from equiclust.phases.presolve.refusal import feasible_counts

# Sizes that differ by less than this part are taken to follow the same quotas.
_SIMILAR_SIZES = 0.02


@dataclass(frozen=True)
class DealingParameters(Parameters):
    least_batch: int = 32  # Among few clusters each has several seats in a batch, which gives the swaps a choice.
    most_batch: int = 128  # The time for each item grows with the batch.
    passes: int = 2  # The most passes over the pairs of one batch.
    rounds: int = 40  # The most further rounds, at an effort of 1.
    work: float = 4e8  # The pairs × coordinates that those may take in all, at an effort of 1.
    slice: float = 1e8  # The same in one call of the kernel, which is how long Ctrl-C waits.
    least_gain: float = fraction(0.01)  # The rounds end when one gains less than this part.
    time_share: float = fraction(0.5)  # They end at this part of a time limit.


class _Table(NamedTuple):
    """`vectors` and `labels` are those of the items. `sums` and `inverse_masses` are those of the clusters."""

    vectors: np.ndarray
    labels: np.ndarray
    sums: np.ndarray
    inverse_masses: np.ndarray


@vector_kernel
def _match_batches(table: _Table, order: np.ndarray, starts: np.ndarray, passes: int, dealing: bool) -> None:
    """Swap labels within each run of `order`. While `dealing`, a batch is first added to the sums."""
    vectors, labels, sums, inverse_masses = table
    width = uint64(vectors.shape[1])
    for batch in range(len(starts) - 1):
        members = order[starts[batch] : starts[batch + 1]]
        own, seats = vectors[members], labels[members]
        if dealing:
            for place in range(len(members)):
                for f in range(width):
                    sums[seats[place], f] += own[place, f]
        for _ in range(passes):
            swapped = False
            for first in range(uint64(len(members))):
                for second in range(first + uint64(1), uint64(len(members))):
                    a, b = uint64(seats[first]), uint64(seats[second])
                    if a == b:
                        continue
                    change, by_a, by_b = 0.0, inverse_masses[a], inverse_masses[b]
                    for f in range(width):
                        step = own[second, f] - own[first, f]
                        change += step * ((2 * sums[a, f] + step) * by_a + (step - 2 * sums[b, f]) * by_b)
                    if change < 0:
                        for f in range(width):
                            sums[a, f] += own[second, f] - own[first, f]
                            sums[b, f] -= own[second, f] - own[first, f]
                        seats[first], seats[second], swapped = seats[second], seats[first], True
            if not swapped:
                break
        for place in range(len(members)):
            labels[members[place]] = seats[place]


def _in_turns(counts: np.ndarray) -> np.ndarray:
    """Each label as often as its count, spaced so that any run of the result has about its share of each."""
    labels = np.repeat(np.arange(len(counts)), counts)
    turns = np.arange(len(labels)) - (np.cumsum(counts) - counts)[labels]
    return labels[np.argsort((turns + 0.5) / counts[labels], kind="stable")]


def _apportioned(quotas: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers in proportion to the quotas that add up to a total, by largest remainders."""
    exact = quotas * (total / quotas.sum())
    counts = exact.astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: total - counts.sum()]] += 1
    return counts


def wants_equal_means(problem: Problem) -> bool:
    """Whether equal means are the aim; or with no features, the likeliest way to keep a `Mean`."""
    limits = (*problem.request.limits, *problem.request.soft_limits)
    for_a_rule = problem.featureless and any(limit.measure == "mean" for _, limit in limits)
    return (problem.space.alike or for_a_rule) and problem.links.neighbors is None


def _classes_and_seats(items: Items, quotas: np.ndarray, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each item's class; and the labels that the first class gets, then those of the second, and so on.

    Where the rules on counts are known to have a solution in whole rows, the seats are that. Otherwise the clusters
    take turns in proportion to their quotas. A merged item has the class of its first row.
    """
    request, classes = items.problem.request, items.rows.classes[items.first_rows]
    if not items.merged and items.outside is None and not request.soft_sums:
        on_counts = tuple(rule for rule in request.constraints if not rule._loads())
        counted = request
        if request.census.loads:
            counted = request.changed(constraints=on_counts, census=replace(request.census, loads=()))
        feasible = feasible_counts(counted, run, insist=False) if counted.countable else None
        # Without the loads, nothing may be left to say how large each cluster should be.
        if feasible is not None and feasible.counts is not None and (counted is request or _agree(feasible, quotas)):
            seats = [feasible.clusters[_in_turns(counts)] for counts in feasible.counts.astype(np.int64)]
            return counted.merged[classes], np.concatenate(seats)
    if items.outside is not None:
        quotas = np.r_[quotas[:-1], max(items.sizes.sum() - quotas.sum(), 0.0)]
    return request.merged[classes], _in_turns(_apportioned(quotas, int(np.count_nonzero(items.weights))))


def _agree(feasible: FeasibleCounts, quotas: np.ndarray) -> bool:
    """Whether the counts give the clusters about the sizes that the quotas ask for."""
    assert feasible.counts is not None
    sizes = np.bincount(feasible.clusters, feasible.counts.sum(axis=0), len(quotas))
    return bool(np.allclose(sizes, quotas * (sizes.sum() / quotas.sum()), rtol=_SIMILAR_SIZES, atol=1))


def _vectors(items: Items) -> np.ndarray:
    """What each item adds to sums that should be 0 in every cluster: its features, its loads and its weight.

    Each of the last two is scaled to count as much as a feature does on average.
    """
    rows, weights = items.rows, items.weights
    features = items.summed(rows.points * items.row_weights[:, None])
    others = [(weights - weights.mean())[:, None]]
    if rows.loads is not None:
        loads = items.summed(rows.loads)
        others.append(loads - np.outer(weights, loads.sum(axis=0) / weights.sum()))
    extra = np.hstack(others)
    deviations = extra.std(axis=0)
    usual = float(np.sqrt(np.mean(features**2))) if features.any() else 1.0
    return np.hstack([features, extra[:, deviations > 0] * (usual / deviations[deviations > 0])])


class Dealer:
    """Deals one set of items. `quotas` says for each label how much it should get, in the unit of `Items.sizes`."""

    def __init__(
        self, items: Items, quotas: np.ndarray, rng: np.random.Generator, run: Run, parameters: DealingParameters
    ) -> None:
        self._items, self._rng, self._run, self._parameters = items, rng, run, parameters
        self._vectors = np.ascontiguousarray(_vectors(items), np.float64)
        classes, self._seats = _classes_and_seats(items, quotas, run)
        self._classes = classes.astype(np.int64)
        # Counts leave out the items of no weight, so those come last, as a class of their own.
        self._classes[items.weights == 0] = self._classes.max() + 1
        least, most, k = self._parameters.least_batch, self._parameters.most_batch, items.n_labels
        self._batch = min(k * -(-least // k), most)
        ranks = np.sort(self._classes)
        ranks = np.arange(len(ranks)) - np.searchsorted(ranks, ranks)
        self._starts = np.r_[np.flatnonzero(ranks % self._batch == 0), len(ranks)]
        self._round_work = len(items) * self._batch / 2 * max(self._vectors.shape[1], 1) * self._parameters.passes

    def _order(self, keys: np.ndarray | None) -> np.ndarray:
        """By class, the heaviest first, then by the keys, and then at random."""
        shuffled = self._rng.permutation(len(self._items))
        levels = [-self._items.weights, self._classes] if keys is None else [keys, -self._items.weights, self._classes]
        return shuffled[np.lexsort([level[shuffled] for level in levels])]

    def _match(self, table: _Table, order: np.ndarray, dealing: bool) -> float:
        """Returns the sum of squares that is left between the clusters."""
        step = max(int(len(self._starts) * self._parameters.slice / self._round_work), 1)
        for first in range(0, len(self._starts) - 1, step):
            passes = 0 if self._run.overdue() else self._parameters.passes
            _match_batches(table, order, self._starts[first : first + step + 1], passes, dealing)
        return float(table.inverse_masses @ (table.sums**2).sum(axis=1))

    def deals(self, effort: float) -> Iterator[np.ndarray]:
        """Ever better labels: after the deal, and after each further round. The same array is changed in place."""
        items, limits = self._items, self._parameters
        order, labels = self._order(-np.einsum("ij,ij->i", self._vectors, self._vectors)), np.empty(len(items), "i8")
        labels[order] = np.resize(self._seats, len(items))
        masses = np.maximum(np.bincount(labels, minlength=items.n_labels), 1)
        table = _Table(self._vectors, labels, np.zeros((items.n_labels, self._vectors.shape[1])), 1 / masses)
        left = self._match(table, order, dealing=True)
        yield labels
        for _ in range(int(effort * min(limits.rounds, limits.work / self._round_work))):
            if self._run.expired(limits.time_share):
                break
            before, left = left, self._match(table, self._order(None), dealing=False)
            yield labels
            if left >= (1 - limits.least_gain) * before:
                break
