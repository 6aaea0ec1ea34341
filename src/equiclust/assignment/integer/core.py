"""The rows near a tie at given prices: the only ones that a whole-number solver has to decide.

Rows with the same choices are bundled, so that a million identical rows are one item. No row is collected: the pass
that writes the labels finds the same items again, and hands out each one's share.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._jit import kernel, uint64, vector_kernel
from equiclust.assignment.dual.costs import CostBlock, CostTable, two_best
from equiclust.data.rows import Block

# With more rows than this, a window holds an ever smaller share of them.
CROWD = 5_000_000
# Classes or centres.
_MANY = 50


@dataclass(frozen=True, eq=False)
class CoreItems:
    """Items that may go to more than one centre. An item is `copies` alike rows, each weighing `weight`.

    Item i's options are `starts[i]` to `starts[i + 1]`; the first is its cheapest at the prices.

    Attributes:
        center: each option's centre.
        extra: each option's cost for a unit of weight, less that of the item's first option.
        counts: classes × centres, with every row of the data at its cheapest centre.
        occupants: how many rows of positive weight each centre then has.
        cost: the cost of that assignment.
        complete: whether every row has every option.
    """

    classes: np.ndarray
    copies: np.ndarray
    weight: np.ndarray
    starts: np.ndarray
    center: np.ndarray
    extra: np.ndarray
    counts: np.ndarray
    occupants: np.ndarray
    cost: float
    complete: bool

    @classmethod
    def anywhere(cls, totals: np.ndarray, n_clusters: int) -> "CoreItems":
        """Each class as one item that may go anywhere at no cost, for asking what the rules allow."""
        n = len(totals)
        counts = np.zeros((n, n_clusters))
        counts[:, 0] = totals
        starts, center = np.arange(n + 1) * n_clusters, np.tile(np.arange(n_clusters), n)
        return cls(
            np.arange(n), totals, np.ones(n), starts, center, np.zeros(len(center)), counts, counts.sum(0), 0.0, True
        )

    @cached_property
    def item(self) -> np.ndarray:
        """Each option's item."""
        return np.repeat(np.arange(len(self.copies)), np.diff(self.starts))

    @cached_property
    def cell(self) -> np.ndarray:
        """Each option's position in the flattened counts."""
        return self.classes[self.item] * self.counts.shape[1] + self.center

    def unmoved(self) -> np.ndarray:
        """The flows (copies at each option) that leave every item at its first."""
        flows = np.zeros(len(self.center))
        flows[self.starts[:-1]] = self.copies
        return flows

    def rounded(self, flows: np.ndarray) -> np.ndarray:
        """The nearest whole flows that still place every copy."""
        whole = np.floor(flows + 1e-9)
        missing = self.copies - np.bincount(self.item, whole, len(self.copies))
        order = np.lexsort((whole - flows, self.item))
        whole[order] += np.arange(len(flows)) - self.starts[self.item] < missing[self.item]
        return whole

    def counts_with(self, flows: np.ndarray) -> np.ndarray:
        moved = np.bincount(self.cell, (flows - self.unmoved()) * self.weight[self.item], self.counts.size)
        return self.counts + moved.reshape(self.counts.shape)

    def cost_with(self, flows: np.ndarray) -> float:
        return self.cost + float((flows * self.weight[self.item]) @ self.extra)


@vector_kernel
def _reaches(
    costs: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    choice: np.ndarray,
    best: np.ndarray,
    second: np.ndarray,
    width: float,
    quotas: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far above its best a row's option may be: for each cell to be joined, and for each cell to be left.

    Each is `width`, or as much more as lets the cell gain or lose its quota of rows. The third result marks rows that
    are within reach of joining a cell.
    """
    (n_classes, k), joins = prices.shape, np.zeros(len(best), np.bool_)
    joining, leaving = np.empty((n_classes, k)), np.empty((n_classes, k))
    margins, nearest, tally = np.empty(len(best)), np.empty(k), np.empty((k, 64), np.int64)
    for t in range(n_classes):
        start, stop = uint64(starts[t]), uint64(starts[t + 1])
        for j in range(k):
            joining[t, j], leaving[t, j], nearest[j] = width, width, np.inf
        if start == stop or not 0 < width < np.inf:
            continue
        for j in range(k):
            price, least, others = prices[t, j], np.inf, 0
            for i in range(start, stop):
                margins[i] = np.inf if choice[i] == j else costs[uint64(j), i] + price - best[i]
                others += choice[i] != j
            for i in range(start, stop):
                least = min(least, margins[i])
            beyond = width / 2 - least if least < width / 4 else width / 8
            for _ in range(64 if quotas[t, j] > 0 and others else 0):
                joining[t, j], within = max(least + 2 * beyond, width), 0
                for i in range(start, stop):
                    within += margins[i] <= joining[t, j]
                if within >= min(quotas[t, j], others):
                    break
                beyond *= 2
            for i in range(start, stop):
                joins[i] |= margins[i] <= joining[t, j]
            for step in range(64):
                tally[j, step] = 0
        for i in range(start, stop):
            nearest[choice[i]] = min(nearest[choice[i]], second[i] - best[i])
        for i in range(start, stop):
            beyond = (second[i] - best[i] - nearest[choice[i]]) * (4 / width)
            exponent = int(np.float64(beyond).view(np.int64) >> 52 & 2047) - 1022
            tally[choice[i], min(max(exponent, 0), 63)] += 1
        for j in range(k):
            wanted = quotas[t, j]
            for step in range(63):
                if wanted > 0 and tally[j, step]:
                    leaving[t, j] = max(nearest[j] + width / 4 * 2.0**step, width)
                wanted -= tally[j, step]
    return joining, leaving, joins


@kernel
def _survey(
    costs: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    prices: np.ndarray,
    reaches: tuple,
    choice: np.ndarray,
    best: np.ndarray,
    second: np.ndarray,
    counts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """Count each row at its choice, and list the options of those with more than one.

    Returns:
        Those rows, their classes, a hash of their options, where these start, their centres and extra costs; and
        the cost of all rows.
    """
    k, (joining, leaving, joins) = len(costs), reaches
    n_rows = n_options = 0
    cost = 0.0
    for t in range(len(prices)):
        for i in range(starts[t], starts[t + 1]):
            counts[t, choice[i]] += weights[i]
            cost += weights[i] * costs[choice[i], i]
            if weights[i] == 0:
                for j in range(k):
                    if costs[j, i] < costs[choice[i], i]:
                        choice[i] = j
            elif joins[i] or second[i] - best[i] <= leaving[t, choice[i]]:
                n_rows += 1
                for j in range(k):
                    n_options += j == choice[i] or costs[j, i] + prices[t, j] - best[i] <= max(
                        joining[t, j], leaving[t, choice[i]]
                    )
    rows, classes, hashes = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    firsts, center, extra = np.empty(n_rows + 1, np.int64), np.empty(n_options, np.int64), np.empty(n_options)
    n_rows = n_options = 0
    for t in range(len(prices)):
        for i in range(starts[t], starts[t + 1]):
            if weights[i] > 0 and (joins[i] or second[i] - best[i] <= leaving[t, choice[i]]):
                rows[n_rows], classes[n_rows], firsts[n_rows] = i, t, n_options
                center[n_options], extra[n_options] = choice[i], 0.0
                n_options += 1
                mixed = (t * k + choice[i]) * 6364136223846793005 + np.float64(weights[i]).view(np.int64)
                for j in range(k):
                    if j != choice[i] and costs[j, i] + prices[t, j] - best[i] <= max(
                        joining[t, j], leaving[t, choice[i]]
                    ):
                        center[n_options], extra[n_options] = j, costs[j, i] - costs[choice[i], i]
                        mixed = ((mixed ^ mixed >> 29) + j) * 6364136223846793005
                        mixed = (mixed ^ mixed >> 32) * 2862933555777941757 + np.float64(extra[n_options]).view(
                            np.int64
                        )
                        n_options += 1
                hashes[n_rows] = mixed
                n_rows += 1
    firsts[n_rows] = n_options
    return rows, classes, hashes, firsts, center, extra, cost


@dataclass(frozen=True, eq=False)
class _TileCore:
    """A tile's ties, each row's cheapest centre, and the tied rows in order of item."""

    items: CoreItems
    choice: np.ndarray
    rows: np.ndarray


def _take_ranges(firsts: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in the ranges of some items, and where each range starts among them."""
    lengths = firsts[items + 1] - firsts[items]
    starts = np.concatenate([[0], np.cumsum(lengths)])
    return np.repeat(firsts[items] - starts[:-1], lengths) + np.arange(starts[-1]), starts


class Core:
    """The options within `width` of a row's cheapest; and more where a cell
    could not gain or lose `quotas` (classes × centres, as fractions of the class) with those.

    With `divisible`, each unit of a row's weight goes its own way.
    """

    def __init__(
        self, table: CostTable, prices: np.ndarray, width: float, quotas: np.ndarray | float, divisible: bool
    ) -> None:
        self._table, self._prices, self._width, self._divisible = table, prices, width, divisible
        self._quotas = np.broadcast_to(quotas, prices.shape)
        keys, parts = zip(*table.map(lambda tile: (tile.key, self._of_tile(tile).items)), strict=True)
        edges = np.cumsum([0, *(len(part.center) for part in parts)])
        self._options = {key: slice(start, stop) for key, start, stop in zip(keys, edges, edges[1:], strict=False)}
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _LISTED}
        self.items = CoreItems(
            starts=np.concatenate(
                [*(part.starts[:-1] + edge for part, edge in zip(parts, edges, strict=False)), edges[-1:]]
            ),
            counts=sum((part.counts for part in parts[1:]), parts[0].counts),
            occupants=sum((part.occupants for part in parts[1:]), parts[0].occupants),
            cost=sum(part.cost for part in parts),
            complete=all(part.complete for part in parts),
            **joined,
        )
        table.least_at[prices.tobytes()] = self.items.cost + float((self.items.counts * prices).sum())

    def _of_tile(self, tile: CostBlock) -> _TileCore:
        k = len(tile.costs)
        choice, best, second = two_best(tile.costs, tile.starts, self._prices)
        quotas = self._quotas * np.diff(tile.starts)[:, None]
        if len(self._table.rows) > CROWD:
            # A tile offers a row even for a sliver of a quota. Of thousands of tiles, a scattered few are enough.
            quotas = quotas * (64 * quotas >= np.random.default_rng(tile.key).random())
        elif max(quotas.shape) > _MANY:
            # Or every cell would get a whole row from every tile, and the solver many times its quota.
            quotas = np.floor(quotas + np.random.default_rng(tile.key).random(quotas.shape))
        reaches = _reaches(tile.costs, tile.starts, self._prices, choice, best, second, self._width, quotas)
        counts = np.zeros(self._prices.shape)
        rows, classes, hashes, firsts, center, extra, cost = _survey(
            tile.costs, tile.starts, tile.weights, self._prices, reaches, choice, best, second, counts
        )
        weighted = tile.weights > 0
        complete = k == 1 or len(center) == k * np.count_nonzero(weighted)
        if self._divisible:
            copies, weight = tile.weights[rows], np.ones(len(rows))
        else:
            order = np.argsort(hashes, kind="stable")
            leading = np.flatnonzero(np.diff(hashes[order], prepend=~hashes[order[:1]]))
            leaders = order[leading]
            options, firsts = _take_ranges(firsts, leaders)
            copies, weight = np.diff(leading, append=len(rows)).astype(float), tile.weights[rows[leaders]]
            rows, classes, center, extra = rows[order], classes[leaders], center[options], extra[options]
        occupants = np.bincount(choice, weighted, k)
        return _TileCore(
            CoreItems(classes, copies, weight, firsts, center, extra, counts, occupants, cost, complete), choice, rows
        )

    def labels(self, flows: np.ndarray, names: np.ndarray) -> Any:
        """Every row's label under the given flows. Centre j has the label `names[j]`."""

        def of_block(block: Block) -> tuple[np.ndarray, None]:
            labels = np.empty(len(block), np.int32)
            for tile in self._table.blocks(block):
                found = self._of_tile(tile)
                found.choice[found.rows] = np.repeat(
                    found.items.center, flows[self._options[tile.key]].astype(np.int64)
                )
                labels[tile.rows] = names[found.choice]
            return labels, None

        return self._table.rows.label(of_block, self._table.run)[0]

    def divided(self, flows: np.ndarray, names: np.ndarray, n_clusters: int) -> sparse.csr_array:
        """Rows × centres: where the weight of divisible rows goes. A row of no weight has a stored zero."""

        def of_block(block: Block) -> sparse.csr_array:
            entries = []
            for tile in self._table.blocks(block):
                found, amounts = self._of_tile(tile), flows[self._options[tile.key]]
                entire, sent = np.ones(len(tile.rows), bool), amounts > 0
                entire[found.rows] = False
                entries.append((tile.weights[entire], tile.rows[entire], found.choice[entire]))
                entries.append((amounts[sent], tile.rows[found.rows[found.items.item[sent]]], found.items.center[sent]))
            amount, row, center = map(np.concatenate, zip(*entries, strict=True))
            return sparse.csr_array((amount, (row, names[center])), shape=(len(block), n_clusters))

        return sparse.vstack(list(self._table.rows.map(of_block, self._table.run)), format="csr")


_LISTED = ("classes", "copies", "weight", "center", "extra")
