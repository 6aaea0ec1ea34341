"""Must-links and cannot-links, as the bounds take them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.links import FREE, Links, components

# Cannot-links whose costs at every centre are held at once.
_MOST_RANKED = 2**14


@dataclass(frozen=True, eq=False)
class Pairs:
    """Some weighted rows in *items*, the sets that must-links keep in one cluster.

    Attributes:
        items: each row's item. They are numbered from 0, and none is empty.
        apart: pairs of items that cannot share a cluster, each once.
    """

    items: np.ndarray
    apart: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, links: Links, weights: np.ndarray) -> "Pairs":
        """For the rows of positive weight. A row of no weight still joins the rows that it is linked to."""
        links = _with_pins_as_pairs(links)
        if not len(links.together) and not len(links.apart):
            return cls(np.arange(np.count_nonzero(weights)), links.apart, weights[weights > 0])
        items = components(links.together, len(weights))
        weighed = np.bincount(items, weights) > 0
        apart = items[links.apart]
        apart = apart[weighed[apart].all(axis=1) & (apart[:, 0] != apart[:, 1])]
        numbers = np.cumsum(weighed) - 1
        return cls(numbers[items[weights > 0]], np.unique(np.sort(numbers[apart]), axis=0), weights[weights > 0])

    def take(self, order: np.ndarray) -> "Pairs":
        """The same rows in another order."""
        return Pairs(self.items[order], self.apart, self.weights[order])

    @cached_property
    def item_weights(self) -> np.ndarray:
        return np.bincount(self.items, self.weights)

    @cached_property
    def _linked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that share an item, in order of item, and where each such item starts and how many rows it has."""
        rows = np.flatnonzero(np.bincount(self.items)[self.items] > 1)
        rows = rows[np.argsort(self.items[rows], kind="stable")]
        return rows, *np.unique(self.items[rows], return_index=True, return_counts=True)[1:]

    def averaged(self, costs: np.ndarray) -> np.ndarray:
        """Replace each cost (centres × rows) by the mean of its item's, in place. No valid cluster's cost changes."""
        rows, starts, lengths = self._linked
        if len(rows):
            shares = self.weights[rows] / self.item_weights[self.items[rows]]
            costs[..., rows] = np.add.reduceat(costs[..., rows] * shares, starts, axis=-1).repeat(lengths, axis=-1)
        return costs

    def closest(self, costs: np.ndarray, count: int) -> np.ndarray:
        """At most so many cannot-links: those that most want to share one of the centres with these costs."""
        by_item = costs @ sparse.csr_array((self.weights, (np.arange(len(self.items)), self.items)))
        apart, least = self.apart[:: len(self.apart) // _MOST_RANKED + 1], by_item.min(axis=0)
        separately = least[apart].sum(axis=1)
        regret = by_item[:, apart].sum(axis=2).min(axis=0) - separately
        # Items whose cost would more than double in one cluster stay apart by themselves.
        wanting = np.flatnonzero(regret <= separately + 2 * least.mean())
        return apart[wanting[np.argsort(regret[wanting], kind="stable")[:count]]]


def _with_pins_as_pairs(links: Links) -> Links:
    """Rows that are pinned to one cluster are together, and apart from those that are pinned to another."""
    if links.pins is None:
        return links
    rows = np.flatnonzero(links.pins != FREE)
    _, first, cluster = np.unique(links.pins[rows], return_index=True, return_inverse=True)
    together = np.column_stack([rows, rows[first][cluster]])
    apart = rows[first][np.column_stack(np.triu_indices(len(first), 1))]
    return replace(links, together=np.vstack([links.together, together]), apart=np.vstack([links.apart, apart]))
