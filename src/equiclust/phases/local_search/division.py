"""Items divided into clusters: what each cluster costs, which break a rule, and the best of two divisions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from equiclust.constraints.links import pieces
from equiclust.constraints.relations import DISTANCE_ROUNDING
from equiclust.geometry.base import Centers
from equiclust.model.items import Items

# The most by which a mix of two divisions may be ahead or behind in clusters on its way to the right number.
_IMBALANCE = 16


@dataclass(frozen=True, eq=False)
class Division:
    """Each item's cluster, and for each cluster its centre, its cost and how many rules it breaks."""

    labels: np.ndarray
    centers: Centers
    costs: np.ndarray
    faults: np.ndarray

    @classmethod
    def of(cls, items: Items, labels: np.ndarray, centers: Centers) -> "Division":
        space, links, k, by_row = items.problem.space, items.links, items.n_clusters, labels[items.of_row]
        own = space.own_costs(items.rows.points, centers, by_row.astype(np.int32))
        faults = items.broken(items.used(labels)).sum(axis=1)
        faults += np.bincount(by_row[out_of_reach(items, own)], minlength=k)
        first, second = by_row[links.apart].T
        faults += np.bincount(first[first == second], minlength=k)
        if links.neighbors is not None:
            faults += np.maximum(pieces(links.neighbors, by_row, k) - 1, 0)
        return cls(labels, centers, np.bincount(by_row, own * items.row_weights, k), faults)

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @property
    def valid(self) -> bool:
        return not self.faults.any()

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better."""
        return int(self.faults.sum()), self.cost


def out_of_reach(items: Items, costs: np.ndarray) -> np.ndarray:
    """Which of some rows' costs are those of a centre beyond the radius."""
    return costs > (items.links.radius * (1 + DISTANCE_ROUNDING / 2)) ** items.problem.space.power


def crossover(items: Items, old: Division, new: Division, n_fixed: int) -> Division:
    """The better of two divisions in each place where they differ (partition crossover).

    Clusters that share an item are in one place. Every rule speaks of one cluster at a time, so each place can be
    taken from either side, as long as the number of clusters comes out right.
    """
    k = items.n_clusters
    # Clusters with bounds or a centre of their own cannot stand in for each other.
    named = np.arange(n_fixed if items.symmetric else k)
    edges = np.r_[old.labels, named], np.r_[new.labels, named] + k
    n_places, place = connected_components(sparse.coo_array((np.ones(len(edges[0])), edges), (2 * k, 2 * k)))
    old_place, new_place = place[:k], place[k:]
    old_used, new_used = (np.bincount(each, minlength=k) > 0 for each in (edges[0], edges[1] - k))
    if not items.problem.request.allow_empty and not (old_used.all() and new_used.all()):
        return min(old, new, key=lambda division: division.rank)

    a_fault = 2 * (old.cost + new.cost) or 1.0
    gain = np.bincount(old_place, old.costs, n_places) - np.bincount(new_place, new.costs, n_places)
    gain += a_fault * (np.bincount(old_place, old.faults, n_places) - np.bincount(new_place, new.faults, n_places))
    growth = np.bincount(new_place[new_used], minlength=n_places) - np.bincount(old_place[old_used], minlength=n_places)
    taken = _places_to_take(gain, growth, k - old_used.sum(), items.problem.request.allow_empty)

    arriving = np.flatnonzero(taken[new_place] & new_used)
    slots = np.flatnonzero(taken[old_place] | ~old_used)[: len(arriving)]
    slot_of = np.zeros(k, np.int64)
    slot_of[arriving] = slots
    labels = np.where(taken[old_place[old.labels]], slot_of[new.labels], old.labels)
    centers, costs, faults = old.centers.copy(), old.costs * ~taken[old_place], old.faults * ~taken[old_place]
    centers[slots], costs[slots], faults[slots] = new.centers[arriving], new.costs[arriving], new.faults[arriving]
    choices = [old, new]
    if (distinct := _on_distinct_sites(items, centers, labels, n_fixed)) is not None:
        choices.append(Division(labels, distinct, costs, faults))
    return min(choices, key=lambda division: division.rank)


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


def _on_distinct_sites(items: Items, centers: Centers, labels: np.ndarray, n_fixed: int) -> Centers | None:
    """The centres with those of empty clusters out of the way, or None if two clusters in use share a site."""
    space, in_use = items.problem.space, np.bincount(labels, minlength=len(centers)) > 0
    in_use[:n_fixed] = True
    if not space.finite:
        return centers
    if len(np.unique(centers[in_use])) < in_use.sum():
        return None
    order = np.argsort(~in_use, kind="stable")
    centers[order] = space.distinct(centers[order])
    return centers
