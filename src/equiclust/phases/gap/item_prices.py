"""The Lagrangian bound for whole items, which knows of `Together`, radii, pins and the rows that may be left out.

It is the dual of `phases.dual` over a few options for each item, raised by L-BFGS. That needs no Hessian, so it serves
any number of clusters. Whatever prices it finds, the bound itself is taken over every centre. It drops the other
relations, hard or soft, which can only add to the objective.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from equiclust._jit import kernel, uint64
from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.model.items import Items
from equiclust.model.partition import Partition
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase
from equiclust.phases.dual.item_options import Options, cheapest_clusters, suits_tree
from equiclust.phases.presolve.items import items_of

# An option whose cost lies this many ε above an item's best would get under a millionth of the item, and gets none.
_CUT = 15.0
# The fraction of the sum of all terms' sizes that rounding can amount to.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class ItemPriceParameters(Parameters):
    """The effort on the prices of whole items."""

    options: int = 10  # An item sees this many of its cheapest clusters, or all if there are at most twice as many.
    smoothings: tuple[float, ...] = (0.1, 0.02, 0.004)  # One for each stage, in multiples of an item's usual cost.
    least_scale: float = fraction(0.02)  # No cluster's usual cost counts as less than this part of the median.
    fewest_iterations: int = 10  # Even on large input, since L-BFGS needs a few to learn the curvature.
    most_iterations: int = 150  # The limit on a stage where the input is small.
    work: float = 1.5e8  # Within those limits, a stage takes so many options × iterations.
    multiplier_work: int = 30  # L-BFGS takes as long for one multiplier as for so many options.
    good_gap: float = fraction(1e-3)  # No stage is begun once the gap is this small.
    warm_gap: float = fraction(1e-2)  # No stage is begun if an earlier phase's multipliers leave this gap.
    warm_cells: int = 150_000  # Up to this many items × clusters the stages are so quick that they run anyway.
    most_cells: float = 4e9  # With more items × clusters, a scan would take longer than the search. The bound is 0.
    cells_per_second: float = 2e7  # A cautious count of the costs that one core works out, to keep to a time limit.
    cells_per_search: int = 500  # A row's search in a tree counts as so many costs.
    time_share: float = fraction(0.95)  # The ascent stops at this part of a time limit.


class ItemPrices(NamedTuple):
    """Labels × resources: what a unit pays, which is negative where a least amount binds; and what that proves."""

    prices: np.ndarray
    bound: float


class _Amounts(NamedTuple):
    """Items × resources, by rows."""

    starts: np.ndarray
    resources: np.ndarray
    values: np.ndarray


@kernel
def _soft_sums(
    options: Options, amounts: _Amounts, smoothing: np.ndarray, prices: np.ndarray, used: np.ndarray
) -> float:
    """The sum of the items' soft minima. `used` gains the amounts that each cluster gets."""
    total, values = 0.0, np.empty(options.clusters.shape[1])
    for item in range(len(options.clusters)):
        least, first, last = np.inf, uint64(amounts.starts[item]), uint64(amounts.starts[item + 1])
        for option in range(uint64(len(values))):
            value, cluster = options.costs[item, option], uint64(options.clusters[item, option])
            for at in range(first, last):
                value += amounts.values[at] * prices[cluster, uint64(amounts.resources[at])]
            values[option], least = value, min(least, value)
        spread = 0.0
        for option in range(uint64(len(values))):
            above = (values[option] - least) / smoothing[item]
            values[option] = np.exp(-above) if above < _CUT else 0.0
            spread += values[option]
        total += least - smoothing[item] * np.log(spread)
        for option in range(uint64(len(values))):
            if values[option]:
                share, cluster = values[option] / spread, uint64(options.clusters[item, option])
                for at in range(first, last):
                    used[cluster, uint64(amounts.resources[at])] += share * amounts.values[at]
    return total


def _sides(partition: Partition) -> np.ndarray:
    """`high` and `-low` as they hold for every cluster, used or not, in all labels that are no worse at any level."""
    items, resources, score = partition.items, partition.items.resources, partition.score
    low, high = resources.ranges_at(partition.centers)
    sides, unpriced = np.stack([high, -low]), resources.breach > 0
    # No one bound is passed by more than the whole breach, unless leaving fewer rows out has bought more of it.
    breach = np.inf if score.left_out else score.breach + 1e-6
    sides[:, :, unpriced] += breach / resources.breach[unpriced]
    if items.outside is not None and items.outside.fewest:
        sides[0, -1, -1] = score.left_out * (1 + _ROUNDING) / items.weight_unit
    return np.maximum(sides, 0) if items.closable else sides


class _Dual:
    """One multiplier for each finite bound, as a multiple of its cluster's scale. A price caps its multipliers."""

    def __init__(self, partition: Partition, parameters: ItemPriceParameters) -> None:
        items, resources = partition.items, partition.items.resources
        self._items, self._parameters = items, parameters
        counts, costs = np.bincount(partition.labels, minlength=items.n_labels), partition.costs + partition.prices
        usual = np.median(costs[costs > 0] / np.maximum(counts[costs > 0], 1))
        scales = np.maximum(costs / np.maximum(counts, 1), parameters.least_scale * usual)
        scales[items.n_clusters :] = usual
        self._item_scales = scales[partition.labels]
        # A bound that no labels could break needs no multiplier.
        sides = _sides(partition)
        self._binding = sides < np.stack([resources.most, -resources.least])[:, None]
        self._bounds = sides[self._binding]
        # This scaling gives every multiplier about the same curvature.
        steps = scales.mean() * np.sqrt(scales / scales.mean() * counts.mean() / np.maximum(counts, 1))[:, None]
        self._steps, self._unit = np.broadcast_to(steps, sides.shape)[self._binding], scales.mean()
        caps = np.where(resources.breach > 0, np.inf, resources.price)
        self._caps = np.broadcast_to(caps, sides.shape)[self._binding] / self._steps
        amounts = resources.amounts
        self._amounts = _Amounts(amounts.indptr.astype(np.int64), amounts.indices.astype(np.int64), amounts.data)
        every_cluster_opens = not items.problem.request.allow_empty
        self._opening = float(items.openings(partition.centers).sum()) if every_cluster_opens else 0.0
        self.point = np.zeros(len(self._bounds))

    def start_at(self, prices: np.ndarray) -> None:
        self.point = np.clip(np.stack([prices, -prices])[self._binding] / self._steps, 0, self._caps)

    def prices(self, point: np.ndarray) -> np.ndarray:
        sides = np.zeros(self._binding.shape)
        sides[self._binding] = point * self._steps
        return sides[0] - sides[1]

    def offset(self, point: np.ndarray) -> float:
        return float((point * self._steps) @ self._bounds)

    def ascend(self, options: Options, smoothing: float, run: Run) -> None:
        widths, limits = smoothing * self._item_scales, self._parameters

        def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
            used = np.zeros(self._binding.shape[1:])
            value = _soft_sums(options, self._amounts, widths, self.prices(point), used) - self.offset(point)
            slope = (np.stack([used, -used])[self._binding] - self._bounds) * self._steps
            return -value / self._unit, -slope / self._unit

        def stop_when_late(intermediate_result: object) -> None:
            if run.expired(limits.time_share):
                raise StopIteration

        size = options.costs.size + limits.multiplier_work * len(self.point)
        iterations = int(np.clip(limits.work / size, limits.fewest_iterations, limits.most_iterations))
        settings = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7}
        bounds = Bounds(0, self._caps)
        found = minimize(
            descent, self.point, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_when_late, options=settings
        )
        self.point = np.clip(found.x, 0, self._caps)

    def proven(self, options: Options) -> ItemPrices:
        """`options` must be those at the prices of `point`."""
        prices, resources = self.prices(self.point), self._items.resources
        paid = (resources.used(options.clusters[:, 0], len(prices)) * prices).sum()
        costs = options.costs[:, 0].sum() + self._opening
        size = costs + np.abs(prices).max(axis=0, initial=0) @ (resources.most - resources.least)
        size += (self.point * self._steps) @ np.abs(self._bounds)
        return ItemPrices(prices, float(costs + paid - self.offset(self.point) - _ROUNDING * size))


def best_prices(partition: Partition, warm: np.ndarray | None, parameters: ItemPriceParameters, run: Run) -> ItemPrices:
    """Prices at the centres of a valid partition, and their bound. `warm` are prices for nearby centres."""
    items, objective, k = partition.items, partition.score.objective, partition.items.n_labels
    best = ItemPrices(np.zeros(items.resources.low.shape), 0.0)
    cells = len(items.rows) * (min(k, parameters.cells_per_search) if suits_tree(items) else k)
    pass_seconds = cells / parameters.cells_per_second / run.threads
    if not objective or cells > parameters.most_cells or not run.can_spare(pass_seconds):
        return best
    dual, count = _Dual(partition, parameters), k if k <= 2 * parameters.options else parameters.options
    if warm is not None and warm.any():
        dual.start_at(warm)
        found = dual.proven(cheapest_clusters(items, partition.centers, dual.prices(dual.point), 1, run))
        best = max(best, found, key=lambda each: each.bound)
        if best.bound >= (1 - parameters.warm_gap) * objective and len(items) * k > parameters.warm_cells:
            return best
        dual.point[:] = 0
    for smoothing in (*parameters.smoothings, None):
        options = cheapest_clusters(items, partition.centers, dual.prices(dual.point), count, run)
        best = max(best, dual.proven(options), key=lambda each: each.bound)
        good = best.bound >= (1 - parameters.good_gap) * objective
        if smoothing is None or good or not len(dual.point) or run.remaining < 2 * pass_seconds:
            break
        dual.ascend(_with_own(partition, options), smoothing, run)
    return best


def _with_own(partition: Partition, options: Options) -> Options:
    """The options with each item's own cluster added. They then allow valid labels, so the prices stay finite."""
    items, labels = partition.items, partition.labels
    by_row = np.minimum(labels, items.n_clusters - 1)[items.of_row].astype(np.int32)
    own = items.summed(items.problem.space.own_costs(items.rows.points, partition.centers, by_row) * items.row_masses)
    if items.outside is not None:
        own = np.where(labels == items.n_clusters, items.outside.price * items.weights, own)
    clusters, costs = options.clusters.copy(), options.costs.copy()
    missing = (clusters != labels[:, None]).all(axis=1)
    clusters[missing, -1], costs[missing, -1] = labels[missing], own[missing]
    return Options(clusters, costs)


@dataclass(frozen=True)
class ItemBound(Phase):
    """Gives a valid solution its bound and its multipliers. The labels stay."""

    name = "bound on items"
    parameters: ItemPriceParameters = field(default_factory=ItemPriceParameters)

    def supports(self, problem: Problem) -> bool:
        return Items.fit_in_memory(problem) and problem.worst_groups is None

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        assert solution is not None and solution.valid, "A bound is for valid labels."
        items = items_of(problem)
        partition = Partition.of(items, items.item_labels(solution.labels), solution.centers)
        resources = items.resources
        warm = None if solution.multipliers is None else resources.prices(solution.multipliers)
        prices, bound = best_prices(partition, warm, self.parameters, budget.run)
        return Outcome.of(
            replace(solution, bound=max(bound, solution.bound), multipliers=resources.multipliers(prices))
        )
