"""The core problem as numbers: items, the centres that each may go to, and what that costs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.rules import Rules

# A flow this near to a whole number counts as whole.
WHOLE = 1e-6
# The fields that have one entry for each item.
_OF_ITEMS = ("classes", "copies", "weight", "loads", "first_cost")


@dataclass(frozen=True, eq=False)
class CoreItems:
    """Items that may go to more than one centre. An item is `copies` identical rows, each weighing `weight`.

    Item i's *options* are `starts[i]` to `starts[i + 1]`; the first is its cheapest at the prices. *Flows* are the
    copies that take each option.

    Attributes:
        loads: items × loads, what one copy carries.
        first_cost: each item's cost for a unit of weight at its first option.
        center: each option's centre.
        extra: each option's cost for a unit of weight, less that of the item's first option.
        counts: (classes + loads) × centres, with every row of the data at its cheapest centre.
        occupants: how many rows of positive weight each centre then has.
        settled_cost: the cost of the rows that are in no item.
        complete: whether every row has every option.
        pooled: the items stand for many different rows each, so their flows need not be whole.
    """

    classes: np.ndarray
    copies: np.ndarray
    weight: np.ndarray
    loads: np.ndarray
    first_cost: np.ndarray
    starts: np.ndarray
    center: np.ndarray
    extra: np.ndarray
    counts: np.ndarray
    occupants: np.ndarray
    settled_cost: float
    complete: bool
    pooled: bool = False

    @classmethod
    def anywhere(cls, rules: Rules) -> "CoreItems":
        """Items that may go anywhere at no cost, for asking what the rules allow.

        Each class is one item. Each load is two items of no weight, for its positive and its negative values. The rules
        know only the sum of the two, but loads are scaled so that their magnitudes add up to no more than the weight.
        """
        n_classes, n_loads, k = rules.n_classes, rules.n_loads, rules.n_clusters
        negative = np.full(n_loads, rules.total)
        copies = np.r_[rules.totals, np.maximum(rules.load_totals + negative, 0), negative]
        n = len(copies)
        counts, occupants = np.zeros((n_classes + n_loads, k)), np.zeros(k)
        counts[:, 0], occupants[0] = np.r_[rules.totals, rules.load_totals], copies.sum()
        return cls(
            classes=np.r_[np.arange(n_classes), np.zeros(2 * n_loads, int)],
            copies=copies,
            weight=np.r_[np.ones(n_classes), np.zeros(2 * n_loads)],
            loads=np.vstack([np.zeros((n_classes, n_loads)), np.eye(n_loads), -np.eye(n_loads)]),
            first_cost=np.zeros(n),
            starts=np.arange(n + 1) * k,
            center=np.tile(np.arange(k), n),
            extra=np.zeros(n * k),
            counts=counts,
            occupants=occupants,
            settled_cost=0.0,
            complete=True,
            pooled=True,
        )

    @classmethod
    def joined(cls, parts: list["CoreItems"]) -> "CoreItems":
        """The items of several blocks of rows, in order."""
        if len(parts) == 1:
            return parts[0]
        listed = (*_OF_ITEMS, "center", "extra")
        lengths = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(
            starts=np.r_[0, np.cumsum(lengths)],
            counts=sum((part.counts for part in parts[1:]), parts[0].counts),
            occupants=sum((part.occupants for part in parts[1:]), parts[0].occupants),
            settled_cost=sum(part.settled_cost for part in parts),
            complete=all(part.complete for part in parts),
            pooled=False,
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in listed},
        )

    def taken(self, items: np.ndarray) -> "CoreItems":
        """Only these items, in this order. The figures for all rows stay as they are."""
        lengths = np.diff(self.starts)[items]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        options = np.repeat(self.starts[items] - starts[:-1], lengths) + np.arange(starts[-1])
        each = {name: getattr(self, name)[items] for name in _OF_ITEMS}
        return replace(self, starts=starts, center=self.center[options], extra=self.extra[options], **each)

    @property
    def n_classes(self) -> int:
        return len(self.counts) - self.loads.shape[1]

    @property
    def n_clusters(self) -> int:
        return self.counts.shape[1]

    @property
    def n_options(self) -> int:
        return len(self.center)

    @cached_property
    def item(self) -> np.ndarray:
        """Each option's item."""
        return np.repeat(np.arange(len(self.copies)), np.diff(self.starts))

    @cached_property
    def cell(self) -> np.ndarray:
        """Each option's position in the flattened counts."""
        return self.classes[self.item] * self.n_clusters + self.center

    @cached_property
    def amounts(self) -> sparse.csr_array:
        """Items × (classes + loads): what one copy adds to its cluster's counts."""
        n = len(self.copies)
        weights = sparse.csr_array((self.weight, self.classes, np.arange(n + 1)), shape=(n, self.n_classes))
        return sparse.hstack([weights, sparse.csr_array(self.loads)], format="csr")

    def reduced_costs(self, prices: np.ndarray) -> np.ndarray:
        """What one copy pays at each option above its cheapest, under prices that are (classes + loads) × centres."""
        for_loads = np.einsum("ol,lo->o", self.loads[self.item], prices[self.n_classes :, self.center])
        priced = self.weight[self.item] * (self.extra + prices.ravel()[self.cell]) + for_loads
        return priced - np.minimum.reduceat(priced, self.starts[:-1])[self.item]

    def unmoved(self) -> np.ndarray:
        """The flows that leave every item at its first option."""
        flows = np.zeros(self.n_options)
        flows[self.starts[:-1]] = self.copies
        return flows

    def rounded(self, flows: np.ndarray) -> np.ndarray:
        """The nearest whole flows that still place every copy."""
        whole = np.floor(flows + WHOLE)
        missing = self.copies - np.bincount(self.item, whole, len(self.copies))
        largest_remainders = np.lexsort((whole - flows, self.item))
        rank_in_item = np.arange(len(flows)) - self.starts[self.item]
        whole[largest_remainders[rank_in_item < missing[self.item]]] += 1
        return whole

    def counts_with(self, flows: np.ndarray) -> np.ndarray:
        change = flows - self.unmoved()
        moved = np.bincount(self.cell, change * self.weight[self.item], self.counts.size)
        counts = self.counts + moved.reshape(self.counts.shape)
        for line, load in enumerate(self.loads.T, self.n_classes):
            counts[line] += np.bincount(self.center, change * load[self.item], self.n_clusters)
        return counts

    def value_with(self, flows: np.ndarray, rules: Rules, closable: bool = False) -> float:
        """The cost, and what the soft rules add to it."""
        return self.cost_with(flows) + (rules.payment(self.counts_with(flows), closable) if rules.has_soft else 0.0)

    def cost_with(self, flows: np.ndarray) -> float:
        """A sum of costs and not of differences, so that a heavy row's cost elsewhere cannot swamp it."""
        costs = np.maximum(self.first_cost[self.item] + self.extra, 0.0)
        return self.settled_cost + float((flows * self.weight[self.item]) @ costs)
