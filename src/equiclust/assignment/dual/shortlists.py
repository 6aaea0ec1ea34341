"""Soft passes among many centres, in which each row looks only at the few that it might join.

Prices found this way are only a starting point. Labels and bounds always come from the full costs.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel, uint64
from equiclust.assignment.dual.costs import KEPT_CELLS, CostBlock, CostTable, two_best
from equiclust.assignment.dual.prices import Evaluate, SoftSums
from equiclust.assignment.dual.softmin import COST, HARD, MARGIN, ROOT, ROOTS, SOFT
from equiclust.data.rows import ArrayRows

# From this many centres on, lists beat vectorised passes over costs that are too many to keep.
MANY_CENTERS = 64
# The centres in an average list, and in temperatures, how far above a row's best a centre still gets some of it.
_LENGTH, _CUT = 16, 10.0
# One option in so many shows how far the costs have moved.
_SPOT_CHECK = 37
# Lists take about 400 bytes a row.
_MOST_ROWS = 2**20


@kernel
def _within(
    costs: np.ndarray, starts: np.ndarray, prices: np.ndarray, limits: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many centres have a cost + price within each row's limit; and row after row, those centres and costs.

    If there are more than `most` in all, they are only counted.
    """
    k, m = costs.shape
    lengths, found = np.zeros(m, np.int64), np.zeros((len(prices), k), np.int64)
    for t in range(len(prices)):
        for j in range(uint64(k if starts[t] < starts[t + 1] else 0)):
            price, count = prices[t, j], 0
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                within = costs[j, i] + price <= limits[i]
                lengths[i] += within
                count += within
            found[t, j] = count
    cursors, size = np.empty(m, np.int64), 0
    for i in range(m):
        cursors[i], size = size, size + lengths[i]
    center, cost = np.empty(size if size <= most else 0, np.int32), np.empty(size if size <= most else 0)
    for t in range(len(prices) if size <= most else 0):
        for j in range(k):
            for i in range(uint64(starts[t]), uint64(starts[t + 1] if found[t, j] else 0)):
                if costs[uint64(j), i] + prices[t, j] <= limits[i]:
                    center[cursors[i]], cost[cursors[i]] = j, costs[uint64(j), i]
                    cursors[i] += 1
    return lengths, center, cost


@kernel
def _add_soft_sums(
    lists: tuple, prices: np.ndarray, smoothing: float, shares: np.ndarray, sums_over_rows: tuple
) -> None:
    """As `softmin.add_soft_sums`, over the fields of `_Lists`. `shares` has an entry for each option."""
    classes, weights, widths, lengths, center, cost = lists
    counts, hessian, sums = sums_over_rows
    near, stop = np.empty(prices.shape[1], np.int64), 0
    taken, spent = np.zeros(len(near)), np.zeros(len(near))
    for i in range(len(lengths)):
        t, weight, start, stop = classes[i], weights[i], stop, stop + lengths[i]
        best = second = np.inf
        for at in range(start, stop):
            value = cost[at] + prices[t, center[at]]
            best, second = min(best, value), min(second, max(best, value))
        n_near, spread = 0, 0.0
        for at in range(start, stop):
            above, shares[at] = cost[at] + prices[t, center[at]] - best, 0.0
            if above <= _CUT * smoothing:
                shares[at], near[n_near] = np.exp(-above / smoothing), at
                n_near, spread = n_near + 1, spread + shares[at]
        sums[HARD] += weight * best
        sums[SOFT] += weight * (best - smoothing * np.log(spread))
        sums[MARGIN] += weight * (second - best if stop - start > 1 else widths[i])
        for a in range(n_near):
            j, share = center[near[a]], weight * shares[near[a]] / spread
            counts[t, j] += share
            taken[j] += share
            spent[j] += share * cost[near[a]]
            for b in range(a + 1, n_near):
                hessian[t, j, center[near[b]]] += share * shares[near[b]] / spread
            shares[near[a]] = share
    for j in range(len(near)):
        sums[COST] += spent[j]
        sums[ROOTS] += taken[j] * (spent[j] / taken[j]) ** ROOT if taken[j] > 0 else 0.0


class _Lists(NamedTuple):
    """Row after row, the centres whose cost + price is within the row's width of its best, in ascending order."""

    classes: np.ndarray
    weights: np.ndarray
    widths: np.ndarray
    lengths: np.ndarray
    center: np.ndarray
    cost: np.ndarray


def _of_tile(tile: CostBlock, prices: np.ndarray, smoothing: float) -> _Lists:
    (k, m), classes = tile.costs.shape, np.repeat(np.arange(len(prices)), np.diff(tile.starts))
    best, some = two_best(tile.costs, tile.starts, prices)[1], slice(None, None, m // 4 + 1)
    above = tile.costs[:, some] + prices[classes[some]].T - best[some]
    rank = min(_LENGTH, k - 1) * above.shape[1]
    width = max(np.partition(above, rank, axis=None)[rank], 1.5 * _CUT * smoothing)
    options = _within(tile.costs, tile.starts, prices, best + width, 16 * _LENGTH * m)
    return _Lists(classes, tile.weights, np.full(m, width), *options)


class Shortlists:
    """An `Evaluate` over a table of costs. The lists are made again when prices and costs have moved by their width.

    Where rows are torn between too many centres, it is `crowded` and makes full passes until the temperature falls.
    """

    def __init__(self, table: CostTable) -> None:
        self._table, self._smoothing, self.crowded = table, 0.0, False

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        parts, spare, self._smoothing = [], 2.5 * _LENGTH * len(self._table.rows), smoothing
        for part in self._table.map(lambda tile: _of_tile(tile, prices, smoothing)):
            parts.append(part)
            spare -= len(part.center)
            self.crowded = spare < 0 or not len(part.center)
            if self.crowded:
                return
        self._lists = lists = _Lists(*map(np.concatenate, zip(*parts, strict=True)))
        self._first_prices, self._first_costs = prices.copy(), lists.cost[::_SPOT_CHECK].copy()
        self._width = self._room = float(np.quantile(lists.widths, 0.25)) - _CUT * smoothing / 2
        self._shares = np.empty(len(lists.center))

    def _stale(self, prices: np.ndarray, smoothing: float) -> bool:
        if self.crowded:
            return smoothing < self._smoothing / 2
        return smoothing > self._smoothing or np.ptp(prices - self._first_prices, axis=1).max() > self._room

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        self._table.run.poll()
        if self._stale(prices, smoothing):
            self._list(prices, smoothing)
        if self.crowded:
            return self._table.soft_sums(prices, smoothing)
        tally = SoftSums(*prices.shape)
        sums = (tally.counts, tally.hessian, tally.sums)
        _add_soft_sums(tuple(self._lists), prices, smoothing, self._shares, sums)
        return tally

    def options(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each option's row, its weight in the last pass, and its centre. Rows must be in order of class."""
        lengths = self._lists.lengths
        return np.repeat(np.arange(len(lengths)), lengths), self._shares, self._lists.center

    def follow(self, table: CostTable, costs: np.ndarray) -> None:
        """Keep the lists for centres that have moved a little. `costs` are those of the options now."""
        self._table, self._lists = table, self._lists._replace(cost=costs)
        self._room = self._width - 2 * float(np.quantile(np.abs(costs[::_SPOT_CHECK] - self._first_costs), 0.95))


def worth_listing(n_rows: int, n_centers: int) -> bool:
    return n_centers >= MANY_CENTERS and n_rows * n_centers > KEPT_CELLS and n_rows <= _MOST_ROWS


def evaluator(table: CostTable) -> Evaluate:
    """The quickest soft pass over a table. Rows that lie elsewhere send back sums, and never their lists."""
    listed = isinstance(table.rows, ArrayRows) and worth_listing(len(table.rows), len(table.centers))
    return Shortlists(table) if listed else table.soft_sums
