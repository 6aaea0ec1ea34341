"""The costs of all rows at fixed centres, one block at a time. They are kept only while they are few."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

import numpy as np

from equiclust._jit import kernel, lesser, uint64, vector_kernel
from equiclust._run import Run
from equiclust.data.rows import Block, Points, Rows, even_slices, total
from equiclust.geometry.base import Centers, CostFunction, RoughCosts, Space
from equiclust.phases.dual.prices import Prices
from equiclust.phases.dual.softmin import STRIP
from equiclust.phases.dual.sums import DenseCosts, LoadedCosts, ReducedCosts, SoftSums

_Result = TypeVar("_Result")

# The costs in one block, which then fits the second-level cache.
_BLOCK_CELLS = 2**17
# A matrix product first rearranges all centres, so blocks of wide rows are larger, up to this many rows and costs.
_PRODUCT_ROWS, _PRODUCT_CELLS = 512, 2**20
# The most costs that are kept from pass to pass.
KEPT_CELLS = 2**21
# Narrowed costs are cut off here, which leaves float32 room for sums and prices.
_LARGEST_NARROW = 1e20
# Prices that span this many times ε are rounded in float32 by about a hundredth of it.
_WIDEST_SPAN = 2.0**17
# A cost that is computed alone takes as long as this many in a matrix product. Screening pays from twice as many
# centres on, and a block in which more than one cost in this many would need a recheck is computed in full.
_RECHECK_WORK = 16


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
                    second[start + i] = lesser(second[start + i], max(least, value))
                    best[start + i] = lesser(least, value)
    return choice, best, second


@vector_kernel
def _doubtful(
    rough: np.ndarray, starts: np.ndarray, prices: np.ndarray, relative: float, allowance: float, found: np.ndarray
) -> int:
    """List the options whose cost + price may be near their row's least, if costs are off by `relative` of themselves.

    Near means within `allowance`. `found` gets a line of centres and a line of rows. Returns how many options there
    are, which is more than were listed if `found` is too short.
    """
    k, limit, count = uint64(len(rough)), np.empty(rough.shape[1]), 0
    for t in range(len(starts) - 1):
        first, last = uint64(starts[t]), uint64(starts[t + 1])
        for i in range(first, last):
            limit[i] = np.inf
        for j in range(k):
            price = prices[t, j] + allowance
            for i in range(first, last):
                limit[i] = lesser(limit[i], rough[j, i] * (1 + relative) + price)
        for j in range(k):
            price, any_near = prices[t, j], False
            for i in range(first, last):
                any_near |= rough[j, i] * (1 - relative) + price <= limit[i]
            if any_near:
                for i in range(first, last):
                    if rough[j, i] * (1 - relative) + price <= limit[i]:
                        if count < found.shape[1]:
                            found[0, count], found[1, count] = j, i
                        count += 1
    return count


def two_least(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`two_best` with no prices."""
    return two_best(values, np.array([0, values.shape[1]]), np.zeros((1, len(values))))


@dataclass(eq=False)
class CostBlock:
    """Some rows of a `Block` in order of class, with their costs (centres × rows).

    Attributes:
        key: names this block among those of its table.
        rows: positions in the `Block`. Class t is from `starts[t]` to `starts[t + 1]`.
        loads: loads × rows, or None.
        recheck: in a block from `CostTable.screened`, where most costs are rough, gives exact ones by row and centre.
    """

    key: int
    rows: np.ndarray
    starts: np.ndarray
    costs: np.ndarray
    weights: np.ndarray
    loads: np.ndarray | None = None
    recheck: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    _reduced: ReducedCosts | None = None

    def exact(self, centers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The cost of each of some rows at the centre that is listed beside it."""
        return self.costs[centers, rows] if self.recheck is None or not len(rows) else self.recheck(rows, centers)

    @property
    def classes(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def _plain(self) -> DenseCosts:
        # Any typical cost will do for a unit, since float32 has range to spare.
        some = self.costs[:, :: len(self.rows) // 16 + 1]
        unit = _largest(some) or _largest(self.costs) or 1.0
        if self.loads is None:
            return DenseCosts(_in_float32(self.costs, unit), unit, self.weights, self.starts)
        return LoadedCosts(_in_float32(self.costs, unit), unit, self.weights, self.starts, self.loads)

    def narrowed(self, base: np.ndarray | None) -> DenseCosts:
        """The block in float32, for soft passes at prices near `base`, or near none."""
        if base is None or self.loads is not None:
            return self._plain
        if self._reduced is None or self._reduced.base is not base:
            excess = np.repeat(base.T, np.diff(self.starts), axis=1)
            excess += self.costs
            excess -= (least := excess.min(axis=0))
            self._reduced = ReducedCosts(self._plain, base, _in_float32(excess, self._plain.unit), self.weights @ least)
        return self._reduced

    def reduced_costs(self, prices: np.ndarray) -> np.ndarray:
        """Centres × rows: weight × (cost + the class's price) + loads · their prices."""
        reduced = np.repeat(prices[: len(self.starts) - 1].T, np.diff(self.starts), axis=1)
        reduced += self.costs
        reduced[:, self.weights == 0] = 0
        reduced *= self.weights
        if self.loads is not None:
            reduced += prices[-len(self.loads) :].T @ self.loads
        return reduced

    def least(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """See `CostTable.least`."""
        if self.loads is None:
            weights, (choice, best, second) = self.weights, two_best(self.costs, self.starts, prices)
        else:
            weights, (choice, best, second) = np.ones(len(self.rows)), two_least(self.reduced_costs(prices))
        margins = np.minimum(second - best, np.finfo(float).max ** 0.5)
        return float(weights @ best), np.bincount(choice, weights * margins, prices.shape[1])


def _in_float32(costs: np.ndarray, unit: float) -> np.ndarray:
    narrow = np.empty(costs.shape, np.float32)
    with np.errstate(over="ignore"):
        np.multiply(costs, 1 / unit, out=narrow, casting="same_kind")
    return np.minimum(narrow, _LARGEST_NARROW, out=narrow)


def _largest(costs: np.ndarray) -> float:
    """The largest finite cost. An infinite one marks a centre that a row cannot go to."""
    largest = float(costs.max())
    return largest if largest < np.inf else float(costs.max(where=costs < np.inf, initial=0.0))


class CostTable:
    """Passes over the costs of `rows` at `centers`. `classes` maps the rows' classes to those of the rules."""

    def __init__(self, space: Space, rows: Rows, classes: np.ndarray, centers: Centers, run: Run) -> None:
        self.space, self.rows, self.classes, self.centers, self.run = space, rows, classes, centers, run
        self.exact_costs = space.cost_function(centers)
        self.n_classes = int(classes.max()) + 1
        self.cells = len(rows) * len(centers)
        self._kept: dict[int, list[CostBlock]] | None = {} if self.cells <= KEPT_CELLS else None
        # The sum of the least reduced costs, by the bytes of the prices that a pass has already seen.
        self.least_at: dict[bytes, float] = {}
        self._base: np.ndarray | None = None
        self._rough: list[RoughCosts | None] = []
        # What an ascent's shortlists know of a block at some prices and width, if anything. See `listed.KnownCosts`.
        self.known: Callable[[CostTable, Block, np.ndarray, float], CostFunction | None] | None = None

    def of_clusters(self, clusters: np.ndarray) -> "CostTable":
        return CostTable(self.space, self.rows, self.classes, self.centers[clusters], self.run)

    def compute(
        self, block: Block, costs_of: CostFunction | None = None, chosen: np.ndarray | None = None
    ) -> Iterator[CostBlock]:
        """The costs of a block's rows, or of those that are `chosen`. By default they are exact."""
        costs_of, n_rows = costs_of or self.exact_costs, len(block if chosen is None else chosen)
        most = _BLOCK_CELLS // len(self.centers)
        if self.space.uses_products(self.centers):
            most = max(most, min(_PRODUCT_ROWS, _PRODUCT_CELLS // len(self.centers)))
        # A few rows left over would cost a kernel nearly as much as a whole strip.
        most = max(most // STRIP, 1) * STRIP
        for span in even_slices(n_rows, -(-n_rows // most)):
            self.run.poll()
            if chosen is None and len(self.rows) > most:
                self.run.progress(f"costs at all centres: row {block.start + span.stop:,} of {len(self.rows):,}")
            classes = block.classes[span if chosen is None else chosen[span]]
            rows, starts = sort_by_key(self.classes[classes], self.n_classes)
            rows += span.start
            rows = rows if chosen is None else chosen[rows]
            weights = np.ones(len(rows)) if block.weights is None else block.weights[rows]
            loads = None if block.loads is None else np.ascontiguousarray(block.loads.take(rows, axis=0).T)
            costs = self.weighed(costs_of(block.points, rows=rows), block.classes[rows])
            yield CostBlock(block.start + span.start, rows, starts, costs, weights, loads)

    def weighed(self, costs: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The space's costs for rows of these classes of the data, times the rows' factors if they have any."""
        factors = self.rows.factors
        return costs if factors is None else self.space.weighed(costs, self.centers, factors.by_class[classes])

    def blocks(self, block: Block) -> Iterator[CostBlock]:
        if self._kept is None:
            return self.compute(block)
        if block.start not in self._kept:
            self._kept[block.start] = list(self.compute(block))
        return iter(self._kept[block.start])

    def rough_costs(self, points: Points) -> RoughCosts | None:
        """The space's `rough_costs` for a block's points, which are made once."""
        if not self._rough:
            self._rough = [None if self.rows.factors else self.space.rough_costs(points, self.centers)]
        return self._rough[0]

    def screened(self, block: Block, prices: np.ndarray, width: float) -> Iterator[CostBlock]:
        """Like `blocks`, but a cost may be rough if, with its price, it is more than `width` above its row's least.

        Such a cost is proved to be that far above, both as it is given and as it truly is. It may be given as `inf`.
        """
        pays = self._kept is None and block.loads is None and len(self.centers) >= 2 * _RECHECK_WORK and width < np.inf
        rough = self.rough_costs(block.points) if pays else None
        if rough is None:
            return self.blocks(block)
        if self.known and (known := self.known(self, block, prices, width)):
            return self.compute(block, known)
        rechecked = partial(self._rechecked, block.points, rough, np.ascontiguousarray(prices), width)
        return map(rechecked, self.compute(block, rough.function))

    def _rechecked(
        self, points: Points, rough: RoughCosts, prices: np.ndarray, width: float, block: CostBlock
    ) -> CostBlock:
        if block.costs.dtype == np.float64:
            return block
        found = np.empty((2, block.costs.size // _RECHECK_WORK), np.int64)
        count = _doubtful(block.costs, block.starts, prices, rough.relative, width + 2 * rough.absolute, found)
        if count > found.shape[1]:
            return replace(block, costs=self.exact_costs(points, rows=block.rows))

        def recheck(rows: np.ndarray, centers: np.ndarray) -> np.ndarray:
            return self.space.listed_costs(points, self.centers, block.rows[rows], centers.astype(np.int32))

        costs, (centers, rows) = block.costs.astype(np.float64), found[:, :count]
        costs[centers, rows] = recheck(rows, centers)
        return replace(block, costs=costs, recheck=recheck)

    def map(self, function: Callable[[CostBlock], _Result]) -> Iterator[_Result]:
        """The function's result for each block of costs, in order."""
        for results in self.rows.map(lambda block: [function(costs) for costs in self.blocks(block)], self.run):
            yield from results

    def soft_sums(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        """The `SoftPass` over every cost. It raises `OutOfTime` once the run is overdue."""
        moves = prices if self._base is None else prices - self._base
        if np.ptp(moves, axis=1).max() > _WIDEST_SPAN * smoothing:
            self._base = prices.copy()

        def of_block(block: Block) -> SoftSums:
            sums = SoftSums(self.n_classes, len(prices) - self.n_classes, len(self.centers))
            for costs in self.blocks(block):
                self.run.check()
                costs.narrowed(self._base).add_to(sums, prices, smoothing)
            return sums

        return self.rows.total(of_block, self.run)

    def least(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        """The sum of each row's least reduced cost, in float64; and how much it would rise without each centre."""
        return total(self.map(lambda block: block.least(prices)))

    def bound(self, prices: Prices) -> float:
        """No assignment that meets the prices' rules costs less."""
        key = prices.by_class.tobytes()

        def of_block(block: Block) -> list[float]:
            return [costs.least(prices.by_class)[0] for costs in self.screened(block, prices.by_class, 0.0)]

        if key not in self.least_at:
            self.least_at[key] = sum(chain.from_iterable(self.rows.map(of_block, self.run)))
        return self.least_at[key] - prices.offset

    def largest(self) -> float:
        return max(self.map(lambda block: _largest(block.costs))) or 1.0
