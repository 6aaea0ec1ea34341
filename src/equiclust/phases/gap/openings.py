"""Where clusters may stay empty: the linear program in which each cluster is opened by a fraction.

A cluster that is open by the fraction y may take at most y of each row, under y times its bounds. This is the strong
formulation of facility location. Its dual gives each row a value u and each rule a multiplier λ ≥ 0, and any of those
prove Σᵢ uᵢ + Σⱼ min(0, gⱼ), where gⱼ = Σᵢ min(0, priced costᵢⱼ − uᵢ) − bⱼᵀλⱼ is the least that opening j adds.
Both minima are smoothed, and L-BFGS climbs. The result is a bound, and a guide to which clusters to use.
"""

import heapq
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from equiclust._parameters import Parameters, fraction
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.costs import CostBlock, CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.priced import ROUNDING


@dataclass(frozen=True)
class OpeningParameters(Parameters):
    """The effort on fractional openings. All the costs are held, and are read at every step."""

    most_costs: int = 300_000  # The most rows × (centres + rules) for a bound, which then takes a few seconds.
    guiding_costs: int = 20_000  # Rows are thinned to this many costs where the openings are only a guide.
    smoothings: tuple[float, ...] = (0.3, 0.1, 0.03)  # Each stage's ε, in mean costs. A branch has only the last.
    steps: int = 60  # L-BFGS takes this many in each stage.
    memory: int = 5  # It keeps this many earlier steps.
    work: int = 400_000  # The most branches × rows × centres.
    most_branches: int = 24  # Further ones seldom raise the bound.
    decided: float = fraction(0.01)  # An opening this near to 0 or 1 is not branched on.


_CLOSED, _FREE, _OPEN = -1, 0, 1


@dataclass(frozen=True, order=True)
class _OpeningBranch:
    """Each cluster's state, the bound for that, and the dual point and the fractional openings that gave it.

    `most_doubtful` is the cluster to branch on, or None if every opening is nearly 0 or 1.
    """

    bound: float
    states: np.ndarray = field(compare=False)
    values: np.ndarray = field(compare=False)
    multipliers: np.ndarray = field(compare=False)
    openings: np.ndarray = field(compare=False)
    most_doubtful: int | None = field(compare=False, default=None)


def _soft_negative(values: np.ndarray, smoothing: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """min(0, values) with its corner rounded by a parabola over ±smoothing, and the slope of that."""
    values = np.minimum(values, smoothing)
    slope = np.minimum(0.5 - values / (2 * smoothing), 1.0)
    return slope * (values + smoothing * (slope - 1)), slope


def held_numbers(table: CostTable, rules: Rules) -> int:
    """How many numbers an `OpeningDual` on all rows holds."""
    return table.cells + len(table.rows) * len(rules.bounds)


def _held(table: CostTable, rules: Rules, stride: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every `stride`-th row of positive weight: weights, whole-row costs, and what each adds to each rule."""
    by_class = rules.by_class.T.toarray()

    def of_block(block: CostBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.flatnonzero(block.weights > 0)
        rows = rows[(block.key + np.arange(len(rows))) % stride == 0]
        weights = block.weights[rows]
        effects = weights[:, None] * by_class[block.classes[rows]]
        if block.loads is not None:
            effects += block.loads[:, rows].T @ by_class[rules.n_classes :]
        return weights, block.costs[:, rows] * weights, effects

    weights, costs, effects = zip(*table.map(of_block), strict=True)
    return np.concatenate(weights), np.hstack(costs), np.vstack(effects)


class OpeningDual:
    """`rules` are those of a cluster that is used, and `prices` hold whichever clusters close.

    `cost` is roughly that of the best labels. With a `stride`, only some rows are read, and nothing is proved.
    """

    def __init__(
        self,
        table: CostTable,
        rules: Rules,
        prices: Prices,
        cost: float,
        parameters: OpeningParameters,
        stride: int = 1,
    ) -> None:
        self._run, self._mean_cost, self._parameters = table.run, cost / rules.total, parameters
        self._weights, self._costs, self._effects = _held(table, rules, stride)
        finite = np.isfinite(rules.bounds.T)
        self._caps = np.where(finite, rules.caps.T, 0.0)
        share = 1.0 if stride == 1 else self._weights.sum() / rules.total
        self._bounds = np.where(finite, rules.bounds.T, 0.0) * share
        k, multipliers = rules.n_clusters, prices.multipliers.T
        values = self._margins(np.zeros(1), multipliers).min(axis=0)
        self._root = _OpeningBranch(0.0, np.full(k, _FREE), values, multipliers, np.ones(k))
        for smoothing in self._parameters.smoothings:
            self._root = self._climbed(self._root, self._root.states, smoothing)

    def bound(self, goal: float) -> float:
        """Best-first branching, until the bound reaches the goal or the budget is spent."""
        branches = [self._root]
        for _ in range(min(self._parameters.work // self._costs.size, self._parameters.most_branches) // 2):
            if branches[0].bound >= goal or branches[0].most_doubtful is None or self._run.expired():
                break
            for child in self._children(heapq.heappop(branches)):
                heapq.heappush(branches, child)
        return branches[0].bound

    def clusters(self) -> np.ndarray:
        """Good clusters to use: each doubtful one is closed or opened, whichever gives the lower bound."""
        branch = self._root
        while branch.most_doubtful is not None and not self._run.expired():
            branch = min(self._children(branch))
        return np.flatnonzero(branch.openings > 0.5)

    def _children(self, branch: _OpeningBranch) -> list[_OpeningBranch]:
        chosen = np.arange(len(branch.states)) == branch.most_doubtful
        each = (np.where(chosen, state, branch.states) for state in (_CLOSED, _OPEN))
        return [self._climbed(branch, states, self._parameters.smoothings[-1]) for states in each]

    def _margins(self, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Centres × rows: priced cost less the row's value."""
        return self._costs + multipliers @ self._effects.T - values

    def _proved(self, states: np.ndarray, values: np.ndarray, multipliers: np.ndarray) -> float:
        taken = np.minimum(self._margins(values, multipliers), 0).sum(axis=1)
        added = taken - (self._bounds * multipliers).sum(axis=1)
        counted = (states == _OPEN) | ((states == _FREE) & (added < 0))
        paid = multipliers * (np.abs(self._effects).sum(axis=0) + np.abs(self._bounds))
        return float(values.sum() + added[counted].sum() - ROUNDING * (len(added) * np.abs(values).sum() + paid.sum()))

    def _smoothed(
        self, states: np.ndarray, values: np.ndarray, multipliers: np.ndarray, epsilon: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The smoothed bound, its gradient in the values and the multipliers, and the fractional openings."""
        taken, shares = _soft_negative(self._margins(values, multipliers), epsilon * self._weights)
        added = taken.sum(axis=1) - (self._bounds * multipliers).sum(axis=1)
        if_free, openings = _soft_negative(added, epsilon * self._weights.sum() / len(added))
        openings = np.where(states == _FREE, openings, states == _OPEN)
        bound = values.sum() + np.where(states == _FREE, if_free, openings * added).sum()
        excess = openings[:, None] * (shares @ self._effects - self._bounds)
        return float(bound), np.concatenate([1 - openings @ shares, excess.ravel()]), openings

    def _scales(self, epsilon: float) -> np.ndarray:
        """For each variable, about the step that changes the smoothed bound by ε × a row's weight."""
        weights, k = self._weights, len(self._costs)
        curvature = (self._effects**2 / weights[:, None]).sum(axis=0) / k
        of_rules = 1 / np.where(curvature > 0, curvature, 1.0)
        return epsilon * np.sqrt(weights.mean() * np.concatenate([weights, np.tile(of_rules, k)]))

    def _climbed(self, start: _OpeningBranch, states: np.ndarray, smoothing: float) -> _OpeningBranch:
        n, epsilon = len(self._weights), smoothing * self._mean_cost
        scales, unit = self._scales(epsilon), epsilon * self._weights.mean()

        def unpacked(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = point * scales
            return point[:n], np.clip(point[n:].reshape(self._bounds.shape), 0.0, self._caps)

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            self._run.check()
            bound, gradient, _ = self._smoothed(states, *unpacked(point), epsilon)
            return -bound / unit, -gradient * scales / unit

        free = np.full(n, np.inf)
        limits = optimize.Bounds(np.r_[-free, np.zeros(self._bounds.size)], np.r_[free, self._caps.ravel()] / scales)
        first = np.r_[start.values, start.multipliers.ravel()] / scales
        options = {"maxiter": self._parameters.steps, "maxcor": self._parameters.memory}
        point = unpacked(optimize.minimize(loss, first, jac=True, method="L-BFGS-B", bounds=limits, options=options).x)
        bound = max(start.bound, self._proved(states, *point))
        openings = self._smoothed(states, *point, epsilon)[2]
        doubt = np.minimum(openings, 1 - openings)
        most_doubtful = int(doubt.argmax()) if doubt.max() > self._parameters.decided else None
        return _OpeningBranch(bound, states, *point, openings, most_doubtful)
