"""The rules on particular rows, restated for items. Each has a price, which is infinite for a hard rule."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust.constraints.links import Links, components, graph_of


class PricedLinks(NamedTuple):
    """What each broken pair, row or piece of some links adds to the objective, and to the breach with no price."""

    links: Links
    price: float = np.inf
    breach: float = 0.0


class Entries(NamedTuple):
    """Items, each with another item or a cluster, and with the price and the breach of its rule."""

    item: np.ndarray
    other: np.ndarray
    price: np.ndarray
    breach: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[tuple[np.ndarray, PricedLinks]]) -> "Entries":
        """From arrays of two columns, each with its rule."""
        counts = [len(pairs) for pairs, _ in parts]
        item, other = np.concatenate([np.zeros((0, 2), np.int64), *(pairs for pairs, _ in parts)]).T
        prices, breaches = ([getattr(rule, name) for _, rule in parts] for name in ("price", "breach"))
        return cls(
            item, other, np.repeat(np.array(prices, float), counts), np.repeat(np.array(breaches, float), counts)
        )

    def where(self, chosen: np.ndarray) -> "Entries":
        return Entries(*(column[chosen] for column in self))

    @property
    def hard(self) -> np.ndarray:
        return self.price == np.inf


class Clauses(NamedTuple):
    """`WithOneOf`: the item of each entry shares a cluster with one of its partners. `partners` is entries × items."""

    entries: Entries
    partners: sparse.csr_array


class Nodes(NamedTuple):
    """The graph that `Connected` speaks of. A node is those rows of one item that are connected among themselves.

    Attributes:
        item: each node's item, in ascending order.
    """

    item: np.ndarray
    graph: sparse.csr_array


class Relations:
    """The pairs, pins, partners and neighbours of the items, each worked out when it is first needed.

    Args:
        rules: first all hard rules as one, whose must-links have already merged rows into items; then each soft rule.
        of_row: each row's item.
    """

    def __init__(self, rules: Sequence[PricedLinks], of_row: np.ndarray, n_items: int) -> None:
        self.rules, self._of_row, self._n_items = rules, of_row, n_items
        self.connected = next((rule for rule in rules if rule.links.neighbors is not None), None)
        self.radii = [rule for rule in rules if rule.links.radius < np.inf]

    def _pairs(self, rules: Sequence[PricedLinks], kind: str) -> Entries:
        pairs = Entries.joined([(self._of_row[getattr(rule.links, kind)], rule) for rule in rules])
        return pairs.where(pairs.item != pairs.other)

    @cached_property
    def cannot_link(self) -> sparse.csr_array:
        """The graph of the items that a hard rule keeps apart."""
        return graph_of(self._of_row[self.rules[0].links.apart], self._n_items)

    @cached_property
    def soft_apart(self) -> Entries:
        return self._pairs(self.rules[1:], "apart")

    @cached_property
    def soft_together(self) -> Entries:
        return self._pairs(self.rules[1:], "together")

    @cached_property
    def pins(self) -> Entries:
        """An entry for each pinned row, with its cluster, in the order of the items."""
        parts = []
        for rule in self.rules:
            if (pins := rule.links.pins) is not None:
                parts.append((np.column_stack([self._of_row, pins])[pins >= 0], rule))
        entries = Entries.joined(parts)
        return entries.where(np.argsort(entries.item, kind="stable"))

    @cached_property
    def clauses(self) -> Clauses:
        """Rows whose own item holds one of their partners are left out, since nothing can break their rule."""
        parts, blocks = [], [sparse.csr_array((0, self._n_items), dtype=bool)]
        for rule in self.rules:
            for pairs in rule.links.with_one_of:
                met = pairs[self._of_row[pairs[:, 0]] == self._of_row[pairs[:, 1]], 0]
                rows, partners = pairs[~np.isin(pairs[:, 0], met)].T
                owners, clause = np.unique(rows, return_inverse=True)
                parts.append((np.column_stack([self._of_row[owners], owners]), rule))
                cells = np.ones(len(rows), bool), (clause, self._of_row[partners])
                blocks.append(sparse.csr_array(cells, (len(owners), self._n_items)))
        return Clauses(Entries.joined(parts), sparse.vstack(blocks, format="csr") if parts else blocks[0])

    @cached_property
    def nodes(self) -> Nodes:
        assert self.connected is not None and self.connected.links.neighbors is not None
        edges, of_row = self.connected.links.neighbors, self._of_row
        fragment = components(edges[of_row[edges[:, 0]] == of_row[edges[:, 1]]], len(of_row))
        item = of_row[np.unique(fragment, return_index=True)[1]]
        order = np.argsort(item, kind="stable")
        return Nodes(item[order], graph_of(np.argsort(order)[fragment[edges]], len(item)))

    @cached_property
    def neighbors(self) -> sparse.csr_array:
        """The same graph between whole items."""
        item, graph = self.nodes
        return graph if len(item) == self._n_items else graph_of(item[np.column_stack(graph.nonzero())], self._n_items)
