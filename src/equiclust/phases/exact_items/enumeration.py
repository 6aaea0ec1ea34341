"""Trying every partition of a few items, which proves an optimum or that there is none, under any mix of hard rules.

All partial partitions grow by one item at a time. Those that break a rule for good, or whose Lagrangian bound is no
better than the best known, are dropped. With good prices only items near a tie multiply the number that is left.
"""

from typing import NamedTuple

import numpy as np

from equiclust._run import Run
from equiclust.constraints.links import pieces
from equiclust.model.items import Items

# The most values that the partial partitions may hold between them.
_MOST_VALUES = 2**24
# Each item takes a step in Python that copies all partial partitions, so more would take too long.
_MOST_ITEMS = 1000
# Partitions are tested for connectedness in batches with about this many rows and edges between them.
_CHECKED_AT_ONCE = 2**18


class Enumerated(NamedTuple):
    """The cheapest valid labels below the cutoff, or None if it is proved that there are none."""

    labels: np.ndarray | None


class Choices(NamedTuple):
    """What the items may do.

    Attributes:
        reduced: items × labels, 0 or more, and inf where an item may not go.
        costs: the same shape. Of the partitions whose reduced costs add up to at most `cutoff`, the cheapest is chosen.
        low, high: labels × resources.
        interchangeable: whether renumbering the clusters changes nothing, so that one numbering is enough.
    """

    reduced: np.ndarray
    costs: np.ndarray
    cutoff: float
    low: np.ndarray
    high: np.ndarray
    interchangeable: bool


def enumerate_partitions(items: Items, choices: Choices, run: Run) -> Enumerated | None:
    """None if there are too many to try. Soft rules and the quotas among the centres are not looked at."""
    (n, k), hard, reduced = choices.reduced.shape, items.resources.hard, choices.reduced
    if n > _MOST_ITEMS or n * hard.sum() > _MOST_VALUES:
        return None
    amounts, low, high = items.resources.amounts[:, hard].toarray(), choices.low[:, hard], choices.high[:, hard]
    least, most = (np.minimum(low, 0), np.maximum(high, 0)) if items.closable else (low, high)
    apart, is_cluster = items.relations.cannot_link, np.arange(k) < items.n_clusters
    order = np.lexsort((-np.abs(amounts).sum(axis=1), -np.diff(apart.indptr), (reduced <= choices.cutoff).sum(axis=1)))
    gain, loss = np.maximum(amounts, 0).sum(axis=0), np.minimum(amounts, 0).sum(axis=0)
    slack = 1e-12 * (gain - loss)
    labels, used, spent = np.full((1, n), -1, np.int16), np.zeros((1, *low.shape)), np.zeros(1)
    for item in order:
        gain, loss = gain - np.maximum(amounts[item], 0), loss - np.minimum(amounts[item], 0)
        allowed = np.isfinite(reduced[item]) & (spent[:, None] + reduced[item] <= choices.cutoff)
        for other in apart.indices[apart.indptr[item] : apart.indptr[item + 1]]:
            allowed &= (labels[:, other, None] != np.arange(k)) | ~is_cluster
        if choices.interchangeable:
            allowed &= np.arange(k) <= labels.max(axis=1)[:, None] + 1
        parent, cluster = np.nonzero(allowed)
        if len(parent) * (n / 4 + low.size) > _MOST_VALUES or run.overdue():
            return None
        labels, used, spent = labels[parent], used[parent], spent[parent] + reduced[item, cluster]
        labels[:, item] = cluster
        used[np.arange(len(parent)), cluster] += amounts[item]
        # What the other items could still add or take away must be able to bring every cluster within its bounds.
        hopeful = (np.maximum(used - most, 0).sum(axis=1) <= slack - loss).all(axis=1)
        hopeful &= (np.maximum(least - used, 0).sum(axis=1) <= slack + gain).all(axis=1)
        labels, used, spent = labels[hopeful], used[hopeful], spent[hopeful]

    broken = (used < low) | (used > high)
    if items.closable:
        # As in the audit, a cluster of no weight is spared the bounds on the sums that are 0 in it.
        weighty = np.stack([(labels[:, items.weights > 0] == label).any(axis=1) for label in range(k)], axis=1)
        broken &= weighty[:, :, None] | (used != 0)
    labels = labels[~broken.any(axis=(1, 2))].astype(np.int64)
    labels = labels[_have_partners(items, labels)]
    labels = labels[np.argsort(choices.costs[np.arange(n), labels].sum(axis=1), kind="stable")]
    return _first_connected(items, labels, run)


def _have_partners(items: Items, partitions: np.ndarray) -> np.ndarray:
    (entries, partners), kept = items.relations.clauses, np.ones(len(partitions), bool)
    for clause in np.flatnonzero(entries.hard):
        own, others = partitions[:, entries.item[clause]], partitions[:, partners[[clause]].indices]
        kept &= (others == own[:, None]).any(axis=1) | (own == items.n_clusters)
    return kept


def _first_connected(items: Items, partitions: np.ndarray, run: Run) -> Enumerated | None:
    edges, k, n_rows = items.links.neighbors, items.n_labels, len(items.of_row)
    if edges is None:
        return Enumerated(partitions[0] if len(partitions) else None)
    step = max(_CHECKED_AT_ONCE // (len(edges) + n_rows), 1)
    for start in range(0, len(partitions), step):
        if run.overdue():
            return None
        # Many partitions are checked as one, on as many copies of the graph.
        some = partitions[start : start + step]
        copies = np.arange(len(some))[:, None]
        all_edges = (edges + n_rows * copies[:, :, None]).reshape(-1, 2)
        counts = pieces(all_edges, (some[:, items.of_row] + k * copies).ravel(), k * len(some))
        whole = (counts.reshape(-1, k)[:, : items.n_clusters] <= 1).all(axis=1)
        if whole.any():
            return Enumerated(some[whole.argmax()])
    return Enumerated(None)
