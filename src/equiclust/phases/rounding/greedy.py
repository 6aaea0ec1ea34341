"""Valid labels in about one pass, for when time is up: rows of one unit are dealt into counts that meet the rules.

The pass finds every row's cheapest centre. Rows stay there while their cell has room, those with most to lose first.
The others take the cheapest cell that is short. Each block is given its portion of both in advance, so blocks need
not wait for each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from equiclust._jit import kernel
from equiclust.constraints.rules import Rules
from equiclust.data.rows import ArrayRows, Block
from equiclust.phases.dual.costs import CostTable, two_best
from equiclust.phases.rounding.sizes import spread_within

# Costs are worked out in batches that stay in the second-level cache.
_COSTS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Labelled:
    """A placement that is given as every row's label. `counts` are classes × clusters."""

    given: Any
    cost: float
    counts: np.ndarray

    def labels(self, names: np.ndarray) -> Any:
        """The labels were made with these names, so they are returned as they are."""
        return self.given


@dataclass(frozen=True, eq=False)
class _Cheapest:
    """A block's rows at their cheapest centres: each one's class, centre and margin to the next; and their cost."""

    classes: np.ndarray
    choice: np.ndarray
    margins: np.ndarray
    cost: float

    @classmethod
    def of(cls, table: CostTable, block: Block, prices: np.ndarray) -> "_Cheapest":
        choice, margins, cost = np.empty(len(block), np.int32), np.empty(len(block), np.float32), 0.0
        for costs in table.blocks(block):
            own, best, second = two_best(costs.costs, costs.starts, prices)
            choice[costs.rows], margins[costs.rows] = own, np.minimum(second - best, np.finfo(np.float32).max)
            cost += costs.weights @ costs.costs[own, np.arange(len(own))]
        return cls(table.classes[block.classes].astype(np.int32), choice, margins, float(cost))

    def cells(self, k: int) -> np.ndarray:
        return self.classes.astype(np.int64) * k + self.choice


@kernel
def _deal(costs: np.ndarray, classes: np.ndarray, prices: np.ndarray, short: np.ndarray, choice: np.ndarray) -> None:
    """Send each row to the cheapest cell of its class that is still short."""
    for i in range(len(classes)):
        t, least = classes[i], np.inf
        for j in range(len(costs)):
            if short[t, j] > 0 and costs[j, i] + prices[t, j] <= least:
                least, choice[i] = costs[j, i] + prices[t, j], j
        short[t, choice[i]] -= 1


def _portion(pool: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Divide each amount into whole numbers, in proportion to its line of the pool."""
    running = np.cumsum(pool, axis=-1)
    whole = np.maximum(running[..., -1:], 1)
    exact = np.int64 if float(whole.max()) ** 2 < 2**63 else object
    taken = running.astype(exact) * amounts[..., None].astype(exact) // whole
    return np.diff(taken, axis=-1, prepend=0).astype(np.int64)


def _counts_near(rules: Rules, wanted: np.ndarray) -> np.ndarray | None:
    """Counts with nearly these sizes in which every cluster mirrors the data, if they meet the rules."""
    sizes = spread_within(wanted, rules.least, rules.most, rules.total)
    room = np.diff(np.rint(np.cumsum(sizes)), prepend=0).astype(np.int64)
    counts = np.zeros((len(rules.totals), len(sizes)), np.int64)
    for line, total in enumerate(rules.totals):
        counts[line] = _portion(room, np.array(total, np.int64))
        room -= counts[line]
    return counts if rules.hold(counts) else None


def fill(
    table: CostTable, rules: Rules, prices: np.ndarray, safe: Callable[[np.ndarray], Any], names: np.ndarray
) -> Labelled:
    """`safe` gives counts that meet the rules, from the sizes that are wanted. Centre j has the label `names[j]`."""

    k = prices.shape[1]
    # For rows in memory, the first pass's results are cheaper to keep than to find again.
    kept: dict[int, _Cheapest] = {}

    def count(block: Block) -> tuple[int, np.ndarray, float]:
        cheapest = _Cheapest.of(table, block, prices)
        if isinstance(table.rows, ArrayRows):
            kept[block.start] = cheapest
        cells = cheapest.cells(k)[block.full_weights > 0]
        return block.start, np.bincount(cells, minlength=prices.size).reshape(prices.shape), cheapest.cost

    starts, counts, costs = zip(*table.rows.map(count, table.run), strict=True)
    by_block, found = dict(zip(starts, counts, strict=True)), np.sum(counts, axis=0)
    table.least_at[prices.tobytes()] = sum(costs) + float((found * prices).sum())
    wanted = found.sum(axis=0).astype(float)
    target = found if rules.hold(found) else _counts_near(rules, wanted)
    target = safe(wanted).astype(np.int64) if target is None else target
    # Even sizes can multiply the cost, so they are tried only if the soft rules charge more than the whole cost.
    if rules.payment(target) > sum(costs) and (even := _counts_near(rules, np.full(k, wanted.mean()))) is not None:
        target = min(target, even, key=rules.payment)
    room = _room_by_block(by_block, target)

    def label(block: Block) -> tuple[np.ndarray, float]:
        cheapest = kept.get(block.start) or _Cheapest.of(table, block, prices)
        choice, cost = _dealt(table, block, cheapest, prices, *room[block.start])
        return names.astype(np.int32)[choice], cost

    labels, block_costs = table.rows.label(label, table.run)
    return Labelled(labels, float(sum(block_costs)), target.astype(float))


def _dealt(
    table: CostTable, block: Block, cheapest: _Cheapest, prices: np.ndarray, staying: np.ndarray, short: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's centre, and the block's cost. Only the rows that move have their costs worked out again."""
    k, rows = prices.shape[1], np.flatnonzero(block.full_weights > 0)
    cells = cheapest.cells(k)[rows]
    order = np.lexsort((-cheapest.margins[rows], cells))
    rows, cells = rows[order], cells[order]
    place_in_cell = np.arange(len(rows)) - np.searchsorted(cells, cells)
    moving = np.sort(rows[place_in_cell >= staying.ravel()[cells]])
    choice, cost, short, step = cheapest.choice.copy(), cheapest.cost, short.copy(), _COSTS_AT_ONCE // k + 1
    for start in range(0, len(moving), step):
        table.run.poll()
        some = moving[start : start + step]
        costs = table.weighed(table.space.costs(block.points, table.centers, some), block.classes[some])
        moved, each = choice[some], np.arange(len(some))
        _deal(costs, cheapest.classes[some], prices, short, moved)
        cost += float((costs[moved, each] - costs[choice[some], each]).sum())
        choice[some] = moved
    return choice, cost


def _room_by_block(by_block: dict[int, np.ndarray], target: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each block, how many rows stay in each cell and how many more it gets, so that all add up to the target."""
    counts = np.stack(list(by_block.values()), axis=-1)
    found = counts.sum(axis=-1)
    leaving, short = _portion(counts, np.maximum(found - target, 0)), np.maximum(target - found, 0)
    room = {}
    for number, start in enumerate(by_block):
        arriving = _portion(short, leaving[..., number].sum(axis=1))
        short = short - arriving
        room[start] = (counts[..., number] - leaving[..., number], arriving)
    return room
