"""The costs of all rows at fixed centres, one tile at a time. They are kept only while they are few."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from equiclust._jit import kernel, uint64, vector_kernel
from equiclust._run import Run
from equiclust.assignment.dual.prices import NO_SHARES, Prices, SoftSums
from equiclust.assignment.dual.softmin import add_soft_sums
from equiclust.data.rows import Block, Rows, total
from equiclust.geometry.base import Centers, Space

_Result = TypeVar("_Result")

_TILE_CELLS = 2**17
KEPT_CELLS = 2**21


@kernel
def sort_by_key(keys: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable order by small whole keys, and where each key starts in it."""
    starts, order = np.zeros(n_keys + 2, np.int64), np.empty(len(keys), np.int64)
    for key in keys:
        starts[key + 2] += 1
    for key in range(n_keys):
        starts[key + 2] += starts[key + 1]
    for i in range(len(keys)):
        order[starts[keys[i] + 1]] = i
        starts[keys[i] + 1] += 1
    return order, starts[:-1]


@vector_kernel
def two_best(costs: np.ndarray, starts: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's cheapest centre (the first of equals), its cost + price there, and the same at the runner-up."""
    m = costs.shape[1]
    choice, best, second = np.empty(m, np.int64), np.empty(m), np.empty(m)
    for t in range(len(starts) - 1):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(512)):
            length = min(uint64(512), uint64(starts[t + 1]) - start)
            for i in range(length):
                choice[start + i], best[start + i], second[start + i] = 0, np.inf, np.inf
            for j in range(costs.shape[0]):
                price = prices[t, j]
                for i in range(length):
                    value, least = costs[uint64(j), start + i] + price, best[start + i]
                    choice[start + i] = j if value < least else choice[start + i]
                    second[start + i] = min(second[start + i], max(least, value))
                    best[start + i] = min(least, value)
    return choice, best, second


@vector_kernel
def _narrow(costs: np.ndarray, factor: float, out: np.ndarray) -> None:
    for i in range(uint64(len(costs))):
        out[i] = min(costs[i] * factor, 1e20)


@dataclass(frozen=True, eq=False)
class CostBlock:
    """Some rows of a block in order of class, with their costs (centres × rows).

    `key` names the tile; `rows` are positions in the block; class t is from `starts[t]` to `starts[t + 1]`.
    """

    key: int
    rows: np.ndarray
    starts: np.ndarray
    costs: np.ndarray
    weights: np.ndarray
    loads: np.ndarray | None = None

    @cached_property
    def narrowed(self) -> tuple[np.ndarray, float, np.ndarray]:
        """The costs in float32, their unit, and the weights in float32."""
        # Any typical cost will do for a unit, since float32 has range to spare.
        unit = float(self.costs[:, :: len(self.rows) // 16 + 1].max() or self.costs.max()) or 1.0
        costs = np.empty(self.costs.shape, np.float32)
        _narrow(self.costs.ravel(), 1 / unit, costs.ravel())
        return costs, unit, self.weights.astype(np.float32)


class CostTable:
    """Passes over the costs of `rows` at `centers`. `classes` maps the rows' classes to those of the rules."""

    def __init__(self, space: Space, rows: Rows, classes: np.ndarray, centers: Centers, run: Run) -> None:
        self.space, self.rows, self.classes, self.centers, self.run = space, rows, classes, centers, run
        self.n_classes = int(classes.max()) + 1
        self.cells = len(rows) * len(centers)
        self._kept: dict[int, list[CostBlock]] | None = {} if self.cells <= KEPT_CELLS else None
        # Σ min(cost + price), by the bytes of the prices that a pass has already seen.
        self.least_at: dict[bytes, float] = {}

    def of_clusters(self, clusters: np.ndarray) -> "CostTable":
        return CostTable(self.space, self.rows, self.classes, self.centers[clusters], self.run)

    def _compute(self, block: Block) -> Iterator[CostBlock]:
        # The kernels take 128 rows at a time, and a few left over would cost nearly as much as those.
        most = max(_TILE_CELLS // len(self.centers) // 128, 1) * 128
        count = -(-len(block) // most)
        for part in range(count):
            self.run.poll()
            start, stop = len(block) * part // count, len(block) * (part + 1) // count
            rows, starts = sort_by_key(self.classes[block.classes[start:stop]], self.n_classes)
            rows += start
            weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
            yield CostBlock(
                block.start + start, rows, starts, self.space.costs(block.points, self.centers, rows), weights
            )

    def blocks(self, block: Block) -> Iterator[CostBlock]:
        if self._kept is None:
            return self._compute(block)
        if block.start not in self._kept:
            self._kept[block.start] = list(self._compute(block))
        return iter(self._kept[block.start])

    def map(self, function: Callable[[CostBlock], _Result]) -> Iterator[_Result]:
        """The function's result for each tile, in order."""
        for results in self.rows.map(lambda block: [function(tile) for tile in self.blocks(block)], self.run):
            yield from results

    def soft_sums(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        def of_block(block: Block) -> SoftSums:
            tally = SoftSums(*prices.shape)
            for tile in self.blocks(block):
                add_soft_sums(
                    *tile.narrowed,
                    tile.starts,
                    prices,
                    smoothing,
                    NO_SHARES,
                    tally.counts,
                    tally.hessian,
                    tally.sums,
                )
            return tally

        return self.rows.total(of_block, self.run)

    def least(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """Σ min(cost + price) in float64, and how much it would rise without each centre."""

        def of_tile(tile: CostBlock) -> tuple[float, np.ndarray]:
            choice, best, second = two_best(tile.costs, tile.starts, prices)
            margins = np.minimum(second - best, np.finfo(float).max ** 0.5)
            return float(tile.weights @ best), np.bincount(choice, tile.weights * margins, prices.shape[1])

        return total(self.map(of_tile))

    def bound(self, prices: Prices) -> float:
        """No assignment that meets the prices' rules costs less."""
        key = prices.by_class.tobytes()
        if key not in self.least_at:
            self.least_at[key] = self.least(prices.by_class)[0]
        return self.least_at[key] - prices.offset

    def largest(self) -> float:
        return max(self.map(lambda tile: float(tile.costs.max()))) or 1.0
