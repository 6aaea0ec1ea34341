"""Soft passes among many centres, in which each row looks only at the few that it might join.

Prices found this way are only a starting point. Labels and bounds always come from the full costs.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel, uint64
from equiclust.assignment.dual.costs import KEPT_CELLS, CostBlock, CostTable, two_best
from equiclust.assignment.dual.softmin import COST, HARD, MARGIN, SOFT
from equiclust.assignment.dual.sums import SoftPass, SoftSums, amounts_and_masses, hessian_layout
from equiclust.data.rows import ArrayRows

# In multiples of ε, how far above a row's best a centre still gets some of it.
_CUT = 10.0


class Listing:
    """When rows get shortlists, and how long those are."""

    # From this many centres on, lists beat vectorised passes over costs that are too many to keep.
    many_centers = 64
    # Lists take about 400 bytes a row.
    most_rows = 2**20
    # The centres in an average list. Rows are crowded if lists average this many, or this many in one block.
    length, crowded, crowded_block = 16, 40, 256
    # In multiples of ε, the least width of a list: it leaves prices some room to move before a centre is missed.
    least_width = 1.5 * _CUT
    # Lists are made again when the narrowest quarter of them may miss a centre within this many ε of a row's best.
    narrowest, missed = 0.25, _CUT / 2
    # One option in so many shows how far the costs have moved, and this quantile of those moves counts.
    spot_check, moved = 37, 0.95


@kernel
def _within(
    values: np.ndarray, starts: np.ndarray, prices: np.ndarray, limits: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """How many centres have a value + price within each row's limit; and row after row, those centres.

    If there are more than `most` in all, they are only counted.
    """
    k, m = values.shape
    lengths, found = np.zeros(m, np.int64), np.zeros((len(prices), k), np.int64)
    for t in range(len(starts) - 1):
        for j in range(uint64(k if starts[t] < starts[t + 1] else 0)):
            price, count = prices[t, j], 0
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                within = values[j, i] + price <= limits[i]
                lengths[i] += within
                count += within
            found[t, j] = count
    cursors, size = np.empty(m, np.int64), 0
    for i in range(m):
        cursors[i], size = size, size + lengths[i]
    center = np.empty(size if size <= most else 0, np.int32)
    for t in range(len(starts) - 1 if size <= most else 0):
        for j in range(k):
            for i in range(uint64(starts[t]), uint64(starts[t + 1] if found[t, j] else 0)):
                if values[uint64(j), i] + prices[t, j] <= limits[i]:
                    center[cursors[i]] = j
                    cursors[i] += 1
    return lengths, center


@kernel
def _add_soft_sums(
    lists: tuple, layout: np.ndarray, prices: np.ndarray, smoothing: float, shares: np.ndarray, sums: tuple
) -> None:
    """As `softmin.add_soft_sums`, over the fields of `_Lists`. `shares` has an entry for each option."""
    classes, masses, amounts, widths, lengths, center, cost = lists
    counts, hessian, spent, scalars = sums
    n_amounts, first_load = amounts.shape[1], len(prices) - amounts.shape[1]
    near, stop = np.empty(prices.shape[1], np.int64), 0
    for i in range(len(lengths)):
        t, mass, start, stop = classes[i], masses[i], stop, stop + lengths[i]
        best = second = np.inf
        for at in range(start, stop):
            value = amounts[i, 0] * (cost[at] + prices[t, center[at]])
            for a in range(1, n_amounts):
                value += amounts[i, a] * prices[first_load + a, center[at]]
            shares[at], best, second = value, min(best, value), min(second, max(best, value))
        n_near, spread = 0, 0.0
        for at in range(start, stop):
            above, shares[at] = shares[at] - best, 0.0
            if above <= _CUT * smoothing:
                shares[at], near[n_near] = np.exp(-above / smoothing), at
                n_near, spread = n_near + 1, spread + shares[at]
        scalars[HARD] += mass * best
        scalars[SOFT] += mass * (best - smoothing * np.log(spread))
        scalars[MARGIN] += mass * (second - best if stop - start > 1 else widths[i])
        for position in range(n_near):
            at = near[position]
            j, share = center[at], mass * shares[at] / spread
            for a in range(n_amounts):
                counts[first_load + a if a else t, j] += share * amounts[i, a]
                for b in range(a, n_amounts):
                    block, factor = layout[t, a, b], share * amounts[i, a] * amounts[i, b] / spread
                    for later in range(position + 1, n_near):
                        hessian[block, j, center[near[later]]] += factor * shares[near[later]]
            shares[at] = share * amounts[i, 0]
            spent[j] += shares[at] * cost[at]
            scalars[COST] += shares[at] * cost[at]


class _Lists(NamedTuple):
    """Row after row, the centres whose reduced cost is within the row's width of its best, in ascending order.

    `masses` and `amounts` (rows × (1 + loads)) are those of `sums.amounts_and_masses`.
    """

    classes: np.ndarray
    masses: np.ndarray
    amounts: np.ndarray
    widths: np.ndarray
    lengths: np.ndarray
    center: np.ndarray
    cost: np.ndarray


def _of_block(block: CostBlock, prices: np.ndarray, smoothing: float) -> _Lists:
    (k, m), classes = block.costs.shape, block.classes
    values, masses, amounts = block.costs, block.weights, np.ones((1, m))
    if block.loads is not None:
        amounts, masses = amounts_and_masses(block.weights, block.loads)
        values, prices = block.reduced_costs(prices) / masses, np.zeros_like(prices)
    best, some = two_best(values, block.starts, prices)[1], slice(None, None, m // 4 + 1)
    above = values[:, some] + prices[classes[some]].T - best[some]
    rank = min(Listing.length, k - 1) * above.shape[1]
    width = max(np.partition(above, rank, axis=None)[rank], Listing.least_width * smoothing)
    lengths, center = _within(values, block.starts, prices, best + width, Listing.crowded_block * m)
    cost = block.costs[center, np.repeat(np.arange(m), lengths)] if len(center) else np.empty(0)
    return _Lists(classes, masses, np.ascontiguousarray(amounts.T), np.full(m, width), lengths, center, cost)


class Shortlists:
    """A `SoftPass` over a table of costs. The lists are made again when prices and costs have moved by their width.

    Where rows are torn between too many centres, it is `crowded` and makes full passes until ε falls.
    """

    def __init__(self, table: CostTable) -> None:
        self._table, self._smoothing, self.crowded = table, 0.0, False

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        parts, spare, self._smoothing = [], Listing.crowded * len(self._table.rows), smoothing
        for part in self._table.map(lambda block: _of_block(block, prices, smoothing)):
            parts.append(part)
            spare -= len(part.center)
            self.crowded = spare < 0 or not len(part.center)
            if self.crowded:
                return
        self._lists = lists = _Lists(*map(np.concatenate, zip(*parts, strict=True)))
        self._first_prices, self._first_costs = prices.copy(), lists.cost[:: Listing.spot_check].copy()
        self._width = self._room = float(np.quantile(lists.widths, Listing.narrowest)) - Listing.missed * smoothing
        self._shares = np.empty(len(lists.center))

    def _stale(self, prices: np.ndarray, smoothing: float) -> bool:
        if self.crowded:
            return smoothing < self._smoothing / 2
        if smoothing > self._smoothing:
            return True
        moves, n_classes = np.ptp(prices - self._first_prices, axis=1), self._table.n_classes
        return moves[:n_classes].max() + moves[n_classes:].sum() > self._room

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        self._table.run.poll()
        if self._stale(prices, smoothing):
            self._list(prices, smoothing)
        if self.crowded:
            return self._table.soft_sums(prices, smoothing)
        shape = self._table.n_classes, len(prices) - self._table.n_classes
        sums = SoftSums(*shape, prices.shape[1])
        fields = (sums.counts, sums.hessian, sums.spent, sums.scalars)
        _add_soft_sums(tuple(self._lists), hessian_layout(*shape), prices, smoothing, self._shares, fields)
        return sums

    def options(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each option's row, its weight in the last pass, and its centre. Rows must be in order of class."""
        lengths = self._lists.lengths
        return np.repeat(np.arange(len(lengths)), lengths), self._shares, self._lists.center

    def follow(self, table: CostTable, costs: np.ndarray) -> None:
        """Keep the lists for centres that have moved a little. `costs` are those of the options now."""
        self._table, self._lists = table, self._lists._replace(cost=costs)
        moves = np.abs(costs[:: Listing.spot_check] - self._first_costs)
        self._room = self._width - 2 * float(np.quantile(moves, Listing.moved))


def worth_listing(n_rows: int, n_centers: int) -> bool:
    return n_centers >= Listing.many_centers and n_rows * n_centers > KEPT_CELLS and n_rows <= Listing.most_rows


def quickest_pass(table: CostTable) -> SoftPass:
    """Rows that lie elsewhere send back sums, and never their lists."""
    listed = isinstance(table.rows, ArrayRows) and worth_listing(len(table.rows), len(table.centers))
    return Shortlists(table) if listed else table.soft_sums
