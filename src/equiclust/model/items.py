"""A problem in memory as whole items: rows that stay together are one item, which carries the sum of their loads."""

from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.links import components, graph_of
from equiclust.constraints.rules import Rules
from equiclust.data.rows import ArrayRows
from equiclust.model.problem import Problem

# Amounts that are not whole are added with rounding, so their bounds give way by this fraction of the largest sum.
_ROUNDING = 1e-13


class Items:
    """Every rule on sums is a *resource*: each item uses an amount of it, and each cluster has a range for the sum.

    Args:
        rules: the problem's, or tighter ones that are known to hold.
        strict: bounds that cannot be followed exactly in floats are narrowed, and not widened.

    Attributes:
        of_row: each row's item.
        amounts: items × resources, scaled by powers of two so that the usual amount is about 1.
        low, high: clusters × resources.
        closable: whether an empty cluster is free of its bounds.
        apart: the graph of items that must not share a cluster.
    """

    def __init__(self, problem: Problem, rules: Rules, strict: bool = False) -> None:
        assert isinstance(problem.rows, ArrayRows)
        self.problem, self.rows, self.links = problem, problem.rows, problem.links
        n_rows = len(self.rows)
        self.of_row = components(self.links.together, n_rows) if len(self.links.together) else np.arange(n_rows)
        self.row_weights = np.ones(n_rows) if self.rows.weights is None else self.rows.weights
        self.weights = np.bincount(self.of_row, self.row_weights)
        self.merged = len(self.weights) < n_rows
        self.closable = problem.request.closable
        self.apart = graph_of(self.of_row[self.links.apart], len(self))
        self._rules, self.strict = rules, strict
        self._set_resources()

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_clusters(self) -> int:
        return len(self.low)

    @cached_property
    def symmetric(self) -> bool:
        return bool((self.low == self.low[0]).all() and (self.high == self.high[0]).all())

    @cached_property
    def mixed(self) -> bool:
        """Whether more than one resource is bounded, leaving out those that only keep a cluster from being empty."""
        lightest = np.where(self.amounts > 0, self.amounts, np.inf).min(axis=0)
        any_item_will_do = (self.amounts >= 0).all(axis=0) & (self.low <= lightest).all(axis=0)
        return bool(np.count_nonzero(~any_item_will_do | (self.high < np.inf).any(axis=0)) > 1)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Items × rows, 1 where the row is in the item."""
        return sparse.csr_array((np.ones(len(self.of_row)), (self.of_row, np.arange(len(self.of_row)))))

    @cached_property
    def first_rows(self) -> np.ndarray:
        return self.members.indices[self.members.indptr[:-1]].astype(np.int64)

    def summed(self, by_row: np.ndarray) -> np.ndarray:
        return self.members @ by_row if self.merged else by_row

    def averaged(self, by_row: np.ndarray) -> np.ndarray:
        """Each item's weighted mean of a table with a line for each row. An item of no weight takes its first row's."""
        if not self.merged:
            return by_row
        means, weighty = by_row[self.first_rows].astype(np.float64), self.weights > 0
        means[weighty] = self.summed(by_row * self.row_weights[:, None])[weighty] / self.weights[weighty, None]
        return means

    @cached_property
    def nodes(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The graph that `Connected` speaks of, with the connected rows of one item as one node.

        Returns:
            Each node's item, in ascending order; and the nodes' neighbours.
        """
        edges = self.links.neighbors
        assert edges is not None
        fragment = components(edges[self.of_row[edges[:, 0]] == self.of_row[edges[:, 1]]], len(self.of_row))
        item = self.of_row[np.unique(fragment, return_index=True)[1]]
        order = np.argsort(item, kind="stable")
        return item[order], graph_of(np.argsort(order)[fragment[edges]], len(item))

    @cached_property
    def waived(self) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high` as they hold for every cluster, whether it is used or not."""
        return (np.minimum(self.low, 0), np.maximum(self.high, 0)) if self.closable else (self.low, self.high)

    def broken(self, used: np.ndarray) -> np.ndarray:
        """Which sums, in tables of clusters × resources, are out of bounds."""
        outside = (used < self.low) | (used > self.high)
        return outside & (used != 0) if self.closable else outside

    def used(self, labels: np.ndarray) -> np.ndarray:
        """Clusters × resources, for a label for each item."""
        return (
            sparse.csr_array((np.ones(len(self)), (labels, np.arange(len(self)))), (self.n_clusters, len(self)))
            @ self.amounts
        )

    def multipliers(self, prices: np.ndarray) -> np.ndarray:
        """Prices of resources (clusters × resources) as multipliers of the rules (rules × clusters)."""
        paid = np.maximum(self._of_rules @ prices.T, 0)
        return np.where(self._tightest, paid, 0.0)

    def _set_resources(self) -> None:
        rules, strict = self._rules, self.strict
        directions, resource, sign = _two_sided(rules)
        low, high = (np.full((rules.n_clusters, len(directions)), side) for side in (-np.inf, np.inf))
        np.maximum.at(low.T, resource[sign < 0], -rules.bounds[sign < 0])
        np.minimum.at(high.T, resource[sign > 0], rules.bounds[sign > 0])
        self._tightest = rules.bounds == np.where(sign[:, None] > 0, high.T[resource], -low.T[resource])
        n_classes, classes = rules.n_classes, self.problem.request.merged[self.rows.classes]
        by_row = directions.T[classes] * self.row_weights[:, None]
        if self.rows.loads is not None:
            by_row += self.rows.loads @ directions[:, n_classes:].T
        amounts = self.summed(by_row)
        binding = (low > np.minimum(amounts, 0).sum(axis=0)) | (high < np.maximum(amounts, 0).sum(axis=0))
        kept = np.flatnonzero(binding.any(axis=0))
        amounts, low, high = (each[:, kept] for each in (amounts, low, high))
        if not self.problem.request.allow_empty and not self._keeps_clusters_used(amounts, low):
            amounts = np.column_stack([amounts, self.weights > 0])
            low, high = np.c_[low, np.ones(len(low))], np.c_[high, np.full(len(low), np.inf)]

        magnitude = np.abs(amounts).sum(axis=0)
        grain = 2.0 ** (np.frexp(magnitude)[1] - 52)
        inexact = (amounts % grain).any(axis=0) | bool(not rules.whole)
        give = _ROUNDING * magnitude * inexact * (-1 if strict else 1)
        scale = 2.0 ** np.frexp(magnitude / np.maximum(np.count_nonzero(amounts, axis=0), 1) / 1.5)[1]
        self.amounts = np.ascontiguousarray(amounts / scale)
        self.low, self.high = (low - give) / scale, (high + give) / scale
        self._of_rules = np.zeros((len(sign), len(scale)))
        self._of_rules[:, : len(kept)] = (resource[:, None] == kept) * sign[:, None] / scale[: len(kept)]

    def _keeps_clusters_used(self, amounts: np.ndarray, low: np.ndarray) -> bool:
        """Whether some least amount asks for an item of positive weight anyway, and for a good part of a usual one."""
        only_weighty = ~amounts[self.weights == 0].any(axis=0)
        return bool((only_weighty & (low.min(axis=0) >= np.abs(amounts).mean(axis=0) / 2)).any())


def _two_sided(rules: Rules) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rules with opposite ones joined: resources × (classes + loads), and each rule's resource and sign."""
    rows = rules.by_class.toarray()
    sign = np.where(rows[np.arange(len(rows)), (rows != 0).argmax(axis=1)] < 0, -1.0, 1.0)
    directions, resource = np.unique(rows * sign[:, None] + 0.0, axis=0, return_inverse=True)
    return directions, resource.ravel(), sign
