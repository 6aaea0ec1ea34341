"""The textbook integer program for items at given centres, under every rule but a soft `Connected`.

It has a 0/1 variable for each item and label. Connectedness is added lazily, by separator cuts. The levels of the score
are minimised one after the other.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.links import components
from equiclust.geometry.base import Centers
from equiclust.model.item_costs import ItemCosts
from equiclust.model.items import Items
from equiclust.model.relations import Entries
from equiclust.phases.exact.highs import BranchLimits, Highs, ProgramRows

# The columns of the objectives: the levels of a score after the first.
_LEFT_OUT, _BREACH, OBJECTIVE = range(3)
# A level that has been minimised may rise by this much afterwards, which is about HiGHS's own tolerance.
_LEVEL_SLACK = 1e-6
# Costs are scaled so that the largest is this, since HiGHS's tolerances are absolute.
_LARGEST_COST = 1e3


class Limits(NamedTuple):
    """When the search for labels ends.

    Attributes:
        nodes: the most in one solve, or None for no limit.
        rounds: the most solves for one level, each with further cuts for `Connected`.
        gap: a solve of the last level ends this near to its bound.
        seconds: the time for all solves together.
        first: whether any valid labels will do.
    """

    nodes: int | None
    rounds: int
    gap: float
    seconds: float
    first: bool = False


class Found(NamedTuple):
    """Labels for the items, and HiGHS's bound on their objective. That is 0 unless every earlier level was proved."""

    labels: np.ndarray
    bound: float


class ItemProgram:
    """Its first columns are `x`, items × labels. `costs` says what each costs, and which are barred."""

    def __init__(self, items: Items, centers: Centers, costs: ItemCosts, run: Run) -> None:
        self._items, self._run, self._k = items, run, items.n_clusters
        self._levels, self._upper, self._whole = np.zeros((0, 3)), np.zeros(0), np.zeros(0, bool)
        self._rows = ProgramRows()
        self.x = self._columns(costs.costs, costs.breaches, 1.0 * ~costs.barred, whole=True)
        if items.outside is not None and items.outside.fewest:
            self._levels[self.x[:, -1], _LEFT_OUT] = items.weights / items.weight_unit
        self._rows.put(self._rows.add(len(items), 1, 1)[:, None], self.x, 1)
        used = self._used_clusters(centers)
        self._add_resources(centers, used)
        self._add_pairs()
        self._add_clauses()

    def _columns(
        self, prices: np.ndarray, breaches: np.ndarray | float, upper: np.ndarray | float, whole: bool
    ) -> np.ndarray:
        """New columns in the shape of their prices."""
        levels = np.stack(np.broadcast_arrays(0.0, breaches, prices), axis=-1).reshape(-1, 3)
        self._levels, self._whole = np.vstack([self._levels, levels]), np.r_[self._whole, np.full(len(levels), whole)]
        self._upper = np.r_[self._upper, np.broadcast_to(upper, prices.shape).ravel()]
        return np.arange(len(self._upper) - len(levels), len(self._upper)).reshape(prices.shape)

    def _used_clusters(self, centers: Centers) -> np.ndarray | None:
        """A column for each cluster that is 1 exactly if it is used, where that matters."""
        items, quotas = self._items, self._items.problem.quotas
        if not items.closable and items.problem.opening is None and quotas is None:
            return None
        used, opening = self._columns(items.openings(centers), 0.0, 1.0, whole=True), self.x[items.opens, : self._k]
        rows = self._rows.add(opening.shape, -np.inf, 0)
        self._rows.put(rows, opening, 1)
        self._rows.put(rows, used, -1)
        rows = self._rows.add(self._k, 0, np.inf)
        self._rows.put(rows, opening, 1)
        self._rows.put(rows, used, -1)
        if quotas is not None:
            self._rows.put(
                self._rows.add(len(quotas.low), quotas.low, quotas.high), used[:, None], 1.0 * quotas.members[centers]
            )
        return used

    def _add_resources(self, centers: Centers, used: np.ndarray | None) -> None:
        resources, soft = self._items.resources, ~self._items.resources.hard
        low, high = resources.ranges_at(centers)
        for sign, bounds in ((1, np.minimum(high, resources.most)), (-1, -np.maximum(low, resources.least))):
            # The bounds of a cluster that may close are multiples of its column in `used`.
            scaled = np.zeros(bounds.shape)
            if self._items.closable and used is not None:
                scaled[: self._k] = bounds[: self._k]
            rows = self._rows.add(bounds.shape, -np.inf, bounds - scaled)
            self._rows.put(rows[:, resources.amounts.indices], self.x[resources.users].T, sign * resources.amounts.data)
            if used is not None:
                self._rows.put(rows[: self._k], used[:, None], -scaled[: self._k])
            prices = np.broadcast_to(resources.price[soft], (len(bounds), soft.sum()))
            most = (resources.most - resources.least + np.abs(bounds))[:, soft]
            self._rows.put(rows[:, soft], self._columns(prices, resources.breach[soft], most, whole=False), -1)

    def _breaches(self, entries: Entries) -> np.ndarray:
        """A column for each entry that is 1 if its rule is broken, and that is held at 0 for a hard rule."""
        return self._columns(
            np.where(entries.hard, 0.0, entries.price), entries.breach, 1.0 * ~entries.hard, whole=True
        )

    def _add_pairs(self) -> None:
        relations, k = self._items.relations, self._k
        first, second = sparse.triu(relations.cannot_link).nonzero()
        rows = self._rows.add((len(first), k), -np.inf, 1)
        self._rows.put(rows, self.x[first, :k], 1)
        self._rows.put(rows, self.x[second, :k], 1)
        for pairs, sign, count in ((relations.soft_apart, 1, k), (relations.soft_together, -1, self._items.n_labels)):
            rows = self._rows.add((len(pairs.item), count), -np.inf, max(sign, 0))
            self._rows.put(rows, self.x[pairs.item, :count], 1)
            self._rows.put(rows, self.x[pairs.other, :count], sign)
            self._rows.put(rows, self._breaches(pairs)[:, None], -1)

    def _add_clauses(self) -> None:
        entries, partners = self._items.relations.clauses
        rows, (clause, partner) = self._rows.add((len(entries.item), self._k), -np.inf, 0), partners.nonzero()
        self._rows.put(rows, self.x[entries.item, : self._k], 1)
        self._rows.put(rows[clause], self.x[partner, : self._k], -1)
        self._rows.put(rows, self._breaches(entries)[:, None], -1)

    def _cut_off_pieces(self, labels: np.ndarray) -> bool:
        """Forbid each stray piece of some labels in every cluster. Returns whether there was one."""
        if self._items.links.neighbors is None:
            return False
        item, graph = self._items.relations.nodes
        own, edges = labels[item], np.column_stack(graph.nonzero())
        piece = components(edges[own[edges[:, 0]] == own[edges[:, 1]]], len(item))
        firsts, count = np.unique(piece, return_index=True)[1], self._rows.count
        for node in firsts[own[firsts] < self._k]:
            rim = np.unique(item[edges[(piece[edges[:, 0]] == piece[node]) & (piece[edges[:, 1]] != piece[node]), 1]])
            for other in firsts[(own[firsts] == own[node]) & (firsts != node)]:
                # A cluster that holds both nodes must hold some item on the rim of this piece.
                rows = self._rows.add(self._k, -np.inf, 1)
                self._rows.put(rows, self.x[item[[node, other]], : self._k], 1)
                self._rows.put(rows, self.x[rim, : self._k], -1)
        return self._rows.count > count

    def _minimised(self, costs: np.ndarray, limits: Limits, deadline: float) -> tuple[np.ndarray, float] | None:
        """The values of all columns, and the bound on these costs."""
        unit = float(np.abs(costs[self._upper > 0]).max(initial=0) / _LARGEST_COST) or 1.0
        for _ in range(limits.rounds):
            highs = Highs(self._rows.program(costs / unit, 0.0, np.zeros(len(costs)), self._upper), self._run)
            this_round = BranchLimits(max(deadline - self._run.elapsed, 0.0), limits.gap, limits.nodes, limits.first)
            report = highs.solve_whole(np.flatnonzero(self._whole), this_round, np.inf)
            if report.values is None:
                return None
            if not self._cut_off_pieces(report.values[self.x].argmax(axis=1)):
                return report.values, unit * report.bound
        return None

    def solve(self, limits: Limits) -> Found | None:
        """None if no labels were found. That proves nothing, since HiGHS decides within its tolerances."""
        found, proved, deadline = None, True, self._run.elapsed + limits.seconds
        for level in (OBJECTIVE,) if limits.first else (_LEFT_OUT, _BREACH, OBJECTIVE):
            costs = self._levels[:, level]
            if not costs.any() and (level != OBJECTIVE or found):
                continue
            solved = self._minimised(costs, limits if level == OBJECTIVE else limits._replace(gap=0.0), deadline)
            if solved is None:
                break
            values, bound = solved
            is_bound = proved and level == OBJECTIVE and not limits.first
            found = Found(values[self.x].argmax(axis=1), max(bound, 0.0) if is_bound else 0.0)
            proved &= bound >= costs @ values - _LEVEL_SLACK
            self._rows.put(self._rows.add(1, -np.inf, costs @ values + _LEVEL_SLACK), np.arange(len(costs)), costs)
        return found
