"""Soft passes among many centres, in which each row looks only at the few that are cheapest for it.

Prices found this way are only a starting point. Labels and bounds always come from the full costs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equiclust._jit import lesser, uint64, vector_kernel
from equiclust._parameters import Parameters, fraction
from equiclust.data.rows import ArrayRows, Block, Points, even_slices, total
from equiclust.geometry.base import Centers, CostFunction
from equiclust.phases.dual.costs import KEPT_CELLS, CostBlock, CostTable
from equiclust.phases.dual.softmin import COST, HARD, MARGIN, SOFT, STRIP
from equiclust.phases.dual.sums import SoftPass, SoftSums, amounts_and_masses, hessian_layout, n_hessian_blocks

# In multiples of ε, how far above a row's best a centre still gets some of it.
_CUT = 10.0
# An odd number that scatters consecutive ones over 32 bits: 2³² ÷ the golden ratio.
_SCATTER = np.uint32(0x9E3779B9)


@dataclass(frozen=True)
class ShortlistParameters(Parameters):
    """When rows get shortlists, and how long they keep them.

    A list's width is how far its last centre lies above its first.
    """

    fewest_centers: int = 64  # From here on, lists beat vectorised passes over costs that are too many to keep.
    most_rows: int = 2**20  # Lists take about 300 bytes a row.
    length: int = 12
    width_quantile: float = fraction(0.25)  # Lists at fixed centres are stale once prices move by this quantile.
    safety: float = _CUT / 2  # That limit is lowered by this many ε, since rows also spread above their best.
    least_move: float = _CUT  # It is at least this many ε, for rows that are torn between more centres than they list.
    last_move: float = fraction(0.1)  # The last ascent gets new lists if prices have moved by this share of the width.
    retry: float = 16.0  # Lists that were too narrow to use are tried again when ε has fallen by this factor.
    checked_rows: int = 512  # At moving centres, this many rows are priced in full to see what the lists lose.


SHORTLISTS = ShortlistParameters()
# Kernels read only plain names.
_LENGTH = SHORTLISTS.length


class _Found(NamedTuple):
    """Each row's cheapest centres (rows × length), their values before prices, and the list's width."""

    center: np.ndarray
    value: np.ndarray
    widths: np.ndarray


class _Lists(NamedTuple):
    """The fields of a `ListedBlock` that a pass reads."""

    classes: np.ndarray
    masses: np.ndarray
    amounts: np.ndarray
    center: np.ndarray
    cost: np.ndarray


class _Sums(NamedTuple):
    """The arrays of a `SoftSums`."""

    counts: np.ndarray
    hessian: np.ndarray
    spent: np.ndarray
    scalars: np.ndarray


@vector_kernel
def _cheapest(
    values: np.ndarray, starts: np.ndarray, prices: np.ndarray, smoothing: float, seed: int, found: _Found
) -> None:
    """Fill `found`: each row's centres of least value + price (rows × length), their values, and the list's width.

    Each sum is raised by up to ε, so that alike rows list different ones of many equal centres, and can be shared out
    among them. Its float32 bits end in the centre's number, so that minima and maxima sort both with no branch.
    """
    center, listed, widths = found
    k, number_bits, sharpness = uint64(len(values)), np.int32(1), np.empty(1, values.dtype)
    while number_bits < k:
        number_bits = np.int32(2 * number_bits + 1)
    sharpness[0] = 1 / smoothing
    best, noise = np.empty(STRIP, values.dtype), np.empty(STRIP, np.uint32)
    keys = np.empty(_LENGTH * STRIP, np.int32)
    for t in range(len(starts) - 1):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length, factor = min(uint64(STRIP), uint64(starts[t + 1]) - start), sharpness[0]
            for i in range(length):
                best[i], noise[i] = np.inf, np.uint32((uint64(seed) + start + i) * _SCATTER) >> np.uint32(8)
            for at in range(_LENGTH * STRIP):
                keys[at] = 2**31 - 1
            for j in range(k):
                price = prices[t, j]
                for i in range(length):
                    best[i] = lesser(best[i], values[j, start + i] + price)
            for j in range(k):
                price = prices[t, j]
                for i in range(length):
                    mixed = np.int32(np.uint32(np.uint32(noise[i] ^ np.uint32(j)) * _SCATTER) >> np.uint32(16))
                    above = np.float32(abs(values[j, start + i] + price - best[i]) * factor)
                    bits = np.float32(above + np.float32(mixed) * np.float32(2.0**-16)).view(np.int32)
                    key = np.int32((bits & ~number_bits) | np.int32(j))
                    for rank in range(_LENGTH):
                        held = keys[uint64(rank * STRIP) + i]
                        keys[uint64(rank * STRIP) + i], key = min(held, key), max(held, key)
            for i in range(length):
                for place in range(uint64(center.shape[1])):
                    key = keys[place * uint64(STRIP) + i]
                    center[start + i, place] = key & number_bits
                    listed[start + i, place] = values[uint64(key & number_bits), start + i]
                    widths[start + i] = smoothing * np.int32(key & ~number_bits).view(np.float32)


@vector_kernel
def _add_soft_sums(
    lists: _Lists, layout: np.ndarray, prices: np.ndarray, smoothing: float, shares: np.ndarray, sums: _Sums
) -> None:
    """As `softmin.add_soft_sums`, over fields of a `ListedBlock`."""
    classes, masses, amounts, center, cost = lists
    counts, hessian, spent, scalars = sums
    length, n_amounts, first_load = uint64(center.shape[1]), amounts.shape[1], len(prices) - amounts.shape[1]
    near, terms = np.empty(length, np.uint64), np.empty(length)
    for i in range(uint64(len(masses))):
        t, mass, best, second = uint64(classes[i]), masses[i], 1e300, 1e300
        for at in range(length):
            value = amounts[i, 0] * (cost[i, at] + prices[t, center[i, at]])
            for a in range(1, n_amounts):
                value += amounts[i, a] * prices[first_load + a, center[i, at]]
            terms[at], shares[i, at], best, second = value, 0, min(best, value), min(second, max(best, value))
        n_near, spread = uint64(0), 0.0
        for at in range(length):
            above = terms[at] - best
            if above <= _CUT * smoothing:
                terms[n_near], near[n_near] = np.exp(-above / smoothing) if above > 0 else 1.0, at
                n_near, spread = n_near + uint64(1), spread + terms[n_near]
        scalars[HARD] += mass * best
        scalars[SOFT] += mass * (best - smoothing * np.log(spread) if spread > 1 else best)
        scalars[MARGIN] += mass * (second - best)
        for position in range(n_near):
            at = near[position]
            j, share = center[i, at], mass * terms[position] / spread
            for a in range(n_amounts):
                counts[first_load + a if a else classes[i], j] += share * amounts[i, a]
                for b in range(a, n_amounts):
                    block, factor = uint64(layout[t, a, b]), share * amounts[i, a] * amounts[i, b] / spread
                    for later in range(position + uint64(1), n_near):
                        other = center[i, near[later]]
                        hessian[block, min(j, other), max(j, other)] += factor * terms[later]
            shares[i, at] = share * amounts[i, 0]
            spent[j] += shares[i, at] * cost[i, at]
            scalars[COST] += shares[i, at] * cost[i, at]


def _lists_of(block: CostBlock, prices: np.ndarray, smoothing: float) -> tuple[np.ndarray, ...]:
    """The last fields of a `ListedBlock`."""
    (k, m), values, masses, amounts = block.costs.shape, block.costs, block.weights, np.ones((1, len(block.rows)))
    if block.loads is not None:
        amounts, masses = amounts_and_masses(block.weights, block.loads)
        values, prices = block.reduced_costs(prices) / masses, np.zeros_like(prices)
    shape = (m, min(SHORTLISTS.length, k))
    center, cost, widths = found = _Found(np.empty(shape, np.uint32), np.empty(shape), np.empty(m))
    _cheapest(values, block.starts, prices.astype(values.dtype), smoothing, block.key, found)
    if values is not block.costs:
        cost = block.costs[center, np.arange(m)[:, None]]
    return block.rows, block.classes, masses, np.ascontiguousarray(amounts.T), widths, center, cost


@dataclass(eq=False)
class ListedBlock:
    """The lists of one `Block` of rows.

    Attributes:
        rows: each list's position among the `points`.
        masses, amounts: those of `sums.amounts_and_masses`, with `amounts` as rows × (1 + loads).
        center, cost, shares: rows × length: each option, its cost, and the weight that it got in the last pass.
    """

    points: Points
    shares: np.ndarray
    rows: np.ndarray
    classes: np.ndarray
    masses: np.ndarray
    amounts: np.ndarray
    widths: np.ndarray
    center: np.ndarray
    cost: np.ndarray

    def options(self) -> tuple[np.ndarray, np.ndarray]:
        """Each option's row and centre."""
        return np.repeat(self.rows, self.center.shape[1]), self.center.ravel().view(np.int32)

    def measure(self, table: CostTable) -> None:
        self.cost = table.space.listed_costs(self.points, table.centers, *self.options()).reshape(self.center.shape)

    def add_to(self, sums: SoftSums, prices: np.ndarray, smoothing: float) -> None:
        lists = _Lists(self.classes, self.masses, self.amounts, self.center, self.cost)
        layout = hessian_layout(sums.n_classes, self.amounts.shape[1] - 1)
        fields = _Sums(sums.counts, sums.hessian, sums.spent, sums.scalars)
        _add_soft_sums(lists, layout, prices, smoothing, self.shares, fields)


class Shortlists:
    """A `SoftPass` over a table of costs. Lists are made again before many rows could miss a centre."""

    def __init__(self, table: CostTable) -> None:
        self._table = table
        self.blocks: list[ListedBlock] = []

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        table, self.blocks = self._table, []
        assert isinstance(table.rows, ArrayRows)
        rough = table.space.rough_cost_function(table.rows.points, table.centers)
        self.blocks = list(table.rows.map(lambda block: self._listed(block, rough, prices, smoothing), table.run))
        self._width = float(
            np.quantile(np.concatenate([block.widths for block in self.blocks]), SHORTLISTS.width_quantile)
        )
        self._first_prices, self._first_smoothing = prices.copy(), smoothing

    def _listed(self, block: Block, rough: CostFunction | None, prices: np.ndarray, smoothing: float) -> ListedBlock:
        blocks = self._table.compute(block, rough) if rough else self._table.blocks(block)
        found = []
        for costs in blocks:
            self._table.run.check()
            found.append(_lists_of(costs, prices, smoothing))
        fields = [np.concatenate(each) for each in zip(*found, strict=True)]
        listed = ListedBlock(block.points, np.empty(fields[-1].shape), *fields)
        if rough:
            listed.measure(self._table)
        return listed

    def _tied(self) -> bool:
        """Whether many rows are alike at more centres than a list holds. Only full passes can then be exact."""
        return self._width < self._first_smoothing

    def _stale(self, prices: np.ndarray, smoothing: float) -> bool:
        if self._tied():
            return smoothing < self._first_smoothing / SHORTLISTS.retry
        return self._moved(prices) > max(self._width - SHORTLISTS.safety * smoothing, SHORTLISTS.least_move * smoothing)

    def _moved(self, prices: np.ndarray) -> float:
        moves, n_classes = np.ptp(prices - self._first_prices, axis=1), self._table.n_classes
        return moves[:n_classes].max() + moves[n_classes:].sum()

    def forget_if_moved(self, prices: np.ndarray) -> None:
        """Have the lists made again for the last ascent, unless prices have hardly moved.

        The narrowest lists go stale first, and one price that is wrong for that makes the core problem much larger.
        """
        if self._moved(prices) > SHORTLISTS.last_move * self._width:
            self.blocks = []

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        if not self.blocks or self._stale(prices, smoothing):
            self._list(prices, smoothing)
        if self._tied():
            return self._table.soft_sums(prices, smoothing)
        shape, k = (self._table.n_classes, len(prices) - self._table.n_classes), prices.shape[1]

        def of_blocks(span: slice) -> SoftSums:
            sums = SoftSums(*shape, k)
            for block in self.blocks[span]:
                block.add_to(sums, prices, smoothing)
            return sums

        # Each task fills a Hessian of its own, which must not take longer than its rows do.
        n_options = sum(block.center.size for block in self.blocks)
        n_tasks = min(n_options // (n_hessian_blocks(*shape) * k * k) + 1, len(self.blocks))
        return total(self._table.run.map(of_blocks, even_slices(len(self.blocks), n_tasks)))


class MovingShortlists(Shortlists):
    """The same for centres that move. Lists are kept for as long as a few rows show that little is lost by them.

    `tolerance` is how much that is, for a unit of weight and in multiples of ε.
    """

    tolerance = 1.0

    def __init__(self, table: CostTable) -> None:
        super().__init__(table)
        rows = table.rows
        assert isinstance(rows, ArrayRows)
        some = np.arange(0, len(rows), len(rows) // SHORTLISTS.checked_rows + 1)
        weights, loads = (None if each is None else each[some] for each in (rows.weights, rows.loads))
        self._checked_rows = ArrayRows(rows.points[some], rows.classes[some], weights, loads)
        self._check_at(table.centers)

    def _check_at(self, centers: Centers) -> None:
        table = CostTable(self._table.space, self._checked_rows, self._table.classes, centers, self._table.run)
        self._checked = list(table.map(lambda block: block))

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        super()._list(prices, smoothing)
        self._checked_lists = [_lists_of(block, prices, smoothing)[-2] for block in self._checked]
        self._first_regret = self._regret(prices)

    def _regret(self, prices: np.ndarray) -> float:
        """How much more the checked rows pay for keeping to their lists, for a unit of weight."""
        regret = 0.0
        for block, center in zip(self._checked, self._checked_lists, strict=True):
            reduced = block.reduced_costs(prices)
            regret += np.sum(np.take_along_axis(reduced, center.T, axis=0).min(axis=0) - reduced.min(axis=0))
        return regret / sum(block.weights.sum() for block in self._checked)

    def _tied(self) -> bool:
        """The centres move by the lists, which share alike rows out well enough for that."""
        return False

    def _stale(self, prices: np.ndarray, smoothing: float) -> bool:
        return self._regret(prices) > self._first_regret + self.tolerance * smoothing

    def follow(self, centers: Centers) -> None:
        old = self._table
        self._table = table = CostTable(old.space, old.rows, old.classes, centers, old.run)
        self._check_at(centers)
        list(table.run.map(lambda block: block.measure(table), self.blocks))


def worth_listing(n_rows: int, n_centers: int) -> bool:
    return n_centers >= SHORTLISTS.fewest_centers and n_rows * n_centers > KEPT_CELLS and n_rows <= SHORTLISTS.most_rows


def quickest_pass(table: CostTable) -> SoftPass:
    """Rows that lie elsewhere send back sums, and never their lists."""
    listed = isinstance(table.rows, ArrayRows) and worth_listing(len(table.rows), len(table.centers))
    return Shortlists(table) if listed else table.soft_sums
