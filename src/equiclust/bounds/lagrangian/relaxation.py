"""The Lagrangian relaxation: rows need not have exactly one cluster, but are paid to have one.

Give each row any *price* u. A clustering costs Σ weight × u plus, for each cluster, Σ weight × (cost − u) over its
rows. The least that this second sum can be, at one centre and under the rules, is that centre's *reduced cost*. So no
clustering costs less than Σ weight × u plus the k lowest reduced costs.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit

from equiclust._run import Run
from equiclust.bounds.lagrangian.cluster_rules import ClusterRules
from equiclust.bounds.lagrangian.pricing import CLASS_LINES, add_members, price_centers
from equiclust.model.problem import Problem

# Costs held at once (64 MB), and costs handled between two looks at the clock.
TABLE_COSTS, BLOCK_COSTS = 2**23, 2**19
# A centre's multipliers are good enough once a step would add less than this × smoothing × a cluster's mean weight.
_PRICING_TOLERANCE = 1e-4
# So many smoothings from the level, a centre is open or closed to within rounding.
_SATURATION = 40


def summing_error(n_terms: int) -> float:
    """A relative error that no float64 sum of so many terms reaches, with room for the arithmetic on each."""
    return float(4 * np.finfo(float).eps * (n_terms + 1000))


@dataclass(frozen=True, eq=False)
class RowPrices:
    """Each row's price, and the range of margins over which its choice is smoothed while multipliers are sought."""

    values: np.ndarray
    smoothing: float


class Relaxation:
    """A problem's rows of positive weight in order of class, and what one used cluster must satisfy.

    Attributes:
        order: where each row is in the problem.
        terms, bounds, kinds, counts: as in `ClusterRules`.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        request, blocks = problem.request, list(problem.rows.map(lambda block: block, run))
        self.run, self.allow_empty = run, request.allow_empty
        weights = np.concatenate([block.full_weights for block in blocks])
        loads = [block.loads for block in blocks if block.loads is not None]
        classes = np.concatenate([block.classes for block in blocks])
        rules = ClusterRules.of(request, classes, weights, np.concatenate(loads) if loads else None)
        order = np.argsort(rules.classes, kind="stable")
        self.order = order[weights[order] > 0]
        self.points = problem.space.join([block.points for block in blocks])[self.order]
        self.weights, self.classes = weights[self.order].astype(np.float64), rules.classes[self.order]
        self.total = float(self.weights.sum())
        self.terms, self.bounds, self.kinds, self.counts = rules.terms, rules.bounds, rules.kinds, rules.counts
        self.starts = np.searchsorted(self.classes, np.arange(self.terms.shape[1] + 1))
        self.n_clusters = len(self.kinds)
        self._by_class = sparse.csr_array(self.terms.T)
        self._left_sides = self.terms.indptr.astype(np.int64), self.terms.indices.astype(np.int64), self.terms.data
        self._rounding = summing_error(len(self.weights) + self.terms.shape[0])

    def __len__(self) -> int:
        return len(self.weights)

    def of_rows(self, rows: np.ndarray, weights: np.ndarray) -> "Relaxation":
        """Some rows, in order, with the weights of those that they stand for. Its bounds are not this one's."""
        sample, classes = copy.copy(self), self.classes[rows]
        sample.order, sample.points, sample.classes = self.order[rows], self.points[rows], classes
        sample.weights = weights.astype(np.float64)
        sample.starts = np.searchsorted(rows, self.starts)
        return sample

    def no_multipliers(self, n_centers: int) -> np.ndarray:
        """Kinds × centres × rules."""
        return np.zeros((len(self.bounds), n_centers, self.bounds.shape[1]))

    def blocks(self, n_centers: int, n_costs: int = BLOCK_COSTS) -> list[slice]:
        """Runs of centres that have about so many costs."""
        step = max(n_costs // len(self), 1)
        return [slice(start, start + step) for start in range(0, n_centers, step)]

    def _rows(self, prices: RowPrices) -> tuple:
        return prices.values, self.weights, self.starts, float(prices.smoothing)

    def reduced_costs(
        self,
        costs: np.ndarray,
        prices: RowPrices,
        multipliers: np.ndarray,
        ceilings: np.ndarray | float = np.inf,
        keep: int = 1,
        reach: float = np.inf,
        slack: float = 0.0,
    ) -> np.ndarray:
        """The proven reduced costs and the smoothed ones, each kinds × centres. The multipliers are improved in place.

        Only those below their kind's ceiling, and within `reach` of the `keep` lowest, are made tight, and they may
        fall short by about `slack`.
        """
        n_rules, n_classes = self.terms.shape
        found, limits = np.empty((len(self.bounds), 2, len(costs))), np.full(len(self.bounds), ceilings, float)
        if self.allow_empty:
            limits = np.minimum(limits, reach)
        tolerance = float(_PRICING_TOLERANCE * prices.smoothing * self.total / self.n_clusters)
        errors = tolerance, float(slack), self._rounding
        rows, scratch = self._rows(prices), (*np.empty((2, CLASS_LINES, n_classes)), np.empty(n_rules))
        for kind, bounds in enumerate(self.bounds):
            rules, lowest = (*self._left_sides, bounds), np.full(keep, np.inf)
            price_centers(
                costs, rows, rules, multipliers[kind], limits[kind], lowest, reach, errors, scratch, found[kind]
            )
        return found.swapaxes(0, 1)

    def members(
        self,
        costs: np.ndarray,
        prices: RowPrices,
        multipliers: np.ndarray,
        centers: np.ndarray,
        amounts: np.ndarray | None,
    ) -> np.ndarray:
        """Centres × rows: how far each row joins, for one kind's multipliers. With `amounts`, their weighted sum."""
        class_prices = np.ascontiguousarray((self._by_class @ multipliers[centers].T).T)
        found = np.zeros((len(centers) if amounts is None else 1, len(self)))
        amounts = np.ones(len(centers)) if amounts is None else amounts
        add_members(costs, self._rows(prices), class_prices, centers, amounts, found)
        return found

    def base(self, prices: RowPrices) -> float:
        """Σ weight × price, less what rounding can add to it or to the prices in k reduced costs."""
        size = float(self.weights @ np.abs(prices.values))
        return float(self.weights @ prices.values) - (self._rounding + 1e-13 * self.n_clusters) * size

    def bound(self, prices: RowPrices, reduced: np.ndarray, distinct: bool) -> float:
        """No clustering costs less whose centres are among those with these reduced costs (kinds × centres)."""
        reduced = np.minimum(reduced, 0) if self.allow_empty else reduced
        if not distinct:
            return self.base(prices) + float(self.counts @ reduced.min(axis=1))
        lowest = (np.sort(own)[:count].sum() for own, count in zip(reduced, self.counts, strict=True))
        return self.base(prices) + float(sum(lowest))

    def open_softly(
        self, reduced: np.ndarray, count: int, smoothing: float, distinct: bool
    ) -> tuple[float, np.ndarray]:
        """A smooth form of the sum of the `count` lowest reduced costs, and how far it opens each centre.

        Centres open as they lie below a common level, which is set so that `count` are open in all.
        """
        if not distinct:
            level = reduced.min() + smoothing * np.log(count / np.exp((reduced.min() - reduced) / smoothing).sum())
        elif count >= len(reduced):
            level = reduced.max() + _SATURATION * smoothing
        else:
            last, following = np.partition(reduced, [count - 1, count])[count - 1 : count + 1]
            scaled, top = (reduced - last) / smoothing, (following - last) / smoothing + _SATURATION
            above = brentq(lambda at: expit(at - scaled).sum() - count, -_SATURATION, top, xtol=1e-6, disp=False)
            level = last + smoothing * above
        level = min(level, 0.0) if self.allow_empty else level
        room = (level - reduced) / smoothing
        opened = expit(room) if distinct else np.exp(room)
        spent = np.logaddexp(0, room) if distinct else opened
        return float(count * level - smoothing * spent.sum()), opened
