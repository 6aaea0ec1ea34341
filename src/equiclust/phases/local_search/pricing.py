"""The Lagrangian bound for whole items, which knows of rows that stay together and of centres out of reach.

It is the dual of `assignment.dual` over a few options for each item, raised by L-BFGS. That needs no Hessian, so it
serves any number of clusters. Whatever prices it finds, the bound itself is taken over every centre.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from equiclust._jit import kernel, uint64
from equiclust._run import Run
from equiclust.model.items import Items
from equiclust.phases.local_search.division import Division
from equiclust.phases.local_search.options import Options, cheapest_clusters, suits_tree

# The options that an item keeps among many clusters; with up to twice as many clusters, it keeps them all.
_OPTIONS = 10
# The smoothing in each stage, in multiples of an item's scale; and its most iterations, and options × iterations.
_SMOOTHINGS, _ITERATIONS, _WORK = (0.1, 0.02, 0.004), 150, 1.5e8
# Items × clusters beyond which a scan of all costs would take longer than the search did. The bound is then 0.
_MOST_CELLS = 4e9
# Costs that one core works out in a second, cautiously, for keeping to a time limit.
_CELLS_A_SECOND = 2e7
# A row's search in a tree counts as so many of them.
_CELLS_A_SEARCH = 500
# An option that is so many smoothings above an item's best gets none of it.
_CUT = 15.0
# The fraction of the sum of all terms' sizes that rounding can amount to.
_ROUNDING = 1e-12


class ItemPrices(NamedTuple):
    """Clusters × resources: what a unit pays, which is negative where a least amount binds; and what that proves."""

    prices: np.ndarray
    bound: float


@kernel
def _soft_sums(
    clusters: np.ndarray,
    costs: np.ndarray,
    amounts: np.ndarray,
    smoothing: np.ndarray,
    prices: np.ndarray,
    used: np.ndarray,
) -> float:
    """The sum of the items' soft minima. `used` gains the amounts that each cluster gets."""
    total, values = 0.0, np.empty(clusters.shape[1])
    for item in range(uint64(len(clusters))):
        least = np.inf
        for option in range(uint64(len(values))):
            value = costs[item, option]
            for r in range(uint64(amounts.shape[1])):
                value += amounts[item, r] * prices[uint64(clusters[item, option]), r]
            values[option], least = value, min(least, value)
        spread = 0.0
        for option in range(uint64(len(values))):
            above = (values[option] - least) / smoothing[item]
            values[option] = np.exp(-above) if above < _CUT else 0.0
            spread += values[option]
        total += least - smoothing[item] * np.log(spread)
        for option in range(uint64(len(values))):
            for r in range(uint64(amounts.shape[1] if values[option] else 0)):
                used[uint64(clusters[item, option]), r] += values[option] / spread * amounts[item, r]
    return total


class _Dual:
    """One multiplier for each finite bound, as a multiple of its cluster's scale."""

    def __init__(self, items: Items, division: Division) -> None:
        self._items = items
        low, high = items.waived
        counts = np.bincount(division.labels, minlength=items.n_clusters)
        scales = np.maximum(
            division.costs / np.maximum(counts, 1),
            0.02 * np.median(division.costs[division.costs > 0] / counts[division.costs > 0]),
        )
        self._item_scales = scales[division.labels]
        # A bound that no labels could break needs no multiplier.
        sides = np.stack([high, -low])
        self._binding = sides < np.stack([np.maximum(sign * items.amounts, 0).sum(axis=0) for sign in (1, -1)])[:, None]
        self._bounds = sides[self._binding]
        # This scaling gives every multiplier about the same curvature.
        steps = scales.mean() * np.sqrt(scales / scales.mean() * counts.mean() / np.maximum(counts, 1))[:, None]
        self._steps, self._unit = np.broadcast_to(steps, sides.shape)[self._binding], scales.mean()
        self.point = np.zeros(len(self._bounds))

    def prices(self, point: np.ndarray) -> np.ndarray:
        sides = np.zeros(self._binding.shape)
        sides[self._binding] = point * self._steps
        return sides[0] - sides[1]

    def offset(self, point: np.ndarray) -> float:
        return float((point * self._steps) @ self._bounds)

    def ascend(self, options: Options, fraction: float, run: Run) -> None:
        smoothing, amounts = fraction * self._item_scales, self._items.amounts

        def descent(point: np.ndarray) -> tuple[float, np.ndarray]:
            used = np.zeros(self._items.low.shape)
            value = _soft_sums(*options, amounts, smoothing, self.prices(point), used) - self.offset(point)
            slope = (np.stack([used, -used])[self._binding] - self._bounds) * self._steps
            return -value / self._unit, -slope / self._unit

        def stop_when_late(intermediate_result: object) -> None:
            if run.expired(0.95):
                raise StopIteration

        iterations = int(np.clip(_WORK / options.costs.size, 10, _ITERATIONS))
        settings = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-7}
        self.point = minimize(
            descent,
            self.point,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, np.inf),
            callback=stop_when_late,
            options=settings,
        ).x

    def proven(self, options: Options) -> ItemPrices:
        """`options` must be those at the prices of `point`."""
        prices = self.prices(self.point)
        paid = self._items.amounts * prices[options.clusters[:, 0]]
        size = options.costs[:, 0].sum() + np.abs(prices).max(axis=0, initial=0) @ np.abs(self._items.amounts).sum(
            axis=0
        )
        size += (self.point * self._steps) @ np.abs(self._bounds)
        return ItemPrices(
            prices, float(options.costs[:, 0].sum() + paid.sum() - self.offset(self.point) - _ROUNDING * size)
        )


def best_prices(items: Items, division: Division, run: Run) -> ItemPrices:
    """Prices at the centres of a valid division. No valid labels for those centres cost less than their bound."""
    best, k = ItemPrices(np.zeros(items.low.shape), 0.0), items.n_clusters
    cells = len(items.rows) * (min(k, _CELLS_A_SEARCH) if suits_tree(items) else k)
    pass_seconds = cells / _CELLS_A_SECOND / run.threads
    if not division.cost or cells > _MOST_CELLS or pass_seconds > run.until_overdue:
        return best
    dual, count = _Dual(items, division), k if k <= 2 * _OPTIONS else _OPTIONS
    options = cheapest_clusters(items, division.centers, None, count, run)
    best = max(best, dual.proven(options), key=lambda found: found.bound)
    for fraction in _SMOOTHINGS if len(dual.point) else ():
        if run.remaining < 2 * pass_seconds:
            break
        dual.ascend(_with_own(items, division, options), fraction, run)
        options = cheapest_clusters(items, division.centers, dual.prices(dual.point), count, run)
        best = max(best, dual.proven(options), key=lambda found: found.bound)
    return best


def _with_own(items: Items, division: Division, options: Options) -> Options:
    """With each item's own cluster among its options, the prices cannot run away: valid labels are on offer."""
    by_row = division.labels[items.of_row].astype(np.int32)
    own = items.summed(items.problem.space.own_costs(items.rows.points, division.centers, by_row) * items.row_weights)
    clusters, costs = options.clusters.copy(), options.costs.copy()
    missing = (clusters != division.labels[:, None]).all(axis=1)
    clusters[missing, -1], costs[missing, -1] = division.labels[missing], own[missing]
    return Options(clusters, costs)
