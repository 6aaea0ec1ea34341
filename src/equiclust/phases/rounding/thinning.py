"""A smaller core, for when a great many rows tie but differ in weight or loads, and so cannot be bundled.

Most items are drawn to an option with the chances that the smoothed assignment gives them. That meets the rules on
average, and the items that are left free make up the difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from equiclust.phases.dual.prices import Prices
from equiclust.phases.exact.core_items import CoreItems

# Multiples of these, less their whole parts, are spread more evenly than random numbers, and independently.
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


@dataclass(frozen=True, eq=False)
class Thinned:
    """The free items, the flows of all the others, and where the free items' options lie among those."""

    items: CoreItems
    drawn: np.ndarray
    free: np.ndarray

    def restored(self, flows: np.ndarray) -> np.ndarray:
        """Flows on the whole core, from flows of the free items."""
        whole = self.drawn.copy()
        whole[self.free] = flows
        return whole


def thinned(items: CoreItems, prices: Prices, most_options: float, left_free: float) -> Thinned:
    """A core with more than `most_options` keeps about the fraction `left_free` of that number. Others stay whole."""
    if items.n_options <= most_options:
        return Thinned(items, items.unmoved(), np.ones(items.n_options, bool))
    # Alike items get numbers that are far apart, so that each centre gets its share of every kind.
    rank = np.argsort(np.lexsort((*items.loads.T, items.weight, items.classes)))
    is_free = (rank * _SILVER % 1 < left_free * most_options / items.n_options) | (items.copies > 1)
    free = is_free[items.item]
    drawn = np.where(free, items.unmoved(), _drawn(items, prices, rank * _GOLDEN % 1))
    weighted = np.where(items.weight[items.item] > 0, drawn - items.unmoved(), 0.0)
    rest = replace(
        items.taken(np.flatnonzero(is_free)),
        counts=items.counts_with(drawn),
        occupants=items.occupants + np.bincount(items.center, weighted, items.n_clusters),
        settled_cost=items.cost_with(np.where(free, 0.0, drawn)),
        complete=False,
    )
    return Thinned(rest, drawn, free)


def _drawn(items: CoreItems, prices: Prices, numbers: np.ndarray) -> np.ndarray:
    """Flows that send each item to the option that its number, from 0 to 1, falls on."""
    firsts, weights = items.starts[:-1], np.where(items.weight > 0, items.weight, 1.0)[items.item]
    chances = np.exp(-items.reduced_costs(prices.by_class) / (prices.smoothing * weights))
    chances /= np.add.reduceat(chances, firsts)[items.item]
    chosen = np.searchsorted(np.cumsum(chances), np.arange(len(firsts)) + numbers, side="right")
    flows = np.zeros(items.n_options)
    flows[np.clip(chosen, firsts, items.starts[1:] - 1)] = items.copies
    return flows
