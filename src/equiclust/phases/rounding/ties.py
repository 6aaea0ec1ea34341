"""Which options of which rows belong to the core: those of small reduced cost.

An option's *reduced cost* is how far its cost + price lies above the row's cheapest, for a unit of weight. A *cell* is
one class in one cluster.
"""

from dataclasses import dataclass

import numpy as np

from equiclust._jit import inner_kernel, kernel, uint64, vector_kernel
from equiclust.phases.dual.costs import CostBlock, sort_by_key, two_best
from equiclust.phases.exact.core_items import CoreItems


@dataclass(frozen=True, eq=False)
class TieThresholds:
    """The core holds every option with a reduced cost of at most `width`, and more for cells that have few of those.

    Attributes:
        prices: (classes + loads) × centres.
        quotas: classes × centres, the fraction of its class that each cell must be able to gain, and to lose.
        grain: the weight by which a row that has a load and no weight is judged. It is at least the lightest row's.
        exits: the rows that make up a cell's quota for leaving get at least this many options. Two remote clusters are
            each other's second choice, and could not both shrink otherwise.
        oversampling: a block whose part of a quota is less than one row offers one with this many times that chance.
    """

    prices: np.ndarray
    width: float
    quotas: np.ndarray | None = None
    grain: float = 1.0
    exits: int = 0
    oversampling: float = 1.0


@dataclass(frozen=True, eq=False)
class BlockCore:
    """The items of some rows, each row's cheapest centre, and the rows of the items, in order."""

    items: CoreItems
    choice: np.ndarray
    rows: np.ndarray


@inner_kernel
def _threshold(reduced: np.ndarray, count: int, quota: float, width: float) -> float:
    """A threshold of at least `width`, under which `quota` of the first `count` values lie if so many are finite."""
    least, finite = np.inf, 0
    for i in range(uint64(count)):
        least = min(least, reduced[i])
        finite += reduced[i] < np.inf
    beyond = width / 4
    while finite:
        within = 0
        for i in range(uint64(count)):
            within += reduced[i] <= least + beyond
        if within >= min(quota, finite):
            return max(least + beyond, width)
        beyond *= 2
    return width


@vector_kernel
def _widen_for_joining(
    costs: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    choice: np.ndarray,
    best: np.ndarray,
    quotas: np.ndarray,
    scratch: np.ndarray,
    thresholds: np.ndarray,
    tied: np.ndarray,
) -> None:
    """Raise each cell's threshold until its quota of other rows can join it, and mark those rows as tied."""
    for t in range(len(quotas)):
        start, count = uint64(starts[t]), starts[t + 1] - starts[t]
        for j in range(len(costs)):
            if quotas[t, j] > 0:
                for i in range(uint64(count)):
                    reduced = costs[uint64(j), start + i] + prices[t, j] - best[start + i]
                    scratch[i] = np.inf if choice[start + i] == j else reduced
                threshold = thresholds[t, j] = _threshold(scratch, count, quotas[t, j], thresholds[t, j])
                for i in range(uint64(count)):
                    tied[start + i] |= scratch[i] <= threshold


@kernel
def _widen_for_leaving(margins: np.ndarray, starts: np.ndarray, quotas: np.ndarray, thresholds: np.ndarray) -> None:
    """The same for rows to leave each cell. `margins` are the reduced costs of second choices, in order of cell."""
    for cell in range(len(quotas)):
        if quotas[cell] > 0:
            count = starts[cell + 1] - starts[cell]
            thresholds[cell] = _threshold(margins[starts[cell] :], count, quotas[cell], thresholds[cell])


def _quotas_in(block: CostBlock, thresholds: TieThresholds) -> np.ndarray | None:
    """Classes × centres: how many of the block's rows each cell asks for."""
    if thresholds.quotas is None or not 0 < thresholds.width < np.inf:
        return None
    quotas = thresholds.quotas * np.diff(block.starts)[:, None]
    chance = quotas * thresholds.oversampling
    if chance.min() >= 1:
        return quotas
    return np.where(np.random.default_rng(block.key).random(quotas.shape) < chance, quotas, 0.0)


def _with_loads(block: CostBlock, classes: np.ndarray, thresholds: TieThresholds) -> np.ndarray:
    """The costs with the loads' prices added, for a unit of weight. A row of no weight pays for its loads alone."""
    if block.loads is None:
        return block.costs
    weightless = block.weights == 0
    load_prices = thresholds.prices[-len(block.loads) :]
    costs = load_prices.T @ (block.loads / np.where(weightless, thresholds.grain, block.weights))
    if not weightless.any():
        return np.add(costs, block.costs, out=costs)
    return costs + np.where(weightless, -thresholds.prices[classes].T, block.costs)


def _weightless_choices(block: CostBlock, rows: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """A row of no weight goes to the nearest of the centres at which its loads cost least."""
    costs = block.costs[:, rows]
    if block.loads is not None:
        paid = prices[-len(block.loads) :].T @ block.loads[:, rows]
        costs = np.where(paid == paid.min(axis=0), costs, np.inf)
    return costs.argmin(axis=0)


def ties_in(block: CostBlock, thresholds: TieThresholds) -> BlockCore:
    """Each row that has several options as an item of its own."""
    n_classes, k = len(block.starts) - 1, len(block.costs)
    classes, prices = np.repeat(np.arange(n_classes), np.diff(block.starts)), thresholds.prices[:n_classes]
    costs = _with_loads(block, classes, thresholds)
    choice, best, second = two_best(costs, block.starts, prices)
    weightless = np.flatnonzero(block.weights == 0)
    if len(weightless):
        choice[weightless] = _weightless_choices(block, weightless, thresholds.prices)

    cell, margins = classes * k + choice, second - best
    joining, leaving = np.full((n_classes, k), thresholds.width), np.full(n_classes * k, thresholds.width)
    is_tied = np.zeros(len(choice), bool)
    if (quotas := _quotas_in(block, thresholds)) is not None:
        _widen_for_joining(costs, block.starts, prices, choice, best, quotas, np.empty(len(best)), joining, is_tied)
        order, starts = sort_by_key(cell.astype(np.int32), n_classes * k)
        _widen_for_leaving(margins[order], starts, quotas.ravel(), leaving)
    is_tied |= margins <= leaving[cell]
    # A row with neither weight nor load changes nothing, wherever it goes.
    is_tied[weightless] &= block.loads is not None and block.loads[:, weightless].any(axis=0)
    tied = np.flatnonzero(is_tied)

    reduced = costs[:, tied].T + prices[classes[tied]] - best[tied, None]
    within = reduced <= np.maximum(joining[classes[tied]], leaving[cell[tied], None])
    if thresholds.exits and quotas is not None:
        rows = np.flatnonzero(_ranks(cell[tied], margins[tied]) < quotas.ravel()[cell[tied]])
        within[rows[:, None], np.argsort(reduced[rows], axis=1, kind="stable")[:, : thresholds.exits]] = True
    # An infinite cost marks a centre that the row cannot go to.
    lengths, center = _listed(within & (reduced < np.inf), choice[tied])

    weights, loads = block.weights, np.zeros((0, len(choice))) if block.loads is None else block.loads
    cost, row = block.costs[choice, np.arange(len(choice))], np.repeat(tied, lengths)
    counts = np.bincount(cell, weights, n_classes * k).reshape(-1, k)
    movable = np.count_nonzero((weights > 0) | loads.any(axis=0))
    items = CoreItems(
        classes=classes[tied],
        copies=np.ones(len(tied)),
        weight=weights[tied],
        loads=loads[:, tied].T,
        first_cost=cost[tied],
        starts=np.concatenate([[0], np.cumsum(lengths)]),
        center=center,
        extra=block.exact(center, row) - cost[row],
        counts=np.vstack([counts, *(np.bincount(choice, load, k) for load in loads)]),
        occupants=np.bincount(choice, weights > 0, k),
        settled_cost=float(np.where(is_tied, 0, weights) @ cost),
        complete=k == 1 or thresholds.width == np.inf or len(center) == k * movable,
    )
    return BlockCore(items, choice, tied)


def _ranks(cells: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """Each row's place in its cell, from the least margin up."""
    order, ranks = np.lexsort((margins, cells)), np.empty(len(cells), np.int64)
    ranks[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return ranks


def _listed(within: np.ndarray, choice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a rows × centres mask: how many options each row has, and their centres, with its choice first."""
    within[np.arange(len(choice)), choice] = False
    row, column = np.nonzero(np.column_stack([np.ones(len(choice), bool), within]))
    return np.bincount(row, minlength=len(choice)), np.where(column == 0, choice[row], column - 1)
