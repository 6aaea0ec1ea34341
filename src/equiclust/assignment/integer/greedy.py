"""Valid labels in two passes, for when time is up: rows of one unit each are dealt into counts that meet the rules.

The first pass counts the rows at their cheapest centres. In the second, rows stay there while their cell has room, and
the others take the cheapest cell that is short. Each block is given its share of both in advance, so blocks need not
wait for each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from equiclust._jit import kernel
from equiclust.assignment.dual.costs import CostTable, two_best
from equiclust.assignment.integer.sizes import spread_within
from equiclust.constraints.rules import Rules
from equiclust.data.rows import Block


@dataclass(frozen=True, eq=False)
class Labelled:
    """A placement that is given as every row's label."""

    given: Any
    cost: float

    def labels(self, names: np.ndarray) -> Any:
        """They already have their names."""
        return self.given


@kernel
def _deal(
    costs: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    prices: np.ndarray,
    staying: np.ndarray,
    short: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Use up the room in `staying` and `short` (classes × centres), and change the choice of the rows that move."""
    for t in range(len(prices)):
        for i in range(starts[t], starts[t + 1]):
            if weights[i] == 0:
                continue
            if staying[t, choice[i]] > 0:
                staying[t, choice[i]] -= 1
                continue
            least = np.inf
            for j in range(len(costs)):
                if short[t, j] > 0 and costs[j, i] + prices[t, j] <= least:
                    least, choice[i] = costs[j, i] + prices[t, j], j
            short[t, choice[i]] -= 1


def _portion(pool: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """From each line of whole numbers, a whole amount taken in proportion to them."""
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

    def count(block: Block) -> tuple[int, np.ndarray]:
        counts = np.zeros(prices.size, np.int64)
        for costs in table.blocks(block):
            classes = np.repeat(np.arange(len(prices)), np.diff(costs.starts))
            cells = classes * prices.shape[1] + two_best(costs.costs, costs.starts, prices)[0]
            np.add.at(counts, cells[costs.weights > 0], 1)
        return block.start, counts.reshape(prices.shape)

    by_block = dict(table.rows.map(count, table.run))
    found = np.sum(list(by_block.values()), axis=0)
    wanted = found.sum(axis=0).astype(float)
    target = found if rules.hold(found) else _counts_near(rules, wanted)
    room = _room_by_block(by_block, safe(wanted).astype(np.int64) if target is None else target)

    def label(block: Block) -> tuple[np.ndarray, float]:
        labels, cost = np.empty(len(block), np.int32), 0.0
        staying, short = (each.copy() for each in room[block.start])
        for costs in table.blocks(block):
            choice = two_best(costs.costs, costs.starts, prices)[0]
            _deal(costs.costs, costs.starts, costs.weights, prices, staying, short, choice)
            labels[costs.rows] = names[choice]
            cost += costs.weights @ costs.costs[choice, np.arange(len(choice))]
        return labels, cost

    labels, block_costs = table.rows.label(label, table.run)
    return Labelled(labels, float(sum(block_costs)))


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
