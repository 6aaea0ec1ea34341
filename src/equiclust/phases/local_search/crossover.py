"""Partition crossover: the better of two partitions in each place where they differ."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from equiclust.geometry.base import Centers
from equiclust.model.partition import Partition, best_of
from equiclust.phases.construct.starts import on_distinct_sites

# The knapsack over the places follows a surplus or a lack of at most so many clusters.
_IMBALANCE = 16


def crossover(old: Partition, new: Partition) -> Partition:
    """Clusters that share an item are in one place. The result is never worse than either partition.

    Scores add up over clusters, so each place can be taken from either side, as long as the number of clusters comes
    out right.
    """
    items, k = old.items, old.items.n_labels
    n_fixed, allow_empty = len(items.problem.space.fixed), items.problem.request.allow_empty
    # Clusters with bounds, pins or a centre of their own cannot stand in for each other, nor can the outside cluster.
    named = np.r_[: n_fixed if items.symmetric else items.n_clusters, items.n_clusters : k]
    edges = np.r_[old.labels, named], np.r_[new.labels, named] + k
    n_places, place = connected_components(sparse.coo_array((np.ones(len(edges[0])), edges), (2 * k, 2 * k)))
    old_place, new_place = place[:k], place[k:]
    old_used, new_used = (np.bincount(each, minlength=k) > 0 for each in (edges[0], edges[1] - k))
    if n_places == 1 or not (allow_empty or (old_used.all() and new_used.all())):
        return best_of(old, new)

    a_fault = 2 * (old.paid.sum() + new.paid.sum()) or 1.0
    gain = np.bincount(old_place, old.paid, n_places) - np.bincount(new_place, new.paid, n_places)
    gain += a_fault * (np.bincount(old_place, old.faults, n_places) - np.bincount(new_place, new.faults, n_places))
    growth = np.bincount(new_place[new_used], minlength=n_places) - np.bincount(old_place[old_used], minlength=n_places)
    taken = _places_to_take(gain, growth, k - old_used.sum(), allow_empty)
    if not taken.any():
        return best_of(old, new)

    arriving = np.setdiff1d(np.flatnonzero(taken[new_place] & new_used), named)
    slots = np.setdiff1d(np.flatnonzero(taken[old_place] | ~old_used), named)[: len(arriving)]
    slot_of, centers = np.arange(k), np.where(_by_cluster(taken[old_place], old.centers), new.centers, old.centers)
    slot_of[arriving], centers[slots] = slots, new.centers[arriving]
    labels = np.where(taken[old_place[old.labels]], slot_of[new.labels], old.labels)
    return best_of(old, new, Partition.of(items, labels, on_distinct_sites(items, centers, labels)))


def _by_cluster(chosen: np.ndarray, centers: Centers) -> np.ndarray:
    """A flag for each cluster, in a shape that picks whole centres."""
    return chosen[: len(centers)].reshape(-1, *[1] * (centers.ndim - 1))


def _places_to_take(gain: np.ndarray, growth: np.ndarray, spare: int, may_shrink: bool) -> np.ndarray:
    """The places that gain most, of which the growths add up to 0, or with `may_shrink` to at most `spare`."""
    taken = gain > 0
    if may_shrink:
        return taken if growth[taken].sum() <= spare else taken & (growth <= 0)
    taken &= growth == 0
    uneven = np.flatnonzero((growth != 0) & (np.abs(growth) <= _IMBALANCE))
    # A knapsack: best[n] is the most that a net growth of n − _IMBALANCE can gain.
    best, choices = np.where(np.arange(2 * _IMBALANCE + 1) == _IMBALANCE, 0.0, -np.inf), []
    for place in uneven:
        with_it = np.pad(best, _IMBALANCE, constant_values=-np.inf)[_IMBALANCE - growth[place] :][: len(best)]
        choices.append(with_it + gain[place] > best)
        best = np.maximum(best, with_it + gain[place])
    net = _IMBALANCE
    for place, chosen in zip(uneven[::-1], choices[::-1], strict=True):
        if chosen[net]:
            taken[place], net = True, net - growth[place]
    return taken
