"""Damped, projected Newton steps on the multipliers, within a trust region."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import brief_kernel
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.parameters import DualParameters
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.quadratic import DualRules, RuleMatrix, maximise, measure
from equiclust.phases.dual.sums import SoftSums, hessian_layout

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


class _RadiusRule(NamedTuple):
    """The fields of `TrustRegion` that its kernel reads."""

    fell_short: float
    growth: float
    most: float
    used: float
    overshot: float
    shrinkage: float
    least: float


@brief_kernel
def _adapt_radii(
    step: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    norms: np.ndarray,
    smoothing: float,
    rule: _RadiusRule,
    radii: np.ndarray,
) -> None:
    for i in range(len(step)):
        slope, end_slope, move = before[i] * step[i], after[i] * step[i], abs(step[i]) * norms[i]
        if end_slope > rule.fell_short * slope and slope > 0 and move > rule.fell_short * radii[i]:
            radii[i] = min(radii[i] * rule.growth, rule.most * smoothing)
        elif end_slope < -rule.overshot * abs(slope) and move > rule.used * radii[i]:
            radii[i] = max(min(radii[i], move) / rule.shrinkage, rule.least * smoothing)


def _matrix(terms: sparse.csr_array, per_size: np.ndarray, n_classes: int) -> RuleMatrix:
    starts, lines = terms.indptr.astype(np.uint64), terms.indices.astype(np.uint64)
    return RuleMatrix(starts, lines, terms.data.astype(np.float64), per_size, np.uint64(n_classes))


@lru_cache(maxsize=8)
def _hessian_blocks(n_classes: int, n_loads: int) -> np.ndarray:
    """Rows of a block and the two lines that it couples. A block that couples different lines has a row each way."""
    layout = hessian_layout(n_classes, n_loads)
    t, a, b = np.indices(layout.shape)
    lines = [np.where(amount > 0, n_classes + amount - 1, t) for amount in (a, b)]
    # Blocks between loads serve all classes.
    once = (t == 0) | (a == 0) | (b == 0)
    return np.column_stack([layout[once], lines[0][once], lines[1][once]])


def _squares(rules: Rules, blocks: np.ndarray) -> RuleMatrix:
    """See `DualRules.squares`."""
    on_classes = rules.terms[:, : rules.n_classes] if rules.n_loads else rules.terms
    starts, lines, factors, per_size, n_classes = _matrix(on_classes, rules.per_size, rules.n_classes)
    factors *= factors + 2 * np.repeat(per_size, np.diff(on_classes.indptr))
    if not rules.n_loads:
        return RuleMatrix(starts, lines, factors, per_size**2, n_classes)
    on_classes.data = factors
    with_loads = blocks[(blocks[:, 0] >= rules.n_classes) & (blocks[:, 1] <= blocks[:, 2])]
    _, first, second = with_loads[np.argsort(with_loads[:, 0])].T
    on_loads = rules.by_class[:, first].multiply(rules.by_class[:, second]).multiply(np.where(first == second, 1, 2))
    return _matrix(sparse.hstack([on_classes, on_loads], format="csr"), rules.per_size**2, rules.n_classes)


class Newton:
    """Newton steps under one set of rules. Threads may share one."""

    def __init__(self, rules: Rules, parameters: DualParameters) -> None:
        self.rules, self.parameters = rules, parameters
        self._radius_rule = _RadiusRule(*(float(getattr(parameters.trust, name)) for name in _RadiusRule._fields))
        self._bounds, self._caps = rules.bounds.ravel(), rules.caps.ravel()
        self._norms = np.repeat(rules.norms, rules.n_clusters)
        matrix = _matrix(rules.terms, rules.per_size, rules.n_classes)
        blocks = _hessian_blocks(rules.n_classes, rules.n_loads)
        self._record = DualRules(matrix, _squares(rules, blocks), blocks, self._bounds, self._caps, self._norms)
        self._most_exchanges = len(blocks) * rules.n_clusters * (rules.n_clusters - 1) // 2
        self._squared_norms = self._norms**2
        self._least_size = parameters.residuals.least_size * rules.total / rules.n_clusters

    def with_radii(self, prices: Prices, sums: SoftSums) -> Prices:
        """The same prices with a trust region of their own, for an ascent to change."""
        trust = self.parameters.trust
        first = trust.first * prices.smoothing
        if prices.radii is None:
            return prices.at(prices.smoothing, np.full(len(self._bounds), first))
        radii = np.maximum(prices.radii, trust.least_at_start * prices.smoothing)
        if radii.max() > first:
            most = np.maximum(trust.most_of_cost * sums.spent / (sums.sizes + self._least_size), first)
            radii = np.minimum(radii.reshape(-1, len(most)), most).ravel()
        return prices.at(prices.smoothing, radii)

    def residuals(self, prices: Prices, sums: SoftSums) -> Residuals:
        gradient, each = np.empty(len(self._bounds)), np.empty(len(self._bounds))
        total, relative, slack = measure(
            self._record, prices.multipliers.ravel(), sums.counts.ravel(), self._least_size, gradient, each
        )
        scales = self.parameters.residuals
        scale = prices.smoothing * self.rules.total + scales.slack_cost * sums.cost
        return Residuals(gradient, each, total, max(relative, scales.slack_residual * abs(slack) / scale))

    def step(self, prices: Prices, sums: SoftSums, residuals: Residuals) -> tuple[Prices, float]:
        """Better prices, and the increase in the dual that is predicted for them."""
        parts = self.parameters.damping
        floor = parts.mean_residual * residuals.total / len(self._bounds) + parts.weight * self.rules.total
        damping = (residuals.each + floor) * self._squared_norms / prices.radii
        return self._maximise(prices, sums, damping, residuals.gradient, _NO_DRIFT)

    def counter(self, relaxed: Relaxed, drift: np.ndarray) -> Prices:
        """Prices that offset an expected `drift` in the counts, by the least change in the multipliers that can."""
        prices, parts = relaxed.ahead, self.parameters.damping
        room = np.minimum(relaxed.gradient, 0.0) * (prices.multipliers.ravel() == 0)
        if self.rules.has_soft:
            room += np.maximum(relaxed.gradient, 0.0) * (prices.multipliers.ravel() >= self._caps)
        by_cluster = parts.drift_curvature * relaxed.sums.shared + parts.drift_weight * self.rules.total
        damping = self._squared_norms.reshape(prices.multipliers.shape) * (by_cluster / prices.smoothing)
        return self._maximise(prices, relaxed.sums, damping.ravel(), room, drift.ravel())[0]

    def adapt_radii(self, prices: Prices, step: np.ndarray, before: Residuals, after: Residuals) -> None:
        """Widen the radii of multipliers that a step left short, and narrow those that it overshot."""
        _adapt_radii(
            step, before.gradient, after.gradient, self._norms, prices.smoothing, self._radius_rule, prices.radii
        )

    def _maximise(
        self, prices: Prices, sums: SoftSums, damping: np.ndarray, gradient: np.ndarray, drift: np.ndarray
    ) -> tuple[Prices, float]:
        most = (
            self._most_exchanges if self._most_exchanges < _FEW_EXCHANGES else 2 * np.count_nonzero(sums.hessian != 0)
        )
        multipliers, by_class = np.empty(prices.multipliers.shape), np.empty(prices.by_class.shape)
        model = (self._record, sums.hessian, prices.smoothing, damping, gradient, drift, prices.multipliers.ravel())
        increase, offset = maximise(*model, multipliers.ravel(), by_class.ravel(), np.empty((most, 4), np.uint32))
        return Prices(multipliers, by_class, offset, prices.smoothing, prices.radii), increase
