"""One block of rows with a shortlist of centres for each: making the lists, and the soft pass over them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel, lesser, uint64, vector_kernel
from equiclust.data.rows import Block, Points
from equiclust.geometry.base import CostFunction
from equiclust.phases.dual.costs import CostBlock, CostTable
from equiclust.phases.dual.softmin import COST, HARD, MARGIN, SOFT, STRIP
from equiclust.phases.dual.sums import SoftSums, amounts_and_masses, hessian_layout

# The number of centres in a list.
LENGTH = 12
# This many of them may give way to centres that would otherwise be listed by too few rows.
_OFFERED = LENGTH // 2
# In multiples of ε, how far above a row's best a centre still gets some of it.
CUT = 10.0
# An odd number that scatters consecutive ones over 32 bits: 2³² ÷ the golden ratio.
_SCATTER = np.uint32(0x9E3779B9)
# This covers the few float32 roundings between a cost and its place in a list.
_ROUNDING = 2.0**-21
# Rows whose lists prove nothing are priced in float64. If they are more than this share, screening all is quicker.
_MOST_UNPROVED = 0.3


class _Found(NamedTuple):
    """Each row's cheapest centres (rows × length), their values before prices, and the list's width."""

    center: np.ndarray
    value: np.ndarray
    widths: np.ndarray


class Lists(NamedTuple):
    """Some rows and their lists. Each field has an entry for each row.

    Attributes:
        rows: the row's position in its `Block`.
        masses, amounts: those of `sums.amounts_and_masses`, with `amounts` as rows × (1 + loads).
        widths: how far the last centre of its list lay above the first, in cost + price, when the list was made.
        center, cost: rows × length: each option and its cost.
    """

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
    keys = np.empty(LENGTH * STRIP, np.int32)
    for t in range(len(starts) - 1):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length, factor = min(uint64(STRIP), uint64(starts[t + 1]) - start), sharpness[0]
            for i in range(length):
                best[i], noise[i] = np.inf, np.uint32((uint64(seed) + start + i) * _SCATTER) >> np.uint32(8)
            for at in range(LENGTH * STRIP):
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
                    for rank in range(LENGTH):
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
    lists: Lists, layout: np.ndarray, prices: np.ndarray, smoothing: float, shares: np.ndarray, sums: _Sums
) -> None:
    """As `softmin.add_soft_sums`, over lists. `shares` is filled with the weight that each option gets."""
    _, classes, masses, amounts, _, center, cost = lists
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
            if above <= CUT * smoothing:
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


@kernel
def _keep_least(
    costs: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    best: np.ndarray,
    names: np.ndarray,
    kept: np.ndarray,
    losses: np.ndarray,
) -> None:
    """Update each centre's rows of least cost + price − `best`. A line of `losses` is a heap, the greatest first."""
    count = losses.shape[1]
    for j in range(len(costs)):
        for t in range(len(starts) - 1):
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                loss = costs[uint64(j), i] + prices[t, j] - best[i]
                if loss < losses[j, 0]:
                    at, child = 0, 1
                    while child < count:
                        child += child + 1 < count and losses[j, child + 1] > losses[j, child]
                        if losses[j, child] <= loss:
                            break
                        losses[j, at], kept[j, at] = losses[j, child], kept[j, child]
                        at, child = child, 2 * child + 1
                    losses[j, at], kept[j, at] = loss, names[i]


class ListRule(NamedTuple):
    """A row lists the centres of least cost + price, with ties within ε broken at random.

    Attributes:
        alike: a row with a whole list of centres whose costs differ by less than this is a near-duplicate of many
            others. Half its list is drawn from those centres whatever their prices, or all such rows would list the
            same few. At 0 no such rows are looked for.
    """

    prices: np.ndarray
    smoothing: float
    alike: float = 0.0


def _found(block: CostBlock, values: np.ndarray, prices: np.ndarray, smoothing: float) -> _Found:
    k, m = values.shape
    found = _Found(np.empty((m, min(LENGTH, k)), np.uint32), np.empty((m, min(LENGTH, k))), np.empty(m))
    _cheapest(values, block.starts, prices.astype(values.dtype), smoothing, block.key, found)
    return found


def crowded(block: CostBlock, alike: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a whole list of centres within `alike` of their least cost, and a random one each."""
    found = _found(block, block.costs, np.zeros((len(block.starts) - 1, len(block.costs))), alike)
    rows = np.flatnonzero(found.widths < alike)
    return rows, found.center[rows]


def lists_of(block: CostBlock, rule: ListRule) -> Lists:
    values, prices, masses, amounts = block.costs, rule.prices, block.weights, np.ones((1, len(block.rows)))
    if block.loads is not None:
        amounts, masses = amounts_and_masses(block.weights, block.loads)
        values, prices = block.reduced_costs(prices) / masses, np.zeros_like(prices)
    center, cost, widths = _found(block, values, prices, rule.smoothing)
    if rule.alike:
        rows, drawn = crowded(block, rule.alike)
        listed = (drawn[:, :, None] == center[rows, None, :-_OFFERED]).any(axis=2)
        others = np.argsort(listed, axis=1, kind="stable")[:, :_OFFERED]
        center[rows, -_OFFERED:], widths[rows] = np.take_along_axis(drawn, others, axis=1), 0
    if rule.alike or values is not block.costs:
        cost = block.costs[center, np.arange(len(center))[:, None]].astype(np.float64)
    return Lists(block.rows, block.classes, masses, np.ascontiguousarray(amounts.T), widths, center, cost)


class ListedBlock:
    """The lists of one `Block` of rows.

    Attributes:
        shares: rows × length: the weight that each option got in the last pass.
        closed: for each row, the most by which prices have since closed its list's width. While that is less than the
            width, no centre outside the list can be the row's best.
        error: the most by which rounding and the random breaking of ties have overstated any width.
    """

    def __init__(self, table: CostTable, block: Block, rule: ListRule) -> None:
        self._block, self.start, self.points, self.error = block, block.start, block.points, 0.0
        self.lists = self._listed(table, rule)
        self.shares, self.closed = np.empty(self.lists.cost.shape), np.zeros(len(block))

    def _listed(self, table: CostTable, rule: ListRule, chosen: np.ndarray | None = None) -> Lists:
        rough, parts = table.rough_costs(self.points), []
        for costs in table.compute(self._block, rough.function if rough else None, chosen):
            table.run.check()
            parts.append(lists_of(costs, rule))
        lists = Lists(*map(np.concatenate, zip(*parts, strict=True)))
        lists = self._measured(table, lists) if rough else lists
        relative, absolute = (rough.relative, rough.absolute) if rough else (0.0, 0.0)
        largest = float(np.max(lists.cost[:, 0] + lists.widths)) + 2 * float(np.abs(rule.prices).max())
        self.error = max(self.error, 2 * (rule.smoothing + absolute + (relative + _ROUNDING) * largest))
        return lists

    def _measured(self, table: CostTable, lists: Lists) -> Lists:
        cost = table.space.listed_costs(self.points, table.centers, *lists.options())
        return lists._replace(cost=cost.reshape(lists.center.shape))

    def measure(self, table: CostTable) -> None:
        """Take the costs at the table's centres, and keep the lists."""
        self.lists = self._measured(table, self.lists)

    def closed_after(self, gains: np.ndarray) -> np.ndarray:
        """`closed` after prices have moved. Of classes × centres, `gains` are the most that others gained on each."""
        return self.closed + gains[self.lists.classes, self.lists.center[:, 0]]

    def renew(self, table: CostTable, stale: np.ndarray, rule: ListRule) -> None:
        """Make new lists where `stale` is true."""
        if stale.any():
            new = self._listed(table, rule, self.lists.rows[stale])
            for kept, renewed in zip(self.lists, new, strict=True):
                kept[stale] = renewed
            self.closed[stale] = 0

    def listed_mass(self, k: int) -> np.ndarray:
        """For each centre, the mass of the rows that list it."""
        center = self.lists.center
        return np.bincount(center.ravel(), np.repeat(self.lists.masses, center.shape[1]), k)

    def cheapest_for(
        self, table: CostTable, centers: np.ndarray, prices: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of some centres, the `count` lists whose rows would lose least by going there, and their losses.

        Both are centres × count, and a loss is `inf` where there are too few lists. The prices of loads are left out.
        """
        lists, among = self.lists, table.of_clusters(centers)
        best = (lists.cost + prices[lists.classes[:, None], lists.center]).min(axis=1)
        rough, positions = among.rough_costs(self.points), self._positions()
        chosen, losses = np.zeros((len(centers), count), np.int64), np.full((len(centers), count), np.inf)
        own_prices = np.ascontiguousarray(prices[:, centers])
        for costs in among.compute(self._block, rough.function if rough else None):
            at = positions[costs.rows]
            _keep_least(
                costs.costs.astype(np.float64, copy=False), costs.starts, own_prices, best[at], at, chosen, losses
            )
        return chosen, losses

    def _positions(self) -> np.ndarray:
        """For each row of the block, the position of its list."""
        positions = np.empty(len(self.closed), np.int64)
        positions[self.lists.rows] = np.arange(len(positions))
        return positions

    def known_costs(self, table: CostTable, gains: np.ndarray, width: float) -> CostFunction | None:
        """Exact costs, with `inf` outside the lists that prove all other centres to lie more than `width` above.

        `gains` are those of `closed_after`. The result is None if too few lists prove that.
        """
        lists, positions = self.lists, self._positions()
        proved = lists.widths - self.closed_after(gains) - self.error > width
        if np.count_nonzero(~proved) > _MOST_UNPROVED * len(proved):
            return None

        def costs_of(points: Points, rows: np.ndarray) -> np.ndarray:
            at, costs = positions[rows], np.full((len(table.centers), len(rows)), np.inf)
            costs[lists.center[at], np.arange(len(rows))[:, None]] = lists.cost[at]
            if len(unproved := np.flatnonzero(~proved[at])):
                costs[:, unproved] = table.exact_costs(points, rows=rows[unproved])
            return costs

        return costs_of

    def offer(self, table: CostTable, positions: np.ndarray, centers: np.ndarray) -> None:
        """Put each centre in the list at the position beside it, in place of one of that list's last."""
        lists = self.lists
        new = np.flatnonzero((lists.center[positions] != centers[:, None]).all(axis=1))
        new = new[np.argsort(positions[new], kind="stable")]
        earlier = np.arange(len(new)) - np.searchsorted(positions[new], positions[new])
        new, places = new[earlier < _OFFERED], LENGTH - 1 - earlier[earlier < _OFFERED]
        if len(new):
            at, labels = positions[new], centers[new].astype(np.int32)
            lists.center[at, places], lists.widths[at] = labels, 0
            lists.cost[at, places] = table.space.listed_costs(self.points, table.centers, lists.rows[at], labels)

    def add_to(self, sums: SoftSums, prices: np.ndarray, smoothing: float) -> None:
        layout = hessian_layout(sums.n_classes, self.lists.amounts.shape[1] - 1)
        fields = _Sums(sums.counts, sums.hessian, sums.spent, sums.scalars)
        _add_soft_sums(self.lists, layout, prices, smoothing, self.shares, fields)


def price_gains(moves: np.ndarray, n_classes: int) -> np.ndarray:
    """Classes × centres: the most that any other centre has gained on each, when prices have moved by `moves`."""
    gains = moves[:n_classes] - moves[:n_classes].min(axis=1, keepdims=True)
    return gains + np.ptp(moves[n_classes:], axis=1).sum()


@dataclass(frozen=True, eq=False)
class KnownCosts:
    """The lists of a finished ascent, which spare `CostTable.screened` a pass over all centres.

    Attributes:
        blocks: the lists of each block, by its first row.
        prices: those at which each block's `closed` holds.
        most_width: a wider screening looks for remote options, which no list has.
    """

    blocks: dict[int, ListedBlock]
    prices: np.ndarray
    most_width: float

    def __call__(self, table: CostTable, block: Block, prices: np.ndarray, width: float) -> CostFunction | None:
        if width > self.most_width:
            return None
        return self.blocks[block.start].known_costs(table, price_gains(prices - self.prices, table.n_classes), width)
