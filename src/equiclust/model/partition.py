"""Labels for the items, with each cluster's part of the score, worked out from scratch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equiclust._run import Run
from equiclust.constraints.links import Links, pieces
from equiclust.data.rows import ArrayRows
from equiclust.geometry.balls import within_radius
from equiclust.geometry.base import Centers
from equiclust.model.items import Items
from equiclust.model.solution import Score, Solution

# Breaches are sums of floats, and rank before the cost. They are rounded to this many decimals of a row, so that a
# rounding error cannot outweigh a lower cost.
_BREACH_DECIMALS = 7


@dataclass(frozen=True, eq=False)
class Partition:
    """What the phases on items work with: a label for each item, and the score split up by cluster.

    A `Solution` labels rows, takes whatever score it is given, and passes between phases. A partition labels the items
    of one `Items`, always works out its own score in floats, and stays inside a phase. It has no bound and no history.
    `solution` converts it when the phase ends.

    Apart from quotas among the centres, every rule speaks of one cluster at a time, so the score is a sum over
    clusters. Its parts have an entry for each cluster, and one for the outside cluster if there is one.

    Attributes:
        labels: each item's cluster.
        faults: how many hard rules the cluster breaks.
        breaches: its breaches with no price.
        costs: its distances.
        prices: what it pays to open, for soft rules, or for the rows that are left out.
        broken_relations, broken_resources: for each rule of the items' relations, and each resource, whether any
            cluster breaks it.
    """

    items: Items
    labels: np.ndarray
    centers: Centers
    faults: np.ndarray
    breaches: np.ndarray
    costs: np.ndarray
    prices: np.ndarray
    broken_relations: np.ndarray
    broken_resources: np.ndarray

    @classmethod
    def of(cls, items: Items, labels: np.ndarray, centers: Centers) -> "Partition":
        k, count, by_row = items.n_clusters, items.n_labels, labels[items.of_row]
        own = items.problem.space.own_costs(items.rows.points, centers, np.minimum(by_row, k - 1).astype(np.int32))
        own[by_row == k] = 0
        used = np.bincount(labels, items.opens, count) > 0
        costs = np.bincount(by_row, own * items.row_masses, count)
        resources, excess = items.resources, _excess(items, labels, centers, used)
        faults = np.count_nonzero(excess[:, resources.hard], axis=1).astype(float)
        breaches, prices = excess @ resources.breach, excess @ np.where(resources.hard, 0.0, resources.price)
        prices[:k] += used[:k] * items.openings(centers)
        by_rule = np.array([_broken_links(items, rule.links, by_row, own) for rule in items.relations.rules])
        for rule, broken in zip(items.relations.rules, by_rule, strict=True):
            if rule.price == np.inf:
                faults += broken
            else:
                breaches += rule.breach * broken
                prices += rule.price * broken
        if items.outside is not None:
            prices[k] += items.outside.price * items.weights[labels == k].sum()
        if (quotas := items.problem.quotas) is not None:
            counts = quotas.members[centers[used[:k]]].sum(axis=0)
            faults[0] += (np.maximum(quotas.low - counts, 0) + np.maximum(counts - quotas.high, 0)).sum()
        return cls(
            items, labels, centers, faults, breaches, costs, prices, by_rule.sum(axis=1) > 0, excess.sum(axis=0) > 0
        )

    @cached_property
    def left_out(self) -> float:
        return float(self.items.weights[self.labels == self.items.n_clusters].sum())

    @cached_property
    def score(self) -> Score:
        fewest = self.items.outside is not None and self.items.outside.fewest
        breach = round(float(self.breaches.sum()), _BREACH_DECIMALS)
        objective = float(self.costs.sum() + self.prices.sum())
        return Score(float(self.faults.sum()), self.left_out if fewest else 0.0, breach, objective)

    @property
    def valid(self) -> bool:
        return self.score.valid

    @cached_property
    def paid(self) -> np.ndarray:
        """For each cluster, its score apart from the broken hard rules, as the one number that a search lowers."""
        paid = self.items.paid(self.costs + self.prices, self.breaches).copy()
        if self.score.left_out:
            paid[-1] += self.items.outside_price * self.left_out
        return paid

    def solution(self) -> Solution:
        return Solution(self.centers, self.items.row_labels(self.labels), self.score)


def best_of(*partitions: Partition) -> Partition:
    """The first of those with the best score."""
    return min(partitions, key=lambda partition: partition.score)


def _excess(items: Items, labels: np.ndarray, centers: Centers, used: np.ndarray) -> np.ndarray:
    """Clusters × resources: how far each sum is out of range."""
    sums, (low, high) = items.resources.used(labels, items.n_labels), items.resources.ranges_at(centers)
    excess = np.maximum(low - sums, 0) + np.maximum(sums - high, 0)
    return excess * used[:, None] if items.closable else excess


def _broken_links(items: Items, links: Links, labels: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """For each cluster, its broken pairs, rows and pieces. A split pair counts half on either side.

    `labels` and `costs` are those of the rows.
    """
    k, count = items.n_clusters, items.n_labels
    # Only must-links and pins can be broken by a row that is left out, so they are counted apart.
    of_placed, of_any = np.zeros(count), np.zeros(count)
    if len(links.together):
        ends = labels[links.together]
        of_any += np.bincount(ends[ends[:, 0] != ends[:, 1]].ravel(), minlength=count) / 2
    if links.pins is not None:
        of_any += np.bincount(labels[(links.pins >= 0) & (links.pins != labels)], minlength=count)
    if len(links.apart):
        first, second = labels[links.apart].T
        of_placed += np.bincount(first[first == second], minlength=count)
    for pairs in links.with_one_of:
        alone = np.setdiff1d(pairs[:, 0], pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]], 0])
        of_placed += np.bincount(labels[alone], minlength=count)
    if links.radius < np.inf:
        of_placed += np.bincount(labels[items.beyond(links.radius, costs)], minlength=count)
    if links.neighbors is not None:
        of_placed += np.maximum(pieces(links.neighbors, labels, count) - 1, 0)
    of_placed[k:] = 0
    return of_placed + of_any


def recentred(items: Items, labels: np.ndarray, centers: Centers, run: Run) -> Centers:
    """The best centres for the items' labels that keep a hard radius, where centres may lie anywhere.

    Sites stay, since only the local search knows which are in reach, and what each costs and holds.
    """
    space, rows = items.problem.space, items.rows
    if space.finite or items.problem.given_centers:
        return centers
    by_row = items.row_labels(labels)
    if by_row.min() < 0:
        if not len(inside := np.flatnonzero(by_row >= 0)):
            return centers
        rows, by_row = ArrayRows(rows.points[inside], rows.classes[inside], items.row_masses[inside]), by_row[inside]
    best = space.recenter(rows.sweep(by_row, run), centers)
    if items.links.radius < np.inf:
        best = within_radius(rows.points, by_row, centers, best, items.links.radius, len(space.fixed), run)
    if any(rule.price < np.inf for rule in items.relations.radii):
        old, new = (Partition.of(items, labels, each) for each in (centers, best))
        stay = (old.faults <= new.faults) & (old.paid < new.paid)
        best = np.where(stay[: len(best), None], centers, best)
    return best
