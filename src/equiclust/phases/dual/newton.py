"""Damped, projected Newton steps on the multipliers, within a trust region."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import brief_kernel
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.quadratic import maximise, measure
from equiclust.phases.dual.sums import SoftSums, hessian_layout


class TrustRegion:
    """How far a step may move each multiplier's prices, in multiples of ε.

    A rare group's price at a remote centre must travel thousands of ε while others barely move, so one radius for all
    would crawl.
    """

    first = 8.0
    # An ascent starts no lower, or it could not follow centres that have moved.
    least_at_start = 3.0
    # Nor does it start above the first radius or this much of the cluster's mean cost. A price that has just come a
    # long way stands at a cliff, where another such step would draw every row.
    of_cost = 0.1
    least, most = 2.0, 1e12
    # A radius grows if the step used this much of it, and this much of the slope was left at its end.
    fell_short, growth = 0.3, 3.0
    # It shrinks if the step used this much of it, and the slope had turned by this much of itself.
    used, overshot, shrinkage = 0.1, 0.5, 2.5


class Damping:
    """Added to the Hessian's diagonal. A rule's own residual ÷ its radius bounds the step where no row is near a tie.

    That fades as the prices converge, so the last steps are Newton's own.
    """

    # Rules that hold get this much of the mean residual, and of the total weight, so that they too move only so far.
    mean_residual, weight = 0.02, 1e-8
    # A drift is countered with this much of each cluster's own curvature, and of the total weight ÷ ε.
    drift_curvature, drift_weight = 1e-3, 1e-6


# Kernels read only plain names.
_FELL_SHORT, _GROWTH, _MOST = TrustRegion.fell_short, TrustRegion.growth, TrustRegion.most
_USED, _OVERSHOT, _SHRINKAGE, _LEAST = TrustRegion.used, TrustRegion.overshot, TrustRegion.shrinkage, TrustRegion.least
# A cluster's residual is measured against its size, or this much of the mean size if it is nearly empty.
_NEARLY_EMPTY = 1e-3
# Multipliers on rules with room to spare make the dual too low. That counts as a relative residual of this much, when
# it is as large as ε × weight plus this much of the cost.
_SLACK_RESIDUAL, _SLACK_COST = 0.1, 0.01
# Up to this many, room is made for every exchange that there could be, which is quicker than counting them.
_FEW_EXCHANGES = 2**12
_NO_DRIFT = np.empty(0)


class Residuals(NamedTuple):
    """How far prices are from the best. Arrays are flat, with an entry for each rule and cluster.

    Attributes:
        gradient: by how much each rule is exceeded.
        each: the weight that must move to meet each rule, or to use up its room if it has a multiplier.
        total: the sum of those.
        relative: the largest of those, as a fraction of its cluster.
    """

    gradient: np.ndarray
    each: np.ndarray
    total: float
    relative: float


@brief_kernel
def _adapt_radii(
    step: np.ndarray, before: np.ndarray, after: np.ndarray, norms: np.ndarray, smoothing: float, radii: np.ndarray
) -> None:
    for i in range(len(step)):
        slope, end_slope, move = before[i] * step[i], after[i] * step[i], abs(step[i]) * norms[i]
        if end_slope > _FELL_SHORT * slope and slope > 0 and move > _FELL_SHORT * radii[i]:
            radii[i] = min(radii[i] * _GROWTH, _MOST * smoothing)
        elif end_slope < -_OVERSHOT * abs(slope) and move > _USED * radii[i]:
            radii[i] = max(min(radii[i], move) / _SHRINKAGE, _LEAST * smoothing)


def _packed(terms: sparse.csr_array, per_size: np.ndarray, n_classes: int) -> tuple:
    """A `matrix` of the module `quadratic`."""
    starts, lines = terms.indptr.astype(np.uint64), terms.indices.astype(np.uint64)
    return starts, lines, terms.data.astype(np.float64), per_size, np.uint64(n_classes)


@lru_cache(maxsize=8)
def _hessian_blocks(n_classes: int, n_loads: int) -> np.ndarray:
    """Rows of a block and the two lines that it couples. A block that couples different lines has a row each way."""
    layout = hessian_layout(n_classes, n_loads)
    t, a, b = np.indices(layout.shape)
    lines = [np.where(amount > 0, n_classes + amount - 1, t) for amount in (a, b)]
    # Blocks between loads serve all classes.
    once = (t == 0) | (a == 0) | (b == 0)
    return np.column_stack([layout[once], lines[0][once], lines[1][once]])


def _squares(rules: Rules, blocks: np.ndarray) -> tuple:
    """The `matrix` that takes the diagonals of the Hessian's blocks to the diagonal of A H Aᵀ."""
    on_classes = rules.terms[:, : rules.n_classes] if rules.n_loads else rules.terms
    starts, lines, factors, per_size, n_classes = _packed(on_classes, rules.per_size, rules.n_classes)
    factors *= factors + 2 * np.repeat(per_size, np.diff(on_classes.indptr))
    if not rules.n_loads:
        return starts, lines, factors, per_size**2, n_classes
    on_classes.data = factors
    with_loads = blocks[(blocks[:, 0] >= rules.n_classes) & (blocks[:, 1] <= blocks[:, 2])]
    _, first, second = with_loads[np.argsort(with_loads[:, 0])].T
    on_loads = rules.by_class[:, first].multiply(rules.by_class[:, second]).multiply(np.where(first == second, 1, 2))
    return _packed(sparse.hstack([on_classes, on_loads], format="csr"), rules.per_size**2, rules.n_classes)


class Newton:
    """Newton steps under one set of rules. Threads may share one."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._matrix = _packed(rules.terms, rules.per_size, rules.n_classes)
        self._bounds, blocks = rules.bounds.ravel(), _hessian_blocks(rules.n_classes, rules.n_loads)
        self._packed = self._matrix, _squares(rules, blocks), blocks, self._bounds
        self._most_exchanges = len(blocks) * rules.n_clusters * (rules.n_clusters - 1) // 2
        self._norms = np.repeat(rules.norms, rules.n_clusters)
        self._squared_norms = self._norms**2
        self._least_size = _NEARLY_EMPTY * rules.total / rules.n_clusters

    def with_radii(self, prices: Prices, sums: SoftSums) -> Prices:
        """The same prices with a trust region of their own, for an ascent to change."""
        first = TrustRegion.first * prices.smoothing
        if prices.radii is None:
            return prices.at(prices.smoothing, np.full(len(self._bounds), first))
        radii = np.maximum(prices.radii, TrustRegion.least_at_start * prices.smoothing)
        if radii.max() > first:
            most = np.maximum(TrustRegion.of_cost * sums.spent / (sums.sizes + self._least_size), first)
            radii = np.minimum(radii.reshape(-1, len(most)), most).ravel()
        return prices.at(prices.smoothing, radii)

    def residuals(self, prices: Prices, sums: SoftSums) -> Residuals:
        gradient, each, multipliers = (
            np.empty(len(self._bounds)),
            np.empty(len(self._bounds)),
            prices.multipliers.ravel(),
        )
        total, relative, slack = measure(
            self._matrix, self._bounds, self._norms, multipliers, sums.counts.ravel(), self._least_size, gradient, each
        )
        slack_residual = _SLACK_RESIDUAL * abs(slack) / (prices.smoothing * self.rules.total + _SLACK_COST * sums.cost)
        return Residuals(gradient, each, total, max(relative, slack_residual))

    def step(self, prices: Prices, sums: SoftSums, residuals: Residuals) -> tuple[Prices, float]:
        """Better prices, and the increase in the dual that is predicted for them."""
        floor = Damping.mean_residual * residuals.total / len(self._bounds) + Damping.weight * self.rules.total
        damping = (residuals.each + floor) * self._squared_norms / prices.radii
        return self._maximise(prices, sums, damping, residuals.gradient, _NO_DRIFT)

    def counter(self, relaxed: Relaxed, drift: np.ndarray) -> Prices:
        """Prices that offset an expected `drift` in the counts, by the least change in the multipliers that can."""
        prices = relaxed.ahead
        room = np.minimum(relaxed.gradient, 0.0) * (prices.multipliers.ravel() == 0)
        by_cluster = Damping.drift_curvature * relaxed.sums.shared + Damping.drift_weight * self.rules.total
        damping = self._squared_norms.reshape(prices.multipliers.shape) * (by_cluster / prices.smoothing)
        return self._maximise(prices, relaxed.sums, damping.ravel(), room, drift.ravel())[0]

    def adapt_radii(self, prices: Prices, step: np.ndarray, before: Residuals, after: Residuals) -> None:
        """Widen the radii of multipliers that a step left short, and narrow those that it overshot."""
        _adapt_radii(step, before.gradient, after.gradient, self._norms, prices.smoothing, prices.radii)

    def _maximise(
        self, prices: Prices, sums: SoftSums, damping: np.ndarray, gradient: np.ndarray, drift: np.ndarray
    ) -> tuple[Prices, float]:
        most = (
            self._most_exchanges if self._most_exchanges < _FEW_EXCHANGES else 2 * np.count_nonzero(sums.hessian != 0)
        )
        multipliers, by_class = np.empty(prices.multipliers.shape), np.empty(prices.by_class.shape)
        model = (self._packed, sums.hessian, prices.smoothing, damping, gradient, drift, prices.multipliers.ravel())
        increase, offset = maximise(*model, multipliers.ravel(), by_class.ravel(), np.empty((most, 4), np.uint32))
        return Prices(multipliers, by_class, offset, prices.smoothing, prices.radii), increase
