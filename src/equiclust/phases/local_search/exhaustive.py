"""Trying every division of a few items, which proves an optimum or that there is none, under any mix of rules.

All partial divisions grow by one item at a time. Those that break a rule for good, or whose Lagrangian bound is no
better than the best known, are dropped. With good prices only items near a tie multiply the number that is left.
"""

from typing import NamedTuple

import numpy as np

from equiclust._run import Run
from equiclust.constraints.links import pieces
from equiclust.model.items import Items

# The most values that the partial divisions may hold between them, and the most items.
_MOST_VALUES, _MOST_ITEMS = 2**24, 1000


class Exhausted(NamedTuple):
    """The cheapest valid labels below the cutoff, or None if it is proved that there are none."""

    labels: np.ndarray | None


def exhaust(
    items: Items, reduced: np.ndarray, costs: np.ndarray, cutoff: float, interchangeable: bool, run: Run
) -> Exhausted | None:
    """None if there are too many divisions to try.

    Args:
        reduced: items × clusters, 0 or more, and inf where an item may not go.
        costs: the same shape. Of the divisions whose reduced costs add up to at most `cutoff`, the cheapest is chosen.
        interchangeable: whether renumbering the clusters changes nothing, so that one numbering is enough.
    """
    (n, k), amounts = reduced.shape, items.amounts
    if n > _MOST_ITEMS:
        return None
    low, high = items.waived
    order = np.lexsort((-np.abs(amounts).sum(axis=1), -np.diff(items.apart.indptr), (reduced <= cutoff).sum(axis=1)))
    gain, loss = np.maximum(amounts, 0).sum(axis=0), np.minimum(amounts, 0).sum(axis=0)
    slack = 1e-12 * (gain - loss)
    labels, used, spent = np.full((1, n), -1, np.int16), np.zeros((1, *low.shape)), np.zeros(1)
    for item in order:
        gain, loss = gain - np.maximum(amounts[item], 0), loss - np.minimum(amounts[item], 0)
        allowed = np.isfinite(reduced[item]) & (spent[:, None] + reduced[item] <= cutoff)
        for rival in items.apart[[item]].indices:
            allowed &= labels[:, rival, None] != np.arange(k)
        if interchangeable:
            allowed &= np.arange(k) <= labels.max(axis=1)[:, None] + 1
        parent, cluster = np.nonzero(allowed)
        if len(parent) * (n / 4 + low.size) > _MOST_VALUES or run.overdue():
            return None
        labels, used, spent = labels[parent], used[parent], spent[parent] + reduced[item, cluster]
        labels[:, item] = cluster
        used[np.arange(len(parent)), cluster] += amounts[item]
        # What the other items could still add or take away must be able to bring every cluster within its bounds.
        hopeful = (np.maximum(used - high, 0).sum(axis=1) <= slack - loss).all(axis=1)
        hopeful &= (np.maximum(low - used, 0).sum(axis=1) <= slack + gain).all(axis=1)
        labels, used, spent = labels[hopeful], used[hopeful], spent[hopeful]
    labels = labels[~items.broken(used).any(axis=(1, 2))].astype(np.int64)
    labels = labels[np.argsort(costs[np.arange(n), labels].sum(axis=1), kind="stable")]
    return _first_connected(items, labels, run)


def _first_connected(items: Items, divisions: np.ndarray, run: Run) -> Exhausted | None:
    edges, k, n_rows = items.links.neighbors, items.n_clusters, len(items.of_row)
    if edges is None:
        return Exhausted(divisions[0] if len(divisions) else None)
    step = max(2**18 // (len(edges) + n_rows), 1)
    for start in range(0, len(divisions), step):
        if run.overdue():
            return None
        # Many divisions are checked as one, on as many copies of the graph.
        some = divisions[start : start + step]
        copies = np.arange(len(some))[:, None]
        all_edges = (edges + n_rows * copies[:, :, None]).reshape(-1, 2)
        counts = pieces(all_edges, (some[:, items.of_row] + k * copies).ravel(), k * len(some))
        whole = (counts.reshape(-1, k) <= 1).all(axis=1)
        if whole.any():
            return Exhausted(some[whole.argmax()])
    return Exhausted(None)
